"""The responses that need no CALDB: smooth functions of log E and cos θ.

The files hold Chebyshev coefficients, as one list in log E for each degree in cos θ.
``scripts/fit_builtin_response.py`` makes them.
"""

import json
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from ..io.caldb import PsfCells
from ..io.event_classes import CLASS_NUMBERS
from ..sky.frames import Floats
from .area import EffectiveArea, centres
from .dispersion import LOGITS, Dispersion
from .king import from_free

COEFFICIENTS = Path(__file__).with_name("builtin.json")
CLASS_COEFFICIENTS = Path(__file__).with_name("builtin_classes.json")
# The file of each response. Most runs need only the SOURCE class, so the others lie apart.
FILES = {f"P8R3_{kind}_V3": CLASS_COEFFICIENTS for kind in CLASS_NUMBERS[8]} | {
    "P8R3_SOURCE_V3": COEFFICIENTS,
    "P7REP_SOURCE_V15": COEFFICIENTS,
}
LOG_ENERGY_RANGE = (1.25, 6.25)
COS_RANGE = (0.2, 1.0)
# The functions are tabulated as finely as a CALDB, so that both go through the same code.
_PSF_CELLS = (8, 20)
_AREA_NODES = (33, 81)


def builtin_names(types: tuple[str, ...]) -> list[str]:
    """The built-in responses that have these event types."""
    return [name for name in FILES if name.startswith("P8") or "FRONT" in types]


def builtin_response(name: str, types: tuple[str, ...], kept: Floats) -> tuple[list[PsfCells], EffectiveArea]:
    """The PSF of each event type, and the area."""
    fits = [_coefficients(FILES[name])[name][kind] for kind in types]
    cos_edges = np.linspace(*COS_RANGE, _PSF_CELLS[0] + 1)
    log_edges = np.linspace(*LOG_ENERGY_RANGE, _PSF_CELLS[1] + 1)
    psfs = []
    for one in fits:
        free = np.stack([surface(terms, centres(cos_edges), centres(log_edges)) for terms in one["king"]], -1)
        psfs.append(PsfCells(10**log_edges, cos_edges, from_free(free), np.array(one["scale"])))

    cos, log_energies = (
        np.linspace(*COS_RANGE, _AREA_NODES[0]),
        np.linspace(*LOG_ENERGY_RANGE, _AREA_NODES[1]),
    )
    table = np.array([area_from_root(surface(one["area"], cos, log_energies)) for one in fits])
    # The efficiency is 1 at the livetime fraction for which the area was tabulated.
    slope = np.array([surface([one["efficiency"]], cos[:1], log_energies)[0] for one in fits])
    offset = 1 - slope * np.array([one["live_fraction"] for one in fits])[:, None]
    return psfs, EffectiveArea(log_energies, cos, table, np.array([slope, offset]), kept)


def builtin_dispersion(name: str, types: tuple[str, ...]) -> Dispersion:
    """The energy dispersion of a Pass 8 response."""
    log_energies = np.linspace(*LOG_ENERGY_RANGE, _AREA_NODES[1])
    fits = [_coefficients(FILES[name])[name][kind]["dispersion"] for kind in types]
    return Dispersion(log_energies, np.array([quantiles_from_terms(terms, log_energies) for terms in fits]))


def quantiles_from_terms(terms: list[Any], log_energies: Floats) -> Floats:
    """ln(E′/E) as (energy, logit).

    The first list is a series in log E for the median. The rest are a surface for the logarithm of the
    quantiles' slope in the logit, so that the quantiles always increase.
    """
    # The logits take the place of cos θ, stretched so that the core has most of the range.
    place = np.interp(np.tanh(centres(LOGITS) / 5), (-1, 1), COS_RANGE)
    steps = np.exp(surface(terms[1:], place, log_energies)).T * np.diff(LOGITS)
    rise = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))
    return rise - rise[:, [len(LOGITS) // 2]] + surface(terms[:1], place[:1], log_energies).T


def area_from_root(root: Floats) -> Floats:
    """The polynomial stands for √area, which meets zero gently at the edge of the field of view."""
    return np.square(np.maximum(root, 0))


def surface(terms: list[Any], cos_theta: Floats, log_energies: Floats) -> Floats:
    """A Chebyshev series on the grid (cos θ, log E)."""
    coefficients = np.zeros((len(terms), max(map(len, terms))))
    for row, values in zip(coefficients, terms, strict=True):
        row[: len(values)] = values
    x, y = np.interp(cos_theta, COS_RANGE, (-1, 1)), np.interp(log_energies, LOG_ENERGY_RANGE, (-1, 1))
    rows, columns = coefficients.shape
    return chebyshev.chebvander(x, rows - 1) @ coefficients @ chebyshev.chebvander(y, columns - 1).T


@cache
def _coefficients(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8"))
