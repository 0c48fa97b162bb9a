"""Bilinear interpolation on the pixels of a map, in WCS or HEALPix. Angles in degrees."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .frames import Floats, galactic_to_icrs, icrs_to_galactic
from .rings import interpolation

# Projections in which x is proportional to the native longitude.
_CYLINDERS = ("CAR", "CEA", "MER")
# healpy interpolates several times as fast, which repays its import from about so many directions.
_WORTH_HEALPY = 100_000


@dataclass(frozen=True)
class Stencil:
    """Per direction, four `pixels` among the map's `rows`, flattened, and `weights` (NaN off the map)."""

    rows: slice
    pixels: np.ndarray
    weights: np.ndarray

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Interpolate values whose first axis is the pixel."""
        shape = (-1,) + (1,) * (values.ndim - 1)
        pairs = zip(self.pixels, self.weights, strict=True)
        return np.asarray(sum(values[at] * weight.reshape(shape) for at, weight in pairs))


def _in_frame(lon: Floats, lat: Floats, given_galactic: bool, galactic: bool) -> tuple[Floats, Floats]:
    if given_galactic == galactic:
        return lon, lat
    return icrs_to_galactic(lon, lat) if galactic else galactic_to_icrs(lon, lat)


@dataclass(frozen=True)
class HealpixGrid:
    """The whole sky."""

    nside: int
    nested: bool
    galactic: bool

    def stencil(self, lon: Floats, lat: Floats, galactic: bool = False) -> Stencil:
        """For directions in ICRS, or in Galactic coordinates."""
        lon, lat = _in_frame(lon, lat, galactic, self.galactic)
        known = np.isfinite(lon) & (np.abs(lat) <= 90)
        lon, lat = np.where(known, lon, 0) % 360, np.where(known, lat, 0)
        if np.size(lon) < _WORTH_HEALPY:
            pixels, weights = interpolation(self.nside, lon, lat, self.nested)
        else:
            import healpy as hp

            pixels, weights = hp.get_interp_weights(self.nside, lon, lat, nest=self.nested, lonlat=True)
        return Stencil(slice(0, 1), pixels, np.where(known, weights, np.nan))


@dataclass(frozen=True)
class WcsGrid:
    """An image. `turn` is the pixels in 360° of x, for a projection that comes round."""

    wcs: Any
    width: int
    height: int
    galactic: bool
    turn: float | None

    @classmethod
    def from_header(cls, header: Any) -> "WcsGrid":
        """From a FITS header, whose first two axes must be the longitude and the latitude."""
        from astropy.wcs import WCS

        kind = str(header.get("CTYPE1", ""))
        if (kind[:4], str(header.get("CTYPE2", ""))[:4]) not in (("GLON", "GLAT"), ("RA--", "DEC-")):
            raise ValueError("its first two axes are neither RA and Dec nor Galactic l and b")
        # The energy axis is described in too many ways for wcslib, and is left out.
        keys = [
            f"{key}{axis}" for key in ("CTYPE", "CRVAL", "CRPIX", "CDELT", "CUNIT", "CROTA") for axis in "12"
        ]
        keys += [f"{key}{i}_{j}" for key in ("PC", "CD", "PV") for i in "12" for j in "12"]
        wcs = WCS({key: header[key] for key in [*keys, "LONPOLE", "LATPOLE"] if key in header})
        wcs.wcs.set()
        scale = wcs.pixel_scale_matrix
        upright = kind[5:8] in _CYLINDERS and not scale[0, 1] and not scale[1, 0]
        turn = 360 / abs(float(scale[0, 0])) if upright else None
        return cls(wcs, header["NAXIS1"], header["NAXIS2"], kind.startswith("GLON"), turn)

    def stencil(self, lon: Floats, lat: Floats, galactic: bool = False) -> Stencil:
        """For directions in ICRS, or in Galactic coordinates. The outermost pixels hold to their edges."""
        x, y = self.wcs.wcs_world2pix(*_in_frame(lon, lat, galactic, self.galactic), 0)
        reach = 0.5 + 1e-3
        if self.turn:
            x = (x + reach) % self.turn - reach
        inside = (
            (x >= -reach) & (x <= self.width - 1 + reach) & (y >= -reach) & (y <= self.height - 1 + reach)
        )
        first, last = 0, 0
        if inside.any():
            first, last = max(int(y[inside].min()), 0), min(int(y[inside].max()) + 1, self.height - 1)
        x, y = np.where(inside, x, 0), np.clip(np.where(inside, y, first), first, last) - first
        left, below = np.floor(x).astype(np.int32), y.astype(np.int32)
        if self.turn and abs(self.turn - self.width) < 0.01:
            columns = [left % self.width, (left + 1) % self.width]
        else:
            columns = [np.clip(left + step, 0, self.width - 1) for step in (0, 1)]
        rows = [below, np.minimum(below + 1, last - first)]
        right, up = np.where(inside, x - left, np.nan).astype(np.float32), (y - below).astype(np.float32)
        pixels = np.array([row * self.width + column for row in rows for column in columns])
        weights = np.array([along * across for across in (1 - up, up) for along in (1 - right, right)])
        return Stencil(slice(first, last + 1), pixels, weights)
