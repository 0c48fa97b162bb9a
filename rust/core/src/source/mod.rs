//! One source of the model: its spectrum, its shape, and what is known of it.

use crate::index::Ball;
use crate::sphere::Vector;
use crate::tuning::EXP_INDEX_PRIOR;

mod freedom;
pub mod spectrum;

pub use freedom::{Freedom, Prior};
pub use spectrum::Spectrum;

/// Sizes are in radians.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    Point,
    Gaussian(f64),
    /// A disk or a template: its number among the model's images, its rms width along one axis, and its radius.
    Image {
        number: usize,
        width: f64,
        radius: f64,
    },
}

impl Shape {
    /// A Gaussian's photons are gathered this many σ further than a point's.
    const SIGMAS: f64 = 2.5;

    /// A point for a σ of 0.
    pub fn gaussian(sigma: f64) -> Self {
        if sigma > 0.0 { Self::Gaussian(sigma) } else { Self::Point }
    }

    /// The rms width along one axis.
    pub fn width(&self) -> f64 {
        match *self {
            Self::Point => 0.0,
            Self::Gaussian(width) | Self::Image { width, .. } => width,
        }
    }

    /// How much further than a point's its photons lie.
    pub fn reach(&self) -> f64 {
        match *self {
            Self::Image { radius, .. } => radius,
            _ => Self::SIGMAS * self.width(),
        }
    }
}

/// What a fit can change.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Parameters {
    pub position: Vector,
    pub spectrum: Spectrum,
    /// ln of a factor on the PSF's width. It is free for bright sources, whose photons outdo the calibration.
    pub widening: f64,
    pub shape: Shape,
}

impl Parameters {
    pub fn point(position: Vector, spectrum: Spectrum) -> Self {
        Self { position, spectrum, widening: 0.0, shape: Shape::Point }
    }

    pub fn times(self, factor: f64) -> Self {
        Self { spectrum: self.spectrum.times(factor), ..self }
    }

    /// The photons that a fit uses. `pad` widens the set, where the shape does not already.
    pub fn ball(&self, pad: f64) -> Ball {
        Ball {
            scale: Footprint::CORE,
            pad: pad.max(self.shape.reach()) as f32,
            ..Ball::covering(self.position)
        }
    }
}

/// All that fixes the density which a source adds to the photons, so that it can be taken out again.
#[derive(Clone, Debug, PartialEq)]
pub struct Footprint {
    pub parameters: Parameters,
    /// Expected photons by channel, over the whole sky.
    pub counts: Vec<f32>,
    /// The density is cut off at this many times each photon's radius.
    pub wings: f32,
}

impl Footprint {
    /// The background takes up any wings beyond this, in radians.
    const MAX_WING: f32 = 8.0_f32.to_radians();
    /// The wings of a faint source, and the photons that any fit uses.
    pub const CORE: f32 = 1.2;
    /// Those of the brightest.
    pub const MOST_WINGS: f32 = 6.0;

    pub fn ball(&self) -> Ball {
        Ball { scale: self.wings, max_wing: Self::MAX_WING, ..self.parameters.ball(0.0) }
    }
}

/// A source that was given, not found. It stays in the model, and keeps its shape.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Known {
    /// Its place in the caller's list.
    pub number: usize,
    pub freedom: Freedom,
    /// Whether the photons can hardly tell it from another, so that its reported norm needs the prior too.
    pub is_blended: bool,
    /// Whether the photons choose the form of its spectrum, as they do for a source that was found.
    pub chooses_form: bool,
}

#[derive(Clone, Debug)]
pub struct Source {
    /// The latest fit.
    pub parameters: Parameters,
    /// What the photons hold of it. This lags behind `parameters` by less than the noise.
    pub footprint: Footprint,
    pub ts: f64,
    /// The photons attributed to it.
    pub photons: f64,
    /// By energy bin, the sum of the squares of its photons' probabilities: the information on its norm.
    pub information: Vec<f32>,
    /// A rough 95% error radius, in radians.
    pub r95: f64,
    /// None until it has been tested.
    pub ts_extension: Option<f64>,
    pub known: Option<Known>,
    /// False if its own fit, or the joint one, was still moving it at the end.
    pub is_converged: bool,
    /// None if it is due for another fit.
    pub surroundings: Option<Surroundings>,
}

/// For each band of the background: its density when a source was fitted, and the standard deviations by which the
/// source falls if that rises by a factor of e.
#[derive(Clone, Debug)]
pub struct Surroundings(pub Vec<[f32; 2]>);

impl Surroundings {
    /// The standard deviations by which the source would move under these densities.
    pub fn drift(&self, densities: impl Iterator<Item = f32>) -> f64 {
        self.0
            .iter()
            .zip(densities)
            .map(|([then, pull], now)| pull * (now / then - 1.0))
            .sum::<f32>()
            .abs()
            .into()
    }
}

impl Source {
    /// One that has not met the photons yet. `counts` are its expected photons by channel.
    pub fn unfitted(parameters: Parameters, counts: Vec<f32>, bins: usize, known: Option<Known>) -> Self {
        Self {
            parameters,
            photons: counts.iter().sum::<f32>().into(),
            footprint: Footprint { parameters, counts, wings: Footprint::CORE },
            ts: 0.0,
            information: vec![0.0; bins],
            r95: 0.0,
            ts_extension: None,
            known,
            is_converged: true,
            surroundings: None,
        }
    }

    /// Curvature, a cut-off's exponent and the PSF's width stay free once they have been fitted.
    pub fn freedom(&self) -> Freedom {
        freedom_of(&self.parameters, self.known.as_ref())
    }

    /// Whether it is a target that was put into the model, and neither found nor known. Its position has no error.
    pub fn is_held_target(&self) -> bool {
        self.known.is_none() && self.r95 == 0.0
    }

    /// Whether a fit may change its spectrum.
    pub fn is_free(&self) -> bool {
        self.freedom().spectrum.iter().any(Prior::is_free)
    }
}

/// As [`Source::freedom`], for parameters that are not yet a source's.
pub fn freedom_of(parameters: &Parameters, known: Option<&Known>) -> Freedom {
    let freedom = match known {
        Some(known) if known.chooses_form => known.freedom.with_curvature(parameters.spectrum.is_curved()),
        Some(known) => known.freedom,
        None => Freedom::of(&parameters.spectrum),
    };
    let freedom = Freedom { widening: parameters.widening != 0.0, ..freedom };
    let has_own_exponent =
        parameters.spectrum.is_cut_off() && parameters.spectrum.exp_index != EXP_INDEX_PRIOR.0;
    if has_own_exponent && known.is_none_or(|known| known.chooses_form) {
        freedom.with_exp_index()
    } else {
        freedom
    }
}
