"""Figures of a catalogue, its comparison and its biases, and of spectra, stacks and variable sources.

Each function takes paths or tables and returns a `matplotlib.figure.Figure`, which pyplot does not know of:
save it with its own ``savefig``, or end a notebook cell with it.

Examples
--------
>>> fermifast.figures.sky("catalog.fits", reference="reference.fits").savefig("sky.png")
"""

from ._close_up import close_up
from ._flares import flare_curves, flare_sky, flare_times
from ._flat import amplitudes, refinement
from ._light_curves import light_curves
from ._matches import completeness, separations, significances
from ._repeats import false_sources, firmness
from ._residuals import residuals
from ._selection import detection_curve, recovery, sensitivity, sky_coverage
from ._sky import sky
from ._spectra import spectra
from ._stack import stack

__all__ = [
    "amplitudes",
    "close_up",
    "completeness",
    "detection_curve",
    "false_sources",
    "firmness",
    "flare_curves",
    "flare_sky",
    "flare_times",
    "light_curves",
    "recovery",
    "refinement",
    "residuals",
    "sensitivity",
    "separations",
    "significances",
    "sky",
    "sky_coverage",
    "spectra",
    "stack",
]
