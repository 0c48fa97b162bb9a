"""The expected sky, and draws of photons from it.

Its components are the sources and then the background's parts. Time runs in good seconds from the start.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..response.drawing import (
    Emission,
    Integers,
    angle_steps,
    bin_energies,
    draw_other_types,
    draw_photons,
    fold,
)
from ..sky.frames import Floats, lonlat_to_vector, vector_to_lonlat
from ..sky.region import Region
from .background import Diffuse
from .instrument import Instrument
from .sources import Sources
from .survey import GOOD_PER_WEEK_S, LIVE_FRACTION, Survey, draw_zenith, good_elapsed, time_after

# Of ln flux, between a variable source's neighbouring weeks.
WEEKLY_CORRELATION = 0.6
_DIFFUSE_SAMPLES = 100_000

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Model:
    """What is to be drawn.

    Attributes
    ----------
    window
        When each component shines, as (component, 2).
    rate
        Photons per good second at the real exposure, as (component, week).
    """

    sources: Sources
    background: list[Diffuse]
    survey: Survey
    region: Region
    instrument: Instrument
    emission: Emission
    window: Floats
    rate: Floats

    @cached_property
    def extended(self) -> Integers:
        """The rows of the sources that are not points."""
        return np.flatnonzero([shape.kind != "point" for shape in self.sources.shape])

    def per_component(self, values: np.ndarray, background: float) -> np.ndarray:
        """The sources' values, followed by one value for each part of the background."""
        return np.append(values, np.full(len(self.background), background))

    def expected(self, edges: Floats) -> Floats:
        """Photons as (component, span), for spans of time that each lie within one week."""
        seconds = np.minimum(self.window[:, 1:], edges[1:]) - np.maximum(self.window[:, :1], edges[:-1])
        return self.rate[:, week_of(edges)] * np.maximum(seconds, 0)


def week_of(edges: Floats) -> Integers:
    """The week that holds each span."""
    return ((edges[1:] + edges[:-1]) / 2 // GOOD_PER_WEEK_S).astype(np.intp)


def make_model(
    rng: np.random.Generator,
    sources: Sources,
    background: list[Diffuse],
    survey: Survey,
    region: Region,
    instrument: Instrument,
) -> Model:
    """Fold the sources and the background with the response and the survey."""
    emission = _fold(sources, background, instrument)
    levels = [survey.relative(lonlat_to_vector(sources.ra, sources.dec))]
    levels[0] *= _light_curves(rng, sources.variability, survey.weeks)
    for diffuse in background:
        level = survey.level
        if survey.contrast:
            sample = diffuse.draw(rng, _DIFFUSE_SAMPLES)
            level = level * [survey.pattern(sample @ axis).mean() for axis in survey.axis]
        levels.append(level)
    rate = LIVE_FRACTION * emission.counts[:, None] * np.vstack(levels)
    whole = np.array([0, survey.weeks * GOOD_PER_WEEK_S])
    always = np.full((len(background), 2), np.nan)
    window = good_elapsed(np.vstack([np.column_stack([sources.start, sources.stop]), always]))
    window = np.where(np.isnan(window), whole, np.clip(window, *whole))
    return Model(sources, background, survey, region, instrument, emission, window, rate)


def _fold(sources: Sources, background: list[Diffuse], instrument: Instrument) -> Emission:
    """The photons that are measured inside the band, by their true energy."""
    response, migration = instrument.response, instrument.migration
    edges, band = instrument.true_edges, instrument.band
    with np.errstate(all="ignore"):
        fluxes = np.vstack([sources.spectra.fluxes(edges), *(part.fluxes(edges) for part in background)])
    if (wrong := ~np.isfinite(fluxes[: len(sources)]).all(axis=1)).any():
        raise InputError(
            f"{sources.name[wrong.argmax()]} has no usable spectrum from {edges[0]:g} to {edges[-1]:g} MeV"
        )
    if migration is None:
        return fold(response, edges, fluxes)
    energies = bin_energies(edges)
    area = response.area.at(energies, angle_steps(response))
    by_angle = area * migration.in_band(response)
    fraction = by_angle.sum(axis=1) / np.maximum(area.sum(axis=1), np.finfo(float).tiny)
    inside = (energies > band[0]) & (energies < band[1])
    fractions = np.where(_dispersed(sources, background)[:, None, None], fraction, inside)
    return fold(response, edges, fluxes, response.area.mean(energies) * fractions, by_angle)


def _dispersed(sources: Sources, background: list[Diffuse]) -> np.ndarray:
    return np.array([True] * len(sources) + [part.dispersed for part in background], dtype=bool)


def _light_curves(rng: np.random.Generator, variability: Floats, weeks: int) -> Floats:
    """Each week's flux over the mean flux: log-normal red noise."""
    curves = np.ones((len(variability), weeks))
    varying = variability > 0
    noise = rng.normal(size=(weeks, varying.sum()))
    for week in range(1, weeks):
        noise[week] = WEEKLY_CORRELATION * noise[week - 1] + np.sqrt(1 - WEEKLY_CORRELATION**2) * noise[week]
    flux = np.exp(noise * variability[varying])
    curves[varying] = (flux / flux.mean(axis=0)).T
    return curves


def draw(rng: np.random.Generator, model: Model, counts: np.ndarray, edges: Floats) -> Columns:
    """Draw `counts` (component, span) photons, and return those that land in the region."""
    component, span = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    drawn = draw_photons(rng, model.emission, component, _true_directions(rng, model, counts, edges))
    energy, migration, conversion = drawn.energy, model.instrument.migration, model.instrument.conversion
    if migration is not None:
        if not model.region.is_all_sky:
            # From 100 MeV, most photons miss the field, and need no more work.
            *centre, radius = model.region.bounding_circle()
            near = drawn.direction @ lonlat_to_vector(*centre) >= np.cos(np.radians(min(radius + 1e-3, 180)))
            drawn, component, span = drawn[near], component[near], span[near]
        dispersed = _dispersed(model.sources, model.background)[component]
        energy = np.where(dispersed, migration.measure(rng, drawn), drawn.energy)

    start = np.maximum(model.window[:, 0][component], edges[span])
    stop = np.minimum(model.window[:, 1][component], edges[span + 1])
    bits = np.array(model.emission.response.type_bits, np.uint32)[drawn.kind]
    if conversion:
        bits |= np.array(conversion.type_bits, np.uint32)[draw_other_types(rng, drawn, conversion)]
    ra, dec = (angle.astype(np.float32) for angle in vector_to_lonlat(drawn.direction))
    # Rounding to float32 must not take a photon out of the band.
    low, high = np.multiply(model.instrument.band, [1 + 2e-7, 1 - 2e-7])
    columns = {
        "ENERGY": np.clip(energy, low, high).astype(np.float32),
        "RA": np.where(ra < 360, ra, np.float32(0)),
        "DEC": dec,
        "THETA": np.degrees(np.arccos(drawn.cos_theta)).astype(np.float32),
        "ZENITH_ANGLE": draw_zenith(rng, drawn.cos_theta),
        "TIME": time_after(start + (stop - start) * rng.random(len(start))),
        "EVENT_TYPE": bits,
        "MC_SRC_ID": component.astype(np.int32),
    }
    return columns if model.region.is_all_sky else take(columns, model.region.contains(ra, dec))


def _true_directions(rng: np.random.Generator, model: Model, counts: np.ndarray, edges: Floats) -> Floats:
    """In the order of the components, and within each in the order of the spans."""
    sources = model.sources
    totals = counts[: len(sources)].sum(axis=1)
    true, ends = [np.repeat(lonlat_to_vector(sources.ra, sources.dec), totals, axis=0)], np.cumsum(totals)
    for row in model.extended[totals[model.extended] > 0]:
        own = slice(ends[row] - totals[row], ends[row])
        true[0][own] = sources.shape[row].draw(rng, true[0][own])
    for diffuse, by_span in zip(model.background, counts[len(sources) :], strict=True):
        for week, count in zip(week_of(edges), by_span, strict=True):
            if count:
                true.append(_draw_diffuse(rng, diffuse, model.survey, week, count))
    return np.concatenate(true)


def _draw_diffuse(
    rng: np.random.Generator, diffuse: Diffuse, survey: Survey, week: int, count: int
) -> Floats:
    if not survey.contrast:
        return diffuse.draw(rng, count)
    kept = np.empty((0, 3))
    while len(kept) < count:
        trial = diffuse.draw(rng, int((count - len(kept)) * (1.02 + survey.contrast)) + 32)
        odds = survey.pattern(trial @ survey.axis[week]) / (1 + survey.contrast)
        kept = np.concatenate([kept, trial[rng.random(len(trial)) < odds]])
    return np.delete(kept, rng.choice(len(kept), len(kept) - count, replace=False), axis=0)


def take(columns: Columns, rows: np.ndarray | slice) -> Columns:
    """Some rows of every column."""
    return {name: column[rows] for name, column in columns.items()}


def join(parts: list[Columns]) -> Columns:
    """The rows of all the parts."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
