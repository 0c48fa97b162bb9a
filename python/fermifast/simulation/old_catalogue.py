"""What an observer knows beforehand: an earlier, imperfect release of the catalogue that is simulated."""

from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from ..errors import InputError
from ..io.cubes import open_fits, reading
from ..io.tables import table_label
from ..response.drawing import bin_energies, energy_grid
from ..sky.frames import Floats, icrs_to_galactic, lonlat_to_vector, vector_to_lonlat
from .spectra import catalogue_spectra

# The spreads of ln flux density at the pivot, and of the index.
FLUX_ERROR, INDEX_ERROR = 0.3, 0.1
R95_PER_SIGMA = np.sqrt(-2 * np.log(0.05))
_INDICES = ("PL_Index", "LP_Index", "PLEC_IndexS", "PLEC_Index")
# Columns that are in proportion to the flux; so are their errors.
_FLUXES = (
    "PL_Flux_Density",
    "LP_Flux_Density",
    "PLEC_Flux_Density",
    "Flux_Peak",
    "Flux_History",
    "Flux_Band",
    "nuFnu_Band",
)
# The band in MeV of each integral, and its power of the energy.
_INTEGRALS = {"Flux1000": (1e3, 1e5, 0), "Energy_Flux100": (1e2, 1e5, 1)}


def old_catalogue(rng: np.random.Generator, path: Any) -> fits.HDUList:
    """A 4FGL file with only its first release's rows and the extended sources, and with errors added."""
    label = table_label(path, "")
    if not label:
        raise InputError("--old-catalog needs the file of a 4FGL catalogue as --sources")
    with open_fits(path, "4FGL catalogue") as hdus, reading(label, "4FGL catalogue"):
        old = fits.HDUList([hdu.copy() for hdu in hdus])
        rows = old[1].data
        if "DataRelease" in rows.names:
            kept = (rows["DataRelease"] == 1) | (np.char.strip(rows["Extended_Source_Name"]) != "")
            rows = old[1].data = rows[kept]
        _change_spectra(rng, rows, label)
        _move_points(rng, rows)
        for hdu in old:
            for key in ("CHECKSUM", "DATASUM"):
                hdu.header.remove(key, ignore_missing=True)
        old[1].header["ORIGIN"] = "simulation"
    return old


def _change_spectra(rng: np.random.Generator, rows: fits.FITS_rec, label: str) -> None:
    if "PL_Flux_Density" not in rows.names:
        raise ValueError("it lacks PL_Flux_Density, which --old-catalog needs")

    def scale(name: str, factor: Floats) -> None:
        for column in {name, f"Unc_{name}"} & set(rows.names):
            rows[column][:] = (rows[column].T * factor).T

    def integrals() -> list[Floats]:
        spectra = catalogue_spectra(Table(rows), label)
        assert spectra is not None
        grids = [(energy_grid(low, high), power) for low, high, power in _INTEGRALS.values()]
        return [spectra.fluxes(edges) @ bin_energies(edges) ** power for edges, power in grids]

    before = integrals()
    factor, softer = rng.lognormal(0, FLUX_ERROR, len(rows)), rng.normal(0, INDEX_ERROR, len(rows))
    for name in _FLUXES:
        scale(name, factor)
    for name in set(_INDICES) & set(rows.names):
        rows[name] += softer
    for name, was, now in zip(_INTEGRALS, before, integrals(), strict=True):
        scale(name, now / was)
    if "LP_EPeak" in rows.names:
        scale("LP_EPeak", np.exp(-softer / (2 * rows["LP_beta"])))
        sharpness = rows["PLEC_Exp_Index"]
        power = 1 + sharpness / rows["PLEC_ExpfactorS"] * (2 - rows["PLEC_IndexS"])
        scale("PLEC_EPeak", rows["Pivot_Energy"] * power ** (1 / sharpness) / rows["PLEC_EPeak"])


def _move_points(rng: np.random.Generator, rows: fits.FITS_rec) -> None:
    """Move each position within its error ellipse. Extended sources have none."""
    axes = np.array([rows["Conf_95_SemiMajor"], rows["Conf_95_SemiMinor"]], dtype=float)
    moved = np.isfinite(axes).all(axis=0) & (np.char.strip(rows["Extended_Source_Name"]) == "")
    major, minor = (np.radians(axes) / R95_PER_SIGMA * rng.normal(size=axes.shape))[:, moved, None]
    ra, dec = (rows[name][moved].astype(float) for name in ("RAJ2000", "DEJ2000"))
    angle = np.radians(np.nan_to_num(rows["Conf_95_PosAng"][moved]))[:, None]  # east of north
    north = (major * np.cos(angle) - minor * np.sin(angle)) * lonlat_to_vector(ra, dec + 90)
    east = (major * np.sin(angle) + minor * np.cos(angle)) * lonlat_to_vector(ra + 90, 0)
    ra, dec = vector_to_lonlat(lonlat_to_vector(ra, dec) + north + east)
    rows["RAJ2000"][moved], rows["DEJ2000"][moved] = ra, dec
    rows["GLON"][moved], rows["GLAT"][moved] = icrs_to_galactic(ra, dec)
