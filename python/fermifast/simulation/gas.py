"""Galactic emission that follows a map of the dust's reddening, E(B−V)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from ..io.atomic import PathLike
from ..io.cubes import healpix_grid, open_fits, reading
from ..sky.frames import Floats
from ..sky.grids import HealpixGrid

# Photons/cm²/s/sr in this band are FLOOR + g × error, with g a power law between these nodes of E(B−V).
# Up to 34 magnitudes, the nodes come from 11 years of the LAT's counts.
GAS_BAND_MEV = (2e3, 2e4)
FLOOR = 0.07e-6
REDDENING = np.array([0.003, 0.9, 1.8, 3.5, 7, 14, 34, 400])
EMISSION = 1e-6 * np.array([0.0144, 4.1, 6.9, 11, 18, 29, 50, 200])
GAS_ERROR_RMS = 0.12

# The 28 energies of gll_iem_v07, in MeV.
PLANE_ENERGIES = 50 * 1.2996566 ** np.r_[0:18, 19:38:2]
# ln dN/dE in powers of log₁₀(E/GeV): within 2.2% of gll_iem_v07's mean over 340 deg² round the Crab.
_SPECTRUM = (0, -5.130661, -1.134294, 0.328483, -0.014495, 0.017577, 0.050538, -0.039609, 0.006937)
_DIRECTIONS_AT_ONCE = 500_000


def power_laws(nodes: Floats, values: Floats) -> Callable[[Floats], Floats]:
    """The function that is a power law between the nodes. The first and last ones continue outwards."""
    x, y = np.log(nodes), np.log(values)
    slopes = np.diff(y) / np.diff(x)

    def function(at: Floats) -> Floats:
        piece = np.searchsorted(nodes[1:-1], at)
        return np.exp(y[piece] + slopes[piece] * (np.log(at) - x[piece]))

    return function


def gas_spectrum(energies: Floats) -> Floats:
    """The density per MeV for a flux of 1 in the band. A cube on `PLANE_ENERGIES` holds it exactly."""
    planes = np.exp(np.polynomial.polynomial.polyval(np.log10(PLANE_ENERGIES / 1e3), _SPECTRUM))
    density, fine = power_laws(PLANE_ENERGIES, planes), np.geomspace(*GAS_BAND_MEV, 500)
    return density(energies) / np.trapezoid(density(fine), fine)


@dataclass(frozen=True)
class Gas:
    """E(B−V) in magnitudes over the whole sky."""

    grid: HealpixGrid
    reddening: Floats

    def intensity(self, glon: Floats, glat: Floats, error: Floats | float) -> Floats:
        """Photons/cm²/s/sr in the band, for a list of directions."""
        reddening = np.empty(len(glon))
        for first in range(0, len(glon), _DIRECTIONS_AT_ONCE):
            rows = slice(first, first + _DIRECTIONS_AT_ONCE)
            reddening[rows] = self.grid.stencil(glon[rows], glat[rows], galactic=True).apply(self.reddening)
        return FLOOR + power_laws(REDDENING, EMISSION)(np.maximum(reddening, 1e-9)) * error


def read_gas(path: PathLike) -> Gas:
    """A HEALPix map: a plain array with ``NESTED`` and ``FRAME``, or the first column of a standard table."""
    with open_fits(path, "gas map") as hdus, reading(str(path), "gas map"):
        hdu = next((one for one in hdus if one.data is not None), None)
        if hdu is None or (hdu.is_image and hdu.data.ndim != 1):
            raise ValueError("it is not a HEALPix map")
        header = fits.Header(hdu.header, copy=True)
        if "NESTED" in header:
            header.setdefault("ORDERING", "NESTED" if header["NESTED"] else "RING")
        if not header.setdefault("COORDSYS", header.get("FRAME", "")):
            raise ValueError("it states its frame in neither COORDSYS nor FRAME")
        values = np.array(hdu.data if hdu.is_image else hdu.data.field(0), dtype=float).ravel()
        grid = healpix_grid(header, len(values), galactic=True)
        # Noise takes a measured map a little below zero; HEALPix marks a blank pixel with −1.6e30.
        if not ((values > -1) & (values < 1e4)).all():
            raise ValueError("it has blank pixels, or is not E(B-V) in magnitudes")
    return Gas(grid, values)
