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


def open_near(photons: PhotonInput, options: Mapping[str, Any], **arguments: Any) -> Dataset:
    """As `open_dataset`; with a model that needs no fit, of only the photons near the targets or region."""
    dataset = open_dataset(photons, options, near=True, **arguments)
    if not is_part(dataset) or _is_fitted(dataset):
        return dataset
    status("the model has to be fitted again: reading all the photons")
    del dataset
    return open_dataset(photons, options, **arguments)


def _is_fitted(dataset: Dataset) -> bool:
    with unrecorded():
        saved = saved_fit(dataset)
        try:
            known = None if saved is None else Known.restored(dataset, saved)
        except (LookupError, TypeError):
            # The fit itself says that the model is damaged.
            return True
    return saved is not None and not (known and known.holds_a_target)
