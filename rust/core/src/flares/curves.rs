//! Light curves: each position's photons are gathered once, sorted by time, and fitted bin by bin.
//!
//! The spectrum's shape is that of the time-averaged fit. Neighbours that vary follow their own light curves.

use std::ops::Range;

use rayon::prelude::*;

use super::blocks::{partition, penalty};
use super::exposure::{Fraction, Local};
use super::pool::Pool;
use super::sample::Sample;
use super::{Observation, Window};
use crate::error::{Result, require};
use crate::index::Ball;
use crate::likelihood::AmplitudeProfile;
use crate::neighbours::Neighbours;
use crate::scan::Scratch;
use crate::source::Parameters;
use crate::task::Task;
use crate::tuning::{BLOCK_CONFIRMATION, VARIABLE_SIGMAS};

const LEAST_TS: f64 = 25.0;
/// Variable neighbours are fitted against each other so many times.
const SWEEPS: usize = 2;
/// For blocks, photons are weighted as for a source that gives at least so many in a cell.
const BLOCK_PHOTONS: f64 = 3.0;

/// A position with its time-averaged spectrum, and the number of the model's source that it stands for.
#[derive(Clone, Copy)]
pub struct Target {
    pub source: Parameters,
    pub replaces: Option<usize>,
}

/// One bin or block. Amplitudes are factors on the curve's `source`, and NaN where there is no exposure.
pub struct Point {
    pub bins: Range<usize>,
    pub fraction: Fraction,
    pub ts: f64,
    pub amplitude: f64,
    pub error: f64,
    pub upper_limit: f64,
    /// The best factor on the fraction.
    pub scale: f64,
    pub covering: usize,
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

/// How the variable sources change the photons' densities.
struct Variations {
    by_photon: Vec<f32>,
    /// By source: in each bin, its flux over its mean, less 1. Empty for one that is steady.
    by_source: Vec<Vec<f32>>,
}

/// A target's photons, by bin.
struct Binned<'a> {
    local: Local<'a>,
    source: Parameters,
    ratios: Vec<f32>,
    /// The photons before each edge, and those of them whose circles cover the position.
    before: Vec<[usize; 2]>,
    expected: f64,
    background: f64,
    /// Up to each edge, the photons that variable neighbours add to the background's.
    added: Vec<f64>,
}

/// A curve for each target over the window's slices or, given a false-alarm probability, over its Bayesian blocks.
pub fn curves(
    observation: &Observation,
    window: &Window,
    targets: &[Target],
    blocks: Option<f64>,
    task: &Task,
) -> Result<Vec<Curve>> {
    let is_known = |target: &Target| target.replaces.is_none_or(|k| k < observation.model.sources.len());
    require(targets.iter().all(is_known), "the positions were measured with another model")?;
    let (variations, pools) =
        (Variations::around(observation, window, targets, task)?, Scratch::<Pool>::default());
    let curve = |target: &Target| {
        let binned = pools.with(|pool| Binned::new(observation, window, target, &variations, pool));
        let mut curve = binned.curve(true);
        if let Some(false_alarm) = blocks {
            curve.points = binned
                .blocks(curve.mean, false_alarm)
                .into_iter()
                .map(|bins| binned.point(bins, true))
                .collect();
        }
        task.step().map(|()| curve)
    };
    task.begin(targets.len());
    targets.par_iter().with_max_len(1).map(curve).collect()
}

impl Variations {
    fn around(observation: &Observation, window: &Window, targets: &[Target], task: &Task) -> Result<Self> {
        let (model, timeline) = (observation.model, &window.timeline);
        let mut found = Self { by_photon: vec![], by_source: vec![vec![]; model.sources.len()] };
        let tree =
            Neighbours::among(&targets.iter().map(|target| target.source.position).collect::<Vec<_>>())?;
        let reach = 2.0 * model.channels.widest();
        let matters = |&k: &usize| {
            let near = tree.within(model.sources[k].parameters.position, reach);
            model.sources[k].ts > LEAST_TS && near.iter().any(|&(j, _)| targets[j].replaces != Some(k))
        };
        let mut numbers: Vec<usize> = (0..model.sources.len()).filter(matters).collect();
        // A target's own flare must not be handed to those neighbours, so it competes with them.
        if !numbers.is_empty() {
            numbers.extend(targets.iter().filter_map(|target| target.replaces));
            numbers.sort_unstable();
            numbers.dedup();
        }
        let pools = Scratch::<Pool>::default();
        let curve_of = |k: usize, known: &Self| {
            let target = Target { source: model.sources[k].parameters, replaces: Some(k) };
            pools.with(|pool| Binned::new(observation, window, &target, known, pool)).curve(false)
        };
        task.begin(numbers.len());
        let each = numbers
            .par_iter()
            .with_max_len(1)
            .map(|&k| task.step().map(|()| (k, curve_of(k, &found).sigmas())));
        let mut variable: Vec<(usize, f64)> = each.collect::<Result<_>>()?;
        variable.retain(|&(_, sigmas)| sigmas > VARIABLE_SIGMAS);
        variable.sort_by(|a, b| b.1.total_cmp(&a.1));
        found.by_photon = vec![0.0; if variable.is_empty() { 0 } else { observation.sky.len() }];
        task.begin(SWEEPS * variable.len());
        for &(k, _) in variable.iter().cycle().take(SWEEPS * variable.len()) {
            let (curve, mut change) = (curve_of(k, &found), vec![0.0; timeline.bins()]);
            if curve.sigmas() > VARIABLE_SIGMAS && curve.mean > 0.0 {
                for point in curve.points.iter().filter(|point| point.fraction.value > 0.0) {
                    change[point.bins.clone()].fill((point.amplitude / curve.mean - 1.0) as f32);
                }
            }
            let (footprint, earlier) = (&model.sources[k].footprint, &found.by_source[k]);
            pools.with(|pool| {
                pool.gather(observation, footprint.ball(), Some(footprint));
                for photon in &pool.photons {
                    let bin = timeline.bin(photon.time);
                    let step = change[bin] - earlier.get(bin).unwrap_or(&0.0);
                    found.by_photon[photon.row as usize] += step * (photon.density - photon.rest);
                }
            });
            found.by_source[k] = change;
            task.step()?;
        }
        Ok(found)
    }
}

impl Curve {
    /// How far the variability index lies above chance, by Wilson and Hilferty's form of χ².
    fn sigmas(&self) -> f64 {
        let spread = 2.0 / (9.0 * (self.exposed.max(2) - 1) as f64);
        ((4.5 * spread * self.variability).cbrt() - 1.0 + spread) / spread.sqrt()
    }
}

impl<'a> Binned<'a> {
    fn new(
        observation: &Observation,
        window: &'a Window,
        target: &Target,
        variations: &Variations,
        pool: &mut Pool,
    ) -> Self {
        let (model, timeline, v) = (observation.model, &window.timeline, target.source.position);
        let aperture = model.aperture(target.source.ball(0.0), target.source.shape);
        pool.gather(observation, aperture.ball, target.replaces.map(|k| &model.sources[k].footprint));
        let (holds, covers) = (pool.holds(aperture.ball), pool.holds(Ball::covering(v)));
        pool.photons.retain(holds);
        let (background, mut added) = (pool.rest(), vec![0.0; timeline.edges.len()]);
        let (mut before, own) =
            (vec![[0; 2]; timeline.edges.len()], target.replaces.map(|k| &variations.by_source[k]));
        let bins: Vec<usize> = pool.photons.iter().map(|photon| timeline.bin(photon.time)).collect();
        for (photon, &bin) in pool.photons.iter_mut().zip(&bins) {
            before[bin + 1] = [before[bin + 1][0] + 1, before[bin + 1][1] + usize::from(covers(photon))];
            if let Some(&all) = variations.by_photon.get(photon.row as usize) {
                let mine = own
                    .and_then(|change| change.get(bin))
                    .map_or(0.0, |change| change * (photon.density - photon.rest));
                let rest = (photon.rest + all - mine).max(model.photons.background[photon.row as usize]);
                added[bin + 1] +=
                    f64::from((rest - photon.rest) / (photon.density - photon.rest + mine + rest));
                photon.rest = rest;
            }
        }
        for bin in 0..timeline.bins() {
            before[bin + 1] = [0, 1].map(|k| before[bin][k] + before[bin + 1][k]);
            added[bin + 1] += added[bin];
        }
        let whole: f32 = model.channels.counts(&target.source).iter().sum();
        let source =
            Parameters { spectrum: target.source.spectrum.times(f64::from(whole).recip()), ..target.source };
        let unsorted =
            Sample::new(observation, &aperture, pool, &pool.photons, |photon| photon.rest).ratios(&source);
        let (mut ratios, mut next) = (vec![0.0; unsorted.len()], before.clone());
        for (ratio, bin) in unsorted.into_iter().zip(bins) {
            ratios[next[bin][0]] = ratio;
            next[bin][0] += 1;
        }
        Self {
            local: window.around(v),
            source,
            ratios,
            before,
            expected: aperture.expected(&model.channels, &source),
            background,
            added,
        }
    }

    fn photons(&self, bins: &Range<usize>) -> &[f32] {
        &self.ratios[self.before[bins.start][0]..self.before[bins.end][0]]
    }

    /// Over all time, were it all like these bins.
    fn background(&self, bins: &Range<usize>, fraction: Fraction) -> f64 {
        (self.background + (self.added[bins.end] - self.added[bins.start]) / fraction.value.max(1e-300))
            .max(0.0)
    }

    fn profile(&self, bins: &Range<usize>, fraction: Fraction) -> AmplitudeProfile<'_> {
        fraction.profile(self.photons(bins), self.expected, self.background(bins, fraction))
    }

    fn point(&self, bins: Range<usize>, with_errors: bool) -> Point {
        let (fraction, covering) =
            (self.local.fraction(&bins), self.before[bins.end][1] - self.before[bins.start][1]);
        let [ts, amplitude, error, upper_limit, scale] = if fraction.value > 0.0 && self.expected > 0.0 {
            let profile = self.profile(&bins, fraction);
            let best = profile.best();
            let (error, limit) = if with_errors {
                let error = profile.error(&best);
                (error, profile.upper_limit(&best, error))
            } else {
                (f64::NAN, f64::NAN)
            };
            [2.0 * best.log_l, best.amplitude, error, limit, best.scale]
        } else {
            [f64::NAN; 5]
        };
        Point { bins, fraction, ts, amplitude, error, upper_limit, scale, covering }
    }

    fn curve(&self, with_errors: bool) -> Curve {
        let timeline = &self.local.window.timeline;
        let points: Vec<Point> =
            (0..timeline.slice_count()).map(|k| self.point(timeline.slice(k), with_errors)).collect();
        let exposed: Vec<&Point> = points.iter().filter(|point| point.ts.is_finite()).collect();
        let profiles: Vec<AmplitudeProfile> =
            exposed.iter().map(|point| self.profile(&point.bins, point.fraction)).collect();
        let [photons, fraction] = exposed
            .iter()
            .fold([0.0, 1e-300], |[a, b], p| [a + p.amplitude * p.fraction.value, b + p.fraction.value]);
        let (mean, constant) = AmplitudeProfile::common(&profiles, photons / fraction);
        let variability = (exposed.iter().map(|point| point.ts).sum::<f64>() - 2.0 * constant).max(0.0);
        Curve {
            source: self.source,
            mean,
            variability,
            exposed: exposed.len(),
            is_rough: self.local.is_rough(),
            points,
        }
    }

    /// Weighted counts are taken as Poisson counts on another scale, and count for less where the exposure is unsure.
    fn blocks(&self, mean: f64, false_alarm: f64) -> Vec<Range<usize>> {
        let timeline = &self.local.window.timeline;
        let cells = timeline.slice_count();
        let amplitude = mean.max(BLOCK_PHOTONS * cells as f64) as f32;
        let weight = |ratio: &f32| f64::from(1.0 - (1.0 + amplitude * ratio).recip());
        let [sum, squares] =
            self.ratios.iter().map(weight).fold([0.0, 1e-300], |[a, b], w| [a + w, b + w * w]);
        let cell = |k: usize| {
            let (bins, per_weight) = (timeline.slice(k), sum / squares);
            let fraction = self.local.fraction(&bins);
            let (counts, steady) = (
                per_weight * self.photons(&bins).iter().map(weight).sum::<f64>(),
                per_weight * sum * fraction.value,
            );
            // What a variable neighbour adds is spread over the aperture like the rest of the background.
            let others = (self.added[bins.end] - self.added[bins.start]) * per_weight * sum
                / self.ratios.len().max(1) as f64;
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
        let mut gains: Vec<f64> = blocks.windows(2).map(|pair| self.gain(&pair[0], &pair[1])).collect();
        while let Some(k) = (0..gains.len())
            .filter(|&k| gains[k] < BLOCK_CONFIRMATION * penalty)
            .min_by(|&a, &b| gains[a].total_cmp(&gains[b]))
        {
            blocks[k].end = blocks.remove(k + 1).end;
            gains.remove(k);
            for j in k.saturating_sub(1)..gains.len().min(k + 1) {
                gains[j] = self.gain(&blocks[j], &blocks[j + 1]);
            }
        }
        blocks
    }

    /// The gain in log-likelihood from giving two runs of bins each its own flux.
    fn gain(&self, first: &Range<usize>, second: &Range<usize>) -> f64 {
        let profiles = [first, second].map(|bins| self.profile(bins, self.local.fraction(bins)));
        let [a, b] = profiles.each_ref().map(AmplitudeProfile::best);
        a.log_l + b.log_l - AmplitudeProfile::common(&profiles, (a.amplitude + b.amplitude) / 2.0).1
    }
}
