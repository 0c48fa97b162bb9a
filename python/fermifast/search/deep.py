"""The fitted sky of a dataset. Every call that fits or measures the core's `Model` is here."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .. import _core
from ..datasets.dataset import Dataset
from ..datasets.field import Field
from ..datasets.starting import saved_fit
from ..errors import InputError
from ..indexing.tree import Arrays, Sky
from ..runtime import reporting, thread_count, unrecorded
from ..sky.frames import Floats
from .flat import SkyMap
from .folding import Folding
from .known import Freedom, Known, known_sources

if TYPE_CHECKING:
    from ..response.exposure import Exposure

DEFAULT_MIN_TS = 25.0
# Below this, peaks of noise crowd the model and take photons from the background.
LOWEST_MIN_TS = 9.0
# The finest grid that is scanned. Its pixels (3.4') suit the sharpest photons.
DEFAULT_NSIDE = 1024
# Bins to one band of the reported spectrum.
BAND_BINS = 4
ON_CELLS = "on_cells"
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
    holds_targets: bool = False,
) -> "Fit":
    """The diffuse background and the sources of the dataset's field, or of the sky around its targets.

    Known sources are fitted first, and a saved model is not searched again.

    Parameters
    ----------
    merge
        Leave the model on the cells' weighted points, where it is always fitted. Otherwise it is then carried
        over to the dataset's own photons.
    quick
        Leave out the blind search for faint sources away from the targets, which takes most of the time.
    holds_targets
        Add the targets that are too faint to be found, so that the background does not keep their photons.
    """
    dataset = dataset.around_targets()
    with unrecorded():
        is_saved = saved_fit(dataset) is not None
    if is_saved and not merge and (fit := Fit.empty(dataset)).is_fitted:
        return fit
    fit = Fit.empty(dataset, merge=True)
    if fit.is_fitted:
        return fit
    if dataset.start_origin == "model":
        fit.fit_known()
    elif quick:
        assert dataset.targets is not None
        fit.search_at(*dataset.targets.places, min_ts, nside)
    else:
        fit = replace(fit, rounds=fit.search(min_ts, nside, extra_rounds))
    if holds_targets:
        fit.hold_targets()
    return fit if merge else fit.on_photons()


@dataclass(frozen=True, eq=False)
class Fit:
    """A model of a dataset. The core's flare search takes it whole, and reads `model`, `sky` and `times`.

    Attributes
    ----------
    sky
        The photons that the model holds: the dataset's own, or merged, resampled or added ones.
    known
        The sources that the model started from, if any.
    is_fitted
        Whether it came whole from a saved model.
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
    folding: Folding
    known: Known | None
    is_fitted: bool = False
    rounds: int = 0
    with_fluxes: bool = True
    added_times: tuple[Floats, ...] = ()
    saved: Arrays | None = None

    @classmethod
    def empty(
        cls, dataset: Dataset, merge: bool = False, freedom: Freedom | None = None, refits: bool = False
    ) -> "Fit":
        """A model that holds what the dataset starts from, and is fitted only if that was.

        A saved fit needs its diffuse model only if `refits` says that its background will be estimated again.
        """
        folding, field, threads = Folding.of(dataset), dataset.field, thread_count()
        saved = saved_fit(dataset)
        sky, energy = dataset.points() if merge else (dataset.sky(), dataset.column("energy"))
        model = _core.Model(
            sky, [energy], folding, folding.exposure_shape(), field.coverage, field.edges, threads
        )
        fit = cls(dataset, sky, model, folding, None)
        fit = fit if dataset.start is None else fit._started(saved, freedom)
        if refits or not fit.is_fitted:
            fit._set_diffuse()
        return fit

    def _set_diffuse(self) -> None:
        dataset = self.dataset
        if (diffuse := dataset.model_options.get("diffuse")) is None:
            return
        from ..response.diffuse import Detail, fold_diffuse

        isotropic, (glon, glat, bands) = dataset.model_options.get("isotropic"), self.model.background_axes()
        seen_by = dataset.selection, dataset.response, dataset.exposure
        detail = Detail(*self.model.background_parts())
        template = fold_diffuse(
            diffuse,
            isotropic,
            glon,
            glat,
            bands,
            *seen_by,
            dispersion=dataset.dispersion,
            detail=detail,
        )
        self.model.set_template(template, detail.sharpening, detail.first_band, detail.fine, thread_count())

    def _started(self, saved: Arrays | None, freedom: Freedom | None) -> "Fit":
        """A saved fit returns whole, or only its background if other sources are to be free."""
        model, threads = self.model, thread_count()
        try:
            known = None if saved is None else Known.restored(self.dataset, saved)
            if saved is not None and freedom is None and not (known and known.holds_a_target):
                if known is not None:
                    model.set_known(self.sky, known, threads)
                _core.restore_model(model, self.sky, saved["background"], saved["sources"], threads)
                return replace(self, known=known, is_fitted=True)
            if saved is not None:
                model.restore_background(saved["background"], threads)
        except (InputError, LookupError, TypeError) as error:
            raise InputError(f"{self.dataset.meta()['MODEL']}: its saved fit is damaged: {error}") from None
        known = known_sources(self.folding, model, freedom)
        model.set_known(self.sky, known, threads)
        return replace(self, known=known)

    @classmethod
    def restored(cls, dataset: Dataset, state: Arrays) -> "Fit":
        """The fit whose `state` this is: on cells if that has the entry `ON_CELLS`, and else on photons."""
        fit = cls.empty(dataset, merge=ON_CELLS in state, refits=True)
        _core.restore_model(fit.model, fit.sky, state["background"], state["sources"], thread_count())
        return replace(fit, saved=state)

    def on_photons(self) -> "Fit":
        """The same background and sources, at each of the dataset's own photons, unless it has those.

        That depends only on `state`, so every process that restores the fit gets the same numbers.
        """
        if self.sky.counts is None:
            return self
        sky, energy = self.dataset.sky(), self.dataset.column("energy")
        with reporting("weighing the photons") as report:
            return replace(
                self, sky=sky, model=_core.on_photons(self.model, sky, [energy], thread_count(), report)
            )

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
    def edges(self) -> Floats:
        """Those of the energy bins, in MeV."""
        return self.folding.edges

    @property
    def energies(self) -> Floats:
        return self.folding.energies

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

    def fit_known(self) -> None:
        """Fit the known sources and the background, with no search."""
        with reporting("fitting") as report:
            self.model.fit_known(self.sky, thread_count(), report)

    def search_at(self, ra: Floats, dec: Floats, min_ts: float, nside: int) -> None:
        """Fit the background, the bright sources, and any sources at these positions."""
        covered = self.field.coverage.contains(ra, dec)
        where, rescan = (self.field.region, ra[covered], dec[covered]), len(ra) <= MOST_RESCANNED
        with reporting("fitting the steady sky") as report:
            _core.search_at(self.model, self.sky, *where, nside, min_ts, rescan, thread_count(), report)

    def hold_targets(self) -> None:
        """Fit the targets that the model lacks, together with the background and their neighbours."""
        assert self.dataset.targets is not None
        with reporting("fitting the targets") as report:
            self.model.hold_targets(self.sky, *self.dataset.targets.places, thread_count(), report)

    def anew(
        self, dataset: Dataset, sky: Sky, energy: np.ndarray, min_ts: float, nside: int, with_known: bool
    ) -> "Fit":
        """A whole search of other photons in the field of `dataset`, with this model's response."""
        model = _core.blank_model(self.model, sky, [energy], with_known, thread_count())
        fit = Fit(dataset, sky, model, self.folding, self.known, with_fluxes=False)
        return replace(fit, rounds=fit.search(min_ts, nside))

    def with_added(self, added: Arrays, ra: Floats, dec: Floats, min_ts: float, nside: int) -> "Fit":
        """A copy with more photons, searched again within a degree or so of some places.

        It puts the columns of `added` in tree order.
        """
        if len(added["ra"]):
            sky = self.sky.with_added(added)
            model = self.model.with_added(sky, added["energy"], thread_count())
            fit = Fit(
                self.dataset,
                sky,
                model,
                self.folding,
                self.known,
                added_times=(added["time"],) if "time" in added else (),
            )
        else:
            fit = replace(Fit.restored(self.dataset, self.saved or self.state()), saved=None)
        fit.model.search_near(fit.sky, ra, dec, nside, min_ts, thread_count())
        return fit

    def keep_near(self, ra: Floats, dec: Floats, radius: float) -> None:
        """Have `measure` leave out the sources that are further from every one of these places."""
        _core.keep_near(self.model, ra, dec, radius)

    def measure(self, min_ts: float) -> Arrays:
        """The model's sources above a TS."""
        with reporting("measuring") as report:
            return self.model.measure(self.sky, min_ts, self.band_bins, thread_count(), report).arrays()

    def probe(
        self,
        ra: Floats,
        dec: Floats,
        refine: bool = False,
        bands: bool = True,
        known: np.ndarray | None = None,
    ) -> _core.Measurements:
        """A source at each position. `known` holds the number of the known source that each is, or −1."""
        numbers = np.full(len(ra), -1, np.int64) if known is None else known.astype(np.int64)
        with reporting("probing") as report:
            options = refine, self.band_bins * bands, thread_count(), report
            return self.model.probe(self.sky, ra, dec, numbers, *options)

    def probe_targets(self, refine: bool = False, bands: bool = True) -> _core.Measurements:
        """A source at each of the dataset's targets."""
        assert self.dataset.targets is not None
        known = None if self.known is None else self.known.of_targets
        return self.probe(*self.dataset.targets.places, refine, bands, known)

    def ts_map(self, nside: int) -> SkyMap:
        """The TS of a source of index 2 against the diffuse background alone."""
        self.field.check_size(nside)
        grid = _core.Grid(nside, self.field.coverage, self.field.region, 0.0)
        with reporting("mapping") as report:
            return SkyMap(nside, grid, self.model.ts_map(self.sky, grid, thread_count(), report))

    def background(self, ra: Floats, dec: Floats) -> np.ndarray:
        """The diffuse background's photons per steradian, by (position, energy bin)."""
        return self.model.background(ra, dec, thread_count()).sum(axis=2)

    def draw_background(self, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """RA, Dec and channel of the photons of one sky that has this background and no sources."""
        return _core.draw_background(self.model, seed, thread_count())
