"""FITS binary tables, read a run of rows at a time.

astropy maps or loads a table whole and unpacks every bit column. Photon files are too large for that, so
this module finds the tables and hands out their raw rows.
"""

import bz2
import gzip
import io
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError

BLOCK, CARD = 2880, 80
MAX_AXES_OR_FIELDS, MAX_DATA_BYTES = 999, 1 << 43
MAX_HEADER_BLOCKS = 10_000
MAX_ROW_BYTES = 1 << 20
PIECE_BYTES = 1 << 22
# Picking columns from rows that are still in a core's own cache is three times as fast.
CACHE_BYTES = 640 << 10
_BYTES = {"L": 1, "B": 1, "A": 1, "I": 2, "J": 4, "K": 8, "E": 4, "D": 8, "C": 8, "M": 16, "P": 8, "Q": 16}
_DTYPES = {"L": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}
_STRING = re.compile(r" *'((?:[^']|'')*)'")

Header = dict[str, Any]


@dataclass(frozen=True)
class Column:
    """Where a column lies in a row, and how it is stored."""

    offset: int
    code: str
    repeat: int
    unit: str
    scale: float
    zero: float


@dataclass(frozen=True)
class BinaryTable:
    """One table of a file. Offsets count uncompressed bytes; `data` holds the rows if they were loaded."""

    path: Path
    name: str
    header: Header = field(repr=False)
    columns: dict[str, Column] = field(repr=False)
    header_offset: int
    offset: int
    rows: int
    width: int
    compressed: bool
    data: bytes | None = field(repr=False)

    def read(self, start: int, stop: int, stream: io.BufferedIOBase | None = None) -> np.ndarray:
        """Raw rows, as bytes of shape (rows, width). Pass an open `stream` to go through a file in order."""
        if self.data is not None:
            return np.frombuffer(self.data, np.uint8).reshape(self.rows, self.width)[start:stop]
        if stream is None:
            with open_stream(self.path) as opened:
                return self.read(start, stop, opened)
        raw = np.empty((stop - start, self.width), np.uint8)
        stream.seek(self.offset + start * self.width)
        self._fill(raw, stream)
        return raw

    def read_columns(
        self, start: int, stop: int, names: dict[str, str], raw: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """Contiguous, native columns under the keys of `names`. `raw` holds the rows, if already read."""
        step = max(CACHE_BYTES // self.width, 1)
        block = np.zeros((min(step, stop - start), self.width), np.uint8)
        # Most columns are views, which show whatever is in the block; the others are worked out each time.
        views = {key: self.values(block, name) for key, name in names.items()}
        derived = {key: names[key] for key, view in views.items() if not np.may_share_memory(view, block)}
        columns = {key: np.empty(stop - start, view.dtype.newbyteorder("=")) for key, view in views.items()}
        with open_stream(self.path) if raw is None else nullcontext() as stream:
            if stream is not None:
                stream.seek(self.offset + start * self.width)
            for at in range(0, stop - start, step):
                size = min(step, stop - start - at)
                if stream is not None:
                    self._fill(block[:size], stream)
                elif raw is not None:
                    block[:size] = raw[at : at + size]
                views |= {key: self.values(block, name) for key, name in derived.items()}
                for key, view in views.items():
                    columns[key][at : at + size] = view[:size]
        return columns

    def _fill(self, raw: np.ndarray, stream: io.BufferedIOBase) -> None:
        if raw.size and stream.readinto(raw.data.cast("B")) != raw.size:
            raise InputError(f"{self.path}: became shorter while it was being read")

    def values(self, raw: np.ndarray, name: str, repeat: int = 1) -> np.ndarray:
        """A numeric column of raw rows, often as a big-endian view. Bit columns come as integers."""
        column = self.columns[name]
        cells = raw[:, column.offset :]
        if column.code == "X" and 0 < column.repeat <= 32 and repeat == 1:
            if column.repeat == 32:
                return cells[:, :4].view(">u4")[:, 0]
            return pack_bits(np.unpackbits(cells[:, :4], axis=1)[:, : column.repeat])
        if column.code == "L" and 0 < column.repeat <= 32 and repeat == 1:
            return pack_bits(cells[:, : column.repeat] == ord("T"))
        if column.code not in _DTYPES or column.repeat != repeat:
            raise InputError(
                f"{self.path}: column {name} has the unusable format {column.repeat}{column.code}"
            )
        values = cells[:, : repeat * _BYTES[column.code]].view(_DTYPES[column.code])
        values = values[:, 0] if repeat == 1 else values
        if (column.scale, column.zero) == (1, 0):
            return values
        with np.errstate(all="ignore"):
            return values.astype(float) * column.scale + column.zero


def pack_bits(flags: np.ndarray) -> np.ndarray:
    """Integers from rows of up to 32 flags, of which the last is bit 0."""
    if flags.shape[1] < 32:
        flags = np.pad(flags, ((0, 0), (32 - flags.shape[1], 0)))
    return np.packbits(flags.ravel()).view(">u4")


@contextmanager
def open_stream(path: Path) -> Iterator[io.BufferedIOBase]:
    """Open a file, decompressing it if its first bytes call for that. Failures become `InputError`."""
    try:
        with path.open("rb") as stream:
            opener = _OPENERS.get(stream.peek(2)[:2])
            if opener is None:
                yield stream
            else:
                with opener(stream) as unpacked:
                    yield unpacked
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: is truncated or damaged ({error}); download it again") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error


def is_fits(path: Path) -> bool:
    """Whether a file, compressed or not, begins as FITS does."""
    with open_stream(path) as stream:
        return stream.read(9) == b"SIMPLE  ="


def first_extension(path: Path) -> Header:
    """The header of a file's first extension, or an empty one. No table is read or unpacked."""
    with open_stream(path) as stream:
        primary = _read_header(stream, path, b"SIMPLE  =")
        if primary is None:
            return {}
        size = min(_data_bytes(primary, path), MAX_DATA_BYTES)
        stream.seek(size + -size % BLOCK, io.SEEK_CUR)
        return _read_header(stream, path, b"XTENSION=") or {}


def find_tables(path: Path, load_bytes: int = 0) -> tuple[Header, list[BinaryTable]]:
    """The primary header and the binary tables of a file, once sure that it holds all that they claim.

    Tables of a compressed file are kept in memory up to `load_bytes` each, which saves a second pass.
    """
    tables, header_offset = [], 0
    with open_stream(path) as stream:
        compressed = not isinstance(stream, io.BufferedReader)
        primary = header = _read_header(stream, path, b"SIMPLE  =")
        if primary is None:
            raise InputError(f"{path}: is {'not a FITS file' if stream.tell() else 'empty'}")
        while header is not None:
            offset, size, data = stream.tell(), _data_bytes(header, path), None
            is_table = header.get("XTENSION") == "BINTABLE" and header["NAXIS"] == 2
            if not compressed:
                held = min(size, path.stat().st_size - offset)
            elif is_table and size <= load_bytes:
                data = stream.read(size)
                held = len(data)
            else:
                held = _skip(stream, size)
            if held < size:
                claim = f"{header['NAXIS2']:,} rows in {size:,} bytes" if is_table else f"{size:,} bytes"
                raise InputError(
                    f"{path}: is truncated: a header claims {claim}, but only {held:,} bytes follow; "
                    "download it again"
                )
            if is_table:
                tables.append(_table(path, header, (header_offset, offset), compressed, data))
            header_offset = offset + size + -size % BLOCK
            stream.seek(header_offset)
            header = _read_header(stream, path, b"XTENSION=")
    return primary, tables


def check_counts(stream: io.BufferedIOBase, path: Path) -> None:
    """Refuse the headers on which astropy would loop for ever. Other damage is left for it to find."""
    opening = b"SIMPLE  ="
    while True:
        try:
            header = _read_header(stream, path, opening)
        except InputError:
            return
        if header is None:
            return
        for key in ("NAXIS", "TFIELDS"):
            if _count(header, key, path, 0) > MAX_AXES_OR_FIELDS:
                raise InputError(f"{path}: is damaged: {key} is {header[key]}")
        _count(header, "GCOUNT", path, 1)
        size, opening = _data_bytes(header, path), b"XTENSION="
        if size > MAX_DATA_BYTES:
            raise InputError(f"{path}: is damaged: a header claims {size:.3g} bytes")
        stream.seek(size + -size % BLOCK, io.SEEK_CUR)


def _skip(stream: io.BufferedIOBase, size: int) -> int:
    done = 0
    while done < size and (piece := stream.read(min(size - done, PIECE_BYTES))):
        done += len(piece)
    return done


def _read_header(stream: io.BufferedIOBase, path: Path, opening: bytes) -> Header | None:
    header: Header = {}
    last = ""
    for count in range(MAX_HEADER_BLOCKS):
        block = stream.read(BLOCK)
        if count == 0 and not (block and opening.startswith(block[: len(opening)])):
            if opening == b"XTENSION=" and block.strip(b"\0 \r\n"):
                raise InputError(f"{path}: is damaged: what follows a table or image is not a FITS header")
            return None
        if len(block) < BLOCK:
            raise InputError(f"{path}: is truncated within a header; download it again")
        text = block.decode("latin-1")
        for at in range(0, BLOCK, CARD):
            key, rest = text[at : at + 8].strip().upper(), text[at + 8 : at + CARD]
            if key == "END":
                return header
            if rest.startswith("="):
                header[last := key] = _parse_value(rest[1:])
            elif key == "CONTINUE" and str(header.get(last)).endswith("&"):
                header[last] = header[last][:-1] + str(_parse_value(rest))
    raise InputError(f"{path}: is damaged: a header has no end")


def _parse_value(text: str) -> object:
    if match := _STRING.match(text):
        return match[1].replace("''", "'").strip()
    word = text.partition("/")[0].strip()
    try:
        return int(word) if word.lstrip("+-").isdigit() else float(word.upper().replace("D", "E"))
    except ValueError:
        return {"T": True, "F": False}.get(word, word)


def _count(header: Header, key: str, path: Path, default: int | None = None) -> int:
    value = header.get(key, default)
    if type(value) is not int or value < 0:
        raise InputError(f"{path}: is damaged: the keyword {key} is missing or not a count")
    return value


def _data_bytes(header: Header, path: Path) -> int:
    axes = [_count(header, f"NAXIS{i + 1}", path) for i in range(min(_count(header, "NAXIS", path), 9))]
    bits = header.get("BITPIX", 0)
    if bits not in ((8,) if header.get("XTENSION") == "BINTABLE" else (8, 16, 32, 64, -32, -64)):
        raise InputError(f"{path}: is damaged: BITPIX is {bits!r}")
    return abs(int(bits)) // 8 * (math.prod(axes) + _count(header, "PCOUNT", path, 0)) if axes else 0


def _table(
    path: Path, header: Header, offsets: tuple[int, int], compressed: bool, data: bytes | None
) -> BinaryTable:
    columns: dict[str, Column] = {}
    at = 0
    for i in range(1, _count(header, "TFIELDS", path) + 1):
        form = re.match(r"(\d*)([LXBAIJKEDCMPQ])", str(header.get(f"TFORM{i}", "")).upper())
        scale, zero = header.get(f"TSCAL{i}", 1), header.get(f"TZERO{i}", 0)
        if not form or isinstance(scale, str) or isinstance(zero, str):
            raise InputError(f"{path}: is damaged: column {i} of a table has no valid format")
        repeat, code = int(form[1] or 1), form[2]
        column = Column(at, code, repeat, str(header.get(f"TUNIT{i}", "")), float(scale), float(zero))
        columns.setdefault(str(header.get(f"TTYPE{i}", "")).upper(), column)
        at += (repeat + 7) // 8 if code == "X" else repeat * _BYTES[code]
    rows, width = header["NAXIS2"], header["NAXIS1"]
    if at != width or (rows and not width):
        raise InputError(f"{path}: is damaged: a table's columns take {at} bytes, but its rows have {width}")
    if width > MAX_ROW_BYTES:
        columns = {}  # an image stored as a table: nothing that is read by rows
    name = str(header.get("EXTNAME", "")).upper()
    return BinaryTable(
        path, name, header, columns, *offsets, rows, width, compressed, data and data[: rows * width]
    )
