"""Flags, numbers and measurements in plain words."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..estimators.flux_points import DETECTED_TS
from ..io.times import met_to_iso
from .series import Series
from .variability import VARIABLE_P

LAST_MET = 3e9  # s; far beyond the mission
FLAGS = {
    "new": "It is not among the known sources.",
    "curved": "Its spectrum is curved, so one photon index describes it only roughly.",
    "extended": "It is wider than a point. Unless it is known to be so, it may be a blend or a clump of gas.",
    "clump": "A clump of interstellar gas that the diffuse model lacks could explain it.",
    "confused": "Other sources give over half of the background under it, so its values depend on theirs.",
    "unconverged": "The fit was still changing this source when it stopped. Distrust its values.",
    "edge": "It is near the edge of the field, so some of its photons were not seen.",
    "outside": "It lies outside the photons' field, and has no flux or limit.",
    "no_exposure": "It was not observed during some or all of the time.",
    "rough_exposure": "The exposure is only roughly known for some or all of the time.",
    "sun": "The Sun passed this position, and may have given some of its photons.",
    "moon": "The Moon passed this position, and may have given some of its photons.",
    "hole": "It is a deficit of photons, and no source.",
    "unrefined": "The fit of its position failed, so it stays at its pixel's centre.",
    "detected": "It is detected on its own, and may dominate the stack.",
    "overlap": "It shares its photons with another position of the stack.",
    "left_out": "It is left out of the stack.",
}
NO_EXPOSURE = "With no exposure there are no fluxes, and so no spectrum. Fit with --spacecraft or --exposure."
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def measured(value: float, error: float = math.nan) -> str:
    """Such as (1.30 ± 0.08) × 10⁻⁵, with the digits that the error allows; or three, if there is none."""
    has_error = 0 < error < math.inf
    size = max(abs(value), error if has_error else 0)
    if not 0 < size < math.inf:
        return "0" if value == 0 else ""
    power = math.floor(math.log10(size))
    last = math.floor(math.log10(error / 3)) if has_error else power - 2
    power = 0 if -3 < power < 6 else power
    text = " ± ".join(f"{x / 10.0**power:,.{max(power - last, 0)}f}" for x in (value, error)[: 1 + has_error])
    return f"{f'({text})' if has_error else text} × 10{str(power).translate(_RAISED)}" if power else text


def energy(mev: float) -> str:
    """In the unit that suits it."""
    scale, unit = (1e6, "TeV") if mev >= 999_500 else (1e3, "GeV") if mev >= 999.5 else (1, "MeV")
    return f"{mev / scale:.3g} {unit}"


def _pair(meta: Mapping[str, Any], keys: tuple[str, str], most: float) -> list[float]:
    values = [float(x) for key in keys if isinstance(x := meta.get(key), int | float) and 0 < x < most]
    return values if len(values) == 2 else []


def energies(meta: Mapping[str, Any]) -> str:
    """A run's range of energy, or empty text."""
    return " to ".join(map(energy, _pair(meta, ("EMIN", "EMAX"), math.inf)))


def dates(meta: Mapping[str, Any]) -> str:
    """A run's range of time, or empty text."""
    times = _pair(meta, ("TMIN", "TMAX"), LAST_MET)
    return " to ".join(met_to_iso(met)[:16].replace("T", " ") for met in times)


def spectrum_caption(spectrum: Series, name: str) -> str:
    """For the plot on the page of the source with this name."""
    has_bands = np.isfinite(spectrum["ts"]).any() if "ts" in spectrum else True
    is_own = "source" in spectrum
    lines = [f"The spectrum from {'sed' if is_own else 'the catalogue' if has_bands else 'the model'}."]
    lines += _whose(spectrum, name)
    lines += [f"Its photons are those of {when}."] if is_own and (when := dates(spectrum.meta)) else []
    if "e2dnde" not in spectrum:
        lines.append("With no exposure, the bands have photons but no fluxes.")
    if has_bands and spectrum["is_ul"].any():
        lines.append(f"Bands under TS {DETECTED_TS:g} have 95% upper limits.")
    if "fit_e2dnde" in spectrum and (spectrum["fit_e2dnde"] > 0).any():
        has_error = (spectrum["fit_e2dnde_err"] > 0).any()
        lines.append(
            f"The line is the fit{', with its 1σ error' if has_error else '; it has no stated error'}."
        )
    return " ".join(lines)


def variability(curve: Series) -> tuple[str, str] | None:
    """The verdict and its ground, if the curve has a test."""
    if "variability_p" not in curve or not np.isfinite(p := float(curve["variability_p"][0])):
        return None
    chance = f"p = {p:.2g}" if p >= 1e-10 else "p < 10⁻¹⁰"
    ground = f"{chance} for a steady source"
    if p >= VARIABLE_P:
        return "Not seen to vary", ground
    return (
        ("Perhaps variable", f"{ground}, but the exposure is rough")
        if _is_rough(curve)
        else ("Variable", ground)
    )


def _is_rough(curve: Series) -> bool:
    return bool((np.char.find(curve["flags"].astype(str), "rough_exposure") >= 0).any())


def curve_caption(curve: Series, name: str) -> str:
    """For the plot on the page of the source with this name."""
    band, count = energies(curve.meta), len(curve["flags"])
    lines = [f"The light curve, in {count:,} bin{'s' * (count != 1)}{', from ' if band else ''}{band}."]
    lines += _whose(curve, name)
    lines += ["In orange bins the exposure is only roughly known."] if _is_rough(curve) else []
    lines += ["{}: {}.".format(*verdict)] if (verdict := variability(curve)) else []
    return " ".join(lines)


def _whose(series: Series, name: str) -> list[str]:
    if len(series.parts) > 1:
        return [f"It is the sum of {', '.join(series.parts)}, which share one place."]
    return [] if series.name == name else [f"It was measured as {series.name}."]
