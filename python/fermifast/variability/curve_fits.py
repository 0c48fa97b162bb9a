"""The fits of light curves, for all the targets at once or for groups of them as tasks."""

import math
from dataclasses import dataclass

import numpy as np

from ..indexing.tree import Arrays
from ..runtime import reporting, thread_count
from ..search.deep import Fit
from ..sky.frames import Floats
from ..tasks.checkpoint import Result
from .observation import exposure_in_time, windows_of
from .slicing import Cuts

# A task takes about so many bins of all its targets together, which is a second or so.
BINS_PER_TASK = 100_000
# In a task's result, the arrays by point have this before their names.
_POINT = "point_"


@dataclass(frozen=True)
class Style:
    """How bins are joined, if at all, and what is free in each. The core reads these by name."""

    false_alarm: float | None
    adaptive: float | None
    free_index: bool


def mean_spectra(fit: Fit) -> Result:
    """Each target over all time: its ``index``, and in ``rows`` its source as the core takes it."""
    values = fit.probe_targets(bands=False).arrays()
    columns = [values[name] for name in ("ra", "dec", "extension", "widening", "replaces", "spectrum")]
    return {"rows": np.column_stack(columns), "index": values["index"]}


class Neighbourhood:
    """What all the targets share: the photons' densities, the bins' exposure, and the sources that vary."""

    def __init__(self, fit: Fit, cuts: Cuts, targets: Floats) -> None:
        self._fit = fit.on_photons()
        self._windows = windows_of(self._fit, [cuts], exposure_in_time(fit))
        with reporting("following the neighbours") as report:
            self._variations = self._windows.variations(self._fit, targets, thread_count(), report)

    def curves(self, targets: Floats, style: Style) -> Result:
        """Of some of those targets."""
        with reporting("fitting the bins") as report:
            curves, points = self._windows.curves(
                self._fit, self._variations, targets, style, thread_count(), report
            )
        return curves | {_POINT + name: values for name, values in points.items()}


@dataclass(frozen=True)
class Groups:
    """The light curves, cut into groups of targets."""

    fit: Fit
    cuts: Cuts
    targets: Floats
    style: Style
    size: int

    @classmethod
    def of(cls, fit: Fit, cuts: Cuts, targets: Floats, style: Style) -> "Groups":
        return cls(fit, cuts, targets, style, math.ceil(BINS_PER_TASK / len(cuts)))

    def __len__(self) -> int:
        return math.ceil(len(self.targets) / self.size)

    def prepare(self) -> Neighbourhood:
        return Neighbourhood(self.fit, self.cuts, self.targets)

    def run(self, state: Neighbourhood, number: int) -> Result:
        return state.curves(self.targets[number * self.size :][: self.size], self.style)


def joined(parts: list[Result]) -> tuple[Arrays, Arrays]:
    """The arrays by source and by point. The parts are emptied, to spare memory."""
    arrays = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    points = {name.removeprefix(_POINT): arrays.pop(name) for name in list(arrays) if name.startswith(_POINT)}
    return arrays, points
