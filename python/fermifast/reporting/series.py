"""The spectra of `sed` and the curves of `lightcurve`, source by source, and the rows that they belong to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from astropy.table import Table

from ..comparison.sources import Sources
from ..datasets.targets import SAME_SOURCE
from ..errors import InputError
from ..figures import _light_curves, _spectra
from ..io.inputs import TableInput
from ..io.tables import read_table, table_label
from ..runtime import notice
from ..sky.neighbours import CANDIDATES, nearest

SeriesInput: TypeAlias = TableInput | Sequence[TableInput]

NEEDED = {"sed": (*_spectra.NEEDED, "ra", "dec"), "lightcurve": (*_light_curves.NEEDED, "ra", "dec")}
# Degrees. Further apart, one name is a coincidence, as row numbers are.
SAME_NAME = 1.0


@dataclass(frozen=True, eq=False)
class Series:
    """One source's bands or bins, under the columns of `sed` or `lightcurve`, and its table's header."""

    name: str
    columns: dict[str, np.ndarray]
    meta: dict[str, Any]

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @property
    def parts(self) -> list[str]:
        """The names of the sources whose sum was measured."""
        return self.name.split(" + ")

    def table(self) -> Table:
        return Table(self.columns, meta=self.meta, copy=False)


def command_of(table: Table) -> str | None:
    """``sed`` or ``lightcurve``, if the table has that command's columns."""
    return next((command for command, names in NEEDED.items() if set(names) <= set(table.colnames)), None)


def read_series(given: SeriesInput | None, command: str) -> list[Series]:
    """Every source in one or more outputs of a command."""
    found = []
    for one in [] if given is None else given if isinstance(given, list | tuple) else [given]:
        table, label = read_table(one), table_label(one)
        for name in NEEDED[command]:
            is_there = name in table.colnames
            if not (is_there and (name in ("name", "flags") or table[name].dtype.kind in "biuf")):
                fault = f"its column {name} is not of numbers" if is_there else f"has no column {name}"
                raise InputError(f"{label}: {fault}, so it is not the output of `{command}`")
        order = np.argsort(np.asarray(table["source"]), kind="stable")
        columns = {name: np.asarray(table[name])[order] for name in table.colnames}
        firsts = np.unique(columns["source"], return_index=True)[1].tolist()
        for first, end in zip(firsts, [*firsts[1:], len(table)], strict=False):
            own = {name: values[first:end] for name, values in columns.items()}
            found.append(Series(str(own["name"][0]), own, dict(table.meta)))
    return found


def places(series: Sequence[Series]) -> Table:
    """A catalogue of the sources that were measured, with the first one's header."""
    rows = dict.fromkeys((one.name, float(one["ra"][0]), float(one["dec"][0])) for one in series)
    table = Table(rows=list(rows), names=("name", "ra", "dec"), dtype=(str, float, float))
    table.meta.update(series[0].meta if series else {})
    return table


def by_row(series: Sequence[Series], sources: Sources, what: str) -> dict[int, Series]:
    """Each goes to the rows that have its names, or else to the nearest at its place that has none yet."""
    if not series:
        return {}
    ra, dec = (np.array([one[name][0] for one in series], float) for name in ("ra", "dec"))
    near, apart = nearest(np.nan_to_num(ra), np.nan_to_num(dec), sources.ra, sources.dec, CANDIDATES)
    found: dict[int, Series] = {}
    unnamed = []
    for k, one in enumerate(series):
        names = {one.name, *one.parts}
        rows = [row for row in near[k, apart[k] < SAME_NAME].tolist() if sources.names[row] in names]
        for row in rows:
            # A source's own measurement says more than a sum that it is part of.
            if row not in found or len(one.parts) < len(found[row].parts):
                found[row] = one
        if not rows:
            unnamed.append(k)
    left = []
    for k in sorted(unnamed, key=lambda k: apart[k, 0]):
        row = int(near[k, 0])
        if row >= 0 and row not in found and apart[k, 0] < np.fmax(SAME_SOURCE, sources.r95[row]):
            found[row] = series[k]
        else:
            left.append(series[k].name)
    if left:
        more = f" and {len(left) - 1:,} more" if len(left) > 1 else ""
        notice(f"the {what} of {left[0]}{more} is left out: {sources.label} has no row for it")
    return found
