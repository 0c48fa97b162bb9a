//! The photons around one source, sorted by bin of time, and its fit to any run of those bins.
//!
//! A photon is reduced to its energy bin and one number: the source's density over that of all else.

use std::ops::Range;

use super::exposure::{Fraction, Local};
use super::pool::{Parts, Photon};
use super::variations::Variations;
use super::{Observation, Window};
use crate::channels::{Channels, Rate};
use crate::index::Ball;
use crate::likelihood::{AmplitudeProfile, Best};
use crate::source::spectrum::INDEX;
use crate::source::{Footprint, Parameters, Spectrum};
use crate::tuning::{INDEX_PRIOR, NEIGHBOUR_ERROR_PER_PSF_ERROR, STRAY_FRACTION};

/// A bin's index may lie this far from the mean one.
const MOST_SOFTENING: f64 = 3.0;

/// A position with its time-averaged spectrum, and the number of the model's source that it stands for.
#[derive(Clone, Copy)]
pub struct Target {
    pub source: Parameters,
    pub replaces: Option<usize>,
}

pub struct Binned<'a> {
    pub local: Local<'a>,
    pub channels: &'a Channels,
    /// Amplitudes are factors on this.
    pub source: Parameters,
    ratios: Vec<f32>,
    energies: Vec<u8>,
    /// The fraction of all else that flaring neighbours give, in 255ths.
    flaring: Vec<u8>,
    /// The photons before each edge, and those of them whose circles cover the position.
    before: Vec<[usize; 2]>,
    /// The source's photons among these over all time: by energy bin, and in all.
    by_energy: Vec<f64>,
    expected: f64,
    background: f64,
    /// Up to each edge, the photons that variable neighbours add to the background's.
    added: Vec<f64>,
}

/// A run of bins with another index than the mean one.
pub struct Tilted {
    /// Its index less the mean one, and the error of that.
    pub softening: f64,
    pub error: f64,
    /// By energy bin, the factor on the source. It keeps the number of the source's photons here.
    pub factors: Vec<f32>,
    pub ratios: Vec<f32>,
    /// What those factors make of the source's photons over the whole sky and of its flux.
    pub gains: [f64; 2],
    /// The σ that the index's error gives the logarithm of each of those two.
    pub spreads: [f64; 2],
}

impl<'a> Binned<'a> {
    /// The source is scaled to give one photon over all time and the whole sky.
    pub fn of_target(
        observation: &Observation<'a>,
        window: &'a Window,
        known: &Variations,
        target: &Target,
    ) -> Self {
        let (model, whole) = (observation.model, observation.model.channels.counts(&target.source));
        let source = target.source.times(f64::from(whole.iter().sum::<f32>()).recip());
        let unit =
            Footprint { parameters: source, counts: model.channels.counts(&source), wings: Footprint::CORE };
        let aperture = model.aperture(source.ball(0.0), source.shape);
        let target = Target { source, ..*target };
        let binned = Self::new(observation, window, known, &target, aperture.ball, Some(&unit));
        let by_energy: Vec<f64> = aperture.expected_by_bin(&model.channels, &source).collect();
        Self { expected: by_energy.iter().sum(), by_energy, ..binned }
    }

    /// A source as the model has it, on the photons of any ball. Its amplitude over all time is 1.
    pub fn of_source(
        observation: &Observation<'a>,
        window: &'a Window,
        known: &Variations,
        number: usize,
        ball: Ball,
    ) -> Self {
        let target = Target { source: observation.model.sources[number].parameters, replaces: Some(number) };
        Self::new(observation, window, known, &target, ball, None)
    }

    /// With no `trial`, the source is the model's own, and its photons are the sums of their probabilities.
    fn new(
        observation: &Observation<'a>,
        window: &'a Window,
        known: &Variations,
        target: &Target,
        ball: Ball,
        trial: Option<&Footprint>,
    ) -> Self {
        let (model, timeline) = (observation.model, &window.timeline);
        let (held, course) =
            (target.replaces.map(|k| &model.sources[k].footprint), known.course(target.replaces));
        let (mut before, mut added) = (vec![[0; 2]; timeline.edges.len()], vec![0.0; timeline.edges.len()]);
        let (mut by_energy, mut background) = (vec![0.0; model.channels.bins], 0.0);
        let mut unsorted: Vec<(u32, f32, u8, u8)> = vec![];
        Parts::default().visit(observation, ball, held, |part, bunch| {
            let trial = trial.map(|trial| bunch.density(model, [trial]));
            unsorted.extend(part.iter().enumerate().map(|(k, photon)| {
                let Photon { offset: [x, y, z], radius, density, own, mut rest, .. } = *photon;
                let (bin, energy) = (timeline.bin(photon.time), model.channels.bin_of(photon.channel));
                before[bin + 1][0] += 1;
                before[bin + 1][1] += usize::from(x * x + y * y + z * z < radius * radius);
                by_energy[energy] += f64::from(own / density);
                background += f64::from(rest / density).min(1.0);
                if let Some(all) = known.at(photon.row) {
                    let mine = course.map_or(0.0, |course| own * course.change(bin, energy));
                    rest = (rest + all - mine).max(model.photons.background[photon.row as usize]);
                    added[bin + 1] += f64::from((rest - photon.rest) / (own + mine + rest));
                }
                (
                    bin as u32,
                    trial.map_or(own, |trial| trial[k]) / rest,
                    energy as u8,
                    (255.5 * (1.0 - photon.rest / rest)) as u8,
                )
            }));
        });
        for bin in 0..timeline.bins() {
            before[bin + 1] = [0, 1].map(|k| before[bin][k] + before[bin + 1][k]);
            added[bin + 1] += added[bin];
        }
        let (mut ratios, [mut energies, mut flaring]) =
            (vec![0.0; unsorted.len()], [0; 2].map(|_| vec![0; unsorted.len()]));
        let mut next: Vec<usize> = before.iter().map(|counts| counts[0]).collect();
        for (bin, ratio, energy, fraction) in unsorted {
            let place = &mut next[bin as usize];
            (ratios[*place], energies[*place], flaring[*place]) = (ratio, energy, fraction);
            *place += 1;
        }
        Self {
            local: window.around(target.source.position),
            channels: &model.channels,
            source: target.source,
            ratios,
            energies,
            flaring,
            before,
            expected: by_energy.iter().sum(),
            by_energy,
            background,
            added,
        }
    }

    fn places(&self, bins: &Range<usize>) -> Range<usize> {
        self.before[bins.start][0]..self.before[bins.end][0]
    }

    pub fn ratios(&self, bins: &Range<usize>) -> &[f32] {
        &self.ratios[self.places(bins)]
    }

    /// The photons whose circles cover the position.
    pub fn covering(&self, bins: &Range<usize>) -> usize {
        self.before[bins.end][1] - self.before[bins.start][1]
    }

    /// The photons that variable neighbours add.
    pub fn added(&self, bins: &Range<usize>) -> f64 {
        self.added[bins.end] - self.added[bins.start]
    }

    /// None where the source was not observed.
    pub fn exposure(&self, bins: &Range<usize>) -> Option<Fraction> {
        Some(self.local.fraction(bins)).filter(|fraction| fraction.value > 0.0 && self.expected > 0.0)
    }

    /// With the mean spectrum.
    pub fn profile(&self, bins: &Range<usize>, fraction: Fraction) -> AmplitudeProfile<'_> {
        self.profile_of(self.ratios(bins), bins, fraction)
    }

    /// With the ratios of any spectrum that gives as many photons here.
    pub fn profile_of<'r>(
        &self,
        ratios: &'r [f32],
        bins: &Range<usize>,
        fraction: Fraction,
    ) -> AmplitudeProfile<'r> {
        let trusted = Fraction { strength: fraction.strength * self.drowning(bins, fraction), ..fraction };
        trusted.profile(ratios, self.expected, self.background_like(bins, fraction))
    }

    /// The photons of all else over all time, were it all like these bins.
    fn background_like(&self, bins: &Range<usize>, fraction: Fraction) -> f64 {
        (self.background + self.added(bins) / fraction.value.max(1e-300)).max(0.0)
    }

    /// The factor on the variance with which the background measures the exposure. Under a very bright source, it is
    /// mostly what the PSF misses of that.
    fn drowning(&self, bins: &Range<usize>, fraction: Fraction) -> f64 {
        let background = fraction.value * self.background_like(bins, fraction);
        let own = (self.places(bins).len() as f64 - background).max(0.0);
        1.0 + (STRAY_FRACTION * own).powi(2) / background.max(1.0)
    }

    /// The factor on an amplitude's variance over its profile's: from flaring neighbours, and from the part of the
    /// exposure's error that a drowned background leaves.
    pub fn doubt(&self, bins: &Range<usize>, fraction: Fraction, amplitude: f64) -> f64 {
        let (drowning, background) =
            (self.drowning(bins, fraction), fraction.value * self.background_like(bins, fraction));
        let (own, strength) =
            (amplitude * fraction.value * self.expected, background + drowning * fraction.strength);
        self.neighbours_doubt(bins, amplitude) + (drowning - 1.0) * own / (own + strength)
    }

    /// The factor on an amplitude's variance from the PSF's error under flaring neighbours, whose photons can be so
    /// many that it outdoes their noise. Gains of log-likelihood count that much less.
    pub fn neighbours_doubt(&self, bins: &Range<usize>, amplitude: f64) -> f64 {
        let flaring = &self.flaring[self.places(bins)];
        if flaring.iter().fold(0, |any, &fraction| any | fraction) == 0 {
            return 1.0;
        }
        let (mut overlap, mut information) = (0.0, 1e-300);
        for (&ratio, &fraction) in self.ratios(bins).iter().zip(flaring) {
            let per_density = (1.0 + amplitude * f64::from(ratio)).recip();
            let pull = f64::from(ratio) * per_density;
            overlap += pull * per_density * f64::from(fraction) / 255.0;
            information += pull * pull;
        }
        1.0 + (NEIGHBOUR_ERROR_PER_PSF_ERROR * self.channels.psf_error * overlap).powi(2) / information
    }

    /// The gain in log-likelihood from giving two runs of bins each its own flux.
    pub fn gain(&self, first: &Range<usize>, second: &Range<usize>) -> f64 {
        let profiles = [first, second].map(|bins| self.profile(bins, self.local.fraction(bins)));
        let [a, b] = profiles.each_ref().map(AmplitudeProfile::best);
        let doubt = |bins, best: Best| self.doubt(bins, self.local.fraction(bins), best.amplitude);
        let doubt = doubt(first, a).max(doubt(second, b));
        (a.log_l + b.log_l - AmplitudeProfile::common(&profiles, (a.amplitude + b.amplitude) / 2.0).1) / doubt
    }

    pub fn softened(&self, softening: f64) -> Parameters {
        let index = self.source.spectrum.index + softening;
        Parameters { spectrum: Spectrum { index, ..self.source.spectrum }, ..self.source }
    }

    /// Fit the index too, with a wide prior about the mean one. Any curvature stays. `start` is the fit without.
    pub fn tilted(&self, bins: &Range<usize>, fraction: Fraction, start: &Best) -> Tilted {
        let (channels, places) = (self.channels, self.places(bins));
        let (rates, exposure) = (
            channels.rates(&self.source.spectrum),
            channels.by_bin(channels.exposure_at(self.source.position)),
        );
        let totals = |rates: &[Rate], spectrum: &Spectrum| {
            let photons: f64 =
                rates.iter().zip(&exposure).map(|(rate, exposure)| rate.value * exposure).sum();
            [photons, channels.true_rates(spectrum).iter().map(|rate| rate.value).sum()]
        };
        let usual = totals(&rates, &self.source.spectrum);
        let at = |softening: f64| {
            let spectrum = self.softened(softening).spectrum;
            let softer = channels.rates(&spectrum);
            let changes = || softer.iter().zip(&rates).map(|(new, old)| new.value / old.value);
            let norm = self.expected / changes().zip(&self.by_energy).map(|(a, b)| a * b).sum::<f64>();
            let factors: Vec<f32> = changes().map(|change| (norm * change) as f32).collect();
            let photons = self.ratios[places.clone()].iter().zip(&self.energies[places.clone()]);
            let ratios: Vec<f32> =
                photons.map(|(ratio, &energy)| ratio * factors[usize::from(energy)]).collect();
            let (best, totals) = (
                self.profile_of(&ratios, bins, fraction).best_from(start.amplitude),
                totals(&softer, &spectrum),
            );
            let gains = [0, 1].map(|k| norm * totals[k] / usual[k]);
            let tilted = Tilted { softening, error: f64::NAN, factors, ratios, gains, spreads: [0.0; 2] };
            (tilted, best.amplitude, best.log_l - 0.5 * (softening / INDEX_PRIOR.1).powi(2))
        };
        // Newton's method, with the derivatives taken over about one standard deviation.
        let ((mut here, _, mut value), mut step, mut stride) = (at(0.0), 0.2, 0.8);
        for turns_left in (0..12).rev() {
            let [below, above] = [-step, step].map(|change| at(here.softening + change));
            let curvature = ((2.0 * value - below.2 - above.2) / (step * step)).max(INDEX_PRIOR.1.powi(-2));
            let (error, slope) = (curvature.sqrt().recip(), (above.2 - below.2) / (2.0 * step));
            let rise = |k: usize| (above.1 * above.0.gains[k] / (below.1 * below.0.gains[k])).ln().abs();
            // `min` also stands in for the NaN of an amplitude of 0.
            (here.error, here.spreads) = (error, [0, 1].map(|k| (rise(k) * error / (2.0 * step)).min(1.0)));
            let next = (here.softening + (slope / curvature).clamp(-stride, stride))
                .clamp(-MOST_SOFTENING, MOST_SOFTENING);
            let change = (next - here.softening).abs();
            if change < 0.05 * error || turns_left == 0 {
                break;
            }
            let (there, _, gained) = at(next);
            if gained > value {
                (here, value) = (there, gained);
            } else {
                stride = change / 3.0;
            }
            step = error.clamp(0.02, 0.2);
        }
        here
    }

    /// The index of such a fit and its error; for a curved spectrum, those of the nearest power law.
    pub fn index(&self, tilted: &Tilted) -> [f64; 2] {
        let source = self.softened(tilted.softening);
        if !source.spectrum.is_curved() {
            return [source.spectrum.index, tilted.error];
        }
        let (index, slopes) = self.channels.nearest_power_law(&source);
        [index, slopes[INDEX].abs() * tilted.error]
    }
}
