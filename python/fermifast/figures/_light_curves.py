"""Light curves."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes

from ..comparison.sources import setting
from ..errors import InputError
from ..io.atomic import PathLike, atomic_output, check_output
from ..io.inputs import TableInput
from ..io.tables import read_table, table_label
from ..runtime import notice, progress
from ._style import BLUE, GREY, ORANGE, Figure, mark_above, say_empty, title_of

SUFFIXES = (".png", ".svg", ".pdf")
# Light curves in one figure, and on one page of a PDF file.
MOST_CURVES = 12
# Beyond this many points, caps and markers would hide the curve.
DENSE = 120
# The height of the panel of indices, over that of the fluxes.
INDEX_HEIGHT = 0.5
UNITS = {"flux": "photons cm⁻² s⁻¹", "rate": "photons s⁻¹"}
NEEDED = ("name", "source", "mjd_start", "mjd_stop", "rate", "rate_err", "rate_ul", "flags")


def light_curves(curves: TableInput, *, sources: int | str | Sequence[int | str] | None = None) -> Figure:
    """The flux against time, or the rate where the exposure is not known. Arrows are 95% upper limits.

    An index that was fitted in each bin is drawn below.

    Parameters
    ----------
    curves : path or Table
        From `fermifast.lightcurve`.
    sources : optional
        The names, or the rows of the positions, to draw. By default, up to 12, the most variable first.
    """
    table, label = read_table(curves), table_label(curves)
    if missing := [name for name in NEEDED if name not in table.colnames]:
        raise InputError(f"{label}: has no column {missing[0]}, so it is not a table of light curves")
    if sources is None:
        return draw(table, _order(table)[:MOST_CURVES])
    chosen = []
    for one in [sources] if isinstance(sources, str | int | np.integer) else sources:
        rows = np.flatnonzero(table["name" if isinstance(one, str) else "source"] == one)
        if not len(rows):
            raise InputError(f"{label}: has no light curve of {one!r}")
        chosen.append(int(table["source"][rows[0]]))
    return draw(table, chosen)


def check_plot_output(path: PathLike, overwrite: bool) -> None:
    """Refuse a picture that has no known suffix or cannot be written."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: the suffix picks the picture's format; use .png, .svg or .pdf")
    check_output(path, overwrite)


def write_plot(table: Table, path: PathLike, overwrite: bool) -> None:
    """One picture of the most variable sources, or a PDF file with pages for all."""
    from matplotlib.backends.backend_pdf import PdfPages

    order, kind = _order(table), Path(path).suffix.lower()[1:]
    with atomic_output(path, overwrite) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if kind != "pdf":
            if len(order) > MOST_CURVES:
                notice(f"{path}: shows the {MOST_CURVES} most variable sources; a .pdf file would hold all")
            draw(table, order[:MOST_CURVES]).savefig(scratch, format=kind, dpi=130)
            return
        with PdfPages(scratch) as pages, progress("Drawing", len(order)) as bar:
            for first in range(0, len(order), MOST_CURVES):
                pages.savefig(draw(table, order[first : first + MOST_CURVES]))
                bar.update(len(order[first : first + MOST_CURVES]))


def _order(table: Table) -> list[int]:
    """As given if they fit in one figure, else the most variable first."""
    sources = by_variability(table)
    return sources if len(sources) > MOST_CURVES else sorted(sources)


def by_variability(table: Table) -> list[int]:
    """The positions' rows, the most variable first."""
    sources, first = np.unique(table["source"], return_index=True)
    if {"variability_index", "variability_dof"} <= set(table.colnames):
        index, freedom = (np.asarray(table[f"variability_{name}"])[first] for name in ("index", "dof"))
        sources = sources[np.argsort(-np.nan_to_num(index / np.maximum(freedom, 1)), kind="stable")]
    return list(sources.tolist())


def draw(table: Table, sources: Sequence[int]) -> Figure:
    """See `light_curves`."""
    columns = 1 if len(sources) <= 4 else 2
    rows = max(math.ceil(len(sources) / columns), 1)
    has_index = {"bin_index", "bin_index_err"} <= set(table.colnames)
    height = (2.7 if rows < 3 else 2.0) * (1 + INDEX_HEIGHT * has_index)
    figure = Figure(figsize=(9 if columns == 1 else 13, 0.9 + height * rows), layout="constrained")
    ratios = [1, INDEX_HEIGHT] if has_index else [1]
    grid = figure.add_gridspec(rows * len(ratios), columns, height_ratios=ratios * rows)
    if not sources:
        say_empty(figure.add_subplot(), "No light curve")
    quantity = "flux" if "flux" in table.colnames else "rate"
    entries: dict[str, Any] = {}
    for k, source in enumerate(sources):
        own, row, column = table[table["source"] == source], k // columns * len(ratios), k % columns
        axes = lowest = figure.add_subplot(grid[row, column])
        _draw_one(axes, own, quantity)
        if has_index:
            axes.tick_params(labelbottom=False)
            axes.set_ylabel(UNITS[quantity], fontsize=9)
            _draw_index(lowest := figure.add_subplot(grid[row + 1, column], sharex=axes), own)
        if k >= len(sources) - columns:
            lowest.set_xlabel("MJD")
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if not has_index:
        figure.supylabel(f"{quantity.title()} ({UNITS[quantity]})", fontsize=10)
    if (emin := setting(table, "EMIN")) and (emax := setting(table, "EMAX")):
        figure.suptitle(
            f"{emin / 1000:g} to {emax / 1000:g} GeV", x=0.995, ha="right", fontsize=9, color=GREY
        )
    if entries:
        figure.legend(
            list(entries.values()),
            list(entries),
            loc="outside lower center",
            ncols=5,
            fontsize=9,
            frameon=False,
        )
    return figure


def _draw_index(axes: Axes, rows: Table) -> None:
    start, stop, index, error = (
        np.ma.filled(rows[name], np.nan).astype(float)
        for name in ("mjd_start", "mjd_stop", "bin_index", "bin_index_err")
    )
    size = 2.0 if len(rows) > DENSE else 4.0
    style: dict[str, Any] = {"color": BLUE, "markersize": size, "linewidth": size / 4}
    axes.errorbar((start + stop) / 2, index, error, (stop - start) / 2, "o", **style)
    if "index" in rows.colnames and np.isfinite(mean := rows["index"][0]):
        axes.axhline(mean, color="black", linewidth=0.7, linestyle="--")
    if (seen := np.isfinite(index)).any():
        # The errors of the faintest bins must not flatten the rest.
        margin = np.minimum(error[seen], np.median(error[seen])) + 0.05
        axes.set_ylim((index[seen] - margin).min(), (index[seen] + margin).max())
    axes.set_ylabel("Index", fontsize=9)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_one(axes: Axes, rows: Table, quantity: str) -> None:
    start, stop, value, error, limit = (
        np.asarray(rows[name], float)
        for name in ("mjd_start", "mjd_stop", quantity, f"{quantity}_err", f"{quantity}_ul")
    )
    sides = [f"{quantity}_err{side}" for side in "np"]
    bars = np.array([rows[name] if name in rows.colnames else error for name in sides], float)
    middle, half, words = (start + stop) / 2, (stop - start) / 2, np.asarray(rows["flags"], str)
    is_limit, is_rough, is_blind, is_outside = (
        np.char.find(words, flag) >= 0 for flag in ("upper_limit", "rough_exposure", "no_exposure", "outside")
    )
    seen, size = np.isfinite(value) & ~is_limit, 2.0 if len(rows) > DENSE else 4.0
    for chosen, colour, name in (
        (seen & ~is_rough, BLUE, "detection"),
        (seen & is_rough, ORANGE, "exposure only roughly known"),
    ):
        if chosen.any():
            style: dict[str, Any] = {
                "color": colour,
                "markersize": size,
                "linewidth": size / 4,
                "label": name,
            }
            axes.errorbar(middle[chosen], value[chosen], bars[:, chosen], half[chosen], "o", **style)
    if is_limit.any():
        axes.hlines(limit[is_limit], start[is_limit], stop[is_limit], GREY, linewidth=0.6)
        axes.plot(
            middle[is_limit], limit[is_limit], "v", color=GREY, markersize=size, label="95% upper limit"
        )
    if is_blind.any():
        spans = list(zip(start[is_blind], 2 * half[is_blind], strict=True))
        axes.broken_barh(
            spans,
            (0, 1),
            transform=axes.get_xaxis_transform(),
            color="#ececec",
            linewidth=0,
            label="no exposure",
            zorder=0,
        )
    if f"mean_{quantity}" in rows.colnames and np.isfinite(mean := rows[f"mean_{quantity}"][0]):
        axes.axhline(mean, color="black", linewidth=0.7, linestyle="--", label="mean")
    # A bin with hardly any exposure has a huge limit, which must not flatten the rest.
    tops = np.r_[
        (value + np.minimum(bars[1], value))[seen], 1.6 * np.median(limit[is_limit]) if is_limit.any() else []
    ]
    axes.set_ylim(0, 1.08 * np.nanmax(tops) if np.isfinite(tops).any() and np.nanmax(tops) > 0 else 1)
    mark_above(axes, middle[is_limit & (limit > axes.get_ylim()[1])], size)
    axes.set_xlim(start.min(), stop.max())
    if is_outside.all():
        say_empty(axes, "Outside the photons' field")
    axes.set_title(title_of(rows), loc="left", fontsize=10)
    if "variability_index" in rows.colnames and np.isfinite(index := rows["variability_index"][0]):
        remark = f"variability index {index:.1f} on {rows['variability_dof'][0]} d.o.f."
        axes.set_title(remark, loc="right", fontsize=9, color=GREY)
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")
    axes.ticklabel_format(axis="y", scilimits=(-2, 3), useMathText=True)
    axes.yaxis.get_offset_text().set(x=-0.01, horizontalalignment="right")
