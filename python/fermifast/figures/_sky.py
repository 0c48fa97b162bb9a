"""The sky, with its TS map and sources."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.patheffects import withStroke

from ..comparison.chance import patch_around
from ..comparison.matching import Pairing
from ..comparison.sources import Sources, load_sources
from ..io.atomic import PathLike
from ..io.healpix_maps import HealpixMap
from ..io.inputs import CatalogInput
from ..io.table_columns import has_flag
from ..sky.region import ALL_SKY, Region, parse_region
from ._cutouts import open_ts_map
from ._projections import FieldView, WholeSky, view_of
from ._style import MATCHED, NIGHT, REFERENCE, SKY_COLOURS, UNMATCHED, Figure, night_legend, plain

LEAST_TOP, GREATEST_TOP, GREATEST_FIELD_TOP = 5.0, 12.0, 100.0  # √TS at the bright end of the colour scale
PIXEL_DEGREES = 58.6  # the side of a HEALPix pixel, times NSIDE


def sky(
    catalog: CatalogInput,
    *,
    map: PathLike | None = None,
    reference: CatalogInput | None = None,
    region: str | None = None,
) -> Figure:
    """The sources on the whole sky, or in the field that was searched.

    Parameters
    ----------
    catalog : path or Table
    map : path, optional
        The TS map to draw behind them.
    reference : path or Table, optional
        A catalogue to mark too. The sources are then coloured by whether they have a match in it.
    region : str, optional
        The part of the sky to show, such as ``circle(83.6,22,10)``.
    """
    sources = load_sources(catalog)
    pairing = None if reference is None else Pairing(sources, reference)
    ts_map = None if map is None else open_ts_map(map)
    return draw_sky(sources, ts_map, pairing, None if region is None else parse_region(region))


def draw_sky(
    sources: Sources, ts_map: HealpixMap | None, pairing: Pairing | None, region: Region | None = None
) -> Figure:
    """See `sky`."""
    field = sources.field or patch_around(sources) or ALL_SKY
    view = view_of(region or field)
    figure, axes, outline = view.canvas()
    if ts_map is not None:
        _draw_map(axes, view, sampled(view, _coarsened(ts_map, view.degrees_per_dot), "TS"), outline)
    if not field.is_all_sky:
        x, y = (values[::3] for values in _dots(view))
        depth = field.edge_distance(*view.unproject(*np.meshgrid(x, y)))
        if depth.min() < 0 < depth.max():
            axes.contour(x, y, depth, [0], colors="#999999", linewidths=0.8).set_clip_path(outline)

    def mark(these: Sources, rows: np.ndarray, size: Any, name: str, **style: Any) -> None:
        rows = rows & (region or ALL_SKY).contains(these.ra, these.dec)
        if rows.any():
            at = view.project(these.ra[rows], these.dec[rows])
            axes.scatter(
                *at,
                np.broadcast_to(size, rows.shape)[rows],
                label=f"{name} ({rows.sum():,})",
                zorder=3,
                **style,
            )

    crowding = float(np.clip(np.sqrt(400 / max(len(sources), 1)), 0.12, 2.5))
    size = crowding * (26 + 34 * np.log10(np.clip(np.nan_to_num(sources.significance), 5, 200) / 5))
    ring: dict[str, Any] = {"facecolors": "none", "linewidths": 0.45 + 0.25 * min(crowding, 2)}
    if ts_map is not None and isinstance(view, FieldView):
        ring["path_effects"] = [withStroke(linewidth=ring["linewidths"] + 1.2, foreground=NIGHT)]
    if pairing is None:
        is_new = has_flag(sources.table, "new")
        mark(
            sources,
            ~sources.is_hole & ~is_new,
            size,
            "known" if is_new.any() else "sources",
            edgecolors=MATCHED,
            **ring,
        )
        mark(sources, is_new, 0.8 * size, "new", edgecolors=UNMATCHED, marker="D", **ring)
    else:
        matched, reference = pairing.matches[0] >= 0, pairing.reference
        mark(sources, matched, size, f"matched in {plain(reference.label)}", edgecolors=MATCHED, **ring)
        mark(
            sources,
            ~matched & ~sources.is_hole,
            0.8 * size,
            "no match",
            edgecolors=UNMATCHED,
            marker="D",
            **ring,
        )
        missed = np.isin(np.arange(len(reference)), pairing.theirs.rows[~pairing.is_found()])
        cross = float(np.clip(300 / np.sqrt(max(missed.sum(), 1)), 3, 32))
        mark(
            reference,
            missed,
            cross,
            "reference only",
            color=REFERENCE,
            marker="+",
            linewidths=0.35 + cross / 60,
        )
    mark(sources, sources.is_hole, 0.8 * size, "holes", edgecolors="#ff7ad9", marker="v", **ring)
    if axes.get_legend_handles_labels()[0]:
        for handle in night_legend(figure).legend_handles:
            handle.set(sizes=[36], linewidth=1)  # type: ignore[union-attr]
    return figure


def _dots(view: WholeSky | FieldView) -> tuple[np.ndarray, np.ndarray]:
    """The centres of the image's columns and rows."""
    (left, right, bottom, top), (rows, columns) = view.extent, view.shape
    return np.linspace(left, right, 2 * columns + 1)[1::2], np.linspace(bottom, top, 2 * rows + 1)[1::2]


def sampled(view: WholeSky | FieldView, found: HealpixMap, column: str) -> np.ndarray:
    """A map's image in a view. Pixels that span several dots are interpolated."""
    places = view.unproject(*np.meshgrid(*_dots(view)))
    is_coarse = PIXEL_DEGREES / found.nside > 2 * view.degrees_per_dot
    return found.interpolated(*places, column) if is_coarse else found.at(*places, column)


def _draw_map(axes: Axes, view: WholeSky | FieldView, ts: np.ndarray, outline: Any) -> None:
    height = np.sqrt(np.maximum(ts, 0))
    greatest = GREATEST_TOP if isinstance(view, WholeSky) else GREATEST_FIELD_TOP
    top = np.clip(np.nan_to_num(height).max(), LEAST_TOP, greatest)
    # A bright source would otherwise fill degrees of a field with one colour.
    scale = AsinhNorm(LEAST_TOP, 0, top) if top > GREATEST_TOP else Normalize(0, top)
    image = axes.imshow(height, SKY_COLOURS, scale, origin="lower", extent=view.extent, zorder=0)
    image.set_clip_path(outline)
    bar = axes.figure.colorbar(
        image, ax=axes, label="√TS", extend="max", shrink=0.7, fraction=0.03, aspect=28, pad=0.02
    )
    if top > GREATEST_TOP:
        ticks = [tick for tick in (0, 3, 5, 10, 20, 50, 100) if tick <= top]
        bar.set_ticks(ticks, labels=list(map(str, ticks)))


def _coarsened(ts_map: HealpixMap, degrees: float) -> HealpixMap:
    """The map with pixels no smaller than a dot, each the highest of its parts, so that no peak is lost."""
    levels = int(np.clip(np.ceil(np.log2(ts_map.nside * degrees / PIXEL_DEGREES)), 0, np.log2(ts_map.nside)))
    values, pixels = ts_map.columns["TS"], ts_map.pixels
    if not levels or not len(values):
        return ts_map
    if pixels is None:
        starts = np.arange(0, len(values), 4**levels)
    else:
        pixels, starts = np.unique(pixels >> 2 * levels, return_index=True)
    return HealpixMap(
        ts_map.nside >> levels, pixels, {"TS": np.fmax.reduceat(values, starts)}, {}, ts_map.galactic
    )
