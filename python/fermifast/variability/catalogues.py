"""`slices`: a catalogue of each slice of time, from one index."""

from collections import Counter
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from astropy.table import Column, Table

from ..datasets.dataset import Dataset
from ..datasets.field import check_nside
from ..datasets.opening import open_dataset
from ..datasets.options import EXPOSURE_OPTIONS, DatasetOptions
from ..errors import InputError
from ..io.atomic import PathLike
from ..io.inputs import IntervalsInput, PhotonInput, RegionInput, TimeInput, WindowInput
from ..io.spacecraft import read_spacecraft
from ..io.times import parse_duration
from ..photons import gti as good_time
from ..runtime import notice, notices_meta, running
from ..search.columns import column
from ..search.detection import detect
from ..search.methods import threshold
from ..search.outputs import check_outputs, finish
from ..search.saving import save_model
from ..sky.frames import Floats
from ..tasks.checkpoint import Result
from ..tasks.running import runner
from . import slicing
from .flare_table import add_times

MAX_SLICES = 100_000
# Fewer photons make no catalogue.
LEAST_PHOTONS = 3
# A task's result holds each column's unit and description under the column's name and this suffix.
_ABOUT = ":about"
# It holds the slice's notices under this name. The run repeats so many, the commonest first.
_NOTICES, _MOST_NOTICES = ":notices", 20


@dataclass(frozen=True)
class _Catalogues:
    """One task for each slice."""

    dataset: Dataset
    spans: Floats
    arguments: Mapping[str, Any]

    def prepare(self) -> dict[str, Any]:
        files = self.dataset.options.get("spacecraft")
        return self.dataset.inherited_options | (
            {} if files is None else {"spacecraft": read_spacecraft(files)}
        )

    def run(self, options: dict[str, Any], number: int) -> Result:
        dataset, (start, stop) = self.dataset, self.spans[number]
        # A photon on the border belongs to the later slice.
        stop = stop if stop >= dataset.gti[-1, 1] else np.nextafter(stop, start)
        with running(apart=True) as notices:
            table = detect(dataset, tmin=start, tmax=stop, quiet=True, **options, **self.arguments)
        about = {
            name + _ABOUT: np.array([str(table[name].unit or ""), table[name].description or ""])
            for name in table.colnames
        }
        columns = {name: np.asarray(table[name]) for name in table.colnames}
        return columns | about | {_NOTICES: np.array(notices, str)}


def slices(
    photons: PhotonInput,
    *,
    window: WindowInput | None = None,
    intervals: IntervalsInput | None = None,
    overlap: bool = False,
    method: str = "deep",
    output: PathLike | None = None,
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
    """Run `detect` on each slice of time by itself. The files are read once.

    Steady sources appear in every slice, and nothing allows for the number of slices: see `flares` for that.

    Parameters
    ----------
    window, overlap
        The length of the slices, such as ``"30d"``, and whether they overlap by half.
    intervals
        Slices of your own: a file or table with ``tstart`` and ``tstop``, or pairs of times.
    executor, scheduler, checkpoint
        Search the slices as tasks of an executor or a Dask scheduler, and keep finished ones in a folder.

    The other arguments are those of `detect`, but fluxes need ``spacecraft``: a livetime cube or an exposure
    map cannot be cut into slices.

    Returns
    -------
    Table
        The catalogues one after another, with ``slice``, the slice's number from 0, and its times.

    Examples
    --------
    >>> rows = fermifast.slices("photons.fits", window="7d")
    >>> first = rows[rows["slice"] == 0]
    """
    if (window is None) == (intervals is None):
        raise InputError("give either --window, such as 30d, or --intervals")
    if overlap and window is None:
        raise InputError("--overlap needs --window")
    for name in EXPOSURE_OPTIONS:
        if options.get(name) is not None:
            raise InputError(f"--{name} holds all the time and not a slice's; give --spacecraft for fluxes")
    check_nside(nside)
    seconds, min_ts = None if window is None else parse_duration(window), threshold(method, min_ts)
    check_outputs(photons, overwrite, save_model=options.get("save_model"), output=output)
    with (
        running(threads, quiet),
        runner(executor, scheduler, checkpoint, output, overwrite, threads) as tasks,
    ):
        listed = None if intervals is None else slicing.read_intervals(intervals)
        dataset = open_dataset(
            photons,
            options,
            method=method,
            region=region,
            no_edges=no_edges,
            needs_times=True,
            overwrite=overwrite,
        )
        spans = _spans(dataset, seconds, listed, overlap, options.get("tmin"))
        numbers = _worth_a_search(dataset, spans)
        meta = {"METHOD": method, "MIN_TS": min_ts, "SLICES": len(spans)}
        meta |= ({} if seconds is None else {"WINDOWS": [slicing.duration_text(seconds)]}) | (
            {} if nside is None else {"NSIDE": nside}
        )
        tasks.begin(dataset, meta | {"SPANS": spans.tolist(), "SPACECRAFT": "spacecraft" in dataset.options})
        if dataset.saving is not None:
            save_model(tasks.fit_sky(dataset))
        arguments = {
            "method": method,
            "min_ts": min_ts,
            "nside": nside,
            "region": region,
            "no_edges": no_edges,
        }
        job = _Catalogues(dataset, spans[numbers], arguments)
        results = tasks.run(job, len(numbers), "searching the slices")
        _repeat_notices(results)
        table = _joined(results, numbers, spans)
        table.meta = dataset.meta() | meta
        return finish(table, output, overwrite)


def _spans(
    dataset: Dataset, seconds: float | None, listed: Floats | None, overlap: bool, origin: TimeInput | None
) -> Floats:
    gti = dataset.gti
    if seconds is None:
        assert listed is not None
        cuts = slicing.listed(gti, listed)
    else:
        cuts = (
            slicing.sliding(gti, [seconds], origin)[0]
            if overlap
            else slicing.bins(gti, seconds, "--window", origin)
        )
    if len(cuts) > MAX_SLICES:
        raise InputError(f"{len(cuts):,} slices are above the limit of {MAX_SLICES:,} catalogues; use flares")
    return cuts.spans


def _worth_a_search(dataset: Dataset, spans: Floats) -> np.ndarray:
    """The numbers of the slices that have good time and photons."""
    counts = np.diff(np.searchsorted(np.sort(dataset.column("time")), spans), axis=1)[:, 0]
    numbers = np.flatnonzero((counts >= LEAST_PHOTONS) & (good_time.overlap(dataset.gti, *spans.T) > 0))
    if not len(numbers):
        raise InputError(f"no slice holds {LEAST_PHOTONS} photons; lengthen the slices")
    if len(numbers) < len(spans):
        notice(f"{len(spans) - len(numbers):,} of {len(spans):,} slices are empty, and are skipped")
    return numbers


def _repeat_notices(results: list[Result]) -> None:
    """Tasks are quiet, and may run on other machines."""
    counts = Counter(str(text) for result in results for text in result.get(_NOTICES, ()))
    # A slice's search knows the inputs by another name.
    given = {text.rpartition(": ")[2] for text in notices_meta().get("NOTICES", ())}
    counts = Counter({text: n for text, n in counts.items() if text.rpartition(": ")[2] not in given})
    for text, count in counts.most_common(_MOST_NOTICES):
        notice(text if count == len(results) else f"in {count:,} of {len(results):,} slices: {text}")
    if len(counts) > _MOST_NOTICES:
        notice(f"single slices have {len(counts) - _MOST_NOTICES:,} more notices, which `detect` would show")


def _joined(results: list[Result], numbers: np.ndarray, spans: Floats) -> Table:
    which = np.repeat(numbers, [len(result["ra"]) for result in results])
    table = Table({"slice": column(which, "The slice's number, from 0")})
    add_times(table, *spans[which].T)
    for name in (name for name in results[0] if not name.endswith((_ABOUT, _NOTICES))):
        unit, description = results[0][name + _ABOUT].tolist()
        values = np.concatenate([result[name] for result in results])
        table[name] = Column(values, unit=unit or None, description=description)
    return table[["name", *(name for name in table.colnames if name != "name")]]
