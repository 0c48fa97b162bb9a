"""The photons, the model, and their difference."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize

from ..comparison.sources import Sources, load_sources, stated_field
from ..errors import InputError
from ..io.atomic import PathLike
from ..io.healpix_maps import HealpixMap, read_map
from ..io.inputs import CatalogInput
from ..io.table_columns import has_flag
from ..sky.region import ALL_SKY
from ._projections import view_of
from ._sky import sampled
from ._style import SKY_COLOURS, Figure, plain_log_ticks

COLUMNS = ("SIGMA", "COUNTS", "MODEL")
GREATEST_SIGMA = 5.0  # at each end of the colour scale
# The colours of intensity span these percentiles of the model, and at least this factor.
SPAN, LEAST_CONTRAST = (1, 99.9), 4.0
# More marks than this would hide the map.
MOST_MARKS = 400


def residuals(map: PathLike, catalog: CatalogInput | None = None, *, show: str = "sigma") -> Figure:
    """What the model missed, from the file that `detect` or `fit` wrote as ``residuals``.

    Parameters
    ----------
    map : path
    catalog : path or Table, optional
        Sources to mark on the residuals.
    show : str
        ``sigma``, or ``counts`` or ``model``, which share a colour scale.
    """
    if str(show).upper() not in COLUMNS:
        raise InputError(f"`show` must be sigma, counts or model, not {show}")
    return draw(open_residuals(map), show.upper(), None if catalog is None else load_sources(catalog))


def open_residuals(path: PathLike) -> HealpixMap:
    """A map that has all of `COLUMNS`."""
    found = read_map(path)
    if missing := [name for name in COLUMNS if name not in found.columns]:
        raise InputError(f"{path}: has no column {missing[0]}; give the file that `detect --residuals` wrote")
    return found


def draw(found: HealpixMap, column: str, sources: Sources | None) -> Figure:
    """See `residuals`."""
    view = view_of(stated_field(found.meta, "the residual map") or ALL_SKY)
    figure, axes, outline = view.canvas(is_light=column == "SIGMA")
    colours, label, scale = "RdBu_r", "Photons less model (σ)", Normalize(-GREATEST_SIGMA, GREATEST_SIGMA)
    values = sampled(view, found, column)
    if column != "SIGMA":
        colours, label, scale = SKY_COLOURS, f"{column.capitalize()} per deg²", _intensity_scale(found)
        values = np.maximum(values, scale.vmin or 0)
    image = axes.imshow(values, colours, scale, origin="lower", extent=view.extent, zorder=0)
    image.set_clip_path(outline)
    bar = figure.colorbar(
        image, ax=axes, label=label, extend="both", shrink=0.7, fraction=0.03, aspect=28, pad=0.02
    )
    plain_log_ticks(bar.ax)
    if column == "SIGMA" and sources is not None:
        is_new = has_flag(sources.table, "new")
        style: dict[str, Any] = {"facecolors": "none", "edgecolors": "black", "linewidths": 0.7, "zorder": 3}
        for rows, marker, name in (
            (~is_new, "o", "known" if is_new.any() else "sources"),
            (is_new, "D", "new"),
        ):
            if 0 < rows.sum() <= MOST_MARKS:
                axes.scatter(
                    *view.project(sources.ra[rows], sources.dec[rows]), 45, marker=marker, label=name, **style
                )
        if axes.get_legend_handles_labels()[0]:
            figure.legend(loc="outside lower center", ncols=2, fontsize=9, frameon=False)
    return figure


def _intensity_scale(found: HealpixMap) -> Normalize:
    model = found.columns["MODEL"]
    model = model[np.isfinite(model) & (model > 0)]
    low, high = np.percentile(model, SPAN) if len(model) else (1, 1)
    return LogNorm(0.7 * low, max(high, LEAST_CONTRAST * low))
