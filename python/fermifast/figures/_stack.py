"""The likelihood of a stack, and the TS of its blank stacks."""

from functools import partial

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes

from ..errors import InputError
from ..io.atomic import PathLike
from ..io.inputs import TableInput
from ..io.tables import read_table, table_label
from ._saving import save_pages
from ._style import BLUE, GREY, ORANGE, RED, Figure, panels, say_empty

# The falls in TS that enclose 99%, 90% and 68% for two parameters, and the lowest that is coloured.
CONTOURS, DEEPEST = (9.21, 4.61, 2.30), 25.0
FINE_STEPS = 500


def stack(stacked: TableInput) -> Figure:
    """The stack's TS against flux and index, its growth with the positions, and the TS of the blank stacks.

    Parameters
    ----------
    stacked : path or Table
        From `fermifast.stack`.
    """
    table = read_table(stacked)
    if "ts_scan" not in table.colnames or not {"SCANINDX", "SCANFLUX", "TS"} <= table.meta.keys():
        raise InputError(f"{table_label(stacked)}: has no ts_scan with its axes, so it is not a stack")
    shape = len(table), len(table.meta["SCANINDX"]), len(table.meta["SCANFLUX"])
    scans = np.asarray(table["ts_scan"], float).reshape(shape)
    scans = scans[np.isfinite(scans).all(axis=(1, 2))]
    figure, (left, middle, right) = panels(3)
    (_draw_surface if shape[1] > 1 else _draw_profile)(left, scans.sum(axis=0), table)
    unit = "photons cm⁻² s⁻¹" if "FLUX" in table.meta else "arbitrary units"
    low, high = left.dataLim.intervalx
    left.set(xscale="log" if high > 30 * low else "linear", xlim=(low, high), xlabel=f"Mean flux ({unit})")
    left.set_title(f"{len(scans):,} positions: TS {table.meta['TS']:.1f}", loc="left", fontsize=10)
    growth = np.maximum(scans.cumsum(axis=0).max(axis=(1, 2)), 0)
    middle.plot(np.arange(len(scans) + 1), np.r_[0, growth], color=BLUE)
    middle.set(xlabel="Positions stacked, in their order", ylabel="TS")
    middle.set_ylim(bottom=0)
    middle.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    _draw_blanks(right, table)
    return figure


def write_plot(table: Table, path: PathLike, overwrite: bool) -> None:
    save_pages([partial(stack, table)], path, overwrite)


def _draw_surface(axes: Axes, scan: np.ndarray, table: Table) -> None:
    from scipy.interpolate import RectBivariateSpline

    nodes = np.array(table.meta["SCANINDX"]), np.log(table.meta["SCANFLUX"])
    surface = RectBivariateSpline(nodes[0], nodes[1], scan)
    limits = [axis[[0, -1]] for axis in nodes]
    # The second turn looks only at what the first found near the maximum.
    for _ in range(2):
        index, ln_flux = (np.linspace(low, high, FINE_STEPS) for low, high in limits)
        ts = surface(index, ln_flux)
        near = np.nonzero(ts > ts.max() - DEEPEST)
        ends = [np.clip([rows.min() - 2, rows.max() + 2], 0, FINE_STEPS - 1) for rows in near]
        limits = [index[ends[0]], ln_flux[ends[1]]]
    top, flux = ts.max(), np.exp(ln_flux)
    mesh = axes.pcolormesh(flux, index, ts, vmin=top - DEEPEST, vmax=top, cmap="Blues", rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label="TS; contours at 68%, 90% and 99%")
    axes.contour(
        flux, index, ts, top - np.array(CONTOURS), colors="white", linewidths=0.9, linestyles="solid"
    )
    axes.set_ylabel("Photon index")
    if "FLUX" in table.meta:
        is_fitted = "INDEXERR" in table.meta
        key, marker, label = ("FLUX", "+", "best fit") if is_fitted else ("FLUX_UL", "<", "95% upper limit")
        axes.plot(table.meta[key], table.meta["INDEX"], marker, color=ORANGE, markersize=9, label=label)
        axes.legend(fontsize=9, loc="upper left")


def _draw_profile(axes: Axes, scan: np.ndarray, table: Table) -> None:
    from scipy.interpolate import CubicSpline

    nodes = np.log(table.meta["SCANFLUX"])
    ln_flux = np.linspace(nodes[0], nodes[-1], 4 * FINE_STEPS)
    ts = CubicSpline(nodes, scan[0])(ln_flux)
    near = ts > ts.max() - DEEPEST
    axes.plot(np.exp(ln_flux[near]), ts[near], color=BLUE, label=f"index {table.meta['INDEX']:g}")
    if "FLUX_UL" in table.meta:
        axes.axvline(table.meta["FLUX_UL"], color=ORANGE, linestyle="--", label="95% upper limit")
    axes.set_ylabel("TS")
    axes.legend(fontsize=9, frameon=False, loc="lower left")


def _draw_blanks(axes: Axes, table: Table) -> None:
    axes.set(xlabel="TS", ylabel="Fraction of blank stacks above")
    if "BLANK_TS" not in table.meta:
        say_empty(axes, "No blank positions")
        return
    blank, ts, threshold = np.array(table.meta["BLANK_TS"]), table.meta["TS"], table.meta["TS_5PCT"]
    above = 1 - (np.arange(len(blank)) + 0.5) / len(blank)
    axes.plot(blank, above, color=GREY, label="blank stacks")
    axes.axvline(threshold, color=GREY, linestyle=":", label=f"5%: TS {threshold:.1f}")
    end = 1.3 * max(blank[-1], threshold)
    if ts < 2 * end:
        axes.axvline(ts, color=RED, label=f"the stack: TS {ts:.1f}")
    else:
        axes.plot(0.97 * end, 0.05, ">", color=RED, label=f"the stack: TS {ts:.1f}")
    axes.set(yscale="log", xlim=(-0.02 * end, max(end, 1.1 * ts) if ts < 2 * end else end))
    axes.legend(fontsize=9, loc="upper right")
