//! Fractions of the exposure, from the background photons of the surrounding sky.
//!
//! Three estimates each refine the last, as far as their photons allow: the fraction of the good time, the fraction
//! of the photons of a wide region, and a quadratic surface through the fractions of the nearer cells. The surface
//! matters beside the Galactic plane, where a plain mean would give the plane's exposure.

use std::ops::Range;

use rayon::prelude::*;

use super::{CELL_DEPTH, Fraction, Sums};
use crate::error::Result;
use crate::flares::Observation;
use crate::flares::timeline::Timeline;
use crate::healpix::{pixel_to_vector, vector_to_pixel};
use crate::optimise::invert;
use crate::sphere::{Tangent, Vector, chord, normalised};
use crate::task::Task;
use crate::tuning::{MOST_LEAK, SURFACE_ERROR, UNSEEN_PHOTONS, WIDE_ERROR};

const CELLS: usize = 12 << (2 * CELL_DEPTH);
/// The σ of the two Gaussian kernels, and where both end.
const WIDE: f64 = 15.0_f64.to_radians();
const NEAR: f64 = 8.0_f64.to_radians();
const REACH: f64 = 27.0_f64.to_radians();
/// Damps the surface's slopes and bends in a field too small to fix them.
const RIDGE: f64 = 2e-3;
/// The relative error of the weight that flares are found to have added: that of the PSF's far wings.
const WINGS_ERROR: f64 = 0.1;
const DAY: f64 = 86400.0;

/// Photons, each weighted by the square of its probability of being the background's.
#[derive(Clone, Default)]
struct Cell {
    centroid: Vector,
    /// By bin, for the bins that have any. So the table is never larger than the list of photons.
    entries: Vec<(u32, f32)>,
    /// The same for the weight that was taken out as that of variable sources.
    removed: Vec<(u32, f32)>,
    total: f64,
    squares: f64,
    /// The part of the total that sources give.
    leak: f64,
}

pub struct Counts(Vec<Cell>);

/// What the photons around one direction can tell.
pub(super) struct Noise {
    /// The effective number of photons under each kernel, over all time.
    wide: f64,
    near: f64,
    leak: f64,
    /// Up to each edge, the removed weight, on the scale of the fractions. Empty if there is none.
    removed: Vec<f64>,
}

impl Counts {
    /// `changes` is empty, or has what variable sources add to each photon's density. Their part is taken out.
    pub fn new(seen: &Observation, timeline: &Timeline, changes: &[f32], task: &Task) -> Result<Self> {
        let mut counts = Self(tally(seen, timeline, changes));
        // A flare must not pass for exposure: cut each count down to what its surroundings make plausible.
        for _ in 0..2 {
            let capped = |cell: &Cell| task.check().map(|()| counts.capped(cell, timeline.bins()));
            counts.0 = counts.0.par_iter().map(capped).collect::<Result<_>>()?;
        }
        Ok(counts)
    }

    /// The cells around a direction with their distances, but for its own, which a flare there would fill.
    fn around(&self, centre: Vector) -> impl Iterator<Item = (&Cell, f64)> {
        let own = vector_to_pixel(CELL_DEPTH, centre) as usize;
        let others = self.0.iter().enumerate().filter(move |&(k, cell)| k != own && cell.total > 0.0);
        others.map(move |(_, cell)| (cell, chord(cell.centroid, centre))).filter(|&(_, gap)| gap < REACH)
    }

    fn capped(&self, cell: &Cell, bins: usize) -> Cell {
        const SPARE: f64 = 2.0;
        let mut cell = cell.clone();
        if cell.entries.iter().all(|&(_, count)| f64::from(count) <= SPARE) {
            return cell;
        }
        let (mut sums, mut whole) = (vec![0.0; bins], 0.0);
        for (other, gap) in self.around(cell.centroid) {
            let weight = gaussian(gap, WIDE);
            whole += weight * other.total;
            other.entries.iter().for_each(|&(bin, count)| sums[bin as usize] += weight as f32 * count);
        }
        if whole > 0.0 {
            for (bin, count) in &mut cell.entries {
                let mean = cell.total * f64::from(sums[*bin as usize]) / whole;
                *count = count.min((2.0 * mean + 3.0 * mean.sqrt() + SPARE) as f32);
            }
            let total: f64 = cell.entries.iter().map(|&(_, count)| f64::from(count)).sum();
            (cell.squares, cell.leak) = (cell.squares * total / cell.total, cell.leak * total / cell.total);
            cell.total = total;
        }
        cell
    }

    /// Add each bin's wide fraction, and the surface's value and slopes.
    pub(super) fn fill(&self, tangent: &Tangent, sums: &mut [Sums]) -> Noise {
        let terms = |cell: &Cell| {
            let [x, y] = tangent.project(cell.centroid).map(|offset| offset / NEAR);
            [1.0, x, y, x * x, x * y, y * y]
        };
        let cells: Vec<_> = self.around(tangent.centre).collect();
        let (mut moments, mut whole, mut leak) = ([[0.0; 6]; 6], 0.0, 0.0);
        for &(cell, gap) in &cells {
            let (terms, weight) = (terms(cell), gaussian(gap, NEAR));
            for (row, a) in moments.iter_mut().zip(terms) {
                row.iter_mut().zip(terms).for_each(|(sum, b)| *sum += weight * cell.total * a * b);
            }
            whole += gaussian(gap, WIDE) * cell.total;
            leak += weight * cell.leak;
        }
        (1..6).for_each(|k| moments[k][k] += RIDGE * moments[0][0]);
        let Some(inverse) = invert(&moments, [true; 6]).filter(|_| whole > 0.0) else {
            return Noise { wide: 0.0, near: 0.0, leak: 1.0, removed: vec![] };
        };
        let has_removed = cells.iter().any(|(cell, _)| !cell.removed.is_empty());
        let (mut variances, mut removed) =
            ([0.0; 2], vec![0.0; if has_removed { sums.len() + 1 } else { 0 }]);
        for &(cell, gap) in &cells {
            let (terms, weight) = (terms(cell), gaussian(gap, NEAR));
            let part = |k: usize| weight * inverse[k].iter().zip(terms).map(|(a, b)| a * b).sum::<f64>();
            let kernel = [gaussian(gap, WIDE) / whole, part(0), part(1) / NEAR, part(2) / NEAR];
            variances = [0, 1].map(|k| variances[k] + kernel[k] * kernel[k] * cell.squares);
            for &(bin, count) in &cell.entries {
                let sum = &mut sums[bin as usize];
                *sum = std::array::from_fn(|k| sum[k] + kernel[k] * f64::from(count));
            }
            cell.removed
                .iter()
                .for_each(|&(bin, count)| removed[bin as usize + 1] += kernel[1] * f64::from(count));
        }
        (1..removed.len()).for_each(|edge| removed[edge] += removed[edge - 1]);
        Noise { removed, wide: variances[0].recip(), near: variances[1].recip(), leak: leak / moments[0][0] }
    }
}

impl Noise {
    pub(super) fn is_rough(&self) -> bool {
        self.leak > MOST_LEAK
    }

    /// From the three estimates, for some bins that last so many seconds.
    pub(super) fn fraction(
        &self,
        surface: f64,
        wide: f64,
        good: f64,
        bins: &Range<usize>,
        seconds: f64,
    ) -> Fraction {
        // Within an orbit or two a direction is in view or not; over days, the survey evens that out.
        let prior = (4.0 * seconds / DAY).clamp(1.0, 6.0);
        if self.is_rough() {
            return Fraction::with_variance(good, prior.recip());
        }
        let photons = wide * self.wide;
        if photons < 1e-6 && good * self.wide > UNSEEN_PHOTONS {
            return Fraction::NONE;
        }
        let wide = (photons + prior) / (self.wide + prior / good);
        let wide_variance = (photons + prior).recip() + WIDE_ERROR * WIDE_ERROR;
        let weight = wide_variance / (wide_variance + (wide * self.near).recip());
        let value = (wide + weight * (surface - wide)).max(0.5 * (1.0 - weight) * wide);
        // Poisson noise goes with the fraction itself, which the wide one only stood in for.
        let variance = (1.0 - weight) * wide_variance * wide / value;
        let removed = self.removed.get(bins.end).map_or(0.0, |sum| sum - self.removed[bins.start]);
        // Under the wings of a great flare, the good time is again the better guide.
        let of_wings = (WINGS_ERROR * removed / value).powi(2);
        let back = of_wings / (of_wings + prior.recip());
        Fraction::with_variance(
            value * (good / value).powf(back),
            variance + SURFACE_ERROR.powi(2) + (1.0 - back) * of_wings,
        )
    }
}

fn gaussian(gap: f64, sigma: f64) -> f64 {
    (-0.5 * (gap / sigma).powi(2)).exp()
}

/// The cells, from the photons of the first tree.
fn tally(seen: &Observation, timeline: &Timeline, changes: &[f32]) -> Vec<Cell> {
    let (tree, state) = (&seen.sky.trees[0], &seen.model.photons);
    let cell_of = |row: usize| vector_to_pixel(CELL_DEPTH, tree.direction(row)) as u16;
    let cells: Vec<u16> = (0..tree.len()).into_par_iter().with_min_len(1 << 14).map(cell_of).collect();
    let mut members = vec![vec![]; CELLS];
    cells.iter().enumerate().for_each(|(row, &cell)| members[usize::from(cell)].push(row as u32));
    let sum_up = |(number, rows): (usize, Vec<u32>)| {
        let mut cell = Cell {
            centroid: pixel_to_vector(CELL_DEPTH, number as u64).map(|x| 1e-9 * x),
            ..Cell::default()
        };
        let (mut entries, mut removed) = (Vec::with_capacity(rows.len()), vec![]);
        for row in rows.into_iter().map(|row| row as usize).filter(|&row| seen.sky.weight(row) > 0.0) {
            let of_background = f64::from(state.background[row] / state.density(row));
            let (mut weight, v) =
                (of_background * of_background * f64::from(seen.sky.weight(row)), tree.direction(row));
            let bin = timeline.bin(seen.time(row)) as u32;
            if let Some(change) = changes.get(row).filter(|&&change| change != 0.0) {
                let steady =
                    f64::from(state.density(row) / (state.density(row) + change).max(state.background[row]));
                removed.push((bin, (weight * (1.0 - steady)) as f32));
                weight *= steady;
            }
            cell.centroid = std::array::from_fn(|k| cell.centroid[k] + weight * v[k]);
            cell.total += weight;
            cell.squares += weight * weight;
            cell.leak += weight * (1.0 - of_background);
            entries.push((bin, weight as f32));
        }
        Cell {
            centroid: normalised(cell.centroid),
            entries: by_bin(entries),
            removed: by_bin(removed),
            ..cell
        }
    };
    members.into_par_iter().enumerate().map(sum_up).collect()
}

/// The sum of each bin's values.
fn by_bin(mut entries: Vec<(u32, f32)>) -> Vec<(u32, f32)> {
    entries.sort_unstable_by_key(|entry| entry.0);
    let sum = |run: &[(u32, f32)]| (run[0].0, run.iter().map(|entry| f64::from(entry.1)).sum::<f64>() as f32);
    entries.chunk_by(|a, b| a.0 == b.0).map(sum).collect()
}
