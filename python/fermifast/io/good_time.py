"""Good time intervals from a GTI table, whether in a file or in memory."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from ..errors import InputError
from .fits_rows import BinaryTable, find_tables
from .subspace import time_reference
from .times import MAX_MET_S, time_to_met

GTI_NAMES = ("GTI", "STDGTI")


@dataclass(frozen=True)
class GoodTime:
    """Rows (start, stop), and their `time_reference` as in `Selection`; None if no header tells it."""

    rows: np.ndarray
    time_reference: str | None


def gti_in_file(tables: list[BinaryTable]) -> np.ndarray | None:
    """The rows (start, stop) of the GTI table among a file's tables, unchecked; None if there is none."""
    table = next((table for table in tables if table.name in GTI_NAMES), None)
    if table is None:
        return None
    if "START" not in table.columns or "STOP" not in table.columns:
        raise InputError(f"{table.path}: the GTI table has no START and STOP")
    raw = table.read(0, table.rows)
    with np.errstate(all="ignore"):
        return np.column_stack([table.values(raw, "START"), table.values(raw, "STOP")]).astype(float)


def is_possible(rows: np.ndarray) -> np.ndarray:
    """Whether each row has finite limits, in order."""
    return (np.abs(rows) < MAX_MET_S).all(axis=1) & (rows[:, 1] >= rows[:, 0])


def gti_rows(given: Any) -> np.ndarray:
    """Rows (start, stop) in MET, unchecked, from pairs, an HDU, a gammapy ``GTI`` or a table."""
    given = given.data if hasattr(given, "header") else getattr(given, "table", given)
    labels = given.keys() if hasattr(given, "keys") else getattr(getattr(given, "dtype", None), "names", None)
    try:
        if labels:
            names = {str(label).upper(): label for label in labels}
            return np.column_stack([_seconds(given[names[name]]) for name in ("START", "STOP")])
        rows = np.atleast_2d(_seconds(given))
        if rows.shape[1:] == (2,):
            return rows
    except (ValueError, TypeError, KeyError):
        pass
    raise InputError("good time must be pairs of mission elapsed seconds, or a table with START and STOP")


def _seconds(times: Any) -> np.ndarray:
    return np.asarray(time_to_met(times) if hasattr(times, "jd1") else u.Quantity(times, u.s).value, float)


def parse_gti(given: Any) -> GoodTime:
    """The option `gti`: as for `gti_rows`, or the name of a FITS file with a GTI table."""
    if isinstance(given, str | os.PathLike):
        tables = find_tables(Path(given).expanduser())[1]
        rows, headers = gti_in_file(tables), [table.header for table in tables]
        if rows is None:
            raise InputError(f"{given}: has no GTI table")
    else:
        rows, headers = gti_rows(given), [getattr(given, "header", None) or getattr(given, "meta", {})]
    if not is_possible(rows).all():
        raise InputError("an interval has NaN or impossible limits, or stops before it starts")
    clocks = {time_reference(header) for header in headers if "TIMEREF" in header or "TIMESYS" in header}
    return GoodTime(rows, "SOLARSYSTEM" if "SOLARSYSTEM" in clocks else min(clocks, default=None))
