"""HEALPix maps as standard FITS tables, without the cost of importing healpy."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.units import UnitBase
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..sky.frames import icrs_to_galactic
from .atomic import PathLike, atomic_output, check_output
from .fits_tables import store_meta
from .tables import plain_meta, read_table

UNSEEN = -1.6375e30  # HEALPix's mark for a pixel with no value
_LAYOUT_KEYS = (
    *("PIXTYPE", "ORDERING", "COORDSYS", "INDXSCHM", "OBJECT", "FIRSTPIX", "LASTPIX", "EXTNAME"),
    *("HPX_CONV", "HPX_REG", "BANDSHDU", "BUNIT", "COPY_OF"),
)
# Where the header has COPY_OF, these columns repeat that one and PIXEL under the names that gammapy reads.
_COPIES = ("CHANNEL0", "PIX", "VALUE")
_MARGIN_DEG = 1e-6  # exceeds the rounding of a circle in the header

Circle = tuple[float, float, float]  # RA, Dec and radius in degrees


@dataclass(frozen=True)
class HealpixMap:
    """Values on a NESTED grid. `pixels` is sorted, or None for the whole sky; a missing value is NaN."""

    nside: int
    pixels: NDArray[np.int64] | None
    columns: dict[str, np.ndarray]
    meta: dict[str, Any]
    galactic: bool = False

    def at(self, ra: ArrayLike, dec: ArrayLike, column: str) -> np.ndarray:
        """A column's values at ICRS positions; NaN outside the map."""
        import healpy

        lon, lat = icrs_to_galactic(ra, dec) if self.galactic else (ra, dec)
        return self._of_pixels(healpy.ang2pix(self.nside, lon, lat, nest=True, lonlat=True), column)

    def interpolated(self, ra: np.ndarray, dec: np.ndarray, column: str) -> np.ndarray:
        """The same, but linear between the pixels' centres."""
        import healpy

        lon, lat = icrs_to_galactic(ra, dec) if self.galactic else (ra, dec)
        pixels, weights = healpy.get_interp_weights(self.nside, lon.ravel(), lat.ravel(), True, True)
        nearest = self.at(ra, dec, column)
        with np.errstate(invalid="ignore"):
            steps = np.nan_to_num(self._of_pixels(pixels, column) - nearest.ravel(), posinf=0, neginf=0)
        return np.asarray(nearest + (steps * weights).sum(axis=0).reshape(nearest.shape))

    def _of_pixels(self, wanted: np.ndarray, column: str) -> np.ndarray:
        values = self.columns[column]
        if self.pixels is None:
            return values[wanted]
        if not len(self.pixels):
            return np.full(np.shape(wanted), np.nan)
        rows = np.minimum(np.searchsorted(self.pixels, wanted), len(self.pixels) - 1)
        return np.where(self.pixels[rows] == wanted, values[rows], np.nan)


def check_map_output(path: PathLike, overwrite: bool) -> Path:
    """Refuse a map that is not named as FITS or cannot be written."""
    if not str(path).lower().endswith((".fits", ".fit", ".fits.gz", ".fit.gz")):
        raise InputError(f"{path}: a map is written as FITS; use the suffix .fits or .fits.gz")
    return check_output(path, overwrite)


def write_map(
    path: PathLike,
    nside: int,
    nested_pixels: ArrayLike | None,
    columns: Mapping[str, ArrayLike],
    meta: Mapping[str, Any],
    overwrite: bool = False,
    *,
    circle: Circle = (0.0, 0.0, 180.0),
    energy_edges: Sequence[float] | None = None,
) -> None:
    """Write an equatorial NESTED map: the whole sky, or the given pixels in an explicit PIXEL column.

    A column that is a Quantity keeps its unit. The file also follows the gamma-astro-data-formats, whose
    readers get the first column or, with `energy_edges` (MeV), the cube of CHANNEL0, CHANNEL1, ...
    `circle` holds all the pixels' centres, and is the extent of the map for those readers.
    """
    check_map_output(path, overwrite)
    total = 12 * int(nside) ** 2
    pixels = None if nested_pixels is None else np.asarray(nested_pixels, np.int64)
    order = slice(None) if pixels is None else np.argsort(pixels, kind="stable")
    units = {name: getattr(column, "unit", None) for name, column in columns.items()}
    arrays = {name: np.asarray(column) for name, column in columns.items()}
    for name, values in arrays.items():
        if values.shape != (total if pixels is None else len(pixels),):
            raise ValueError(f"column {name} has shape {values.shape}, not one value per pixel")
        arrays[name] = values[order]
    first = next(iter(arrays))
    cards: dict[str, Any] = {"PIXTYPE": "HEALPIX", "ORDERING": "NESTED", "COORDSYS": "C", "NSIDE": int(nside)}
    cards |= {"HPX_CONV": "GADF"} | ({"BUNIT": unit.to_string("fits")} if (unit := units[first]) else {})
    cards |= {"COPY_OF": first} if energy_edges is None else {"BANDSHDU": "BANDS"}
    if pixels is None or len(pixels) == total:
        cards |= {"INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY", "FIRSTPIX": 0, "LASTPIX": total - 1}
        arrays |= {"CHANNEL0": arrays[first]} if energy_edges is None else {}
    else:
        pixels = pixels[order]
        circle = (round(circle[0], 7), round(circle[1], 7), round(circle[2] + _MARGIN_DEG, 7))
        cards |= {"HPX_REG": "DISK({:.7f},{:.7f},{:.7f})".format(*circle)} if circle[2] < 180 else {}
        # gammapy reads the pixel numbers only of a SPARSE map, whose one column of values holds no cube.
        # It takes an EXPLICIT map to list every pixel of HPX_REG.
        cards |= {"OBJECT": "PARTIAL", "INDXSCHM": "SPARSE" if energy_edges is None else "EXPLICIT"}
        if energy_edges is not None:
            pixels, arrays = _fill_circle(nside, pixels, arrays, circle)
        numbers = pixels.astype(np.int32 if total < 2**31 else np.int64)
        arrays = {"PIXEL": numbers} | arrays
        arrays |= {"PIX": numbers, "VALUE": arrays[first]} if energy_edges is None else {}
    hdu = fits.BinTableHDU.from_columns(
        [_fits_column(name, values, units.get(name)) for name, values in arrays.items()], name="SKYMAP"
    )
    store_meta(hdu.header, {key: value for key, value in plain_meta(meta).items() if key not in _LAYOUT_KEYS})
    hdu.header.update(cards)
    bands = [] if energy_edges is None else [_bands_table(energy_edges)]
    with atomic_output(path, overwrite) as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits.HDUList([fits.PrimaryHDU(), hdu, *bands]).writeto(scratch)


def _fits_column(name: str, values: np.ndarray, unit: UnitBase | None) -> fits.Column:
    whole, short = values.dtype.kind in "biu", values.dtype.itemsize <= 4
    code = "J" if values.dtype == np.int32 else "K" if whole else "E" if short else "D"
    return fits.Column(name, code, unit=unit and unit.to_string("fits"), array=values)


def _fill_circle(
    nside: int, pixels: NDArray[np.int64], arrays: dict[str, np.ndarray], circle: Circle
) -> tuple[NDArray[np.int64], dict[str, np.ndarray]]:
    """Every pixel of the circle, with NaN in those that were not given."""
    import healpy

    centre = healpy.ang2vec(circle[0], circle[1], lonlat=True)
    every = np.sort(healpy.query_disc(nside, centre, np.radians(min(circle[2], 180)), nest=True))
    given = np.isin(every, pixels)
    if given.sum() != len(pixels):
        raise ValueError("the circle does not hold every pixel")
    filled = {name: np.full(len(every), np.nan, values.dtype) for name, values in arrays.items()}
    for name, values in arrays.items():
        filled[name][given] = values
    return every, filled


def _bands_table(edges: Sequence[float]) -> fits.BinTableHDU:
    columns = [
        fits.Column("CHANNEL", "K", array=np.arange(len(edges) - 1)),
        fits.Column("E_MIN", "D", unit="MeV", array=edges[:-1]),
        fits.Column("E_MAX", "D", unit="MeV", array=edges[1:]),
    ]
    hdu = fits.BinTableHDU.from_columns(columns, name="BANDS")
    hdu.header.update(AXCOLS1="E_MIN,E_MAX", INTERP1="log")
    return hdu


def read_map(path: PathLike) -> HealpixMap:
    """Read a HEALPix FITS map, RING or NESTED, equatorial or Galactic, whole or partial."""
    table = read_table(path)
    meta = dict(table.meta)
    layout = {key: str(meta.pop(key, "")).strip().upper() for key in _LAYOUT_KEYS}
    if not layout["ORDERING"].startswith(("RING", "NEST")):
        raise InputError(f"{path}: is not a HEALPix map; give the file that `detect --map` wrote")
    if layout["COORDSYS"][:1] == "E" and not layout["COORDSYS"].startswith("EQU"):
        raise InputError(f"{path}: the map is in ecliptic coordinates; give an equatorial or Galactic one")
    columns = {c.name: np.asarray(c).ravel() for c in table.itercols() if c.dtype.kind in "iuf"}
    if layout["COPY_OF"]:
        columns = {name: values for name, values in columns.items() if name not in _COPIES}
    explicit = layout["INDXSCHM"] == "EXPLICIT" or layout["OBJECT"] == "PARTIAL"
    pixels = columns.pop(next(iter(columns))).astype(np.int64) if explicit and columns else None
    if not columns:
        raise InputError(f"{path}: the map has no column of values")
    size = len(next(iter(columns.values())))
    nside = meta.get("NSIDE", math.isqrt(size // 12))
    if not isinstance(nside, int) or not 0 < nside <= 2**29 or nside & (nside - 1):
        raise InputError(f"{path}: NSIDE is {nside}, not a power of two")
    total = 12 * nside**2
    expected = total if pixels is None else len(pixels)
    if any(len(v) != expected for v in columns.values()) or (
        pixels is not None and (pixels.view("u8") >= total).any()
    ):
        raise InputError(f"{path}: the pixels do not fit NSIDE {nside}")
    if layout["ORDERING"].startswith("RING"):
        import healpy

        pixels = healpy.ring2nest(nside, np.arange(total) if pixels is None else pixels)
    if pixels is not None:
        order = np.argsort(pixels, kind="stable")
        columns = {name: values[order] for name, values in columns.items()}
        pixels = pixels[order] if explicit else None
    columns = {
        name: np.where(v < UNSEEN / 2, np.nan, v) if v.dtype.kind == "f" else v for name, v in columns.items()
    }
    return HealpixMap(nside, pixels, columns, meta, layout["COORDSYS"].startswith("G"))
