"""The bands of a spectrum: as the user gives them, or as they suit a source."""

import math
import re
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from ..errors import InputError
from ..io.energies import parse_energy
from ..io.inputs import ValuesInput
from ..runtime import notice
from ..sky.frames import Floats

MOST_BANDS = 100
# Ends this near the photons' own, as a fraction, are taken to be those.
SAME_ENERGY = 1e-3
# Below the first TS a band is a decade wide, and above it half of one. Above the second it is halved again,
# where each half is expected to hold so many of the source's photons.
BRIGHT_TS, VERY_BRIGHT_TS, LEAST_PHOTONS = 50.0, 500.0, 10.0
_FORMS = "give edges, such as 1GeV,3GeV,10GeV, or a number of bands, such as 8 or 4/decade"


@dataclass(frozen=True)
class Bands:
    """What ``bands`` asks for: edges in MeV, a number of bands, or a number in each decade."""

    edges: tuple[float, ...] = ()
    count: int = 0
    per_decade: int = 0

    @classmethod
    def parse(cls, given: ValuesInput) -> "Bands":
        if isinstance(given, Integral | str):
            text = str(given).strip()
            if counted := re.fullmatch(r"(\d{1,9})\s*((?:/|per)\s*dec(?:ade)?)?", text, re.IGNORECASE):
                if not 1 <= (count := int(counted[1])) <= MOST_BANDS:
                    raise InputError(
                        f"--bands {text}: is no number of bands from 1 to {MOST_BANDS}; {_FORMS}"
                    )
                return cls(per_decade=count) if counted[2] else cls(count=count)
            joined = re.sub(r"\s+(?=[kmgt]?ev\b)", "", text.strip("[]()"), flags=re.IGNORECASE)
            values: list[object] = [word for word in re.split(r"[\s,;:]+", joined) if word]
        else:
            values = list(given) if np.iterable(given) else [given]
        try:
            edges = tuple(map(parse_energy, values))
        except InputError as error:
            raise InputError(f"--bands: {error}") from None
        if not 2 <= len(edges) <= MOST_BANDS + 1:
            raise InputError(f"--bands needs 2 to {MOST_BANDS + 1} edges, not {len(edges)}; {_FORMS}")
        if np.any(np.diff(np.log(edges)) < 2 * SAME_ENERGY):
            raise InputError(f"--bands must rise from edge to edge, not {_listed(edges)} MeV")
        return cls(edges)

    def within(self, emin: float, emax: float) -> Floats:
        """The edges, for photons of these energies. A band partly outside is cut, and one beyond refused."""
        if not self.edges:
            count = self.count or max(1, round(self.per_decade * math.log10(emax / emin)))
            return np.geomspace(emin, emax, min(count, MOST_BANDS) + 1)
        edges = np.clip(self.edges, emin, emax)
        if (empty := np.flatnonzero(np.diff(np.log(edges)) < SAME_ENERGY)).size:
            raise InputError(
                f"--bands: {self.edges[empty[0]]:g} to {self.edges[empty[0] + 1]:g} MeV lies outside the "
                f"photons, which go from {emin:g} to {emax:g} MeV; an edge with no unit is in MeV"
            )
        if not np.allclose(edges, self.edges, rtol=SAME_ENERGY):
            notice(f"the bands are cut to the photons' energies: {_listed(tuple(edges))} MeV")
        return np.asarray(edges, float)


def cuts_bins(edges: Floats | None, bin_edges: Floats) -> bool:
    """Whether any edge lies inside an energy bin. Such bands need photons, since cells keep no energies."""
    if edges is None:
        return False
    places = np.log(edges / bin_edges[0]) / math.log(bin_edges[1] / bin_edges[0])
    return bool(np.any(np.abs(places - places.round()) > SAME_ENERGY))


def suited_edges(bin_edges: Floats, photons: Floats, ts: float) -> Floats:
    """Whole energy bins, of eight to a decade, for a source that has this TS and these photons in each."""
    bins, width = len(photons), 8 if ts < BRIGHT_TS else 4
    firsts = list(range(0, bins, width))
    if ts < BRIGHT_TS and len(firsts) > 1 and bins - firsts[-1] < width / 2:
        firsts.pop()
    if ts >= VERY_BRIGHT_TS:
        halves = ((k + 2, photons[k : k + 2].sum(), photons[k + 2 : k + 4].sum()) for k in firsts)
        firsts += [middle for middle, *both in halves if min(both) >= LEAST_PHOTONS]
    return bin_edges[[*sorted(firsts), bins]]


def _listed(edges: tuple[float, ...]) -> str:
    return ", ".join(f"{edge:g}" for edge in edges)
