"""The point-spread function: a double King profile per event type, cos θ and energy."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..io.caldb import PsfCells
from ..sky.frames import Floats
from . import king as profile
from .area import EffectiveArea, centres

PIVOT_MEV = 100.0
# Where averaged profiles are matched, in units of S(E).
_RADII = np.geomspace(0.03, 60, 22)


def psf_scale(scale: Floats, energy: ArrayLike) -> Floats:
    """S(E) = √((c₀ (E/100 MeV)^β)² + c₁²) in radians, for (c₀, c₁, β) along the last axis of `scale`."""
    c0, c1, beta = np.moveaxis(scale, -1, 0)
    return np.sqrt((c0 * np.divide(energy, PIVOT_MEV) ** beta) ** 2 + c1**2)


@dataclass(frozen=True)
class PsfTable:
    """A photon takes its shape from its own cell, and its scale from its own energy.

    Attributes
    ----------
    energy_edges, cos_edges
        The cells, in MeV and cos θ. Photons beyond them use the nearest cell.
    king
        (types + 1, cos θ cells + 1, energy cells, 5): the core's fraction, then σ and γ of the core and of
        the tail, with σ in units of S(E). The last type is the average over types and the last row the
        average over θ, both weighted by the area.
    scale
        (types + 1, 3): c₀, c₁ and β of S(E).
    """

    energy_edges: Floats
    cos_edges: Floats
    king: Floats
    scale: Floats

    def cell(self, energy: ArrayLike, cos_theta: ArrayLike) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The row and the column of each photon. A cos θ of NaN gives the averaged row."""
        row = np.searchsorted(self.cos_edges[1:-1], np.asarray(cos_theta), side="right")
        column = np.searchsorted(self.energy_edges[1:-1], np.asarray(energy), side="right")
        return np.where(np.isnan(cos_theta), len(self.cos_edges) - 1, row), column

    def radius(
        self,
        energy: ArrayLike,
        cos_theta: ArrayLike = np.nan,
        kind: ArrayLike = -1,
        containment: float = 0.95,
    ) -> Floats:
        """The containment radius, as a chord in radians. By default, averaged over θ and types."""
        kind = np.asarray(kind)
        radii = profile.containment_radius(self.king, containment)
        return radii[kind, *self.cell(energy, cos_theta)] * psf_scale(self.scale[kind], energy)

    def outside(self, chord: ArrayLike, energy: ArrayLike, kind: ArrayLike = -1) -> Floats:
        """The fraction of the photons beyond a chord in radians, averaged over θ. The arguments broadcast."""
        kind = np.asarray(kind)
        shape = self.king[kind, *self.cell(energy, np.nan)]
        return profile.outside(shape, np.asarray(chord) / psf_scale(self.scale[kind], energy))


def psf_from_cells(cells: list[PsfCells], area: EffectiveArea) -> PsfTable:
    """The cells as they are, followed by their averages over θ and over the types that `area` keeps."""
    energy_edges, cos_edges = cells[0].energy_edges, cells[0].cos_edges
    shapes, scales = np.array([one.king for one in cells]), np.array([one.scale for one in cells])
    types, rows, columns = shapes.shape[:3]
    energies = np.exp(centres(np.log(energy_edges)))
    kept = scales[area.kept > 0]
    scale = np.vstack([scales, [*np.prod(kept[:, :2], axis=0) ** (1 / len(kept)), kept[:, 2].mean()]])
    sizes = psf_scale(scale[:, None], energies)

    # A survey sees all cos θ for equal times. The floor gives cells with no area a plain average.
    weight = (area.at(energies, centres(cos_edges)) + 1e-6 * area.kept[:, None, None] + 1e-12)[..., None]
    weight *= np.diff(cos_edges)[:, None, None]
    own = weight * profile.outside(shapes[..., None, :], _RADII)
    stretch = (sizes[-1] / sizes[:-1])[:, None, :, None]
    common = weight * profile.outside(shapes[..., None, :], _RADII * stretch)
    targets = np.concatenate(
        [
            own.sum(axis=1) / weight.sum(axis=1),
            common.sum(axis=0) / weight.sum(axis=0),
            [common.sum(axis=(0, 1)) / weight.sum(axis=(0, 1))],
        ]
    )
    fitted = profile.fit(_RADII, np.clip(targets, 0, 1).reshape(-1, len(_RADII))).reshape(-1, columns, 5)

    king = np.empty((types + 1, rows + 1, columns, 5))
    king[:types, :rows], king[:types, rows], king[types] = shapes, fitted[:types], fitted[types:]
    return PsfTable(energy_edges, cos_edges, king, scale)
