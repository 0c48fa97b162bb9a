"""Reading the inputs: in parallel, in order, and with no second copy."""

from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Container, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..io.photon_source import Loader, PhotonSource
from ..io.saved_index import COLUMN_DTYPES
from ..runtime import progress, thread_count
from . import gti, limits
from .cuts import Cuts
from .event_selection import NO_GOOD_TIME, REPEATED, Chunk, count_unknown, select_events, selection_columns
from .gti import Intervals
from .joining import shared_time
from .repeats import find_repeats, fingerprints, is_rising

# More threads than this only queue for Python's lock and for memory.
MAX_READERS = 8
# A copy of a photon may have been barycentred, by up to 500 s, with no keyword to say so.
CLOCK_MARGIN_S = 600.0
SAMPLES, SAMPLE_ROWS = 256, 1024
HASH = "hash"


@dataclass
class Tally:
    """What became of the rows read.

    Attributes
    ----------
    dropped
        The number of rows for each reason.
    unknown
        As `count_unknown`, before repeats are removed.
    without_good_time
        The inputs that hold photons outside their own good time.
    first, last
        The extreme times of the photons kept.
    """

    rows: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    unknown: Counter[str] = field(default_factory=Counter)
    without_good_time: list[PhotonSource] = field(default_factory=list)
    first: float = np.inf
    last: float = -np.inf

    def add(self, other: "Tally") -> None:
        """Take in the tally of further rows."""
        self.rows += other.rows
        self.dropped += other.dropped
        self.unknown += other.unknown
        self.without_good_time += other.without_good_time
        self.first, self.last = min(self.first, other.first), max(self.last, other.last)


@dataclass(frozen=True)
class Job:
    """How to read one input.

    `proof` is how its rows are shown to be unique: by the rise of a column, by `HASH`, or None if no proof is
    needed. Photons in `shared` time may also be in other inputs, and are compared with those by `label`.
    """

    source: PhotonSource
    own_time: Intervals
    first_number: int
    cuts: Cuts
    names: tuple[str, ...]
    shared: Intervals
    label: str | None
    proof: str | None = None

    @cached_property
    def columns(self) -> frozenset[str]:
        """The columns to fetch."""
        labels = [
            _own_label(self.source) if self.proof == HASH else self.proof,
            self.label if len(self.shared) else None,
        ]
        return self.source.columns & {*self.names, *labels, *selection_columns(self.source, self.cuts)}


@dataclass
class Piece:
    """What a run of rows gave. `rise` holds the ends of the proof's column, if it does rise."""

    first: int
    columns: dict[str, np.ndarray]
    size: int
    tally: Tally
    rise: tuple[Any, Any] | None = None
    own_keys: np.ndarray | None = None
    shared: tuple[np.ndarray, np.ndarray] | None = None


def _process(job: Job, first: int, load: Loader) -> Piece:
    with np.errstate(all="ignore"):
        chunk = Chunk(job.source, load(job.columns), job.first_number + first)
        left = select_events(chunk, job.cuts, job.own_time)
        columns = {name: left.pick(chunk[name]) for name in job.names}
        piece = Piece(first, columns, left.size, Tally(chunk.size, left.dropped, count_unknown(columns)))
        if not left.size:
            return piece
        time = left.pick(chunk["time"]) if "time" in job.source.columns else None
        if time is not None:
            piece.tally.first, piece.tally.last = float(time.min()), float(time.max())
        if job.proof == HASH:
            piece.own_keys = fingerprints(chunk, left, _own_label(job.source))
        elif job.proof:
            values = time if job.proof == "time" and time is not None else left.pick(chunk[job.proof])
            piece.rise = (values[0], values[-1]) if is_rising(values, columns["energy"]) else None
        if (
            len(job.shared)
            if time is None
            else len(gti.between(job.shared, piece.tally.first, piece.tally.last))
        ):
            rows = np.arange(left.size) if time is None else np.flatnonzero(gti.contains(job.shared, time))
            piece.shared = fingerprints(chunk, left, job.label)[rows], rows.astype(np.uint32)
    return piece


def _own_label(source: PhotonSource) -> str | None:
    """The column that tells one input's photons apart."""
    return next((name for name in ("time", "identity") if name in source.columns), None)


def _label(sources: list[PhotonSource]) -> str | None:
    """The column that tells photons apart in all of these inputs."""
    # The identities in a saved index may be mere row numbers.
    names = ("time", "identity") if any(source.is_settled for source in sources) else ("identity", "time")
    return next((name for name in names if all(name in source.columns for source in sources)), None)


def _in_order(pool: ThreadPoolExecutor | None, tasks: Iterable[Callable[[], Piece]]) -> Iterator[Piece]:
    """The tasks' results, with only a few in hand at a time."""
    if pool is None:
        yield from (task() for task in tasks)
        return
    pending: deque[Future[Piece]] = deque()
    ahead = 2 * min(thread_count(), MAX_READERS)
    for task in tasks:
        pending.append(pool.submit(task))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


class Store(ABC):
    """Where the photons go. Its `size` rows are numbered as they came, and it has room for `capacity`."""

    size: int
    capacity: int

    @abstractmethod
    def append(self, job: Job, piece: Piece) -> None:
        """Take the next photons."""

    def rewind(self, size: int, rows_read: int) -> None:
        """Go back to an earlier size. The photons since then, from so many rows, will come again."""
        self.size = size

    @abstractmethod
    def take(self, rows: np.ndarray, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        """The columns of some rows, which are given in rising order."""

    @abstractmethod
    def remove(self, rows: np.ndarray) -> None:
        """Drop some rows, which are given in rising order."""


class ColumnStore(Store):
    """Columns with room for every row. Memory that is never written to costs nothing, and is given back.

    `reserve` is the bytes per photon that must stay free for the work that follows.
    """

    def __init__(self, jobs: list[Job], reserve: int) -> None:
        dtypes = {name: np.dtype(COLUMN_DTYPES[name]) for name in jobs[0].names}
        self._bytes_per_photon = reserve + sum(dtype.itemsize for dtype in dtypes.values())
        self._rows = sum(job.source.rows for job in jobs)
        self.capacity = min(limits.available_memory() // self._bytes_per_photon, limits.MAX_PHOTONS)
        if self._rows > self.capacity:
            sample, expected = preview(jobs)
            # A near thing is left for the reading itself to settle.
            if expected > 1.1 * self.capacity:
                raise limits.too_many(expected, self.capacity, self._bytes_per_photon, sample["energy"])
        self.columns = {name: np.empty(min(self._rows, self.capacity), dtypes[name]) for name in dtypes}
        self.size = self.rows_read = 0

    def rewind(self, size: int, rows_read: int) -> None:
        self.size, self.rows_read = size, self.rows_read - rows_read

    def take(self, rows: np.ndarray, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        return {name: self.columns[name][rows] for name in names}

    def append(self, job: Job, piece: Piece) -> None:
        end = self.size + piece.size
        self.rows_read += piece.tally.rows
        if end > self.capacity:
            energies = np.append(
                self.columns["energy"][: self.size : 1 + self.size // 10**6], piece.columns["energy"]
            )
            expected = end * max(self._rows / self.rows_read, 1)
            raise limits.too_many(expected, self.capacity, self._bytes_per_photon, energies)
        for name, values in piece.columns.items():
            self.columns[name][self.size : end] = values
        self.size = end

    def remove(self, rows: np.ndarray) -> None:
        if len(rows):
            start = int(rows.min())
            stays = np.ones(self.size - start, bool)
            stays[rows - start] = False
            for values in self.columns.values():
                values[start : self.size - len(rows)] = values[start : self.size][stays]
            self.size -= len(rows)

    def finish(self) -> dict[str, np.ndarray]:
        for values in self.columns.values():
            values.resize(self.size, refcheck=False)
        return self.columns


@dataclass
class _Suspects:
    """Rows that may repeat others: those within their own input, and those to compare across inputs."""

    repeats: list[np.ndarray] = field(default_factory=list)
    keys: list[np.ndarray] = field(default_factory=list)
    rows: list[np.ndarray] = field(default_factory=list)


def _read_source(
    job: Job, store: Store, suspects: _Suspects, pool: ThreadPoolExecutor | None, bar: Any
) -> Tally | None:
    """Add an input's photons to the store; or add none and return None, if its proof of uniqueness fails."""
    start, tally, highest = store.size, Tally(), None
    own_keys = np.empty(min(job.source.rows, store.capacity) if job.proof == HASH else 0, np.uint64)
    keys, rows = [], []
    tasks = (partial(_process, job, *chunk) for chunk in job.source.chunks(0, job.source.rows))
    for piece in _in_order(pool, tasks):
        if piece.size and job.proof not in (None, HASH):
            if piece.rise is None or (highest is not None and piece.rise[0] <= highest):
                store.rewind(start, tally.rows)
                bar.update(-tally.rows)
                return None
            highest = piece.rise[1]
        at = store.size
        store.append(job, piece)
        if piece.own_keys is not None:
            own_keys[at - start : store.size - start] = piece.own_keys
        if piece.shared is not None:
            keys.append(piece.shared[0])
            rows.append(piece.shared[1] + np.uint32(at))
        tally.add(piece.tally)
        bar.update(piece.tally.rows)
    if job.proof == HASH:
        suspects.repeats.append(find_repeats(own_keys[: store.size - start], store.take, start))
    suspects.keys += keys
    suspects.rows += rows
    if tally.dropped[NO_GOOD_TIME]:
        tally.without_good_time.append(job.source)
    return tally


def preview(jobs: list[Job]) -> tuple[dict[str, np.ndarray], float]:
    """The photons among rows sampled evenly through the inputs, and about how many all the rows hold."""
    ends = np.cumsum([job.source.rows for job in jobs])
    pieces: list[Piece] = []
    starts: dict[int, int] = {}
    for row in ((np.arange(SAMPLES) + 0.5) * ends[-1] / SAMPLES).astype(int):
        index = int(np.searchsorted(ends, row, "right"))
        source = jobs[index].source
        if source.is_sequential:
            starts[index] = starts.get(index, 0) + SAMPLE_ROWS
        else:
            pieces += _run_of(jobs[index], int(row - ends[index] + source.rows), SAMPLE_ROWS)
    pieces += [piece for index, rows in starts.items() for piece in _run_of(jobs[index], 0, rows)]
    columns = {name: np.concatenate([piece.columns[name] for piece in pieces]) for name in jobs[0].names}
    return columns, float(ends[-1] * len(columns["ra"]) / sum(piece.tally.rows for piece in pieces))


def _run_of(job: Job, first: int, rows: int) -> list[Piece]:
    return [_process(job, *chunk) for chunk in job.source.chunks(first, min(first + rows, job.source.rows))]


def read_again(job: Job, firsts: Container[int]) -> Iterator[Piece]:
    """The pieces of an input that begin at these rows."""
    plain = replace(job, proof=None, shared=job.shared[:0])
    return (_process(plain, *chunk) for chunk in job.source.chunks(0, job.source.rows) if chunk[0] in firsts)


def plan(cuts: Cuts, names: tuple[str, ...], first_numbers: dict[int, int]) -> list[Job]:
    """How to read the named columns of the photons that pass the cuts.

    `first_numbers` holds, by the `id` of each input, the number of its first row. That is the identity too,
    if the input has none.
    """
    shared = shared_time([time for _, time in cuts.parts], CLOCK_MARGIN_S)
    label = _label([source for source, _ in cuts.parts])
    return [Job(one, time, first_numbers[id(one)], cuts, names, shared, label) for one, time in cuts.parts]


def gather(jobs: list[Job], store: Store) -> Tally:
    """Put the photons in the store, each once."""
    total, suspects, tally, starts = sum(job.source.rows for job in jobs), _Suspects(), Tally(), []
    threads = min(thread_count(), MAX_READERS)
    with ThreadPoolExecutor(threads) as pool, progress("Reading photons", total) as bar:
        for job in jobs:
            starts.append(store.size)
            proofs = [*(name for name in ("time", "identity") if name in job.source.columns), HASH]
            for proof in proofs if job.source.may_repeat else [None]:
                attempt = replace(job, proof=proof)
                if part := _read_source(attempt, store, suspects, pool if threads > 1 else None, bar):
                    tally.add(part)
                    break
    if suspects.keys:
        keys, rows = np.concatenate(suspects.keys), np.concatenate(suspects.rows)
        suspects.keys, suspects.rows = [], []
        suspects.repeats.append(find_repeats(keys, store.take, rows, np.array(starts)))
        del keys, rows
    repeats = np.sort(np.concatenate([np.empty(0, np.int64), *suspects.repeats]))
    repeats = repeats[np.diff(repeats, prepend=-1) > 0]
    store.remove(repeats)
    tally.dropped += Counter({REPEATED: len(repeats)})
    return tally
