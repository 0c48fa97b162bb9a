"""Files or tables in, one clean set of photons out."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..io.event_classes import type_names
from ..io.photon_source import PhotonSource
from ..io.saved_index import REQUIRED_COLUMNS
from ..io.times import DAY_S
from ..runtime import notice
from ..sky.region import Region
from . import event_selection, gti
from .cuts import Cuts, decide_cuts, parse_options
from .dataset import Photons, Selection
from .footprint import SAMPLE_PHOTONS, Everything, infer_coverage
from .gather import ColumnStore, Job, Tally, gather, plan
from .joining import some
from .limits import INDEX_BYTES_PER_PHOTON, share_arenas
from .quality import FLAGGED, UNRECORDED
from .sources import open_sources

OPTIONAL_COLUMNS = ("time", "zenith", "event_class", "identity", "phase")
# A stretch of energy or time is taken to have been cut away if it is empty where this many photons were due.
EMPTY_STRETCH_PHOTONS = 20
MOST_ROWS_READ_AGAIN = 1_000_000


@dataclass(frozen=True)
class Reading:
    """Photons, with the account of how they were chosen.

    `coverage_origin` is ``--coverage``, ``header``, ``photons`` or ``default``.
    """

    photons: Photons
    sources: list[PhotonSource]
    tally: Tally
    coverage_origin: str


def read_photons(
    photons: Any,
    *,
    keep: Iterable[str] = (),
    reserve: int = INDEX_BYTES_PER_PHOTON,
    **cuts: Any,
) -> Photons:
    """Read, cut and join photons, counting each once.

    Parameters
    ----------
    photons
        One or a list of: FT1 files, folders, ``@lists``, saved indexes, CSV or ECSV files, astropy tables,
        dictionaries of arrays, and `Photons`.
    **cuts
        As for `fermifast.Index`. The inputs' headers give the defaults.
    keep
        Optional columns, among ``time``, ``zenith``, ``event_class``, ``identity``, ``phase`` and ``row``.
        One that some input lacks is left out, except that ``identity`` falls back on the row's number. A
        saved index has lost the order of its rows, so it lacks ``row``.
    reserve
        The bytes per photon that later steps will need. A job that cannot fit is refused before it is read.
    """
    return read(photons, keep, reserve, **cuts).photons


def read(photons: Any, keep: Iterable[str], reserve: int, **given: Any) -> Reading:
    """As `read_photons`, with the account kept."""
    return open_inputs(photons, keep, **given).read(reserve)


class Kept(NamedTuple):
    """The number of photons that passed the cuts, and their extreme energies."""

    size: int
    lowest: float
    highest: float

    @classmethod
    def of(cls, columns: dict[str, np.ndarray]) -> "Kept":
        return cls(len(columns["energy"]), float(columns["energy"].min()), float(columns["energy"].max()))


@dataclass(frozen=True)
class Inputs:
    """Inputs whose headers have been read, and whose cuts are decided. Make them with `open_inputs`."""

    sources: list[PhotonSource]
    files: tuple[str, ...]
    cuts: Cuts
    is_coverage_given: bool
    jobs: list[Job]

    @property
    def rows(self) -> int:
        """Those of the inputs that are used."""
        return sum(job.source.rows for job in self.jobs)

    @property
    def shared_fraction(self) -> float:
        """About the fraction of the rows that lie in times which two inputs share."""
        shared = sum(
            job.source.rows
            * gti.duration(gti.intersect(job.own_time, job.shared))
            / gti.duration(job.own_time)
            for job in self.jobs
            if len(job.shared) and gti.duration(job.own_time) > 0
        )
        return shared / max(self.rows, 1)

    def read(self, reserve: int) -> Reading:
        """All the photons, in memory."""
        store = ColumnStore(self.jobs, reserve)
        tally, columns = gather(self.jobs, store), store.finish()
        losses = self.report(tally, store.size)
        coverage, origin = self.coverage(tally, columns)
        selection = replace(self.selection(Kept.of(columns), tally, losses), coverage=coverage)
        return Reading(Photons(selection, columns), self.sources, tally, origin)

    def report(self, tally: Tally, size: int) -> list[str]:
        """Give the notices of a finished reading, and return those on photons lost to the data's quality."""
        if skipped := sum(source.rows for source in self.sources) - tally.rows:
            tally.dropped["in files outside the chosen time or types"] = skipped
            tally.rows += skipped
        if not size:
            raise _nothing_left(self.sources, self.cuts, tally)
        quality = self.cuts.quality_filter
        losses = [] if quality is None else quality.losses(tally.dropped, self.cuts.unrecorded_rows)
        for text in losses:
            notice(text)
        _report(self.cuts, tally, size)
        return losses

    def coverage(
        self, tally: Tally, columns: dict[str, np.ndarray], everything: Everything | None = None
    ) -> tuple[Region, str]:
        """The covered sky, and its origin. `columns` are the photons, or a sample of `everything`."""
        stated, used = self.cuts.coverage, [job.source for job in self.jobs]
        if self.is_coverage_given:
            return stated, "--coverage"
        if not any(source.is_settled for source in used):
            patch = infer_coverage(*_witnesses(used, self.cuts, tally, columns), stated, everything)
            if patch is not None:
                return patch, "photons"
        return stated, "default" if stated.is_all_sky else "header"

    def selection(self, kept: Kept, tally: Tally, losses: Iterable[str] = ()) -> Selection:
        """With the sky that the cuts state."""
        cuts = self.cuts
        return Selection(
            cuts.pass_version,
            cuts.event_class,
            cuts.event_types,
            *_energy_limits(cuts, kept),
            cuts.zmax,
            cuts.gti,
            cuts.coverage,
            has_psf_types=not tally.unknown["psf"],
            files=self.files,
            data_quality=cuts.data_quality,
            phases=cuts.phases,
            irf=cuts.irf,
            time_reference=cuts.time_reference,
            caveats=(*cuts.caveats, *losses),
        )


def open_inputs(photons: Any, keep: Iterable[str], **given: Any) -> Inputs:
    """Read the headers and decide the cuts. The arguments are those of `read_photons`."""
    keep = set(keep)
    if unknown := keep - {*OPTIONAL_COLUMNS, *REQUIRED_COLUMNS, "row"}:
        raise ValueError(f"no such photon columns: {sorted(unknown)}")
    options = parse_options(**given)
    share_arenas()
    sources, files = open_sources(photons)
    cuts = decide_cuts(sources, options)
    for text in cuts.caveats:
        notice(text)
    present = frozenset.intersection(*(source.columns for source, _ in cuts.parts)) | {"identity"}
    if not any(source.is_settled for source in sources):
        present |= {"row"}
    names = (*REQUIRED_COLUMNS, *(name for name in (*OPTIONAL_COLUMNS, "row") if name in keep & present))
    firsts = np.cumsum([0, *(source.rows for source in sources)]).tolist()
    jobs = plan(cuts, names, dict(zip(map(id, sources), firsts, strict=False)))
    return Inputs(sources, files, cuts, options.coverage is not None, jobs)


def _witnesses(
    sources: list[PhotonSource], cuts: Cuts, tally: Tally, kept: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The directions that show the covered sky.

    Cuts on time, energy, class and type do not move its edge, but can leave too few photons to trace it.
    Small inputs are then read again without those cuts.
    """
    causes = (
        event_selection.TIME,
        event_selection.ENERGY,
        event_selection.CLASS,
        event_selection.TYPE,
        event_selection.PHASE,
        FLAGGED,
        UNRECORDED,
    )
    thinned = sum(tally.dropped[why] for why in causes)
    if not thinned or len(kept["ra"]) >= SAMPLE_PHOTONS or tally.rows > MOST_ROWS_READ_AGAIN:
        return kept["ra"], kept["dec"]
    parts = []
    for source in sources:
        for _, load in source.chunks(0, source.rows):
            rows = load({"ra", "dec", "zenith"} & source.columns)
            with np.errstate(all="ignore"):
                ra, dec = (rows[name].astype(np.float32) for name in ("ra", "dec"))
                # The Earth's limb would outshine the rest of the field.
                usable = (abs(ra) <= 360) & (abs(dec) <= 90) & (rows.get("zenith", 0) <= (cuts.zmax or 180))
            parts.append((ra[usable], dec[usable]))
    ra, dec = (np.concatenate(angles) for angles in zip(*parts, strict=True))
    inside = cuts.coverage.contains(ra, dec, margin=event_selection.EDGE_ROUNDING_DEG)
    return ra[inside], dec[inside]


def _implied_limit(lowest: float, count: int, assumed: float) -> float | None:
    """A round limit just below the lowest photon, if so many could not stay clear of `assumed` by chance.

    For a spectrum near E^-2, at least count × ln(lowest / assumed) photons were due in the gap.
    """
    if lowest < 1.1 * assumed or count * math.log(lowest / assumed) < EMPTY_STRETCH_PHOTONS:
        return None
    step = 10.0 ** math.floor(math.log10(lowest) - 1)
    return math.floor(lowest / step) * step


def _energy_limits(cuts: Cuts, kept: Kept) -> tuple[float, float]:
    """The cuts' limits, with the photons' own in place of any that no input states."""
    emin, emax = cuts.emin, cuts.emax
    is_stated = any(source.cuts.emin for source, _ in cuts.parts)
    if not is_stated and (limit := _implied_limit(kept.lowest, kept.size, emin)):
        notice(f"no energy range is stated, and the photons begin at {limit:g} MeV: taking that as the limit")
        emin = limit
    if math.isinf(emax):
        emax = kept.highest
        if emax <= emin:
            emax = 2 * emin
    return emin, emax


def _nothing_left(sources: list[PhotonSource], cuts: Cuts, tally: Tally) -> InputError:
    if not tally.rows:
        return InputError(f"{some(sources)}: holds no photons")
    details = {
        event_selection.ENERGY: f" ({cuts.emin:g} to {cuts.emax:g} MeV)",
        event_selection.ZENITH: f" ({cuts.zmax}°)",
        event_selection.CLASS: f" ({cuts.event_class})",
        event_selection.TYPE: f" ({type_names(cuts.event_types)})",
        event_selection.SKY: f" ({cuts.coverage})",
    }
    causes = ", ".join(f"{count:,} {why}{details.get(why, '')}" for why, count in tally.dropped.most_common())
    return InputError(f"{some(sources)}: no photons are left of {tally.rows:,}; dropped {causes}")


def _report(cuts: Cuts, tally: Tally, size: int) -> None:
    """Give notice of what was dropped without being asked for, and of what the photons lack."""
    if count := tally.dropped[event_selection.INVALID]:
        notice(f"dropped {count:,} of {tally.rows:,} rows for NaN or impossible values")
    if count := tally.dropped[event_selection.NO_GOOD_TIME]:
        notice(f"{some(tally.without_good_time)}: dropped {count:,} photons outside the good time intervals")
    if count := tally.dropped[event_selection.REPEATED]:
        notice(f"dropped {count:,} duplicate rows: a photon given twice counts once")
    if tally.dropped[event_selection.SKY] and all(
        source.cuts.coverage == cuts.coverage for source, _ in cuts.parts
    ):
        notice(
            f"dropped {tally.dropped[event_selection.SKY]:,} photons outside the header's own {cuts.coverage}"
        )
    # Photons with PSF types have no need of a conversion type.
    untyped = tally.unknown["conversion"] if tally.unknown["psf"] else 0
    for count, lack, over in (
        (tally.unknown["theta"], "θ", "θ"),
        (untyped, "conversion type", "front and back"),
    ):
        if count:
            which = "the photons" if count >= size else f"{count:,} photons"
            notice(f"{which} have no {lack}: using a PSF averaged over {over}")
    if cuts.gti is not None and tally.first <= tally.last:
        fraction = float(gti.overlap(cuts.gti, tally.first, tally.last)) / gti.duration(cuts.gti)
        # A field can be out of view for a few orbits, but not for days.
        idle = (1 - fraction) * gti.duration(cuts.gti)
        if (
            fraction < 0.5
            and idle > 3 * DAY_S
            and (size - 1) * -math.log(max(fraction, 1e-9)) > EMPTY_STRETCH_PHOTONS
        ):
            notice(
                f"the photons span only {fraction:.2%} of the good time, so exposures may be too large; if "
                f"they were cut in time, give --tmin {math.floor(tally.first)} --tmax {math.ceil(tally.last)}"
            )
