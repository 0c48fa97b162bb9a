//! Correcting a map towards the counts, one angular scale at a time.
//!
//! A step multiplies the map by (counts + κ)/(expected + κ), both summed under its kernel. That is the mean of
//! a gamma posterior: κ = 1/ε² stands for a prior belief that the sky varies by ε on that scale. So the map
//! resolves what the photons allow, and uncovered sky, where both sums are zero, pulls on nothing.

use rayon::prelude::*;

use super::grid::{CELL, Grid};

/// A Gaussian kernel, with its widths in degrees.
#[derive(Clone, Copy)]
pub struct Step {
    pub along: f64,
    /// In latitude. The width grows from this in the plane to `along` away from it.
    pub across: f64,
    /// κ, in photons.
    pub prior: f64,
    /// Whether it follows clumps of gas, which fade away from the plane, or anything at all.
    pub clumps: bool,
}

/// How fast a kernel's height grows with latitude.
const FLARE: f64 = 0.25;
/// The spacing of a step's coarse grid, in its σ. Sharing out, blurring and interpolating make up the rest.
const SPACING: f64 = 1.1;

/// The first of two coarse nodes, and the fraction of the second.
type Between = (usize, f32);

fn between(position: f64) -> Between {
    (position as usize, position.fract() as f32)
}

/// A step's coarse grid. It goes all round the sky.
struct Coarse {
    width: usize,
    columns: Vec<Between>,
    rows: Vec<Between>,
    /// Of each coarse row, in degrees.
    latitude: Vec<f64>,
}

impl Coarse {
    fn new(grid: &Grid, step: &Step) -> Self {
        let width = (360.0 / (SPACING * step.along)).round().max(1.0) as usize;
        let column = |k: usize| between(grid.longitude(k) % 360.0 / 360.0 * width as f64);
        // Coarse rows are even in the integral of 1/σ, counted from the plane so that every field shares them.
        let (knee, top) = (step.across / FLARE, step.along.min(20.0) / FLARE);
        let height = |b: f64| {
            let steps =
                b.abs().min(knee) / step.across + (b.abs().clamp(knee, top.max(knee)) / knee).ln() / FLARE;
            ((steps + (b.abs() - top.max(knee)).max(0.0) / (FLARE * top.max(knee))) / SPACING).copysign(b)
        };
        let lowest = height(grid.latitude[0]).floor();
        let rows: Vec<Between> = grid.latitude.iter().map(|&b| between(height(b) - lowest)).collect();
        let nearest =
            |node: usize| grid.latitude[rows.partition_point(|row| row.0 < node).min(rows.len() - 1)];
        let latitude = (0..rows[rows.len() - 1].0 + 2).map(nearest).collect();
        Self { width, columns: (0..grid.columns).map(column).collect(), rows, latitude }
    }

    /// The σ of a row's blur along longitude, in coarse cells. It grows towards the poles.
    fn blur(&self, row: usize) -> f64 {
        let cos = self.latitude[row].to_radians().cos().max(1e-3);
        ((SPACING * cos).powi(-2) - 1.0 / 3.0).sqrt().min(self.width as f64)
    }

    /// Counts and expected counts, shared out among the nodes of one coarse row and blurred along it.
    fn gather(&self, node: usize, grid: &Grid, counts: &[f32], map: &[f32], area: &[f32]) -> Vec<[f32; 2]> {
        let mut line = vec![[0.0; 2]; grid.columns];
        let first = self.rows.partition_point(|row| row.0 + 1 < node);
        for (row, &(below, up)) in
            self.rows.iter().enumerate().skip(first).take_while(|(_, row)| row.0 <= node)
        {
            let (fraction, cells) =
                (if below == node { 1.0 - up } else { up }, row * grid.columns..(row + 1) * grid.columns);
            let values = counts[cells.clone()].iter().zip(&map[cells.clone()]).zip(&area[cells]);
            for (sum, ((count, density), area)) in line.iter_mut().zip(values) {
                *sum = [sum[0] + fraction * count, sum[1] + fraction * density * area];
            }
        }
        let mut nodes = vec![[0.0; 2]; self.width + 1];
        for (&(left, right), value) in self.columns.iter().zip(line) {
            for k in 0..2 {
                nodes[left][k] += (1.0 - right) * value[k];
                nodes[left + 1][k] += right * value[k];
            }
        }
        let wrapped = nodes.pop().unwrap_or_default();
        nodes[0] = [nodes[0][0] + wrapped[0], nodes[0][1] + wrapped[1]];
        blur_round(&nodes, self.blur(node))
    }
}

/// A periodic Gaussian blur.
fn blur_round(values: &[[f32; 2]], sigma: f64) -> Vec<[f32; 2]> {
    let (n, reach) = (values.len(), ((2.5 * sigma).ceil() as usize).min(values.len() / 2));
    let kernel: Vec<f32> =
        (0..=2 * reach).map(|k| (-0.5 * ((k as f64 - reach as f64) / sigma).powi(2)).exp() as f32).collect();
    let total: f32 = kernel.iter().sum();
    let padded = [&values[n - reach..], values, &values[..reach]].concat();
    let mut out = vec![[0.0; 2]; n];
    for (shift, weight) in kernel.iter().map(|weight| weight / total).enumerate() {
        let pairs = out.as_flattened_mut().iter_mut().zip(padded[shift..].as_flattened());
        pairs.for_each(|(sum, value)| *sum += weight * value);
    }
    out
}

impl Step {
    /// Correct `map`, a density, towards the counts in the cells that have an `area`. `caution` multiplies κ.
    pub fn apply(&self, grid: &Grid, counts: &[f32], area: &[f32], caution: f64, map: &mut [f32]) {
        let coarse = Coarse::new(grid, self);
        let height = coarse.latitude.len();
        let sums: Vec<_> =
            (0..height).into_par_iter().map(|node| coarse.gather(node, grid, counts, map, area)).collect();
        let factors = |node: usize| {
            let clumpiness = if self.clumps { super::clumpiness_at(coarse.latitude[node]) } else { 1.0 };
            // The kernel holds 2√π·σ cells along each axis, as far as noise goes.
            let cells = |sigma: f64| 2.0 * std::f64::consts::PI.sqrt() * sigma;
            let kernel = cells(1.0 / SPACING) * cells(coarse.blur(node).hypot(0.58)).min(coarse.width as f64);
            let prior = (caution * self.prior / (clumpiness * clumpiness) / kernel) as f32;
            let beside =
                |other: usize, column: usize| sums.get(other).map_or([0.0; 2], |row: &Vec<_>| row[column]);
            let factor = |column: usize| {
                let column = column % coarse.width;
                let (below, here, above) =
                    (beside(node.wrapping_sub(1), column), sums[node][column], beside(node + 1, column));
                let [seen, expected] = [0, 1].map(|k| 0.5 * here[k] + 0.25 * (below[k] + above[k]));
                (seen + prior) / (expected + prior)
            };
            let nodes: Vec<f32> = (0..=coarse.width).map(factor).collect();
            coarse
                .columns
                .iter()
                .map(|&(left, right)| nodes[left] + right * (nodes[left + 1] - nodes[left]))
                .collect()
        };
        let factors: Vec<Vec<f32>> = (0..height).into_par_iter().map(factors).collect();
        map.par_chunks_mut(grid.columns).zip(&coarse.rows).with_min_len(16).for_each(|(row, &(node, up))| {
            for ((value, below), above) in row.iter_mut().zip(&factors[node]).zip(&factors[node + 1]) {
                *value *= below + up * (above - below);
            }
        });
    }

    /// Whether a field with so many photons on so many square degrees could move the map at all.
    pub fn is_felt(&self, photons: f64, square_degrees: f64, caution: f64) -> bool {
        /// How much denser than the field's mean the plane can be.
        const CONTRAST: f64 = 10.0;
        let kernel = 4.0 * std::f64::consts::PI * self.along * self.across.max(CELL);
        photons * (CONTRAST * kernel / square_degrees).min(1.0) > 0.05 * caution * self.prior
    }
}
