"""How the recovered values differ from the injected ones."""

import numpy as np
from astropy import units as u
from astropy.table import Table

from ..errors import InputError
from ..search.columns import column
from ..sky.frames import Floats
from .curve import height

# Of brightness over the threshold, at which half are found.
EDGES = np.array([0, 0.5, 0.7, 1, 1.4, 2, 3, 5, np.inf])
LEAST_FOUND = 5
# True brightnesses, as ln over the threshold, and the trials that show how each one scatters.
_TRUE = np.linspace(-3, 6, 91)
_NEAREST_TRIALS = 150
_MEASURED_STEP = 0.1

_DESCRIPTIONS = {
    "over_threshold": "Median brightness over that at which half are found",
    "injected": "Sources injected",
    "found": "Sources found",
    "flux_ratio": "Median of recovered over true flux, or photons where there is no exposure",
    "flux_ratio_err": "Error of flux_ratio",
    "flux_scatter": "Half the range that holds 68% of ln(recovered/true)",
    "index_bias": "Median of recovered minus true index",
    "index_bias_err": "Error of index_bias",
    "index_scatter": "Half the range that holds 68% of that difference",
    "offset": "Median distance from the true position",
    "within_r95": "Fraction of the sources that lie within their r95",
}


def ln_ratios(trials: Table) -> Floats:
    """ln of each source's recovered over its true brightness; NaN if it has none."""
    name = "flux" if "flux" in trials.colnames else "counts"
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.log(np.asarray(trials[f"{name}_found"]) / np.asarray(trials[name]))
    return np.where(np.isfinite(ratios), ratios, np.nan)


def bias_table(trials: Table) -> Table:
    """One row for each range of brightness in which enough sources were found."""
    found, ratios, rows = np.asarray(trials["found"]), ln_ratios(trials), []
    over_threshold, has_index = np.asarray(trials["over_threshold"]), "index_found" in trials.colnames
    for number in range(1, len(EDGES)):
        injected = (np.digitize(over_threshold, EDGES) == number) & (over_threshold > 0)
        if (these := injected & found).sum() >= LEAST_FOUND:
            some, (ratio, error, scatter) = trials[these], _spread(ratios[these])
            index = _spread(np.asarray(some["index_found"] - some["index"])) if has_index else [np.nan] * 3
            flux = np.exp(ratio), np.exp(ratio) * error, scatter
            position = np.median(some["offset"]), np.mean(some["offset"] < some["r95"])
            rows.append(
                (np.median(over_threshold[these]), injected.sum(), these.sum(), *flux, *index, *position)
            )
    values = np.array(rows, float).reshape(-1, len(_DESCRIPTIONS)).T
    table = Table(
        {name: column(v, text) for (name, text), v in zip(_DESCRIPTIONS.items(), values, strict=True)}
    )
    for name in ("injected", "found"):
        table[name] = table[name].astype(int)
    table["offset"].unit = u.deg
    if not has_index:
        table.remove_columns(["index_bias", "index_bias_err", "index_scatter"])
    return table


def _spread(values: Floats) -> tuple[float, float, float]:
    """The median, its error, and the equivalent of a standard deviation."""
    values = values[np.isfinite(values)]
    if not len(values):
        return np.nan, np.nan, np.nan
    low, median, high = np.percentile(values, [15.87, 50, 84.13])
    return median, np.sqrt(np.pi / 2 / len(values)) * (high - low) / 2, (high - low) / 2


def scatter_curve(trials: Table, typical: Floats, slope: float) -> tuple[Floats, Floats]:
    """By ln(measured brightness/threshold): the sources found, over those that are truly so bright.

    `typical` holds the predictors of a typical detection curve; N(>S) falls as S^−`slope`.
    """
    if not 0 < slope <= 2.5:
        raise InputError(f"slope must lie above 0 and up to 2.5, not {slope}")
    ratios, z = ln_ratios(trials), np.log(np.asarray(trials["over_threshold"]))
    ratios, z = ratios[np.isfinite(ratios)], z[np.isfinite(ratios)]
    if not len(z):
        raise InputError("no injected source was found, so the scatter of fluxes is unknown")
    found = height(typical, typical[0] + _TRUE) / height(typical, np.array(np.inf))
    # Far below the trials the curve is a guess, which a steep population would magnify.
    found[z.min() - _MEASURED_STEP > _TRUE] = 0
    closest = np.array([np.argsort(np.abs(z - true))[:_NEAREST_TRIALS] for true in _TRUE])
    # Below the threshold the measured value hardly follows the true one; above the trials, errors shrink.
    true = _TRUE[:, None]
    shifts = np.where(true < 0, ratios[closest] + z[closest] - true, ratios[closest])
    shifts = shifts * np.exp(-np.maximum(true - z[closest], 0) * (true > z.max()) / 2)
    weights = found[:, None] * np.exp(slope * shifts) * (_TRUE[1] - _TRUE[0]) / closest.shape[1]
    measured = np.arange(-3, 5, _MEASURED_STEP / 2)
    gaps = (measured[:, None] - (true + shifts).ravel()) / _MEASURED_STEP
    return measured, np.exp(-(gaps**2) / 2) @ weights.ravel() / (np.sqrt(2 * np.pi) * _MEASURED_STEP)
