"""The look that the figures share. Nothing here touches matplotlib's global settings."""

import io
import warnings
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure as _Figure
from matplotlib.legend import Legend
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#777777"
# On the dark sky.
NIGHT, MATCHED, UNMATCHED, REFERENCE = "#05040f", "#56d8ff", "#7dff6b", "#f2f2f2"
SKY_COLOURS = "inferno"


class Figure(_Figure):
    """A figure that a notebook can show without pyplot's backend."""

    def _repr_png_(self) -> bytes:
        return png(self)


def night_legend(figure: _Figure) -> Legend:
    """A legend below a dark sky, in its colours."""
    return figure.legend(
        loc="outside lower center",
        ncols=4,
        fontsize=9,
        facecolor=NIGHT,
        edgecolor=NIGHT,
        framealpha=1,
        labelcolor="white",
    )


def png(figure: _Figure, dpi: int = 130) -> bytes:
    """The figure as a PNG file."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def panels(count: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure with plots side by side."""
    figure = Figure(figsize=(5.6 if count == 1 else 5.2 * count, 4.3), layout="constrained")
    plots = [figure.add_subplot(1, count, i + 1) for i in range(count)]
    for axes in plots:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e8e8e8", linewidth=0.7)
        axes.set_axisbelow(True)
    return figure, plots


def title_of(rows: Table) -> str:
    """The name of one source's rows of `sed` or `lightcurve`, after its association if it has one."""
    first, *others = str(rows["name"][0]).split(" + ")
    name = first + (f" and {len(others)} more at its place" if others else "")
    association = str(np.ma.filled(rows["association"], "")[0]) if "association" in rows.colnames else ""
    return plain(f"{association} ({name})" if association else name)


def plain(text: str) -> str:
    """A user's text, made safe from being typeset as mathematics."""
    return "".join(c if c.isprintable() else " " for c in text[:60]).replace("$", r"\$")


def plain_log_ticks(axes: Axes) -> None:
    """Label logarithmic axes 1, 3, 10, ... and not in powers. Call it once the data are drawn."""
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            low, high = axis.get_view_interval()
            steps = (1,) if high > 3e3 * low else (1, 3) if high > 30 * low else (1, 2, 3, 5, 7)
            axis.set_major_locator(LogLocator(subs=steps))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())


def dot_size(count: int) -> float:
    """A marker area that keeps many points apart and few points visible."""
    return 22 if count < 100 else 11 if count < 1500 else 4


def mark_above(axes: Axes, x: np.ndarray, size: float) -> None:
    """Show at the top of a plot where an upper limit lies above it."""
    if len(x):
        where: dict[str, Any] = {
            "transform": axes.get_xaxis_transform(),
            "clip_on": False,
            "markersize": size,
        }
        axes.plot(x, np.ones(len(x)), "^", color=GREY, fillstyle="none", label="limit off the scale", **where)


def say_empty(axes: Axes, text: str) -> None:
    """Explain a plot that has no points."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=GREY)
