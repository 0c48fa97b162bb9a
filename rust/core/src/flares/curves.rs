//! Light curves: each position's photons are gathered once, sorted by time, and fitted bin by bin.
//!
//! The spectrum's shape is that of the time-averaged fit, unless the index is to be free.

use std::ops::Range;

use rayon::prelude::*;

use super::binned::{Binned, Target};
use super::exposure::Fraction;
use super::joining::{adaptive, blocks};
use super::variations::Variations;
use super::{Observation, Window};
use crate::error::{Result, require};
use crate::likelihood::{AmplitudeProfile, Best};
use crate::source::Parameters;
use crate::task::Task;
use crate::tuning::FITTED_TS;

/// How the window's slices become a curve's points.
#[derive(Clone, Copy)]
pub enum Binning {
    Fixed,
    /// Bayesian blocks, with this probability of a false alarm.
    Blocks(f64),
    /// Runs that each give this relative error.
    Adaptive(f64),
}

#[derive(Clone, Copy)]
pub struct Style {
    pub binning: Binning,
    pub free_index: bool,
}

/// One bin or block. Amplitudes are photons over all time and the whole sky, and NaN where there is no exposure.
pub struct Point {
    pub bins: Range<usize>,
    pub fraction: Fraction,
    pub ts: f64,
    pub amplitude: f64,
    pub error: f64,
    /// Down and up to where the log-likelihood has fallen by a half; down to 0 at most.
    pub errors: [f64; 2],
    pub upper_limit: f64,
    /// The best factor on the fraction.
    pub scale: f64,
    pub covering: usize,
    pub index: Option<Box<FreeIndex>>,
}

/// A point's own index. The point's errors are those at that index.
pub struct FreeIndex {
    pub index: f64,
    pub error: f64,
    /// The flux of one photon, over that with the mean spectrum.
    pub flux_factor: f64,
    /// The σ that the index's error gives the logarithms of the photons and of the flux.
    pub spreads: [f64; 2],
}

pub struct Curve {
    /// Scaled to give one photon over all time and the whole sky.
    pub source: Parameters,
    pub points: Vec<Point>,
    /// The best constant amplitude, and twice the gain in log-likelihood from freeing it in each of `exposed` bins.
    pub mean: f64,
    pub variability: f64,
    pub exposed: usize,
    pub is_rough: bool,
}

/// A curve for each target. `variations` are those around these targets, or around more.
pub fn curves(
    observation: &Observation,
    window: &Window,
    variations: &Variations,
    targets: &[Target],
    style: Style,
    task: &Task,
) -> Result<Vec<Curve>> {
    let is_known = |target: &Target| target.replaces.is_none_or(|k| k < observation.model.sources.len());
    let suits = variations.suit(observation) && targets.iter().all(is_known);
    require(suits, "the positions were measured with another model")?;
    let window = variations.recounted.as_ref().unwrap_or(window);
    let each = |target: &Target| {
        let curve = curve(&Binned::of_target(observation, window, variations, target), style);
        task.step().map(|()| curve)
    };
    task.begin(targets.len());
    targets.par_iter().with_max_len(1).map(each).collect()
}

fn curve(binned: &Binned, style: Style) -> Curve {
    let timeline = &binned.local.window.timeline;
    let mut runs = match style.binning {
        Binning::Adaptive(wanted) => adaptive(binned, wanted),
        _ => (0..timeline.slice_count()).map(|k| timeline.slice(k)).collect(),
    };
    let exposed = || runs.iter().filter_map(|bins| Some((bins, binned.exposure(bins)?)));
    let profiles: Vec<_> = exposed().map(|(bins, fraction)| binned.profile(bins, fraction)).collect();
    let bests: Vec<Best> = profiles.iter().map(AmplitudeProfile::best).collect();
    let (mut photons, mut whole) = (0.0, 1e-300);
    for (best, (_, fraction)) in bests.iter().zip(exposed()) {
        (photons, whole) = (photons + best.amplitude * fraction.value, whole + fraction.value);
    }
    let (mean, _) = AmplitudeProfile::common(&profiles, photons / whole);
    let each = profiles.iter().zip(&bests).zip(exposed());
    let gain: f64 = each
        .map(|((profile, best), (bins, fraction))| {
            (best.log_l - profile.log_l(mean))
                / binned.doubt(bins, fraction, mean).max(binned.doubt(bins, fraction, best.amplitude))
        })
        .sum();
    if let Binning::Blocks(false_alarm) = style.binning {
        runs = blocks(binned, mean, false_alarm);
    }
    Curve {
        source: binned.source,
        points: runs.into_iter().map(|bins| point(binned, bins, style.free_index)).collect(),
        mean,
        variability: (2.0 * gain).max(0.0),
        exposed: profiles.len(),
        is_rough: binned.local.is_rough(),
    }
}

fn point(binned: &Binned, bins: Range<usize>, free_index: bool) -> Point {
    let (covering, nan) = (binned.covering(&bins), f64::NAN);
    let Some(fraction) = binned.exposure(&bins) else {
        let (fraction, [ts, amplitude, error, upper_limit, scale]) = (binned.local.fraction(&bins), [nan; 5]);
        return Point {
            bins,
            fraction,
            ts,
            amplitude,
            error,
            errors: [nan; 2],
            upper_limit,
            scale,
            covering,
            index: None,
        };
    };
    let mut profile = binned.profile(&bins, fraction);
    let mut best = profile.best();
    let tilted = (free_index && 2.0 * best.log_l >= FITTED_TS).then(|| binned.tilted(&bins, fraction, &best));
    if let Some(tilted) = &tilted {
        profile = binned.profile_of(&tilted.ratios, &bins, fraction);
        best = profile.best_from(best.amplitude);
    }
    let (error, gain) = (profile.error(&best), tilted.as_ref().map_or(1.0, |tilted| tilted.gains[0]));
    let index = tilted.as_ref().map(|tilted| {
        let [index, error] = binned.index(tilted);
        Box::new(FreeIndex { index, error, flux_factor: tilted.gains[1] / gain, spreads: tilted.spreads })
    });
    let (doubt, limit) = (binned.doubt(&bins, fraction, best.amplitude), profile.upper_limit(&best, error));
    let [down, up] = [-1.0, 1.0].map(|side| doubt.sqrt() * error_towards(side, &profile, &best, error));
    Point {
        fraction,
        ts: 2.0 * best.log_l / binned.neighbours_doubt(&bins, best.amplitude),
        amplitude: gain * best.amplitude,
        error: gain * doubt.sqrt() * error,
        errors: [gain * down.min(best.amplitude), gain * up],
        upper_limit: gain * (best.amplitude + doubt.sqrt() * (limit - best.amplitude)),
        scale: best.scale,
        covering,
        index,
        bins,
    }
}

/// How far to one side the log-likelihood falls by a half.
pub(super) fn error_towards(side: f64, profile: &AmplitudeProfile, best: &Best, guess: f64) -> f64 {
    if side < 0.0 && best.log_l <= 0.5 {
        return best.amplitude;
    }
    // The root of twice the fall is nearly a straight line in the gap: false position between these ends.
    let far = if side < 0.0 { (best.amplitude, (2.0 * best.log_l).sqrt()) } else { (f64::INFINITY, 0.0) };
    let (mut ends, mut gap) = ([(0.0, 0.0), far], guess.min(0.9 * far.0));
    for _ in 0..20 {
        let root = (2.0 * (best.log_l - profile.log_l(best.amplitude + side * gap))).max(0.0).sqrt();
        ends[usize::from(root > 1.0)] = (gap, root);
        let [(near, low), (far, high)] = ends;
        gap = if far.is_finite() {
            near + (far - near) * (1.0 - low) / (high - low)
        } else {
            gap / root.max(0.25)
        };
        if (root - 1.0).abs() < 0.01 {
            break;
        }
    }
    gap
}
