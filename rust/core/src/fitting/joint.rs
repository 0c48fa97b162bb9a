//! One Newton step for the spectra of all the sources that overlap, and the background's level in each energy bin.
//!
//! Fitting sources in turns creeps where they overlap, or where one fills the field. Here each gives its gradient and
//! its rows of the information matrix, and the sparse system is solved as a whole.

use rayon::prelude::*;

use super::Patch;
use super::overlaps::Crowd;
use crate::channels::Rate;
use crate::error::Result;
use crate::index::Sky;
use crate::model::Model;
use crate::optimise::{Matrix, inner, invert};
use crate::scan::Scratch;
use crate::source::spectrum::{BETA, SPECTRAL};
use crate::source::{Footprint, Parameters, Source};
use crate::task::Task;
use crate::tuning::LEVEL_PRIOR;

type Values = [f64; SPECTRAL];

/// The longest step of each parameter, and of the logarithm of a level.
const STRIDES: Values = [0.7, 0.4, 0.15, 0.15];
const LEVEL_STRIDE: f64 = 0.7;
/// A source without neighbours takes part if it has this fraction of the background's photons.
const FILLS_FIELD: f64 = 0.01;
/// The system is solved by sweeps through its rows, until none changes by this many standard deviations.
const SOLVED: f64 = 0.003;
const MAX_SWEEPS: usize = 400;
/// A step of fewer standard deviations is not taken.
const UNCHANGED: f64 = 0.15;

/// One source's rows.
struct Rows {
    number: usize,
    gradient: Values,
    own: Matrix<SPECTRAL>,
    inverse: Matrix<SPECTRAL>,
    /// With other sources' numbers.
    links: Vec<(usize, Matrix<SPECTRAL>)>,
    /// By energy bin: the link with the background's level, and the weight that this source gives it.
    levels: Vec<(Values, f64)>,
}

/// Σ over bins of a factor times the outer product of two spectra's slopes.
pub(super) fn link(factors: impl Iterator<Item = f64>, first: &[Rate], second: &[Rate]) -> Matrix<SPECTRAL> {
    let mut sum = [[0.0; SPECTRAL]; SPECTRAL];
    for ((factor, first), second) in factors.zip(first).zip(second) {
        for (row, slope) in sum.iter_mut().zip(first.slopes) {
            *row = std::array::from_fn(|k| row[k] + factor * slope * second.slopes[k]);
        }
    }
    sum
}

fn length(matrix: &Matrix<SPECTRAL>, step: &Values) -> f64 {
    inner(&matrix.map(|row| inner(&row, step)), step).max(0.0).sqrt()
}

fn rows_of(
    crowd: &Crowd,
    sky: &Sky,
    number: usize,
    neighbours: Vec<usize>,
    patch: &mut Patch,
) -> Option<Rows> {
    let (model, channels) = (crowd.model, &crowd.model.channels);
    let (source, freedom) = (&model.sources[number].parameters, model.sources[number].freedom());
    patch.is_trimmed = model.drowns(source, model.sources[number].photons);
    patch.gather(sky, model, source, Some(&model.sources[number].footprint), 0.0);
    let here = patch.likelihood.posterior(channels, source, &freedom, &patch.likelihood.vector(source));
    let (values, [low, high]) =
        (source.spectrum.values(), source.spectrum.limits(freedom.spectrum[BETA].is_free()));
    let is_pressed = |k: usize| values[k] == if here.gradient[k] > 0.0 { high[k] } else { low[k] };
    let (overlaps, rates) =
        (patch.overlaps(model, source, neighbours, false), channels.rates(&source.spectrum));
    let photons = patch.attribution(model, source).by_channel;
    let weights = &patch.likelihood.weights;
    // Under a wide PSF lie more sources than are listed. They are taken to step as this one does, which is right for
    // the step that all take together against the background, and too cautious for any other.
    let unlisted = photons.chunks(channels.kinds).zip(weights).enumerate().map(|(bin, (photons, weight))| {
        let listed: f64 = (0..overlaps.parts()).map(|part| overlaps.between(0, part)[bin]).sum();
        weight * (photons.iter().sum::<f64>() - listed).max(0.0)
    });
    let unlisted = link(unlisted, &rates, &rates);
    // With few photons the information understates the curvature, so a prior a few strides wide is added.
    let caution = |i: usize, j: usize| unlisted[i][j] + if i == j { 0.2 / STRIDES[i].powi(2) } else { 0.0 };
    let own = std::array::from_fn(|i| std::array::from_fn(|j| here.information[i][j] + caution(i, j)));
    let inverse = invert(&own, std::array::from_fn(|k| freedom.spectrum[k].is_free() && !is_pressed(k)))?;
    let links = overlaps.neighbours.iter().enumerate().map(|(k, &other)| {
        let factors = overlaps.between(0, k + 1).iter().zip(weights).map(|(sum, weight)| sum * weight);
        (other, link(factors, &rates, &channels.rates(&model.sources[other].parameters.spectrum)))
    });
    let levels = (overlaps.with_background(0).iter().zip(&rates).zip(weights))
        .map(|((sum, rate), &weight)| (rate.slopes.map(|slope| sum * slope), weight));
    let gradient: Values = std::array::from_fn(|k| here.gradient[k]);
    gradient.iter().all(|x| x.is_finite()).then(|| Rows {
        number,
        gradient,
        own,
        inverse,
        links: links.collect(),
        levels: levels.collect(),
    })
}

/// The steps by source of the model, and by level. `levels` holds each one's gradient and information.
fn solve(rows: &[Rows], levels: &[[f64; 2]], sources: usize) -> (Vec<Values>, Vec<f64>) {
    let (mut steps, mut level_steps) = (vec![[0.0; SPECTRAL]; sources], vec![0.0; levels.len()]);
    for _ in 0..MAX_SWEEPS {
        let (mut pulls, mut largest) = (vec![0.0; levels.len()], 0.0_f64);
        for one in rows {
            let mut rest = one.gradient;
            for (other, link) in &one.links {
                rest = std::array::from_fn(|k| rest[k] - inner(&link[k], &steps[*other]));
            }
            for ((link, weight), step) in one.levels.iter().zip(&level_steps) {
                rest = std::array::from_fn(|k| rest[k] - weight * link[k] * step);
            }
            let step = one.inverse.map(|row| inner(&row, &rest));
            let allowed = (0..SPECTRAL).map(|k| STRIDES[k] / step[k].abs()).fold(1.0, f64::min);
            let (step, before) = (step.map(|x| allowed * x), steps[one.number]);
            largest = largest.max(length(&one.own, &std::array::from_fn(|k| step[k] - before[k])));
            steps[one.number] = step;
            pulls.iter_mut().zip(&one.levels).for_each(|(pull, (link, _))| *pull += inner(link, &step));
        }
        for ((step, [gradient, information]), pull) in level_steps.iter_mut().zip(levels).zip(pulls) {
            let next = ((gradient - pull) / information).clamp(-LEVEL_STRIDE, LEVEL_STRIDE);
            (largest, *step) = (largest.max((next - *step).abs() * information.sqrt()), next);
        }
        if largest < SOLVED {
            break;
        }
    }
    (steps, level_steps)
}

impl Model {
    /// Take one step for the chosen sources. Returns each one's number, and how many of its joint standard
    /// deviations it moved.
    pub fn fit_jointly(
        &mut self,
        sky: &Sky,
        is_chosen: impl Fn(&Source) -> bool + Sync,
        task: &Task,
    ) -> Result<Vec<(usize, f64)>> {
        let (crowd, patches) = (Crowd::of(self, sky)?, Scratch::<Patch>::default());
        let fills_field = FILLS_FIELD * crowd.background.iter().map(|sums| sums[0]).sum::<f64>();
        let work = |(number, source): (usize, &Source)| {
            task.check()?;
            if !(source.is_free() && is_chosen(source)) {
                return Ok(None);
            }
            let neighbours = crowd.neighbours(&source.parameters, Some(number));
            let is_linked = !neighbours.is_empty() || source.photons > fills_field;
            Ok(is_linked
                .then(|| patches.with(|patch| rows_of(&crowd, sky, number, neighbours, patch)))
                .flatten())
        };
        let rows: Vec<_> =
            self.sources.par_iter().enumerate().with_max_len(1).map(work).collect::<Result<_>>()?;
        let rows: Vec<Rows> = rows.into_iter().flatten().collect();
        let level = |(sums, &expected): (&[f64; 2], &f32)| {
            [sums[0] - f64::from(expected), sums[1] + LEVEL_PRIOR.powi(-2)]
        };
        let levels: Vec<[f64; 2]> =
            crowd.background.iter().zip(self.background.photons()).map(level).collect();
        let (steps, level_steps) = solve(&rows, &levels, self.sources.len());
        if level_steps.iter().zip(&levels).any(|(step, level)| step.abs() * level[1].sqrt() > UNCHANGED) {
            self.background.scale(&level_steps.iter().map(|step| step.exp()).collect::<Vec<_>>());
            self.look_up_background();
        }
        let (mut changes, mut moves) = (vec![], vec![]);
        for one in &rows {
            let step = &steps[one.number];
            if length(&one.own, step) > UNCHANGED {
                let before = self.sources[one.number].footprint.clone();
                self.move_spectrum(one.number, step);
                changes.push([Some(before), Some(self.sources[one.number].footprint.clone())]);
            }
            moves.push((one.number, inner(step, &one.gradient).abs().sqrt()));
        }
        self.apply(sky, &changes, task)?;
        Ok(moves)
    }

    fn move_spectrum(&mut self, number: usize, step: &Values) {
        let (channels, source) = (&self.channels, &mut self.sources[number]);
        let (before, spectrum) = (source.footprint.parameters, source.parameters.spectrum);
        let (values, [low, high]) =
            (spectrum.values(), spectrum.limits(source.freedom().spectrum[BETA].is_free()));
        let spectrum =
            spectrum.with_values(std::array::from_fn(|k| (values[k] + step[k]).clamp(low[k], high[k])));
        source.parameters = Parameters { spectrum, ..source.parameters };
        // A bright source keeps what its photons have added to its smooth spectrum.
        let by_channel = source
            .footprint
            .counts
            .iter()
            .zip(channels.counts(&before))
            .zip(channels.counts(&source.parameters));
        let counts = by_channel
            .map(|((&held, before), now)| if before > 0.0 { now * (held / before) } else { now })
            .collect();
        source.footprint = Footprint { parameters: source.parameters, counts, wings: source.footprint.wings };
    }
}
