//! The probability that a source is a clump of gas that the background lacks.
//!
//! Gas is likely where the excess is no stronger than the structure measured around it, and where a wide source with
//! the Galaxy's spectrum fits about as well.

use super::Patch;
use super::patch::UNDER_SOURCE;
use crate::background::psf_sigma;
use crate::channels::Channels;
use crate::model::Model;
use crate::source::{Parameters, Shape, Spectrum};
use crate::tuning::{GAS_ODDS, GAS_SPECTRUM, GAS_WIDTH};

/// The odds were fitted above 1 GeV, where the PSF has up to this σ. Wider photons hardly count.
const WIDEST_PSF: f64 = 0.5_f64.to_radians();

/// How much an energy bin counts, from 0 to 1.
pub(super) fn sharpness(channels: &Channels, bin: usize) -> f64 {
    (WIDEST_PSF / psf_sigma(channels, bin)).min(1.0).powi(6)
}

impl Patch {
    /// For the gathered source, whose shape the patch is left with.
    pub(super) fn gas_probability(&mut self, model: &Model, source: &Parameters) -> f64 {
        let (channels, errors) = (&model.channels, model.background.errors_at(source.position));
        let ts = 2.0 * self.likelihood.rescaled(channels, source, 1.0).1;
        let spectrum = Spectrum::log_parabola_at(GAS_SPECTRUM, channels.pivot);
        let (gas, mut log_l) = self.likelihood.rescaled(channels, &Parameters { spectrum, ..*source }, 0.0);

        // The weighted photons of that gas, of the background under it, and of the background's structure.
        let (mut own, mut rest, mut structure) = (0.0, 1e-30, 1e-30);
        let under = self.likelihood.sums_under_source(&self.others);
        let bins = self
            .likelihood
            .aperture()
            .expected_by_bin(channels, &gas)
            .zip(under)
            .zip(&self.likelihood.weights);
        for (bin, ((photons, [all, _]), weight)) in bins.enumerate() {
            let weight = weight * sharpness(channels, bin);
            let others = weight * (all - UNDER_SOURCE * photons).max(0.05 * all);
            let rms = errors.structure(psf_sigma(channels, bin).hypot(source.shape.width()));
            (own, rest, structure) = (own + weight * photons, rest + others, structure + rms * others);
        }

        if source.shape.width() < GAS_WIDTH && model.image(source.shape).is_none() {
            let shape = Shape::Gaussian(GAS_WIDTH);
            self.set_shape(model, shape);
            log_l = self.likelihood.rescaled(channels, &Parameters { shape, widening: 0.0, ..gas }, 1.0).1;
            self.set_shape(model, source.shape);
        }
        let (odds, over_noise) = (&GAS_ODDS, structure * structure / rest);
        let ln_odds = odds.start[usize::from(errors.is_modelled)]
            + odds.by_strength * (own / structure).max(0.1).ln()
            + odds.by_loss * (ts - 2.0 * log_l).max(-10.0)
            + odds.by_ts * ts.max(1.0).ln()
            + (over_noise / (over_noise + odds.noise)).ln();
        (1.0 + (-ln_odds).exp()).recip()
    }
}
