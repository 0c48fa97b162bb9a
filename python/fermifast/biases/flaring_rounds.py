"""A round of injection with variable sources, which `flares` must recover."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table

from .. import _core
from ..datasets.dataset import Dataset
from ..errors import InputError
from ..indexing.tree import Arrays
from ..io.inputs import TimeInput, ValuesInput, WindowInput
from ..io.times import parse_duration
from ..photons import gti
from ..response.livetime import SpacecraftExposure
from ..runtime import notice, thread_count
from ..sky.frames import Floats, lonlat_to_vector
from ..sky.neighbours import floats
from ..tasks.worker import generator
from ..variability.search import DEFAULT_MAX_P, FlareSearch, Settings
from . import timing
from .choices import Values, parse_values
from .field_maps import FieldMaps
from .observation import Observation, cell_of, observe
from .rounds import Rounds, emit, recovered
from .searching import MATCH_LIMIT, match_radius

DEFAULT_DUTY = (0.01, 0.3)
MOST_FLARES = 100_000
# The photons of so many of the brightest real sources, which may vary, are kept out of the clock.
BRIGHTEST = 100


@dataclass(frozen=True)
class Flaring:
    """How the sources vary, and the search that looks for them."""

    duty: Values
    length: Values
    settings: Settings

    @classmethod
    def of(
        cls,
        duty: ValuesInput,
        length: ValuesInput,
        window: WindowInput,
        max_p: float | None,
        nside: int | None,
        origin: TimeInput | None,
    ) -> "Flaring":
        """From the options of `inject`. Either of `length` and `window` gives the other its default."""
        if length is None and window is None:
            raise InputError("variable sources need --flare-length or --window, such as 7d")
        lengths = (
            None if length is None else parse_values("flare-length", length, (1e-3, 1e10), parse_duration)
        )
        if lengths is not None and window is None:
            window = float(np.sqrt(min(lengths.values) * max(lengths.values)))
        settings = Settings.of(window, None, DEFAULT_MAX_P if max_p is None else max_p, nside, origin)
        duties = parse_values("duty", DEFAULT_DUTY if duty is None else duty, (1e-8, 1))
        return cls(duties, lengths or Values(tuple(settings.windows), is_range=False), settings)

    def meta(self) -> dict[str, Any]:
        return {
            "DUTY": str(self.duty),
            "FLARELEN": str(self.length),
            "WINDOW_S": self.settings.windows,
            "MAX_P": self.settings.max_p,
            "FLARENSI": self.settings.nside,
        }

    def check(self, dataset: Dataset) -> None:
        """Refuse photons in which such flares cannot be injected."""
        self.settings.cuts(dataset)
        span = np.ptp(dataset.gti)
        if (flares := max(self.duty.values) * span / min(self.length.values)) > MOST_FLARES:
            raise InputError(
                f"a source could flare {flares:.2g} times; lower --duty, or raise --flare-length"
            )


@dataclass(frozen=True)
class TimedObservation(Observation):
    """With the flare search, and the exposure in time or else the clock that stands in for it."""

    flares: FlareSearch
    course: SpacecraftExposure | timing.Clock


def observe_in_time(flares: FlareSearch, flaring: Flaring, maps: FieldMaps) -> TimedObservation:
    """`observe`, with what variable sources need."""
    dataset, real = flares.fit.dataset, maps.sources
    angles = vars(observe(dataset))
    if flares.exposure is not None:
        return TimedObservation(**angles, flares=flares, course=flares.exposure)
    brightest, steady = np.argsort(-real["n_source"], kind="stable")[:BRIGHTEST], np.ones(len(dataset), bool)
    steady[
        _core.rows_near(dataset.sky().trees[0], real["ra"][brightest], real["dec"][brightest], 0.5, 0.0)
    ] = False
    clock = timing.clock_of(dataset, steady)
    if clock.resolution > min(flaring.length.values):
        notice(
            f"the photons show the exposure's course only to {clock.resolution:.2g} s, so shorter flares "
            "get its mean; give --spacecraft for the true one"
        )
    return TimedObservation(**angles, flares=flares, course=clock)


def real_flares(flares: FlareSearch) -> Arrays:
    """The count of trials, and the flares of the real photons as rows of RA, Dec, r95, start and stop."""
    chance = flares.chance()
    rows = flares.table(chance, flares.peaks(chance))
    real = np.column_stack([floats(rows[name]) for name in ("ra", "dec", "r95", "tstart", "tstop")])
    return {"chance": chance, "flares": real}


@dataclass(frozen=True)
class FlaringRounds(Rounds):
    """The job of `inject` for variable sources. `real` comes from `real_flares`."""

    flaring: Flaring
    real: Arrays

    def prepare(self) -> TimedObservation:
        assert self.search.fit is not None
        return observe_in_time(FlareSearch(self.search.fit, self.flaring.settings), self.flaring, self.maps)

    def run(self, observation: Observation, number: int) -> Arrays:
        assert isinstance(observation, TimedObservation)
        sources, photons, starts = self._draw(observation, number)
        dataset, place = observation.dataset, (sources["ra"], sources["dec"])
        # As in `flares`, a slice is tested against a steady model that holds the source's own mean.
        fit = self.search.refitted(photons, *place)
        rows = observation.flares.near(self.real["chance"], fit, *place)
        best, sources["n_flares_found"] = self._judge(sources, starts, rows)
        # A row gives the brightness during its flare; times the duty cycle, that estimates the mean.
        rows["n_source"] = rows["rate"] * gti.duration(dataset.gti)
        found = recovered(sources, rows, best)
        return (
            sources
            | found
            | {name: found[name] * sources["duty"] for name in found.keys() & {"flux_found", "counts_found"}}
        )

    def draw(self, observation: Observation, number: int) -> tuple[Arrays, Arrays]:
        assert isinstance(observation, TimedObservation)
        return self._draw(observation, number)[:2]

    def _draw(self, observation: TimedObservation, number: int) -> tuple[Arrays, Arrays, list[Floats]]:
        rng, good_time = generator(self.seed, number), observation.dataset.gti
        span = good_time[0, 0], good_time[-1, 1]
        sources, exposure = self.choose(rng, observation)
        ra, dec = sources["ra"], sources["dec"]
        sources["duty"] = self.flaring.duty.draw(rng, len(ra))
        sources["flare_length"] = self.flaring.length.draw(rng, len(ra))
        background, windows = self.maps.ln_background(ra, dec), self.flaring.settings.windows
        around = np.exp(self.maps.rough_flare_threshold(background, sources, windows, span[1] - span[0]))
        self.set_brightness(rng, observation, sources, exposure, around)
        starts, times, course = [], [], observation.course
        for k, (direction, cell) in enumerate(
            zip(lonlat_to_vector(ra, dec), cell_of(ra, dec).tolist(), strict=True)
        ):
            duty, length = sources["duty"][k], sources["flare_length"][k]
            starts.append(timing.draw_flares(rng, span, duty, length))
            flares = starts[-1], length, sources["counts"][k] / duty
            if isinstance(course, timing.Clock):
                times.append(timing.times_by_clock(rng, course, cell, *flares))
            else:
                times.append(timing.times_by_exposure(rng, course, direction, *flares))
        sources["n_flares"] = np.array([len(one) for one in starts], int)
        given = {
            "source": np.repeat(np.arange(len(ra)), [len(one) for one in times]),
            "time": np.concatenate([[], *times]),
        }
        return sources, emit(rng, observation, sources, exposure, given), starts

    def _judge(self, sources: Arrays, starts: list[Floats], rows: Table) -> tuple[np.ndarray, np.ndarray]:
        """Each source's best row, or −1, and its number of rows. A row must overlap one of its flares."""
        ra, dec, start, stop = (floats(rows[name]) for name in ("ra", "dec", "tstart", "tstop"))
        radius, real = match_radius(rows["r95"]), self.real["flares"]
        row, other, angle = _core.pairs_within(
            ra, dec, floats(real[:, 0]), floats(real[:, 1]), MATCH_LIMIT, thread_count()
        )
        same = angle < np.maximum(radius[row], match_radius(real[other, 2]))
        is_real = np.isin(
            np.arange(len(rows)), row[same & (start[row] < real[other, 4]) & (stop[row] > real[other, 3])]
        )
        best, count = np.full(len(starts), -1), np.zeros(len(starts), int)
        pairs = _core.pairs_within(ra, dec, sources["ra"], sources["dec"], MATCH_LIMIT, thread_count())
        # Rows come by falling ts, so a source's first is its best.
        for k, source, gap in zip(*(column.tolist() for column in pairs), strict=True):
            during = (starts[source] < stop[k]) & (
                starts[source] + sources["flare_length"][source] > start[k]
            )
            if gap < radius[k] and during.any() and not is_real[k]:
                best[source] = best[source] if count[source] else k
                count[source] += 1
        return best, count
