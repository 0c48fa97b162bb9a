"""A round of injection with variable sources, which `flares` must recover."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table

from .. import _core
from ..errors import InputError
from ..indexing.indexed import Indexed
from ..indexing.tree import Arrays
from ..io.times import parse_duration
from ..photons import gti
from ..response.livetime import SpacecraftExposure
from ..runtime import notice, thread_count
from ..sky.frames import Floats, lonlat_to_vector
from ..tasks.worker import generator
from ..variability.observation import Seen, gti_of
from ..variability.search import DEFAULT_MAX_P, FlareSearch, Settings
from . import timing
from .backdrop import Backdrop
from .choices import Values, parse_values
from .observation import cell_of
from .rounds import Bench, Rounds, emit, open_bench, recovered
from .searching import MATCH_LIMIT, floats, match_radius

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
        cls, duty: Any, length: Any, window: Any, max_p: float | None, nside: int | None, origin: Any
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

    def check(self, index: Indexed) -> None:
        """Refuse photons in which such flares cannot be injected."""
        if "time" not in index.columns or index.selection.gti is None:
            files = ", ".join(index.selection.files[:3]) or "the photons"
            raise InputError(f"{files}: there is no column of arrival times, which variable sources need")
        self.settings.cuts(index)
        span = np.ptp(index.selection.gti)
        if (flares := max(self.duty.values) * span / min(self.length.values)) > MOST_FLARES:
            raise InputError(
                f"a source could flare {flares:.2g} times; lower --duty, or raise --flare-length"
            )


@dataclass(frozen=True)
class FlareBench(Bench):
    """With the flare search, and the exposure in time or else the clock that stands in for it."""

    flares: FlareSearch
    course: SpacecraftExposure | timing.Clock


def open_flare_bench(bench: Bench, flares: FlareSearch, flaring: Flaring, backdrop: Backdrop) -> FlareBench:
    """Add what variable sources need."""
    index, real = bench.searcher.index, backdrop.sources
    shared = bench.searcher, bench.observation, bench.exposure, flares
    if flares.exposure is not None:
        return FlareBench(*shared, flares.exposure)
    brightest, steady = np.argsort(-real["n_source"], kind="stable")[:BRIGHTEST], np.ones(len(index), bool)
    steady[_core.rows_near(index.sky().trees[0], real["ra"][brightest], real["dec"][brightest], 0.5, 0.0)] = (
        False
    )
    clock = timing.clock_of(index, steady)
    if clock.resolution > min(flaring.length.values):
        notice(
            f"the photons show the exposure's course only to {clock.resolution:.2g} s, so shorter flares "
            "get its mean; give --spacecraft for the true one"
        )
    return FlareBench(*shared, clock)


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

    def prepare(self) -> FlareBench:
        bench = open_bench(self.search)
        assert bench.searcher.fit is not None
        flares = FlareSearch(bench.searcher.fit, self.flaring.settings)
        return open_flare_bench(bench, flares, self.flaring, self.backdrop)

    def run(self, bench: Bench, number: int) -> Arrays:
        assert isinstance(bench, FlareBench)
        sources, photons, starts = self._draw(bench, number)
        index, place = bench.searcher.index, (sources["ra"], sources["dec"])
        # As in `flares`, a slice is tested against a steady model that holds the source's own mean.
        fit = bench.searcher.refitted(photons, *place)
        times = [index.column("time"), photons["time"]][: len(fit.sky.trees)]
        rows = bench.flares.near(self.real["chance"], Seen(fit.model, fit.sky, times), *place)
        best, sources["n_flares_found"] = self._judge(sources, starts, rows)
        # A row gives the brightness during its flare; times the duty cycle, that estimates the mean.
        rows["n_source"] = rows["rate"] * gti.duration(gti_of(index))
        found = recovered(sources, rows, best)
        return (
            sources
            | found
            | {name: found[name] * sources["duty"] for name in found.keys() & {"flux_found", "counts_found"}}
        )

    def draw(self, bench: Bench, number: int) -> tuple[Arrays, Arrays]:
        assert isinstance(bench, FlareBench)
        return self._draw(bench, number)[:2]

    def _draw(self, bench: FlareBench, number: int) -> tuple[Arrays, Arrays, list[Floats]]:
        rng, good_time = generator(self.seed, number), gti_of(bench.searcher.index)
        span = good_time[0, 0], good_time[-1, 1]
        sources, exposure = self.choose(rng, bench)
        ra, dec = sources["ra"], sources["dec"]
        sources["duty"] = self.flaring.duty.draw(rng, len(ra))
        sources["flare_length"] = self.flaring.length.draw(rng, len(ra))
        background, windows = self.backdrop.ln_background(ra, dec), self.flaring.settings.windows
        around = np.exp(self.backdrop.rough_flare_threshold(background, sources, windows, span[1] - span[0]))
        self.set_brightness(rng, bench, sources, exposure, around)
        starts, times, course = [], [], bench.course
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
        return sources, emit(rng, bench, sources, exposure, given), starts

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
