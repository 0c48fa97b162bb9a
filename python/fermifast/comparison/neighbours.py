"""How far apart two catalogues' rows may lie and still be one source."""

from numbers import Real
from typing import Any

import numpy as np
from astropy import units as u

from ..errors import InputError
from ..sky.frames import Floats
from ..sky.neighbours import Rows, one_to_one

LEAST_RADIUS = 0.2  # deg
GREATEST_RADIUS = 3.0  # deg
R99_OVER_R95 = float(np.sqrt(np.log(0.01) / np.log(0.05)))


def parse_radius(radius: Any) -> float | None:
    """A match radius in degrees, from a number, a quantity or text such as '6 arcmin'."""
    if radius is None:
        return None
    try:
        value = u.Quantity(radius)
        degrees = value.value if value.unit == u.one else value.to_value(u.deg)
    except (TypeError, ValueError):
        degrees = None
    if not isinstance(degrees, Real) or not 0 < float(degrees) <= 180:
        raise InputError(f"--radius must be an angle above 0, such as 0.2 (degrees) or 6arcmin, not {radius}")
    return float(degrees)


def match(
    ours: tuple[Floats, Floats, Floats],
    theirs: tuple[Floats, Floats, Floats],
    radius: float | None,
    least: float = LEAST_RADIUS,
) -> tuple[Rows, Floats]:
    """Each of our sources' partner (or -1) and the distance to it. Each side is (ra, dec, r95).

    The closest pairs are taken first, and a source is used once. With no `radius`, a pair may be as far
    apart as its combined 99% error radius, and at least `least`.
    """

    def limit(rows: Rows) -> Floats | float:
        combined = np.hypot(np.nan_to_num(ours[2])[:, None], np.nan_to_num(theirs[2])[rows])
        return radius or np.clip(R99_OVER_R95 * combined, least, GREATEST_RADIUS)

    return one_to_one(*ours[:2], *theirs[:2], limit)
