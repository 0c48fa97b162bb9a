"""From any file or table to the parts of a sky model. The content tells the format."""

import io
import os
from pathlib import Path

from astropy.io import fits
from astropy.table import Table

from ..errors import InputError
from ..io.atomic import PathLike
from ..io.cache import cache_folder
from ..io.cubes import reading
from ..io.fits_rows import check_counts
from ..io.positions import read_positions
from ..io.tables import _read_bytes, table_label
from . import lat_catalogues, saved, xml_reading
from .catalogues import table_sources
from .saved import Parts
from .templates import template_folders


def catalogue_path(name: PathLike) -> Path:
    """The file that a name stands for: ``4fgl`` is the fetched catalogue, unless a file is so named."""
    path = Path(name).expanduser()
    if str(name).lower() == "4fgl" and not path.is_file():
        path = cache_folder() / "catalogs" / "gll_psc_v35.fit"
        if not path.is_file():
            raise InputError(
                f"{name}: the catalogue is not in {path.parent}; run `fermifast fetch --catalog`"
            )
    return path


def is_table(source: object) -> bool:
    """Whether something that `read_parts` takes is a table, and not a saved model or XML."""
    if not (label := table_label(source, "")):
        return True
    data = _read_bytes(catalogue_path(label))
    return not saved.is_saved(data) and xml_reading.source_library(data, label) is None


def read_parts(source: PathLike | Table, templates: PathLike | None) -> Parts:
    """The sources, the background and the settings."""
    path = catalogue_path(name) if (name := table_label(source, "")) else None
    label, folders = table_label(path, "the catalogue"), template_folders(templates, path)
    table, extended = path or source, None
    if path is not None:
        data = _read_bytes(path)
        if saved.is_saved(data):
            return saved.decode(data, label)
        if (library := xml_reading.source_library(data, label)) is not None:
            return (*xml_reading.read_library(library, path, folders, templates is not None), {})
        if data.startswith(b"SIMPLE  ="):
            check_counts(io.BytesIO(data), path)
            with reading(label, "catalogue"), fits.open(io.BytesIO(data), character_as_bytes=True) as hdus:
                table, extended = lat_catalogues.read_tables(hdus) or (path, None)
    positions = read_positions(table, what=label, drop_missing=True)
    # One of our catalogues remembers where its templates were.
    used = str(positions.meta.get("TEMPLATE", ""))
    if templates is None and os.path.isdir(used):  # noqa: PTH112  (Path.is_dir raises on too long a name)
        folders += template_folders(used, None)
    return table_sources(positions, extended, folders, label), None, {}
