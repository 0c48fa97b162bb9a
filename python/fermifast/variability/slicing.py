"""Cutting the time of an observation into bins and slices."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from ..errors import InputError
from ..io.inputs import TimeInput
from ..io.tables import read_table, table_label
from ..io.times import MAX_MET_S, SECONDS_PER_UNIT, mjd_to_met, parse_duration, parse_time, time_to_met
from ..photons import gti as good_time
from ..runtime import notice
from ..sky.frames import Floats

# Each thread holds 50 bytes for a bin.
MAX_BINS = 4_000_000
# Start and stop, in lower case. Those of MJD come last, since a table with both is more exact in MET.
_COLUMNS = (("tstart", "tstop"), ("start", "stop"), ("tmin", "tmax"), ("start", "end"))
_MJD_COLUMNS = (("mjd_start", "mjd_stop"), ("mjdstart", "mjdstop"))


@dataclass(frozen=True)
class Cuts:
    """Bins that hold all the good time, and the slices that are made of them.

    Attributes
    ----------
    slices
        Rows (first bin, end); None for every two neighbouring bins, which overlap by half.
    seconds
        The length of a slice; NaN for a user's own intervals.
    """

    edges: Floats
    slices: NDArray[np.int64] | None
    seconds: float

    @property
    def spans(self) -> Floats:
        """The start and stop of each slice."""
        return np.c_[self.edges[:-2], self.edges[2:]] if self.slices is None else self.edges[self.slices]

    @property
    def label(self) -> str:
        """Its name in a header's list of windows."""
        if self.slices is None:
            return duration_text(self.seconds)
        return "intervals" if math.isnan(self.seconds) else "all"

    def __len__(self) -> int:
        return len(self.edges) - 2 if self.slices is None else len(self.slices)


def duration_text(seconds: float) -> str:
    """Such as ``7d`` or ``1000s``."""
    for unit in ("d", "h"):
        if (count := seconds / SECONDS_PER_UNIT[unit]) >= 1 and round(2 * count, 9).is_integer():
            return f"{count:.10g}{unit}"
    return f"{seconds:.10g}s"


def parse_windows(window: Any) -> list[float]:
    """Distinct lengths in seconds, rising, from one duration, a list of them, or text with commas."""
    if window is None:
        return []
    given = window.split(",") if isinstance(window, str) else window if np.ndim(window) else [window]
    return sorted({parse_duration(one) for one in given})


def read_intervals(source: Any) -> Floats:
    """Rows (start, stop) in MET, from a file, a table, or pairs of times."""
    label = table_label(source, "the intervals")
    if hasattr(source, "jd1"):
        source = time_to_met(source)
    if isinstance(source, Table) or table_label(source, ""):
        table = read_table(source)
        names = {name.lower(): name for name in table.colnames}
        pair = next((pair for pair in _COLUMNS + _MJD_COLUMNS if set(pair) <= names.keys()), None)
        if pair is None and len(table.colnames) != 2:
            raise InputError(f"{label}: needs the columns tstart and tstop, or mjd_start and mjd_stop")
        first, second = (table[name] for name in ([names[key] for key in pair] if pair else table.colnames))
        in_mjd, source = "mjd" in first.name.lower(), zip(first.tolist(), second.tolist(), strict=True)
    else:
        in_mjd = False
    try:
        rows = np.array([[parse_time(start), parse_time(stop)] for start, stop in source]).reshape(-1, 2)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    except (TypeError, ValueError):
        raise InputError(f"{label}: must be pairs of a start and a stop") from None
    rows = mjd_to_met(rows) if in_mjd else rows
    if not (abs(rows) < MAX_MET_S).all():
        raise InputError(f"{label}: holds a date far outside the mission")
    if not len(rows):
        raise InputError(f"{label}: holds no interval")
    if (backwards := ~(rows[:, 1] > rows[:, 0])).any():
        raise InputError(f"{label}: row {backwards.argmax() + 1} does not stop after it starts")
    return rows


def even_edges(gti: Floats, step: float, option: str, origin: TimeInput | None = None) -> Floats:
    """Edges `step` apart that hold the good time, in phase with `origin` or else with its start."""
    start, stop = gti[0, 0], gti[-1, 1]
    if origin is not None:
        start -= (start - parse_time(origin)) % step
    count = (stop - start) / step
    if count > MAX_BINS or step < 1e-5:
        raise InputError(
            f"{option} is too short: it cuts {duration_text(round(stop - start, 3))} into {count:.3g} bins, "
            f"above the limit of {MAX_BINS:,}; lengthen it, or use --tmin and --tmax"
        )
    return start + step * np.arange(max(math.ceil(count - 1e-9), 1) + 1)


def bins(gti: Floats, seconds: float, option: str, origin: TimeInput | None = None) -> Cuts:
    """Slices that follow one another."""
    edges = even_edges(gti, seconds, f"{option} {duration_text(seconds)}", origin)
    return Cuts(edges, np.arange(len(edges) - 1)[:, None] + np.arange(2), seconds)


def sliding(gti: Floats, windows: list[float], origin: TimeInput | None = None) -> list[Cuts]:
    """Half-overlapping slices for each window that is shorter than the observation."""
    span = gti[-1, 1] - gti[0, 0]
    cuts = []
    for seconds in windows:
        option = f"--window {duration_text(seconds)}"
        if seconds < span:
            cuts.append(Cuts(even_edges(gti, seconds / 2, option, origin), None, seconds))
            continue
        cause = f"{option} holds all {span / SECONDS_PER_UNIT['d']:.3g} days of the photons"
        if not cuts:
            raise InputError(
                f"{cause}, which leaves no other time to compare with; shorten it, or use detect"
            )
        notice(f"{cause}, and is left out")
    return cuts


def whole(gti: Floats) -> Cuts:
    """One slice of all the time."""
    return Cuts(gti.ravel()[[0, -1]], np.array([[0, 1]], np.int64), float(gti[-1, 1] - gti[0, 0]))


def listed(gti: Floats, intervals: Floats) -> Cuts:
    """A user's own slices, which may overlap and leave gaps."""
    if not good_time.overlap(gti, *intervals.T).any():
        raise InputError(
            f"--intervals: none overlaps the photons' good time, MET {gti[0, 0]:.0f} to {gti[-1, 1]:.0f}"
        )
    edges = np.unique(np.r_[intervals.ravel(), gti[0, 0], gti[-1, 1]])
    return Cuts(edges, np.searchsorted(edges, intervals).astype(np.int64), math.nan)
