//! Some photons of a pool, as the points of a likelihood.

use super::Observation;
use super::pool::{Photon, Pool};
use crate::channels::Channels;
use crate::likelihood::{Aperture, COUNT, Fitted, Likelihood, Point};
use crate::optimise::{Ellipse, Matrix};
use crate::simd::Block;
use crate::source::{Freedom, Parameters};
use crate::sphere::{Tangent, Vector, difference};
use crate::tuning::ELLIPSE_MARGIN;

/// Below this TS, a position is averaged over a grid of so many steps each way.
const SHARP_TS: f64 = 500.0;
const GRID_STEPS: i32 = 16;

pub struct Sample<'a> {
    channels: &'a Channels,
    likelihood: Likelihood,
    background: Vec<Block>,
}

impl<'a> Sample<'a> {
    /// Those of some photons of a pool that lie in the aperture, each against the density that `background` gives.
    pub fn new<'p>(
        observation: &Observation<'a>,
        aperture: &Aperture,
        pool: &Pool,
        photons: impl IntoIterator<Item = &'p Photon>,
        background: impl Fn(&Photon) -> f32,
    ) -> Self {
        let (channels, holds) = (&observation.model.channels, pool.holds(aperture.ball));
        let chosen: Vec<&Photon> = photons.into_iter().filter(|photon| holds(photon)).collect();
        let centre = difference(aperture.ball.centre, pool.centre).map(|x| x as f32);
        let point = |photon: &&Photon| {
            let Photon { offset, radius, cell, channel, .. } = **photon;
            Point { offset: [0, 1, 2].map(|k| offset[k] - centre[k]), radius, cell, channel, count: 1.0 }
        };
        let (mut likelihood, mut column) = (Likelihood::default(), vec![]);
        likelihood.points.fill(observation.sky.psf, channels, aperture.ball, chosen.iter().map(point));
        likelihood.points.arrange(chosen.into_iter().map(background), 1.0, &mut column);
        likelihood.set_aperture(aperture.clone());
        likelihood.set_background(channels, &[&column]);
        likelihood.reset_weights(channels);
        Self { channels, likelihood, background: column }
    }

    /// For each photon in turn, a source's density over the background's.
    pub fn ratios(&self, source: &Parameters) -> Vec<f32> {
        self.likelihood.ratios_in_order(self.channels, source)
    }

    /// Count a source as background.
    pub fn add_to_background(&mut self, source: &Parameters) {
        let ratios: &[f32] = bytemuck::cast_slice(self.likelihood.ratios(self.channels, source));
        let background: &mut [f32] = bytemuck::cast_slice_mut(&mut self.background);
        background.iter_mut().zip(ratios).for_each(|(density, ratio)| *density *= 1.0 + ratio);
        self.likelihood.set_background(self.channels, &[&self.background]);
    }

    /// Fit a source to photons that had this fraction of the exposure. None where there is no excess to start from.
    pub fn fit(&mut self, start: &Parameters, fraction: f64, freedom: Freedom) -> Option<Fitted> {
        self.likelihood.exposure = fraction;
        let amplitude = self.likelihood.profile(self.channels, start).best().amplitude;
        (amplitude > 0.0).then(|| self.likelihood.fit(self.channels, &start.times(amplitude), freedom))
    }

    /// The log-likelihood of a source at its best amplitude, with these weights by energy bin.
    pub fn weighted_log_l(mut self, source: &Parameters, fraction: f64, weights: Vec<f64>) -> f64 {
        (self.likelihood.exposure, self.likelihood.weights) = (fraction, weights);
        self.likelihood.profile(self.channels, source).best_from(1.0).log_l
    }

    /// This and the next are for the latest fit.
    pub fn covariance(&self, fitted: &Fitted) -> Matrix<COUNT> {
        self.likelihood.covariance(self.channels, fitted)
    }

    pub fn ellipse(&self, fitted: &Fitted) -> Ellipse {
        self.likelihood.curvature_ellipse(self.channels, fitted)
    }

    /// The position to report, and its error. A few photons give a likelihood with several sharp tops and long
    /// tails, which the curvature at one top misses; so take its mean and its spread over a grid.
    pub fn locate(&mut self, fitted: &Fitted, fraction: f64) -> (Vector, Ellipse) {
        self.likelihood.exposure = fraction;
        let (top, source) = (self.ellipse(fitted), fitted.parameters);
        if !(top.major > 0.0 && fitted.ts() < SHARP_TS) {
            return (source.position, top.times(ELLIPSE_MARGIN));
        }
        let reach = (3.0 * top.major).max(2.0 * self.channels.resolution(&source)).min(0.2);
        let (step, tangent) = (reach / f64::from(GRID_STEPS), Tangent::at(source.position));
        let mut points = vec![];
        for (i, j) in (-GRID_STEPS..=GRID_STEPS).flat_map(|i| (-GRID_STEPS..=GRID_STEPS).map(move |j| (i, j)))
        {
            let (x, y) = (step * f64::from(i), step * f64::from(j));
            let trial = Parameters { position: tangent.moved(x, y), ..source };
            points.push((x, y, self.likelihood.profile(self.channels, &trial).best().log_l));
        }
        let highest = points.iter().map(|point| point.2).fold(0.0, f64::max);
        let mut sums = [0.0; 6];
        for (x, y, log_l) in points {
            let terms = [1.0, x, y, x * x, y * y, x * y];
            sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += (log_l - highest).exp() * term);
        }
        let ([_, x, y, xx, yy, xy], cell) = (sums.map(|sum| sum / sums[0]), step * step / 12.0);
        let spread = Ellipse::new(xx - x * x + cell, yy - y * y + cell, xy - x * y);
        (tangent.moved(x, y), spread.times(ELLIPSE_MARGIN))
    }
}
