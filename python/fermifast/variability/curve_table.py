"""The columns of a table of light curves."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from ..datasets.sun_and_moon import PSF_FRACTION, coincides
from ..indexing.tree import Arrays
from ..photons import gti as good_time
from ..runtime import notice
from ..search.columns import column
from ..search.deep import Fit
from ..search.spectra import FLUX, Spectra
from ..sky.frames import Floats, lonlat_to_vector
from .flare_table import RATE, add_times
from .observation import ROUGH, exposure_origin
from .slicing import Cuts

# A bin's exposure is rough if it is known no better than this.
ROUGH_ERROR = 0.3
# A bin with a lower TS is flagged as an upper limit.
DETECTED_TS = 4.0
# The 95% point of a normal distribution.
LIMIT_SIGMAS = 1.645


def curve_table(fit: Fit, cuts: Cuts, mean_index: Floats, curves: Arrays, points: Arrays) -> Table:
    """One row for each point of the curves of the dataset's targets."""
    from scipy.special import chdtrc

    assert fit.dataset.targets is not None
    names, places = fit.dataset.targets.names, fit.dataset.targets.places
    source = np.repeat(np.arange(len(names)), curves["points"].astype(int))
    start, stop = (cuts.edges[points[name].astype(int)] for name in ("first", "end"))
    # Beyond the field only wings are seen, which give no reliable flux or limit.
    inside = fit.field.coverage.contains(*places)
    blank = np.where(inside, 1.0, np.nan)
    table = Table({"name": column(names[source], "The position's name")}, copy=False)
    table["source"] = column(source, "Row of the positions")
    table["ra"] = column(places[0][source], "Right ascension (ICRS)", u.deg)
    table["dec"] = column(places[1][source], "Declination (ICRS)", u.deg)
    add_times(table, start, stop)
    table["ts"] = column(points["ts"] * blank[source], "Test statistic of the source against none")
    table["n_photons"] = column(
        points["n_photons"].astype(np.int64), "Photons whose circles cover the position"
    )

    # Where a source fills the field, so little background cannot correct the exposure: the good time stands.
    scale = np.where((curves["rough"] > 0)[source], points["scale"], 1.0)
    later: dict[str, Column] = {}

    def add(name: str, per_photon: Floats, description: str, unit: Any) -> None:
        factor = per_photon[source] * scale * points.get(f"{name}_factor", 1.0)
        value, error, down, up, limit = (
            points[key] * factor for key in ("amplitude", "error", "error_down", "error_up", "upper_limit")
        )
        if (spread := points.get(f"{name}_spread")) is not None:
            # A free index adds a log-normal error.
            error, up = np.hypot(error, value * spread), np.hypot(up, value * np.expm1(spread))
            down = np.minimum(np.hypot(down, value * np.expm1(-spread)), value)
            limit = value + np.hypot(limit - value, value * np.expm1(LIMIT_SIGMAS * spread))
        table[name] = column(value, description, unit)
        table[f"{name}_err"] = column(error, f"Error of {name}", unit)
        table[f"{name}_ul"] = column(limit, f"95% upper limit on {name}", unit)
        later[f"{name}_errn"] = column(down, f"Error of {name} downwards", unit)
        later[f"{name}_errp"] = column(up, f"Error of {name} upwards", unit)

    fraction = points["fraction"] * blank[source]
    table["n_source"] = column(points["amplitude"] * fraction * points["scale"], "Fitted photons")
    rate = blank / good_time.duration(fit.dataset.gti)
    add("rate", rate, "Photons per good second, at the position's mean exposure", RATE)
    if fit.exposure is not None:
        per_photon = Spectra.of(fit, *places, curves).flux[..., 0].sum(axis=1) * blank
        add("flux", per_photon, "Photon flux from EMIN to EMAX", FLUX)
    table["exposure_share"] = column(fraction, "The bin's fraction of the position's exposure")
    table["exposure_share_err"] = column(fraction / np.sqrt(points["strength"]), "Error of exposure_share")
    table["flags"] = column(
        _flags(fit, places, source, start, stop, curves, points), "Warnings, joined by commas"
    )

    table["index"] = column((mean_index * blank)[source], "Photon index over all time")
    table["mean_rate"] = column((curves["mean"] * rate)[source], "The best constant rate", RATE)
    if fit.exposure is not None:
        table["mean_flux"] = column((curves["mean"] * per_photon)[source], "The best constant flux", FLUX)
    freedom = np.maximum(curves["exposed"] - 1, 0).astype(np.int64)
    index = np.where(freedom > 0, curves["variability"], np.nan) * blank
    table["variability_index"] = column(index[source], "Gain in ts from a free flux in each fixed bin")
    table["variability_dof"] = column(freedom[source], "Its degrees of freedom")
    table["variability_p"] = column(chdtrc(freedom, index)[source], "Chance of that gain for a steady source")
    if "index" in points:
        later["bin_index"] = column(points["index"] * blank[source], "Photon index in the bin")
        later["bin_index_err"] = column(points["index_err"] * blank[source], "Error of bin_index")
    table.add_columns(list(later.values()), names=list(later), copy=False)
    return table


def _flags(
    fit: Fit,
    places: tuple[Floats, Floats],
    source: np.ndarray,
    start: Floats,
    stop: Floats,
    curves: Arrays,
    points: Arrays,
) -> np.ndarray:
    flags = {name: raised[source] for name, raised in fit.field.flags(*places).items()}
    exposed = (points["fraction"] > 0) & ~flags["outside"]
    is_filled = exposed & (curves["rough"] > 0)[source]
    flags["no_exposure"] = points["fraction"] <= 0
    flags["rough_exposure"] = is_filled | exposed & (points["strength"] < ROUGH_ERROR**-2)
    flags["upper_limit"] = exposed & (points["ts"] < DETECTED_TS)
    vectors = lonlat_to_vector(*places)[source]
    for body in ("sun", "moon"):
        flags[body] = coincides(body, vectors, start, stop, PSF_FRACTION * fit.field.radius)
    if is_filled.any():
        notice(ROUGH)
    elif flags["rough_exposure"].any() and exposure_origin(fit.dataset) == "photons":
        notice(
            f"in {flags['rough_exposure'].sum():,} bins, too few photons give only a rough estimate of the "
            "exposure (flag rough_exposure); give --spacecraft, a wider field or longer bins"
        )
    # Few sets of flags occur, so each is spelt out once.
    codes, which = np.unique(sum(raised << k for k, raised in enumerate(flags.values())), return_inverse=True)
    return np.array([",".join(name for k, name in enumerate(flags) if code >> k & 1) for code in codes])[
        which
    ]
