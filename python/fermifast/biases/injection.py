"""`inject`: add artificial sources to the real photons, and see which the search finds."""

import math
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Unpack

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..datasets.dataset import Dataset
from ..datasets.field import check_nside
from ..datasets.opening import open_dataset, open_index
from ..datasets.options import EXPOSURE_OPTIONS, DatasetOptions
from ..errors import InputError, check_range
from ..indexing.options import inherited_options
from ..indexing.tree import Arrays
from ..io.atomic import PathLike, check_output
from ..io.healpix_maps import check_map_output
from ..io.inputs import PhotonInput, RegionInput, ValuesInput, WindowInput
from ..io.saved_index import REQUIRED_COLUMNS
from ..io.tables import write_table
from ..photons.dataset import Photons
from ..runtime import notice, notices_meta, running, status
from ..search.columns import column
from ..search.methods import threshold
from ..search.outputs import check_outputs
from ..search.spectra import FLUX
from ..sky.frames import icrs_to_galactic
from ..sky.neighbours import nearest
from ..tasks.running import MAX_SEED, Runner, runner
from ..tasks.worker import generator
from ..variability.search import FlareSearch
from . import placing
from .choices import Values, parse_values
from .field_maps import FieldMaps, measure_maps
from .flaring_rounds import Flaring, FlaringRounds, observe_in_time, real_flares
from .observation import Observation, by_cell, cell_of, observe
from .rounds import Population, Rounds
from .scale import INDEX_RANGE
from .searching import Repeat, search_meta
from .selection import SelectionFunction
from .selection_file import check_selection_output
from .timing import clock_of

# By default, as many rounds as give so many sources, up to a limit.
DEFAULT_SOURCES, MOST_DEFAULT_ROUNDS, MAX_ROUNDS = 6000, 300, 100_000
# With fewer found, or fewer missed, the curve is mostly its prior.
LEAST_VERDICTS = 30

COLUMNS = {
    "round": ("Number of the round", None),
    "ra": ("True right ascension (ICRS)", u.deg),
    "dec": ("True declination (ICRS)", u.deg),
    "glon": ("Galactic longitude", u.deg),
    "glat": ("Galactic latitude", u.deg),
    "flux": ("True mean photon flux from EMIN to EMAX", FLUX),
    "counts": ("Expected photons, those outside the field included", None),
    "index": ("True photon index", None),
    "duty": ("Fraction of the time spent in flares", None),
    "flare_length": ("Length of each flare", u.s),
    "n_flares": ("Flares between TMIN and TMAX", None),
    "n_injected": ("Photons added", None),
    "nearest_source": ("Distance to the nearest real source", u.deg),
    "found": ("Whether the search recovered it", None),
    "n_flares_found": ("Rows of flares that stand for it", None),
    "ts": ("Of the recovered source", None),
    "ra_found": ("Recovered right ascension", u.deg),
    "dec_found": ("Recovered declination", u.deg),
    "offset": ("From the true position to the recovered one", u.deg),
    "r95": ("Radius of the recovered 95% error circle", u.deg),
    "flux_found": ("Recovered flux", FLUX),
    "counts_found": ("Recovered photons", None),
    "index_found": ("Recovered photon index", None),
}


class Trials(Table):
    """The injected sources.

    Attributes
    ----------
    selection
        The `SelectionFunction`; None if all the sources were equally bright.
    """

    selection: SelectionFunction | None = None


def inject(
    photons: PhotonInput,
    *,
    method: str = "deep",
    output: PathLike | None = None,
    selection: PathLike | None = None,
    map: PathLike | None = None,
    first_sky: PathLike | None = None,
    flux: ValuesInput | None = None,
    counts: ValuesInput | None = None,
    index: ValuesInput = (1.5, 3.0),
    duty: ValuesInput | None = None,
    flare_length: ValuesInput | None = None,
    window: WindowInput | None = None,
    max_p: float | None = None,
    rounds: int | None = None,
    grid: int | None = None,
    seed: int = 0,
    min_ts: float | None = None,
    nside: int | None = None,
    region: RegionInput = None,
    no_edges: bool = False,
    executor: Executor | None = None,
    scheduler: str | None = None,
    checkpoint: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
    **options: Unpack[DatasetOptions],
) -> Trials:
    """Measure the selection function, by adding sources to the real photons and searching for them.

    Parameters
    ----------
    photons, method, min_ts, nside, region, no_edges, **options
        As for `detect`. Give the values that made the catalogue.
    ltcube, exposure
        With either, or with ``spacecraft``, sources have fluxes. Both methods take them here.
    output, selection, map
        Files for the table, for the selection function, and for the sensitivity map.
    first_sky
        A saved index of the real photons with those of the first round, for a check with `detect`.
    flux, counts
        Photons/cm²/s, or expected photons. Each is one value; a list, or ``"A,B,C"``; or a range, as a tuple
        or ``"LOW:HIGH"``, drawn evenly in the logarithm. By default sources lie around the local threshold.
    index
        The power laws' photon index, in the same forms. A range is drawn evenly.
    duty, flare_length
        Make the sources variable: dark but for flares of this length, which fill this fraction of the time.
        Both take the forms of `flux`, which is then the mean. `duty` is by default 0.01 to 0.3.
    window, max_p
        As for `flares`, which recovers variable sources. By default the window is the flares' length.
    rounds
        By default enough for 6,000 sources, but no more than 300.
    grid
        The NSIDE of the HEALPix grid that holds a round's sources. By default it suits the PSF.
    seed
        The same seed gives the same table, wherever the rounds run.
    executor, scheduler
        Run the rounds on a `concurrent.futures` executor, or on the Dask scheduler at this address.
    checkpoint
        A folder that keeps finished rounds. By default they are kept beside `output` until it is written.

    Returns
    -------
    Table
        One row for each injected source, with the attribute ``selection``.

    Examples
    --------
    >>> trials = fermifast.inject("photons.fits", counts="2:50", index=2.0, rounds=10)
    >>> chance = trials.selection(counts=10, ra=166, dec=38)
    """
    flaring = None
    if any(value is not None for value in (duty, flare_length, window, max_p)):
        if method != "deep" or min_ts is not None:
            raise InputError("variable sources are found by `flares`, which has no --method or --min-ts")
        flaring, nside = Flaring.of(duty, flare_length, window, max_p, nside, options.get("tmin")), None
    min_ts = threshold(method, min_ts)
    check_nside(nside)
    check_range("seed", seed, 0, MAX_SEED)
    check_range("rounds", 1 if rounds is None else rounds, 1, MAX_ROUNDS)
    population = _population(flux, counts, index, grid)
    brightness = population.flux or population.counts
    has_curve = brightness is None or len(set(brightness.values) - {0}) > 1
    if not has_curve and (selection is not None or map is not None):
        raise InputError("--selection and --map need sources of several fluxes; give a range, LOW:HIGH")
    check_outputs(
        photons,
        overwrite,
        save_model=options.get("save_model"),
        output=output,
        selection=(selection, check_selection_output),
        map=(map, check_map_output),
        first_sky=(first_sky, check_output),
    )
    if flux is not None and not _has_exposure(photons, options):
        raise InputError("--flux needs --exposure, --ltcube or --spacecraft; without them, use --counts")

    with (
        running(threads, quiet),
        runner(executor, scheduler, checkpoint, output or selection or map, overwrite, threads) as tasks,
    ):
        chosen = {
            "FLUX": population.flux,
            "COUNTS": population.counts,
            "INDEX": population.index,
            "GRID": grid,
        }
        settings: dict[str, Any] = {"COMMAND": "inject", "SEED": int(seed)}
        settings |= {key: str(value) for key, value in chosen.items() if value is not None}
        settings |= {} if flaring is None else flaring.meta()
        dataset = open_dataset(
            photons,
            options,
            method=method,
            overwrite=overwrite,
            region=region,
            no_edges=no_edges,
            keep=() if first_sky is None else ("time",),
            needs_times=flaring is not None,
            flat_takes=EXPOSURE_OPTIONS,
        )
        field, meta = dataset.field, search_meta(dataset, method, min_ts, nside) | settings
        if flaring is not None:
            flaring.check(dataset)
        search = Repeat.begin(tasks, dataset, meta, needs_times=flaring is not None)
        population = replace(population, grid=grid or placing.default_grid(field))
        job, observation = _set_up(tasks, search, population, flaring, int(seed))
        per_round = placing.sources_per_round(field, population.grid)
        rounds = rounds or min(math.ceil(DEFAULT_SOURCES / per_round), MOST_DEFAULT_ROUNDS)
        status(
            f"rounds:   {rounds:,} of about {per_round:,.0f} sources, on a grid of NSIDE {population.grid}"
        )
        table = _table(tasks.run(job, rounds, "injecting", observation), job.maps)
        table.meta = (
            dataset.meta() | meta | {"GRID": population.grid, "ROUNDS": int(rounds), "RADIUS": field.radius}
        )

        found = int(table["found"].sum())
        if has_curve and min(found, len(table) - found) < LEAST_VERDICTS:
            notice(
                f"{found:,} of {len(table):,} sources were found, which leaves the selection function "
                "poorly measured; add rounds, or inject around the threshold"
            )
        table.meta |= notices_meta()
        function = SelectionFunction(table, job.maps.arrays) if has_curve else None
        trials = Trials(table)
        trials.selection = function
        if output is not None:
            write_table(trials, output, overwrite)
        if trials.selection is not None and selection is not None:
            trials.selection.save(selection, overwrite=overwrite)
        if trials.selection is not None and map is not None:
            trials.selection.sensitivity_map(output=map, overwrite=overwrite)
        if first_sky is not None:
            _first_sky(job, observation).save(first_sky, overwrite)
    return trials


def _population(flux: ValuesInput, counts: ValuesInput, index: ValuesInput, grid: int | None) -> Population:
    if flux is not None and counts is not None:
        raise InputError("give --flux or --counts, not both")
    if grid is not None:
        check_range("grid", grid, *placing.GRID_RANGE)
        if grid & (grid - 1):
            raise InputError(f"--grid must be a power of two, not {grid}")

    def as_flux(value: Any) -> float:
        return float(value.to_value(FLUX, [(FLUX * u.ph, FLUX)]) if hasattr(value, "unit") else value)

    def parsed(option: str, given: Any, high: float, number: Any) -> Values | None:
        return None if given is None else parse_values(option, given, (0, high), number)

    indices = parse_values("index", index, INDEX_RANGE, is_logarithmic=False)
    return Population(
        grid or 0, parsed("flux", flux, 1, as_flux), parsed("counts", counts, 1e7, float), indices
    )


def _set_up(
    tasks: Runner, search: Repeat, population: Population, flaring: Flaring | None, seed: int
) -> tuple[Rounds, Observation]:
    """Search the real photons, and return the job with its state."""
    field = search.dataset.field

    def maps_for(ts: float) -> FieldMaps:
        arrays = tasks.once(lambda: measure_maps(search, ts), "maps")
        return FieldMaps(arrays, field.coverage, field.searched, field.radius)

    if flaring is None:
        return Rounds(search, population, maps_for(search.min_ts), seed), observe(search.dataset)
    assert search.fit is not None
    flares = FlareSearch(search.fit, flaring.settings)
    real = tasks.once(lambda: real_flares(flares), "flares")
    maps = maps_for(float(np.mean(flares.meta(real["chance"])["TS_LIMIT"])))
    job = FlaringRounds(search, population, maps, seed, flaring, real)
    return job, observe_in_time(flares, flaring, maps)


def _has_exposure(photons: PhotonInput, options: DatasetOptions) -> bool:
    given = (options.get(name) for name in ("spacecraft", *EXPOSURE_OPTIONS))
    return "spacecraft" in inherited_options(photons) or any(files is not None for files in given)


def _table(results: list[Arrays], maps: FieldMaps) -> Table:
    values = {name: np.concatenate([result[name] for result in results]) for name in results[0]}
    values["round"] = np.repeat(np.arange(len(results)), [len(result["ra"]) for result in results])
    if not len(values["ra"]):
        raise InputError("no source could be injected: the exposure is zero or unknown in the searched sky")
    place, real = (values["ra"], values["dec"]), maps.sources
    values["glon"], values["glat"] = icrs_to_galactic(*place)
    values["nearest_source"] = np.minimum(nearest(*place, real["ra"], real["dec"])[1][:, 0], 180)
    return Table({name: column(values[name], *COLUMNS[name]) for name in COLUMNS if name in values})


def _first_sky(job: Rounds, observation: Observation) -> Dataset:
    """The real photons and those of round 0, in one new index."""
    dataset, (sources, added) = observation.dataset, job.draw(observation, 0)
    names = list(REQUIRED_COLUMNS)
    if "time" in dataset.columns and dataset.selection.gti is not None:
        names.append("time")
        if "time" not in added:
            clock, added["time"] = clock_of(dataset), generator(job.seed, 0, 1).random(len(added["ra"]))
            for cell, rows in by_cell(cell_of(sources["ra"], sources["dec"])[added["source"]]):
                added["time"][rows] = clock.time_at(cell, added["time"][rows])
    columns = {name: np.concatenate([dataset.column(name), added[name]]) for name in names}
    psf_types = dataset.meta()["PSFTYPES"]
    selection = replace(dataset.selection, has_psf_types=psf_types == "psf")
    options = {name: value for name, value in dataset.options.items() if name != "spacecraft"}
    with running(quiet=True):
        return open_index(Photons(selection, columns), options, ("time",), psf_types)
