"""Which background a run takes: the diffuse model that was given, its start's, the default, or none."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..errors import InputError
from ..photons import gti as good_time
from ..runtime import notice, status
from ..sky.frames import icrs_to_galactic
from .dataset import Dataset
from .default_diffuse import default_cube, default_isotropic
from .options import describe_background

# With a year of good time, in seconds, clouds within so many degrees of the plane pass for sources.
LONG_EXPOSURE, CLOUDY_LATITUDE = 3.15e7, 20.0


def with_background(dataset: Dataset) -> Dataset:
    """The dataset with ``diffuse`` or ``no_diffuse`` among its options, and a line that says which.

    A saved fit whose own diffuse model is lost gets neither: it holds its background already.
    """
    given = dict(dataset.model_options)
    if not given.keys() & {"diffuse", "no_diffuse"}:
        given |= _unasked(dataset, given)
    if "isotropic" in given and "diffuse" not in given:
        raise InputError(
            f"--isotropic {given['isotropic']}: needs --diffuse or the model of `fermifast fetch --diffuse`; "
            "alone it says nothing of the sky"
        )
    status(f"background: {describe_background(given) or 'as saved in the model'}")
    if "no_diffuse" in given and dataset.start_origin != "model" and _has_clouds(dataset):
        notice(
            "years of photons near the Galactic plane, and no diffuse model: clouds of gas may pass for "
            "sources. `fermifast fetch --diffuse` gets the LAT team's model, which is then the default"
        )
    return replace(dataset, model_options=given)


def _unasked(dataset: Dataset, given: Mapping[str, Any]) -> dict[str, Any]:
    saved = dataset.start.background if dataset.start and dataset.start_origin == "model" else None
    is_fitted = saved is not None and bool(saved.arrays) and "isotropic" not in given
    if saved is not None and is_fitted and saved.diffuse is None:
        # A diffuse model would cost the saved fit.
        return {"no_diffuse": True}
    if (cube := default_cube(dataset)) is not None:
        spectra = [] if "isotropic" in given else default_isotropic(dataset, cube)
        if spectra is not None:
            return {"diffuse": cube} | ({"isotropic": spectra} if spectra else {})
    return {} if is_fitted else {"no_diffuse": True}


def _has_clouds(dataset: Dataset) -> bool:
    gti = dataset.selection.gti
    if gti is None or good_time.duration(gti) < LONG_EXPOSURE:
        return False
    *centre, radius = dataset.around_targets().field.searched.bounding_circle()
    return bool(abs(icrs_to_galactic(*centre)[1]) - radius < CLOUDY_LATITUDE)
