"""Drawing the photons that the LAT would record from point sources.

The simulator's background goes through here too, as a source whose every photon has its own true direction.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..sky.frames import Floats
from . import king as profile
from .area import centres
from .loading import Response
from .psf import psf_scale

BINS_PER_DECADE = 32
# A multiple of the PSF's 8 cells, so that no step straddles two.
_COS_STEPS = 32
_DIAMETER = 2.0

Integers = NDArray[np.intp]


def energy_grid(emin: float, emax: float) -> Floats:
    """Edges in MeV, fine enough for any spectrum to count as flat within a bin."""
    return np.geomspace(emin, emax, max(int(np.ceil(BINS_PER_DECADE * np.log10(emax / emin))), 8) + 1)


def bin_energies(edges: Floats) -> Floats:
    """The geometric middle of each bin."""
    return np.sqrt(edges[1:] * edges[:-1])


def angle_steps(response: Response) -> Floats:
    """The middles of the steps of cos θ in which photons are drawn."""
    return centres(np.linspace(response.area.cos_min, 1, _COS_STEPS + 1))


@dataclass(frozen=True)
class Choice:
    """Many discrete distributions, one a row, laid end to end so that one search draws from them all."""

    cumulative: Floats
    size: int

    @classmethod
    def of(cls, weights: Floats) -> "Choice":
        """From weights of shape (rows, size). A row of zeros counts as uniform."""
        sums = np.cumsum(np.where(weights.any(axis=1, keepdims=True), weights, 1.0), axis=1)
        return cls((sums / sums[:, -1:] + np.arange(len(sums))[:, None]).ravel(), sums.shape[1])

    def draw(self, rng: np.random.Generator, row: Integers) -> Integers:
        """One outcome for each entry of `row`."""
        # Short of 1, so that rounding cannot carry a draw into the next row.
        place = row + rng.random(len(row)) * (1 - 1e-9)
        return np.searchsorted(self.cumulative, place, side="right") - row * self.size


@dataclass(frozen=True)
class Emission:
    """Sources as the instrument sees them. Make one with `fold`.

    Attributes
    ----------
    counts
        Each source's expected photons.
    """

    response: Response
    edges: Floats
    counts: Floats
    type_and_energy: Choice
    angle: Choice


@dataclass(frozen=True)
class Drawn:
    """Photons: measured `direction` (n, 3), MeV, cos θ, the type's index, and the chord from the source."""

    direction: Floats
    energy: Floats
    cos_theta: Floats
    kind: Integers
    offset: Floats

    def __getitem__(self, rows: np.ndarray) -> "Drawn":
        return Drawn(*(column[rows] for column in vars(self).values()))


def fold(
    response: Response,
    edges: Floats,
    fluxes: Floats,
    exposure: Floats | None = None,
    by_angle: Floats | None = None,
) -> Emission:
    """Fold spectra with an exposure.

    Parameters
    ----------
    edges
        From `energy_grid`.
    fluxes
        Photons/cm²/s in each bin, as (source, bin).
    exposure
        cm² s at `bin_energies`, as (source, type, bin), which is what `Exposure.at` gives. By default, one
        second of a survey.
    by_angle
        The weights of θ, as (type, `angle_steps`, bin). A survey spends equal times at all cos θ, so the
        default is the area.
    """
    energies = bin_energies(edges)
    expected = fluxes[:, None, :] * (response.area.mean(energies) if exposure is None else exposure)
    if by_angle is None:
        by_angle = response.area.at(energies, angle_steps(response))
    return Emission(
        response,
        edges,
        expected.sum(axis=(1, 2)),
        Choice.of(expected.reshape(len(fluxes), len(response.types) * len(energies))),
        Choice.of(by_angle.swapaxes(1, 2).reshape(-1, _COS_STEPS)),
    )


def draw_photons(rng: np.random.Generator, emission: Emission, source: Integers, true: Floats) -> Drawn:
    """One photon for each entry of `source`, scattered about the unit vectors `true` (n, 3)."""
    count, edges, psf = len(source), emission.edges, emission.response.psf
    both = emission.type_and_energy.draw(rng, source)
    kind, column = np.divmod(both, len(edges) - 1)
    energy = edges[column] * np.exp(np.diff(np.log(edges))[column] * rng.random(count))
    step = emission.angle.draw(rng, both) + rng.random(count)
    cos_min = emission.response.area.cos_min
    cos_theta = cos_min + step * ((1 - cos_min) / _COS_STEPS)

    king = psf.king[kind, *psf.cell(energy, cos_theta)]
    core = rng.random(count) < king[:, 0]
    sigma = np.where(core, king[:, 1], king[:, 3]) * psf_scale(psf.scale[kind], energy)
    gamma = np.maximum(np.where(core, king[:, 2], king[:, 4]), 1 + 1e-6)
    # Invert the fraction outside r, (1 + r²/w)^(1−γ), of a profile that ends at the antipode.
    width = 2 * gamma * sigma**2
    last = np.exp((1 - gamma) * np.log1p(_DIAMETER**2 / width))
    beyond = 1 - (1 - last) * rng.random(count)
    offset = np.minimum(np.sqrt(width * np.expm1(np.log(beyond) / (1 - gamma))), _DIAMETER)
    return Drawn(displace(true, offset, 2 * np.pi * rng.random(count)), energy, cos_theta, kind, offset)


def draw_other_types(rng: np.random.Generator, drawn: Drawn, other: Response) -> Integers:
    """Each photon's type in another partition, with odds of area × PSF at its offset.

    The photons of each of these types then follow that type's PSF too.
    """
    row, column = other.psf.cell(drawn.energy, drawn.cos_theta)
    log_energies, cos = other.area.log_energies, other.area.cos_theta
    at_energy = np.searchsorted(centres(log_energies), np.log10(drawn.energy))
    at_angle = np.searchsorted(centres(cos), drawn.cos_theta)
    odds = []
    for kind in range(len(other.types)):
        size = psf_scale(other.psf.scale[kind], drawn.energy)
        density = profile.density(other.psf.king[kind][row, column], drawn.offset / size) / size**2
        odds.append((other.area.table[kind][at_angle, at_energy] + 1e-9) * density)
    sums = np.cumsum(odds, axis=0)
    return (sums[:-1] < rng.random(len(row)) * sums[-1]).sum(axis=0)


def displace(vectors: Floats, chord: Floats, azimuth: Floats) -> Floats:
    """Move each unit vector by a chord, in the direction `azimuth` (radians from an arbitrary zero)."""
    x, y, z = vectors.T
    # A basis of the tangent plane that is regular at both poles.
    sign = np.copysign(1.0, z)
    a = -1 / (sign + z)
    along, across = 1 - chord**2 / 2, chord * np.sqrt(1 - chord**2 / 4)
    turn = azimuth.astype(np.float32)
    u, v = across * np.cos(turn), across * np.sin(turn)
    mixed = a * (sign * u * x + v * y)
    return np.array(
        [along * x + u + x * mixed, along * y + sign * v + y * mixed, along * z - sign * u * x - v * y]
    ).T
