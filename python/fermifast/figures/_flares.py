"""Flares: on the sky, in time, and each one's own light curve."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from ..comparison.chance import patch_around
from ..comparison.sources import Sources, load_sources, setting
from ..errors import InputError
from ..io.inputs import TableInput
from ..io.times import DAY_S, met_to_iso, met_to_mjd
from ..sky.frames import Floats
from ..sky.region import ALL_SKY
from ._projections import view_of
from ._style import (
    BLUE,
    GREEN,
    GREY,
    NIGHT,
    ORANGE,
    RED,
    Figure,
    night_legend,
    plain,
    plain_log_ticks,
    say_empty,
)

COLUMNS = ("ts", "tstart", "tstop", "mjd_start", "mjd_stop", "p_global", "flags")
CURVE_COLUMNS = ("curve", "curve_err", "rate")
# Each kind's marker and colour. A flare is of the first kind that fits it.
KINDS = {
    "Sun or Moon": ("*", ORANGE),
    "extended": ("s", GREY),
    "of a steady source": ("D", GREEN),
    "new source": ("o", BLUE),
}
CURVES_ACROSS, MOST_CURVES = 4, 24
_TIME_UNITS = (("days", DAY_S), ("hours", 3600.0), ("minutes", 60.0), ("seconds", 1.0))


def is_flare_list(table: Table) -> bool:
    """Whether a table has the columns of `fermifast.flares`."""
    return set(COLUMNS) <= set(table.colnames)


def has_usual_fluxes(table: Table) -> bool:
    """Whether flares were measured against a model."""
    return {"association", "usual_flux", "flux_ratio", "flux_ratio_err"} <= set(table.colnames)


def kinds(table: Table) -> np.ndarray:
    """For each row, a key of `KINDS`."""
    flags = np.asarray(table["flags"], str)
    extended, sun, moon = (np.char.find(flags, word) >= 0 for word in ("extended", "sun", "moon"))
    steady = np.asarray(table["steady_name"], str) != "" if "steady_name" in table.colnames else False
    return np.select(
        [sun | moon, extended, np.broadcast_to(steady, len(table))], list(KINDS)[:3], "new source"
    )


def flare_sky(flares: TableInput) -> Figure:
    """The flares on the sky, coloured by their time. Larger marks are more significant.

    Parameters
    ----------
    flares : path or Table
        From `fermifast.flares`.
    """
    sources = _open(flares)
    view = view_of(sources.field or patch_around(sources) or ALL_SKY)
    figure, axes, _ = view.canvas()
    axes.set_facecolor(NIGHT)
    colours = ScalarMappable(Normalize(*_mjd_range(sources.table)), "spring")
    size = np.clip(np.sqrt(150 / max(len(sources), 1)), 0.2, 1.5) * (
        30 + 60 * np.log10(np.clip(sources.ts / 25, 1, 100))
    )
    kind, when = kinds(sources.table), np.asarray(sources.table["mjd_start"], float)
    for name, (marker, _) in KINDS.items():
        if (rows := kind == name).any():
            x, y = view.project(sources.ra[rows], sources.dec[rows])
            style: dict[str, Any] = {"marker": marker, "edgecolors": "white", "linewidths": 0.4, "zorder": 3}
            axes.scatter(x, y, size[rows], colours.to_rgba(when[rows]), **style)
            axes.scatter([], [], 36, "#bbbbbb", label=f"{name} ({rows.sum():,})", **style)
    bar = figure.colorbar(
        colours, ax=axes, label="Start (MJD)", shrink=0.7, fraction=0.03, aspect=28, pad=0.02
    )
    bar.ax.ticklabel_format(useOffset=False)
    if len(sources):
        night_legend(figure)
    else:
        say_empty(axes, "No flare")
    return figure


def flare_times(flares: TableInput) -> Figure:
    """Each flare's TS and length against its time.

    Parameters
    ----------
    flares : path or Table
        From `fermifast.flares`.
    """
    table = _open(flares).table
    figure = Figure(figsize=(11, 5.2), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    start, stop, ts = (np.asarray(table[name], float) for name in ("mjd_start", "mjd_stop", "ts"))
    seconds, kind = np.asarray(table["tstop"] - table["tstart"], float), kinds(table)
    unit, length = _time_unit(float(np.median(seconds)) if len(table) else DAY_S)
    for axes, values, label in ((above, ts, "TS"), (below, seconds / length, f"Length ({unit})")):
        for name, (marker, colour) in KINDS.items():
            if (rows := kind == name).any():
                style: dict[str, Any] = {
                    "color": colour,
                    "markersize": 5 if len(table) < 300 else 2.5,
                    "linewidth": 0.9,
                }
                label_of = name if axes is above else None
                middle, half = (start + stop)[rows] / 2, (stop - start)[rows] / 2
                axes.errorbar(middle, values[rows], None, half, marker, label=label_of, **style)
        axes.set(ylabel=label, xlim=_mjd_range(table, margin=0.01))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e8e8e8", linewidth=0.7)
        if len(table):
            axes.set(yscale="log", ylim=(max(values.min(), 1e-6) / 1.6, values.max() * 1.6))
            plain_log_ticks(axes)
        else:
            say_empty(axes, "No flare")
    below.set_xlabel("MJD")
    below.ticklabel_format(axis="x", useOffset=False, style="plain")
    if len(table):
        figure.legend(loc="outside lower center", ncols=4, fontsize=9, frameon=False)
    return figure


def flare_curves(flares: TableInput, *, rows: int | slice | Sequence[int] | None = None) -> Figure:
    """The light curve around each flare, whose best interval is shaded.

    Parameters
    ----------
    flares : path or Table
        From `fermifast.flares`.
    rows : int, slice or list, optional
        The rows to draw. By default, the first 24.
    """
    sources = _open(flares, COLUMNS + CURVE_COLUMNS)
    try:
        chosen = np.atleast_1d(np.arange(len(sources))[slice(MOST_CURVES) if rows is None else rows])
    except IndexError:
        raise InputError(f"{sources.label}: has {len(sources):,} rows, and not the rows {rows}") from None
    across = min(max(len(chosen), 1), CURVES_ACROSS)
    down = max(math.ceil(len(chosen) / across), 1)
    figure = Figure(figsize=(max(2.9 * across, 5), 2.25 * down + 0.3 * (down == 1)), dpi=100)
    width, height = figure.get_size_inches()
    # Fixed margins, since a constrained layout of so many plots takes seconds.
    figure.subplots_adjust(0.75 / width, 0.5 / height, 1 - 0.12 / width, 1 - 0.42 / height, 0.24, 0.68)
    has_flux = "flux" in sources.table.colnames and np.isfinite(sources.table["flux"][chosen]).all()
    for k, row in enumerate(chosen):
        _draw_curve(figure.add_subplot(down, across, k + 1), sources, int(row), has_flux)
    if len(chosen):
        figure.supylabel("Flux (cm⁻² s⁻¹)" if has_flux else "Rate (photons s⁻¹)", x=0.08 / width, fontsize=9)
    else:
        say_empty(figure.add_subplot(), "No flare")
    return figure


def _draw_curve(axes: Axes, sources: Sources, number: int, has_flux: bool) -> None:
    row = sources.table[number]
    scale = row["flux"] / row["rate"] if has_flux else 1.0
    values, errors = (scale * np.asarray(row[name], float) for name in ("curve", "curve_err"))
    unit, length = _time_unit(6 * (row["tstop"] - row["tstart"]))
    step = (row["tstop"] - row["tstart"]) / 2 / length
    edges = step * (np.arange(len(values) + 1) + 1 - len(values) / 2)
    axes.axvspan(0, 2 * step, color=RED, alpha=0.13, linewidth=0)
    if (blind := np.isnan(values)).any():
        spans = [(start, step) for start in edges[:-1][blind]]
        axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color="#ececec", linewidth=0)
    axes.errorbar(
        edges[:-1] + step / 2,
        values,
        errors,
        fmt="o",
        color=BLUE,
        markersize=2.5,
        linewidth=0.8,
        clip_on=True,
    )
    top = np.nanmax(values + np.minimum(errors, 0.7 * values), initial=0) * 1.1 or 1.0
    # A flare that fills the photons' time would leave most of the plot empty.
    seen = np.flatnonzero(~blind | (abs(edges[:-1] - step / 2) < 2 * step))
    axes.set(xlim=(edges[seen[0]], edges[seen[-1] + 1]), ylim=(-0.04 * top, top))
    axes.set_xlabel(f"{unit} from {met_to_iso(row['tstart']).replace('T', ' ')}", fontsize=8, labelpad=1)
    name, ratio = sources.names[number], ""
    if has_flux and has_usual_fluxes(sources.table) and np.isfinite(row["usual_flux"]):
        axes.axhline(row["usual_flux"], color="black", linewidth=0.7, linestyle="--")
        name, ratio = str(row["association"] or name), f"{row['flux_ratio']:.3g}× usual"
    remarks = [f"TS {row['ts']:.0f}", ratio, plain(str(row["flags"])).replace(",", ", ")]
    axes.set_title(f"{plain(name)}\n{', '.join(filter(None, remarks))}", fontsize=8, pad=3)
    axes.tick_params(labelsize=7.5)
    axes.locator_params(nbins=4)
    axes.ticklabel_format(axis="y", scilimits=(-2, 3), useMathText=True)
    axes.yaxis.get_offset_text().set(fontsize=7.5, x=-0.16)
    axes.spines[["top", "right"]].set_visible(False)


def _open(flares: TableInput, needed: tuple[str, ...] = COLUMNS) -> Sources:
    sources = load_sources(flares, "the flares")
    if missing := [name for name in needed if name not in sources.table.colnames]:
        raise InputError(f"{sources.label}: has no column {missing[0]}, so it is not a table from flares")
    return sources


def _time_unit(seconds: float) -> tuple[str, float]:
    return next((pair for pair in _TIME_UNITS if seconds >= 3 * pair[1]), _TIME_UNITS[-1])


def _mjd_range(table: Table, margin: float = 0.0) -> tuple[float, float]:
    """The time that was searched, or else that of the flares."""
    stated = [met for key in ("TMIN", "TMAX") if (met := setting(table, key)) is not None]
    times: Floats = np.r_[met_to_mjd(stated), np.asarray(table["mjd_start"]), np.asarray(table["mjd_stop"])]
    first, last = (times.min(), times.max()) if len(times) else (0.0, 1.0)
    return first - margin * (last - first), last + margin * (last - first)
