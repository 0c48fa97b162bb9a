//! The likelihood of one source on weighted points, against the rest of the sky:
//!
//! ln L = Σ over bins of w·[ Σ over points of n·ln(1 + rate·exposure·density/background) − rate·exposure·containment ].
//!
//! A spectrum enters only as its rate in each energy bin, and a shape only as its density at each point. A photon
//! has n = 1, and a cell of photons their number. [`exact`] is the same formula in plain `f64`.

use std::ops::Range;

use crate::channels::Channels;
use crate::optimise::Evaluation;
use crate::psf::batch::Batch;
use crate::simd::Block;
use crate::source::spectrum::SPECTRAL;
use crate::source::{Parameters, Shape};

mod aperture;
pub mod exact;
mod fit;
mod kernels;
mod points;
mod profile;

pub use aperture::Aperture;
pub use fit::Fitted;
pub use points::{Point, Points, look_up};
pub use profile::{AmplitudeProfile, Best};

/// The order of the fitted parameters, after the spectrum's.
pub const EAST: usize = SPECTRAL;
pub const NORTH: usize = SPECTRAL + 1;
pub const WIDENING: usize = SPECTRAL + 2;
pub const COUNT: usize = SPECTRAL + 3;

/// Fill `points`, then call [`Self::set_aperture`] and [`Self::set_background`].
#[derive(Default)]
pub struct Likelihood {
    pub points: Points,
    aperture: Aperture,
    /// The points' PSFs under a Gaussian, or an image's density at each; empty for other shapes.
    blurred: Vec<Batch>,
    image: Vec<Block>,
    /// Exposure over background density.
    sensitivity: Vec<Block>,
    /// The w of each energy bin.
    pub weights: Vec<f64>,
    /// The fraction of the whole exposure that the points had.
    pub exposure: f64,
    /// From the last call of [`Self::ratios`].
    ratios: Vec<Block>,
    weighted_counts: Vec<Block>,
}

impl Likelihood {
    pub fn aperture(&self) -> &Aperture {
        &self.aperture
    }

    /// Give the source a shape. The aperture is that of the points' ball.
    pub fn set_aperture(&mut self, aperture: Aperture) {
        self.blurred.clear();
        self.image.clear();
        if let Some(image) = &aperture.image {
            self.image.extend(
                (0..self.points.batches.len()).map(|vector| self.points.image_density(image, vector)),
            );
        } else if let Shape::Gaussian(sigma) = aperture.shape {
            kernels::blur(&self.points.batches, sigma, &mut self.blurred);
        }
        self.aperture = aperture;
    }

    /// Set the density of all else at each lane: the sum of these columns, each taken as no less than 0.
    pub fn set_background(&mut self, channels: &Channels, parts: &[&[Block]]) {
        let exposure = channels.exposure_at(self.points.ball.centre);
        kernels::divide(exposure, &self.points, parts, &mut self.sensitivity);
    }

    /// Count all the photons in full, over the whole exposure.
    pub fn reset_weights(&mut self, channels: &Channels) {
        (self.weights, self.exposure) = (vec![1.0; channels.bins], 1.0);
    }

    /// The points' PSFs, as the source's shape widens them.
    pub fn batches(&self) -> &[Batch] {
        if self.blurred.is_empty() { &self.points.batches } else { &self.blurred }
    }

    pub fn vector(&self, source: &Parameters) -> [f64; COUNT] {
        let ([east, north], [norm, index, beta, exp_index]) =
            (self.points.tangent.project(source.position), source.spectrum.values());
        [norm, index, beta, exp_index, east, north, source.widening]
    }

    /// The inverse of [`Self::vector`]. `like` gives the pivot.
    pub fn parameters(&self, like: &Parameters, at: &[f64; COUNT]) -> Parameters {
        Parameters {
            position: self.points.tangent.moved(at[EAST], at[NORTH]),
            spectrum: like.spectrum.with_values(std::array::from_fn(|k| at[k])),
            widening: at[WIDENING],
            shape: self.aperture.shape,
        }
    }

    /// The log-likelihood over that of no source. `like` gives the pivot.
    pub fn evaluate(&self, channels: &Channels, like: &Parameters, at: &[f64; COUNT]) -> Evaluation<COUNT> {
        let rates = channels.rates(&like.spectrum.with_values(std::array::from_fn(|k| at[k])));
        let moved = [at[EAST], at[NORTH], at[WIDENING]];
        let mut total = kernels::point_sums(self, &rates, moved);
        for (bin, (rate, weight)) in rates.iter().zip(&self.weights).enumerate() {
            let (exposure, slopes) = self.aperture.exposure(bin, moved);
            let expected = weight * self.exposure * rate.value * exposure;
            total.value -= expected;
            total
                .gradient
                .iter_mut()
                .zip(rate.slopes.iter().chain(&slopes))
                .for_each(|(sum, slope)| *sum -= expected * slope);
        }
        total
    }

    /// At each lane, a source's density over the background's.
    pub fn ratios(&mut self, channels: &Channels, source: &Parameters) -> &[Block] {
        let (mut ratios, at) = (std::mem::take(&mut self.ratios), self.vector(source));
        kernels::ratios(
            self,
            &channels.rates(&source.spectrum),
            [at[EAST], at[NORTH], at[WIDENING]],
            &mut ratios,
        );
        self.ratios = ratios;
        &self.ratios
    }

    /// The same for each point, in the order that they were given.
    pub fn ratios_in_order(&self, channels: &Channels, source: &Parameters) -> Vec<f32> {
        let (mut ratios, at) = (vec![], self.vector(source));
        kernels::ratios(
            self,
            &channels.rates(&source.spectrum),
            [at[EAST], at[NORTH], at[WIDENING]],
            &mut ratios,
        );
        self.points.in_order(&ratios).collect()
    }

    /// From the last call of [`Self::ratios`] or [`Self::profile`].
    pub fn last_ratios(&self) -> &[Block] {
        &self.ratios
    }

    /// The likelihood of a factor on the source as it stands.
    pub fn profile(&mut self, channels: &Channels, source: &Parameters) -> AmplitudeProfile<'_> {
        self.ratios(channels, source);
        self.weighted_counts.clear();
        for (bin, &weight) in self.weights.iter().enumerate() {
            let counts = self.points.count[self.points.vectors(bin..bin + 1)].iter();
            self.weighted_counts.extend(counts.map(|count| Block(count.0.map(|n| n * weight as f32))));
        }
        self.profile_in(channels, source, 0..channels.bins)
    }

    /// After [`Self::profile`], the same from some energy bins alone.
    pub fn profile_in(
        &self,
        channels: &Channels,
        source: &Parameters,
        bins: Range<usize>,
    ) -> AmplitudeProfile<'_> {
        let by_bin = self.aperture.expected_by_bin(channels, source).zip(&self.weights);
        let expected: f64 =
            by_bin.take(bins.end).skip(bins.start).map(|(count, weight)| count * weight).sum();
        let vectors = self.points.vectors(bins);
        let [ratios, weights] = [&self.ratios, &self.weighted_counts]
            .map(|column| bytemuck::cast_slice(&column[vectors.clone()]));
        AmplitudeProfile::weighted(ratios, weights, self.exposure * expected)
    }

    /// By energy bin, the sum of a column over the photons under the source: within its noise-equivalent area,
    /// which for a Gaussian is twice the reciprocal of its peak. Each sum comes after the photons' own number.
    pub fn sums_under_source(&self, column: &[Block]) -> Vec<[f64; 2]> {
        kernels::sums_under_source(self, column)
    }
}
