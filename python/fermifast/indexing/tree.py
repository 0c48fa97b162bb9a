"""The tree's arrays, and the view of them that the Rust core takes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .. import _core
from ..errors import InputError
from ..response.loading import Response
from ..runtime import reporting, thread_count

Arrays = dict[str, np.ndarray]

DEFAULT_CONTAINMENT = 0.95
CONTAINMENT_RANGE = (0.5, 0.995)


@dataclass(frozen=True)
class Sky:
    """All the photons that a search sees; rows are numbered through the trees in turn.

    `weights` says how often each row counts, so a time range or a resample needs no new tree.
    `counts` are the photons that each row stands for, where some were merged.
    """

    psf: _core.Psf
    trees: tuple[Arrays, ...]
    weights: NDArray[np.uint8] | None = None
    counts: NDArray[np.float32] | None = None

    def with_added(self, added: Arrays) -> "Sky":
        """These photons and some more, whose columns are put in tree order."""
        if not len(added["ra"]):
            return self
        counts = (
            None if self.counts is None else np.append(self.counts, np.ones(len(added["ra"]), np.float32))
        )
        return Sky(self.psf, (*self.trees, build_tree(self.psf, added)), counts=counts)


def prepare_psf(response: Response, containment: float) -> _core.Psf:
    """The response's PSF in the form that the kernels use."""
    low, high = CONTAINMENT_RANGE
    if not low <= containment <= high:
        raise InputError(f"--containment must lie between {low} and {high}, not {containment}")
    table = response.psf
    arrays = (table.energy_edges, table.cos_edges, table.king, table.scale)
    energy_edges, cos_edges, king, scale = (np.ascontiguousarray(array, dtype=float) for array in arrays)
    return _core.Psf(energy_edges, cos_edges, response.type_bits, king, scale, containment, thread_count())


def build_tree(psf: _core.Psf, columns: Arrays) -> Arrays:
    """Build the tree of photons or of cells' points, and replace each of `columns` with a copy in tree order.

    Going one column at a time keeps the peak of memory low, if the dict holds the only references.
    """
    with reporting("indexing") as report:
        order, nodes = _core.arrange(psf, columns, thread_count(), report)
    for name in columns:
        ordered = np.empty(len(order), columns[name].dtype)
        _core.take(columns[name].view(np.uint8), order, ordered.view(np.uint8), thread_count())
        columns[name] = ordered
    del order
    return _core.encode(psf, columns, nodes, thread_count())


def median_radius(psf: _core.Psf, photons: Arrays) -> float:
    """The median radius of the photons' circles, in degrees."""
    return float(np.degrees(2 * np.arcsin(np.median(_core.photon_radii(psf, photons)) / 2)))
