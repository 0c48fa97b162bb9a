"""What lies around one source, for the close-up figure and for the report's close-ups."""

from typing import Any

import numpy as np
from astropy.table import Table

from ..comparison.sources import Sources, numbers, setting
from ..errors import InputError
from ..io.healpix_maps import HealpixMap, read_map
from ..io.saved_index import is_saved_index
from ..photon_index import Index
from ..sky.frames import Floats, lonlat_to_vector, vector_to_lonlat

LEAST_HALF_WIDTH, GREATEST_HALF_WIDTH = 0.4, 4.0  # deg
_CUTS = ("EMIN", "EMAX", "TMIN", "TMAX", "ZMAX", "EVCLASS", "EVTYPE", "COVERAGE")


def _frame(ra: float, dec: float) -> Floats:
    """The unit vectors east, north and outwards at a position."""
    return lonlat_to_vector([ra + 90, ra, ra], [0, dec + 90, dec])


def to_offsets(ra: float, dec: float, to_ra: Floats, to_dec: Floats) -> tuple[Floats, Floats]:
    """Degrees east and north of a centre, in the projection that keeps distances from it."""
    east, north, out = np.moveaxis(lonlat_to_vector(to_ra, to_dec) @ _frame(ra, dec).T, -1, 0)
    distance, bearing = np.degrees(np.arctan2(np.hypot(east, north), out)), np.arctan2(east, north)
    return distance * np.sin(bearing), distance * np.cos(bearing)


def from_offsets(ra: float, dec: float, east: Floats, north: Floats) -> tuple[Floats, Floats]:
    """The inverse of `to_offsets`."""
    distance, bearing = np.radians(np.hypot(east, north)), np.arctan2(east, north)
    local = [np.sin(distance) * np.sin(bearing), np.sin(distance) * np.cos(bearing), np.cos(distance)]
    return vector_to_lonlat(np.stack(local, axis=-1) @ _frame(ra, dec))


def half_widths(sources: Sources) -> Floats:
    """For each source, a view that holds its error circle and the core of the PSF."""
    # The LAT's 68% radius is roughly 0.8° (E/GeV)^-0.8, and the photons that count are well above the cut.
    typical_gev = 3e-3 * max(setting(sources.table, "EMIN") or 1000, 1)
    psf = np.hypot(0.1, 0.8 * typical_gev**-0.8)
    return np.clip(np.fmax(2.5 * sources.r95, 2.5 * psf), LEAST_HALF_WIDTH, GREATEST_HALF_WIDTH)


def ellipses(sources: Sources) -> Floats:
    """Rows of (semi-major, semi-minor, angle east of north): the 95% ellipse, or else the circle."""
    fitted = np.column_stack(
        [numbers(sources.table, n) for n in ("semi_major", "semi_minor", "position_angle")]
    )
    circles = np.column_stack([sources.r95, sources.r95, np.zeros(len(sources))])
    return np.where(np.isfinite(fitted).all(axis=1, keepdims=True), fitted, circles)


def open_ts_map(source: Any) -> HealpixMap:
    """A TS map from its file, with the one column TS."""
    if isinstance(source, HealpixMap):
        return source
    found = read_map(source)
    name = next((name for name in found.columns if name.upper() == "TS"), None)
    if name is None:
        wanted = (
            "give it as --residuals"
            if "MODEL" in found.columns
            else "give the file that `detect --map` wrote"
        )
        raise InputError(f"{source}: the map has no column named TS; {wanted}")
    # A hole has a high TS too, and must not look like a source.
    ts = np.where(found.columns.get("SIGMA", 0) < 0, 0, found.columns[name])
    return HealpixMap(found.nside, found.pixels, {"TS": ts}, found.meta, found.galactic)


def map_cutout(ts_map: HealpixMap, ra: float, dec: float, half_width: float, size: int) -> Floats:
    """The square root of TS around a position, with north in the first row and east in the first column."""
    steps = half_width * (1 - (2 * np.arange(size) + 1) / size)
    return np.sqrt(
        np.maximum(ts_map.interpolated(*from_offsets(ra, dec, *np.meshgrid(steps, steps)), "TS"), 0)
    )


def open_photons(photons: Any, catalog: Table) -> Index:
    """An index of the photons, under the cuts that the catalogue was made with."""
    if isinstance(photons, Index):
        return photons
    cuts = {key: catalog.meta[key] for key in _CUTS if key in catalog.meta}
    saved = photons[0] if isinstance(photons, list | tuple) and len(photons) == 1 else photons
    # A saved index that was searched whole need not be read and sorted again.
    if is_saved_index(saved) and cuts.items() <= (whole := Index(saved)).meta.items():
        return whole
    return Index(photons, **{key.lower(): value for key, value in cuts.items()})


def photon_cutout(index: Index, ra: float, dec: float, half_width: float, most: int) -> tuple[Floats, int]:
    """The view's hardest photons as rows of (east, north, MeV) by rising energy, and the count of all."""
    near = index._arrays_near(ra, dec, half_width * np.sqrt(2))
    east, north = to_offsets(ra, dec, np.asarray(near["ra"], float), np.asarray(near["dec"], float))
    rows = np.column_stack([east, north, np.asarray(near["energy"], float)])
    rows = rows[(abs(east) < half_width) & (abs(north) < half_width)]
    hardest = rows[np.argpartition(rows[:, 2], -most)[-most:]] if len(rows) > most else rows
    return hardest[np.lexsort(hardest.T)], len(rows)
