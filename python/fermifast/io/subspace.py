"""The cuts that a photon file's header states, in its DSTYPn and DSVALn keywords."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError
from ..photons import gti
from ..sky.region import ALL_SKY, Region, parse_region
from .energies import MEV_PER_UNIT
from .event_classes import (
    ALL_TYPES,
    CLASS_NUMBERS,
    class_name,
    generation,
    is_within,
    parse_pass,
    partition_of,
    plain_types,
    response_class,
    widest_classes,
)
from .phases import Phases, as_phases, as_rows, parse_phases


@dataclass
class StatedCuts:
    """What was done to a set of photons before it came to us. The defaults mean no cut.

    Attributes
    ----------
    class_unions
        For each mask that keeps several classes at once, their names.
    irf
        The response that ``IRF_VERSION`` names.
    time_reference
        As in `Selection`.
    others
        The entries that nothing here allows for, as type and value.
    """

    pass_version: str | None = None
    event_class: str | None = None
    event_types: int = ALL_TYPES
    emin: float = 0.0
    emax: float = math.inf
    tmin: float = -math.inf
    tmax: float = math.inf
    zmax: float | None = None
    coverage: Region = ALL_SKY
    others: list[str] = field(default_factory=list)
    class_unions: list[tuple[str, ...]] = field(default_factory=list)
    phases: Phases = None
    irf: str | None = None
    time_reference: str = "LOCAL"

    @property
    def unmodelled(self) -> list[str]:
        """Those of `others` that remove photons. A ``VERSION`` entry is only a label."""
        return [other for other in self.others if not other.partition(" ")[0].endswith("VERSION")]


def stated_cuts(header: Mapping[str, Any], name: str, class_is_level: bool = False) -> StatedCuts:
    """Read a header's cuts. Several cuts on one quantity intersect.

    `class_is_level` says that the class column is a small integer, which marks Pass 6 where no Pass is named.
    """
    numbers = sorted(int(key[5:]) for key in header if re.fullmatch(r"DSTYP[0-9]{1,3}", key))
    entries = [
        tuple(str(header.get(f"{key}{number}", "")).strip() for key in ("DSTYP", "DSVAL", "DSUNI"))
        for number in numbers
    ]
    entries = [(kind.upper().replace(" ", ""), value, unit) for kind, value, unit in entries]
    # The name may be followed by a partition, as in "P8R3_SOURCE_V3 (PSF)" or "P7SOURCE_V6::FRONT".
    labels = [re.split(r"[\s:(]", value.upper())[0] for kind, value, _ in entries if kind == "IRF_VERSION"]
    irf = next(filter(response_class, labels), None)
    release = _find_pass(header, [entry[0] for entry in entries], irf, class_is_level)
    cuts, phases = StatedCuts(release, irf=irf, time_reference=time_reference(header)), []
    for kind, value, unit in entries:
        try:
            if kind in ("PULSE_PHASE", "PHASE"):
                phases.append(as_rows(parse_phases(value)))
            else:
                _apply(cuts, kind, value, unit)
        except (ValueError, OverflowError) as error:
            cause = f": {error}" if isinstance(error, InputError) else ""
            raise InputError(f"{name}: the header's cut {kind!r} = {value!r} cannot be used{cause}") from None
    if cuts.coverage.is_empty:
        raise InputError(f"{name}: the cones in the header do not overlap: {cuts.coverage}")
    if phases:
        # Ranges that have nothing in common would leave no photons, so they can only list what was kept.
        common = gti.intersect(*phases)
        cuts.phases = as_phases(common if len(common) else gti.union(*phases))
    return cuts


def time_reference(header: Mapping[str, Any]) -> str:
    """``LOCAL``, ``GEOCENTRIC`` or ``SOLARSYSTEM``. Heliocentric times are as far off as the last."""
    place, scale = (str(header.get(key, "")).strip().upper() for key in ("TIMEREF", "TIMESYS"))
    if place.startswith("GEO"):
        return "GEOCENTRIC"
    return (
        "SOLARSYSTEM" if place.startswith(("SOLAR", "BARY", "HELIO")) or scale in ("TDB", "TCB") else "LOCAL"
    )


def _find_pass(
    header: Mapping[str, Any], kinds: list[str], irf: str | None, class_is_level: bool
) -> str | None:
    masks = [kind.rstrip(")").split(",") for kind in kinds if kind.startswith("BIT_MASK(EVENT_CLASS")]
    for word in (header.get("PASS_VER"), *(mask[-1] for mask in masks), irf):
        if found := parse_pass(word):
            return found
    if masks:
        return "P7V6" if masks[0][-1] in ("0", "2", "3", "4") else None
    return "P6" if class_is_level else None


def _apply(cuts: StatedCuts, kind: str, value: str, unit: str) -> None:
    if mask := re.fullmatch(r"BIT_MASK\((EVENT_CLASS|EVENT_TYPE),(\d+)(?:,.*)?\)", kind):
        (_narrow_class if mask[1] == "EVENT_CLASS" else _narrow_types)(cuts, int(mask[2]))
    elif kind in ("POS(RA,DEC)", "POS(L,B)", "POS(GLON,GLAT)"):
        cuts.coverage = cuts.coverage.intersection(_cone(value, galactic=kind != "POS(RA,DEC)"))
    elif kind == "TIME":
        if value.upper() != "TABLE":
            low, high = _range(value)
            # gtselect writes 0 for a limit that was not set.
            cuts.tmin, cuts.tmax = max(cuts.tmin, low), min(cuts.tmax, high or math.inf)
    elif kind == "ENERGY":
        low, high = (limit * MEV_PER_UNIT.get(unit.lower(), 1.0) for limit in _range(value))
        cuts.emin, cuts.emax = max(cuts.emin, low), min(cuts.emax, high or math.inf)
    elif kind == "ZENITH_ANGLE":
        low, high = _range(value)
        if high < (cuts.zmax or 180):
            cuts.zmax = high
        if low > 0:
            cuts.others.append(f"{kind} {value}")
    elif kind in ("EVENT_CLASS", "CTBCLASSLEVEL") and generation(cuts.pass_version) == 6:
        if (level := _range(value)[0]) >= 1:
            _narrow_class(cuts, int(level))
    elif kind == "CONVERSION_TYPE":
        low, high = _range(value)
        _narrow_types(cuts, (low <= 0 <= high) + 2 * (low <= 1 <= high))
    elif kind:
        cuts.others.append(f"{kind} {value}")


def _range(value: str) -> tuple[float, float]:
    low, colon, high = value.partition(":")
    limits = float(low.strip() or "-inf"), float((high if colon else low).strip() or "inf")
    if any(map(math.isnan, limits)):
        raise ValueError(value)
    return limits


def _cone(value: str, galactic: bool) -> Region:
    if not value.lower().startswith("circle"):
        raise InputError("only circles are known here; remove it and give --coverage")
    # A search of the whole sky is recorded as a cone of 180° or more.
    if float(value.rstrip(") ").rpartition(",")[2]) >= 180:
        return ALL_SKY
    return parse_region("galactic " * galactic + value)


def _narrow_class(cuts: StatedCuts, number: int) -> None:
    name = class_name(number, cuts.pass_version)
    if name is None and generation(cuts.pass_version) == 8 and (names := widest_classes(number)):
        # A photon passes if it has any bit of the mask, even one of a class that has no response.
        if len(names) > 1 or number & ~sum(CLASS_NUMBERS[8].values()):
            cuts.class_unions.append(names)
            return
        name = names[0]
    if name is None:
        raise InputError(f"Pass {generation(cuts.pass_version)} has no such event class")
    if cuts.event_class is None or is_within(name, cuts.event_class, cuts.pass_version):
        cuts.event_class = name
    elif not is_within(cuts.event_class, name, cuts.pass_version):
        cuts.others.append(f"class {name}")


def _narrow_types(cuts: StatedCuts, mask: int) -> None:
    mask = plain_types(mask)
    if partition_of(mask) is None:
        raise InputError("these are not types of one kind")
    if cuts.event_types == ALL_TYPES:
        cuts.event_types = mask
    elif mask != ALL_TYPES and partition_of(mask) != partition_of(cuts.event_types):
        cuts.others.append(f"event type {mask}")
    elif mask != ALL_TYPES:
        cuts.event_types &= mask
        if not cuts.event_types:
            raise InputError("with the header's other cut on type it leaves nothing")
