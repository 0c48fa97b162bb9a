"""An all-sky exposure map: a table in memory, and gtexpcube2's HEALPix layout on disk."""

import math
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import Table

from ..errors import InputError
from ..sky.frames import Floats, galactic_to_icrs
from .atomic import PathLike, atomic_output, check_output
from .fits_tables import store_meta
from .mission_cards import gti_hdu, mission_cards

PLANES_PER_DECADE = 8
# The keyword for the fraction of the pulse phase by which a map has been multiplied.
PHASE_FRACTION = "PHASEFRA"
_ARRAYS = ("ENERGIES", "GTI")


def plane_energies(emin: float, emax: float) -> Floats:
    """The energies of a map's planes, in MeV."""
    return np.geomspace(emin, emax, max(math.ceil(PLANES_PER_DECADE * math.log10(emax / emin)), 1) + 1)


def map_positions(nside: int) -> tuple[Floats, Floats]:
    """The RA and Dec of a map's pixels, which are in RING order in Galactic coordinates."""
    import healpy as hp

    return galactic_to_icrs(*hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True))


def exposure_table(values: Floats, energies: Floats, gti: Floats, cards: dict[str, Any]) -> Table:
    """A row for each of `map_positions`, with a vector of cm² s at `energies`."""
    ra, dec = map_positions(math.isqrt(len(values) // 12))
    columns = {"ra": ra * units.deg, "dec": dec * units.deg, "exposure": values * units.cm**2 * units.s}
    return Table(columns, meta=mission_cards(gti) | cards | {"ENERGIES": energies, "GTI": gti})


def exposure_hdus(table: Table) -> fits.HDUList:
    """The file that holds an `exposure_table`."""
    nside = math.isqrt(len(table) // 12)
    if "exposure" not in table.colnames or not all(key in table.meta for key in _ARRAYS):
        raise InputError("the exposure table is not one that fermifast.exposure returned")
    if not nside or not np.array_equal(table["ra"], map_positions(nside)[0]):
        raise InputError("the exposure table must keep all its rows, in order")
    primary = fits.PrimaryHDU()
    store_meta(primary.header, {key: value for key, value in table.meta.items() if key not in _ARRAYS})
    values = np.asarray(table["exposure"], dtype=float).T
    columns = [fits.Column(f"ENERGY{n}", "D", "cm2 s", array=plane) for n, plane in enumerate(values, 1)]
    planes = fits.BinTableHDU.from_columns(columns, name="HPXEXPOSURES")
    planes.header.update(PIXTYPE="HEALPIX", ORDERING="RING", COORDSYS="GAL", INDXSCHM="IMPLICIT", NSIDE=nside)
    planes.header.update(
        ORDER=nside.bit_length() - 1, FIRSTPIX=0, LASTPIX=len(table) - 1, NBRBINS=len(values)
    )
    energy = fits.Column("Energy", "D", "MeV", array=table.meta["ENERGIES"])
    energies = fits.BinTableHDU.from_columns([energy], name="ENERGIES")
    return fits.HDUList([primary, planes, energies, gti_hdu(np.asarray(table.meta["GTI"]))])


def check_exposure_output(path: PathLike, overwrite: bool) -> None:
    """Refuse an output that is not FITS, or cannot be written."""
    if not str(path).lower().removesuffix(".gz").endswith((".fits", ".fit")):
        raise InputError(f"{path}: an exposure map is a FITS file; end its name in .fits")
    check_output(path, overwrite)


def write_exposure(table: Table, path: PathLike, overwrite: bool) -> None:
    """Write an `exposure_table`."""
    with atomic_output(path, overwrite) as scratch:
        exposure_hdus(table).writeto(scratch)
