"""Photon (FT1) files of Passes 6, 7 and 8."""

from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from ..errors import InputError
from .energies import MEV_PER_UNIT
from .fits_rows import BinaryTable, find_tables, open_stream
from .good_time import gti_in_file
from .photon_source import CHUNK_ROWS, Loader, PhotonSource, pack_identity
from .subspace import stated_cuts

MAX_CHUNK_BYTES = 1 << 24
COLUMNS = {
    "ra": ("RA",),
    "dec": ("DEC",),
    "energy": ("ENERGY",),
    "time": ("TIME",),
    "theta": ("THETA",),
    "zenith": ("ZENITH_ANGLE",),
    "event_class": ("EVENT_CLASS", "CTBCLASSLEVEL"),
    "event_type": ("EVENT_TYPE",),
    "conversion_type": ("CONVERSION_TYPE",),
    "phase": ("PULSE_PHASE",),
}
REQUIRED = ("RA", "DEC", "ENERGY")
_OTHER_PRODUCTS = {
    "SC_DATA": "a spacecraft (FT2) file, which goes with --spacecraft",
    "CTHETABOUNDS": "a livetime cube, which goes with --ltcube",
    "ENERGIES": "a map or cube",
}


class NoEventsError(InputError):
    """A sound FITS file that holds something other than photons."""


def find_events(path: Path, tables: list[BinaryTable]) -> BinaryTable:
    """The table of photons among a file's tables."""
    named = [table for table in tables if table.name == "EVENTS"]
    found = named or [table for table in tables if all(name in table.columns for name in REQUIRED)]
    if not found:
        kind = next((_OTHER_PRODUCTS[table.name] for table in tables if table.name in _OTHER_PRODUCTS), None)
        cause = f"it is {kind}" if kind else "it has no EVENTS table, nor one with RA, DEC and ENERGY"
        raise NoEventsError(f"{path}: is not a photon (FT1) file: {cause}")
    if missing := [name for name in REQUIRED if name not in found[0].columns]:
        raise InputError(f"{path}: the EVENTS table has no column {', '.join(missing)}")
    return found[0]


def has_identity(events: BinaryTable) -> bool:
    """Whether the table has both of the columns that identify a photon."""
    return "RUN_ID" in events.columns and "EVENT_ID" in events.columns


def open_ft1(path: Path, load_bytes: int = 0) -> PhotonSource:
    """Read a photon file's headers and good time. `load_bytes` is as in `find_tables`."""
    primary, tables = find_tables(path, load_bytes)
    events = find_events(path, tables)
    header = primary | events.header
    telescope = str(header.get("TELESCOP", "")).upper()
    if telescope and not any(word in telescope for word in ("GLAST", "FERMI", "LAT")):
        raise InputError(f"{path}: holds events of {telescope!r}, not of the Fermi LAT")
    names = {ours: name for ours, known in COLUMNS.items() for name in known[::-1] if name in events.columns}
    column = events.columns.get(names.get("event_class", ""))
    is_level = column is not None and column.code in "BIJ" and "event_type" not in names
    cuts = stated_cuts(header, str(path), is_level)
    source = PhotonSource(
        str(path),
        events.rows,
        cuts,
        frozenset([*names, *["identity"] * has_identity(events)]),
        partial(_chunks, events, names, _scales(events, names)),
        may_repeat=has_identity(events) or "time" in names,
        is_sequential=events.compressed and events.data is None,
    )
    if "time" in names:
        source.set_good_time(gti_in_file(tables), header)
    return source


def _scales(events: BinaryTable, names: dict[str, str]) -> dict[str, float]:
    """The factors for those columns that are not in MeV or degrees."""
    units = {ours: events.columns[name].unit.lower() for ours, name in names.items()}
    if units["energy"] not in MEV_PER_UNIT:
        raise InputError(
            f"{events.path}: the column ENERGY has the unit {units['energy']!r}, which is no energy"
        )
    scales = {ours: 180 / np.pi for ours, unit in units.items() if unit.startswith("rad")}
    scales["energy"] = MEV_PER_UNIT[units["energy"]]
    return {ours: scale for ours, scale in scales.items() if scale != 1}


def _chunks(
    events: BinaryTable, names: dict[str, str], scales: dict[str, float], start: int, stop: int
) -> Iterator[tuple[int, Loader]]:
    def load(first: int, last: int, raw: np.ndarray | None, wanted: Collection[str]) -> dict[str, np.ndarray]:
        labels = {ours: names[ours] for ours in wanted if ours != "identity"}
        if "identity" in wanted:
            labels |= {"run": "RUN_ID", "event": "EVENT_ID"}
        columns = events.read_columns(first, last, labels, raw)
        if "identity" in wanted:
            columns["identity"] = pack_identity(columns.pop("run"), columns.pop("event"))
        return columns | {
            ours: columns[ours].astype(float) * scales[ours] for ours in scales.keys() & columns
        }

    step = min(CHUNK_ROWS, MAX_CHUNK_BYTES // events.width)
    spans = ((first, min(first + step, stop)) for first in range(start, stop, step))
    if events.compressed:
        with open_stream(events.path) as stream:
            for span in spans:
                yield span[0], partial(load, *span, events.read(*span, stream))
    else:
        for span in spans:
            yield span[0], partial(load, *span, None)
