"""Applying the cuts to one run of rows. This is the reader's inner loop."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ..io.event_classes import (
    ALL_TYPES,
    CLASS_NUMBERS,
    FRONT_BACK,
    KNOWN_TYPE_BITS,
    PSF_TYPES,
    generation,
)
from ..io.phases import as_rows, includes
from ..io.photon_source import PhotonSource
from ..io.saved_index import COLUMN_DTYPES
from ..io.times import MAX_MET_S
from . import gti
from .cuts import Cuts
from .gti import Intervals
from .quality import FLAGGED, UNRECORDED

# Inclusive limits. 1 PeV is a hundred times the LAT's highest photon.
POSSIBLE = {
    "ra": (-360.0, 360.0),
    "dec": (-90.0, 90.0),
    "energy": (1e-30, 1e9),
    "theta": (0.0, 180.0),
    "zenith": (0.0, 180.0),
    "time": (-MAX_MET_S, MAX_MET_S),
}
# Directions are stored in single precision, so a photon that passed a cone's cut may seem just outside it.
EDGE_ROUNDING_DEG = 1e-4

INVALID = "with NaN or impossible values"
NO_GOOD_TIME = "outside the file's good time"
TIME, ENERGY, ZENITH = "by the cut on time", "by the cut on energy", "by the cut on zenith angle"
CLASS, TYPE, SKY = "by the cut on event class", "by the cut on event type", "outside the covered sky"
PHASE, REPEATED = "by the cut on phase", "given more than once"


class Chunk:
    """A run of rows whose columns are decoded when first needed, into their final types."""

    def __init__(self, source: PhotonSource, rows: dict[str, np.ndarray], first_number: int) -> None:
        self.source, self._rows, self._first_number = source, rows, first_number
        self._columns: dict[str, np.ndarray] = {}
        self.size = len(self["ra"])

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._columns:
            self._columns[name] = self._decode(name)
        return self._columns[name]

    def wrap_ra(self) -> None:
        """Turn negative right ascensions into the usual ones, leaving the caller's array as it is."""
        self._columns["ra"] = np.where(self["ra"] < 0, self["ra"] + 360, self["ra"])

    def _decode(self, name: str) -> np.ndarray:
        if name == "event_type":
            return self._event_type()
        if name in self.source.columns:
            values = self._rows[name]
            if name in ("event_class", "identity") and values.dtype.kind == "f":
                values = np.nan_to_num(values)
            if name == "phase":
                # Some programs count from -0.5. A phase just below 1 may round up to it.
                return np.minimum((values % 1).astype(np.float32), np.nextafter(np.float32(1), 0))
            return values.astype(COLUMN_DTYPES[name], copy=False)
        if name in ("identity", "row"):
            return np.arange(self._first_number, self._first_number + self.size, dtype=np.uint64)
        return np.full(self.size, np.nan, COLUMN_DTYPES[name])

    def _event_type(self) -> np.ndarray:
        if "event_type" in self.source.columns:
            values = self._rows["event_type"]
            types = (np.nan_to_num(values) if values.dtype.kind == "f" else values).astype(np.uint16)
            types &= KNOWN_TYPE_BITS
        else:
            stated = self.source.cuts.event_types
            types = np.full(self.size, stated if stated.bit_count() == 1 else 0, np.uint16)
        if "conversion_type" in self.source.columns and (unknown := types & FRONT_BACK == 0).any():
            conversion = self._rows["conversion_type"]
            types[unknown & (conversion == 0)] |= 1
            types[unknown & (conversion == 1)] |= 2
        return types


@dataclass
class Selected:
    """What is left of a run of rows, and the numbers dropped for each reason."""

    size: int
    mask: np.ndarray | None = None
    dropped: Counter[str] = field(default_factory=Counter)
    _rows: np.ndarray | None = None

    def require(self, passes: np.ndarray, reason: str) -> None:
        """Keep only the rows that pass."""
        mask = passes if self.mask is None else passes & self.mask
        size = int(np.count_nonzero(mask))
        if size < self.size:
            self.dropped[reason] += self.size - size
            self.size, self.mask, self._rows = size, mask, None

    def pick(self, values: np.ndarray) -> np.ndarray:
        """The values of the rows that are left."""
        if self.mask is None:
            return values
        if self._rows is None:
            self._rows = np.flatnonzero(self.mask)
        # Twice as fast as indexing by the mask; "wrap" only spares the bounds check.
        return values.take(self._rows, mode="wrap")


def _cuts_class(source: PhotonSource, cuts: Cuts) -> bool:
    return cuts.event_class not in (None, source.cuts.event_class) and "event_class" in source.columns


def _cuts_phase(source: PhotonSource, cuts: Cuts) -> bool:
    return cuts.phases is not None and not includes(cuts.phases, source.cuts.phases)


def selection_columns(source: PhotonSource, cuts: Cuts) -> set[str]:
    """The columns that `select_events` may look at."""
    needed = {"event_class": _cuts_class(source, cuts), "phase": _cuts_phase(source, cuts)}
    return {*POSSIBLE, "event_type", "conversion_type", *filter(needed.get, needed)}


def select_events(chunk: Chunk, cuts: Cuts, own_time: Intervals) -> Selected:
    """Cut a run of rows. A cut is skipped where the extremes, or the header, show that all rows pass."""
    source, left = chunk.source, Selected(chunk.size)
    extremes = {}
    for name, (low, high) in POSSIBLE.items():
        if name in source.columns and not (source.is_settled and name == "theta"):
            values = chunk[name]
            least, most = extremes[name] = values.min(), values.max()
            if not low <= least <= most <= high:
                left.require((values >= low) & (values <= high), INVALID)
    if not extremes["ra"][0] >= 0:
        chunk.wrap_ra()
    if "time" in extremes and source.gti is not None:
        for good, reason in ((own_time, NO_GOOD_TIME), (cuts.time, TIME)):
            first, last = extremes["time"]
            near = gti.between(good, first, last) if first <= last else good
            if not (len(near) == 1 and near[0, 0] <= first and last <= near[0, 1]):
                if reason == TIME and np.array_equal(near, gti.between(own_time, first, last)):
                    break
                left.require(gti.contains(near, chunk["time"]), reason)
    # The limits are rounded as the energies were, so that a photon on a limit stays.
    emin, emax = np.float32(cuts.emin), np.float32(cuts.emax)
    if not emin <= extremes["energy"][0] <= extremes["energy"][1] <= emax:
        left.require((chunk["energy"] >= emin) & (chunk["energy"] <= emax), ENERGY)
    if cuts.zmax is not None and "zenith" in extremes and not extremes["zenith"][1] <= cuts.zmax:
        left.require(chunk["zenith"] <= cuts.zmax, ZENITH)
    if cuts.event_class and _cuts_class(source, cuts):
        left.require(_in_class(chunk["event_class"], cuts.event_class, cuts.pass_version), CLASS)
    if cuts.event_types != ALL_TYPES and source.cuts.event_types & ~cuts.event_types:
        left.require(chunk["event_type"] & cuts.event_types != 0, TYPE)
    is_done = source.is_settled and source.cuts.coverage == cuts.coverage
    if left.size and not (cuts.coverage.is_all_sky or is_done):
        left.require(cuts.coverage.contains(chunk["ra"], chunk["dec"], margin=EDGE_ROUNDING_DEG), SKY)
    if _cuts_phase(source, cuts):
        left.require(np.isfinite(chunk["phase"]), INVALID)
        # A range has its lower end and not its upper, so that ranges which meet share no photon.
        edges = as_rows(cuts.phases).ravel().astype(np.float32)
        left.require(edges.searchsorted(chunk["phase"], "right") % 2 == 1, PHASE)
    # This cut comes last, so that it counts only the photons that would otherwise be used.
    if left.size and (quality := cuts.quality_filter) is not None:
        first, last = extremes["time"]
        for good, lost, reason in (
            (quality.recorded, quality.unrecorded, UNRECORDED),
            (quality.passed, quality.flagged, FLAGGED),
        ):
            if lost:
                near = gti.between(good, first, last) if first <= last else good
                left.require(gti.contains(near, chunk["time"]), reason)
    return left


def _in_class(values: np.ndarray, name: str, pass_version: str | None) -> np.ndarray:
    era = generation(pass_version)
    number = CLASS_NUMBERS[era][name]
    return values >= number if era == 6 else values & (number if era == 8 else 1 << number) != 0


def count_unknown(columns: dict[str, np.ndarray]) -> Counter[str]:
    """How many photons lack θ, a conversion type, and a PSF type."""
    size = len(columns["ra"])
    return Counter(
        theta=int(np.count_nonzero(np.isnan(columns["theta"]))),
        conversion=size - int(np.count_nonzero(columns["event_type"] & FRONT_BACK)),
        psf=size - int(np.count_nonzero(columns["event_type"] & PSF_TYPES)),
    )
