"""Opening only the photons that a command with a saved model needs."""

from collections.abc import Mapping
from typing import Any

from ..datasets.dataset import Dataset
from ..datasets.nearby import is_part
from ..datasets.opening import open_dataset
from ..datasets.starting import saved_fit
from ..io.inputs import PhotonInput
from ..runtime import status, unrecorded
from .known import Known
from .target_sources import with_blends_joined


def open_near(
    photons: PhotonInput, options: Mapping[str, Any], joins_blends: bool = False, **arguments: Any
) -> Dataset:
    """As `open_dataset`; with a model that needs no fit, of only the photons near the targets or region."""

    def opened(near: bool) -> Dataset:
        dataset = open_dataset(photons, options, near=near, **arguments)
        return with_blends_joined(dataset) if joins_blends else dataset

    dataset = opened(True)
    if not is_part(dataset) or _is_fitted(dataset):
        return dataset
    status("the model has to be fitted again: reading all the photons")
    del dataset
    return opened(False)


def _is_fitted(dataset: Dataset) -> bool:
    with unrecorded():
        saved = saved_fit(dataset)
        try:
            known = None if saved is None else Known.restored(dataset, saved)
        except (LookupError, TypeError):
            # The fit itself says that the model is damaged.
            return True
    return saved is not None and not (known and known.holds_a_target)
