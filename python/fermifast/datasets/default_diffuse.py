"""The LAT team's diffuse models that are at hand, and which of them suit a set of photons."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from .. import _core
from ..errors import InputError
from ..io.cache import cache_folder
from ..io.diffuse_cubes import open_diffuse
from ..io.event_classes import PARTITIONS, TYPE_BITS, partition_of
from ..io.isotropic import read_isotropic
from ..response.isotropic import response_of
from ..response.loading import type_cut
from ..response.names import CURRENT_VERSION, ResponseName, parse_name
from ..runtime import notice
from ..sky.frames import Floats
from ..sky.region import ALL_SKY, Region
from .dataset import Dataset
from .field import pixel_size

_CUBE = re.compile(r"gll_iem_v(\d{1,3}).*\.fits?(\.gz)?", re.IGNORECASE)
_SPECTRUM = re.compile(r"iso.*\.txt(\.gz)?", re.IGNORECASE)
# A cube's cover of the field is tried in at least so many directions.
_SAMPLES = 2000


def default_cube(dataset: Dataset) -> Path | None:
    """The first cube that covers the photons' sky, or the most of it. If none will do, a notice says why."""
    selection, places = dataset.selection, _spread_over(dataset.selection.coverage)
    best, most, faults = None, 0.0, []
    for path in _cubes():
        try:
            with open_diffuse(path) as cube:
                (low, high), weights = cube.energies[[0, -1]], cube.grid.stencil(*places).weights
        except (InputError, OSError) as error:
            faults.append(str(error))
            continue
        covered = float(np.isfinite(weights[0]).mean())
        if selection.emin >= high or selection.emax <= low:
            faults.append(f"{path}: covers {low:.0f} to {high:.0f} MeV, and none of the photons' energies")
        elif covered == 0:
            faults.append(f"{path}: covers none of the field")
        elif covered == 1:
            return path
        elif covered > most:
            best, most = path, covered
    if best is None and faults:
        notice(f"{faults[0]}; the background comes from the photons")
    return best


def default_isotropic(dataset: Dataset, cube: Path) -> list[Path] | None:
    """The spectra of the photons' class and types, or of the nearest class; None if no other can stand in.

    A transient class holds many times more cosmic rays than any other, so it needs its own.
    """
    selection, used = dataset.selection, parse_name(dataset.response.name)
    assert used is not None
    own = replace(used, event_class=selection.event_class or used.event_class)
    if selection.pass_version in CURRENT_VERSION:
        own = replace(own, pass_version=str(selection.pass_version))
    spectra = _spectra([cube.parent, *_folders()])
    is_transient = own.event_class.startswith("TRANSIENT")
    names = [
        name
        for name in spectra
        if (name.event_class == own.event_class if is_transient else "TRANSIENT" not in name.event_class)
    ]
    for name in sorted(names, key=lambda name: (*own.distance(name), abs(name.version - used.version))):
        if files := _of_types(spectra[name], type_cut(selection.event_types)):
            return files
    if is_transient:
        notice(
            f"{cube}: has no isotropic spectrum for {own.event_class} beside it; "
            "the background comes from the photons"
        )
        return None
    notice(f"{cube}: has no isotropic spectrum beside it; `fermifast fetch --diffuse` gets them")
    return []


def _folders() -> list[Path]:
    named = os.environ.get("FERMI_DIFFUSE_DIR")
    return [cache_folder() / "diffuse", *([Path(named).expanduser()] if named else [])]


def _listed(folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    """The matching files, the shortest name first. A folder that cannot be read has none."""
    try:
        paths = [path.absolute() for path in folder.iterdir() if pattern.fullmatch(path.name)]
    except OSError:
        return []
    return sorted(paths, key=lambda path: (len(path.name), path.name))


def _cubes() -> list[Path]:
    """The fetched ones first, and in each folder the newest."""

    def version(path: Path) -> int:
        return int(_CUBE.sub(r"\1", path.name))

    return [path for one in _folders() for path in sorted(_listed(one, _CUBE), key=version, reverse=True)]


def _spectra(folders: list[Path]) -> dict[ResponseName, dict[int, Path]]:
    """The files by response and by their type's bit, which is 0 for all types together."""
    found: dict[ResponseName, dict[int, Path]] = {}
    for path in (path for folder in folders for path in _listed(folder, _SPECTRUM)):
        if name := response_of(path.name):
            bit = sum(TYPE_BITS.get(word, 0) for word in re.split(r"[^A-Z0-9]", path.name.upper()))
            found.setdefault(name, {}).setdefault(bit, path)
    return found


def _of_types(files: dict[int, Path], cut: int) -> list[Path]:
    """One sound file for each type of the cut, or else for all the photons, or else for each type of them."""
    wanted = [cut if partition_of(cut) else 0, 0, *PARTITIONS]
    for mask in wanted:
        bits = [bit for bit in TYPE_BITS.values() if bit & mask] or [0]
        if all(bit in files and _is_sound(files[bit]) for bit in bits):
            return [files[bit] for bit in bits]
    return []


def _is_sound(path: Path) -> bool:
    try:
        read_isotropic(path)
    except InputError as error:
        notice(f"{error}; it is passed over")
        return False
    return True


def _spread_over(region: Region) -> tuple[Floats, Floats]:
    """RA and Dec of points that fill a region evenly."""
    nside = 2 ** int(np.clip(np.ceil(np.log2(pixel_size(1) * np.sqrt(_SAMPLES / region.area))), 2, 20))
    grid = _core.Grid(nside, region, ALL_SKY, 0.0)
    ra, dec = grid.positions(grid.pixels(), 1).T
    inside = region.contains(ra, dec)
    return ra[inside], dec[inside]
