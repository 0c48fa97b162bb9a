"""Where a round's sources go: a HEALPix grid, turned at random."""

import numpy as np

from ..datasets.field import SKY_AREA, Field, pixel_size
from ..sky.frames import Floats, lonlat_to_vector, vector_to_lonlat

GRID_RANGE = (1, 64)
# The default spacing is at least this many degrees, and this many times the median photon's radius.
LEAST_SPACING, SPACING_IN_RADII = 7.0, 3.0


def default_grid(field: Field) -> int:
    """The finest NSIDE at which sources leave one another, and the fitted background, alone."""
    spacing = max(LEAST_SPACING, SPACING_IN_RADII * field.radius)
    return next((nside for nside in (8, 4, 2) if pixel_size(nside) >= spacing), 1)


def sources_per_round(field: Field, grid: int) -> float:
    """About so many."""
    return max(1.0, 12 * grid**2 * field.searched.area / SKY_AREA)


def place(
    rng: np.random.Generator, field: Field, grid: int, anchor: tuple[float, float]
) -> tuple[Floats, Floats]:
    """The grid's points in the searched sky. One lies on `anchor`, so that no round is empty."""
    import healpy as hp

    points = np.column_stack(hp.pix2vec(grid, np.arange(12 * grid**2), nest=True))
    start, end = points[rng.integers(len(points))], lonlat_to_vector(*anchor)
    ra, dec = vector_to_lonlat(points @ _frame(rng, start).T @ _frame(rng, end))
    inside = field.searched.contains(ra, dec)
    return ra[inside], dec[inside]


def somewhere(rng: np.random.Generator, field: Field, nside: int, pixels: np.ndarray) -> tuple[float, float]:
    """A random point of the searched sky, which these nested pixels cover."""
    import healpy as hp

    orders, trials = 10, 4096
    inner = rng.choice(pixels, trials).astype(np.int64) << 2 * orders | rng.integers(4**orders, size=trials)
    ra, dec = hp.pix2ang(nside << orders, inner, nest=True, lonlat=True)
    first = field.searched.contains(ra, dec).argmax()
    return float(ra[first]), float(dec[first])


def _frame(rng: np.random.Generator, axis: Floats) -> Floats:
    """Three orthonormal rows, the first along `axis` and the others turned about it at random."""
    across = np.cross(axis, rng.normal(size=3))
    across /= np.linalg.norm(across)
    return np.array([axis, across, np.cross(axis, across)])
