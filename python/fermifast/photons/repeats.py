"""Finding photons that were given more than once.

Two rows are one photon if they agree in direction and energy, and in time or identity where they have one.
Within an input the time decides. Between inputs the identity does, since a copy's times may have been shifted
or rounded. Identity alone will not do: simulations restart their event numbers, or leave them all zero.
"""

from collections.abc import Callable

import numpy as np

from .event_selection import Chunk, Selected

# Odd numbers with well-mixed bits, from the SplitMix64 generator.
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)
_CONTENT = ("ra", "dec", "energy")
SEARCH_ROWS = 1 << 18


def fingerprints(chunk: Chunk, left: Selected, label: str | None) -> np.ndarray:
    """A 64-bit hash of each kept row's direction and energy, and of the column `label` if any."""
    keys = np.zeros(left.size, np.uint64) if label is None else left.pick(chunk[label]).view(np.uint64).copy()
    if label == "identity" and "time" in chunk.source.columns:
        # A real RUN_ID is the run's start in mission time, so it is positive.
        unset = keys.view(np.int64) >> 32 <= 0
        keys[unset] = left.pick(chunk["time"]).view(np.uint64)[unset]
    for name, mixer in zip(_CONTENT, _MIXERS, strict=True):
        keys *= mixer
        keys ^= keys >> np.uint64(32)
        keys += left.pick(chunk[name]).view(np.uint32)
    return keys


def is_rising(values: np.ndarray, energy: np.ndarray) -> bool:
    """Whether the order of the values proves that no row repeats another. Unlike pairs may tie."""
    ties = np.flatnonzero(~(values[1:] > values[:-1]))
    if not len(ties):
        return True
    unlike = (values[ties] == values[ties + 1]) & (energy[ties] != energy[ties + 1])
    return bool(unlike.all() and (np.diff(ties) > 1).all())


def find_repeats(
    keys: np.ndarray,
    take: Callable[[np.ndarray, tuple[str, ...]], dict[str, np.ndarray]],
    rows: np.ndarray | int,
    starts: np.ndarray | None = None,
) -> np.ndarray:
    """The rows that repeat an earlier one.

    Parameters
    ----------
    take
        Gives the named columns of rows in rising order.
    rows
        The row of each key, or the first of consecutive rows.
    starts
        The first row of each input. If given, only repeats of a row from another input count.
    """
    ordered = np.sort(keys)
    common = ordered[1:][ordered[1:] == ordered[:-1]]
    del ordered
    if not len(common):
        return np.empty(0, np.int64)
    # A table of the keys' low bits rules out nearly all other rows, without sorting them again.
    low_bits = np.uint64((1 << min((64 * len(common)).bit_length(), 26)) - 1)
    suspect = np.zeros(int(low_bits) + 1, bool)
    suspect[common & low_bits] = True
    at = np.concatenate(
        [
            start + np.flatnonzero(suspect[keys[start : start + SEARCH_ROWS] & low_bits])
            for start in range(0, len(keys), SEARCH_ROWS)
        ]
    )
    at = at[np.argsort(keys[at])]
    opens = np.append(True, np.diff(keys[at]) != 0)
    at = at + rows if isinstance(rows, int) else rows[at]
    first = np.minimum.reduceat(at, np.flatnonzero(opens))[np.cumsum(opens) - 1]
    later = at != first
    at, first = at[later], first[later]
    if starts is not None:
        apart = np.searchsorted(starts, at, "right") != np.searchsorted(starts, first, "right")
        at, first = at[apart], first[apart]
    if not len(at):
        return np.empty(0, np.int64)
    wanted, places = np.unique(np.concatenate([at, first]), return_inverse=True)
    same = np.ones(len(at), bool)
    for values in take(wanted, _CONTENT).values():
        same &= values[places[: len(at)]] == values[places[len(at) :]]
    return at[same]
