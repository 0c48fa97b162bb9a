"""The boundary of an intersection of spherical caps, as arcs of small circles. Angles in radians."""

from dataclasses import dataclass

import numpy as np

from .frames import Floats

TURN = 2 * np.pi
# Two caps whose numbers agree this well are the same cap.
SAME = 1e-12


@dataclass(frozen=True, eq=False)
class Arc:
    """The part of a cap's rim from azimuth `start` through `length`, with the cap on its left."""

    axis: Floats
    radius: float
    start: float
    length: float

    def point(self, fraction: float | Floats, beyond: float = 0.0) -> Floats:
        """The point at a fraction of the way along, moved outwards by `beyond`."""
        u, v = tangents(self.axis)
        azimuth = np.asarray(self.start + fraction * self.length)[..., None]
        radius = self.radius + beyond
        return np.cos(radius) * self.axis + np.sin(radius) * (np.cos(azimuth) * u + np.sin(azimuth) * v)

    def distance(self, vectors: Floats) -> Floats:
        """The angle from each direction to the nearest point of the arc."""
        u, v = tangents(self.axis)
        x, y = vectors @ u, vectors @ v
        across = np.abs(np.arctan2(np.hypot(x, y), vectors @ self.axis) - self.radius)
        if self.length >= TURN:
            return across
        beside = (np.arctan2(y, x) - self.start) % TURN <= self.length
        nearer_end = np.maximum(vectors @ self.point(0.0), vectors @ self.point(1.0))
        return np.where(beside, across, np.arccos(np.clip(nearer_end, -1, 1)))


def tangents(axis: Floats) -> tuple[Floats, Floats]:
    """Two unit vectors that make a right-handed frame (u, v, axis)."""
    x, y, z = axis
    u = np.array([-y, x, 0.0]) if abs(z) < 0.9 else np.array([0.0, -z, y])
    u /= np.linalg.norm(u)
    return u, np.array([y * u[2] - z * u[1], z * u[0] - x * u[2], x * u[1] - y * u[0]])


def distinct(caps: Floats) -> Floats:
    """The caps without repeats, and without those that hold the whole sky."""
    caps = caps[caps[:, 3] > -1]
    repeats = np.tril(np.abs(caps[:, None] - caps).max(axis=-1, initial=0) < SAME, -1).any(axis=1)
    return np.ascontiguousarray(caps[~repeats])


def boundary(caps: Floats) -> list[Arc]:
    """The arcs around the intersection of distinct caps; none if it is empty or the whole sky."""
    if (np.abs(caps[:, None] + caps).max(axis=-1, initial=0) < SAME).any():
        return []  # a cap and its complement
    arcs = []
    for i, cap in enumerate(caps):
        axis, radius = cap[:3], float(np.arccos(cap[3]))
        others = np.delete(caps, i, axis=0)
        u, v = tangents(axis)
        # On the rim, another cap's condition reads amplitude * cos(azimuth - phase) >= level.
        x, y = np.sin(radius) * (others[:, :3] @ u), np.sin(radius) * (others[:, :3] @ v)
        amplitude, phase = np.hypot(x, y), np.arctan2(y, x)
        level = others[:, 3] - cap[3] * (others[:, :3] @ axis)
        crosses = np.abs(level) < amplitude
        half = np.arccos(level[crosses] / amplitude[crosses])
        cuts = np.sort(np.concatenate([phase[crosses] - half, phase[crosses] + half]) % TURN)
        starts, lengths = (cuts, np.diff(cuts, append=cuts[0] + TURN)) if len(cuts) else ([0.0], [TURN])
        for start, length in zip(starts, lengths, strict=True):
            if length > SAME and (amplitude * np.cos(start + length / 2 - phase) >= level).all():
                arcs.append(Arc(axis, radius, float(start), float(length)))
    return arcs


def enclosed_area(arcs: list[Arc]) -> float:
    """The solid angle to the left of closed loops of arcs.

    Each arc is its sector about its own axis, plus the two triangles that tie the sector to a common apex.
    """
    apex = np.array([0.2672612419124244, -0.5345224838248488, 0.8017837257372732])  # on no usual axis

    def triangle(b: Floats, c: Floats) -> float:
        return 2 * np.arctan2(np.linalg.det([apex, b, c]), 1 + apex @ b + b @ c + c @ apex)

    total = 0.0
    for arc in arcs:
        total += arc.length * (1 - np.cos(arc.radius))
        total += triangle(arc.point(0.0), arc.axis) + triangle(arc.axis, arc.point(1.0))
    # The sum is right up to whole spheres, so rounding must not turn a sliver into the whole sky.
    return max(float((total + SAME) % (2 * TURN) - SAME), 0.0)
