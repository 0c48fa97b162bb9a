"""The LAT team's diffuse model, as the photons that it predicts."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..io.atomic import PathLike
from ..io.cubes import Cube, find_cube, open_fits, reading
from ..photons.dataset import Selection
from ..runtime import notice, progress, thread_count
from ..sky.frames import Floats, galactic_to_icrs
from ..sky.grids import Stencil
from .area import linear_weights
from .blurring import LONGITUDES, RADII_DEG, STEP_DEG, blur, gaussian_fractions
from .dispersion import Dispersion
from .drawing import bin_energies, energy_grid
from .exposure import Exposure
from .isotropic import IsotropicFiles, IsotropicSpectrum, load_isotropic, type_weights
from .loading import Response

_WHAT = "diffuse model"
# A band is predicted if at most this fraction of its photons rests on continuing the model as a power law.
MOST_EXTRAPOLATED = 0.2
# The exposure is smooth, and is sampled this coarsely.
_EXPOSURE_STEP_DEG = 1.5
_MOST_MARGIN_DEG = 30.0
# A PSF with fewer of its photons beyond the model's own step blurs it too little for its width to matter.
_LEAST_BLURRED = 0.3
# A band with half its photons inside this radius shows detail within the cells of a background's grid.
_SHARP_RADIUS_DEG = 0.8
# Bands that are blurred at once. Each takes about 200 MB on the whole sky.
_MOST_THREADS = 3
# The Galactic centre reaches 1e-4 photons/cm²/s/sr/MeV.
_MOST_INTENSITY = 1.0
# A band takes true energies up to this factor beyond its edges, if they reach it with this probability.
_DISPERSION_REACH, _LEAST_PROBABILITY = 4.0, 1e-3


@dataclass(frozen=True)
class _Band:
    """The bins of true energy that feed one band.

    `acceptance` is (type, bin): the area, times the bin's width, times the probability of being in the band.
    """

    energies: Floats
    acceptance: Floats


@dataclass
class Detail:
    """What `fold_diffuse` can tell beyond one value for each cell.

    Attributes
    ----------
    glon, glat
        The centres of the cells' parts, so many for each.
    sharpening
        The result's relative change under a PSF of half the width.
    fine
        The result in the parts, on any scale, for the bands from `first_band` on whose PSFs differ.
    """

    glon: Floats
    glat: Floats
    sharpening: NDArray[np.float32] = field(init=False)
    first_band: int = 0
    fine: list[NDArray[np.float32]] = field(default_factory=list)


def fold_diffuse(
    diffuse: PathLike | None,
    isotropic: IsotropicFiles | None,
    glon: ArrayLike,
    glat: ArrayLike,
    band_edges: ArrayLike,
    selection: Selection,
    response: Response,
    exposure: Exposure | None = None,
    *,
    dispersion: bool = False,
    detail: Detail | None = None,
) -> NDArray[np.float32]:
    """The expected photons per steradian, as (band, latitude, longitude).

    Parameters
    ----------
    diffuse, isotropic
        The Galactic cube; the isotropic spectrum, or a list with one for each type. Either may be None.
    glon, glat
        The grid's Galactic coordinates, in degrees.
    band_edges
        MeV.
    exposure
        Without it, the result is for one second of a survey.
    dispersion
        Whether to disperse the Galactic model in energy, if the response has a dispersion. The isotropic
        spectra are in measured energy already.
    detail
        To be filled in. The result is then the mean over each cell, not the value at its centre.

    Returns
    -------
    ndarray
        NaN beyond the cube's sky, and in the bands that lie beyond either model's energies.
    """
    lon, lat = np.asarray(glon, dtype=float), np.clip(np.asarray(glat, dtype=float), -90, 90)
    edges = np.asarray(band_edges, dtype=float)
    bands = [_band(energy_grid(low, high), response) for low, high in pairwise(edges)]
    result = np.zeros((len(bands), len(lat), len(lon)), np.float32)
    if detail is not None:
        detail.sharpening = np.zeros_like(result)
    if isotropic is not None and (spectra := load_isotropic(isotropic, selection, response)):
        result += _isotropic(spectra, bands, response)[:, None, None]
    if diffuse is not None:
        true_bands = bands
        if dispersion and response.dispersion is not None:
            true_bands = [_dispersed_band(*ends, response, response.dispersion) for ends in pairwise(edges)]
        with open_fits(diffuse, _WHAT) as hdus:
            cube = find_cube(hdus, str(diffuse), _WHAT, piecemeal=True)
            _add_galactic(result, detail, cube, lon, lat, true_bands, selection, response)
    if detail is not None:
        detail.sharpening /= np.where(result > 0, result, np.nan)
    if exposure is not None:
        _scale_by_livetime(result, exposure, lon, lat, bands, response)
    return result


def _band(bins: Floats, response: Response) -> _Band:
    return _Band(bin_energies(bins), response.area.mean(bin_energies(bins)) * np.diff(bins))


def _dispersed_band(low: float, high: float, response: Response, dispersion: Dispersion) -> _Band:
    wide = _band(energy_grid(low / _DISPERSION_REACH, high * _DISPERSION_REACH), response)
    probability = dispersion.matrix(wide.energies, [low, high])[..., 0]
    feeds = probability.max(axis=0) >= _LEAST_PROBABILITY * probability.max()
    return _Band(wide.energies[feeds], (wide.acceptance * probability)[:, feeds])


def _interpolate(
    nodes: Floats, value: Callable[[int], float], energies: Floats
) -> tuple[np.ndarray, Floats, Floats]:
    """For each energy: the node below, the way to the next (0 to 1), and the power law through both."""
    below = np.clip(np.searchsorted(nodes, energies) - 1, 0, len(nodes) - 2)
    way = np.log(energies / nodes[below]) / np.log(nodes[below + 1] / nodes[below])
    ends = np.log([[value(node), value(node + 1)] for node in below.tolist()])
    # Continued beyond the nodes, a spectrum may fall but not rise.
    spectrum = np.exp(ends[:, 0] + way * (ends[:, 1] - ends[:, 0]))
    return below, np.clip(way, 0, 1), np.where(way > 1, np.minimum(spectrum, np.exp(ends[:, 1])), spectrum)


def _within(label: str, nodes: Floats, band: _Band, spectrum: Floats) -> bool:
    counts = band.acceptance.sum(axis=0) * spectrum
    beyond = counts[(band.energies < nodes[0]) | (band.energies > nodes[-1])].sum()
    if beyond > MOST_EXTRAPOLATED * counts.sum():
        notice(
            f"{label}: covers {nodes[0]:.0f} to {nodes[-1]:.0f} MeV; "
            "beyond, the background comes from the photons"
        )
    return bool(beyond <= MOST_EXTRAPOLATED * counts.sum())


def _isotropic(spectra: list[IsotropicSpectrum], bands: list[_Band], response: Response) -> Floats:
    """Each band's photons per steradian in a second."""
    weights = type_weights(spectra, response, np.concatenate([band.energies for band in bands]))
    by_band = np.split(weights, np.cumsum([len(band.energies) for band in bands[:-1]], dtype=int), axis=-1)
    totals = np.zeros(len(bands))
    for number, band in enumerate(bands):
        for one, weight in zip(spectra, by_band[number], strict=True):
            spectrum = _interpolate(one.energies, one.intensity.item, band.energies)[2]
            is_known = _within(one.label, one.energies, band, spectrum)
            totals[number] += (band.acceptance * weight * spectrum).sum() if is_known else np.nan
    return totals


def _add_galactic(
    result: np.ndarray,
    detail: Detail | None,
    cube: Cube,
    lon: Floats,
    lat: Floats,
    bands: list[_Band],
    selection: Selection,
    response: Response,
) -> None:
    if len(cube.energies) < 2:
        raise InputError(f"{cube.label}: a diffuse model needs two or more energies")
    margin = np.degrees(float(response.psf.radius(bands[0].energies[0], containment=0.99)))
    latitudes, columns = _canvas(lon, lat, min(margin, _MOST_MARGIN_DEG) + 2 * STEP_DEG)
    across, up = np.meshgrid(LONGITUDES[columns], latitudes)
    stencil = cube.grid.stencil(across.ravel(), up.ravel(), galactic=True)

    def resampled(values: np.ndarray) -> np.ndarray:
        image = np.full((len(latitudes), len(LONGITUDES)), np.nan, np.float32)
        image[:, columns] = stencil.apply(values).reshape(len(latitudes), -1)
        return image

    nearest = np.ix_(
        np.rint((lat - latitudes[0]) / STEP_DEG).astype(int), (lon // STEP_DEG).astype(int) % len(LONGITUDES)
    )
    on_map = np.zeros((len(latitudes), len(LONGITUDES)), bool)
    on_map[:, columns] = np.isfinite(stencil.weights[0]).reshape(len(latitudes), -1)
    _mention_sky(cube.label, on_map[nearest], lon, lat, selection)
    if not on_map[nearest].any():
        result[:] = np.nan
        return

    # Dispersed bands overlap in true energy. Common planes are kept, as going back in a gzip is slow.
    ends = np.searchsorted(cube.energies, [band.energies[[0, -1]] for band in bands])
    planes = _Planes(cube, stencil, held=2 + int(np.max(ends[:-1, 1] - ends[1:, 0], initial=0)))
    chords = 2 * np.sin(np.radians(RADII_DEG) / 2)
    kinds = np.arange(len(response.types))[:, None, None]

    def add(number: int, values: np.ndarray, beyond: list[Floats]) -> np.ndarray | None:
        """Add a band to the result, and return its values in the parts if they show more than the cells."""
        image, psfs, fine = resampled(values), np.array([*map(gaussian_fractions, beyond)]), None
        if detail is not None and np.interp(_SHARP_RADIUS_DEG, RADII_DEG, beyond[0]) < 0.5:
            parts = blur(image, latitudes, psfs[:1], detail.glon, detail.glat)[0]
            means = parts.reshape(len(lat), -1, len(detail.glon)).mean(axis=1)
            means = means.reshape(len(lat), len(lon), -1) @ np.full(
                len(detail.glon) // len(lon), 1, np.float32
            )
            means *= np.float32(len(lon) / len(detail.glon))
            fine = np.ascontiguousarray(parts + result[number, 0, 0], np.float32)
        else:
            means = blur(image, latitudes, psfs[:1], lon, lat)[0]
        result[number] += np.where(np.isfinite(image[nearest]), means, np.nan)
        if detail is not None and len(psfs) > 1:
            sharper, wider = blur(image, latitudes, psfs[1:], lon, lat)
            detail.sharpening[number] = (sharper - wider) / 2
        return fine

    threads, jobs = min(thread_count(), _MOST_THREADS), list[tuple[int, bool, Future[np.ndarray | None]]]()
    with ThreadPoolExecutor(threads) as pool, progress("Folding the diffuse model", len(bands)) as bar:
        for number, band in enumerate(bands):
            spectrum, values = planes.integrate(band)
            if _within(cube.label, cube.energies, band, spectrum):
                counts = (band.acceptance * spectrum)[:, :, None] + np.finfo(float).tiny
                outside = (
                    response.psf.outside(chords * k, band.energies[:, None], kinds) for k in (1, 2, 0.5)
                )
                beyond = [(counts * fraction).sum(axis=(0, 1)) / counts.sum() for fraction in outside]
                is_wide = detail is not None and bool(beyond[0][0] > _LEAST_BLURRED)
                if len(jobs) >= threads:
                    jobs[-threads][2].result()
                jobs.append(
                    (number, is_wide, pool.submit(add, number, values, beyond[: 3 if is_wide else 1]))
                )
            else:
                result[number] = np.nan
            bar.update()
        for number, is_wide, job in jobs:
            if (fine := job.result()) is not None and detail is not None:
                detail.first_band = detail.first_band if detail.fine else number
                detail.fine.append(fine)
                if not is_wide:
                    break


def _canvas(lon: Floats, lat: Floats, margin: float) -> tuple[Floats, np.ndarray]:
    """The latitudes, and the columns of `LONGITUDES`, that lie within `margin` of the grid."""
    south, north = max(lat.min() - margin, -90), min(lat.max() + margin, 90)
    latitudes = np.arange(np.floor(south / STEP_DEG), np.ceil(north / STEP_DEG) + 1) * STEP_DEG
    sideways = margin / max(np.cos(np.radians(max(-south, north))), 1e-6)
    path = np.unwrap(lon, period=360)
    return latitudes, np.flatnonzero(
        (LONGITUDES - path.min() + sideways) % 360 <= np.ptp(path) + 2 * sideways
    )


def _mention_sky(label: str, on_map: np.ndarray, lon: Floats, lat: Floats, selection: Selection) -> None:
    if on_map.all():
        return
    rows, columns = slice(None, None, len(lat) // 200 + 1), slice(None, None, len(lon) // 200 + 1)
    wanted = selection.coverage.contains(*galactic_to_icrs(*np.meshgrid(lon[columns], lat[rows])))
    if not on_map[rows, columns][wanted].all():
        part = "only part" if on_map[rows, columns][wanted].any() else "none"
        notice(f"{label}: covers {part} of the field; beyond it, the background comes from the photons")


class _Planes:
    """The rows of a cube that a stencil needs, read in order and `held` planes at a time."""

    def __init__(self, cube: Cube, stencil: Stencil, held: int) -> None:
        self._cube, self._rows = cube, stencil.rows
        pixels = stencil.pixels[0][np.isfinite(stencil.weights[0])]
        self._sample = pixels[:: len(pixels) // 50_000 + 1]
        self._read = lru_cache(maxsize=held)(self._load)

    def _load(self, plane: int) -> tuple[np.ndarray, float]:
        """A plane over its mean, and that mean."""
        with reading(self._cube.label, _WHAT):
            values = np.array(self._cube.planes[plane, self._rows], dtype=np.float32).ravel()
            values[~((values >= 0) & (values < np.inf))] = np.nan
            mean = float(np.nanmean(values[self._sample], dtype=float))
            if not 0 < mean < _MOST_INTENSITY:
                raise ValueError(
                    f"its plane {plane + 1} has a mean of {mean:.3g}, not of photons/cm²/s/sr/MeV"
                )
            return values / np.float32(mean), mean

    def integrate(self, band: _Band) -> tuple[Floats, np.ndarray]:
        """The mean spectrum, and each pixel's photons per steradian in a second.

        The mean is a power law between planes, and each pixel's ratio to it is linear in ln E.
        """
        nodes = self._cube.energies
        intervals = np.clip(np.searchsorted(nodes, band.energies) - 1, 0, len(nodes) - 2)
        spectrum, total = np.empty(len(intervals)), np.zeros((), np.float32)
        for below in np.unique(intervals).tolist():
            bins = intervals == below
            _, way, spectrum[bins] = _interpolate(
                nodes, lambda node: self._read(node)[1], band.energies[bins]
            )
            counts = band.acceptance.sum(axis=0)[bins] * spectrum[bins]
            for plane, fraction in ((below, 1 - way), (below + 1, way)):
                total = total + np.float32(counts @ fraction) * self._read(plane)[0]
        return spectrum, total


def _scale_by_livetime(
    result: np.ndarray, exposure: Exposure, lon: Floats, lat: Floats, bands: list[_Band], response: Response
) -> None:
    """Multiply each band by the exposure over the area. Where a map ends, its nearest value holds."""
    from scipy.ndimage import distance_transform_edt

    path = np.unwrap(lon, period=360)
    nodes = [np.linspace(x.min(), x.max(), int(np.ptp(x) / _EXPOSURE_STEP_DEG) + 8) for x in (path, lat)]
    # Most of a band's photons lie near its lower end.
    energies = [np.exp(np.average(np.log(band.energies), weights=band.energies**-1.5)) for band in bands]
    values = exposure.at(*galactic_to_icrs(*np.meshgrid(*nodes)), energies).sum(axis=1)
    area = response.area.mean(energies).sum(axis=0)
    livetimes = (values / np.where(area > 0, area, np.inf)).T.reshape(len(bands), len(nodes[1]), -1)
    across, up = linear_weights(nodes[0], path), linear_weights(nodes[1], lat)
    for expected, livetime in zip(result, livetimes, strict=True):
        if np.isnan(livetime).any() and not np.isnan(livetime).all():
            nearest = distance_transform_edt(np.isnan(livetime), return_distances=False, return_indices=True)
            livetime = livetime[tuple(nearest)]
        expected *= up @ livetime @ across.T
