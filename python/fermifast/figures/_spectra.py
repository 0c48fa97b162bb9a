"""Spectra in bands of energy."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes

from ..errors import InputError
from ..io.atomic import PathLike
from ..io.inputs import TableInput
from ..io.tables import read_table, table_label
from ..model.spectra import ERG_PER_MEV
from ..runtime import notice
from ._saving import save_pages
from ._style import BLUE, GREY, ORANGE, Figure, mark_above, say_empty, title_of

# Spectra in one figure, and on one page of a PDF file.
MOST_SPECTRA = 9
# A limit this many times above the highest point, or the median limit, does not widen the plot.
HIGHEST_LIMIT = 30.0
NEEDED = ("name", "source", "e_min", "e_max", "e_ref", "is_ul", "n_source", "n_source_errn", "n_source_ul")


def spectra(points: TableInput, *, sources: int | str | Sequence[int | str] | None = None) -> Figure:
    """E² dN/dE in bands, with the fitted spectrum and its error; or photons, where there is no exposure.

    Parameters
    ----------
    points : path or Table
        From `fermifast.sed`.
    sources : optional
        The names, or the rows of the positions, to draw. By default the first 9.
    """
    table, label = read_table(points), table_label(points)
    if missing := [name for name in NEEDED if name not in table.colnames]:
        raise InputError(f"{label}: has no column {missing[0]}, so it is not a table of spectra")
    if sources is None:
        return _draw(table, np.unique(table["source"]).tolist()[:MOST_SPECTRA])
    wanted = [sources] if isinstance(sources, str | int | np.integer) else list(sources)
    numbers = {key: row["source"] for row in table["name", "source"] for key in row}
    if unknown := [one for one in wanted if one not in numbers]:
        raise InputError(f"{label}: has no spectrum of {unknown[0]!r}")
    return _draw(table, [numbers[one] for one in wanted])


def write_plot(table: Table, path: PathLike, overwrite: bool) -> None:
    """One picture of the first targets, or a PDF file with pages for all."""
    order = np.unique(table["source"]).tolist()
    pages = [partial(_draw, table, order[k : k + MOST_SPECTRA]) for k in range(0, len(order), MOST_SPECTRA)]
    if len(pages) > 1 and Path(path).suffix.lower() != ".pdf":
        notice(f"{path}: shows the first {MOST_SPECTRA} spectra; a .pdf file would hold all")
    save_pages(pages, path, overwrite)


def _draw(table: Table, sources: Sequence[int]) -> Figure:
    columns = max(1, math.ceil(math.sqrt(len(sources))))
    rows = max(1, math.ceil(len(sources) / columns))
    size = (6.8, 4.8) if columns == 1 else (4.6 * columns, 0.4 + 3.3 * rows)
    figure = Figure(figsize=size, layout="constrained")
    if not sources:
        say_empty(figure.add_subplot(), "No spectrum")
    for k, source in enumerate(sources):
        draw_spectrum(figure.add_subplot(rows, columns, k + 1), table[table["source"] == source])
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=4, fontsize=9, frameon=False
        )
    return figure


def draw_spectrum(axes: Axes, rows: Table) -> None:
    """One target's rows of `fermifast.sed`, with its name and the axes' labels but no legend."""
    has_flux = "e2dnde" in rows.colnames
    name, unit = ("e2dnde", ERG_PER_MEV) if has_flux else ("n_source", 1.0)
    value, down, up, limit = (
        unit * np.asarray(rows[name + suffix], float) for suffix in ("", "_errn", "_errp", "_ul")
    )
    low, centre, high = (np.asarray(rows[edge], float) for edge in ("e_min", "e_ref", "e_max"))
    widths = np.array([centre - low, high - centre])
    is_limit, seen = (
        np.asarray(rows["is_ul"], bool) & (limit > 0),
        ~np.asarray(rows["is_ul"], bool) & (value > 0),
    )
    axes.set(xscale="log", yscale="log", xlim=(low.min() / 1.15, high.max() * 1.15), xlabel="Energy (MeV)")
    axes.set_ylabel("E² dN/dE (erg cm⁻² s⁻¹)" if has_flux else "Photons in the band")
    axes.set_title(title_of(rows), loc="left", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    if not (seen | is_limit).any():
        is_outside = "outside" in str(rows["flags"][0]) if "flags" in rows.colnames else False
        say_empty(axes, "Outside the photons' field" if is_outside else "No exposure")
        axes.set_ylim(1e-13, 1e-10)
        return
    top = (value + up)[seen].max() if seen.any() else np.median(limit[is_limit])
    shown = np.r_[
        top, np.maximum(value - down, value / 3)[seen], limit[is_limit & (limit < HIGHEST_LIMIT * top)]
    ]
    axes.set_ylim(shown.min() / 3, max(shown.max() * 2, shown.min() * 5))
    style: dict[str, Any] = {"linewidth": 1.1, "markersize": 4.5, "zorder": 3}
    if seen.any():
        errors = np.array([down, up])[:, seen]
        axes.errorbar(
            centre[seen], value[seen], errors, widths[:, seen], "o", color=BLUE, label="band", **style
        )
    is_above = is_limit & (limit > axes.get_ylim()[1])
    mark_above(axes, centre[is_above], 4.5)
    if (is_drawn := is_limit & ~is_above).any():
        x, y = centre[is_drawn], limit[is_drawn]
        axes.hlines(y, low[is_drawn], high[is_drawn], GREY, linewidth=1.1)
        axes.vlines(x, 0.7 * y, y, GREY, linewidth=1.1)
        axes.plot(x, 0.7 * y, "v", color=GREY, label="95% upper limit", **style)
    if "fit_e2dnde" in rows.colnames:
        _draw_fit(axes, rows)


def _draw_fit(axes: Axes, rows: Table) -> None:
    energy, curve, error = (np.ravel(rows[f"fit_{name}"]) for name in ("energy", "e2dnde", "e2dnde_err"))
    if (is_drawn := curve > 0).any():
        energy, factor = energy[is_drawn], np.exp(np.minimum(error[is_drawn] / curve[is_drawn], 20))
        curve = ERG_PER_MEV * curve[is_drawn]
        axes.fill_between(energy, curve / factor, curve * factor, color=ORANGE, alpha=0.25, linewidth=0)
        axes.plot(energy, curve, color=ORANGE, linewidth=1.4, label="fitted spectrum, ±1σ")
