"""A comparison's numbers, as plain dictionaries that go straight into JSON. An undefined number is None."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..sky.frames import icrs_to_galactic
from .matching import Pairing
from .rank_sum import Fraction
from .rayleigh import Mixture
from .sources import Mask

THRESHOLDS = (3, 3.5, 4, 4.5, 5, 6, 7, 10, 20)
LATITUDE_BANDS = ((0, 10), (10, 30), (30, 90), (10, 90))  # deg from the Galactic plane
SIGNIFICANCE_EDGES = (-math.inf, 4, 5, 6, 8, 10, 14, 20, 30, 50, 100, math.inf)

Record = dict[str, Any]


def summarise(pairing: Pairing, thresholds: Sequence[float] | None = None) -> Record:
    """The headline numbers, the fits, the tables, and the sources with no counterpart."""
    partner, distance = (values[pairing.ours.rows] for values in pairing.matches)
    fit, matched = pairing.fit, partner >= 0
    return {
        "catalog": pairing.catalog.label,
        "reference": pairing.reference.label,
        "field": str(pairing.field),
        "chance_method": pairing.ours.false[2],
        "radius": pairing.radius,
        **_scores(pairing),
        "median_separation": float(np.median(distance[matched])) if matched.any() else None,
        "rayleigh": {
            "purity": _finite(fit.true.fractions.sum()) if len(pairing.ours.rows) else None,
            "r68": _finite(fit.true.radius(0.68)),
            "r95": _finite(fit.true.radius(0.95)),
            "true": _terms(fit.true),
            "chance": _terms(fit.chance),
        },
        "significance": pairing.catalog.significance_name,
        "reference_significance": pairing.reference.significance_name,
        "by_threshold": _by_threshold(pairing, thresholds),
        "by_latitude": _by_latitude(pairing),
        "by_reference_significance": by_reference_significance(pairing),
        "unmatched": _unmatched(pairing),
    }


def by_reference_significance(pairing: Pairing) -> list[Record]:
    """Completeness in bins of the reference's own significance; empty bins are left out."""
    significance, rows = pairing.reference.significance, []
    for low, high in pairwise(SIGNIFICANCE_EDGES):
        among = (significance >= low) & (significance < high)
        inside = among[pairing.theirs.rows]
        if inside.any():
            rows.append(
                {
                    "from": _finite(low),
                    "to": _finite(high),
                    "median": float(np.median(significance[pairing.theirs.rows][inside])),
                    "reference_sources": int(inside.sum()),
                    "matched": int(pairing.is_found()[inside].sum()),
                    **_fraction("completeness", pairing.completeness(among)),
                }
            )
    return rows


def _scores(
    pairing: Pairing, ours: Mask | None = None, theirs: Mask | None = None, by: Mask | None = None
) -> Record:
    rows = pairing.ours.rows if ours is None else pairing.ours.rows[ours[pairing.ours.rows]]
    purity = pairing.purity(ours)
    return {
        "sources": len(rows),
        "reference_sources": len(pairing.theirs.rows)
        if theirs is None
        else int(theirs[pairing.theirs.rows].sum()),
        "matched": int((pairing.matches[0][rows] >= 0).sum()),
        **_fraction("purity", purity),
        **_fraction("completeness", pairing.completeness(theirs, by)),
        "unassociated": len(rows) * (1 - purity.value) if len(rows) else 0.0,
    }


def _by_threshold(pairing: Pairing, thresholds: Sequence[float] | None) -> list[Record]:
    significance = pairing.catalog.significance
    if thresholds is None:
        # Of the usual thresholds that keep the same sources, only the highest says anything.
        kept = {int((significance[pairing.ours.rows] >= level).sum()): level for level in THRESHOLDS}
        thresholds = [level for count, level in kept.items() if count]
    return [
        {"threshold": float(level), **_scores(pairing, significance >= level, by=significance >= level)}
        for level in thresholds
    ]


def _by_latitude(pairing: Pairing) -> list[Record]:
    latitudes = [np.abs(icrs_to_galactic(s.ra, s.dec)[1]) for s in (pairing.catalog, pairing.reference)]
    rows: list[Record] = []
    for low, high in LATITUDE_BANDS:
        ours, theirs = ((b >= low) & ((b < high) | (high == 90)) for b in latitudes)
        scores = _scores(pairing, ours, theirs)
        repeats = any(scores.items() <= row.items() for row in rows if row["from"] >= low)
        if (scores["sources"] or scores["reference_sources"]) and not repeats:
            rows.append({"from": low, "to": high, **scores})
    return rows


def _unmatched(pairing: Pairing) -> list[Record]:
    catalog, (neighbour, distance) = pairing.catalog, pairing.neighbours
    rows = pairing.ours.rows[pairing.matches[0][pairing.ours.rows] < 0]
    rows = rows[np.argsort(-catalog.significance[rows], kind="stable")]
    glat = icrs_to_galactic(catalog.ra, catalog.dec)[1]
    return [
        {
            "name": str(catalog.names[row]),
            "ra": float(catalog.ra[row]),
            "dec": float(catalog.dec[row]),
            "glat": float(glat[row]),
            "significance": _finite(catalog.significance[row]),
            "nearest_name": str(pairing.reference.names[neighbour[row]]) if neighbour[row] >= 0 else None,
            "separation": _finite(distance[row]),
        }
        for row in rows.tolist()
    ]


def _fraction(name: str, fraction: Fraction) -> Record:
    return {name: _finite(fraction.value), f"{name}_err": _finite(fraction.error)}


def _terms(mixture: Mixture) -> list[Record]:
    return [
        {"share": float(a), "sigma": float(b)} for a, b in zip(mixture.fractions, mixture.sigmas, strict=True)
    ]


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
