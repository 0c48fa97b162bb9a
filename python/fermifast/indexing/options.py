"""The options of every call that reads photons."""

from collections.abc import Mapping
from typing import Any, TypedDict

from ..io.atomic import PathLike
from ..io.inputs import EnergyInput, FilesInput, IntervalsInput, PhaseInput, RegionInput, TimeInput
from ..photons.dataset import Selection
from ..photons.sources import each_input
from ..response.loading import Response, load_response


class SelectionOptions(TypedDict, total=False):
    """The cuts and the response. See `fermifast.Index`."""

    emin: EnergyInput | None
    emax: EnergyInput | None
    tmin: TimeInput | None
    tmax: TimeInput | None
    zmax: float | None
    evclass: int | str | None
    evtype: int | str | None
    coverage: RegionInput
    spacecraft: FilesInput | None
    data_quality: str | None
    phase: PhaseInput | None
    gti: IntervalsInput | None
    irf: str | None
    caldb: PathLike | None
    psf_types: str | None


class PhotonOptions(SelectionOptions, total=False):
    """Those, and what a tree needs."""

    containment: float | None


RESPONSE_OPTIONS = ("irf", "caldb", "psf_types", "containment")


def inherited_options(photons: object) -> dict[str, Any]:
    """The response options and spacecraft files that an `Index` was built with; none for other photons."""
    inputs = each_input(photons)
    return dict(inputs[0]._dataset.options) if len(inputs) == 1 and hasattr(inputs[0], "_dataset") else {}


def choose_response(selection: Selection, options: Mapping[str, Any], psf_types: str) -> Response:
    """The response that the options name. `psf_types` is the default; ``psf`` needs photons of such types."""
    has_choice = selection.has_psf_types and not (selection.event_types & 3) % 3
    return load_response(
        selection,
        irf=options.get("irf", selection.irf),
        caldb=options.get("caldb"),
        psf_types=options.get("psf_types", psf_types if has_choice else "fb"),
    )


def split_options(
    options: Mapping[str, Any], known: type = PhotonOptions
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that were set: those that select photons, and those that choose the response."""
    for name in options:
        if name not in known.__annotations__:
            raise TypeError(f"unexpected keyword argument {name!r}")
    chosen = {name: value for name, value in options.items() if value is not None}
    return chosen, {name: chosen.pop(name) for name in RESPONSE_OPTIONS if name in chosen}
