//! Refining a position. The set of photons changes as the position moves, which puts steps in the
//! likelihood, so each fit holds the set fixed.

use std::f32::consts::PI;

use super::Flat;
use crate::edges::View;
use crate::index::{Ball, Near};
use crate::optimise::{Bounds, Ellipse, Evaluation, Maximum, Sums, covariance, maximise};
use crate::psf::Psf;
use crate::psf::batch::Batch;
use crate::scan::Tile;
use crate::simd::math::{exp, ln};
use crate::simd::{Block, WIDTH, vectorised, window};
use crate::sphere::{Tangent, Vector, chord};

/// The paper accepts no longer move, in radians.
const MAX_SHIFT: f64 = 0.5_f64.to_radians();
/// A set is centred on its start and pulls the fit that way, so it is gathered again where the fit ends.
const SETS: usize = 3;

#[derive(Clone, Copy, Debug)]
pub struct Refined {
    /// The start itself, if the move was refused.
    pub position: Vector,
    /// The 95% error radius, in radians.
    pub r95: f64,
    pub accepted: bool,
}

/// A photon's term is A·PSF·`area`·exp(−`tilt`·shift) + 1 − A. Only a field's edge gives a tilt.
#[derive(Clone, Copy, Default)]
pub struct Norm {
    area: Block,
    tilt: [Block; 2],
    used: Block,
}

#[derive(Default)]
pub struct Work {
    near: Near,
    batches: Vec<Batch>,
    norms: Vec<Norm>,
    view: View,
}

pub fn refine(flat: &Flat, start: Vector, work: &mut Work) -> Refined {
    let (mut position, mut amplitude, mut r95) = (start, 0.2, f64::NAN);
    for _ in 0..SETS {
        let tangent = Tangent::at(position);
        work.near.gather(flat.sky, &Ball::covering(position));
        if work.near.is_empty() {
            return Refined { position: start, r95: f64::NAN, accepted: false };
        }
        batches(flat.sky.psf, &work.near, &tangent, &mut work.batches);
        normalise(flat, &tangent, work);
        let sharpness: f32 = work.near.radii().iter().map(|radius| 1.0 / radius).sum();
        let stride = 0.1 * work.near.len() as f64 / f64::from(sharpness);
        let far = 2.0 * MAX_SHIFT;
        let bounds = Bounds { low: [-far, -far, 1e-4], high: [far, far, 1.0], stride: [stride, stride, 0.5] };
        let evaluate = |at: &[f64; 3]| likelihood(&work.batches, &work.norms, at);
        let mut in_place = bounds;
        (0..2).for_each(|k| in_place.fix(k, 0.0));
        let Maximum { at: best, here, .. } =
            maximise(maximise([0.0, 0.0, amplitude], &in_place, evaluate).at, &bounds, evaluate);
        let errors = covariance(&best, &here, &bounds, evaluate);
        r95 = Ellipse::new(errors[0][0], errors[1][1], errors[0][1]).radius();
        (position, amplitude) = (tangent.moved(best[0], best[1]), best[2]);
        if best[0].hypot(best[1]) < (0.1 * stride).max(0.2 * r95) || chord(position, start) > far {
            break;
        }
    }
    let covered = flat.edges.as_ref().is_none_or(|edges| edges.coverage.contains(position));
    let shift = chord(position, start);
    if shift < MAX_SHIFT && covered {
        Refined { position, r95, accepted: true }
    } else {
        // The error circle then reaches to where the fit went.
        Refined { position: start, r95: r95.hypot(shift), accepted: false }
    }
}

vectorised! {
    fn normalise<V>(flat: &Flat, tangent: &Tangent, work: &mut Work) {
        const STEP: f64 = 0.05_f64.to_radians();
        let stencil = [(0.0, 0.0), (STEP, 0.0), (-STEP, 0.0), (0.0, STEP), (0.0, -STEP)];
        let tile = Tile::of(&stencil.map(|(east, north)| tangent.moved(east, north)));
        let edges = flat.edges.as_ref().filter(|edges| work.view.look(edges, &tile, flat.sky.widest()));
        work.norms.clear();
        work.norms.resize(work.batches.len(), Norm::default());
        for (k, (&radius, &number)) in work.near.radii().iter().zip(work.near.cells()).enumerate() {
            let (cell, norm, lane) = (&flat.sky.psf.cells[number as usize], &mut work.norms[k / WIDTH], k % WIDTH);
            norm.used.0[lane] = 1.0;
            norm.area.0[lane] = PI * radius * radius / cell.contained as f32;
            let Some(edges) = edges else { continue };
            let (area, mass) = work.view.fractions::<V>(edges, number as usize, radius);
            let centre = mass.block().0[0].max(1e-6);
            norm.area.0[lane] *= area.block().0[0] / centre;
            // The stencil moves the circle with the PSF, but the fit's circle stays: take out what crosses its rim.
            let kept = (mass - area * cell.profile.at(V::one()).0).block().0;
            for axis in 0..2 {
                norm.tilt[axis].0[lane] = (kept[1 + 2 * axis] - kept[2 + 2 * axis]) / (2.0 * STEP as f32 * centre);
            }
        }
    }
}

vectorised! {
    /// As a function of (east, north, A).
    fn likelihood<V>(batches: &[Batch], norms: &[Norm], at: &[f64; 3]) -> Evaluation<3> {
        let mut total = Evaluation::zero();
        let (amplitude, run) = (V::splat(at[2] as f32), Sums::<V, 3>::RUN);
        for (batches, norms) in batches.chunks(run).zip(norms.chunks(run)) {
            let mut sums = Sums::<V, 3>::zero();
            for (batch, norm) in batches.iter().zip(norms) {
                let (dx, dy, r2) = batch.offsets::<V>(at[0], at[1]);
                let (density, slope) = batch.density(r2);
                let tilt = [V::load(&norm.tilt[0].0), V::load(&norm.tilt[1].0)];
                let area = V::load(&norm.area.0) * exp(tilt[0].mul_add(V::splat(-at[0] as f32), tilt[1] * V::splat(-at[1] as f32)));
                let excess = density * area - V::one();
                let term = amplitude.mul_add(excess, V::one()).max(V::splat(1e-6));
                let (fraction, pull) = (amplitude * area / term, slope + slope);
                let gradient = [fraction * (pull * dx - density * tilt[0]), fraction * (pull * dy - density * tilt[1]), excess / term];
                sums.add(V::load(&norm.used.0), ln(term), &gradient);
            }
            sums.drain_into(&mut total);
        }
        total
    }
}

vectorised! {
    /// Replace `out` with the photons of `near`, which were gathered around the tangent's centre.
    fn batches<V>(psf: &Psf, near: &Near, tangent: &Tangent, out: &mut Vec<Batch>) {
        out.clear();
        for start in (0..near.len()).step_by(WIDTH) {
            let cells = near.cells()[start..].iter().map(|&cell| cell as usize);
            let mut batch = Batch::of(psf, cells, V::load(&window(near.radii(), start)), V::one());
            let mut offsets = [V::zero(); 3];
            for (axis, offset) in offsets.iter_mut().enumerate() {
                *offset = V::load(&window(near.offsets(axis), start));
            }
            batch.place(tangent, offsets);
            out.push(batch);
        }
    }
}
