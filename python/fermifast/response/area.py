"""The effective area, and its dependence on the livetime fraction."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..io.caldb import AreaCells
from ..sky.frames import Floats

# Steps of cos θ in an average over the field of view.
_COS_STEPS = 32


def linear_weights(nodes: Floats, x: ArrayLike) -> Floats:
    """The matrix (len(x), len(nodes)) that interpolates linearly, and holds the end values beyond."""
    place = np.interp(np.atleast_1d(np.asarray(x, dtype=float)), nodes, np.arange(len(nodes)))
    return np.maximum(1 - np.abs(place[:, None] - np.arange(len(nodes))), 0)


def centres(edges: Floats) -> Floats:
    """The middle of each bin."""
    return (edges[1:] + edges[:-1]) / 2


@dataclass(frozen=True)
class EffectiveArea:
    """The area of each event type, interpolated bilinearly in log E and cos θ.

    Attributes
    ----------
    log_energies, cos_theta
        The nodes. The area is zero below the first cos θ.
    table
        cm², as (type, cos θ, energy).
    efficiency
        p₀ and p₁ as (2, type, energy): at a livetime fraction f, the area is multiplied by p₀ f + p₁.
    kept
        The fraction of each type's photons that the selection keeps. Every area returned includes it.
    """

    log_energies: Floats
    cos_theta: Floats
    table: Floats
    efficiency: Floats
    kept: Floats

    @property
    def cos_min(self) -> float:
        """The edge of the field of view."""
        return float(self.cos_theta[0])

    def at(self, energies: ArrayLike, cos_theta: ArrayLike) -> Floats:
        """cm², as (type, cos θ, energy)."""
        cos = np.atleast_1d(np.asarray(cos_theta, dtype=float))
        by_angle = linear_weights(self.cos_theta, cos) * (cos >= self.cos_min)[:, None]
        return self.kept[:, None, None] * (by_angle @ self.table @ self._by_energy(energies))

    def mean(self, energies: ArrayLike) -> Floats:
        """cm² as (type, energy), averaged over the sphere: times the livetime, a survey's mean exposure."""
        cos = centres(np.linspace(self.cos_min, 1, _COS_STEPS + 1))
        on_nodes = linear_weights(self.cos_theta, cos).mean(axis=0) @ self.table * (1 - self.cos_min) / 2
        values = [np.interp(np.log10(np.atleast_1d(energies)), self.log_energies, row) for row in on_nodes]
        return self.kept[:, None] * np.array(values)

    def efficiency_at(self, energies: ArrayLike) -> Floats:
        """p₀ and p₁, as (2, type, energy)."""
        return self.efficiency @ self._by_energy(energies)

    def _by_energy(self, energies: ArrayLike) -> Floats:
        return linear_weights(self.log_energies, np.log10(energies)).T


def area_from_cells(cells: list[AreaCells], kept: Floats) -> EffectiveArea:
    """The area whose nodes are the middles of a CALDB's cells, continued to both ends of cos θ."""
    log_energies, cos_edges = centres(np.log10(cells[0].energy_edges)), cells[0].cos_edges
    table = np.array([one.area for one in cells])
    first, last = (np.maximum(1.5 * table[:, [i]] - 0.5 * table[:, [j]], 0) for i, j in ((0, 1), (-1, -2)))
    constant = np.outer([0, 1], np.ones_like(log_energies))
    efficiency = [
        constant if one.efficiency is None else [_broken_line(row, log_energies) for row in one.efficiency]
        for one in cells
    ]
    return EffectiveArea(
        log_energies,
        np.concatenate([cos_edges[:1], centres(cos_edges), cos_edges[-1:]]),
        np.concatenate([first, table, last], axis=1),
        np.array(efficiency).swapaxes(0, 1),
        kept,
    )


def _broken_line(parameters: Floats, x: Floats) -> Floats:
    a0, b0, a1, x1, a2, x2 = parameters
    return a0 * x + b0 + (a1 - a0) * np.maximum(x - x1, 0) + (a2 - a1) * np.maximum(x - x2, 0)
