//! Disks and templates, as the PSF of each channel blurs them.
//!
//! A King profile is a sum of Gaussians whose precisions have a gamma distribution. So an image is blurred once
//! with each of a ladder of Gaussians, and a channel's density is a weighted sum of those.

use crate::channels::Channels;
use crate::coverage::Region;
use crate::error::{Result, require};
use crate::psf::Psf;
use crate::source::Shape;
use crate::sphere::{Tangent, Vector};

/// From one Gaussian's σ to the next. The sum is then good to 1%.
const RATIO: f64 = 1.7;
/// In radians. Wider Gaussians are left out, as their photons fall outside any fit.
const WIDEST: f64 = 0.5;
/// The ladder cannot resolve a narrower distribution of precisions than this γ − 1 gives.
const MOST_FALLOFF: f64 = 4.0;
const PIXELS_PER_SIGMA: f64 = 3.0;
const REACH_SIGMAS: f64 = 3.8;
const RINGS: usize = 96;
/// A Gaussian with less of a channel's photons is left out.
const NEGLIGIBLE: f64 = 3e-4;

/// The image under one Gaussian: a square of densities per steradian, in rows from south to north.
struct Layer {
    sigma: f64,
    pixel: f64,
    side: usize,
    values: Vec<f32>,
    /// The flux in the covered sky, within each of equal steps of radius up to [`Self::half_width`].
    enclosed: Vec<f64>,
}

pub struct Image {
    tangent: Tangent,
    layers: Vec<Layer>,
    /// By channel, the layers with their weights.
    mixtures: Vec<Vec<(usize, f32)>>,
    width: f64,
    radius: f64,
}

impl Layer {
    fn half_width(&self) -> f64 {
        self.pixel * (self.side - 1) as f64 / 2.0
    }

    /// Each pixel's offsets east and north, and its flux.
    fn pixels(&self) -> impl Iterator<Item = (f64, f64, f64)> {
        let place = |k: usize| k as f64 * self.pixel - self.half_width();
        let each = self.values.iter().enumerate().filter(|pair| *pair.1 > 0.0);
        each.map(move |(k, &value)| {
            (place(k % self.side), place(k / self.side), f64::from(value) * self.pixel.powi(2))
        })
    }

    #[inline]
    fn at(&self, east: f32, north: f32) -> f32 {
        let (per_pixel, last) = (self.pixel.recip() as f32, (self.side - 1) as f32);
        let [x, y] = [east, north].map(|offset| offset * per_pixel + 0.5 * last);
        if !(x >= 0.0 && y >= 0.0 && x < last && y < last) {
            return 0.0;
        }
        let (left, low) = (x as usize, y as usize);
        let along = |row: usize| {
            let pair = &self.values[row * self.side + left..][..2];
            pair[0] + (x - left as f32) * (pair[1] - pair[0])
        };
        let (below, above) = (along(low), along(low + 1));
        below + (y - low as f32) * (above - below)
    }

    /// The next layer, for an image of this radius.
    fn blurred(&self, radius: f64) -> Self {
        let sigma = RATIO * self.sigma;
        let (added, pixel) =
            ((sigma * sigma - self.sigma * self.sigma).sqrt(), self.pixel.max(sigma / PIXELS_PER_SIGMA));
        let half = ((radius + REACH_SIGMAS * sigma) / pixel).ceil() as usize;
        let side = 2 * half + 1;
        // Where each old row's flux goes among the new rows.
        let spread = |row: usize| {
            let centre = (row as f64 * self.pixel - self.half_width()) / pixel + half as f64;
            let reach = REACH_SIGMAS * added / pixel;
            let rows = (centre - reach).max(0.0).ceil() as usize..((centre + reach + 1.0) as usize).min(side);
            let weights: Vec<f64> =
                rows.clone().map(|k| (-0.5 * ((k as f64 - centre) * pixel / added).powi(2)).exp()).collect();
            let factor = self.pixel / pixel / weights.iter().sum::<f64>();
            (rows.start, weights.into_iter().map(|weight| (weight * factor) as f32).collect::<Vec<_>>())
        };
        let spreads: Vec<_> = (0..self.side).map(spread).collect();
        // Blur the rows into one another, and transpose.
        let pass = |values: &[f32], length: usize| {
            let mut out = vec![0.0; side * length];
            for (row, (first, weights)) in values.chunks(length).zip(&spreads) {
                for (out, weight) in out.chunks_mut(length).skip(*first).zip(weights) {
                    out.iter_mut().zip(row).for_each(|(sum, value)| *sum += weight * value);
                }
            }
            (0..out.len()).map(|k| out[k % side * length + k / side]).collect::<Vec<f32>>()
        };
        Self { sigma, pixel, side, values: pass(&pass(&self.values, self.side), side), enclosed: vec![] }
    }

    /// A layer that is much wider than the image is round, and takes the covered fraction of whole rings.
    fn sum_rings(&mut self, tangent: &Tangent, edges: &Region, is_round: bool) {
        let (step, mut rings) = (self.half_width() / RINGS as f64, vec![0.0; RINGS + 1]);
        let is_inside = edges.clearance(tangent.centre) > 1.1 * self.half_width();
        if is_round {
            let mut horizon = edges.seen_from(tangent.centre);
            for (k, flux) in rings[1..].iter_mut().enumerate() {
                let radius = (k as f64 + 0.5) * step;
                let density = f64::from(
                    self.at(radius as f32, 0.0)
                        + self.at(0.0, -radius as f32)
                        + self.at(-radius as f32, 0.0)
                        + self.at(0.0, radius as f32),
                ) / 4.0;
                *flux = density * std::f64::consts::TAU * radius * step * horizon.ring(radius);
            }
        } else {
            for (east, north, flux) in self.pixels() {
                if is_inside || edges.contains(tangent.at_equal_area(east, north)) {
                    rings[((east.hypot(north) / step) as usize + 1).min(RINGS)] += flux;
                }
            }
        }
        (0..RINGS).for_each(|k| rings[k + 1] += rings[k]);
        self.enclosed = rings;
    }

    fn within(&self, radius: f64) -> f64 {
        let place = (radius / self.half_width() * RINGS as f64).min(RINGS as f64 - 1e-9);
        let (ring, part) = (place as usize, place.fract());
        self.enclosed[ring] + part * (self.enclosed[ring + 1] - self.enclosed[ring])
    }
}

/// The weight of each layer in a channel's PSF. The first layer also takes all narrower Gaussians.
fn mixture(psf: &Psf, (cell, radius): (usize, f64), first_sigma: f64, layers: usize) -> Vec<(usize, f32)> {
    let (king, mut weights) = (&psf.cells[cell].shape, vec![0.0; layers]);
    for k in 0..2 {
        // The Gaussian of the component's mean precision, and the shape of the precisions' distribution.
        let central = radius / (2.0 * king.steep[k] * (king.gamma[k] - 1.0)).sqrt();
        let falloff = (king.gamma[k] - 1.0).min(MOST_FALLOFF);
        let middle = ((central / first_sigma).ln() / RATIO.ln()).round() as i32;
        let weight = |rung: i32| {
            let precision = (central / (first_sigma * RATIO.powi(rung))).powi(2);
            (falloff * (precision.ln() - precision)).exp()
        };
        let rungs = middle - 6..middle + 24;
        let total: f64 = rungs.clone().map(weight).sum();
        for rung in rungs.filter(|&rung| rung < layers as i32) {
            weights[rung.max(0) as usize] += king.fraction[k] * weight(rung) / total;
        }
    }
    weights
        .into_iter()
        .enumerate()
        .filter(|pair| pair.1 > NEGLIGIBLE)
        .map(|(k, weight)| (k, weight as f32))
        .collect()
}

impl Image {
    /// From a square of fluxes in the equal-area projection about `centre`, in rows from south to north.
    /// `pixel` is in radians, and `edges` is the sky in which photons count.
    pub fn new(
        (centre, pixel): (Vector, f64),
        fluxes: &[f32],
        psf: &Psf,
        channels: &Channels,
        edges: &Region,
    ) -> Result<Self> {
        let (given, total) = (fluxes.len().isqrt(), fluxes.iter().copied().map(f64::from).sum::<f64>());
        let is_usable = fluxes.iter().all(|&flux| flux >= 0.0) && total > 0.0 && total.is_finite();
        require(
            given * given == fluxes.len() && is_usable,
            "a template must be a square of positive fluxes",
        )?;
        require(
            pixel > 1e-7 && pixel * (given as f64) < 2.0,
            "a template's pixels are of an impossible size",
        )?;
        // A border of zeros lets the edge fade like any other step.
        let (side, factor) = (given + 2, (total * pixel * pixel).recip() as f32);
        let mut values = vec![0.0; side * side];
        for (row, fluxes) in values.chunks_mut(side).skip(1).zip(fluxes.chunks(given)) {
            row[1..].iter_mut().zip(fluxes).for_each(|(value, flux)| *value = factor * flux);
        }
        // Pixels and their interpolation blur by half a pixel.
        let first = Layer { sigma: 0.5 * pixel, pixel, side, values, enclosed: vec![] };
        let radius = first.pixels().map(|(east, north, _)| east.hypot(north)).fold(0.0, f64::max) + pixel;
        let width = first
            .pixels()
            .map(|(east, north, flux)| flux * (east * east + north * north) / 2.0)
            .sum::<f64>()
            .sqrt();
        let next = |layer: &Layer| (RATIO * layer.sigma < WIDEST).then(|| layer.blurred(radius));
        let (mut layers, tangent): (Vec<_>, _) =
            (std::iter::successors(Some(first), next).collect(), Tangent::at(centre));
        layers.iter_mut().for_each(|layer| layer.sum_rings(&tangent, edges, layer.sigma > 2.0 * radius));
        let each = (0..channels.count())
            .map(|channel| mixture(psf, channels.psf_of(channel), 0.5 * pixel, layers.len()));
        Ok(Self { tangent, mixtures: each.collect(), layers, width, radius })
    }

    /// As the shape of a source, given its place among the model's images.
    pub fn shape(&self, number: usize) -> Shape {
        Shape::Image { number, width: self.width, radius: self.radius }
    }

    /// The fraction of a channel's photons per steradian, in a direction.
    pub fn density(&self, channel: usize, v: Vector) -> f32 {
        let [east, north] = self.tangent.equal_area(v).map(|offset| offset as f32);
        self.mixtures[channel]
            .iter()
            .map(|&(layer, weight)| weight * self.layers[layer].at(east, north))
            .sum()
    }

    /// The fraction of a channel's photons that falls in the covered sky, within a chord of the centre.
    pub fn containment(&self, channel: usize, chord: f64) -> f64 {
        self.mixtures[channel]
            .iter()
            .map(|&(layer, weight)| f64::from(weight) * self.layers[layer].within(chord))
            .sum()
    }
}
