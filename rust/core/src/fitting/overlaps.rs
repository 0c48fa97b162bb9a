//! How far a source's photons could as well be a neighbour's, or the background's.
//!
//! If p and q are each photon's probabilities of coming from two parts of the model, the sum of p·q over an energy
//! bin is the information that links the logarithms of their rates there. The spectra's slopes turn these sums into
//! the information matrix of all the parameters.

use rayon::prelude::*;

use super::Patch;
use crate::error::Result;
use crate::index::Sky;
use crate::likelihood::Points;
use crate::model::Model;
use crate::neighbours::Neighbours;
use crate::simd::{Block, vectorised};
use crate::source::Parameters;

/// Sources overlap within this many times the sum of their resolutions.
const REACH: f64 = 3.0;
/// Each is fitted with at most so many others.
const MOST_NEIGHBOURS: usize = 12;

/// Finds the sources that overlap.
pub(super) struct Crowd<'a> {
    pub model: &'a Model,
    tree: Neighbours,
    resolutions: Vec<f64>,
    widest: f64,
    /// From [`Model::background_sums`].
    pub background: Vec<[f64; 2]>,
}

/// The sums of p·q around one source. The parts are the source, its neighbours, and last the diffuse background.
pub(super) struct Overlaps {
    /// Their numbers in the model.
    pub neighbours: Vec<usize>,
    bins: usize,
    /// By (first part, second part, bin).
    sums: Vec<f64>,
}

impl<'a> Crowd<'a> {
    pub fn of(model: &'a Model, sky: &Sky) -> Result<Self> {
        let resolutions: Vec<f64> =
            model.sources.par_iter().map(|source| model.channels.resolution(&source.parameters)).collect();
        let widest = resolutions.iter().copied().fold(0.0, f64::max);
        Ok(Self {
            model,
            tree: model.neighbours()?,
            resolutions,
            widest,
            background: model.background_sums(sky),
        })
    }

    /// The free sources that overlap this one most. `own` is its number in the model.
    pub fn neighbours(&self, source: &Parameters, own: Option<usize>) -> Vec<usize> {
        let (resolution, sources) = (self.model.channels.resolution(source), &self.model.sources);
        let mut found = self.tree.within(source.position, REACH * (resolution + self.widest));
        found.retain(|&(k, gap)| {
            Some(k) != own && gap < REACH * (resolution + self.resolutions[k]) && sources[k].is_free()
        });
        // The correlation of two Gaussians, less for a source that is hardly there.
        let importance = |&(k, gap): &(usize, f64)| {
            let variance = resolution.powi(2) + self.resolutions[k].powi(2);
            let overlap = resolution * self.resolutions[k] / variance * (-gap * gap / (4.0 * variance)).exp();
            overlap * (0.1 + sources[k].ts.max(0.0).sqrt() / 3.0).min(1.0)
        };
        found.sort_by(|a, b| importance(b).total_cmp(&importance(a)).then(a.0.cmp(&b.0)));
        found.into_iter().take(MOST_NEIGHBOURS).map(|(k, _)| k).collect()
    }
}

impl Overlaps {
    pub fn parts(&self) -> usize {
        self.neighbours.len() + 2
    }

    /// By energy bin.
    pub fn between(&self, first: usize, second: usize) -> &[f64] {
        &self.sums[(first.min(second) * self.parts() + first.max(second)) * self.bins..][..self.bins]
    }

    pub fn with_background(&self, part: usize) -> &[f64] {
        self.between(part, self.parts() - 1)
    }
}

impl Patch {
    /// For the gathered source. Unless `is_complete`, only the sums that involve the source itself.
    pub(super) fn overlaps(
        &mut self,
        model: &Model,
        source: &Parameters,
        neighbours: Vec<usize>,
        is_complete: bool,
    ) -> Overlaps {
        let mut columns = vec![self.likelihood.ratios(&model.channels, source).to_vec()];
        let points = &self.likelihood.points;
        columns.extend(neighbours.iter().map(|&k| {
            let mut density = vec![Block::default(); points.batches.len()];
            model.add_density(points, &model.sources[k].footprint, 1.0, &mut density);
            density
        }));
        columns.push(self.background.clone());
        to_probabilities(&mut columns, &self.background, &self.others);
        let (bins, rows) = (model.channels.bins, if is_complete { columns.len() } else { 1 });
        Overlaps { neighbours, bins, sums: products(&columns, rows, points, bins) }
    }
}

vectorised! {
    /// The first column holds the source's density over all else's, and the others hold densities.
    fn to_probabilities<V>(columns: &mut [Vec<Block>], background: &[Block], others: &[Block]) {
        for (vector, (background, others)) in background.iter().zip(others).enumerate() {
            let ratio = V::load(&columns[0][vector].0);
            let not_own = (ratio + V::one()).recip();
            let per_density = not_own * (V::load(&background.0) + V::load(&others.0).max(V::zero())).recip();
            columns[0][vector] = (ratio * not_own).block();
            for column in &mut columns[1..] {
                column[vector] = (V::load(&column[vector].0) * per_density).min(V::one()).block();
            }
        }
    }
}

vectorised! {
    fn products<V>(columns: &[Vec<Block>], rows: usize, points: &Points, bins: usize) -> Vec<f64> {
        let mut sums = vec![0.0; rows * columns.len() * bins];
        for bin in 0..bins {
            let vectors = points.vectors(bin..bin + 1);
            for first in 0..if vectors.is_empty() { 0 } else { rows } {
                for second in first..columns.len() {
                    let (mut sum, pairs) = (V::zero(), columns[first][vectors.clone()].iter().zip(&columns[second][vectors.clone()]));
                    for ((p, q), count) in pairs.zip(&points.count[vectors.clone()]) {
                        sum = (V::load(&p.0) * V::load(&count.0)).mul_add(V::load(&q.0), sum);
                    }
                    sums[(first * columns.len() + second) * bins + bin] = sum.sum();
                }
            }
        }
        sums
    }
}
