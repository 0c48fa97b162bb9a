//! The one-parameter fit at the heart of every scan, for sixteen positions at once:
//! the A that maximises Σ ln(1 + A·eᵢ) − A·penalty.

use crate::simd::math::{abs, ln, polynomial};
use crate::simd::{Block, Lanes};

/// Sums are kept in two levels of `f32`, so that millions of terms lose no precision.
const RUN: usize = 512;
/// A step shorter than this, in squared standard deviations, is finished from the Taylor series.
const CLOSE: f32 = 0.03;
const MAX_PASSES: usize = 60;

/// Σt, Σt² and Σt³ of t = e/(1 + A·e): the likelihood's first three derivatives, up to their factors.
#[derive(Clone, Copy)]
pub struct Moments<V>(pub [V; 3]);

impl<V: Lanes> Moments<V> {
    #[inline(always)]
    pub fn zero() -> Self {
        Self([V::zero(); 3])
    }

    #[inline(always)]
    pub fn add(&mut self, t: V) {
        let square = t * t;
        self.0 = [self.0[0] + t, self.0[1] + square, square.mul_add(t, self.0[2])];
    }

    /// Add a term several times.
    #[inline(always)]
    pub fn add_times(&mut self, t: V, times: V) {
        let (first, square) = (t * times, t * t);
        self.0 = [self.0[0] + first, first.mul_add(t, self.0[1]), first.mul_add(square, self.0[2])];
    }

    #[inline(always)]
    pub fn merge(&mut self, other: Self) {
        self.0 = [self.0[0] + other.0[0], self.0[1] + other.0[1], self.0[2] + other.0[2]];
    }

    /// The moments and Σ ln(1 + A·e) at an amplitude, from those at A = 0 alone. The slope is taken to have
    /// one pole, at e = Σe³/Σe², which is exact to third order and for equal terms.
    #[inline(always)]
    fn continued(self, amplitude: V) -> (Self, V) {
        let [first, second, third] = self.0;
        let x = amplitude * third / second.max(V::splat(1e-30));
        let base = (V::one() + x).max(V::splat(1e-7));
        // (x − ln(1 + x))/x², which cancels badly near 0.
        let series = polynomial(x, &[1.0 / 2.0, -1.0 / 3.0, 1.0 / 4.0, -1.0 / 5.0, 1.0 / 6.0]);
        let bend = V::select(abs(x).less(V::splat(0.1)), series, (x - ln(base)) / (x * x));
        let shrink = base.recip();
        let moments =
            [first - second * amplitude * shrink, second * shrink * shrink, third * shrink * shrink * shrink];
        (Self(moments), amplitude * (first - second * amplitude * bend))
    }
}

/// The numbers of some terms, and how many more times each counts.
pub type Repeats = [(usize, f32)];

/// The moments and Σ ln(1 + A·e). Multiplying the terms leaves one logarithm to take.
#[inline(always)]
fn pass<V: Lanes>(terms: &[Block], repeats: &Repeats, amplitude: V) -> (Moments<V>, V) {
    let (mut total, mut logarithm) = (Moments::zero(), V::zero());
    for run in terms.chunks(RUN) {
        let (mut moments, mut product, mut exponent) = (Moments::zero(), V::one(), V::zero());
        let (fours, rest) = run.as_chunks::<4>();
        for four in fours {
            let pair = term(&four[0], amplitude, &mut moments) * term(&four[1], amplitude, &mut moments);
            let other = term(&four[2], amplitude, &mut moments) * term(&four[3], amplitude, &mut moments);
            let (mantissa, power) = (pair * other * product).split();
            (product, exponent) = (mantissa, exponent + power);
        }
        for one in rest {
            product = product * term(one, amplitude, &mut moments);
        }
        total.merge(moments);
        logarithm = logarithm + exponent.mul_add(V::splat(std::f32::consts::LN_2), ln(product));
    }
    for &(number, times) in repeats {
        let (e, times) = (V::load(&terms[number].0), V::splat(times));
        let value = amplitude.mul_add(e, V::one());
        total.add_times(e * value.rough_recip(), times);
        logarithm = ln(value).mul_add(times, logarithm);
    }
    (total, logarithm)
}

#[inline(always)]
fn term<V: Lanes>(e: &Block, amplitude: V, moments: &mut Moments<V>) -> V {
    let e = V::load(&e.0);
    let value = amplitude.mul_add(e, V::one());
    moments.add(e * value.rough_recip());
    value
}

/// The best A from `low` ≤ 0 to `high`, and the maximum. `moments` are those at A = 0.
///
/// The bounds must keep every term between 10⁻⁹ and 10⁹. Halley's method is exact for a slope with one pole,
/// which is what a sharp photon or a bright source gives; a bracket catches the rest.
#[inline(always)]
pub fn fit<V: Lanes>(terms: &[Block], moments: Moments<V>, penalty: V, low: V, high: V) -> (V, V) {
    fit_with_rest(terms, &[], moments, Moments([V::zero() - penalty, V::zero(), V::zero()]), (low, high))
}

/// The same, with more photons, whose terms are so small that their moments, `rest`, stand for them.
/// A penalty is taken off the first of those.
#[inline(always)]
pub fn fit_with_rest<V: Lanes>(
    terms: &[Block],
    repeats: &Repeats,
    mut moments: Moments<V>,
    rest: Moments<V>,
    (low, high): (V, V),
) -> (V, V) {
    moments.merge(rest);
    let (mut amplitude, mut logarithm) = (V::zero(), V::zero());
    let (mut above, mut below) = (V::splat(f32::MIN), V::splat(f32::MAX));
    let tiny = V::splat(1e-30);
    for _ in 0..MAX_PASSES {
        let [slope, curvature, skew] = moments.0;
        let curvature = curvature.max(tiny);
        above = V::select(V::zero().less(slope), amplitude, above);
        below = V::select(slope.less(V::zero()), amplitude, below);
        let bent = (curvature - slope * (skew / curvature)).max(curvature * V::splat(1e-3));
        let target = (amplitude + slope / bent).max(low).min(high);
        let step = target - amplitude;
        if V::bits(V::splat(CLOSE).less(step * step * curvature)) == 0 {
            let bend = (step * skew).mul_add(V::splat(1.0 / 3.0), curvature * V::splat(-0.5));
            let best = step.mul_add(step.mul_add(bend, slope), logarithm);
            return (target, best.max(V::zero()));
        }
        let middle = (above.max(low) + below.min(high)) * V::splat(0.5);
        let guarded = V::select(above.less(target), V::select(target.less(below), target, middle), middle);
        amplitude = V::select(V::splat(CLOSE).less(step * step * curvature), guarded, target);
        let (summed, continued) = (pass(terms, repeats, amplitude), rest.continued(amplitude));
        (moments, logarithm) = (summed.0, summed.1 + continued.1);
        moments.merge(continued.0);
    }
    (amplitude, logarithm.max(V::zero()))
}
