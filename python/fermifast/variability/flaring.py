"""`flares`: from photons to a list of flares."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Unpack

import numpy as np
from astropy.table import Table

from ..comparison.matching import Pairing
from ..comparison.neighbours import GREATEST_RADIUS, LEAST_RADIUS, R99_OVER_R95
from ..comparison.sources import load_sources
from ..datasets.opening import open_dataset
from ..datasets.options import DatasetOptions
from ..io.atomic import PathLike
from ..io.inputs import IntervalsInput, PhotonInput, RegionInput, TableInput, WindowInput
from ..runtime import notice, running
from ..search import deep
from ..search.near_targets import open_near
from ..search.outputs import check_outputs, finish
from ..search.saving import save_model
from ..sky.frames import Floats
from ..sky.neighbours import nearest
from ..tasks.checkpoint import Result
from ..tasks.running import runner
from .observation import ROUGH
from .search import DEFAULT_MAX_P, FlareSearch, Settings
from .usual_sky import as_catalogue, check_usual, usual_sky

# Every task walks the tree once, which costs about as much as searching this many slices.
SLICES_PER_TASK = 50
MOST_TASKS = 32


@dataclass(frozen=True)
class _Ranges:
    """The search, cut into ranges of slices."""

    fit: deep.Fit
    settings: Settings
    chance: Floats
    count: int

    def prepare(self) -> FlareSearch:
        return FlareSearch(self.fit, self.settings)

    def run(self, state: FlareSearch, number: int) -> Result:
        return {"peaks": state.peaks(self.chance, (number, self.count))}


class _Recurring(Pairing):
    """A pairing in which one reference source may be the counterpart of many rows."""

    @cached_property
    def matches(self) -> tuple[np.ndarray, Floats]:
        ours, theirs = self.catalog, np.flatnonzero(~self.reference.is_hole)
        found, apart = nearest(ours.ra, ours.dec, self.reference.ra[theirs], self.reference.dec[theirs])
        partner = np.append(theirs, -1)[found[:, 0]]
        errors = np.nan_to_num([ours.r95, np.append(self.reference.r95, 0)[partner]])
        is_near = apart[:, 0] <= np.clip(R99_OVER_R95 * np.hypot(*errors), LEAST_RADIUS, GREATEST_RADIUS)
        return np.where(is_near, partner, -1), np.where(is_near, apart[:, 0], np.nan)


def flares(
    photons: PhotonInput,
    *,
    window: WindowInput | None = None,
    intervals: IntervalsInput | None = None,
    baseline: str = "mean",
    output: PathLike | None = None,
    max_p: float = DEFAULT_MAX_P,
    nside: int | None = None,
    region: RegionInput = None,
    match: TableInput | None = None,
    no_edges: bool = False,
    executor: Executor | None = None,
    scheduler: str | None = None,
    checkpoint: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
    **options: Unpack[DatasetOptions],
) -> Table:
    """Search every position and slice of time for more photons than the sky usually gives.

    Parameters
    ----------
    window
        The length of the slices, such as ``"7d"``, or several: ``"1000s,1d,30d"``. Slices overlap by half.
    intervals
        Slices of your own: a file or table with ``tstart`` and ``tstop``, or pairs of times.
    baseline
        ``"mean"`` compares each slice with the average of these photons. ``"model"`` compares it with the
        fluxes of ``known`` or ``model``, which needs an exposure; all the time is then a slice too.
    max_p
        List the flares whose ``p_global`` is under this.
    nside
        The HEALPix grid that screens the positions. By default it suits the photons' PSF.
    executor, scheduler, checkpoint
        Search ranges of slices as tasks of an executor or of Dask, and keep finished ones in a folder.

    The other arguments are those of `detect`. With ``spacecraft``, each slice's exposure is computed;
    without, it is estimated from the photons.

    Returns
    -------
    Table
        One row for each flare, by falling ``ts``.

    Examples
    --------
    >>> found = fermifast.flares("photons.fits", window="1d,3d", max_p=0.01)
    """
    settings = Settings.of(window, intervals, max_p, nside, options.get("tmin"), baseline)
    if settings.is_usual:
        check_usual(options)
    check_outputs(photons, overwrite, save_model=options.get("save_model"), output=output)
    # Here alone, one pass serves all the slices, and there is nothing to save part of.
    is_spread = not (executor is None and scheduler is None and checkpoint is None)
    with (
        running(threads, quiet),
        runner(executor, scheduler, checkpoint, output if is_spread else None, overwrite, threads) as tasks,
    ):
        if match is not None:
            # A bad reference should fail before the search, not after it.
            load_sources(match, "the reference")
        dataset = (open_dataset if settings.is_usual else open_near)(
            photons, options, region=region, no_edges=no_edges, needs_times=True, overwrite=overwrite
        )
        field, cuts = dataset.field, settings.cuts(dataset)
        field.check_size(settings.nside_for(field))
        meta = dataset.meta() | {"METHOD": "flares"}
        count = min(math.ceil(max(map(len, cuts)) / SLICES_PER_TASK), MOST_TASKS)
        plan = {
            "METHOD": "flares",
            "WINDOWS": settings.windows,
            "START": float(cuts[0].edges[0]),
            "INTERVALS": [] if settings.intervals is None else settings.intervals.tolist(),
            "MAX_P": settings.max_p,
            "NSIDE": settings.nside_for(field),
            "SPACECRAFT": "spacecraft" in dataset.options,
        }
        if settings.is_usual:
            dataset, plan = as_catalogue(dataset), plan | {"BASELINE": baseline}
            work = partial(usual_sky, dataset, settings.nside_for(field))
        else:
            work = partial(deep.fit_sky, dataset, merge=dataset.saving is not None)
        tasks.begin(dataset, plan)
        fit = tasks.fitted(dataset, work)
        save_model(fit)
        search = FlareSearch(fit, settings)
        del fit
        chance = tasks.once(lambda: {"chance": search.chance()}, "chance")["chance"]
        if is_spread:
            parts = tasks.run(
                _Ranges(search.fit, settings, chance, count), count, "searching the slices", search
            )
            peaks = np.concatenate([part["peaks"] for part in parts])
        else:
            peaks = search.peaks(chance)
        table = search.table(chance, peaks)
        if any("rough_exposure" in flags for flags in table["flags"]):
            notice(ROUGH)
        table.meta = meta | search.meta(chance)
        if match is not None:
            table = _Recurring(table, match).matched_table()
        return finish(table, output, overwrite)
