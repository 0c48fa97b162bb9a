//! The diffuse background, estimated from the photons, each weighted by its probability of not being a source's.
//!
//! The density in a channel is a band's map, times the channel's photons, times a gentle function of latitude.
//! With a diffuse model, it is also sharper or smoother than that map as the channel's PSF is.
//! Each band's map starts from that of the band below, which has more photons.

use rayon::prelude::*;

use crate::channels::Channels;
use crate::coverage::Region;
use crate::error::{Result, require};
use crate::sphere::{Vector, dot, vector_to_lonlat};
use crate::task::Task;

mod blur;
mod drawing;
mod errors;
mod grid;
mod smoothing;
mod spectrum;
mod state;
mod template;

pub use errors::Errors;
pub use grid::{CELL, Grid, locate};
use smoothing::Step;
use spectrum::{ZONES, Zones};
use template::Cores;
pub use template::PARTS;

/// Energy bins that share a map.
pub const BAND_BINS: usize = 3;

const fn step(along: f64, across: f64, prior: f64, clumps: bool) -> Step {
    Step { along, across, prior, clumps }
}

/// The plane's profile comes first, being the sharpest feature; then ever smaller patches.
const STEPS: [Step; 11] = [
    step(360.0, 1.5, 5.0, false),
    step(360.0, 0.25, 10.0, false),
    step(30.0, 1.5, 10.0, false),
    step(30.0, 0.2, 30.0, false),
    step(12.0, 12.0, 20.0, false),
    step(8.0, 0.4, 30.0, false),
    step(4.5, 4.5, 50.0, false),
    step(2.5, 0.25, 60.0, true),
    step(2.0, 2.0, 50.0, true),
    step(1.0, 1.0, 80.0, true),
    step(0.5, 0.5, 150.0, true),
];
/// The steps that an unmodelled bright source cannot bend much.
const BROAD_STEPS: usize = 7;
/// What renormalises a diffuse model. The first two also stand in for an exposure that is not given.
const TEMPLATE_STEPS: [Step; 4] = [
    step(12.0, 12.0, 20.0, false),
    step(7.0, 7.0, 20.0, false),
    step(4.5, 1.5, 50.0, false),
    step(1.5, 1.5, 150.0, true),
];
/// A band differs less from the one below than that does from a blank sky, so its priors are stronger.
const INHERITED: f64 = 3.0;
/// No kernel is narrower than this fraction of the band's 95% radius: the background has no such detail, but sources do.
const PSF_FLOOR: f64 = 0.12;
/// The same for a diffuse model, which has the detail already. This is about the 68% radius.
const TEMPLATE_PSF_FLOOR: f64 = 0.35;
/// A channel's PSF counts as at most so many octaves sharper or wider than its band's.
const MOST_SHARPNESS: f64 = 1.8;

#[derive(Clone, Copy, PartialEq)]
pub enum Detail {
    Broad,
    Fine,
}

/// Roughly the fraction of the background that comes from Galactic gas, which is what clumps, at a latitude in degrees.
fn clumpiness_at(latitude: f64) -> f64 {
    1.0 / (1.0 + 1.5 * latitude.to_radians().sin().abs())
}

/// The Galactic latitude of a direction, in degrees.
pub fn latitude(v: Vector) -> f64 {
    dot(grid::ICRS_TO_GALACTIC[2], v).clamp(-1.0, 1.0).asin().to_degrees()
}

/// The directions at the same latitude that lie about so many degrees further in longitude.
pub fn beside<const N: usize>(v: Vector, gaps: [f64; N]) -> [Vector; N] {
    let (longitude, latitude) = vector_to_lonlat(grid::ICRS_TO_GALACTIC.map(|axis| dot(axis, v)));
    gaps.map(|gap| grid::from_galactic(longitude + gap / latitude.to_radians().cos().max(0.1), latitude))
}

#[derive(Clone)]
pub struct Background {
    pub grid: Grid,
    /// By band: the fraction of its photons per steradian.
    maps: Vec<Vec<f32>>,
    /// By channel and zone of latitude: the photons that its band's map stands for.
    levels: Vec<[f32; ZONES]>,
    /// By energy bin.
    photons: Vec<f32>,
    zones: Zones,
    band_of: Vec<u8>,
    /// By band: a diffuse model on any scale, NaN where it says nothing.
    templates: Vec<Vec<f32>>,
    /// By band: the relative change of that model when the PSF's width is halved. Empty without one.
    sharpening: Vec<Vec<f32>>,
    /// By channel: how many times its PSF is half as wide as its band's.
    sharpness: Vec<f32>,
    cores: Cores,
    /// By scale: the relative rms of the structure that no model gives. Empty until it is measured.
    structure: Vec<Vec<f32>>,
    bins: usize,
}

impl Background {
    pub fn new(coverage: &Region, channels: &Channels) -> Result<Self> {
        let grid = Grid::over(coverage)?;
        require(
            grid.area.iter().any(|&area| area > 0.0),
            "the photons cover too little sky for a background",
        )?;
        let band_of =
            (0..channels.count()).map(|channel| (channel / channels.kinds / BAND_BINS) as u8).collect();
        Ok(Self {
            zones: Zones::of(&grid),
            grid,
            maps: vec![],
            levels: vec![],
            photons: vec![],
            band_of,
            templates: vec![],
            sharpening: vec![],
            sharpness: sharpness(channels),
            cores: Cores::default(),
            structure: vec![],
            bins: channels.bins,
        })
    }

    pub fn bands(&self) -> usize {
        self.band_of.last().map_or(0, |&band| usize::from(band) + 1)
    }

    /// Photons per steradian in a channel, at a place on the grid.
    #[inline(always)]
    pub fn density(&self, channel: usize, place: [u16; 2]) -> f32 {
        let band = usize::from(self.band_of[channel]);
        self.grid.interpolate(&self.maps[band], place)
            * self.cores.factor(&self.grid, band, place)
            * self.level(channel, place)
    }

    /// The factor that turns its band's map into a channel's density.
    #[inline(always)]
    fn level(&self, channel: usize, place: [u16; 2]) -> f32 {
        let sharpening = self.sharpening.get(usize::from(self.band_of[channel]));
        let sharpening = sharpening.map_or(0.0, |map| self.grid.interpolate(map, place));
        self.zones.interpolate(&self.levels[channel], place) * (1.0 + sharpening * self.sharpness[channel])
    }

    /// Each band's photons per steradian in a direction.
    pub fn by_band(&self, v: Vector) -> impl Iterator<Item = f32> {
        let (place, bands) = (self.grid.place(v), self.maps.iter().zip(self.photons.chunks(BAND_BINS)));
        bands.map(move |(map, photons)| self.grid.interpolate(map, place) * photons.iter().sum::<f32>())
    }

    /// One band's map, from the map before it if there is one.
    fn refined(&self, counts: &[f32], earlier: Option<&Vec<f32>>, steps: &[Step], floor: f64) -> Vec<f32> {
        let area = &self.grid.area;
        let (photons, whole) = (total(counts.iter().copied()), self.grid.covered);
        let mut map = earlier.cloned().unwrap_or_else(|| vec![1.0; area.len()]);
        let caution = if earlier.is_some() { INHERITED } else { 1.0 };
        rescale(&mut map, area, photons.max(1.0));
        for step in steps.iter().filter(|step| step.along >= floor) {
            if step.is_felt(photons, whole.to_degrees().to_degrees(), caution) {
                step.apply(&self.grid, counts, area, caution, &mut map);
            }
        }
        rescale(&mut map, area, 1.0);
        map
    }
}

/// An energy bin's radius, for photons of all types.
fn radius_of(channels: &Channels, bin: usize) -> f64 {
    channels.typical[(bin + 1) * channels.kinds - 1].1
}

/// The σ of the Gaussian that holds as much noise as an energy bin's PSF, in radians.
pub fn psf_sigma(channels: &Channels, bin: usize) -> f64 {
    0.2 * radius_of(channels, bin)
}

/// A band's PSF is the geometric mean of its channels', for the background's usual spectrum.
fn sharpness(channels: &Channels) -> Vec<f32> {
    let (photons, size) = (channels.power_law(spectrum::INDEX), BAND_BINS * channels.kinds);
    let octaves: Vec<f64> = channels.typical.iter().map(|&(_, radius)| radius.log2()).collect();
    let mut sharpness = vec![];
    for (octaves, photons) in octaves.chunks(size).zip(photons.chunks(size)) {
        let mean = octaves.iter().zip(photons).map(|(x, n)| x * n).sum::<f64>()
            / photons.iter().sum::<f64>().max(1e-300);
        sharpness.extend(octaves.iter().map(|x| (mean - x).clamp(-MOST_SHARPNESS, MOST_SHARPNESS) as f32));
    }
    sharpness
}

fn total(values: impl Iterator<Item = f32>) -> f64 {
    values.map(f64::from).sum()
}

/// Scale a density so that its integral is `photons`.
fn rescale(map: &mut [f32], area: &[f32], photons: f64) {
    let factor = (photons / total(map.iter().zip(area).map(|(density, area)| density * area))) as f32;
    map.iter_mut().for_each(|density| *density *= factor);
}

/// The background's photons, by band and cell, and by channel and zone.
pub struct Counts {
    by_cell: Vec<Vec<f32>>,
    by_zone: Vec<[f64; ZONES]>,
}

impl Counts {
    pub fn merged(mut self, other: &Self) -> Self {
        let add = |(sums, more): (&mut Vec<f32>, &Vec<f32>)| {
            sums.iter_mut().zip(more).for_each(|(sum, more)| *sum += more)
        };
        self.by_cell.par_iter_mut().zip(&other.by_cell).for_each(add);
        let zones = self.by_zone.as_flattened_mut().iter_mut().zip(other.by_zone.as_flattened());
        zones.for_each(|(sum, more)| *sum += more);
        self
    }
}

impl Background {
    /// Sum up points, each given as its channel, its place and the background's photons in it.
    pub fn count(&self, points: impl Iterator<Item = (u16, [u16; 2], f32)>) -> Counts {
        let mut by_cell = vec![vec![0.0; self.grid.area.len()]; self.bands()];
        let mut by_zone = vec![[0.0; ZONES]; self.band_of.len()];
        for (channel, place, photons) in points {
            let channel = usize::from(channel);
            by_cell[usize::from(self.band_of[channel])][self.grid.cell(place)] += photons;
            self.zones.add(&mut by_zone[channel], place, photons.into());
        }
        Counts { by_cell, by_zone }
    }

    pub fn is_estimated(&self) -> bool {
        !self.maps.is_empty()
    }

    fn middle_bin(&self, band: usize) -> usize {
        (band * BAND_BINS + BAND_BINS / 2).min(self.bins - 1)
    }

    /// By band, the fraction of its photons per steradian.
    fn band_maps(
        &self,
        channels: &Channels,
        counts: &Counts,
        detail: Detail,
        task: &Task,
    ) -> Result<Vec<Vec<f32>>> {
        let (steps, template_steps) = match detail {
            Detail::Broad => (&STEPS[..BROAD_STEPS], &TEMPLATE_STEPS[..2]),
            Detail::Fine => (&STEPS[..], &TEMPLATE_STEPS[..]),
        };
        let radius = |band: usize| radius_of(channels, self.middle_bin(band)).to_degrees();
        let mut maps: Vec<Vec<f32>> = vec![];
        for (band, counts) in counts.by_cell.iter().enumerate() {
            task.check()?;
            maps.push(self.refined(counts, maps.last(), steps, PSF_FLOOR * radius(band)));
        }
        let bands = (&self.templates, &counts.by_cell, &mut maps).into_par_iter().enumerate();
        bands.for_each(|(band, (template, counts, map))| {
            self.blend(template, counts, template_steps, TEMPLATE_PSF_FLOOR * radius(band), map)
        });
        Ok(maps)
    }

    pub fn estimate(
        &mut self,
        channels: &Channels,
        counts: &Counts,
        detail: Detail,
        task: &Task,
    ) -> Result<()> {
        let maps = self.band_maps(channels, counts, detail, task)?;
        self.levels = spectrum::levels(self, channels, &maps, &counts.by_zone);
        self.photons = counts
            .by_zone
            .chunks(channels.kinds)
            .map(|bin| bin.as_flattened().iter().sum::<f64>() as f32)
            .collect();
        self.maps = maps;
        Ok(())
    }

    /// By energy bin, the photons that the estimate stands for.
    pub fn photons(&self) -> &[f32] {
        &self.photons
    }

    /// Multiply each energy bin by a factor.
    pub fn scale(&mut self, factors: &[f64]) {
        let kinds = self.levels.len() / factors.len();
        for ((levels, photons), &factor) in self.levels.chunks_mut(kinds).zip(&mut self.photons).zip(factors)
        {
            levels.as_flattened_mut().iter_mut().for_each(|level| *level *= factor as f32);
            *photons *= factor as f32;
        }
    }
}
