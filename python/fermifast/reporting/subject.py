"""What a report is about."""

from dataclasses import dataclass
from typing import Any

from astropy.table import Table

from ..comparison.matching import Pairing
from ..comparison.sources import Sources
from ..io.healpix_maps import HealpixMap
from ..model.sky_model import SkyModel
from ..photon_index import Index
from .series import Series


@dataclass(frozen=True)
class Subject:
    """The inputs of a report, opened once for all its sections. What was not given is None.

    `table` is the catalogue with the counterparts' columns, if there is a reference; `summary` is what
    `compare` would give. `aliases`, and the `spectra` of `sed` and `curves` of `lightcurve`, are by row.
    """

    sources: Sources
    table: Table
    pairing: Pairing | None
    summary: dict[str, Any] | None
    ts_map: HealpixMap | None
    photons: Index | None
    residuals: HealpixMap | None
    known: SkyModel | None
    aliases: list[tuple[str, ...]]
    spectra: dict[int, Series]
    curves: dict[int, Series]
