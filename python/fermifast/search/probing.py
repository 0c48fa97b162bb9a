"""`probe` and `weights`: what the photons say at given positions."""

import re
from typing import Any, Unpack

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..errors import InputError
from ..indexing.indexed import WALK_MARGIN, Indexed
from ..indexing.options import PhotonInput, PhotonOptions
from ..io.atomic import PathLike, check_output
from ..io.positions import name_column, read_positions
from ..io.tables import check_table_output, write_table
from ..runtime import notice, notices_meta, running, thread_count
from ..sky.frames import Floats, lonlat_to_vector, separation, vector_to_lonlat
from ..sky.region import Region, parse_region
from . import deep, flat
from .columns import column, pass_through, source_names
from .deep_table import deep_meta, deep_table
from .field import field_of
from .methods import check_method, open_for
from .outputs import check_distinct

# Sources this many degrees beyond the outermost position, plus a photon's radius, are in the model.
MODEL_MARGIN = 3.0
# Each source adds a column to the copy of an FT1 file, and a FITS table holds 999.
MAX_WEIGHT_COLUMNS = 900


def probe(
    photons: PhotonInput,
    positions: Any,
    *,
    method: str = "deep",
    refine: bool = False,
    output: PathLike | None = None,
    no_edges: bool = False,
    ltcube: PathLike | None = None,
    exposure: Any = None,
    diffuse: PathLike | None = None,
    isotropic: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
    **options: Unpack[PhotonOptions],
) -> Table:
    """Measure a source at each of the given positions.

    With ``deep``, the other sources around are found first and held in the model. Where a position has a
    TS under 9 its index is fixed at 2; every row has 95% upper limits.

    Parameters
    ----------
    positions
        A file or table of positions, a ``SkyCoord``, or a pair of arrays (ra, dec) in degrees.
    refine
        Move each position to the likelihood's nearest maximum, and give its error.

    The other arguments are those of `detect`.

    Returns
    -------
    Table
        One row for each position, in order, followed by the positions' own columns.
    """
    inputs = deep.Inputs(ltcube, exposure, diffuse, isotropic)
    check_method(method, inputs.given())
    if output is not None:
        check_table_output(output, overwrite)
        check_distinct({"--output": output}, photons)
    with running(threads, quiet):
        given, ra, dec = read_given(positions)
        index = open_for(method, photons, options)
        check_covered(index, ra, dec)
        meta = {"METHOD": method} | field_of(index, None, no_edges).meta() | inputs.meta()
        if method == "flat":
            sky = index.sky_near(ra, dec, WALK_MARGIN + 6 * flat.MAX_SHIFT * refine)
            table = flat.probe(sky, field_of(index, None, no_edges), ra, dec, refine)
        else:
            fit = fit_around(index, ra, dec, no_edges, inputs, merge=True)
            table = deep_table(fit, fit.probe(ra, dec, refine), with_limits=True)
            meta |= deep_meta(fit)
            _blank_outside(table, ~index.selection.coverage.contains(ra, dec))
            if not refine:
                table["ra"][:], table["dec"][:] = ra, dec
        table = pass_through(table, given)
        table.meta = index.meta() | meta | notices_meta()
        if output is not None:
            write_table(table, output, overwrite)
    return table


def weights(
    photons: PhotonInput,
    positions: Any,
    *,
    output: PathLike | None = None,
    ltcube: PathLike | None = None,
    exposure: Any = None,
    diffuse: PathLike | None = None,
    isotropic: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
    **options: Unpack[PhotonOptions],
) -> Table:
    """Each photon's probability of coming from the source at each position, by the deep model.

    Parameters
    ----------
    output
        A copy of the one FT1 file that `photons` names, with a column of weights named after each source.

    The other arguments are those of `probe`.

    Returns
    -------
    Table
        One row for each pair of a source and a photon within its reach. ``source`` is the position's row;
        ``meta["SOURCES"]`` lists the names. ``row`` is the photon's row in the input, from 0, counted on
        through several inputs; an index has none.
    """
    files = list(photons) if isinstance(photons, list | tuple) else [photons]
    with running(threads, quiet):
        given, ra, dec = read_given(positions)
        names = _column_names(given, ra, dec)
        if output is not None:
            _check_copy(files, output, overwrite, len(names))
        index = open_for("deep", photons, options, keep=("identity", "time", "row"))
        check_covered(index, ra, dec)
        inputs = deep.Inputs(ltcube, exposure, diffuse, isotropic)
        fit = fit_around(index, ra, dec, False, inputs, merge=False)
        pairs = fit.model.adopt(fit.sky, fit.probe(ra, dec, False), thread_count())
        rows, values = (np.concatenate(parts) for parts in zip(*pairs, strict=True))
        source = np.repeat(np.arange(len(pairs)), [len(part) for part, _ in pairs])
        table = Table({"source": column(source, "Row of the positions")})
        table["weight"] = column(values, "Probability that the photon is the source's")
        for name, unit in (
            ("row", None),
            ("identity", None),
            ("time", u.s),
            ("energy", u.MeV),
            ("ra", u.deg),
            ("dec", u.deg),
        ):
            if name in index.columns:
                table[name] = column(index.column(name, rows), f"The photon's {name}", unit)
        table.meta = index.meta() | inputs.meta() | {"METHOD": "deep", "SOURCES": names}
        table.meta |= notices_meta()
        if output is not None:
            _write_copy(files[0], output, table, overwrite)
    return table


def region_around(index: Indexed, ra: Floats, dec: Floats) -> Region | None:
    """A circle that holds the covered positions and their neighbours; None if it takes the whole sky."""
    covered = index.selection.coverage.contains(ra, dec)
    middle = vector_to_lonlat(lonlat_to_vector(ra[covered], dec[covered]).sum(axis=0))
    radius = separation(*middle, ra[covered], dec[covered]).max() + MODEL_MARGIN + index.median_radius
    return parse_region(f"circle({middle[0]:.3f},{middle[1]:.3f},{radius:.3f})") if radius < 90 else None


def fit_around(
    index: Indexed, ra: Floats, dec: Floats, no_edges: bool, inputs: deep.Inputs, merge: bool
) -> deep.Fit:
    """The deep model, with the sources of a circle that holds the covered positions."""
    fit = deep.prepare(index, field_of(index, region_around(index, ra, dec), no_edges), inputs, merge=merge)
    fit.search()
    return fit


def read_given(positions: Any) -> tuple[Table, Floats, Floats]:
    given = read_positions(positions)
    if not len(given):
        raise InputError(f"{positions if isinstance(positions, str) else 'the positions'}: holds no position")
    if "name" not in given.colnames and (label := name_column(given)):
        given["name"] = given[label]
    return given, np.ascontiguousarray(given["ra"], float), np.ascontiguousarray(given["dec"], float)


def check_covered(index: Indexed, ra: Floats, dec: Floats) -> None:
    coverage = index.selection.coverage
    outside = np.count_nonzero(~coverage.contains(ra, dec))
    if outside == len(ra):
        raise InputError(f"every position lies outside the photons, which cover {coverage}")
    if outside:
        notice(f"{outside:,} of {len(ra):,} positions lie outside the photons' {coverage}, and are flagged")


def _blank_outside(table: Table, outside: np.ndarray) -> None:
    """Beyond the field only wings are seen, and no flux or limit from them can be trusted."""
    for name in table.colnames:
        if name.startswith(("n_source", "flux", "energy_flux", "band_flux", "index")):
            table[name][outside] = np.nan


def _column_names(given: Table, ra: Floats, dec: Floats) -> list[str]:
    """The sources' names without spaces, as the Fermitools write them for pulsar timing."""
    fallback = source_names(ra, dec)
    names = np.ma.filled(given["name"].astype(str), "") if "name" in given.colnames else fallback
    plain = [re.sub(r"[^\w+.-]", "", name, flags=re.ASCII)[:60] for name in names]
    plain = [name or other.replace(" ", "") for name, other in zip(plain, fallback, strict=True)]
    upper = [name.upper() for name in plain]
    return [name if upper.index(upper[k]) == k else f"{name}_{k + 1}" for k, name in enumerate(plain)]


def _check_copy(files: list[Any], output: PathLike, overwrite: bool, sources: int) -> None:
    from pathlib import Path

    from ..io.fits_rows import is_fits

    check_output(output, overwrite)
    check_distinct({"--output": output}, files)
    if len(files) != 1 or not isinstance(files[0], str | Path):
        raise InputError(f"{output}: is a copy of one FT1 file, so give exactly one as the photons")
    if Path(files[0]).exists() and not (Path(files[0]).is_file() and is_fits(Path(files[0]))):
        raise InputError(f"{files[0]}: is not an FT1 file, so it cannot be copied with weights")
    if sources > MAX_WEIGHT_COLUMNS:
        raise InputError(f"{output}: can hold the weights of {MAX_WEIGHT_COLUMNS} sources, not {sources:,}")


def _write_copy(source: PathLike, output: PathLike, table: Table, overwrite: bool) -> None:
    from ..io.ft1_copy import copy_with_columns

    rows, place = np.unique(table["row"], return_inverse=True)
    dense = np.zeros((len(table.meta["SOURCES"]), len(rows)), np.float32)
    dense[table["source"], place] = table["weight"]
    copy_with_columns(source, output, rows, dict(zip(table.meta["SOURCES"], dense, strict=True)), overwrite)
