"""The energy dispersion: how a photon's measured energy E′ scatters about its true energy E."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..io.caldb import DispersionCells
from ..sky.frames import Floats
from .area import EffectiveArea, centres, linear_weights

# The cumulative probabilities at which ln(E′/E) is tabulated, as logits: 1.2e-4 lies beyond each end.
LOGITS = np.linspace(-9, 9, 73)
# Steps of ln(E′/E) in the integral of a density: 0.002 wide at the peak, and from E/20 to 20 E.
_LOG_RATIOS = 0.08 * np.sinh(np.linspace(-4.3, 4.3, 321))


@dataclass(frozen=True)
class Dispersion:
    """The distribution of ln(E′/E), averaged over θ with the area's weights for a survey.

    Attributes
    ----------
    log_energies
        The nodes, in log₁₀ of the true energy in MeV. Quantiles are linear between them and constant beyond.
    quantiles
        ln(E′/E) at each of `LOGITS`, as (type, node, logit).
    """

    log_energies: Floats
    quantiles: Floats

    def matrix(self, true_energies: ArrayLike, measured_edges: ArrayLike) -> Floats:
        """The probability that a photon is measured in each bin, as (type, true energy, measured bin).

        Energies are in MeV. A row sums to less than 1 where photons scatter beyond the edges.
        """
        energies = np.atleast_1d(np.asarray(true_energies, dtype=float))
        with np.errstate(divide="ignore"):
            log_ratios = np.log(np.asarray(measured_edges, dtype=float) / energies[:, None])
        quantiles = linear_weights(self.log_energies, np.log10(energies)) @ self.quantiles
        logits = np.empty((len(quantiles), *log_ratios.shape))
        for kind, row in np.ndindex(logits.shape[:2]):
            logits[kind, row] = np.interp(log_ratios[row], quantiles[kind, row], LOGITS, -np.inf, np.inf)
        return np.diff(1 / (1 + np.exp(-logits)), axis=-1)


def dispersion_from_cells(cells: list[DispersionCells], area: EffectiveArea) -> Dispersion:
    """The average of a CALDB's cells over θ, at the middle of each cell in energy."""
    log_energies, cos_edges = centres(np.log10(cells[0].energy_edges)), cells[0].cos_edges
    # A survey sees all cos θ for equal times. The floor gives energies with no area a plain average.
    areas = replace(area, kept=np.ones_like(area.kept)).at(10**log_energies, centres(cos_edges))
    weights = (areas + 1e-6) * np.diff(cos_edges)[:, None]
    quantiles = np.empty((len(cells), len(log_energies), len(LOGITS)))
    for kind, one in enumerate(cells):
        steps = np.einsum("ce,ces->es", weights[kind], _step_probabilities(one))
        below = np.cumsum(steps, axis=1)[:, :-1] / steps.sum(axis=1, keepdims=True)
        below = np.clip(below, 1e-12, 1 - 1e-12)
        quantiles[kind] = [np.interp(LOGITS, row, _LOG_RATIOS[1:-1]) for row in np.log(below / (1 - below))]
    return Dispersion(log_energies, quantiles)


def _step_probabilities(cells: DispersionCells) -> Floats:
    """The probability of each step of `_LOG_RATIOS`, as (cos θ, energy, step).

    The density of x = (E′ − E)/(E S) is the sum of two skewed exponential power functions,
    p/(σ Γ(1/p)) · k/(1 + k²) · exp(−t^p), with t = k(x − b)/σ above b and (b − x)/(kσ) below it.
    They reach to negative E′, so each cell is normalised again.
    """
    x = np.expm1(_LOG_RATIOS) / cells.scale[..., None]
    density = np.zeros(())
    for fraction, sigma, skew, bias, power in cells.components[..., None]:
        offset = (centres(x.T).T - bias) / sigma
        height = fraction * power / (sigma * np.vectorize(math.gamma)(1 / power)) * skew / (1 + skew**2)
        density = density + height * np.exp(-(np.maximum(offset * skew, -offset / skew) ** power))
    steps = density * np.diff(x)
    return steps / np.maximum(steps.sum(axis=-1, keepdims=True), np.finfo(float).tiny)
