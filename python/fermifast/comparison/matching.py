"""A catalogue set against a reference: the matches, the chance matches, and the fractions they imply."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from ..search.columns import column
from ..sky.frames import Floats
from ..sky.neighbours import Rows, nearest, take
from ..sky.region import Region
from .candidates import candidate_columns
from .chance import false_positions, shared_field
from .neighbours import LEAST_RADIUS, match, parse_radius
from .rank_sum import MIN_TO_RANK, Fraction, counted, rank_sum
from .rayleigh import SeparationFit, fit_separations
from .sources import Mask, Sources, load_sources

LEAST_REACH = 2.0  # deg; no match is true beyond this, unless the stated errors are as large


@dataclass(frozen=True, eq=False)
class Side:
    """The sources of one catalogue that count: those inside the field, holes excepted."""

    sources: Sources
    rows: Rows
    field: Region

    @cached_property
    def false(self) -> tuple[Floats, Floats, str]:
        """Their false positions, and how those were made."""
        return false_positions(self.sources.ra[self.rows], self.sources.dec[self.rows], self.field)

    def distances(self, other: Sources, among: Mask) -> tuple[Floats, Floats]:
        """The distances to the nearest of some other sources, from the real and from the false positions."""
        targets = other.ra[among], other.dec[among]
        real = nearest(self.sources.ra[self.rows], self.sources.dec[self.rows], *targets)[1]
        return real[:, 0], nearest(*self.false[:2], *targets)[1].reshape(self.false[0].shape)


class Pairing:
    """Everything that follows from two catalogues, each part worked out when it is first needed.

    Only sources inside the shared field are counted, but one just outside it can still be a counterpart.
    """

    def __init__(
        self, catalog: Any, reference: Any, radius: Any = None, region: str | Region | None = None
    ) -> None:
        self.radius = parse_radius(radius)
        self.catalog = load_sources(catalog, "the catalogue")
        self.reference = load_sources(reference, "the reference")
        self.field = shared_field(self.catalog, self.reference, region)
        self.ours, self.theirs = (
            Side(s, np.flatnonzero(self.field.contains(s.ra, s.dec) & ~s.is_hole), self.field)
            for s in (self.catalog, self.reference)
        )

    @cached_property
    def matches(self) -> tuple[Rows, Floats]:
        """For each row of the catalogue, the matched row of the reference (or -1) and the distance to it."""
        a, b = self.catalog, self.reference
        mine, theirs = np.flatnonzero(~a.is_hole), np.flatnonzero(~b.is_hole)
        found, apart = match(
            (a.ra[mine], a.dec[mine], a.r95[mine]), (b.ra[theirs], b.dec[theirs], b.r95[theirs]), self.radius
        )
        partner, distance = np.full(len(a), -1), np.full(len(a), np.nan)
        partner[mine], distance[mine] = np.append(theirs, -1)[found], apart
        return partner, distance

    @cached_property
    def neighbours(self) -> tuple[Rows, Floats]:
        """As `matches`, but with the nearest reference source for the rows that have no match."""
        theirs = np.flatnonzero(~self.reference.is_hole)
        found, apart = nearest(
            self.catalog.ra, self.catalog.dec, self.reference.ra[theirs], self.reference.dec[theirs]
        )
        partner, distance = self.matches
        closest = np.where(np.isfinite(apart[:, 0]), apart[:, 0], np.nan)
        return np.where(partner < 0, np.append(theirs, -1)[found[:, 0]], partner), np.where(
            partner < 0, closest, distance
        )

    @cached_property
    def from_ours(self) -> tuple[Floats, Floats]:
        """The real and chance distances from the catalogue's counted sources to the reference."""
        return self.ours.distances(self.reference, ~self.reference.is_hole)

    @cached_property
    def from_theirs(self) -> tuple[Floats, Floats]:
        """The real and chance distances from the reference's counted sources to the catalogue."""
        return self.theirs.distances(self.catalog, ~self.catalog.is_hole)

    @cached_property
    def fit(self) -> SeparationFit:
        """The Rayleigh fits to the catalogue's distances."""
        return fit_separations(*self.from_ours)

    def is_found(self, by: Mask | None = None) -> Mask:
        """Which counted reference sources are matched, by any row of the catalogue or by those in `by`."""
        return np.isin(self.theirs.rows, self.matches[0] if by is None else self.matches[0][by])

    def purity(self, among: Mask | None = None) -> Fraction:
        """The fraction of true matches among the counted sources, or among some rows of the catalogue."""
        chosen = slice(None) if among is None else among[self.ours.rows]
        real, chance = self.from_ours
        matched = self.matches[0][self.ours.rows] >= 0
        return self._fraction(real[chosen], chance[chosen], matched[chosen], len(self.theirs.rows))

    def completeness(self, among: Mask | None = None, by: Mask | None = None) -> Fraction:
        """The fraction of the reference (or its rows `among`) found by the catalogue (or its rows `by`)."""
        chosen = slice(None) if among is None else among[self.theirs.rows]
        real, chance = (
            self.from_theirs
            if by is None
            else self.theirs.distances(self.catalog, by & ~self.catalog.is_hole)
        )
        finders = len(self.ours.rows) if by is None else int(by[self.ours.rows].sum())
        return self._fraction(real[chosen], chance[chosen], self.is_found(by)[chosen], finders)

    def _fraction(self, real: Floats, chance: Floats, matched: Mask, others: int) -> Fraction:
        if min(len(real), others) >= MIN_TO_RANK:
            errors = np.nan_to_num(np.r_[self.catalog.r95, self.reference.r95])
            return rank_sum(real, chance, max(LEAST_REACH, self.radius or 0, 2 * np.percentile(errors, 99)))
        by_chance = float(np.mean(chance <= (self.radius or LEAST_RADIUS))) if len(real) else 0.0
        return counted(int(matched.sum()), len(real), by_chance)

    def matched_table(self) -> Table:
        """The catalogue with the counterparts' columns, which replace those of an earlier match."""
        partner, (neighbour, distance), reference = self.matches[0], self.neighbours, self.reference
        probability = np.where(partner >= 0, self.fit.probability(np.nan_to_num(distance)), np.nan)
        added = {
            "matched": column(partner >= 0, "Whether the reference has a counterpart"),
            "match_name": column(take(reference.names, partner), "The counterpart's name"),
            "match_class": column(take(reference.classes, partner), "The counterpart's class"),
            "match_association": column(
                take(reference.associations, partner), "The counterpart's association"
            ),
            "match_probability": column(probability, "Probability that the match is no chance"),
            "nearest_name": column(
                take(reference.names, neighbour), "The counterpart, or else the nearest source"
            ),
            "separation": column(distance, "Distance to that source", u.deg),
            **candidate_columns(self.catalog, reference, partner, self.matches[1]),
        }
        table = self.catalog.table.copy(copy_data=False)
        table.meta = dict(table.meta)
        for name in table.colnames:
            if (name in added or name == "match_redshift") and "MATCHREF" in table.meta:
                table.remove_column(name)
            elif name.lower() in added:
                free = f"{name}_input"
                while free in table.colnames:
                    free += "_input"
                table.rename_column(name, free)
        table.add_columns(list(added.values()), names=list(added))
        for key in ("PURITY", "COMPLETE", "MATCHRAD"):
            table.meta.pop(key, None)
        table.meta["MATCHREF"] = reference.label
        if self.radius:
            table.meta["MATCHRAD"] = self.radius
        return table


def add_counterparts(catalog: Table, reference: Any) -> Table:
    """The catalogue with the columns that `compare` adds.

    To refuse a bad reference before long work, read it first with `load_sources` and pass the result.
    """
    return Pairing(catalog, reference).matched_table()
