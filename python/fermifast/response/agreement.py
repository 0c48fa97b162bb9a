"""Whether an exposure map or livetime cube was made for these photons."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..io.event_classes import generation
from ..io.exposure_tables import PHASE_FRACTION
from ..io.subspace import StatedCuts, stated_cuts
from ..io.times import BARYCENTRE_S, met_to_iso
from ..photons import gti as intervals
from ..photons.dataset import Selection
from ..runtime import notice
from ..sky.frames import Floats
from .names import parse_name

# Fractions of the good time that the two do not have in common: the first is ignored, and up to the second
# the exposure is scaled, since a survey's pattern on the sky changes slowly.
NEGLIGIBLE, SCALABLE = 0.005, 0.1
# A zenith cut above this removes little exposure in a survey.
TIGHT_ZMAX = 100.0


def check_cuts(label: str, header: dict[str, Any], selection: Selection) -> StatedCuts:
    """Refuse another Pass or class, and mention another reprocessing or zenith cut."""
    cuts = stated_cuts(header, label)
    for other in cuts.others:
        kind, _, value = other.partition(" ")
        if kind == "IRF_VERSION" and (name := parse_name(value.partition(" ")[0])):
            cuts.pass_version, cuts.event_class = name.pass_version, name.event_class
    theirs, ours = (cuts.pass_version, cuts.event_class), (selection.pass_version, selection.event_class)
    differ = [None not in pair and pair[0] != pair[1] for pair in zip(theirs, ours, strict=True)]
    if any(differ):
        made, photons = (" ".join(filter(None, words)) for words in (theirs, ours))
        text = f"{label}: was made for {made}, but the photons are {photons}"
        if differ[1] or generation(theirs[0]) != generation(ours[0]):
            raise InputError(text)
        notice(text)
    if isinstance(zenith := header.get("ZENMAX"), int | float) and zenith < 180:
        cuts.zmax = zenith
    if cuts.zmax is not None and abs(cuts.zmax - (selection.zmax or 180)) > 0.01:
        photons = "none" if selection.zmax is None else f"one of {selection.zmax:g}°"
        notice(
            f"{label}: has a zenith cut of {cuts.zmax:g}°, but the photons have {photons}; fluxes will be off"
        )
    return cuts


def check_zenith_stated(labels: list[str], selection: Selection) -> None:
    """Mention, in one notice, the maps that state no zenith cut although the photons have a tight one."""
    if labels and selection.zmax is not None and selection.zmax <= TIGHT_ZMAX:
        notice(
            f"{', '.join(labels)}: no zenith cut is stated, but the photons have one of {selection.zmax:g}°; "
            f"unless gtltcube was run with zmax={selection.zmax:g}, fluxes will be low in parts of the sky. "
            "--spacecraft in its place follows the cut"
        )


def phase_scale(label: str, header: dict[str, Any], selection: Selection) -> float:
    """The factor that takes a file's exposure to the photons' phases.

    Only our own maps hold a fraction already. The Fermitools copy a phase cut to a map's header from the
    counts map, and leave the values as they are.
    """
    held = header.get(PHASE_FRACTION, 1.0)
    if not (isinstance(held, int | float) and 0 < held <= 1 + 1e-9):
        raise InputError(f"{label}: {PHASE_FRACTION} must be a fraction above 0 and up to 1, not {held!r}")
    states_cut = any(key.startswith("DSTYP") and "PHASE" in str(kind).upper() for key, kind in header.items())
    if states_cut and PHASE_FRACTION not in header and selection.phase_fraction < 1:
        notice(
            f"{label}: states a phase cut, which the Fermitools do not apply to an exposure; scaling it by "
            f"{selection.phase_fraction:.3g}. If it is scaled already, put that factor in its keyword "
            f"{PHASE_FRACTION}"
        )
    return selection.phase_fraction / held


def time_scale(label: str, gti: Floats | None, selection: Selection) -> float:
    """The factor that takes a file's exposure to the photons' good time. Refuses one for other times."""
    if gti is None or selection.gti is None or not len(selection.gti):
        return 1.0
    ours = selection.gti
    if len(ours) == 1:
        # Photons with no table of good time are given one interval, which knows nothing of the orbit's gaps.
        ours = intervals.intersect(ours, np.vstack([gti, [-np.inf, gti[0, 0]], [gti[-1, 1], np.inf]]))
    own, other, common = map(intervals.duration, (ours, gti, intervals.intersect(ours, gti)))
    if selection.time_reference == "SOLARSYSTEM":
        # The file's times may be the spacecraft's, and the two then agree only to the light travel time.
        near = intervals.intersect(ours, gti + np.array([-BARYCENTRE_S, BARYCENTRE_S]))
        common = min(intervals.duration(near), other)
    apart = 1 - common / max(own, other)
    if apart > SCALABLE:
        spans = [f"{met_to_iso(one[0, 0])} to {met_to_iso(one[-1, 1])}" for one in (gti, selection.gti)]
        raise InputError(
            f"{label}: is for {other:.0f} s of good time from {spans[0]}, but the photons have "
            f"{own:.0f} s from {spans[1]}; use --tmin and --tmax to match it, or --spacecraft in its place"
        )
    if apart < NEGLIGIBLE:
        return 1.0
    notice(
        f"{label}: {apart:.1%} of the good time is not shared with the photons; "
        f"scaling it by {own / other:.3f}"
    )
    return own / other
