"""The paper's search: scan a HEALPix grid, keep the peaks, refine them."""

import math
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.table import Table

from .. import _core
from ..datasets.field import Field, pixel_size
from ..indexing.tree import Arrays, Sky
from ..runtime import reporting, thread_count
from ..sky.frames import Floats
from .columns import column, source_table

# The paper's 5 sigma, which takes log_l rather than twice it as chi-squared.
DEFAULT_MIN_TS = 42.8
# The furthest that refinement moves a peak, in degrees.
MAX_SHIFT = 0.5
# NSIDE by the least median photon radius (degrees) that it suits: the paper's 128 above 100 MeV and 256
# above 1 GeV, and finer grids for the sharp photons above 10 GeV.
GRIDS = ((3.0, 128), (0.8, 256), (0.6, 512), (0.0, 1024))
# erfc underflows a little beyond this.
ERFC_LIMIT = 25.0

DESCRIPTIONS = {
    "mean_r2": "Mean of (r/R)^2; 0.5 for a flat background",
    "mean_frac": "Mean fraction of the PSF inside r; 0.5 for a point source",
    "sig_r2": "(mean_r2 - 0.5) in standard deviations",
    "sig_frac": "(mean_frac - 0.5) in standard deviations",
    "a_frac": "Fraction of photons from a source, by the two means",
    "b_value": "mean_r2 - mean_frac + 0.5",
    "a_psf": "Fraction of photons from a source, by likelihood",
    "log_l": "Gain in log-likelihood at a_psf",
    "paper_sigma": "Significance as the FermiFAST paper quotes it",
}


@dataclass(frozen=True)
class SkyMap:
    """TS by tile and pixel of a grid: negative for a deficit, NaN where nothing was searched."""

    nside: int
    grid: _core.Grid
    signed_ts: np.ndarray


def default_nside(field: Field) -> int:
    """The grid that suits the photons' PSF."""
    return next(nside for radius, nside in GRIDS if field.radius >= radius)


def named_statistics(rows: np.ndarray) -> Arrays:
    """Every statistic of the paper, from the five that the core returns. Those five are views of `rows`."""
    count, mean_r2, mean_frac, a_psf, log_l = rows.T
    with np.errstate(divide="ignore", invalid="ignore"):
        a_frac = (0.5 - mean_r2) / (mean_frac - mean_r2)
    return {
        "n_photons": count,
        "ts": 2 * log_l,
        "sigma": np.copysign(np.sqrt(2 * log_l), a_psf),
        "mean_r2": mean_r2,
        "mean_frac": mean_frac,
        "sig_r2": (mean_r2 - 0.5) * np.sqrt(12 * count),
        "sig_frac": (mean_frac - 0.5) * np.sqrt(12 * count),
        "a_frac": a_frac,
        "b_value": mean_r2 - mean_frac + 0.5,
        "a_psf": a_psf,
        "log_l": log_l,
        "paper_sigma": np.sqrt(np.abs(2 * _log_chi_squared_tail(log_l))),
    }


def _log_chi_squared_tail(x: np.ndarray) -> Floats:
    """ln erfc √(x/2), the tail for one degree of freedom. Importing scipy would outlast a whole probe."""
    z = np.sqrt(x / 2, dtype=float)
    near, far = np.minimum(z, ERFC_LIMIT), np.maximum(z, ERFC_LIMIT)
    direct = np.log(np.fromiter(map(math.erfc, near.data), float, len(z)))
    asymptotic = -(far**2) - np.log(far * np.sqrt(np.pi)) - 0.5 / far**2
    return np.where(z < ERFC_LIMIT, direct, asymptotic)


def scan(sky: Sky, field: Field, nside: int) -> SkyMap:
    """The TS map, with a margin from which a peak could still be refined into the region."""
    field.check_size(nside)
    grid = _core.Grid(nside, field.coverage, field.region, MAX_SHIFT + 2 * pixel_size(nside))
    with reporting("scanning") as report:
        return SkyMap(
            nside, grid, _core.flat_map(sky, field.edges, grid, field.coverage, thread_count(), report)
        )


def catalogue(sky: Sky, field: Field, found: SkyMap, min_ts: float, holes: bool, refine: bool) -> Table:
    """One row for each peak of the map, and for each hole if asked. Unsorted and unnamed."""
    threads = thread_count()
    peaks = found.grid.peaks(found.signed_ts, 1, min_ts, threads)
    pits = found.grid.peaks(found.signed_ts, -1, min_ts, threads) if holes else peaks[:0]
    ra_grid, dec_grid = np.ascontiguousarray(found.grid.positions(np.r_[peaks, pits], threads).T)
    is_hole = np.arange(len(ra_grid)) >= len(peaks)
    on_grid = statistics(sky, field, ra_grid, dec_grid)
    # A position left on the grid is uncertain by a pixel.
    ra, dec, r95 = ra_grid.copy(), dec_grid.copy(), np.full(len(ra_grid), pixel_size(found.nside))
    rows, unrefined = on_grid.copy(), np.zeros(len(ra), bool)
    if refine:
        some = slice(len(peaks))
        ra[some], dec[some], r95[some], unrefined[some] = _refined(sky, field, ra_grid[some], dec_grid[some])
        # Photons entering the set can lower the TS at a better position; a peak keeps the higher of the two.
        there = statistics(sky, field, ra[some], dec[some])
        rows[some] = np.where((_signed_ts(there) > _signed_ts(on_grid[some]))[:, None], there, on_grid[some])
    table = _table(field, ra, dec, r95, rows, {"hole": is_hole, "unrefined": unrefined})
    table["ra_grid"] = column(ra_grid, "Right ascension of the peak's pixel", u.deg)
    table["dec_grid"] = column(dec_grid, "Declination of the peak's pixel", u.deg)
    table["ts_grid"] = column(np.abs(_signed_ts(on_grid)), "ts at the peak's pixel")
    repeated = _repeated(ra, dec, _signed_ts(rows), pixel_size(found.nside) / 2)
    return table[field.region.contains(ra, dec) & ~repeated]


def probe(sky: Sky, field: Field, ra: Floats, dec: Floats, refine: bool) -> Table:
    """One row for each position, in order. Unnamed."""
    r95, unrefined = np.full(len(ra), np.nan), np.zeros(len(ra), bool)
    if refine:
        ra, dec, r95, unrefined = _refined(sky, field, ra, dec)
    return _table(field, ra, dec, r95, statistics(sky, field, ra, dec), {"unrefined": unrefined})


def _signed_ts(rows: np.ndarray) -> Floats:
    return np.copysign(2 * rows[:, 4], rows[:, 3], dtype=float)


def statistics(sky: Sky, field: Field, ra: Floats, dec: Floats) -> np.ndarray:
    """Rows of the five statistics that `named_statistics` takes."""
    with reporting("probing") as report:
        return _core.flat_probe(sky, field.edges, ra, dec, thread_count(), report)


def _refined(sky: Sky, field: Field, ra: Floats, dec: Floats) -> tuple[Floats, Floats, Floats, np.ndarray]:
    with reporting("refining") as report:
        rows = _core.flat_refine(sky, field.edges, ra, dec, thread_count(), report)
    new_ra, new_dec, r95, accepted = np.ascontiguousarray(rows.T)
    return new_ra, new_dec, r95, accepted == 0


def _repeated(ra: Floats, dec: Floats, ts: Floats, radius: float) -> np.ndarray:
    """The peaks that were refined onto a higher one."""
    first, second, _ = _core.pairs_within(ra, dec, ra, dec, radius, thread_count())
    beaten = (ts[second] > ts[first]) | ((ts[second] == ts[first]) & (second < first))
    return np.isin(np.arange(len(ra)), first[beaten])


def _table(field: Field, ra: Floats, dec: Floats, r95: Floats, rows: np.ndarray, flags: Arrays) -> Table:
    values = named_statistics(rows)
    flags = field.flags(ra, dec) | flags | field.body_flags(ra, dec, r95)
    table = source_table(ra, dec, r95, _signed_ts(rows), values["n_photons"], flags)
    for name, description in DESCRIPTIONS.items():
        table.add_column(column(values[name], description), name=name, copy=False)
    return table
