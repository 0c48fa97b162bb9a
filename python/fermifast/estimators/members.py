"""The positions of a stack: the model's sources that they stand for, and blank ones that resemble them."""

from dataclasses import dataclass

import numpy as np

from ..datasets.targets import SAME_SOURCE
from ..search.deep import DEFAULT_MIN_TS, Fit
from ..sky.frames import Floats, galactic_to_icrs, icrs_to_galactic, lonlat_to_vector, vector_to_lonlat
from ..sky.neighbours import nearest

# A position stands for a point source within so many of its 95% error radii, kept between these angles.
SAME_ERRORS, SAME_ANGLES = 1.5, (0.05, 0.3)
# Degrees. A blank lies within a typical photon's radius of its position, kept between these.
BLANK_REACH = (3.0, 6.0)
# Its Galactic latitude differs by at most this fraction, or this angle, so that its background is alike.
LATITUDE_FRACTION, LEAST_LATITUDE = 0.3, 0.25
# It keeps the first angle from the stacked positions. From sources it keeps as far as its position does, up
# to the second.
FROM_POSITIONS, FROM_SOURCES = 0.4, 1.0
# Where no place is found in the first number of attempts, each further one asks for less, by this factor.
ATTEMPTS, MOST_ATTEMPTS, RELAXING = 15, 80, 0.85


@dataclass(frozen=True)
class Members:
    """Positions as the core reads them: `factor` on the stack's norm, and the source that each `replaces`."""

    ra: Floats
    dec: Floats
    factor: Floats
    replaces: np.ndarray


class ModelSources:
    """The sources of a fit, as positions meet them."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._values = fit, fit.model.sources()
        values, known = self._values, fit.known
        r95 = values["r95"]
        if known is not None:
            r95 = np.fmin(r95, known.values("r95", values["known"], np.nan))
        self._radius = np.clip(SAME_ERRORS * r95, *SAME_ANGLES)
        self._is_point = values["extension"] < SAME_SOURCE
        # The rest are as often peaks of noise, which a blank position meets as a stacked one does.
        self._is_real = (values["ts"] >= DEFAULT_MIN_TS) | (values["known"] >= 0)

    def ts(self, numbers: np.ndarray) -> Floats:
        """Of these sources; 0 for −1."""
        return np.r_[self._values["ts"], 0][numbers]

    def _nearest(self, ra: Floats, dec: Floats, among: np.ndarray) -> tuple[np.ndarray, Floats]:
        numbers = np.flatnonzero(among)
        rows, gap = nearest(ra, dec, self._values["ra"][numbers], self._values["dec"][numbers])
        return np.r_[numbers, -1][rows[:, 0]], gap[:, 0]

    def _at(self, ra: Floats, dec: Floats) -> tuple[np.ndarray, Floats]:
        numbers, gap = self._nearest(ra, dec, self._is_point)
        return np.where(gap < np.r_[self._radius, 0][numbers], numbers, -1), gap

    def of_targets(self) -> np.ndarray:
        """The source that each of the dataset's targets stands for, or −1. Each goes to the nearest one."""
        targets, known = self._fit.dataset.targets, self._fit.known
        assert targets is not None
        numbers, gap = self._at(*targets.places)
        if known is not None:
            places = {int(number): k for k, number in enumerate(self._values["known"])}
            for row in np.flatnonzero(targets.rows >= 0):
                numbers[row], gap[row] = places[known.of_targets[row]], -1
        order = np.argsort(gap, kind="stable")
        first = order[np.unique(numbers[order], return_index=True)[1]]
        return np.where(np.isin(np.arange(len(numbers)), first), numbers, -1)

    def blanks(self, members: Members, each: int, rng: np.random.Generator) -> Members:
        """So many for each member, as one whole stack after another. Each has its member's factor."""
        field, parent = self._fit.field, np.tile(np.arange(len(members.ra)), each)
        glon, glat = icrs_to_galactic(members.ra, members.dec)
        avoided = self._is_real & self._is_point
        others = avoided & ~np.isin(np.arange(len(avoided)), members.replaces)
        clearance = np.clip(self._nearest(members.ra, members.dec, others)[1], SAME_ANGLES[1], FROM_SOURCES)
        ra, dec, left = members.ra[parent], members.dec[parent], np.arange(len(parent))
        for attempt in range(MOST_ATTEMPTS):
            if not len(left):
                break
            scale, own = RELAXING ** max(0, attempt - ATTEMPTS), parent[left]
            reach = float(np.clip(field.radius, *BLANK_REACH)) * scale**0.5
            there = galactic_to_icrs(*_scattered(rng, glon[own], glat[own], reach))
            is_blank = field.searched.contains(*there)
            is_blank &= nearest(*there, members.ra, members.dec)[1][:, 0] > scale * FROM_POSITIONS
            is_blank &= self._nearest(*there, avoided)[1] > scale * clearance[own]
            ra[left[is_blank]], dec[left[is_blank]] = there[0][is_blank], there[1][is_blank]
            left = left[~is_blank]
        numbers = self._at(ra, dec)[0]
        numbers[np.r_[self._is_real, False][numbers]] = -1
        return Members(ra, dec, members.factor[parent], numbers)


def _scattered(rng: np.random.Generator, glon: Floats, glat: Floats, reach: float) -> tuple[Floats, Floats]:
    """A random point in an ellipse round each Galactic position, which is flat near the plane."""
    height = np.clip(LATITUDE_FRACTION * np.abs(glat), min(LEAST_LATITUDE, reach), reach)
    radius, angle = np.sqrt(rng.random(len(glon))), 2 * np.pi * rng.random(len(glon))
    east, north = np.radians([reach * radius * np.cos(angle), height * radius * np.sin(angle)])
    axes = lonlat_to_vector(glon + 90, np.zeros(len(glon))), lonlat_to_vector(glon, glat + 90)
    return vector_to_lonlat(lonlat_to_vector(glon, glat) + east[:, None] * axes[0] + north[:, None] * axes[1])
