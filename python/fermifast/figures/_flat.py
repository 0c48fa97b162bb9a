"""Checks on the `flat` method: its two amplitudes, and the refinement of its positions."""

import numpy as np

from ..comparison.sources import Sources, find_column, load_sources, numbers
from ..errors import InputError
from ..io.inputs import CatalogInput
from ..sky.frames import separation
from ._style import BLUE, GREY, RED, Figure, dot_size, panels, plain_log_ticks, say_empty


def has_amplitudes(sources: Sources) -> bool:
    """Whether `amplitudes` can be drawn."""
    return all(find_column(sources.table, name) for name in ("a_frac", "a_psf"))


def other_position(sources: Sources) -> str | None:
    """The suffix of the columns that hold each source's second position, if `refinement` can be drawn."""
    ends = ("grid", "refined")  # the paper's own catalogue keeps the grid position in ra and dec
    return next((e for e in ends if all(find_column(sources.table, f"{c}_{e}") for c in ("ra", "dec"))), None)


def amplitudes(catalog: CatalogInput) -> Figure:
    """``a_frac`` against ``a_psf``, two estimates of a source's fraction of the photons, with the holes.

    Parameters
    ----------
    catalog : path or Table
        From the ``flat`` method; with ``holes=True`` it has the holes too.
    """
    sources = load_sources(catalog)
    if not has_amplitudes(sources):
        raise InputError(f"{sources.label}: has no a_frac and a_psf; they come from --method flat")
    a_psf, a_frac = numbers(sources.table, "a_psf"), numbers(sources.table, "a_frac")
    holes = sources.is_hole | (a_psf < 0)
    low, high = -0.5 if holes.any() else -0.1, 1.4
    figure, (axes,) = panels()
    axes.axline((0, 0), slope=1, color=GREY, linewidth=1, linestyle="--", label="equal")
    for rows, colour, name in ((~holes, BLUE, "sources"), (holes, RED, "holes")):
        if rows.any():
            label = f"{name} ({rows.sum():,})"
            axes.scatter(
                a_psf[rows],
                a_frac[rows],
                dot_size(len(sources)),
                colour,
                alpha=0.6,
                linewidths=0,
                label=label,
            )
    beyond = (a_frac < low) | (a_frac > high)
    if beyond.any():
        edge = np.clip(a_frac[beyond], low, high)
        axes.scatter(
            a_psf[beyond], edge, 18, GREY, marker="|", clip_on=False, label=f"off scale ({beyond.sum():,})"
        )
    axes.set(xlim=(-0.15, 1.05), ylim=(low, high))
    axes.set(xlabel="a_psf, from the likelihood", ylabel="a_frac, from the mean radii")
    axes.legend(frameon=False, loc="upper left")
    return figure


def refinement(catalog: CatalogInput) -> Figure:
    """How far refinement moved each source from its pixel, and what that added to its TS.

    Parameters
    ----------
    catalog : path or Table
        With ``ra_grid`` and ``dec_grid``, as the ``flat`` method writes them.
    """
    sources = load_sources(catalog)
    suffix = other_position(sources)
    if suffix is None:
        raise InputError(f"{sources.label}: has no ra_grid and dec_grid; they come from --method flat")
    other = [numbers(sources.table, f"{name}_{suffix}") for name in ("ra", "dec")]
    shift = 60 * separation(sources.ra, sources.dec, *other)
    before = numbers(sources.table, "ts_grid")
    rows = ~sources.is_hole & (sources.ts > 0) & np.isfinite(shift)
    moved, size = rows & (shift > 1e-4), dot_size(int(rows.sum()))
    figure, plots = panels(2 if np.isfinite(before).any() else 1)
    if not rows.any():
        for axes in plots:
            say_empty(axes, "No sources")
        return figure
    with np.errstate(divide="ignore", invalid="ignore"):
        gain = 100 * (sources.ts / before - 1)
    for axes, values, name in zip(
        plots, (shift, gain), ("Shift from the pixel (arcmin)", "Gain in TS (%)"), strict=False
    ):
        for some, colour, label in ((moved, BLUE, "moved"), (rows & ~moved, RED, "left on the grid")):
            if some.any():
                axes.scatter(
                    sources.ts[some],
                    values[some],
                    size,
                    colour,
                    alpha=0.6,
                    linewidths=0,
                    label=f"{label} ({some.sum():,})",
                )
        axes.set(xscale="log", xlabel="TS", ylabel=name)
        plain_log_ticks(axes)
    plots[0].legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return figure
