"""Photons with their times, and the exposure of any part of that time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _core
from ..errors import InputError
from ..indexing.indexed import Indexed
from ..indexing.options import PhotonInput
from ..indexing.tree import Arrays, Sky
from ..io.spacecraft import read_spacecraft
from ..response.livetime import SpacecraftExposure
from ..runtime import thread_count
from ..search.deep import Fit
from ..search.methods import open_for
from ..sky.frames import Floats
from .slicing import Cuts


@dataclass(frozen=True)
class Seen:
    """A steady model with its photons. `times` has one array for each tree of the sky."""

    model: _core.Model
    sky: Sky
    times: Sequence[Floats]


def open_timed(photons: PhotonInput, options: Mapping[str, Any], method: str = "deep") -> Indexed:
    """The index, which must have times."""
    index = open_for(method, photons, options, keep=("time",))
    if "time" not in index.columns or index.selection.gti is None:
        files = ", ".join(index.selection.files[:3]) or "the photons"
        raise InputError(f"{files}: there is no column of arrival times, which a study of variability needs")
    return index


def gti_of(index: Indexed) -> Floats:
    """The good time of an index from `open_timed`."""
    assert index.selection.gti is not None
    return np.ascontiguousarray(index.selection.gti, float)


def seen_by(fit: Fit) -> Seen:
    """A fit's own photons."""
    return Seen(fit.model, fit.sky, [fit.index.column("time")])


def exposure_in_time(fit: Fit) -> SpacecraftExposure | None:
    """The exposure from the spacecraft files, if the index was given any."""
    if isinstance(fit.exposure, SpacecraftExposure):
        return fit.exposure
    index = fit.index
    if "spacecraft" not in index.options:
        return None
    return SpacecraftExposure(
        read_spacecraft(index.options["spacecraft"]), index.selection, index.response.area
    )


def windows_of(fit: Fit, cuts: Sequence[Cuts], exposure: SpacecraftExposure | None) -> _core.Windows:
    """The slices with their fractions of the exposure. With no `exposure`, the photons give an estimate."""
    history = None if exposure is None else exposure.history
    return _core.Windows(seen_by(fit), cuts, gti_of(fit.index), history, thread_count())


def exposure_origin(index: Indexed) -> str:
    """Where the slices' shares of the exposure come from."""
    return "spacecraft" if "spacecraft" in index.options else "photons"


def fluxes(fit: Fit, ra: Floats, dec: Floats, values: Arrays) -> Floats | None:
    """Photons/cm²/s by (source, energy bin) for the core's `counts` and `rates`; None with no exposure."""
    if fit.exposure is None:
        return None
    rates = values["rates"]
    exposure = fit.exposure.at(ra, dec, fit.energies).sum(axis=1) if len(ra) else rates
    with np.errstate(divide="ignore", invalid="ignore"):
        flux = rates * (values["counts"].sum(axis=1) / (rates * exposure).sum(axis=1))[:, None]
    return np.where(np.isfinite(flux), flux, np.nan)
