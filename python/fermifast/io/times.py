"""Mission elapsed time (MET), dates and durations.

MET counts SI seconds from 2001-01-01 00:00 UTC. Dates and MJDs are in UTC. ERFA does the conversions with
the leap seconds that it ships with, where astropy's Time might go to the network for newer ones.
"""

import math
import re
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
from erfa import ufunc as erfa
from numpy.typing import ArrayLike

from ..errors import InputError

DAY_S = 86400.0
MJD_ZERO_JD = 2400000.5
EPOCH_JD = MJD_ZERO_JD + 51910
TAI_MINUS_UTC_AT_EPOCH_S = 32.0
# About three centuries either side of the epoch.
MAX_MET_S = 1e10
# The light travel time from the Earth to the barycentre of the solar system, at most.
BARYCENTRE_S = 512.0
SECONDS_PER_UNIT = {
    **dict.fromkeys(["", "s", "sec", "second", "seconds"], 1.0),
    **dict.fromkeys(["min", "minute", "minutes"], 60.0),
    "ks": 1000.0,
    **dict.fromkeys(["h", "hr", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], DAY_S),
    **dict.fromkeys(["w", "wk", "week", "weeks"], 7 * DAY_S),
    **dict.fromkeys(["y", "yr", "year", "years"], 365.25 * DAY_S),
}
_ISO = re.compile(r"(\d{4})-(\d\d?)-(\d\d?)(?:[t ](\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))?)? ?(?:z|utc|\+00:00)?")


def parse_time(value: object) -> float:
    """MET from a number, an ISO date in UTC, ``MJD 55000``, a datetime, or an astropy time or quantity."""
    try:
        met = _to_met(value)
    except (ValueError, TypeError, OverflowError):
        met = math.nan
    if not abs(met) < MAX_MET_S:
        raise InputError(
            f"{str(value)!r} is not a time: give mission elapsed seconds, a date such as "
            "2016-12-28T06:00:00, or 'MJD 55000'"
        )
    return met


def _to_met(value: Any) -> float:
    if hasattr(value, "jd1"):
        return float(time_to_met(value))
    if hasattr(value, "to_value"):
        return float(value.to_value("s"))
    if isinstance(value, datetime) and value.tzinfo:
        value = value.astimezone(UTC)
    text = value.isoformat() if isinstance(value, date) else str(value)
    text = text.strip().lower()
    if match := _ISO.fullmatch(text):
        fields = [int(word or 0) for word in match.groups()[:5]]
        day, fraction, status = erfa.dtf2d(b"UTC", *fields, float(match[6] or 0))
        # Status 1 only warns of a year beyond the table of leap seconds.
        return float(_utc_to_met(day, fraction)) if status in (0, 1) else math.nan
    if match := re.fullmatch(r"mjd[ =:]*(.+)", text):
        mjd = float(match[1])
        return float(mjd_to_met(mjd)) if abs(mjd) < 1e6 else math.nan
    return float(re.sub(r"^met[ =:]*", "", text))


def time_to_met(time: Any) -> Any:
    """MET from an astropy Time, scalar or array."""
    if time.scale == "utc":
        return _utc_to_met(time.jd1, time.jd2)
    if time.scale not in ("tai", "tt", "tdb", "tcg", "tcb"):
        raise InputError(f"times in the scale {time.scale} cannot be used; give UTC or TT")
    return _tai_to_met(time.tai.jd1, time.tai.jd2)


def _utc_to_met(day: ArrayLike, fraction: ArrayLike) -> Any:
    day, fraction, status = erfa.utctai(day, fraction)
    return np.where(status < 0, np.nan, _tai_to_met(day, fraction))[()]


def _tai_to_met(day: Any, fraction: Any) -> Any:
    return np.round((day - EPOCH_JD) * DAY_S + fraction * DAY_S - TAI_MINUS_UTC_AT_EPOCH_S, 6)


def _met_to_utc(met: ArrayLike) -> tuple[Any, Any]:
    days, seconds = np.divmod(np.asarray(met, float) + TAI_MINUS_UTC_AT_EPOCH_S, DAY_S)
    return erfa.taiutc(EPOCH_JD + days, seconds / DAY_S)[:2]


def mjd_to_met(mjd: ArrayLike) -> Any:
    """MET from modified Julian dates in UTC, scalar or array."""
    days, fraction = np.divmod(np.asarray(mjd, float), 1)
    return _utc_to_met(MJD_ZERO_JD + days, fraction)


def met_to_mjd(met: ArrayLike) -> Any:
    """Modified Julian dates in UTC, scalar or array."""
    with np.errstate(invalid="ignore"):
        day, fraction = _met_to_utc(met)
    return (day - MJD_ZERO_JD) + fraction


def met_to_iso(met: float) -> str:
    """The date in UTC to the nearest second, as ``2016-12-28T06:00:00``."""
    year, month, day, clock, _ = erfa.d2dtf(b"UTC", 0, *_met_to_utc(met))
    return f"{year:04d}-{month:02d}-{day:02d}T{clock['h']:02d}:{clock['m']:02d}:{clock['s']:02d}"


def parse_duration(value: object) -> float:
    """Seconds from a number, text such as ``7d`` or ``12 h``, a timedelta or an astropy quantity."""
    try:
        if isinstance(value, timedelta):
            seconds = value.total_seconds()
        elif hasattr(value, "to_value"):
            seconds = float(value.to_value("s"))
        elif match := re.fullmatch(r"([-+.\de]*\d\.?) *([a-z]*)", str(value).strip().lower()):
            seconds = float(match[1]) * SECONDS_PER_UNIT[match[2]]
        else:
            seconds = math.nan
    except (ValueError, TypeError, KeyError):
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise InputError(
            f"{str(value)!r} is not a duration: give a number above 0 with s, min, h, d, w or yr, as in 7d"
        )
    return seconds
