"""Where a search looks, and on which grid."""

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..sky.frames import Floats, lonlat_to_vector
from ..sky.region import Region
from .sun_and_moon import PSF_FRACTION, lingers

NSIDE_RANGE = (4, 16384)
# A whole sky at NSIDE 4096: 800 MB for each map.
MAX_PIXELS = 12 * 4096**2
SKY_AREA = 4 * np.pi * np.degrees(1) ** 2  # deg²


@dataclass(frozen=True)
class Field:
    """The sky of one search.

    Attributes
    ----------
    coverage, region
        The sky that the photons cover, and the part of the sky in which sources are wanted.
    edges
        The sky over which the likelihood is normalised: the coverage, or all of it with ``no_edges``.
    radius
        The median radius of the photons' circles, in degrees.
    gti
        The photons' good time; None if they have no times.
    """

    coverage: Region
    region: Region
    edges: Region
    radius: float
    gti: Floats | None = field(default=None, compare=False, repr=False)

    @property
    def searched(self) -> Region:
        return self.coverage.intersection(self.region)

    def flags(self, ra: Floats, dec: Floats) -> dict[str, NDArray[np.bool_]]:
        """``edge`` within a typical photon's radius of the edge, ``outside`` beyond it."""
        distance = self.coverage.edge_distance(ra, dec)
        return {"edge": (distance >= 0) & (distance < self.radius), "outside": distance < 0}

    def body_flags(self, ra: Floats, dec: Floats, size: Floats) -> dict[str, NDArray[np.bool_]]:
        """``sun`` and ``moon`` where that body may have made a row. `size` is its error and extent."""
        if self.gti is None:
            return {}
        vectors, reach = lonlat_to_vector(ra, dec), np.nan_to_num(size) + PSF_FRACTION * self.radius
        return {body: lingers(body, vectors, self.gti, reach) for body in ("sun", "moon")}

    def meta(self) -> dict[str, Any]:
        meta: dict[str, Any] = {} if self.region.is_all_sky else {"REGION": str(self.region)}
        return meta | ({"NO_EDGES": True} if self.edges is not self.coverage else {})

    def check_size(self, nside: int) -> None:
        """Refuse a grid too large to hold."""
        pixels = 12 * nside**2 * self.searched.area / SKY_AREA
        if pixels > 1.001 * MAX_PIXELS:
            raise InputError(
                f"--nside {nside} gives {pixels:.2g} pixels here, above the limit of {MAX_PIXELS:.2g}; "
                "lower it, or use --region"
            )


def check_nside(nside: int | None) -> None:
    """Refuse what is not a usable HEALPix resolution."""
    low, high = NSIDE_RANGE
    if nside is not None and not (
        isinstance(nside, Integral) and low <= nside <= high and not nside & (nside - 1)
    ):
        raise InputError(f"--nside must be a power of two from {low} to {high}, not {nside}")


def pixel_size(nside: int) -> float:
    """A pixel's mean width in degrees."""
    return float(np.sqrt(SKY_AREA / 12)) / nside
