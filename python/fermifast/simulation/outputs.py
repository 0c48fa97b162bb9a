"""What a simulation hands back: photons in files or in memory, the truth, and the exposure."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy import units
from astropy.table import Table

from ..errors import InputError
from ..io import ft1_writer
from ..io.atomic import PathLike, atomic_output, check_output
from ..io.event_classes import CLASS_NUMBERS, generation, is_within
from ..io.exposure_tables import exposure_table, map_positions, plane_energies
from ..io.mission_cards import mission_cards
from ..photons.cut_cards import cut_cards
from ..photons.dataset import Selection
from ..response.drawing import bin_energies, energy_grid
from ..sky.frames import Floats, icrs_to_galactic, lonlat_to_vector
from .model import Columns, Model, take
from .schedule import Schedule
from .sources import FLUX_UNIT
from .survey import FIRST_WEEK, GOOD_PER_WEEK_S, LIVE_FRACTION, START_MET_S, WEEK_S, good_time

EXPOSURE_NSIDE = 32
# The band of the truth's `flux_1gev`, whatever the band of the photons.
GEV_BAND_MEV = (1e3, 1e6)
_WEEKLY_NAME = "lat_photon_weekly_w{}_sim.fits"


def photon_paths(output: PathLike, weeks: int | None, overwrite: bool) -> list[Path]:
    """The one file, or a file for each of `weeks` in a folder, once sure that they can be written."""
    path = Path(output).expanduser()
    if weeks is None:
        if not path.is_dir() and path.suffix.lower() not in (".fits", ".fit"):
            raise InputError(f"{path}: photons go in a FITS file; end its name in .fits, or use --weekly")
        return [check_output(path, overwrite)]
    paths = [path / _WEEKLY_NAME.format(f"{FIRST_WEEK + week:03d}") for week in range(weeks)]
    if not path.is_dir():
        if path.exists():
            raise InputError(f"{path}: is a file, and --weekly needs a folder")
        check_output(path, overwrite)
        return paths
    if stale := sorted(set(path.glob(_WEEKLY_NAME.format("*"))) - set(paths)):
        raise InputError(f"{stale[0]}: is left from a longer simulation; remove it, or use another folder")
    return [check_output(one, overwrite) for one in paths]


def complete(columns: Columns, selection: Selection) -> Columns:
    """Add the columns of an FT1 file that follow from the others."""
    glon, glat = (angle.astype(np.float32) for angle in icrs_to_galactic(columns["RA"], columns["DEC"]))
    return columns | {
        "L": glon,
        "B": glat,
        "EVENT_CLASS": np.full(len(glon), _class_bits(selection), np.uint32),
        "CONVERSION_TYPE": (columns["EVENT_TYPE"] >> 1 & 1).astype(np.int16),
    }


def _class_bits(selection: Selection) -> int:
    """The bits of the selection's class and of every class that contains it."""
    release, kind = selection.pass_version, str(selection.event_class)
    numbers = CLASS_NUMBERS[generation(release)]
    within = [number for outer, number in numbers.items() if is_within(kind, outer, release)]
    return sum(within) if generation(release) == 8 else sum(1 << bit for bit in within)


def write_photons(
    chunks: Iterator[Columns], paths: list[Path], weeks: int, cards: dict, overwrite: bool
) -> None:
    """Write chunks that are in order of time, sharing the weeks equally among the files."""
    pending: Columns | None = next(chunks)

    def until(stop: float) -> Iterator[Columns]:
        nonlocal pending
        while pending is not None:
            rows = int(np.searchsorted(pending["TIME"], stop))
            yield take(pending, slice(rows))
            if rows < len(pending["TIME"]):
                pending = take(pending, slice(rows, None))
                return
            pending = next(chunks, None)

    each = weeks // len(paths)
    paths[0].parent.mkdir(exist_ok=True)
    for first, path in zip(range(0, weeks, each), paths, strict=True):
        with atomic_output(path, overwrite) as scratch:
            rows = until(START_MET_S + (first + each) * WEEK_S)
            ft1_writer.write_ft1(scratch, rows, cards, good_time(first, first + each))


def photon_table(chunks: Iterator[Columns], about: int, cards: dict, gti: Floats) -> Table:
    """About so many photons in memory, with the header's cards and the good time in `meta`."""
    columns: Columns = {}
    filled = 0
    for chunk in chunks:
        columns = columns or {name: np.empty(about, column.dtype) for name, column in chunk.items()}
        for name, column in chunk.items():
            if filled + len(column) > len(columns[name]):
                columns[name] = np.pad(columns[name], (0, len(column) + about // 20))
            columns[name][filled : filled + len(column)] = column
        filled += len(chunk["TIME"])
    known = {name: unit for name, _, unit in ft1_writer.COLUMNS if name in columns} | {"MC_SRC_ID": None}
    table = Table([columns[name][:filled] for name in known], names=list(known), copy=False)
    for name, unit in known.items():
        table[name].unit = unit
    table.meta.update(mission_cards(gti) | cards | {"GTI": gti})
    return table


def truth_table(model: Model, schedule: Schedule, drawn: np.ndarray) -> Table:
    """A row for each source."""
    sources, edges = model.sources, energy_grid(*model.instrument.band)
    fluxes = sources.spectra.fluxes(edges)
    # A source that is given by its photons has the flux that yields them.
    scale = np.where(np.isfinite(sources.count), schedule.factor[: len(sources)] / schedule.depth, 1)
    energy_flux = (scale * (fluxes @ bin_energies(edges)) * units.MeV).to(units.erg) * FLUX_UNIT
    glon, glat = icrs_to_galactic(sources.ra, sources.dec)
    columns = {
        "name": sources.name,
        "ra": sources.ra * units.deg,
        "dec": sources.dec * units.deg,
        "glon": glon * units.deg,
        "glat": glat * units.deg,
        "flux": scale * fluxes.sum(axis=1) * FLUX_UNIT,
        "flux_1gev": scale * sources.spectra.fluxes(energy_grid(*GEV_BAND_MEV)).sum(axis=1) * FLUX_UNIT,
        "energy_flux": energy_flux,
        "index": np.where(
            sources.spectra.curved, _nearest_index(model, edges, fluxes), sources.spectra.index
        ),
        "curved": sources.spectra.curved,
        "spectrum": sources.spectra.kinds,
        "shape": np.array([shape.kind for shape in sources.shape], dtype=str),
        "n_expected": (schedule.factor * model.expected(schedule.edges).sum(axis=1))[: len(sources)],
        "n_photons": drawn,
    }
    if sources.variability.any():
        columns["variability"] = sources.variability
    if np.isfinite(sources.start).any():
        columns |= {"tstart": sources.start * units.s, "tstop": sources.stop * units.s}
    return Table(columns)


def _nearest_index(model: Model, edges: Floats, fluxes: Floats) -> Floats:
    """The index that a fit to each source's photons tends to: the one that gives the same mean ln E."""
    energies = bin_energies(edges)
    area, x = model.emission.response.area.mean(energies).sum(axis=0), np.log(energies / energies[0])
    indices = np.linspace(12, -2, 701)
    trials = np.exp(np.outer(1 - indices, x)) * area
    counts = fluxes * area + np.finfo(float).tiny
    return np.interp(counts @ x / counts.sum(axis=1), trials @ x / trials.sum(axis=1), indices)


def true_exposure(model: Model, schedule: Schedule) -> Table:
    """The exposure of all event types together, over all the true energies that are drawn."""
    selection, response = model.instrument.selection, model.instrument.response
    energies = plane_energies(*model.emission.edges[[0, -1]])
    weeks = model.survey.relative(lonlat_to_vector(*map_positions(EXPOSURE_NSIDE))).sum(axis=1)
    livetime = weeks * GOOD_PER_WEEK_S * LIVE_FRACTION * schedule.depth
    values = np.outer(livetime, response.area.mean(energies).sum(axis=0))
    return exposure_table(
        values, energies, good_time(0, model.survey.weeks), cut_cards(selection, response.name)
    )
