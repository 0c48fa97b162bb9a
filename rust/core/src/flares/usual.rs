//! The sky as it usually is, for photons that were not fitted: known sources at their own fluxes.
//!
//! Only the diffuse background comes from the photons. So an excess that lasts all their time is a flare too, and
//! the errors of the model no longer cancel between one time and another.

use std::sync::Arc;

use rayon::prelude::*;

use super::events::deblend;
use super::exposure::Exposure;
use super::sample::Sample;
use super::scan::{Request, scan};
use super::timeline::{GoodTime, Slices, Timeline};
use super::{Baseline, Observation, Window};
use crate::background::Detail;
use crate::error::Result;
use crate::fitting::Patch;
use crate::index::Sky;
use crate::model::{Change, Model};
use crate::scan::Grid;
use crate::source::{Footprint, Freedom, Known, Parameters, Source};
use crate::task::Task;
use crate::tuning::{ADMIT_TS, CLUMP_FACTOR, MODELLED_FACTOR, SHARED_SIGMAS};

/// The estimates of the background that follow each change of the sources. Each divides the photons anew.
const ESTIMATES: [Detail; 2] = [Detail::Broad, Detail::Fine];
/// The flares and the background are fitted in turns at most so many times, and until no flare changes by so many σ.
const MOST_ROUNDS: usize = 6;
const SETTLED_SIGMAS: f64 = 0.7;
/// All the photons' times lie within so many seconds of 0.
const EVER: f64 = 1e12;

impl Model {
    /// This model's known sources as they were given, over the background of these photons. Any flare on the
    /// grid is kept out of that background.
    pub fn usual_sky(
        &self,
        sky: &Sky,
        energies: &[&[f32]],
        times: &[&[f64]],
        grid: &Grid,
        task: &Task,
    ) -> Result<Self> {
        let mut model = self.blank_for(sky, energies, true)?;
        model.sources =
            self.known.iter().map(|&(parameters, known)| self.as_given(parameters, Some(known))).collect();
        model.sources.sort_by(|a, b| b.photons.total_cmp(&a.photons));
        model.estimate_background(sky, Detail::Broad, task)?;
        model.look_up_sources(sky, task)?;
        model.estimate_in_turns(sky, task)?;
        let mut flares = excesses(&Observation::new(sky, &model, times)?, grid, task)?;
        let (known, mut held) = (model.photons.sources.clone(), vec![None; flares.len()]);
        for round in 0..=MOST_ROUNDS {
            let footprints = flares.iter().map(|flare| Some(self.as_given(flare.kept_out(), None).footprint));
            let changes: Vec<Change> =
                held.into_iter().zip(footprints).map(|(old, new)| [old, new]).collect();
            model.apply(sky, &changes, task)?;
            held = changes.into_iter().map(|[_, new]| new).collect();
            // The first fits have only the trial spectrum.
            if round > 0 {
                model.estimate_in_turns(sky, task)?;
            }
            let fit = |(flare, held): (&Excess, &Option<_>)| {
                task.check().map(|()| flare.refitted(sky, &model, held.as_ref()))
            };
            let fitted: Vec<_> = flares.par_iter().zip(&held).map(fit).collect::<Result<_>>()?;
            if round > 0 && fitted.iter().zip(&flares).all(|(new, old)| new.agrees_with(old)) {
                break;
            }
            flares = fitted;
        }
        model.photons.sources = known;
        Ok(model)
    }

    fn as_given(&self, parameters: Parameters, known: Option<Known>) -> Source {
        let mut source =
            Source::unfitted(parameters, self.channels.counts(&parameters), self.channels.bins, known);
        // As for a fitted source whose background has no more photons than itself.
        source.footprint.wings =
            ((0.5 * source.photons.sqrt()).powf(0.3) as f32).clamp(Footprint::CORE, Footprint::MOST_WINGS);
        source
    }

    fn estimate_in_turns(&mut self, sky: &Sky, task: &Task) -> Result<()> {
        ESTIMATES.into_iter().try_for_each(|detail| self.estimate_background(sky, detail, task))
    }
}

/// What the photons of all their time hold above the model at one place, as a steady source.
struct Excess {
    source: Parameters,
    sigmas: f64,
}

impl Excess {
    fn agrees_with(&self, other: &Self) -> bool {
        (self.sigmas - other.sigmas).abs() < SETTLED_SIGMAS
    }

    /// `held` is what the model's photons have of it.
    fn refitted(&self, sky: &Sky, model: &Model, held: Option<&Footprint>) -> Self {
        let mut patch = Patch::default();
        patch.gather(sky, model, &self.source, held, 0.0);
        patch.likelihood.reset_weights(&model.channels);
        let fitted = patch.likelihood.fit(&model.channels, &self.source, Freedom::POWER_LAW.with_shift(0.0));
        Self { source: fitted.parameters, sigmas: fitted.ts().max(0.0).sqrt() }
    }

    /// The part that the background must not have.
    fn kept_out(&self) -> Parameters {
        // Far above the threshold its TS decides nothing, and its flux is better with none shared.
        let shared = SHARED_SIGMAS * (2.0 * SHARED_SIGMAS / self.sigmas).min(1.0).powi(2);
        self.source.times((1.0 - shared / self.sigmas).max(1e-3))
    }
}

fn excesses(observation: &Observation, grid: &Grid, task: &Task) -> Result<Vec<Excess>> {
    let always = Slices::Listed(std::iter::once(0..1).collect());
    let timeline = Timeline::new(&[-EVER, EVER], always, Arc::new(GoodTime::new(&[[-EVER, EVER]])?))?;
    let windows = [Window { timeline, exposure: Exposure::GoodTime, baseline: Baseline::Model }];
    let request = Request { window: &windows[0], slices: 0..1, min_ts: ADMIT_TS, scrambles: 0 };
    let peaks = scan(observation, grid, &[request], task)?.peaks.into_iter().map(|(_, peak)| peak);
    let peaks = deblend(observation, &windows, peaks.collect(), &[ADMIT_TS], task)?;
    Ok(peaks.iter().map(|peak| Excess { source: peak.source, sigmas: peak.ts.sqrt() }).collect())
}

/// The log-likelihood of an excess in a slice with this fraction of the exposure, with weights that allow for the
/// errors of the background and of the known sources.
pub(super) fn weighted_log_l(
    observation: &Observation,
    sample: Sample,
    excess: &Parameters,
    fraction: f64,
) -> f64 {
    let (model, mut patch) = (observation.model, Patch::default());
    patch.gather(observation.sky, model, excess, None, 0.0);
    let caution =
        if model.background.is_modelled_at(excess.position) { MODELLED_FACTOR } else { CLUMP_FACTOR };
    patch.weigh(model, &excess.times(fraction), true, caution);
    // Over the Poisson variance, that of the model's error grows with the photons.
    let in_slice = |weight: &f64| (1.0 + fraction * (weight.recip() - 1.0)).recip();
    sample.weighted_log_l(excess, fraction, patch.likelihood.weights.iter().map(in_slice).collect())
}
