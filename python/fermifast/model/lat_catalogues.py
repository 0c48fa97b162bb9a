"""The spectra and shapes of the LAT team's catalogues: 2FHL, 3FGL, 3FHL, the 4FGL releases and FL16Y."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.table import Column, Table

from ..errors import InputError
from ..io.table_columns import find_column, numbers, text_values
from ..runtime import notice
from ..sky.frames import Floats
from ..sky.names import name_key
from .images import R68_OVER_SIGMA
from .shapes import Shape
from .spectra import integrate, local_cutoff
from .templates import Outline, Template, file_name

ALIASES = (
    *("assoc1", "assoc", "assoc2", "extended_source_name", "assoc_tev", "tevcat_name"),
    *("assoc_4fgl", "assoc_fgl", "assoc_fhl", "3fgl_name", "2fgl_name", "1fgl_name", "1fhl_name"),
)
_KINDS = {"PowerLaw": "pl", "LogParabola": "lp", "PLExpCutoff": "plec", "PLSuperExpCutoff": "plec"}
_BAND_OF_2FHL = (5e4, 2e6)  # MeV


def is_lat(columns: Iterable[str]) -> bool:
    """Whether these are the columns of a LAT catalogue."""
    names = {name.lower() for name in columns}
    has_density = any(name.endswith("flux_density") for name in names)
    return (has_density and {"spectrumtype", "pivot_energy"} <= names) or {
        "flux50",
        "spectral_index",
    } <= names


def read_tables(hdus: fits.HDUList) -> tuple[Table, Table | None] | None:
    """The sources and the extended sources of an open file, if it is a LAT catalogue."""
    tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU)]
    if (
        not tables
        or not is_lat(tables[0].columns.names)
        or "fermifast" in str(tables[0].header.get("CREATOR"))
    ):
        return None
    extended = next((hdu for hdu in tables if name_key(hdu.name) == "extendedsources"), None)
    return _scalar_columns(tables[0]), None if extended is None else _scalar_columns(extended)


def _scalar_columns(hdu: fits.BinTableHDU) -> Table:
    """Several times as fast as `Table.read`, which also converts the histories and the errors."""
    columns = []
    for column in hdu.columns:
        if not column.name.startswith("Unc_") and (values := np.asarray(hdu.data[column.name])).ndim == 1:
            text = values.dtype.kind == "S"
            unit = column.unit if column.unit in ("deg", "MeV", "GeV") else None
            columns.append(Column(_text(values) if text else values, column.name, unit=unit, copy=False))
    return Table(columns, copy=False)


def _text(values: np.ndarray) -> np.ndarray:
    """Bytes as Latin-1, by widening each to the four bytes of a numpy character."""
    codes = np.ascontiguousarray(values).view(np.uint8).astype(np.uint32)
    return codes.view(f"U{values.itemsize}")


def spectra(table: Table, label: str) -> tuple[np.ndarray, tuple[Floats, ...]]:
    """Each row's kind of spectrum, and its numbers in the order of `Spectrum`."""
    zero = np.zeros(len(table))
    if not find_column(table, "spectrumtype"):
        index, scale = numbers(table, "spectral_index"), 2 * _BAND_OF_2FHL[0]
        norm = numbers(table, "flux50") / integrate(lambda e: (e / scale) ** -index[:, None], *_BAND_OF_2FHL)
        return np.full(len(table), "pl"), (norm, index, zero + scale, zero, zero)
    types = text_values(table, "spectrumtype").tolist()
    if unknown := {name for name in types if name.rstrip("234") not in _KINDS}:
        raise InputError(f"{label}: has the unknown SpectrumType {min(unknown)!r}")
    kinds = np.array([_KINDS[name.rstrip("234")] for name in types], dtype=str)

    def by_kind(pl: Floats, lp: Floats, plec: Floats) -> Floats:
        return np.select([kinds == "pl", kinds == "lp"], [pl, lp], plec)

    # 3FHL has GeV in the pivot and the density. Where the units are lost, its Bayesian blocks tell it.
    unit, is_3fhl = (
        table[find_column(table, "pivot_energy")].unit,
        find_column(table, "variability_bayesblocks"),
    )
    mev = 1000 if unit == u.GeV or (unit is None and is_3fhl) else 1
    pivot = numbers(table, "pivot_energy") * mev
    norm = by_kind(*(numbers(table, f"{k}_flux_density", "flux_density") for k in ("pl", "lp", "plec"))) / mev
    pl, lp, plec = (numbers(table, f"{kind}_index", "spectral_index") for kind in ("pl", "lp", "plec"))
    if is_3fhl:  # its Spectral_Index is always the log-parabola's
        pl = numbers(table, "powerlaw_index")
    b = numbers(table, "plec_exp_index", "exp_index")
    with np.errstate(all="ignore"):
        if find_column(table, "plec_indexs"):  # since 4FGL-DR3
            plec, bend = numbers(table, "plec_indexs"), numbers(table, "plec_expfactors") / 2
        elif find_column(table, "plec_expfactor"):  # exp(-a E^b)
            plec, bend = local_cutoff(plec, numbers(table, "plec_expfactor") * pivot**b, b)
        else:  # 3FGL: exp(-(E / Cutoff)^b)
            b = np.where(np.array(types) == "PLExpCutoff", 1, b)
            plec, bend = local_cutoff(plec, (pivot / numbers(table, "cutoff", unit=u.MeV)) ** b, b)
    beta = by_kind(zero, numbers(table, "lp_beta", "beta"), bend)
    return kinds, (norm, by_kind(pl, lp, plec), pivot, beta, by_kind(zero, zero, b))


def shapes(table: Table, extended: Table | None, folders: tuple[Path, ...], label: str) -> list[Shape]:
    """Each row's shape, from the catalogue's table of extended sources."""
    keys = text_values(table, "extended_source_name")
    is_2fhl = not find_column(table, "spectrumtype")
    if is_2fhl:
        names = text_values(table, "source_name")
        keys = np.where(np.char.endswith(names, "e"), names, "")
    # 2FHL counts its position angles from the west, the others from the north.
    known = {} if extended is None else _extended_shapes(extended, folders, 90 if is_2fhl else 0)
    result, missing = [Shape()] * len(table), []
    for row in np.flatnonzero(keys != ""):
        if shape := known.get(name_key(keys[row])):
            result[row] = shape
        else:
            missing.append(keys[row])
    if missing:
        notice(
            f"{label} gives no shape for {len(missing)} of its extended sources, such as {missing[0]}, "
            "so they are points; use the catalogue's own FITS file"
        )
    return result


def _extended_shapes(table: Table, folders: tuple[Path, ...], north: float) -> dict[str, Shape]:
    texts = ("source_name", "model_form", "spatial_function", "spatial_filename")
    sizes = ("model_semimajor", "model_semiminor", "model_posang")
    columns = [text_values(table, name) for name in texts] + [numbers(table, name) for name in sizes]
    result = {}
    for name, form, function, file, major, minor, angle in zip(*(c.tolist() for c in columns), strict=True):
        if not 1e-6 < major <= 180:
            continue
        minor = minor if 0 < minor <= 180 else major
        kind = "gaussian" if "gauss" in (function + form).lower() else "disk"
        # A Gaussian's size is the radius that holds 68% of it.
        scale = 1 / R68_OVER_SIGMA if kind == "gaussian" else 1
        is_round = form.lower() in ("disk", "2d gaussian") and minor == major
        if function.startswith("Radial") or (is_round and function != "SpatialMap"):
            file = ""
        if not file and minor == major:
            result[name_key(name)] = Shape(kind, major * scale)
        else:
            outline = Outline(kind, major * scale, minor * scale, float(np.nan_to_num(angle - north)))
            result[name_key(name)] = Shape("template", major, Template(file_name(file), folders, outline))
    return result
