"""A sky model as a catalogue."""

import numpy as np
from astropy.table import Table

from ..model.sky_model import SkyModel
from ..model.spectra import ERG_PER_MEV, integrate, ln_shape
from ..search.columns import column, flag_text
from ..search.spectra import ENERGY_FLUX, FLUX
from ..sky.frames import Floats, icrs_to_galactic
from .spectra import energy_range


def model_table(model: SkyModel) -> Table:
    """`SkyModel.to_table`, with Galactic positions, fluxes and flags."""
    table = model.to_table()
    table.meta.update({key: value for key, value in model.meta.items() if key != "STATE"})
    table.meta["EMIN"], table.meta["EMAX"] = band = energy_range(table)
    glon, glat = icrs_to_galactic(np.asarray(table["ra"]), np.asarray(table["dec"]))
    table["glon"] = column(glon, "Galactic longitude", "deg")
    table["glat"] = column(glat, "Galactic latitude", "deg")
    norm, pivot, *shape = (
        np.asarray(table[name])[:, None] for name in ("dnde", "pivot_energy", "alpha", "beta", "exp_index")
    )

    def dnde(energies: Floats) -> Floats:
        return np.asarray(norm * np.exp(ln_shape(np.log(energies / pivot), *shape)))

    table["flux"] = column(integrate(dnde, *band), "Photon flux from EMIN to EMAX", FLUX)
    energy_flux = ERG_PER_MEV * integrate(lambda energies: energies * dnde(energies), *band)
    table["energy_flux"] = column(energy_flux, "Energy flux", ENERGY_FLUX)
    flags = {"extended": np.asarray(table["shape"]) != "point", "curved": np.asarray(table["beta"]) != 0}
    # A search with no catalogue finds nothing but new sources.
    flags["new"] = np.array([source.is_new and "KNOWN" in model.meta for source in model], bool)
    table["flags"] = column(flag_text(flags, len(table)), "Warnings, joined by commas")
    return table
