"""From a fit, which may be of cells, to the single photons that have times and take weights."""

import numpy as np

from .. import _core
from ..runtime import thread_count
from .deep import Fit


def on_photons(fit: Fit) -> Fit:
    """The fit with its density at each of the dataset's photons, unless it has that already.

    That depends only on the fit's `state`, so every process that restores the fit gets the same numbers.
    """
    return fit if fit.sky.counts is None else fit.on_photons()


def target_weights(fit: Fit) -> list[tuple[np.ndarray, np.ndarray]]:
    """Add a source at each target to the model, and give its photons' rows and probabilities."""
    count = len(fit.model.adopt(fit.sky, fit.probe_targets(bands=False), thread_count()))
    single = on_photons(fit)
    return _core.photon_weights(single.model, single.sky, count, thread_count())
