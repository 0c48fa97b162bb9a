"""The parts of a sky model: its sources and its background."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from .shapes import Shape
from .spectra import Spectrum

PARAMETERS = frozenset({"norm", "index", "curvature", "position"})


@dataclass(frozen=True)
class Source:
    """One source of a `SkyModel`. `dataclasses.replace` gives a changed copy.

    Attributes
    ----------
    name, aliases
        Its own name, and those of its associations.
    ra, dec
        ICRS, in degrees.
    r95, ts
        The radius of the 95% error circle in degrees, and the test statistic. NaN if unknown.
    fixed
        What a fit leaves alone: any of ``norm``, ``index``, ``curvature`` and ``position``.
    is_new
        Whether a search found it.
    psf_widening
        How much wider than the response's PSF a fit found it.
    has_flux
        False if the spectrum's norm is on an arbitrary scale, for want of a flux or an exposure.

    Examples
    --------
    >>> Source("Nova Her", 284.379, 16.894, Spectrum.power_law(2e-11, 2.2)).shape.kind
    'point'
    """

    name: str
    ra: float
    dec: float
    spectrum: Spectrum
    shape: Shape = field(default_factory=Shape)
    aliases: tuple[str, ...] = ()
    r95: float = math.nan
    ts: float = math.nan
    fixed: frozenset[str] = frozenset()
    is_new: bool = False
    psf_widening: float = 0.0
    has_flux: bool = True

    def __post_init__(self) -> None:
        if not (isinstance(self.spectrum, Spectrum) and isinstance(self.shape, Shape)):
            raise InputError(f"{self.name}: a source needs a Spectrum and a Shape")
        if not (-360 <= self.ra <= 360 and -90 <= self.dec <= 90):
            raise InputError(f"{self.name}: ({self.ra}, {self.dec}) is no position in degrees")
        if not 0 <= self.ra < 360:
            object.__setattr__(self, "ra", self.ra % 360)
        for key, kind in (("aliases", tuple), ("fixed", frozenset)):
            if not isinstance(value := getattr(self, key), kind):
                object.__setattr__(self, key, kind([value] if isinstance(value, str) else value))
        check_parameters(self.fixed)


def check_parameters(names: frozenset[str]) -> frozenset[str]:
    """Refuse anything that cannot be fixed."""
    if unknown := names - PARAMETERS:
        raise InputError(f"a parameter is norm, index, curvature or position, not {min(unknown)!r}")
    return names


@dataclass(frozen=True, eq=False)
class Background:
    """The diffuse background of a `SkyModel`.

    Attributes
    ----------
    diffuse, isotropic
        The paths of the Galactic model and of the isotropic spectra.
    arrays
        The maps of a fit, by name. Empty if there was no fit.
    """

    diffuse: str | None = None
    isotropic: tuple[str, ...] = ()
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
