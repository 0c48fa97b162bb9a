"""Checking a command's outputs, and writing its table, the TS map, the residuals and the background."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from .. import _core
from ..datasets.field import Field, pixel_size
from ..errors import InputError
from ..io.atomic import PathLike
from ..io.healpix_maps import write_map
from ..io.tables import check_table_output, write_table
from ..model.sky_model import check_model_output
from ..runtime import notices_meta, reporting, thread_count
from ..sky.region import ALL_SKY, Region
from .deep import Fit
from .flat import SkyMap, default_nside

# The background takes the finest of these grids that needs no more pixels than the whole sky at the coarsest.
BACKGROUND_NSIDES = (512, 256, 128)
# A field's TS map is up to four times finer than the median photon needs, within so many pixels.
MOST_FINER_PIXELS = 250_000

Check = Callable[[PathLike, bool], object]


def check_distinct(outputs: Mapping[str, PathLike | None], inputs: Any = ()) -> None:
    """Refuse to write two outputs, or an output and an input, to one file."""
    given = inputs if isinstance(inputs, list | tuple) else [inputs]
    taken = {Path(path).expanduser().resolve(): "an input" for path in given if isinstance(path, str | Path)}
    for option, path in outputs.items():
        if (
            path is not None
            and (other := taken.setdefault(Path(path).expanduser().resolve(), option)) != option
        ):
            raise InputError(f"{path}: is given as {option} and also as {other}")


def check_outputs(
    inputs: object, overwrite: bool, **outputs: PathLike | tuple[PathLike | None, Check] | None
) -> None:
    """Refuse, before any long work, outputs that clash or cannot be written.

    Each is a table's path under its option's name, or another kind of file's path with its own check.
    """
    if isinstance(model := outputs.get("save_model"), str | os.PathLike):
        outputs["save_model"] = (model, check_model_output)
    pairs = {
        f"--{name.replace('_', '-')}": one if isinstance(one, tuple) else (one, check_table_output)
        for name, one in outputs.items()
    }
    check_distinct({option: path for option, (path, _) in pairs.items()}, inputs)
    for path, check in pairs.values():
        if path is not None:
            check(path, overwrite)


def finish(table: Table, output: PathLike | None, overwrite: bool) -> Table:
    """Put the run's notices in the table's header, and write it if there is an output."""
    table.meta |= notices_meta()
    if output is not None:
        write_table(table, output, overwrite)
    return table


def blank_outside(table: Table, outside: np.ndarray) -> None:
    """Beyond the field only wings are seen, which give no reliable flux or limit."""
    for name in table.colnames:
        if name.startswith(("n_source", "flux", "energy_flux", "band_flux", "dnde", "index")):
            table[name][outside] = np.nan


def map_nside(field: Field) -> int:
    """The grid of the deep method's TS map, whose peaks are as narrow as the sharp photons make them."""
    usual = default_nside(field)
    fitting = (
        n for n in (4 * usual, 2 * usual) if field.searched.area / pixel_size(n) ** 2 <= MOST_FINER_PIXELS
    )
    return next(fitting, usual)


def write_ts_map(
    path: PathLike, found: SkyMap, field: Field, meta: Mapping[str, Any], overwrite: bool
) -> None:
    """Columns TS, and SIGMA, which is negative in a hole. Pixels outside the search are left out."""
    pixels, inside = _pixels_within(found.grid, field.searched)
    signed = found.signed_ts.ravel()[inside]
    columns = {"TS": np.abs(signed), "SIGMA": np.copysign(np.sqrt(np.abs(signed)), signed)}
    write_map(path, found.nside, pixels, columns, meta, overwrite, circle=field.searched.bounding_circle())


def write_residuals(path: PathLike | None, fit: Fit, meta: Mapping[str, Any], overwrite: bool) -> None:
    """If there is a path: columns SIGMA, of the photons less the model, and both of those smoothed."""
    if path is None:
        return
    searched = fit.field.searched
    with reporting("mapping the residuals") as report:
        nside, grid, values = _core.residuals(fit.model, fit.sky, fit.field.region, thread_count(), report)
    pixels, inside = _pixels_within(grid, searched)
    sigma, counts, model = values[inside].T
    per_degree2 = np.float32(np.radians(1) ** 2) / u.deg**2
    columns = {"SIGMA": sigma, "COUNTS": counts * per_degree2, "MODEL": model * per_degree2}
    write_map(path, nside, pixels, columns, meta, overwrite, circle=searched.bounding_circle())


def _pixels_within(grid: _core.Grid, region: Region) -> tuple[np.ndarray | None, np.ndarray | slice]:
    """The numbers of a grid's pixels in a region, or None for the whole sky, and their places in the grid."""
    if region.is_all_sky:
        return None, slice(None)
    pixels = grid.pixels()
    inside = region.contains(*grid.positions(pixels, thread_count()).T)
    return pixels[inside], inside


def write_background(path: PathLike, fit: Fit, meta: Mapping[str, Any], overwrite: bool) -> None:
    """The background as a cube, a column for each energy bin: intensity with an exposure, else photons."""
    coverage = fit.field.coverage
    # The file lists every pixel of this circle.
    circle = coverage.bounding_circle()
    fraction = np.sin(np.radians(circle[2]) / 2) ** 2
    nside = next(n for n in BACKGROUND_NSIDES if n * n * fraction <= 1.001 * BACKGROUND_NSIDES[-1] ** 2)
    grid = _core.Grid(nside, coverage, ALL_SKY, 0.0)
    pixels = grid.pixels()
    ra, dec = grid.positions(pixels, thread_count()).T
    inside = coverage.contains(ra, dec)
    ra, dec, pixels = ra[inside], dec[inside], pixels[inside]
    cube, unit = fit.background(ra, dec), u.sr**-1
    if fit.exposure is not None:
        exposure = fit.exposure.at(ra, dec, fit.energies).sum(axis=1) * np.diff(fit.edges)
        cube = np.divide(cube, exposure, out=np.full_like(cube, np.nan), where=exposure > 0)
        unit = unit / (u.cm**2 * u.s * u.MeV)
    columns = {f"CHANNEL{k}": plane * unit for k, plane in enumerate(cube.T)}
    edges = [float(f"{edge:.6g}") for edge in fit.edges]
    write_map(
        path, nside, pixels, columns, {**meta, "BANDS": edges}, overwrite, circle=circle, energy_edges=edges
    )
