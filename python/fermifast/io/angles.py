"""Columns of angles, in degrees, other units or sexagesimal."""

import re

import numpy as np
from astropy import units as u
from astropy.table import Column

from ..errors import InputError
from ..sky.frames import Floats
from .text import MISSING, plain_minus

DEGREES_PER_HOUR = 15.0

_NUMBER = r"[0-9]+(?:\.[0-9]*)?"
_DECIMAL = re.compile(r"([+-]?\s*(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?)\s*(h|hr|d|deg|degrees|°|)")
_SEXAGESIMAL = re.compile(
    rf"(?P<sign>[+-]?)\s*(?P<whole>[0-9]{{1,3}})\s*(?P<mark>[hd°: ])\s*(?P<minutes>{_NUMBER})"
    rf"(?:\s*[m': ]\s*(?P<seconds>{_NUMBER})\s*(?:s|\"|'')?(?P<tail>\.[0-9]+)?|\s*[m'])?"
)
_PLAIN_MARKS = str.maketrans(
    {"º": "°", "′": "'", "’": "'", "″": '"', "”": '"', ",": ".", "ʰ": "h", "ᵐ": "m", "ˢ": "s"}
)
_UNIT_WORDS = {
    **dict.fromkeys(("deg", "degree", "degrees", "°", "d", "dms", "d:m:s"), 1.0),
    **dict.fromkeys(("h", "hr", "hour", "hours", "hourangle"), DEGREES_PER_HOUR),
    **dict.fromkeys(("rad", "radian", "radians"), 180 / np.pi),
}


def degrees_per_unit(column: Column, label: str) -> float | None:
    """The size of the unit that a column, or else its name, states; None if neither does."""
    stated = str(column.unit or "").strip("\"' ").lower()
    if stated in _UNIT_WORDS:
        return _UNIT_WORDS[stated]
    if stated and not isinstance(column.unit, u.UnrecognizedUnit) and column.dtype.kind != "U":
        if not column.unit.is_equivalent(u.deg):
            raise InputError(f"{label}: column {column.name!r} is in {column.unit}, which is no angle")
        return float(column.unit.to(u.deg))
    words = re.findall(r"[a-z]+|°", column.name.lower())[1:]
    return next((_UNIT_WORDS[word] for word in words if word in _UNIT_WORDS), None)


def parse_angle(text: str, scale: float | None, hours: bool) -> float:
    """One angle in degrees. Raises ValueError if the text is none.

    `scale` is the stated unit's size in degrees, if any. `hours` says that this is a right ascension, whose
    unmarked sexagesimal form counts hours.
    """
    text = plain_minus(text).strip().lower().translate(_PLAIN_MARKS).removeprefix("'")
    if text in MISSING:
        return np.nan
    if match := _DECIMAL.fullmatch(text):
        return float(match[1].replace(" ", "")) * _UNIT_WORDS.get(match[2], scale or 1.0)
    match = _SEXAGESIMAL.fullmatch(text)
    if not match or (match["seconds"] and "." in match["minutes"]) or (match["mark"] == "h" and not hours):
        raise ValueError(text)
    minutes, seconds = float(match["minutes"]), float((match["seconds"] or "0") + (match["tail"] or ""))
    # Tables do round 59.996 up to 60.00.
    if minutes >= 60 or seconds > 60:
        raise ValueError(text)
    size = int(match["whole"]) + minutes / 60 + seconds / 3600
    if hours and match["mark"] not in "d°":
        if size > 24:
            raise ValueError(text)
        size *= DEGREES_PER_HOUR
    return -size if match["sign"] == "-" else size


def split_position(cell: str) -> tuple[str, str]:
    """The longitude and latitude in one cell. They part at the latitude's sign, or else in the middle."""
    words = re.sub(r"(?<=[0-9s])(?=[+-])", " ", plain_minus(cell)).replace(", ", " ").split()
    if len(words) == 1:
        words = words[0].split(",")
    signed = [i for i, word in enumerate(words) if i and word.startswith(("+", "-"))]
    if len(signed) != 1 and len(words) % 2:
        return cell, cell + "?"
    middle = signed[0] if len(signed) == 1 else len(words) // 2
    return " ".join(words[:middle]), " ".join(words[middle:])


def column_degrees(column: Column, label: str, hours: bool = False) -> Floats:
    """A column of angles in degrees, with NaN where a value is missing."""
    if column.ndim != 1 or column.dtype.kind == "b":
        raise InputError(f"{label}: column {column.name!r} must hold one angle per row")
    scale = degrees_per_unit(column, label)
    if column.dtype.kind in "iuf":
        return np.ma.filled(np.ma.asarray(column.data).astype(float), np.nan) * (scale or 1.0)
    degrees = np.empty(len(column))
    for row, cell in enumerate(column.tolist()):
        try:
            degrees[row] = parse_angle(str(cell), scale, hours)
        except ValueError:
            forms = "83.633, 05:34:31.9 or 05h34m31.9s" if hours else "22.014, +22:00:52 or +22d00m52s"
            raise InputError(
                f"{label}: row {row + 1} has {column.name} = {str(cell)[:40]!r}, "
                f"which is no angle; write {forms}"
            ) from None
    return degrees
