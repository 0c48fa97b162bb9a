"""HEALPix's rings of pixels (Górski et al. 2005). Importing healpy takes longer than a whole light curve.

Rings count from 1 at the north pole, and the steps along each from 0 at longitude 0.
"""

import numpy as np

from .frames import Floats

# For each of the twelve faces, the ring of its southern corner over NSIDE, and its longitude over 45°.
_FACE_RING = np.repeat([2, 3, 4], 4)
_FACE_LONGITUDE = np.array([1, 3, 5, 7, 0, 2, 4, 6, 1, 3, 5, 7])


def _layout(nside: int, ring: np.ndarray) -> tuple[np.ndarray, np.ndarray, Floats, Floats]:
    """A ring's first pixel, its number of pixels, their centres' offset in steps, and its colatitude."""
    north = np.minimum(ring, 4 * nside - ring)
    is_polar, count = north < nside, 4 * np.minimum(north, nside)
    first = np.where(is_polar, 2 * north * (north - 1), 2 * nside * (2 * north - nside - 1))
    fall = np.where(is_polar, north**2 / (3 * nside**2), 1 - (2 * nside - north) * 2 / (3 * nside))
    theta, is_south = 2 * np.arcsin(np.sqrt(fall / 2)), north != ring
    offset = np.where(is_polar | ((north - nside) % 2 == 0), 0.5, 0.0)
    first = np.where(is_south, 12 * nside**2 - first - count, first)
    return first, count, offset, np.where(is_south, np.pi - theta, theta)


def _nested(nside: int, ring: np.ndarray, step: np.ndarray) -> np.ndarray:
    quarter = np.minimum(np.minimum(ring, 4 * nside - ring), nside)
    falling, rising = (
        (step + nside - edge // 2) // nside for edge in (ring - nside + 1, 3 * nside + 1 - ring)
    )
    belt = np.where(rising == falling, rising | 4, np.where(rising < falling, rising, falling + 8))
    face = np.where(quarter == nside, belt, step // quarter + 8 * (ring > nside))
    down = ring - _FACE_RING[face] * nside + 1
    along = 2 * step + 1 - _FACE_LONGITUDE[face] * quarter - (quarter == nside) * ((ring + nside) % 2)
    along -= 8 * nside * (along >= 2 * nside)
    x, y = (along - down) >> 1, (-along - down) >> 1
    bits = (((x >> k & 1) | (y >> k & 1) << 1) << 2 * k for k in range(int(nside).bit_length() - 1))
    return np.asarray(face * nside**2 + sum(bits))


def interpolation(nside: int, lon: Floats, lat: Floats, nested: bool) -> tuple[np.ndarray, Floats]:
    """Four pixels and their weights for each direction, on a new first axis, as healpy gives them."""
    theta, last = np.radians(90 - lat), 4 * nside - 1
    z = np.cos(theta)
    polar = (nside * np.sqrt(3 * (1 - abs(z)))).astype(np.int64)
    above = np.where(abs(z) <= 2 / 3, nside * (2 - 1.5 * z), np.where(z > 0, polar, last - polar)).astype(
        np.int64
    )
    wanted = np.stack([above, above + 1])
    ring = wanted.clip(1, last)
    first, count, offset, colatitude = _layout(nside, ring)
    # Beyond the outermost ring lies the pole, which is the mean of that ring's four pixels.
    is_pole = wanted != ring
    colatitude = np.where(is_pole, np.pi * (wanted > 0), colatitude)
    south = (theta - colatitude[0]) / (colatitude[1] - colatitude[0])
    across = np.stack([1 - south, south])
    place = lon / 360 * count - offset
    before = np.floor(place).astype(np.int64)
    step = (np.stack([before, before + 1], axis=1) + 2 * is_pole[:, None]) % count[:, None]
    weights = np.stack([before + 1 - place, place - before], axis=1) * (across * ~is_pole)[:, None]
    weights += (across * is_pole).sum(axis=0) / 4
    pixels = _nested(nside, ring[:, None], step) if nested else first[:, None] + step
    return pixels.reshape(4, *np.shape(lon)), weights.reshape(4, *np.shape(lon))


def ring_vectors(nside: int, pixels: np.ndarray) -> Floats:
    """The unit vectors of pixels in ring order, along a new last axis."""
    first, count, offset, theta = _layout(nside, np.arange(1, 4 * nside))
    ring = first.searchsorted(pixels, "right") - 1
    phi, theta = 2 * np.pi * (pixels - first[ring] + offset[ring]) / count[ring], theta[ring]
    return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], axis=-1)
