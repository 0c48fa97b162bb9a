"""Exposure from the time spent at each angle from the LAT's axis.

It is Σ Aeff(E, cos θ) · (p₀(E) · f + p₁(E)) · livetime, where f is the livetime fraction. So two sums at
each cos θ suffice: of f · livetime, and of livetime.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from ..errors import InputError
from ..io.ltcubes import LivetimeCube
from ..io.spacecraft import Pointing
from ..photons import gti as intervals
from ..photons.dataset import Selection
from ..runtime import notice, progress, thread_count
from ..sky.frames import Floats, lonlat_to_vector
from ..sky.grids import HealpixGrid, Stencil
from ..sky.rings import ring_vectors
from .agreement import NEGLIGIBLE, check_cuts, phase_scale, time_scale
from .area import EffectiveArea, centres

# Even steps of cos θ. They hold every node of the CALDB's 32 cells, so the area is linear between them.
COS_NODES = 65
# Beyond this many rows (17 days), those that point alike are merged for the exposure of all time.
MERGE_ABOVE_ROWS = 50_000
# A source's photons are spread in time as for a power law of this index.
INDEX = 2.2
_ENERGIES = 128
_SUMS_AT_ONCE, _PAIRS_AT_ONCE = 1 << 22, 1 << 30
# The area was tabulated for about this livetime fraction.
_USUAL_LIVE_FRACTION = 0.9


def directions(ra: ArrayLike, dec: ArrayLike) -> tuple[Floats, Floats]:
    """Flat arrays of equal length."""
    lon, lat = np.broadcast_arrays(np.asarray(ra, dtype=float), np.asarray(dec, dtype=float))
    return lon.ravel(), lat.ravel()


def _fold(sums: np.ndarray, area: EffectiveArea, cos: Floats, energies: ArrayLike) -> Floats:
    """From sums (..., bin, 2) to cm² s (..., type, energy). A row of `cos` samples one bin."""
    by_angle = area.at(energies, cos.ravel())
    types, _, planes = by_angle.shape
    by_angle = by_angle.reshape(types, *cos.shape, planes).mean(axis=2)
    matrix = np.einsum("wte,tce->cwte", area.efficiency_at(energies), by_angle).reshape(2 * len(cos), -1)
    return np.maximum(sums.reshape(-1, len(matrix)) @ matrix, 0).reshape(*sums.shape[:-2], types, planes)


def _used(stencil: Stencil) -> tuple[np.ndarray, Stencil]:
    """The pixels that a stencil touches, and the stencil on those alone."""
    pixels, places = np.unique(stencil.pixels, return_inverse=True)
    return pixels, Stencil(stencil.rows, places.reshape(stencil.pixels.shape), stencil.weights)


class CubeExposure:
    """From gtltcube's sums. `zmax` is the zenith cut that the cube states."""

    knows_types = True

    def __init__(self, cube: LivetimeCube, selection: Selection, area: EffectiveArea) -> None:
        self.origin = cube.label
        # The livetime is the same for all classes and Passes, and only the zenith cut matters.
        zenith_only = {key: value for key, value in cube.header.items() if not _names_events(key, value)}
        self.zmax = check_cuts(cube.label, zenith_only, selection).zmax
        if self.zmax is None and selection.zmax is not None:
            notice(
                f"{cube.label}: states no zenith cut; "
                f"unless made with zmax={selection.zmax:g}, fluxes will be low"
            )
        weighted = cube.livetime * _USUAL_LIVE_FRACTION if cube.weighted is None else cube.weighted
        scale = time_scale(cube.label, cube.gti, selection) * phase_scale(cube.label, cube.header, selection)
        self._sums = np.stack([weighted, cube.livetime], axis=2) * scale
        self._cos = cube.cos_limits[:, :1] + np.diff(cube.cos_limits) * centres(np.linspace(0, 1, 5))
        self._grid, self._area = cube.grid, area

    def at(self, ra: ArrayLike, dec: ArrayLike, energies: ArrayLike) -> Floats:
        """cm² s, as (direction, type, energy)."""
        pixels, stencil = _used(self._grid.stencil(*directions(ra, dec)))
        return stencil.apply(_fold(self._sums[pixels], self._area, self._cos, energies))


def _names_events(key: str, value: object) -> bool:
    return key == "PASS_VER" or (key.startswith("DSTYP") and not str(value).upper().startswith("ZENITH"))


def _for_one_spectrum(area: EffectiveArea, cos: Floats, selection: Selection) -> Floats:
    """Aeff · p₀ and Aeff · p₁ as (cos θ, 2), averaged over the selection's energies for `INDEX`."""
    energies = np.exp(centres(np.linspace(np.log(selection.emin), np.log(selection.emax), _ENERGIES + 1)))
    spectrum = energies ** (1 - INDEX)
    weights = area.efficiency_at(energies) * spectrum / spectrum.sum()
    return np.einsum("tce,wte->cw", area.at(energies, cos), weights)


class SpacecraftExposure:
    """The exposure of any span of time, within the photons' good time, data quality, phases and zenith cut.

    Attributes
    ----------
    history
        The spacecraft's rows, cut to the good time. Every sum in time, here and in the core, is over these.
    """

    knows_types = True

    origin = "the spacecraft's history"

    def __init__(self, pointing: Pointing, selection: Selection, area: EffectiveArea) -> None:
        if selection.gti is None:
            notice("the photons have no times: the exposure is that of the whole spacecraft file")
        self.gti = intervals.union(
            np.column_stack([pointing.start, pointing.stop]) if selection.gti is None else selection.gti
        )
        self._area, self._phase_fraction = area, selection.phase_fraction
        self._cos = np.linspace(area.cos_min, 1, COS_NODES)[:, None]
        by_angle = _for_one_spectrum(area, self._cos[:, 0], selection)
        self.history = _core.History(
            pointing,
            pointing.passes(selection.data_quality),
            self.gti,
            (by_angle * self._phase_fraction).tolist(),
            (area.cos_min, -2.0 if selection.zmax is None else np.cos(np.radians(selection.zmax))),
            thread_count(),
        )
        if not (rows := len(self.history)):
            raise InputError("--spacecraft: has no good rows within the photons' good time")
        lost = 1 - self.history.seconds() / intervals.duration(self.gti)
        # With a single interval, the photons' good time is only assumed and the orbit's gaps are in it.
        if len(self.gti) > 1 and lost > NEGLIGIBLE:
            notice(f"--spacecraft has no good rows for {lost:.1%} of the good time; fluxes will be too high")

        # The longer the observation, the smoother its exposure. Pixels are summed when first needed.
        nside = 16 if rows > MERGE_ABOVE_ROWS else 32 if rows > MERGE_ABOVE_ROWS / 10 else 64
        self._grid = HealpixGrid(nside, nested=False, galactic=False)
        self._all_time = None if rows > MERGE_ABOVE_ROWS else self.gti.ravel()[[0, -1]]
        self._sums, self._summed = np.zeros((12 * nside**2, COS_NODES, 2)), np.zeros(12 * nside**2, bool)

    def at(self, ra: ArrayLike, dec: ArrayLike, energies: ArrayLike) -> Floats:
        """cm² s, as (direction, type, energy)."""
        pixels, stencil = _used(self._grid.stencil(*directions(ra, dec)))
        new = pixels[~self._summed[pixels]]
        for part, sums in self._by_angle(ring_vectors(self._grid.nside, new), self._all_time):
            self._sums[new[part]], self._summed[new[part]] = sums[:, 0], True
        return stencil.apply(_fold(self._sums[pixels], self._area, self._cos, energies))

    def in_intervals(self, ra: ArrayLike, dec: ArrayLike, energies: ArrayLike, edges: ArrayLike) -> Floats:
        """cm² s between each time of `edges` and the next, as (interval, direction, type, energy)."""
        times = _checked(edges)
        targets = np.ascontiguousarray(lonlat_to_vector(*directions(ra, dec)))
        result = np.empty((len(times) - 1, len(targets), len(self._area.kept), np.size(energies)))
        for part, sums in self._by_angle(targets, times):
            result[:, part] = _fold(sums, self._area, self._cos, energies).swapaxes(0, 1)
        return result

    def in_time(self, direction: Floats, edges: ArrayLike) -> Floats:
        """cm² s of a unit vector between each time of `edges` and the next, for a spectrum of `INDEX`."""
        return self.history.exposures(direction.tolist(), _checked(edges), thread_count())

    def times_at(self, direction: Floats, starts: Floats, exposures: Floats) -> Floats:
        """The inverse of `in_time`: when each exposure has been gained since its start."""
        return self.history.times_at(direction.tolist(), np.column_stack([starts, exposures]), thread_count())

    def _by_angle(self, targets: Floats, edges: Floats | None) -> Iterator[tuple[slice, Floats]]:
        bins = 1 if edges is None else len(edges) - 1
        step = min(_SUMS_AT_ONCE // (2 * COS_NODES * bins) + 1, max(_PAIRS_AT_ONCE // len(self.history), 512))
        with progress("Summing the livetime", len(targets)) as bar:
            for first in range(0, len(targets), step):
                part = slice(first, first + step)
                sums = self.history.by_angle(targets[part], edges, COS_NODES, thread_count())
                yield part, sums * self._phase_fraction
                bar.update(len(sums))


def _checked(edges: ArrayLike) -> Floats:
    times = np.ascontiguousarray(edges, dtype=float)
    if times.ndim != 1 or len(times) < 2 or not (np.diff(times) >= 0).all():
        raise InputError("the edges of the time bins must be two or more times, in order")
    return times
