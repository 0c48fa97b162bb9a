"""The numbers from which plots.js draws each source's spectrum and light curve."""

import base64
from typing import Any

import numpy as np

from ..figures._light_curves import UNITS
from ..figures._spectra import HIGHEST_LIMIT
from ..io.table_columns import numbers
from ..model.spectra import ERG_PER_MEV
from ..runtime import notice
from . import words
from .series import Series
from .spectra import catalogue_spectra, has_spectra
from .subject import Subject

MOST_SPECTRA = 10_000  # each takes about 330 bytes
CURVE_BYTES = 5_000_000  # for all light curves together; a bin takes 11
LINE_POINTS = 33
# A positive number is stored in 16 bits, as so many steps in each decade above this power of ten. 0 is none.
LOWEST_POWER, STEPS = -24, 2000
# The kinds of a point, as plots.js numbers them.
NOTHING, DETECTION, LIMIT, ROUGH = range(4)


def encoded(array: np.ndarray) -> str:
    """An array's bytes as text."""
    return base64.b64encode(array.tobytes()).decode()


def plot_data(subject: Subject, rows: list[int]) -> dict[str, Any] | None:
    """`rows` are in the order in which they deserve room. Texts that many rows share are stored once."""
    sources = subject.sources
    if not (has_spectra(sources.table) or subject.spectra or subject.curves):
        return None
    texts: dict[str, int] = {}

    def shared(text: str) -> int:
        return texts.setdefault(text, len(texts))

    spectra: dict[int, list[Any]] = {}
    curves: dict[int, list[Any]] = {}
    for row, one in (catalogue_spectra(sources, rows[:MOST_SPECTRA]) | subject.spectra).items():
        label = "E² dN/dE (erg cm⁻² s⁻¹)" if "e2dnde" in one else "Photons in the band"
        edges, caption = _logs(one["e_min"], one["e_max"]), words.spectrum_caption(one, sources.names[row])
        spectra[row] = [shared(label), shared(caption), shared(encoded(edges)), _bands(one), _line(one)]
    if len(rows) > MOST_SPECTRA and has_spectra(sources.table):
        notice(f"only {MOST_SPECTRA:,} sources, the new and the most significant, show their spectrum")
    room = CURVE_BYTES
    for row, one in sorted(subject.curves.items(), key=lambda item: -_variability(item[1])):
        name = "flux" if "flux" in one else "rate"
        times, bins = encoded(np.c_[one["mjd_start"], one["mjd_stop"]].astype("<f8")), _bins(one, name)
        if (room := room - len(bins) - len(times) * (times not in texts)) < 0 and curves:
            notice(
                f"the page has room for the {len(curves):,} most variable light curves; --target shows any"
            )
            break
        label, caption = f"{name.title()} ({UNITS[name]})", words.curve_caption(one, sources.names[row])
        mean = float(np.nan_to_num(one[f"mean_{name}"][0])) if f"mean_{name}" in one else 0.0
        curves[row] = [shared(label), shared(caption), shared(times), bins, float(f"{mean:.4g}")]
    has_fluxes = np.isfinite(numbers(sources.table, "flux")).any()
    return {
        "scale": [LOWEST_POWER, STEPS],
        "highestLimit": HIGHEST_LIMIT,
        "texts": list(texts),
        "spectra": spectra,
        "curves": curves,
        "noSpectrum": "" if has_fluxes or not has_spectra(sources.table) else words.NO_EXPOSURE,
    }


def _logs(*columns: np.ndarray) -> np.ndarray:
    values = np.column_stack(columns).astype(float)
    steps = STEPS * (np.log10(values, out=np.full(values.shape, -np.inf), where=values > 0) - LOWEST_POWER)
    return np.where(steps < 2**16 - 1, np.maximum(steps, 0).round(), 0).astype("<u2")


def _points(series: Series, name: str, unit: float, kinds: np.ndarray) -> str:
    """Rows of the value or the limit, the errors downwards and upwards, and the kind."""
    value = np.where(kinds == LIMIT, series[f"{name}_ul"], series[name])
    errors = (series[key if (key := f"{name}_err{side}") in series else f"{name}_err"] for side in "np")
    codes = _logs(unit * value, *(unit * error for error in errors))
    return encoded(np.c_[codes, np.where(codes[:, 0] > 0, kinds, NOTHING)].astype("<u2"))


def _bands(spectrum: Series) -> str:
    name, unit = ("e2dnde", ERG_PER_MEV) if "e2dnde" in spectrum else ("n_source", 1.0)
    return _points(spectrum, name, unit, np.where(spectrum["is_ul"], LIMIT, DETECTION))


def _bins(curve: Series, name: str) -> str:
    flags = curve["flags"].astype(str)
    is_limit, is_rough = (np.char.find(flags, flag) >= 0 for flag in ("upper_limit", "rough_exposure"))
    return _points(curve, name, 1.0, np.select([is_limit, is_rough], [LIMIT, ROUGH], DETECTION))


def _line(spectrum: Series) -> str:
    """Rows of the fit and its relative error, at even steps of log(energy) across all bands."""
    if "fit_e2dnde" not in spectrum or not (is_drawn := spectrum["fit_e2dnde"].ravel() > 0).any():
        return ""
    energy, curve, error = (
        spectrum[f"fit_{n}"].ravel()[is_drawn] for n in ("energy", "e2dnde", "e2dnde_err")
    )
    x = np.linspace(np.log(spectrum["e_min"].min()), np.log(spectrum["e_max"].max()), LINE_POINTS)
    # The margin allows for rounding at the ends.
    is_inside = (x > np.log(energy[0]) - 1e-6) & (x < np.log(energy[-1]) + 1e-6)
    line = ERG_PER_MEV * np.exp(np.interp(x, np.log(energy), np.log(curve))) * is_inside
    return encoded(_logs(line, np.minimum(np.interp(x, np.log(energy), error / curve), 20)))


def _variability(curve: Series) -> float:
    if "variability_index" not in curve or "variability_dof" not in curve:
        return 0.0
    return float(np.nan_to_num(curve["variability_index"][0] / max(curve["variability_dof"][0], 1)))
