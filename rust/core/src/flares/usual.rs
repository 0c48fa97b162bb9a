//! The sky as it usually is, for photons that were not fitted: known sources at their own fluxes.
//!
//! Only the diffuse background comes from the photons. So an excess that lasts all their time is a flare too, and
//! the errors of the model no longer cancel between one time and another.

use std::sync::Arc;

use super::events::deblend;
use super::exposure::Exposure;
use super::pool::Pool;
use super::sample::Sample;
use super::scan::{Request, scan};
use super::timeline::{GoodTime, Slices, Timeline};
use super::{Baseline, Observation, Window};
use crate::background::Detail;
use crate::error::Result;
use crate::fitting::Patch;
use crate::index::Sky;
use crate::model::Model;
use crate::scan::Grid;
use crate::source::{Footprint, Freedom, Known, Parameters, Shape, Source};
use crate::task::Task;
use crate::tuning::{ADMIT_TS, CLUMP_FACTOR};

/// The estimates of the background that follow each change of the sources. Each divides the photons anew.
const ESTIMATES: [Detail; 2] = [Detail::Broad, Detail::Fine];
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
        model.estimate_under_sources(sky, task)?;
        let (flares, count) =
            (excesses(&Observation::new(sky, &model, times)?, grid, task)?, model.sources.len());
        model.sources.extend(flares.into_iter().map(|flare| self.as_given(flare, None)));
        model.estimate_under_sources(sky, task)?;
        model.sources.truncate(count);
        model.look_up_sources(sky, task)?;
        Ok(model)
    }

    fn as_given(&self, parameters: Parameters, known: Option<Known>) -> Source {
        let mut source =
            Source::unfitted(parameters, self.channels.counts(&parameters), self.channels.bins, known);
        // As for a fitted source whose background has no more photons than itself.
        source.footprint.wings = ((0.5 * source.photons.sqrt()).powf(0.3) as f32).clamp(Footprint::CORE, 6.0);
        source
    }

    fn estimate_under_sources(&mut self, sky: &Sky, task: &Task) -> Result<()> {
        self.look_up_sources(sky, task)?;
        ESTIMATES.into_iter().try_for_each(|detail| self.estimate_background(sky, detail, task))
    }
}

/// What the photons of all their time hold above the model, as steady sources.
fn excesses(observation: &Observation, grid: &Grid, task: &Task) -> Result<Vec<Parameters>> {
    let always = Slices::Listed(std::iter::once(0..1).collect());
    let timeline = Timeline::new(&[-EVER, EVER], always, Arc::new(GoodTime::new(&[[-EVER, EVER]])?))?;
    let windows = [Window { timeline, exposure: Exposure::GoodTime, baseline: Baseline::Model }];
    let request = Request { window: &windows[0], slices: 0..1, min_ts: ADMIT_TS, scrambles: 0 };
    let peaks = scan(observation, grid, &[request], task)?.peaks.into_iter().map(|(_, peak)| peak);
    let mut pool = Pool::default();
    let mut fitted = |start: Parameters| {
        let aperture = observation.model.aperture(start.ball(0.0), Shape::Point);
        pool.gather(observation, aperture.ball, None);
        let mut sample = Sample::new(observation, &aperture, &pool, &pool.photons, |photon| photon.density);
        sample.fit(&start, 1.0, Freedom::POWER_LAW.with_shift(0.0)).map_or(start, |fitted| fitted.parameters)
    };
    let peaks = deblend(observation, &windows, peaks.collect(), &[ADMIT_TS], task)?;
    peaks.into_iter().map(|peak| task.check().map(|()| fitted(peak.source))).collect()
}

/// By energy bin, the weights that allow for the errors of the background and of the known sources, for an excess
/// in a slice with this fraction of the exposure.
pub(super) fn weights(observation: &Observation, excess: &Parameters, fraction: f64) -> Vec<f64> {
    let (model, mut patch) = (observation.model, Patch::default());
    patch.gather(observation.sky, model, excess, None, 0.0);
    let caution = if model.background.is_modelled_at(excess.position) { 1.0 } else { CLUMP_FACTOR };
    patch.weigh(model, &excess.times(fraction), true, caution);
    // Over the Poisson variance, that of the model's error grows with the photons.
    patch.likelihood.weights.iter().map(|weight| (1.0 + fraction * (weight.recip() - 1.0)).recip()).collect()
}
