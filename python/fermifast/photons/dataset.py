"""The photons that a run uses, and the cuts that selected them."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..sky.region import Region


@dataclass(frozen=True)
class Selection:
    """What a set of photons is a complete sample of.

    Attributes
    ----------
    pass_version
        ``P8R3``, ``P8R2``, ``P7REP``, ``P7V6`` or ``P6``; None where the input does not say.
    event_class
        ``SOURCE``, ``CLEAN``, ...; None where the input does not say.
    event_types
        The Fermitools' mask of the types kept (3 is everything).
    emin, emax
        MeV, both finite. Where nothing states an upper limit, it is the highest photon's energy.
    zmax
        Zenith cut in degrees, or None for no cut.
    gti
        Good time after all cuts, as sorted, disjoint rows (start, stop); None for photons with no times.
    has_psf_types
        Whether every photon carries one of the bits of PSF0-3.
    data_quality
        The spacecraft rows whose time is kept: ``good``, ``transient`` or ``all``.
    phases
        The disjoint ranges of pulse phase that are kept, within 0 to 1; None for no cut.
    irf
        The response that the inputs' headers name, if it is for this Pass and class.
    time_reference
        Where the times are measured: ``LOCAL`` (at the spacecraft), ``GEOCENTRIC`` or ``SOLARSYSTEM``.
        Geocentric times are within 25 ms of the spacecraft's, and serve as those do.
    caveats
        The notices that stay true of these photons, which a saved index keeps and repeats.
    """

    pass_version: str | None
    event_class: str | None
    event_types: int
    emin: float
    emax: float
    zmax: float | None
    gti: NDArray[np.float64] | None
    coverage: Region
    has_psf_types: bool
    files: tuple[str, ...] = ()
    data_quality: str = "good"
    phases: tuple[tuple[float, float], ...] | None = None
    irf: str | None = None
    time_reference: str = "LOCAL"
    caveats: tuple[str, ...] = ()

    @property
    def phase_fraction(self) -> float:
        """The fraction of the exposure that the cuts on phase keep."""
        return 1.0 if self.phases is None else sum(high - low for low, high in self.phases)


@dataclass
class Photons:
    """Contiguous, native-endian columns of equal length.

    Attributes
    ----------
    columns
        Always ``ra``, ``dec`` (float32, degrees), ``energy`` (float32, MeV), ``theta`` (float32, degrees,
        NaN where unknown) and ``event_type`` (uint16, the Pass 8 bits, 0 where unknown). Where asked for and
        present: ``time`` (float64), ``zenith`` (float32), ``event_class`` (uint32), ``phase``
        (float32), ``identity`` (uint64, ``RUN_ID << 32 | EVENT_ID``) and ``row`` (uint64, counted through
        the inputs). The index replaces them one by one with copies in tree order, so each must own its
        memory for the peak to stay low.
    """

    selection: Selection
    columns: dict[str, np.ndarray] = field(repr=False)

    def __len__(self) -> int:
        return len(self.columns["ra"])
