"""The simulated observation: its good time, and how its exposure varies over the weeks and the sky."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..sky.frames import Floats

START_MET_S = 239_557_417.0  # 2008-08-04, the first science data
FIRST_WEEK = 9
WEEK_S = 604_800.0
# A week is a whole number of orbits, each of which ends in a gap.
ORBIT_S, GOOD_PER_ORBIT_S = 5760.0, 4860.0
GOOD_PER_WEEK_S = WEEK_S / ORBIT_S * GOOD_PER_ORBIT_S
# What dead time and the zenith cut leave of the good time: four years give 1.3e11 cm² s at 2 GeV.
LIVE_FRACTION = 0.81
ZMAX_DEG, ROCKING_DEG = 100.0, 50.0


def good_elapsed(time: ArrayLike) -> Floats:
    """The good seconds from the start to a mission elapsed time."""
    orbits, into = np.divmod(np.asarray(time) - START_MET_S, ORBIT_S)
    return orbits * GOOD_PER_ORBIT_S + np.minimum(into, GOOD_PER_ORBIT_S)


def time_after(good: ArrayLike) -> Floats:
    """The inverse of `good_elapsed`."""
    orbits, into = np.divmod(good, GOOD_PER_ORBIT_S)
    return START_MET_S + orbits * ORBIT_S + into


def good_time(first_week: int, last_week: int) -> Floats:
    """The good time intervals of the weeks from `first_week` up to `last_week`, counted from 0."""
    starts = START_MET_S + np.arange(first_week * WEEK_S, last_week * WEEK_S, ORBIT_S)
    return np.column_stack([starts, starts + GOOD_PER_ORBIT_S])


def draw_zenith(rng: np.random.Generator, cos_theta: Floats) -> np.ndarray:
    """Zenith angles in degrees that pass the cut, for an axis tilted from the zenith by the rocking angle."""
    cos = cos_theta.astype(np.float32)
    tilt = np.float32(np.radians(ROCKING_DEG))
    along, across = cos * np.cos(tilt), np.sqrt(1 - cos**2) * np.sin(tilt) + np.float32(1e-9)
    limit = np.arccos(np.clip((np.cos(np.radians(np.float32(ZMAX_DEG))) - along) / across, -1, 1))
    cos_zenith = along + across * np.cos(limit * rng.random(len(cos), dtype=np.float32))
    return np.minimum(np.degrees(np.arccos(np.minimum(cos_zenith, 1))), np.float32(ZMAX_DEG - 1e-3))


@dataclass(frozen=True)
class Survey:
    """A week's exposure is its `level` times 1 + `contrast` · cos 5α, at an angle α from its `axis`.

    In every week it is also in proportion to 1 + `tilt` · sin Dec: like the LAT's, highest in the north.
    """

    level: Floats
    axis: Floats
    contrast: float
    tilt: float

    @property
    def weeks(self) -> int:
        """How many there are."""
        return len(self.level)

    def pattern(self, cos_alpha: Floats) -> Floats:
        """The factor that depends on the direction: crests and troughs 36° apart."""
        square = cos_alpha**2
        return 1 + self.contrast * cos_alpha * (5 + square * (16 * square - 20))

    def lasting(self, sin_dec: Floats) -> Floats:
        """The factor that is the same in every week."""
        return 1 + self.tilt * sin_dec

    def relative(self, vectors: Floats) -> Floats:
        """The exposure over its mean, as (direction, week)."""
        return self.level * self.pattern(vectors @ self.axis.T) * self.lasting(vectors[:, 2:])


def make_survey(rng: np.random.Generator, weeks: int, uneven: float, uneven_sky: float) -> Survey:
    """The exposure varies by the factor `uneven` among the weeks, and again across the sky in each.

    `uneven_sky` is the ratio of the exposures at the celestial poles.
    """
    level = rng.permutation(np.linspace(1, uneven, weeks))
    axis = rng.normal(size=(weeks, 3))
    axis /= np.linalg.norm(axis, axis=1, keepdims=True)
    return Survey(
        level / level.mean(), axis, (uneven - 1) / (uneven + 1), (uneven_sky - 1) / (uneven_sky + 1)
    )
