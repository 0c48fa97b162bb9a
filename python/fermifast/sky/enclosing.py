"""The smallest circle, box and convex polygon around a set of directions."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .arcs import tangents
from .frames import ICRS_TO_GALACTIC, Floats, lonlat_to_vector, vector_to_lonlat
from .region import DEG2_PER_SR, Region, shape

# Circles and polygons must lie well within a hemisphere, where the gnomonic projection holds them.
MAX_RADIUS_DEG = 85.0
MAX_SIDES = 12
DECIMALS = 4
# Covers the rounding of a shape's numbers.
ROUNDING_DEG = 1.5 * 10.0**-DECIMALS


@dataclass(frozen=True)
class Outline:
    """A fitted shape, and the count of numbers that were free in the fit."""

    region: Region
    parameters: int


def _outline(kind: str, numbers: list[float], parameters: int, galactic: bool = False) -> Outline:
    return Outline(shape(kind, [round(float(number), DECIMALS) for number in numbers], galactic), parameters)


def _smallest_cap(vectors: Floats) -> tuple[Floats, float] | None:
    """Axis and radius (degrees), by adding the farthest point to the two or three that fix the cap so far."""
    support, axis, level = vectors[:1], vectors[0], 1.0
    for _ in range(100):
        heights = np.einsum("ij,j", vectors, axis)
        if heights.min() >= level - 1e-14:
            break
        points = np.vstack([support, vectors[heights.argmin()]])
        level = -1.0
        for chosen in (*combinations(points, 2), *combinations(points, 3)):
            a, b, c = chosen[0], chosen[1], chosen[-1]
            normal = a + b if len(chosen) == 2 else np.cross(b - a, c - a)
            normal = normal / (np.copysign(np.linalg.norm(normal), normal @ a) or 1.0)
            if (lowest := (points @ normal).min()) > level:
                support, axis, level = np.array(chosen), normal, lowest
        if level < np.cos(np.radians(MAX_RADIUS_DEG)):
            return None
    return axis, float(np.degrees(np.arccos(min(np.einsum("ij,j", vectors, axis).min(), 1.0))))


def enclosing_circle(vectors: Floats, margin: float) -> Outline | None:
    """The smallest circle, widened by `margin` degrees; None if it is near a hemisphere or more."""
    if (cap := _smallest_cap(vectors)) is None:
        return None
    return _outline("circle", [*map(float, vector_to_lonlat(cap[0])), cap[1] + margin + ROUNDING_DEG], 3)


def enclosing_box(vectors: Floats, margin: float, galactic: bool) -> Outline | None:
    """The smallest box in longitude and latitude, widened by `margin` degrees.

    A limit is dropped where the gap beyond it is no more than chance would leave, which gives bands, polar
    caps and wedges.
    """
    lon, lat = vector_to_lonlat(np.einsum("ij,kj", vectors, ICRS_TO_GALACTIC) if galactic else vectors)
    lon, count, margin = np.sort(lon), len(lon), margin + ROUNDING_DEG
    gaps = np.diff(lon, append=lon[0] + 360)
    widest = int(gaps.argmax())
    south, north = max(lat.min() - margin, -90), min(lat.max() + margin, 90)
    low, high = np.sin(np.radians([south, north]))
    # In units of the mean gap, the widest of n random gaps is near ln n, and a given one near 1.
    chance = 8.0
    south = -90 if (1 + low) * count < chance * (high - low) else south
    north = 90 if (1 - high) * count < chance * (high - low) else north
    free = int(south > -90) + int(north < 90)
    if gaps[widest] * count < 360 * (np.log(count) + chance) or gaps[widest] <= 2 * margin:
        return _outline("box", [0, 360, south, north], free, galactic) if free else None
    west, east = lon[(widest + 1) % count] - margin, lon[widest] + margin
    return _outline("box", [west - 360 * (west > east), east, south, north], free + 2, galactic)


def enclosing_polygon(vectors: Floats, margin: float, to_beat: float = np.inf) -> Outline | None:
    """The convex hull, with the sides left out that only follow chance, widened by about `margin` degrees.

    None if it is not clearly smaller than `to_beat` square degrees.
    """
    if (cap := _smallest_cap(vectors)) is None:
        return None
    frame = np.array([*tangents(cap[0]), cap[0]])
    x, y, z = np.einsum("ij,kj->ki", vectors, frame)
    # Great circles are straight in the gnomonic plane, whose points are held as complex numbers.
    corners = _hull((x + 1j * y) / z)
    if len(corners) < 3:
        return None
    # By chance alone, a hull falls short of the true shape by about one point's fraction for each corner.
    if _solid_angle(corners) * DEG2_PER_SR * (1 + 2 * len(corners) / len(vectors)) > to_beat:
        return None
    area = _cross(corners, np.roll(corners, -1)).sum() / 2
    corners = _simplify(corners, allowance=10 * area / len(vectors))
    sides = np.roll(corners, -1) - corners
    middle = corners.mean()
    nearest = (_cross(sides, middle - corners) / np.abs(sides)).min()
    if not nearest > np.radians(10 * ROUNDING_DEG) or np.abs(sides).min() < np.radians(10 * ROUNDING_DEG):
        return None
    stretch = 1 + np.abs(corners).max() ** 2
    corners = middle + (corners - middle) * (1 + np.radians(margin + stretch * ROUNDING_DEG) / nearest)
    points = np.column_stack([corners.real, corners.imag, np.ones(len(corners))]) @ frame
    lon, lat = (angles.round(DECIMALS) for angles in vector_to_lonlat(points))
    points = lonlat_to_vector(lon, lat)
    if (np.linalg.det(np.stack([np.roll(points, -i, axis=0) for i in range(3)], axis=1)) <= 0).any():
        return None  # so slender that rounding bent it
    return _outline("polygon", np.column_stack([lon, lat]).ravel().tolist(), 2 * len(corners))


def _cross(a: np.ndarray | complex, b: np.ndarray | complex) -> np.ndarray:
    return np.asarray(a.real * b.imag - a.imag * b.real)


def _solid_angle(corners: np.ndarray) -> float:
    """The sum of the signed triangles between each side and the projection's pole."""
    after = np.roll(corners, -1)
    a, b = np.hypot(1, np.abs(corners)), np.hypot(1, np.abs(after))
    return float(
        2 * np.arctan2(_cross(corners, after), (1 + a) * (1 + b) + (corners * after.conj()).real).sum()
    )


def _hull(points: np.ndarray) -> np.ndarray:
    """Quickhull, anticlockwise. It spares every run the import of scipy.spatial."""
    left, right = points[points.real.argmin()], points[points.real.argmax()]
    corners, stack = [], [(right, left, points), (left, right, points)]
    while stack:
        start, end, candidates = stack.pop()
        heights = _cross(candidates - start, end - start)
        outside = heights > 1e-18
        if outside.any():
            apex, candidates = candidates[heights.argmax()], candidates[outside]
            stack += [(apex, end, candidates), (start, apex, candidates)]
        else:
            corners.append(start)
    return np.array(corners)


def _simplify(corners: np.ndarray, allowance: float) -> np.ndarray:
    """Remove sides by extending their neighbours, while that adds little area or there are too many."""
    while len(corners) > 3:
        side = np.roll(corners, -1) - corners
        before, after = np.roll(side, 1), np.roll(side, -1)
        turn = _cross(before, after)
        reach = before * _cross(side, after) / np.where(turn > 0, turn, 1)
        added = np.where(turn > 0, _cross(reach, side) / 2, np.inf)
        best = int(added.argmin())
        if added[best] > allowance and len(corners) <= MAX_SIDES:
            break
        corners[best] += reach[best]
        corners = np.delete(corners, (best + 1) % len(corners))
    return corners
