//! The background's relative error, by place and angular scale, measured from the residuals.
//!
//! On each scale the counts are compared with a background that follows only wider structure. What their variance
//! has beyond Poisson noise is structure that the model does not know. Only deficits count: an excess may be a
//! source, or have been taken for one.

use rayon::prelude::*;

use super::blur::Blur;
use super::grid::Grid;
use super::smoothing::Step;
use super::{Background, Counts, Detail, clumpiness_at, psf_sigma, step, total};
use crate::channels::Channels;
use crate::error::Result;
use crate::source::Shape;
use crate::sphere::Vector;
use crate::task::Task;
use crate::tuning::{ERROR_PER_STRUCTURE, ERROR_PER_WIDE_STRUCTURE, LEAST_BACKGROUND_ERROR, USUAL_STRUCTURE};

/// The σ of the Gaussians on which the error is measured, in degrees.
pub const SCALES: [f64; 4] = [0.15, 0.33, 0.7, 1.5];
/// The background of the comparison follows structure that is so many times wider.
const WIDER: f64 = 4.0;
/// The fraction of the Poisson variance that it leaves.
const NOISE_LEFT: f32 = (1.0 - 4.0 / (1.0 + WIDER * WIDER) + 1.0 / (WIDER * WIDER)) as f32;
/// A scale takes the photons whose PSF is up to so many times as wide.
const WIDEST_PSF: f64 = 1.25;
/// The areas over which the variance is averaged. Each changes the value of the wider one only as far as it differs
/// by more than so many standard deviations.
const WINDOWS: [(Step, f32); 4] = [
    (step(360.0, 2.0, 0.0, false), 1.0),
    (step(12.0, 1.5, 0.0, false), 1.3),
    (step(4.0, 1.0, 0.0, false), 1.7),
    (step(1.5, 0.8, 0.0, false), 2.0),
];
/// A window must be so many times wider than the scale.
const LEAST_WINDOW: f64 = 2.0;
/// The variance of twice the square of a normal deficit.
const SCATTER: f32 = 5.0;
/// How well the Poisson variance itself is known, with few photons and sources too faint to be fitted.
const NOISE_ERROR: f32 = 0.07;

/// The structure where the photons are too few to measure it.
fn usual(latitude: f64, is_modelled: bool) -> f64 {
    USUAL_STRUCTURE[usize::from(is_modelled)] * clumpiness_at(latitude)
}

/// What the background may miss at one place.
#[derive(Clone, Copy)]
pub struct Errors {
    /// On each of [`SCALES`].
    pub structure: [f64; SCALES.len()],
    pub is_modelled: bool,
}

impl Errors {
    /// The relative rms of the structure under a Gaussian of this σ, in radians.
    pub fn structure(&self, sigma: f64) -> f64 {
        let sigma = sigma.to_degrees().clamp(SCALES[0], SCALES[SCALES.len() - 1]);
        let below = SCALES[1..SCALES.len() - 1].partition_point(|&scale| scale <= sigma);
        let way = (sigma / SCALES[below]).ln() / (SCALES[below + 1] / SCALES[below]).ln();
        self.structure[below] + way * (self.structure[below + 1] - self.structure[below])
    }

    /// The relative error under a source of some shape, seen through a PSF. The estimate follows part of the
    /// structure under a point, but a Gaussian takes that for itself. A disk or a template is never fitted to a clump.
    pub fn under(&self, psf_sigma: f64, shape: Shape) -> f64 {
        let width = if let Shape::Gaussian(width) = shape { width } else { 0.0 };
        let (sigma, of_point) =
            (psf_sigma.hypot(shape.width()), ERROR_PER_STRUCTURE[usize::from(self.is_modelled)]);
        (self.structure(sigma) * (of_point + (ERROR_PER_WIDE_STRUCTURE - of_point) * width / sigma))
            .max(LEAST_BACKGROUND_ERROR)
    }
}

impl Background {
    pub fn errors_at(&self, v: Vector) -> Errors {
        let (place, is_modelled) = (self.grid.place(v), self.is_modelled_at(v));
        let on_scale = |k: usize| match self.structure.get(k) {
            Some(map) => self.grid.interpolate(map, place).into(),
            None => usual(super::latitude(v), is_modelled),
        };
        Errors { structure: std::array::from_fn(on_scale), is_modelled }
    }

    /// Measure the structure. Until then it is the usual one.
    pub fn measure_errors(&mut self, channels: &Channels, counts: &Counts, task: &Task) -> Result<()> {
        let (maps, area) = (self.band_maps(channels, counts, Detail::Broad, task)?, &self.grid.area);
        let (mut seen, mut density) = (vec![0.0; area.len()], vec![0.0; area.len()]);
        let (mut bands, mut structure) = ((0..maps.len()).rev().peekable(), vec![]);
        let at = |cell: usize| {
            usual(self.grid.latitude[cell / self.grid.columns], self.is_modelled(cell)).powi(2) as f32
        };
        let start: Vec<f32> = (0..area.len()).into_par_iter().map(at).collect();
        for scale in SCALES {
            task.check()?;
            let is_sharp =
                |&band: &usize| psf_sigma(channels, self.middle_bin(band)).to_degrees() < WIDEST_PSF * scale;
            while let Some(band) = bands.next_if(is_sharp) {
                let photons = total(counts.by_cell[band].iter().copied()) as f32;
                seen.iter_mut().zip(&counts.by_cell[band]).for_each(|(sum, count)| *sum += count);
                density.iter_mut().zip(&maps[band]).for_each(|(sum, value)| *sum += photons * value);
            }
            structure.push(measured(&self.grid, scale, &seen, density.clone(), start.clone()));
        }
        self.structure = structure;
        Ok(())
    }
}

/// For each cell: twice the square of its deficit in standard deviations; the reciprocal of its relative Poisson variance;
/// and the fraction of an independent measurement that it is.
fn deficits(grid: &Grid, scale: f64, counts: &[f32], mut density: Vec<f32>) -> Vec<[f32; 3]> {
    step(WIDER * scale, WIDER * scale, 1.0, false).apply(grid, counts, &grid.area, 1.0, &mut density);
    density.iter_mut().zip(&grid.area).for_each(|(density, area)| *density *= area);
    let blur = Blur::new(grid, scale);
    let (seen, expected) = (blur.apply(counts), blur.apply(&density));
    let variances: Vec<f32> = (0..grid.rows()).map(|row| blur.variance(row)).collect();
    let cell = |k: usize| {
        let variance = variances[k / grid.columns];
        let photons = expected[k] / variance;
        if grid.area[k] == 0.0 || photons.is_nan() || photons < 3.0 {
            return [0.0; 3];
        }
        // This power of Poisson counts is symmetric about its mean.
        let excess = 1.5 * ((seen[k] / expected[k]).cbrt().powi(2) - 1.0) + 1.0 / (6.0 * photons);
        let precision = photons / NOISE_LEFT;
        [2.0 * excess.min(0.0).powi(2) * precision, precision, (2.0 * variance).min(1.0)]
    };
    (0..seen.len()).into_par_iter().map(cell).collect()
}

/// The map of the structure on one scale, from a first guess of its square.
fn measured(grid: &Grid, scale: f64, counts: &[f32], density: Vec<f32>, mut variances: Vec<f32>) -> Vec<f32> {
    let cells = deficits(grid, scale, counts, density);
    for (window, sigmas) in WINDOWS.iter().filter(|(window, _)| window.along > LEAST_WINDOW * scale) {
        let terms = |k: usize| {
            let ([square, precision, independent], variance) = (cells[k], variances[k]);
            let expected = 1.0 + variance * precision;
            [square / expected - 1.0, 1.0 - expected.recip(), 1.0].map(|term| independent * term)
        };
        let factor = |[surplus, explained, number]: [f32; 3], _| {
            let noise = NOISE_ERROR * (number - explained);
            let doubt = sigmas * (SCATTER * number + noise * noise).sqrt();
            (1.0 + (surplus - surplus.clamp(-doubt, doubt)) / explained.max(1e-6)).max(0.1)
        };
        window.factors(grid, terms, factor).multiply(&mut variances);
    }
    variances.into_iter().map(|variance| variance.sqrt().min(1.0)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::coverage::Region;

    /// Waves of 1.5° with an rms of 10% cross the northern sky, and bright spots lie all over it.
    #[test]
    fn structure_is_found_where_it_is_and_sources_are_not_taken_for_it() {
        let (grid, mut rng) = (Grid::over(&Region::all_sky()).unwrap(), fastrand::Rng::with_seed(1));
        let count = |(cell, area): (usize, &f32)| {
            let phase = std::f64::consts::TAU / 1.5 * grid.latitude[cell / grid.columns];
            let wave = if phase > 0.0 { 0.1 * 2_f64.sqrt() * phase.sin() } else { 0.0 };
            let mean = 2e7 * f64::from(*area) * (1.0 + wave + if rng.u16(..1000) == 0 { 0.5 } else { 0.0 });
            (mean + mean.sqrt() * ((0..12).map(|_| rng.f64()).sum::<f64>() - 6.0)) as f32
        };
        let counts: Vec<f32> = grid.area.iter().enumerate().map(count).collect();
        let flat = |value: f32| vec![value; counts.len()];
        let structure = measured(&grid, SCALES[0], &counts, flat(2e7), flat(0.04 * 0.04));
        let at = |latitude: f64| {
            let row = &structure[grid.latitude.partition_point(|&b| b < latitude) * grid.columns..];
            row[..grid.columns].iter().sum::<f32>() / grid.columns as f32
        };
        // The kernel leaves 0.82 of the waves.
        assert!((0.06..0.095).contains(&at(25.0)), "{}", at(25.0));
        assert!(at(-25.0) < 0.015, "{}", at(-25.0));
    }
}
