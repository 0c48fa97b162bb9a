"""The `simulate` call."""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from .._core import __version__
from ..errors import InputError, check_range
from ..io.atomic import PathLike, atomic_output, check_output
from ..io.energies import parse_energy
from ..io.exposure_tables import check_exposure_output, write_exposure
from ..io.inputs import CatalogInput
from ..io.tables import check_table_output, write_table
from ..io.times import parse_duration
from ..model.sky_model import SkyModel
from ..photons.cut_cards import cut_cards
from ..runtime import notices_meta, progress, running, status
from ..sky.frames import separation
from ..sky.region import ALL_SKY, Region, parse_region
from . import outputs
from .background import make_background, make_galaxy
from .diffuse_cube import write_cube
from .instrument import make_instrument
from .model import Columns, make_model
from .old_catalogue import old_catalogue
from .schedule import MAX_PHOTONS, chunks, make_schedule
from .sources import MAX_SOURCES, POPULATION_SIZE, Sources, population, random_flares, read_sources
from .survey import ZMAX_DEG, good_time, make_survey

# The paper's.
DEFAULT_IRF = "P7REP_SOURCE_V15"
ENERGY_RANGE_MEV = (20.0, 3e6)
WEEKS_FOR_A_COUNT, WEEKS_OTHERWISE, MAX_WEEKS = 208, 16, 2000
MAX_IN_MEMORY = 100_000_000
MAX_SOURCE_WEEKS = 30_000_000
BACKGROUNDS = ("full", "isotropic", "none")
# The spread of ln flux of the sources that `variable` picks.
VARIABILITY = 1.0
# An extended source reaches this many times its radius, and a cube this far beyond the simulated sky.
SHAPE_REACH, CUBE_MARGIN_DEG = 3.0, 5.0


class SimulatedSky(Table):
    """The true sources, with the rest of the simulation as attributes.

    Attributes
    ----------
    photons
        A table, or the path of the file or folder. Every call that takes photons accepts it.
    exposure
        A table that the `exposure` argument of those calls accepts.
    """

    photons: Table | Path | None = None
    exposure: Table | None = None


def simulate(
    *,
    photons: int | None = None,
    weeks: int | None = None,
    emin: float | str = 1000.0,
    emax: float | str = 1e6,
    region: str | Region | None = None,
    sources: int | CatalogInput | SkyModel = POPULATION_SIZE,
    extended: bool | None = None,
    templates: PathLike | None = None,
    background: str | None = None,
    glow: str = "full",
    gas: PathLike | None = None,
    isotropic: PathLike | None = None,
    uneven: float = 1.0,
    uneven_sky: float = 1.0,
    variable: float = 0.0,
    flares: int = 0,
    flare_photons: int = 15,
    flare_length: float | str = "3.5d",
    irf: str = DEFAULT_IRF,
    caldb: PathLike | None = None,
    no_dispersion: bool = False,
    seed: int = 0,
    background_seed: int | None = None,
    glow_seed: int | None = None,
    output: PathLike | None = None,
    weekly: bool = False,
    truth: PathLike | None = None,
    exposure: PathLike | None = None,
    dust_model: PathLike | None = None,
    true_background: PathLike | None = None,
    old_catalog: PathLike | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> SimulatedSky:
    """Simulate the photons of a sky whose sources are known.

    Parameters
    ----------
    photons
        The exact number, which sets the exposure. By default, as many as the LAT records in `weeks`.
    weeks
        The length of the survey: by default 208 if `photons` is given, else 16.
    emin, emax
        MeV, or with a unit.
    region
        Keep the photons of this field, such as ``circle(83.6,22,10)``.
    sources
        The size of the built-in population, over the whole sky; ``none``; or a path or table that is a LAT
        catalogue or has ``ra``, ``dec``, ``index``, and ``flux`` or ``n_photons``.
    extended, templates
        Whether a catalogue's extended sources keep their shapes: by default, with Pass 8 or with `templates`.
        The templates' folder defaults to ``$LATEXTDIR`` or the catalogue's own.
    background, glow
        Two names for one choice: ``full`` (isotropic and Galactic), ``isotropic`` or ``none``.
    gas, isotropic
        A HEALPix map of E(B−V) for the Galactic part to follow, and one of the LAT team's isotropic spectra.
        Each replaces a built-in formula.
    uneven
        The factor by which the exposure varies from week to week, and again across the sky in each week.
    uneven_sky
        The exposure at the north celestial pole over that at the south one, in every week.
    variable
        The fraction of the sources whose flux changes from week to week.
    flares, flare_photons, flare_length
        Add so many flares, away from the Galactic plane, each of exactly so many photons.
    irf, caldb
        The response. One of Pass 8 gives PSF types as well as front and back.
    no_dispersion
        Record the true energies. By default, Pass 8 photons have energy dispersion.
    seed, background_seed, glow_seed
        The same seed gives the same sky. The background's clumps follow either of the others, if it is given.
    output, weekly
        An FT1 file; with `weekly`, a folder of them. By default the photons stay in memory.
    truth, exposure
        Files for the true sources, and for the exposure map.
    dust_model, true_background
        Files for the Galactic emission without its clumps and with them, laid out as gll_iem_v07 is.
    old_catalog
        A file for the first release of the 4FGL catalogue in `sources`, with errors in fluxes and positions.

    Returns
    -------
    Table
        The sources inside the region, with the attributes ``photons`` and ``exposure``.

    Examples
    --------
    >>> sky = fermifast.simulate(weeks=4, region="circle(166,38,5)", background="isotropic")
    >>> catalog = fermifast.detect(sky.photons, exposure=sky.exposure)
    """
    if weeks is None:
        weeks = WEEKS_OTHERWISE if photons is None else WEEKS_FOR_A_COUNT
    background = glow if background is None else background
    clump_seed = next((one for one in (background_seed, glow_seed) if one is not None), seed)
    check_range("photons", 1 if photons is None else photons, 1, MAX_PHOTONS)
    check_range("weeks", weeks, 1, MAX_WEEKS)
    check_range("seed", seed, 0, 2**63 - 1)
    check_range("glow-seed" if background_seed is None else "background-seed", clump_seed, 0, 2**63 - 1)
    check_range("flares", flares, 0, MAX_SOURCES)
    check_range("flare-photons", flare_photons, 1, 1_000_000)
    check_range("uneven", uneven, 1, 100, Real)
    check_range("uneven-sky", uneven_sky, 1, 100, Real)
    check_range("variable", variable, 0, 1, Real)
    _check_background(background, isotropic, gas=gas, dust_model=dust_model, true_background=true_background)
    band, field = _band(emin, emax), parse_region(ALL_SKY if region is None else region)
    flare_seconds = parse_duration(flare_length)
    models = [path for path in (dust_model, true_background, old_catalog) if path is not None]
    paths = _check_outputs(output, weeks if weekly else None, truth, exposure, models, overwrite)

    with running(quiet=quiet):
        gti = good_time(0, weeks)
        instrument = make_instrument(irf, caldb, band, gti, field, dispersion=not no_dispersion)
        selection, response = instrument.selection, instrument.response
        # Each stream has one use, so that adding flares, say, moves no source.
        *streams, for_photons, for_old = np.random.SeedSequence(seed).spawn(8)
        for_sources, for_variables, for_flares, for_survey, for_model, for_counts = map(
            np.random.default_rng, streams
        )
        if extended is None:
            extended = templates is not None or selection.has_psf_types
        steady = _choose_sources(for_sources, sources, band, extended, templates)
        old = None if old_catalog is None else old_catalogue(np.random.default_rng(for_old), sources)
        picked = for_variables.random(len(steady)) < variable
        steady = replace(steady, variability=np.where(picked, VARIABILITY, steady.variability))
        every = steady + random_flares(for_flares, flares, flare_photons, flare_seconds, gti, field)

        ra, dec, radius = field.bounding_circle()
        (margin, far), sizes = instrument.margins, np.array([shape.radius for shape in every.shape])
        every = every[separation(every.ra, every.dec, ra, dec) <= radius + far + SHAPE_REACH * sizes]
        if len(every) * weeks > MAX_SOURCE_WEEKS:
            raise InputError(f"{len(every):,} sources in {weeks} weeks are too many; use fewer of either")
        survey = make_survey(for_survey, weeks, uneven, uneven_sky)
        galaxy = make_galaxy(np.random.default_rng(clump_seed), gas) if background == "full" else None
        circle, edisp = (ra, dec, radius + margin), instrument.migration is not None
        diffuse = [] if background == "none" else make_background(galaxy, isotropic, survey, circle, edisp)
        model = make_model(for_model, every, diffuse, survey, field, instrument)
        schedule = make_schedule(for_counts, model, photons)
        total = int(schedule.quota.sum())
        if not paths and total > MAX_IN_MEMORY:
            raise InputError(f"{total:,} photons are too many to keep in memory; give an output")
        about = "about " if schedule.poisson else ""
        status(f"Simulating {about}{total:,} photons of {band[0]:g} to {band[1]:g} MeV with {response.name}")

        listed = field.contains(every.ra, every.dec)
        row = model.per_component(np.where(listed, np.cumsum(listed) - 1, -1), -1).astype(np.int32)
        drawn = np.zeros(len(row), int)

        def counted() -> Iterator[Columns]:
            with progress("Drawing photons", total) as bar:
                for chunk in chunks(for_photons, model, schedule):
                    drawn[:] += np.bincount(chunk["MC_SRC_ID"], minlength=len(drawn))
                    yield outputs.complete(chunk | {"MC_SRC_ID": row[chunk["MC_SRC_ID"]]}, selection)
                    bar.update(len(chunk["TIME"]))

        cards = cut_cards(selection) | {"ORIGIN": "simulation"}
        if paths:
            outputs.write_photons(counted(), paths, weeks, cards, overwrite)
            made: Any = paths[0].parent if weekly else paths[0]
        else:
            made = outputs.photon_table(counted(), total, cards, gti)

        sky = SimulatedSky(outputs.truth_table(model, schedule, drawn[: len(every)])[listed], copy=False)
        sky.meta.update(CREATOR=f"fermifast {__version__}", IRF=response.name, CALDB=response.origin)
        sky.meta.update(
            EMIN=band[0], EMAX=band[1], TMIN=float(gti[0, 0]), TMAX=float(gti[-1, 1]), ZMAX=ZMAX_DEG
        )
        sky.meta.update(
            COVERAGE=str(field), NPHOTONS=int(drawn.sum()), SEED=int(seed), GLOWSEED=int(clump_seed)
        )
        sky.meta.update(EDISP=edisp, **notices_meta())
        sky.photons, sky.exposure = made, outputs.true_exposure(model, schedule)
        if truth is not None:
            write_table(sky, truth, overwrite)
        if exposure is not None:
            write_exposure(sky.exposure, exposure, overwrite)
        for path, clumped in ((dust_model, False), (true_background, True)):
            if path is not None and galaxy is not None:
                write_cube(galaxy, clumped, (ra, dec, radius + margin + CUBE_MARGIN_DEG), path, overwrite)
        if old is not None and old_catalog is not None:
            with atomic_output(old_catalog, overwrite) as scratch:
                old.writeto(scratch, output_verify="silentfix+ignore")
        return sky


def _check_background(background: str, isotropic: PathLike | None, **galactic: PathLike | None) -> None:
    if background not in BACKGROUNDS:
        raise InputError(f"--background (or --glow) must be full, isotropic or none, not {background}")
    if background == "none" and isotropic is not None:
        raise InputError("--isotropic has no use with --background none")
    for name, path in galactic.items():
        if path is not None and background != "full":
            raise InputError(f"--{name.replace('_', '-')} needs --background full, which has a Galactic part")


def _band(emin: float | str, emax: float | str) -> tuple[float, float]:
    low, high = parse_energy(emin), parse_energy(emax)
    if not (ENERGY_RANGE_MEV[0] <= low and 1.001 * low <= high <= ENERGY_RANGE_MEV[1]):
        raise InputError(
            f"--emin must be below --emax, and both from 20 MeV to 3 TeV, not {low:g} and {high:g} MeV"
        )
    return low, high


def _check_outputs(
    output: PathLike | None,
    weeks: int | None,
    truth: PathLike | None,
    exposure: PathLike | None,
    models: list[PathLike],
    overwrite: bool,
) -> list[Path]:
    named = [
        Path(path).expanduser().resolve() for path in (output, truth, exposure, *models) if path is not None
    ]
    if len(set(named)) < len(named):
        raise InputError("the photons, the truth, the exposure and the models each need a file of their own")
    for path in models:
        if check_output(path, overwrite).suffix.lower() not in (".fits", ".fit"):
            raise InputError(f"{path}: is written as plain FITS; end its name in .fits")
    if truth is not None:
        check_table_output(truth, overwrite)
    if exposure is not None:
        check_exposure_output(exposure, overwrite)
    if output is None and weeks is not None:
        raise InputError("--weekly needs a folder as its output")
    return [] if output is None else outputs.photon_paths(output, weeks, overwrite)


def _choose_sources(
    rng: np.random.Generator,
    sources: Any,
    band: tuple[float, float],
    extended: bool,
    templates: PathLike | None,
) -> Sources:
    if sources is None or (isinstance(sources, str) and sources.lower() == "none"):
        sources = 0
    elif isinstance(sources, str) and sources.isdecimal():
        sources = int(sources)
    if isinstance(sources, Real):
        check_range("sources", sources, 0, MAX_SOURCES)
        return population(rng, int(sources))  # type: ignore[call-overload]
    return read_sources(sources, *band, extended, templates)
