"""The spacecraft's filter on the good time, and the account of what it removes."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..io.spacecraft import ROUNDING_S, Pointing
from ..io.times import met_to_iso
from ..runtime import notice
from . import gti
from .gti import Intervals

# From the narrowest to the widest.
QUALITIES = ("good", "transient", "all")
UNRECORDED = "in time that the spacecraft file lacks"
FLAGGED = "in time that the spacecraft file flags as bad (see --data-quality)"


@dataclass(frozen=True)
class QualityFilter:
    """The time that the spacecraft's rows record, and the time that passes.

    `unrecorded`, `flagged` and `total` are seconds of the photons' good time. `remedy` says which
    ``--data-quality`` keeps the flagged ones.
    """

    recorded: Intervals
    passed: Intervals
    unrecorded: float
    flagged: float
    total: float
    remedy: str

    def losses(self, dropped: Counter[str], skipped_rows: int) -> list[str]:
        """A notice for each loss. `skipped_rows` are those of files that have no recorded time at all."""
        texts = []
        # Good time often overhangs the spacecraft's rows by a moment in which there are no photons.
        if dropped[UNRECORDED] or skipped_rows or self.unrecorded > max(1.0, 1e-3 * self.total):
            skipped = f" and whole files of {skipped_rows:,} rows" if skipped_rows else ""
            loss = self._amount(self.unrecorded, dropped[UNRECORDED])
            texts.append(f"the spacecraft file has no rows for {loss}{skipped}: left out")
        if dropped[FLAGGED] or self.flagged > ROUNDING_S:
            loss = self._amount(self.flagged, dropped[FLAGGED])
            texts.append(f"the spacecraft file flags as bad {loss}: left out; {self.remedy}")
        return texts

    def _amount(self, seconds: float, photons: int) -> str:
        length = f"{seconds:,.0f}" if seconds >= 10 else f"{seconds:.2g}"
        percent = f"{100 * seconds / self.total:.3g}%"
        return f"{length} s ({percent}) of the good time, with {photons:,} photon{'s' * (photons != 1)}"


def span_text(time: Intervals) -> str:
    """From the first start to the last stop, for a message."""
    start, stop = time[0, 0], time[-1, 1]
    return f"MET {start:.0f} to {stop:.0f} ({met_to_iso(start)} to {met_to_iso(stop)})"


def quality_filter(pointing: Pointing, quality: str, time: Intervals) -> QualityFilter:
    """The filter for photons with this good time. Refuses one that leaves none."""
    rows = np.column_stack([pointing.start, pointing.stop])
    spans = {name: gti.union(rows[pointing.passes(name)], bridge=ROUNDING_S) for name in QUALITIES}
    seconds = {name: gti.duration(gti.restrict(time, span)) for name, span in spans.items()}
    if not seconds["all"]:
        raise InputError(
            f"--spacecraft leaves no good time: it spans {span_text(spans['all'])}, "
            f"and the photons {span_text(time)}"
        )
    flagged, transient = (seconds[name] - seconds[quality] for name in ("all", "transient"))
    remedy = "--data-quality all keeps that time"
    if transient > ROUNDING_S:
        remedy = "--data-quality transient keeps the time of bursts and solar flares (DATA_QUAL = -1)"
        if flagged - transient > ROUNDING_S:
            remedy += f", {transient:,.0f} s of it, and --data-quality all the rest"
    if not seconds[quality]:
        wanted = "DATA_QUAL > 0" if quality == "good" else "DATA_QUAL > 0 or -1"
        raise InputError(
            f"--spacecraft leaves no good time: no row has {wanted} and LAT_CONFIG == 1 then; {remedy}"
        )
    if quality != "good" and seconds[quality] - seconds["good"] <= ROUNDING_S:
        offered = [float(gti.overlap(spans[name], time[0, 0], time[-1, 1])) for name in (quality, "good")]
        if offered[0] - offered[1] > 1:
            notice(
                f"--data-quality {quality} adds nothing: the photons' good time already lacks the "
                f"{offered[0] - offered[1]:,.0f} s that are flagged; start from files with no quality filter"
            )
    total = gti.duration(time)
    return QualityFilter(spans["all"], spans[quality], total - seconds["all"], flagged, total, remedy)
