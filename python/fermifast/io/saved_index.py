"""The container of a saved index: named arrays, memory-mapped, with checksums block by block.

docs/formats.md describes the bytes.
"""

import json
import math
import mmap
import os
import struct
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..photons.dataset import Selection
from ..runtime import progress
from ..sky.region import parse_region
from .atomic import PathLike, atomic_output
from .event_classes import CLASS_NUMBERS, generation, parse_pass, partition_of, plain_types, response_class
from .phases import parse_phases
from .times import MAX_MET_S

MAGIC = b"\x89FFI\r\n\x1a\n"
FORMAT_VERSION = 2
# Magic, version, the header's checksum, the header's offset and length. A checksum of these follows.
PREAMBLE = struct.Struct("<8sIIQQ")
ALIGNMENT = 64
BLOCK_BYTES = 1 << 16
WRITE_BYTES = 64 * BLOCK_BYTES
DTYPES = {"|b1", "|u1", "|i1", *(f"<{kind}{size}" for kind in "uif" for size in (2, 4, 8))}
COLUMN_DTYPES = {
    **dict.fromkeys(["ra", "dec", "energy", "theta", "zenith", "phase"], "<f4"),
    **{"event_type": "<u2", "time": "<f8", "event_class": "<u4", "identity": "<u8", "row": "<u8"},
}
REQUIRED_COLUMNS = ("ra", "dec", "energy", "theta", "event_type")
_PLAIN_FIELDS = ("pass_version", "event_class", "event_types", "emin", "emax", "zmax", "has_psf_types")
# The fields that format 2 added, with what they stand at in a file of format 1.
_ADDED_FIELDS: dict[str, Any] = {
    "data_quality": "good",
    "phases": None,
    "irf": None,
    "time_reference": "LOCAL",
    "caveats": (),
}


@dataclass(frozen=True)
class _Stored:
    """An array, with the checksums of its blocks and a record of those that have passed."""

    name: str
    array: np.ndarray
    checksums: np.ndarray
    passed: np.ndarray


@dataclass(frozen=True)
class SavedIndex:
    """An open saved index. Its arrays are unchecked until `verify` has been called on them.

    Attributes
    ----------
    columns, cache
        Read-only, memory-mapped arrays: the photons, and the tree that was built for `cache_key`.
    emax_is_open
        Whether `selection.emax` is merely the highest photon's energy, and not a cut.
    limits
        The least and greatest value that `verify` allows in an array, by its name.
    """

    path: Path
    selection: Selection
    columns: dict[str, np.ndarray] = field(repr=False)
    cache: dict[str, np.ndarray] = field(repr=False)
    cache_key: dict[str, Any]
    emax_is_open: bool
    _stored: list[_Stored] = field(repr=False)
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.columns["ra"])

    def verify(self, names: Iterable[str] | None = None, rows: ArrayLike | None = None) -> None:
        """Raise `InputError` if arrays are damaged. No block is checked twice.

        Parameters
        ----------
        names
            Columns and cached arrays; by default, all.
        rows
            Ranges (start, stop) of photons, of shape (n, 2); by default, all. An array whose last axis is
            shorter than the number of photons is checked whole.
        """
        known = {stored.name for stored in self._stored}
        wanted = known if names is None else {names} if isinstance(names, str) else set(names)
        if wanted - known:
            raise KeyError(f"no such arrays: {sorted(wanted - known)}")
        for stored in self._stored:
            if stored.name in wanted:
                by_photon = stored.array.ndim > 0 and stored.array.shape[-1] >= len(self)
                _verify(self.path, stored, rows if by_photon else None, self.limits.get(stored.name))


def _verify(
    path: Path, stored: _Stored, rows: ArrayLike | None, limits: tuple[float, float] | None = None
) -> None:
    array = stored.array
    if rows is None or not array.size:
        blocks = np.flatnonzero(~stored.passed)
    else:
        spans = np.clip(np.asarray(rows, np.int64).reshape(-1, 2), 0, array.shape[-1])
        spans = spans[spans[:, 1] > spans[:, 0]]
        spans = (spans + np.arange(0, array.size, array.shape[-1])[:, None, None]).reshape(-1, 2)
        first, last = (
            spans[:, 0] * array.itemsize // BLOCK_BYTES,
            -(-spans[:, 1] * array.itemsize // BLOCK_BYTES),
        )
        if not len(spans):
            return
        low, size = first.min(), last.max() - first.min() + 1
        depth = np.cumsum(np.bincount(first - low, minlength=size) - np.bincount(last - low, minlength=size))
        blocks = np.flatnonzero(depth) + low
        blocks = blocks[~stored.passed[blocks]]
    content = array.reshape(-1).view(np.uint8)
    for block in blocks.tolist():
        piece = content[block * BLOCK_BYTES : (block + 1) * BLOCK_BYTES]
        if zlib.crc32(piece.data) != stored.checksums[block]:
            raise damaged(path, f"the array {stored.name!r} fails its checksum")
        values = piece.view(array.dtype)
        if limits is not None and not limits[0] <= values.min() <= values.max() <= limits[1]:
            raise damaged(path, f"the array {stored.name!r} holds impossible values")
        stored.passed[block] = True


def damaged(path: Path, cause: str) -> InputError:
    """The refusal of a saved index."""
    return InputError(f"{path}: the saved index is damaged: {cause}; make it again with `fermifast index`")


def is_saved_index(path: object) -> bool:
    """Whether this is the name of a file that begins as a saved index does."""
    if not isinstance(path, str | os.PathLike):
        return False
    try:
        file = Path(path).expanduser()
        if not file.is_file():
            return False
        with file.open("rb") as stream:
            return stream.read(len(MAGIC)) == MAGIC
    except (OSError, ValueError, RuntimeError):
        return False


def write_saved(
    path: PathLike,
    selection: Selection,
    columns: Mapping[str, np.ndarray],
    cache_arrays: Mapping[str, np.ndarray],
    cache_key: Mapping[str, Any],
    overwrite: bool,
) -> None:
    """Write a saved index. An interrupted write leaves any older file whole, even one that is open."""
    header: dict[str, Any] = {
        "selection": {name: getattr(selection, name) for name in (*_PLAIN_FIELDS, *_ADDED_FIELDS)}
        | {"coverage": str(parse_region(str(selection.coverage))), "files": list(selection.files)},
        "emax_is_open": float(columns["energy"].max(initial=0)) == selection.emax,
        "cache_key": dict(cache_key),
    }
    groups = {
        "columns": {name: np.asarray(array, COLUMN_DTYPES.get(name)) for name, array in columns.items()},
        "cache": {name: np.asarray(array) for name, array in cache_arrays.items()},
        "time": {} if selection.gti is None else {"gti": np.asarray(selection.gti, float)},
    }
    total = sum(array.nbytes for arrays in groups.values() for array in arrays.values())
    with atomic_output(path, overwrite) as scratch, scratch.open("wb") as stream:
        stream.write(bytes(ALIGNMENT))
        with progress("Saving the index", total) as bar:
            for group, arrays in groups.items():
                header[group] = {name: _write_array(stream, array, bar) for name, array in arrays.items()}
        text = json.dumps(header, default=lambda value: value.tolist()).encode()
        preamble = PREAMBLE.pack(MAGIC, FORMAT_VERSION, zlib.crc32(text), stream.tell(), len(text))
        stream.write(text)
        stream.seek(0)
        stream.write(preamble + zlib.crc32(preamble).to_bytes(4, "little"))


def _write_array(stream: BinaryIO, array: np.ndarray, bar: Any) -> dict[str, Any]:
    dtype = array.dtype.newbyteorder("<")
    if dtype.str not in DTYPES:
        raise TypeError(f"a saved index cannot hold arrays of {array.dtype}")
    content = np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8).data
    entry = {"dtype": dtype.str, "shape": array.shape, "offset": stream.tell()}
    checksums = []
    for start in range(0, len(content), WRITE_BYTES):
        piece = content[start : start + WRITE_BYTES]
        checksums += [zlib.crc32(piece[at : at + BLOCK_BYTES]) for at in range(0, len(piece), BLOCK_BYTES)]
        bar.update(stream.write(piece))
    stream.write(bytes(-stream.tell() % ALIGNMENT))
    table = np.array(checksums, "<u4").tobytes()
    entry |= {"checksums": stream.tell(), "crc": zlib.crc32(table)}
    stream.write(table + bytes(-len(table) % ALIGNMENT))
    return entry


def open_saved(path: PathLike) -> SavedIndex:
    """Map a saved index into memory, after checking its header. No photon is read."""
    path = Path(path).expanduser()
    try:
        with path.open("rb") as stream:
            text = _read_header(stream, path)
            content = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
    try:
        header = json.loads(text)
        groups = {
            group: [_map_array(content, name, entry) for name, entry in header[group].items()]
            for group in ("columns", "cache", "time")
        }
        columns, cache, time = ({one.name: one.array for one in group} for group in groups.values())
        _check_columns(columns)
        selection = _selection(header["selection"], time.get("gti"))
        key, emax_is_open = dict(header["cache_key"]), bool(header["emax_is_open"])
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
        raise damaged(path, f"its header is not valid ({error})") from None
    for stored in groups["time"]:
        _verify(path, stored, None)
    return SavedIndex(path, selection, columns, cache, key, emax_is_open, groups["columns"] + groups["cache"])


def _read_header(stream: BinaryIO, path: Path) -> bytes:
    size = os.fstat(stream.fileno()).st_size
    preamble, checksum = stream.read(PREAMBLE.size), stream.read(4)
    if not MAGIC.startswith(preamble[: len(MAGIC)]):
        raise InputError(f"{path}: is not a saved index, or its first bytes are damaged")
    if len(checksum) < 4:
        raise InputError(f"{path}: the saved index is truncated: it has only {size} bytes")
    _, version, header_checksum, offset, length = PREAMBLE.unpack(preamble)
    is_sound = zlib.crc32(preamble).to_bytes(4, "little") == checksum
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: the saved index {'' if is_sound else 'is damaged, or '}has the newer format {version}; "
            f"this fermifast reads up to format {FORMAT_VERSION}, so upgrade it or make the index again"
        )
    if not is_sound or version < 1:
        raise damaged(path, "its first bytes fail their checksum")
    if size < offset + length:
        raise InputError(
            f"{path}: the saved index is truncated: it has {size:,} of {offset + length:,} bytes"
        )
    stream.seek(offset)
    text = stream.read(length)
    if zlib.crc32(text) != header_checksum or size > offset + length:
        raise damaged(path, "its header fails its checksum, or something follows it")
    return text


def _map_array(content: mmap.mmap, name: str, entry: dict[str, Any]) -> _Stored:
    numbers = [entry["offset"], entry["checksums"], *entry["shape"]]
    if entry["dtype"] not in DTYPES or not all(type(number) is int and number >= 0 for number in numbers):
        raise ValueError(f"{name!r} has an impossible type or shape")
    if entry["offset"] % ALIGNMENT or entry["checksums"] % ALIGNMENT:
        raise ValueError(f"{name!r} is not aligned")
    array = np.frombuffer(content, entry["dtype"], math.prod(entry["shape"]), entry["offset"])
    checksums = np.frombuffer(content, "<u4", -(-array.nbytes // BLOCK_BYTES), entry["checksums"])
    if zlib.crc32(checksums.data) != entry["crc"]:
        raise ValueError(f"the checksums of {name!r} fail their own")
    return _Stored(name, array.reshape(entry["shape"]), checksums, np.zeros(len(checksums), bool))


def _check_columns(columns: dict[str, np.ndarray]) -> None:
    for name in {*REQUIRED_COLUMNS, *columns} & set(COLUMN_DTYPES):
        if columns[name].dtype.str != COLUMN_DTYPES[name] or columns[name].shape != (len(columns["ra"]),):
            raise ValueError(f"the column {name} has the wrong type or length")


def _selection(entry: dict[str, Any], gti: np.ndarray | None) -> Selection:
    release, kind, types = entry["pass_version"], entry["event_class"], entry["event_types"]
    emin, emax = float(entry["emin"]), float(entry["emax"])
    zmax = None if entry["zmax"] is None else float(entry["zmax"])
    if parse_pass(release) != release or kind not in (None, *CLASS_NUMBERS[generation(release)]):
        raise ValueError("the Pass or class is unknown")
    if type(types) is not int or partition_of(plain_types(types)) is None:
        raise ValueError("the event types are unknown")
    if not 0 < emin <= emax < math.inf or not (zmax is None or 0 < zmax <= 180):
        raise ValueError("the cuts are impossible")
    if gti is not None:
        if gti.dtype != float or gti.shape[1:] != (2,) or not (np.abs(gti) <= MAX_MET_S).all():
            raise ValueError("the good time is impossible")
        if (np.diff(gti.ravel()) < 0).any():
            raise ValueError("the good time is out of order")
        gti = gti.copy()
    coverage, files = parse_region(entry["coverage"]), tuple(map(str, entry["files"]))
    return Selection(
        release,
        kind,
        types,
        emin,
        emax,
        zmax,
        gti,
        coverage,
        bool(entry["has_psf_types"]),
        files,
        **_added(entry),
    )


def _added(entry: dict[str, Any]) -> dict[str, Any]:
    quality, phases, irf, clock, caveats = (entry.get(name, value) for name, value in _ADDED_FIELDS.items())
    if quality not in ("good", "transient", "all") or clock not in ("LOCAL", "GEOCENTRIC", "SOLARSYSTEM"):
        raise ValueError("the data quality or time reference is unknown")
    if irf is not None and response_class(irf) is None:
        raise ValueError("the response is unknown")
    values = quality, None if phases is None else parse_phases(phases), irf, clock, tuple(map(str, caveats))
    return dict(zip(_ADDED_FIELDS, values, strict=True))
