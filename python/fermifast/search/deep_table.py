"""The columns of the deep method: from the core's measurements to photons, fluxes and their errors."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from .. import _core
from ..indexing.tree import Arrays
from ..sky.frames import Floats
from .columns import column, source_table
from .deep import BAND_BINS, DEFAULT_MIN_TS, Fit

FLUX = u.cm**-2 / u.s
ENERGY_FLUX = u.erg * FLUX
ERG_PER_MEV = u.MeV.to(u.erg)
# A source is confused when other sources give more than this fraction of the background under it.
CROWDED = 0.5
# What the energy bins and a spectrum's smooth shape leave, however many photons there are: a fraction of
# the flux, and a step in the index. A log-parabola only approximates a cut-off, so it leaves more.
MODEL_ERROR, CURVED_MODEL_ERROR = 0.01, 0.025

SHAPE_COLUMNS = {
    "semi_major": ("Semi-major axis of the 95% error ellipse", u.deg),
    "semi_minor": ("Semi-minor axis of the 95% error ellipse", u.deg),
    "position_angle": ("Of the major axis, east of north", u.deg),
    "extension": ("Sigma of a Gaussian source; 0 for a point", u.deg),
    "ts_extension": ("Gain in ts from an extension", None),
    "ts_cautious": ("ts if the background's error is five times larger", None),
}


def catalogue(fit: Fit, min_ts: float) -> Table:
    """One row for each source of the field above a TS. Unsorted and unnamed."""
    table = deep_table(fit, fit.measure(min_ts))
    return table[(table["ts"] > min_ts) & fit.field.searched.contains(table["ra"], table["dec"])]


def deep_table(fit: Fit, measured: _core.Measurements, with_limits: bool = False) -> Table:
    """One row for each measurement. Unsorted and unnamed."""
    values = measured.arrays()
    ra, dec = values["ra"], values["dec"]
    # A position that was held fixed has no error.
    for name in ("r95", "semi_major", "semi_minor", "position_angle"):
        values[name] = np.where(values["semi_major"] > 0, values[name], np.nan)
    flags = {"extended": values["extension"] > 0, "confused": values["crowding"] > CROWDED}
    flags |= {"clump": (values["ts_cautious"] < DEFAULT_MIN_TS) & (values["ts"] >= DEFAULT_MIN_TS)}
    flags |= {"curved": values["beta"] != 0}
    flags |= fit.field.body_flags(ra, dec, np.nan_to_num(values["r95"]) + values["extension"])
    table = source_table(
        ra, dec, values["r95"], values["ts"], values["n_photons"], fit.field.flags(ra, dec) | flags
    )
    spectra = _Spectra(fit, values)
    counts = values["counts"].reshape(len(ra), len(fit.energies))
    spectra.add(
        table, "n_source", counts, "Fitted photons, those outside the field included", None, with_limits
    )
    table["index"] = column(values["index"], "Photon index of a power law")
    table["index_err"] = column(
        np.where(values["index_err"] > 0, np.hypot(values["index_err"], spectra.model_error), np.nan),
        "Error of index",
    )
    table["beta"] = column(values["beta"], "Curvature of a log-parabola; 0 for a power law")
    table["alpha"] = column(spectra.slope_at_pivot, "Photon index of the fitted spectrum at pivot_energy")
    table["pivot_energy"] = column(spectra.pivot, "Energy at which the spectrum is best known", u.MeV)
    for name, (description, unit) in SHAPE_COLUMNS.items():
        table[name] = column(values[name], description, unit)
    if (flux := fit.fluxes(ra, dec, spectra.rates, counts)) is not None:
        spectra.add(table, "flux", flux, "Photon flux from EMIN to EMAX", FLUX, with_limits)
        spectra.add(
            table, "energy_flux", flux * fit.energies * ERG_PER_MEV, "Energy flux", ENERGY_FLUX, False
        )
        _add_bands(table, flux, values["bands"])
    return table


def deep_meta(fit: Fit) -> dict[str, Any]:
    """What a reader of those columns needs to know."""
    return {} if fit.exposure is None else {"BANDS": [float(f"{edge:.6g}") for edge in fit.band_edges]}


class _Spectra:
    """The fitted spectra on the model's energy bins, and sums over them with their errors."""

    def __init__(self, fit: Fit, values: Arrays) -> None:
        x = np.log(fit.energies / fit.pivot)
        slope, beta, self._covariance = values["slope"], values["beta"], values["covariance"]
        self.rates = np.exp((1 - slope[:, None] - beta[:, None] * x) * x)
        # Of ln(rate), by (ln_norm, slope, beta).
        self._gradient = np.stack([np.ones_like(x), -x, -x * x], axis=1)
        self.model_error = np.where(beta == 0, MODEL_ERROR, CURVED_MODEL_ERROR)
        self._overall = values["bands"][:, 0]
        variance = self._covariance[:, 1, 1]
        best = np.divide(self._covariance[:, 0, 1], variance, out=np.zeros(len(slope)), where=variance > 0)
        best = np.clip(np.nan_to_num(best), x[0], x[-1])
        self.pivot, self.slope_at_pivot = fit.pivot * np.exp(best), slope + 2 * beta * best

    def _bend(self, total: Floats, gradient: Floats) -> Floats:
        """What a linear error leaves out: a sum far from the pivot is exponential in the slope."""
        with np.errstate(divide="ignore", invalid="ignore"):
            step = np.abs((gradient * self._covariance[:, 1]).sum(axis=1)) / total
            step = np.clip(np.nan_to_num(step / np.sqrt(self._covariance[:, 1, 1])), 0, 1)
        return total * np.sqrt(np.maximum(np.expm1(step) ** 2 - step**2, 0))

    def add(
        self,
        table: Table,
        name: str,
        by_bin: Floats,
        description: str,
        unit: u.UnitBase | None,
        with_limit: bool,
    ) -> None:
        """Add the sum over bins as a column, with its error and, if asked, its upper limit."""
        total, gradient = by_bin.sum(axis=1), by_bin @ self._gradient
        error = np.sqrt(np.abs(np.einsum("ni,nij,nj->n", gradient, self._covariance, gradient)))
        error = np.hypot(error, np.hypot(self._bend(total, gradient), self.model_error * total))
        factor, factor_error, _, limit = self._overall.T
        # Near zero flux a logarithmic norm has no meaningful error; the linear factor has.
        faint = self._covariance[:, 1, 1] == 0
        table[name] = column(np.where(faint, total * factor, total), description, unit)
        table[f"{name}_err"] = column(np.where(faint, total * factor_error, error), f"Error of {name}", unit)
        if with_limit:
            table[f"{name}_ul"] = column(total * limit, f"95% upper limit on {name}", unit)


def _add_bands(table: Table, flux: Floats, bands: Floats) -> None:
    by_band = np.add.reduceat(flux, np.arange(0, flux.shape[1], BAND_BINS), axis=1)
    factor, error, ts, limit = np.moveaxis(bands[:, 1:].reshape(*by_band.shape, 4), -1, 0)
    table["band_flux"] = column(by_band * factor, "Photon flux in each of BANDS", FLUX)
    table["band_flux_err"] = column(by_band * error, "Error of band_flux", FLUX)
    table["band_flux_ul"] = column(by_band * limit, "95% upper limit on band_flux", FLUX)
    table["band_ts"] = column(ts, "ts in each of BANDS")
