"""Nearest neighbours on the sky, and one-to-one matches among them."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _core
from ..runtime import thread_count
from .frames import Floats

Rows = NDArray[np.int64]

# A position's partner is one of so many nearest.
CANDIDATES = 8


def floats(values: ArrayLike) -> Floats:
    """A column as the core takes it."""
    return np.ascontiguousarray(values, float)


def nearest(
    ra: ArrayLike, dec: ArrayLike, to_ra: ArrayLike, to_dec: ArrayLike, k: int = 1
) -> tuple[Rows, Floats]:
    """The rows of each position's `k` nearest targets, and their distances; -1 and inf past the last."""
    lon, lat, to_lon, to_lat = (floats(values).ravel() for values in (ra, dec, to_ra, to_dec))
    return _core.nearest(lon, lat, to_lon, to_lat, k, thread_count())


def one_to_one(
    ra: ArrayLike,
    dec: ArrayLike,
    to_ra: ArrayLike,
    to_dec: ArrayLike,
    limit: Callable[[Rows], Floats | float],
) -> tuple[Rows, Floats]:
    """Each position's partner (or -1) and the distance to it. The closest pairs are taken first.

    `limit` takes the candidates' rows, by (position, rank), and gives how far apart each pair may be.
    """
    rows, distances = nearest(ra, dec, to_ra, to_dec, CANDIDATES)
    partner, distance = np.full(len(rows), -1, np.int64), np.full(len(rows), np.nan)
    taken = np.zeros(np.size(to_ra), bool)
    if not len(taken):
        return partner, distance
    mine, rank = np.nonzero(distances <= limit(rows))
    order = np.argsort(distances[mine, rank], kind="stable")
    for i, k in zip(mine[order].tolist(), rank[order].tolist(), strict=True):
        if partner[i] < 0 and not taken[rows[i, k]]:
            partner[i], distance[i], taken[rows[i, k]] = rows[i, k], distances[i, k], True
    return partner, distance


def take(values: ArrayLike, rows: Rows) -> np.ndarray:
    """`values[rows]`, with empty text or NaN where a row is -1."""
    values = np.asarray(values)
    return np.append(values, "" if values.dtype.kind == "U" else np.nan)[rows]
