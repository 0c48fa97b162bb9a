//! What a fit may change, and what is known beforehand.

use super::spectrum::{EXP_INDEX, SPECTRAL, Spectrum};
use crate::sphere::Vector;
use crate::tuning::{EXP_INDEX_PRIOR, INDEX_PRIOR};

/// A Gaussian prior. With a σ of 0 the parameter stays where the fit starts; with an infinite one it is free.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Prior {
    pub mean: f64,
    pub sigma: f64,
}

impl Prior {
    pub const HELD: Self = Self { mean: 0.0, sigma: 0.0 };
    pub const FLAT: Self = Self { mean: 0.0, sigma: f64::INFINITY };

    pub const fn normal((mean, sigma): (f64, f64)) -> Self {
        Self { mean, sigma }
    }

    pub fn is_free(&self) -> bool {
        self.sigma > 0.0
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Freedom {
    pub spectrum: [Prior; SPECTRAL],
    /// How far the position may move each way, in radians. By default, three times the source's resolution.
    pub shift: Option<f64>,
    /// A catalogue's position, and the σ of a prior about it.
    pub anchor: Option<(Vector, f64)>,
    /// Whether the PSF's width is fitted, within its calibration.
    pub widening: bool,
}

impl Freedom {
    pub const NORM: Self = Self {
        spectrum: [Prior::FLAT, Prior::HELD, Prior::HELD, Prior::HELD],
        shift: Some(0.0),
        anchor: None,
        widening: false,
    };
    pub const POWER_LAW: Self = Self {
        spectrum: [Prior::FLAT, Prior::normal(INDEX_PRIOR), Prior::HELD, Prior::HELD],
        shift: None,
        ..Self::NORM
    };
    const CURVED: [Prior; SPECTRAL] = [Prior::FLAT, Prior::FLAT, Prior::FLAT, Prior::HELD];

    /// The same, with the parameters of a power law or of a curved spectrum free.
    pub fn with_curvature(self, is_curved: bool) -> Self {
        Self { spectrum: if is_curved { Self::CURVED } else { Self::POWER_LAW.spectrum }, ..self }
    }

    pub fn with_exp_index(mut self) -> Self {
        self.spectrum[EXP_INDEX] = Prior::normal(EXP_INDEX_PRIOR);
        self
    }

    /// For a source that no catalogue describes.
    pub fn of(spectrum: &Spectrum) -> Self {
        Self::POWER_LAW.with_curvature(spectrum.is_curved())
    }

    pub fn with_shift(self, shift: f64) -> Self {
        Self { shift: Some(shift), ..self }
    }

    pub fn moves(&self) -> bool {
        self.shift != Some(0.0)
    }
}
