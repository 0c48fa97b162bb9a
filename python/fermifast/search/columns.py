"""The columns that every catalogue has."""

from collections.abc import Mapping

import astropy.units as u
import numpy as np
from astropy.table import Column, Table
from numpy.typing import NDArray

from ..sky.frames import Floats, icrs_to_galactic
from ..sky.names import source_names

Flags = Mapping[str, NDArray[np.bool_]]


def flag_text(flags: Flags, rows: int) -> NDArray[np.str_]:
    """For each row, the names of its flags, joined by commas."""
    text = np.full(rows, "")
    for name, raised in flags.items():
        text = np.char.add(text, np.where(raised, f"{name},", ""))
    return np.char.rstrip(text, ",") if rows else text


def column(values: object, description: str, unit: object = None, format: str | None = None) -> Column:
    """A column on the memory of `values`."""
    return Column(values, description=description, unit=unit, format=format, copy=False)


def source_table(
    ra: Floats, dec: Floats, r95: Floats, signed_ts: Floats, n_photons: np.ndarray, flags: Flags
) -> Table:
    """The common columns, with names still to be given by `name_rows`."""
    glon, glat = icrs_to_galactic(ra, dec)
    ts = np.abs(signed_ts, dtype=float)
    columns = {
        "ra": column(ra, "Right ascension (ICRS)", u.deg),
        "dec": column(dec, "Declination (ICRS)", u.deg),
        "glon": column(glon, "Galactic longitude", u.deg),
        "glat": column(glat, "Galactic latitude", u.deg),
        "r95": column(r95, "Radius of the 95% error circle", u.deg),
        "ts": column(ts, "Test statistic: twice the gain in log-likelihood"),
        "sigma": column(np.copysign(np.sqrt(ts), signed_ts), "Square root of ts, negative for a deficit"),
        "n_photons": column(n_photons.astype(np.int64), "Photons whose circles cover the position"),
        "flags": column(flag_text(flags, len(ra)), "Warnings, joined by commas"),
    }
    return Table(columns, copy=False)


def name_rows(table: Table) -> Table:
    """Put the column ``name`` first. Rows that have none are named from their positions."""
    given = np.asarray(table.columns.pop("name", np.full(len(table), "")), str)
    names, is_unnamed = given.astype(object), given == ""
    names[is_unnamed] = source_names(*(np.asarray(table[name])[is_unnamed] for name in ("ra", "dec")))
    table.add_column(
        column(names.astype(str), "Name, from the position unless it is a known source's"),
        name="name",
        index=0,
    )
    return table


def by_falling_ts(table: Table) -> Table:
    """The rows in a catalogue's order, with their names."""
    return name_rows(table[np.argsort(-np.asarray(table["ts"]), kind="stable")])


def pass_through(table: Table, positions: Table) -> Table:
    """Name the rows, and add the user's own columns. One that would clash gets the suffix ``_input``."""
    extra = [name for name in positions.colnames if name not in ("ra", "dec")]
    if "name" in extra:
        table.add_column(positions["name"], name="name", index=0)
        extra.remove("name")
    else:
        name_rows(table)
    for name in extra:
        taken, label = {known.lower() for known in table.colnames}, name
        while label.lower() in taken:
            label += "_input"
        table[label] = positions[name]
    return table
