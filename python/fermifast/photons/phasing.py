"""The ranges of pulse phase in which a set of inputs is complete."""

from itertools import pairwise

import numpy as np

from ..errors import InputError
from ..io.phases import Phases, as_phases, as_rows, includes, phase_text
from ..io.photon_source import PhotonSource
from ..runtime import notice
from . import gti
from .gti import Intervals
from .joining import some

Parts = list[tuple[PhotonSource, Intervals]]


def common_phases(parts: Parts, time: Intervals, wanted: Phases) -> Phases:
    """The `wanted` phases that the inputs hold throughout `time`. Files that split the phase join up."""
    sources = [source for source, _ in parts]
    stated = {source.cuts.phases for source in sources}
    listed = "; ".join(sorted(map(phase_text, stated)))
    offered = gti.union(*map(as_rows, stated))
    held = offered
    if len(stated) > 1:
        edges = np.unique(np.concatenate([as_rows(phases) for phases in stated])).tolist()
        held = gti.union([piece for piece in pairwise(edges) if _is_complete(parts, time, piece)])
    if not len(held):
        raise InputError(
            f"{some(sources)}: the files' phase cuts ({listed}) have no range in common that covers all "
            "of their time; run each alone"
        )
    kept = gti.intersect(held, as_rows(wanted))
    if not len(kept):
        raise InputError(
            f"--phase {phase_text(wanted)}: {some(sources)} is complete only in {phase_text(as_phases(held))}"
        )
    phases = as_phases(kept)
    if not includes(phases, as_phases(gti.intersect(offered, as_rows(wanted)))):
        notice(f"the files differ in phase cut ({listed}): using what is complete, {phase_text(phases)}")
    elif wanted is not None and phases != wanted:
        notice(f"--phase reaches beyond the files' own cut: using {phase_text(phases)}")
    for source in sources:
        if not includes(phases, source.cuts.phases):
            _check_column(source, phases)
    return phases


def _is_complete(parts: Parts, time: Intervals, piece: tuple[float, float]) -> bool:
    """Whether the inputs that hold this range have all the time that the inputs of their types have."""
    for types in {source.cuts.event_types for source, _ in parts}:
        alike = [(source, own) for source, own in parts if source.cuts.event_types == types]
        holders = [(source, own) for source, own in alike if includes(source.cuts.phases, (piece,))]
        needed, found = (
            gti.duration(gti.restrict(gti.union(*(own for _, own in group)), time))
            for group in (alike, holders)
        )
        if found < needed * (1 - 1e-6):
            return False
    return True


def _check_column(source: PhotonSource, phases: Phases) -> None:
    """Simulations and some pipelines write the column, and leave every phase the same."""
    if "phase" not in source.columns:
        raise InputError(
            f"{source.name}: has no PULSE_PHASE column with which to select {phase_text(phases)}"
        )
    seen = np.empty(0)
    for _, load in source.chunks(0, source.rows):
        values = load(["phase"])["phase"]
        seen = np.union1d(seen, values[np.isfinite(values)])
        if len(seen) > 1:
            return
    if source.rows > 1:
        raise InputError(f"{source.name}: its PULSE_PHASE column is not filled in, so no phase can be chosen")
