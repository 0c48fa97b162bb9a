"""Figures of a catalogue against a reference.

Each public function pairs the two and calls its `draw_` twin, which the report calls directly.
"""

import numpy as np
from matplotlib.ticker import PercentFormatter

from ..comparison.matching import Pairing
from ..comparison.sources import Sources
from ..comparison.summary import by_reference_significance
from ..errors import InputError
from ..io.inputs import AngleInput, CatalogInput
from ._style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    Figure,
    dot_size,
    panels,
    plain,
    plain_log_ticks,
    say_empty,
)

NEAR = 1.0  # deg; an unmatched source this close to a reference source may be a blend with it


def separations(
    catalog: CatalogInput,
    reference: CatalogInput,
    *,
    radius: AngleInput | None = None,
    region: str | None = None,
) -> Figure:
    """The cumulative distances to the nearest reference source, real and by chance, with their fits.

    The arguments are those of `fermifast.compare`.
    """
    return draw_separations(Pairing(catalog, reference, radius, region))


def significances(
    catalog: CatalogInput,
    reference: CatalogInput,
    *,
    radius: AngleInput | None = None,
    region: str | None = None,
) -> Figure:
    """Each source's significance against that of its counterpart or nearest reference source.

    The arguments are those of `fermifast.compare`.
    """
    return draw_significances(Pairing(catalog, reference, radius, region))


def completeness(
    catalog: CatalogInput,
    reference: CatalogInput,
    *,
    radius: AngleInput | None = None,
    region: str | None = None,
) -> Figure:
    """The fraction of the reference that was found, against the reference's own significance.

    The arguments are those of `fermifast.compare`.
    """
    return draw_completeness(Pairing(catalog, reference, radius, region))


def draw_separations(pairing: Pairing) -> Figure:
    """See `separations`."""
    real, chance = (np.sort(distances, axis=None) for distances in pairing.from_ours)
    figure, (axes,) = panels()
    axes.set(xlabel="Distance to the nearest reference source (arcmin)", ylabel="Fraction of the sources")
    axes.set_ylim(-0.02, 1.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    if not len(real) or not np.isfinite(real).all():
        say_empty(axes, "No sources to compare")
        return figure
    least = max(min(np.quantile(real, 0.01), np.quantile(chance, 0.01)) / 2, 1e-4)
    r = np.geomspace(least, max(1.5 * np.quantile(chance, 0.995), real[-1], 10 * least), 600)
    fit = pairing.fit
    for values, model, colour, name in (
        (real, fit.cumulative(r), BLUE, "real"),
        (chance, 1 - fit.chance.beyond(r), ORANGE, "chance"),
    ):
        fraction = np.searchsorted(values, r, "right") / len(values)
        axes.plot(
            60 * r, fraction, color=colour, linewidth=2.5, alpha=0.75, drawstyle="steps-post", label=name
        )
        axes.plot(
            60 * r,
            model,
            color="black",
            linewidth=1,
            linestyle="--",
            label="Rayleigh fits" if name == "chance" else None,
        )
    if len(fit.true.fractions):
        label = f"true part: {fit.true.fractions.sum():.0%}"
        axes.plot(60 * r, 1 - fit.true.beyond(r), color=GREEN, linewidth=1.3, linestyle=":", label=label)
    axes.set(xscale="log", xlim=(60 * r[0], 60 * r[-1]))
    plain_log_ticks(axes)
    figure.legend(frameon=False, loc="outside upper center", ncols=4, fontsize=9, columnspacing=1.2)
    return figure


def draw_significances(pairing: Pairing) -> Figure:
    """See `significances`."""
    figure, (axes,) = panels()
    axes.set(xlabel=_axis_label(pairing.catalog), ylabel=_axis_label(pairing.reference))
    rows = pairing.ours.rows
    neighbour, distance = pairing.neighbours[0][rows], pairing.neighbours[1][rows]
    x, y = pairing.catalog.significance[rows], np.append(pairing.reference.significance, np.nan)[neighbour]
    matched, usable = pairing.matches[0][rows] >= 0, (x > 0) & (y > 0)
    if not usable.any():
        say_empty(axes, "No sources to compare")
        return figure
    for some, colour, name in (
        (~matched & (distance > NEAR), GREY, "nothing within 1°"),
        (~matched & (distance <= NEAR), RED, "unmatched, within 1°"),
        (matched, BLUE, "matched"),
    ):
        if (some := some & usable).any():
            axes.scatter(
                x[some],
                y[some],
                dot_size(len(x)),
                colour,
                alpha=0.65,
                linewidths=0,
                label=f"{name} ({some.sum():,})",
            )
    limits = min(x[usable].min(), y[usable].min()) / 1.3, max(x[usable].max(), y[usable].max()) * 1.3
    axes.plot(limits, limits, color=GREY, linewidth=1, linestyle="--", label="equal")
    axes.set(xscale="log", yscale="log", xlim=limits, ylim=limits)
    plain_log_ticks(axes)
    axes.legend(frameon=False, fontsize=9, loc="lower right", reverse=True)
    return figure


def draw_completeness(pairing: Pairing) -> Figure:
    """See `completeness`."""
    figure, (axes,) = panels()
    axes.set(
        xlabel=_axis_label(pairing.reference), ylabel="Fraction of the reference found", ylim=(-0.02, 1.04)
    )
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    bins = [row for row in by_reference_significance(pairing) if row["median"] > 0]
    if not bins:
        say_empty(axes, "No reference sources in the field")
        return figure
    significance = pairing.reference.significance[pairing.theirs.rows]
    order = np.argsort(-significance, kind="stable")[: (significance > 0).sum()]
    above = np.cumsum(pairing.is_found()[order]) / np.arange(1, len(order) + 1)
    axes.plot(
        significance[order],
        above,
        color=ORANGE,
        linewidth=2,
        drawstyle="steps-post",
        label="matched, of all above",
    )
    x, y, error = (
        np.array([row[key] for row in bins]) for key in ("median", "completeness", "completeness_err")
    )
    bars = [np.minimum(error, y), np.minimum(error, 1 - y)]
    axes.errorbar(x, y, bars, fmt="o", color=BLUE, markersize=5, capsize=2, label="completeness, per bin")
    axes.set_xscale("log")
    plain_log_ticks(axes)
    axes.legend(frameon=False, fontsize=9, loc="lower right")
    return figure


def _axis_label(sources: Sources) -> str:
    if sources.significance_name is None:
        raise InputError(f"{sources.label}: this figure needs a significance, in a column named sigma or ts")
    return f"{plain(sources.significance_name)} in {plain(sources.label)}"
