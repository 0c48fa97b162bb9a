"""SIMBAD's text exports: the list of objects with any delimiter, and the page of a single object."""

import csv
import re

import numpy as np
from astropy.table import Column, Table

from ..errors import InputError
from ..runtime import notice
from ..sky.frames import Floats
from .angles import column_degrees, split_position
from .text import MISSING, decimal_mark, text_column, typed_column

# Such as "coord1 (ICRS,J2000/2000)": the frame, the epoch of the proper motion, and the equinox.
_TITLE = re.compile(r"coord\d*\s*\(\s*(\w+)\s*(?:,[^()/\n]*(?:/\s*[JB]?([0-9.]+))?)?\s*\)", re.IGNORECASE)
# SIMBAD's frames by astropy's names, the best first.
_FRAMES = {
    "icrs": "icrs",
    "fk5": "fk5",
    "gal": "galactic",
    "fk4": "fk4",
    "sgal": "supergalactic",
    "ecl": "barycentricmeanecliptic",
}
_PAGE = re.compile(
    r"^Object (.+?) +--- +(\S+) +---.*\s+Coordinates\((\w+),ep=([^,]+),eq=([^)]+)\): *([-+0-9.: ]*)",
    re.MULTILINE,
)
_COUNT = re.compile(r"Number of objects *: *([0-9]+)")
_RULE = re.compile(r"[-=|;,\s]*")
_HEAD_CHARACTERS = 100_000


def read_simbad(text: str, label: str) -> Table | None:
    """The objects in an export; None for any other text."""
    head = text[:_HEAD_CHARACTERS]
    if page := _PAGE.search(head):
        title = "coord1 ({},{}/{})".format(*page.groups()[2:5])
        rows = [[found[1], found[2], found[6].strip()] for found in _PAGE.finditer(text)]
        return _table(["identifier", "typ", title], rows)
    if not _TITLE.search(head):
        return None
    lines = text.split("\n")
    for number, line in enumerate(lines):
        delimiter = max("\t;|,", key=_TITLE.sub("", line).count)
        names = _cells(line, delimiter) if _TITLE.search(line) else []
        if any(map(_TITLE.fullmatch, names)):
            # A table with its own ra only passes SIMBAD's column through.
            return None if "ra" in map(str.lower, names) else _read_list(lines, number, delimiter, label)
    return None


def _cells(line: str, delimiter: str) -> list[str]:
    # SIMBAD quotes nothing, but a spreadsheet that saves the list again does.
    quoted = re.search(rf'(^|{re.escape(delimiter)}) *".*"', line)
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if quoted
        else line.split(delimiter)
    )
    return [" ".join(cell.split()) for cell in cells]


def _read_list(lines: list[str], header: int, delimiter: str, label: str) -> Table:
    names = _cells(lines[header], delimiter)
    while not names[-1]:
        names.pop()
    place = max(i for i, name in enumerate(names) if _TITLE.fullmatch(name))
    # The cells of this column are themselves lists, joined by bars.
    types = names.index("all types") if "all types" in names[:place] and delimiter == "|" else None
    rows, others = [], []
    for number, line in enumerate(lines[header + 1 :], header + 2):
        cells = _cells(line, delimiter)
        # An object's further measurements are on lines whose first cells are blank.
        if _RULE.fullmatch(line) or cells[: len(names)] == names or not any(cells[: place + 1]):
            continue
        if not any(cells[1:]) and len(names) > 1 and not cells[0].isdigit():
            others.append(number)
            continue
        if types is not None and (extra := len(cells) - len(names)) > 0:
            cells[types : types + extra + 1] = ["|".join(cells[types : types + extra + 1])]
        # A line that ends at its position may have been cut inside it.
        if len(cells) < min(place + 2, len(names)):
            raise InputError(
                f"{label}: line {number} has {len(cells)} fields where {len(names)} are expected"
            )
        rows.append((cells + [""] * len(names))[: len(names)])
    if others:
        notice(f"{label}: left out {len(others)} lines that list no object; the first is line {others[0]}")
    stated = sum(int(found[1]) for found in map(_COUNT.match, lines) if found)
    if stated > len(rows):
        notice(f"{label}: lists {len(rows)} of the {stated} objects that it announces")
    return _table(names, rows)


def _table(names: list[str], rows: list[list[str]]) -> Table:
    table, mark = Table(), decimal_mark([cell for row in rows[:300] for cell in row])
    for position, given in enumerate(names):
        # FITS readers warn of a name such as "#bib".
        name = {"#": "number", "": f"col{position + 1}"}.get(given, re.sub("^#", "n_", given))
        while name in table.colnames:
            name += f"_{position + 1}"
        cells = ["" if row[position] == "~" else " ".join(row[position].split()) for row in rows]
        as_text = name in ("identifier", "typed ident") or _TITLE.fullmatch(name)
        table[name] = text_column(cells) if as_text else typed_column(cells, mark)
    return table


def position_column(table: Table) -> str | None:
    """The best of SIMBAD's columns of coordinates, if the table has one."""
    frames = {name: found[1].lower() for name in table.colnames if (found := _TITLE.fullmatch(name))}
    return next((name for frame in _FRAMES for name in frames if frames[name] == frame), None)


def icrs_positions(column: Column, label: str) -> tuple[Floats, Floats]:
    """RA and Dec in degrees from such a column; NaN where SIMBAD has no position."""
    title = _TITLE.fullmatch(column.name)
    assert title is not None
    frame, equinox = _FRAMES[title[1].lower()], title[2]
    cells = [str(cell).strip() for cell in column]
    halves = [("", "") if cell.lower() in MISSING else split_position(cell) for cell in cells]
    hours = frame in ("icrs", "fk5", "fk4")
    # Decimal degrees always have a point, so two bare digits are a position known only to the hour.
    lons = [f"{lon} 00" if hours and re.fullmatch("[0-9]{2}", lon) else lon for lon, _ in halves]
    lon = column_degrees(Column(lons, column.name, str), label, hours)
    lat = column_degrees(Column([lat for _, lat in halves], column.name, str), label)
    if (wrong := (abs(lat) > 90) | (lon < 0) | (lon > 360)).any():
        raise InputError(
            f"{label}: row {wrong.argmax() + 1} has {cells[wrong.argmax()]!r}, which is not on the sky"
        )
    if frame == "icrs":
        return lon, lat
    from astropy.coordinates import SkyCoord

    dated = equinox and frame not in ("galactic", "supergalactic")
    if dated and not re.fullmatch(r"[12][0-9]{3}(\.[0-9]*)?", equinox):
        raise InputError(f"{label}: the column {column.name!r} has no usable equinox")
    date = {"equinox": ("B" if frame == "fk4" else "J") + equinox} if dated else {}
    known = np.isfinite(lon + lat)
    icrs = SkyCoord(lon[known], lat[known], unit="deg", frame=frame, **date).icrs
    lon[known], lat[known] = icrs.ra.deg, icrs.dec.deg
    return lon, lat
