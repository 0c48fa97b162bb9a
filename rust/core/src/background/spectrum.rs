//! The background's photons by channel, and how their mix changes with latitude.

use rayon::prelude::*;

use super::Background;
use super::grid::{Grid, STEPS};
use crate::channels::Channels;

/// Nodes of |b| in degrees, between which a channel's level is interpolated.
const NODES: [f64; ZONES] = [0.0, 1.5, 4.0, 10.0, 25.0, 90.0];
pub const ZONES: usize = 6;

/// An energy bin with fewer photons than about this leans on the bin below, continued with `INDEX`.
const BIN_PRIOR: f64 = 6.0;
pub const INDEX: f64 = 2.4;
/// Likewise for a bin's mix of event types, which leans on the exposure's, and for a channel's zones.
const TYPE_PRIOR: f64 = 40.0;
const ZONE_PRIOR: f64 = 100.0;

/// For each row of the grid, the node below it and the fraction of the next.
#[derive(Clone)]
pub struct Zones(Vec<(usize, f32)>);

impl Zones {
    pub fn of(grid: &Grid) -> Self {
        let between = |b: &f64| {
            let node = NODES[1..ZONES - 1].partition_point(|&node| node <= b.abs());
            (node, ((b.abs() - NODES[node]) / (NODES[node + 1] - NODES[node])) as f32)
        };
        Self(grid.latitude.iter().map(between).collect())
    }

    #[inline(always)]
    pub fn add(&self, sums: &mut [f64; ZONES], place: [u16; 2], value: f64) {
        let (node, next) = self.0[usize::from(place[1] / STEPS)];
        sums[node] += value * f64::from(1.0 - next);
        sums[node + 1] += value * f64::from(next);
    }

    #[inline(always)]
    pub fn interpolate(&self, values: &[f32; ZONES], place: [u16; 2]) -> f32 {
        let (node, next) = self.0[usize::from(place[1] / STEPS)];
        values[node] + next * (values[node + 1] - values[node])
    }
}

/// The background's photons in each channel, smoothed where they are few.
fn totals(channels: &Channels, seen: &[[f64; ZONES]]) -> Vec<f64> {
    let trend = channels.power_law(INDEX);
    let seen: Vec<f64> = seen.iter().map(|zones| zones.iter().sum()).collect();
    let mut rate = seen.iter().sum::<f64>().max(1.0) / trend.iter().sum::<f64>();
    let mut totals = vec![];
    for (seen, trend) in seen.chunks(channels.kinds).zip(trend.chunks(channels.kinds)) {
        let (count, exposure) = (seen.iter().sum::<f64>(), trend.iter().sum::<f64>().max(1e-30));
        let weight = count.max(rate * exposure) / (count.max(rate * exposure) + BIN_PRIOR);
        let photons = weight * (count + 0.5) + (1.0 - weight) * rate * exposure;
        rate = photons / exposure;
        let fraction =
            |(seen, trend): (&f64, &f64)| (seen + TYPE_PRIOR * trend / exposure) / (count + TYPE_PRIOR);
        totals.extend(seen.iter().zip(trend).map(|pair| photons * fraction(pair)));
    }
    // Smoothing must add no photons: in a small field they would come out of the sources.
    let factor = (seen.iter().sum::<f64>() + 0.5) / totals.iter().sum::<f64>();
    totals.into_iter().map(|photons| factor * photons).collect()
}

/// By channel and zone, the factor that turns its band's map into a density.
pub fn levels(
    background: &Background,
    channels: &Channels,
    maps: &[Vec<f32>],
    seen: &[[f64; ZONES]],
) -> Vec<[f32; ZONES]> {
    let grid = &background.grid;
    // By zone, the sums of a band's map, and of that times its sharpening.
    let spread = |(band, map): (usize, &Vec<f32>)| {
        let mut sums = [[0.0; ZONES]; 2];
        for row in 0..grid.rows() {
            let cells = row * grid.columns..(row + 1) * grid.columns;
            let photons = || {
                map[cells.clone()].iter().zip(&grid.area[cells.clone()]).map(|(density, area)| density * area)
            };
            let sharpened =
                |by: &Vec<f32>| photons().zip(&by[cells.clone()]).map(|(photons, by)| photons * by).sum();
            let values: [f32; 2] = [photons().sum(), background.sharpening.get(band).map_or(0.0, sharpened)];
            sums.iter_mut()
                .zip(values)
                .for_each(|(sums, value)| background.zones.add(sums, [0, row as u16 * STEPS], value.into()));
        }
        sums
    };
    let sums: Vec<_> = maps.par_iter().enumerate().map(spread).collect();
    let level = |(channel, total): (usize, f64)| {
        let ([plain, sharpened], count) =
            (sums[usize::from(background.band_of[channel])], seen[channel].iter().sum::<f64>());
        let fractions: [f64; ZONES] =
            std::array::from_fn(|k| plain[k] + f64::from(background.sharpness[channel]) * sharpened[k]);
        let whole: f64 = fractions.iter().sum();
        std::array::from_fn(|zone| {
            (total / whole * (seen[channel][zone] + ZONE_PRIOR)
                / (count * fractions[zone] / whole + ZONE_PRIOR)) as f32
        })
    };
    totals(channels, seen).into_iter().enumerate().map(level).collect()
}
