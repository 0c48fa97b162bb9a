//! The vector likelihood against the plain one, and its upper limits against the truth.

use std::sync::Arc;

use fastrand::Rng;
use fermifast_core::channels::{Channels, Folding};
use fermifast_core::image::Image;
use fermifast_core::likelihood::{AmplitudeProfile, Aperture, COUNT, EAST, Likelihood, Point, exact};
use fermifast_core::psf::Psf;
use fermifast_core::simd::Level;
use fermifast_core::source::{Parameters, Shape, Spectrum};
use fermifast_core::sphere::{Tangent, difference, lonlat_to_vector};

use crate::skies::{cone, psf, run_on, within};

const BINS: usize = 8;
const SPECTRA: [Spectrum; 3] = [
    Spectrum { ln_norm: 3.0, index: 2.2, beta: 0.0, exp_index: 0.0, pivot: 0.0 },
    Spectrum { ln_norm: 3.5, index: 1.8, beta: 0.2, exp_index: 0.0, pivot: -0.3 },
    Spectrum { ln_norm: 3.0, index: 2.0, beta: 0.3, exp_index: 0.67, pivot: 0.4 },
];

/// Each bin takes a tenth of its photons from each of its neighbours.
fn channels(psf: &Psf) -> Channels {
    let energies: Vec<f64> = (0..BINS + 2).map(|k| 1e3 * 10f64.powf((k as f64 - 0.5) / 4.0)).collect();
    let weight =
        |k: usize| [0.1, 0.8, 0.1].get((k % (BINS + 2)).wrapping_sub(k / (BINS + 2))).copied().unwrap_or(0.0);
    let weights: Vec<f64> = (0..BINS * (BINS + 2)).map(weight).collect();
    let folding =
        Folding { energies: &energies, weights: &weights, psf_scale: &[1.03; BINS], psf_error: 0.05 };
    Channels::new(psf, 1e3, 1e5, BINS, &[1.0, 0.7, 0.0].repeat(BINS))
        .unwrap()
        .with_folding(psf, &folding)
        .unwrap()
}

fn compare_with_plain_version() {
    let (psf, centre, mut rng) = (psf(), lonlat_to_vector(30.0, 10.0), Rng::with_seed(1));
    // The field's edge passes near the source.
    let (channels, edges) = (channels(&psf), cone(lonlat_to_vector(30.0, 12.0), 2.6));
    let image = |flux: fn(f32, f32) -> f32| {
        let fluxes: Vec<f32> =
            (0..33 * 33_i16).map(|k| flux((k % 33 - 16).into(), (k / 33 - 16).into())).collect();
        let image = Image::new((centre, 3e-4), &fluxes, &psf, &channels, &edges).unwrap();
        (image.shape(0), Some(Arc::new(image)))
    };
    let (disk, template) = (image(|x, y| f32::from(x.hypot(y) < 15.0)), image(|x, y| (x - y.abs()).max(0.0)));
    let mut point = |_| {
        let (bin, kind) = (rng.usize(..BINS).min(rng.usize(..BINS)), rng.usize(..2));
        let (cell, radius) = psf.typical(channels.edge(bin) * 1.3, kind);
        let offset = difference(within(&mut rng, centre, radius.to_degrees()), centre).map(|x| x as f32);
        let (channel, count) = ((bin * channels.kinds + kind) as u16, [1.0, 1.0, 7.0][rng.usize(..3)]);
        (Point { offset, radius: radius as f32, cell: cell as u16, channel, count }, 1e4 * (1.0 + rng.f64()))
    };
    let points: Vec<(Point, f64)> = (0..700).map(&mut point).collect();
    let weights: Vec<f64> = (0..BINS).map(|bin| 0.5 + 0.06 * bin as f64).collect();
    for (shape, image) in [(Shape::Point, None), (Shape::Gaussian(0.004), None), disk, template] {
        let ball = Parameters { shape, ..Parameters::point(centre, SPECTRA[0]) }.ball(0.0);
        let (mut likelihood, mut background) = (Likelihood::default(), vec![]);
        let aperture = Aperture::new(&channels, &edges, ball, shape, image.clone());
        likelihood.points.fill(&psf, &channels, ball, points.iter().map(|point| point.0));
        likelihood.points.arrange(points.iter().map(|point| point.1 as f32), 1.0, &mut background);
        likelihood.set_aperture(aperture.clone());
        likelihood.set_background(&channels, &[&background]);
        likelihood.reset_weights(&channels);
        likelihood.weights.clone_from(&weights);
        for spectrum in SPECTRA {
            let position = Tangent::at(centre).moved(3e-4, -2e-4);
            let source = Parameters { position, spectrum, widening: 0.04, shape };
            let plain = |at: &[f64; COUNT]| {
                exact::log_likelihood(
                    &psf,
                    &channels,
                    &aperture,
                    &likelihood.parameters(&source, at),
                    &points,
                    &weights,
                )
            };
            let at = likelihood.vector(&source);
            let found = likelihood.evaluate(&channels, &source, &at);
            assert!(found.value.abs() > 10.0 && (found.value / plain(&at) - 1.0).abs() < 2e-4, "{source:?}");
            for k in 0..COUNT {
                let step = if k == EAST || k == EAST + 1 { 1e-7 } else { 1e-4 };
                let nudged = |by: f64| plain(&std::array::from_fn(|j| at[j] + if j == k { by } else { 0.0 }));
                let slope = (nudged(step) - nudged(-step)) / (2.0 * step);
                let allowed = 2e-4 * slope.abs() + 2e-3 * found.information[k][k].sqrt() + 1e-9;
                assert!(
                    (found.gradient[k] - slope).abs() <= allowed,
                    "{k} of {source:?}: {} for {slope}",
                    found.gradient[k]
                );
            }
        }
    }
}

#[test]
fn the_vector_likelihood_and_its_gradient_are_the_plain_ones_for_every_spectrum_and_shape() {
    Level::available().into_iter().for_each(|level| run_on(1, level, compare_with_plain_version));
}

/// A Gaussian PSF of σ = 1 in a circle of radius 4, over an even background.
#[test]
fn upper_limits_cover_at_any_count() {
    const AREA: f64 = 16.0 * std::f64::consts::PI;
    const TRIALS: usize = 3000;
    let (mut rng, inside) = (Rng::with_seed(2), 1.0 - f64::exp(-8.0));
    for background in [0.05, 5.0, 200.0] {
        for truth in [0.5, 2.0, 3.5, 6.0, 15.0, 100.0, 1000.0] {
            let mut limit = || {
                // The squared radii of two Poisson processes.
                let mut process = |mean: f64| {
                    let gaps = std::iter::repeat_with(|| -(1.0 - rng.f64()).ln() / mean);
                    gaps.scan(0.0, |sum, gap| Some(*sum + gap).inspect(|next| *sum = *next))
                        .take_while(|&u| u < 1.0)
                        .collect::<Vec<f64>>()
                };
                let (own, others) = (process(truth * inside), process(background));
                let squares =
                    own.iter().map(|u| -2.0 * (1.0 - u * inside).ln()).chain(others.iter().map(|u| 16.0 * u));
                let ratio =
                    |square: f64| ((-square / 2.0).exp() / std::f64::consts::TAU * AREA / background) as f32;
                let ratios: Vec<f32> = squares.map(ratio).collect();
                let profile = AmplitudeProfile::new(&ratios, inside);
                let best = profile.best();
                profile.upper_limit(&best, profile.error(&best))
            };
            let covered = (0..TRIALS).filter(|_| limit() >= truth).count() as f64 / TRIALS as f64;
            println!("{truth} photons over {background}: {covered:.3}");
            assert!(
                covered >= 0.94 && (truth < 100.0 || covered < 0.97),
                "{truth} over {background}: {covered}"
            );
        }
    }
}
