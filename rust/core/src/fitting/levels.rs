//! A source that is not in the model, fitted with the background's level.
//!
//! The background was estimated without such a source, and so holds its photons. In a field that is not much wider
//! than the PSF, that hides most of it.

use std::ops::Range;

use super::Patch;
use super::covariance::Marginal;
use super::overlaps::Crowd;
use crate::model::Model;
use crate::source::{Freedom, Parameters};

/// The level is fitted if that adds this much to the source's variance.
const LINKED: f64 = 1.05;
/// The two are fitted in turns, until the source's photons change by less than this fraction.
const SETTLED: f64 = 1e-3;
const MAX_TURNS: usize = 150;
/// A bin keeps so much background, from which its level can rise again.
const LEAST_PHOTONS: f64 = 0.05;

impl Patch {
    /// Take the gathered source's photons out of the background, and return its fit against what is left.
    pub(super) fn lower_background(
        &mut self,
        crowd: &Crowd,
        mut source: Parameters,
        freedom: Freedom,
    ) -> Parameters {
        let (model, channels) = (crowd.model, &crowd.model.channels);
        let overlaps = self.overlaps(model, &source, vec![], true);
        let growth =
            Marginal::new(crowd, &overlaps, &self.likelihood.weights, false).growth(0..channels.bins);
        let mut before = 0.0;
        for _ in 0..if growth * growth < LINKED { 0 } else { MAX_TURNS } {
            let own = self.attribution(model, &source).by_channel;
            let by_bin =
                own.chunks(channels.kinds).map(|bin| bin.iter().sum::<f64>()).zip(model.background.photons());
            let levels = by_bin.map(|(own, &all)| {
                ((f64::from(all) - own).max(0.0) + LEAST_PHOTONS) / (f64::from(all) + LEAST_PHOTONS)
            });
            self.set_levels(model, levels.collect());
            source = self.likelihood.fit(channels, &source, freedom).parameters;
            let photons: f64 = own.iter().sum();
            if (photons - std::mem::replace(&mut before, photons)).abs() < SETTLED * photons {
                break;
            }
        }
        source
    }

    /// The part of the source's TS in some energy bins that only wins back what lowering the background cost.
    pub(super) fn cost_of_levels(&self, model: &Model, bins: Range<usize>) -> f64 {
        let each = self.levels.iter().zip(model.background.photons()).zip(&self.likelihood.weights);
        let cost = |((level, &photons), weight): ((&f64, &f32), &f64)| {
            2.0 * weight * f64::from(photons) * (level - 1.0 - level.ln())
        };
        each.take(bins.end).skip(bins.start).map(cost).sum()
    }
}
