"""Figures of `bootstrap` and `null`."""

from typing import Any

import numpy as np
from astropy.table import Table

from ..biases.false_alarms import PLANE, read_counts
from ..errors import InputError
from ..io.inputs import CatalogInput, TableInput
from ..io.tables import read_table, table_label
from ._style import BLUE, GREEN, GREY, ORANGE, Figure, dot_size, panels, plain_log_ticks, say_empty

# The false sources below which the curve is left off.
FEWEST_SHOWN = 1e-3


def open_bootstrap(source: Any) -> Table:
    """The table of a `bootstrap` run."""
    table = read_table(source)
    if table.meta.get("COMMAND") != "bootstrap" or "share" not in table.colnames:
        raise InputError(f"{table_label(source, 'bootstrap')}: is not the output of `fermifast bootstrap`")
    return table


def firmness(bootstrap: TableInput) -> Figure:
    """How often resamples find each source, and how far they move its TS and position.

    Parameters
    ----------
    bootstrap : path or Table
    """
    table = open_bootstrap(bootstrap)
    listed, entering = table[table["in_catalog"]], table[~table["in_catalog"]]
    figure, (fraction, spread, place) = panels(3)
    figure.set_size_inches(11.7, 3.7)
    fraction.set(
        xlabel="TS in the real photons", ylabel="Fraction of resamples that find it", ylim=(-0.03, 1.03)
    )
    spread.set(xlabel="TS in the real photons", ylabel="Standard deviation of TS")
    place.set(xlabel="r95 of the catalogue (arcmin)", ylabel="95% of resamples lie within (arcmin)")
    style: dict[str, Any] = {"s": dot_size(len(table)), "linewidths": 0, "alpha": 0.7}
    if len(table):
        fraction.scatter(
            np.maximum(entering["ts"], 1), entering["share"], color=ORANGE, label="enter from below", **style
        )
        fraction.scatter(listed["ts"], listed["share"], color=BLUE, label="in the catalogue", **style)
        fraction.axvline(table.meta["MIN_TS"], color=GREY, linewidth=1, linestyle="--", label="threshold")
        fraction.set_xscale("log")
        fraction.legend(frameon=False, loc="lower right")
    if (listed["position_r95"] > 0).any():
        spread.scatter(listed["ts"], listed["ts_std"], color=BLUE, **style)
        ends = np.array([listed["ts"].min(), listed["ts"].max()])
        spread.plot(
            ends, 2 * np.sqrt(ends), color=GREY, linewidth=1, linestyle="--", label="2√TS, if Gaussian"
        )
        radii = 60 * np.array([listed["r95"], listed["position_r95"]])
        place.scatter(*radii, color=BLUE, **style)
        ends = np.nanpercentile(radii[0], [0, 100])
        place.plot(ends, ends, color=GREY, linewidth=1, linestyle="--", label="equal")
        for axes in (spread, place):
            axes.set(xscale="log", yscale="log")
            axes.legend(frameon=False, loc="upper left")
    for axes in (fraction, spread, place):
        if not axes.collections:
            say_empty(axes, "No source")
        plain_log_ticks(axes)
    return figure


def false_sources(null: TableInput, catalog: CatalogInput | None = None) -> Figure:
    """The false sources that are expected above each threshold.

    Parameters
    ----------
    null : path or Table
    catalog : path or Table, optional
        Adds the number of its rows above each TS.
    """
    counts = read_counts(null)
    counts = counts[: max(2, np.count_nonzero(counts["n_false"] >= FEWEST_SHOWN) + 1)]
    ts, total, error = (np.asarray(counts[name]) for name in ("min_ts", "n_false", "n_false_err"))
    figure, (axes,) = panels()
    measured = max(int(np.append(counts["extrapolated"], True).argmax()), 1)
    axes.fill_between(ts, total / (1 + error / total), total + error, color=BLUE, alpha=0.15, linewidth=0)
    axes.plot(ts[:measured], total[:measured], color=BLUE, label="false, all")
    axes.plot(ts[measured - 1 :], total[measured - 1 :], color=BLUE, linestyle=":", label="fitted tail")
    plane = np.asarray(counts["n_false_plane"][:measured])
    if 0 < plane[0] < total[0]:
        axes.plot(
            ts[:measured], np.where(plane > 0, plane, np.nan), color=ORANGE, label=f"false, |b| < {PLANE:g}°"
        )
    rows = Table() if catalog is None else read_table(catalog)
    if "ts" in rows.colnames and len(rows):
        steps = ts[ts >= rows.meta.get("MIN_TS", np.min(rows["ts"]))]
        above = len(rows) - np.searchsorted(np.sort(np.asarray(rows["ts"])), steps)
        axes.plot(steps, np.where(above > 0, above, np.nan), color=GREEN, label="the catalogue")
    axes.set(yscale="log", xlabel="Threshold in TS", ylabel="Sources above it")
    axes.set(
        xscale="log" if ts[-1] > 8 * max(ts[0], 1) else "linear",
        ylim=(min(FEWEST_SHOWN, total[0] / 30), None),
    )
    axes.legend(frameon=False, loc="lower left")
    plain_log_ticks(axes)
    return figure
