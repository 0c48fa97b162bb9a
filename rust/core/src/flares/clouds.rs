//! With no diffuse model, a usual sky lacks the cores of gas clouds. A flare then has to fit better than one of those.

use rayon::prelude::*;

use super::chance::Chance;
use super::events::span_of;
use super::exposure::Fraction;
use super::pool::Pool;
use super::sample::Sample;
use super::scan::Peak;
use super::{Baseline, Observation, Window};
use crate::background::latitude;
use crate::error::Result;
use crate::fitting::{Patch, cloud_spectrum};
use crate::source::{Parameters, Shape};
use crate::task::Task;
use crate::tuning::{BEYOND_CLOUDS, CLOUD_MARGIN, GALACTIC_LATITUDE};

/// The chance peaks above the usual threshold.
const USUAL_CHANCE: f64 = 0.05;

/// The peaks that stay above their window's threshold when a steady cloud of gas may have given them.
pub fn beyond_clouds(
    observation: &Observation,
    windows: &[Window],
    peaks: Vec<Peak>,
    chances: &[Chance],
    min_ts: &[f64],
    task: &Task,
) -> Result<Vec<Peak>> {
    let lowered = |peak: Peak| {
        let is_doubted = windows[peak.window].baseline == Baseline::Model
            && !observation.model.background.is_modelled_at(peak.source.position);
        // A cloud is no likelier in a wide search than in a narrow one, so its cost follows the threshold.
        let cost = (chances[peak.window].threshold(USUAL_CHANCE) - CLOUD_MARGIN).max(0.0);
        let ts = if is_doubted {
            gain_over_cloud(observation, windows, &peak, cost).clamp(least_ts(&peak), peak.ts)
        } else {
            peak.ts
        };
        task.check().map(|()| Peak { ts, ..peak })
    };
    let peaks: Vec<Peak> = peaks.into_par_iter().map(lowered).collect::<Result<_>>()?;
    Ok(peaks.into_iter().filter(|peak| peak.ts > min_ts[peak.window]).collect())
}

/// However well a cloud fits, none is bright enough to account for more than the rest of a peak's TS.
fn least_ts(peak: &Peak) -> f64 {
    let in_plane = (-(latitude(peak.source.position) / GALACTIC_LATITUDE).powi(2)).exp();
    let [off, on] = BEYOND_CLOUDS;
    peak.ts * (off + (on - off) * in_plane)
}

/// In TS, of a flare in the peak's slice over a cloud at all times, which has this cost for being there at all.
fn gain_over_cloud(observation: &Observation, windows: &[Window], peak: &Peak, cost: f64) -> f64 {
    let (model, window, mut pool) = (observation.model, &windows[peak.window], Pool::default());
    let (position, [start, stop]) = (peak.source.position, span_of(windows, peak));
    let fraction =
        Fraction::exact(window.around(position).fraction(&window.timeline.slice(peak.slice)).value);
    let aperture = model.aperture(peak.source.ball(0.0), Shape::Point);
    pool.gather(observation, aperture.ball, None);
    let photons = pool.photons.iter().filter(|photon| (start..stop).contains(&photon.time));
    let sample = Sample::new(observation, &aperture, &pool, photons, |photon| photon.density);
    let log_l = |source: Parameters| {
        fraction
            .profile(&sample.ratios(&source), aperture.expected(&model.channels, &source), 0.0)
            .best()
            .log_l
    };
    // A flare may have the spectrum of gas, too.
    let flare = log_l(peak.source).max(log_l(Parameters::point(position, cloud_spectrum(&model.channels))));
    // What the weights and brighter neighbours took from the peak's TS, they take from the cloud's.
    let cloud = Patch::default().cloud_log_l(observation.sky, model, position);
    peak.ts - (peak.ts * cloud / flare.max(1e-9) - cost).max(0.0)
}
