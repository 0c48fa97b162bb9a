//! Joining a source's bins of time: into blocks of constant flux, or into runs of equal relative error.

use std::ops::Range;

use super::binned::Binned;
use super::blocks::{partition, penalty};
use super::exposure::Fraction;
use crate::tuning::BLOCK_CONFIRMATION;

/// For blocks, photons are weighted as for a source that gives at least so many in a cell.
const BLOCK_PHOTONS: f64 = 3.0;
/// A run is tried at lengths that grow by one part in so many. Longer steps could pass over a short flare.
const GROWTH: usize = 4;
/// The bins that are left at the end join the last run, unless their own flux gains this much log-likelihood.
const LAST_RUN_GAIN: f64 = 2.0;

/// Weighted counts are taken as Poisson counts on another scale, and count for less where the exposure is unsure.
pub fn blocks(binned: &Binned, mean: f64, false_alarm: f64) -> Vec<Range<usize>> {
    let timeline = &binned.local.window.timeline;
    let (cells, all) = (timeline.slice_count(), binned.ratios(&(0..timeline.bins())));
    let amplitude = mean.max(BLOCK_PHOTONS * cells as f64) as f32;
    let weight = |ratio: &f32| f64::from(1.0 - (1.0 + amplitude * ratio).recip());
    let [sum, squares] = all.iter().map(weight).fold([0.0, 1e-300], |[a, b], w| [a + w, b + w * w]);
    let cell = |k: usize| {
        let (bins, per_weight) = (timeline.slice(k), sum / squares);
        let fraction = binned.local.fraction(&bins);
        let counts = per_weight * binned.ratios(&bins).iter().map(weight).sum::<f64>();
        let steady = per_weight * sum * fraction.value;
        // What a variable neighbour adds is spread over the aperture like the rest of the background.
        let others = binned.added(&bins) * per_weight * sum / all.len().max(1) as f64;
        let steady = (steady + others).max(0.3 * steady);
        if fraction.value > 0.0 {
            [counts, steady].map(|value| value / (1.0 + steady / fraction.strength))
        } else {
            [0.0; 2]
        }
    };
    let cells: Vec<_> = (0..cells).map(cell).collect();
    let penalty = penalty(&cells, false_alarm).max(1.0);
    let runs = partition(&cells, penalty).into_iter();
    let mut blocks: Vec<_> =
        runs.map(|run| timeline.slice(run.start).start..timeline.slice(run.end - 1).end).collect();
    // Counts also change with the background. Only a change that the source's own fit confirms is kept.
    let mut gains: Vec<f64> = blocks.windows(2).map(|pair| binned.gain(&pair[0], &pair[1])).collect();
    while let Some(k) = (0..gains.len())
        .filter(|&k| gains[k] < BLOCK_CONFIRMATION * penalty)
        .min_by(|&a, &b| gains[a].total_cmp(&gains[b]))
    {
        blocks[k].end = blocks.remove(k + 1).end;
        gains.remove(k);
        for j in k.saturating_sub(1)..gains.len().min(k + 1) {
            gains[j] = binned.gain(&blocks[j], &blocks[j + 1]);
        }
    }
    blocks
}

/// From the start of the time, each run ends as soon as the source's relative error in it is `wanted` or less.
pub fn adaptive(binned: &Binned, wanted: f64) -> Vec<Range<usize>> {
    let (bins, mut runs) = (binned.local.window.timeline.bins(), Vec::<Range<usize>>::new());
    let is_enough = |run: Range<usize>| {
        binned.exposure(&run).is_some_and(|fraction| {
            // No length of time mends a rough exposure.
            let fraction = if binned.local.is_rough() { Fraction::exact(fraction.value) } else { fraction };
            let profile = binned.profile(&run, fraction);
            let best = profile.best();
            best.amplitude > 0.0
                && profile.error(&best) * binned.doubt(&run, fraction, best.amplitude).sqrt()
                    <= wanted * best.amplitude
        })
    };
    let mut start = 0;
    while start < bins {
        let (mut short, mut end) = (start, start + 1);
        while end < bins && !is_enough(start..end) {
            (short, end) = (end, bins.min(end + 1 + (end - start) / GROWTH));
        }
        while short + 1 < end {
            let middle = short.midpoint(end);
            *(if is_enough(start..middle) { &mut end } else { &mut short }) = middle;
        }
        match runs.last_mut() {
            Some(last) if !is_enough(start..end) && binned.gain(last, &(start..end)) < LAST_RUN_GAIN => {
                last.end = end
            }
            _ => runs.push(start..end),
        }
        start = end;
    }
    runs
}
