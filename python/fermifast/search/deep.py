"""The fitted sky of a dataset. Every call to the core's `Model` is here."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .. import _core
from ..datasets.dataset import Dataset
from ..datasets.field import Field
from ..errors import InputError
from ..indexing.tree import Arrays, Sky, build_tree
from ..runtime import reporting, thread_count
from ..sky.frames import Floats
from ..sky.region import ALL_SKY
from .flat import SkyMap

if TYPE_CHECKING:
    from ..response.exposure import Exposure

DEFAULT_MIN_TS = 25.0
# Below this, peaks of noise crowd the model and take photons from the background.
LOWEST_MIN_TS = 9.0
# The finest grid that is scanned. Its pixels (3.4') suit the sharpest photons.
DEFAULT_NSIDE = 1024
BINS_PER_DECADE = 8
# Bins to one band of the reported spectrum.
BAND_BINS = 4
# The exposure's shape in energy changes slowly across the sky.
EXPOSURE_NSIDE = 16
# Fewer photons are quick enough to fit one by one.
MERGE_FROM = 300_000
# Up to this many targets, a quick fit searches for their faint neighbours too.
MOST_RESCANNED = 200


def fit_sky(
    dataset: Dataset,
    min_ts: float = DEFAULT_MIN_TS,
    nside: int = DEFAULT_NSIDE,
    *,
    extra_rounds: int = 0,
    merge: bool = False,
    quick: bool = False,
) -> "Fit":
    """The diffuse background and the sources of the dataset's field, or of the sky around its targets.

    Every command gets its fitted sky here.

    Parameters
    ----------
    merge
        Crowds of wide photons may become weighted points, whose rows are not the dataset's.
    quick
        Leave out the blind search for faint sources away from the targets, which takes most of the time.
    """
    fit = Fit.empty(dataset.around_targets(), merge)
    if quick:
        assert dataset.targets is not None
        fit.search_at(*dataset.targets.places, min_ts, nside)
        return fit
    return replace(fit, rounds=fit.search(min_ts, nside, extra_rounds))


@dataclass(frozen=True, eq=False)
class Fit:
    """A model of a dataset. The core's flare search takes it whole, and reads `model`, `sky` and `times`.

    Attributes
    ----------
    sky
        The photons that the model holds: the dataset's own, or merged, resampled or added ones.
    edges
        Those of the energy bins, in MeV.
    rounds
        The rounds that the search took.
    with_fluxes
        False where fluxes would be thrown away, since their bands take time.
    added_times
        The times of the photons that `with_added` brought.
    saved
        The state that it was `restored` from.
    """

    dataset: Dataset
    sky: Sky
    model: _core.Model
    edges: Floats
    rounds: int = 0
    with_fluxes: bool = True
    added_times: tuple[Floats, ...] = ()
    saved: Arrays | None = None

    @classmethod
    def empty(cls, dataset: Dataset, merge: bool = False) -> "Fit":
        """A model with no sources, whose background is not yet fitted."""
        _refuse_unsupported(dataset)
        selection, field, exposure = dataset.selection, dataset.field, dataset.exposure
        bins = max(1, math.ceil(BINS_PER_DECADE * math.log10(selection.emax / selection.emin) - 1e-6))
        edges = np.geomspace(selection.emin, selection.emax, bins + 1)
        sky, shape = dataset.sky(), _exposure_shape(dataset, bin_centres(edges))
        sky, energy = (merge and _merged(dataset, edges)) or (sky, dataset.column("energy"))
        model = _core.Model(
            sky, [energy], edges[0], edges[-1], shape, field.coverage, field.edges, thread_count()
        )
        if (diffuse := dataset.model_options.get("diffuse")) is not None:
            from ..response.diffuse import fold_diffuse

            isotropic = dataset.model_options.get("isotropic")
            template = fold_diffuse(
                diffuse, isotropic, *model.glow_axes(), selection, dataset.response, exposure
            )
            model.set_template(np.ascontiguousarray(template, np.float32))
        return cls(dataset, sky, model, edges)

    @classmethod
    def restored(cls, dataset: Dataset, state: Arrays) -> "Fit":
        """The fit whose `state` this is."""
        fit = cls.empty(dataset)
        _core.restore_model(fit.model, fit.sky, state["background"], state["sources"], thread_count())
        return replace(fit, saved=state)

    def state(self) -> Arrays:
        """The background and the sources, as arrays for a checkpoint or another process."""
        return dict(zip(("background", "sources"), _core.model_state(self.model), strict=True))

    @property
    def field(self) -> Field:
        return self.dataset.field

    @property
    def exposure(self) -> "Exposure | None":
        return self.dataset.exposure if self.with_fluxes else None

    @property
    def times(self) -> list[Floats]:
        """The photons' times, with one array for each tree."""
        return [self.dataset.column("time"), *self.added_times]

    @property
    def pivot(self) -> float:
        """The energy at which spectra are normalised, in MeV."""
        return self.model.pivot

    @property
    def energies(self) -> Floats:
        return bin_centres(self.edges)

    @property
    def band_edges(self) -> Floats:
        return np.r_[self.edges[:-1:BAND_BINS], self.edges[-1]]

    @property
    def band_bins(self) -> int:
        """Bands are fitted only where there are fluxes to report."""
        return 0 if self.exposure is None else BAND_BINS

    def search(self, min_ts: float, nside: int, extra_rounds: int = 0) -> int:
        """Fit the background and find the sources. Returns the number of rounds."""
        self.field.check_size(nside)
        with reporting("searching") as report:
            return self.model.search(
                self.sky, self.field.region, nside, min_ts, extra_rounds, thread_count(), report
            )

    def search_at(self, ra: Floats, dec: Floats, min_ts: float, nside: int) -> None:
        """Fit the background, the bright sources, and any sources at these positions."""
        covered = self.field.coverage.contains(ra, dec)
        where, rescan = (self.field.region, ra[covered], dec[covered]), len(ra) <= MOST_RESCANNED
        with reporting("fitting the steady sky") as report:
            _core.search_at(self.model, self.sky, *where, nside, min_ts, rescan, thread_count(), report)

    def anew(self, dataset: Dataset, sky: Sky, energy: np.ndarray, min_ts: float, nside: int) -> "Fit":
        """A whole search of other photons in the field of `dataset`, with this model's response."""
        model = _core.blank_model(self.model, sky, [energy], thread_count())
        fit = Fit(dataset, sky, model, self.edges, with_fluxes=False)
        return replace(fit, rounds=fit.search(min_ts, nside))

    def with_added(self, added: Arrays, ra: Floats, dec: Floats, min_ts: float, nside: int) -> "Fit":
        """A copy with more photons, searched again within a degree or so of some places.

        It puts the columns of `added` in tree order.
        """
        if len(added["ra"]):
            sky = self.sky.with_added(added)
            model = self.model.with_added(sky, added["energy"], thread_count())
            fit = Fit(
                self.dataset, sky, model, self.edges, added_times=(added["time"],) if "time" in added else ()
            )
        else:
            fit = replace(Fit.restored(self.dataset, self.saved or self.state()), saved=None)
        fit.model.search_near(fit.sky, ra, dec, nside, min_ts, thread_count())
        return fit

    def keep_near(self, ra: Floats, dec: Floats, radius: float) -> None:
        """Have `measure` leave out the sources that are further from every one of these places."""
        _core.keep_near(self.model, ra, dec, radius)

    def measure(self, min_ts: float) -> _core.Measurements:
        """The model's sources above a TS."""
        with reporting("measuring") as report:
            return self.model.measure(self.sky, min_ts, self.band_bins, thread_count(), report)

    def probe(self, ra: Floats, dec: Floats, refine: bool = False, bands: bool = True) -> _core.Measurements:
        """A source at each position."""
        with reporting("probing") as report:
            return self.model.probe(self.sky, ra, dec, refine, self.band_bins * bands, thread_count(), report)

    def weights(self, ra: Floats, dec: Floats) -> list[tuple[np.ndarray, np.ndarray]]:
        """Add a source at each position to the model, and give its photons' rows and probabilities."""
        return list(self.model.adopt(self.sky, self.probe(ra, dec), thread_count()))

    def fluxes(self, ra: Floats, dec: Floats, rates: Floats, counts: Floats) -> Floats | None:
        """Photons/cm²/s by (source, energy bin), of spectra with these shapes and fitted photons.

        None without an exposure; NaN where it is zero.
        """
        if self.exposure is None:
            return None
        exposure = self.exposure.at(ra, dec, self.energies).sum(axis=1) if len(ra) else rates
        with np.errstate(divide="ignore", invalid="ignore"):
            flux = rates * (counts.sum(axis=1) / (rates * exposure).sum(axis=1))[:, None]
        return np.where(np.isfinite(flux), flux, np.nan)

    def ts_map(self, nside: int) -> SkyMap:
        """The TS of a source of index 2 against the diffuse background alone."""
        self.field.check_size(nside)
        grid = _core.Grid(nside, self.field.coverage, self.field.region, 0.0)
        with reporting("mapping") as report:
            return SkyMap(nside, grid, self.model.ts_map(self.sky, grid, thread_count(), report))

    def background(self, ra: Floats, dec: Floats) -> np.ndarray:
        """The diffuse background's photons per steradian, by (position, energy bin)."""
        return self.model.glow(ra, dec, thread_count()).sum(axis=2)

    def draw_background(self, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """RA, Dec and channel of the photons of one sky that has this background and no sources."""
        return _core.draw_glow(self.model, seed, thread_count())


def _refuse_unsupported(dataset: Dataset) -> None:
    """The core cannot start from given sources, and has no energy dispersion to leave out."""
    for name in ("known", "model", "no_dispersion"):
        if name in dataset.model_options:
            raise InputError(f"--{name.replace('_', '-')} is not supported by this version's fit")


def bin_centres(edges: Floats) -> Floats:
    return np.sqrt(edges[:-1] * edges[1:])


def _merged(dataset: Dataset, edges: Floats) -> tuple[Sky, np.ndarray] | None:
    """The sky of merged photons and its energies, if that is much smaller."""
    if len(dataset) < MERGE_FROM:
        return None
    photons = {name: dataset.column(name) for name in ("ra", "dec", "energy", "theta", "event_type")}
    band, area = (edges[0], edges[-1], len(edges) - 1), dataset.selection.coverage.area * np.radians(1) ** 2
    with reporting("merging") as report:
        points = _core.merge_photons(dataset.psf, dataset.tree, photons, band, area, thread_count(), report)
    if points is None:
        return None
    tree = build_tree(dataset.psf, points)
    return Sky(dataset.psf, (tree,), counts=points["count"]), points["energy"]


def _exposure_shape(dataset: Dataset, energies: Floats) -> np.ndarray:
    """By (pixel, energy, kind), summing to 1 in each pixel. The last kind is for photons of unknown type."""
    shape = dataset.response.area.mean(energies)[None]
    if (exposure := dataset.exposure) is not None:
        grid = _core.Grid(EXPOSURE_NSIDE, dataset.selection.coverage, ALL_SKY, 0.0)
        pixels = grid.pixels()
        ra, dec = grid.positions(pixels, 1).T
        values = exposure.at(ra, dec, energies)
        known = values.sum(axis=(1, 2)) > 0
        # Beyond a map's sky, its own mean is a better guess than the survey's.
        shape = np.repeat(
            values[known].mean(axis=0)[None] if known.any() else shape, 12 * EXPOSURE_NSIDE**2, axis=0
        )
        shape[pixels[known]] = values[known]
    untyped = 1 - np.count_nonzero(dataset.column("event_type") & sum(dataset.response.type_bits)) / len(
        dataset
    )
    shape = np.concatenate([shape * (1 - untyped), shape.sum(axis=1, keepdims=True) * untyped], axis=1)
    return np.ascontiguousarray(
        (shape / shape.sum(axis=(1, 2), keepdims=True)).transpose(0, 2, 1), np.float32
    )
