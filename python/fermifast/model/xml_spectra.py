"""The Fermitools' spectral functions as a `Spectrum`. Their indices are negative for a falling spectrum."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..sky.frames import Floats
from .spectra import Spectrum, integrate, ln_shape, local_cutoff

# By lower-case name. With numpy's numbers, impossible values give NaN, which `Spectrum` refuses.
Parameters = Mapping[str, Floats]

# The energies over which another function is approximated, in MeV: those of 4FGL's energy flux, and beyond.
FITTED_ENERGIES = np.geomspace(100, 1e6, 161)
LOWEST_ENERGY = 20.0  # MeV: the LAT sees nothing of a break below this


def exact(function: str, p: Parameters) -> Spectrum | None:
    """The spectrum, if the function is a case of our formula."""
    match function:
        case "PowerLaw":
            return _spectrum("pl", p["prefactor"], -p["index"], p["scale"])
        case "PowerLaw2":
            low, high, index = p["lowerlimit"], p["upperlimit"], p["index"]
            pivot = np.clip(1000, low, high)
            return _spectrum(
                "pl", p["integral"] / integrate(lambda e: (e / pivot) ** index, low, high), -index, pivot
            )
        case "LogParabola":
            return _spectrum("lp", p["norm"], p["alpha"], p["eb"], p["beta"])
        case "PLSuperExpCutoff":
            depth = (p["scale"] / p["cutoff"]) ** p["index2"]
            return _cut_off(p["prefactor"], -p["index1"], p["scale"], depth, p["index2"])
        case "PLSuperExpCutoff2":
            depth = p["expfactor"] * p["scale"] ** p["index2"]
            return _cut_off(p["prefactor"], -p["index1"], p["scale"], depth, p["index2"])
        case "PLSuperExpCutoff3" | "PLSuperExpCutoff4":
            curvature = p["expfactors"] if function.endswith("4") else p["expfactor2"] * p["index2"] ** 2
            return _spectrum("plec", p["prefactor"], -p["indexs"], p["scale"], curvature / 2, p["index2"])
        case "ExpCutoff" if p["ebreak"] <= LOWEST_ENERGY and p["p3"] == 0:
            norm = p["prefactor"] * np.exp(p["ebreak"] / p["p1"]) * (p["ebreak"] / p["scale"]) ** p["p2"]
            return _cut_off(norm, p["p2"] - p["index"], p["scale"], p["scale"] / p["p1"], np.array(1.0))
    return None


def other(function: str, p: Parameters) -> Callable[[Floats], Floats] | None:
    """dN/dE of the functions that are known, but are no case of our formula."""

    def broken(e: Floats) -> Floats:
        return (e / p["breakvalue"]) ** np.where(e < p["breakvalue"], p["index1"], p["index2"])

    def broken_by_flux(e: Floats) -> Floats:
        edges = np.array(
            [p["lowerlimit"], np.clip(p["breakvalue"], p["lowerlimit"], p["upperlimit"]), p["upperlimit"]]
        )
        return p["integral"] * broken(e) / integrate(broken, edges[:-1], edges[1:]).sum()

    def smoothly_broken(e: Floats) -> Floats:
        turn = np.logaddexp(0, np.log(e / p["breakvalue"]) * (p["index1"] - p["index2"]) / p["beta"])
        return p["prefactor"] * (e / p["scale"]) ** p["index1"] * np.exp(-p["beta"] * turn)

    def absorbed(e: Floats) -> Floats:
        x = np.log(e / p["ebreak"])
        depth = np.where(x > 0, (e - p["ebreak"]) / p["p1"] + (p["p2"] + p["p3"] * x) * x, 0)
        return p["prefactor"] * (e / p["scale"]) ** p["index"] * np.exp(-depth)

    def band(e: Floats) -> Floats:
        folding = p["ep"] / (2 + p["alpha"])
        low = np.minimum(e, (p["alpha"] - p["beta"]) * folding)
        scale = p.get("scale", 0.1)
        return p["norm"] * (low / scale) ** p["alpha"] * np.exp(-low / folding) * (e / low) ** p["beta"]

    functions: dict[str, Callable[[Floats], Floats]] = {
        "BrokenPowerLaw": lambda e: p["prefactor"] * broken(e),
        "BrokenPowerLaw2": broken_by_flux,
        "SmoothBrokenPowerLaw": smoothly_broken,
        "BPLExpCutoff": lambda e: (
            p["prefactor"] * broken(e) * np.exp(-np.maximum(e - p["eabs"], 0) / p["p1"])
        ),
        "ExpCutoff": absorbed,
        "BandFunction": band,
    }
    return functions.get(function)


def nearest(dnde: Floats) -> Spectrum:
    """The spectrum that best fits these values at `FITTED_ENERGIES`, and has their photon flux."""
    good = np.isfinite(dnde) & (dnde > 0)
    if good.sum() < 4:
        raise InputError("its spectrum has no flux between 100 MeV and 1 TeV")
    energies, values = FITTED_ENERGIES[good], dnde[good]
    # Photons for each step in ln E, each weighted by the root of its energy, for the PSF narrows with it.
    weights = values / values.max() * energies**1.5
    pivot = np.exp(np.average(np.log(energies), weights=weights))
    x, root = np.log(energies / pivot), np.sqrt(weights / weights.sum())
    fits: list[tuple[float, int, str, Floats, float]] = []
    for kind, b in [("pl", 0.0), ("lp", 0.0), *(("plec", b / 6) for b in range(1, 13))]:
        design = np.stack([np.ones_like(x), -x, ln_shape(x, 0, float(kind != "pl"), b)], axis=1)
        numbers = np.linalg.lstsq(design * root[:, None], np.log(values) * root)[0]
        if kind != "plec" or numbers[2] > 0:
            misfit = np.linalg.norm((design @ numbers - np.log(values)) * root)
            # Misfits within 0.1% tie, and the simpler spectrum wins.
            fits.append((round(float(misfit), 3), len(fits), kind, numbers, b))
    *_, kind, (_, index, beta), b = min(fits)
    shape = _spectrum(kind, 1.0, index, pivot, 0.0 if kind == "pl" else beta, b)
    return replace(
        shape, norm=float(np.trapezoid(values * energies, x) / np.trapezoid(shape(energies) * energies, x))
    )


def _spectrum(kind: str, *numbers: Floats | float) -> Spectrum:
    return Spectrum(kind, *map(float, numbers))


def _cut_off(norm: Floats, index: Floats, pivot: Floats, depth: Floats, b: Floats) -> Spectrum:
    """norm (E / pivot)^-index exp(-depth (E / pivot)^b)."""
    index, beta = local_cutoff(index, depth, b)
    return _spectrum("plec", norm * np.exp(-depth), index, pivot, beta, b)
