//! Keeping a fitted background, and drawing skies from it.

use rayon::prelude::*;

use super::grid::{CELL, STEPS};
use super::spectrum::ZONES;
use super::{Background, MOST_SHARPENING};
use crate::coverage::Region;
use crate::error::{Result, require};
use crate::sphere::vector_to_lonlat;
use crate::task::Task;

/// A photon of a source-free sky.
pub struct Drawn {
    /// RA and Dec in degrees.
    pub position: [f32; 2],
    pub channel: u16,
}

impl Background {
    /// All that gives the density.
    pub fn state(&self) -> Vec<f32> {
        let estimate = self.maps.iter().flatten().chain(self.levels.as_flattened()).chain(&self.photons);
        estimate.chain(self.sharpening.iter().flatten()).copied().collect()
    }

    /// The inverse of [`Self::state`].
    pub fn set_state(&mut self, bins: usize, values: &[f32]) -> Result<()> {
        let (cells, in_levels) = (self.grid.area.len(), self.band_of.len() * ZONES);
        let in_maps = self.bands() * cells;
        let (estimate, sharpening) = values.split_at(values.len().min(in_maps + in_levels + bins));
        let fits = estimate.len() == in_maps + in_levels + bins && [0, in_maps].contains(&sharpening.len());
        require(fits, "the saved background is on another grid")?;
        let is_sound = estimate.iter().all(|x| x.is_finite() && *x >= 0.0)
            && sharpening.iter().all(|x| x.abs() <= MOST_SHARPENING);
        require(is_sound, "the saved background is damaged")?;
        let (maps, rest) = estimate.split_at(in_maps);
        [self.maps, self.sharpening] =
            [maps, sharpening].map(|maps| maps.chunks(cells).map(<[f32]>::to_vec).collect());
        (self.levels, self.photons) = (rest[..in_levels].as_chunks().0.to_vec(), rest[in_levels..].to_vec());
        Ok(())
    }

    /// The same grid and diffuse model, with no estimate yet.
    pub fn blank(&self) -> Self {
        Self { maps: vec![], levels: vec![], photons: vec![], ..self.clone() }
    }

    /// The photons of one sky that has this background and nothing else.
    pub fn draw(&self, coverage: &Region, seed: u64, task: &Task) -> Result<Vec<Drawn>> {
        require(self.is_estimated(), "the background has not been estimated")?;
        // Each row has its own stream, so that the threads do not affect the result.
        let mut seeds = fastrand::Rng::with_seed(seed);
        let streams: Vec<_> = (0..self.grid.rows()).map(|_| seeds.fork()).collect();
        task.begin(streams.len());
        let draw = |(row, rng)| task.step().map(|()| self.draw_row(row, coverage, rng));
        let rows: Vec<_> = streams.into_par_iter().enumerate().map(draw).collect::<Result<_>>()?;
        Ok(rows.into_iter().flatten().collect())
    }

    /// A Poisson process along the running sum of the expected photons, cell by cell and channel by channel.
    fn draw_row(&self, row: usize, coverage: &Region, mut rng: fastrand::Rng) -> Vec<Drawn> {
        let grid = &self.grid;
        let [south, north] = grid.row_edges(row).map(|latitude| latitude.to_radians().sin());
        let area = (north - south) * CELL.to_radians();
        let gap = |rng: &mut fastrand::Rng| -(1.0 - rng.f64()).ln();
        let (mut photons, mut until_next) = (vec![], gap(&mut rng));
        for column in (0..grid.columns).filter(|column| grid.area[row * grid.columns + column] > 0.0) {
            let centre = [column, row].map(|cell| cell as u16 * STEPS + STEPS / 2);
            for channel in 0..self.band_of.len() {
                until_next -= area * f64::from(self.density(channel, centre));
                while until_next < 0.0 {
                    until_next += gap(&mut rng);
                    let longitude = grid.longitude(column) + CELL * (rng.f64() - 0.5);
                    let latitude = (south + rng.f64() * (north - south)).asin().to_degrees();
                    let direction = super::grid::from_galactic(longitude, latitude);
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
