//! A fitted background as plain numbers.

use super::Background;
use super::errors::SCALES;
use super::spectrum::ZONES;
use super::template::{Cores, MOST_SHARPENING, PARTS};
use crate::error::{Result, require};

/// The counts of the maps of sharpening, structure and cores, and the first band of the last.
const HEAD: usize = 4;

impl Background {
    /// All that gives the density and its errors.
    pub fn state(&self) -> Vec<f32> {
        let head =
            [self.sharpening.len(), self.structure.len(), self.cores.maps.len(), self.cores.first_band];
        let mut values = head.map(|count| count as f32).to_vec();
        values.extend(self.levels.as_flattened().iter().chain(&self.photons));
        [&self.maps, &self.structure, &self.sharpening]
            .into_iter()
            .flatten()
            .for_each(|map| values.extend(map));
        // Three bytes make a whole number that an `f32` holds exactly.
        let threes = self.cores.maps.iter().flat_map(|map| map.as_chunks().0);
        values.extend(threes.map(|&[a, b, c]| u32::from_le_bytes([a, b, c, 0]) as f32));
        values
    }

    /// The inverse of [`Self::state`].
    pub fn set_state(&mut self, values: &[f32]) -> Result<()> {
        let (cells, in_levels) = (self.grid.area.len(), self.band_of.len() * ZONES);
        let (head, rest) = values.split_at(HEAD.min(values.len()));
        let [sharpened, scales, cored, first_band] =
            std::array::from_fn(|k| head.get(k).map_or(0, |&count| usize::from(count as u8)));
        let in_cores = cells * PARTS[0] * PARTS[1] / 3;
        let in_estimate = in_levels + self.bins + (self.bands() + scales) * cells;
        let fits = [0, self.bands()].contains(&sharpened)
            && [0, SCALES.len()].contains(&scales)
            && rest.len() == in_estimate + sharpened * cells + cored * in_cores;
        require(fits, "the saved background is on another grid")?;
        let (estimate, rest) = rest.split_at(in_estimate);
        let (sharpening, cores) = rest.split_at(sharpened * cells);
        let is_sound = estimate.iter().chain(cores).all(|x| x.is_finite() && *x >= 0.0)
            && sharpening.iter().all(|x| x.abs() <= MOST_SHARPENING);
        require(is_sound, "the saved background is damaged")?;
        let (levels, rest) = estimate.split_at(in_levels);
        let (photons, rest) = rest.split_at(self.bins);
        let (maps, structure) = rest.split_at(self.bands() * cells);
        [self.maps, self.structure, self.sharpening] =
            [maps, structure, sharpening].map(|maps| maps.chunks(cells).map(<[f32]>::to_vec).collect());
        (self.levels, self.photons) = (levels.as_chunks().0.to_vec(), photons.to_vec());
        let bytes =
            |map: &[f32]| map.iter().flat_map(|&x| (x as u32).to_le_bytes().into_iter().take(3)).collect();
        self.cores = Cores { first_band, maps: cores.chunks(in_cores).map(bytes).collect() };
        Ok(())
    }

    /// The same grid and diffuse model, with no estimate yet.
    pub fn blank(&self) -> Self {
        Self { maps: vec![], levels: vec![], photons: vec![], structure: vec![], ..self.clone() }
    }
}
