"""The shapes of a LAT catalogue's extended sources, and true directions drawn from them."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from ..errors import InputError
from ..io.atomic import PathLike
from ..io.cubes import open_fits, reading
from ..response.drawing import displace
from ..runtime import notice
from ..sky.frames import ICRS_TO_GALACTIC, Floats, lonlat_to_vector

# A catalogue gives a Gaussian's 68% radius.
R68_PER_SIGMA = np.sqrt(-2 * np.log(1 - 0.68))


@dataclass(frozen=True)
class Shape:
    """A ``point``, ``gaussian``, ``disk`` or ``template``. `radius` is the catalogue's, in degrees."""

    kind: str = "point"
    radius: float = 0.0
    template: Path | None = None

    def draw(self, rng: np.random.Generator, centres: Floats) -> Floats:
        """A true direction in ICRS for each row of `centres` (n, 3). A template has its own place."""
        count = len(centres)
        if self.template is not None:
            wcs, width, cumulative = self._image
            y, x = np.divmod(np.searchsorted(cumulative, rng.random(count) * cumulative[-1], "right"), width)
            return _directions(wcs, x + rng.uniform(-0.5, 0.5, count), y + rng.uniform(-0.5, 0.5, count))
        radius = np.radians(self.radius)
        if self.kind == "disk":
            chord = 2 * np.sin(radius / 2) * np.sqrt(rng.random(count))
        else:
            chord = np.abs(2 * np.sin(rng.rayleigh(radius / R68_PER_SIGMA, count) / 2))
        return displace(centres, chord, rng.uniform(0, 2 * np.pi, count))

    @cached_property
    def _image(self) -> tuple[Any, int, Floats]:
        """The template's WCS and width, and the running sum of its pixels' fluxes."""
        from astropy.wcs import WCS

        assert self.template is not None
        with open_fits(self.template, "template") as hdus, reading(str(self.template), "template"):
            hdu = next((one for one in hdus if one.is_image and one.data is not None), None)
            if hdu is None or np.squeeze(hdu.data).shape != hdu.data.shape[-2:]:
                raise ValueError("it is not one image")
            image, wcs = np.squeeze(hdu.data).astype(float), WCS(hdu.header).celestial
            if wcs.wcs.lngtyp not in ("RA", "GLON") or wcs.wcs.radesys.startswith("FK4"):
                raise ValueError("its axes are neither RA and Dec of J2000 nor Galactic l and b")
            along_y, along_x = np.gradient(_directions(wcs, *np.indices(image.shape)[::-1]), axis=(0, 1))
            flux = image * np.linalg.norm(np.cross(along_x, along_y), axis=-1)
            cumulative = np.cumsum(np.where(flux > 0, flux, 0))
            if not 0 < cumulative[-1] < np.inf:
                raise ValueError("its sum is not finite and positive")
        return wcs, image.shape[1], cumulative


POINT = Shape()


def _directions(wcs: Any, x: Floats, y: Floats) -> Floats:
    world = wcs.wcs_pix2world(x, y, 0)
    vectors = lonlat_to_vector(world[wcs.wcs.lng], world[wcs.wcs.lat])
    return vectors @ ICRS_TO_GALACTIC if wcs.wcs.lngtyp == "GLON" else vectors


def catalogue_shapes(
    table: Table, path: PathLike | None, label: str, templates: PathLike | None
) -> np.ndarray:
    """The `Shape` of each row of a catalogue, from the table of extended sources in its file."""
    shapes = np.full(len(table), POINT)
    # 2FHL lists its extended sources under their own names, which end in "e".
    column = "Extended_Source_Name" if "Extended_Source_Name" in table.colnames else "Source_Name"
    names = [str(name).strip() for name in table[column]] if column in table.colnames else []
    extended = {
        row: name for row, name in enumerate(names) if name and (column != "Source_Name" or name[-1] == "e")
    }
    if not extended:
        return shapes
    listed = {} if path is None else _read_extended(path, templates)
    lost, unlisted = [], []
    for row, name in extended.items():
        if name not in listed:
            unlisted.append(name)
            continue
        shapes[row], needs_template = listed[name]
        if needs_template and shapes[row].template is None:
            lost.append(name)
    if unlisted:
        notice(f"{label}: gives no shape for {_some(unlisted)}; simulating points")
    if lost:
        notice(f"{label}: found no template for {_some(lost)}; using the catalogue's sizes. See --templates")
    return shapes


def stated_shapes(table: Table, label: str) -> np.ndarray:
    """The `Shape` of each row of one of our catalogues, or of a model's table."""
    shapes, kinds = np.full(len(table), POINT), np.char.strip(np.asarray(table["shape"], str))
    for row in np.flatnonzero(np.isin(kinds, ("gaussian", "disk", "template"))):
        if not 0 < (size := float(table["extension"][row])) < 90:
            raise InputError(f"{label}: row {row + 1} has no usable extension")
        shapes[row] = (
            Shape("gaussian", size * R68_PER_SIGMA) if kinds[row] == "gaussian" else Shape("disk", size)
        )
    if "template" in kinds:
        notice(f"{label}: its templates are simulated as disks; only a LAT catalogue's are read")
    return shapes


def _some(names: list[str]) -> str:
    return names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")


def _read_extended(path: PathLike, templates: PathLike | None) -> dict[str, tuple[Shape, bool]]:
    """By name: the shape, and whether the catalogue meant a template."""
    if templates is not None and not Path(templates).expanduser().is_dir():
        raise InputError(f"{templates}: is not a folder of templates")
    roots = [templates] if templates is not None else [os.environ.get("LATEXTDIR"), Path(path).parent]
    folders = [Path(root).expanduser() / inner for root in roots if root for inner in ("", "Templates")]
    listed = {}
    with open_fits(path, "catalogue") as hdus, reading(str(path), "catalogue"):
        hdu = next((one for one in hdus if one.name.upper().replace(" ", "") == "EXTENDEDSOURCES"), None)
        for row in [] if hdu is None else hdu.data:
            # 3FGL and 2FHL have no Spatial_Function, and a template for every source.
            stated = "Spatial_Function" in row.array.names
            function = row["Spatial_Function"].strip() if stated else "SpatialMap"
            mapped, file = function == "SpatialMap", Path(row["Spatial_Filename"].strip()).name
            if not (mapped or function in ("RadialDisk", "RadialGauss", "RadialGaussian")):
                raise ValueError(f"{row['Source_Name']} has the unknown shape {function}")
            radius = float(np.sqrt(row["Model_SemiMajor"] * row["Model_SemiMinor"]))
            if not 0 <= radius < 90:
                raise ValueError(f"{row['Source_Name']} has no usable size")
            files = [folder / (file + ending) for folder in folders for ending in ("", ".gz") if mapped]
            found = next(filter(Path.is_file, files), None)
            plain = "gaussian" if "Gauss" in (row["Model_Form"] if mapped else function) else "disk"
            listed[row["Source_Name"].strip()] = Shape("template" if found else plain, radius, found), mapped
    return listed
