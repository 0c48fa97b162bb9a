//! Maximising a likelihood of a few bounded parameters, and its covariance.

pub type Matrix<const N: usize> = [[f64; N]; N];

/// A log-likelihood at one point.
#[derive(Clone, Copy)]
pub struct Evaluation<const N: usize> {
    pub value: f64,
    pub gradient: [f64; N],
    /// An estimate of minus the Hessian; the sum over photons of the gradients' outer products will do.
    pub information: Matrix<N>,
}

impl<const N: usize> Evaluation<N> {
    pub fn zero() -> Self {
        Self { value: 0.0, gradient: [0.0; N], information: [[0.0; N]; N] }
    }

    /// Add a Gaussian prior on one parameter, which lies `offset` from the prior's mean.
    pub fn constrain(&mut self, k: usize, offset: f64, sigma: f64) {
        self.value -= 0.5 * (offset / sigma).powi(2);
        self.gradient[k] -= offset / (sigma * sigma);
        self.information[k][k] += 1.0 / (sigma * sigma);
    }
}

/// A parameter whose bounds coincide is fixed.
#[derive(Clone, Copy)]
pub struct Bounds<const N: usize> {
    pub low: [f64; N],
    pub high: [f64; N],
    /// The longest step.
    pub stride: [f64; N],
}

impl<const N: usize> Bounds<N> {
    pub fn fix(&mut self, k: usize, value: f64) {
        (self.low[k], self.high[k]) = (value, value);
    }

    fn free(&self) -> [bool; N] {
        std::array::from_fn(|k| self.low[k] < self.high[k])
    }
}

/// The fit ends when a further step promises less than this gain in log-likelihood.
const TOLERANCE: f64 = 0.01;
/// A fit that stops while a step promises more has not converged: it is a standard deviation short.
const UNCONVERGED: f64 = 0.5;
const MAX_STEPS: usize = 40;

pub fn inner<const N: usize>(a: &[f64; N], b: &[f64; N]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// The inverse among the free parameters, with zeros elsewhere. None unless positive definite.
pub fn invert<const N: usize>(matrix: &Matrix<N>, free: [bool; N]) -> Option<Matrix<N>> {
    let mut m: Matrix<N> =
        std::array::from_fn(|i| std::array::from_fn(|j| if free[i] && free[j] { matrix[i][j] } else { 0.0 }));
    for k in (0..N).filter(|&k| free[k]) {
        let pivot = m[k][k];
        if pivot.is_nan() || pivot <= 1e-9 * matrix[k][k].abs() {
            return None;
        }
        m[k][k] = 1.0;
        m[k] = m[k].map(|x| x / pivot);
        for i in (0..N).filter(|&i| i != k) {
            let factor = std::mem::take(&mut m[i][k]);
            m[i] = std::array::from_fn(|j| m[i][j] - factor * m[k][j]);
        }
    }
    Some(m)
}

/// The information, made positive definite by a prior a few strides wide.
fn regularised<const N: usize>(at: &Evaluation<N>, bounds: &Bounds<N>) -> Matrix<N> {
    let mut matrix = at.information;
    for (k, row) in matrix.iter_mut().enumerate() {
        row[k] = row[k] * (1.0 + 1e-4) + 0.1 / bounds.stride[k].powi(2);
    }
    matrix
}

#[derive(Clone, Copy)]
pub struct Maximum<const N: usize> {
    pub at: [f64; N],
    pub here: Evaluation<N>,
    /// False if the ascent stopped while it could still expect a gain that matters.
    pub is_converged: bool,
}

/// Quasi-Newton (BFGS) ascent that starts from the information matrix.
pub fn maximise<const N: usize>(
    start: [f64; N],
    bounds: &Bounds<N>,
    mut evaluate: impl FnMut(&[f64; N]) -> Evaluation<N>,
) -> Maximum<N> {
    let clamped =
        |x: [f64; N]| -> [f64; N] { std::array::from_fn(|k| x[k].clamp(bounds.low[k], bounds.high[k])) };
    let mut x = clamped(start);
    let mut here = evaluate(&x);
    let mut curvature = regularised(&here, bounds);
    let mut promise = f64::NAN;
    for _ in 0..MAX_STEPS {
        let pressed = |k: usize| x[k] == if here.gradient[k] > 0.0 { bounds.high[k] } else { bounds.low[k] };
        let Some(inverse) = invert(&curvature, std::array::from_fn(|k| bounds.free()[k] && !pressed(k)))
        else {
            break;
        };
        let direction = inverse.map(|row| inner(&row, &here.gradient));
        promise = inner(&direction, &here.gradient) / 2.0;
        if promise.is_nan() || promise < TOLERANCE {
            break;
        }
        let longest = (0..N).map(|k| bounds.stride[k] / direction[k].abs()).fold(1.0, f64::min);
        let Some((next, there)) = [1.0, 0.35, 0.1, 0.02].into_iter().find_map(|fraction| {
            let next = clamped(std::array::from_fn(|k| x[k] + fraction * longest * direction[k]));
            Some((next, evaluate(&next))).filter(|(_, there)| there.value > here.value)
        }) else {
            break;
        };
        let step: [f64; N] = std::array::from_fn(|k| next[k] - x[k]);
        let change: [f64; N] = std::array::from_fn(|k| here.gradient[k] - there.gradient[k]);
        let expected = curvature.map(|row| inner(&row, &step));
        let (seen, predicted) = (inner(&change, &step), inner(&expected, &step));
        // Far from the maximum, what was learnt about the curvature no longer holds.
        curvature = if there.value - here.value < 2.0 && seen > 0.01 * predicted {
            let update =
                |i: usize, j: usize| change[i] * change[j] / seen - expected[i] * expected[j] / predicted;
            std::array::from_fn(|i| std::array::from_fn(|j| curvature[i][j] + update(i, j)))
        } else {
            regularised(&there, bounds)
        };
        (x, here) = (next, there);
    }
    // Rounding in the sum over photons hides gains below about a millionth of it.
    Maximum { at: x, here, is_converged: promise < UNCONVERGED.max(1e-6 * here.value.abs()) }
}

/// The covariance at a maximum, from the gradient's change over half a standard deviation to each side.
/// Where that is not positive definite, as at a bound, the information matrix stands in.
pub fn covariance<const N: usize>(
    x: &[f64; N],
    here: &Evaluation<N>,
    bounds: &Bounds<N>,
    mut evaluate: impl FnMut(&[f64; N]) -> Evaluation<N>,
) -> Matrix<N> {
    let (rough, free) = (regularised(here, bounds), bounds.free());
    let mut hessian = [[0.0; N]; N];
    for k in (0..N).filter(|&k| free[k]) {
        let step = (0.5 / rough[k][k].sqrt()).min(0.25 * bounds.stride[k]);
        let ends = [(x[k] - step).max(bounds.low[k]), (x[k] + step).min(bounds.high[k])];
        let [before, after] =
            ends.map(|end| evaluate(&std::array::from_fn(|j| if j == k { end } else { x[j] })));
        for (j, (before, after)) in before.gradient.into_iter().zip(after.gradient).enumerate() {
            let half = 0.5 * (before - after) / (ends[1] - ends[0]);
            hessian[k][j] += half;
            hessian[j][k] += half;
        }
    }
    invert(&hessian, free).or_else(|| invert(&rough, free)).unwrap_or([[f64::NAN; N]; N])
}

/// The 95% error ellipse of a position.
#[derive(Clone, Copy, Debug)]
pub struct Ellipse {
    /// Semi-axes, in radians.
    pub major: f64,
    pub minor: f64,
    /// Of the major axis, in degrees east of north, from 0 to 180.
    pub angle: f64,
}

impl Ellipse {
    /// √χ² for two degrees of freedom at 95%.
    const SIGMAS: f64 = 2.447_746_83;

    /// From the variances east and north, and their covariance.
    pub fn new(east: f64, north: f64, cross: f64) -> Self {
        let (mean, spread) = ((east + north) / 2.0, ((east - north) / 2.0).hypot(cross));
        Self {
            major: Self::SIGMAS * (mean + spread).sqrt(),
            minor: Self::SIGMAS * (mean - spread).max(0.0).sqrt(),
            angle: ((2.0 * cross).atan2(north - east) / 2.0).to_degrees().rem_euclid(180.0),
        }
    }

    pub fn times(self, factor: f64) -> Self {
        Self { major: factor * self.major, minor: factor * self.minor, ..self }
    }

    /// The radius of the circle that holds 95%, to within 1.5%.
    pub fn radius(&self) -> f64 {
        // For a thin ellipse it is 1.96σ, which is 0.8 of the major axis.
        self.major * (0.8007 + 0.1993 * (self.minor / self.major).powi(3))
    }
}

/// Running sums over vectors of photons, from which an [`Evaluation`] follows.
pub struct Sums<V, const N: usize> {
    value: V,
    gradient: [V; N],
    information: [[V; N]; N],
}

impl<V: crate::simd::Lanes, const N: usize> Sums<V, N> {
    /// Vectors that can be added in `f32` without a loss that matters.
    pub const RUN: usize = 64;

    #[inline(always)]
    pub fn zero() -> Self {
        Self { value: V::zero(), gradient: [V::zero(); N], information: [[V::zero(); N]; N] }
    }

    /// Add photons' log-likelihoods and their gradients.
    #[inline(always)]
    pub fn add(&mut self, weight: V, value: V, gradient: &[V; N]) {
        self.value = weight.mul_add(value, self.value);
        for i in 0..N {
            let weighted = weight * gradient[i];
            self.gradient[i] = self.gradient[i] + weighted;
            for (sum, &other) in self.information[i].iter_mut().zip(gradient).take(i + 1) {
                *sum = weighted.mul_add(other, *sum);
            }
        }
    }

    /// Add `weight` times the sums over fewer parameters, by the chain rule: for each of ours, `chain` gives the
    /// one of theirs that depends on it, in order, and the derivative.
    #[inline(always)]
    pub fn add_chained<const M: usize>(
        &mut self,
        weight: f32,
        inner: &Sums<V, M>,
        chain: &[(usize, f32); N],
    ) {
        self.value = V::splat(weight).mul_add(inner.value, self.value);
        for (i, &(theirs, slope)) in chain.iter().enumerate() {
            self.gradient[i] = V::splat(weight * slope).mul_add(inner.gradient[theirs], self.gradient[i]);
            for (sum, &(other, other_slope)) in self.information[i].iter_mut().zip(chain).take(i + 1) {
                *sum = V::splat(weight * slope * other_slope).mul_add(inner.information[theirs][other], *sum);
            }
        }
    }

    #[inline(always)]
    pub fn drain_into(self, total: &mut Evaluation<N>) {
        total.value += self.value.sum();
        for i in 0..N {
            total.gradient[i] += self.gradient[i].sum();
            for j in 0..=i {
                total.information[i][j] += self.information[i][j].sum();
                total.information[j][i] = total.information[i][j];
            }
        }
    }
}
