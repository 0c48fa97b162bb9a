//! The photons and the model in HEALPix pixels.

use std::f64::consts::{PI, TAU};

use rayon::prelude::*;

use super::{kernel_radius, widest_radius};
use crate::coverage::Region;
use crate::error::Result;
use crate::healpix::{pixel_reach, pixel_size, pixel_to_vector, vector_to_pixel};
use crate::index::{Ball, Sky};
use crate::likelihood::{Point, Points};
use crate::model::Model;
use crate::model::cells::scatter;
use crate::scan::Grid;
use crate::simd::WIDTH;
use crate::source::{Footprint, Shape};
use crate::sphere::{Tangent, Vector, difference};
use crate::task::Task;

/// The background is sampled so many levels below a pixel, and the field's edge so many.
const BACKGROUND_LEVELS: u32 = 1;
const EDGE_LEVELS: u32 = 3;
/// A source's n photons in a channel are spread as so many times n^⅔ points of a spiral, which leaves a pixel's
/// error far below its Poisson noise. An image's detail needs more.
const POINTS: f64 = 6.0;
const IMAGE_POINTS: f64 = 24.0;
/// Photons and sources whose pixels are found at once. Fixed, so that sums do not depend on the number of threads.
const PHOTONS_AT_ONCE: usize = 1 << 20;
const SOURCES_AT_ONCE: usize = 32;
/// The golden ratio, less 1.
const GOLDEN: f64 = 0.618_033_988_749_895;

#[derive(Clone, Copy)]
pub(super) struct Pixel {
    pub position: [f32; 3],
    /// The part that is covered, in steradians.
    pub area: f32,
    pub photons: f32,
    pub model: f32,
    /// Photons per steradian.
    background: f32,
}

/// The channels whose PSFs suit pixels of one depth.
pub(super) struct Layer {
    pub depth: u32,
    tiles: Vec<u64>,
    pixels: Vec<Pixel>,
}

/// Photons for a pixel of a layer.
type Deposit = (u8, u32, f32);

impl Layer {
    /// With the background alone.
    fn new(model: &Model, grid: Grid, channels: &[usize], finest: u32, task: &Task) -> Result<Self> {
        let (Grid { depth, tiles }, background) = (grid, &model.background);
        let parts = |pixel: u64, levels: u32| {
            (pixel << (2 * levels)..(pixel + 1) << (2 * levels))
                .map(move |part| pixel_to_vector(depth + levels, part))
        };
        let density = |v: Vector| {
            let place = background.grid.place(v);
            channels.iter().map(|&channel| background.density(channel, place)).sum::<f32>()
        };
        let pixel = |number: u64| {
            let centre = pixel_to_vector(depth, number);
            let clearance = if model.coverage.is_all_sky() { PI } else { model.coverage.clearance(centre) };
            let is_cut = clearance.abs() < pixel_reach(depth);
            let levels = if is_cut { EDGE_LEVELS } else { BACKGROUND_LEVELS.min(finest - depth) };
            let inside = parts(number, levels)
                .filter(|&v| if is_cut { model.coverage.contains(v) } else { clearance > 0.0 });
            let (count, sum) = inside.fold((0.0, 0.0), |(count, sum), v| (count + 1.0, sum + density(v)));
            let part = pixel_size(depth + levels).powi(2) as f32;
            Pixel {
                position: centre.map(|x| x as f32),
                area: count * part,
                photons: 0.0,
                model: sum * part,
                background: sum / f32::max(count, 1.0),
            }
        };
        task.begin(tiles.len());
        let tile = |&tile: &u64| {
            task.step().map(|()| std::array::from_fn(|k| pixel(tile * WIDTH as u64 + k as u64)))
        };
        let pixels: Vec<[Pixel; WIDTH]> = tiles.par_iter().map(tile).collect::<Result<_>>()?;
        Ok(Self { depth, tiles, pixels: pixels.into_flattened() })
    }

    fn slot(&self, pixel: u64) -> Option<usize> {
        let (tile, is_whole) = (pixel / WIDTH as u64, self.pixels.len() == 12 << (2 * self.depth));
        let place = if is_whole { tile as usize } else { self.tiles.binary_search(&tile).ok()? };
        Some(place * WIDTH + pixel as usize % WIDTH)
    }

    /// The pixels that are covered.
    pub fn used(&self) -> impl Iterator<Item = &Pixel> {
        self.pixels.iter().filter(|pixel| pixel.area > 0.0)
    }

    /// The background's photons per steradian, at a pixel of a grid that is no coarser.
    pub fn background_at(&self, depth: u32, pixel: u64) -> f32 {
        self.slot(pixel >> (2 * (depth - self.depth))).map_or(0.0, |slot| self.pixels[slot].background)
    }
}

/// The layers that a map of a region needs, the sharpest first. `depths` has that of each channel.
pub(super) fn filled(
    model: &Model,
    sky: &Sky,
    region: &Region,
    depths: &[u32],
    finest: u32,
    task: &Task,
) -> Result<Vec<Layer>> {
    let (mut layers, mut layer_of) = (vec![], vec![0; depths.len()]);
    for depth in (0..=finest).rev().filter(|depth| depths.contains(depth)) {
        let channels: Vec<usize> = (0..depths.len()).filter(|&channel| depths[channel] == depth).collect();
        channels.iter().for_each(|&channel| layer_of[channel] = layers.len() as u8);
        let margin = widest_radius(finest).max(kernel_radius(depth).into());
        layers.push(Layer::new(
            model,
            Grid::over(depth, &model.coverage, region, margin),
            &channels,
            finest,
            task,
        )?);
    }
    let deposit = |layers: &[Layer], channel: u16, v: Vector, photons: f32| -> Option<Deposit> {
        let number = layer_of[usize::from(channel)];
        let layer = &layers[usize::from(number)];
        Some((number, layer.slot(vector_to_pixel(layer.depth, v))? as u32, photons))
    };
    let mut first = 0;
    for tree in &sky.trees {
        for start in (0..tree.len()).step_by(PHOTONS_AT_ONCE) {
            task.check()?;
            let one = |k: usize| {
                let (row, point) = (first + k, tree.direction(k));
                let (channel, count) = (model.photons.channel[row], sky.count(row));
                let size = model.channels.cell_size[usize::from(channel)];
                let places =
                    if count > 1.0 { scatter(size, &model.coverage, point, count) } else { vec![point] };
                let each = sky.weight(row) * count / places.len() as f32;
                let mut sums: Vec<Deposit> = vec![];
                for one in places.into_iter().filter_map(|v| deposit(&layers, channel, v, each)) {
                    match sums.iter_mut().find(|sum| sum.1 == one.1) {
                        Some(sum) => sum.2 += one.2,
                        None => sums.push(one),
                    }
                }
                sums
            };
            let found: Vec<_> =
                (start..tree.len().min(start + PHOTONS_AT_ONCE)).into_par_iter().flat_map_iter(one).collect();
            for (layer, slot, photons) in found {
                layers[usize::from(layer)].pixels[slot as usize].photons += photons;
            }
        }
        first += tree.len();
    }
    task.begin(model.sources.len().div_ceil(SOURCES_AT_ONCE));
    for sources in model.sources.chunks(SOURCES_AT_ONCE) {
        task.step()?;
        let found: Vec<Vec<Deposit>> = (sources.par_iter().with_max_len(1))
            .map(|source| {
                let covered =
                    spread(model, sky, &source.footprint).filter(|point| model.coverage.contains(point.1));
                covered.filter_map(|(channel, v, photons)| deposit(&layers, channel, v, photons)).collect()
            })
            .collect();
        for (layer, slot, photons) in found.into_iter().flatten() {
            layers[usize::from(layer)].pixels[slot as usize].model += photons;
        }
    }
    Ok(layers)
}

/// A source's expected photons, as points with their channels, directions and numbers of photons.
fn spread(model: &Model, sky: &Sky, source: &Footprint) -> impl Iterator<Item = (u16, Vector, f32)> {
    let (ball, shape): (Ball, _) = (source.ball(), source.parameters.shape);
    let (tangent, mut places) = (Tangent::at(ball.centre), vec![]);
    let per_photon = if matches!(shape, Shape::Image { .. }) { IMAGE_POINTS } else { POINTS };
    for (channel, (&photons, &(_, radius))) in source.counts.iter().zip(&model.channels.typical).enumerate() {
        let count = (per_photon * f64::from(photons).powf(2.0 / 3.0)).ceil();
        // The points' own density is a King profile, (1 + r²/core)⁻², out to the source's reach.
        let core = (0.25 * radius).powi(2) + 2.0 * shape.width().powi(2);
        let reach2 = f64::from(ball.reach(radius as f32)).powi(2).min(3.9);
        let (step, phase) = (reach2 / (reach2 + core) / count, (channel as f64 * GOLDEN).fract());
        places.extend((0..count as usize).map(|k| {
            let enclosed = (k as f64 + phase) * step;
            let chord = (core * enclosed / (1.0 - enclosed)).sqrt();
            let (sin, cos) = ((TAU * GOLDEN) * k as f64 + channel as f64).sin_cos();
            let area = PI * core * step / (1.0 - enclosed).powi(2);
            (channel as u16, tangent.at_equal_area(chord * sin, chord * cos), area as f32)
        }));
    }
    let point = |&(channel, v, _): &(u16, Vector, f32)| {
        let (cell, radius) = model.channels.typical[usize::from(channel)];
        let offset = difference(v, ball.centre).map(|x| x as f32);
        Point { offset, radius: radius as f32, cell: cell as u16, channel, count: 1.0 }
    };
    let (mut points, mut density) = (Points::default(), vec![]);
    points.fill(sky.psf, &model.channels, ball, places.iter().map(point));
    points.clear(&mut density);
    model.add_density(&points, source, 1.0, &mut density);
    places.iter_mut().zip(points.in_order(&density)).for_each(|(place, density)| place.2 *= density);
    places.into_iter()
}
