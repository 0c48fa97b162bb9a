"""Reading CSV and plain-text tables: find the delimiter and the header, then the rows."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from astropy.table import Column, Table

from ..errors import InputError
from ..runtime import notice
from .text import decimal_mark, is_value, plain_minus, text_column, typed_column, unguard_cell

SAMPLE_LINES = 300
BULK_LINES = 5000  # longer files go through numpy's parser where they can
_DELIMITERS = "\t;|,"  # on a tie the earlier wins: a comma may be a decimal mark
_SPACES = " "

_KEY_NAME = re.compile(
    r"_?(ra|dec?|glon|glat|energy)(?![a-z])|(ra|dec?)(j2000|deg|h|d)\b|[lb]$", re.IGNORECASE
)
_LABEL_NAME = re.compile(r"(.*[ _])?(name|source|object|target)", re.IGNORECASE)
_UNIT = re.compile(r"[\[(]?(deg(rees?)?|°|rad|h|hours?|s|[kMGT]eV|h:?m:?s|d:?m:?s|hh:mm:ss|dd:mm:ss)[\])]?")
_TOTAL = re.compile(r"((grand )?totals?|sum):?", re.IGNORECASE)
# A row whose first cell is a failed formula is no comment.
_SPREADSHEET_ERROR = re.compile(r'[ \t"]*#(N/A|NAME\?|(DIV/0|NULL|NUM|REF|VALUE)!)"?[\s,;|]')
_RULE = re.compile(r"[-=+|:\s,;]*|```\w*")
_WORD = re.compile(r"""(?<!\S)"([^"]*)"(?!\S)|(?<!\S)'([^']*)'(?!\S)|(\S+)""")
_DECIMAL_COMMA = re.compile(r"(?<!\S)[+-]?\d+,\d+(?!\S)")
_SPACED_ANGLES = re.compile(
    r"(?<!\S)(\d\d?\s+\d\d?\s+\d\d?(?:\.\d*)?)\s+([+\-−–]?\d\d?\s+\d\d?\s+\d\d?(?:\.\d*)?)(?!\S)"
)


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    names: list[str] | None
    units: list[str]
    first_line: int  # of the data, counted from 0


def parse_delimited(text: str, label: str, text_names: Collection[str] = ()) -> Table:
    """A table from CSV or plain text. Without a header the columns are col1, col2, ...

    `label` names the file in messages. The columns in `text_names` stay text whatever they hold.
    """
    try:
        layout = _find_layout(text, label)
        table = _read_in_bulk(text, layout, label, text_names)
        if table is None:
            table = _read_rows(text, layout, label, text_names)
    except csv.Error as error:
        raise InputError(f"{label}: is not a readable table; look for an unclosed quote ({error})") from None
    for column, unit in zip(table.itercols(), layout.units, strict=False):
        if re.fullmatch("deg|rad|h|s|[kMGT]eV", unit.strip("[]()")):
            column.unit = unit.strip("[]()")
    return table


def _head(text: str, count: int) -> list[str]:
    return text[: 2000 * count].split("\n", count)[:count]


def _is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith("#") and not _SPREADSHEET_ERROR.match(line)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == _SPACES:
        return ["".join(groups) for groups in _WORD.findall(re.sub(r"\s#\s.*", "", line))]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _choose_delimiter(lines: list[str]) -> str:
    rows = [line for line in lines if len(re.findall(r"\d+", line)) >= 2] or lines[-1:]

    def agreement(delimiter: str) -> int:
        widths = Counter(len(_split(line, delimiter)) for line in lines)
        return max((count for width, count in widths.items() if width > 1), default=0)

    usable = [d for d in _DELIMITERS if 2 * sum(len(_split(row, d)) > 1 for row in rows) >= len(rows)]
    best = max(usable, key=agreement, default=_SPACES)
    if best == "," and 2 * sum(len(_DECIMAL_COMMA.findall(row)) >= 2 for row in rows) >= len(rows):
        return _SPACES
    # Tabs that only line columns up come in varying numbers.
    return _SPACES if best == "\t" and agreement(_SPACES) > agreement(best) else best


def _find_layout(text: str, label: str) -> _Layout:
    head = _head(text, 10 * SAMPLE_LINES)
    stated = re.fullmatch(r'"?sep=(.)"?[,;]*', head[0])
    content = [
        (number, line)
        for number, line in enumerate(head)
        if not (_RULE.fullmatch(line) or _is_comment(line) or (stated and number == 0))
    ][:SAMPLE_LINES]
    if not content:
        raise InputError(f"{label}: is empty")
    delimiter = stated[1] if stated else _choose_delimiter([line for _, line in content])
    rows = [(number, _split(line, delimiter)) for number, line in content]
    start = next((i for i, (_, cells) in enumerate(rows) if sum(map(is_value, cells)) >= 2), len(rows))
    # A title may hold numbers too, so a line of known column names counts wherever it is near the top.
    keyed = [i for i, (_, cells) in enumerate(rows[: start + 5]) if _has_key_names(cells)]
    keyed = [i for i in keyed if i < start][-1:] or keyed[:1]
    if not keyed:
        for line in reversed(head[: rows[start][0]] if start < len(rows) else []):
            names = _split(line.strip().lstrip("#").strip(), delimiter)
            if len(names) < 2:
                names = _split(line.strip().lstrip("#"), _SPACES)
            if _is_comment(line) and _has_key_names(names):
                numbered = line.strip().startswith("#" + delimiter) and delimiter != _SPACES
                return _Layout(
                    delimiter, ["number", *names[1:]] if numbered and not names[0] else names, [], rows[0][0]
                )
        width = len(rows[min(start, len(rows) - 1)][1])
        keyed = [i for i in range(start) if 2 * sum(map(bool, rows[i][1])) > width][:1]
    if not keyed:
        if start == len(rows):
            raise InputError(f"{label}: holds no table")
        if start:
            notice(f"{label}: the text above line {rows[start][0] + 1} is taken as a title")
        return _Layout(delimiter, None, [], rows[start][0])
    number, names = rows[keyed[0]]
    below = rows[keyed[0] + 1 : keyed[0] + 2]
    if below and any(map(_UNIT.fullmatch, below[0][1])) and not any(map(is_value, below[0][1])):
        units = below[0][1]
        return _Layout(delimiter, names, units if len(units) == len(names) else [], below[0][0] + 1)
    if delimiter == _SPACES:
        names = re.sub(r"\0(?=[\[(])", " ", "\0".join(names)).split("\0")  # "RA (deg)" is one name
    return _Layout(delimiter, names, [], number + 1)


def _has_key_names(cells: list[str]) -> bool:
    return sum(bool(_KEY_NAME.match(cell)) for cell in cells) >= 2 and sum(map(is_value, cells)) < 2


def _records(text: str, layout: _Layout) -> Iterator[tuple[int, list[str]]]:
    """The data rows with their line numbers; comments, rules and repeats of the header are left out."""
    lines = text.split("\n")[layout.first_line :]
    if layout.delimiter == _SPACES:
        for number, line in enumerate(lines, layout.first_line + 1):
            if not (_RULE.fullmatch(line) or _is_comment(line)):
                cells = _split_words(line, layout.names)
                if cells != layout.names:
                    yield number, cells
        return

    def uncommented() -> Iterator[str]:
        for line in lines:
            is_comment = re.match(r"\s*#", line) and _is_comment(line) and not _is_numbered_row(line, layout)
            yield "\n" if is_comment else line + "\n"

    reader = csv.reader(uncommented(), delimiter=layout.delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if cells != layout.names and not _RULE.fullmatch("".join(cells)):
            if cells[-1].count("\n") and reader.line_num == len(lines) and text.count('"') % 2:
                raise csv.Error("it runs to the end of the file")
            yield layout.first_line + reader.line_num, cells


def _is_numbered_row(line: str, layout: _Layout) -> bool:
    """Whether a line that begins with # is a row whose name is like '#12', and no comment."""
    named = bool(layout.names and _LABEL_NAME.fullmatch(layout.names[0]))
    return named and bool(re.match(rf"#\d+{re.escape(layout.delimiter)}", line))


def _split_words(line: str, names: list[str] | None) -> list[str]:
    """Split on spaces, keeping together '05 34 31.9' and a name like '3C 273'."""
    cells = _split(line, _SPACES)
    if names and len(cells) <= len(names):
        return cells
    cells = _split(_SPACED_ANGLES.sub(r'"\1" "\2"', line, count=1), _SPACES)
    exact = [is_value(cell) and not plain_minus(cell).lstrip("+-").isdigit() for cell in cells]
    if names is None:
        # The name is all that stands before the first two values that cannot be part of one.
        pairs = (i for i in range(len(cells) - 1) if exact[i] and (exact[i + 1] or is_value(cells[i + 1])))
        end = next(pairs, 0)
        named = end > 1 and not all(map(is_value, cells[:end]))
        return [" ".join(cells[:end]), *cells[end:]] if named else cells
    at = next((i for i, name in enumerate(names) if _LABEL_NAME.fullmatch(name)), None)
    if at is None or len(cells) <= len(names):
        return cells
    end = at + 1 + len(cells) - len(names)
    if any(exact[at + 1 : end]) or (is_value(cells[end - 1]) and end < len(cells) and not exact[end]):
        return cells
    return [*cells[:at], " ".join(cells[at:end]), *cells[end:]]


def _unique_names(names: list[str], label: str) -> list[str]:
    result: list[str] = []
    for position, given in enumerate(names, 1):
        name = " ".join(unguard_cell(given).split()) or f"col{position}"
        if name in result and _KEY_NAME.match(name):
            raise InputError(f"{label}: has two columns named {name!r}; rename one")
        while name in result:
            name += f"_{position}"
        result.append(name)
    return result


def _read_rows(text: str, layout: _Layout, label: str, text_names: Collection[str]) -> Table:
    records = list(_records(text, layout))
    if len(records) > 2 and _TOTAL.fullmatch(records[-1][1][0]):
        notice(f"{label}: line {records.pop()[0]} is a spreadsheet's total, and is left out")
    header = layout.names or [""] * (len(records[0][1]) if records else 0)
    width = len(header)
    for number, cells in records:
        if any(cells[width:]):
            raise InputError(
                f"{label}: line {number} has {len(cells)} fields where {width} are expected; "
                "put quotes around values that hold the delimiter"
            )
    mark = decimal_mark([cell for _, cells in records[:SAMPLE_LINES] for cell in cells])
    table = Table()
    for position, name in enumerate(_unique_names(header, label)):
        cells = [row[position] if position < len(row) else "" for _, row in records]
        if not header[position] and not any(cells):
            continue
        as_text = name in text_names or name.lower().endswith("name")
        column = text_column(cells) if as_text else typed_column(cells, mark)
        # A note may be left off the end of a line; a number that is missing may have shifted the others.
        short = next(((number, len(row)) for number, row in records if len(row) <= position), None)
        if short and (as_text or column.dtype.kind != "U"):
            raise InputError(f"{label}: line {short[0]} has {short[1]} fields where {width} are expected")
        table[name] = column
    return table


def _read_in_bulk(text: str, layout: _Layout, label: str, text_names: Collection[str]) -> Table | None:
    """Parse a long, regular file in C, with the types of its first lines; None for any other file."""
    if text.count("\n") < BULK_LINES or layout.names is None:
        return None
    opening = "\n".join(_head(text, layout.first_line + SAMPLE_LINES)[:-1])
    try:
        sample = _read_rows(opening, layout, label, text_names)
    except (InputError, csv.Error):
        return None
    kinds = [column.dtype.kind for column in sample.itercols()]
    if len(kinds) != len(layout.names) or text.find("#", len(opening)) >= 0 or not len(sample):
        return None
    rows = [cells for _, cells in islice(_records(opening, layout), SAMPLE_LINES)]
    mark = decimal_mark([cell for cells in rows for cell in cells])
    if (
        mark == ","
        and layout.delimiter != ","
        and set(kinds) <= set("if")
        and text.find(".", len(opening)) < 0
    ):
        text = text.replace(",", ".")
    dtype = [(f"f{i}", {"i": "i8", "f": "f8"}.get(kind, "O")) for i, kind in enumerate(kinds)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            data = np.loadtxt(
                io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8"),
                dtype=dtype,
                delimiter=None if layout.delimiter == _SPACES else layout.delimiter,
                skiprows=layout.first_line,
                quotechar='"',
                comments=None,
                ndmin=1,
            )
    except (ValueError, Warning):
        return None
    table = Table()
    for (field, kind), name in zip(dtype, sample.colnames, strict=True):
        if kind != "O":
            table[name] = Column(data[field])
            continue
        cells = [cell.strip() for cell in data[field]]
        as_text = name in text_names or name.lower().endswith("name")
        table[name] = text_column(cells) if as_text else typed_column(cells, mark)
    return table
