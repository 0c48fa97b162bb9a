//! Photons around one source, sixteen to a vector, with their exact PSFs. The fits of position run on these.

use std::f32::consts::PI;

use super::Psf;
use crate::simd::math::{exp, ln};
use crate::simd::{Block, Lanes, WIDTH};
use crate::sphere::Tangent;

/// The PSF per steradian is Σ peak · (1 + steep·r²)^−γ. Unused lanes have no peak.
#[derive(Clone, Copy, Default)]
pub struct Batch {
    /// East and north of the centre, in the equal-area projection.
    pub x: Block,
    pub y: Block,
    pub radius: Block,
    pub peak: [Block; 2],
    pub steep: [Block; 2],
    pub gamma: [Block; 2],
}

/// At this γ a King profile is as good as a Gaussian.
pub const GAUSSIAN_GAMMA: f32 = 20.0;
/// A King profile under a Gaussian is nearly another King profile. With α = γ − 1, and q the Gaussian's variance
/// over that of the profile's centre, the peak falls by 1 + q + q/(α·(c₀ + c₁√q + c₂αq)), and α grows by
/// 1 + q·(c₃ + c₄α). These c are a least-squares fit to exact convolutions, and leave a flux within 1% for
/// γ above 2.3, and 3% at 1.8.
pub const BLUR: [f32; 5] = [1.149, 1.610, 0.120, 1.064, 0.192];

impl Batch {
    /// Put the photons at these offsets in space from the tangent's centre.
    #[inline(always)]
    pub fn place<V: Lanes>(&mut self, tangent: &Tangent, offsets: [V; 3]) {
        let (mut x, mut y, mut r2) = (V::zero(), V::zero(), V::zero());
        for (k, offset) in offsets.into_iter().enumerate() {
            x = offset.mul_add(V::splat(tangent.east[k] as f32), x);
            y = offset.mul_add(V::splat(tangent.north[k] as f32), y);
            r2 = offset.mul_add(offset, r2);
        }
        let shrink = r2.mul_add(V::splat(-0.25), V::one()).max(V::splat(1e-6)).sqrt();
        (self.x, self.y) = ((x / shrink).block(), (y / shrink).block());
    }

    /// The offsets of the photons from a point, and their squared distance.
    #[inline(always)]
    pub fn offsets<V: Lanes>(&self, x: f64, y: f64) -> (V, V, V) {
        let (dx, dy) = (V::load(&self.x.0) - V::splat(x as f32), V::load(&self.y.0) - V::splat(y as f32));
        (dx, dy, dx.mul_add(dx, dy * dy))
    }

    /// The PSF at squared distance r², and minus its derivative by r².
    #[inline(always)]
    pub fn density<V: Lanes>(&self, r2: V) -> (V, V) {
        let (mut density, mut slope) = (V::zero(), V::zero());
        for k in 0..2 {
            let (steep, gamma) = (V::load(&self.steep[k].0), V::load(&self.gamma[k].0));
            let base = r2.mul_add(steep, V::one());
            let part = V::load(&self.peak[k].0) * exp(V::zero() - gamma * ln(base));
            density = density + part;
            slope = (part * base.recip()).mul_add(steep * gamma, slope);
        }
        (density, slope)
    }

    /// The fraction of the PSF beyond squared distance r².
    #[inline(always)]
    pub fn outside<V: Lanes>(&self, r2: V) -> V {
        let mut outside = V::zero();
        for k in 0..2 {
            let (steep, falloff) = (V::load(&self.steep[k].0), V::load(&self.gamma[k].0) - V::one());
            let fraction = V::load(&self.peak[k].0) * V::splat(PI) / (steep * falloff);
            outside = fraction.mul_add(exp(V::zero() - falloff * ln(r2.mul_add(steep, V::one()))), outside);
        }
        outside
    }

    /// The PSF of a Gaussian source of this σ, by the rule of [`BLUR`].
    #[inline(always)]
    pub fn blurred<V: Lanes>(&self, sigma: f64) -> Self {
        if sigma > 0.0 { self.blurred_by(V::splat((sigma * sigma) as f32)) } else { *self }
    }

    /// The same with its own σ² for each photon.
    #[inline(always)]
    pub fn blurred_by<V: Lanes>(&self, variance: V) -> Self {
        let mut out = *self;
        for k in 0..2 {
            let (steep, falloff) = (V::load(&self.steep[k].0), V::load(&self.gamma[k].0) - V::one());
            // A Gaussian with the component's central density has 2σ² = 1/(steep·(γ − 1)).
            let q = steep * falloff * (variance + variance);
            let damping = q
                .sqrt()
                .mul_add(V::splat(BLUR[1]), (falloff * q).mul_add(V::splat(BLUR[2]), V::splat(BLUR[0])));
            let growth = V::one() + q + q / (falloff * damping);
            let shortened =
                falloff * q.mul_add(falloff.mul_add(V::splat(BLUR[4]), V::splat(BLUR[3])), V::one());
            let shortened = shortened.min(falloff.max(V::splat(GAUSSIAN_GAMMA)));
            out.peak[k] = (V::load(&self.peak[k].0) / growth).block();
            out.steep[k] = (steep * falloff / (growth * shortened)).block();
            out.gamma[k] = (shortened + V::one()).block();
        }
        out
    }

    /// Photons with these cells and radii, at the centre. `scale` multiplies their PSFs' widths, but not the radii.
    #[inline(always)]
    pub fn of<V: Lanes>(psf: &Psf, cells: impl Iterator<Item = usize>, radius: V, scale: V) -> Self {
        let mut out =
            Self { steep: [Block([1.0; WIDTH]); 2], gamma: [Block([2.0; WIDTH]); 2], ..Self::default() };
        for (lane, cell) in cells.take(WIDTH).enumerate() {
            let [peak, steep, gamma] = psf.cells[cell].terms;
            for k in 0..2 {
                (out.peak[k].0[lane], out.steep[k].0[lane], out.gamma[k].0[lane]) =
                    (peak[k], steep[k], gamma[k]);
            }
        }
        let radius = V::select(V::zero().less(radius), radius, V::one());
        let per_r2 = V::one() / (radius * radius * scale * scale);
        out.radius = radius.block();
        for k in 0..2 {
            out.peak[k] = (V::load(&out.peak[k].0) * per_r2 * V::splat(1.0 / PI)).block();
            out.steep[k] = (V::load(&out.steep[k].0) * per_r2).block();
        }
        out
    }
}
