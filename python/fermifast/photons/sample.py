"""A fair sample of the photons, which depends on neither their order nor how they were split."""

from collections.abc import Mapping

import numpy as np

from ..io.saved_index import COLUMN_DTYPES, REQUIRED_COLUMNS

# Up to this many photons are all taken. Of more, between this many and half as many are.
MOST_SAMPLED = 400_000
# Until the photons have been counted the sample is so many times fuller, in case most of them are repeats.
_SLACK = 4
# Odd numbers with well-mixed bits, from the MurmurHash3 function.
_MIXERS = np.array([0x85EBCA6B, 0xC2B2AE35, 0xCC9E2D51], np.uint32)
_CONTENT = ("ra", "dec", "energy")
_BLOCK = 1 << 16

Columns = dict[str, np.ndarray]


class Sample:
    """The photons whose hashes begin with enough zeros."""

    def __init__(self, count: int = 0) -> None:
        """`count` is the number of photons to come, if known."""
        self._parts = [{name: np.empty(0, COLUMN_DTYPES[name]) for name in REQUIRED_COLUMNS}]
        self._zeros, self._count = _zeros_for(count), 0

    def add(self, columns: Mapping[str, np.ndarray], times: int = 1) -> None:
        """Offer some photons, or with −1 take back some that were offered."""
        self._count += times * len(columns["ra"])
        if (zeros := _zeros_for(self._count // _SLACK)) > self._zeros:
            self._zeros, self._parts = zeros, [_chosen(part, zeros) for part in self._parts]
        chosen = _chosen(columns, self._zeros)
        self._parts = [*self._parts, chosen] if times > 0 else [without(self._joined(), chosen)]

    def columns(self) -> Columns:
        """The sample, in the order in which it came."""
        return _chosen(self._joined(), max(self._zeros, _zeros_for(self._count)))

    def _joined(self) -> Columns:
        return {name: np.concatenate([part[name] for part in self._parts]) for name in REQUIRED_COLUMNS}


def sample_of(columns: Mapping[str, np.ndarray]) -> Columns:
    """The `Sample` of photons that are all at hand."""
    return _chosen(columns, _zeros_for(len(columns["ra"])))


def _zeros_for(count: int) -> int:
    return (max(count - 1, 0) // MOST_SAMPLED).bit_length()


def _hashes(columns: Mapping[str, np.ndarray], rows: slice = slice(None)) -> np.ndarray:
    hashes = np.zeros(len(columns["ra"][rows]), np.uint32)
    for name, mixer in zip(_CONTENT, _MIXERS, strict=True):
        hashes ^= hashes >> np.uint32(16)
        hashes += columns[name][rows].view(np.uint32)
        hashes *= mixer
    return hashes


def _chosen(columns: Mapping[str, np.ndarray], zeros: int) -> Columns:
    if not zeros:
        return {name: columns[name] for name in REQUIRED_COLUMNS}
    limit, starts = np.uint32(1 << (32 - zeros)), range(0, len(columns["ra"]) + 1, _BLOCK)
    rows = np.concatenate(
        [at + np.flatnonzero(_hashes(columns, slice(at, at + _BLOCK)) < limit) for at in starts]
    )
    return {name: columns[name][rows] for name in REQUIRED_COLUMNS}


def without(columns: Columns, others: Columns) -> Columns:
    """Leave out one row for each of the others."""
    keys, gone = (
        _hashes(one).astype(np.uint64) << 32 | one["ra"].view(np.uint32) for one in (columns, others)
    )
    order = np.argsort(keys, kind="stable")
    gone.sort()
    earlier = np.arange(len(gone)) - gone.searchsorted(gone)
    rows = order[keys[order].searchsorted(gone, "right") - 1 - earlier]
    return {name: np.delete(values, rows) for name, values in columns.items()}
