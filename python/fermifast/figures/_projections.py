"""The two views of the sky: the whole of it, and one field. Each maps ICRS positions to a plane and back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from ..sky.frames import Floats, galactic_to_icrs, icrs_to_galactic
from ..sky.region import Region
from ._style import NIGHT, Figure

WIDEST_FIELD = 70.0  # deg of radius; a wider field is drawn on the whole sky
_GRIDS: list[dict[str, Any]] = [
    {"color": colour, "alpha": 0.22, "linewidth": 0.5} for colour in ("white", "black")
]


@dataclass(frozen=True)
class WholeSky:
    """Hammer's equal-area projection of Galactic coordinates, with longitude growing to the left."""

    extent = (-2.0, 2.0, -1.0, 1.0)
    shape = (760, 1520)
    degrees_per_dot = 0.22

    def project(self, ra: Floats, dec: Floats) -> tuple[Floats, Floats]:
        """Positions to points of the plane."""
        glon, glat = icrs_to_galactic(ra, dec)
        return self._hammer((glon + 180) % 360 - 180, glat)

    def unproject(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Points of the plane to positions. Those beyond the outline, which is clipped, go to its edge."""
        beyond = np.maximum(np.hypot(x / 2, y), 1)
        x, y = np.sqrt(2) * x / beyond, np.sqrt(2) * y / beyond
        z = np.sqrt(1 - x**2 / 16 - y**2 / 4)
        glon, glat = -2 * np.arctan2(z * x, 2 * (2 * z**2 - 1)), np.arcsin(np.clip(z * y, -1, 1))
        return galactic_to_icrs(np.degrees(glon), np.degrees(glat))

    def canvas(self, is_light: bool = False) -> tuple[Figure, Axes, Any]:
        """A figure, its axes with a grid that shows on a dark or a light map, and the outline to clip to."""
        figure = Figure(figsize=(11.5, 5.9), layout="constrained")
        axes = figure.add_subplot(aspect="equal", xlim=(-2.14, 2.02), ylim=(-1.02, 1.02))
        axes.set_axis_off()
        outline = axes.add_patch(Ellipse((0, 0), 4, 2, color=NIGHT, zorder=-1))
        steps = np.linspace(-1, 1, 181)
        for glon in range(-120, 180, 60):
            axes.plot(*self._hammer(np.full(181, glon), 90 * steps), **_GRIDS[is_light])
            x, y = self._hammer(np.array(glon), np.array(-30))
            axes.text(
                float(x),
                float(y) - 0.02,
                f"{glon % 360}°",
                color="black" if is_light else "#bbbbbb",
                fontsize=8,
                ha="center",
                va="top",
            )
        for glat in range(-60, 90, 30):
            x, y = self._hammer(180 * steps, np.full(181, glat))
            axes.plot(x, y, **_GRIDS[is_light])
            label = f"{glat:+}°".replace("-", "−") if glat else "0°"
            axes.text(1.02 * x[-1], 1.04 * y[-1], label, color="#555555", fontsize=8, ha="right", va="center")
        axes.text(2, -1, "Galactic coordinates", color="#555555", fontsize=8, ha="right")
        return figure, axes, outline

    @staticmethod
    def _hammer(glon: Floats, glat: Floats) -> tuple[Floats, Floats]:
        half, b = np.radians(glon) / 2, np.radians(glat)
        scale = np.sqrt(1 + np.cos(b) * np.cos(half))
        return -2 * np.cos(b) * np.sin(half) / scale, np.sin(b) / scale


class FieldView:
    """An equal-area view of one field, in the frame in which the field was stated."""

    DOTS = 900

    def __init__(self, field: Region) -> None:
        from astropy.wcs import WCS

        ra, dec, radius = field.bounding_circle()
        self.galactic = str(field).startswith("galactic")
        self.degrees_per_dot = 2.1 * radius / self.DOTS
        self.wcs = WCS(naxis=2)
        self.wcs.wcs.ctype = ["GLON-ZEA", "GLAT-ZEA"] if self.galactic else ["RA---ZEA", "DEC--ZEA"]
        self.wcs.wcs.crval = np.array(icrs_to_galactic(ra, dec) if self.galactic else (ra, dec))
        self.wcs.wcs.crpix = [1, 1]
        self.wcs.wcs.cdelt = [-self.degrees_per_dot, self.degrees_per_dot]
        # Crop to the field, so that a long box fills the figure.
        x, y = np.meshgrid(*2 * [np.linspace(-0.5, 0.5, 201) * self.DOTS])
        inside = field.contains(*self.unproject(x, y)) | ((x == 0) & (y == 0))
        margin = 0.02 * self.DOTS
        self.extent = (
            x[inside].min() - margin,
            x[inside].max() + margin,
            y[inside].min() - margin,
            y[inside].max() + margin,
        )
        self.shape = (round(self.extent[3] - self.extent[2]), round(self.extent[1] - self.extent[0]))

    def project(self, ra: Floats, dec: Floats) -> tuple[Floats, Floats]:
        """Positions to points of the plane."""
        return self.wcs.wcs_world2pix(*(icrs_to_galactic(ra, dec) if self.galactic else (ra, dec)), 0)

    def unproject(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Points of the plane to positions."""
        lon, lat = np.nan_to_num(self.wcs.wcs_pix2world(x, y, 0))
        return galactic_to_icrs(lon, lat) if self.galactic else (lon, lat)

    def canvas(self, is_light: bool = False) -> tuple[Figure, Axes, Any]:
        """A figure, its axes with a grid that shows on a dark or a light map, and the outline to clip to."""
        ratio = self.shape[1] / self.shape[0]
        width = float(np.clip(6.3 * ratio, 5, 9.5))
        figure = Figure(figsize=(width + 2, min(width / ratio, 6.3) + 1.4), layout="constrained")
        axes: Any = figure.add_subplot(projection=self.wcs, facecolor=NIGHT, aspect="equal")
        axes.set(xlim=self.extent[:2], ylim=self.extent[2:])
        names = (
            ("Galactic longitude", "Galactic latitude")
            if self.galactic
            else ("Right ascension", "Declination")
        )
        for coordinate, name, side in zip(axes.coords, names, "bl", strict=True):
            coordinate.set_format_unit("deg", decimal=True)
            coordinate.set_axislabel(name)
            coordinate.set_ticklabel(size=9, exclude_overlapping=True)
            coordinate.set_ticks_position(side)
            coordinate.set_ticklabel_position(side)
            coordinate.set_axislabel_position(side)
        axes.coords.grid(**_GRIDS[is_light])
        return figure, axes, axes.patch


def view_of(field: Region) -> WholeSky | FieldView:
    """The view that suits a field."""
    return WholeSky() if field.bounding_circle()[2] > WIDEST_FIELD else FieldView(field)
