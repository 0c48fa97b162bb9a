"""Convolving a map in longitude and latitude with a PSF. Angles in degrees.

The PSF is written as a sum of Gaussians. Each is separable: a weighted sum of rows, then a product in
Fourier space along each row, with a width that grows as 1/cos b.
"""

import numpy as np

from ..sky.frames import Floats

# The step, and the nodes, of the LAT team's Galactic model.
STEP_DEG = 0.125
LONGITUDES = (np.arange(round(360 / STEP_DEG)) + 0.5) * STEP_DEG
# The narrowest does no more than interpolate.
SIGMAS_DEG = 0.45 * STEP_DEG * 1.8 ** np.arange(11)
RADII_DEG = np.geomspace(STEP_DEG, 60, 50)
_REACH_SIGMAS = 4.5
_ROWS_AT_ONCE = 48


def gaussian_fractions(beyond: Floats) -> Floats:
    """The fraction of each of `SIGMAS_DEG` in a PSF that has the fractions `beyond` outside `RADII_DEG`."""
    from scipy.optimize import nnls

    gaussians = np.exp(-0.5 * (np.append(0, RADII_DEG)[:, None] / SIGMAS_DEG) ** 2)
    fractions = nnls(gaussians, np.append(1, beyond), maxiter=1000)[0]
    fractions[fractions < 1e-3] = 0
    return fractions / fractions.sum()


def blur(image: np.ndarray, latitudes: Floats, fractions: Floats, glon: Floats, glat: Floats) -> np.ndarray:
    """Convolve `image` (`latitudes`, `LONGITUDES`) with each row of `fractions`, as (row, `glat`, `glon`).

    Where the image is NaN, the rest of the PSF stands in for it.
    """
    known = np.isfinite(image)
    blurred = _blur(np.where(known, image, 0), latitudes, fractions, glon, glat)
    if not known.all():
        blurred /= np.maximum(_blur(known, latitudes, fractions, glon, glat), 1e-3)
    return np.maximum(blurred, 0)


def _blur(image: np.ndarray, latitudes: Floats, fractions: Floats, glon: Floats, glat: Floats) -> np.ndarray:
    from scipy import fft

    waves = fft.rfft(image.astype(np.float32), axis=1)
    result = np.zeros((len(fractions), len(glat), waves.shape[1]), waves.dtype)
    is_used = fractions.any(axis=0)
    for by_psf, sigma in zip(fractions.T[is_used].astype(np.float32), SIGMAS_DEG[is_used], strict=True):
        orders = min(int(_REACH_SIGMAS / np.radians(sigma)) + 1, waves.shape[1])
        for first in range(0, len(glat), _ROWS_AT_ONCE):
            rows = glat[first : first + _ROWS_AT_ONCE, None]
            reach = _REACH_SIGMAS * sigma
            near = slice(*np.searchsorted(latitudes, [rows.min() - reach, rows.max() + reach]))
            weights = np.exp(-0.5 * ((latitudes[near] - rows) / sigma) ** 2) * np.sqrt(_cos(latitudes[near]))
            weights /= weights.sum(axis=1, keepdims=True)
            mixed = (weights.astype(np.float32) @ waves[near, :orders].view(np.float32)).view(waves.dtype)
            width = (np.radians(sigma) / _cos(rows)).astype(np.float32)
            exponent = np.minimum(0.5 * (width * np.arange(orders, dtype=np.float32)) ** 2, 30)
            result[:, first : first + _ROWS_AT_ONCE, :orders] += by_psf[:, None, None] * (
                mixed * np.exp(-exponent)
            )
    rings = fft.irfft(result, len(LONGITUDES), axis=-1)
    left, right_fraction = np.divmod((glon - LONGITUDES[0]) / STEP_DEG, 1)
    left_value, right_value = (rings[..., (left.astype(int) + step) % len(LONGITUDES)] for step in (0, 1))
    return left_value + (right_value - left_value) * right_fraction.astype(np.float32)


def _cos(latitudes: Floats) -> Floats:
    return np.maximum(np.cos(np.radians(latitudes)), 1e-4)
