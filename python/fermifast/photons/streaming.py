"""Photons that pass by a run of rows at a time, and are never all in memory."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..runtime import unrecorded
from . import limits
from .dataset import Selection
from .event_selection import count_unknown
from .footprint import Everything
from .gather import Job, Piece, Store, Tally, gather, preview, read_again
from .reading import Inputs, Kept, open_inputs
from .sample import Columns, Sample, sample_of

# Inputs of no more rows are simply read into memory. The results are the same.
MOST_HELD_ROWS = 1_000_000
REMOVED_AT_ONCE = 1 << 20

# Takes a run of photons with 1, and with −1 those among them that proved to be repeats.
Sink = Callable[[Columns, int], None]


class PhotonStream:
    """The photons of some inputs, as `read_photons` cuts them. Call `read` first.

    Attributes
    ----------
    count, sample
        The number of photons, and their `Sample`.
    """

    count: int
    sample: Columns

    def __init__(self, photons: Any, keep: Iterable[str] = (), **cuts: Any) -> None:
        self._inputs: Inputs = open_inputs(photons, keep, **cuts)
        self._held: Columns | None = None

    @property
    def is_small(self) -> bool:
        """Whether the photons are held after all, since that costs less than a guess at their selection."""
        return self._inputs.rows <= MOST_HELD_ROWS

    @cached_property
    def preview(self) -> tuple[Columns, float]:
        """Photons from all through the inputs, and about how many there are in all."""
        return preview(self._inputs.jobs)

    @property
    def key_bytes(self) -> float:
        """The memory that the search for repeats between the inputs takes, for each photon."""
        return limits.KEY_BYTES_PER_PHOTON * self._inputs.shared_fraction

    def likely_selection(self) -> Selection | None:
        """What `read` will probably return, but for the covered sky. None if there is no telling."""
        if self.is_small or not len((columns := self.preview[0])["ra"]):
            return None
        with unrecorded():
            return self._inputs.selection(Kept.of(columns), Tally(unknown=count_unknown(columns)))

    def read(self, sink: Sink | None) -> Selection:
        """Pass every photon to the sink, and give the notices."""
        if self.is_small:
            photons = self._inputs.read(limits.POINT_BYTES).photons
            self._held, self.count, self.sample = photons.columns, len(photons), sample_of(photons.columns)
            if sink is not None:
                sink(photons.columns, 1)
            return photons.selection
        sample = Sample()
        ends: list[float] = []

        def note(columns: Columns, times: int) -> None:
            sample.add(columns, times)
            ends.extend((float(columns["energy"].min()), float(columns["energy"].max())))
            if sink is not None:
                sink(columns, times)

        self.count, tally = self._pass(note)
        self.sample = sample.columns()
        losses = self._inputs.report(tally, self.count)
        kept = Kept(self.count, min(ends), max(ends))
        everything = Everything(self.count, self._directions)
        coverage, _ = self._inputs.coverage(tally, self.sample, everything)
        return replace(self._inputs.selection(kept, tally, losses), coverage=coverage)

    def repeat(self, sink: Sink) -> None:
        """Pass the same photons to another sink."""
        if self._held is None:
            self._pass(sink)
        else:
            sink(self._held, 1)

    def _pass(self, sink: Sink) -> tuple[int, Tally]:
        store = _Passage(sink)
        tally = gather(self._inputs.jobs, store)
        return store.size, tally

    def _directions(self, visit: Callable[[np.ndarray, np.ndarray], None]) -> None:
        self.repeat(lambda columns, _: visit(columns["ra"], columns["dec"]))


class _Passage(Store):
    """Hands each piece on, and keeps only where it came from. Rows that are wanted later are read again."""

    def __init__(self, sink: Sink) -> None:
        self.size, self.capacity, self._sink = 0, limits.MAX_PHOTONS, sink
        self._starts: list[int] = [0]
        self._origins: list[tuple[Job, int]] = []

    def append(self, job: Job, piece: Piece) -> None:
        # After a rewind, the same pieces come again.
        if piece.size and self.size == self._starts[-1]:
            if self.size + piece.size > self.capacity:
                raise limits.too_many(self.size + piece.size, self.capacity, 0, piece.columns["energy"])
            self._sink(piece.columns, 1)
            self._starts.append(self.size + piece.size)
            self._origins.append((job, piece.first))
        self.size += piece.size

    def take(self, rows: np.ndarray, names: tuple[str, ...]) -> Columns:
        parts = [{name: part[name] for name in names} for part in self._parts(rows)]
        return {name: np.concatenate([part[name] for part in parts]) for name in names}

    def remove(self, rows: np.ndarray) -> None:
        waiting: list[Columns] = []
        for part in self._parts(rows):
            waiting.append(part)
            # A sample pays for each removal, however few its photons.
            if sum(len(one["ra"]) for one in waiting) >= REMOVED_AT_ONCE:
                self._take_back(waiting)
        self._take_back(waiting)
        self.size -= len(rows)

    def _take_back(self, parts: list[Columns]) -> None:
        if parts:
            self._sink({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, -1)
            parts.clear()

    def _parts(self, rows: np.ndarray) -> Iterator[Columns]:
        """Some rows, given in rising order, piece by piece."""
        ends = rows.searchsorted(self._starts)
        jobs: dict[int, Job] = {}
        wanted: dict[int, dict[int, np.ndarray]] = defaultdict(dict)
        for number in np.flatnonzero(np.diff(ends)).tolist():
            job, first = self._origins[number]
            jobs[id(job.source)] = job
            wanted[id(job.source)][first] = rows[ends[number] : ends[number + 1]] - self._starts[number]
        for key, job in jobs.items():
            for piece in read_again(job, wanted[key]):
                yield {name: values[wanted[key][piece.first]] for name, values in piece.columns.items()}
