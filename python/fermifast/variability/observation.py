"""The exposure of any part of a dataset's time."""

from collections.abc import Sequence

from .. import _core
from ..datasets.dataset import Dataset
from ..io.spacecraft import read_spacecraft
from ..response.livetime import SpacecraftExposure
from ..runtime import thread_count
from ..search.deep import Fit
from .slicing import Cuts

ROUGH = (
    "the exposure is only a rough estimate where a source fills the field (flag rough_exposure); "
    "give --spacecraft for the true one"
)


def exposure_in_time(fit: Fit) -> SpacecraftExposure | None:
    """The exposure from the spacecraft files, if the index was given any."""
    if isinstance(fit.exposure, SpacecraftExposure):
        return fit.exposure
    dataset = fit.dataset
    if "spacecraft" not in dataset.options:
        return None
    return SpacecraftExposure(
        read_spacecraft(dataset.options["spacecraft"]), dataset.selection, dataset.response.area
    )


def windows_of(
    fit: Fit, cuts: Sequence[Cuts], exposure: SpacecraftExposure | None, is_usual: bool = False
) -> _core.Windows:
    """The slices with their fractions of the exposure. With no `exposure`, the photons give an estimate."""
    history = None if exposure is None else exposure.history
    return _core.Windows(fit, cuts, fit.dataset.gti, history, is_usual, thread_count())


def exposure_origin(dataset: Dataset) -> str:
    """Where the slices' fractions of the exposure come from."""
    return "spacecraft" if "spacecraft" in dataset.options else "photons"
