"""Opening a diffuse model that nobody has vouched for."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .atomic import PathLike
from .cubes import Cube, find_cube, open_fits, reading

_WHAT = "diffuse model"
# The Galactic centre reaches 1e-4 photons/cm²/s/sr/MeV.
_MOST_INTENSITY = 1.0


@contextmanager
def open_diffuse(path: PathLike) -> Iterator[Cube]:
    """The cube, once the middle row of each plane has been seen to hold intensities."""
    with open_fits(path, _WHAT) as hdus:
        cube = find_cube(hdus, str(path), _WHAT, piecemeal=True)
        with reading(cube.label, _WHAT):
            if len(cube.energies) < 2:
                raise ValueError("it needs two or more energies")
            middle = cube.planes.shape[1] // 2
            for plane in range(len(cube.energies)):
                mean = np.nanmean(cube.planes[plane, middle : middle + 1], dtype=float)
                if not 0 < mean < _MOST_INTENSITY:
                    raise ValueError(f"its plane {plane + 1} does not hold photons/cm²/s/sr/MeV")
        yield cube
