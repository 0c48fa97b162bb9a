"""Columns and settings of a catalogue, whatever their case, type and unit."""

from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table
from numpy.typing import NDArray

from ..sky.frames import Floats
from ..sky.names import source_names
from .positions import name_column

Mask = NDArray[np.bool_]
Text = NDArray[np.str_]

_ERROR_RADII = ("r95", "conf_95_semimajor", "pos_err_95", "pos_r95", "semi_major_axis_95")


def find_column(table: Table, *names: str) -> str | None:
    """The first of these lower-case names that the table has, in its own spelling."""
    spellings = {name.lower(): name for name in reversed(table.colnames) if table[name].ndim == 1}
    return next((spellings[name] for name in names if name in spellings), None)


def numbers(table: Table, *names: str, unit: u.UnitBase | None = None) -> Floats:
    """The first of these columns as finite floats or NaN; in `unit`, if it has one that converts."""
    name = find_column(table, *names)
    if name is None or table[name].dtype.kind not in "iuf":
        return np.full(len(table), np.nan)
    column = table[name]
    values = np.ma.filled(np.ma.asarray(column.data).astype(float), np.nan)
    if unit is not None and column.unit is not None and column.unit.is_equivalent(unit):
        values = values * column.unit.to(unit)
    return np.where(np.isfinite(values), values, np.nan)


def text_values(table: Table, *names: str) -> Text:
    """The first of these columns as text, or empty text."""
    name = find_column(table, *names)
    cells = table[name].tolist() if name else [None] * len(table)
    return np.array(["" if cell is None else str(cell).strip() for cell in cells], dtype=str)


def has_flag(table: Table, flag: str) -> Mask:
    """The rows whose `flags` hold this word."""
    return np.array([flag in cell.split(",") for cell in text_values(table, "flags").tolist()], dtype=bool)


def setting(table: Table, key: str) -> float | None:
    """A number from the run's settings, if it is there."""
    value = table.meta.get(key)
    if not isinstance(value, int | float | np.number):
        return None
    number: Any = value
    return float(number) if abs(number) < 1e300 else None


def error_radii(table: Table) -> Floats:
    """The radius of each row's 95% error circle in degrees, or NaN."""
    r95 = numbers(table, *_ERROR_RADII, unit=u.deg)
    return np.where(r95 > 0, r95, np.nan)


def ts_values(table: Table) -> Floats:
    """Each row's test statistic, or NaN."""
    return numbers(table, "ts") if find_column(table, "ts") else 2 * numbers(table, "log_l")


def row_names(table: Table) -> Text:
    """The names of a table from `read_positions`. A row that has none is named by its position."""
    named = name_column(table)
    names = text_values(table, named.lower()) if named else np.full(len(table), "")
    if all(names):
        return names
    return np.where(names == "", source_names(np.asarray(table["ra"]), np.asarray(table["dec"])), names)
