//! The spectra of sources. One formula holds the power law, the log-parabola and the super-exponential cut-off.

/// The order of a spectrum's parameters.
pub const NORM: usize = 0;
pub const INDEX: usize = 1;
pub const BETA: usize = 2;
pub const EXP_INDEX: usize = 3;
pub const SPECTRAL: usize = 4;

/// Photons per unit of exposure and of ln E: exp(`ln_norm` + (1 − `index`)·u − 2·`beta`·(eᵇᵘ − 1 − bu)/b²),
/// with u = x − `pivot`, x = ln E from the channels' own pivot, and b = `exp_index`.
///
/// As b → 0 the last term becomes `beta`·u², a log-parabola. With `beta` = 0 it is a power law.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spectrum {
    pub ln_norm: f64,
    pub index: f64,
    pub beta: f64,
    pub exp_index: f64,
    pub pivot: f64,
}

/// 2·(eᵇᵘ − 1 − bu)/b², and its derivative by b.
fn bend(b: f64, u: f64) -> (f64, f64) {
    let t = b * u;
    if t.abs() < 1e-2 {
        return (u * u * (1.0 + t / 3.0 + t * t / 12.0), u * u * u * (1.0 / 3.0 + t / 6.0));
    }
    let rise = t.exp() - 1.0;
    let value = 2.0 * (rise - t) / (b * b);
    (value, 2.0 * (u * rise / b - value) / b)
}

impl Spectrum {
    /// What a search assumes before it fits, and what upper limits assume.
    pub const TRIAL: Self = Self::power_law(0.0, 2.0);

    /// From an energy in MeV, the index there and β. `pivot` is the channels' own, in MeV.
    pub fn log_parabola_at((energy, index, beta): (f64, f64, f64), pivot: f64) -> Self {
        Self { ln_norm: 0.0, index, beta, exp_index: 0.0, pivot: (energy / pivot).ln() }
    }

    pub const fn power_law(ln_norm: f64, index: f64) -> Self {
        Self { ln_norm, index, beta: 0.0, exp_index: 0.0, pivot: 0.0 }
    }

    pub fn is_curved(&self) -> bool {
        self.beta != 0.0
    }

    pub fn is_cut_off(&self) -> bool {
        self.is_curved() && self.exp_index != 0.0
    }

    /// Whether the two have one formula and one pivot, so that their parameters can be compared.
    pub fn has_form_of(&self, other: &Self) -> bool {
        let form = |one: &Self| (one.is_curved(), one.is_cut_off(), one.pivot);
        form(self) == form(other)
    }

    /// The logarithm of the spectrum without its norm, and the derivatives of ln(spectrum) by the parameters.
    pub fn ln_shape(&self, x: f64) -> (f64, [f64; SPECTRAL]) {
        let u = x - self.pivot;
        let (bend, by_exp_index) = bend(self.exp_index, u);
        ((1.0 - self.index) * u - self.beta * bend, [1.0, -u, -bend, -self.beta * by_exp_index])
    }

    pub fn at(&self, x: f64) -> f64 {
        (self.ln_norm + self.ln_shape(x).0).exp()
    }

    pub fn times(self, factor: f64) -> Self {
        Self { ln_norm: self.ln_norm + factor.ln(), ..self }
    }

    /// The same function, written about another pivot.
    pub fn about(self, pivot: f64) -> Self {
        let (u, b) = (pivot - self.pivot, self.exp_index);
        let softening = if b == 0.0 { u } else { (b * u).exp_m1() / b };
        Self {
            ln_norm: self.ln_norm + self.ln_shape(pivot).0,
            index: self.index + 2.0 * self.beta * softening,
            beta: self.beta * (b * u).exp(),
            exp_index: b,
            pivot,
        }
    }

    pub fn values(&self) -> [f64; SPECTRAL] {
        [self.ln_norm, self.index, self.beta, self.exp_index]
    }

    pub fn with_values(self, [ln_norm, index, beta, exp_index]: [f64; SPECTRAL]) -> Self {
        Self { ln_norm, index, beta, exp_index, ..self }
    }

    /// The least and the greatest value of each parameter in a fit. They always hold the present ones.
    pub fn limits(&self, may_curve: bool) -> [[f64; SPECTRAL]; 2] {
        let (hardest, softest) = if may_curve { (-3.0, 8.0) } else { (0.0, 6.0) };
        // A cut-off that bent upwards would diverge.
        let straightest = if self.exp_index > 0.0 { 1e-4 } else { -0.1 };
        let [low, high, now] =
            [[-40.0, hardest, straightest, 0.05], [40.0, softest, 2.0, 2.0], self.values()];
        [std::array::from_fn(|k| low[k].min(now[k])), std::array::from_fn(|k| high[k].max(now[k]))]
    }
}
