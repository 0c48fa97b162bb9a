"""One source at close range."""

from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.patches import Ellipse
from matplotlib.patheffects import withStroke

from ..comparison.sources import Sources, load_sources
from ..errors import InputError
from ..io.atomic import PathLike
from ..io.inputs import CatalogInput, PhotonInput
from ..runtime import running
from . import _cutouts
from ._style import MATCHED, NIGHT, REFERENCE, SKY_COLOURS, Figure, night_legend, plain, plain_log_ticks

MOST_PHOTONS = 5000
MAP_SIZE = 300
MOST_LABELS = 8
# The width and height of a label, over half the view.
LABEL_SIZE = (0.53, 0.07)


def close_up(
    catalog: CatalogInput,
    source: int | str = 0,
    *,
    photons: PhotonInput | None = None,
    map: PathLike | None = None,
    reference: CatalogInput | None = None,
    radius: float | None = None,
) -> Figure:
    """One source with its 95% error region, its neighbours, and its photons or else the TS map.

    Parameters
    ----------
    catalog : path or Table
    source : int or str
        A row number, from 0, or a name.
    photons : paths or Index, optional
        Files are read with the catalogue's own cuts. For many close-ups, give an `Index`.
    map : path, optional
        The TS map, shown if there are no photons.
    reference : path or Table, optional
        Other sources to mark.
    radius : float, optional
        Half the width of the view, in degrees. By default it suits the PSF and the error.
    """
    sources = load_sources(catalog)
    row = _find_row(sources, source)
    if radius is not None and not 0 < radius <= 45:
        raise InputError(f"the radius of a close-up must be above 0 and at most 45 degrees, not {radius}")
    ra, dec, half = sources.ra[row], sources.dec[row], radius or _cutouts.half_widths(sources)[row]
    figure = Figure(figsize=(6.2, 5.7), layout="constrained")
    axes = figure.add_subplot(facecolor=NIGHT, aspect="equal")
    if photons is not None:
        with running(quiet=True):
            _draw_photons(
                axes,
                *_cutouts.photon_cutout(
                    _cutouts.open_photons(photons, sources.table), ra, dec, half, MOST_PHOTONS
                ),
            )
    elif map is not None:
        cutout = _cutouts.map_cutout(_cutouts.open_ts_map(map), ra, dec, half, MAP_SIZE)
        image = axes.imshow(cutout, SKY_COLOURS, vmin=0, extent=(half, -half, -half, half))
        figure.colorbar(image, ax=axes, label="√TS", shrink=0.85)
    major, minor, angle = _cutouts.ellipses(sources)[row]
    if np.isfinite(major):
        outline = {"fill": False, "color": MATCHED, "linewidth": 1.5, "zorder": 4, "label": "95% error"}
        axes.add_patch(Ellipse((0, 0), 2 * major, 2 * minor, angle=90 - angle, **outline))
    _mark(axes, sources, ra, dec, half, "+", MATCHED, "catalogue", own=row)
    if reference is not None:
        others = load_sources(reference, "the reference")
        _mark(axes, others, ra, dec, half, "x", REFERENCE, plain(others.label))
    axes.set(xlim=(half, -half), ylim=(-half, half), xlabel="Offset east (deg)", ylabel="Offset north (deg)")
    score = f", TS {sources.ts[row]:,.0f}" if np.isfinite(sources.ts[row]) else ""
    axes.set_title(f"{plain(sources.names[row])}\nRA {ra:.3f}°, Dec {dec:+.3f}°{score}", fontsize=11)
    night_legend(figure)
    return figure


def _find_row(sources: Sources, source: int | str) -> int:
    if isinstance(source, Integral) and -len(sources) <= int(source) < len(sources):
        return int(source) % len(sources)
    if isinstance(source, str) and source in sources.names:
        return int(np.argmax(sources.names == source))
    raise InputError(f"{sources.label}: has no source {source!r}; it has {len(sources)} rows")


def _draw_photons(axes: Axes, rows: np.ndarray, total: int) -> None:
    count = f"{total:,} photons" if total == len(rows) else f"the {len(rows):,} hardest of {total:,} photons"
    axes.text(0.02, 0.02, count, transform=axes.transAxes, color="white", fontsize=8, backgroundcolor=NIGHT)
    if len(rows):
        gev = rows[:, 2] / 1000
        scale = LogNorm(gev.min(), max(gev.max(), 2 * gev.min()))
        size = np.clip(400 / np.sqrt(len(rows)), 3, 22)
        dots = axes.scatter(
            rows[:, 0], rows[:, 1], size, gev, cmap="autumn", norm=scale, linewidths=0, alpha=0.85
        )
        plain_log_ticks(axes.figure.colorbar(dots, ax=axes, label="Energy (GeV)", shrink=0.85).ax)


def _mark(
    axes: Axes,
    sources: Sources,
    ra: float,
    dec: float,
    half: float,
    marker: str,
    colour: str,
    label: str,
    own: int = -1,
) -> None:
    east, north = _cutouts.to_offsets(ra, dec, sources.ra, sources.dec)
    rows = np.flatnonzero((abs(east) < half) & (abs(north) < half))
    axes.scatter(east[rows], north[rows], 45, colour, marker=marker, linewidths=1.1, label=label, zorder=5)
    labelled: list[int] = []
    for row in rows[np.argsort(np.hypot(east[rows], north[rows]))][:MOST_LABELS]:
        gaps = np.abs([east[labelled] - east[row], north[labelled] - north[row]]).T / half
        if row == own or (gaps < LABEL_SIZE).all(axis=1).any():
            continue
        labelled.append(row)
        # East is to the left, so a label near the western edge goes that way.
        side = -1 if east[row] < (LABEL_SIZE[0] - 1) * half else 1
        where: dict[str, Any] = {
            "xytext": (9 * side, 7 if own >= 0 else -13),
            "textcoords": "offset points",
            "horizontalalignment": "left" if side > 0 else "right",
            "clip_on": True,
            "path_effects": [withStroke(linewidth=2.5, foreground=NIGHT)],
        }
        axes.annotate(plain(sources.names[row]), (east[row], north[row]), color=colour, fontsize=8, **where)
