//! Sources that vary: a blind search in time slices, and light curves.
//!
//! Within a slice, the null hypothesis is the time-averaged [`Model`] times the slice's fraction of the exposure.
//! A flare adds a point source to that. Its amplitude is the norm that a steady source of its flux would have.

use crate::error::{Result, require};
use crate::index::Sky;
use crate::model::Model;
use crate::source::Spectrum;

pub mod binned;
mod blocks;
pub mod chance;
pub mod clouds;
pub mod curves;
mod densities;
pub mod events;
pub mod exposure;
mod interval;
mod joining;
pub mod measure;
mod pool;
mod sample;
pub mod scan;
#[cfg(test)]
mod tests;
pub mod timeline;
mod usual;
pub mod variations;
pub mod weights;
mod width;

use exposure::Exposure;
use timeline::Timeline;

/// The spectrum that the search assumes: that of a typical flaring blazar.
pub const TRIAL: Spectrum = Spectrum::power_law(0.0, 2.2);

/// The photons with their times, and the steady model that was fitted to them.
pub struct Observation<'a> {
    pub sky: &'a Sky<'a>,
    pub model: &'a Model,
    /// One column for each tree.
    times: &'a [&'a [f64]],
}

impl<'a> Observation<'a> {
    pub fn new(sky: &'a Sky<'a>, model: &'a Model, times: &'a [&'a [f64]]) -> Result<Self> {
        model.check(sky)?;
        let lengths = sky.trees.iter().map(|tree| tree.len());
        require(lengths.eq(times.iter().map(|column| column.len())), "each photon needs its time")?;
        Ok(Self { sky, model, times })
    }

    #[inline(always)]
    fn time(&self, mut row: usize) -> f64 {
        for column in self.times {
            match column.get(row) {
                Some(&time) => return time,
                None => row -= column.len(),
            }
        }
        f64::NAN
    }
}

/// What a slice is compared with.
#[derive(Clone, Copy, PartialEq)]
pub enum Baseline {
    /// A model that was fitted to these very photons.
    Mean,
    /// One from [`Model::usual_sky`].
    Model,
}

impl Baseline {
    /// The photons that the model expects, of `all` that lie around a fitted flare with these ratios.
    fn expected(self, all: usize, ratios: &[f32]) -> f64 {
        match self {
            Self::Mean => all as f64,
            Self::Model => all as f64 - attributed(ratios),
        }
    }
}

/// A source's photons, from its density over that of all else at each.
fn attributed(ratios: &[f32]) -> f64 {
    ratios.iter().map(|&t| f64::from(t / (1.0 + t))).sum()
}

/// One way to cut up the time, with the exposure of its parts.
pub struct Window {
    pub timeline: Timeline,
    pub exposure: Exposure,
    pub baseline: Baseline,
}
