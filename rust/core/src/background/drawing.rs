//! Skies that have a fitted background and its errors, and no sources.

use rayon::prelude::*;

use super::blur::Blur;
use super::errors::SCALES;
use super::grid::{CELL, STEPS, from_galactic};
use super::template::{PARTS, place_of_part};
use super::{Background, psf_sigma, total};
use crate::channels::Channels;
use crate::coverage::Region;
use crate::error::{Result, require};
use crate::sphere::vector_to_lonlat;
use crate::task::Task;
use crate::tuning::{DRAWN_STRUCTURE, Gas};

/// A photon of a source-free sky.
pub struct Drawn {
    /// RA and Dec in degrees.
    pub position: [f32; 2],
    pub channel: u16,
}

/// A King profile as two Gaussians: the fraction of each, and its σ over that of [`psf_sigma`].
const PSF_GAUSSIANS: [(f32, f64); 2] = [(0.65, 0.7), (0.35, 2.0)];

fn normal(rng: &mut fastrand::Rng) -> f32 {
    (-2.0 * (1.0 - rng.f32()).ln()).sqrt() * (std::f32::consts::TAU * rng.f32()).cos()
}

impl Background {
    /// The photons of one sky. Its gas differs from the estimate by as much as the measured structure says.
    pub fn draw(&self, channels: &Channels, coverage: &Region, seed: u64, task: &Task) -> Result<Vec<Drawn>> {
        require(self.is_estimated(), "the background has not been estimated")?;
        let mut seeds = fastrand::Rng::with_seed(seed);
        let gas = self.random_gas(&mut seeds);
        let map = |(band, map): (usize, &Vec<f32>)| {
            task.check()?;
            let (sigma, mut factors) =
                (psf_sigma(channels, self.middle_bin(band)).to_degrees(), vec![1.0; map.len()]);
            for (fraction, width) in PSF_GAUSSIANS {
                let blurred = Blur::new(&self.grid, width * sigma).apply(&gas);
                factors.iter_mut().zip(blurred).for_each(|(factor, value)| *factor += fraction * value);
            }
            let scale =
                total(map.iter().zip(&self.grid.area).zip(&factors).map(|((a, b), c)| a * b * c)) as f32;
            Ok(map.iter().zip(factors).map(|(value, factor)| value * factor / scale).collect())
        };
        let maps: Vec<Vec<f32>> = self.maps.iter().enumerate().map(map).collect::<Result<_>>()?;
        // Each row has its own stream, so that the threads do not affect the result.
        let streams: Vec<_> = (0..self.grid.rows()).map(|_| seeds.fork()).collect();
        task.begin(streams.len());
        let draw = |(row, rng)| task.step().map(|()| self.draw_row(&maps, row, coverage, rng));
        let rows: Vec<_> = streams.into_par_iter().enumerate().map(draw).collect::<Result<_>>()?;
        Ok(rows.into_iter().flatten().collect())
    }

    /// A relative change of each cell: a log-normal field on each scale that the estimate does not follow.
    fn random_gas(&self, rng: &mut fastrand::Rng) -> Vec<f32> {
        let (grid, mut gas) = (&self.grid, vec![0.0_f32; self.grid.area.len()]);
        for (k, (&scale, structure)) in SCALES.iter().zip(&self.structure).enumerate() {
            let blur = Blur::new(grid, scale);
            let field = blur.apply(&gas.iter().map(|_| normal(rng)).collect::<Vec<_>>());
            for (row, gas) in gas.chunks_mut(grid.columns).enumerate() {
                let per_sigma = blur.variance(row).sqrt().recip();
                for (gas, cell) in gas.iter_mut().zip(row * grid.columns..) {
                    let Gas { rms, skew } = DRAWN_STRUCTURE[usize::from(self.is_modelled(cell))];
                    let unit = (skew * (field[cell] * per_sigma - skew / 2.0)).exp_m1()
                        / (skew * skew).exp_m1().sqrt();
                    *gas += rms[k] * structure[cell] * unit;
                }
            }
        }
        gas.into_iter().map(|change| change.max(-0.9)).collect()
    }

    /// A Poisson process along the running sum of the expected photons, cell by cell and channel by channel.
    fn draw_row(
        &self,
        maps: &[Vec<f32>],
        row: usize,
        coverage: &Region,
        mut rng: fastrand::Rng,
    ) -> Vec<Drawn> {
        const COUNT: usize = PARTS[0] * PARTS[1];
        let grid = &self.grid;
        let [south, north] = grid.row_edges(row).map(|latitude| latitude.to_radians().sin());
        let area = (north - south) * CELL.to_radians() / COUNT as f64;
        let gap = |rng: &mut fastrand::Rng| -(1.0 - rng.f64()).ln();
        let (mut photons, mut until_next) = (vec![], gap(&mut rng));
        for column in (0..grid.columns).filter(|column| grid.area[row * grid.columns + column] > 0.0) {
            let centre = [column, row].map(|cell| cell as u16 * STEPS + STEPS / 2);
            let mut sums = [0.0; COUNT];
            for (channel, &band) in self.band_of.iter().enumerate() {
                if channel == 0 || band != self.band_of[channel - 1] {
                    let (band, mut sum) = (usize::from(band), 0.0);
                    sums = std::array::from_fn(|k| {
                        let place =
                            place_of_part([column * PARTS[0] + k % PARTS[0], row * PARTS[1] + k / PARTS[0]]);
                        sum += grid.interpolate(&maps[band], place) * self.cores.factor(grid, band, place);
                        sum
                    });
                }
                until_next -= area * f64::from(sums[COUNT - 1] * self.level(channel, centre));
                while until_next < 0.0 {
                    until_next += gap(&mut rng);
                    let chosen = rng.f32() * sums[COUNT - 1];
                    let part = sums[..COUNT - 1].partition_point(|&sum| sum <= chosen);
                    let [across, up] = [(part % PARTS[0], 0), (part / PARTS[0], 1)]
                        .map(|(part, axis)| (part as f64 + rng.f64()) / PARTS[axis] as f64);
                    let latitude = (south + up * (north - south)).asin().to_degrees();
                    let direction = from_galactic(grid.longitude(column) + CELL * (across - 0.5), latitude);
                    if coverage.contains(direction) {
                        let (ra, dec) = vector_to_lonlat(direction);
                        photons.push(Drawn { position: [ra as f32, dec as f32], channel: channel as u16 });
                    }
                }
            }
        }
        photons
    }
}
