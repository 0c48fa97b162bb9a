"""When artificial photons arrive: as the exposure does, and for a variable source only in its flares."""

from dataclasses import dataclass

import numpy as np

from ..datasets.dataset import Dataset
from ..io.times import MAX_MET_S
from ..photons import gti
from ..response.livetime import SpacecraftExposure
from ..sky.frames import Floats
from .observation import by_cell, cell_of

# A cell's rate is taken as constant in good time over this many of its real photons.
PHOTONS_PER_STEP = 40
# A cell with fewer photons follows the whole field.
LEAST_PHOTONS = 400


@dataclass(frozen=True)
class Clock:
    """By cell, the good seconds by which equal fractions of its exposure have passed."""

    good_time: Floats
    quantiles: dict[int, Floats]
    overall: Floats

    @property
    def span(self) -> tuple[float, float]:
        return float(self.good_time[0, 0]), float(self.good_time[-1, 1])

    @property
    def resolution(self) -> float:
        """The seconds within which a typical cell's exposure is taken as even."""
        steps = np.median([len(knots) - 1 for knots in self.quantiles.values()] or [len(self.overall) - 1])
        return float((self.span[1] - self.span[0]) / steps)

    def fraction_before(self, cell: int, times: Floats) -> Floats:
        """The fraction of a cell's exposure that precedes each time."""
        knots = self._knots(cell)
        elapsed = gti.overlap(self.good_time, self.span[0], times)
        return np.interp(elapsed, knots, np.linspace(0, 1, len(knots)))

    def time_at(self, cell: int, fractions: Floats) -> Floats:
        """The inverse of `fraction_before`."""
        knots = self._knots(cell)
        elapsed = np.interp(fractions, np.linspace(0, 1, len(knots)), knots)
        return _after(self.good_time, elapsed)

    def _knots(self, cell: int) -> Floats:
        return self.quantiles.get(cell, self.overall)


def _after(good_time: Floats, elapsed: Floats) -> Floats:
    """The times at which so many good seconds have passed."""
    before = np.append(0, np.cumsum(np.diff(good_time)[:-1, 0]))
    row = np.searchsorted(before, elapsed, side="right") - 1
    return np.minimum(good_time[row, 0] + (elapsed - before[row]), good_time[row, 1])


def clock_of(dataset: Dataset, rows: np.ndarray | slice = slice(None)) -> Clock:
    """Read the exposure's course off the times of the real photons, or of some `rows` of them."""
    good_time = dataset.selection.gti
    assert good_time is not None
    times = dataset.column("time")[rows]

    def knots(some: Floats) -> Floats:
        steps = len(some) // PHOTONS_PER_STEP
        inner = np.sort(some)[np.arange(1, steps) * len(some) // max(steps, 1)]
        return np.r_[0, gti.overlap(good_time, good_time[0, 0], inner), gti.duration(good_time)]

    cells = by_cell(cell_of(dataset.column("ra")[rows], dataset.column("dec")[rows]))
    quantiles = {cell: knots(times[members]) for cell, members in cells if len(members) >= LEAST_PHOTONS}
    return Clock(good_time, quantiles, knots(times[:: len(times) // 1_000_000 + 1]))


def chance_of_a_flare(duty: Floats, length: Floats, duration: float) -> Floats:
    """The probability that a source of `draw_flares` flares at all within `duration` seconds."""
    whole, part = np.divmod(duration / length, 1)
    return 1 - (1 - duty) ** (whole + 1) * (1 - duty * part)


def draw_flares(rng: np.random.Generator, span: tuple[float, float], duty: float, length: float) -> Floats:
    """When flares start. Time is cut into steps of `length`, each a flare with the chance `duty`."""
    first = span[0] - length * rng.random()
    steps = int((span[1] - first) // length) + 1
    return first + length * np.sort(rng.choice(steps, rng.binomial(steps, duty), replace=False))


def times_by_clock(
    rng: np.random.Generator, clock: Clock, cell: int, starts: Floats, length: float, photons: float
) -> Floats:
    """Arrival times for a source that would give `photons` if it flared all the time."""
    low, high = clock.fraction_before(cell, starts), clock.fraction_before(cell, starts + length)
    flare = np.repeat(np.arange(len(starts)), rng.poisson(photons * np.maximum(high - low, 0)))
    return clock.time_at(cell, low[flare] + (high - low)[flare] * rng.random(len(flare)))


def times_by_exposure(
    rng: np.random.Generator,
    exposure: SpacecraftExposure,
    direction: Floats,
    starts: Floats,
    length: float,
    photons: float,
) -> Floats:
    """The same from the spacecraft's history, which knows when the LAT looked away."""
    # Flares that follow one another may overlap by a rounding error.
    edges = np.maximum.accumulate(
        np.r_[-MAX_MET_S, np.column_stack([starts, starts + length]).ravel(), MAX_MET_S]
    )
    parts = exposure.in_time(direction, edges)
    during = parts[1::2]
    flare = np.repeat(np.arange(len(starts)), rng.poisson(photons * during / (parts.sum() or np.inf)))
    fractions = np.sort(flare + rng.random(len(flare))) - flare
    return exposure.times_at(direction, starts[flare], fractions * during[flare])
