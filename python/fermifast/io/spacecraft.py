"""Spacecraft (FT2) files: where the LAT pointed, and when its data were good."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..runtime import notice, progress
from ..sky.frames import Floats
from .atomic import PathLike
from .file_lists import FITS_NAME, expand
from .fits_rows import PIECE_BYTES, BinaryTable, find_tables, first_extension, open_stream
from .subspace import time_reference
from .times import MAX_MET_S

COLUMNS = {
    "start": "START",
    "stop": "STOP",
    "livetime": "LIVETIME",
    "ra_z": "RA_SCZ",
    "dec_z": "DEC_SCZ",
    "ra_zenith": "RA_ZENITH",
    "dec_zenith": "DEC_ZENITH",
}
LOAD_BYTES = 1 << 26
# Rows that overlap by less than this only differ by rounding.
ROUNDING_S = 1e-3


@dataclass(frozen=True)
class Pointing:
    """The spacecraft's history: one row per interval, in order of time, with no overlaps.

    Attributes
    ----------
    start, stop, livetime
        Seconds.
    ra_z, dec_z, ra_zenith, dec_zenith
        The LAT's axis and the local zenith, in degrees.
    good, flagged
        Whether the row has ``LAT_CONFIG == 1`` and ``DATA_QUAL > 0``; or the same with ``DATA_QUAL == -1``.
    position
        Geocentric, in metres, of shape (n, 3); None unless every file has it.
    """

    start: Floats
    stop: Floats
    livetime: Floats
    ra_z: Floats
    dec_z: Floats
    ra_zenith: Floats
    dec_zenith: Floats
    good: NDArray[np.bool_]
    flagged: NDArray[np.bool_]
    position: Floats | None

    def __len__(self) -> int:
        return len(self.start)

    def passes(self, data_quality: str) -> NDArray[np.bool_]:
        """The rows that a choice of ``--data-quality`` keeps."""
        if data_quality == "all":
            return np.ones(len(self), bool)
        return self.good | self.flagged if data_quality == "transient" else self.good


def read_spacecraft(paths: PathLike | Iterable[PathLike] | Pointing) -> Pointing:
    """Read spacecraft files, folders and @lists, in any order. Time that is given twice counts once."""
    if isinstance(paths, Pointing):
        return paths
    names = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError("--spacecraft takes the names of files, folders or @lists")
    files = expand(names, _choose)
    parts = []
    with progress("Reading the spacecraft's history", len(files)) as bar:
        for path in files:
            parts += _read_file(path)
            bar.update()
    if not parts:
        raise InputError(f"{files[0]}: the spacecraft file has no rows")
    shared = [name for name in parts[0] if all(name in part for part in parts)]
    columns = {name: np.concatenate([part.pop(name) for part in parts]) for name in shared}
    rows = _usable_rows(columns, files[0])
    columns = {name: columns.pop(name)[rows] for name in shared}
    _trim_overlaps(columns)
    return Pointing(position=columns.pop("position", None), **columns)


def sort_files(photons: Sequence[str], spacecraft: Sequence[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of a command line as photons and spacecraft files, told apart by their contents.

    An option takes one value, so the shell puts the rest of ``--spacecraft *_SC00.fits`` among the photons.
    """
    strays = [name for name in photons if _all_are(name, "SC_DATA", "RA_SCZ")]
    if not strays:
        return tuple(photons), tuple(spacecraft)
    events = [name for name in spacecraft if _all_are(name, "EVENTS", "ENERGY")]
    return (
        tuple(name for name in (*events, *photons) if name not in strays),
        tuple(name for name in (*spacecraft, *strays) if name not in events),
    )


def _all_are(name: str, table: str, column: str) -> bool:
    """Whether each file that a name stands for begins with this table, or with one that has this column."""
    try:
        files = expand([name], lambda _, found: [path for path in found if FITS_NAME.fullmatch(path.name)])
        return bool(files) and all(
            any(
                str(value).upper() == (table if key == "EXTNAME" else column)
                for key, value in first_extension(path).items()
                if key.startswith(("EXTNAME", "TTYPE"))
            )
            for path in files
        )
    except InputError:
        # The reader that gets the name says what is wrong with it.
        return False


def _find(path: Path, load_bytes: int = 0) -> BinaryTable | None:
    tables = find_tables(path, load_bytes)[1]
    return next((table for table in tables if table.name == "SC_DATA" or "RA_SCZ" in table.columns), None)


def _choose(folder: Path, files: list[Path]) -> list[Path]:
    chosen = [path for path in files if FITS_NAME.fullmatch(path.name) and _find(path)]
    if not chosen:
        raise InputError(f"{folder}: the folder holds no spacecraft (FT2) files")
    return chosen


def _read_file(path: Path) -> list[dict[str, np.ndarray]]:
    table = _find(path, LOAD_BYTES)
    if table is None:
        raise InputError(f"{path}: is not a spacecraft (FT2) file: it has no SC_DATA table")
    if time_reference(table.header) == "SOLARSYSTEM":
        raise InputError(f"{path}: the spacecraft file's times are barycentred; give the original file")
    if missing := [name for name in COLUMNS.values() if name not in table.columns]:
        raise InputError(f"{path}: the spacecraft file has no column {', '.join(missing)}")
    if missing := [name for name in ("DATA_QUAL", "LAT_CONFIG") if name not in table.columns]:
        notice(f"{path} has no {' or '.join(missing)}, so that part of the quality filter is skipped")
    step = PIECE_BYTES // table.width
    with open_stream(path) as stream, np.errstate(all="ignore"):
        return [
            _decode(table, table.read(start, min(start + step, table.rows), stream))
            for start in range(0, table.rows, step)
        ]


def _decode(table: BinaryTable, raw: np.ndarray) -> dict[str, np.ndarray]:
    part: dict[str, np.ndarray] = {
        ours: table.values(raw, name).astype(float) for ours, name in COLUMNS.items()
    }
    quality, configuration = (
        table.values(raw, name) if name in table.columns else np.ones(len(raw))
        for name in ("DATA_QUAL", "LAT_CONFIG")
    )
    part["good"] = (quality > 0) & (configuration == 1)
    part["flagged"] = (quality == -1) & (configuration == 1)
    if "SC_POSITION" in table.columns:
        metres = 1000.0 if table.columns["SC_POSITION"].unit.lower() == "km" else 1.0
        part["position"] = table.values(raw, "SC_POSITION", 3).astype(float) * metres
    return part


def _usable_rows(columns: dict[str, np.ndarray], path: Path) -> np.ndarray:
    """The valid rows in order of time, without those that earlier ones cover."""
    start, stop = columns["start"], columns["stop"]
    valid = (start > -MAX_MET_S) & (stop >= start) & (stop < MAX_MET_S) & (columns["livetime"] >= 0)
    valid &= (np.abs(columns["dec_z"]) <= 90) & (np.abs(columns["dec_zenith"]) <= 90)
    for name in ("livetime", "ra_z", "ra_zenith"):
        valid &= np.isfinite(columns[name])
    rows = np.flatnonzero(valid & (stop > start))
    if not len(rows):
        raise InputError(f"{path}: the spacecraft file has no valid rows")
    if not valid.all():
        notice(f"dropped {np.count_nonzero(~valid):,} spacecraft rows with NaN or impossible values")
    # Where two files disagree on a row's quality, the bad verdict comes first and stands.
    rows = rows[np.lexsort((columns["flagged"][rows], columns["good"][rows], -stop[rows], start[rows]))]
    return rows[np.append(True, stop[rows[1:]] > np.maximum.accumulate(stop[rows[:-1]]) + ROUNDING_S)]


def _trim_overlaps(columns: dict[str, np.ndarray]) -> None:
    start, stop = columns["start"], columns["stop"]
    late = np.flatnonzero(start[1:] < stop[:-1]) + 1
    columns["livetime"][late] *= (stop[late] - stop[late - 1]) / (stop[late] - start[late])
    start[late] = stop[late - 1]
