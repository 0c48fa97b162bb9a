"""A selection, written as header keywords."""

import re
from typing import Any

from ..io.event_classes import CLASS_NUMBERS, generation
from ..io.phases import phase_text
from .dataset import Selection


def selection_meta(selection: Selection) -> dict[str, Any]:
    """``PHASE`` with ``PHASEFRA``, ``DATAQUAL`` and ``TIMEREF``, each only where it is not the default."""
    meta: dict[str, Any] = {}
    if selection.phases is not None:
        meta |= {"PHASE": phase_text(selection.phases), "PHASEFRA": round(selection.phase_fraction, 12)}
    if selection.data_quality != "good":
        meta["DATAQUAL"] = selection.data_quality
    if selection.time_reference != "LOCAL":
        meta["TIMEREF"] = selection.time_reference
    return meta


def cut_cards(selection: Selection, irf: str | None = None) -> dict[str, Any]:
    """``PASS_VER``, the Fermitools' ``DS`` keywords and, for a field that they cannot hold, ``COVERAGE``."""
    release, era = selection.pass_version or "NONE", generation(selection.pass_version)
    number = CLASS_NUMBERS[era].get(selection.event_class or "")
    cuts = [("TIME", "s", "TABLE"), ("ENERGY", "MeV", f"{float(selection.emin)!r}:{float(selection.emax)!r}")]
    if number is not None and era == 6:
        cuts.append(("EVENT_CLASS", "dimensionless", f"{number}:10"))
    elif number is not None:
        mask = f"{number},{release}" if era == 8 else number
        cuts.append((f"BIT_MASK(EVENT_CLASS,{mask})", "DIMENSIONLESS", "1:1"))
    if era == 8:
        cuts.append((f"BIT_MASK(EVENT_TYPE,{selection.event_types},{release})", "DIMENSIONLESS", "1:1"))
    elif selection.event_types in (1, 2):
        cuts.append(("CONVERSION_TYPE", "dimensionless", ":".join([str(selection.event_types - 1)] * 2)))
    if selection.zmax is not None:
        cuts.append(("ZENITH_ANGLE", "deg", f"0:{selection.zmax:g}"))
    if selection.phases is not None:
        cuts.append(("PULSE_PHASE", "dimensionless", phase_text(selection.phases)))
    if irf:
        cuts.append(("IRF_VERSION", "DIMENSIONLESS", irf))

    cards: dict[str, Any] = {"PASS_VER": release}
    if re.fullmatch(r"circle\([^()]*\)", str(selection.coverage)):
        cuts.append(("POS(RA,DEC)", "deg", str(selection.coverage)))
    elif not selection.coverage.is_all_sky:
        cards["COVERAGE"] = str(selection.coverage)
    cards["NDSKEYS"] = len(cuts)
    for n, (kind, unit, value) in enumerate(cuts, 1):
        cards |= {f"DSTYP{n}": kind, f"DSUNI{n}": unit, f"DSVAL{n}": value}
    return cards | {"DSREF1": ":GTI"}
