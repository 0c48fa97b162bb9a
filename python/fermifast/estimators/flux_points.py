"""The fluxes of measured sources in bands, as a likelihood SED of the gamma-astro-data-formats."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from astropy.table import Table

from .. import _core
from ..indexing.tree import Arrays
from ..model.spectra import integrate, ln_shape
from ..runtime import reporting, thread_count
from ..search.columns import column, flag_text
from ..search.deep import Fit
from ..search.spectra import FLUX, Spectra, variance
from ..sky.frames import Floats
from .bands import cuts_bins, suited_edges

# A band or a source with a lower TS has only a limit.
DETECTED_TS = 4.0
# Where the fitted spectrum is steeper or harder than this across a whole band, a log-parabola with this
# index at the band's edge stands in. Far beyond a cut-off, a limit would otherwise say nothing of the centre.
HARDEST, SOFTEST, GENTLE_BETA = 0.0, 5.0, 0.25
# So it does where ln(E dN/dE) has fallen this far from its peak, since the core holds rates above a floor.
MOST_FALL = 20.0
# dN/dE that stands for none.
LEAST_DNDE = 1e-60
# The fitted spectrum is stored at so many energies in each band.
CURVE_POINTS = 9
META = {"EXTNAME": "FLUXPOINTS", "SED_TYPE": "likelihood", "UL_CONF": 0.95}


@dataclass(frozen=True)
class Target:
    """The sum of some measurements, by their numbers. `source` is its row among the user's positions."""

    name: str
    source: int
    parts: Sequence[int]


@dataclass(frozen=True)
class _Curves:
    """Spectra as rows of ln(dN/dE at the pivot), index, beta, the cut-off's exponent and ln(pivot in MeV)."""

    rows: Floats

    def ln_parts(self, energies: Floats) -> Floats:
        """ln dN/dE, with the spectra along a new last axis."""
        ln_norm, *shape, ln_pivot = self.rows.T
        return ln_norm + ln_shape(np.log(energies)[..., None] - ln_pivot, *shape)

    def __call__(self, energies: Floats) -> Floats:
        """The sum's dN/dE."""
        return np.asarray(np.exp(self.ln_parts(energies)).sum(axis=-1))

    def in_band(self, low: float, high: float, lowest: float) -> "_Curves":
        """The same, or a gentler spectrum in their place. `lowest` is the photons' lowest energy."""
        peak = self.ln_parts(energies := np.geomspace(lowest / 3, high, 30)) + np.log(energies)[:, None]
        for edge, is_low in ((low, True), (high, False)):
            parts = self.ln_parts(edge * np.exp([0, 1e-3]))
            here, above = np.logaddexp.reduce(parts, axis=1)
            index, has_fallen = (here - above) / 1e-3, here + np.log(edge) < peak.max() - MOST_FALL
            if (index > SOFTEST or has_fallen) if is_low else index < HARDEST:
                gentle = [-np.inf, np.clip(index, HARDEST, SOFTEST), GENTLE_BETA, 0, np.log(edge)]
                rows = np.tile(gentle, (len(self.rows), 1))
                rows[parts[0].argmax(), 0] = max(here, np.log(LEAST_DNDE))
                return _Curves(rows)
        return self


@dataclass(frozen=True)
class _Plan:
    """One target's bands. The core reads `parts`, `bands` and `spectra`, which is in its own units."""

    parts: list[int]
    bands: Floats
    spectra: Floats
    fitted: _Curves
    references: list[_Curves]
    is_seen: bool


def flux_points(
    fit: Fit, measured: _core.Measurements, targets: Sequence[Target], edges: Floats | None = None
) -> Table:
    """One row for each target and band. Without `edges`, each target has the bands that suit it.

    If the edges cut bins, the fit must hold the dataset's own photons.
    """
    values = measured.arrays()
    spectra = Spectra.of(fit, values["ra"], values["dec"], values, guess=True)
    plans = [_plan(fit, values, spectra, list(target.parts), edges) for target in targets]
    energy = fit.dataset.column("energy") if cuts_bins(edges, fit.edges) else np.empty(0, np.float32)
    with reporting("fitting the bands") as report:
        points = _core.flux_points(fit.model, fit.sky, energy, measured, plans, thread_count(), report)
    which = np.repeat(np.arange(len(plans)), [len(plan.bands) for plan in plans])
    ra, dec = (values[name][[plan.parts[0] for plan in plans]] for name in ("ra", "dec"))
    flags = {name: raised[which] for name, raised in fit.field.flags(ra, dec).items()}
    # Beyond the field only wings are seen, which give no reliable flux or limit.
    for name in points.keys() - {"reference", "norm_scan"}:
        points[name][flags["outside"]] = np.nan
    table = Table({"name": column(np.array([target.name for target in targets])[which], "The target's name")})
    table["source"] = column(np.array([target.source for target in targets])[which], "Row of the positions")
    table["ra"] = column(ra[which], "Right ascension (ICRS)", u.deg)
    table["dec"] = column(dec[which], "Declination (ICRS)", u.deg)
    low, high = np.concatenate([plan.bands for plan in plans]).T
    table["e_min"] = column(low, "Lower edge of the band, in measured energy", u.MeV)
    table["e_max"] = column(high, "Upper edge of the band", u.MeV)
    table["e_ref"] = column(np.sqrt(low * high), "Geometric mean of the edges", u.MeV)
    table["ts"] = column(points["ts"], "Test statistic of the target in this band")
    table["is_ul"] = column(~(points["ts"] >= DETECTED_TS), "Whether only the upper limit should be used")
    _add_scaled(table, points, "norm", np.ones(len(table)), "Factor on the reference spectrum", None)
    _add_scaled(table, points, "n_source", points["photons"], "Fitted photons, those outside included", None)
    if fit.exposure is not None:
        is_exposed = np.isfinite(fit.folding.measured_exposure(ra, dec)[:, 0])[which]
        _add_fluxes(table, points, plans, np.where(is_exposed, points["reference"], np.nan))
        _add_curves(table, plans, values["covariance"], is_exposed & ~flags["outside"])
        flags["no_exposure"] = ~is_exposed & ~flags["outside"]
    flags["upper_limit"] = points["ts"] < DETECTED_TS
    flags["unconverged"] = np.array([not values["converged"][plan.parts].all() for plan in plans])[which]
    table["flags"] = column(flag_text(flags, len(table)), "Warnings, joined by commas")
    table["stat"] = column(points["ts"] * 0, "-2 ln L at the best norm, from which the others are counted")
    table["stat_null"] = column(points["ts"].copy(), "-2 ln L with no source")
    table["norm_scan"] = column(points["norm_scan"], "The norms of stat_scan")
    table["stat_scan"] = column(points["stat_scan"], "-2 ln L, with the neighbours and the background free")
    return table


def _plan(fit: Fit, values: Arrays, spectra: Spectra, parts: list[int], edges: Floats | None) -> _Plan:
    rows, ts = values["spectrum"][parts], values["ts"][parts]
    if edges is None:
        edges = suited_edges(fit.edges, spectra.counts[parts, :, 0].sum(axis=0), ts.max())
    ln_pivot = np.log(fit.model.pivot)
    # A norm in the core's units is E·dN/dE at the pivot, times an exposure.
    ln_exposure = rows[:, 0] - np.log(spectra.dnde * spectra.pivot)[parts]
    fitted = np.c_[np.log(spectra.dnde[parts]), rows[:, 1:4], rows[:, 4] + ln_pivot]
    if not (is_seen := bool(ts.max() >= DETECTED_TS)):
        # Such a source's norm may be next to nothing, so its limit gives the reference.
        fitted[:, 0] += np.log(np.fmax(values["bands"][parts, 0, 3], 1))
    bands = np.c_[edges[:-1], edges[1:]]
    references = [_Curves(fitted).in_band(low, high, fit.edges[0]) for low, high in bands]
    own = np.array([one.rows for one in references])
    own[..., 0] += own[..., 4] + ln_exposure
    own[..., 4] -= ln_pivot
    return _Plan(parts, bands, own.reshape(-1, 5), _Curves(fitted), references, is_seen)


def _add_scaled(
    table: Table, points: Arrays, name: str, reference: Floats, description: str, unit: u.UnitBase | None
) -> None:
    """A quantity that is proportional to the norm, with its errors and its limit."""
    down, up = points["norm_errn"], points["norm_errp"]
    # An interval that ends at zero has no lower error to take the mean with.
    error = np.where(down < points["norm"], (down + up) / 2, up)
    table[name] = column(points["norm"] * reference, description, unit)
    table[f"{name}_err"] = column(error * reference, f"Error of {name}", unit)
    table[f"{name}_errn"] = column(down * reference, f"Lower error of {name}", unit)
    table[f"{name}_errp"] = column(up * reference, f"Upper error of {name}", unit)
    table[f"{name}_ul"] = column(points["norm_ul"] * reference, f"95% upper limit on {name}", unit)


def _add_fluxes(table: Table, points: Arrays, plans: list[_Plan], factor: Floats) -> None:
    def of(spectrum: _Curves, band: Floats) -> list[Floats]:
        energy_flux = integrate(lambda energies: energies * spectrum(energies), *band)
        return [spectrum(np.sqrt(band.prod())), integrate(spectrum, *band), energy_flux]

    rows = [of(*pair) for plan in plans for pair in zip(plan.references, plan.bands, strict=True)]
    dnde, flux, energy_flux = np.array(rows).T * factor
    table["ref_dnde"] = column(dnde, "dN/dE of the reference spectrum at e_ref", FLUX / u.MeV)
    table["ref_flux"] = column(flux, "Its photon flux in the band", FLUX)
    table["ref_eflux"] = column(energy_flux, "Its energy flux in the band", FLUX * u.MeV)
    _add_scaled(table, points, "flux", flux, "Photon flux in the band", FLUX)
    _add_scaled(table, points, "eflux", energy_flux, "Energy flux in the band", FLUX * u.MeV)
    _add_scaled(table, points, "dnde", dnde, "dN/dE at e_ref", FLUX / u.MeV)
    _add_scaled(table, points, "e2dnde", dnde * table["e_ref"].data ** 2, "E^2 dN/dE at e_ref", FLUX * u.MeV)


def _add_curves(table: Table, plans: list[_Plan], covariance: Floats, is_usable: np.ndarray) -> None:
    """The fitted spectrum and its error, sampled across each band; NaN for a target that is not seen."""
    energies = np.geomspace(table["e_min"].data, table["e_max"].data, CURVE_POINTS, axis=1)
    curve, error, first = np.full(energies.shape, np.nan), np.full(energies.shape, np.nan), 0
    for plan in plans:
        rows = slice(first, first := first + len(plan.bands))
        if plan.is_seen and is_usable[rows].all():
            curve[rows] = energies[rows] ** 2 * plan.fitted(energies[rows])
            if len(plan.parts) == 1:
                relative = _error_of_one(plan.fitted, covariance[plan.parts], energies[rows].ravel())
            else:
                relative = _error_of_sum(table[rows], energies[rows].ravel())
            error[rows] = curve[rows] * relative.reshape(-1, CURVE_POINTS)
    table["fit_energy"] = column(energies, "Energies across the band", u.MeV)
    table["fit_e2dnde"] = column(curve, "E^2 dN/dE there of the spectrum fitted to all bands", FLUX * u.MeV)
    table["fit_e2dnde_err"] = column(error, "Error of fit_e2dnde", FLUX * u.MeV)


def _error_of_one(spectrum: _Curves, covariance: Floats, energies: Floats) -> Floats:
    step = 1e-5
    nudged = replace(spectrum, rows=spectrum.rows + step * np.eye(4, 5))
    gradient = (nudged.ln_parts(energies) - spectrum.ln_parts(energies)) / step
    return np.sqrt(variance(gradient, np.repeat(covariance, len(energies), axis=0)))


def _error_of_sum(rows: Table, energies: Floats) -> Floats:
    """Blended parts err in opposite ways. Their sum is known as well as a log-parabola through its bands."""
    is_used = np.asarray(rows["norm_err"] > 0)
    centres, errors = (rows[name].data[is_used] for name in ("e_ref", "norm_err"))
    at_bands, wanted = (np.vander(np.log(x / energies[0]), min(3, len(errors))) for x in (centres, energies))
    covariance = np.linalg.pinv(at_bands.T @ (at_bands / errors[:, None] ** 2))
    return np.sqrt(np.abs(((wanted @ covariance) * wanted).sum(axis=1)))
