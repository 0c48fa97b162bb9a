"""Sources from a table: a LAT catalogue, one of ours, or a plain list of positions."""

from pathlib import Path

import numpy as np
from astropy import units as u
from astropy.table import Table

from ..errors import InputError
from ..io.table_columns import (
    error_radii,
    find_column,
    has_flag,
    numbers,
    row_names,
    setting,
    text_values,
    ts_values,
)
from ..sky.frames import Floats
from . import lat_catalogues
from .shapes import KINDS as SHAPES
from .shapes import Shape
from .sources import PARAMETERS, Source
from .spectra import HIGHEST_ENERGY, KINDS, USUAL_INDEX, Spectrum, integrate, ln_shape, starting_norm
from .templates import USUAL_TEMPLATE_SIZE, Template, file_name

_ALIASES = ("match_name", "match_association", "association", "assoc_name", *lat_catalogues.ALIASES)


def table_sources(
    table: Table, extended: Table | None, folders: tuple[Path, ...], label: str
) -> list[Source]:
    """One source for each row of a table from `read_positions`, except those flagged ``hole``.

    `extended` is a LAT catalogue's table of extended sources, and `folders` may hold templates.
    """
    ts = ts_values(table)
    # `probe` passes a LAT catalogue's columns on, after its own.
    if lat_catalogues.is_lat(table.colnames) and not {"index_err", "dnde"} & set(table.colnames):
        kinds, parameters = lat_catalogues.spectra(table, label)
        shapes = lat_catalogues.shapes(table, extended, folders, label)
        ts = np.where(np.isnan(ts), numbers(table, "signif_avg") ** 2, ts)
    else:
        (kinds, parameters), shapes = table_spectra(table), _shapes(table, folders, label)
    norm, index, pivot, beta, exp_index = parameters
    known = np.isfinite(index + pivot + beta + exp_index) & (pivot > 0)
    has_flux = known & (norm > 0) & (norm < np.inf)
    pivot = np.where(pivot > 0, pivot, 1000)
    spectra = map(
        Spectrum,
        np.where(known, kinds, "pl").tolist(),
        np.where(has_flux, norm, starting_norm(pivot)).tolist(),
        np.where(known, index, USUAL_INDEX).tolist(),
        pivot.tolist(),
        np.where(known, beta, 0).tolist(),
        np.where(known, exp_index, 0).tolist(),
    )
    columns = (row_names(table), table["ra"], table["dec"], error_radii(table), ts, has_flux)
    fixed = [PARAMETERS.intersection(cell.split(",")) for cell in text_values(table, "fixed").tolist()]
    parts = (spectra, shapes, table_aliases(table), fixed, has_flag(table, "hole"))
    rows = zip(*(column.tolist() for column in columns), *parts, strict=True)
    return [
        Source(name, ra, dec, spectrum, shape, aliases, r95, ts, fixed, has_flux=has_flux)
        for name, ra, dec, r95, ts, has_flux, spectrum, shape, aliases, fixed, is_hole in rows
        if not is_hole
    ]


def table_aliases(table: Table) -> list[tuple[str, ...]]:
    """The associations that each row's columns state."""
    columns = [text_values(table, name).tolist() for name in _ALIASES if find_column(table, name)]
    listed = [cell.split("; ") for cell in text_values(table, "aliases").tolist()]
    rows = zip(listed, *columns, strict=True)
    return [tuple(filter(None, dict.fromkeys((*first, *others)))) for first, *others in rows]


def _is_ours(table: Table) -> bool:
    is_stated = str(table.meta.get("CREATOR", "")).startswith("fermifast")
    return is_stated or bool({"index_err", "dnde"} & set(table.colnames))


def table_spectra(table: Table) -> tuple[np.ndarray, tuple[Floats, ...]]:
    """The kinds, and the numbers in the order of `Spectrum`. The norm is NaN where no flux is given."""
    # In other people's tables, `index` is as often a row number.
    ours = _is_ours(table)
    index = numbers(table, *(["index"] if ours else []), "pl_index", "powerlaw_index", "spectral_index")
    alpha, beta, exp_index = (numbers(table, name) for name in ("alpha", "beta", "exp_index"))
    pivot, stated = numbers(table, "pivot_energy", unit=u.MeV), text_values(table, "spectrum")
    kinds = np.where(np.isin(stated, KINDS), stated, np.where(beta != 0, "lp", "pl"))
    beta, exp_index = np.where(kinds == "pl", 0, beta), np.where(kinds == "plec", exp_index, 0)
    fitted = ours & np.isfinite(alpha + beta + exp_index) & (pivot > 0)
    index = np.where(fitted, alpha, np.where(np.abs(index) < 10, index, USUAL_INDEX))
    beta, exp_index = np.where(fitted, beta, 0), np.where(fitted, exp_index, 0)
    emin, emax = setting(table, "EMIN") or 0, setting(table, "EMAX") or HIGHEST_ENERGY
    norm = np.where(fitted, numbers(table, "dnde", unit=u.Unit("cm-2 s-1 MeV-1")), np.nan)
    pivot = np.where(pivot > 0, pivot, max(min(1000, emax), 2 * emin))
    if 0 < emin < emax:
        shape = [values[:, None] for values in (index, beta, exp_index)]
        with np.errstate(all="ignore"):
            unit_flux = integrate(lambda e: np.exp(ln_shape(np.log(e / pivot[:, None]), *shape)), emin, emax)
            norm = np.where(norm > 0, norm, numbers(table, "flux", unit=u.Unit("cm-2 s-1")) / unit_flux)
    return np.where(fitted, kinds, "pl"), (norm, index, pivot, beta, exp_index)


def _shapes(table: Table, folders: tuple[Path, ...], label: str) -> list[Shape]:
    sizes, stated = numbers(table, "extension", unit=u.deg), text_values(table, "shape")
    is_extended = has_flag(table, "extended") | _is_ours(table)
    kinds = np.where(np.isin(stated, SHAPES), stated, np.where(is_extended, "gaussian", "point"))
    sizes = np.where((kinds == "template") & ~(sizes > 0), USUAL_TEMPLATE_SIZE, sizes)
    files, shapes = text_values(table, "template"), [Shape()] * len(table)
    for row in np.flatnonzero((kinds != "point") & (sizes > 0)):
        template = Template(file_name(files[row]), folders) if kinds[row] == "template" else None
        try:
            shapes[row] = Shape(str(kinds[row]), float(sizes[row]), template)
        except InputError as error:
            raise InputError(f"{label}: row {row + 1}: {error}") from None
    return shapes
