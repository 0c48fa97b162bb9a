//! A map of the photons less the model, in standard deviations.
//!
//! Channels of like PSF share a [`Layer`] of HEALPix pixels, which holds their photons and the model's. Each layer
//! is smoothed with a kernel of about its PSF's size, and the layers are summed with weights w. Under the model,
//! the k-th cumulant of that sum is Σ wᵏ·(expected photons), and three of them turn it into a normal deviate.

use std::f32::consts::PI;

use rayon::prelude::*;

use crate::coverage::Region;
use crate::error::{Result, require};
use crate::healpix::{pixel_reach, pixel_size, pixel_to_vector};
use crate::index::Sky;
use crate::model::Model;
use crate::scan::{Grid, TILE_LEVELS, Tile};
use crate::simd::{WIDTH, vectorised};
use crate::task::Task;

mod layer;

use layer::{Layer, Pixel};

/// A channel's radius spans at least this many pixels of its layer.
const PIXELS_PER_RADIUS: f64 = 6.0;
const DEEPEST_LAYER: u32 = 14;
/// The kernel is (1 − r²/R²)³, whose σ is 0.32 R. R spans so many pixels of its layer: about half the PSF's 95% radius.
const KERNEL_PIXELS: f64 = 4.0;
/// Where photons are sparse the kernel widens until the background puts so many under it. With fewer, their sum
/// is too often 0; with more, the fitted background has followed part of their noise.
const LEAST_PHOTONS: f32 = 2.5;
/// It widens no further than so many of the map's pixels, as where there is no exposure.
const WIDEST_PIXELS: f64 = 24.0;
/// The map's pixels suit the sharpest channels that hold this fraction of the background.
const SHARPEST_FRACTION: f64 = 0.02;
/// The whole sky at NSIDE 512.
const MOST_PIXELS: f64 = 3.2e6;

pub struct Residuals {
    pub grid: Grid,
    /// By pixel: the significance, and the smoothed photons and model per steradian. NaN where no photon is expected.
    pub values: Vec<[f32; 3]>,
}

impl Model {
    /// The residuals of the photons that the model was fitted to, on a grid over the region that suits them.
    pub fn residuals(&self, sky: &Sky, region: &Region, task: &Task) -> Result<Residuals> {
        self.check(sky)?;
        require(self.background.is_estimated(), "the background has not been estimated")?;
        let depth = self.residual_depth();
        let depths: Vec<u32> =
            self.channels.typical.iter().map(|one| layer_depth(one.1).clamp(TILE_LEVELS, depth)).collect();
        let layers = layer::filled(self, sky, region, &depths, depth, task)?;
        let grid = Grid::over(depth, &self.coverage, region, 0.0);
        let radii: Vec<f32> = (grid.tiles.par_iter())
            .flat_map_iter(|&tile| (0..WIDTH as u64).map(move |k| tile * WIDTH as u64 + k))
            .map(|pixel| least_radius(&layers, depth, pixel))
            .collect();
        let mut values = vec![[f32::NAN; 3]; radii.len()];
        let everything: Vec<Vec<&Pixel>> = layers.iter().map(|layer| layer.used().collect()).collect();
        task.begin(grid.tiles.len());
        Smoothing { layers: &layers, depth, task }.split(0, &grid.tiles, &radii, &everything, &mut values)?;
        Ok(Residuals { grid, values })
    }

    /// As fine as the PSF, the number of photons and the size of the map allow.
    fn residual_depth(&self) -> u32 {
        let (channels, area) = (&self.channels, self.background.grid.covered);
        let mut bins: Vec<(u32, f64)> = (self.background.photons().iter().enumerate())
            .map(|(bin, &photons)| {
                (layer_depth(channels.typical[(bin + 1) * channels.kinds - 1].1), photons.into())
            })
            .collect();
        bins.sort_by_key(|bin| bin.0);
        let photons = |depth: u32| bins.iter().filter(|bin| bin.0 >= depth).map(|bin| bin.1).sum::<f64>();
        let suits = |&depth: &u32| {
            // The sharpest type needs one level more than its bin, and the brighter parts of the sky twice the mean.
            let kernel = 2.0 * f64::from(PI * kernel_radius(depth).powi(2));
            photons(depth - 1) >= SHARPEST_FRACTION * photons(0)
                && photons(depth - 1) / area * kernel >= f64::from(LEAST_PHOTONS)
                && area / pixel_size(depth).powi(2) <= MOST_PIXELS
        };
        (TILE_LEVELS + 2..=bins[bins.len() - 1].0 + 1).rev().find(suits).unwrap_or(TILE_LEVELS + 2)
    }
}

fn layer_depth(radius: f64) -> u32 {
    (0..DEEPEST_LAYER).find(|&depth| pixel_size(depth) <= radius / PIXELS_PER_RADIUS).unwrap_or(DEEPEST_LAYER)
}

fn kernel_radius(depth: u32) -> f32 {
    (KERNEL_PIXELS * pixel_size(depth)) as f32
}

fn widest_radius(depth: u32) -> f64 {
    (WIDEST_PIXELS * pixel_size(depth)).min(1.0)
}

/// The smallest kernel that holds [`LEAST_PHOTONS`] of the layers whose own kernels are no wider.
fn least_radius(layers: &[Layer], depth: u32, pixel: u64) -> f32 {
    let (mut density, mut least) = (1e-20, widest_radius(depth) as f32);
    for layer in layers {
        density += layer.background_at(depth, pixel);
        least = least.min((LEAST_PHOTONS / (PI * density)).sqrt().max(kernel_radius(layer.depth)));
    }
    least
}

struct Smoothing<'a> {
    layers: &'a [Layer],
    depth: u32,
    task: &'a Task,
}

impl Smoothing<'_> {
    /// Fill in some tiles, group by group of those that share a pixel at this level. `near` holds, for each layer,
    /// all the pixels that any of them can reach.
    fn split(
        &self,
        level: u32,
        tiles: &[u64],
        mut radii: &[f32],
        near: &[Vec<&Pixel>],
        mut out: &mut [[f32; 3]],
    ) -> Result<()> {
        let shift = 2 * (self.depth - TILE_LEVELS - level);
        let groups: Vec<_> = (tiles.chunk_by(|a, b| a >> shift == b >> shift))
            .filter_map(|tiles| {
                let pixels = ..tiles.len() * WIDTH;
                Some((tiles, radii.split_off(pixels)?, out.split_off_mut(pixels)?))
            })
            .collect();
        groups.into_par_iter().try_for_each(|(tiles, radii, out)| {
            let centre = pixel_to_vector(level, tiles[0] >> shift).map(|x| x as f32);
            let widest = radii.iter().copied().fold(0.0, f32::max);
            let reachable = |(layer, pixels): (&Layer, &Vec<_>)| {
                let reach = pixel_reach(level) as f32 + widest.max(kernel_radius(layer.depth));
                let is_near = |pixel: &&Pixel| {
                    (0..3).map(|k| (pixel.position[k] - centre[k]).powi(2)).sum::<f32>() < reach * reach
                };
                pixels.iter().copied().filter(is_near).collect()
            };
            let near: Vec<Vec<&Pixel>> = self.layers.iter().zip(near).map(reachable).collect();
            if shift > 0 {
                return self.split(level + 1, tiles, radii, &near, out);
            }
            smooth(self.layers, &near, &Tile::of(&Tile::pixels(self.depth, tiles[0])), radii, out);
            self.task.step()
        })
    }
}

vectorised! {
    fn smooth<V>(layers: &[Layer], near: &[Vec<&Pixel>], tile: &Tile, radii: &[f32], out: &mut [[f32; 3]]) {
        let (positions, centre) = (tile.lanes::<V>(), tile.centre.map(|x| x as f32));
        let least = V::load(&crate::simd::window(radii, 0));
        let [mut excess, mut variance, mut third, mut seen, mut expected] = [V::zero(); 5];
        for (layer, pixels) in layers.iter().zip(near) {
            let radius = least.max(V::splat(kernel_radius(layer.depth)));
            let (per_r2, mut sums) = (V::one() / (radius * radius), [V::zero(); 5]);
            for pixel in pixels {
                let [x, y, z] = [0, 1, 2].map(|k| pixel.position[k] - centre[k]);
                let base = (V::one() - crate::scan::distance2(&positions, x, y, z) * per_r2).max(V::zero());
                let (kernel, model) = (base * base * base, V::splat(pixel.model));
                let terms = [V::splat(pixel.photons), model, kernel * model, kernel * kernel * model, V::splat(pixel.area)];
                for k in 0..5 {
                    sums[k] = kernel.mul_add(terms[k], sums[k]);
                }
            }
            // A matched filter weighs by the source's density over the background's. The PSF's peak gives R⁻², and
            // a source's harder spectrum about one more power.
            let (ratio, per_area) = (least / radius, V::one() / sums[4].max(V::splat(1e-20)));
            let weight = ratio * ratio * ratio;
            excess = weight.mul_add(sums[0] - sums[1], excess);
            variance = (weight * weight).mul_add(sums[2], variance);
            third = (weight * weight * weight).mul_add(sums[3], third);
            (seen, expected) = (sums[0].mul_add(per_area, seen), sums[1].mul_add(per_area, expected));
        }
        let [excess, variance, third, seen, expected] = [excess.block(), variance.block(), third.block(), seen.block(), expected.block()];
        for (lane, out) in out.iter_mut().enumerate().filter(|pair| variance.0[pair.0] > 0.0) {
            let [excess, variance, third] = [&excess, &variance, &third].map(|sum| f64::from(sum.0[lane]));
            *out = [normal_deviate(excess, variance, third) as f32, seen.0[lane], expected.0[lane]];
        }
    }
}

/// Wilson and Hilferty's cube root, for the gamma distribution that has this variance and third cumulant.
fn normal_deviate(excess: f64, variance: f64, third: f64) -> f64 {
    // Beyond this the sum is almost always 0, and the formula would call that significant.
    const MOST_SKEW: f64 = 2.0;
    // A sum of a few photons under the kernel is not quite a gamma variable. The root's mean, and the excess of
    // its reciprocal width over 1, are these times the skew's cube.
    const BIAS: [f64; 2] = [0.012, 0.032];
    let sigma = variance.sqrt();
    let skew = (third / (variance * sigma)).clamp(1e-6, MOST_SKEW);
    let root = 6.0 / skew * ((1.0 + 0.5 * skew * excess / sigma).max(0.0).cbrt() - 1.0) + skew / 6.0;
    (root - BIAS[0] * skew.powi(3)) * (1.0 + BIAS[1] * skew.powi(3))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_of_few_photons_or_many_become_normal_deviates() {
        let mut rng = fastrand::Rng::with_seed(1);
        // 68 normal draws would lie above 3. One photon, as in a corner of the field, gives three times as many.
        for (expected, most_above) in [(1.0, 240), (2.5, 100), (10.0, 100), (100.0, 100)] {
            let mut draw = || {
                // The photons as a Poisson process in r²/R².
                let arrivals =
                    std::iter::successors(Some(0.0), |u| Some(u - (1.0 - rng.f64()).ln() / expected));
                let sum: f64 =
                    arrivals.skip(1).take_while(|&u| u < 1.0).map(|u: f64| (1.0 - u).powi(3)).sum();
                normal_deviate(sum - expected / 4.0, expected / 7.0, expected / 10.0)
            };
            let values: Vec<f64> = (0..50_000).map(|_| draw()).collect();
            let moment = |k: i32| values.iter().map(|z| z.powi(k)).sum::<f64>() / values.len() as f64;
            assert!(moment(1).abs() < 0.02 && (moment(2).sqrt() - 1.0).abs() < 0.02, "{expected}");
            assert!((40..most_above).contains(&values.iter().filter(|&&z| z > 3.0).count()), "{expected}");
        }
    }
}
