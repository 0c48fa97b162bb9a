//! The vector loops of the likelihood.

use super::{COUNT, Likelihood, Points, look_up};
use crate::channels::Rate;
use crate::optimise::{Evaluation, Sums};
use crate::psf::batch::Batch;
use crate::simd::math::ln;
use crate::simd::{Block, Lanes, vectorised};

vectorised! {
    pub(super) fn divide<V>(exposure: &[f32], points: &Points, parts: &[&[Block]], out: &mut Vec<Block>) {
        out.clear();
        for (vector, channels) in points.channel.iter().enumerate() {
            let mut background = V::splat(1e-12);
            for part in parts {
                background = background + V::load(&part[vector].0).max(V::zero());
            }
            out.push((V::load(&look_up(exposure, channels)) / background).block());
        }
    }
}

vectorised! {
    pub(super) fn blur<V>(batches: &[Batch], sigma: f64, out: &mut Vec<Batch>) {
        for batch in batches {
            out.push(batch.blurred::<V>(sigma));
        }
    }
}

/// The shape's density at a vector of points, and its derivatives by a move east, a move north and the widening.
#[inline(always)]
fn density<V: Lanes>(likelihood: &Likelihood, vector: usize, [east, north]: [f64; 2], shrink: V) -> [V; 4] {
    if let Some(density) = likelihood.image.get(vector) {
        return [V::load(&density.0), V::zero(), V::zero(), V::zero()];
    }
    let batch = &likelihood.batches()[vector];
    let (dx, dy, r2) = batch.offsets::<V>(east, north);
    let (density, slope) = batch.density(r2 * shrink);
    let (density, pull) = (density * shrink, slope * shrink * (shrink + shrink));
    [density, pull * dx, pull * dy, pull * r2 - density - density]
}

vectorised! {
    pub(super) fn ratios<V>(likelihood: &Likelihood, rates: &[Rate], moved: [f64; 3], out: &mut Vec<Block>) {
        let shrink = V::splat((-2.0 * moved[2]).exp() as f32);
        out.clear();
        for (bin, rate) in rates.iter().enumerate() {
            for vector in likelihood.points.vectors(bin..bin + 1) {
                let brightness = V::splat(rate.value as f32) * V::load(&likelihood.sensitivity[vector].0);
                out.push((density(likelihood, vector, [moved[0], moved[1]], shrink)[0] * brightness).block());
            }
        }
    }
}

vectorised! {
    /// The sum over the points, without the expected photons.
    pub(super) fn point_sums<V>(likelihood: &Likelihood, rates: &[Rate], moved: [f64; 3]) -> Evaluation<COUNT> {
        let (shrink, run) = (V::splat((-2.0 * moved[2]).exp() as f32), Sums::<V, 4>::RUN);
        let (mut total, mut all, mut added) = (Evaluation::zero(), Sums::<V, COUNT>::zero(), 0);
        for (bin, (rate, &weight)) in rates.iter().zip(&likelihood.weights).enumerate() {
            let [_, index, beta, exp_index] = rate.slopes.map(|slope| slope as f32);
            let chain = [(0, 1.0), (0, index), (0, beta), (0, exp_index), (1, 1.0), (2, 1.0), (3, 1.0)];
            let vectors = likelihood.points.vectors(bin..bin + 1);
            for first in vectors.clone().step_by(run) {
                let (mut sums, end) = (Sums::<V, 4>::zero(), vectors.end.min(first + run));
                for vector in first..end {
                    let [density, east, north, widening] = density(likelihood, vector, [moved[0], moved[1]], shrink);
                    let brightness = V::splat(rate.value as f32) * V::load(&likelihood.sensitivity[vector].0);
                    let term = density.mul_add(brightness, V::one());
                    let factor = brightness * term.recip();
                    let gradient = [factor * density, factor * east, factor * north, factor * widening];
                    sums.add(V::load(&likelihood.points.count[vector].0), ln(term), &gradient);
                }
                all.add_chained(weight as f32, &sums, &chain);
                added += end - first;
                if added >= 2 * run {
                    std::mem::replace(&mut all, Sums::zero()).drain_into(&mut total);
                    added = 0;
                }
            }
        }
        all.drain_into(&mut total);
        total
    }
}

vectorised! {
    pub(super) fn sums_under_source<V>(likelihood: &Likelihood, column: &[Block]) -> Vec<[f64; 2]> {
        let mut sums = Vec::with_capacity(likelihood.weights.len());
        for bin in 0..likelihood.weights.len() {
            let (vectors, mut photons, mut sum) = (likelihood.points.vectors(bin..bin + 1), V::zero(), V::zero());
            let images = likelihood.image.get(vectors.clone()).unwrap_or_default();
            let highest = images.iter().flat_map(|block| block.0).fold(1e-20, f32::max);
            for vector in vectors {
                let batch = &likelihood.points.batches[vector];
                let batch = likelihood.blurred.get(vector).unwrap_or(batch);
                let peak = if images.is_empty() { V::load(&batch.peak[0].0) + V::load(&batch.peak[1].0) } else { V::splat(highest) };
                let density = density(likelihood, vector, [0.0; 2], V::one())[0];
                let count = (density + density) * peak.max(V::splat(1e-20)).recip() * V::load(&likelihood.points.count[vector].0);
                (photons, sum) = (photons + count, count.mul_add(V::load(&column[vector].0), sum));
            }
            sums.push([photons.sum(), sum.sum()]);
        }
        sums
    }
}
