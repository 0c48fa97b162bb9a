//! The likelihood in plain `f64`, one point at a time. Tests hold the vector version to it.

use std::f64::consts::PI;

use super::{Aperture, Point};
use crate::channels::Channels;
use crate::psf::batch::{BLUR, GAUSSIAN_GAMMA};
use crate::psf::{King, Psf};
use crate::source::Parameters;
use crate::sphere::Tangent;

/// A profile under a Gaussian, whose variance is in the profile's own units.
fn blurred(king: King, variance: f64) -> King {
    let (mut out, c) = (king, BLUR.map(f64::from));
    for k in 0..2 {
        let alpha = king.gamma[k] - 1.0;
        let q = 2.0 * variance * king.steep[k] * alpha;
        let growth = 1.0 + q + q / (alpha * (c[0] + c[1] * q.sqrt() + c[2] * alpha * q));
        let shortened = (alpha * (1.0 + q * (c[3] + c[4] * alpha))).min(alpha.max(GAUSSIAN_GAMMA.into()));
        (out.steep[k], out.gamma[k]) = (king.steep[k] * alpha / (growth * shortened), shortened + 1.0);
    }
    out
}

/// The fraction of a source's photons per steradian, at a point.
pub fn density(
    psf: &Psf,
    channels: &Channels,
    aperture: &Aperture,
    source: &Parameters,
    point: &Point,
) -> f64 {
    let (tangent, channel) = (Tangent::at(aperture.ball.centre), usize::from(point.channel));
    let direction = std::array::from_fn(|k| tangent.centre[k] + f64::from(point.offset[k]));
    if let Some(image) = &aperture.image {
        return image.density(channel, direction).into();
    }
    let radius = f64::from(point.radius * channels.psf_scale[channels.bin_of(point.channel)]);
    let scatter = f64::from(channels.cell_variance[channel]) * (1.0 - f64::from(point.count).recip());
    let king = blurred(psf.cells[usize::from(point.cell)].shape, scatter / radius.powi(2));
    let king = blurred(king, (source.shape.width() / radius).powi(2));
    let ([x, y], [east, north]) = (tangent.equal_area(direction), tangent.project(source.position));
    let radius = radius * source.widening.exp();
    king.density(((x - east).hypot(y - north) / radius).powi(2)) / (PI * radius * radius)
}

/// `points` come with the background's density at each, and `weights` are those of the energy bins.
pub fn log_likelihood(
    psf: &Psf,
    channels: &Channels,
    aperture: &Aperture,
    source: &Parameters,
    points: &[(Point, f64)],
    weights: &[f64],
) -> f64 {
    let (rates, exposure) = (channels.rates(&source.spectrum), channels.exposure_at(aperture.ball.centre));
    let mut total = 0.0;
    for (point, background) in points {
        let bin = channels.bin_of(point.channel);
        let photons = rates[bin].value * f64::from(exposure[usize::from(point.channel)]);
        let ratio = photons * density(psf, channels, aperture, source, point) / background;
        total += weights[bin] * f64::from(point.count) * ratio.ln_1p();
    }
    let expected =
        aperture.expected_by_bin(channels, source).zip(weights).map(|(count, weight)| weight * count);
    total - expected.sum::<f64>()
}
