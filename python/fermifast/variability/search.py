"""The blind search on a fitted steady model: everywhere, in ranges of slices, or only near some places."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from astropy.table import Table

from .. import _core
from ..datasets.dataset import Dataset
from ..datasets.field import Field, check_nside, pixel_size
from ..errors import InputError
from ..io.inputs import IntervalsInput, TimeInput, WindowInput
from ..runtime import reporting, thread_count
from ..search.deep import Fit
from ..sky.frames import Floats
from . import slicing
from .flare_table import flare_table
from .observation import exposure_in_time, exposure_origin, windows_of
from .slicing import Cuts

DEFAULT_MAX_P = 0.05
LEAST_NSIDE = 64
# By default a typical photon's radius spans about this many pixels, on one of these grids.
PIXELS_PER_RADIUS = 7
NSIDES = (128, 256, 512, 1024)


@dataclass(frozen=True)
class Settings:
    """What the user asked for. Make one with `of`, which checks it before any long work."""

    windows: list[float]
    intervals: Floats | None
    max_p: float
    nside: int | None
    origin: TimeInput | None
    baseline: str = "mean"

    @classmethod
    def of(
        cls,
        window: WindowInput | None = None,
        intervals: IntervalsInput | None = None,
        max_p: float = DEFAULT_MAX_P,
        nside: int | None = None,
        origin: TimeInput | None = None,
        baseline: str = "mean",
    ) -> "Settings":
        """From the options of `flares`. Slices are in phase with the time `origin`, if it is given."""
        windows = slicing.parse_windows(window)
        if baseline not in ("mean", "model"):
            raise InputError(f"--baseline must be mean or model, not {baseline}")
        if not windows and intervals is None and baseline == "mean":
            raise InputError("give --window, such as 7d or 1000s,1d,30d, or --intervals")
        if not (isinstance(max_p, Real) and 0 < max_p < 1):
            raise InputError(f"--max-p must lie between 0 and 1, not {max_p}")
        check_nside(nside)
        if nside is not None and nside < LEAST_NSIDE:
            raise InputError(f"--nside must be {LEAST_NSIDE} or more in a search for flares, not {nside}")
        listed = None if intervals is None else slicing.read_intervals(intervals)
        return cls(windows, listed, float(max_p), nside, origin, baseline)

    @property
    def is_usual(self) -> bool:
        """Whether slices are compared with a usual sky, and not with the photons' own mean."""
        return self.baseline == "model"

    def cuts(self, dataset: Dataset) -> list[Cuts]:
        """The slices of each window, then the user's own. Against a usual sky, all the time is one too."""
        gti = dataset.gti
        own = [] if self.intervals is None else [slicing.listed(gti, self.intervals)]
        if not self.is_usual or (own and not self.windows):
            return slicing.sliding(gti, self.windows, self.origin) + own
        whole = slicing.whole(gti)
        shorter = [seconds for seconds in self.windows if seconds < whole.seconds]
        return [*slicing.sliding(gti, shorter, self.origin), whole, *own]

    def nside_for(self, field: Field) -> int:
        """The grid that screens the positions."""
        wanted = field.radius / PIXELS_PER_RADIUS
        return self.nside or min(NSIDES, key=lambda nside: abs(math.log(pixel_size(nside) / wanted)))


class FlareSearch:
    """All that is set up once: the slices, their exposure, and the grid. Threads may share it."""

    def __init__(self, fit: Fit, settings: Settings) -> None:
        self.fit, self.settings, self.cuts = fit.on_photons(), settings, settings.cuts(fit.dataset)
        self.nside = settings.nside_for(fit.field)
        fit.field.check_size(self.nside)
        self._grid = _core.Grid(self.nside, fit.field.coverage, fit.field.region, 0.0)
        self.exposure = exposure_in_time(fit)
        self._windows = windows_of(self.fit, self.cuts, self.exposure, settings.is_usual)

    def chance(self) -> Floats:
        """For each window, a TS and the chance peaks expected above it. It costs about one search."""
        with reporting("counting the trials") as report:
            return self._windows.chance(self.fit, self._grid, thread_count(), report)

    def peaks(self, chance: Floats, part: tuple[int, int] = (0, 1)) -> Floats:
        """The significant maxima in one of so many ranges of slices."""
        return self._peaks(self.fit, self._grid, chance, part)

    def table(self, chance: Floats, peaks: Floats, fit: Fit | None = None) -> Table:
        """One row for each flare that those peaks make, by falling ``ts``."""
        with reporting("measuring") as report:
            values = self._windows.flares(fit or self.fit, chance, peaks, thread_count(), report)
        table = flare_table(self.fit, self.cuts, values, self.settings.is_usual)
        return table[self.fit.field.searched.contains(table["ra"], table["dec"])]

    def near(self, chance: Floats, fit: Fit, ra: Floats, dec: Floats, radius: float = 1.0) -> Table:
        """The rows that the whole search would give within `radius` degrees of some places.

        `fit` may hold added photons in a second tree, with a model that has been extended to them.
        The exposure and the trials stay those of the original photons.
        """
        grid = _core.tiles_near(self._grid, ra, dec, radius)
        return self.table(chance, self._peaks(fit, grid, chance, (0, 1)), fit)

    def meta(self, chance: Floats) -> dict[str, Any]:
        """The settings, and for each window the ``ts_window`` at which a flare is listed."""
        ts, peaks = chance.T
        least = ts
        for _ in range(20):
            least = np.maximum(ts + 2 * np.log(peaks / self._expected) + np.log(least / ts), 1)
        return {
            "WINDOWS": [cuts.label for cuts in self.cuts],
            "SLICES": [len(cuts) for cuts in self.cuts],
            "TS_LIMIT": np.round(least, 2).tolist(),
            "BASELINE": self.settings.baseline,
            "MAX_P": self.settings.max_p,
            "NSIDE": self.nside,
            "SHARES": exposure_origin(self.fit.dataset),
        }

    @property
    def _expected(self) -> float:
        """Each window gets an equal part of the chance of a false row."""
        return -math.log1p(-self.settings.max_p) / len(self.cuts)

    def _peaks(self, fit: Fit, grid: _core.Grid, chance: Floats, part: tuple[int, int]) -> Floats:
        with reporting("searching the slices") as report:
            return self._windows.peaks(fit, grid, chance, self._expected, part, thread_count(), report)
