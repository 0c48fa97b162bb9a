//! The one pass over the spacecraft's rows, and the two things that are summed in it.

use super::rows::Rows;
use crate::error::{Result, require};
use crate::simd::{Lanes, WIDTH, larger, vectorised, window};

/// Steps of cos θ in the table of the area. The nearest is within 0.5% of the area at the very rim.
const STEPS: usize = 4096;
/// Adding this to a smaller `f32` leaves its nearest whole number in the low bits.
const ROUNDER: f32 = (1 << 23) as f32;
/// Rows that are summed in `f32` before their sum moves to an `f64`.
const CHUNK: f64 = 4096.0;
/// Targets whose sums stay in registers.
const TARGETS: usize = 4;

/// What the instrument and the zenith cut keep of a direction's photons, for one spectrum.
pub struct Acceptance {
    area: Box<[[f32; 2]; STEPS]>,
    cos_min: f32,
    cos_zmax: f32,
}

impl Acceptance {
    /// `area` is even in cos θ from `cos_min` to 1, and linear between. At a livetime fraction f, a node `[a, b]`
    /// stands for the area a · f + b.
    pub fn new(area: &[[f64; 2]], cos_min: f64, cos_zmax: f64) -> Result<Self> {
        require(area.len() > 1 && cos_min < 1.0, "the area needs two nodes of cos theta")?;
        let at = |step: usize| {
            let place = (step * (area.len() - 1)) as f64 / (STEPS - 1) as f64;
            let node = (place as usize).min(area.len() - 2);
            let (low, high) = (area[node], area[node + 1]);
            [0, 1].map(|k| (low[k] + (place - node as f64) * (high[k] - low[k])) as f32)
        };
        Ok(Self {
            area: Box::new(std::array::from_fn(at)),
            cos_min: cos_min as f32,
            cos_zmax: cos_zmax as f32,
        })
    }
}

/// Takes sixteen rows for one target.
trait Sum<V> {
    /// `angle` runs from 0 at the edge of the field of view to 1 on the axis. `livetime` is 0 for rows that miss.
    fn add(&mut self, target: usize, angle: V, livetime: V, fraction: V);
}

/// Hand `sum` the livetime between two fractional rows in which each target is in view and passes the zenith cut.
#[inline(always)]
fn sweep<V: Lanes>(
    rows: &Rows,
    cuts: &Acceptance,
    targets: &[[f32; 3]],
    range: [f64; 2],
    sum: &mut impl Sum<V>,
) {
    let ([from, to], lanes) = (range, V::load(&std::array::from_fn(|lane| lane as f32)));
    let (cos_min, per_cos) = (V::splat(cuts.cos_min), V::splat((1.0 - cuts.cos_min).recip()));
    let longest = V::splat(((to - from) as f32).min(1.0));
    // No target's cosines exceed the first's by more than the chord between them, and rounding.
    let chord = |v: &[f32; 3]| (0..3).map(|k| (v[k] - targets[0][k]).powi(2)).sum::<f32>();
    let reach = targets.iter().map(chord).fold(0.0, larger).sqrt() + 1e-6;
    for first in (from as usize..to.ceil() as usize).step_by(WIDTH) {
        let axis = load::<V>(&rows.axis, first);
        if V::bits(V::splat(cuts.cos_min - reach).less(dot(&axis, &targets[0]))) == 0 {
            continue;
        }
        let zenith = load::<V>(&rows.zenith, first);
        let after_start = V::splat((first as f64 + 1.0 - from) as f32) + lanes;
        let before_stop = V::splat((to - first as f64) as f32) - lanes;
        let inside = after_start.min(before_stop).min(longest).max(V::zero());
        let livetime = inside * V::load(&window(&rows.livetime, first));
        let fraction = V::load(&window(&rows.fraction, first));
        for (number, target) in targets.iter().enumerate() {
            let (cos, height) = (dot(&axis, target), dot(&zenith, target));
            let seen = livetime.only(cos_min.less(cos)).only(V::splat(cuts.cos_zmax).less(height));
            if V::bits(V::zero().less(seen)) != 0 {
                sum.add(number, ((cos - cos_min) * per_cos).max(V::zero()).min(V::one()), seen, fraction);
            }
        }
    }
}

#[inline(always)]
fn load<V: Lanes>([x, y, z]: &[Vec<f32>; 3], first: usize) -> [V; 3] {
    [V::load(&window(x, first)), V::load(&window(y, first)), V::load(&window(z, first))]
}

#[inline(always)]
fn dot<V: Lanes>([x, y, z]: &[V; 3], target: &[f32; 3]) -> V {
    x.mul_add(V::splat(target[0]), y.mul_add(V::splat(target[1]), *z * V::splat(target[2])))
}

struct Exposures<'a, V> {
    acceptance: &'a Acceptance,
    sums: [V; TARGETS],
}

impl<V: Lanes> Sum<V> for Exposures<'_, V> {
    #[inline(always)]
    fn add(&mut self, target: usize, angle: V, livetime: V, fraction: V) {
        let steps = angle.mul_add(V::splat((STEPS - 1) as f32), V::splat(ROUNDER)).block().0;
        let (mut slope, mut constant) = ([0.0; WIDTH], [0.0; WIDTH]);
        for lane in 0..WIDTH {
            [slope[lane], constant[lane]] = self.acceptance.area[steps[lane].to_bits() as usize % STEPS];
        }
        let area = V::load(&slope).mul_add(fraction, V::load(&constant)).max(V::zero());
        self.sums[target] = area.mul_add(livetime, self.sums[target]);
    }
}

vectorised! {
    /// Add each target's exposure to `found`.
    pub fn exposures<V>(
        rows: &Rows,
        acceptance: &Acceptance,
        targets: &[[f32; 3]],
        range: [f64; 2],
        found: &mut [f64],
    ) {
        for (targets, found) in targets.chunks(TARGETS).zip(found.chunks_mut(TARGETS)) {
            let [mut from, to] = range;
            while from < to {
                let (next, mut sum) = ((from + CHUNK).min(to), Exposures { acceptance, sums: [V::zero(); TARGETS] });
                // With a known number of targets, their loop is unrolled.
                match targets.first_chunk::<TARGETS>() {
                    Some(all) => sweep(rows, acceptance, all, [from, next], &mut sum),
                    None => sweep(rows, acceptance, targets, [from, next], &mut sum),
                }
                for (found, sum) in found.iter_mut().zip(sum.sums) {
                    *found += sum.sum();
                }
                from = next;
            }
        }
    }
}

struct ByAngle<'a> {
    nodes: usize,
    stride: usize,
    sums: &'a mut [[f64; 2]],
}

impl<V: Lanes> Sum<V> for ByAngle<'_> {
    #[inline(always)]
    fn add(&mut self, target: usize, angle: V, livetime: V, fraction: V) {
        let place = angle * V::splat((self.nodes - 1) as f32);
        let node = (place - V::splat(0.5)).round().min(V::splat((self.nodes - 2) as f32)).max(V::zero());
        let (upper, mut left) = (livetime * (place - node), V::bits(V::zero().less(livetime)));
        let (weights, nodes, fractions) =
            ([(livetime - upper).block(), upper.block()], node.block(), fraction.block());
        while left != 0 {
            let lane = left.trailing_zeros() as usize % WIDTH;
            let lower = target * self.stride + nodes.0[lane] as u32 as usize;
            for (sum, weights) in self.sums[lower..lower + 2].iter_mut().zip(&weights) {
                let weight = f64::from(weights.0[lane]);
                *sum = [sum[0] + weight * f64::from(fractions.0[lane]), sum[1] + weight];
            }
            left &= left - 1;
        }
    }
}

vectorised! {
    /// Add to the sums at each node of cos θ. `shape` is the number of nodes, and the step from target to target.
    pub fn by_angle<V>(
        rows: &Rows,
        acceptance: &Acceptance,
        targets: &[[f32; 3]],
        range: [f64; 2],
        shape: [usize; 2],
        sums: &mut [[f64; 2]],
    ) {
        let mut sum = ByAngle { nodes: shape[0], stride: shape[1], sums };
        sweep::<V>(rows, acceptance, targets, range, &mut sum);
    }
}
