"""`null`: search skies that have the real photons' background and no sources."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import chain
from typing import Unpack

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..datasets.field import check_nside
from ..datasets.opening import open_dataset
from ..datasets.options import MODEL_OPTIONS, DatasetOptions
from ..errors import InputError, check_range
from ..indexing.tree import Arrays, Sky, build_tree
from ..io.atomic import PathLike
from ..io.inputs import PhotonInput, RegionInput, TableInput
from ..io.tables import read_table, table_label, write_table
from ..runtime import notices_meta, running
from ..search import deep
from ..search.columns import column
from ..search.methods import note_older_search, threshold
from ..search.outputs import check_distinct, check_outputs
from ..tasks.running import MAX_SEED, runner
from ..tasks.worker import generator
from . import false_alarms
from .observation import Observation, cell_of, observe
from .searching import RUN_PHOTONS, Repeat, search_meta

DEFAULT_SKIES, MAX_SKIES = 20, 100_000
DEFAULT_MIN_TS = 16.0
# The background's photon index within one energy bin, which is too narrow for it to matter much.
INDEX_IN_BIN = 2.4
PEAK_COLUMNS = ("ra", "dec", "glon", "glat", "r95", "ts", "ts_grid", "flags")


class FalseSources(Table):
    """The false sources that are expected at each threshold.

    Attributes
    ----------
    peaks
        A table of every false source in every sky.
    catalog
        The catalogue with its false-alarm probabilities, if one was given.
    """

    peaks: Table
    catalog: Table | None = None


@dataclass(frozen=True)
class Skies:
    """The job of `null`."""

    search: Repeat
    seed: int

    def prepare(self) -> Observation:
        return observe(self.search.dataset)

    def run(self, observation: Observation, number: int) -> Arrays:
        search = self.search
        assert search.fit is not None
        runs = draw_sky(generator(self.seed, number), search.fit, observation)
        if (first := next(runs, None)) is None:
            return {}
        if search.method == "deep":
            rows, _ = search.anew(chain([first], runs), with_known=False)
        else:
            photons = _joined([first, *runs])
            rows = search.scanned(Sky(search.dataset.psf, (build_tree(search.dataset.psf, photons),)))
        return {name: np.array(rows[name]) for name in PEAK_COLUMNS if name in rows.colnames}


def _joined(runs: list[Arrays]) -> Arrays:
    """One set of columns, which the runs give up one by one."""
    return {name: np.concatenate([run.pop(name) for run in runs]) for name in list(runs[0])}


def draw_sky(rng: np.random.Generator, fit: deep.Fit, observation: Observation) -> Iterator[Arrays]:
    """Runs of photons from the fitted background. It is what the LAT saw, so the PSF blurs it no further."""
    drawn = fit.draw_background(int(rng.integers(MAX_SEED)))
    for start in range(0, len(drawn[0]), RUN_PHOTONS):
        yield _observed(rng, fit, observation, *(values[start : start + RUN_PHOTONS] for values in drawn))


def _observed(
    rng: np.random.Generator,
    fit: deep.Fit,
    observation: Observation,
    ra: np.ndarray,
    dec: np.ndarray,
    channel: np.ndarray,
) -> Arrays:
    """Photons of these directions and channels, with energies and angles."""
    bits = np.array([*fit.dataset.response.type_bits, 0], np.uint16)
    energy_bin, kind = np.divmod(channel, len(bits))
    fall = np.float32((fit.edges[1] / fit.edges[0]) ** (1 - INDEX_IN_BIN))
    within = (1 - rng.random(len(ra), np.float32) * (1 - fall)) ** np.float32(1 / (1 - INDEX_IN_BIN))
    energy = fit.edges.astype(np.float32)[energy_bin] * within
    # A photon of unknown type borrows the angles of the first.
    cos_theta = observation.draw_cos_theta(rng, cell_of(ra, dec), kind % (len(bits) - 1), energy)
    return observation.columns(rng, (ra, dec), energy, cos_theta, bits[kind])


def null(
    photons: PhotonInput,
    *,
    method: str = "deep",
    output: PathLike | None = None,
    peaks: PathLike | None = None,
    catalog: TableInput | None = None,
    annotated: PathLike | None = None,
    skies: int = DEFAULT_SKIES,
    seed: int = 0,
    min_ts: float = DEFAULT_MIN_TS,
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
) -> FalseSources:
    """Count the false sources, by searching skies that have the fitted background and no sources.

    Each sky has random gas besides, as strong as the structure that the fit has left in the real photons.

    Parameters
    ----------
    photons, method, nside, region, no_edges, **options
        As for `detect`. Give the values that made the catalogue. Both methods take the model's options
        here, since the background is always that of ``deep``.
    output, peaks
        Files for the counts by threshold, and for the false sources themselves.
    catalog, annotated
        A catalogue from `detect`, and a file for a copy of it with each row's false-alarm probability.
    skies
        Each costs at most one search.
    min_ts
        The lowest threshold that is counted.
    seed, executor, scheduler, checkpoint
        As for `inject`.

    Returns
    -------
    Table
        One row for each threshold, with the attributes ``peaks`` and ``catalog``.

    Examples
    --------
    >>> counts = fermifast.null("photons.fits", skies=5)
    >>> catalog = fermifast.detect("photons.fits", null=counts, max_false=1)
    """
    min_ts = threshold(method, min_ts)
    check_nside(nside)
    check_range("seed", seed, 0, MAX_SEED)
    check_range("skies", skies, 1, MAX_SKIES)
    if annotated is not None and catalog is None:
        raise InputError("--annotated needs --catalog")
    if str(output).lower().endswith(".reg"):
        raise InputError(f"{output}: the counts have no positions to draw; --peaks can be a .reg file")
    check_outputs(
        photons,
        overwrite,
        save_model=options.get("save_model"),
        output=output,
        peaks=peaks,
        annotated=annotated,
    )
    check_distinct({"--output": output, "--peaks": peaks}, [catalog])
    rows, label = None if catalog is None else read_table(catalog), table_label(catalog, "catalog")
    if rows is not None and not ("ts" in rows.colnames and "METHOD" in rows.meta):
        raise InputError(f"{label}: is not a catalogue from `fermifast detect`")

    with (
        running(threads, quiet),
        runner(executor, scheduler, checkpoint, output or peaks or annotated, overwrite, threads) as tasks,
    ):
        dataset = open_dataset(
            photons,
            options,
            method=method,
            region=region,
            no_edges=no_edges,
            flat_takes=MODEL_OPTIONS,
            overwrite=overwrite,
        )
        meta = search_meta(dataset, method, min_ts, nside) | {"COMMAND": "null", "SEED": int(seed)}
        if rows is not None:
            false_alarms.check_same_search(dataset.meta() | meta, rows.meta, label)
            note_older_search(rows.meta, label, "its rows' false-alarm probabilities")
        search = Repeat.begin(tasks, dataset, meta, needs_background=True)
        found = _peak_table(tasks.run(Skies(search, int(seed)), skies, "null skies"))
        found.meta = dataset.meta() | meta | {"SKIES": int(skies)} | notices_meta()
        counts = FalseSources(false_alarms.count_table(found, skies, min_ts), copy=False)
        counts.meta = found.meta | {false_alarms.FORMAT_KEY: false_alarms.FORMAT_VERSION}
        counts.peaks = found
        counts.catalog = None if rows is None else false_alarms.add_false_alarms(rows, counts)
        for table, path in zip((counts, found, counts.catalog), (output, peaks, annotated), strict=True):
            if path is not None:
                write_table(table, path, overwrite)
    return counts


def _peak_table(results: list[Arrays]) -> Table:
    filled = [result for result in results if result] or [dict.fromkeys(PEAK_COLUMNS[:6], np.empty(0))]
    numbers = np.repeat(np.arange(len(results)), [len(result.get("ts", ())) for result in results])
    table = Table({"sky": column(numbers, "Number of the sky")})
    for name in filled[0]:
        unit = u.deg if name in PEAK_COLUMNS[:5] else None
        table[name] = column(np.concatenate([one[name] for one in filled]), "As in a catalogue", unit)
    return table[np.lexsort((-np.asarray(table["ts"]), numbers))]
