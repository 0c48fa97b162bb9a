//! The maximum of one source's likelihood, and the errors there.

use super::{COUNT, EAST, Likelihood, NORTH, WIDENING};
use crate::channels::Channels;
use crate::optimise::{Bounds, Ellipse, Evaluation, Matrix, Maximum, covariance, invert, maximise};
use crate::source::spectrum::{BETA, SPECTRAL};
use crate::source::{Freedom, Parameters};

#[derive(Clone, Copy)]
pub struct Fitted {
    pub parameters: Parameters,
    /// Over no source, without the priors.
    pub log_l: f64,
    pub freedom: Freedom,
    /// Of the likelihood with the priors.
    pub maximum: Maximum<COUNT>,
    bounds: Bounds<COUNT>,
}

impl Fitted {
    pub fn ts(&self) -> f64 {
        2.0 * self.log_l
    }

    /// The error circle that the information matrix gives, in radians; infinite where it gives none.
    pub fn rough_r95(&self) -> f64 {
        let errors = invert(&self.maximum.here.information, std::array::from_fn(|k| k == EAST || k == NORTH));
        errors.map_or(f64::INFINITY, |errors| ellipse_of(&errors).radius())
    }
}

fn ellipse_of(errors: &Matrix<COUNT>) -> Ellipse {
    Ellipse::new(errors[EAST][EAST], errors[NORTH][NORTH], errors[EAST][NORTH])
}

impl Likelihood {
    fn add_priors(
        &self,
        channels: &Channels,
        freedom: &Freedom,
        at: &[f64; COUNT],
        total: &mut Evaluation<COUNT>,
    ) {
        for (k, prior) in freedom.spectrum.iter().enumerate().filter(|pair| pair.1.is_free()) {
            total.constrain(k, at[k] - prior.mean, prior.sigma);
        }
        if let Some((anchor, sigma)) = freedom.anchor {
            for (k, mean) in [EAST, NORTH].into_iter().zip(self.points.tangent.project(anchor)) {
                total.constrain(k, at[k] - mean, sigma);
            }
        }
        total.constrain(WIDENING, at[WIDENING], channels.psf_error);
    }

    /// The log-likelihood with the priors. `like` gives the pivot.
    pub fn posterior(
        &self,
        channels: &Channels,
        like: &Parameters,
        freedom: &Freedom,
        at: &[f64; COUNT],
    ) -> Evaluation<COUNT> {
        let mut total = self.evaluate(channels, like, at);
        self.add_priors(channels, freedom, at, &mut total);
        total
    }

    fn around(&self, channels: &Channels, fitted: &Fitted, at: &[f64; COUNT]) -> Evaluation<COUNT> {
        self.posterior(channels, &fitted.parameters, &fitted.freedom, at)
    }

    pub fn fit(&self, channels: &Channels, start: &Parameters, freedom: Freedom) -> Fitted {
        let (from, resolution) = (self.vector(start), channels.resolution(start));
        let shift = freedom.shift.unwrap_or(3.0 * resolution);
        let (stride, [low, high]) = (
            resolution.min(0.5 * shift.max(1e-9)),
            start.spectrum.limits(freedom.spectrum[BETA].is_free() || start.spectrum.is_curved()),
        );
        let mut bounds = Bounds {
            low: [low[0], low[1], low[2], low[3], from[EAST] - shift, from[NORTH] - shift, -0.3],
            high: [high[0], high[1], high[2], high[3], from[EAST] + shift, from[NORTH] + shift, 0.3],
            stride: [1.5, 0.7, 0.2, 0.2, stride, stride, 0.1],
        };
        (0..SPECTRAL).filter(|&k| !freedom.spectrum[k].is_free()).for_each(|k| bounds.fix(k, from[k]));
        if !freedom.widening {
            bounds.fix(WIDENING, from[WIDENING]);
        }
        let maximum = maximise(from, &bounds, |at| self.posterior(channels, start, &freedom, at));
        let (mut priors, mut parameters) = (Evaluation::zero(), self.parameters(start, &maximum.at));
        self.add_priors(channels, &freedom, &maximum.at, &mut priors);
        if !freedom.moves() {
            parameters.position = start.position;
        }
        Fitted { parameters, log_l: maximum.here.value - priors.value, freedom, maximum, bounds }
    }

    /// The source with the best norm, and its log-likelihood. `guess` is a factor on its present norm.
    pub fn rescaled(&mut self, channels: &Channels, source: &Parameters, guess: f64) -> (Parameters, f64) {
        let profile = self.profile(channels, source);
        let best = profile.best_from(guess);
        (source.times(best.amplitude.max(profile.least_amplitude())), best.log_l)
    }

    pub fn covariance(&self, channels: &Channels, fitted: &Fitted) -> Matrix<COUNT> {
        covariance(&fitted.maximum.at, &fitted.maximum.here, &fitted.bounds, |at| {
            self.around(channels, fitted, at)
        })
    }

    /// The 95% ellipse from the curvature at the maximum.
    pub fn curvature_ellipse(&self, channels: &Channels, fitted: &Fitted) -> Ellipse {
        ellipse_of(&self.covariance(channels, fitted))
    }

    /// How far an earlier state of the source lies from the fit, in standard deviations.
    pub fn distance(&self, fitted: &Fitted, earlier: &Parameters) -> f64 {
        if earlier.shape != fitted.parameters.shape
            || !earlier.spectrum.has_form_of(&fitted.parameters.spectrum)
        {
            return f64::INFINITY;
        }
        let (before, Maximum { at, here, .. }) = (self.vector(earlier), &fitted.maximum);
        let step: [f64; COUNT] = std::array::from_fn(|k| before[k] - at[k]);
        let rows = here.information.iter().zip(step);
        rows.map(|(row, a)| row.iter().zip(step).map(|(m, b)| a * m * b).sum::<f64>())
            .sum::<f64>()
            .max(0.0)
            .sqrt()
    }
}
