//! One pass over sources and peaks: which enter the model, which change, and which leave it.

use rayon::prelude::*;

use super::{Changed, Search, is_restless};
use crate::error::Result;
use crate::fitting::{Patch, Verdict};
use crate::likelihood::Fitted;
use crate::model::Change;
use crate::neighbours::Neighbours;
use crate::source::spectrum::NORM;
use crate::source::{Parameters, Shape, Source, Spectrum};
use crate::sphere::{Vector, chord};
use crate::tuning::{FITTED_TS, LEAST_PHOTONS, OTHER_SCALE, STAY_FRACTION};

/// A fit that moves by fewer standard deviations leaves the photons' densities as they are.
const UNCHANGED: f64 = 0.15;
/// A source's shape is tested from this fraction of the TS at which it is reported.
const TESTED: f64 = 0.7;

/// One source to fit: a place where the scan saw something, or one that is in the model.
pub(super) enum Job {
    New(Vector),
    Listed(Box<Source>),
}

#[derive(Default)]
struct Outcome {
    sources: Vec<Source>,
    changes: Vec<Change>,
    restless: bool,
}

/// Whether an extended source is a piece of another, which has this centre and width.
fn is_piece_of(source: &Parameters, &(centre, width): &(Vector, f64)) -> bool {
    let own = source.shape.width();
    chord(source.position, centre) < 1.5 * own.hypot(width) && own.max(width) < OTHER_SCALE * own.min(width)
}

impl Search<'_> {
    /// Known ones come first, as no other may replace them.
    pub(super) fn list_extended(&mut self) {
        let mut sources: Vec<_> =
            self.model.sources.iter().filter(|source| source.parameters.shape != Shape::Point).collect();
        sources.sort_by_key(|source| source.known.is_none());
        self.extended = sources
            .iter()
            .map(|source| (source.parameters.position, source.parameters.shape.width()))
            .collect();
    }

    /// Whether a source of the model, given a new shape and place, would be a piece of a brighter extended one.
    fn would_be_piece(&self, source: &Source, wide: &Parameters) -> bool {
        let own = (source.parameters.position, source.parameters.shape.width());
        self.extended.iter().take_while(|other| **other != own).any(|other| is_piece_of(wide, other))
    }

    /// Fit the jobs, brightest first. Those far apart run together, so the threads do not affect the result.
    pub(super) fn work_through(&mut self, jobs: Vec<Job>) -> Result<Changed> {
        let place = |job: &Job| match job {
            Job::New(position) => *position,
            Job::Listed(source) => source.parameters.position,
        };
        let places: Vec<Vector> = jobs.iter().map(place).collect();
        let tree = Neighbours::among(&places)?;
        let (mut wave_of, mut waves) = (Vec::<usize>::new(), Vec::<Vec<Job>>::new());
        for (k, job) in jobs.into_iter().enumerate() {
            let earlier = tree.within(places[k], self.range).into_iter().filter(|&(j, _)| j < k);
            wave_of.push(earlier.map(|(j, _)| wave_of[j] + 1).max().unwrap_or(0));
            waves.resize_with(waves.len().max(wave_of[k] + 1), Vec::new);
            waves[wave_of[k]].push(job);
        }
        let mut changed = vec![];
        self.task.begin(places.len());
        for wave in waves {
            let work = |job: &Job| self.task.step().map(|()| self.patches.with(|patch| self.fit(job, patch)));
            let outcomes: Vec<Outcome> = wave.par_iter().with_max_len(1).map(work).collect::<Result<_>>()?;
            let mut changes = vec![];
            for (job, outcome) in wave.iter().zip(outcomes) {
                changed.extend(outcome.restless.then(|| place(job)));
                self.model.sources.extend(outcome.sources);
                changes.extend(outcome.changes);
            }
            self.model.apply(self.sky, &changes, self.task)?;
        }
        self.model.sources.sort_by(|a, b| b.ts.total_cmp(&a.ts));
        Ok(changed)
    }

    fn fit(&self, job: &Job, patch: &mut Patch) -> Outcome {
        match job {
            Job::New(position) => {
                self.fit_new(*position, patch).map_or_else(Outcome::default, |source| Outcome {
                    changes: vec![[None, Some(source.footprint.clone())]],
                    sources: vec![source],
                    restless: true,
                })
            }
            Job::Listed(source) => self.fit_listed(source, patch),
        }
    }

    fn fit_new(&self, position: Vector, patch: &mut Patch) -> Option<Source> {
        let (sky, model) = (self.sky, &*self.model);
        let trial = Parameters::point(position, Spectrum::TRIAL);
        patch.is_trimmed = model.drowns(&trial, 0.0);
        patch.gather(sky, model, &trial, None, 0.0);
        let (start, log_l) = patch.likelihood.rescaled(&model.channels, &trial, 0.0);
        if 2.0 * log_l < 0.25 * self.admit {
            return None;
        }
        let fitted = patch.settle(sky, model, &start, None, None);
        (fitted.ts() > self.admit)
            .then(|| patch.source(model, &fitted, None))
            .filter(|source| self.is_plausible(source))
    }

    fn is_plausible(&self, source: &Source) -> bool {
        // A source just outside the field is kept, for its wings.
        let reach = 3.0 * self.model.channels.resolution(&source.parameters);
        source.photons > LEAST_PHOTONS && self.model.coverage.clearance(source.parameters.position) > -reach
    }

    /// A plain fit of a source of the model, with its `ts_extension`. The error holds where to start from, if its
    /// shape has to be examined.
    fn refitted(
        &self,
        old: &Source,
        patch: &mut Patch,
    ) -> std::result::Result<(Fitted, Option<f64>), Parameters> {
        let (sky, model, held, mut start) = (self.sky, &*self.model, Some(&old.footprint), old.parameters);
        let is_tested = old.known.is_none() && old.ts > TESTED * self.plan.min_ts.min(25.0);
        let (is_due, is_wide) = (is_tested && old.ts_extension.is_none(), start.shape != Shape::Point);
        if is_due && is_wide {
            return Err(start);
        }
        patch.gather(sky, model, &start, held, 0.0);
        if is_tested && is_wide {
            start = patch.resized(model, &start);
        }
        // A blazar may be a hundred times brighter than in its catalogue.
        if old.ts == 0.0
            && old.known.is_some_and(|known| known.freedom.spectrum[NORM].is_free() && !known.is_blended)
        {
            let (brighter, _) = patch.likelihood.rescaled(&model.channels, &start, 1.0);
            start.spectrum.ln_norm = start.spectrum.ln_norm.max(brighter.spectrum.ln_norm);
        }
        let fitted = patch.settle(sky, model, &start, held, old.known.as_ref());
        if !is_due {
            return Ok((fitted, old.ts_extension));
        }
        let (start, gain) = (fitted.parameters, patch.slight_extension(model, &fitted.parameters));
        gain.map(|gain| (fitted, Some(gain))).ok_or(start)
    }

    fn fit_listed(&self, old: &Source, patch: &mut Patch) -> Outcome {
        let (sky, model, held) = (self.sky, &*self.model, Some(&old.footprint));
        patch.is_trimmed = model.drowns(&old.parameters, old.photons);
        let removal = || vec![[held.cloned(), None]];
        let (fitted, ts_extension) = match self.refitted(old, patch) {
            Ok(found) => found,
            Err(start) => {
                let (start, gain) = match patch.examine(sky, model, &start, held, self.admit) {
                    Verdict::Single(parameters, gain) if self.would_be_piece(old, &parameters) => {
                        (Parameters { shape: Shape::Point, ..start }, gain)
                    }
                    Verdict::Single(parameters, gain) => (parameters, gain),
                    Verdict::Pair(pair) => {
                        let mut changes = removal();
                        changes.extend(pair.iter().map(|one| [None, Some(one.footprint.clone())]));
                        return Outcome { sources: pair.to_vec(), changes, restless: true };
                    }
                };
                patch.gather(sky, model, &start, held, 0.0);
                (patch.settle(sky, model, &start, held, None), Some(gain))
            }
        };
        let mut source = Source { ts_extension, ..patch.source(model, &fitted, old.known) };
        // A faint extended source is gas. Dropped, it would come back as a point.
        let least_ts =
            if fitted.parameters.shape == Shape::Point { STAY_FRACTION * self.admit } else { FITTED_TS };
        if old.known.is_none() && !(source.ts > least_ts && self.is_plausible(&source)) {
            return Outcome { sources: vec![], changes: removal(), restless: true };
        }
        let moved = patch.likelihood.distance(&fitted, &old.footprint.parameters);
        let mut changes = vec![];
        if moved < UNCHANGED && source.footprint.wings < 1.2 * old.footprint.wings {
            source.footprint = old.footprint.clone();
        } else {
            changes.push([held.cloned(), Some(source.footprint.clone())]);
        }
        Outcome { restless: is_restless(&source, moved), sources: vec![source], changes }
    }

    /// Remove each source that shares another's photons: a point whose error circle holds a brighter or a known
    /// point, and a piece of an extended source.
    pub(super) fn drop_unresolved(&mut self) -> Result<Changed> {
        self.list_extended();
        let (tree, sources) = (self.model.neighbours()?, std::mem::take(&mut self.model.sources));
        let is_doubled = |k: usize, source: &Source| {
            if source.parameters.shape != Shape::Point {
                return self.would_be_piece(source, &source.parameters);
            }
            let reach = source.r95.max(0.3 * self.model.channels.resolution(&source.parameters));
            let prevails = |j: usize| {
                (j < k || sources[j].known.is_some_and(|known| known.freedom.spectrum[NORM].is_free()))
                    && sources[j].parameters.shape == Shape::Point
            };
            tree.within(source.parameters.position, reach).iter().any(|&(j, _)| prevails(j))
        };
        let is_dropped: Vec<bool> = sources
            .iter()
            .enumerate()
            .map(|(k, source)| source.known.is_none() && is_doubled(k, source))
            .collect();
        let (mut changes, mut places) = (vec![], vec![]);
        for (source, is_dropped) in sources.into_iter().zip(is_dropped) {
            if is_dropped {
                places.push(source.parameters.position);
                changes.push([Some(source.footprint), None]);
            } else {
                self.model.sources.push(source);
            }
        }
        self.model.apply(self.sky, &changes, self.task)?;
        Ok(places)
    }
}
