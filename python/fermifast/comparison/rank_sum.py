"""The fraction of nearest neighbours that are true counterparts, from real and chance distances."""

from dataclasses import dataclass

import numpy as np

from ..sky.frames import Floats

MIN_TO_RANK = 10  # sources on each side


@dataclass(frozen=True)
class Fraction:
    """A fraction from 0 to 1 and its standard error; both NaN if there is nothing to count."""

    value: float
    error: float


def rank_sum(real: Floats, chance: Floats, reach: float) -> Fraction:
    """2w - 1, where w is the fraction of (real, chance) pairs in which the real distance is the smaller.

    True matches win all their pairs and false ones half. The result cannot exceed the fraction of real
    distances within `reach`, beyond which no match is true.
    """
    real, chance = np.sort(real), np.sort(chance, axis=None)
    wins = 1 - _fraction_below(chance, real)
    losses = _fraction_below(real, chance)
    # DeLong's variance, which needs no model of the distances; and one source's worth, for when all win.
    variance = 4 * (wins.var() / len(real) + losses.var() / len(chance)) + 1 / (len(real) + 1) ** 2
    return Fraction(float(np.clip(2 * wins.mean() - 1, 0, np.mean(real <= reach))), float(np.sqrt(variance)))


def counted(matched: int, total: int, chance_fraction: float) -> Fraction:
    """The fraction of `total` sources that are matched, less chance matches: for too few sources to rank."""
    if not total:
        return Fraction(np.nan, np.nan)
    room = max(1 - chance_fraction, 1 / (total + 1))
    smoothed = (matched + 1) / (total + 2)
    value = 1.0 if matched == total else max(matched / total - chance_fraction, 0) / room
    return Fraction(value, min(float(np.sqrt(smoothed * (1 - smoothed) / total)) / room, 1.0))


def _fraction_below(ordered: Floats, values: Floats) -> Floats:
    """For each value, the fraction of `ordered` below it; ties count half."""
    return (np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")) / (
        2 * len(ordered)
    )
