"""Figures of `inject`: the detection curve, the sensitivity, the sky coverage and the biases."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from ..biases.recovery import ln_ratios
from ..biases.selection import SelectionFunction, SelectionInput
from ..io.healpix_maps import HealpixMap
from ..sky.region import parse_region
from ._projections import view_of
from ._style import BLUE, GREEN, GREY, ORANGE, Figure, panels, plain_log_ticks, say_empty

MOST_DOTS = 3000
LATITUDES = ((0, 10, ORANGE, "|b| < 10°"), (10, 90, BLUE, "|b| > 10°"))


def open_selection(selection: SelectionInput) -> SelectionFunction:
    """From a path, the function itself, or what `inject` returned."""
    selection = getattr(selection, "selection", None) or selection
    return selection if isinstance(selection, SelectionFunction) else SelectionFunction.load(selection)


def brightness_label(function: SelectionFunction) -> str:
    mean = "Mean " if function.is_variable else ""
    return f"{mean}flux (cm⁻² s⁻¹)".capitalize() if function.has_flux else "Expected photons"


def detection_curve(selection: SelectionInput) -> Figure:
    """The fraction of the injected sources that were found, with the selection function's prediction.

    Parameters
    ----------
    selection : path or SelectionFunction
    """
    function = open_selection(selection)
    trials = function.trials[function.trials["counts"] > 0]
    brightness, label = (
        np.asarray(trials["flux" if function.has_flux else "counts"]),
        brightness_label(function),
    )
    if function.is_variable:
        # The mean flux that is needed depends too much on the duty cycle to serve as the axis.
        brightness, label = np.asarray(trials["over_threshold"]), "Brightness / threshold"
    figure, (axes,) = panels()
    for low, high, colour, name in LATITUDES:
        rows = np.flatnonzero((np.abs(trials["glat"]) >= low) & (np.abs(trials["glat"]) <= high))
        if len(rows) < 10:
            continue
        rows, levels = rows[np.argsort(brightness[rows])], np.unique(brightness[rows])
        if len(levels) <= 20:
            groups = [rows[brightness[rows] == level] for level in levels]
        else:
            groups = np.array_split(rows, int(np.clip(len(rows) // 40, 2, 18)))
        x, size = np.array([np.median(brightness[g]) for g in groups]), np.array([len(g) for g in groups])
        found, fitted = (np.array([np.mean(trials[c][g]) for g in groups]) for c in ("found", "probability"))
        error = np.sqrt((found * (1 - found) + 0.25 / size) / size)
        axes.errorbar(x, found, error, fmt="o", color=colour, markersize=4, label=f"found at {name}")
        axes.plot(x, fitted, color=colour, linewidth=1.2)
    if axes.lines:
        axes.plot([], [], color=GREY, linewidth=1.2, label="selection function")
        axes.set_xscale("log")
        axes.legend(frameon=False, loc="lower right")
        plain_log_ticks(axes)
    else:
        say_empty(axes, "Too few injected sources")
    axes.set(xlabel=label, ylabel="Fraction found", ylim=(-0.03, 1.03))
    return figure


def sensitivity(selection: SelectionInput, *, index: float | None = None, probability: float = 0.5) -> Figure:
    """The map of the flux at which sources are found with some probability.

    Parameters
    ----------
    selection : path or SelectionFunction
    index : float, optional
        By default, the middle of those injected.
    probability : float
    """
    function = open_selection(selection)
    table = function.sensitivity_map(index, probability=probability)
    meta, values = table.meta, np.asarray(table["sensitivity"])
    view = view_of(parse_region(meta["COVERAGE"]).intersection(parse_region(meta.get("REGION", "all-sky"))))
    figure, axes, outline = view.canvas()
    left, right, bottom, top = view.extent
    x = np.linspace(left, right, 2 * view.shape[1] + 1)[1::2]
    y = np.linspace(bottom, top, 2 * view.shape[0] + 1)[1::2]
    finite = values[np.isfinite(values)]
    if not len(finite):
        say_empty(axes, "No source reaches this probability")
        return figure
    low, high = np.percentile(finite, [0.1, 99.7])
    grid = HealpixMap(meta["NSIDE"], np.asarray(table["pixel"]), {"flux": np.minimum(values, 2 * high)}, {})
    dots = grid.at(*view.unproject(*np.meshgrid(x, y)), "flux")
    image = axes.imshow(
        dots, "viridis", LogNorm(low, 1.01 * high), origin="lower", extent=view.extent, zorder=0
    )
    image.set_clip_path(outline)
    label = f"{brightness_label(function)} for {probability:.0%} found, index {meta['MAPINDEX']:g}"
    bar = figure.colorbar(
        image, ax=axes, label=label, extend="max", shrink=0.8, fraction=0.03, aspect=28, pad=0.02
    )
    plain_log_ticks(bar.ax)
    return figure


def sky_coverage(selection: SelectionInput, *, min_latitude: float = 0.0) -> Figure:
    """The sky coverage against flux, for hard, middling and soft sources.

    Parameters
    ----------
    selection : path or SelectionFunction
    min_latitude : float
        Count only the sky beyond this \\|b\\|, in degrees.
    """
    function = open_selection(selection)
    name, trials = "flux" if function.has_flux else "counts", function.trials
    injected = np.asarray(trials[name][trials[name] > 0])
    steps = np.geomspace(np.percentile(injected, 0.5), np.percentile(injected, 99.5), 60)
    low, high = np.percentile(trials["index"], [0, 100])
    indices = np.unique(np.clip(np.round([low, function.typical["index"], high], 1), low, high))
    figure, (axes,) = panels()
    for index, colour in zip(indices, (BLUE, GREEN, ORANGE), strict=False):
        given: dict[str, Any] = function.typical | {"index": index, name: steps}
        area = function.coverage(min_latitude=min_latitude, **given)
        axes.plot(steps, area.value, color=colour, label=f"index {index:.2g}")
    axes.set(xscale="log", xlabel=brightness_label(function), ylabel="Sky coverage (deg²)", ylim=(0, None))
    axes.legend(frameon=False, loc="upper left")
    plain_log_ticks(axes)
    return figure


def recovery(selection: SelectionInput) -> Figure:
    """The recovered flux, index and position against the true ones, by brightness over the threshold.

    Parameters
    ----------
    selection : path or SelectionFunction
    """
    function = open_selection(selection)
    bias, trials = function.bias(), function.trials
    dots = trials[trials["found"] & (trials["over_threshold"] > 0)][:MOST_DOTS]
    what = "flux" if function.has_flux else "photons"
    shown = [(f"Recovered / true {what}", np.exp(ln_ratios(dots)), bias["flux_ratio"], 1.0)]
    if "index_bias" in bias.colnames:
        shown.append(("Recovered − true index", dots["index_found"] - dots["index"], bias["index_bias"], 0.0))
    shown.append(
        ("Offset (arcmin)", 60 * np.asarray(dots["offset"]), 60 * np.asarray(bias["offset"]), np.nan)
    )
    figure, plots = panels(len(shown))
    figure.set_size_inches(3.9 * len(shown), 3.7)
    for axes, (label, values, medians, unbiased) in zip(plots, shown, strict=True):
        axes.set(xlabel="Brightness / threshold", ylabel=label)
        if not len(dots):
            say_empty(axes, "No source was found")
            continue
        axes.scatter(dots["over_threshold"], values, 4, color=BLUE, alpha=0.3, linewidths=0)
        axes.plot(bias["over_threshold"], medians, "o-", color=ORANGE, markersize=4, label="median")
        if np.isfinite(unbiased):
            axes.axhline(unbiased, color=GREY, linewidth=1, linestyle="--")
        axes.set(xscale="log", yscale="linear" if unbiased == 0 else "log")
        plain_log_ticks(axes)
    if len(dots):
        plots[0].legend(frameon=False)
    return figure
