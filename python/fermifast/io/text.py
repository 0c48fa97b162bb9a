"""Bytes to text, and cells of text to typed columns, as people and spreadsheets write them."""

import codecs
import re
from collections.abc import Sequence

import numpy as np
from astropy.table import Column, MaskedColumn

from ..errors import InputError
from ..runtime import notice

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f]")
_ODD_SPACE = re.compile("[\u00a0\u2009\u202f]")
_MINUS = re.compile("[\u2212\u2012\u2013\u2014]")

MISSING = frozenset(
    {"", "~", "no coord.", "-", "--", "...", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"}
)
_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"
_INTEGER = re.compile(r"[+-]?[0-9]+")
_PADDED = re.compile(r"[+-]?0[0-9]+|-0")
_PLAIN = re.compile(rf"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+){_EXPONENT}|inf(?:inity)?)", re.IGNORECASE)
_WITH_POINT = re.compile(
    r"[+-]?[1-9][0-9]{0,2}(?:[,'’][0-9]{3})+(?:\.[0-9]*)?|[+-]?[1-9][0-9]{0,2}(?: [0-9]{3})+(?:\.[0-9]*)?"
)
_WITH_COMMA = re.compile(rf"[+-]?(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[. ][0-9]{{3}})+)(?:,[0-9]+)?{_EXPONENT}")
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SEXAGESIMAL = re.compile(r"[+-]?[0-9]{1,3}\s*[:hd°º ][0-9\s:.,mds°'\"′″’”]*", re.IGNORECASE)

# A spreadsheet runs a cell that begins like a formula; a leading apostrophe makes it text.
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
_SIGNED_DIGITS = re.compile(r"[+-][0-9 .:]*")


def decode(data: bytes, label: str) -> str:
    """The text of a file, with Unix line ends. `label` names the file in messages."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:2000]
    if encoding is None and head.count(0) > len(head) // 3:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding or 0 in head:
            raise InputError(f"{label}: is not a text table, or is damaged") from None
        text = data.decode("utf-8", errors="replace")
        damaged = text.count("\ufffd")
        if len(text) - len(text.encode("ascii", errors="ignore")) > 3 * damaged:
            notice(f"{label} has bytes that are not UTF-8; names that hold them are changed")
        else:
            text = data.decode("cp1252", errors="replace")
            notice(f"{label} is not UTF-8 and is read as Windows-1252; if names look wrong, save it as UTF-8")
    text = text.rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{label}: is not a text table, or is damaged")
    if not text.isascii():
        text = _ODD_SPACE.sub(" ", _INVISIBLE.sub("", text))
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def plain_minus(text: str) -> str:
    """Replace the dashes that typeset tables use for a minus sign."""
    return text if text.isascii() else _MINUS.sub("-", text)


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a sexagesimal angle, and so is no column name."""
    cell = plain_minus(cell)
    return any(form.fullmatch(cell) for form in (_PLAIN, _WITH_COMMA, _WITH_POINT, _SEXAGESIMAL))


def guard_cell(text: str) -> str:
    """Text that a spreadsheet will show, not run."""
    return f"'{text}" if _FORMULA.match(text) and not _SIGNED_DIGITS.fullmatch(text) else text


def unguard_cell(text: str) -> str:
    """The inverse of `guard_cell`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def decimal_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark that these cells show, or None if they could mean either, as 1,234 can."""
    telling = [cell for cell in map(plain_minus, cells) if not _EITHER.fullmatch(cell)]
    commas = sum("," in cell and bool(_WITH_COMMA.fullmatch(cell)) for cell in telling)
    points = sum(
        "." in cell and bool(_PLAIN.fullmatch(cell) or _WITH_POINT.fullmatch(cell)) for cell in telling
    )
    return None if commas == points else "," if commas > points else "."


def typed_column(cells: Sequence[str], mark: str | None) -> Column:
    """Integers, floats, booleans or text, whichever holds every cell. `mark` is the file's decimal mark."""
    present = np.array([cell.lower() not in MISSING for cell in cells], bool)
    values = [plain_minus(cell) for cell, there in zip(cells, present, strict=True) if there]
    if not values:
        numeric = not cells or any(cell.lower() == "nan" for cell in cells)
        return Column(np.full(len(cells), np.nan)) if numeric else text_column(cells)
    if all(map(_INTEGER.fullmatch, values)):
        # 007 is a label, -00 carries the sign of a declination, and 20 digits do not fit.
        if any(_PADDED.fullmatch(value) or len(value) > 20 or abs(int(value)) >= 2**63 for value in values):
            return text_column(cells)
        integers = np.zeros(len(cells), np.int64)
        integers[present] = [int(value) for value in values]
        return Column(integers) if present.all() else MaskedColumn(integers, mask=~present)
    if present.all() and all(value.lower() in ("true", "false") for value in values):
        return Column([value.lower() == "true" for value in values])
    numbers = _plain_numbers(values, mark)
    if numbers is None:
        return text_column(cells)
    floats = np.full(len(cells), np.nan)
    floats[present] = [float(number.lower().replace("d", "e")) for number in numbers]
    return Column(floats)


def text_column(cells: Sequence[str]) -> Column:
    """The cells as text."""
    return Column(np.array([unguard_cell(cell) for cell in cells], dtype=str))


def _plain_numbers(values: list[str], mark: str | None) -> list[str] | None:
    """The values with a decimal point and no digit groups, or None if one is no number or is ambiguous."""
    if all(map(_PLAIN.fullmatch, values)):
        return (
            None
            if mark == "," and all(map(_WITH_COMMA.fullmatch, values)) and "." in "".join(values)
            else values
        )
    mark = decimal_mark(values) or mark
    if mark == "," and all(map(_WITH_COMMA.fullmatch, values)):
        return [re.sub("[. ]", "", value).replace(",", ".") for value in values]
    # In a file of decimal points 1,234 is a thousand, unless nothing else in its column says so.
    if mark == "." and all(_PLAIN.fullmatch(value) or _WITH_POINT.fullmatch(value) for value in values):
        if decimal_mark(values) is None and any(map(_EITHER.fullmatch, values)):
            return None
        return [re.sub("[,'’ ]", "", value) for value in values]
    return None
