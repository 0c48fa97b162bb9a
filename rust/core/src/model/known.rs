//! Giving the model the sources of a catalogue.

use std::sync::Arc;

use rayon::prelude::*;

use super::Model;
use crate::error::{Result, require};
use crate::image::Image;
use crate::psf::Psf;
use crate::source::spectrum::SPECTRAL;
use crate::source::{Freedom, Known, Parameters, Prior};
use crate::task::Task;

/// A known source, as its catalogue has it.
pub struct Given<'a> {
    pub parameters: Parameters,
    /// For a disk or a template: the fluxes and the pixel that [`Image::new`] takes.
    pub image: Option<(&'a [f32], f64)>,
    /// Of priors about the spectrum's parameters and the position. 0 holds one, and infinity frees it.
    pub sigmas: [f64; SPECTRAL],
    pub position_sigma: f64,
    /// As in [`Known`].
    pub is_blended: bool,
    pub chooses_form: bool,
}

impl Given<'_> {
    fn is_usable(&self) -> bool {
        let Parameters { spectrum, widening, shape, .. } = self.parameters;
        let mut numbers = spectrum.values().into_iter().chain([spectrum.pivot, widening, shape.width()]);
        numbers.all(f64::is_finite)
            && self.sigmas.iter().chain([&self.position_sigma]).all(|&sigma| sigma >= 0.0)
    }

    fn freedom(&self) -> Freedom {
        let (means, moves) =
            (self.parameters.spectrum.values(), self.position_sigma > 0.0 && self.image.is_none());
        let prior = |k: usize| match self.sigmas[k] {
            0.0 => Prior::HELD,
            f64::INFINITY => Prior::FLAT,
            sigma => Prior::normal((means[k], sigma)),
        };
        Freedom {
            spectrum: std::array::from_fn(prior),
            shift: (!moves).then_some(0.0),
            anchor: moves.then_some((self.parameters.position, self.position_sigma)),
            widening: false,
        }
    }
}

impl Model {
    /// The sources that a search or a fit starts from. They are numbered in this order.
    pub fn set_known(&mut self, psf: &Psf, given: &[Given], task: &Task) -> Result<()> {
        require(self.sources.is_empty(), "the model has been fitted already")?;
        require(given.iter().all(Given::is_usable), "a known source has an impossible parameter")?;
        let blurred = |one: &Given| {
            task.check()?;
            let image = |(fluxes, pixel)| {
                Image::new((one.parameters.position, pixel), fluxes, psf, &self.channels, &self.edges)
            };
            one.image.map(image).transpose()
        };
        let images: Vec<Option<Image>> =
            given.par_iter().with_max_len(1).map(blurred).collect::<Result<_>>()?;
        (self.known, self.images) = (vec![], vec![]);
        for (number, (one, image)) in given.iter().zip(images).enumerate() {
            let shape = image.as_ref().map_or(one.parameters.shape, |image| image.shape(self.images.len()));
            self.images.extend(image.map(Arc::new));
            let known = Known {
                number,
                freedom: one.freedom(),
                is_blended: one.is_blended,
                chooses_form: one.chooses_form,
            };
            self.known.push((Parameters { shape, ..one.parameters }, known));
        }
        Ok(())
    }
}
