"""From a fit, which may be of cells, to the single photons that have times and take weights."""

from dataclasses import replace

import numpy as np

from .. import _core
from ..runtime import reporting, thread_count
from .deep import Fit


def on_photons(fit: Fit) -> Fit:
    """The same model, with its density at each of the dataset's photons.

    That depends only on the fit's `state`, so every process that restores the fit gets the same numbers.
    """
    sky, energy = fit.dataset.sky(), fit.dataset.column("energy")
    with reporting("weighing the photons") as report:
        return replace(fit, sky=sky, model=_core.on_photons(fit.model, sky, [energy], thread_count(), report))


def target_weights(fit: Fit) -> list[tuple[np.ndarray, np.ndarray]]:
    """Add a source at each target to the model, and give its photons' rows and probabilities."""
    count = len(fit.model.adopt(fit.sky, fit.probe_targets(bands=False), thread_count()))
    single = on_photons(fit)
    return _core.photon_weights(single.model, single.sky, count, thread_count())
