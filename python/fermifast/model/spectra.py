"""The power law, the log-parabola and the super-exponential cut-off, as one formula."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..sky.frames import Floats

KINDS = ("pl", "lp", "plec")
ERG_PER_MEV = 1.602176634e-6
HIGHEST_ENERGY = 3e6  # MeV: where an integral with no upper limit ends
USUAL_INDEX = 2.2  # the median of 4FGL

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)


def ln_shape(x: ArrayLike, index: ArrayLike, beta: ArrayLike, exp_index: ArrayLike) -> Floats:
    """ln(dN/dE) less its value at the pivot, for x = ln(E / pivot). The arguments broadcast.

    It is -index x - 2 beta (exp(b x) - 1 - b x) / b², where b is `exp_index`.
    """
    x = np.asarray(x, float)
    y = np.minimum(np.asarray(exp_index, float) * x, 300.0)  # keeps exp finite
    small = np.abs(y) < 1e-3  # where the series is more precise than the difference
    safe = np.where(small, 1.0, y)
    bend = np.where(small, 1 + y / 3 * (1 + y / 4 * (1 + y / 5)), 2 * (np.expm1(safe) - safe) / safe**2)
    return -(np.asarray(index, float) + np.asarray(beta, float) * bend * x) * x


def integrate(function: Callable[[Floats], Floats], emin: ArrayLike, emax: ArrayLike) -> Floats:
    """The integral of a smooth function of energy. It is called with the energies along a new last axis."""
    low = np.asarray(emin, float)[..., None]
    high = np.where(np.equal(emax, np.inf), np.maximum(HIGHEST_ENERGY, emin), emax)[..., None]
    if not np.all((low > 0) & (high >= low)):
        raise InputError(f"a flux needs 0 < emin <= emax, not {emin!s} and {emax!s}")
    half_span = np.log(high / low) / 2
    energies = low * np.exp(half_span * (_NODES + 1))
    return (function(energies) * energies * half_span) @ _WEIGHTS


@dataclass(frozen=True)
class Spectrum:
    """A photon spectrum. Energies are in MeV.

    With x = ln(E / pivot), ln dN/dE = ln norm - index x - 2 beta (exp(b x) - 1 - b x) / b². This is
    4FGL-DR4's cut-off, and becomes the log-parabola as b tends to 0.

    Attributes
    ----------
    kind
        ``pl``, ``lp`` or ``plec``.
    norm
        dN/dE at the pivot, per cm² s MeV.
    index
        The photon index at the pivot, positive for a falling spectrum.
    pivot
        The energy at which the other numbers hold.
    beta
        Half the curvature at the pivot: a log-parabola's beta, or half of ``ExpfactorS``. 0 for ``pl``.
    exp_index
        b, which is 0 except for ``plec``.

    Examples
    --------
    >>> spectrum = Spectrum.power_law(1e-11, 2.0, pivot=1000)
    >>> f"{spectrum.flux(1000, 100_000):.3g}"
    '9.9e-09'
    """

    kind: str
    norm: float
    index: float
    pivot: float = 1000.0
    beta: float = 0.0
    exp_index: float = 0.0

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"a spectrum is pl, lp or plec, not {self.kind!r}")
        numbers = (self.norm, self.index, self.pivot, self.beta, self.exp_index)
        if not (all(map(math.isfinite, numbers)) and self.norm >= 0 and self.pivot > 0):
            raise InputError(f"a spectrum needs finite numbers, norm >= 0 and pivot > 0, not {self}")
        if (self.kind == "pl" and self.beta) or (self.kind != "plec" and self.exp_index):
            raise InputError(f"only lp and plec have a beta, and only plec an exp_index, not {self}")

    @classmethod
    def power_law(cls, norm: float, index: float, pivot: float = 1000.0) -> "Spectrum":
        """norm (E / pivot)^-index."""
        return cls("pl", norm, index, pivot)

    @classmethod
    def log_parabola(cls, norm: float, index: float, beta: float, pivot: float = 1000.0) -> "Spectrum":
        """norm (E / pivot)^-(index + beta ln(E / pivot))."""
        return cls("lp", norm, index, pivot, beta)

    @classmethod
    def cutoff(
        cls, norm: float, index: float, beta: float, exp_index: float = 2 / 3, pivot: float = 1000.0
    ) -> "Spectrum":
        """A power law with a super-exponential cut-off, given by its index and curvature at the pivot."""
        return cls("plec", norm, index, pivot, beta, exp_index)

    def __call__(self, energies: ArrayLike) -> Floats:
        """dN/dE, per cm² s MeV."""
        x = np.log(_mev(energies) / self.pivot)
        return self.norm * np.exp(ln_shape(x, self.index, self.beta, self.exp_index))

    def flux(self, emin: float, emax: float) -> float:
        """The photon flux, per cm² s. An infinite `emax` means 3 TeV."""
        return float(integrate(self, _mev(emin), _mev(emax)))

    def energy_flux(self, emin: float, emax: float) -> float:
        """The energy flux, in erg per cm² s."""
        return ERG_PER_MEV * float(integrate(lambda e: e * self(e), _mev(emin), _mev(emax)))

    def at_pivot(self, energy: float) -> "Spectrum":
        """The same spectrum, described at another pivot."""
        pivot, b = float(_mev(energy)), self.exp_index
        if not pivot > 0:
            raise InputError(f"a pivot must be a positive energy, not {energy}")
        x = math.log(pivot / self.pivot)
        index = self.index + 2 * self.beta * (math.expm1(b * x) / b if b else x)
        return replace(
            self, norm=float(self(pivot)), index=index, pivot=pivot, beta=self.beta * math.exp(b * x)
        )


def local_cutoff(index: Floats, depth: Floats, exp_index: Floats) -> tuple[Floats, Floats]:
    """The index and beta at the pivot of (E / pivot)^-index exp(-depth (E / pivot)^exp_index)."""
    return index + depth * exp_index, depth * exp_index**2 / 2


def starting_norm(pivot: ArrayLike) -> Floats:
    """dN/dE of a faint source of the usual index, from which a fit starts where nothing was measured."""
    return 1e-12 * (np.asarray(pivot, float) / 1000) ** -USUAL_INDEX


def _mev(energies: ArrayLike) -> Floats:
    to_value = getattr(energies, "to_value", None)  # an astropy Quantity
    return np.asarray(to_value("MeV") if to_value else energies, float)
