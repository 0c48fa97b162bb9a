"""A catalogue as the comparison sees it, whoever made it and whatever they called its columns."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from ..errors import InputError
from ..io.positions import read_positions
from ..io.table_columns import (
    Mask,
    Text,
    error_radii,
    find_column,
    has_flag,
    numbers,
    row_names,
    text_values,
    ts_values,
)
from ..io.table_columns import setting as setting
from ..io.tables import table_label
from ..model.reading import catalogue_path
from ..sky.frames import Floats
from ..sky.region import Region, parse_region

_CLASSES = ("class1", "class", "source_class", "classification", "source classification", "otype", "type")
_ASSOCIATIONS = ("assoc1", "assoc", "association", "assoc_name")
_SIGNIFICANCES = ("paper_sigma", "sigma", "signif_avg", "significance", "signif", "detection_significance")
# Roma-BZCAT spells a blazar's type in its name.
_BZCAT_TYPES = {"B": "BL Lac", "Q": "FSRQ", "G": "BL Lac, galaxy-dominated", "U": "blazar, uncertain type"}


@dataclass(frozen=True, eq=False)
class Sources:
    """A table with its positions and the few other columns that are understood. Unknown numbers are NaN.

    `significance_name` says where `significance` came from, and is None if the table has none. `field` is
    the sky that was searched, if the table says.
    """

    table: Table
    label: str
    ra: Floats
    dec: Floats
    names: Text
    r95: Floats
    ts: Floats
    significance: Floats
    significance_name: str | None
    is_hole: Mask
    field: Region | None

    def __len__(self) -> int:
        return len(self.ra)

    @property
    def classes(self) -> Text:
        """Each source's class, or empty text."""
        stated = text_values(self.table, *_CLASSES)
        if any(stated):
            return stated
        found = [re.match(r"5?BZ([BQGU]) ?J", name) for name in self.names]
        return np.array([_BZCAT_TYPES[match[1]] if match else "" for match in found], dtype=str)

    @property
    def associations(self) -> Text:
        """The object at other wavelengths that each source is associated with, or empty text."""
        return text_values(self.table, *_ASSOCIATIONS)


def load_sources(source: Any, what: str = "the catalogue") -> Sources:
    """Read anything that `read_positions` takes, or ``4fgl``. `what` names it if it is no file."""
    if isinstance(source, Sources):
        return source
    if isinstance(source, str) and source.lower() == "4fgl":
        source = catalogue_path(source)
    table = read_positions(source, what=what, drop_missing=True)
    table.meta.pop("summary", None)
    path = table_label(source, "")
    ra, dec = (np.ascontiguousarray(table[name], float) for name in ("ra", "dec"))
    ts = ts_values(table)
    return Sources(
        table,
        Path(path).name if path else what,
        ra,
        dec,
        row_names(table),
        error_radii(table),
        ts,
        *_significance(table, ts),
        has_flag(table, "hole"),
        stated_field(table.meta, path or what),
    )


def _significance(table: Table, ts: Floats) -> tuple[Floats, str | None]:
    if find_column(table, "ln_p"):  # the paper's catalogues
        return np.sqrt(np.maximum(-2 * numbers(table, "ln_p"), 0)), "paper_sigma"
    for name in _SIGNIFICANCES:
        values = numbers(table, name)
        if np.isfinite(values).any():
            return values, find_column(table, name)
    return np.sqrt(np.maximum(ts, 0)), "sqrt(TS)" if np.isfinite(ts).any() or not len(table) else None


def stated_field(meta: Mapping[str, Any], label: str) -> Region | None:
    """The sky that a header says was searched."""
    shapes = [meta[key] for key in ("COVERAGE", "REGION") if isinstance(meta.get(key), str)]
    try:
        return parse_region(" & ".join(shapes)) if shapes else None
    except InputError as error:
        # Other programs use these keywords for other things.
        if str(meta.get("CREATOR", "")).startswith("fermifast"):
            raise InputError(f"{label}: {error}") from None
        return None
