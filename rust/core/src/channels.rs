//! Channels of measured energy and event type, and how a spectrum and the exposure fill them.

use crate::error::{Result, require};
use crate::healpix::vector_to_pixel;
use crate::psf::Psf;
use crate::psf::batch::Batch;
use crate::simd::math::ln;
use crate::simd::{WIDTH, vectorised, window};
use crate::source::spectrum::SPECTRAL;
use crate::source::{Parameters, Spectrum};
use crate::sphere::Vector;

/// The side of the cells in which a channel's photons merge, over the radius that holds half of its PSF.
/// What cells change in a fit grows as its square. `benches/cells.py` measures that.
const CELL_SIDE: f64 = 0.35;
/// A bin's rate is held above this fraction of the highest, which keeps subnormal numbers out of the kernels.
const LEAST_RATE: f64 = 1e-12;
/// 1/√12: the nodes of Gauss's two-point rule, in widths of a bin from its centre.
const GAUSS_NODE: f64 = 0.288_675_134_6;

/// Channel number = energy bin × kinds + kind. The last kind holds photons of unknown type.
#[derive(Clone)]
pub struct Channels {
    pub bins: usize,
    pub kinds: usize,
    ln_emin: f64,
    /// The width of a bin in ln E.
    pub step: f64,
    /// The energy from which x is counted, in MeV.
    pub pivot: f64,
    /// x = ln(E/pivot) at the centre of each bin.
    pub x: Vec<f64>,
    /// The x of the true energies at which spectra are sampled.
    nodes: Vec<f64>,
    /// For each bin, the first node that feeds it, and the weights from there on.
    folding: Vec<(usize, Vec<f64>)>,
    bin: Vec<u8>,
    /// By nested HEALPix pixel and channel; a single pixel stands for the whole sky.
    exposure: Vec<f32>,
    /// The exposure by channel, averaged over the sky.
    pub mean_exposure: Vec<f32>,
    /// Each channel's PSF, averaged over θ: its cell and radius, and the same in vectors.
    pub typical: Vec<(usize, f64)>,
    pub batches: Vec<Batch>,
    /// By bin, the PSF's width at its photons' true energies over that at their measured ones.
    pub psf_scale: Vec<f32>,
    /// The relative error of the PSF's width.
    pub psf_error: f64,
    /// By channel, the side of a cell in radians, and the variance of its photons along one side.
    pub cell_size: Vec<f64>,
    pub cell_variance: Vec<f32>,
}

/// How true energies turn into measured ones, and how far the response can be trusted.
pub struct Folding<'a> {
    /// In MeV.
    pub energies: &'a [f64],
    /// By (bin, true energy): the weights with which a spectrum's values make the bin's rate.
    pub weights: &'a [f64],
    pub psf_scale: &'a [f64],
    pub psf_error: f64,
}

/// A spectrum in one bin: photons per unit of exposure, and the derivatives of their logarithm.
#[derive(Clone, Copy, Debug)]
pub struct Rate {
    pub value: f64,
    pub slopes: [f64; SPECTRAL],
}

impl Channels {
    /// `bins` equal steps of ln E, with no energy dispersion. Only the exposure's shape over the channels matters, not its scale.
    pub fn new(psf: &Psf, emin: f64, emax: f64, bins: usize, exposure: &[f32]) -> Result<Self> {
        let (kinds, step) = (psf.types() + 1, (emax / emin).ln() / bins as f64);
        require(
            emin > 0.0 && step > 0.0 && step.is_finite() && bins < 256,
            "the energy bins are impossible",
        )?;
        let (count, pixels) = (bins * kinds, exposure.len() / (bins * kinds));
        let is_grid = pixels % 12 == 0 && (pixels / 12).is_power_of_two() && (pixels / 12).ilog2() % 2 == 0;
        require(
            exposure.len() == pixels * count && (pixels == 1 || is_grid),
            "the exposure has the wrong shape",
        )?;
        let usable =
            |row: &[f32]| row.iter().all(|&x| x >= 0.0 && x.is_finite()) && row.iter().any(|&x| x > 0.0);
        require(exposure.chunks(count).all(usable), "the exposure must be finite and positive")?;
        let mean = |channel: usize| exposure[channel..].iter().step_by(count).sum::<f32>() / pixels as f32;
        let centre = |bin: usize| emin * ((bin as f64 + 0.5) * step).exp();
        let pivot = (emin * std::f64::consts::E).min((emin * emax).sqrt());
        let typical: Vec<_> =
            (0..count).map(|channel| psf.typical(centre(channel / kinds), channel % kinds)).collect();
        let x: Vec<f64> = (0..bins).map(|bin| (centre(bin) / pivot).ln()).collect();
        let cell_size: Vec<f64> =
            typical.iter().map(|&(cell, radius)| CELL_SIDE * f64::from(psf.halves[cell]) * radius).collect();
        let mut channels = Self {
            bins,
            kinds,
            ln_emin: emin.ln(),
            step,
            pivot,
            nodes: x.iter().flat_map(|x| [x - GAUSS_NODE * step, x + GAUSS_NODE * step]).collect(),
            folding: (0..bins).map(|bin| (2 * bin, vec![0.5; 2])).collect(),
            x,
            bin: (0..count).map(|channel| (channel / kinds) as u8).collect(),
            exposure: exposure.to_vec(),
            mean_exposure: (0..count).map(mean).collect(),
            batches: vec![],
            psf_scale: vec![1.0; bins],
            psf_error: 0.05,
            cell_variance: cell_size.iter().map(|size| (size * size / 12.0) as f32).collect(),
            cell_size,
            typical,
        };
        channels.batches = typical_batches(psf, &channels);
        Ok(channels)
    }

    pub fn with_folding(mut self, psf: &Psf, given: &Folding) -> Result<Self> {
        let Folding { energies, weights, psf_scale, psf_error } = *given;
        let is_positive = |x: &f64| *x > 0.0 && x.is_finite();
        require(
            weights.len() == self.bins * energies.len().max(1)
                && psf_scale.len() == self.bins
                && energies.iter().chain(psf_scale).chain([&psf_error]).all(is_positive)
                && weights.iter().all(|x| *x == 0.0 || is_positive(x))
                && weights.chunks(energies.len().max(1)).all(|row| row.iter().any(is_positive)),
            "the energy dispersion does not fit the bins",
        )?;
        self.nodes = energies.iter().map(|energy| (energy / self.pivot).ln()).collect();
        let used = |row: &[f64]| {
            let (first, last) = (row.iter().position(is_positive), row.iter().rposition(is_positive));
            (first.unwrap_or(0), row[first.unwrap_or(0)..=last.unwrap_or(0)].to_vec())
        };
        self.folding = weights.chunks(energies.len()).map(used).collect();
        (self.psf_scale, self.psf_error) = (psf_scale.iter().map(|&x| x as f32).collect(), psf_error);
        self.batches = typical_batches(psf, &self);
        Ok(self)
    }

    #[inline(always)]
    pub fn bin_of(&self, channel: u16) -> usize {
        self.bin[usize::from(channel)].into()
    }

    /// The cell and the radius of the PSF that a channel's photons follow.
    pub fn psf_of(&self, channel: usize) -> (usize, f64) {
        let (cell, radius) = self.typical[channel];
        (cell, radius * f64::from(self.psf_scale[channel / self.kinds]))
    }

    /// The radius of the widest channel.
    pub fn widest(&self) -> f64 {
        self.typical.iter().map(|&(_, radius)| radius).fold(0.0, f64::max)
    }

    /// A spectrum folded into the bins. The likelihood needs to know no more of it.
    pub fn rates(&self, spectrum: &Spectrum) -> Vec<Rate> {
        let term = |&x: &f64| {
            let (ln_shape, slopes) = spectrum.ln_shape(x);
            let value = ln_shape.clamp(-200.0, 200.0).exp();
            slopes.map(|slope| value * slope)
        };
        let terms: Vec<[f64; SPECTRAL]> = self.nodes.iter().map(term).collect();
        let least = LEAST_RATE * terms.iter().map(|term| term[0]).fold(0.0, f64::max);
        let norm = spectrum.ln_norm.exp();
        let rate = |(first, weights): &(usize, Vec<f64>)| {
            let mut sums = [least, 0.0, 0.0, 0.0];
            for (term, weight) in terms[*first..].iter().zip(weights) {
                sums = std::array::from_fn(|k| sums[k] + weight * term[k]);
            }
            let per_value = sums[0].recip();
            Rate { value: norm * sums[0], slopes: sums.map(|sum| sum * per_value) }
        };
        self.folding.iter().map(rate).collect()
    }

    /// The same with no energy dispersion: a spectrum's mean over each bin of true energy.
    pub fn true_rates(&self, spectrum: &Spectrum) -> Vec<Rate> {
        let rate = |centre: &f64| {
            let mut sums = [1e-300, 0.0, 0.0, 0.0];
            for node in [-GAUSS_NODE, GAUSS_NODE] {
                let (ln_shape, slopes) = spectrum.ln_shape(centre + node * self.step);
                sums = std::array::from_fn(|k| sums[k] + 0.5 * ln_shape.min(200.0).exp() * slopes[k]);
            }
            Rate { value: spectrum.ln_norm.exp() * sums[0], slopes: sums.map(|sum| sum / sums[0]) }
        };
        self.x.iter().map(rate).collect()
    }

    /// A source's expected photons by channel, over the whole sky.
    pub fn counts(&self, source: &Parameters) -> Vec<f32> {
        let rows = self.exposure_at(source.position).chunks(self.kinds).zip(self.rates(&source.spectrum));
        rows.flat_map(|(row, rate)| row.iter().map(move |exposure| exposure * rate.value as f32)).collect()
    }

    /// Sums over the kinds of each bin.
    pub fn by_bin(&self, by_channel: &[f32]) -> Vec<f64> {
        by_channel.chunks(self.kinds).map(|bin| bin.iter().sum::<f32>().into()).collect()
    }

    /// The distance over which a source's likelihood changes, in radians.
    pub fn resolution(&self, source: &Parameters) -> f64 {
        let counts =
            self.counts(&Parameters { spectrum: Spectrum { ln_norm: 0.0, ..source.spectrum }, ..*source });
        (0.15 * self.sharp_radius(counts.into_iter().map(f64::from))).hypot(source.shape.width())
    }

    pub fn count(&self) -> usize {
        self.bins * self.kinds
    }

    pub fn exposure_at(&self, v: Vector) -> &[f32] {
        let pixels = self.exposure.len() / self.count();
        let pixel = if pixels == 1 { 0 } else { vector_to_pixel((pixels / 12).ilog2() / 2, v) as usize };
        &self.exposure[pixel * self.count()..][..self.count()]
    }

    /// The lower edge of a bin, in MeV.
    pub fn edge(&self, bin: usize) -> f64 {
        (self.ln_emin + bin as f64 * self.step).exp()
    }

    /// A power law's photons in each channel under the mean exposure, up to a factor.
    pub fn power_law(&self, index: f64) -> Vec<f64> {
        let counts = |(channel, &exposure): (usize, &f32)| {
            f64::from(exposure) * ((1.0 - index) * self.x[channel / self.kinds]).exp()
        };
        self.mean_exposure.iter().enumerate().map(counts).collect()
    }

    /// The index of the power law whose photons have the same mean ln E as a source's, which is what a fit to
    /// those photons alone would give, and its derivatives by the source's parameters.
    pub fn nearest_power_law(&self, source: &Parameters) -> (f64, [f64; SPECTRAL]) {
        let exposure = self.by_bin(self.exposure_at(source.position));
        let mean_x = |spectrum: &Spectrum| {
            let rates = self.rates(spectrum);
            let bins = || {
                rates.iter().zip(&exposure).map(|(rate, exposure)| (rate.value * exposure, rate)).zip(&self.x)
            };
            let total: f64 = bins().map(|((count, _), _)| count).sum();
            let mean = bins().map(|((count, _), x)| count * x).sum::<f64>() / total;
            let slope =
                |k: usize| bins().map(|((count, rate), x)| count * (x - mean) * rate.slopes[k]).sum::<f64>();
            (mean, std::array::from_fn::<_, SPECTRAL, _>(|k| slope(k) / total))
        };
        let ((wanted, slopes), mut index, mut by_index) = (mean_x(&source.spectrum), 2.0, -1.0);
        for _ in 0..30 {
            let (mean, own) = mean_x(&Spectrum::power_law(0.0, index));
            by_index = own[1].min(-1e-12);
            let step = ((wanted - mean) / by_index).clamp(-0.5, 0.5);
            index += step;
            if step.abs() < 1e-6 {
                break;
            }
        }
        (index, slopes.map(|slope| slope / by_index))
    }

    /// The radius of a typical photon of a source with these counts, weighted towards the sharp ones.
    pub fn sharp_radius(&self, counts: impl Iterator<Item = f64>) -> f64 {
        let pairs = counts.zip(&self.typical);
        let (total, sharpness) =
            pairs.fold((0.0, 0.0), |(a, b), (count, &(_, radius))| (a + count, b + count / radius));
        total / sharpness
    }
}

vectorised! {
    fn typical_batches<V>(psf: &Psf, channels: &Channels) -> Vec<Batch> {
        let radii: Vec<f32> = channels.typical.iter().map(|&(_, radius)| radius as f32).collect();
        let scales: Vec<f32> = channels.bin.iter().map(|&bin| channels.psf_scale[usize::from(bin)]).collect();
        let mut batches = vec![];
        for start in (0..radii.len()).step_by(WIDTH) {
            let cells = channels.typical[start..].iter().map(|&(cell, _)| cell);
            let scale = V::load(&window(&scales, start)).max(V::splat(1e-3));
            batches.push(Batch::of(psf, cells, V::load(&window(&radii, start)), scale));
        }
        batches
    }
}

vectorised! {
    /// Fill `out` with the channels of the first photons.
    pub fn classify<V>(channels: &Channels, psf: &Psf, energy: &[f32], cells: &[u16], out: &mut [u16]) {
        let (per_step, last) = (V::splat((1.0 / channels.step) as f32), V::splat(channels.bins as f32 - 1.0));
        let per_emin = V::splat((-channels.ln_emin).exp() as f32);
        for (k, out) in out.chunks_mut(WIDTH).enumerate() {
            let ratio = (V::load(&window(energy, k * WIDTH)) * per_emin).max(V::one());
            let bins = (ln(ratio) * per_step).min(last).block();
            for ((out, bin), &cell) in out.iter_mut().zip(bins.0).zip(&cells[k * WIDTH..]) {
                *out = bin as u16 * channels.kinds as u16 + psf.type_of(cell) as u16;
            }
        }
    }
}
