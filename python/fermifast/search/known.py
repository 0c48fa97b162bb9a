"""Known sources as a fit takes them: which are near enough to matter, and how far each may change."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from .. import _core
from ..datasets.dataset import Dataset
from ..datasets.targets import SAME_SOURCE
from ..indexing.tree import Arrays
from ..model.images import Image
from ..model.sources import Source
from ..runtime import notice, thread_count
from ..sky.frames import Floats, separation
from .folding import Folding

Mask: TypeAlias = np.typing.NDArray[np.bool_]

# The σ of the priors about a catalogue's ln(norm), index, beta and cut-off exponent: about the typical errors
# of 4FGL, but for the norm, which varies. They steady the model. A reported flux uses no prior on the norm,
# and wider ones on the rest.
USUAL = (1.5, 0.2, 0.06, 0.06)
# An extended source does not vary, and a wide one could otherwise trade its photons with the background.
EXTENDED = (0.3, 0.1, 0.03, 0.05)
# A target of `fit` may take any spectrum that 4FGL has.
TARGET = (3.0, 0.5, 0.2, 0.08)
# The photons cannot tell these from a brighter source at the same place, or see only their wings.
BLENDED, OUTSIDE = (0.3, 0.1, 0.05, 0.0), (0.5, 0.0, 0.0, 0.0)
# No norm is known better than this where the exposure or the catalogue's flux is a guess.
GUESSED_NORM = 1.0
# The σ of a position, over the catalogue's 95% radius: twice its own error. Degrees where it has none.
POSITION_SIGMA, USUAL_R95, LEAST_R95 = 2 / 2.45, 0.04, 0.007
# Degrees. The sharpest PSF cannot part two sources closer than this.
RESOLVED = 0.06
# Sources further than this beyond the field, in degrees, leave only wings that the background takes up.
MOST_MARGIN = 12.0
_SAVED = (
    "ra",
    "dec",
    "spectra",
    "widening",
    "width",
    "sigmas",
    "position_sigma",
    "is_blended",
    "chooses_form",
)


@dataclass(frozen=True)
class Freedom:
    """What `fit` frees: sources within `radius` degrees of a target, and no position."""

    radius: float | None = None
    targets_keep_form: bool = False


@dataclass(frozen=True, eq=False)
class Known:
    """The known sources of a fit, in the order of their numbers. The core reads the arrays by name.

    Attributes
    ----------
    of_targets
        For each of the dataset's targets, the number of the source that it stands for, or −1.
    spectra
        Rows of ln(norm), index, beta, the cut-off's exponent and ln(pivot), in the core's units.
    sigmas, position_sigma
        Of the priors about the first four of those, and about the position. 0 holds a parameter.
    """

    sources: tuple[Source, ...]
    of_targets: np.ndarray
    ra: Floats
    dec: Floats
    spectra: Floats
    widening: Floats
    width: Floats
    images: list[Image | None]
    sigmas: Floats
    position_sigma: Floats
    is_blended: Mask
    chooses_form: Mask

    @classmethod
    def restored(cls, dataset: Dataset, saved: Arrays) -> "Known | None":
        """The known sources of a saved fit, with the priors that they had then."""
        if "known_rows" not in saved or dataset.start is None:
            return None
        rows = saved["known_rows"].tolist()
        sources = tuple(dataset.start[row] for row in rows)
        arrays = {name: saved[f"known_{name}"] for name in _SAVED}
        known = cls(sources, np.empty(0, int), images=_images(sources), **arrays)
        ra, dec, size, ts = (
            np.array([(s.ra, s.dec, s.shape.size, s.ts) for s in sources]).reshape(-1, 4).T.copy()
        )
        return replace(known, of_targets=_of_targets(dataset, rows, sources, ra, dec, size, ts))

    def to_save(self, rows: np.ndarray) -> Arrays:
        """What `restored` takes, given each source's row in the saved model."""
        return {"known_rows": rows} | {f"known_{name}": getattr(self, name) for name in _SAVED}

    @property
    def holds_a_target(self) -> bool:
        return bool((self.sigmas[self.of_targets[self.of_targets >= 0], 0] == 0).any())

    def values(self, name: str, numbers: Floats, absent: object) -> np.ndarray:
        """An attribute of the sources that have these numbers; `absent` for −1."""
        return np.array([*(getattr(source, name) for source in self.sources), absent])[numbers.astype(int)]


def widest_radius(dataset: Dataset) -> float:
    """The PSF's 95% radius at the lowest energy, in degrees."""
    return float(np.degrees(dataset.response.psf.radius(dataset.selection.emin)))


def known_sources(folding: Folding, model: _core.Model, freedom: Freedom | None) -> Known:
    """Those of the dataset's `start` that reach its photons. `freedom` is None in a search."""
    dataset = folding.dataset
    assert dataset.start is not None
    coverage, margin = dataset.selection.coverage, min(1.5 * widest_radius(dataset), MOST_MARGIN)
    near = {id(source) for source in dataset.start.within(coverage, margin)}
    named = np.empty(0, int) if dataset.targets is None else dataset.targets.rows
    rows = [row for row, source in enumerate(dataset.start) if id(source) in near or row in named]
    sources = tuple(dataset.start[row] for row in rows)
    if not sources:
        notice(f"none of the {len(dataset.start):,} known sources lies near the photons")

    def each(values: list[object], kind: type = float) -> np.ndarray:
        return np.array(values, kind)

    ra, dec, size, r95 = each([(s.ra, s.dec, s.shape.size, s.r95) for s in sources]).reshape(-1, 4).T.copy()
    spectra, photons = _core_spectra(sources, ra, dec, folding, model)
    of_targets = _of_targets(dataset, rows, sources, ra, dec, size, photons)
    is_target = np.isin(np.arange(len(sources)), of_targets)
    is_blended, is_outside = _are_blended(ra, dec, size, photons), coverage.edge_distance(ra, dec) < -size
    has_flux = each([source.has_flux for source in sources], bool)

    kinds = (is_outside, is_blended, is_target & (freedom is not None), size > RESOLVED)
    sigmas = np.select([mask[:, None] for mask in kinds], [OUTSIDE, BLENDED, TARGET, EXTENDED], USUAL)
    is_steadied = is_blended | is_outside
    sigmas[~has_flux & ~is_steadied, 0] = np.inf
    fixed = {
        name: each([name in source.fixed for source in sources], bool)
        for name in ("norm", "index", "curvature", "position")
    }
    for number in np.flatnonzero(fixed["norm"] & is_target):
        notice(f"{sources[number].name}: its norm is fixed in the model, but a target's is always fitted")
    is_straight = each([source.spectrum.kind == "pl" for source in sources], bool)
    held = np.c_[fixed["norm"] & ~is_target, fixed["index"], is_straight, spectra[:, 3] == 0]
    held[:, 2:] |= fixed["curvature"][:, None]
    is_far = np.zeros(len(sources), bool) if freedom is None else _are_far(dataset, freedom, ra, dec, size)
    is_far &= ~is_target
    sigmas[held | is_far[:, None]] = 0
    is_guessed = ~has_flux | (dataset.exposure is None)
    sigmas[is_guessed, 0] = np.maximum(sigmas[is_guessed, 0], GUESSED_NORM)

    chooses_form = each([(s.is_new or not s.has_flux) and not s.fixed - {"position"} for s in sources], bool)
    chooses_form &= ~(is_steadied | is_far | is_target & (freedom is not None and freedom.targets_keep_form))
    moves = (freedom is None) & (size == 0) & ~(is_steadied | fixed["position"])
    return Known(
        sources,
        of_targets,
        ra,
        dec,
        spectra,
        widening=np.log1p(each([source.psf_widening for source in sources]).clip(-0.25, 0.35)),
        width=size * each([source.shape.kind == "gaussian" for source in sources]),
        images=_images(sources),
        sigmas=sigmas,
        position_sigma=moves * POSITION_SIGMA * np.where(r95 > 0, np.maximum(r95, LEAST_R95), USUAL_R95),
        is_blended=is_steadied,
        chooses_form=chooses_form,
    )


def listed_by_fit(known: Known, dataset: Dataset, freedom: Freedom) -> np.ndarray:
    """The numbers of the free sources in the field that are not targets."""
    size = np.array([source.shape.size for source in known.sources])
    is_free = known.sigmas.any(axis=1) & ~_are_far(dataset, freedom, known.ra, known.dec, size)
    is_free &= dataset.selection.coverage.contains(known.ra, known.dec)
    return np.setdiff1d(np.flatnonzero(is_free), known.of_targets)


def _images(sources: tuple[Source, ...]) -> list[Image | None]:
    return [s.shape.image(s.ra, s.dec) if s.shape.kind in ("disk", "template") else None for s in sources]


def _core_spectra(
    sources: tuple[Source, ...], ra: Floats, dec: Floats, folding: Folding, model: _core.Model
) -> tuple[Floats, Floats]:
    """The spectra in the core's units, and each source's expected photons."""
    numbers = [(s.norm, s.index, s.beta, s.exp_index, s.pivot) for s in (one.spectrum for one in sources)]
    spectra = np.array(numbers, float).reshape(-1, 5)
    per_ln_energy = spectra[:, 0] * spectra[:, 4]
    spectra[:, 0], spectra[:, 4] = 0, np.log(spectra[:, 4] / model.pivot)
    folded = model.fold(ra, dec, spectra)
    photons = per_ln_energy * (folded["rates"][..., 0] * folding.exposure_at(ra, dec)).sum(axis=1)
    # A logarithmic norm cannot start from nothing.
    spectra[:, 0] = np.log(
        np.maximum(photons, 1e-3) / np.maximum(folded["counts"][..., 0].sum(axis=1), 1e-300)
    )
    return spectra, photons


def _of_targets(
    dataset: Dataset,
    rows: list[int],
    sources: tuple[Source, ...],
    ra: Floats,
    dec: Floats,
    size: Floats,
    brightness: Floats,
) -> np.ndarray:
    """A position stands for the nearest source at its place; of several there, the brightest or its namesake.

    `rows` are the sources' own in the dataset's `start`.
    """
    if (targets := dataset.targets) is None:
        return np.empty(0, int)
    numbers = {row: number for number, row in enumerate(rows)}
    named, found = (
        np.array([numbers.get(row, -1) for row in targets.rows.tolist()]),
        np.full(len(targets.rows), -1),
    )
    if not sources:
        return named
    target, source, gap = _core.pairs_within(*targets.places, ra, dec, SAME_SOURCE, thread_count())
    names, labels = np.array([one.name for one in sources]), targets.names
    is_namesake = names[source] == labels[target]
    # A position inside a wide source means something else, unless it is that source's own.
    is_same = ((size[source] < SAME_SOURCE) | (gap < SAME_SOURCE / 10) | is_namesake) & (
        targets.rows[target] < 0
    )
    order = np.lexsort((brightness[source], -np.floor(gap / (SAME_SOURCE / 4)), is_namesake))
    order = order[is_same[order]]
    found[target[order]] = source[order]
    is_shared = np.bincount(target[order], minlength=len(found)) > 1
    for k in np.flatnonzero(is_shared & (names[found] != labels))[:3]:
        notice(f"{labels[k]}: stands for {names[found[k]]} alone, though other known sources share its place")
    return np.where(named < 0, found, named)


def _are_blended(ra: Floats, dec: Floats, size: Floats, photons: Floats) -> Mask:
    """Whether each source has a brighter one at its place and of about its size."""
    first, second, gap = _core.pairs_within(ra, dec, ra, dec, 10 * RESOLVED, thread_count())
    width = np.hypot(size, 2 * RESOLVED)
    ratio = width[first] / width[second]
    is_alike = (gap < np.minimum(width[first], width[second]) / 2) & (np.maximum(ratio, 1 / ratio) < 1.3)
    rank = np.argsort(np.argsort(photons, kind="stable"))
    return np.isin(np.arange(len(ra)), first[is_alike & (rank[first] < rank[second])])


def _are_far(dataset: Dataset, freedom: Freedom, ra: Floats, dec: Floats, size: Floats) -> Mask:
    """By default a source is near while its photons can fall under a target's."""
    if dataset.targets is None:
        return np.zeros(len(ra), bool)
    target_ra, target_dec = dataset.targets.places
    gap = separation(target_ra[:, None], target_dec[:, None], ra, dec).min(axis=0)
    if freedom.radius is not None:
        return gap > freedom.radius
    return gap > max(widest_radius(dataset), 2.0) + size
