//! The sources of the model that vary. Each follows its own light curve, so that its flares pass neither for a
//! neighbour's nor for exposure.

use std::ops::Range;

use rayon::prelude::*;

use super::binned::{Binned, Target};
use super::exposure::{Counts, Exposure, Fraction};
use super::pool::Parts;
use super::{Observation, Window};
use crate::error::{Result, require};
use crate::index::Ball;
use crate::model::Model;
use crate::neighbours::Neighbours;
use crate::source::Source;
use crate::sphere::Vector;
use crate::task::Task;
use crate::tuning::{CURVATURE_TS, FITTED_TS, VARIABLE_SIGMAS};

/// Variable sources are fitted against each other at most so many times, and until none changes by this χ² in a bin.
const MOST_SWEEPS: usize = 8;
const SETTLED: f32 = 0.25;
/// The test for variability takes the sharp photons that hold this fraction of the information on a source, out to
/// this fraction of their radii.
const TESTED_INFORMATION: f32 = 0.8;
const TESTED_RADIUS: f32 = 0.7;
/// It tries runs of bins whose lengths differ by this factor.
const RUN_RATIO: usize = 4;
/// Bins in which a source has a lower TS are joined, since their noise would take photons from its neighbours.
const OWN_BIN_TS: f64 = 9.0;
/// An exposure from the photons is estimated again at most so many times.
const RECOUNTS: usize = 3;
/// Until the first, it is trusted no more than so many photons where a source is bright.
const FIRST_STRENGTH: f64 = 4.0;

pub struct Variations {
    /// What the courses add to each photon's density; empty while there are none.
    by_photon: Vec<f32>,
    by_source: Vec<Option<Course>>,
    /// The window with an exposure from the photons that these sources did not give.
    pub(super) recounted: Option<Window>,
}

/// A source's flux over its mean.
pub struct Course {
    /// By bin of time: that ratio, and where its factors by energy bin begin.
    levels: Vec<(f32, u32)>,
    factors: Vec<f32>,
}

impl Course {
    /// The ratio less 1, in a bin of time and of energy.
    #[inline(always)]
    pub fn change(&self, bin: usize, energy: usize) -> f32 {
        let (level, first) = self.levels[bin];
        level * self.factors[first as usize + energy] - 1.0
    }

    /// Where the source is bright, the exposure has no more than this `strength`.
    fn of(binned: &Binned, strength: f64) -> Self {
        let bins = binned.local.window.timeline.bins();
        let mut course = Self { levels: vec![(1.0, 0); bins], factors: vec![1.0; binned.channels.bins] };
        for run in runs_that_show(binned) {
            let Some(fraction) = binned.exposure(&run) else { continue };
            let (mut best, mut first) = (binned.profile(&run, fraction).best(), 0);
            if 2.0 * best.log_l > CURVATURE_TS {
                let fraction = Fraction { strength: fraction.strength.min(strength), ..fraction };
                let tilted = binned.tilted(&run, fraction, &best);
                best = binned.profile_of(&tilted.ratios, &run, fraction).best_from(best.amplitude);
                first = course.factors.len() as u32;
                course.factors.extend(tilted.factors);
            }
            course.levels[run].fill((best.amplitude as f32, first));
        }
        course
    }
}

/// All the bins, with neighbouring ones joined two by two until they show the source or meet a run that does.
fn runs_that_show(binned: &Binned) -> Vec<Range<usize>> {
    let tested = |run: Range<usize>| {
        let log_l = binned.exposure(&run).map_or(0.0, |fraction| binned.profile(&run, fraction).best().log_l);
        (run, 2.0 * log_l > OWN_BIN_TS)
    };
    let mut runs: Vec<_> = (0..binned.local.window.timeline.bins()).map(|bin| tested(bin..bin + 1)).collect();
    loop {
        let (count, mut rest) = (runs.len(), std::mem::take(&mut runs).into_iter().peekable());
        while let Some((run, shows)) = rest.next() {
            let partner = rest.next_if(|next| !shows && !next.1);
            runs.push(partner.map_or((run.clone(), shows), |next| tested(run.start..next.0.end)));
        }
        if runs.len() == count {
            return runs.into_iter().map(|pair| pair.0).collect();
        }
    }
}

/// How far a source's variability lies above chance, in σ: the highest over runs of several lengths, of all the
/// runs together and of the most unusual one.
fn variability(binned: &Binned) -> f64 {
    let bins = binned.local.window.timeline.bins();
    let lengths = std::iter::successors(Some(1), |length| Some(length * RUN_RATIO));
    let at_length = |length: usize| {
        let gain = |first: usize| {
            let run = first..bins.min(first + length);
            let fraction = binned.exposure(&run)?;
            let profile = binned.profile(&run, fraction);
            Some(
                2.0 * (profile.best_from(1.0).log_l - profile.log_l(1.0)) / binned.doubt(&run, fraction, 1.0),
            )
        };
        let gains: Vec<f64> = (0..bins).step_by(length).filter_map(gain).collect();
        let (sum, most) = gains.iter().fold((0.0, 0.0), |(sum, most), &gain| (sum + gain, gain.max(most)));
        // Wilson and Hilferty's form of χ².
        let spread = 2.0 / (9.0 * (gains.len().max(2) - 1) as f64);
        let together = ((4.5 * spread * sum).cbrt() - 1.0 + spread) / spread.sqrt();
        together.max((most - 2.0 * (gains.len().max(1) as f64).ln()).max(0.0).sqrt())
    };
    lengths.take_while(|&length| length < bins).map(at_length).fold(0.0, f64::max)
}

fn is_counted(window: &Window) -> bool {
    matches!(window.exposure, Exposure::Photons(_))
}

/// Whether any bin's exposure at a place differs by its error between two windows.
fn differ(windows: [&Window; 2], place: Vector) -> bool {
    let locals = windows.map(|window| window.around(place));
    (0..windows[0].timeline.bins()).any(|bin| {
        let [old, new] = locals.each_ref().map(|local| local.fraction(&(bin..bin + 1)));
        (new.value - old.value).powi(2) * old.strength > old.value.powi(2)
    })
}

/// The photons that say most about a source. In a long exposure from low energies they are a small part of all.
fn telling_photons(model: &Model, source: &Source) -> Ball {
    let (channels, mut left) =
        (&model.channels, (1.0 - TESTED_INFORMATION) * source.information.iter().sum::<f32>());
    let lowest = source.information.iter().position(|information| {
        left -= information;
        left < 0.0
    });
    let max_radius = match lowest {
        None | Some(0) => f32::INFINITY,
        Some(bin) => channels.typical[bin * channels.kinds - 1].1 as f32,
    };
    Ball { scale: TESTED_RADIUS, max_radius, ..source.parameters.ball(0.0) }
}

impl Variations {
    /// Those that matter to the targets.
    pub fn around(
        observation: &Observation,
        window: &Window,
        targets: &[Target],
        task: &Task,
    ) -> Result<Self> {
        let model = observation.model;
        let is_known = |target: &Target| target.replaces.is_none_or(|k| k < model.sources.len());
        require(targets.iter().all(is_known), "the positions were measured with another model")?;
        let mut found = Self {
            by_photon: vec![],
            by_source: model.sources.iter().map(|_| None).collect(),
            recounted: None,
        };
        let places =
            Neighbours::among(&targets.iter().map(|target| target.source.position).collect::<Vec<_>>())?;
        let reach = 2.0 * model.channels.widest();
        let matters = |&k: &usize| {
            let near = places.nearest(model.sources[k].parameters.position, 2);
            model.sources[k].ts > FITTED_TS
                && near.iter().any(|&(j, gap)| gap < reach && targets[j].replaces != Some(k))
        };
        let mut numbers: Vec<usize> = (0..model.sources.len()).filter(matters).collect();
        // A target's own flare must not be handed to those neighbours, so it competes with them.
        if !numbers.is_empty() || is_counted(window) {
            numbers.extend(targets.iter().filter_map(|target| target.replaces));
            numbers.sort_unstable();
            numbers.dedup();
        }
        task.begin(numbers.len());
        let each = numbers.par_iter().with_max_len(1);
        let each = each.map(|&k| task.step().map(|()| (k, found.test(observation, window, k))));
        let mut variable: Vec<(usize, f64)> = each.collect::<Result<_>>()?;
        variable.retain(|&(_, sigmas)| sigmas > VARIABLE_SIGMAS);
        // The most variable comes first: those that only caught its photons then prove steady.
        variable.sort_by(|a, b| b.1.total_cmp(&a.1));
        found.by_photon = vec![0.0; if variable.is_empty() { 0 } else { observation.sky.len() }];
        let positions: Vec<_> = variable.iter().map(|&(k, _)| model.sources[k].parameters.position).collect();
        let (rivals, mut is_due) = (Neighbours::among(&positions)?, vec![true; variable.len()]);
        let mut recounted: Option<Window> = None;
        task.begin(2 * variable.len());
        for recounts in 0..=RECOUNTS {
            let current = recounted.as_ref().unwrap_or(window);
            let strength = if is_counted(window) && recounts == 0 { FIRST_STRENGTH } else { f64::INFINITY };
            for turn in (0..variable.len()).cycle().take(MOST_SWEEPS * variable.len()) {
                if is_due[turn] {
                    task.step()?;
                    if found.follow(observation, current, variable[turn].0, strength) > SETTLED {
                        rivals
                            .within(positions[turn], reach)
                            .into_iter()
                            .for_each(|(other, _)| is_due[other] = true);
                    }
                    is_due[turn] = false;
                }
            }
            if recounts == RECOUNTS || variable.is_empty() || !is_counted(window) {
                break;
            }
            let exposure =
                Exposure::Photons(Counts::new(observation, &window.timeline, &found.by_photon, task)?);
            let next = Window { timeline: window.timeline.clone(), exposure, baseline: window.baseline };
            is_due =
                positions.par_iter().map(|&place| recounts == 0 || differ([current, &next], place)).collect();
            recounted = Some(next);
            if !is_due.contains(&true) {
                break;
            }
        }
        found.recounted = recounted;
        Ok(found)
    }

    /// What the variable sources add to a photon's density.
    #[inline(always)]
    pub fn at(&self, row: u32) -> Option<f32> {
        self.by_photon.get(row as usize).copied()
    }

    pub fn course(&self, source: Option<usize>) -> Option<&Course> {
        self.by_source.get(source?)?.as_ref()
    }

    /// Whether these are of this very model.
    pub fn suit(&self, observation: &Observation) -> bool {
        self.by_source.len() == observation.model.sources.len()
            && [0, observation.sky.len()].contains(&self.by_photon.len())
    }

    fn test(&self, observation: &Observation, window: &Window, number: usize) -> f64 {
        let ball = telling_photons(observation.model, &observation.model.sources[number]);
        variability(&Binned::of_source(observation, window, self, number, ball))
    }

    /// Fit one source's course against all the others', and return the largest χ² of its change in a bin.
    fn follow(&mut self, observation: &Observation, window: &Window, number: usize, strength: f64) -> f32 {
        let (model, source) = (observation.model, &observation.model.sources[number]);
        let course = (self.test(observation, window, number) > VARIABLE_SIGMAS).then(|| {
            Course::of(
                &Binned::of_source(observation, window, self, number, source.parameters.ball(0.0)),
                strength,
            )
        });
        let earlier = std::mem::replace(&mut self.by_source[number], course);
        let courses = [earlier.as_ref(), self.by_source[number].as_ref()];
        if courses.iter().all(Option::is_none) {
            return 0.0;
        }
        let mut shifts = vec![0.0; window.timeline.bins()];
        Parts::default().visit(observation, source.footprint.ball(), Some(&source.footprint), |part, _| {
            for photon in part {
                let (bin, energy) = (window.timeline.bin(photon.time), model.channels.bin_of(photon.channel));
                let [old, new] =
                    courses.map(|course| course.map_or(0.0, |course| course.change(bin, energy)));
                let (step, all) = ((new - old) * photon.own, &mut self.by_photon[photon.row as usize]);
                *all += step;
                shifts[bin] += (step / (photon.density + all.max(0.0))).powi(2);
            }
        });
        shifts.into_iter().fold(0.0, f32::max)
    }
}
