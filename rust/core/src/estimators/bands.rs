//! A target's flux in bands of energy, each fitted with the background's level and the neighbours that overlap it there.

use std::collections::{BTreeMap, BTreeSet};

use rayon::prelude::*;

use super::curve::Curve;
use super::mixture::{Elsewhere, Mixture, PARTS};
use super::ranges::{EnergyRange, Totals};
use crate::error::{Result, require};
use crate::fitting::Patch;
use crate::index::{Near, Sky};
use crate::likelihood::{Point, Points};
use crate::model::Model;
use crate::scan::Scratch;
use crate::simd::Block;
use crate::source::spectrum::NORM;
use crate::source::{Footprint, Freedom, Parameters, Source, Spectrum};
use crate::sphere::chord;
use crate::task::Task;
use crate::tuning::LEVEL_PRIOR;

/// The σ of a neighbour's flux in a band about its fitted spectrum, as a fraction, unless its own prior is narrower.
const NEIGHBOUR_PRIOR: f64 = 1.0;
/// The same for one at the target's own place, which only its spectrum tells from the target; and that distance.
const BLENDED_PRIOR: f64 = 0.3;
const BLENDED: f64 = 0.06_f64.to_radians();
/// A neighbour is free if it adds about this fraction to the target's variance.
const LEAST_IMPORTANCE: f64 = 2e-3;
/// The σ of the PSF's core over its 95% radius.
const CORE_WIDTH: f64 = 0.17;
/// One scan of the norm serves all of a target's bands, as gammapy needs. So no limit may lie above this norm.
const HIGHEST_LIMIT: f64 = 10.0;
/// The scan's lowest norm, the least and the most for its highest, and its length.
const SCAN: (f64, [f64; 2], u8) = (0.01, [5.0, 3.0 * HIGHEST_LIMIT], 61);

/// One of the sources whose sum is a target, and the number of the model's source that it stands for.
#[derive(Clone, Copy)]
pub struct Part {
    pub parameters: Parameters,
    pub replaces: Option<usize>,
}

/// A band to fit: its edges in MeV, and there the spectrum of each of the target's parts, if it has any.
pub struct BandFit {
    pub energies: [f64; 2],
    pub spectra: Vec<Option<Spectrum>>,
}

/// Norms are factors on the reference, which is `reference` times the band's spectra. NaN where nothing is expected.
pub struct FluxPoint {
    pub reference: f64,
    /// The reference's photons, those outside the field included.
    pub photons: f64,
    pub norm: f64,
    /// The distances down and up to a fall of ½ in log-likelihood.
    pub errors: [f64; 2],
    pub upper_limit: f64,
    pub ts: f64,
    /// Twice the fall in log-likelihood at each norm of the scan.
    pub scan: Vec<f64>,
}

pub struct FluxPoints {
    pub norms: Vec<f64>,
    pub points: Vec<FluxPoint>,
}

/// A band's profile, whose amplitude of 1 is `unit` times its spectra and gives `photons`.
struct Profiled {
    curve: Curve,
    unit: f64,
    photons: f64,
}

#[derive(Default)]
struct Room {
    patch: Patch,
    near: Near,
    points: Points,
}

struct Target<'a> {
    totals: &'a Totals<'a>,
    parts: &'a [Part],
    /// The likelihood's weight of each energy bin.
    weights: Vec<f64>,
    /// By channel, the fraction of a source's photons in its core: of each part, and of the neighbours used so far.
    containments: Vec<Vec<f64>>,
    of_neighbours: BTreeMap<usize, Vec<f64>>,
}

impl Model {
    /// For each target, given as its parts and its bands. Bands whose edges are not those of bins need `energy`:
    /// that of each row of the sky, in MeV.
    pub fn flux_points(
        &self,
        sky: &Sky,
        energy: &[f32],
        targets: &[(Vec<Part>, Vec<BandFit>)],
        task: &Task,
    ) -> Result<Vec<FluxPoints>> {
        self.check(sky)?;
        require(self.background.is_estimated(), "the model has not been fitted")?;
        for (parts, bands) in targets {
            let is_listed = |part: &Part| part.replaces.is_none_or(|k| k < self.sources.len());
            require(!parts.is_empty() && parts.iter().all(is_listed), "a target is of another model")?;
            let is_usable = |band: &BandFit| {
                band.spectra.len() == parts.len()
                    && 0.0 < band.energies[0]
                    && band.energies[0] < band.energies[1]
            };
            require(bands.iter().all(is_usable), "a band is impossible")?;
        }
        let (totals, rooms) = (Totals::of(self, sky, energy), Scratch::<Room>::default());
        let key = |band: &BandFit| band.energies.map(f64::to_bits);
        let keys: BTreeSet<_> = targets.iter().flat_map(|target| &target.1).map(key).collect();
        let range =
            |key: [u64; 2]| task.check().and_then(|()| Ok((key, totals.range(key.map(f64::from_bits))?)));
        let ranges: BTreeMap<_, _> = keys.into_par_iter().map(range).collect::<Result<_>>()?;
        task.begin(targets.iter().map(|target| target.1.len()).sum());
        let each = |(parts, bands): &(Vec<Part>, Vec<BandFit>)| {
            rooms.with(|room| {
                let mut target = Target::new(&totals, parts, &mut room.patch);
                let profile =
                    |band: &BandFit| task.step().map(|()| target.profile(band, &ranges[&key(band)], room));
                bands.iter().map(profile).collect::<Result<Vec<_>>>().map(|bands| on_one_scan(&bands))
            })
        };
        targets.par_iter().with_max_len(1).map(each).collect()
    }
}

/// A source without its far wings. Those stay as the model has them.
fn core(parameters: Parameters, counts: Vec<f32>) -> Footprint {
    Footprint { parameters, counts, wings: Footprint::CORE }
}

fn containment(model: &Model, source: &Parameters) -> Vec<f64> {
    let aperture = model.aperture(core(*source, vec![]).ball(), source.shape);
    aperture.containment.iter().map(|inside| (inside[0] + source.widening * inside[3]).max(0.0)).collect()
}

impl<'a> Target<'a> {
    fn new(totals: &'a Totals<'a>, parts: &'a [Part], patch: &mut Patch) -> Self {
        let (model, channels) = (totals.model, &totals.model.channels);
        let photons = |part: &Part| channels.counts(&part.parameters).iter().sum::<f32>();
        let brightest = parts.iter().max_by(|a, b| photons(a).total_cmp(&photons(b))).unwrap_or(&parts[0]);
        let source = brightest.parameters;
        // The parts are not each other's background, so the weights are those of one source with all their photons.
        let mut held: Vec<&Footprint> =
            parts.iter().filter_map(|part| Some(&model.sources[part.replaces?].footprint)).collect();
        held.sort_by(|a, b| b.counts.iter().sum::<f32>().total_cmp(&a.counts.iter().sum()));
        let whole = held.first().map(|&first| Footprint {
            counts: (0..channels.count()).map(|k| held.iter().map(|one| one.counts[k]).sum()).collect(),
            ..first.clone()
        });
        patch.gather(totals.sky, model, &source, whole.as_ref(), 0.0);
        if parts.len() > 1 {
            let sum = patch.likelihood.fit(channels, &source, Freedom::NORM.with_curvature(true));
            patch.weigh(model, &sum.parameters, true, 1.0);
        }
        Self {
            totals,
            parts,
            weights: patch.likelihood.weights.clone(),
            containments: parts.iter().map(|part| containment(model, &part.parameters)).collect(),
            of_neighbours: BTreeMap::new(),
        }
    }

    /// The free sources that matter most in a range, each with its number and the photons that its prior is worth.
    fn neighbours(&self, range: &EnergyRange, counts: &[f32]) -> Vec<(usize, f64)> {
        let (model, own) = (self.totals.model, &self.parts[0].parameters);
        let width = CORE_WIDTH * model.channels.sharp_radius(counts.iter().map(|&n| n.into()));
        let variance = |source: &Parameters| width * width + source.shape.width().powi(2);
        let rate = |(number, source): (usize, &Source)| {
            let (other, gap) = (&source.parameters, chord(source.parameters.position, own.position));
            let sum = variance(own) + variance(other);
            // The correlation of two profiles with the PSF's wings.
            let overlap = 2.0 * (variance(own) * variance(other)).sqrt()
                / sum
                / (1.0 + gap * gap / (4.0 * sum)).powi(2);
            let widest = if gap < BLENDED { BLENDED_PRIOR } else { NEIGHBOUR_PRIOR };
            let prior = source.freedom().spectrum[NORM].sigma.min(widest).powi(-2);
            let information: f64 =
                range.bins.clone().map(|bin| self.weights[bin] * f64::from(source.information[bin])).sum();
            let importance = overlap * overlap * information / (information + prior);
            let is_own = self.parts.iter().any(|part| part.replaces == Some(number));
            (importance > LEAST_IMPORTANCE && !is_own).then_some((importance, number, prior))
        };
        let mut found: Vec<_> = model.sources.iter().enumerate().filter_map(rate).collect();
        found.sort_by(|a, b| b.0.total_cmp(&a.0));
        found.into_iter().take(PARTS - 2).map(|(_, number, prior)| (number, prior)).collect()
    }

    /// The parts in a range, and the factor on their spectra with which they give one photon at least.
    fn cores(&self, band: &BandFit, range: &EnergyRange) -> (Vec<Footprint>, f64) {
        let channels = &self.totals.model.channels;
        let by_bin = |(part, spectrum): (&Part, &Option<Spectrum>)| -> Vec<f64> {
            let Some(spectrum) = spectrum else { return vec![0.0; channels.bins] };
            let rates: Vec<f64> = channels.rates(spectrum).iter().map(|rate| rate.value).collect();
            let exposure = channels.by_bin(channels.exposure_at(part.parameters.position));
            let photons: Vec<f64> =
                rates.iter().zip(exposure).map(|(rate, exposure)| rate * exposure).collect();
            range.fractions(&photons).iter().zip(rates).map(|(fraction, rate)| fraction * rate).collect()
        };
        let rates: Vec<Vec<f64>> = self.parts.iter().zip(&band.spectra).map(by_bin).collect();
        let exposures = || self.parts.iter().map(|part| channels.exposure_at(part.parameters.position));
        let photons: f64 = (exposures().zip(&rates))
            .flat_map(|(exposure, rates)| {
                channels.by_bin(exposure).into_iter().zip(rates).map(|(a, b)| a * b)
            })
            .sum();
        let unit = photons.clamp(1e-200, 1.0).recip();
        let cores = self.parts.iter().zip(exposures()).zip(rates).map(|((part, exposure), rates)| {
            let rates: Vec<f64> = rates.iter().map(|rate| unit * rate).collect();
            core(part.parameters, range.scaled(channels, exposure, &rates))
        });
        (cores.collect(), unit)
    }

    fn expected(&self, source: &Footprint, containment: &[f64]) -> f64 {
        let kinds = self.totals.model.channels.kinds;
        let each = source.counts.iter().zip(containment).enumerate();
        each.map(|(channel, (&count, inside))| self.weights[channel / kinds] * f64::from(count) * inside)
            .sum()
    }

    /// Fill the room's points with the range's photons in the cores of all these sources, and return their rows.
    fn gather(&self, range: &EnergyRange, sources: &[&Footprint], room: &mut Room) -> Vec<usize> {
        let Totals { model, sky, .. } = *self.totals;
        let mut ball = sources[0].ball();
        let pad =
            |source: &&Footprint| source.ball().pad + chord(ball.centre, source.parameters.position) as f32;
        ball.pad = sources.iter().map(pad).fold(0.0, f32::max);
        room.near.gather(sky, &ball);
        let (near, channel) = (&room.near, &model.photons.channel);
        let row = |k: usize| near.rows()[k] as usize;
        let chosen: Vec<usize> = (0..near.len())
            .filter(|&k| range.bins.contains(&model.channels.bin_of(channel[row(k)])))
            .collect();
        let point = |&k: &usize| Point {
            offset: [0, 1, 2].map(|axis| near.offsets(axis)[k]),
            radius: near.radii()[k],
            cell: near.cells()[k] as u16,
            channel: channel[row(k)],
            count: sky.count(row(k)),
        };
        room.points.fill(sky.psf, &model.channels, ball, chosen.iter().map(point));
        chosen.into_iter().map(row).collect()
    }

    /// The background's photons among some rows are fitted one by one. This gives its expected photons in the whole
    /// field, and the rest of those that were seen.
    fn level(&self, range: &EnergyRange, inside: &[(f32, [f32; 2])]) -> (f64, Elsewhere) {
        let (mut expected, mut sums) = (0.0, [0.0; 2]);
        for bin in range.bins.clone() {
            let weight = self.weights[bin];
            expected +=
                weight * range.of_background[bin] * f64::from(self.totals.model.background.photons()[bin]);
            sums = std::array::from_fn(|k| sums[k] + weight * range.background_sums[bin][k]);
        }
        for &(count, [background, sources]) in inside {
            let probability = f64::from(background / (background + sources));
            let photons = f64::from(count) * probability;
            sums = [sums[0] - photons, sums[1] - photons * probability];
        }
        let probability = (sums[1] / sums[0].max(1e-9)).clamp(1e-3, 1.0);
        (expected, Elsewhere { part: 1, count: sums[0].max(0.0) / probability, probability })
    }

    fn profile(&mut self, band: &BandFit, range: &EnergyRange, room: &mut Room) -> Option<Profiled> {
        let (totals, model, channels) = (self.totals, self.totals.model, &self.totals.model.channels);
        let (cores, unit) = self.cores(band, range);
        let expected: f64 =
            cores.iter().zip(&self.containments).map(|(one, inside)| self.expected(one, inside)).sum();
        if !(expected > 0.0 && expected.is_finite()) {
            return None;
        }
        let counts: Vec<f32> =
            (0..channels.count()).map(|k| cores.iter().map(|one| one.counts[k]).sum()).collect();
        let held = |number: usize, fractions: &[f64]| {
            let Footprint { parameters, counts, .. } = &model.sources[number].footprint;
            core(*parameters, range.scaled(channels, counts, fractions))
        };
        let own_part = |number: usize| {
            held(number, &range.fractions(&channels.by_bin(&model.sources[number].footprint.counts)))
        };
        let neighbours: Vec<_> =
            self.neighbours(range, &counts).into_iter().map(|(k, prior)| (k, prior, own_part(k))).collect();
        let free: Vec<&Footprint> = cores.iter().chain(neighbours.iter().map(|one| &one.2)).collect();
        let rows = self.gather(range, &free, room);
        let weighted = |&row: &usize| {
            let (count, densities) = totals.inside(range, row);
            (count * self.weights[channels.bin_of(model.photons.channel[row])] as f32, densities)
        };
        let (inside, points): (Vec<_>, _) = (rows.iter().map(weighted).collect(), &room.points);
        let column = |value: fn(&(f32, [f32; 2])) -> f32, spare_lanes: f32| {
            let mut column = vec![];
            points.arrange(inside.iter().map(value), spare_lanes, &mut column);
            column
        };
        let density = |sources: &[Footprint]| {
            let mut column = vec![Block::default(); points.batches.len()];
            sources.iter().for_each(|source| model.add_density(points, source, 1.0, &mut column));
            column
        };
        let mut fixed = column(|point| point.1[1], 1.0);
        for number in
            self.parts.iter().filter_map(|part| part.replaces).chain(neighbours.iter().map(|one| one.0))
        {
            model.add_density(points, &held(number, &range.of_sources), -1.0, &mut fixed);
        }
        let ((background, rest), level_prior) = (self.level(range, &inside), LEVEL_PRIOR.powi(-2));
        let mut parts =
            vec![(density(&cores), expected), (column(|point| point.1[0], 0.0), background + level_prior)];
        let mut elsewhere = vec![rest, Elsewhere { part: 1, count: level_prior, probability: 1.0 }];
        for (number, prior, source) in neighbours {
            self.of_neighbours.entry(number).or_insert_with(|| containment(model, &source.parameters));
            elsewhere.push(Elsewhere { part: parts.len(), count: prior, probability: 1.0 });
            let expected = self.expected(&source, &self.of_neighbours[&number]) + prior;
            parts.push((density(&[source]), expected));
        }
        let curve =
            Mixture::new(column(|point| point.0, 0.0), fixed, parts, elsewhere).profile(SCAN.1[1] / unit);
        Some(Profiled { curve, unit, photons: counts.iter().sum::<f32>().into() })
    }
}

/// The norms of the scan crowd round 1, as closely as the best band needs.
fn on_one_scan(bands: &[Option<Profiled>]) -> FluxPoints {
    let point = |Profiled { curve, unit, photons }: &Profiled| {
        let (best, [low, high], limit) = (curve.best.amplitude, curve.interval(0.5), curve.upper_limit());
        let reference = (unit * limit / HIGHEST_LIMIT).max(1.0);
        let per_amplitude = unit / reference;
        FluxPoint {
            reference,
            photons: photons / per_amplitude,
            norm: best * per_amplitude,
            errors: [best - low, high - best].map(|error| error * per_amplitude),
            upper_limit: limit * per_amplitude,
            ts: 2.0 * curve.drop_at(0.0),
            scan: vec![],
        }
    };
    let nothing = || FluxPoint {
        reference: 1.0,
        photons: 0.0,
        norm: f64::NAN,
        errors: [f64::NAN; 2],
        upper_limit: f64::NAN,
        ts: f64::NAN,
        scan: vec![f64::NAN; SCAN.2.into()],
    };
    let mut points: Vec<FluxPoint> =
        bands.iter().map(|band| band.as_ref().map_or_else(nothing, point)).collect();
    let finest = points.iter().map(|point| 3.0 * point.errors[1]).fold(1.0, f64::min).max(1e-3);
    let highest = points.iter().map(|point| 3.0 * point.upper_limit).fold(SCAN.1[0], f64::max);
    let [from, to] = [SCAN.0, highest].map(|norm| (norm.ln() / finest).asinh());
    let norm = |k: u8| (finest * (from + (to - from) * f64::from(k) / f64::from(SCAN.2 - 1)).sinh()).exp();
    let norms: Vec<f64> = (0..SCAN.2).map(norm).collect();
    for (point, band) in points.iter_mut().zip(bands) {
        if let Some(Profiled { curve, unit, .. }) = band {
            point.scan =
                norms.iter().map(|norm| 2.0 * curve.drop_at(norm * point.reference / unit)).collect();
        }
    }
    FluxPoints { norms, points }
}
