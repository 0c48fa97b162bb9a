"""What a reader needs to judge a counterpart: its offset against the errors, chance, and its rivals."""

import numpy as np
from astropy.table import Column

from ..io.table_columns import numbers
from ..search.columns import column
from ..sky.frames import Floats
from ..sky.neighbours import Rows, nearest, take
from .neighbours import R99_OVER_R95
from .sources import Sources

# The reference's density at a place is that of so many of its nearest sources, after the very nearest.
DENSITY_NEIGHBOURS = 12
MOST_RIVALS = 3


def candidate_columns(
    catalog: Sources, reference: Sources, partner: Rows, distance: Floats
) -> dict[str, Column]:
    """The columns for the matches of `Pairing`. Those that need an error radius are blank without one."""
    real = np.flatnonzero(~reference.is_hole)
    rows, apart = nearest(
        catalog.ra, catalog.dec, reference.ra[real], reference.dec[real], DENSITY_NEIGHBOURS + 1
    )
    rows = np.append(real, -1)[rows]

    def joint_r95(own: Floats, others: Rows) -> Floats:
        joint = np.hypot(np.nan_to_num(own), np.nan_to_num(take(reference.r95, others)))
        return np.where(joint > 0, joint, np.nan)

    is_rival = (apart < R99_OVER_R95 * joint_r95(catalog.r95[:, None], rows)) & (rows != partner[:, None])
    rivals, names = np.full(len(catalog), "", object), reference.names
    for row in np.flatnonzero(is_rival.any(axis=1)):
        rivals[row] = ", ".join(names[rows[row, is_rival[row]][:MOST_RIVALS]])
    added = {
        "match_offset": column(
            distance / joint_r95(catalog.r95, partner), "Distance to the counterpart over their joint r95"
        ),
        "match_chance": column(
            _chance(distance, apart), "Probability of an unrelated reference source as near"
        ),
        "other_candidates": column(rivals.astype(str), "Other reference sources within the joint 99% radius"),
    }
    if np.isfinite(redshifts := numbers(reference.table, "redshift", "z")).any():
        added["match_redshift"] = column(take(redshifts, partner), "The counterpart's redshift")
    return added


def _chance(distance: Floats, neighbours: Floats) -> Floats:
    """From the local density: a list such as Roma-BZCAT is deep in some places and empty in others."""
    is_found = np.isfinite(neighbours)
    others, furthest = is_found.sum(axis=1) - 1, np.where(is_found, neighbours, 0).max(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        expected = (others - 1) * (np.sin(np.radians(distance) / 2) / np.sin(np.radians(furthest) / 2)) ** 2
    return np.where(others > 1, -np.expm1(-expected), np.nan)
