"""Sharing the photons out over time, and drawing them in order, a bounded number at once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..sky.frames import Floats
from .model import Columns, Model, draw, join, take
from .survey import GOOD_PER_WEEK_S, ORBIT_S, START_MET_S

MAX_PHOTONS = 1_000_000_000
CHUNK = 200_000
# The trial that finds the fraction of the photons that land in a region.
_TRIAL_HITS, _TRIAL_DRAWS = (20_000, 400_000), 4_000_000
# Draws for each photon kept, beyond which a region is too small to simulate in reasonable time.
_LEAST_FRACTION = 1e-4


@dataclass(frozen=True)
class Schedule:
    """How many photons each span of time gets.

    Attributes
    ----------
    edges
        The spans, in good seconds. Each lies within one week.
    depth
        The exposure, over that of a real survey of the same length.
    factor
        For each component, its photons over those that `Model.expected` gives.
    exact
        The components whose number of photons is fixed, and those numbers as (such component, span).
    quota
        The photons in the region in each span, the fixed ones included.
    fraction
        The fraction of the other photons that land in the region.
    poisson
        Whether each span keeps whatever lands of a Poisson number of photons. `quota` is then an estimate,
        and the error of `fraction` does not reach the fluxes.
    """

    edges: Floats
    depth: float
    factor: Floats
    exact: tuple[np.ndarray, np.ndarray]
    quota: np.ndarray
    fraction: float
    poisson: bool


def make_schedule(rng: np.random.Generator, model: Model, photons: int | None) -> Schedule:
    """Set the exposure so that there are `photons` in all; with None, leave it as it really is."""
    weeks = np.arange(model.survey.weeks + 1, dtype=np.float64) * GOOD_PER_WEEK_S
    weekly = model.expected(weeks)
    natural, given = weekly.sum(axis=1), model.per_component(model.sources.count, np.nan)
    by_count = np.isfinite(given)
    if (unseen := (given > 0) & (natural <= 0)).any():
        name = model.sources.name[unseen.argmax()]
        raise InputError(
            f"{name} cannot give its photons: it shines outside the good time or the energy band"
        )
    exact = by_count & np.isfinite(model.per_component(model.sources.start, np.nan))
    given = np.nan_to_num(np.where(exact, given.round(), given))
    per_count = given / np.where(natural > 0, natural, 1)

    def factor(depth: float) -> Floats:
        return np.where(by_count, per_count, depth)

    wanted = photons or natural @ factor(1)
    if wanted > MAX_PHOTONS:
        raise InputError(f"this sky has {wanted:.3g} photons; at most {MAX_PHOTONS:,} can be simulated")
    poisson = photons is None and model.instrument.migration is not None
    landing = _landing(rng, model, weekly * (factor(1) * ~exact)[:, None], weeks, 0 if poisson else wanted)
    fixed, depth = given[exact].sum(), 1.0
    if photons is not None:
        rest, flexible = (
            photons - fixed - (given * landing)[~exact].sum(),
            (natural * landing)[~by_count].sum(),
        )
        if flexible <= 0:
            raise InputError(
                "--photons sets the exposure, so it needs a background or a source that has a flux"
            )
        if rest <= 0:
            raise InputError(
                f"--photons {photons} must exceed the {photons - rest:.0f} of the sources and flares"
            )
        depth = rest / flexible

    free = factor(depth) * ~exact
    busiest = (free * landing @ weekly + given[exact].sum()).max()
    edges = np.linspace(0, weeks[-1], model.survey.weeks * (int(busiest / (4 * CHUNK)) + 1) + 1)
    expected = model.expected(edges)
    fixed_counts = _multinomial(rng, given[exact].astype(int), expected[exact])
    inside = free * landing @ expected
    number = rng.poisson(inside.sum()) if photons is None else photons - int(fixed)
    quota = _multinomial(rng, np.array([number]), inside[None])[0] + fixed_counts.sum(axis=0)
    fraction = inside.sum() / (free @ natural) if inside.any() else 1.0
    return Schedule(
        edges, depth, factor(depth), (np.flatnonzero(exact), fixed_counts), quota, fraction, poisson
    )


def _multinomial(rng: np.random.Generator, totals: np.ndarray, weights: Floats) -> np.ndarray:
    """Multinomial counts, for each row of `weights`."""
    counts = np.zeros(weights.shape, int)
    for row in np.flatnonzero(totals):
        # Only where there is weight: numpy gives the last outcome whatever rounding leaves over.
        open_ = np.flatnonzero(weights[row])
        counts[row, open_] = rng.multinomial(totals[row], weights[row, open_] / weights[row].sum())
    return counts


def _draw_mixture(
    rng: np.random.Generator, model: Model, count: int, weights: Floats, edges: Floats
) -> Columns:
    counts = _multinomial(rng, np.array([count]), weights.reshape(1, -1)).reshape(weights.shape)
    return draw(rng, model, counts, edges)


def _landing(rng: np.random.Generator, model: Model, weights: Floats, edges: Floats, wanted: float) -> Floats:
    """For each component, the fraction of its photons that land in the region, by trial."""
    if model.region.is_all_sky or not weights.any():
        return np.ones(len(weights))
    hits, drawn = np.zeros(len(weights)), np.zeros(len(weights))
    # The exposure follows from this, and must be known better than any source's count.
    enough = np.clip(4 * wanted, *_TRIAL_HITS)
    while hits.sum() < enough and drawn.sum() < _TRIAL_DRAWS:
        counts = _multinomial(rng, np.array([CHUNK // 2]), weights.reshape(1, -1)).reshape(weights.shape)
        drawn += counts.sum(axis=1)
        hits += np.bincount(draw(rng, model, counts, edges)["MC_SRC_ID"], minlength=len(hits))
    if hits.sum() < _LEAST_FRACTION * drawn.sum():
        raise InputError(f"--region {model.region}: hardly any photon lands there; widen it or raise --emin")
    centred = model.per_component(
        model.region.contains(model.sources.ra, model.sources.dec), hits.sum() / drawn.sum()
    )
    return np.where(drawn > 0, hits / np.maximum(drawn, 1), centred)


def chunks(seed: np.random.SeedSequence, model: Model, schedule: Schedule) -> Iterator[Columns]:
    """All the photons, in order of time. There is at least one chunk."""
    before = np.cumsum(schedule.quota) - schedule.quota
    firsts = np.flatnonzero(np.diff(before // CHUNK, prepend=-1))
    done = 0
    for first, last, child in zip(firsts, [*firsts[1:], len(before)], seed.spawn(len(firsts)), strict=True):
        columns = _draw_spans(np.random.default_rng(child), model, schedule, int(first), last)
        columns = take(columns, np.argsort(columns["TIME"]))
        orbit = (columns["TIME"] - START_MET_S) // ORBIT_S
        columns["RUN_ID"] = (START_MET_S + orbit * ORBIT_S).astype(np.int32)
        columns["EVENT_ID"] = np.arange(done + 1, done + len(orbit) + 1, dtype=np.int32)
        done += len(orbit)
        yield columns


def _draw_spans(rng: np.random.Generator, model: Model, schedule: Schedule, first: int, last: int) -> Columns:
    edges = schedule.edges[first : last + 1]
    weights = model.expected(edges) * schedule.factor[:, None]
    exact, fixed = schedule.exact
    counts = np.zeros(weights.shape, int)
    counts[exact], weights[exact] = fixed[:, first:last], 0
    parts = [draw(rng, model, counts, edges)]
    if schedule.poisson:
        count = rng.poisson(weights.sum())
        sizes = np.diff([*range(0, count, CHUNK // 2), count])
        return join(parts + [_draw_mixture(rng, model, size, weights, edges) for size in sizes])
    missing = schedule.quota[first:last].sum() - len(parts[0]["TIME"])
    if missing and not weights.any():
        return parts[0]
    while missing:
        count = missing if model.region.is_all_sky else int(1.02 * missing / schedule.fraction) + 32
        part = _draw_mixture(rng, model, min(count, CHUNK // 2), weights, edges)
        if len(part["TIME"]) > missing:
            part = take(part, rng.choice(len(part["TIME"]), missing, replace=False))
        parts.append(part)
        missing -= len(part["TIME"])
    return join(parts)
