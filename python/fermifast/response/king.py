"""The double King profile.

A profile is the last axis of an array: (core's fraction, σ core, γ core, σ tail, γ tail). One King profile
has the fraction (1 + r²/(2γσ²))^(1−γ) outside r.
"""

import numpy as np
from numpy.typing import ArrayLike

from ..sky.frames import Floats

# Bounds on the free form of a fitted profile: logit of the fraction, ln σ and ln(γ − 1).
_LOWEST = np.array([-6.0, -6.0, -2.0, -6.0, -2.0])
_HIGHEST = np.array([6.0, 5.0, 3.0, 5.0, 3.0])
_FIT_STEPS = 10
_BISECTIONS = 44
# In units of σ. Junk cells have no finite containment radius, and get the upper end.
_LOG_RADIUS_RANGE = (-10.0, 14.0)


def outside(king: Floats, radius: ArrayLike) -> Floats:
    """The fraction of each profile beyond `radius`, which broadcasts against the leading axes."""
    fraction, sigma_core, gamma_core, sigma_tail, gamma_tail = np.moveaxis(king, -1, 0)
    square = np.square(radius)
    core = (1 + square / (2 * gamma_core * sigma_core**2)) ** (1 - gamma_core)
    tail = (1 + square / (2 * gamma_tail * sigma_tail**2)) ** (1 - gamma_tail)
    return fraction * core + (1 - fraction) * tail


def density(king: Floats, radius: ArrayLike) -> Floats:
    """Each profile's fraction per unit area at `radius`."""
    fraction, sigma_core, gamma_core, sigma_tail, gamma_tail = np.moveaxis(king, -1, 0)
    core, tail = (
        (1 - 1 / gamma) / sigma**2 * (1 + np.square(radius) / (2 * gamma * sigma**2)) ** -gamma
        for sigma, gamma in ((sigma_core, gamma_core), (sigma_tail, gamma_tail))
    )
    return (fraction * core + (1 - fraction) * tail) / (2 * np.pi)


def containment_radius(king: Floats, containment: float) -> Floats:
    """The radius that holds this fraction of each profile."""
    low, high = (np.full(king.shape[:-1], end) for end in _LOG_RADIUS_RANGE)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = outside(king, np.exp(middle)) > 1 - containment
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.exp((low + high) / 2)


def from_free(free: Floats) -> Floats:
    """Profiles from unconstrained numbers: the logit of the fraction, ln σ and ln(γ − 1)."""
    king = np.exp(np.clip(free, _LOWEST, _HIGHEST))
    king[..., 0] /= 1 + king[..., 0]
    king[..., 2::2] += 1
    return king


def fit(radii: Floats, beyond: Floats) -> Floats:
    """The profiles whose fractions outside `radii` (r,) are nearest to `beyond` (n, r).

    All are fitted at once by Levenberg–Marquardt. Residuals are divided by the binomial spread
    √(p(1 − p)), which gives the core and the tail their due.
    """
    weight = 1 / np.sqrt(beyond * (1 - beyond) + 1e-3)
    log_median = np.log(radii[np.abs(beyond - 0.5).argmin(axis=1)])
    free = np.array([0.3, -0.8, 0.3, 0.2, 0.3]) + np.outer(log_median, [0, 1, 0, 1, 0])
    damping = np.full(len(beyond), 1e-2)
    residual, slopes = _residuals(free, radii, beyond, weight)
    for _ in range(_FIT_STEPS):
        normal = slopes @ slopes.swapaxes(1, 2) + damping[:, None, None] * np.eye(5)
        step = np.linalg.solve(normal, slopes @ residual[:, :, None])[:, :, 0]
        trial = np.clip(free - step, _LOWEST, _HIGHEST)
        new_residual, new_slopes = _residuals(trial, radii, beyond, weight)
        better = np.square(new_residual).sum(axis=1) < np.square(residual).sum(axis=1)
        free[better], residual[better], slopes[better] = (
            trial[better],
            new_residual[better],
            new_slopes[better],
        )
        damping *= np.where(better, 0.25, 8)
    return from_free(free)


def _residuals(free: Floats, radii: Floats, beyond: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Weighted residuals (n, r) and their derivatives (n, 5, r)."""
    king = from_free(free)[:, :, None]
    fraction, sigma, gamma = king[:, 0], king[:, 1::2], king[:, 2::2]
    u = radii**2 / (2 * gamma * sigma**2)
    log, ratio = np.log1p(u), u / (1 + u)
    parts = np.exp((1 - gamma) * log)
    shared = parts * np.stack([fraction, 1 - fraction], axis=1)
    slopes = np.empty((len(free), 5, len(radii)))
    slopes[:, 0] = fraction * (1 - fraction) * (parts[:, 0] - parts[:, 1])
    slopes[:, 1::2] = shared * 2 * (gamma - 1) * ratio
    slopes[:, 2::2] = shared * (gamma - 1) * ((gamma - 1) / gamma * ratio - log)
    return (shared.sum(axis=1) - beyond) * weight, slopes * weight[:, None]
