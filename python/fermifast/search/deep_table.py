"""The columns of the deep method: from the core's measurements to photons, fluxes and their errors."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..indexing.tree import Arrays
from ..model.shapes import Shape
from ..runtime import notice
from ..sky.frames import Floats
from .columns import column, source_table
from .deep import BAND_BINS, DEFAULT_MIN_TS, LOWEST_MIN_TS, Fit
from .spectra import ENERGY_FLUX, FLUX, Spectra, variance

# A source is confused when other sources give more than this fraction of the background under it.
CROWDED = 0.5
# A row is a clump from this probability of being gas. The rest of a blind search's rows are then 98.5% true.
LIKELY_GAS = 0.16
# What the energy bins and a spectrum's smooth shape leave, however many photons there are: a fraction of
# the flux, and a step in the index.
MODEL_ERROR, INDEX_ERROR = 0.01, 0.005
# A band with less than this fraction of the flux of the one below holds mostly that one's dispersed photons.
STEEPEST = 1e-3
# 95% of a Gaussian lies below so many standard deviations.
LIMIT_ERRORS = 1.645

SHAPE_COLUMNS = {
    "semi_major": ("Semi-major axis of the 95% error ellipse", u.deg),
    "semi_minor": ("Semi-minor axis of the 95% error ellipse", u.deg),
    "position_angle": ("Of the major axis, east of north", u.deg),
    "extension": ("Sigma of a Gaussian, or the size of a disk or template; 0 for a point", u.deg),
    "ts_extension": ("Gain in ts from an extension", None),
    "ts_cautious": ("ts if the background's error is five times larger", None),
}


def catalogue(fit: Fit, min_ts: float, values: Arrays | None = None) -> Table:
    """One row for each source of the field above a TS, from `values` if they are measured already.

    Unsorted; only known sources are named.
    """
    table = deep_table(fit, fit.measure(min_ts) if values is None else values, as_sources=True)
    return table[(table["ts"] > min_ts) & fit.field.searched.contains(table["ra"], table["dec"])]


def deep_table(fit: Fit, values: Arrays, with_limits: bool = False, as_sources: bool = False) -> Table:
    """One row for each measurement. With `as_sources`, known ones have their names and error circles."""
    values, known, numbers = dict(values), fit.known, values["known"]
    ra, dec, is_placed = values["ra"], values["dec"], values["semi_major"] > 0
    # A position that was held fixed has no error.
    for name in ("r95", "semi_major", "semi_minor", "position_angle"):
        values[name] = np.where(is_placed, values[name], np.nan)
    shapes, templates = np.where(values["extension"] > 0, "gaussian", "point"), None
    is_new = np.zeros(len(ra), bool)
    if known is not None:
        given = known.values("shape", numbers, Shape()).tolist()
        shapes = np.where(numbers < 0, shapes, np.array([shape.kind for shape in given], str))
        values["extension"] = np.where(numbers < 0, values["extension"], [shape.size for shape in given])
        templates = np.array([str(shape.template or "") for shape in given], str)
        if as_sources:
            values["r95"] = np.where(is_placed, values["r95"], known.values("r95", numbers, np.nan))
            is_new = _are_new(fit, numbers)
    spectra = Spectra.of(fit, ra, dec, values)
    flags = {"extended": shapes != "point", "confused": values["crowding"] > CROWDED}
    flags |= {"clump": (values["p_gas"] > LIKELY_GAS) & (values["ts"] >= DEFAULT_MIN_TS)}
    flags |= {"curved": spectra.beta != 0, "new": is_new, "unconverged": values["converged"] == 0}
    flags |= fit.field.body_flags(ra, dec, np.nan_to_num(values["r95"]) + values["extension"])
    table = source_table(
        ra, dec, values["r95"], values["ts"], values["n_photons"], fit.field.flags(ra, dec) | flags
    )
    if known is not None and as_sources:
        table["name"] = known.values("name", numbers, "")
    sums = _Sums(table, values)
    sums.add(
        "n_source", spectra.counts, "Fitted photons, those outside the field included", None, with_limits
    )
    table["index"] = column(values["index"], "Photon index of a power law")
    is_fitted = (values["index_err"] > 0) & (values["scaled"] == 0)
    table["index_err"] = column(
        np.where(is_fitted, np.hypot(values["index_err"], INDEX_ERROR), np.nan),
        "Error of index",
    )
    table["beta"] = column(spectra.beta, "Half the spectrum's curvature at pivot_energy; 0 for a power law")
    table["alpha"] = column(spectra.index, "Photon index of the fitted spectrum at pivot_energy")
    table["pivot_energy"] = column(spectra.pivot, "Energy at which the spectrum is best known", u.MeV)
    for name, (description, unit) in SHAPE_COLUMNS.items():
        table[name] = column(values[name], description, unit)
    if fit.exposure is not None:
        sums.add("flux", spectra.flux, "Photon flux from EMIN to EMAX", FLUX, with_limits)
        sums.add("energy_flux", spectra.energy_flux, "Energy flux", ENERGY_FLUX, False)
        _add_bands(table, spectra.flux[..., 0], values["bands"])
        at_pivot = spectra.dnde[:, None, None] * [1, 0, 0, 0]
        sums.add("dnde", at_pivot, "dN/dE at pivot_energy", FLUX / u.MeV, False)
    table["ts_plain"] = column(values["ts_plain"], "ts with no weights for the background's error")
    table["p_gas"] = column(
        np.where(values["ts"] >= LOWEST_MIN_TS, values["p_gas"], np.nan),
        "Probability of being a clump of gas",
    )
    table["extension_err"] = column(values["extension_err"], "Error of a fitted extension", u.deg)
    table["shape"] = column(shapes, "point, gaussian, disk or template")
    if templates is not None:
        table["template"] = column(templates, "File name of the template")
    table["spectrum"] = column(spectra.kinds, "pl, lp or plec")
    table["exp_index"] = column(spectra.exp_index, "Exponent of the cut-off; 0 without one")
    for k, name in enumerate(("alpha", "beta", "exp_index"), 1):
        errors = np.sqrt(np.abs(values["covariance"][:, k, k]))
        table[f"{name}_err"] = column(np.where(errors > 0, errors, np.nan), f"Error of {name}")
    return table


def deep_meta(fit: Fit) -> dict[str, Any]:
    """What a reader of those columns needs to know."""
    return {} if fit.exposure is None else {"BANDS": [float(f"{edge:.6g}") for edge in fit.band_edges]}


def mention_unconverged(table: Table) -> None:
    """Say so if any row's fit did not converge."""
    if count := np.count_nonzero(np.char.find(np.asarray(table["flags"], str), "unconverged") >= 0):
        notice(
            f"the fit did not converge for {count:,} of {len(table):,} rows, which are flagged unconverged"
        )


def _are_new(fit: Fit, numbers: Floats) -> np.ndarray:
    """A saved model remembers which of its sources its own catalogue lacked."""
    start = fit.dataset.start
    assert fit.known is not None and start is not None
    remembers = fit.dataset.start_origin == "model" and "KNOWN" in start.meta
    return fit.known.values("is_new", numbers, True) if remembers else numbers < 0


class _Sums:
    """Adds sums over the energy bins to a table, with their errors."""

    def __init__(self, table: Table, values: Arrays) -> None:
        self._table, self._covariance = table, values["covariance"]
        self._overall, self._is_scaled = values["bands"][:, 0], values["scaled"] > 0

    def _bend(self, total: Floats, gradient: Floats) -> Floats:
        """What a linear error leaves out: a sum far from the pivot is exponential in the index."""
        with np.errstate(divide="ignore", invalid="ignore"):
            step = np.abs((gradient * self._covariance[:, 1]).sum(axis=1)) / total
            step = np.clip(np.nan_to_num(step / np.sqrt(self._covariance[:, 1, 1])), 0, 1)
        return total * np.sqrt(np.maximum(np.expm1(step) ** 2 - step**2, 0))

    def add(
        self, name: str, by_bin: Floats, description: str, unit: u.UnitBase | None, with_limit: bool
    ) -> None:
        """`by_bin` is laid out as in `Spectra`."""
        gradient, table = by_bin.sum(axis=1), self._table
        total, error = gradient[:, 0], np.sqrt(variance(gradient, self._covariance))
        # A spectrum that was held has no error.
        error[error == 0] = np.nan
        error = np.hypot(error, np.hypot(self._bend(total, gradient), MODEL_ERROR * total))
        # Near zero flux a logarithmic norm has no meaningful error; the linear factor has.
        factor, factor_error, _, limit = self._overall.T
        table[name] = column(np.where(self._is_scaled, total * factor, total), description, unit)
        error = np.where(self._is_scaled, total * factor_error, error)
        table[f"{name}_err"] = column(error, f"Error of {name}", unit)
        if with_limit:
            # The core's limit holds the spectrum's shape, which the error does not.
            limit = np.fmax(total * limit, np.asarray(table[name]) + LIMIT_ERRORS * error)
            table[f"{name}_ul"] = column(limit, f"95% upper limit on {name}", unit)


def _add_bands(table: Table, flux: Floats, bands: Floats) -> None:
    by_band = np.add.reduceat(flux, np.arange(0, flux.shape[1], BAND_BINS), axis=1)
    by_band[:, 1:][np.logical_or.accumulate(by_band[:, 1:] < STEEPEST * by_band[:, :-1], axis=1)] = np.nan
    factor, error, ts, limit = np.moveaxis(bands[:, 1:].reshape(*by_band.shape, 4), -1, 0)
    table["band_flux"] = column(by_band * factor, "Photon flux in each of BANDS", FLUX)
    table["band_flux_err"] = column(by_band * error, "Error of band_flux", FLUX)
    table["band_flux_ul"] = column(by_band * limit, "95% upper limit on band_flux", FLUX)
    table["band_ts"] = column(ts, "ts in each of BANDS")
