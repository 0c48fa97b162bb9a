"""`bootstrap`: repeat the search on resamples of the photons."""

import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Unpack

import astropy.units as u
import numpy as np
from astropy.table import Table

from .. import _core
from ..datasets.dataset import Dataset
from ..datasets.field import check_nside
from ..datasets.opening import open_dataset
from ..datasets.options import DatasetOptions
from ..errors import InputError, check_range
from ..indexing.tree import Arrays
from ..io.atomic import PathLike
from ..io.inputs import PhotonInput, RegionInput
from ..io.saved_index import REQUIRED_COLUMNS
from ..runtime import notice, running, thread_count
from ..search.columns import column, flag_text, name_rows
from ..search.methods import threshold
from ..search.outputs import check_outputs, finish
from ..sky.frames import Floats, icrs_to_galactic, lonlat_to_vector, separation, vector_to_lonlat
from ..sky.neighbours import floats
from ..tasks.running import MAX_SEED, runner
from ..tasks.worker import generator
from .searching import RUN_PHOTONS, Repeat, counterparts, match_radius, pick, search_meta

MAX_RESAMPLES = 100_000
DEFAULT_MIN_FRACTION = 0.2
# Draws are shared out among blocks of so many rows, whose counts then stay in the cache.
_DRAWS = 1 << 16
_KEPT = ("ra", "dec", "r95", "ts")
INFLATION = (
    "a resample adds noise to photons that are noisy already, so it has more peaks than a real sky; "
    "share says how firm a source is and is no false-alarm rate, which `null` measures"
)

COLUMNS = {
    "ra": ("Right ascension (ICRS)", u.deg),
    "dec": ("Declination (ICRS)", u.deg),
    "glon": ("Galactic longitude", u.deg),
    "glat": ("Galactic latitude", u.deg),
    "r95": ("Radius of the 95% error circle in the catalogue", u.deg),
    "ts": ("In the real photons", None),
    "in_catalog": ("False for a source that only resamples lift above the threshold", None),
    "share": ("Fraction of the resamples that find it", None),
    "share_err": ("Error of share", None),
    "ts_mean": ("Mean ts over the resamples", None),
    "ts_std": ("Standard deviation of ts over the resamples", None),
    "ts_low": ("16th percentile of ts", None),
    "ts_high": ("84th percentile of ts", None),
    "position_rms": ("Root mean square distance of the resamples' positions", u.deg),
    "position_r95": ("Distance within which 95% of the resamples' positions lie", u.deg),
    "flags": ("Warnings, joined by commas", None),
}


def resample(rng: np.random.Generator, size: int) -> np.ndarray:
    """How often each of so many photons is drawn, in as many draws with replacement."""
    sizes = np.diff(np.r_[0:size:_DRAWS, size])
    draws = rng.multinomial(size, sizes / size)
    parts = [
        np.bincount(rng.integers(n, size=k, dtype=np.uint16), minlength=n)
        for n, k in zip(sizes, draws, strict=True)
    ]
    return np.concatenate([part.astype(np.uint8) for part in parts])


def _repeated(dataset: Dataset, weights: np.ndarray) -> Iterator[Arrays]:
    """Each photon as often as its weight says, in runs."""
    columns = {name: dataset.column(name) for name in REQUIRED_COLUMNS}
    for start in range(0, len(weights), RUN_PHOTONS):
        run = weights[start : start + RUN_PHOTONS]
        rows = np.repeat(np.arange(start, start + len(run)), run)
        yield {name: values[rows] for name, values in columns.items()}


@dataclass(frozen=True)
class Resamples:
    """The job of `bootstrap`. `real` is the catalogue."""

    search: Repeat
    real: Arrays
    seed: int

    def prepare(self) -> Repeat:
        return self.search

    def run(self, search: Repeat, number: int) -> Arrays:
        dataset, real = search.dataset, self.real
        weights = resample(generator(self.seed, number), len(dataset))
        sky = replace(dataset.sky(), weights=weights)
        is_flat = search.method == "flat"
        rows, fit = (search.scanned(sky), None) if is_flat else search.anew(_repeated(dataset, weights))
        row = counterparts(real["ra"], real["dec"], rows, match_radius(real["r95"]))
        result = {name: pick(rows[name], row) for name in ("ra", "dec", "ts")}
        # Leaving out the resamples that miss a source would narrow the spread of its TS.
        result["ts"][row < 0] = search.ts_at(sky, fit, real["ra"][row < 0], real["dec"][row < 0])
        others = np.setdiff1d(np.arange(len(rows)), row)
        return result | {"others": np.column_stack([floats(rows[name])[others] for name in _KEPT])}


def bootstrap(
    photons: PhotonInput,
    *,
    method: str = "deep",
    output: PathLike | None = None,
    resamples: int = 100,
    min_fraction: float | None = None,
    min_share: float | None = None,
    seed: int = 0,
    min_ts: float | None = None,
    nside: int | None = None,
    region: RegionInput = None,
    no_edges: bool = False,
    executor: Executor | None = None,
    scheduler: str | None = None,
    checkpoint: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
    **options: Unpack[DatasetOptions],
) -> Table:
    """Measure how firm each source is, by searching resamples of the photons.

    A resample has more peaks than a real sky, so this gives no false-alarm rate: `null` does.

    Parameters
    ----------
    photons, method, min_ts, nside, region, no_edges, **options
        As for `detect`.
    output
        A file for the table.
    resamples
        Each costs about one search.
    min_fraction
        List a source from below the threshold if this fraction of the resamples, and at least two, find it.
        By default 0.2. `min_share` is its older name.
    seed, executor, scheduler, checkpoint
        As for `inject`.

    Returns
    -------
    Table
        The catalogue's sources by falling ``ts``, then those from below the threshold by falling ``share``.

    Examples
    --------
    >>> rows = fermifast.bootstrap("photons.fits", resamples=5)
    >>> firm = rows[rows["share"] > 0.9]
    """
    min_ts = threshold(method, min_ts)
    check_nside(nside)
    check_range("seed", seed, 0, MAX_SEED)
    check_range("resamples", resamples, 2, MAX_RESAMPLES)
    min_fraction = _least_fraction(min_fraction, min_share)
    check_outputs(photons, overwrite, output=output, save_model=options.get("save_model"))
    with (
        running(threads, quiet),
        runner(executor, scheduler, checkpoint, output, overwrite, threads) as tasks,
    ):
        dataset = open_dataset(
            photons, options, method=method, region=region, no_edges=no_edges, overwrite=overwrite
        )
        meta = search_meta(dataset, method, min_ts, nside) | {"COMMAND": "bootstrap", "SEED": int(seed)}
        search = Repeat.begin(tasks, dataset, meta)
        real = tasks.once(lambda: _catalogue(search), "catalogue")
        results = tasks.run(Resamples(search, real, int(seed)), resamples, "resampling")
        listed = real | _spreads(
            real, *(np.array([one[name] for one in results]) for name in ("ra", "dec", "ts"))
        )
        entering = _entering(search, [one["others"] for one in results], min_fraction)
        values = {name: np.concatenate([listed[name], entering[name]]) for name in listed}
        values["in_catalog"] = np.arange(len(values["ra"])) < len(real["ra"])
        values["glon"], values["glat"] = icrs_to_galactic(values["ra"], values["dec"])
        table = name_rows(Table({name: column(values[name], *COLUMNS[name]) for name in COLUMNS}))
        peaks = np.mean([np.isfinite(one["ra"]).sum() + len(one["others"]) for one in results])
        notice(INFLATION)
        table.meta = (
            dataset.meta()
            | meta
            | {
                "RESAMPLE": int(resamples),
                "MINSHARE": min_fraction,
                "MEANROWS": float(peaks),
            }
        )
        return finish(table, output, overwrite)


def _least_fraction(min_fraction: float | None, min_share: float | None) -> float:
    if min_fraction is not None and min_share is not None:
        raise InputError("--min-share is an older name of --min-fraction; give one of them")
    option, value = ("--min-fraction", min_fraction) if min_share is None else ("--min-share", min_share)
    if value is not None and not 0 <= value <= 1:
        raise InputError(f"{option} must lie between 0 and 1, not {value}")
    return DEFAULT_MIN_FRACTION if value is None else value


def _catalogue(search: Repeat) -> Arrays:
    rows = search.real()
    rows = rows[np.argsort(-floats(rows["ts"]), kind="stable")]
    return {name: np.array(rows[name]) for name in (*_KEPT, "flags")}


def _spreads(centre: Arrays, ra: Floats, dec: Floats, ts: Floats) -> Arrays:
    """From arrays by (resample, source), in which a missed source has a position of NaN."""
    offsets, count = separation(ra, dec, centre["ra"], centre["dec"]), len(ra)
    found = np.isfinite(offsets).sum(axis=0)
    values = {"share": found / count}
    # With Laplace's rule, so that a fraction of 1 is not taken as exact.
    smoothed = (found + 1) / (count + 2)
    values["share_err"] = np.sqrt(smoothed * (1 - smoothed) / (count + 3))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a source that no resample finds has no spread
        values |= {"ts_mean": np.nanmean(ts, axis=0), "ts_std": np.nanstd(ts, axis=0, ddof=1)}
        values |= {"ts_low": _percentile(ts, 15.87), "ts_high": _percentile(ts, 84.13)}
        values["position_rms"] = np.sqrt(np.nanmean(offsets**2, axis=0))
        values["position_r95"] = _percentile(offsets, 95)
    return values


def _percentile(values: Floats, percent: float) -> Floats:
    return np.nanpercentile(values, percent, axis=0) if values.size else np.empty(0)


def _entering(search: Repeat, others: list[Floats], min_fraction: float) -> Arrays:
    """Group the rows that match no source of the catalogue, taking the most crowded places first."""
    ra, dec, r95, ts = map(floats, np.concatenate(others).T)
    resample_of = np.repeat(np.arange(len(others)), [len(rows) for rows in others])
    radius, least = match_radius(r95), max(2, np.ceil(min_fraction * len(others) - 1e-9))
    # A place that often has a peak has one in the first resamples, so only those are tried as centres.
    tried = np.flatnonzero(resample_of < max(30, 10 * len(others) / least))
    first, second, angle = _core.pairs_within(
        ra[tried], dec[tried], ra, dec, float(radius.max(initial=0)), thread_count()
    )
    close = angle <= np.maximum(radius[tried][first], radius[second])
    sizes = np.bincount(first[close], minlength=len(tried))
    near = np.split(second[close], np.cumsum(sizes)[:-1])
    free, groups = np.ones(len(ra), bool), []
    for centre in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes >= least)]:
        members = near[centre][free[near[centre]]]
        resamples, nearest = np.unique(resample_of[members], return_index=True)
        if free[tried[centre]] and len(resamples) >= least:
            free[members] = False
            groups.append(np.full(len(others), -1))
            groups[-1][resamples] = members[nearest]
    rows = np.array(sorted(groups, key=lambda group: -(group >= 0).sum()), int).reshape(-1, len(others)).T
    middle = vector_to_lonlat(np.nansum(lonlat_to_vector(pick(ra, rows), pick(dec, rows)), axis=0))
    values = {"ra": floats(middle[0]), "dec": floats(middle[1]), "r95": np.full(rows.shape[1], np.nan)}
    fit = search.fit
    values["ts"] = search.ts_at(search.dataset.sky(), fit, values["ra"], values["dec"])
    flags = search.dataset.field.flags(values["ra"], values["dec"]) | {
        "entering": np.ones(rows.shape[1], bool)
    }
    values["flags"] = flag_text(flags, rows.shape[1])
    return values | _spreads(values, pick(ra, rows), pick(dec, rows), pick(ts, rows))
