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

    /// The cells' terms, shared out among the nodes of one coarse row and blurred along it.
    fn gather<const N: usize>(&self, node: usize, terms: impl Fn(usize) -> [f32; N]) -> Vec<[f32; N]> {
        let mut line = vec![[0.0; N]; self.columns.len()];
        let first = self.rows.partition_point(|row| row.0 + 1 < node);
        for (row, &(below, up)) in
            self.rows.iter().enumerate().skip(first).take_while(|(_, row)| row.0 <= node)
        {
            let fraction = if below == node { 1.0 - up } else { up };
            for (sum, cell) in line.iter_mut().zip(row * self.columns.len()..) {
                let terms = terms(cell);
                *sum = std::array::from_fn(|k| sum[k] + fraction * terms[k]);
            }
        }
        let mut nodes = vec![[0.0; N]; self.width + 1];
        for (&(left, right), value) in self.columns.iter().zip(line) {
            for k in 0..N {
                nodes[left][k] += (1.0 - right) * value[k];
                nodes[left + 1][k] += right * value[k];
            }
        }
        let wrapped = nodes.pop().unwrap_or([0.0; N]);
        nodes[0] = std::array::from_fn(|k| nodes[0][k] + wrapped[k]);
        blur_round(&nodes, self.blur(node))
    }
}

/// A periodic Gaussian blur.
fn blur_round<const N: usize>(values: &[[f32; N]], sigma: f64) -> Vec<[f32; N]> {
    let (n, reach) = (values.len(), ((2.5 * sigma).ceil() as usize).min(values.len() / 2));
    let kernel: Vec<f32> =
        (0..=2 * reach).map(|k| (-0.5 * ((k as f64 - reach as f64) / sigma).powi(2)).exp() as f32).collect();
    let total: f32 = kernel.iter().sum();
    let padded = [&values[n - reach..], values, &values[..reach]].concat();
    let mut out = vec![[0.0; N]; n];
    for (shift, weight) in kernel.iter().map(|weight| weight / total).enumerate() {
        let pairs = out.as_flattened_mut().iter_mut().zip(padded[shift..].as_flattened());
        pairs.for_each(|(sum, value)| *sum += weight * value);
    }
    out
}

/// A smooth factor on a map: by coarse row and column of the map.
pub struct Factors {
    rows: Vec<Between>,
    values: Vec<Vec<f32>>,
}

impl Factors {
    pub fn multiply(&self, map: &mut [f32]) {
        let rows = map.par_chunks_mut(self.values[0].len()).zip(&self.rows);
        rows.with_min_len(16).for_each(|(row, &(node, up))| {
            for ((value, below), above) in row.iter_mut().zip(&self.values[node]).zip(&self.values[node + 1])
            {
                *value *= below + up * (above - below);
            }
        });
    }
}

impl Step {
    /// Correct `map`, a density, towards the counts in the cells that have an `area`. `caution` multiplies κ.
    pub fn apply(&self, grid: &Grid, counts: &[f32], area: &[f32], caution: f64, map: &mut [f32]) {
        let factor = |[seen, expected]: [f32; 2], clumpiness: f32| {
            let prior = (caution * self.prior) as f32 / (clumpiness * clumpiness);
            (seen + prior) / (expected + prior)
        };
        self.factors(grid, |cell| [counts[cell], map[cell] * area[cell]], factor).multiply(map);
    }

    /// `factor` takes the sums of the cells' terms under the kernel, and the clumpiness if the step follows it.
    pub fn factors<const N: usize>(
        &self,
        grid: &Grid,
        terms: impl Fn(usize) -> [f32; N] + Sync,
        factor: impl Fn([f32; N], f32) -> f32 + Sync,
    ) -> Factors {
        let coarse = Coarse::new(grid, self);
        let height = coarse.latitude.len();
        let sums: Vec<_> = (0..height).into_par_iter().map(|node| coarse.gather(node, &terms)).collect();
        let row = |node: usize| {
            let clumpiness = if self.clumps { super::clumpiness_at(coarse.latitude[node]) } else { 1.0 };
            // The kernel holds 2√π·σ cells along each axis, as far as noise goes.
            let cells = |sigma: f64| 2.0 * std::f64::consts::PI.sqrt() * sigma;
            let kernel = cells(1.0 / SPACING) * cells(coarse.blur(node).hypot(0.58)).min(coarse.width as f64);
            let beside =
                |other: usize, column: usize| sums.get(other).map_or([0.0; N], |row: &Vec<_>| row[column]);
            let at = |column: usize| {
                let column = column % coarse.width;
                let (below, here, above) =
                    (beside(node.wrapping_sub(1), column), sums[node][column], beside(node + 1, column));
                let sum = |k: usize| kernel as f32 * (0.5 * here[k] + 0.25 * (below[k] + above[k]));
                factor(std::array::from_fn(sum), clumpiness as f32)
            };
            let nodes: Vec<f32> = (0..=coarse.width).map(at).collect();
            coarse
                .columns
                .iter()
                .map(|&(left, right)| nodes[left] + right * (nodes[left + 1] - nodes[left]))
                .collect()
        };
        Factors { values: (0..height).into_par_iter().map(row).collect(), rows: coarse.rows }
    }

    /// Whether a field with so many photons on so many square degrees could move the map at all.
    pub fn is_felt(&self, photons: f64, square_degrees: f64, caution: f64) -> bool {
        /// How much denser than the field's mean the plane can be.
        const CONTRAST: f64 = 10.0;
        let kernel = 4.0 * std::f64::consts::PI * self.along * self.across.max(CELL);
        photons * (CONTRAST * kernel / square_degrees).min(1.0) > 0.05 * caution * self.prior
    }
}
