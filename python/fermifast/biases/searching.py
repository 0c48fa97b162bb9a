"""The search of `detect`, in a form that tasks can repeat on changed photons."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from .. import _core
from ..datasets.dataset import Dataset
from ..datasets.field import pixel_size
from ..indexing.tree import Arrays, Sky
from ..runtime import thread_count
from ..search import deep, flat
from ..search.deep_table import catalogue
from ..search.methods import default_nside, search_settings
from ..search.saving import save_model
from ..sky.frames import Floats
from ..sky.neighbours import Rows, floats, nearest, one_to_one, take
from ..tasks.running import Runner

# A flat search near a place looks at the peaks within this many degrees, or within two pixels.
FLAT_REACH = 0.7
# Two positions are one source within this many degrees, or so many error radii up to the limit.
MATCH_RADIUS, MATCH_ERRORS, MATCH_LIMIT = 0.2, 1.5, 1.0
# Artificial photons are made so many at a time.
RUN_PHOTONS = 1 << 20


def search_meta(dataset: Dataset, method: str, min_ts: float, nside: int | None) -> dict[str, Any]:
    """The settings of a search, as its outputs store them."""
    nside = nside or default_nside(method, dataset.field)
    dataset.field.check_size(nside)
    return search_settings(method, min_ts, nside)


@dataclass(frozen=True)
class Repeat:
    """The settings of `detect`, to be applied again. Searches give catalogue rows, unsorted and unnamed.

    `fit` is the fitted sky of the real photons, where the run needs one.
    """

    dataset: Dataset
    method: str
    min_ts: float
    nside: int
    fit: deep.Fit | None

    @classmethod
    def begin(
        cls,
        tasks: Runner,
        dataset: Dataset,
        meta: Mapping[str, Any],
        needs_background: bool = False,
        needs_times: bool = False,
    ) -> "Repeat":
        """Take up the checkpoint, and fit the real sky. `meta` is `search_meta` and the command's own.

        The fit stays on the cells, as that of `detect` does, unless the run `needs_times`.
        """
        method, min_ts, nside = meta["METHOD"], meta["MIN_TS"], meta["NSIDE"]
        tasks.begin(dataset, {**meta, "spacecraft": dataset.options.get("spacecraft")})
        fit = None
        if needs_background:
            # That of the whole field, with the sources that `detect` finds by default taken out.
            fit = _fit_cells(tasks, dataset.within(None), deep.DEFAULT_MIN_TS, deep.DEFAULT_NSIDE)
        elif needs_times:
            fit = tasks.fit_sky(dataset, min_ts, nside)
        elif method == "deep":
            fit = _fit_cells(tasks, dataset, min_ts, nside)
        if fit is not None:
            save_model(fit)
        return cls(dataset, method, min_ts, nside, fit)

    def real(self) -> Table:
        """The sources of the real photons."""
        if self.method == "flat":
            return self.scanned(self.dataset.sky())
        assert self.fit is not None
        return catalogue(self.fit, self.min_ts)

    def anew(self, photons: Iterable[Arrays], with_known: bool = True) -> tuple[Table, deep.Fit]:
        """A whole search by ``deep`` of other photons, which come in runs."""
        assert self.fit is not None
        cells = self.dataset.empty_cells()
        for columns in photons:
            cells.add(columns)
        points = cells.points(self.dataset.selection.coverage)
        fit = self.fit.anew(self.dataset, *points, self.min_ts, self.nside, with_known)
        return catalogue(fit, self.min_ts), fit

    def near(self, added: Arrays, ra: Floats, dec: Floats) -> Table:
        """The search of the real photons and some more, within a degree or so of some places."""
        if self.method == "flat":
            return self._peaks_near(self.dataset.sky().with_added(added), ra, dec)
        fit = self.refitted(added, ra, dec)
        fit.keep_near(ra, dec, MATCH_LIMIT)
        return catalogue(fit, self.min_ts)

    def refitted(self, added: Arrays, ra: Floats, dec: Floats) -> deep.Fit:
        """A copy of the fit after that search."""
        assert self.fit is not None
        return self.fit.with_added(added, ra, dec, self.min_ts, self.nside)

    def ts_at(self, sky: Sky, fit: deep.Fit | None, ra: Floats, dec: Floats) -> Floats:
        """The TS of a source at each position; 0 for a deficit."""
        if not len(ra):
            return np.empty(0)
        if fit is None:
            values = flat.named_statistics(flat.statistics(sky, self.dataset.field, ra, dec))
            return np.where(values["a_psf"] > 0, values["ts"], 0).astype(float)
        return floats(fit.probe(ra, dec, bands=False).arrays()["ts"])

    def scanned(self, sky: Sky) -> Table:
        """A whole search by ``flat``."""
        return self._peaks(sky, flat.scan(sky, self.dataset.field, self.nside))

    def _peaks(self, sky: Sky, found: flat.SkyMap) -> Table:
        table = flat.catalogue(sky, self.dataset.field, found, self.min_ts, holes=False, refine=True)
        table["n_source"] = table["a_psf"] * table["n_photons"] / self.dataset.containment
        return table

    def _peaks_near(self, sky: Sky, ra: Floats, dec: Floats) -> Table:
        field, nside, threads = self.dataset.field, self.nside, thread_count()
        reach = max(FLAT_REACH, 2 * pixel_size(nside))
        # A peak must beat all its neighbours, so those are scanned too.
        grid = _core.grid_near(nside, ra, dec, reach + 1.6 * pixel_size(nside))
        signed_ts = _core.flat_map(sky, field.edges, grid, field.coverage, threads, None)
        table = self._peaks(sky, flat.SkyMap(nside, grid, signed_ts))
        return table[nearest(table["ra_grid"], table["dec_grid"], ra, dec)[1][:, 0] < reach]


def _fit_cells(tasks: Runner, dataset: Dataset, min_ts: float, nside: int) -> deep.Fit:
    """As `Runner.fit_sky`, on the cells."""
    dataset = dataset.with_cells()
    state = tasks.once(lambda: deep.fit_sky(dataset, min_ts, nside, merge=True).state(), "model")
    return deep.Fit.restored(dataset, state | {deep.ON_CELLS: np.ones(1, bool)})


def match_radius(r95: ArrayLike) -> Floats:
    """How far a row with this error radius may lie from the source that it stands for."""
    return np.clip(MATCH_ERRORS * np.nan_to_num(floats(r95)), MATCH_RADIUS, MATCH_LIMIT)


def counterparts(ra: Floats, dec: Floats, rows: Table, radius: Floats | float) -> Rows:
    """For each position, the number of its row, or −1. One to one, closest pairs first.

    A pair must lie within the row's `match_radius`, or within the position's `radius`.
    """
    ours, theirs = np.reshape(radius, (-1, 1)), match_radius(rows["r95"])
    return one_to_one(ra, dec, rows["ra"], rows["dec"], lambda near: np.maximum(theirs[near], ours))[0]


def pick(values: ArrayLike, rows: np.ndarray) -> Floats:
    """The values at some rows, and NaN for row −1."""
    return take(floats(values), rows)
