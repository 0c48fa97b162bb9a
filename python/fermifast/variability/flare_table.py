"""The columns of a table of flares."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..datasets.sun_and_moon import PSF_FRACTION, passage
from ..indexing.tree import Arrays
from ..io.times import met_to_mjd
from ..photons import gti as good_time
from ..search.columns import by_falling_ts, column, source_names, source_table
from ..search.deep import DEFAULT_MIN_TS, Fit
from ..search.deep_table import SHAPE_COLUMNS
from ..search.spectra import ENERGY_FLUX, FLUX, Spectra, variance
from ..sky.frames import Floats, lonlat_to_vector
from .slicing import Cuts
from .usual_sky import add_usual

# A source of the model is a flare's steady source if it has this TS without the flare's time.
LEAST_STEADY_TS = 16.0
RATE = u.s**-1


def add_times(table: Table, start: Floats, stop: Floats) -> None:
    """The columns of an interval."""
    table["tstart"] = column(start, "Start, in mission elapsed time", u.s)
    table["tstop"] = column(stop, "Stop, in mission elapsed time", u.s)
    for name, times in (("start", start), ("stop", stop)):
        distinct, place = np.unique(times, return_inverse=True)
        table[f"mjd_{name}"] = column(met_to_mjd(distinct)[place], f"The {name} as an MJD in UTC", u.d)


def flare_table(fit: Fit, cuts: Sequence[Cuts], values: Arrays, is_usual: bool) -> Table:
    """The core's flares, named and by falling ``ts``. `is_usual` says that the fit is a usual sky."""
    ra, dec, start, stop = (values[name] for name in ("ra", "dec", "tstart", "tstop"))
    reach = np.nan_to_num(values["r95"]) + PSF_FRACTION * fit.field.radius
    bodies = {body: passage(body, lonlat_to_vector(ra, dec), start, stop, reach) for body in ("sun", "moon")}
    flags = fit.field.flags(ra, dec) | {"extended": values["extension"] > 0}
    flags |= {body: found.coincides for body, found in bodies.items()} | {
        "rough_exposure": values["rough"] > 0
    }
    hosts = np.nan_to_num(values["host"][:, 4], nan=-1)
    flags |= {"new": hosts < 0} if is_usual else {}
    table = source_table(ra, dec, values["r95"], values["ts"], values["n_photons"], flags)
    add_times(table, start, stop)
    table["p_global"] = column(
        -np.expm1(-len(cuts) * values["chance"]), "Chance of so strong a flare anywhere in the search"
    )
    seconds = np.array([one.seconds for one in cuts])[values["window"].astype(int)]
    table["window"] = column(seconds, "Length of the slice that shows it best; NaN for a listed one", u.s)
    table["ts_window"] = column(values["ts_window"], "ts in that slice at index 2.2, which gives p_global")
    _add_brightness(table, fit, values)
    if is_usual:
        add_usual(table, fit, hosts)
    for name in ("semi_major", "semi_minor", "position_angle", "extension", "ts_extension"):
        table[name] = column(values[name], *SHAPE_COLUMNS[name])
    _add_steady_source(table, fit, values["host"], is_usual)
    for body, found in bodies.items():
        table[f"{body}_distance"] = column(found.distance, f"The {body.title()}'s closest approach", u.deg)
    factor, error = np.moveaxis(values["curve"] * np.asarray(table["rate"])[:, None, None], -1, 0)
    table["curve"] = column(factor, "rate in bins of half the flare's length, centred on it", RATE)
    table["curve_err"] = column(error, "Error of curve", RATE)
    return by_falling_ts(table)


def _add_brightness(table: Table, fit: Fit, values: Arrays) -> None:
    spectra = Spectra.of(fit, values["ra"], values["dec"], values)

    def add(name: str, by_bin: Floats, description: str, unit: object, doubt: Floats | float) -> None:
        gradient = by_bin.sum(axis=1)
        total, fitted = gradient[:, 0], variance(gradient, values["covariance"])
        table[name] = column(total, description, unit)
        table[f"{name}_err"] = column(np.sqrt(fitted + doubt * total**2), f"Error of {name}", unit)

    counts, doubt = spectra.counts, 1 / values["strength"]
    add(
        "n_source",
        counts * values["fraction"][:, None, None],
        "Fitted photons from tstart to tstop",
        None,
        0.0,
    )
    table["n_excess"] = column(values["n_excess"], "Those above the baseline")
    table["index"] = column(values["index"], "Photon index of a power law")
    table["index_err"] = column(np.sqrt(np.abs(values["covariance"][:, 1, 1])), "Error of index")
    seconds = good_time.duration(fit.dataset.gti)
    add("rate", counts / seconds, "Photons per good second, at the position's mean exposure", RATE, doubt)
    if fit.exposure is not None:
        add("flux", spectra.flux, "Photon flux from EMIN to EMAX, from tstart to tstop", FLUX, doubt)
        add("energy_flux", spectra.energy_flux, "Energy flux", ENERGY_FLUX, doubt)


def _add_steady_source(table: Table, fit: Fit, host: Floats, is_usual: bool) -> None:
    is_steady = (
        host[:, 4] >= 0 if is_usual else (host[:, 2] > DEFAULT_MIN_TS) & (host[:, 3] > LEAST_STEADY_TS)
    )
    ra, dec, _, ts, _ = np.where(is_steady[:, None], host, np.nan).T
    # One source may have many flares, and must keep one name.
    places, which = np.unique(ra[is_steady] + 1j * dec[is_steady], return_inverse=True)
    names = np.zeros(len(table), "U24")
    names[is_steady] = source_names(places.real, places.imag)[which]
    if fit.known is not None:
        given = fit.known.values("name", np.where(is_steady, host[:, 4], -1), "")
        names = np.where(given == "", names, given)
    table["steady_name"] = column(names, "The steady source at this position, if any")
    table["steady_ra"] = column(ra, "Its right ascension (ICRS)", u.deg)
    table["steady_dec"] = column(dec, "Its declination (ICRS)", u.deg)
    table["steady_ts"] = column(ts, "Its ts without the time of this flare")
