"""A copy of a photon file with columns of weights added, as pulsar timing reads them."""

import gzip
import io
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike

from ..errors import InputError
from ..runtime import progress
from .atomic import PathLike, atomic_output
from .fits_rows import BLOCK, CARD, PIECE_BYTES, BinaryTable, find_tables, open_stream
from .ft1 import find_events

MAX_COLUMNS, MAX_NAME_LENGTH = 999, 68
_FLOATS = {"E": ">f4", "D": ">f8"}


def copy_with_columns(
    source_ft1: PathLike,
    output: PathLike,
    rows: ArrayLike,
    columns: Mapping[str, np.ndarray],
    overwrite: bool,
) -> None:
    """Copy an FT1 file byte for byte, but for new columns in its table of photons.

    Parameters
    ----------
    rows
        The numbers of the rows that have values, from 0. Other rows get 0.
    columns
        One value per listed row. A column of floats that the file already has is replaced.
    """
    path = Path(source_ft1).expanduser()
    events = find_events(path, find_tables(path)[1])
    rows = np.asarray(rows, np.int64)
    if any(np.shape(values) != rows.shape for values in columns.values()):
        raise ValueError("each column needs one value per row")
    listed, order = np.unique(rows, return_index=True)
    if len(listed) < len(rows) or not ((rows >= 0) & (rows < events.rows)).all():
        raise InputError(f"{path}: the weights are not for distinct rows among its {events.rows:,}")
    values = {name: np.asarray(column)[order] for name, column in columns.items()}
    with atomic_output(output, overwrite) as scratch:
        opened = gzip.GzipFile(scratch, "wb", 4, mtime=0) if scratch.suffix == ".gz" else scratch.open("wb")
        # Only reading happens inside the generator, so a failure to write is not blamed on the source.
        with opened as copy:
            for piece in _pieces(events, listed, values):
                copy.write(piece)


def _pieces(events: BinaryTable, rows: np.ndarray, values: dict[str, np.ndarray]) -> Iterator[bytes]:
    with open_stream(events.path) as stream, progress("Copying photons", events.rows) as bar:
        yield from _copied(stream, events.header_offset)
        header, places, width = _extend_header(
            stream.read(events.offset - events.header_offset), events, values
        )
        yield header
        step = max(PIECE_BYTES // width, 1)
        for start in range(0, events.rows, step):
            raw = events.read(start, min(start + step, events.rows), stream)
            listed = slice(*np.searchsorted(rows, [start, start + len(raw)]))
            wide = np.zeros((len(raw), width), np.uint8)
            wide[:, : events.width] = raw
            for name, (offset, dtype) in places.items():
                cells = wide[:, offset : offset + dtype.itemsize].view(dtype)[:, 0]
                cells[:] = 0
                cells[rows[listed] - start] = values[name][listed]
            yield wide.tobytes()
            bar.update(len(raw))
        heap = events.header.get("PCOUNT", 0)
        yield from _copied(stream, heap)
        yield bytes(-(events.rows * width + heap) % BLOCK)
        stream.read(-(events.rows * events.width + heap) % BLOCK)
        while piece := stream.read(PIECE_BYTES):
            yield piece


def _copied(stream: io.BufferedIOBase, size: int) -> Iterator[bytes]:
    for start in range(0, size, PIECE_BYTES):
        yield stream.read(min(PIECE_BYTES, size - start))


def _extend_header(
    text: bytes, events: BinaryTable, columns: Mapping[str, np.ndarray]
) -> tuple[bytes, dict[str, tuple[int, np.dtype]], int]:
    """The table's new header, each column's offset and type, and the new width of a row."""
    count, width, places, cards = events.header["TFIELDS"], events.width, {}, []
    if len({name.upper() for name in columns}) < len(columns):
        raise InputError(f"the columns {', '.join(columns)} differ only in case, which FITS ignores")
    for name in columns:
        if not (
            name.isascii() and name.isprintable() and 0 < len(name.replace("'", "''")) <= MAX_NAME_LENGTH
        ):
            raise InputError(
                f"{name!r} cannot name a FITS column: use up to {MAX_NAME_LENGTH} ASCII characters"
            )
        if old := events.columns.get(name.upper()):
            is_plain = old.code in _FLOATS and (old.repeat, old.scale, old.zero) == (1, 1, 0)
            if not is_plain or old.unit or name.upper() in ("RA", "DEC", "ENERGY", "TIME"):
                raise InputError(f"{events.path}: already has a column {name}, which does not hold weights")
            places[name] = old.offset, np.dtype(_FLOATS[old.code])
        else:
            places[name] = width, np.dtype(">f4")
            count, width = count + 1, width + 4
            cards += [(f"TTYPE{count}", name, ""), (f"TFORM{count}", "E", "")]
    if count > MAX_COLUMNS:
        raise InputError(f"{events.path}: a FITS table holds at most {MAX_COLUMNS} columns, not {count}")
    changes = {"NAXIS1": width, "TFIELDS": count}
    if type(heap := events.header.get("THEAP")) is int:
        changes["THEAP"] = heap + events.rows * (width - events.width)
    # Every other card is kept as it is, even one that astropy would refuse; the checksums no longer hold.
    stale = {"CHECKSUM", "DATASUM", *(card[0] for card in cards)}
    kept = []
    for at in range(0, len(text), CARD):
        key = text[at : at + 8].decode("latin-1").strip().upper()
        if key == "END":
            break
        if key not in stale:
            kept.append(
                fits.Card(key, changes[key]).image.encode() if key in changes else text[at : at + CARD]
            )
    header = b"".join([*kept, *(fits.Card(*card).image.encode() for card in cards), b"END"])
    return header + b" " * (-len(header) % BLOCK), places, width
