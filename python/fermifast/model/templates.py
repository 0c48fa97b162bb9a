"""Spatial templates: where they are looked for, and how they are read."""

import os
import re
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..io.atomic import PathLike
from ..io.cache import cache_folder
from ..io.cubes import open_fits, reading
from ..runtime import notice
from ..sky.frames import ICRS_TO_GALACTIC, Floats, lonlat_to_vector, separation, vector_to_lonlat
from .images import Image, draw, pixel_vectors, resample

# Degrees, where nothing states a template's size, as in XML. The median of 4FGL-DR4's templates.
USUAL_TEMPLATE_SIZE = 0.9


class Outline(NamedTuple):
    """A catalogue's description of a shape: a ``disk`` by its semi-axes, or a ``gaussian`` by its sigmas."""

    form: str
    major: float
    minor: float
    angle: float = 0.0


class Stored(NamedTuple):
    """An image from a saved model, with its centre."""

    image: Image
    ra: float
    dec: float


@dataclass(frozen=True)
class Template:
    """A map of a source's brightness, fixed on the sky and read when first needed. Its `str` is its name.

    Attributes
    ----------
    name
        The file's name. It is empty for an ellipse, which is drawn from `outline`.
    folders
        Where the file is looked for, gzipped or not.
    outline
        What stands in for a file that is not found.
    stored
        The image itself, if it came from a saved model.
    """

    name: str
    folders: tuple[Path, ...] = field(default=(), compare=False, repr=False)
    outline: Outline | None = field(default=None, compare=False, repr=False)
    stored: Stored | None = field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        return self.name

    @cached_property
    def path(self) -> Path | None:
        """The file, if there is one."""
        plain = self.name.removesuffix(".gz")
        names = (self.name, plain, f"{plain}.gz") if plain else ()
        return next((f / name for f in self.folders for name in names if is_file(f / name)), None)

    def stand_in(self, size: float) -> Outline | None:
        """The outline to use for want of a map, with a notice; None if there is a map."""
        if self.stored or self.path:
            return None
        outline = self.outline or Outline("disk", size, size)
        if not outline.major > 0:
            raise InputError(f"{self.name}: no such template, and no size to use in its place")
        if self.name:
            what = "a Gaussian of sigma" if outline.form == "gaussian" else "a disk of radius"
            notice(
                f"the template {self.name} is not found, so {what} {outline.major:.3g}° is used; "
                "give --templates, or run `fermifast fetch --catalog`"
            )
        return outline

    def image(self, ra: float, dec: float, size: float) -> Image:
        """The map around (ra, dec), or its stand-in."""
        if outline := self.stand_in(size):
            return draw(*outline)
        if self.stored is None:
            assert self.path is not None
            return _file_image(self.path, self.path.stat().st_mtime_ns, ra, dec)
        image, *centre = self.stored
        if centre == [ra, dec]:
            return image
        return resample(image.values.astype(float), pixel_vectors(image, *centre), ra, dec)


def template_folders(templates: PathLike | None, beside: Path | None) -> tuple[Path, ...]:
    """`templates` if given; else the fetched ones, ``$LATEXTDIR``, and the folder of the file `beside`."""
    if templates is not None:
        roots = [Path(templates).expanduser()]
        if not roots[0].is_dir():
            raise InputError(f"{templates}: no such folder of templates")
    else:
        roots = [cache_folder() / "catalogs"]
        roots += [Path(os.environ["LATEXTDIR"])] if os.environ.get("LATEXTDIR") else []
        roots += [beside.parent] if beside else []
    # The LAT team's archives unpack to Extended_14years/Templates and the like.
    patterns = ("*[Tt]emplates*/", "[Ee]xtended*/Templates/", "LAT_extended*/Templates/")
    inner = {root: [found for p in patterns for found in sorted(root.glob(p))] for root in roots}
    return tuple(folder.absolute() for root in roots for folder in (root, *inner[root]))


def is_file(path: Path) -> bool:
    """Unlike `Path.is_file`, this is False for a name that is too long or a folder that is closed."""
    return os.path.isfile(path)  # noqa: PTH113


def file_name(path: str) -> str:
    """The last part of a path that was written on any system."""
    return re.split(r"[/\\]", path.strip())[-1]


class Moments(NamedTuple):
    """A map's centroid, the radius of a disk of the same spread, and its integral over solid angle."""

    ra: float
    dec: float
    size: float
    integral: float


def measure(path: Path) -> Moments:
    """The moments of a template's file."""
    flux, vectors = _read_map(path)
    weights, vectors = flux[flux > 0], vectors[flux > 0]
    ra, dec = vector_to_lonlat(weights @ vectors)
    spread = np.average(separation(*vector_to_lonlat(vectors), ra, dec) ** 2, weights=weights)
    return Moments(float(ra), float(dec), float(np.sqrt(2 * spread)), float(weights.sum()))


@lru_cache(maxsize=64)
def _file_image(path: Path, _modified: int, ra: float, dec: float) -> Image:
    return resample(*_read_map(path), ra, dec)


def _read_map(path: Path) -> tuple[Floats, Floats]:
    """Each pixel's value times its solid angle, and its direction in ICRS."""
    from astropy.wcs import WCS

    with open_fits(path, "template") as hdus, reading(str(path), "template"):
        hdu = next((hdu for hdu in hdus if hdu.is_image and hdu.data is not None), None)
        if hdu is None or hdu.data.ndim < 2 or hdu.data.size != np.prod(hdu.data.shape[-2:]):
            raise InputError(f"{path}: a template must be one image, with no energy axis")
        values = np.array(hdu.data, float).reshape(hdu.data.shape[-2:])
        wcs = WCS(hdu.header, naxis=2)
        if wcs.wcs.lngtyp not in ("RA", "GLON") or wcs.wcs.radesys.startswith("FK4"):
            raise InputError(f"{path}: a template must be in J2000 or Galactic coordinates")
        values = np.where(np.isfinite(values) & (values > 0), values, 0)
        rows, columns = (np.flatnonzero(values.any(axis=axis)) for axis in (1, 0))
        if not rows.size:
            raise InputError(f"{path}: the template has no positive pixel")
        # One empty pixel on every side gives each lit one neighbours to measure its size by.
        values = np.pad(values[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1], 1)
        y, x = np.mgrid[rows[0] - 1 : rows[-1] + 2, columns[0] - 1 : columns[-1] + 2]
        world = wcs.wcs_pix2world(x, y, 0)
        vectors = lonlat_to_vector(world[wcs.wcs.lng], world[wcs.wcs.lat])
        if wcs.wcs.lngtyp == "GLON":
            vectors = vectors @ ICRS_TO_GALACTIC
        areas = np.linalg.norm(np.cross(*np.gradient(vectors, axis=(0, 1))), axis=-1)
        flux = np.where(np.isfinite(areas + vectors[..., 0]), values * areas, 0)
        if not 0 < flux.sum() < np.inf:
            raise InputError(f"{path}: the template's pixels are not on the sky")
        return flux, vectors
