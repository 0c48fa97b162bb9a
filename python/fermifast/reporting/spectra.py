"""A catalogue's fitted spectra and band fluxes, in the columns that `sed` gives them."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Table

from ..comparison.sources import Sources
from ..estimators.flux_points import CURVE_POINTS, DETECTED_TS, HARDEST, MOST_FALL, SOFTEST
from ..io.table_columns import numbers, setting
from ..model.catalogues import table_spectra
from ..model.spectra import integrate, ln_shape
from ..sky.frames import Floats
from .series import Series

# MeV: the range of a spectrum whose table states none.
USUAL_RANGE = (100.0, 1e6)
BAND_COLUMNS = ("band_flux", "band_flux_err", "band_flux_ul", "band_ts")
# The information on each parameter, in units of its stated error, that stands in where the bands give none.
LEAST_INFORMATION = 0.01
STEP = 1e-4


def energy_range(table: Table) -> tuple[float, float]:
    """That of the table's fluxes, in MeV."""
    low, high = setting(table, "EMIN") or 0, setting(table, "EMAX") or 0
    return (low, high) if 0 < low < high else USUAL_RANGE


def has_spectra(table: Table) -> bool:
    """Whether a table has the parameters of fitted spectra. Without an exposure they have no norm."""
    return {"alpha", "beta", "pivot_energy"} <= set(table.colnames)


def catalogue_spectra(sources: Sources, rows: Sequence[int]) -> dict[int, Series]:
    """Of those rows that have a flux or a limit. A table without bands gives NaN for their values."""
    if not has_spectra(sources.table) or not len(rows):
        return {}
    table = sources.table[list(rows)]
    norm, index, pivot, beta, exp_index = table_spectra(table)[1]
    edges, (flux, error, limit, ts) = _bands(table)
    low, high, shape = edges[:-1], edges[1:], np.array([index, beta, exp_index])
    centre, energies = np.sqrt(low * high), np.geomspace(low, high, CURVE_POINTS, axis=1)

    def ln_dnde(energy: Floats, parameters: Floats = shape) -> Floats:
        """By (row, band, energy), less its value at the pivot."""
        return ln_shape(np.log(energy / pivot[:, None, None]), *parameters[..., None, None])

    def slopes(energy: Floats) -> Floats:
        """The changes of ln(dN/dE) from one error of each parameter, along a new last axis."""
        here = ln_dnde(energy)
        nudged = [(ln_dnde(energy, shape + step[:, None]) - here) / STEP for step in STEP * np.eye(3)]
        return np.stack([np.ones_like(here), *nudged], axis=-1) * errors[:, None, None]

    with np.errstate(all="ignore"):
        errors = np.column_stack([numbers(table, f"{n}_err") for n in ("dnde", "alpha", "beta", "exp_index")])
        errors[:, 0] /= norm
        errors = np.nan_to_num(errors, posinf=0)
        at_centre = ln_dnde(centre[:, None])
        widths = integrate(lambda energy: np.exp(ln_dnde(energy) - at_centre), low, high)
        expected = norm[:, None] * np.exp(at_centre[..., 0]) * widths
        # Far beyond a cut-off the spectrum says nothing of a band's centre, and a power law stands in.
        local = (at_centre - ln_dnde(centre[:, None] * np.exp(STEP))) / STEP
        gentle = np.clip(local, HARDEST, SOFTEST)
        of_law = integrate(lambda energy: (energy / centre[:, None]) ** -gentle, low, high)
        per_flux = centre**2 / np.where((gentle == local)[..., 0], widths, of_law)
        # Further still, the core's floor on the rates makes a band's flux and limit far too small.
        ln_rate = ln_dnde(energies) + np.log(energies)
        has_fallen = ln_rate.max(axis=2) < ln_rate.max(axis=(1, 2))[:, None] - MOST_FALL
        flux, error, limit = (np.where(has_fallen, np.nan, values) for values in (flux, error, limit))

        is_seen = ~(numbers(table, "ts") < DETECTED_TS) & (norm > 0)
        curve = np.where(is_seen, norm, np.nan)[:, None, None] * np.exp(ln_dnde(energies)) * energies**2
        linked = _correlations(slopes(centre[:, None])[:, :, 0], expected / error, beta != 0)
        spread = np.sqrt(np.einsum("nbei,nij,nbej->nbe", *(steps := slopes(energies), linked), steps))
        by_band = {"ts": ts, "is_ul": ~(ts >= DETECTED_TS), "flux": flux, "flux_err": error, "flux_ul": limit}
        by_band |= {"e2dnde": flux * per_flux, "e2dnde_ul": limit * per_flux}
        by_band |= {"e2dnde_errn": np.minimum(error, flux) * per_flux, "e2dnde_errp": error * per_flux}
        by_band |= {"fit_e2dnde": curve, "fit_e2dnde_err": curve * spread}
    shared, meta = {"e_min": low, "e_max": high, "e_ref": centre, "fit_energy": energies}, dict(table.meta)
    found = {}
    for k in np.flatnonzero(is_seen | (limit > 0).any(axis=1)).tolist():
        name = str(sources.names[rows[k]])
        own = {"name": np.full(len(low), name), **shared} | {key: one[k] for key, one in by_band.items()}
        found[rows[k]] = Series(name, own, meta)
    return found


def _bands(table: Table) -> tuple[Floats, list[Floats]]:
    """The edges, and `BAND_COLUMNS` by (row, band)."""
    stated = np.atleast_1d(table.meta.get("BANDS", []))
    shape = len(table), len(stated) - 1
    is_usable = stated.dtype.kind in "if" and len(stated) > 1 and (np.diff(stated, prepend=0) > 0).all()
    columns = [table[name] for name in BAND_COLUMNS if name in table.colnames]
    columns = [one for one in columns if one.dtype.kind == "f" and one.size == shape[0] * shape[1]]
    if is_usable and len(columns) == len(BAND_COLUMNS):
        return stated.astype(float), [np.asarray(one, float).reshape(shape) for one in columns]
    edges = np.geomspace(*energy_range(table), 5)
    return edges, [np.full((len(table), len(edges) - 1), np.nan)] * len(BAND_COLUMNS)


def _correlations(slopes: Floats, precision: Floats, is_curved: np.ndarray) -> Floats:
    """Between the parameters, which a catalogue does not store: those of a fit to its bands.

    A power law has none at its pivot. `precision` is each band's expected flux over its error.
    """
    scaled = np.nan_to_num(slopes * precision[..., None], posinf=0, neginf=0) * is_curved[:, None, None]
    information = scaled.transpose(0, 2, 1) @ scaled + LEAST_INFORMATION * np.eye(slopes.shape[-1])
    covariance = np.linalg.pinv(np.nan_to_num(information), hermitian=True)
    errors = np.sqrt(np.einsum("nii->ni", covariance))
    return np.nan_to_num(covariance / errors[:, None] / errors[..., None])
