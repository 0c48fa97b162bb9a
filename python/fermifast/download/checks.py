"""Whether a downloaded file is whole, and is what its name says."""

import hashlib
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io.diffuse_cubes import open_diffuse
from ..io.fits_rows import PIECE_BYTES, BinaryTable, find_tables, open_stream
from ..io.isotropic import read_isotropic

TABLE_NAMES = {"photon": "EVENTS", "spacecraft": "SC_DATA"}
_WORD_MAX = 0xFFFFFFFF


def check_digest(digest: str, path: Path) -> None:
    """Compare a file with its known SHA-256."""
    with path.open("rb") as stream:
        if hashlib.file_digest(stream, "sha256").hexdigest() != digest:
            raise InputError(f"{path}: does not have the expected SHA-256")


def check_diffuse(path: Path) -> None:
    """The file must be a whole cube of intensities."""
    with open_diffuse(path):
        pass


def check_isotropic(path: Path) -> None:
    """The file must be a spectrum, and not, say, a page that reports an error."""
    read_isotropic(path)


def check_weekly(kind: str, checksums: bool, path: Path) -> None:
    """The file must be FITS, hold all that it claims, have the right table, and match its own DATASUMs."""
    tables = find_tables(path)[1]
    if not any(table.name == TABLE_NAMES[kind] for table in tables):
        raise InputError(f"{path}: has no {TABLE_NAMES[kind]} table")
    for table in tables if checksums else []:
        # Writers that compute no sum leave the keyword blank or 0.
        stated = str(table.header.get("DATASUM", ""))
        if stated.isdecimal() and int(stated) and (int(stated) - _data_sum(table)) % _WORD_MAX:
            raise InputError(f"{path}: its {table.name} table fails its checksum (--no-checksums accepts it)")


def _data_sum(table: BinaryTable) -> int:
    """The sum of the table's 32-bit words. FITS's ones' complement sum equals it modulo 2³² − 1."""
    size, total = table.rows * table.width + table.header.get("PCOUNT", 0), 0
    with open_stream(table.path) as stream:
        stream.seek(table.offset)
        for start in range(0, size, PIECE_BYTES):
            piece = stream.read(min(PIECE_BYTES, size - start))
            total += int(np.frombuffer(piece + bytes(-len(piece) % 4), ">u4").sum(dtype=np.uint64))
    return total
