//! The likelihood of a factor θ on each of several parts of the model, and its profile in the first:
//!
//! ln L = Σ over points of n·ln(fixed + Σ θ·density) − Σ θ·expected.
//!
//! It is concave, and the sum of the gradients' outer products is its exact Hessian, so Newton's method is quick.

use super::curve::{Curve, Node};
use crate::optimise::{Evaluation, Sums, inner, invert};
use crate::simd::math::ln;
use crate::simd::{Block, vectorised};

pub const PARTS: usize = 10;
type Factors = [f64; PARTS];

/// A fit ends when a step promises less than this gain, plus this fraction of the fall from the maximum.
const TOLERANCE: (f64, f64) = (0.005, 1e-3);
const MAX_STEPS: usize = 60;
/// No step takes away more than this fraction of a factor.
const MOST_FALL: f64 = 0.9;

/// Photons that are not among the points, which one part gives with this probability. With a probability of 1 and as
/// many expected, they are a gamma prior about θ = 1.
pub struct Elsewhere {
    pub part: usize,
    pub count: f64,
    pub probability: f64,
}

pub struct Mixture {
    counts: Vec<Block>,
    /// Densities are fractions of the whole, when every θ is 1.
    fixed: Vec<Block>,
    densities: Vec<Vec<Block>>,
    expected: Vec<f64>,
    elsewhere: Vec<Elsewhere>,
}

impl Mixture {
    /// `parts` holds the density and the expected photons of up to [`PARTS`].
    pub fn new(
        counts: Vec<Block>,
        mut fixed: Vec<Block>,
        parts: Vec<(Vec<Block>, f64)>,
        elsewhere: Vec<Elsewhere>,
    ) -> Self {
        let (mut densities, expected): (Vec<_>, _) = parts.into_iter().unzip();
        to_fractions(&mut fixed, &mut densities);
        Self { counts, fixed, densities, expected, elsewhere }
    }

    fn evaluate(&self, factors: &Factors) -> Evaluation<PARTS> {
        let mut total = point_sums(self, factors);
        for (k, expected) in self.expected.iter().enumerate() {
            total.value -= expected * (factors[k] - 1.0);
            total.gradient[k] -= expected;
        }
        for &Elsewhere { part, count, probability } in &self.elsewhere {
            let density = 1.0 - probability + probability * factors[part];
            total.value += count * density.ln();
            total.gradient[part] += count * probability / density;
            total.information[part][part] += count * (probability / density).powi(2);
        }
        total
    }

    /// Fit the other factors, from where they are, with the first at this amplitude. `top` is the highest
    /// log-likelihood, if it is known.
    fn node(&self, amplitude: f64, factors: &mut Factors, top: f64) -> Node {
        let free = std::array::from_fn(|k| k > 0 && k < self.expected.len());
        let mut node = Node { amplitude, log_l: 0.0, slope: 0.0, curvature: 0.0 };
        factors[0] = amplitude;
        for _ in 0..MAX_STEPS {
            let Evaluation { value, gradient, information } = self.evaluate(factors);
            let inverse = invert(&information, free).unwrap_or_default();
            let [step, response] = [gradient, information[0]].map(|x| inverse.map(|row| inner(&row, &x)));
            let gain = inner(&step, &gradient) / 2.0;
            node.log_l = value + gain;
            node.slope = gradient[0] - inner(&information[0], &step);
            node.curvature = (information[0][0] - inner(&information[0], &response)).max(0.0);
            let falls = (1..PARTS).filter(|&k| step[k] < 0.0);
            let length = falls.map(|k| -MOST_FALL * factors[k] / step[k]).fold(1.0, f64::min);
            *factors = std::array::from_fn(|k| factors[k] + length * step[k]);
            if gain < TOLERANCE.0 + TOLERANCE.1 * (top - node.log_l).max(0.0) {
                break;
            }
        }
        node
    }

    /// The profile of the first factor, up to `reach` at least.
    pub fn profile(&self, reach: f64) -> Curve {
        let (mut factors, unknown) = ([1.0; PARTS], f64::NEG_INFINITY);
        let mut best = self.node(1.0, &mut factors, unknown);
        // The slope falls with the amplitude, so the maximum lies between these.
        let (mut below, mut above) = (None, f64::INFINITY);
        for _ in 0..MAX_STEPS {
            let Node { amplitude, slope, curvature, .. } = best;
            if slope * slope < 1e-4 * curvature || (amplitude == 0.0 && slope <= 0.0) {
                break;
            }
            (below, above) = if slope > 0.0 { (Some(amplitude), above) } else { (below, amplitude) };
            let next = (amplitude + slope / curvature.max(1e-300)).min(10.0 * amplitude.max(1.0));
            let next = match below {
                None => next.max(0.0),
                Some(below) if next <= below || next >= above || amplitude == 0.0 => (below + above) / 2.0,
                Some(_) => next,
            };
            best = self.node(next, &mut factors, unknown);
        }
        Curve::trace(best, reach, || {
            let mut factors = factors;
            move |amplitude| self.node(amplitude, &mut factors, best.log_l)
        })
    }
}

vectorised! {
    fn to_fractions<V>(fixed: &mut [Block], densities: &mut [Vec<Block>]) {
        for (vector, fixed) in fixed.iter_mut().enumerate() {
            let rest = V::load(&fixed.0).max(V::splat(1e-12));
            let mut whole = rest;
            for density in densities.iter() {
                whole = whole + V::load(&density[vector].0);
            }
            *fixed = (rest / whole).max(V::splat(1e-12)).block();
            for density in densities.iter_mut() {
                density[vector] = (V::load(&density[vector].0) / whole).block();
            }
        }
    }
}

vectorised! {
    fn point_sums<V>(mixture: &Mixture, factors: &Factors) -> Evaluation<PARTS> {
        let (mut total, vectors, run) = (Evaluation::zero(), mixture.counts.len(), Sums::<V, PARTS>::RUN);
        for first in (0..vectors).step_by(run) {
            let mut sums = Sums::<V, PARTS>::zero();
            for vector in first..vectors.min(first + run) {
                let (mut whole, mut gradient) = (V::load(&mixture.fixed[vector].0), [V::zero(); PARTS]);
                for (k, density) in mixture.densities.iter().enumerate() {
                    gradient[k] = V::load(&density[vector].0);
                    whole = gradient[k].mul_add(V::splat(factors[k] as f32), whole);
                }
                let per_whole = V::one() / whole;
                for slope in &mut gradient {
                    *slope = *slope * per_whole;
                }
                sums.add(V::load(&mixture.counts[vector].0), ln(whole), &gradient);
            }
            sums.drain_into(&mut total);
        }
        total
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simd::WIDTH;

    /// 30 photons under a source, and 20 in an equal area beside it: the case of Li & Ma (1983).
    #[test]
    fn a_free_background_gives_li_and_mas_significance() {
        let lanes = |on: f32, off: f32| {
            let mut block = Block([0.0; WIDTH]);
            block.0[..2].copy_from_slice(&[on, off]);
            vec![block]
        };
        let parts = vec![(lanes(4.0, 0.0), 4.0), (lanes(7.0, 7.0), 14.0)];
        let curve = Mixture::new(lanes(30.0, 20.0), lanes(0.0, 0.0), parts, vec![]).profile(0.0);
        let ts = 2.0 * (30.0 * 1.2_f64.ln() + 20.0 * 0.8_f64.ln());
        assert!((4.0 * curve.best.amplitude - 10.0).abs() < 0.1, "{:?}", curve.best);
        assert!((2.0 * curve.drop_at(0.0) - ts).abs() < 0.01);
        let [low, high] = curve.interval(0.5);
        assert!((2.0 * (high - low) / 50_f64.sqrt() - 1.0).abs() < 0.02, "{low} {high}");
    }
}
