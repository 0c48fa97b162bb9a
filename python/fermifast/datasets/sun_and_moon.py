"""Where the Sun and the Moon were, from ERFA's series, which need no download."""

from dataclasses import dataclass

import numpy as np
from erfa import ufunc as erfa
from numpy.typing import NDArray

from ..io.times import DAY_S, EPOCH_JD
from ..photons import gti as good_time
from ..sky.frames import Floats

# TT is this far ahead of UTC at the epoch of mission time.
TT_AT_EPOCH_S = 64.184
# In degrees: the Sun's halo; the Moon's disc and its parallax from the spacecraft.
BODY_RADIUS = {"sun": 1.0, "moon": 1.4}
# A body also shines this fraction of a typical photon's 95% radius further.
PSF_FRACTION = 0.3
# It coincides with a position if it is that near for this fraction of an interval. The Moon passes every
# place on the ecliptic each month, but for too short a time to matter to a month's photons.
LEAST_FRACTION = 0.05
# Positions are interpolated between nodes this far apart, which is right to 0.01°.
_NODE_S = {"sun": 4 * DAY_S, "moon": DAY_S / 4}
_SPEED = {"sun": 1.02 / DAY_S, "moon": 15.4 / DAY_S}  # the greatest, in degrees per second
# A body has then been round the sky twice: it adds a ring to the background, and makes no row.
_RING_S = {"sun": 730 * DAY_S, "moon": 55 * DAY_S}
_SAMPLE_DEG, _MOST_SAMPLES, _VALUES_AT_ONCE = 0.25, 2048, 1 << 22
_FEWEST_SAMPLES = 100  # five within LEAST_FRACTION
# A row needs the body near it this many times as long as an even ring would be. A year and a bit puts
# the Sun on some places twice, so this is above 2.
_RING_CONTRAST = 3.0
_WIDEST_DEG = 20.0
_ECLIPTIC_POLE = np.array([0.0, -0.397777, 0.917482])
_MOST_LATITUDE_DEG = 5.4  # the Moon's, from the ecliptic


@dataclass(frozen=True)
class Passage:
    """A body's least distance in degrees, and whether it coincides."""

    distance: Floats
    coincides: NDArray[np.bool_]


def direction(body: str, met: Floats) -> Floats:
    """Geocentric unit vectors in ICRS, along a new last axis."""
    place = np.asarray(met, float) / _NODE_S[body]
    nodes = np.unique(np.floor(place))
    nodes = np.union1d(nodes, nodes + 1)
    days = (nodes * _NODE_S[body] + TT_AT_EPOCH_S) / DAY_S
    at = erfa.moon98(EPOCH_JD, days)["p"] if body == "moon" else -erfa.epv00(EPOCH_JD, days)[0]["p"]
    vectors = np.stack([np.interp(place, nodes, axis) for axis in at.T], axis=-1)
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def passage(body: str, vectors: Floats, start: Floats, stop: Floats, reach: Floats | float) -> Passage:
    """For each row of unit vectors and times. `reach` is what the PSF and errors add to the body's radius."""
    distance, coincides = np.full(len(start), np.nan), np.zeros(len(start), bool)
    limit = np.cos(np.radians(np.broadcast_to(BODY_RADIUS[body] + reach, len(start))))
    # Rows that share an interval share its track, and intervals of like length are sampled together.
    spans, which = np.unique(start + 1j * stop, return_inverse=True)
    arcs = (spans.imag - spans.real) * _SPEED[body] / _SAMPLE_DEG
    counts = (2 ** np.ceil(np.log2(np.clip(arcs, 1, _MOST_SAMPLES)))).astype(int)[which]
    for count in np.unique(counts):
        rows = np.flatnonzero(counts == count)
        rows = rows[np.argsort(which[rows], kind="stable")]
        for some in np.array_split(rows, len(rows) * count // _VALUES_AT_ONCE + 1):
            used, place = np.unique(which[some], return_inverse=True)
            first, last = spans[used].real[:, None], spans[used].imag[:, None]
            track = direction(body, first + (last - first) * (np.arange(count) + 0.5) / count)
            cos = np.matmul(track.astype(np.float32)[place], vectors[some, :, None].astype(np.float32))[
                ..., 0
            ]
            distance[some] = np.degrees(np.arccos(np.clip(cos.max(axis=1), -1, 1)))
            coincides[some] = (cos > limit[some, None]).mean(axis=1) >= LEAST_FRACTION
    return Passage(distance, coincides)


def coincides(body: str, vectors: Floats, start: Floats, stop: Floats, reach: float) -> NDArray[np.bool_]:
    """As `passage`, but quick for many rows, of which few are anywhere near the body."""
    middles, which = np.unique((start + stop) / 2, return_inverse=True)
    cos = np.einsum("ij,ij->i", direction(body, middles)[which], vectors)
    furthest = BODY_RADIUS[body] + reach + _SPEED[body] * (stop - start) / 2
    near = cos >= np.cos(np.radians(np.minimum(furthest, 180)))
    near[near] = passage(body, vectors[near], start[near], stop[near], reach).coincides
    return near


def lingers(body: str, vectors: Floats, gti: Floats, reach: Floats) -> NDArray[np.bool_]:
    """Whether the body is near each position for enough of the good time to make a row there."""
    near = np.zeros(len(vectors), bool)
    seconds = good_time.duration(gti)
    if not 0 < seconds < _RING_S[body]:
        return near
    # Times evenly spaced in good time. Each separate interval may lie elsewhere on the track.
    count = int(
        np.clip((gti[-1, 1] - gti[0, 0]) * _SPEED[body] / _SAMPLE_DEG, _FEWEST_SAMPLES, _MOST_SAMPLES)
    )
    ends = np.cumsum(gti[:, 1] - gti[:, 0])
    elapsed = (np.arange(count) + 0.5) * seconds / count
    interval = ends.searchsorted(elapsed)
    track = direction(body, gti[interval, 1] - (ends[interval] - elapsed))
    radius = np.minimum(BODY_RADIUS[body] + reach, _WIDEST_DEG)
    # An even ring spends radius / 180° of its time near each of its points, however wide the PSF.
    least = np.maximum(LEAST_FRACTION, _RING_CONTRAST * radius / 180)
    rows = np.flatnonzero(abs(vectors @ _ECLIPTIC_POLE) <= np.sin(np.radians(radius + _MOST_LATITUDE_DEG)))
    for some in np.array_split(rows, len(rows) * count // _VALUES_AT_ONCE + 1):
        inside = vectors[some] @ track.T > np.cos(np.radians(radius[some, None]))
        near[some] = inside.mean(axis=1) >= least[some]
    return near
