"""Sums of Rayleigh distributions, fitted to the distances to the nearest neighbour.

The nearest neighbour lies beyond r only if no unrelated source and no true counterpart is closer, so

    P(real > r) = (1 - chance(r)) (1 - true(r)),

where each of chance and true is a sum of terms fraction (1 - exp(-r² / 2σ²)). The fractions of `chance` add
up to 1, and those of `true` to the fraction of sources that have a counterpart.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..sky.frames import Floats

MAX_TERMS = 3
LEAST_SIGMA = 1e-5  # deg
GREATEST_TRUE_SIGMA = 0.3  # of the median chance distance; a wider term could not be told from chance
_EDGES = np.r_[0, np.geomspace(10 * LEAST_SIGMA, 181, 250)]  # deg; binning makes the cost independent of size


@dataclass(frozen=True)
class Mixture:
    """Rayleigh terms, the narrowest first. Sigmas are in degrees, along one axis."""

    fractions: Floats
    sigmas: Floats

    def beyond(self, r: ArrayLike) -> Floats:
        """The fraction that is not within r."""
        return max(1 - self.fractions.sum(), 0) + self._gaussians(r) @ self.fractions

    def density(self, r: ArrayLike) -> Floats:
        """The density at r, divided by r."""
        return self._gaussians(r) @ (self.fractions / self.sigmas**2)

    def radius(self, fraction: float) -> float:
        """The radius that holds this fraction of the mixture; NaN if it has no terms."""
        if not len(self.fractions):
            return np.nan
        r = np.geomspace(self.sigmas[0] / 100, self.sigmas[-1] * 10, 2000)
        return float(np.interp(fraction, (1 - self.beyond(r)) / self.fractions.sum(), r))

    def _gaussians(self, r: ArrayLike) -> Floats:
        return np.exp(-0.5 * (np.asarray(r, float)[..., None] / self.sigmas) ** 2)


NO_TERMS = Mixture(np.empty(0), np.empty(0))


@dataclass(frozen=True)
class SeparationFit:
    """The fitted distances to true counterparts and to unrelated sources."""

    true: Mixture
    chance: Mixture

    def cumulative(self, r: ArrayLike) -> Floats:
        """The fraction of sources whose nearest neighbour is within r."""
        return 1 - self.true.beyond(r) * self.chance.beyond(r)

    def probability(self, r: ArrayLike) -> Floats:
        """The probability that a nearest neighbour at r is the true counterpart."""
        true = self.true.density(r) * self.chance.beyond(r)
        total = true + self.chance.density(r) * self.true.beyond(r)
        return np.divide(true, total, out=np.zeros_like(true), where=total > 0)


def fit_separations(real: Floats, chance: Floats) -> SeparationFit:
    """Fit the chance distances, then the real ones, each with as many terms as the data call for."""
    if not len(real) or not np.isfinite(real).all():
        return SeparationFit(NO_TERMS, NO_TERMS)
    chance = chance.ravel()
    unrelated = _best(chance, lambda mixture: mixture.beyond(_EDGES), 180.0, whole=True)
    widest = max(GREATEST_TRUE_SIGMA * float(np.median(chance)), 2 * LEAST_SIGMA)
    clear = unrelated.beyond(_EDGES)
    return SeparationFit(
        _best(real, lambda mixture: mixture.beyond(_EDGES) * clear, widest, whole=False), unrelated
    )


def _best(distances: Floats, beyond: Callable[[Mixture], Floats], widest: float, whole: bool) -> Mixture:
    """The mixture with the lowest Bayesian information criterion. If `whole`, its fractions add up to 1."""
    from scipy.optimize import minimize

    weights = np.histogram(distances, _EDGES)[0] / len(distances)

    def cost(mixture: Mixture) -> float:
        # The floor keeps one stray distance from bending the fit.
        return float(-weights @ np.log(np.maximum(-np.diff(beyond(mixture)), 0) + 1e-7 / len(distances)))

    def unpack(parameters: Floats) -> Mixture:
        log_sigmas, cuts = np.split(parameters.copy(), 2)
        if whole:
            cuts[-1] = 1
        # Each term takes its cut of what the earlier ones left, so the fractions never exceed 1.
        fractions = cuts * np.cumprod(np.r_[1, 1 - cuts[:-1]])
        order = np.argsort(log_sigmas)
        return Mixture(fractions[order], np.exp(log_sigmas[order]))

    penalty = max(np.log(len(distances)), 2) / len(distances)  # per term, which has two parameters
    best, lowest = NO_TERMS, np.inf if whole else cost(NO_TERMS)
    close = distances[distances < 2 * widest]
    for terms in range(1, MAX_TERMS + 1 if len(close) else 0):
        for spread in (1.0, 0.3):
            guess = np.quantile(close, spread * (np.arange(terms) + 0.5) / terms)
            start = np.r_[np.log(np.clip(guess, LEAST_SIGMA, widest)), 1 / (terms + 0.5 - np.arange(terms))]
            bounds = [(np.log(LEAST_SIGMA), np.log(widest))] * terms + [(0, 1)] * terms
            found = minimize(lambda p: cost(unpack(p)), start, method="SLSQP", bounds=bounds, tol=1e-9)
            if found.fun + terms * penalty < lowest:
                best, lowest = unpack(found.x), found.fun + terms * penalty
    return best
