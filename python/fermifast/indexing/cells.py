"""The cells in which photons merge, and the tree of their weighted points."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .. import _core
from ..photons.dataset import Selection
from ..runtime import reporting, thread_count
from ..sky.region import Region
from .tree import Sky, build_tree

BINS_PER_DECADE = 8

Band = tuple[float, float, int]


def energy_band(selection: Selection) -> Band:
    """The ends of a fit's energies in MeV, and the number of equal steps of ln E between them."""
    decades = math.log10(selection.emax / selection.emin)
    return selection.emin, selection.emax, max(1, math.ceil(BINS_PER_DECADE * decades - 1e-6))


class Points(NamedTuple):
    """One weighted point for each occupied cell, in tree order, with the middle of each one's energy bin."""

    sky: Sky
    energy: np.ndarray


class Cells:
    """Cells that are being filled. The points do not depend on the order or the grouping of the photons."""

    def __init__(self, psf: _core.Psf, band: Band) -> None:
        self.psf, self.band, self._cells = psf, band, _core.Cells(psf, *band)

    def __len__(self) -> int:
        return len(self._cells)

    def sizes(self) -> np.ndarray:
        """The side of a cell in radians, by (energy bin, kind)."""
        return self._cells.sizes().reshape(self.band[2], -1)

    def add(self, photons: Mapping[str, np.ndarray], times: int = 1) -> None:
        """Add photons, or with −1 take out some that were added."""
        self._cells.add(dict(photons), times, thread_count())

    def points(self, coverage: Region) -> Points:
        """The points, which take over the cells' memory."""
        with reporting("merging") as report:
            columns = self._cells.take_points(coverage, thread_count(), report)
        tree = build_tree(self.psf, columns)
        return Points(Sky(self.psf, (tree,), counts=columns["count"]), columns["energy"])
