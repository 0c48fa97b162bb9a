//! The numbers that are reported of a source, or of any position.

use std::ops::Range;

use rayon::prelude::*;

use super::covariance::Marginal;
use super::overlaps::Crowd;
use super::{Patch, ellipse};
use crate::error::{Result, require};
use crate::index::Sky;
use crate::likelihood::Fitted;
use crate::model::Model;
use crate::neighbours::Neighbours;
use crate::optimise::{Ellipse, Matrix, inner};
use crate::scan::Scratch;
use crate::source::spectrum::{INDEX, NORM, SPECTRAL};
use crate::source::{Footprint, Freedom, Known, Parameters, Prior, Shape, Source, Spectrum, freedom_of};
use crate::sphere::Vector;
use crate::task::Task;
use crate::tuning::{CLUMP_FACTOR, FITTED_TS, MODELLED_FACTOR, REPORTED_PRIOR_WIDTH};

/// A probed position stands for a source of the model within twice that source's error radius, or this angle.
const SAME_SOURCE: f64 = 0.1_f64.to_radians();
/// The background takes no more than the rest of the information on a target that was put into the model.
const LEAST_STRENGTH: f64 = 0.4;
/// No variance is lessened by more than this fraction.
const MOST_OVERSTATED: f64 = 0.6;

/// A factor on the fitted spectrum, from the photons of one band.
#[derive(Clone, Copy, Debug)]
pub struct Band {
    pub factor: f64,
    pub error: f64,
    pub ts: f64,
    pub upper_limit: f64,
}

pub struct Measurement {
    /// Its spectrum is written about the energy at which it is best known.
    pub source: Source,
    /// The number of the model's source that this one stands for.
    pub replaces: Option<usize>,
    /// Of the spectrum's parameters, with the neighbours and the background's level free.
    pub covariance: Matrix<SPECTRAL>,
    /// Whether only a factor on the spectrum was fitted. The first of `bands` then has it, with its error.
    pub is_scaled: bool,
    /// The index and its error; for a curved spectrum, of the power law with the same mean ln E.
    pub power_law: (f64, f64),
    pub ellipse: Ellipse,
    /// Of a Gaussian's σ, in radians; NaN unless it was fitted.
    pub width_error: f64,
    /// The fraction of other sources in the background under it.
    pub crowding: f64,
    pub covering: usize,
    /// The TS if the background is as wrong as a clump of gas can make it, and if it is not wrong at all.
    pub ts_cautious: f64,
    pub ts_plain: f64,
    /// The probability that it is a clump of gas.
    pub p_gas: f64,
    /// All energies together, then each band.
    pub bands: Vec<Band>,
}

impl Measurement {
    /// Count its photons for this fraction of their information.
    fn weaken(&mut self, fraction: f64) {
        for ts in [&mut self.source.ts, &mut self.ts_cautious, &mut self.ts_plain] {
            *ts *= fraction;
        }
        self.covariance = self.covariance.map(|row| row.map(|value| value / fraction));
        self.power_law.1 /= fraction.sqrt();
        for Band { factor, error, ts, upper_limit } in &mut self.bands {
            (*ts, *error) = (*ts * fraction, *error / fraction.sqrt());
            *upper_limit = *factor + (*upper_limit - *factor) / fraction.sqrt();
        }
    }
}

/// A position to measure, and the number of the known source that it names, if any.
#[derive(Clone, Copy)]
pub struct Probe {
    pub position: Vector,
    pub known: Option<usize>,
}

/// What a measurement may change. A catalogue steadies the model, but its norm is not counted as data, and the rest
/// of its spectrum only weakly.
fn freedom_to_report(source: &Parameters, known: Option<&Known>) -> Freedom {
    let mut freedom = freedom_of(source, known);
    if known.is_some_and(|known| !known.is_blended && !known.chooses_form) {
        freedom.spectrum.iter_mut().for_each(|prior| prior.sigma *= REPORTED_PRIOR_WIDTH);
        if freedom.spectrum[NORM].is_free() {
            freedom.spectrum[NORM] = Prior::FLAT;
        }
    }
    freedom
}

struct Measuring<'a> {
    sky: &'a Sky<'a>,
    model: &'a Model,
    crowd: Crowd<'a>,
    band_bins: usize,
}

impl Model {
    /// Measure the sources above a TS. Each band holds `band_bins` energy bins.
    pub fn measure(&self, sky: &Sky, min_ts: f64, band_bins: usize, task: &Task) -> Result<Vec<Measurement>> {
        let chosen: Vec<usize> = (0..self.sources.len()).filter(|&k| self.sources[k].ts > min_ts).collect();
        let measuring = Measuring::new(self, sky, band_bins)?;
        each(&chosen, task, |patch, &k| {
            measuring.at(patch, self.sources[k].parameters.position, Some(k), true)
        })
    }

    /// Measure a source at each position, with the others in the model. With `refine` it may move.
    pub fn probe(
        &self,
        sky: &Sky,
        probes: &[Probe],
        refine: bool,
        band_bins: usize,
        task: &Task,
    ) -> Result<Vec<Measurement>> {
        let (measuring, tree) = (Measuring::new(self, sky, band_bins)?, self.neighbours()?);
        let mut places = vec![None; self.known.len()];
        for (k, source) in self.sources.iter().enumerate() {
            source.known.iter().for_each(|known| places[known.number] = Some(k));
        }
        let is_listed =
            |probe: &Probe| probe.known.is_none_or(|number| matches!(places.get(number), Some(Some(_))));
        require(probes.iter().all(is_listed), "a target is not among the known sources")?;
        each(probes, task, |patch, probe| {
            let replaces =
                probe.known.map_or_else(|| self.source_at(&tree, probe.position), |number| places[number]);
            // A known source that is named stays where the model has it, and so does any image.
            let stays =
                |k: &usize| probe.known.is_some() || self.image(self.sources[*k].parameters.shape).is_some();
            let position =
                replaces.filter(stays).map_or(probe.position, |k| self.sources[k].parameters.position);
            measuring.at(patch, position, replaces, refine)
        })
    }

    /// The number of the source that a position stands for. `tree` is of the sources' positions.
    pub(crate) fn source_at(&self, tree: &Neighbours, position: Vector) -> Option<usize> {
        let is_same = |&(k, gap): &(usize, f64)| {
            gap < SAME_SOURCE.max(2.0 * self.sources[k].r95.min(self.known_r95(k)))
        };
        let same: Vec<_> = tree.nearest(position, 4).into_iter().filter(is_same).collect();
        // Of a pulsar and its nebula, the brighter one.
        let is_as_near = |&&(_, gap): &&(usize, f64)| gap < same[0].1 + SAME_SOURCE / 4.0;
        same.iter().filter(is_as_near).map(|pair| pair.0).min()
    }

    /// The error radius that a source had in its catalogue; infinite for one that was found.
    fn known_r95(&self, number: usize) -> f64 {
        self.sources[number]
            .known
            .map_or(f64::INFINITY, |known| known.freedom.anchor.map_or(0.0, |anchor| anchor.1))
    }

    /// Put measured sources into the model, each in place of the one that it stands for.
    pub fn adopt(&mut self, sky: &Sky, measured: &[Measurement], task: &Task) -> Result<Vec<Footprint>> {
        let mut replaced: Vec<usize> = measured.iter().filter_map(|one| one.replaces).collect();
        replaced.sort_unstable();
        replaced.dedup();
        require(
            replaced.last().is_none_or(|&k| k < self.sources.len()),
            "the positions were measured with another model",
        )?;
        let mut changes: Vec<_> =
            replaced.iter().rev().map(|&k| [Some(self.sources.remove(k).footprint), None]).collect();
        let mut footprints = vec![];
        for one in measured {
            let mut source = one.source.clone();
            // Weights from a flux of zero would be useless, so a source that is not seen gets one σ of flux.
            let floor = one.bands[0].upper_limit / 1.96;
            if source.ts < 1.0 && floor > 1.0 {
                source.footprint.counts.iter_mut().for_each(|count| *count *= floor as f32);
            }
            footprints.push(source.footprint.clone());
            changes.push([None, Some(source.footprint.clone())]);
            self.sources.push(source);
        }
        self.apply(sky, &changes, task)?;
        Ok(footprints)
    }
}

fn each<T: Sync>(
    items: &[T],
    task: &Task,
    work: impl Fn(&mut Patch, &T) -> Measurement + Sync,
) -> Result<Vec<Measurement>> {
    let patches = Scratch::default();
    task.begin(items.len());
    items
        .par_iter()
        .with_max_len(1)
        .map(|item| task.step().map(|()| patches.with(|patch| work(patch, item))))
        .collect()
}

impl<'a> Measuring<'a> {
    fn new(model: &'a Model, sky: &'a Sky<'a>, band_bins: usize) -> Result<Self> {
        model.check(sky)?;
        Ok(Self { sky, model, crowd: Crowd::of(model, sky)?, band_bins })
    }

    fn at(&self, patch: &mut Patch, position: Vector, replaces: Option<usize>, moves: bool) -> Measurement {
        let (model, channels) = (self.model, &self.model.channels);
        let source = replaces.map(|k| &model.sources[k]);
        let known = source.and_then(|source| source.known.as_ref());
        let mut start = source.map_or(Parameters::point(position, Spectrum::TRIAL), |source| Parameters {
            position,
            ..source.parameters
        });
        patch.gather(self.sky, model, &start, source.map(|source| &source.footprint), 0.0);
        let freedom = freedom_to_report(&start, known);
        let (has_free_norm, in_place) = (freedom.spectrum[NORM] == Prior::FLAT, freedom.with_shift(0.0));
        if has_free_norm {
            start = patch.likelihood.rescaled(channels, &start, if source.is_some() { 1.0 } else { 0.0 }).0;
        }
        if source.is_none() {
            start = patch.lower_background(&self.crowd, start, in_place);
        }
        let is_placed = source.is_some_and(|source| source.parameters.position == position);
        let mut fitted =
            patch.likelihood.fit(channels, &start, if moves && is_placed { freedom } else { in_place });
        if fitted.ts() - patch.cost_of_levels(model, 0..channels.bins) < FITTED_TS && has_free_norm {
            let spectrum = known.map_or(Spectrum::TRIAL, |known| model.known[known.number].0.spectrum);
            let (start, _) =
                patch.likelihood.rescaled(channels, &Parameters { spectrum, widening: 0.0, ..start }, 0.0);
            fitted = patch.likelihood.fit(channels, &start, Freedom::NORM);
        } else if moves && !is_placed && known.is_none() {
            fitted = patch.settle(
                self.sky,
                model,
                &fitted.parameters,
                source.map(|source| &source.footprint),
                None,
            );
        } else if source.is_none() {
            fitted = patch.best_form(model, fitted);
        }
        let mut measured = self.describe(patch, &fitted, replaces);
        if let Some(source) = source.filter(|source| source.is_held_target() && !moves) {
            measured.weaken((source.ts / measured.source.ts.max(1e-9)).clamp(LEAST_STRENGTH, 1.0));
        }
        measured
    }

    fn describe(&self, patch: &mut Patch, fitted: &Fitted, replaces: Option<usize>) -> Measurement {
        let (model, channels, parameters) = (self.model, &self.model.channels, fitted.parameters);
        let (earlier, errors) =
            (replaces.map(|k| &model.sources[k]), patch.likelihood.covariance(channels, fitted));
        let mut source = patch.source(model, fitted, earlier.and_then(|earlier| earlier.known));
        let ellipse = ellipse::reported(&patch.likelihood, channels, fitted, &errors, &source.information);
        source.ts -= patch.cost_of_levels(model, 0..channels.bins);
        source.ts_extension = earlier.and_then(|earlier| earlier.ts_extension);
        source.is_converged &= earlier.is_none_or(|earlier| earlier.is_converged);

        let overlaps = patch.overlaps(model, &parameters, self.crowd.neighbours(&parameters, replaces), true);
        let marginal = Marginal::new(&self.crowd, &overlaps, &patch.likelihood.weights, replaces.is_some());
        let rates = channels.rates(&parameters.spectrum);
        let added = marginal.added_covariance(&rates, fitted.freedom.spectrum.map(|prior| prior.sigma));
        let errors: Matrix<SPECTRAL> = std::array::from_fn(|i| std::array::from_fn(|j| errors[i][j]));
        let likely = patch.weights(model, &parameters, true, 1.0, true);
        let fractions =
            patch.likelihood.weights.iter().zip(likely).map(|(used, likely)| (used / likely).min(1.0));
        let overstated = marginal.overstated(&rates, &errors, fractions);
        // The two matrices come from different sums, which disagree where photons are few.
        let limit =
            (0..SPECTRAL).map(|k| MOST_OVERSTATED * errors[k][k] / overstated[k][k]).fold(1.0, f64::min);
        let mut covariance: Matrix<SPECTRAL> = std::array::from_fn(|i| {
            std::array::from_fn(|j| errors[i][j] + added[i][j] - limit * overstated[i][j])
        });
        let mut width_error = f64::NAN;
        if matches!(parameters.shape, Shape::Gaussian(_)) && source.known.is_none() {
            let profile = patch.width_profile(model, &parameters);
            covariance[NORM][NORM] += (profile.norm_slope * profile.error.min(1.0)).powi(2);
            width_error = parameters.shape.width() * profile.error.min(1.0);
        }

        let crowding = patch.attribution(model, &parameters).crowding;
        let mut bands = self.bands(patch, &parameters, &marginal);
        let error_of = |patch: &mut Patch| {
            let profile = patch.likelihood.profile(channels, &parameters);
            let best = profile.best_from(1.0);
            let error = profile.error(&best);
            ((2.0 * best.log_l - patch.cost_of_levels(model, 0..channels.bins)).max(0.0), error)
        };
        let p_gas = patch.gas_probability(model, &parameters);
        patch.weigh(model, &parameters, true, CLUMP_FACTOR);
        let (ts_cautious, mut cautious_error) = error_of(patch);
        if model.background.is_modelled_at(parameters.position) {
            patch.weigh(model, &parameters, true, MODELLED_FACTOR);
            cautious_error = error_of(patch).1;
        }
        patch.likelihood.reset_weights(channels);
        let (ts_plain, _) = error_of(patch);
        // The errors allow for more gas under the source than its weights do. `max` also stands in for the NaN of a
        // place without exposure.
        let growth =
            (cautious_error * marginal.growth(0..channels.bins) / bands[0].error).max(1.0).powi(2) - 1.0;
        covariance =
            std::array::from_fn(|i| std::array::from_fn(|j| covariance[i][j] + growth * errors[i][j]));

        if !patch.levels.is_empty() {
            // With the background near zero its level seems well known, but the source is only as sure as its TS.
            let doubt = source.ts.max(1.0).recip();
            covariance[NORM][NORM] = covariance[NORM][NORM].max(doubt);
            bands[0].error = bands[0].error.max(bands[0].factor * doubt.sqrt());
        }

        let (index, slopes) = if parameters.spectrum.is_curved() {
            channels.nearest_power_law(&parameters)
        } else {
            (parameters.spectrum.index, [0.0, 1.0, 0.0, 0.0])
        };
        let index_error = inner(&covariance.map(|row| inner(&row, &slopes)), &slopes).sqrt();
        (source.parameters.spectrum, covariance) =
            about_best_pivot(parameters.spectrum, &covariance, &channels.x);
        let [norm, others @ ..] = fitted.freedom.spectrum;
        Measurement {
            ts_cautious: ts_cautious.min(source.ts),
            ts_plain,
            p_gas,
            source,
            replaces,
            covariance,
            is_scaled: norm == Prior::FLAT && !others.iter().any(Prior::is_free),
            power_law: (index, index_error),
            ellipse,
            width_error,
            crowding,
            covering: patch.covering(&parameters),
            bands,
        }
    }

    fn bands(&self, patch: &mut Patch, source: &Parameters, marginal: &Marginal) -> Vec<Band> {
        let (channels, step) = (&self.model.channels, self.band_bins);
        patch.likelihood.profile(channels, source);
        let band = |bins: Range<usize>| {
            let cost = patch.cost_of_levels(self.model, bins.clone());
            let (profile, growth) =
                (patch.likelihood.profile_in(channels, source, bins.clone()), marginal.growth(bins));
            let best = profile.best_from(1.0);
            let error = profile.error(&best);
            let upper_limit = best.amplitude + growth * (profile.upper_limit(&best, error) - best.amplitude);
            Band {
                factor: best.amplitude,
                error: growth * error,
                ts: (2.0 * best.log_l - cost).max(0.0),
                upper_limit,
            }
        };
        let firsts = (0..if step > 0 { channels.bins } else { 0 }).step_by(step.max(1));
        std::iter::once(0..channels.bins)
            .chain(firsts.map(|first| first..channels.bins.min(first + step)))
            .map(band)
            .collect()
    }
}

/// The same spectrum about the energy at which its norm and index are independent, within the bins' range of x.
fn about_best_pivot(
    spectrum: Spectrum,
    covariance: &Matrix<SPECTRAL>,
    x: &[f64],
) -> (Spectrum, Matrix<SPECTRAL>) {
    const STEP: f64 = 1e-5;
    let shift = covariance[NORM][INDEX] / covariance[INDEX][INDEX];
    if !shift.is_finite() {
        return (spectrum, *covariance);
    }
    let (pivot, values) = ((spectrum.pivot + shift).clamp(x[0], x[x.len() - 1]), spectrum.values());
    let moved = spectrum.about(pivot);
    let nudged: Matrix<SPECTRAL> = std::array::from_fn(|k| {
        spectrum
            .with_values(std::array::from_fn(|j| values[j] + if j == k { STEP } else { 0.0 }))
            .about(pivot)
            .values()
    });
    let slopes: Matrix<SPECTRAL> =
        std::array::from_fn(|i| nudged.map(|nudged| (nudged[i] - moved.values()[i]) / STEP));
    (
        moved,
        slopes.map(|first| slopes.map(|second| inner(&first, &covariance.map(|row| inner(&row, &second))))),
    )
}
