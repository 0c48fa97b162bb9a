"""Photons in tables: CSV, ECSV, an astropy Table, or a dictionary of arrays."""

import re
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np

from ..errors import InputError
from ..sky.frames import galactic_to_icrs
from .event_classes import TYPE_BITS
from .fits_rows import pack_bits
from .good_time import GTI_NAMES, gti_rows
from .photon_source import CHUNK_ROWS, Loader, PhotonSource, pack_identity
from .subspace import stated_cuts
from .times import mjd_to_met, time_to_met

# Names are compared in lower case, without spaces or punctuation.
ALIASES = {
    "ra": ("ra", "raj2000", "ra2000", "raicrs", "rightascension"),
    "dec": ("dec", "de", "decj2000", "dej2000", "dec2000", "deicrs", "decl", "declination"),
    "glon": ("l", "glon"),
    "glat": ("b", "glat"),
    "energy": ("energy", "e"),
    "time": ("time", "met", "t"),
    "mjd": ("mjd", "timemjd"),
    "theta": ("theta",),
    "zenith": ("zenithangle", "zenith"),
    "event_class": ("eventclass", "evclass"),
    "event_type": ("eventtype", "evtype"),
    "conversion_type": ("conversiontype", "convtype"),
    "phase": ("pulsephase",),
    "run_id": ("runid",),
    "event_id": ("eventid",),
    "identity": ("identity",),
}
UNITS = {
    "energy": "MeV",
    "time": "s",
    **dict.fromkeys(["ra", "dec", "glon", "glat", "theta", "zenith"], "deg"),
}
_UNIT_WORDS = {word.lower(): word for word in ("eV", "keV", "MeV", "GeV", "TeV", "deg", "rad", "s")}
_UNIT_WORDS |= {"degree": "deg", "degrees": "deg", "°": "deg", "met": "s", "sec": "s"}
# The LAT records next to nothing below this, so a table centred there is not in MeV.
LOWEST_MEDIAN_MEV = 10.0
MISSION_MJD = (54600, 70000)


def open_hdus(hdus: Any, name: str) -> PhotonSource:
    """The photons, keywords and good time of an astropy ``HDUList``, or of a list of one table HDU."""
    from astropy.io import fits
    from astropy.table import Table

    tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
    if not tables:
        raise InputError(f"{name}: is not a table of photons: it has no EVENTS table")
    events = next((hdu for hdu in tables if hdu.name == "EVENTS"), tables[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = Table.read(events, format="fits")
    table.meta = dict(hdus[0].header) | table.meta
    good_time = next((hdu for hdu in tables if hdu.name in GTI_NAMES), None)
    return open_table(table, name, is_file=True, good_time=good_time)


def open_table(table: Any, name: str, is_file: bool, good_time: Any = None) -> PhotonSource:
    """Find the photon columns of a table, and any FT1 keywords in its `meta`.

    `good_time` is as for `gti_rows`. By default it is ``meta["GTI"]``, where `simulate` puts it.
    """
    header = {str(key).upper(): value for key, value in (getattr(table, "meta", None) or {}).items()}
    remarks: list[str] = []
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        columns = _columns(table, name, remarks)
    lengths = {len(values) for values in columns.values()}
    if len(lengths) > 1:
        raise InputError(f"{name}: the columns differ in length: {', '.join(map(str, sorted(lengths)))}")
    levels = columns.get("event_class", np.array([255]))
    is_level = "PASS_VER" in header and "event_type" not in columns and bool(levels.max(initial=0) <= 10)
    source = PhotonSource(
        name,
        lengths.pop(),
        stated_cuts(header, name, is_level),
        frozenset(columns),
        partial(array_chunks, columns),
        may_repeat="identity" in columns or (is_file and "time" in columns),
        remarks=remarks,
    )
    if "time" in columns:
        if good_time is None and not np.isscalar(header.get("GTI")):
            good_time = header.get("GTI")
        try:
            source.set_good_time(None if good_time is None else gti_rows(good_time), header)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return source


def array_chunks(columns: Mapping[str, np.ndarray], start: int, stop: int) -> Iterator[tuple[int, Loader]]:
    """The `chunks` of a source whose columns are arrays."""
    for first in range(start, stop, CHUNK_ROWS):
        rows = slice(first, min(first + CHUNK_ROWS, stop))
        yield first, partial(lambda rows, names: {name: columns[name][rows] for name in names}, rows)


def _find(labels: list[Any], name: str) -> dict[str, tuple[Any, str | None]]:
    """For each quantity, the label of its column and the unit that the label gives, as in ``E (GeV)``."""
    spellings: list[tuple[str, Any, str | None]] = []
    for label in labels:
        words = re.findall(r"[a-z0-9]+|°", str(label).lower())
        spellings.append(("".join(words), label, None))
        if len(words) > 1 and words[-1] in _UNIT_WORDS:
            spellings.append(("".join(words[:-1]), label, _UNIT_WORDS[words[-1]]))
    found = {}
    for ours, aliases in ALIASES.items():
        for alias in aliases:
            matches = [(label, unit) for spelling, label, unit in spellings if spelling == alias]
            if len(matches) > 1:
                raise InputError(f"{name}: the columns {matches[0][0]} and {matches[1][0]} both give {ours}")
            if matches:
                found[ours] = matches[0]
                break
    return found


def _columns(table: Any, name: str, remarks: list[str]) -> dict[str, np.ndarray]:
    labels = list(table.dtype.names if isinstance(table, np.ndarray) else table.keys())
    found = _find(labels, name)
    if "ra" in found and "dec" in found:
        found = {ours: value for ours, value in found.items() if ours not in ("glon", "glat")}
    if "time" in found:
        found.pop("mjd", None)
    columns = {
        ours: _numbers(table[label], ours, unit, f"{name}: column {label}")
        for ours, (label, unit) in found.items()
    }
    if "glon" in columns and "glat" in columns and len(columns["glon"]) == len(columns["glat"]):
        glon, glat = columns.pop("glon"), columns.pop("glat")
        possible = (np.abs(glon) <= 360) & (np.abs(glat) <= 90)
        columns["ra"], columns["dec"] = galactic_to_icrs(glon, np.where(possible, glat, np.nan))
    elif "ra" not in columns:
        for coordinates in [table[label] for label in labels if hasattr(table[label], "transform_to")][:1]:
            columns["ra"], columns["dec"] = np.atleast_1d(coordinates.icrs.ra.deg, coordinates.icrs.dec.deg)
    if missing := [ours.upper() for ours in ("ra", "dec", "energy") if ours not in columns]:
        raise InputError(
            f"{name}: is not a table of photons: it has no column {' or '.join(missing)} among "
            f"{', '.join(map(repr, map(str, labels[:12])))[:300]}"
        )
    for ours in ("ra", "dec", "energy"):
        if ours in found and len(columns[ours]) and np.isnan(columns[ours]).all():
            raise InputError(f"{name}: column {found[ours][0]} has no values")

    def is_bare(ours: str) -> bool:
        label, unit = found[ours]
        return unit is None and getattr(table[label], "unit", None) is None

    if is_bare("energy") and 0 < (median := np.nanmedian(columns["energy"])) < LOWEST_MEDIAN_MEV:
        raise InputError(
            f"{name}: the median energy is {median:.3g}, too low for MeV; give the column a unit, "
            "or name it so, as in ENERGY_GEV"
        )
    time = columns["time"] if "time" in columns and is_bare("time") else np.empty(0)
    if len(time) and MISSION_MJD[0] < np.nanmin(time) and np.nanmax(time) < MISSION_MJD[1]:
        columns["mjd"] = columns["time"]
        remarks.append("the times look like MJDs, and are read as such")
    if "mjd" in columns:
        mjd = columns.pop("mjd")
        columns["time"] = mjd_to_met(np.where(np.abs(mjd) < 1e6, mjd, np.nan))
    run, event = columns.pop("run_id", None), columns.pop("event_id", None)
    if run is not None and event is not None and len(run) == len(event):
        columns["identity"] = pack_identity(run, event)
    # An optional column with no values at all is as good as absent.
    empty = [
        ours
        for ours in ("theta", "zenith", "time", "phase")
        if ours in columns and np.isnan(columns[ours]).all()
    ]
    return {ours: values for ours, values in columns.items() if ours not in empty}


def _numbers(column: Any, ours: str, unit: str | None, where: str) -> np.ndarray:
    """A column as a plain array in our units, with NaN for what is missing."""
    if ours in ("time", "mjd") and hasattr(column, "jd1"):
        return np.atleast_1d(time_to_met(column) if ours == "time" else column.mjd)
    try:
        values = np.asarray(getattr(column, "unmasked", column))
    except (ValueError, TypeError):
        raise InputError(f"{where} is not an array of numbers") from None
    if values.ndim == 2 and values.shape[1] <= 32 and values.dtype == bool and ours.startswith("event_"):
        return pack_bits(values)
    if values.ndim != 1:
        raise InputError(f"{where} must hold one number per photon, but has the shape {values.shape}")
    mask = getattr(column, "mask", None)
    missing = np.asarray(mask) if isinstance(mask, np.ndarray) and mask.any() else None
    if values.dtype.kind not in "biuf":
        values = _from_text(values.astype(str), missing, ours, where)
    if missing is not None:
        values = np.where(missing, np.nan, values)
    if ours not in UNITS:
        return values
    given = getattr(column, "unit", None) or unit or UNITS[ours]
    try:
        scale = u.Unit(_UNIT_WORDS.get(str(given).lower(), given)).to(UNITS[ours])
    except (ValueError, TypeError):
        raise InputError(
            f"{where} has the unit '{given}', which cannot be turned into {UNITS[ours]}"
        ) from None
    return values if scale == 1 else values.astype(float) * scale


def _from_text(text: np.ndarray, missing: np.ndarray | None, ours: str, where: str) -> np.ndarray:
    text = np.strings.replace(np.strings.upper(np.strings.strip(text)), "−", "-") if len(text) else text
    blank = np.isin(text, ["", "NA", "N/A", "#N/A", "NULL", "NONE", "-", "--", "INDEF"])
    text = np.where(blank if missing is None else blank | missing, "nan", text)
    words = {"conversion_type": {"FRONT": 0, "BACK": 1}, "event_type": TYPE_BITS}.get(ours, {})
    for word, number in words.items():
        text = np.where(text == word, str(number), text)
    try:
        return text.astype(float)
    except ValueError as error:
        value = str(error).rpartition(": ")[2].removeprefix("np.str_(").removesuffix(")")[:40]
        wanted = {"deg": "decimal degrees", "s": "mission elapsed seconds"}.get(
            UNITS.get(ours, ""), "numbers"
        )
        raise InputError(f"{where} must hold {wanted}, but has {value}") from None
