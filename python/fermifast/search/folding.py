"""The energy bins of a fit, and how a spectrum in true energy fills them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _core
from ..datasets.dataset import Dataset
from ..indexing.cells import energy_band
from ..model.spectra import USUAL_INDEX
from ..photons import gti as good_time
from ..response.area import centres
from ..response.drawing import bin_energies
from ..response.psf import psf_scale
from ..sky.frames import Floats
from ..sky.region import ALL_SKY

# The exposure's shape in energy changes slowly across the sky.
EXPOSURE_NSIDE = 16
# True energies reach so many decades beyond the measured ones. A bin takes those that it gets this often.
DISPERSION_REACH, LEAST_PROBABILITY = 0.5, 1e-4
# The relative error of the PSF's width: the LAT team's figure, and that between neighbouring responses.
PSF_ERROR, NEAREST_PSF_ERROR = 0.05, 0.15
# The photons' angles are counted in so many steps of cos θ, each with a prior of so many photons of a survey.
ANGLE_STEPS, ANGLE_PRIOR = 16, 10.0
# The mean sky gives about so many photons/cm²/s/sr above 1 GeV, and their number falls with this power.
SKY_INTENSITY, SKY_FALL = 3e-6, 1.4


def acceptance(dataset: Dataset, edges: Floats, per_bin: int = 1) -> tuple[Floats, Floats]:
    """Even steps of true energy, and the area with which each feeds each bin, as (type, bin, step).

    A survey's photons per second in a bin are the sum over the steps of E·dN/dE times that area.
    """
    response, step = dataset.response, math.log(edges[1] / edges[0]) / per_bin
    dispersion = response.dispersion if dataset.dispersion else None
    extra = 0 if dispersion is None else min(math.ceil(DISPERSION_REACH * math.log(10) / step), 200)
    steps = np.arange(-extra, per_bin * (len(edges) - 1) + extra)
    energies = edges[0] * np.exp((steps + 0.5) * step)
    probability = np.asarray(steps // per_bin == np.arange(len(edges) - 1)[:, None], float)
    if dispersion is not None:
        probability = dispersion.matrix(energies, edges).swapaxes(1, 2)
        probability = probability * (probability > LEAST_PROBABILITY * probability.max())
    return energies, probability * response.area.mean(energies)[:, None, :] * step


def dispersion_gain(dataset: Dataset, edges: Floats, indices: Floats) -> Floats:
    """The factor by which dispersion changes power laws' photons in narrow bins, as (source, type, bin)."""
    energies, areas = acceptance(dataset, edges)
    middles, slopes = bin_energies(edges), 1 - indices[:, None]
    measured = np.einsum("tbj,sj->stb", areas, (energies / edges[0]) ** slopes)
    true = dataset.response.area.mean(middles) * ((middles / edges[0]) ** slopes)[:, None]
    return np.divide(measured, true * math.log(edges[1] / edges[0]), out=np.ones_like(true), where=true > 0)


def type_mix(dataset: Dataset, edges: Floats) -> Floats:
    """The factor on each type's fraction of a survey's exposure, as (type, bin), for the photons' own angles.

    A field that was seen further off axis than usual has fewer photons of the sharp types.
    """
    area, sample = dataset.response.area, dataset.sample
    cos_edges = np.linspace(area.cos_min, 1, ANGLE_STEPS + 1)
    cos_theta, energy = np.cos(np.radians(sample["theta"])), sample["energy"]
    seen = np.histogram2d(np.nan_to_num(cos_theta, nan=-1), energy, [cos_edges, edges])[0]
    by_angle = area.at(bin_energies(edges), centres(cos_edges)) + np.finfo(float).tiny
    expected = (by_angle.sum(axis=0) / by_angle.sum(axis=(0, 1))) @ seen.sum(axis=0)
    livetime = (seen.sum(axis=1) + ANGLE_PRIOR) / (expected + ANGLE_PRIOR)
    own, survey = (weights @ by_angle for weights in (livetime, np.ones(ANGLE_STEPS)))
    return own / survey * (survey.sum(axis=0) / own.sum(axis=0))


@dataclass(frozen=True, eq=False)
class Folding:
    """A bin's photons are its effective exposure times a weighted mean of E·dN/dE.

    Attributes
    ----------
    edges
        Those of the bins of measured energy, in MeV.
    true_energies, weights
        Where that mean is taken, and its weights by (bin, true energy).
    gain
        The effective exposure over the exposure at the bin's centre, by (type, bin).
    psf_scale
        By bin, the PSF's width at the photons' true energies over that at their measured ones.
    """

    dataset: Dataset
    edges: Floats
    true_energies: Floats
    weights: Floats
    gain: Floats
    psf_scale: Floats

    @classmethod
    def of(cls, dataset: Dataset) -> "Folding":
        """The mix of types and the PSF in each bin are those of a power law of the usual index."""
        selection, response = dataset.selection, dataset.response
        edges = np.geomspace(selection.emin, selection.emax, energy_band(selection)[2] + 1)
        # A bin far narrower than the dispersion needs no more than one step.
        energies, areas = acceptance(dataset, edges, 2 if edges[1] > 1.1 * edges[0] else 1)
        usual, is_inside = energies ** (1 - USUAL_INDEX), _bins_of(energies, edges)
        # Where the tables give no area, a bin takes its own energies.
        weights = np.where(areas.sum(axis=(0, 2))[:, None] > 0, areas.sum(axis=0), is_inside)
        weights /= weights.sum(axis=1, keepdims=True)
        plain = response.area.mean(bin_energies(edges)) * (weights @ usual)
        gain = np.divide(areas @ usual, plain, out=np.zeros_like(plain), where=plain > 0)
        if dataset.exposure is None or not dataset.exposure.knows_types:
            gain *= type_mix(dataset, edges)
        ln_radius = np.log(psf_scale(response.psf.scale[-1], energies))
        true, measured = ((w * usual) @ ln_radius / (w @ usual) for w in (weights, weights * is_inside))
        return cls(dataset, edges, energies, weights, gain, np.exp(true - measured))

    @property
    def energies(self) -> Floats:
        """The bins' centres."""
        return bin_energies(self.edges)

    @property
    def psf_error(self) -> float:
        return PSF_ERROR if self.dataset.response.is_exact else NEAREST_PSF_ERROR

    def exposure_at(self, ra: Floats, dec: Floats) -> Floats:
        """The effective exposure by (position, bin), or `usual_exposure` where there is none."""
        values = self.measured_exposure(ra, dec)
        return np.where(np.isnan(values), self.usual_exposure.sum(axis=0), values)

    def measured_exposure(self, ra: Floats, dec: Floats) -> Floats:
        """The same, but NaN where there is none."""
        if self.dataset.exposure is None or not len(ra):
            return np.full((len(ra), len(self.energies)), np.nan)
        values = (self.dataset.exposure.at(ra, dec, self.energies) * self.gain).sum(axis=1)
        return np.where(values.sum(axis=1, keepdims=True) > 0, values, np.nan)

    @cached_property
    def _sampled(self) -> tuple[np.ndarray, Floats]:
        """The field's pixels that have an exposure, and its effective value by (pixel, type, bin)."""
        if self.dataset.exposure is None:
            return np.empty(0, int), np.empty((0, *self.gain.shape))
        grid = _core.Grid(EXPOSURE_NSIDE, self.dataset.selection.coverage, ALL_SKY, 0.0)
        pixels = grid.pixels()
        ra, dec = grid.positions(pixels, 1).T
        values = self.dataset.exposure.at(ra, dec, self.energies) * self.gain
        is_known = values.sum(axis=(1, 2)) > 0
        return pixels[is_known], values[is_known]

    @cached_property
    def usual_exposure(self) -> Floats:
        """By (type, bin): the field's mean, or else a survey's, which is good only to start a fit from."""
        if len(self._sampled[0]):
            return np.asarray(self._sampled[1].mean(axis=0))
        selection, area = self.dataset.selection, self.dataset.response.area.mean(self.energies) * self.gain
        if selection.gti is not None:
            return area * good_time.duration(selection.gti)
        intensity = SKY_INTENSITY * SKY_FALL * (self.energies / 1000) ** -SKY_FALL
        per_second = (area @ intensity).sum() * selection.coverage.area * np.radians(1) ** 2
        return area * (len(self.dataset) / per_second)

    def exposure_shape(self) -> np.ndarray:
        """By (pixel, bin, kind), summing to 1 in each pixel. The last kind is for photons of unknown type."""
        (pixels, values), dataset = self._sampled, self.dataset
        shape = np.repeat(self.usual_exposure[None], 12 * EXPOSURE_NSIDE**2 if len(pixels) else 1, axis=0)
        shape[pixels] = values
        typed = np.mean(dataset.sample["event_type"] & sum(dataset.response.type_bits) > 0)
        shape = np.concatenate([shape * typed, shape.sum(axis=1, keepdims=True) * (1 - typed)], axis=1)
        shape /= shape.sum(axis=(1, 2), keepdims=True)
        return np.ascontiguousarray(shape.transpose(0, 2, 1), np.float32)


def _bins_of(energies: Floats, edges: Floats) -> np.ndarray:
    """Whether each energy lies in each bin, as (bin, energy)."""
    return (energies > edges[:-1, None]) & (energies < edges[1:, None])
