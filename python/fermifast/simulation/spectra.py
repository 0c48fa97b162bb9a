"""Source spectra, in one form that holds all those of the LAT's catalogues."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..response.drawing import bin_energies, energy_grid
from ..sky.frames import Floats

# The band of 2FHL's fluxes.
HARD_BAND_MEV = (5e4, 2e6)


@dataclass(frozen=True)
class Spectra:
    """dN/dE = `density` · exp(−`index` x − `beta` x² − `cutoff` (e^(`sharpness` x) − 1)), x = ln(E/`pivot`).

    Each attribute has one value per source; `density` is in photons/cm²/s/MeV and `pivot` in MeV.
    """

    density: Floats
    pivot: Floats
    index: Floats
    beta: Floats
    cutoff: Floats
    sharpness: Floats

    @classmethod
    def of(
        cls,
        index: ArrayLike,
        *,
        density: ArrayLike = 1.0,
        pivot: ArrayLike = 1000.0,
        beta: ArrayLike = 0.0,
        cutoff: ArrayLike = 0.0,
        sharpness: ArrayLike = 1.0,
    ) -> "Spectra":
        """From values that broadcast. By default, power laws."""
        values = np.broadcast_arrays(density, pivot, index, beta, cutoff, sharpness)
        return cls(*(np.array(value, dtype=float, ndmin=1) for value in values))

    @property
    def curved(self) -> NDArray[np.bool_]:
        """Whether each is other than a power law."""
        return (self.beta != 0) | (self.cutoff != 0)

    @property
    def kinds(self) -> np.ndarray:
        """``pl``, ``lp`` or ``plec``, for each."""
        return np.select([self.cutoff != 0, self.beta != 0], ["plec", "lp"], "pl")

    def fluxes(self, edges: Floats) -> Floats:
        """Photons/cm²/s in each bin of a fine grid, as (source, bin)."""
        energies = bin_energies(edges)[:, None]
        x = np.log(energies / self.pivot)
        exponent = -self.index * x - self.beta * x**2 - self.cutoff * np.expm1(self.sharpness * x)
        return (self.density * np.exp(exponent) * energies).T * np.diff(np.log(edges))

    def with_flux(self, flux: ArrayLike, emin: float, emax: float) -> "Spectra":
        """The same shapes, with these photons/cm²/s between two energies."""
        now = self.fluxes(energy_grid(emin, emax)).sum(axis=1)
        return replace(self, density=self.density * np.asarray(flux) / np.where(now > 0, now, np.inf))


def catalogue_spectra(table: Table, label: str) -> Spectra | None:
    """The spectra of 3FGL, 4FGL, 3FHL or 2FHL; None if the table is none of these."""

    def column(name: str) -> Floats:
        if name not in table.colnames or table[name].dtype.kind not in "fiu" or table[name].ndim != 1:
            raise InputError(f"{label}: looks like a LAT catalogue, but has no numeric column {name}")
        return np.array(table[name], dtype=float)

    names = set(table.colnames)
    if {"Flux50", "Spectral_Index"} <= names:
        return Spectra.of(column("Spectral_Index")).with_flux(column("Flux50"), *HARD_BAND_MEV)
    if not {"SpectrumType", "Pivot_Energy"} <= names:
        return None
    kind = np.char.strip(np.asarray(table["SpectrumType"], dtype=str))
    parabola, cut = kind == "LogParabola", np.char.find(kind, "ExpCutoff") > 0
    if (unknown := ~(parabola | cut | (kind == "PowerLaw"))).any():
        raise InputError(f"{label}: row {unknown.argmax() + 1} has the unknown spectrum {kind[unknown][0]}")
    mev = 1000.0 if str(table["Pivot_Energy"].unit) == "GeV" else 1.0
    pivot = column("Pivot_Energy") * mev
    cutoff, sharpness = np.zeros(len(table)), np.ones(len(table))
    if "PL_Flux_Density" in names:
        sharpness, beta = column("PLEC_Exp_Index"), column("LP_beta")
        if "PLEC_IndexS" in names:  # from 4FGL-DR3 on, the slope and curvature at the pivot
            curvature = column("PLEC_ExpfactorS")
            cut_index, cutoff = column("PLEC_IndexS") - curvature / sharpness, curvature / sharpness**2
        else:
            cut_index, cutoff = column("PLEC_Index"), column("PLEC_Expfactor") * pivot**sharpness
        choices = [parabola, cut]
        index = np.select(choices, [column("LP_Index"), cut_index], column("PL_Index"))
        densities = [column("LP_Flux_Density"), column("PLEC_Flux_Density")]
        density = np.select(choices, densities, column("PL_Flux_Density"))
    else:
        density, index, beta = column("Flux_Density") / mev, column("Spectral_Index"), column("beta")
        if "Cutoff" in names or cut.any():
            sharpness = column("Exp_Index")
            cutoff = (pivot / column("Cutoff")) ** sharpness
        elif "PowerLaw_Index" in names:  # 3FHL
            index = np.where(parabola, index, column("PowerLaw_Index"))
    return Spectra.of(
        index,
        density=density,
        pivot=pivot,
        beta=np.where(parabola, beta, 0),
        cutoff=np.where(cut, cutoff, 0),
        sharpness=np.where(cut, sharpness, 1),
    )
