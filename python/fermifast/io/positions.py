"""Lists of sky positions, in whichever columns, units and frame they come."""

import re
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Column, Table

from ..errors import InputError
from ..runtime import notice
from ..sky.frames import Floats, galactic_to_icrs
from . import simbad
from .angles import column_degrees, parse_angle, split_position
from .tables import read_table, table_label
from .text import is_value

# Column names, without case, punctuation, units or the words for J2000; the best come first.
_RA = (
    "ra",
    "rightascension",
    "alpha",
    "α",
    "raj",
    "radeg",
    "rad",
    "rahms",
    "srcra",
    "sourcera",
    "objra",
    "sra",
)
_DEC = (
    *("dec", "de", "declination", "decl", "delta", "δ", "decj", "decdeg", "dedeg", "decd", "decdms", "dedms"),
    *("srcdec", "sourcedec", "objdec", "sdec"),
)
_GLON = ("glon", "l", "lii", "gall", "gallon", "gallong", "galacticlongitude", "galacticl", "gl", "glong")
_GLAT = ("glat", "b", "bii", "galb", "gallat", "galacticlatitude", "galacticb", "gb")
_BOTH = ("coordinates", "coordinate", "coords", "coord", "position", "radec")
_NAMES = (
    "name",
    "sourcename",
    "srcname",
    "mainid",
    "objectname",
    "objname",
    "designation",
    "source",
    "object",
)
_OTHER_NAMES = ("target", "identifier", "id", "sourceid")
_PARTS = (("rah", "ram", "ras"), ("ded", "dem", "des"), ("decd", "decm", "decs"))
_NOISE = re.compile(
    r"j?2000(\.0*)?|icrs|fk5|"
    r"(?<=[^a-z])(deg(rees?)?|rad(ians?)?|h(ours?|rs?)?|d|[hd]+[: ]?m+[: ]?s+)(?![a-z])"
)
_OLD_EQUINOX = re.compile(r"1950|fk4", re.IGNORECASE)


def read_positions(source: Any, *, what: str = "the positions", drop_missing: bool = False) -> Table:
    """A table with ICRS `ra` and `dec` in degrees, and every other column of the source.

    Parameters
    ----------
    source : path, Table, SkyCoord or (ra, dec)
        A pair holds numbers in degrees, quantities or sexagesimal text.
    what : str
        What messages call a source that is no file.
    drop_missing : bool
        Leave out rows with no position, with a notice. By default they are refused.
    """
    label = table_label(source, what)
    table = read_table(_as_table(source, label))
    if (both := simbad.position_column(table)) and not (_pick(table, _RA) and _pick(table, _DEC)):
        # SIMBAD lists objects that have no position, such as moving groups, among the others.
        (ra, dec), used = simbad.icrs_positions(table[both], label), (both, both)
        _check_missing(ra, dec, used, label, some_allowed=True)
    else:
        ra, dec, used = _from_columns(table, label, drop_missing)
    _put_positions(table, ra % 360, dec, used)
    if (missing := np.isnan(ra) | np.isnan(dec)).any():
        notice(f"{label}: left out {missing.sum()} of {len(table)} rows, which have no position")
        table = table[~missing]
    return table


def _from_columns(table: Table, label: str, drop_missing: bool) -> tuple[Floats, Floats, tuple[str, str]]:
    """ICRS positions, and the names of the columns that gave them."""
    lon, lat, galactic = _find_columns(table, label)
    x, y = column_degrees(lon, label, hours=not galactic), column_degrees(lat, label)
    _check_missing(x, y, (lon.name, lat.name), label, drop_missing)
    for column, wrong, limits in ((lat, abs(y) > 90, "-90 to 90"), (lon, (x < -180) | (x > 360), "0 to 360")):
        if wrong.any():
            row = wrong.argmax()
            raise InputError(
                f"{label}: row {row + 1} has {column.name} = {column[row]}, outside {limits} degrees"
            )
    ra, dec = galactic_to_icrs(x, y) if galactic else _to_icrs(x, y, lon.name, table)
    return ra, dec, (lon.name, lat.name)


def _check_missing(x: Floats, y: Floats, names: tuple[str, str], label: str, some_allowed: bool) -> None:
    missing = np.isnan(x) | np.isnan(y)
    if missing.any() and (missing.all() or not some_allowed):
        columns = ", ".join(map(repr, dict.fromkeys(names)))
        raise InputError(f"{label}: row {missing.argmax() + 1} has no position in {columns}")


def name_column(table: Table) -> str | None:
    """The column that holds the sources' names, if there is one."""
    endings = [name for name in table.colnames if _key(name).endswith("name") and table[name].ndim == 1]
    sources = [name for name in endings if _key(name).endswith("sourcename")]
    return _pick(table, _NAMES) or next(iter(sources or endings), None) or _pick(table, _OTHER_NAMES)


def _key(name: str) -> str:
    name = name.lower().strip("_ ")
    return re.sub(r"[\W_]", "", _NOISE.sub("", re.sub(r"b?1950(\.0*)?|fk4", "", name)))


def _pick(table: Table, keys: tuple[str, ...]) -> str | None:
    """The column with the best of these names. Among equals, J2000 and numbers are preferred."""
    found = [name for name in table.colnames if _key(name) in keys and table[name].ndim == 1]

    def rank(name: str) -> tuple[bool, bool, int, bool]:
        return (
            bool(_OLD_EQUINOX.search(name)),
            name != keys[0],
            keys.index(_key(name)),
            table[name].dtype.kind == "U",
        )

    return min(found, key=rank, default=None)


def _as_table(source: Any, label: str) -> Any:
    if isinstance(source, Table) or table_label(source, ""):
        return source
    if hasattr(source, "icrs"):
        source = (source.icrs.ra.deg, source.icrs.dec.deg)
    if isinstance(source, dict):
        source = {name: np.atleast_1d(values) for name, values in source.items()}
        if len({len(values) for values in source.values()}) == 1:
            return Table(source)
    elif hasattr(source, "to_records"):  # a pandas DataFrame
        return Table.from_pandas(source)
    elif getattr(getattr(source, "dtype", None), "names", None):
        return (
            Table(source)
            if isinstance(source, np.void | np.ndarray)
            else Table(rows=[source], names=source.colnames)
        )
    elif isinstance(source, tuple | list | np.ndarray) and np.iterable(source) and len(source) == 2:
        # A list of two pairs could be two sources or two columns; only a tuple says which.
        ra, dec = (np.atleast_1d(values) for values in source)
        if ra.shape == dec.shape and (isinstance(source, tuple) or ra.shape != (2,)):
            return Table({"ra": ra.ravel(), "dec": dec.ravel()})
    raise InputError(f"{label}: give a file, a Table, a SkyCoord, or a tuple (ra, dec) of equal lengths")


def _find_columns(table: Table, label: str) -> tuple[Column, Column, bool]:
    """The longitude and latitude columns, and whether they are Galactic."""
    parts = _join_parts(table)
    if parts:
        return *parts, False
    for lon, lat, galactic in (
        (_pick(table, _RA), _pick(table, _DEC), False),
        (_by_ucd(table, "pos.eq.ra"), _by_ucd(table, "pos.eq.dec"), False),
        (_pick(table, _GLON), _pick(table, _GLAT), True),
        (_by_ucd(table, "pos.galactic.lon"), _by_ucd(table, "pos.galactic.lat"), True),
    ):
        if lon and lat:
            if bool(_OLD_EQUINOX.search(lon)) != bool(_OLD_EQUINOX.search(lat)):
                raise InputError(f"{label}: the columns {lon!r} and {lat!r} are for different equinoxes")
            return table[lon], table[lat], galactic
    if both := _pick(table, _BOTH):
        halves = [split_position(str(cell)) for cell in table[both]]
        return Column([h[0] for h in halves], both, str), Column([h[1] for h in halves], both, str), False
    if table.colnames and all(re.fullmatch(r"col\d+", name) for name in table.colnames):
        return *_unnamed_columns(table, label), False
    names = ", ".join(map(repr, table.colnames[:12])) + (", ..." if len(table.colnames) > 12 else "")
    raise InputError(
        f"{label}: needs columns named ra and dec, or glon and glat; it has {names[:300] or 'none'}"
    )


def _by_ucd(table: Table, ucd: str) -> str | None:
    found = [c for c in table.itercols() if str(c.meta.get("ucd", "")).split(";")[0] == ucd]
    return max(found, key=lambda column: "meta.main" in column.meta["ucd"]).name if found else None


def _join_parts(table: Table) -> tuple[Column, Column] | None:
    """Positions split over RAh, RAm, RAs, DE-, DEd, DEm, DEs, as journals' tables have them."""
    if {"ra", "dec"} <= set(table.colnames):
        return None
    named = {re.sub(r"[_ ]", "", name.lower()): table[name] for name in table.colnames}
    ra, *decs = ([named[key] for key in keys] if set(keys) <= set(named) else None for keys in _PARTS)
    dec = decs[0] or decs[1]
    if not (ra and dec):
        return None
    signs = next(
        (named[key] for key in ("de-", "dec-", "design", "decsign") if key in named), [""] * len(table)
    )
    hours = [":".join(map(str, row)) for row in zip(*ra, strict=True)]
    degrees = [f"{sign}{':'.join(map(str, row))}" for sign, *row in zip(signs, *dec, strict=True)]
    return Column(hours, "RAh:RAm:RAs", str), Column(degrees, "DEd:DEm:DEs", str)


def _unnamed_columns(table: Table, label: str) -> tuple[Column, Column]:
    """With no header: the first two columns of angles, after a running number if there is one."""

    def is_angles(column: Column) -> bool:
        return column.dtype.kind in "if" or 2 * sum(_is_angle(str(cell)) for cell in column) > len(column)

    def is_whole(column: Column) -> bool:
        return all(str(cell).lstrip("+-").isdigit() for cell in column)

    columns = [column for column in table.itercols() if is_angles(column)]
    if len(columns) > 2 and is_whole(columns[0]) and not is_whole(columns[1]) and not is_whole(columns[2]):
        del columns[0]
    if len(columns) < 2 or (len(columns) > 2 and is_whole(columns[0])):
        raise InputError(
            f"{label}: cannot tell which columns hold the position; add a header line with ra and dec"
        )
    lon, lat = columns[:2]
    notice(
        f"{label} has no header: columns {lon.name[3:]} and {lat.name[3:]} are taken as RA and Dec (J2000)"
    )
    text = [c.name for c in table.itercols() if c.dtype.kind == "U" and not is_angles(c)]
    if text:
        table.rename_column(text[0], "name")
    table.rename_columns([lon.name, lat.name], ["ra", "dec"])
    return table["ra"], table["dec"]


def _is_angle(cell: str) -> bool:
    try:
        return bool(np.isfinite(parse_angle(cell, None, hours=True)))
    except ValueError:
        return is_value(cell)


def _to_icrs(ra: Floats, dec: Floats, name: str, table: Table) -> tuple[Floats, Floats]:
    """Convert B1950 positions. J2000 and ICRS differ by less than 0.1 arcsecond."""
    stated = str(table.meta.get("EQUINOX", "")) + str(
        table.meta.get("RADESYS", table.meta.get("RADECSYS", ""))
    )
    if not (_OLD_EQUINOX.search(name) or (_OLD_EQUINOX.search(stated) and "2000" not in name)):
        return ra, dec
    from astropy.coordinates import SkyCoord

    notice("B1950 positions are converted to ICRS")
    for key in ("EQUINOX", "RADESYS", "RADECSYS"):
        table.meta.pop(key, None)
    icrs = SkyCoord(ra, dec, unit="deg", frame="fk4").icrs
    return icrs.ra.deg, icrs.dec.deg


def _put_positions(table: Table, ra: Floats, dec: Floats, used: tuple[str, str]) -> None:
    """Set `ra` and `dec`. FITS ignores case, so an `RA` is replaced if it was read, and else renamed."""
    for name, values, source in zip(("ra", "dec"), (ra, dec), used, strict=True):
        position = table.colnames.index(source) if source in table.colnames else len(table.colnames)
        for other in [other for other in table.colnames if other.lower() == name]:
            if other == source:
                table.remove_column(other)
            else:
                free = f"{other}_input"
                while free in table.colnames:
                    free += "_"
                table.rename_column(other, free)
        if name == "dec" and source.lower() != "dec":
            position = table.colnames.index("ra") + 1
        table.add_column(Column(values, name, unit=u.deg), min(position, len(table.colnames)))
