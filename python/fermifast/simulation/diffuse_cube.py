"""Writing the Galactic emission as a cube in the layout of the LAT team's gll_iem_v07."""

import numpy as np
from astropy.io import fits

from ..io.atomic import PathLike, atomic_output
from ..io.fits_rows import BLOCK
from ..sky.frames import icrs_to_galactic
from .background import Galaxy
from .gas import PLANE_ENERGIES

STEP_DEG = 0.125
_HALF_TURN, _QUARTER_TURN = round(180 / STEP_DEG), round(90 / STEP_DEG)
_ROWS_AT_ONCE = 128


def write_cube(
    galaxy: Galaxy, clumped: bool, circle: tuple[float, float, float], path: PathLike, overwrite: bool
) -> None:
    """Write the pixels of the all-sky grid that cover a circle of RA, Dec and radius."""
    import healpy as hp

    glon, glat, radius = *map(float, icrs_to_galactic(*circle[:2])), circle[2]
    south, north = np.clip(
        [np.floor((glat - radius) / STEP_DEG), np.ceil((glat + radius) / STEP_DEG)],
        -_QUARTER_TURN,
        _QUARTER_TURN,
    )
    middle, half = 0.0, _HALF_TURN
    if abs(glat) + radius < 90:
        middle = round(glon / STEP_DEG) * STEP_DEG % 360
        half = (
            int(np.degrees(np.arcsin(np.sin(np.radians(radius)) / np.cos(np.radians(glat)))) / STEP_DEG) + 2
        )
    lon = (middle - STEP_DEG * (np.arange(-half, half) + 0.5)) % 360
    lat = STEP_DEG * np.arange(south, north + 1)
    image = np.empty((len(lat), len(lon)))
    for first in range(0, len(lat), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        x, y = (angle.ravel() for angle in np.meshgrid(lon, lat[rows]))
        clumps = hp.get_interp_val(galaxy.clumps, x, y, lonlat=True) if clumped else 1.0
        image[rows] = galaxy.intensity(x, y, clumps).reshape(-1, len(lon))

    header = fits.PrimaryHDU(np.zeros((1, 1, 1), np.float32)).header
    header.update(NAXIS1=len(lon), NAXIS2=len(lat), NAXIS3=len(PLANE_ENERGIES))
    header.update(CTYPE1="GLON-CAR", CRVAL1=middle, CRPIX1=half + 0.5, CDELT1=-STEP_DEG, CUNIT1="deg")
    header.update(CTYPE2="GLAT-CAR", CRVAL2=0.0, CRPIX2=1 - south, CDELT2=STEP_DEG, CUNIT2="deg")
    header.update(BUNIT="cm-2 s-1 MeV-1 sr-1", ORIGIN="simulation")
    energies = fits.Column("energy", "D", "MeV", array=PLANE_ENERGIES)
    with atomic_output(path, overwrite) as scratch:
        # The whole sky takes 465 MB, so it goes out a plane at a time.
        with scratch.open("wb") as file:
            file.write(header.tostring().encode())
            for density in galaxy.spectrum(PLANE_ENERGIES):
                file.write((image * density).astype(">f4").data)
            file.write(bytes(-file.tell() % BLOCK))
        table = fits.BinTableHDU.from_columns([energies], name="ENERGIES")
        fits.append(scratch, table.data, table.header, verify=False)
