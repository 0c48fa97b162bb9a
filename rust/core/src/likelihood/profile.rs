//! The likelihood of a source's amplitude alone: Σ w·ln(1 + a·t) − a·E.
//!
//! In a span of time the exposure may be uncertain, which scales the source and the background alike. With a gamma
//! prior worth κ photons on that scale, its best value is known, and for N photons where the background gives B
//! the last term becomes (N + κ)·ln(1 + a·E/(B + κ)).

use crate::simd::math::ln;
use crate::simd::{WIDTH, vectorised, window};

/// The κ of an exposure that is known.
const CERTAIN: f64 = 1e15;
/// The fall in log-likelihood at one standard deviation.
const SIGMA_DROP: f64 = 0.5;
/// An upper limit holds this fraction of the likelihood's integral over positive amplitudes.
const CONFIDENCE: f64 = 0.95;
/// That integral ends where the log-likelihood has fallen so far, and takes so many steps between evaluations.
const TAIL_DROP: f64 = 8.0;
const SUBSTEPS: u8 = 8;

pub struct AmplitudeProfile<'a> {
    /// For each point, t: the source's density at a = 1 over the background's.
    ratios: &'a [f32],
    /// All 1 if None.
    weights: Option<&'a [f32]>,
    /// N + κ.
    seen: f64,
    /// B + κ.
    background: f64,
    /// E.
    expected: f64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Best {
    /// Never negative.
    pub amplitude: f64,
    pub log_l: f64,
    /// The best factor on the exposure.
    pub scale: f64,
    /// Minus the second derivative.
    curvature: f64,
}

vectorised! {
    /// Σ w·ln(1 + a·t) and its first two derivatives, the second without its sign.
    fn sums<V>(profile: &AmplitudeProfile, amplitude: f64) -> [f64; 3] {
        let (mut totals, ratios) = ([0.0; 3], profile.ratios);
        for first in (0..ratios.len()).step_by(64 * WIDTH) {
            let [mut value, mut slope, mut curvature] = [V::zero(); 3];
            for start in (first..ratios.len().min(first + 64 * WIDTH)).step_by(WIDTH) {
                let ratio = V::load(&window(ratios, start));
                let weight = if let Some(weights) = profile.weights { V::load(&window(weights, start)) } else { V::one() };
                let term = ratio.mul_add(V::splat(amplitude as f32), V::one());
                let per_term = term.recip();
                // What rounding took from the term. It matters where one point stands for millions of photons.
                let lost = ratio.mul_add(V::splat(amplitude as f32), V::one() - term);
                let pull = ratio * per_term;
                value = weight.mul_add(lost.mul_add(per_term, ln(term)), value);
                slope = weight.mul_add(pull, slope);
                curvature = (weight * pull).mul_add(pull, curvature);
            }
            totals = [totals[0] + value.sum(), totals[1] + slope.sum(), totals[2] + curvature.sum()];
        }
        totals
    }
}

impl<'a> AmplitudeProfile<'a> {
    /// For single photons. The source at a = 1 gives `expected` of them.
    pub fn new(ratios: &'a [f32], expected: f64) -> Self {
        Self { ratios, weights: None, seen: CERTAIN, background: CERTAIN, expected }
    }

    pub fn weighted(ratios: &'a [f32], weights: &'a [f32], expected: f64) -> Self {
        Self { weights: Some(weights), ..Self::new(ratios, expected) }
    }

    /// With an exposure that is known as well as `strength` photons would measure it.
    pub fn uncertain(ratios: &'a [f32], expected: f64, background: f64, strength: f64) -> Self {
        Self {
            seen: ratios.len() as f64 + strength,
            background: background + strength,
            ..Self::new(ratios, expected)
        }
    }

    /// The amplitude that gives a thousandth of a photon, which stands for none where a logarithm is needed.
    pub fn least_amplitude(&self) -> f64 {
        if self.expected > 0.0 { 1e-3 / self.expected } else { 1.0 }
    }

    fn cost(&self, amplitude: f64) -> f64 {
        self.seen * (amplitude * self.expected / self.background).ln_1p()
    }

    /// The derivative of that.
    fn price(&self, amplitude: f64) -> f64 {
        self.seen * self.expected / (self.background + amplitude * self.expected)
    }

    pub fn log_l(&self, amplitude: f64) -> f64 {
        sums(self, amplitude)[0] - self.cost(amplitude)
    }

    pub fn best(&self) -> Best {
        self.best_from(0.0)
    }

    pub fn best_from(&self, guess: f64) -> Best {
        let (mut found, mut amplitude) =
            (Best { scale: self.seen / self.background, ..Best::default() }, guess);
        for _ in 0..if self.expected > 0.0 { 60 } else { 0 } {
            let ([value, sum, bend], price) = (sums(self, amplitude), self.price(amplitude));
            if bend <= 0.0 {
                break;
            }
            let (log_l, curvature) =
                ((value - self.cost(amplitude)).max(0.0), bend - price * price / self.seen);
            found = Best { amplitude, log_l, scale: price / self.expected, curvature };
            // Newton's method on the reciprocals, which are nearly straight where the sums are hyperbolas.
            let step = (price.recip() - sum.recip()) / (bend / (sum * sum) - self.seen.recip()).max(1e-15);
            let next = (amplitude + step).max(0.0);
            if (next - amplitude).powi(2) * bend < 1e-4 && (next > 0.0 || amplitude == 0.0) {
                break;
            }
            amplitude = next;
        }
        found
    }

    /// The one amplitude that suits several spans best, and their log-likelihood there.
    pub fn common(profiles: &[Self], guess: f64) -> (f64, f64) {
        let (mut amplitude, mut found) = (guess, (0.0, 0.0));
        for _ in 0..40 {
            let [mut value, mut slope, mut bend] = [0.0; 3];
            for profile in profiles {
                let (sums, price) = (sums(profile, amplitude), profile.price(amplitude));
                value += sums[0] - profile.cost(amplitude);
                slope += sums[1] - price;
                bend += (sums[2] - price * price / profile.seen).max(0.02 * sums[2]);
            }
            found = if value > found.1 { (amplitude, value) } else { found };
            if slope * slope <= 0.01 * bend || amplitude < 1e-4 * guess || bend <= 0.0 {
                break;
            }
            amplitude = (amplitude + slope / bend).clamp(0.2 * amplitude, 5.0 * amplitude);
        }
        found
    }

    /// One standard deviation; upwards, where the source is hardly seen. NaN where there is no exposure.
    pub fn error(&self, best: &Best) -> f64 {
        if self.expected <= 0.0 {
            return f64::NAN;
        }
        let spread = if best.amplitude > 0.0 { best.curvature.max(1e-300).sqrt().recip() } else { 0.0 };
        if best.log_l > 4.0 * SIGMA_DROP && best.curvature > 0.0 {
            return spread;
        }
        let least = SIGMA_DROP / self.expected;
        let mut gap = spread.clamp(least, 10.0 * best.amplitude + least);
        for _ in 0..60 {
            let amplitude = best.amplitude + gap;
            let [value, sum, _] = sums(self, amplitude);
            let excess = value - self.cost(amplitude) - (best.log_l - SIGMA_DROP);
            gap = (gap + excess / (self.price(amplitude) - sum).max(1e-300)).clamp(0.3 * gap, 4.0 * gap);
            if excess.abs() < 0.01 {
                break;
            }
        }
        gap
    }

    /// The amplitude below which 95% of the likelihood's integral lies. Unlike a fixed fall in log-likelihood, this
    /// covers at any count: with no photons it gives the 3.0 of Poisson statistics. `error` is [`Self::error`].
    pub fn upper_limit(&self, best: &Best, error: f64) -> f64 {
        if !(self.expected > 0.0 && error > 0.0) {
            return f64::NAN;
        }
        // The prior is flat in the source's photons, not its flux: one more power of the exposure's factor. That
        // keeps the integral finite however uncertain the exposure is.
        let profile = Self { seen: self.seen + 1.0, ..*self };
        // In u = √a a Poisson likelihood is nearly a Gaussian. A node is u, ln L and its slope.
        let node = |u: f64| {
            let [value, sum, _] = sums(&profile, u * u);
            [u, value - profile.cost(u * u), 2.0 * u * (sum - profile.price(u * u))]
        };
        let top = node(best.amplitude.sqrt());
        let (mut nodes, mut step) = (vec![top], (best.amplitude + 1.3 * error).sqrt() - top[0]);
        let is_high = |node: &[f64; 3]| node[1] > top[1] - TAIL_DROP;
        while nodes[0][0] > 0.0 && is_high(&nodes[0]) && nodes.len() < 20 {
            nodes.insert(0, node((nodes[0][0] - step).max(0.0)));
        }
        let mut last = top;
        for taken in 0..40 {
            last = node(last[0] + step);
            nodes.push(last);
            step *= if taken < 3 { 1.0 } else { 1.3 };
            if !is_high(&last) {
                break;
            }
        }
        // Between nodes ln L is a cubic. Each entry is a step's ends in u, and the integral up to its end.
        let (mut steps, mut total) = (vec![], 0.0);
        for pair in nodes.windows(2) {
            let ([u, a, a_slope], [end, b, b_slope]) = (pair[0], pair[1]);
            let (width, part) = (end - u, f64::from(SUBSTEPS).recip());
            for t in (0..SUBSTEPS).map(|k| (f64::from(k) + 0.5) * part) {
                let bow = (1.0 - t) * (width * a_slope - (b - a)) - t * (width * b_slope - (b - a));
                let log_l = (a + t * (b - a) + t * (1.0 - t) * bow).min(a.max(b) + SIGMA_DROP);
                total += (log_l - top[1]).exp() * (u + t * width) * width;
                steps.push([u + (t - part / 2.0) * width, u + (t + part / 2.0) * width, total]);
            }
        }
        let k = steps.partition_point(|step| step[2] < CONFIDENCE * total).min(steps.len() - 1);
        let ([from, to, after], before) = (steps[k], if k > 0 { steps[k - 1][2] } else { 0.0 });
        (from + (to - from) * (CONFIDENCE * total - before) / (after - before)).powi(2)
    }
}
