"""How the real photons were observed, so that artificial ones can be like them.

The mix of angles and the spread over time differ across the sky. Both are read off the real photons, in
cells that are wide enough to hold many.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..datasets.dataset import Dataset
from ..indexing.tree import Arrays
from ..response.drawing import Choice, Emission, energy_grid, fold
from ..sky.frames import Floats

# 15° cells: the time that the LAT spends at each angle changes little across one.
CELL_NSIDE = 4
# The steps of cos θ are reweighted in so many groups.
ANGLE_GROUPS = 8
# The photons in a group at which a cell weighs as much as the whole field, and that as much as a survey.
CELL_PRIOR, FIELD_PRIOR = 30.0, 3.0


def cell_of(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """The cell that holds each position."""
    import healpy as hp

    return hp.ang2pix(CELL_NSIDE, ra, dec, nest=True, lonlat=True).astype(np.uint8)


def by_cell(cells: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each cell that occurs, with its rows."""
    order, sizes = np.argsort(cells, kind="stable"), np.bincount(cells)
    return [(cell, rows) for cell, rows in enumerate(np.split(order, np.cumsum(sizes)[:-1])) if len(rows)]


@dataclass(frozen=True)
class Observation:
    """Make one with `observe`.

    Attributes
    ----------
    edges
        The fine grid of energies on which photons are drawn.
    survey
        The odds of each step of cos θ in a survey, by (type and energy bin, step).
    excess
        The real photons over those that a survey gives, by (cell, step).
    no_angle, no_type
        The fractions of the real photons that lack θ, and that lack a type.
    """

    dataset: Dataset
    edges: Floats
    survey: Floats
    excess: Floats
    no_angle: float
    no_type: float

    def angles(self, cell: int) -> Choice:
        """The steps of cos θ in one cell."""
        return Choice.of(self.survey * self.excess[cell])

    def in_cell(self, emission: Emission, cell: int) -> Emission:
        """Sources as they are seen in one cell."""
        return replace(emission, angle=self.angles(cell))

    def draw_cos_theta(
        self, rng: np.random.Generator, cells: np.ndarray, kind: np.ndarray, energy: np.ndarray
    ) -> Floats:
        """cos θ for photons of these cells, types and energies."""
        row = kind.astype(np.intp) * (len(self.edges) - 1) + _bin_of(self.edges, energy)
        steps, low = rng.random(len(row)), self.dataset.response.area.cos_min
        for cell, rows in by_cell(cells):
            steps[rows] += self.angles(cell).draw(rng, row[rows])
        return low + steps * ((1 - low) / self.survey.shape[1])

    def columns(
        self,
        rng: np.random.Generator,
        position: tuple[np.ndarray, np.ndarray],
        energy: np.ndarray,
        cos_theta: Floats,
        event_type: np.ndarray,
    ) -> Arrays:
        """The columns of an index. As many photons lose their angle as lack one among the real."""
        selection, theta = self.dataset.selection, np.degrees(np.arccos(cos_theta.astype(np.float32)))
        if self.no_angle:
            theta[rng.random(len(theta)) < self.no_angle] = np.nan
        # Rounding to float32 must not take a photon out of the band.
        energy = np.clip(energy, selection.emin * (1 + 2e-7), selection.emax * (1 - 2e-7))
        return {
            "ra": position[0].astype(np.float32) % np.float32(360),
            "dec": position[1].astype(np.float32),
            "energy": energy.astype(np.float32),
            "theta": theta,
            "event_type": event_type.astype(np.uint16),
        }


def observe(dataset: Dataset) -> Observation:
    """Measure the real photons' angles."""
    response, edges = dataset.response, energy_grid(dataset.selection.emin, dataset.selection.emax)
    angle = fold(response, edges, np.ones((1, len(edges) - 1))).angle
    sums = angle.cumulative.reshape(-1, angle.size)
    survey = np.diff(sums - np.arange(len(sums))[:, None], prepend=0).clip(0)

    ra, dec, energy, theta, bits = (
        dataset.sample[name] for name in ("ra", "dec", "energy", "theta", "event_type")
    )
    has_type = bits[:, None] & np.array(response.type_bits) > 0
    known = np.isfinite(theta) & has_type.any(axis=1)
    cells, size = cell_of(ra[known], dec[known]).astype(np.intp), 12 * CELL_NSIDE**2
    row = has_type[known].argmax(axis=1) * (len(edges) - 1) + _bin_of(edges, energy[known])
    place = (np.cos(np.radians(theta[known])) - response.area.cos_min) / (1 - response.area.cos_min)
    group = np.clip(place * ANGLE_GROUPS, 0, ANGLE_GROUPS - 1).astype(np.intp)
    seen = np.bincount(cells * ANGLE_GROUPS + group, minlength=size * ANGLE_GROUPS).reshape(size, -1)
    photons = np.bincount(cells * len(survey) + row, minlength=size * len(survey)).reshape(size, -1)
    expected = photons @ survey.reshape(len(survey), ANGLE_GROUPS, -1).sum(axis=2)
    overall = (seen.sum(axis=0) + FIELD_PRIOR) / (expected.sum(axis=0) + FIELD_PRIOR)
    excess = (seen + CELL_PRIOR * overall) / (expected + CELL_PRIOR)
    return Observation(
        dataset,
        edges,
        survey,
        np.repeat(excess, angle.size // ANGLE_GROUPS, axis=1),
        float(np.isnan(theta).mean()),
        float(1 - has_type.any(axis=1).mean()),
    )


def _bin_of(edges: Floats, energy: np.ndarray) -> np.ndarray:
    place = np.log(energy / edges[0]) * ((len(edges) - 1) / np.log(edges[-1] / edges[0]))
    return np.clip(place, 0, len(edges) - 2).astype(np.intp)
