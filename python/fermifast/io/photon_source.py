"""One input of photons, whatever its format, as the reader sees it."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .good_time import is_possible
from .subspace import StatedCuts
from .times import MAX_MET_S

CHUNK_ROWS = 1 << 17
# Fetches the named columns of a run of rows, in MeV, degrees and MET. Safe to call from any thread.
Loader = Callable[[Collection[str]], dict[str, np.ndarray]]


@dataclass
class PhotonSource:
    """A file or table whose header has been read, and whose rows have not.

    Attributes
    ----------
    columns
        Those present among ``ra``, ``dec``, ``energy``, ``time``, ``theta``, ``zenith``, ``event_class``,
        ``event_type``, ``conversion_type``, ``phase`` and ``identity``.
    chunks
        ``chunks(start, stop)`` yields (first row, loader) for runs of up to `CHUNK_ROWS` rows.
    gti
        Rows (start, stop) as given, in any order; None for photons with no times.
    is_settled
        Whether the photons have been through the reader before: valid, unique, and of known coverage.
    may_repeat
        Whether two rows that look alike are one photon given twice.
    is_sequential
        Whether reaching a row costs as much as reading all those before it.
    remarks
        Notices to give if the source is used, after its name.
    caveats
        For a settled source, those of its `Selection`.
    data_quality
        For a settled source, that of its `Selection`.
    lacks_gti
        Whether `gti` is only the span of the photons' times.
    """

    name: str
    rows: int
    cuts: StatedCuts
    columns: frozenset[str]
    chunks: Callable[[int, int], Iterator[tuple[int, Loader]]] = field(repr=False)
    gti: np.ndarray | None = field(default=None, repr=False)
    is_settled: bool = False
    may_repeat: bool = True
    is_sequential: bool = False
    remarks: list[str] = field(default_factory=list)
    caveats: tuple[str, ...] = ()
    data_quality: str = "good"
    lacks_gti: bool = False

    def set_good_time(self, rows: np.ndarray | None, header: Mapping[str, Any]) -> None:
        """Take the rows of a GTI table, or with None assume that there are no gaps."""
        self.lacks_gti = rows is None
        self.gti = _assumed_gti(self, header) if rows is None else rows[is_possible(rows)]
        if rows is not None and len(self.gti) < len(rows):
            self.remarks.append("good time intervals with NaN or impossible limits are left out")


def pack_identity(run: np.ndarray, event: np.ndarray) -> np.ndarray:
    """``RUN_ID << 32 | EVENT_ID``."""
    identity = run.astype(np.int64) << 32
    identity |= event.astype(np.int64) & 0xFFFFFFFF
    return identity.view(np.uint64)


def _assumed_gti(source: PhotonSource, header: Mapping[str, Any]) -> np.ndarray:
    """Good time for photons that come without: the header's span if it holds them, else their own."""
    first, last = np.inf, -np.inf
    for _, load in source.chunks(0, source.rows):
        with np.errstate(all="ignore"):
            time = load(["time"])["time"].astype(float)
        time = time[np.abs(time) < MAX_MET_S]
        first, last = time.min(initial=first), time.max(initial=last)
    if first > last:
        return np.empty((0, 2))
    start, stop = header.get("TSTART"), header.get("TSTOP")
    if (
        isinstance(start, int | float)
        and isinstance(stop, int | float)
        and -MAX_MET_S < start <= first <= last <= stop < MAX_MET_S
        and start < stop
    ):
        return np.array([[start, stop]], float)
    return np.array([[first, last if last > first else first + 1]])
