//! The error ellipse to report: the likelihood's own, with the errors of the PSF and of the LAT's pointing.

use std::f64::consts::TAU;

use crate::channels::Channels;
use crate::likelihood::{COUNT, EAST, Fitted, Likelihood, NORTH};
use crate::optimise::{Ellipse, Matrix};
use crate::source::spectrum::{INDEX, NORM};
use crate::tuning::{GAUSSIAN_TS, POINTING_R95, PSF_ERROR_GROWTH};

const CONFIDENCE: f64 = 0.95;
/// The likelihood is evaluated along so many rays, at these multiples of the curvature's ellipse, and
/// interpolated in so many steps from one to the next.
const RAYS: usize = 8;
const NODES: [f64; 6] = [0.6, 1.2, 1.9, 2.9, 4.3, 6.3];
const STEPS: usize = 12;
/// A ray ends where ln L has fallen so far.
const LAST_FALL: f64 = 8.0;
/// Fitting the spectrum again wins back no more than this fraction of a fall.
const MOST_REGAINED: f64 = 0.4;

/// A probability at an offset east and north of the fitted position.
type Sample = ([f64; 2], f64);

/// `errors` is the fit's covariance, and `information` that of [`crate::source::Source`]. A position that was
/// held has no error.
pub(super) fn reported(
    likelihood: &Likelihood,
    channels: &Channels,
    fitted: &Fitted,
    errors: &Matrix<COUNT>,
    information: &[f32],
) -> Ellipse {
    let mut ellipse = Ellipse::new(errors[EAST][EAST], errors[NORTH][NORTH], errors[EAST][NORTH]);
    if ellipse.major == 0.0 {
        return ellipse;
    }
    if ellipse.minor > 0.0 && fitted.ts() < GAUSSIAN_TS {
        ellipse = enclosing(samples(&ellipse, |offset| fall(likelihood, channels, fitted, errors, offset)));
    }
    let Ellipse { major, minor, angle } = ellipse.times(1.0 + psf_error(channels, information));
    Ellipse { major: major.hypot(POINTING_R95), minor: minor.hypot(POINTING_R95), angle }
}

/// How far ln L lies below its maximum at an offset, with the norm and the index fitted again.
fn fall(
    likelihood: &Likelihood,
    channels: &Channels,
    fitted: &Fitted,
    errors: &Matrix<COUNT>,
    [east, north]: [f64; 2],
) -> f64 {
    let mut at = fitted.maximum.at;
    (at[EAST], at[NORTH]) = (at[EAST] + east, at[NORTH] + north);
    let there = likelihood.posterior(channels, &fitted.parameters, &fitted.freedom, &at);
    let won = |i: usize, j: usize| 0.5 * there.gradient[i] * errors[i][j] * there.gradient[j];
    let regained = won(NORM, NORM) + 2.0 * won(NORM, INDEX) + won(INDEX, INDEX);
    let fall = fitted.maximum.here.value - there.value;
    fall - regained.min(MOST_REGAINED * fall)
}

/// The position's probability, on any scale. Between the nodes √fall is linear, as it is for a Gaussian.
fn samples(curvature: &Ellipse, fall: impl Fn([f64; 2]) -> f64) -> Vec<Sample> {
    let ((sin, cos), mut samples) = (curvature.angle.to_radians().sin_cos(), vec![]);
    for ray in 0..RAYS {
        let (across, along) = (TAU * ray as f64 / RAYS as f64).sin_cos();
        let (along, across) = (along * curvature.major, across * curvature.minor);
        let offset = |s: f64| [s * (along * sin + across * cos), s * (along * cos - across * sin)];
        let (mut inner, mut inner_root) = (0.0, 0.0);
        for outer in NODES {
            let (root, length) = (fall(offset(outer)).max(0.0).sqrt(), outer - inner);
            samples.extend((0..STEPS).map(|step| {
                let way = (step as f64 + 0.5) / STEPS as f64;
                let (s, root) = (inner + way * length, inner_root + way * (root - inner_root));
                (offset(s), s * length * (-root * root).exp())
            }));
            if root * root > LAST_FALL {
                break;
            }
            (inner, inner_root) = (outer, root);
        }
    }
    samples
}

/// The ellipse with the samples' proportions whose circle holds [`CONFIDENCE`] of them. A few photons give a sharp
/// top and long tails, which hold far more than 5% beyond the contour that a Gaussian's 95% would follow.
fn enclosing(mut samples: Vec<Sample>) -> Ellipse {
    let distance = |sample: &Sample| sample.0[0].hypot(sample.0[1]);
    samples.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
    let moment = |i: usize, j: usize| samples.iter().map(|(at, mass)| mass * at[i] * at[j]).sum();
    let shape = Ellipse::new(moment(0, 0), moment(1, 1), moment(0, 1));
    let mut left = CONFIDENCE * samples.iter().map(|sample| sample.1).sum::<f64>();
    let last = samples.iter().find(|sample| {
        left -= sample.1;
        left <= 0.0
    });
    shape.times(last.map_or(f64::NAN, distance) / shape.radius())
}

/// The relative error of the PSF's width, averaged over the energy bins by what each says of the position.
fn psf_error(channels: &Channels, information: &[f32]) -> f64 {
    let ((from, per_decade), mut sums) = (PSF_ERROR_GROWTH, [1e-30, 0.0]);
    for (bin, &information) in information.iter().enumerate() {
        let weight = f64::from(information) / channels.typical[(bin + 1) * channels.kinds - 1].1.powi(2);
        let decades = (channels.pivot * channels.x[bin].exp() / from).log10().max(0.0);
        sums = [sums[0] + weight, sums[1] + weight * decades];
    }
    channels.psf_error.hypot(per_decade * sums[1] / sums[0])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gaussian_keeps_its_ellipse() {
        let given = Ellipse { major: 2.0, minor: 1.2, angle: 30.0 };
        let (sin, cos) = given.angle.to_radians().sin_cos();
        let fall = |[east, north]: [f64; 2]| {
            let (along, across) = (east * sin + north * cos, east * cos - north * sin);
            20.0_f64.ln() * ((along / given.major).powi(2) + (across / given.minor).powi(2))
        };
        let found = enclosing(samples(&given, fall));
        assert!((found.major / given.major - 1.0).abs() < 0.03, "{found:?}");
        assert!((found.minor / given.minor - 1.0).abs() < 0.03, "{found:?}");
        assert!((found.angle - given.angle).abs() < 0.1, "{found:?}");
    }

    #[test]
    fn long_tails_widen_the_circle() {
        // (1 + r²)⁻³ holds 95% within r² = √20 − 1, but has fallen by ln 20 at r² = ∛20 − 1.
        let curvature = Ellipse::new(1.0 / 6.0, 1.0 / 6.0, 0.0);
        let found = enclosing(samples(&curvature, |[x, y]| 3.0 * (1.0 + x * x + y * y).ln()));
        assert!((found.radius() / (20.0_f64.sqrt() - 1.0).sqrt() - 1.0).abs() < 0.05, "{found:?}");
    }
}
