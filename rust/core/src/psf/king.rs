//! The double King profile, in plain `f64`.

/// Σ fraction · (1 + steep·u)^(1−γ) of the PSF lies beyond u, a squared distance.
#[derive(Clone, Copy, Debug)]
pub struct King {
    pub fraction: [f64; 2],
    pub steep: [f64; 2],
    pub gamma: [f64; 2],
}

/// At γ ≤ 1 a King profile cannot be normalised.
const MIN_GAMMA: f64 = 1.001;
/// Keeps a junk cell's core resolvable in `f32` offsets.
const MAX_STEEP: f64 = 1e7;

impl King {
    /// The shape in units of its containment radius, and that radius, which is at most `limit`.
    pub fn with_radius(king: &[f64; 5], containment: f64, limit: f64) -> (Self, f64) {
        let core = king[0].clamp(0.0, 1.0);
        let gamma = [king[2].max(MIN_GAMMA), king[4].max(MIN_GAMMA)];
        let steep = [0, 1].map(|k| 1.0 / (2.0 * gamma[k] * king[1 + 2 * k].powi(2).max(1e-8)));
        let raw = Self { fraction: [core, 1.0 - core], steep, gamma };
        let u = raw.enclosing(containment, limit * limit);
        (Self { steep: steep.map(|a| (a * u).min(MAX_STEEP)), ..raw }, u.sqrt())
    }

    /// The u, up to `limit`, inside which this fraction of the PSF lies.
    pub fn enclosing(&self, fraction: f64, limit: f64) -> f64 {
        // Newton's method rises monotonically to the root, because the fraction outside is convex.
        let mut u = 0.0;
        for _ in 0..200 {
            let step = (self.outside(u) - (1.0 - fraction)) / self.density(u);
            u = (u + step).min(limit);
            if step < 1e-12 * u || u == limit {
                break;
            }
        }
        u
    }

    /// Nearly the u, up to 1, beyond which the density is lower than this.
    pub fn falls_to(&self, density: f64) -> f64 {
        let halved = |(low, high): (f64, f64), _| {
            let middle = (low + high) / 2.0;
            if self.density(middle * middle) > density { (middle, high) } else { (low, middle) }
        };
        (0..6).fold((0.0, 1.0), halved).1.powi(2)
    }

    pub fn outside(&self, u: f64) -> f64 {
        (0..2).map(|k| self.fraction[k] * (1.0 + self.steep[k] * u).powf(1.0 - self.gamma[k])).sum()
    }

    /// Per unit of u: the PSF per steradian times πR².
    pub fn density(&self, u: f64) -> f64 {
        (0..2).map(|k| self.peak(k) * (1.0 + self.steep[k] * u).powf(-self.gamma[k])).sum()
    }

    /// One component's density at the centre.
    pub fn peak(&self, k: usize) -> f64 {
        self.fraction[k] * (self.gamma[k] - 1.0) * self.steep[k]
    }
}
