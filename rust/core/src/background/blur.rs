//! A Gaussian blur of a map, at the grid's own resolution.

use rayon::prelude::*;

use super::grid::{CELL, COLUMNS, Grid};

/// A kernel reaches so many σ, and at most so many columns, which matters only near the poles.
const REACH: f64 = 2.7;
const MOST_COLUMNS: usize = 60;

/// A kernel for each row. Each sums to 1 where the grid does not end.
pub struct Blur<'a> {
    grid: &'a Grid,
    /// The first row, and the weights from there on.
    across: Vec<(usize, Vec<f32>)>,
    along: Vec<Vec<f32>>,
}

fn normalised(gaps: impl Iterator<Item = f64>, sigma: f64) -> Vec<f32> {
    let weights: Vec<f64> = gaps.map(|gap| (-0.5 * (gap / sigma).powi(2)).exp()).collect();
    let total: f64 = weights.iter().sum();
    weights.iter().map(|weight| (weight / total) as f32).collect()
}

impl<'a> Blur<'a> {
    /// `sigma` is in degrees.
    pub fn new(grid: &'a Grid, sigma: f64) -> Self {
        let across = |&b: &f64| {
            let [first, end] = [-REACH, REACH]
                .map(|reach| grid.latitude.partition_point(|&other| other < b + reach * sigma));
            (first, normalised(grid.latitude[first..end].iter().map(|other| other - b), sigma))
        };
        let along = |b: &f64| {
            let width = CELL * b.to_radians().cos();
            let reach = ((REACH * sigma / width) as usize).min(MOST_COLUMNS);
            normalised((0..=2 * reach).map(|k| (k as f64 - reach as f64) * width), sigma)
        };
        Self {
            grid,
            across: grid.latitude.iter().map(across).collect(),
            along: grid.latitude.iter().map(along).collect(),
        }
    }

    /// The sum of the squares of a row's weights: what is left of the variance of independent cells.
    pub fn variance(&self, row: usize) -> f32 {
        [&self.across[row].1, &self.along[row]]
            .map(|weights| weights.iter().map(|w| w * w).sum::<f32>())
            .iter()
            .product()
    }

    pub fn apply(&self, map: &[f32]) -> Vec<f32> {
        let (columns, mut out) = (self.grid.columns, vec![0.0; map.len()]);
        let add = |sums: &mut [f32], values: &[f32], weight: f32| {
            sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += weight * value);
        };
        (out.par_chunks_mut(columns), &self.across, &self.along).into_par_iter().for_each(
            |(out, (first, across), along)| {
                let reach = along.len() / 2;
                let mut line = vec![0.0; columns + 2 * reach];
                for (row, &weight) in map[first * columns..].chunks(columns).zip(across) {
                    add(&mut line[reach..], row, weight);
                }
                if columns == COLUMNS {
                    line.copy_within(columns..columns + reach, 0);
                    line.copy_within(reach..2 * reach, columns + reach);
                }
                along.iter().enumerate().for_each(|(shift, &weight)| add(out, &line[shift..], weight));
            },
        );
        out
    }
}
