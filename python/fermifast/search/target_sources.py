"""Targets as sources of the sky that a fit starts from."""

import math
from dataclasses import replace

import numpy as np

from .. import _core
from ..datasets.dataset import Dataset
from ..datasets.targets import SAME_SOURCE
from ..errors import InputError
from ..model.sky_model import SkyModel
from ..model.sources import Source
from ..model.spectra import KINDS, USUAL_INDEX, Spectrum, starting_norm
from ..runtime import notice, thread_count
from ..sky.frames import Floats, separation
from ..sky.neighbours import nearest
from .known import RESOLVED

# Where the curvature and the cut-off's exponent start, for a spectrum that had none.
FIRST_BETA, FIRST_EXP_INDEX = 0.05, 2 / 3
# Two sources are alike if their widths, with the sharpest PSF's, differ by less than this factor.
ALIKE = 1.3
# A sum starts as the log-parabola that suits it over this factor from the lowest energy.
SUMMED_RANGE = 100.0


def check_spectrum(kind: str | None) -> None:
    """Refuse an unknown form of spectrum."""
    if kind is not None and kind not in KINDS:
        raise InputError(f"--spectrum must be pl, lp or plec, not {kind}")


def with_targets(dataset: Dataset, kind: str | None) -> Dataset:
    """A dataset in which every target is a source of the start, with the wanted form of spectrum."""
    if (targets := dataset.targets) is None:
        return dataset
    sources, rows, pivot = list(dataset.start or ()), targets.rows.copy(), _pivot(dataset)
    ra, dec, size = _places(sources)
    for k in np.flatnonzero(rows < 0).tolist():
        place = float(targets.table["ra"][k]), float(targets.table["dec"][k])
        gap = np.where(size < SAME_SOURCE, separation(*place, ra, dec), np.inf)
        if (near := np.flatnonzero(gap < min(SAME_SOURCE, gap.min(initial=np.inf) + SAME_SOURCE / 4))).size:
            rows[k] = max(near, key=lambda row: float(sources[row].spectrum(pivot)))
            notice(f"{targets.names[k]}: is taken for {sources[rows[k]].name}, {gap[rows[k]]:.3f} deg away")
        else:
            first = Spectrum.power_law(float(starting_norm(pivot)), USUAL_INDEX, pivot)
            rows[k] = len(sources)
            sources.append(Source(str(targets.names[k]), *place, first, is_new=True, has_flux=False))
    for row in rows if kind else ():
        sources[row] = replace(sources[row], spectrum=_as_kind(sources[row].spectrum, str(kind)))
    return _starting_from(dataset, sources, rows)


def with_blends_joined(dataset: Dataset) -> Dataset:
    """Known sources that share a target's place become one, and so do the targets that mean them."""
    if (targets := dataset.targets) is None or not dataset.start:
        return dataset
    sources, table, rows = list(dataset.start), targets.table.copy(), targets.rows.copy()
    ra, dec, size = _places(sources)
    first, second = blends((ra, dec, size), (ra, dec, size))
    leader = np.arange(len(sources))
    np.minimum.at(leader, first, second)
    near, gap = (values[:, 0] for values in nearest(*targets.places, ra, dec))
    meant = np.where(rows >= 0, rows, np.where(gap < SAME_SOURCE, near, -1))
    wanted = np.unique(leader[meant[meant >= 0]])
    if not (joined := wanted[np.bincount(leader)[wanted] > 1]).size:
        return dataset
    for row in joined:
        parts = [sources[k] for k in np.flatnonzero(leader == row)]
        sources[row] = _summed(parts, dataset)
        listed = ", ".join(part.name for part in parts)
        notice(f"{listed}: share one place, so their sum is measured; --no-blends measures each alone")
    leader = np.where(np.isin(leader, joined), leader, np.arange(len(sources)))
    kept, numbers = np.unique(leader, return_inverse=True)
    is_summed = (meant >= 0) & np.isin(leader[meant], joined)
    rows = np.where(is_summed | (rows >= 0), numbers[meant], -1)
    names = targets.names.astype(object)
    names[is_summed] = [sources[leader[row]].name for row in meant[is_summed]]
    table["name"] = names.astype(str)
    is_kept = ~is_summed | np.isin(np.arange(len(rows)), np.unique(rows, return_index=True)[1])
    dataset = replace(dataset, targets=replace(targets, table=table[is_kept]))
    return _starting_from(dataset, [sources[row] for row in kept], rows[is_kept])


def blends(
    first: tuple[Floats, Floats, Floats], second: tuple[Floats, Floats, Floats]
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of rows that have one place and about one size. Each side is RA, Dec and size."""
    rows, others, _ = _core.pairs_within(*first[:2], *second[:2], RESOLVED, thread_count())
    widths = np.hypot([first[2][rows], second[2][others]], 2 * RESOLVED)
    is_alike = widths.max(axis=0) < ALIKE * widths.min(axis=0)
    return rows[is_alike], others[is_alike]


def _summed(parts: list[Source], dataset: Dataset) -> Source:
    """At the brightest part's place. The photons then choose its spectrum, as for a source that was found."""
    emin, emax, pivot = dataset.selection.emin, dataset.selection.emax, _pivot(dataset)
    energies = np.geomspace(emin, min(emax, SUMMED_RANGE * emin), 9)
    total = np.maximum(sum(part.spectrum(energies) for part in parts), 1e-300)
    bend, slope, ln_norm = np.polyfit(np.log(energies / pivot), np.log(total), 2).tolist()
    return replace(
        max(parts, key=lambda part: float(part.spectrum(pivot))),
        name=" + ".join(part.name for part in parts),
        aliases=tuple(dict.fromkeys(alias for part in parts for alias in (*part.aliases, part.name))),
        spectrum=Spectrum.log_parabola(math.exp(ln_norm), -slope, max(-bend, FIRST_BETA), pivot),
        fixed=frozenset(),
        is_new=True,
    )


def _places(sources: list[Source]) -> tuple[Floats, Floats, Floats]:
    ra, dec, size = np.array([(s.ra, s.dec, s.shape.size) for s in sources]).reshape(-1, 3).T.copy()
    return ra, dec, size


def _pivot(dataset: Dataset) -> float:
    emin, emax = dataset.selection.emin, dataset.selection.emax
    return min(max(1000.0, 2 * emin), math.sqrt(emin * emax))


def _starting_from(dataset: Dataset, sources: list[Source], rows: np.ndarray) -> Dataset:
    assert dataset.targets is not None
    known = SkyModel() if dataset.start is None else dataset.start
    start = SkyModel(sources, known.background, known.meta)
    return replace(dataset, start=start, targets=replace(dataset.targets, rows=rows))


def _as_kind(spectrum: Spectrum, kind: str) -> Spectrum:
    if kind == spectrum.kind:
        return spectrum
    beta = 0.0 if kind == "pl" else max(spectrum.beta, FIRST_BETA)
    return replace(spectrum, kind=kind, beta=beta, exp_index=FIRST_EXP_INDEX if kind == "plec" else 0.0)
