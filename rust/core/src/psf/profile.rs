//! A cell's density and cumulative fraction inside its circle, as polynomials that replace the powers.

use std::f64::consts::PI;

use super::King;
use crate::simd::Lanes;
use crate::simd::math::{exp, ln};

const DENSITY_TERMS: usize = 8;
const FRACTION_TERMS: usize = 6;
const NODES: usize = 24;
/// The largest error allowed: relative in the density, absolute in the fraction. Cells that miss it take powers.
const TOLERANCE: f64 = 3e-3;

/// With t = 1/√(1 + steep·u), in which a King profile is nearly a plain power: t²·P(t) and Q(t).
/// One cell fills one line of the cache. The default stands for a cell that has no good fit.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(64))]
pub struct Polynomials {
    steep: f32,
    density: [f32; DENSITY_TERMS],
    fraction: [f32; FRACTION_TERMS],
}

impl Polynomials {
    #[inline(always)]
    pub fn is_fitted(&self) -> bool {
        self.steep.to_bits() != 0
    }

    /// [`Profile::at`] for several photons, step by step in turn.
    #[inline(always)]
    pub fn each<V: Lanes, const N: usize>(fits: [&Self; N], u: [V; N]) -> ([V; N], [V; N]) {
        let (mut t, mut density, mut fraction) = (u, u, u);
        for k in 0..N {
            t[k] = u[k].mul_add(V::splat(fits[k].steep), V::one()).rough_rsqrt();
            density[k] = V::splat(fits[k].density[DENSITY_TERMS - 1]);
            fraction[k] = V::splat(fits[k].fraction[FRACTION_TERMS - 1]);
        }
        for term in (0..DENSITY_TERMS - 1).rev() {
            for k in 0..N {
                density[k] = density[k].mul_add(t[k], V::splat(fits[k].density[term]));
                if term < FRACTION_TERMS - 1 {
                    fraction[k] = fraction[k].mul_add(t[k], V::splat(fits[k].fraction[term]));
                }
            }
        }
        for k in 0..N {
            density[k] = t[k] * t[k] * density[k];
        }
        (density, fraction)
    }
}

/// Both values are divided by the fraction c of the PSF inside the circle.
#[derive(Clone, Copy, Debug)]
pub enum Profile {
    Polynomials(Polynomials),
    Powers { fraction: [f32; 2], steep: [f32; 2], falloff: [f32; 2] },
}

impl Profile {
    pub fn fit(shape: &King, contained: f64) -> Self {
        let fitted = [0.8, 0.4, 1.6, 0.2, 3.2].into_iter().find_map(|k| polynomials(shape, contained, k));
        fitted.unwrap_or(Self::Powers {
            fraction: shape.fraction.map(|fraction| (fraction / contained) as f32),
            steep: shape.steep.map(|steep| steep as f32),
            falloff: shape.gamma.map(|gamma| (gamma - 1.0) as f32),
        })
    }

    pub fn polynomials(&self) -> Polynomials {
        if let Self::Polynomials(fit) = self { *fit } else { Polynomials::default() }
    }

    /// (PSF·πR²/c, CDF/c). Meaningless, but finite, beyond u = 1.
    #[inline(always)]
    pub fn at<V: Lanes>(&self, u: V) -> (V, V) {
        match self {
            Self::Polynomials(fit) => {
                let ([density], [fraction]) = Polynomials::each([fit], [u]);
                (density, fraction)
            }
            Self::Powers { fraction, steep, falloff } => {
                let (mut density, mut inside) = (V::zero(), V::splat(fraction[0] + fraction[1]));
                for k in 0..2 {
                    let base = u.mul_add(V::splat(steep[k]), V::one());
                    let outside = V::splat(fraction[k]) * exp(ln(base) * V::splat(-falloff[k]));
                    density = (outside * base.recip()).mul_add(V::splat(falloff[k] * steep[k]), density);
                    inside = inside - outside;
                }
                (density, inside)
            }
        }
    }
}

/// The fit whose `steep` is `sharpness` times the central density, if it is good enough.
fn polynomials(shape: &King, contained: f64, sharpness: f64) -> Option<Profile> {
    let steep = sharpness * shape.density(0.0);
    let rim = (1.0 + steep).powf(-0.5);
    let t: [f64; NODES] =
        std::array::from_fn(|k| rim + (1.0 - rim) * (1.0 + (PI * k as f64 / (NODES - 1) as f64).cos()) / 2.0);
    let u = t.map(|t| (1.0 / (t * t) - 1.0) / steep);
    let relative = std::array::from_fn(|k| t[k] * t[k] * contained / shape.density(u[k]));
    let density = least_squares(&t, &relative, &[1.0; NODES])?;
    let fraction = least_squares(&t, &[1.0; NODES], &u.map(|u| (1.0 - shape.outside(u)) / contained))?;
    Some(Profile::Polynomials(Polynomials { steep: steep as f32, density, fraction }))
}

/// The polynomial P with factor·P(t) closest to the target, if it stays within the tolerance in `f32`.
fn least_squares<const N: usize>(
    t: &[f64; NODES],
    factor: &[f64; NODES],
    target: &[f64; NODES],
) -> Option<[f32; N]> {
    // Polynomials orthonormal on the nodes, each held as its values and its coefficients.
    let mut basis: Vec<([f64; NODES], [f64; N])> = vec![];
    let inner = |a: &[f64; NODES], b: &[f64; NODES]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let mut fit = [0.0; N];
    for power in 0..N {
        let mut values = std::array::from_fn(|k| factor[k] * t[k].powi(power as i32));
        let mut terms: [f64; N] = std::array::from_fn(|k| f64::from(k == power));
        for (earlier, earlier_terms) in &basis {
            let overlap = inner(&values, earlier);
            values = std::array::from_fn(|k| values[k] - overlap * earlier[k]);
            terms = std::array::from_fn(|k| terms[k] - overlap * earlier_terms[k]);
        }
        let length = inner(&values, &values).sqrt();
        let (values, terms) = (values.map(|x| x / length), terms.map(|x| x / length));
        let weight = inner(&values, target);
        fit = std::array::from_fn(|k| fit[k] + weight * terms[k]);
        basis.push((values, terms));
    }
    let fit = fit.map(|x| x as f32);
    let value = |t: f32| f64::from(fit.iter().rev().fold(0.0, |sum, term| sum * t + term));
    (0..NODES).all(|k| (factor[k] * value(t[k] as f32) - target[k]).abs() < TOLERANCE).then_some(fit)
}
