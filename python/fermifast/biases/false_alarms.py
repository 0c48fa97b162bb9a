"""False sources by threshold: counting them in source-free skies, and using the counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from ..errors import InputError
from ..io.tables import read_table, table_label
from ..runtime import notice
from ..search.columns import column
from ..sky.frames import Floats

FORMAT_KEY, FORMAT_VERSION = "NULLFORM", 1
# The latitude, in degrees, that parts the Galactic plane from the rest.
PLANE = 10.0
# Above its so-many highest peaks a count is too noisy, and an exponential that is fitted to more stands in.
COUNTED, FITTED = 10, 40
# The tail of chi-squared falls by e in a TS of 2; that is the prior, with the weight of so many peaks.
TAIL_SCALE, TAIL_PRIOR = 2.2, 3.0
# What a catalogue and its null skies must share.
SHARED = (
    "METHOD",
    "NSIDE",
    "NPHOTONS",
    "EMIN",
    "EMAX",
    "COVERAGE",
    "REGION",
    "NO_EDGES",
    "PSFTYPES",
    "CONTAIN",
)

_DESCRIPTIONS = {
    "min_ts": "Threshold",
    "n_false": "False sources expected in a catalogue with this threshold",
    "n_false_err": "Error of n_false, from the number of skies",
    "n_false_high": "Those at |b| > 10 deg",
    "n_false_high_err": "Error of n_false_high",
    "n_false_plane": "Those at |b| < 10 deg",
    "n_above": "False rows whose reported ts is higher than min_ts",
    "p_false": "Probability that a source-free sky has such a row",
    "peaks": "Peaks above the threshold in all the skies together",
    "extrapolated": "Whether n_false comes from the fitted tail",
}


def count_table(peaks: Table, skies: int, lowest: float) -> Table:
    """One row for each threshold from `lowest` up. `flat` applies its threshold to ``ts_grid``."""
    ts, high = np.asarray(peaks["ts"], float), np.abs(np.asarray(peaks["glat"])) > PLANE
    cut = np.asarray(peaks["ts_grid"], float) if "ts_grid" in peaks.colnames else ts
    fine = np.arange(np.ceil(2 * lowest) / 2, max(lowest + 40, 60), 0.5)
    coarse = np.round(fine[-1] * 1.05 ** np.arange(1, 400))
    steps = np.unique(np.r_[lowest, fine, coarse[coarse < 2 * ts.max(initial=100)]])
    counts, errors, extrapolated = _above(cut, steps, lowest)
    high_counts, high_errors, _ = _above(cut[high], steps, lowest)
    # Each part has a tail of its own, which must not exceed the whole.
    high_counts, above = np.minimum(high_counts, counts), np.maximum(_above(ts, steps, lowest)[0], counts)
    rates = np.array([counts, errors, high_counts, high_errors, counts - high_counts, above]) / skies
    values = [steps, *rates, -np.expm1(-rates[-1]), _counted(cut, steps), extrapolated]
    return Table(
        {name: column(v, text) for (name, text), v in zip(_DESCRIPTIONS.items(), values, strict=True)}
    )


def _counted(ts: Floats, steps: Floats) -> np.ndarray:
    return len(ts) - np.searchsorted(np.sort(ts), steps, side="right")


def _above(ts: Floats, steps: Floats, lowest: float) -> tuple[Floats, Floats, np.ndarray]:
    """The number above each step, its error, and whether it is from the tail."""
    falling, counted = np.append(np.sort(ts)[::-1], lowest), _counted(ts, steps)
    fitted, anchor = min(FITTED, len(ts)), min(COUNTED, len(ts))
    scale = ((falling[:fitted] - falling[fitted]).sum() + TAIL_PRIOR * TAIL_SCALE) / (fitted + TAIL_PRIOR)
    # With no peak at all, one is as many as the skies could have hidden.
    start, folds = max(anchor, 1), np.maximum(steps - falling[anchor], 0) / scale
    tail = start * np.exp(-folds)
    # Peaks far out in the tail are no noise but features of the background, which every sky repeats.
    in_tail = (steps >= falling[anchor]) & (tail > counted - 2 * np.sqrt(counted))
    counts = np.maximum.accumulate(np.where(in_tail, tail, counted)[::-1])[::-1]
    tail_error = counts * np.sqrt(1 / start + folds**2 / (fitted + TAIL_PRIOR))
    return counts, np.where(in_tail, tail_error, np.sqrt(counts)), in_tail


def read_counts(source: Any) -> Table:
    """The table of a `null` run, from a file or as it was returned."""
    table, label = read_table(source), table_label(source, "null")
    version = table.meta.get(FORMAT_KEY)
    if version is None or not set(_DESCRIPTIONS) <= set(table.colnames) or not len(table):
        raise InputError(f"{label}: is not the output of `fermifast null`")
    if version != FORMAT_VERSION:
        raise InputError(f"{label}: has format {version}, which needs a newer fermifast")
    return table


def check_same_search(null: Mapping[str, Any], meta: Mapping[str, Any], label: str) -> None:
    """Refuse to pair null skies with a search of other photons or settings."""
    for key in SHARED:
        theirs, ours = null.get(key, "unset"), meta.get(key, "unset")
        if theirs != ours:
            raise InputError(
                f"{label}: the null skies have {key} = {theirs} and the catalogue {ours}; "
                "run `null` with the photons and options of `detect`"
            )


def threshold_for(counts: Table, max_false: float) -> float:
    """The lowest threshold, to a tenth, at which no more than so many false sources are expected."""
    steps = np.arange(np.ceil(10 * counts["min_ts"][0]), 10 * counts["min_ts"][-1] + 1) / 10
    allowed = expected(counts, "n_false", steps) <= max_false
    if not allowed.any():
        raise InputError(f"--max-false {max_false:g}: the null skies give more at every threshold")
    chosen = float(steps[allowed.argmax()])
    if allowed[0]:
        notice(f"--max-false {max_false:g} allows the null skies' lowest threshold, {chosen:g}")
    elif np.interp(chosen, counts["min_ts"], counts["peaks"]) < COUNTED / 2:
        notice(
            f"the threshold for --max-false {max_false:g} is extrapolated; more null skies would measure it"
        )
    return chosen


def expected(counts: Table, name: str, ts: Floats) -> Floats:
    """A column at any TS; NaN below the table, and 0 above it."""
    ln_counts = np.log(np.maximum(np.asarray(counts[name], float), 1e-300))
    return np.exp(np.interp(ts, np.asarray(counts["min_ts"]), ln_counts, left=np.nan, right=-np.inf))


def add_false_alarms(catalog: Table, counts: Table) -> Table:
    """A copy of the catalogue with ``n_false``, ``p_false`` and ``false_share``. A hole gets NaN."""
    table = catalog.copy(copy_data=False)
    ts = np.array(table["ts"], float)
    if "sigma" in table.colnames:
        ts[np.asarray(table["sigma"]) < 0] = np.nan
    n_false = expected(counts, "n_above", ts)
    order = np.argsort(-ts, kind="stable")
    fraction = np.empty(len(ts))
    fraction[order] = np.fmin.accumulate((n_false[order] / np.arange(1, len(ts) + 1))[::-1])[::-1]
    table["n_false"] = column(n_false, "False sources expected with a higher ts")
    table["p_false"] = column(-np.expm1(-n_false), "Probability that a source-free sky has so high a ts")
    table["false_share"] = column(
        np.minimum(fraction, 1), "Fraction of false rows among those down to this ts"
    )
    table.meta = {**catalog.meta, "SKIES": counts.meta["SKIES"]}
    return table
