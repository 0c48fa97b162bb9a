"""One round of injection: choose sources, draw their photons, search, and give each a verdict."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from ..errors import InputError
from ..indexing.tree import Arrays
from ..response.drawing import bin_energies, draw_photons, fold
from ..search.folding import dispersion_gain
from ..sky.frames import Floats, lonlat_to_vector, separation, vector_to_lonlat
from ..tasks.worker import generator
from . import placing
from .choices import Values
from .field_maps import FieldMaps, power_laws
from .observation import Observation, by_cell, cell_of, observe
from .searching import MATCH_RADIUS, Repeat, counterparts, match_radius, pick

# By default sources have between these multiples of the rough threshold at their place.
AROUND_THRESHOLD = Values((0.2, 8.0), is_range=True)
MOST_PHOTONS = 50_000_000


@dataclass(frozen=True)
class Population:
    """What is injected. With neither `flux` nor `counts`, sources lie around the threshold."""

    grid: int
    flux: Values | None
    counts: Values | None
    index: Values


@dataclass(frozen=True)
class Rounds:
    """The job of `inject` for steady sources."""

    search: Repeat
    population: Population
    maps: FieldMaps
    seed: int

    def prepare(self) -> Observation:
        return observe(self.search.dataset)

    def run(self, observation: Observation, number: int) -> Arrays:
        sources, photons = self.draw(observation, number)
        rows = self.search.near(photons, sources["ra"], sources["dec"])
        return sources | recovered(sources, rows, judge(sources, rows, self.maps.sources))

    def draw(self, observation: Observation, number: int) -> tuple[Arrays, Arrays]:
        """A round's sources, and their photons."""
        rng = generator(self.seed, number)
        sources, exposure = self.choose(rng, observation)
        self.set_brightness(rng, observation, sources, exposure, self.threshold(sources))
        owner = np.repeat(np.arange(len(sources["ra"])), rng.poisson(sources["counts"]))
        return sources, emit(rng, observation, sources, exposure, {"source": owner})

    def choose(self, rng: np.random.Generator, observation: Observation) -> tuple[Arrays, Floats | None]:
        """Positions and indices, and their exposure in measured energy. Places with none get no source."""
        field, maps = self.search.dataset.field, self.maps
        anchor = placing.somewhere(rng, field, maps.nside, maps.arrays["pixels"])
        ra, dec = placing.place(rng, field, self.population.grid, anchor)
        exposure = None
        if observation.dataset.exposure is not None:
            exposure = observation.dataset.exposure.at(ra, dec, bin_energies(observation.edges))
            seen = exposure.sum(axis=(1, 2)) > 0
            ra, dec, exposure = ra[seen], dec[seen], exposure[seen]
        index = self.population.index.draw(rng, len(ra))
        if exposure is not None:
            exposure = exposure * dispersion_gain(observation.dataset, observation.edges, index)
        return {"ra": ra, "dec": dec, "index": index}, exposure

    def threshold(self, sources: Arrays) -> Floats:
        """About the photons that each source needs."""
        background = self.maps.ln_background(sources["ra"], sources["dec"])
        return np.exp(self.maps.rough_threshold(background, sources["index"]))

    def set_brightness(
        self,
        rng: np.random.Generator,
        observation: Observation,
        sources: Arrays,
        exposure: Floats | None,
        around: Floats,
    ) -> None:
        """Add ``counts``, and with an exposure ``flux``."""
        flux, counts, size = self.population.flux, self.population.counts, len(around)
        if flux is None:
            sources["counts"] = (
                counts.draw(rng, size) if counts else around * AROUND_THRESHOLD.draw(rng, size)
            )
        if exposure is not None:
            per_flux = (exposure.sum(axis=1) * power_laws(observation.edges, sources["index"])).sum(axis=1)
            sources["flux"] = sources["counts"] / per_flux if flux is None else flux.draw(rng, size)
            sources.setdefault("counts", sources["flux"] * per_flux)
        if not sources["counts"].sum() <= MOST_PHOTONS:
            raise InputError(
                f"a round would add {sources['counts'].sum():.2g} photons, above the limit of "
                f"{MOST_PHOTONS:,}; lower --flux or --counts"
            )


def emit(
    rng: np.random.Generator,
    observation: Observation,
    sources: Arrays,
    exposure: Floats | None,
    given: Arrays,
) -> Arrays:
    """The photons that land in the field, with the columns `given` of each, ``source`` among them.

    Their numbers become the sources' ``n_injected``.
    """
    dataset, owner = observation.dataset, given["source"]
    direction, (energy, cos_theta) = np.empty((len(owner), 3)), np.empty((2, len(owner)))
    kind = np.empty(len(owner), np.intp)
    if len(owner):
        emission = fold(
            dataset.response, observation.edges, power_laws(observation.edges, sources["index"]), exposure
        )
        centres = lonlat_to_vector(sources["ra"], sources["dec"])
        for cell, rows in by_cell(cell_of(sources["ra"], sources["dec"])[owner]):
            drawn = draw_photons(rng, observation.in_cell(emission, cell), owner[rows], centres[owner[rows]])
            direction[rows], energy[rows], cos_theta[rows] = drawn.direction, drawn.energy, drawn.cos_theta
            kind[rows] = drawn.kind
    bits = np.array(dataset.response.type_bits)[kind] * (rng.random(len(owner)) >= observation.no_type)
    photons = observation.columns(rng, vector_to_lonlat(direction), energy, cos_theta, bits) | given
    inside = dataset.selection.coverage.contains(photons["ra"], photons["dec"])
    sources["n_injected"] = np.bincount(owner[inside], minlength=len(sources["ra"]))
    return {name: column[inside] for name, column in photons.items()}


def judge(sources: Arrays, rows: Table, real: Arrays) -> np.ndarray:
    """The row that stands for each injected source, or −1.

    A row that a real source explains goes to an injected one only if that has more photons.
    """
    ra, dec = sources["ra"], sources["dec"]
    of_real = counterparts(real["ra"], real["dec"], rows, match_radius(real["r95"]))
    rival = np.zeros(len(rows) + 1)
    rival[of_real] = real["n_source"]
    free = np.setdiff1d(np.arange(len(rows)), of_real)
    new = np.append(free, -1)[counterparts(ra, dec, rows[free], MATCH_RADIUS)]
    closest = counterparts(ra, dec, rows, MATCH_RADIUS)
    return np.where(new >= 0, new, np.where(sources["n_injected"] > rival[closest], closest, -1))


def recovered(sources: Arrays, rows: Table, verdict: np.ndarray) -> Arrays:
    """What the search measured of each source; NaN where it found none."""
    names = {"ts": "ts", "ra": "ra_found", "dec": "dec_found", "r95": "r95", "n_source": "counts_found"}
    names |= {"index": "index_found", "flux": "flux_found"}
    values = {new: pick(rows[old], verdict) for old, new in names.items() if old in rows.colnames}
    if "flux" in sources and "flux_found" not in values:
        # `flat` has no spectrum of its own, and borrows the true one.
        with np.errstate(divide="ignore", invalid="ignore"):
            values["flux_found"] = sources["flux"] * values["counts_found"] / sources["counts"]
    offset = separation(sources["ra"], sources["dec"], values["ra_found"], values["dec_found"])
    return {"found": verdict >= 0, "offset": offset} | values
