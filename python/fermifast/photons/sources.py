"""From whatever the user gives as photons to a list of sources, with their headers read."""

import math
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.event_classes import plain_types
from ..io.file_lists import FITS_NAME, expand
from ..io.fits_rows import is_fits
from ..io.ft1 import NoEventsError, open_ft1
from ..io.photon_source import CHUNK_ROWS, Loader, PhotonSource
from ..io.photon_tables import array_chunks, open_hdus, open_table
from ..io.saved_index import COLUMN_DTYPES, SavedIndex, is_saved_index, open_saved
from ..io.subspace import StatedCuts
from ..runtime import progress, thread_count
from .dataset import Photons, Selection

# Compressed files that fit in this much memory, all together, are unpacked once and not twice.
LOAD_BYTES = 1 << 28
TABLE_NAME = re.compile(r".*\.e?csv(\.gz)?", re.IGNORECASE)
KINDS = "FT1 files, folders, @lists, saved indexes, tables or dictionaries of arrays"


def open_sources(photons: Any) -> tuple[list[PhotonSource], tuple[str, ...]]:
    """The sources, and the names of the inputs that they came from."""
    items = each_input(photons)
    if not items:
        raise InputError(f"no photons were given: give {KINDS}")
    opened: dict[Path, PhotonSource] = {}
    paths = expand((item for item in items if isinstance(item, str | os.PathLike)), partial(_choose, opened))
    opened |= _open_fits([path for path in paths if path not in opened and _is_ft1(path)], open_ft1)
    sources = [opened.get(path) or _open_other(path) for path in paths]
    objects = {id(item): item for item in items if not isinstance(item, str | os.PathLike)}
    for number, item in enumerate(objects.values(), 1):
        sources.append(_open_object(item, f"table {number}" if len(objects) > 1 else "the table"))
    return sources, tuple(map(str, paths))


def each_input(photons: Any) -> list[Any]:
    """One input or several, as a list."""
    return [photons] if _is_single(photons) else list(photons)


def _is_single(photons: Any) -> bool:
    is_array = isinstance(photons, np.ndarray) and photons.dtype.kind not in "UO"
    return (
        is_array
        or isinstance(photons, str | bytes)
        or hasattr(photons, "keys")
        or is_hdu_list(photons)
        or not isinstance(photons, Iterable)
    )


def is_hdu_list(photons: Any) -> bool:
    """Whether this is an astropy ``HDUList``: one input, although it is a list."""
    return isinstance(photons, list) and hasattr(photons, "index_of")


def _is_ft1(path: Path) -> bool:
    return not is_saved_index(path) and (bool(FITS_NAME.fullmatch(path.name)) or is_fits(path))


def _open_fits(
    paths: list[Path], opener: Callable[[Path, int], PhotonSource | None]
) -> dict[Path, PhotonSource]:
    """Open files side by side, since the good time of a compressed one lies behind all of its photons."""
    found = {}
    pool = ThreadPoolExecutor(thread_count())
    try:
        with progress("Reading headers", len(paths)) as bar:
            sources = pool.map(lambda path: opener(path, LOAD_BYTES // len(paths)), paths)
            for path, source in zip(paths, sources, strict=True):
                if source is not None:
                    found[path] = source
                bar.update()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return found


def _choose(opened: dict[Path, PhotonSource], folder: Path, files: list[Path]) -> list[Path]:
    """A folder's photon files; failing those, its tables of photons."""

    def open_if_photons(path: Path, load_bytes: int) -> PhotonSource | None:
        try:
            return open_ft1(path, load_bytes)
        except NoEventsError:
            return None

    found = _open_fits([path for path in files if FITS_NAME.fullmatch(path.name)], open_if_photons)
    if not found:
        for path in [path for path in files if TABLE_NAME.fullmatch(path.name)]:
            try:
                found[path] = _open_other(path)
            except InputError as error:
                if "is not a table of photons" not in str(error):
                    raise
    if not found:
        raise InputError(f"{folder}: the folder holds no photon files (folders within it are not searched)")
    opened |= found
    return list(found)


def _open_other(path: Path) -> PhotonSource:
    if is_saved_index(path) or path.suffix.lower() == ".ffi":
        return _saved_source(open_saved(path))
    from ..io.tables import read_table

    return open_table(read_table(path), str(path), is_file=True)


def _open_object(item: Any, name: str) -> PhotonSource:
    # The public Index is built on this package, so it is known here only by its attribute.
    if hasattr(item, "_dataset"):
        item = item._dataset.photons()
    if isinstance(item, SavedIndex):
        return _saved_source(item)
    if isinstance(item, Photons):
        return _settled_source(name, item.selection, item.columns, partial(array_chunks, item.columns))
    if is_hdu_list(item) or hasattr(item, "header"):
        return open_hdus(item if is_hdu_list(item) else [item], name)
    # A gammapy observation has `events` and `gti`, and its event list has a `table`.
    good_time, item = getattr(item, "gti", None), getattr(item, "events", item)
    table = item if hasattr(item, "keys") else getattr(item, "table", item)
    if not (hasattr(table, "keys") or (isinstance(table, np.ndarray) and table.dtype.names)):
        raise InputError(f"photons cannot be read from an object of type {type(item).__name__}: give {KINDS}")
    return open_table(table, name, is_file=False, good_time=good_time)


def _saved_source(saved: SavedIndex) -> PhotonSource:
    def load(start: int, stop: int, names: Collection[str]) -> dict[str, np.ndarray]:
        saved.verify(names, [(start, stop)])
        return {name: saved.columns[name][start:stop] for name in names}

    def chunks(start: int, stop: int) -> Iterator[tuple[int, Loader]]:
        for first in range(start, stop, CHUNK_ROWS):
            yield first, partial(load, first, min(first + CHUNK_ROWS, stop))

    source = _settled_source(str(saved.path), saved.selection, saved.columns, chunks)
    if saved.emax_is_open:
        source.cuts.emax = math.inf
    return source


def _settled_source(
    name: str,
    selection: Selection,
    columns: Mapping[str, np.ndarray],
    chunks: Callable[[int, int], Iterator[tuple[int, Loader]]],
) -> PhotonSource:
    cuts = StatedCuts(
        selection.pass_version,
        selection.event_class,
        plain_types(selection.event_types),
        selection.emin,
        selection.emax,
        zmax=selection.zmax,
        coverage=selection.coverage,
        phases=selection.phases,
        irf=selection.irf,
        time_reference=selection.time_reference,
    )
    names = frozenset(columns) & frozenset(COLUMN_DTYPES)
    return PhotonSource(
        name,
        len(columns["ra"]),
        cuts,
        names,
        chunks,
        selection.gti,
        is_settled=True,
        may_repeat=False,
        caveats=selection.caveats,
        data_quality=selection.data_quality,
    )
