//! The numbers that are reported of a flare.

use rayon::prelude::*;

use super::events::{Event, WINGS, core_ball, is_same_place, span_of};
use super::exposure::{Fraction, Local};
use super::interval::Series;
use super::pool::{Photon, Pool, Rival};
use super::sample::Sample;
use super::scan::Peak;
use super::timeline::{Slices, meet};
use super::width::widen;
use super::{Baseline, Observation, Window};
use crate::error::Result;
use crate::index::Ball;
use crate::likelihood::{Aperture, Fitted};
use crate::neighbours::Neighbours;
use crate::optimise::Ellipse;
use crate::scan::Scratch;
use crate::source::spectrum::{INDEX, NORM};
use crate::source::{Footprint, Freedom, Parameters, Shape};
use crate::sphere::{Vector, chord};
use crate::task::Task;
use crate::tuning::{FITTED_TS, SAME_PLACE};

/// The bins of a flare's own light curve, which is centred on it. Each lasts half as long as the flare.
pub const CURVE_BINS: usize = 24;
/// Against a model, a flare is taken to fill its slices unless a shorter interval gains this much log-likelihood.
const INTERVAL_GAIN: f64 = 9.0;

/// The source of the steady model at a flare's position.
#[derive(Clone, Copy)]
pub struct Host {
    pub number: usize,
    /// From the photons of other times. It is low where the source is only the flare's own trace.
    pub ts: f64,
}

pub struct Flare {
    pub peak: Peak,
    /// All that the position gave during the flare, the host's part included.
    pub source: Parameters,
    /// Of (ln_norm, index).
    pub covariance: [[f64; 2]; 2],
    pub ellipse: Ellipse,
    pub span: [f64; 2],
    /// That of all its slices.
    slices: [f64; 2],
    /// Over the time-averaged model.
    pub ts: f64,
    /// The fraction of the exposure, as known beforehand.
    pub fraction: Fraction,
    /// The photons above the time-averaged model, over the whole sky.
    pub excess: f64,
    pub covering: usize,
    pub extension: f64,
    pub ts_extension: f64,
    pub host: Option<Host>,
    pub is_rough: bool,
    /// Factors on `source`, with their errors; NaN where there is no exposure.
    pub curve: [[f64; 2]; CURVE_BINS],
}

/// The flares of these events, in their order. Those that the fits show to repeat an earlier one are left out.
pub fn measure(
    observation: &Observation,
    windows: &[Window],
    events: &[Event],
    task: &Task,
) -> Result<Vec<Flare>> {
    let steady = observation.model.neighbours()?;
    let pools = Scratch::<Pool>::default();
    task.begin(2 * events.len());
    let rivals: Vec<Rival> = events.iter().map(|event| as_rival(observation, windows, &event.best)).collect();
    let reach = WINGS * observation.model.channels.widest();
    let beside = |peak: &Peak, counts: &dyn Fn(usize) -> bool| -> Vec<&Rival> {
        let is_near = |other: &Peak| {
            let gap = chord(other.source.position, peak.source.position);
            gap < reach && !is_same_place(gap, [other.r95, peak.r95])
        };
        (0..events.len()).filter(|&k| counts(k) && is_near(&events[k].best)).map(|k| &rivals[k]).collect()
    };
    let width = |Event { best, .. }: &Event| {
        let (local, near) = (windows[best.window].around(best.source.position), beside(best, &|_| true));
        task.step().map(|()| pools.with(|pool| widen(observation, &local, best, &near, pool)))
    };
    let widths: Vec<(f64, f64)> = events.par_iter().with_max_len(1).map(width).collect::<Result<_>>()?;
    let described = |(event, &width): (&Event, &(f64, f64))| {
        let near = beside(&event.best, &|k| widths[k].0 == 0.0);
        task.step()
            .map(|()| pools.with(|pool| describe(observation, windows, &steady, event, width, &near, pool)))
    };
    let flares: Vec<Option<Flare>> =
        events.par_iter().zip(&widths).with_max_len(1).map(described).collect::<Result<_>>()?;
    let mut kept: Vec<Flare> = vec![];
    for flare in flares.into_iter().flatten() {
        let repeats = |other: &Flare| {
            let gap = chord(other.source.position, flare.source.position);
            let errors = [other.ellipse.radius(), flare.ellipse.radius()];
            if other.extension > 0.0 && flare.extension > 0.0 {
                gap < 3.0 * (other.extension + flare.extension)
                    && meet(span_of(windows, &other.peak), span_of(windows, &flare.peak))
            } else {
                meet(other.slices, flare.slices) && is_same_place(gap, errors)
            }
        };
        if !kept.iter().any(repeats) {
            kept.push(flare);
        }
    }
    Ok(kept)
}

fn as_rival(observation: &Observation, windows: &[Window], peak: &Peak) -> Rival {
    let counts = observation.model.channels.counts(&peak.source);
    let footprint = Footprint { parameters: peak.source, counts, wings: Footprint::MOST_WINGS };
    Rival { footprint, span: span_of(windows, peak) }
}

fn whole(photon: &Photon) -> f32 {
    photon.density
}

fn describe(
    observation: &Observation,
    windows: &[Window],
    steady: &Neighbours,
    event: &Event,
    (extension, ts_extension): (f64, f64),
    rivals: &[&Rival],
    pool: &mut Pool,
) -> Option<Flare> {
    let (model, peak) = (observation.model, event.best);
    let local = windows[peak.window].around(peak.source.position);
    let aperture = model.aperture(core_ball(&peak, peak.r95), Shape::Point);
    pool.gather(observation, aperture.ball, None);
    pool.add_rivals(observation, rivals);
    pool.sort_by_time();
    let (span, excess) = settle(observation, &local, event, &aperture, pool)?;
    let (fraction, source) = (local.between(span), excess.parameters);
    let mut sample = Sample::new(observation, &aperture, pool, pool.during(span), whole);
    let ((position, ellipse), ratios) = (sample.locate(&excess, fraction.value), sample.ratios(&source));
    let all = local.window.baseline.expected(pool.photons.len(), &ratios);
    let best = fraction.profile(&ratios, aperture.expected(&model.channels, &source), all).best();
    let covers = pool.holds(Ball::covering(source.position));
    let covering = pool.during(span).iter().filter(|photon| covers(photon)).count();

    let number = host_of(observation, local.window.baseline, steady, position, ellipse.radius());
    if let Some(k) = number {
        pool.gather(observation, aperture.ball, Some(&model.sources[k].footprint));
        pool.add_rivals(observation, rivals);
        pool.sort_by_time();
    }
    let (rest, expected) = (pool.rest(), |source: &Parameters| aperture.expected(&model.channels, source));
    let against_rest =
        |photons: &[Photon]| Sample::new(observation, &aperture, pool, photons, |photon| photon.rest);
    let host = number.map(|number| {
        let (host, reach) = (model.sources[number].parameters, event.span);
        let other_times = [[f64::MIN, reach[0].min(span[0])], [reach[1].max(span[1]), f64::MAX]];
        let ratios = other_times.map(|span| against_rest(pool.during(span)).ratios(&host)).concat();
        let fraction = 1.0 - local.between([other_times[0][1], other_times[1][0]]).value;
        Host {
            number,
            ts: 2.0 * Fraction::exact(fraction).profile(&ratios, expected(&host), rest).best().log_l,
        }
    });
    let mut sample = against_rest(pool.during(span));
    let total = sample.fit(&source, fraction.value, Freedom::POWER_LAW.with_shift(0.0))?;
    let errors = sample.covariance(&total);
    let step = (span[1] - span[0]) / 2.0;
    let curve = std::array::from_fn(|bin| {
        let bin = [0.0, 1.0].map(|end| span[0] + step * (bin as f64 + end + 1.0 - CURVE_BINS as f64 / 2.0));
        let (ratios, fraction) =
            (against_rest(pool.during(bin)).ratios(&total.parameters), local.between(bin));
        let profile = Fraction::exact(fraction.value).profile(&ratios, expected(&total.parameters), rest);
        let best = profile.best();
        if fraction.value > 0.0 { [best.amplitude, profile.error(&best)] } else { [f64::NAN; 2] }
    });
    let all_sky: f32 = model.channels.counts(&source).iter().sum();
    Some(Flare {
        peak,
        source: Parameters { position, ..total.parameters },
        covariance: [NORM, INDEX].map(|i| [NORM, INDEX].map(|j| errors[i][j])),
        ellipse,
        span,
        slices: event.span,
        ts: 2.0 * best.log_l,
        fraction,
        excess: f64::from(all_sky) * fraction.value * best.amplitude * best.scale,
        covering,
        extension,
        ts_extension,
        host,
        is_rough: local.is_rough(),
        curve,
    })
}

/// The number of the model's source that a flare with this error radius belongs to.
fn host_of(
    observation: &Observation,
    baseline: Baseline,
    steady: &Neighbours,
    position: Vector,
    r95: f64,
) -> Option<usize> {
    let sources = &observation.model.sources;
    let near =
        steady.nearest(position, 8).into_iter().filter(|&(k, gap)| is_same_place(gap, [r95, sources[k].r95]));
    if baseline == Baseline::Mean {
        // A known source that these photons do not show is no host.
        return near.map(|pair| pair.0).find(|&k| sources[k].ts > FITTED_TS);
    }
    // A bright source is likelier to give a flare that can be seen, and a wide one gives none.
    let ln_odds =
        |&(k, gap): &(usize, f64)| sources[k].photons.ln() - 3.0 * (gap / r95.max(SAME_PLACE)).powi(2);
    let compact = near.filter(|&(k, _)| sources[k].parameters.shape.width() < SAME_PLACE);
    compact.max_by(|a, b| ln_odds(a).total_cmp(&ln_odds(b))).map(|pair| pair.0)
}

/// Fit the source and its interval in turns, on a pool that is sorted by time.
fn settle(
    observation: &Observation,
    local: &Local,
    event: &Event,
    aperture: &Aperture,
    pool: &Pool,
) -> Option<([f64; 2], Fitted)> {
    let (timeline, peak) = (&local.window.timeline, &event.best);
    let fit = |span: [f64; 2], start: &Parameters| {
        let mut sample = Sample::new(observation, aperture, pool, pool.during(span), whole);
        let (ratios, fraction) = (sample.ratios(start), local.between(span));
        let scale = fraction
            .profile(
                &ratios,
                aperture.expected(&observation.model.channels, start),
                local.window.baseline.expected(pool.photons.len(), &ratios),
            )
            .best()
            .scale;
        let start = Parameters { position: peak.source.position, ..*start };
        sample.fit(&start, fraction.value * scale, Freedom::POWER_LAW.with_shift(2.0 * peak.r95))
    };
    let mut span = timeline.span(&timeline.slice(peak.slice));
    let (slice, mut fitted) = (local.between(span).value, fit(span, &peak.source)?);
    // A flare may begin and end in the bins beside its slices.
    let margin = if matches!(timeline.slices, Slices::Pairs) { (span[1] - span[0]) / 2.0 } else { 0.0 };
    let reach = [
        (event.span[0] - margin).max(timeline.edges[0]),
        (event.span[1] + margin).min(timeline.edges[timeline.bins()]),
    ];
    let (photons, holds) = (pool.during(reach), pool.holds(aperture.ball));
    let inner = photons.iter().filter(|photon| holds(photon)).map(|photon| photon.time);
    let times: Vec<f64> = [reach[0]].into_iter().chain(inner).chain([reach[1]]).collect();
    let (clock, sample) = (local.clock(&times), Sample::new(observation, aperture, pool, photons, whole));
    for _ in 0..2 {
        let (ratios, expected) = (
            sample.ratios(&fitted.parameters),
            aperture.expected(&observation.model.channels, &fitted.parameters),
        );
        let Some(better) = (Series { times: &times, clock: &clock, ratios: &ratios, expected }).best(slice)
        else {
            break;
        };
        let Some(refitted) = fit(better, &fitted.parameters) else { break };
        (span, fitted) = (better, refitted);
    }
    if local.window.baseline == Baseline::Model {
        let good = local.window.timeline.good_time.span();
        let slices = [event.span[0].max(good[0]), event.span[1].min(good[1])];
        if let Some(whole) =
            fit(slices, &peak.source).filter(|whole| whole.log_l > fitted.log_l - INTERVAL_GAIN)
        {
            return Some((slices, whole));
        }
    }
    Some((span, fitted))
}
