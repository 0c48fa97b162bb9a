"""The diffuse background: an isotropic part, and a Galactic one from a formula or from a gas map."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..io.atomic import PathLike
from ..io.isotropic import read_isotropic
from ..response.drawing import bin_energies
from ..sky.frames import ICRS_TO_GALACTIC, Floats, lonlat_to_vector
from .gas import GAS_ERROR_RMS, gas_spectrum, power_laws, read_gas
from .survey import Survey

NSIDE = 512
# Photons fall on sub-pixels of 0.2″.
_SUBPIXEL_ORDERS = 11

INDEX, BREAK_MEV = 2.55, 1000.0
# Like the real background, it flattens below the break. This slope gives the real ratio of the photons above
# 100 MeV to those above 1 GeV.
LOW_INDEX, LOW_MEV = 1.685, 500.0

CLUMP_RMS = 0.22
CLUMP_SLOPE, CLUMP_KNEE, CLUMP_LMAX = -2.8, 20, 700

# Intensities above the break, in photons/cm²/s/sr.
ISOTROPIC = 4.2e-7
LOCAL_GAS = 7.7e-7  # a slab around the Sun, towards the poles
THICK_DISC, THICK_DISC_HEIGHT_DEG = 2.36e-5, 9.5
INNER_DISC, INNER_DISC_HEIGHT_DEG, INNER_DISC_LENGTH_DEG = 7.0e-5, 0.7, 60.0
_SLAB_DEPTH = 0.045

# From MeV to a density per MeV.
Spectrum = Callable[[Floats], Floats]


def builtin_spectrum(energies: Floats) -> Floats:
    """The density for a flux of 1 above the break."""
    x, knee = np.log(energies / BREAK_MEV), np.log(LOW_MEV / BREAK_MEV)
    # The index falls linearly in ln E from the break to the knee.
    bend = np.clip(x, knee, 0)
    flattening = (INDEX - LOW_INDEX) * (bend**2 / (2 * knee) + np.minimum(x - knee, 0))
    return (INDEX - 1) * np.exp((1 - INDEX) * x + flattening) / energies


def builtin_intensity(glon: np.ndarray, glat: np.ndarray, clumping: Floats | float) -> Floats:
    """The Galactic part, times its clumps."""
    glon, glat = glon.astype(np.float32), glat.astype(np.float32)
    glon = np.where(glon > 180, glon - 360, glon)
    slab = LOCAL_GAS / np.sqrt(np.sin(np.radians(glat)) ** 2 + _SLAB_DEPTH**2)
    thick = THICK_DISC * (1 + 0.5 * np.cos(np.radians(glon))) * np.exp(-np.abs(glat) / THICK_DISC_HEIGHT_DEG)
    along, across = 1 + ((glon / INNER_DISC_LENGTH_DEG) ** 2) ** 2, 1 + (glat / INNER_DISC_HEIGHT_DEG) ** 2
    return (slab + thick + INNER_DISC / (along * across * np.sqrt(across))) * clumping


def clumps(rng: np.random.Generator, rms: float = CLUMP_RMS) -> Floats:
    """A log-normal field of mean 1, as a RING map."""
    import healpy as hp

    degree, order = hp.Alm.getlm(CLUMP_LMAX)
    power = np.where(degree > 0, (degree + float(CLUMP_KNEE)) ** CLUMP_SLOPE, 0)
    variance = np.log1p(rms**2)
    power *= variance * 4 * np.pi / (power * np.where(order > 0, 2, 1)).sum()
    real, imaginary = rng.normal(size=(2, len(degree)))
    alm = np.sqrt(power) * np.where(order > 0, (real + 1j * imaginary) / np.sqrt(2), real)
    return np.exp(hp.alm2map(alm, NSIDE, lmax=CLUMP_LMAX) - variance / 2)


@dataclass(frozen=True)
class Galaxy:
    """The Galactic emission: photons/cm²/s/sr/MeV are `intensity`(l, b, clumps there) × `spectrum`(E).

    `clumps` is a RING map in Galactic coordinates. The dust model has 1 in its place.
    """

    intensity: Callable[[Floats, Floats, Floats | float], Floats]
    spectrum: Spectrum
    clumps: Floats


def make_galaxy(rng: np.random.Generator, gas: PathLike | None) -> Galaxy:
    """The Galaxy of a gas map, or the built-in one."""
    if gas is None:
        return Galaxy(builtin_intensity, builtin_spectrum, clumps(rng))
    return Galaxy(read_gas(gas).intensity, gas_spectrum, clumps(rng, GAS_ERROR_RMS))


@dataclass(frozen=True)
class Diffuse:
    """One component of the background.

    Attributes
    ----------
    pixels, cumulative
        RING pixels in Galactic coordinates, and the running sum of intensity × area × relative exposure.
    dispersed
        False for a spectrum that is given in measured energy.
    """

    pixels: np.ndarray
    cumulative: Floats
    spectrum: Spectrum
    dispersed: bool

    def fluxes(self, edges: Floats) -> Floats:
        """Photons/cm²/s of all the pixels together, in each bin of a fine grid."""
        energies = bin_energies(edges)
        return self.cumulative[-1] * self.spectrum(energies) * energies * np.diff(np.log(edges))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """True directions in ICRS, as (count, 3), in the order of the pixels."""
        import healpy as hp

        # Sorted draws walk through the large table once.
        at = np.searchsorted(self.cumulative, np.sort(rng.random(count)) * self.cumulative[-1])
        inner = rng.integers(4**_SUBPIXEL_ORDERS, size=count)
        nested = hp.ring2nest(NSIDE, self.pixels[at]) << 2 * _SUBPIXEL_ORDERS | inner
        x, y, z = hp.pix2vec(NSIDE << _SUBPIXEL_ORDERS, nested, nest=True)
        return np.array([a * x + b * y + c * z for a, b, c in ICRS_TO_GALACTIC.T]).T


def make_background(
    galaxy: Galaxy | None,
    isotropic: PathLike | None,
    survey: Survey,
    circle: tuple[float, float, float],
    dispersion: bool,
) -> list[Diffuse]:
    """The components within a circle of RA, Dec and radius. The isotropic one is built in by default.

    Energy dispersion applies only to the Galactic one. Without it, the two built-in ones are drawn as one.
    """
    import healpy as hp

    if circle[2] >= 180:
        pixels = np.arange(hp.nside2npix(NSIDE))
    else:
        centre = ICRS_TO_GALACTIC @ lonlat_to_vector(*circle[:2])
        pixels = hp.query_disc(NSIDE, centre, np.radians(circle[2]), inclusive=True)
    exposure = np.ones(len(pixels))
    if survey.tilt:
        exposure = survey.lasting(ICRS_TO_GALACTIC[:, 2] @ hp.pix2vec(NSIDE, pixels))

    def part(intensity: Floats | float, spectrum: Spectrum, dispersed: bool = True) -> Diffuse:
        return Diffuse(pixels, np.cumsum(intensity * exposure) * hp.nside2pixarea(NSIDE), spectrum, dispersed)

    parts = []
    if galaxy is not None:
        glon, glat = hp.pix2ang(NSIDE, pixels, lonlat=True)
        intensity = galaxy.intensity(glon, glat, galaxy.clumps[pixels])
        if isotropic is None and galaxy.spectrum is builtin_spectrum and not dispersion:
            return [part(ISOTROPIC + intensity, builtin_spectrum)]
        parts.append(part(intensity, galaxy.spectrum))
    if isotropic is None:
        return [*parts, part(ISOTROPIC, builtin_spectrum, dispersed=False)]
    return [*parts, part(1.0, power_laws(*read_isotropic(isotropic)), dispersed=False)]
