//! A fitted model as plain numbers, so that another process can carry on from it.

use super::Model;
use crate::error::{Result, require};
use crate::index::Sky;
use crate::neighbours::Neighbours;
use crate::source::{Footprint, Parameters, Shape, Source, Spectrum};
use crate::sphere::Vector;
use crate::task::Task;

/// The numbers in one set of [`Parameters`], and in a source before its values by channel and by bin.
const PARAMETERS: usize = 10;
const HEAD: usize = 2 * PARAMETERS + 7;

fn numbers(parameters: &Parameters) -> [f64; PARAMETERS] {
    let Parameters { position: [x, y, z], spectrum, widening, shape } = *parameters;
    let [ln_norm, index, beta, exp_index] = spectrum.values();
    [x, y, z, ln_norm, index, beta, exp_index, spectrum.pivot, widening, shape.width()]
}

/// A known source has the shape that it was given.
fn parameters(numbers: &[f64], given: Option<Shape>) -> Parameters {
    let [x, y, z, ln_norm, index, beta, exp_index, pivot, widening, width] =
        std::array::from_fn(|k| numbers[k]);
    let spectrum = Spectrum { ln_norm, index, beta, exp_index, pivot };
    Parameters { position: [x, y, z], spectrum, widening, shape: given.unwrap_or(Shape::gaussian(width)) }
}

fn record(source: &Source) -> impl Iterator<Item = f64> {
    let Source {
        parameters,
        footprint,
        ts,
        photons,
        information,
        r95,
        ts_extension,
        known,
        is_converged,
        ..
    } = source;
    let (ts_extension, known) =
        (ts_extension.unwrap_or(f64::NAN), known.map_or(-1.0, |known| known.number as f64));
    let rest = [footprint.wings.into(), *ts, *photons, *r95, ts_extension, known, (*is_converged).into()];
    let head = numbers(parameters).into_iter().chain(numbers(&footprint.parameters)).chain(rest);
    head.chain(footprint.counts.iter().chain(information).copied().map(f64::from))
}

impl Model {
    /// The sources, one record after another.
    pub fn source_records(&self) -> Vec<f64> {
        self.sources.iter().flat_map(record).collect()
    }

    fn source_from(&self, record: &[f64]) -> Source {
        let [wings, ts, photons, r95, ts_extension, known, converged] =
            std::array::from_fn(|k| record[2 * PARAMETERS + k]);
        let mut counts: Vec<f32> = record[HEAD..].iter().map(|&count| count as f32).collect();
        let given = self.known.get(known as usize).filter(|_| known >= 0.0);
        let shape = given.map(|given| given.0.shape);
        Source {
            parameters: parameters(record, shape),
            information: counts.split_off(self.channels.count()),
            footprint: Footprint {
                parameters: parameters(&record[PARAMETERS..], shape),
                counts,
                wings: wings as f32,
            },
            ts,
            photons,
            r95,
            ts_extension: (!ts_extension.is_nan()).then_some(ts_extension),
            known: given.map(|given| given.1),
            is_converged: converged > 0.0,
            surroundings: None,
        }
    }

    /// Take the background of a model that was fitted to the same photons.
    pub fn restore_background(&mut self, state: &[f32]) -> Result<()> {
        self.background.set_state(state)?;
        self.look_up_background();
        Ok(())
    }

    /// Take its sources too. The two must have been given the same known ones.
    pub fn restore(&mut self, sky: &Sky, background: &[f32], sources: &[f64], task: &Task) -> Result<()> {
        self.check(sky)?;
        let length = HEAD + self.channels.count() + self.channels.bins;
        require(sources.len().is_multiple_of(length), "the saved sources are of another model")?;
        self.restore_background(background)?;
        self.sources = sources.chunks(length).map(|record| self.source_from(record)).collect();
        if sky.counts.is_some() { self.add_all_sources(sky, task) } else { self.look_up_sources(sky, task) }
    }

    /// List only the sources within a chord of some places. The rest stay in the photons' densities.
    pub fn keep_near(&mut self, places: &[Vector], chord: f64) -> Result<()> {
        let places = Neighbours::among(places)?;
        self.sources.retain(|source| !places.within(source.parameters.position, chord).is_empty());
        Ok(())
    }
}
