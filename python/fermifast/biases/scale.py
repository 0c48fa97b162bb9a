"""A rough threshold from theory, as a function of the background and the index.

It only sets the scale: where to inject by default, and the axis along which the trials are fitted.
"""

import numpy as np

from ..datasets.dataset import Dataset
from ..response.drawing import bin_energies
from ..sky.frames import Floats

INDEX_RANGE = (0.5, 5.0)
INDICES = np.linspace(*INDEX_RANGE, 19)
# ln of photons/deg².
LN_BACKGROUNDS = np.linspace(-10, 18, 29)
_LN_COUNTS = np.linspace(-1, 15, 25)
# The rings in which a source's photons are counted, in units of their 95% radius.
_RINGS = np.r_[0, np.geomspace(0.04, 1, 8)]
_BINS_PER_DECADE = 3


def threshold_table(dataset: Dataset, method: str, min_ts: float) -> Floats:
    """ln of the photons at which a source's expected TS is `min_ts`, by (`LN_BACKGROUNDS`, `INDICES`)."""
    selection, response = dataset.selection, dataset.response
    bins = int(np.ceil(_BINS_PER_DECADE * np.log10(selection.emax / selection.emin))) + 1
    edges = np.geomspace(selection.emin, selection.emax, bins + 1)
    energies, kinds = bin_energies(edges), np.arange(len(response.types))[:, None]
    # Axes: type, energy, ring.
    chords = np.minimum(response.psf.radius(energies, kind=kinds), 1)[..., None] * _RINGS
    in_ring = -np.diff(response.psf.outside(chords, energies[:, None], kinds[..., None]))
    ring_area = np.pi * np.diff(np.degrees(chords) ** 2)
    area = response.area.mean(energies) + 1e-9
    real = np.histogram(dataset.sample["energy"], edges)[0] + 0.3
    diffuse = (real / real.sum() * area / area.sum(axis=0))[..., None] * ring_area

    table = np.empty((len(LN_BACKGROUNDS), len(INDICES)))
    for column, slope in enumerate(INDICES):
        spectrum = area * (energies / energies[0]) ** (1 - slope)
        spectrum = (spectrum / spectrum.sum())[..., None]
        source = np.exp(_LN_COUNTS)[:, None, None, None] * spectrum * in_ring
        flat_fraction = ring_area / ring_area.sum(axis=-1, keepdims=True)
        # `flat` weighs all energies alike, and fits the background's level within the circles.
        shape = diffuse if method == "deep" else diffuse.sum() * spectrum * flat_fraction
        background = np.exp(LN_BACKGROUNDS)[:, None, None, None, None] * shape
        both = source + background
        without = background if method == "deep" else both.sum(axis=-1, keepdims=True) * flat_fraction
        ts = 2 * (both * np.log(both / without) - (both - without)).sum(axis=(2, 3, 4))
        ln_ts = np.log(np.maximum.accumulate(np.maximum(ts, 1e-9), axis=1))
        table[:, column] = [np.interp(np.log(max(min_ts, 1)), row, _LN_COUNTS) for row in ln_ts]
    return table


def between(nodes: Floats, x: Floats) -> tuple[np.ndarray, Floats]:
    """For even `nodes`, the one below each value and the fraction of the next. The ends hold beyond."""
    place = np.clip((x - nodes[0]) / (nodes[1] - nodes[0]), 0, len(nodes) - 1 - 1e-9)
    return place.astype(np.intp), place % 1


def rough_threshold(table: Floats, ln_background: Floats, index: Floats) -> Floats:
    """Interpolate `threshold_table`."""
    (row, up), (column, right) = between(LN_BACKGROUNDS, ln_background), between(INDICES, index)
    low, high = (table[r, column] * (1 - right) + table[r, column + 1] * right for r in (row, row + 1))
    return low + up * (high - low)
