"""Deciding the cuts, from the options and from what the inputs have in common."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.energies import parse_energy
from ..io.event_classes import (
    ALL_TYPES,
    POINT_SOURCE_CLASS,
    generation,
    is_within,
    parse_class,
    parse_pass,
    parse_types,
    partition_of,
    response_class,
    type_names,
)
from ..io.good_time import GoodTime, parse_gti
from ..io.phases import Phases, parse_phases
from ..io.photon_source import PhotonSource
from ..io.photon_tables import MISSION_MJD
from ..io.spacecraft import read_spacecraft
from ..io.times import BARYCENTRE_S, MAX_MET_S, parse_time
from ..runtime import notice
from ..sky.region import ALL_SKY, Region, parse_region
from . import gti
from .gti import Intervals
from .joining import ALWAYS, join, some
from .phasing import Parts, common_phases
from .quality import QUALITIES, QualityFilter, quality_filter, span_text

DEFAULT_EMIN_MEV = 100.0
# The LAT team's zenith cuts against the Earth's limb: the wide PSF below 1 GeV needs the tighter one.
ZMAX_LOW_DEG, ZMAX_HIGH_DEG, ZMAX_SWITCH_MEV = 90.0, 105.0, 1000.0
BARYCENTRED = "times are barycentred, so up to 500 s from those of a spacecraft file"


@dataclass(frozen=True)
class Options:
    """The user's cuts, parsed as far as they can be without the files. None stands for the default."""

    emin: float | None
    emax: float | None
    tmin: float | None
    tmax: float | None
    zmax: float | None
    evclass: object
    evtype: int
    coverage: Region | None
    spacecraft: Any
    data_quality: str | None
    phase: Phases
    gti: GoodTime | None


@dataclass(frozen=True)
class Cuts:
    """The cuts to apply. `parts` pairs each input that has something to give with its own good time.

    `emax` may be infinite. `gti` is None unless every input has times. `time` is the good time before the
    quality filter, and `unrecorded_rows` are those of inputs that lie wholly outside the spacecraft's rows.
    """

    pass_version: str | None
    event_class: str | None
    event_types: int
    emin: float
    emax: float
    zmax: float | None
    coverage: Region
    gti: Intervals | None
    parts: Parts
    time: Intervals
    data_quality: str
    quality_filter: QualityFilter | None
    unrecorded_rows: int
    phases: Phases
    irf: str | None
    time_reference: str
    caveats: list[str]


def parse_options(**given: Any) -> Options:
    """Check the options, so that a slip is reported before any file is read."""
    given = dict.fromkeys(Options.__annotations__) | given
    parsers: dict[str, Any] = {
        "emin": parse_energy,
        "emax": parse_energy,
        "tmin": parse_time,
        "tmax": parse_time,
        "zmax": _parse_zmax,
        "coverage": parse_region,
        "phase": parse_phases,
        "gti": parse_gti,
    }
    for name, parser in parsers.items():
        try:
            given[name] = None if given[name] is None else parser(given[name])
        except InputError as error:
            raise InputError(f"--{name}: {error}") from None
    for low, high in (("emin", "emax"), ("tmin", "tmax")):
        if None not in (given[low], given[high]) and given[low] >= given[high]:
            raise InputError(f"--{low} ({given[low]:.12g}) must be below --{high} ({given[high]:.12g})")
    if given["data_quality"] not in (None, *QUALITIES):
        raise InputError(f"--data-quality must be good, transient or all, not {given['data_quality']}")
    given["evtype"] = ALL_TYPES if given["evtype"] is None else parse_types(given["evtype"])
    if isinstance(given["spacecraft"], list | tuple) and not given["spacecraft"]:
        given["spacecraft"] = None
    return Options(**given)


def _parse_zmax(value: Any) -> float:
    try:
        angle = float(value.to_value("deg") if hasattr(value, "to_value") else value)
    except (ValueError, TypeError):
        angle = math.nan
    if not 0 < angle <= 180:
        raise InputError(f"{str(value)!r} is not an angle above 0 and at most 180 degrees")
    return angle


def decide_cuts(sources: list[PhotonSource], options: Options) -> Cuts:
    """The cuts that make one even sample of these inputs. Any departure from the options gets a notice."""
    pass_version = _common_pass(sources)
    event_class = _common_class(sources, options, pass_version)
    # A saved index keeps the quality that it was made with.
    quality = options.data_quality or max((source.data_quality for source in sources), key=QUALITIES.index)
    types, time, parts, filtered, skipped = _types_and_time(sources, options, quality)
    good = time if filtered is None else gti.restrict(time, filtered.passed)
    if not len(good):
        raise InputError("--spacecraft leaves no good time for these event types; see --data-quality")
    # An input outside the chosen time or types has no say in the other cuts.
    sources = [source for source, _ in parts]
    time_reference = _common_clock(parts)
    emin, emax = _common_energies(sources, options)
    zmax, coverage = _common_zenith(sources, options, emin), _common_sky(sources, options)
    return Cuts(
        pass_version,
        event_class,
        types,
        emin,
        emax,
        zmax,
        coverage,
        good if all(source.gti is not None for source in sources) else None,
        parts,
        time,
        quality,
        filtered,
        skipped,
        common_phases(parts, good, options.phase),
        _common_irf(sources, pass_version, event_class),
        time_reference,
        _caveats(sources, options),
    )


def _distinct(sources: list[PhotonSource], attribute: str) -> dict[str, str]:
    """Each stated value of a cut, with the first input that states it."""
    stated = ((getattr(source.cuts, attribute), source.name) for source in reversed(sources))
    return dict(sorted({value: name for value, name in stated if value is not None}.items()))


def _common_pass(sources: list[PhotonSource]) -> str | None:
    passes = _distinct(sources, "pass_version")
    if len(passes) > 1:
        listed = ", ".join(f"{name} is {value}" for value, name in passes.items())
        raise InputError(f"files of different Passes cannot be joined: {listed}")
    found = next(iter(passes), None)
    if found and (silent := [source for source in sources if source.cuts.pass_version is None]):
        notice(f"{some(silent)}: no Pass is stated, so the other files' {found} is assumed")
    return found


def _common_class(sources: list[PhotonSource], options: Options, pass_version: str | None) -> str | None:
    classes = _distinct(sources, "event_class")
    uncut = [source for source in sources if source.cuts.event_class is None]
    named = {
        response_class(one.cuts.irf)
        for one in sources
        if one.cuts.irf and parse_pass(one.cuts.irf) == pass_version
    }
    mixed = [source for source in uncut if source.cuts.class_unions]
    is_labelled = len(named) == 1 and not classes
    if options.evclass is not None:
        chosen = parse_class(options.evclass, pass_version)
    elif len(classes) > 1:
        listed = ", ".join(f"{name} is {value}" for value, name in classes.items())
        raise InputError(f"files of different event classes cannot be joined: {listed}")
    elif classes:
        chosen = next(iter(classes))
    elif is_labelled:
        chosen = str(*named)
    elif mixed or (pass_version and all("event_class" in source.columns for source in sources)):
        chosen = POINT_SOURCE_CLASS[generation(pass_version)]
    else:
        return None
    for source in sources:
        held = source.cuts.event_class
        if held is not None and not is_within(chosen, held, pass_version):
            raise InputError(f"{source.name}: holds the class {held}, which lacks some photons of {chosen}")
        for names in source.cuts.class_unions:
            if not any(is_within(chosen, name, pass_version) for name in names):
                raise InputError(
                    f"{source.name}: holds the classes {' and '.join(names)}, which lack some photons of "
                    f"{chosen}; choose one with --evclass"
                )
        if held != chosen and (held or source.cuts.class_unions) and "event_class" not in source.columns:
            raise InputError(f"{source.name}: has no EVENT_CLASS column with which to select {chosen}")
    if blind := [source for source in uncut if "event_class" not in source.columns]:
        notice(f"{some(blind)}: no EVENT_CLASS column, so all photons are taken to be {chosen}")
    elif uncut and options.evclass is None and not is_labelled:
        cause = "the class cut keeps several classes" if mixed else "no class cut is stated"
        notice(f"{some(mixed or uncut)}: {cause}, so {chosen} is selected; --evclass chooses another")
    return chosen


def _common_energies(sources: list[PhotonSource], options: Options) -> tuple[float, float]:
    floor = max(sources, key=lambda source: source.cuts.emin)
    ceiling = min(sources, key=lambda source: source.cuts.emax)
    low, high = floor.cuts.emin, ceiling.cuts.emax
    if low >= high:
        raise InputError(
            f"the files share no energy: {floor.name} starts at {low:g} MeV and {ceiling.name} ends at "
            f"{high:g} MeV; run each band alone, then use `fermifast merge`"
        )
    # The lower limit of a saved index was chosen when it was made.
    default = low if any(source.is_settled for source in sources) else DEFAULT_EMIN_MEV
    asked = options.emin or default, options.emax or math.inf
    emin, emax = max(low, asked[0]), min(high, asked[1])
    if emin >= emax:
        hint = "" if options.emin or low > asked[0] else f"; --emin defaults to {emin:g}"
        raise InputError(
            f"{some(sources)}: holds {low:g} to {high:g} MeV, and the cuts ask for {asked[0]:g} to "
            f"{asked[1]:g} MeV{hint}"
        )
    if len({(max(source.cuts.emin, asked[0]), min(source.cuts.emax, asked[1])) for source in sources}) > 1:
        notice(f"the files differ in energy range: using what they have in common, {emin:g} to {emax:g} MeV")
    if options.emin and options.emin < low:
        notice(f"--emin {options.emin:g} is below the limit of {floor.name}: using {low:g} MeV")
    if options.emax and options.emax > high:
        notice(f"--emax {options.emax:g} is above the limit of {ceiling.name}: using {high:g} MeV")
    return emin, emax


def _common_zenith(sources: list[PhotonSource], options: Options, emin: float) -> float | None:
    tightest = min(sources, key=lambda source: source.cuts.zmax or 180)
    stated = tightest.cuts.zmax or 180
    default = ZMAX_LOW_DEG if emin < ZMAX_SWITCH_MEV else ZMAX_HIGH_DEG
    if tightest.cuts.zmax or any(source.is_settled and "zenith" in source.columns for source in sources):
        default = stated
    zmax = min(stated, options.zmax or default)
    if options.zmax and options.zmax > stated:
        notice(f"--zmax {options.zmax:g} is wider than the cut of {tightest.name}: using {stated:g}°")
    elif zmax == stated and len({source.cuts.zmax for source in sources}) > 1:
        notice(f"the files differ in zenith cut: using what they have in common, {zmax:g}°")
    blind = [one for one in sources if "zenith" not in one.columns and (one.cuts.zmax or 180) > zmax]
    if blind:
        notice(
            f"{some(blind)}: no zenith angles, so no zenith cut is made; the Earth's limb may mimic sources"
        )
    if len(blind) == len(sources):
        zmax = max(source.cuts.zmax or 180 for source in sources)
    return zmax if zmax < 180 else None


def _common_sky(sources: list[PhotonSource], options: Options) -> Region:
    cones = {source.cuts.coverage: source for source in sources}
    common = ALL_SKY
    for cone, source in sorted(cones.items(), key=lambda item: (item[0].area, str(item[0]))):
        if (both := common.intersection(cone)).is_empty:
            raise InputError(
                f"the files have no sky in common: {source.name} covers {cone}, outside {common}; "
                "run each field alone"
            )
        common = both
    if len(cones) > 1:
        notice(f"the files differ in the sky that they cover: using what they have in common, {common}")
    if options.coverage is None:
        return common
    both = common.intersection(options.coverage)
    if both.is_empty:
        raise InputError(f"--coverage {options.coverage} lies outside the data, which cover {common}")
    if both != options.coverage and not options.coverage.is_all_sky:
        notice(f"--coverage reaches beyond the sky that the files state: using {both}")
    return both


def _own_time(source: PhotonSource, options: Options) -> Intervals:
    if source.gti is None:
        return ALWAYS
    rows = source.gti
    if source.lacks_gti and options.gti is not None and len(gti.intersect(rows, options.gti.rows)):
        rows = options.gti.rows
    return gti.union(np.clip(rows, source.cuts.tmin, source.cuts.tmax))


def _quality_filter(
    sources: list[PhotonSource], time: Intervals | None, options: Options, quality: str
) -> QualityFilter | None:
    if time is None or options.spacecraft is None:
        if options.data_quality is not None:
            notice("--data-quality has no effect without --spacecraft, whose rows it chooses among")
        return None
    if moved := [source for source in sources if source.cuts.time_reference == "SOLARSYSTEM"]:
        raise InputError(
            f"{some(moved)}: {BARYCENTRED}, and cannot be used with --spacecraft; give the photons as they "
            "were before barycentring"
        )
    if options.gti is not None and options.gti.time_reference == "SOLARSYSTEM":
        raise InputError(f"--gti: its {BARYCENTRED}, and cannot be used with --spacecraft")
    return quality_filter(read_spacecraft(options.spacecraft), quality, time)


def _types_and_time(
    sources: list[PhotonSource], options: Options, quality: str
) -> tuple[int, Intervals, Parts, QualityFilter | None, int]:
    """The types; the time before the quality filter; the parts; the filter; the rows that it skips unread."""
    own = [_own_time(source, options) for source in sources]
    if idle := [source for source, time in zip(sources, own, strict=True) if source.rows and not len(time)]:
        cause = f"{some(idle)}: none of the {sum(source.rows for source in idle):,} photons has good time"
        if not any(map(len, own)):
            raise InputError(f"{cause}: the GTI table is empty, or the times are not valid")
        notice(f"{cause}, so they are left out")
    if not any(map(len, own)):
        raise InputError(f"{some(sources)}: holds no photons and no good time")
    allowed = _allowed_time(sources, gti.union(*own), options)
    usable = own if allowed is None else [gti.restrict(time, allowed) for time in own]
    filtered, skipped = _quality_filter(sources, allowed, options, quality), 0
    for i, time in enumerate(usable):
        if filtered is not None and len(time) and not len(gti.restrict(time, filtered.recorded)):
            usable[i], skipped = time[:0], skipped + sources[i].rows
    types, time = join(sources, usable, options.evtype)
    parts = [
        (source, whole)
        for source, whole, part in zip(sources, own, usable, strict=True)
        if len(gti.restrict(part, time))
        and (ALL_TYPES in (types, source.cuts.event_types) or source.cuts.event_types & types)
    ]
    for source, _ in parts:
        known = {"event_type", "conversion_type"} if partition_of(types) == ALL_TYPES else {"event_type"}
        if types != ALL_TYPES and source.cuts.event_types & ~types and not known & source.columns:
            raise InputError(
                f"{source.name}: has no EVENT_TYPE column with which to select {type_names(types)}"
            )
    return types, time, sorted(parts, key=lambda part: (part[1][0, 0], part[0].name)), filtered, skipped


def _allowed_time(sources: list[PhotonSource], whole: Intervals, options: Options) -> Intervals | None:
    """What --tmin, --tmax and --gti leave of the inputs' time; None if no option concerns the time."""
    if all(value is None for value in (options.tmin, options.tmax, options.gti, options.spacecraft)):
        return None
    if timeless := [source for source in sources if source.gti is None or "time" not in source.columns]:
        raise InputError(f"{some(timeless)}: has no times, which --tmin, --tmax, --gti and --spacecraft need")
    for name, value in (("tmin", options.tmin), ("tmax", options.tmax)):
        if value is not None and MISSION_MJD[0] < value < MISSION_MJD[1] < whole[0, 0]:
            raise InputError(
                f"--{name} {value:.12g} is before launch as mission time; write 'MJD {value:.12g}'"
            )
    limits = (
        -MAX_MET_S if options.tmin is None else options.tmin,
        MAX_MET_S if options.tmax is None else options.tmax,
    )
    time = gti.intersect(whole, limits)
    if not len(time):
        raise InputError(f"--tmin and --tmax leave no good time: {some(sources)} spans {span_text(whole)}")
    if options.gti is not None and not len(time := gti.intersect(time, options.gti.rows)):
        raise InputError(f"--gti leaves no good time: {some(sources)} spans {span_text(whole)}")
    return time


def _common_clock(parts: Parts) -> str:
    """The least local of the inputs' time references. Refuses two clocks for the same time."""
    moved = [part for part in parts if part[0].cuts.time_reference == "SOLARSYSTEM"]
    if not moved:
        return "GEOCENTRIC" if any(one.cuts.time_reference != "LOCAL" for one, _ in parts) else "LOCAL"
    local = [
        part for part in parts if part[0].cuts.time_reference != "SOLARSYSTEM" and part[0].gti is not None
    ]
    spans = [gti.union([(time[0, 0], time[-1, 1]) for _, time in group]) for group in (moved, local)]
    if len(gti.intersect(spans[0] + (-BARYCENTRE_S, BARYCENTRE_S), spans[1])):
        raise InputError(
            f"{some([one for one, _ in moved])}: times are barycentred, so they cannot be joined with those "
            f"of {some([one for one, _ in local])}, which are the spacecraft's and cover the same period"
        )
    return "SOLARSYSTEM"


def _common_irf(sources: list[PhotonSource], pass_version: str | None, event_class: str | None) -> str | None:
    """The response that the headers name for this class, if they agree."""
    named = {
        irf: name for irf, name in _distinct(sources, "irf").items() if response_class(irf) == event_class
    }
    if len(named) > 1 or any(parse_pass(irf) != pass_version for irf in named):
        listed = ", ".join(f"{name} names {irf}" for irf, name in named.items())
        notice(f"IRF_VERSION gives no one response for {pass_version} ({listed}), so it is not used")
        return None
    return next(iter(named), None)


def _caveats(sources: list[PhotonSource], options: Options) -> list[str]:
    """What the user must know about these inputs. Inputs with the same remark are named together."""
    remarks = defaultdict(list)
    for source in sources:
        others = [
            f"the header's cut {cut!r} is not allowed for in exposures" for cut in source.cuts.unmodelled
        ]
        if source.lacks_gti and options.gti is None:
            others.append(
                "no GTI table, so all the time from start to end is taken as good, and any gaps count as "
                "exposure; give the good time with --gti, or gti= in Python"
            )
        if source.cuts.time_reference == "SOLARSYSTEM" and not source.is_settled:
            others.append(BARYCENTRED)
        clocks = [source.cuts.time_reference, options.gti and options.gti.time_reference]
        if all(clocks) and clocks.count("SOLARSYSTEM") == 1:
            others.append("either its times or those of --gti are barycentred, so the cut is up to 500 s off")
        for remark in source.remarks + others:
            remarks[remark].append(source)
    texts = [f"{some(named)}: {remark}" for remark, named in remarks.items()]
    return list(dict.fromkeys([*(text for source in sources for text in source.caveats), *texts]))
