//! The joint likelihood of one power law at many positions, and that of blank positions beside them.
//!
//! Each position is measured against a model that lacks the stacked sources. That model has given some of their photons
//! to the background and to neighbours, and positions that overlap count the same photons. Both change the curvature
//! of the summed likelihood, but not its slope at zero. The change is measured by fitting the model again with the
//! sources in it.

use rayon::prelude::*;

use super::condensed::Condensed;
use crate::background::Detail;
use crate::channels::Channels;
use crate::error::{Result, require};
use crate::fitting::Patch;
use crate::index::Sky;
use crate::likelihood::Best;
use crate::model::Model;
use crate::neighbours::Neighbours;
use crate::scan::Scratch;
use crate::source::{Footprint, Parameters, Source, Spectrum};
use crate::sphere::Vector;
use crate::task::Task;

/// The lowest and the highest index, and the steps between them: in the scans, and in the stack's own fit.
const INDICES: [f64; 2] = [1.0, 4.0];
const SCAN_STEPS: u16 = 30;
const FIT_STEPS: u16 = 300;
/// Below this TS the index says nothing, so fluxes and limits are for that of [`Spectrum::TRIAL`].
const INDEX_TS: f64 = 9.0;
/// The model is fitted again with sources of so many of the stack's standard deviations at least.
const LEAST_TRIAL: f64 = 3.0;
/// A bin with less than this fraction of the stack's information hardly has its curvature changed.
const LEAST_INFORMATION: f64 = 1e-3;
/// The least and the greatest factor on a curvature.
const BENDS: [f64; 2] = [0.05, 50.0];
/// The scans' amplitudes: their number, and how far they reach below the least error and above the highest limit.
const AMPLITUDES: (u16, f64, f64) = (81, 0.1, 20.0);
/// Blank stacks are drawn so many times from the blank positions.
const BLANK_STACKS: usize = 2000;

#[derive(Clone, Copy)]
pub struct Member {
    pub position: Vector,
    /// Its norm over the stack's: its weight times its exposure.
    pub factor: f64,
    /// The number of the model's source that it stands for.
    pub replaces: Option<usize>,
}

#[derive(Clone, Copy)]
pub struct StackPlan<'a> {
    pub members: &'a [Member],
    /// Whole stacks, one after another, in which each blank has its member's place in the order.
    pub blanks: &'a [Member],
    /// Fitted if None.
    pub index: Option<f64>,
    pub seed: u64,
}

/// An amplitude is the integral over the model's energies of a member's spectrum, if its factor is 1.
pub struct Stacked {
    /// The highest at any index.
    pub ts: f64,
    pub index: f64,
    /// NaN unless the index was fitted.
    pub index_error: f64,
    pub amplitude: f64,
    /// Down and up, with the index free if it was fitted.
    pub errors: [f64; 2],
    /// With the index held.
    pub upper_limit: f64,
    /// Each member's own amplitude, error, upper limit and TS, at the stack's index.
    pub members: Vec<[f64; 4]>,
    /// The TS by (member, index, amplitude), and those two axes.
    pub scans: Vec<f32>,
    pub indices: Vec<f64>,
    pub amplitudes: Vec<f64>,
    pub blank_ts: Vec<f64>,
}

/// A power law whose integral is 1.
struct PowerLaw {
    spectrum: Spectrum,
    rates: Vec<f64>,
}

impl PowerLaw {
    fn new(channels: &Channels, index: f64) -> Self {
        let spectrum = Spectrum::power_law(0.0, index);
        let integral =
            channels.step * channels.true_rates(&spectrum).iter().map(|rate| rate.value).sum::<f64>();
        let spectrum = spectrum.times(integral.recip());
        Self { spectrum, rates: channels.rates(&spectrum).iter().map(|rate| rate.value).collect() }
    }

    /// The held one, or all that may be fitted.
    fn all(channels: &Channels, held: Option<f64>, steps: u16) -> Vec<Self> {
        let index = |k: u16| INDICES[0] + (INDICES[1] - INDICES[0]) * f64::from(k) / f64::from(steps);
        let indices = held.map_or_else(|| (0..=steps).map(index).collect(), |index| vec![index]);
        indices.into_iter().map(|index| Self::new(channels, index)).collect()
    }

    /// The best amplitude, its error, its upper limit and the TS.
    fn measure(&self, likelihood: &Condensed) -> [f64; 4] {
        let mut room = vec![];
        let profile = likelihood.profile(&self.rates, &mut room);
        let best = profile.best();
        let error = profile.error(&best);
        [best.amplitude, error, profile.upper_limit(&best, error), 2.0 * best.log_l]
    }
}

fn best_of_each(laws: &[PowerLaw], likelihood: &Condensed) -> Vec<Best> {
    let mut room = vec![];
    laws.iter().map(|law| likelihood.profile(&law.rates, &mut room).best()).collect()
}

/// A member's likelihood, and the weights of the energy bins in it.
type Measured = (Condensed, Vec<f64>);

struct Stacking<'a> {
    fitted: &'a Model,
    sky: &'a Sky<'a>,
    task: &'a Task,
    /// The sources near these places are fitted again.
    places: Neighbours,
    patches: Scratch<Patch>,
    /// The power laws that are tried, and the one that is assumed where none is seen.
    laws: Vec<PowerLaw>,
    assumed: PowerLaw,
}

impl Model {
    pub fn stack(&self, sky: &Sky, plan: &StackPlan, task: &Task) -> Result<Stacked> {
        let (StackPlan { members, blanks, index, seed }, channels) = (*plan, &self.channels);
        self.check(sky)?;
        require(self.background.is_estimated(), "the model has not been fitted")?;
        let is_usable = |one: &Member| {
            one.factor > 0.0 && one.factor.is_finite() && one.replaces.is_none_or(|k| k < self.sources.len())
        };
        require(
            !members.is_empty()
                && blanks.len() % members.len() == 0
                && members.iter().chain(blanks).all(is_usable),
            "the positions cannot be stacked",
        )?;
        let first_blanks = &blanks[..members.len().min(blanks.len())];
        let places: Vec<Vector> = members.iter().chain(first_blanks).map(|one| one.position).collect();
        let stacking = Stacking {
            fitted: self,
            sky,
            task,
            places: Neighbours::among(&places)?,
            patches: Scratch::default(),
            laws: PowerLaw::all(channels, index, FIT_STEPS),
            assumed: PowerLaw::new(channels, index.unwrap_or(Spectrum::TRIAL.index)),
        };
        task.begin(3 * members.len() + 2 * first_blanks.len() + blanks.len());
        let null = stacking.refitted(&[])?;
        let (likelihoods, holding) = stacking.joint(&null, members)?;
        let laws = PowerLaw::all(channels, index, SCAN_STEPS);
        let mut stacked = stacking.describe(&likelihoods, &laws)?;
        if !blanks.is_empty() {
            let measured = stacking.measure(&null, first_blanks, None)?;
            let trial = stacking.trial(&stacking.assumed, &stacking.sum(measured.iter().map(|one| &one.0)));
            let (bends, _) = stacking.bends(first_blanks, &measured, trial)?;
            let pool =
                bent(blanks, &stacking.measure(holding.as_ref().unwrap_or(&null), blanks, None)?, &bends);
            stacked.blank_ts = stacking.blank_ts(&pool, members.len(), &laws, seed)?;
        }
        Ok(stacked)
    }
}

/// The model holds a member that stands for one of its sources, so that one needs no correction.
fn bent(members: &[Member], measured: &[Measured], bends: &[f64]) -> Vec<Condensed> {
    let bent = |(member, (likelihood, _)): (&Member, &Measured)| {
        let mut likelihood = likelihood.clone();
        if member.replaces.is_none() {
            likelihood.bend(bends);
        }
        likelihood
    };
    members.iter().zip(measured).map(bent).collect()
}

impl Stacking<'_> {
    fn sum<'a>(&self, parts: impl Iterator<Item = &'a Condensed> + Clone) -> Condensed {
        Condensed::sum(parts, self.fitted.channels.bins)
    }

    fn footprint(&self, member: &Member, spectrum: Spectrum) -> Footprint {
        let parameters = Parameters::point(member.position, spectrum.times(member.factor));
        Footprint { parameters, counts: self.fitted.channels.counts(&parameters), wings: Footprint::CORE }
    }

    /// The fitted model, after its neighbours and its background have made way for more sources.
    fn refitted(&self, added: &[Footprint]) -> Result<Model> {
        let (mut model, reach) = (self.fitted.clone(), self.fitted.range());
        let changes: Vec<_> = added.iter().map(|one| [None, Some(one.clone())]).collect();
        model.apply(self.sky, &changes, self.task)?;
        let is_near = |source: &Source| !self.places.within(source.parameters.position, reach).is_empty();
        model.estimate_background(self.sky, Detail::Fine, self.task)?;
        model.fit_jointly(self.sky, is_near, self.task)?;
        Ok(model)
    }

    /// Each member against the rest of a model. If that holds them with a spectrum, they keep their earlier weights.
    fn measure(
        &self,
        model: &Model,
        members: &[Member],
        holding: Option<(Spectrum, &[Measured])>,
    ) -> Result<Vec<Measured>> {
        let measure = |patch: &mut Patch, k: usize, member: &Member| {
            let own = member.replaces.map(|number| &model.sources[number].footprint);
            let added = holding.map(|(spectrum, _)| self.footprint(member, spectrum));
            let point = Parameters::point(member.position, Spectrum::TRIAL);
            let source = own.map_or(point, |own| Parameters { position: member.position, ..own.parameters });
            patch.gather(self.sky, model, &source, own.or(added.as_ref()), 0.0);
            holding.iter().for_each(|(_, earlier)| patch.likelihood.weights.clone_from(&earlier[k].1));
            let likelihood = Condensed::of(&mut patch.likelihood, &model.channels, &source, member.factor);
            (likelihood, patch.likelihood.weights.clone())
        };
        let each = members.par_iter().enumerate();
        each.map(|(k, one)| self.task.step().map(|()| self.patches.with(|patch| measure(patch, k, one))))
            .collect()
    }

    /// The power law to report, and the log-likelihood's maximum at each that was tried.
    fn best_law(&self, likelihood: &Condensed) -> (Option<&PowerLaw>, Vec<Best>) {
        let found = best_of_each(&self.laws, likelihood);
        let best = self.laws.iter().zip(&found).max_by(|a, b| a.1.log_l.total_cmp(&b.1.log_l));
        (best.filter(|pair| 2.0 * pair.1.log_l >= INDEX_TS).map(|pair| pair.0), found)
    }

    fn trial(&self, law: &PowerLaw, likelihood: &Condensed) -> Spectrum {
        let [amplitude, error, ..] = law.measure(likelihood);
        law.spectrum.times(amplitude.max(LEAST_TRIAL * error).max(1e-9))
    }

    /// By bin, the factor on the curvature that gives the slope which the members have once the model holds them all
    /// with this spectrum. That model comes second.
    fn bends(&self, members: &[Member], alone: &[Measured], trial: Spectrum) -> Result<(Vec<f64>, Model)> {
        let is_added = |k: &usize| members[*k].replaces.is_none();
        let added = || (0..members.len()).filter(is_added);
        let model =
            self.refitted(&added().map(|k| self.footprint(&members[k], trial)).collect::<Vec<_>>())?;
        let together = self.measure(&model, members, Some((trial, alone)))?;
        let [alone, together] = [alone, &together].map(|measured| self.sum(added().map(|k| &measured[k].0)));
        let rates: Vec<f64> = model.channels.rates(&trial).iter().map(|rate| rate.value).collect();
        let information = |(bin, &rate): (usize, &f64)| {
            rate * (alone.slope(bin, 0.5 * rate) - alone.slope(bin, 1.5 * rate))
        };
        let prior = LEAST_INFORMATION * rates.iter().enumerate().map(information).sum::<f64>() + 1e-12;
        let bend = |(bin, &rate): (usize, &f64)| {
            let ([mut low, mut high], wanted) = (BENDS, together.slope(bin, rate));
            for _ in 0..30 {
                let middle = (low * high).sqrt();
                let excess = rate * (alone.slope(bin, middle * rate) - wanted) - prior * middle.ln();
                *(if excess > 0.0 { &mut low } else { &mut high }) = middle;
            }
            low
        };
        Ok((rates.iter().enumerate().map(bend).collect(), model))
    }

    /// The members' parts of the joint likelihood and, if the stack is seen, a model that holds it.
    fn joint(&self, null: &Model, members: &[Member]) -> Result<(Vec<Condensed>, Option<Model>)> {
        let alone = self.measure(null, members, None)?;
        let mut likelihoods: Vec<Condensed> = alone.iter().map(|one| one.0.clone()).collect();
        let mut holding = None;
        // The second turn starts from the corrected flux.
        for turn in 0..2 {
            let sum = self.sum(likelihoods.iter());
            let seen = self.best_law(&sum).0;
            holding = None;
            if turn == 0 || seen.is_some() {
                let (bends, model) =
                    self.bends(members, &alone, self.trial(seen.unwrap_or(&self.assumed), &sum))?;
                (likelihoods, holding) = (bent(members, &alone, &bends), Some(model));
            }
        }
        Ok((likelihoods, holding))
    }

    fn describe(&self, likelihoods: &[Condensed], scanned: &[PowerLaw]) -> Result<Stacked> {
        let sum = self.sum(likelihoods.iter());
        let (seen, found) = self.best_law(&sum);
        let (law, top) =
            (seen.unwrap_or(&self.assumed), found.iter().map(|best| best.log_l).fold(0.0, f64::max));
        let [amplitude, error, upper_limit, _] = law.measure(&sum);
        let (mut ends, mut indices) = ([amplitude - error, amplitude + error], vec![]);
        for (other, best) in self.laws.iter().zip(&found).filter(|_| seen.is_some()) {
            let left = 1.0 - 2.0 * (top - best.log_l);
            if left > 0.0 {
                let reach = other.measure(&sum)[1] * left.sqrt();
                ends = [ends[0].min(best.amplitude - reach), ends[1].max(best.amplitude + reach)];
                indices.push(other.spectrum.index);
            }
        }
        let step = (INDICES[1] - INDICES[0]) / f64::from(FIT_STEPS);
        let is_fitted = self.laws.len() > 1 && !indices.is_empty();
        let amplitudes = scan_amplitudes(scanned, &sum);
        let scan = |likelihood: &Condensed| {
            let (mut room, mut scan) = (vec![], vec![]);
            for law in scanned {
                let profile = likelihood.profile(&law.rates, &mut room);
                scan.extend(amplitudes.iter().map(|&amplitude| 2.0 * profile.log_l(amplitude) as f32));
            }
            self.task.check().map(|()| scan)
        };
        Ok(Stacked {
            ts: 2.0 * top,
            index: law.spectrum.index,
            index_error: if is_fitted { step * indices.len() as f64 / 2.0 } else { f64::NAN },
            amplitude,
            errors: [amplitude - ends[0].max(0.0), ends[1] - amplitude],
            upper_limit,
            members: likelihoods.par_iter().map(|likelihood| law.measure(likelihood)).collect(),
            scans: likelihoods.par_iter().map(scan).collect::<Result<Vec<_>>>()?.concat(),
            indices: scanned.iter().map(|law| law.spectrum.index).collect(),
            amplitudes,
            blank_ts: vec![],
        })
    }

    /// Each stack takes one of each member's blanks. The first take them in order, and the rest at random.
    fn blank_ts(&self, pool: &[Condensed], members: usize, laws: &[PowerLaw], seed: u64) -> Result<Vec<f64>> {
        let each = pool.len() / members;
        let combinations = each.saturating_pow(members.min(8) as u32);
        let ts = |stack: usize| {
            let mut rng = fastrand::Rng::with_seed(seed.rotate_left(32) ^ stack as u64);
            let mut choose =
                |k: usize| &pool[k + members * if stack < each { stack } else { rng.usize(..each) }];
            let chosen: Vec<&Condensed> = (0..members).map(&mut choose).collect();
            let found = best_of_each(laws, &self.sum(chosen.into_iter()));
            self.task.check().map(|()| 2.0 * found.iter().map(|best| best.log_l).fold(0.0, f64::max))
        };
        (0..combinations.min(BLANK_STACKS).max(each)).into_par_iter().map(ts).collect()
    }
}

/// Even steps of ln(amplitude) that hold the stack's profile at every index.
fn scan_amplitudes(laws: &[PowerLaw], sum: &Condensed) -> Vec<f64> {
    let (count, below, above) = AMPLITUDES;
    let (mut low, mut high) = (f64::INFINITY, 0.0_f64);
    for [amplitude, error, limit, _] in laws.iter().map(|law| law.measure(sum)) {
        (low, high) = (low.min(below * error.max(amplitude)), high.max(above * limit));
    }
    (0..count).map(|k| low * (high / low).powf(f64::from(k) / f64::from(count - 1))).collect()
}
