"""Ranges of pulse phase, as options and headers write them."""

import math
from typing import Any

import numpy as np

from ..errors import InputError
from ..photons import gti

# Sorted, disjoint ranges within 0 to 1. None stands for no cut.
Phases = tuple[tuple[float, float], ...] | None
_WHOLE = ((0.0, 1.0),)


def parse_phases(value: Any) -> Phases:
    """The union of ``LOW:HIGH`` ranges joined by commas, or of pairs. A range wraps if LOW is the higher."""
    try:
        if isinstance(value, str):
            ends = [part.split(":") for part in value.replace("−", "-").split(",")]
            value = [(low.strip() or 0, high.strip() or 1) for low, high in ends]
        pairs = np.atleast_2d(np.asarray(value, float))
        ranges = [part for low, high in pairs.tolist() for part in _unwrapped(low, high)]
    except (ValueError, TypeError):
        ranges = []
    if not len(joined := gti.union(ranges)):
        raise InputError("give two different phases from 0 to 1, such as 0.2:0.5; 0.9:0.1 wraps")
    return as_phases(joined)


def _unwrapped(low: float, high: float) -> list[tuple[float, float]]:
    """Ranges such as -0.1:0.1 and 0.9:1.1 wrap too."""
    high += high < low
    if not (-1 <= low < high <= 2 and high - low <= 1):
        raise ValueError
    low, high = (round(end - math.floor(low), 12) for end in (low, high))
    return [(low, min(high, 1)), (0, round(high - 1, 12))]


def as_rows(phases: Phases) -> gti.Intervals:
    """The ranges as an array, on which the arithmetic of good time intervals works."""
    return np.array(_WHOLE if phases is None else phases, float)


def as_phases(rows: gti.Intervals) -> Phases:
    """The reverse of `as_rows`."""
    phases = tuple((low, high) for low, high in rows.tolist())
    return None if phases == _WHOLE else phases


def includes(outer: Phases, inner: Phases) -> bool:
    """Whether every phase of `inner` lies in `outer`."""
    return np.array_equal(gti.intersect(as_rows(outer), as_rows(inner)), as_rows(inner))


def phase_text(phases: Phases) -> str:
    """Such as ``0:0.1,0.9:1``, which `parse_phases` reads."""
    return ",".join(f"{low:.12g}:{high:.12g}" for low, high in phases or _WHOLE)
