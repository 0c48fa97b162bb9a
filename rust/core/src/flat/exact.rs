//! The paper's statistics in plain `f64`, photon by photon and with no tree: the kernels' test oracle.

use super::{DEEPEST_HOLE, Statistics};
use crate::index::Sky;
use crate::sphere::{Vector, chord};

pub fn statistics(sky: &Sky, position: Vector) -> Statistics {
    let (mut excess, mut sum_u, mut sum_fraction) = (vec![], 0.0, 0.0);
    let rows = sky.trees.iter().flat_map(|tree| (0..tree.len()).map(move |row| (tree, row)));
    for (number, (tree, row)) in rows.enumerate() {
        let u = (chord(tree.direction(row), position) / f64::from(tree.radius[row])).powi(2);
        let cell = &sky.psf.cells[usize::from(tree.cell[row])];
        for _ in 0..if u < 1.0 { sky.weight(number) as usize } else { 0 } {
            sum_u += u;
            sum_fraction += (1.0 - cell.shape.outside(u)) / cell.contained;
            excess.push(cell.shape.density(u) / cell.contained - 1.0);
        }
    }
    let largest = excess.iter().fold(1e-9, |a: f64, &b| a.max(b));
    let (mut low, mut high) = (DEEPEST_HOLE.max(-1.0 / largest), 1.0);
    for _ in 0..60 {
        let middle = (low + high) / 2.0;
        let slope: f64 = excess.iter().map(|e| e / (1.0 + middle * e)).sum();
        if slope > 0.0 { low = middle } else { high = middle }
    }
    let count = excess.len() as f64;
    let amplitude = if excess.is_empty() { 0.0 } else { high };
    let log_l: f64 = excess.iter().map(|e| (amplitude * e).ln_1p()).sum();
    bytemuck::cast([count, sum_u / count, sum_fraction / count, amplitude, log_l].map(|x| x as f32))
}
