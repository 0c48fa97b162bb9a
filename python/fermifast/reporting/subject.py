"""What a report is about."""

from dataclasses import dataclass
from typing import Any

from astropy.table import Table

from ..comparison.matching import Pairing
from ..comparison.sources import Sources
from ..io.healpix_maps import HealpixMap
from ..photon_index import Index


@dataclass(frozen=True)
class Subject:
    """The inputs of a report, opened once for all its sections. What was not given is None.

    `table` is the catalogue with the counterparts' columns, if there is a reference; `summary` is what
    `compare` would give.
    """

    sources: Sources
    table: Table
    pairing: Pairing | None
    summary: dict[str, Any] | None
    ts_map: HealpixMap | None
    photons: Index | None
    residuals: HealpixMap | None = None
