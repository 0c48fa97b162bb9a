//! The sources that a fit starts from.

use fermifast_core::model::Given;
use fermifast_core::source::spectrum::SPECTRAL;
use fermifast_core::source::{Parameters, Shape};
use numpy::PyReadonlyArray2;
use pyo3::prelude::*;

use crate::arrays::{In, directions, records, slice};
use crate::runner::InputError;
use crate::sources::{SpectrumRow, spectrum_of};

/// Any object with these attributes, each with one entry for each source. Angles are in degrees. See [`Given`].
#[derive(FromPyObject)]
pub struct KnownArrays<'py> {
    ra: In<'py, f64>,
    dec: In<'py, f64>,
    spectra: PyReadonlyArray2<'py, f64>,
    widening: In<'py, f64>,
    /// A Gaussian's σ, or 0.
    width: In<'py, f64>,
    images: Vec<Option<(PyReadonlyArray2<'py, f32>, f64)>>,
    sigmas: PyReadonlyArray2<'py, f64>,
    position_sigma: In<'py, f64>,
    is_blended: In<'py, bool>,
    chooses_form: In<'py, bool>,
}

impl KnownArrays<'_> {
    pub fn view(&self) -> PyResult<Vec<Given<'_>>> {
        let places = directions(&self.ra, &self.dec)?;
        let (spectra, sigmas): (&[SpectrumRow], &[[f64; SPECTRAL]]) =
            (records(&self.spectra)?, records(&self.sigmas)?);
        let (widening, width, position_sigma) =
            (slice(&self.widening)?, slice(&self.width)?, slice(&self.position_sigma)?);
        let (is_blended, chooses_form) = (slice(&self.is_blended)?, slice(&self.chooses_form)?);
        let lengths = [
            spectra.len(),
            sigmas.len(),
            widening.len(),
            width.len(),
            position_sigma.len(),
            is_blended.len(),
            chooses_form.len(),
            self.images.len(),
        ];
        if lengths.iter().any(|&length| length != places.len()) {
            return Err(InputError::new_err("the known sources' columns differ in length"));
        }
        let given = |(k, &position)| {
            let (spectrum, shape) = (spectrum_of(&spectra[k]), Shape::gaussian(f64::to_radians(width[k])));
            let image: Option<&(_, f64)> = Option::as_ref(&self.images[k]);
            Ok(Given {
                parameters: Parameters { position, spectrum, widening: widening[k], shape },
                image: image
                    .map(|(fluxes, pixel)| slice(fluxes).map(|fluxes| (fluxes, pixel.to_radians())))
                    .transpose()?,
                sigmas: sigmas[k],
                position_sigma: f64::to_radians(position_sigma[k]),
                is_blended: is_blended[k],
                chooses_form: chooses_form[k],
            })
        };
        places.iter().enumerate().map(given).collect()
    }
}
