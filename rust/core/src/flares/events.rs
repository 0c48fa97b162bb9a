//! From peaks to flares: one for each, however many slices and positions saw it.

use rayon::prelude::*;

use super::chance::Chance;
use super::exposure::Fraction;
use super::pool::Pool;
use super::sample::Sample;
use super::scan::Peak;
use super::timeline::{Slices, meet};
use super::{Observation, Window};
use crate::error::Result;
use crate::index::Ball;
use crate::neighbours::Neighbours;
use crate::scan::Scratch;
use crate::source::{Freedom, Parameters, Shape};
use crate::sphere::chord;
use crate::task::Task;
use crate::tuning::{LULL, SAME_ERRORS, SAME_PLACE, WING_MARGIN};

/// A peak's wings are allowed for out to so many times the radius of the widest photons.
pub(super) const WINGS: f64 = 2.0;

/// The peaks of one flare.
pub struct Event {
    /// The one that chance is least likely to give.
    pub best: Peak,
    /// From the start of the first slice to the stop of the last.
    pub span: [f64; 2],
}

pub fn is_same_place(gap: f64, errors: [f64; 2]) -> bool {
    gap < SAME_PLACE.max(SAME_ERRORS * errors[0].hypot(errors[1]))
}

pub fn core_ball(peak: &Peak, pad: f64) -> Ball {
    peak.source.ball(pad)
}

pub fn span_of(windows: &[Window], peak: &Peak) -> [f64; 2] {
    let timeline = &windows[peak.window].timeline;
    timeline.span(&timeline.slice(peak.slice))
}

/// The peaks that stay above their window's threshold once the higher ones of their slice are background.
/// One that has neighbours there is fitted against them, with a free index.
pub fn deblend(
    observation: &Observation,
    windows: &[Window],
    mut peaks: Vec<Peak>,
    min_ts: &[f64],
    task: &Task,
) -> Result<Vec<Peak>> {
    peaks.sort_by(|a, b| (a.window, a.slice).cmp(&(b.window, b.slice)).then(b.ts.total_cmp(&a.ts)));
    let slices: Vec<&[Peak]> = peaks.chunk_by(|a, b| (a.window, a.slice) == (b.window, b.slice)).collect();
    let reach = WINGS * observation.model.channels.widest();
    let pools = Scratch::<Pool>::default();
    let thin_out = |peaks: &[Peak], pool: &mut Pool| {
        let mut kept: Vec<Peak> = vec![];
        for peak in peaks {
            task.check()?;
            let gap = |other: &Peak| chord(other.source.position, peak.source.position);
            if kept.iter().any(|other| gap(other) < other.r95.hypot(peak.r95)) {
                continue;
            }
            let mut peak = *peak;
            if peaks.iter().filter(|other| gap(other) < reach).count() > 1 {
                let rivals: Vec<_> =
                    kept.iter().filter(|other| gap(other) < reach).map(|other| other.source).collect();
                (peak.ts, peak.source) = against(observation, windows, &peak, &rivals, pool);
            }
            if peak.ts > min_ts[peak.window] {
                kept.push(peak);
            }
        }
        task.step().map(|()| kept)
    };
    task.begin(slices.len());
    let kept: Vec<_> =
        slices.par_iter().map(|peaks| pools.with(|pool| thin_out(peaks, pool))).collect::<Result<_>>()?;
    Ok(kept.concat())
}

/// A peak's TS with its rivals in the background, and its fit with a free index.
fn against(
    observation: &Observation,
    windows: &[Window],
    peak: &Peak,
    rivals: &[Parameters],
    pool: &mut Pool,
) -> (f64, Parameters) {
    let ([start, stop], window) = (span_of(windows, peak), &windows[peak.window]);
    let fraction =
        peak.scale * window.around(peak.source.position).fraction(&window.timeline.slice(peak.slice)).value;
    let aperture = observation.model.aperture(core_ball(peak, 0.0), Shape::Point);
    pool.gather(observation, aperture.ball, None);
    let photons = pool.photons.iter().filter(|photon| (start..stop).contains(&photon.time));
    let mut sample = Sample::new(observation, &aperture, pool, photons, |photon| photon.density);
    let expected = aperture.expected(&observation.model.channels, &peak.source);
    let log_l = |sample: &Sample| {
        Fraction::exact(fraction).profile(&sample.ratios(&peak.source), expected, 0.0).best().log_l
    };
    let alone = log_l(&sample);
    rivals.iter().for_each(|rival| sample.add_to_background(&rival.times(WING_MARGIN)));
    let fitted = sample.fit(&peak.source, fraction, Freedom::POWER_LAW.with_shift(0.0));
    let kept = if alone > 0.0 { (log_l(&sample) / alone).min(1.0) } else { 1.0 };
    (peak.ts * kept, fitted.map_or(peak.source, |fitted| fitted.parameters))
}

/// Join the peaks of each place that overlap in time or have no lull between them.
pub fn group(
    observation: &Observation,
    windows: &[Window],
    chances: &[Chance],
    mut peaks: Vec<Peak>,
    task: &Task,
) -> Result<Vec<Event>> {
    let rarity = |peak: &Peak| -chances[peak.window].ln_peaks_above(peak.ts);
    peaks.sort_by(|a, b| rarity(b).total_cmp(&rarity(a)));
    let tree = Neighbours::among(&peaks.iter().map(|peak| peak.source.position).collect::<Vec<_>>())?;
    let widest = peaks.iter().map(|peak| peak.r95).fold(SAME_PLACE, f64::max);
    let (mut taken, mut places) = (vec![false; peaks.len()], vec![]);
    for (k, leader) in peaks.iter().enumerate() {
        if !taken[k] {
            let mut members: Vec<usize> =
                (tree.within(leader.source.position, 2.0 * SAME_ERRORS * widest).into_iter())
                    .filter(|&(j, gap)| !taken[j] && is_same_place(gap, [leader.r95, peaks[j].r95]))
                    .map(|(j, _)| j)
                    .collect();
            members.sort_unstable();
            members.iter().for_each(|&j| taken[j] = true);
            places.push(members.into_iter().map(|j| peaks[j]).collect::<Vec<_>>());
        }
    }
    let pools = Scratch::<Pool>::default();
    task.begin(places.len());
    let each = places.par_iter().map(|peaks| {
        task.step().map(|()| pools.with(|pool| chain(observation, windows, peaks, &rarity, pool)))
    });
    let mut events: Vec<Event> = each.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();
    events.sort_by(|a, b| rarity(&b.best).total_cmp(&rarity(&a.best)));
    Ok(events)
}

/// The events of one place, whose first peak is its best.
fn chain(
    observation: &Observation,
    windows: &[Window],
    peaks: &[Peak],
    rarity: &impl Fn(&Peak) -> f64,
    pool: &mut Pool,
) -> Vec<Event> {
    let mut pieces: Vec<Event> =
        peaks.iter().map(|peak| Event { best: *peak, span: span_of(windows, peak) }).collect();
    pieces.sort_by(|a, b| a.span[0].total_cmp(&b.span[0]));
    let join = |later: &mut Event, earlier: &mut Event| {
        earlier.span[1] = earlier.span[1].max(later.span[1]);
        if rarity(&later.best) > rarity(&earlier.best) {
            earlier.best = later.best;
        }
    };
    pieces.dedup_by(|later, earlier| meet(later.span, earlier.span).then(|| join(later, earlier)).is_some());
    let (leader, window) = (&peaks[0], &windows[peaks[0].window]);
    // Between a user's own intervals nothing was searched, so nothing is joined across.
    if pieces.len() < 2 || matches!(window.timeline.slices, Slices::Listed(_)) {
        return pieces;
    }
    let (aperture, local) = (
        observation.model.aperture(core_ball(leader, 0.0), Shape::Point),
        window.around(leader.source.position),
    );
    pool.gather(observation, aperture.ball, None);
    pool.sort_by_time();
    pieces.dedup_by(|later, earlier| {
        let (gap, [a, b]) =
            ([earlier.span[1], later.span[0]], [&earlier.best, &later.best].map(|peak| peak.source.spectrum));
        let source = Parameters { spectrum: if a.ln_norm < b.ln_norm { a } else { b }, ..leader.source };
        let ratios = Sample::new(observation, &aperture, pool, pool.during(gap), |photon| photon.density)
            .ratios(&source);
        let profile = local.between(gap).profile(
            &ratios,
            aperture.expected(&observation.model.channels, &source),
            pool.photons.len() as f64,
        );
        (profile.log_l(LULL.0) > -LULL.1).then(|| join(later, earlier)).is_some()
    });
    pieces
}
