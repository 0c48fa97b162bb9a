"""The defaults and limits of the two methods."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from ..datasets.field import Field
from ..datasets.options import check_method
from ..errors import InputError
from ..runtime import notice
from . import deep, flat

# Raise this when a change to `deep` alters which sources it finds. Release 0.1.0 stored none.
SEARCH_VERSION = 4


def threshold(method: str, min_ts: float | None) -> float:
    """The TS above which sources are reported."""
    check_method(method)
    if min_ts is None:
        return deep.DEFAULT_MIN_TS if method == "deep" else flat.DEFAULT_MIN_TS
    lowest = deep.LOWEST_MIN_TS if method == "deep" else 0.0
    if not lowest <= min_ts < float("inf"):
        raise InputError(f"--min-ts must be a number from {lowest:g} up with --method {method}, not {min_ts}")
    return float(min_ts)


def search_settings(method: str, min_ts: float, nside: int) -> dict[str, str | float | int]:
    """A search's settings, as its outputs store them. The paper's method never changes, so has no version."""
    version = {"SEARCHV": SEARCH_VERSION} if method == "deep" else {}
    return {"METHOD": method, "MIN_TS": min_ts, "NSIDE": nside, **version}


def note_older_search(meta: Mapping[str, Any], label: str, what: str) -> None:
    """Give a notice if another version of `deep` made a file, so that `what` may not hold for this one."""
    version = meta.get("SEARCHV", 1)
    if meta.get("METHOD") == "deep" and version != SEARCH_VERSION:
        age = "a newer" if isinstance(version, Real) and float(version) > SEARCH_VERSION else "an older"
        notice(f"{label}: {age} search made it, so {what} are only approximate with this one")


def default_nside(method: str, field: Field) -> int:
    """The grid that `detect` scans."""
    return deep.DEFAULT_NSIDE if method == "deep" else flat.default_nside(field)
