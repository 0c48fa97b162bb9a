"""Fit the built-in PSF, effective area and energy dispersion to a CALDB.

python scripts/fit_builtin_response.py CALDB_FOLDER

Only what the coefficients lack is fitted: saved trees are keyed on the PSF, whose averages are weighted by
the area, and a fit's last digits differ between machines. Delete an entry to fit it again.
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from fermifast.io.caldb import AreaCells, PsfCells, find_tables, read_dispersion, read_response
from fermifast.response import king
from fermifast.response.area import area_from_cells, centres
from fermifast.response.builtin import (
    FILES,
    LOG_ENERGY_RANGE,
    area_from_root,
    builtin_names,
    quantiles_from_terms,
    surface,
)
from fermifast.response.dispersion import LOGITS, Dispersion, dispersion_from_cells
from fermifast.response.loading import PARTITIONS
from fermifast.response.psf import psf_scale
from fermifast.sky.frames import Floats

# Terms in log E for each degree in cos θ.
KING_TERMS = ((4, 3), (9, 6, 4), (4, 2), (8, 5, 3), (4, 2))
AREA_TERMS = (12, 10, 7, 6, 4)
EFFICIENCY_TERMS = 7
# The median, then each degree in the logit.
DISPERSION_TERMS = (9, 8, 7, 6, 4, 3)
CONTAINMENTS = np.array([0.1, 0.3, 0.5, 0.68, 0.8, 0.9, 0.95, 0.99])
# The radii that users quote count most.
EMPHASIS = np.array([0.6, 0.8, 1, 2.5, 1, 1, 2, 0.5])
BETA = -0.8
# Outside these the tables rest on few simulated photons, and only steer the fit.
TRUSTED_LOG_ENERGY = (1.9, 5.8)
TRUSTED_COS = 0.4


def basis(terms: tuple[int, ...], cos: Floats, log_energies: Floats) -> Floats:
    """The value of every term, as (cos θ, energy, term)."""
    return np.stack([surface(split(unit, terms), cos, log_energies) for unit in np.eye(sum(terms))], axis=-1)


def split(values: Floats, terms: tuple[int, ...], digits: int = 3) -> list[list[float]]:
    return [part.round(digits).tolist() for part in np.split(values, np.cumsum(terms)[:-1])]


def within(values: Floats, limits: tuple[float, float]) -> np.ndarray:
    return (values > limits[0]) & (values < limits[1])


def solve(residuals: Callable[[Floats], Floats], start: Floats) -> Floats:
    return least_squares(residuals, start, max_nfev=80, ftol=1e-5).x


def fit_psf(cells: PsfCells) -> dict[str, Any]:
    cos, log_energies = centres(cells.cos_edges), centres(np.log10(cells.energy_edges))
    used = within(log_energies, LOG_ENERGY_RANGE)
    log_energies, shapes = log_energies[used], cells.king[:, used]
    energies, trusted = 10**log_energies, within(log_energies, TRUSTED_LOG_ENERGY)
    radii = np.stack([king.containment_radius(shapes, share) for share in CONTAINMENTS], axis=-1)
    radii *= psf_scale(cells.scale, energies)[:, None]

    # S(E) follows the median radius, so that what is left for the polynomials is nearly constant.
    median = np.median(radii[cos > TRUSTED_COS][:, trusted, 2], axis=0)
    log_c = solve(
        lambda x: np.log(psf_scale(np.array([*np.exp(x), BETA]), energies[trusted]) / median),
        np.log([0.05, 1e-3]),
    )
    scale = np.array([*np.exp(log_c).round(5), BETA])
    radii /= psf_scale(scale, energies)[:, None]

    bases = [basis(terms, cos, log_energies) for terms in KING_TERMS]
    breaks = np.cumsum([sum(terms) for terms in KING_TERMS])
    start = np.zeros(breaks[-1])
    start[[0, *breaks[:-1]]] = [0.3, -0.7, 0.4, 0.1, 0.4]
    weight = np.outer(np.where(cos > TRUSTED_COS, 1, 0.3), np.where(trusted, 1, 0.3))[..., None] * EMPHASIS

    def residuals(x: Floats) -> Floats:
        free = np.stack([b @ part for b, part in zip(bases, np.split(x, breaks[:-1]), strict=True)], axis=-1)
        beyond = np.clip(king.outside(king.from_free(free)[..., None, :], radii), 1e-12, 1 - 1e-12)
        # The logit of the contained share moves by about 2 for each e-fold of the radius.
        error = (np.log((1 - beyond) / beyond) - np.log(CONTAINMENTS / (1 - CONTAINMENTS))) / 2
        # Growing only as √ln beyond 15%, so that junk cells have no say.
        robust = 0.15 * np.sign(error) * np.sqrt(np.log1p((error / 0.15) ** 2))
        return np.concatenate([(weight * robust).ravel(), 0.05 * (x - start)])

    parts = np.split(solve(residuals, start), breaks[:-1])
    return {"scale": scale.tolist(), "king": [split(x, t) for x, t in zip(parts, KING_TERMS, strict=True)]}


def fit_area(cells: AreaCells) -> dict[str, Any]:
    area = area_from_cells([cells], np.ones(1))
    used = within(area.log_energies, LOG_ENERGY_RANGE)
    log_energies, table = area.log_energies[used], area.table[0][1:-1, used]
    terms = basis(AREA_TERMS, area.cos_theta[1:-1], log_energies).reshape(table.size, -1)
    # Errors count against the area on axis at the same energy, since exposures sum over θ.
    on_axis = table[-4:].mean(axis=0)
    weight = np.where(within(log_energies, TRUSTED_LOG_ENERGY), 1, 0.3) / (on_axis + 0.05 * on_axis.max())
    root = solve(
        lambda x: (weight * (area_from_root(terms @ x).reshape(table.shape) - table)).ravel(),
        np.linalg.lstsq(terms, np.sqrt(table).ravel())[0],
    )
    slope, offset = area.efficiency[:, 0, used]
    line = basis((EFFICIENCY_TERMS,), np.ones(1), log_energies)[0]
    return {
        "area": split(root, AREA_TERMS, digits=2),
        "efficiency": np.linalg.lstsq(line, slope)[0].round(2).tolist(),
        "live_fraction": round(float(slope @ (1 - offset) / (slope @ slope)), 3),
    }


def fit_dispersion(table: Dispersion) -> dict[str, Any]:
    used = within(table.log_energies, LOG_ENERGY_RANGE)
    log_energies, quantiles = table.log_energies[used], table.quantiles[0, used]
    below = 1 / (1 + np.exp(-LOGITS))
    # An error in a quantile counts as the probability that it moves, over the binomial spread.
    weight = np.sqrt(below * (1 - below)) / np.gradient(quantiles, LOGITS, axis=1).clip(0.01)
    weight *= np.where(within(log_energies, (1.5, TRUSTED_LOG_ENERGY[1])), 1, 0.3)[:, None]
    start = np.zeros(sum(DISPERSION_TERMS))
    start[DISPERSION_TERMS[0]] = np.log(0.08)

    def residuals(x: Floats) -> Floats:
        model = quantiles_from_terms(split(x, DISPERSION_TERMS, digits=12), log_energies)
        return np.concatenate([(weight * (model - quantiles)).ravel(), 0.05 * (x - start)])

    terms = solve(residuals, start)
    return {"dispersion": split(terms, DISPERSION_TERMS, 4)[:1] + split(terms, DISPERSION_TERMS, 2)[1:]}


def fit_response(tables: Path, name: str, known: dict[str, Any]) -> dict[str, Any]:
    """The coefficients of each event type: the known ones, and fits for the rest."""
    result = {}
    for types in PARTITIONS.values():
        if name not in builtin_names(types):
            continue
        dispersions = read_dispersion(tables, name, types) if name.startswith("P8") else [None] * len(types)
        if dispersions is None:
            raise SystemExit(f"{tables}: has no energy dispersion for {name}")
        for kind, psf, area, cells in zip(
            types, *read_response(tables, name, types), dispersions, strict=True
        ):
            fits = result[kind] = dict(known.get(kind, {}))
            if "king" not in fits:
                fits |= fit_psf(psf)
            if "area" not in fits:
                fits |= fit_area(area)
            if "dispersion" not in fits and cells is not None:
                fits |= fit_dispersion(dispersion_from_cells([cells], area_from_cells([area], np.ones(1))))
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("caldb")
    tables = find_tables(parser.parse_args().caldb)
    if tables is None:
        parser.error("the folder holds no LAT responses")
    for path in sorted(set(FILES.values())):
        known, blocks = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}, []
        for name in (name for name in FILES if FILES[name] == path):
            fits = fit_response(tables, name, known.get(name, {}))
            lines = [f'"{kind}":' + json.dumps(one, separators=(",", ":")) for kind, one in fits.items()]
            blocks.append(f'"{name}":{{\n' + ",\n".join(lines) + "}")
        path.write_text("{" + ",\n".join(blocks) + "}\n", encoding="utf-8")
        print(f"{path}: {path.stat().st_size} bytes")


if __name__ == "__main__":
    main()
