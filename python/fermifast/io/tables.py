"""Reading and writing tables. A file's content decides how it is read, and its suffix how it is written."""

import gzip
import io
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table

from ..errors import InputError
from .atomic import PathLike, atomic_output, check_output
from .csv_tables import read_csv, write_csv, write_sidecar
from .ds9 import write_regions
from .fits_rows import check_counts
from .fits_tables import read_fits, write_fits
from .simbad import read_simbad
from .text import decode

_FORMATS = {
    ".fits": "fits",
    ".fit": "fits",
    ".fits.gz": "fits",
    ".fit.gz": "fits",
    ".ecsv": "ecsv",
    ".csv": "csv",
    ".vot": "votable",
    ".xml": "votable",
    ".reg": "regions",
}


def table_label(source: object, default: str = "the table") -> str:
    """What messages call a table: its path if it has one."""
    return str(source) if isinstance(source, str) or hasattr(source, "__fspath__") else default


def read_table(source: PathLike | Table) -> Table:
    """Read FITS, ECSV, VOTable, CSV or plain text, gzipped or not; or tidy a table in memory.

    In the result, text is `str`, a missing float is NaN, missing text is empty, and only other missing
    values are masked. A table that is given is not changed, though the result may share its arrays.
    """
    if isinstance(source, Table):
        return _tidy(source)
    if not table_label(source, ""):
        raise InputError(f"expected a file name or an astropy Table, not {source!r:.60}")
    path = Path(source).expanduser()
    data = _read_bytes(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _tidy(_parse(data, path))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # astropy's readers raise every kind of exception on a damaged file
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path}: is damaged, cut short or not a table ({cause})") from error


def check_table_output(path: PathLike, overwrite: bool) -> Path:
    """Refuse an output that has no known suffix or cannot be written."""
    _output_format(Path(path))
    return check_output(path, overwrite)


def write_table(table: Table, path: PathLike, overwrite: bool = False) -> None:
    """Write a table with its units and `meta`, in the format that the suffix names."""
    path = check_table_output(path, overwrite)
    kind = _output_format(path)
    table = _tidy(table)
    table.meta = plain_meta(table.meta)
    for name in table.colnames:
        if table[name].dtype.kind not in "biufU":
            table[name] = np.array([str(cell) for cell in table[name]], dtype=str)
    if kind == "regions" and not {"ra", "dec"} <= set(table.colnames):
        raise InputError(f"{path}: this table has no positions to draw; use .fits, .ecsv, .csv or .vot")
    with atomic_output(path, overwrite) as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if kind == "votable":
            from .votables import write_votable

            write_votable(table, scratch)
        else:
            {"fits": write_fits, "ecsv": _write_ecsv, "csv": write_csv, "regions": write_regions}[kind](
                table, scratch
            )
    if kind == "csv":
        write_sidecar(table, path)


def plain_meta(value: Any) -> Any:
    """The value with only the types of JSON in it."""
    if isinstance(value, Mapping):
        return {str(key): plain_meta(item) for key, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return plain_meta(np.asarray(value).tolist())
    if isinstance(value, list | tuple):
        return [plain_meta(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _output_format(path: Path) -> str:
    kind = next((kind for suffix, kind in _FORMATS.items() if path.name.lower().endswith(suffix)), None)
    if kind is None:
        raise InputError(f"{path}: the suffix picks the format; use .fits, .ecsv, .csv, .vot or .reg")
    return kind


def _read_bytes(path: Path) -> bytes:
    try:
        data = path.read_bytes()
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: the gzip file is damaged or cut short") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None


def _parse(data: bytes, path: Path) -> Table:
    if data.startswith(b"SIMPLE  ="):
        check_counts(io.BytesIO(data), path)
        with fits.open(io.BytesIO(data), character_as_bytes=True) as hdus:
            return read_fits(hdus, str(path))
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: is a spreadsheet or an archive; save the table as CSV")
    if b"<VOTABLE" in data[:4000].replace(b"\0", b"").upper():
        from .votables import read_votable

        return read_votable(data)
    text = decode(data, str(path))
    opening = text[:200].lstrip()
    if opening.startswith("# %ECSV"):
        return Table.read(text.lstrip().split("\n"), format="ascii.ecsv", guess=False)
    if opening.startswith("# Region file"):
        raise InputError(
            f"{path}: is a DS9 region file, which is for display; use a .fits, .ecsv or .csv table"
        )
    if opening.lower().startswith(("<?xml", "<!doctype", "<html")):
        raise InputError(f"{path}: is XML or a web page, not a table")
    objects = read_simbad(text, str(path))
    return read_csv(text, path) if objects is None else objects


def _write_ecsv(table: Table, path: Path) -> None:
    if not len(table):  # astropy cannot read a vector column with no rows
        table = Table([Column([], c.name, c.dtype, unit=c.unit) for c in table.itercols()], meta=table.meta)
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    header = text.getvalue().split("\n")
    # astropy leaves a first cell like '#1' bare, and would read its row back as a comment.
    first = next((i for i, line in enumerate(header) if line.startswith("# schema:")), len(header)) + 1
    rows = [_quote_first(line) if line.startswith("#") else line for line in header[first:]]
    path.write_text("\n".join(header[:first] + rows), encoding="utf-8")


def _quote_first(line: str) -> str:
    cell, space, rest = line.partition(" ")
    return f'"{cell}"{space}{rest}'


def _tidy(table: Table) -> Table:
    tidy = Table(meta=dict(table.meta))
    for name in table.colnames:
        column = table[name]
        if hasattr(column, "icrs"):  # a SkyCoord
            prefix = f"{name}_" if {"ra", "dec"} & {*table.colnames, *tidy.colnames} else ""
            tidy[f"{prefix}ra"] = Column(column.icrs.ra.deg, unit="deg")
            tidy[f"{prefix}dec"] = Column(column.icrs.dec.deg, unit="deg")
        else:
            tidy.add_column(_tidy_column(column), name=name, copy=False)
    return tidy


def _tidy_column(column: Any) -> Column:
    values = np.asarray(column if isinstance(column, np.ndarray) else getattr(column, "value", column))
    mask = np.broadcast_to(getattr(column, "mask", False), values.shape)
    if values.dtype.kind == "O" and all(isinstance(cell, str | bytes) for cell in values[~mask]):
        cells = [
            cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in values.ravel()
        ]
        values = np.array(cells, dtype=str).reshape(values.shape)
    elif values.dtype.kind == "S":
        text = np.char.decode(values, "utf-8", "replace").astype(str).reshape(values.shape)
        values = np.char.rstrip(text)
    elif not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    details = {"unit": getattr(column, "unit", None), "description": column.info.description, "copy": False}
    if isinstance(column, Column):
        details["format"] = column.format
        details["meta"] = {"ucd": column.meta["ucd"]} if "ucd" in column.meta else None
    if not mask.any():
        return Column(values, **details)
    if values.dtype.kind in "fU":
        return Column(np.where(mask, np.nan if values.dtype.kind == "f" else "", values), **details)
    return MaskedColumn(values, mask=mask.copy(), **details)
