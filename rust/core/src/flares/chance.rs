//! How many peaks chance gives, over all the positions and slices of a window.
//!
//! The search is run on the same photons with their times drawn afresh from the exposure. That counts the
//! independent trials, whatever the field's shape, its background, and the fewness of a slice's photons. Against
//! a model that was not fitted to the photons, those are drawn afresh too, from the background of each tile. From the
//! highest chance peaks upwards, their number falls as √TS·exp(−TS/2), as for any likelihood ratio that is
//! maximised over two coordinates.

use super::scan::{Peak, Request, scan};
use super::{Observation, Window};
use crate::error::Result;
use crate::healpix::pixel_to_vector;
use crate::index::Ball;
use crate::scan::{Grid, TILE_LEVELS};
use crate::sphere::chord;
use crate::task::Task;

/// The highest chance peaks that fix the curve. They give its height to 13%.
const ANCHORS: usize = 60;
/// No lower peak is ever looked for.
pub const LEAST_TS: f64 = 12.0;
/// Rounds are added until the anchors lie about this high, or until they have handled so many photons.
const ANCHOR_TS: f64 = 17.5;
const MOST_PHOTONS: f64 = 6e7;
const MOST_ROUNDS: f64 = 200.0;
/// A trial run plans the real one. It takes so many tiles, or as many as hold so many photons, within these limits.
const TRIAL_TILES: [usize; 2] = [16, 512];
const TRIAL_PHOTONS: usize = 5_000_000;
/// A large search leaves out all but one in so many tiles, as long as the anchors stay about this high.
const MOST_STRIDE: usize = 5;
const AMPLE_TS: f64 = 22.0;

/// One point of the curve: so many chance peaks are expected above this TS.
#[derive(Clone, Copy, Debug)]
pub struct Chance {
    pub ts: f64,
    pub peaks: f64,
}

impl Chance {
    pub fn ln_peaks_above(&self, ts: f64) -> f64 {
        self.peaks.ln() + 0.5 * (ts / self.ts).ln() - 0.5 * (ts - self.ts)
    }

    /// The TS above which so many are expected, but no less than [`LEAST_TS`].
    pub fn threshold(&self, peaks: f64) -> f64 {
        (0..20).fold(self.ts, |ts, _| (ts + 2.0 * (self.ln_peaks_above(ts) - peaks.ln())).max(LEAST_TS))
    }

    pub fn measure(seen: &Observation, grid: &Grid, window: &Window, task: &Task) -> Result<Self> {
        let run = |stride: usize, min_ts: f64, rounds: f64| {
            // Runs of tiles, since those of one cell fraction their exposure.
            let tiles: Vec<u64> = grid.tiles.chunks(4).step_by(stride).flatten().copied().collect();
            let coverage = tiles.len().max(1) as f64 / grid.tiles.len().max(1) as f64;
            let request = Request {
                window,
                slices: 0..window.timeline.slice_count(),
                min_ts,
                scrambles: rounds as u64,
            };
            let found = scan(seen, &Grid { depth: grid.depth, tiles }, &[request], task)?;
            let highest = highest(window, found.peaks);
            // With no peak at all, one is assumed, which errs on the side of caution.
            let ts = if highest.len() == ANCHORS { highest[ANCHORS - 1].ts } else { min_ts };
            let chance = Self { ts, peaks: highest.len().max(1) as f64 / (rounds * coverage) };
            Ok((chance, found.photons as f64 / coverage))
        };
        // Odd strides do not keep step with the nested pixels.
        let tiles = (TRIAL_PHOTONS / photons_per_tile(seen, grid)).clamp(TRIAL_TILES[0], TRIAL_TILES[1]);
        let (rough, photons) = run(grid.tiles.len().div_ceil(tiles) | 1, LEAST_TS, 1.0)?;
        let rounds_for = |ts: f64| ANCHORS as f64 / rough.ln_peaks_above(ts).exp();
        let rounds =
            rounds_for(ANCHOR_TS).min(MOST_PHOTONS / photons.max(1.0)).clamp(1.0, MOST_ROUNDS).round();
        let stride =
            (rounds_for(AMPLE_TS).recip().min(photons / MOST_PHOTONS) as usize).clamp(1, MOST_STRIDE) | 1;
        run(stride, rough.threshold(3.0 * (ANCHORS * stride) as f64 / rounds), rounds)
            .map(|(chance, _)| chance)
    }
}

/// Roughly, from a few tiles; at least 1.
fn photons_per_tile(seen: &Observation, grid: &Grid) -> usize {
    let sampled = || grid.tiles.iter().step_by(grid.tiles.len() / TRIAL_TILES[0] + 1);
    let photons = |&tile: &u64| {
        let ball = Ball::covering(pixel_to_vector(grid.depth - TILE_LEVELS, tile));
        seen.sky.trees[0].leaves(&ball).map(|leaf| (leaf.end - leaf.start) as usize).sum::<usize>()
    };
    1 + sampled().map(photons).sum::<usize>() / sampled().count().max(1)
}

/// The highest peaks, with those left out that repeat a higher one in an overlapping slice.
fn highest(window: &Window, mut peaks: Vec<(u64, Peak)>) -> Vec<Peak> {
    peaks.sort_by(|a, b| b.1.ts.total_cmp(&a.1.ts));
    let mut kept: Vec<(u64, Peak)> = vec![];
    for (round, peak) in peaks {
        let bins = window.timeline.slice(peak.slice);
        let repeats = |(other_round, other): &(u64, Peak)| {
            let theirs = window.timeline.slice(other.slice);
            *other_round == round
                && bins.start < theirs.end
                && theirs.start < bins.end
                && chord(peak.source.position, other.source.position) < peak.r95.hypot(other.r95)
        };
        if kept.len() < ANCHORS && !kept.iter().any(repeats) {
            kept.push((round, peak));
        }
    }
    kept.into_iter().map(|(_, peak)| peak).collect()
}
