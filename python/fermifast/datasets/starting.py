"""What a dataset takes from the sky that it starts from, and whether a saved sky suits its photons."""

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..indexing.tree import Arrays
from ..model.sky_model import SkyModel
from ..model.sources import Source
from ..runtime import notice, status
from ..sky.region import parse_region
from .dataset import Dataset

# Raise this when the arrays of a saved fit change their meaning. Older models are then fitted again.
STATE_VERSION = 2
# A saved fit holds only for photons that agree in all of these.
_CUTS = {
    "response": ("IRF", "PSFTYPES", "CONTAIN", "NO_EDISP"),
    "energies": ("EMIN", "EMAX"),
    "times": ("TMIN", "TMAX", "PHASE", "DATAQUAL"),
    "zenith cut": ("ZMAX",),
    "class or types": ("EVCLASS", "EVTYPE"),
    "sky": ("COVERAGE",),
    "number of photons": ("NPHOTONS",),
}


def diffuse_options(start: SkyModel | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """The diffuse files that the start names, unless the user gave others."""
    background = None if start is None or given.keys() & {"diffuse", "no_diffuse"} else start.background
    if background is None or background.diffuse is None:
        return {}
    diffuse, isotropic = background.diffuse, [] if "isotropic" in given else list(background.isotropic)
    if missing := [file for file in (diffuse, *isotropic) if not Path(file).is_file()]:
        notice(f"the model's {missing[0]} is not found; where a background is fitted, it is the usual one")
        return {}
    return {"diffuse": diffuse} | ({"isotropic": isotropic} if isotropic else {})


def fingerprint(sources: Iterable[Source]) -> str:
    """Changes with any edit that a fit would notice, and with `STATE_VERSION`."""
    rows = [(s.ra, s.dec, s.spectrum, s.shape.kind, s.shape.size, sorted(s.fixed)) for s in sources]
    return hashlib.sha256(repr((STATE_VERSION, rows)).encode()).hexdigest()


def saved_fit(dataset: Dataset) -> Arrays | None:
    """The fit that ``model`` holds, if it is unedited and was made of these very photons.

    Otherwise the model is to be fitted again, and a notice says why. Targets beyond its sky are refused.
    """
    start, meta = dataset.start, dataset.meta()
    if start is None or dataset.start_origin != "model" or "COVERAGE" not in start.meta:
        return None
    label = meta["MODEL"]
    searched = parse_region(start.meta["COVERAGE"])
    if "REGION" in start.meta:
        searched = searched.intersection(parse_region(start.meta["REGION"]))
    is_apart = dataset.field.searched.intersection(searched).is_empty
    if dataset.targets is not None:
        places = dataset.targets.places
        is_apart = bool((dataset.selection.coverage.contains(*places) & ~searched.contains(*places)).any())
    if is_apart:
        raise InputError(
            f"{label}: was fitted in {searched}, and knows nothing of the sky that is wanted here; "
            "give it as --known to search the rest"
        )
    if (
        dataset.targets is None
        and dataset.field.searched.area > 1.01 * dataset.field.searched.intersection(searched).area
    ):
        notice(f"{label}: holds only the sources of {searched}; give it as --known to search the rest")
    others = [
        name for name, keys in _CUTS.items() if any(meta.get(key) != start.meta.get(key) for key in keys)
    ]
    background, given = start.background, dataset.model_options
    names = {Path(file or "").name for file in (given.get("diffuse"), background and background.diffuse)}
    if given.keys() & {"diffuse", "no_diffuse"} and len(names) > 1:
        others.append("diffuse model")
    if others:
        notice(f"{label}: differs from this run in its {', '.join(others[:2])}, so all of it is fitted again")
    elif start.meta.get("STATE") != fingerprint(start):
        status(f"{label}: was edited, or saved by another version; fitting it again")
    elif background is not None:
        return dict(background.arrays)
    return None
