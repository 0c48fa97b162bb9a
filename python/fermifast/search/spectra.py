"""The core's fitted spectra as photons and fluxes."""

import math
from dataclasses import dataclass

import astropy.units as u
import numpy as np

from ..indexing.tree import Arrays
from ..model.spectra import ERG_PER_MEV
from ..sky.frames import Floats
from .deep import Fit

FLUX = u.cm**-2 / u.s
ENERGY_FLUX = u.erg * FLUX


@dataclass(frozen=True)
class Spectra:
    """Many spectra. Fluxes are NaN where there is no exposure.

    Attributes
    ----------
    index, beta, exp_index, pivot, dnde
        As in `Spectrum`.
    counts, flux, energy_flux
        By (source, energy bin, parameter): the derivatives by ln(norm), which are the values themselves,
        and by the index, beta and the cut-off's exponent. The counts are those of the whole sky.
    """

    index: Floats
    beta: Floats
    exp_index: Floats
    pivot: Floats
    dnde: Floats
    counts: Floats
    flux: Floats
    energy_flux: Floats

    @classmethod
    def of(cls, fit: Fit, ra: Floats, dec: Floats, values: Arrays, guess: bool = False) -> "Spectra":
        """From the core's column ``spectrum``. With `guess`, a usual exposure stands in for a missing one."""
        rows, folding = values["spectrum"], fit.folding
        ln_norm, index, beta, exp_index, ln_pivot = rows.T
        folded, pivot = fit.model.fold(ra, dec, rows), fit.model.pivot * np.exp(ln_pivot)
        scale = np.full(len(rows), np.nan)
        if guess or fit.exposure is not None:
            exposure = folding.exposure_at(ra, dec) if guess else folding.measured_exposure(ra, dec)
            with np.errstate(divide="ignore", invalid="ignore"):
                scale = folded["counts"][..., 0].sum(axis=1) / (folded["rates"][..., 0] * exposure).sum(
                    axis=1
                )
        per_rate = scale[:, None, None] * math.log(fit.edges[1] / fit.edges[0])
        # E times a spectrum is the spectrum of an index less by 1.
        energy_rates = fit.model.fold(ra, dec, rows - [0, 1, 0, 0, 0])["true_rates"] * pivot[:, None, None]
        fluxes = folded["true_rates"] * per_rate, energy_rates * per_rate * ERG_PER_MEV
        return cls(index, beta, exp_index, pivot, scale * np.exp(ln_norm) / pivot, folded["counts"], *fluxes)

    @property
    def kinds(self) -> np.ndarray:
        return np.where(self.beta == 0, "pl", np.where(self.exp_index == 0, "lp", "plec"))


def variance(gradient: Floats, covariance: Floats) -> Floats:
    """Of quantities with these derivatives by as many parameters as the covariances have."""
    gradient = gradient[:, : covariance.shape[1]]
    return np.abs(np.einsum("ni,nij,nj->n", gradient, covariance, gradient))
