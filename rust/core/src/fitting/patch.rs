//! The photons around one source, with the rest of the model as its background.

use crate::background::{BAND_BINS, latitude, psf_sigma};
use crate::index::{Ball, Near, Sky};
use crate::likelihood::{Fitted, Likelihood};
use crate::model::Model;
use crate::psf::batch::Batch;
use crate::simd::{Block, WIDTH, vectorised};
use crate::source::spectrum::{INDEX, NORM};
use crate::source::{Footprint, Known, Parameters, Shape, Source, Surroundings};
use crate::tuning::{BRIGHT_TS, GALACTIC_LATITUDE, NEIGHBOUR_ERROR_PER_PSF_ERROR, USUAL_BETA};

/// A bright source's counts in a channel follow the photons once there are about this many.
const CHANNEL_PRIOR: f64 = 100.0;
/// The part of a source's photons that lies within its noise-equivalent area, for the LAT's PSFs.
pub(super) const UNDER_SOURCE: f64 = 0.7;

/// A trimmed fit takes the photons within this fraction of their radius, plus an angle. That is a third of the wide
/// ones, and where the background dominates it has 99% of their information.
const TRIMMED: (f32, f32) = (0.55, 0.15_f32.to_radians());

#[derive(Default)]
pub struct Patch {
    pub likelihood: Likelihood,
    /// Whether to gather only the middle of each PSF. What is reported is measured on all of it.
    pub is_trimmed: bool,
    near: Near,
    pub(super) background: Vec<Block>,
    /// The density of every other source.
    pub(super) others: Vec<Block>,
    /// From [`Self::set_levels`]; empty until then.
    pub(super) levels: Vec<f64>,
    spare: Vec<Block>,
}

/// Sums over photons of their probabilities of coming from the source.
#[derive(Default)]
pub struct Attribution {
    pub by_channel: Vec<f64>,
    /// By energy bin, of their squares.
    pub information: Vec<f32>,
    /// The fraction of other sources in the background under it.
    pub crowding: f64,
    /// The photons that are not its own.
    pub background: f64,
}

impl Patch {
    /// Gather the photons for a source. `held` is what they already hold of it; `pad` widens the set.
    pub fn gather(
        &mut self,
        sky: &Sky,
        model: &Model,
        source: &Parameters,
        held: Option<&Footprint>,
        pad: f64,
    ) {
        let mut ball = source.ball(pad);
        // Only cells share their channel's PSF closely enough: crowds of single photons would miss its containment.
        if self.is_trimmed && sky.counts.is_some() {
            ball = Ball { scale: TRIMMED.0, pad: ball.pad + TRIMMED.1, ..ball };
        }
        model.gather(sky, ball, &mut self.near, &mut self.likelihood.points);
        let (points, rows) = (&self.likelihood.points, || self.near.rows().iter().map(|&row| row as usize));
        points.arrange(rows().map(|row| model.photons.background[row]), 1.0, &mut self.background);
        points.arrange(rows().map(|row| model.photons.sources[row]), 0.0, &mut self.others);
        held.iter().for_each(|own| model.add_density(points, own, -1.0, &mut self.others));
        self.levels.clear();
        self.set_rival(model, None);
        self.set_shape(model, source.shape);
        self.weigh(model, source, held.is_some(), 1.0);
    }

    /// Count one more source, not yet in the model, as background.
    pub fn set_rival(&mut self, model: &Model, rival: Option<&Footprint>) {
        let Some(rival) = rival else {
            return self.likelihood.set_background(&model.channels, &[&self.background, &self.others]);
        };
        self.likelihood.points.clear(&mut self.spare);
        model.add_density(&self.likelihood.points, rival, 1.0, &mut self.spare);
        self.likelihood.set_background(&model.channels, &[&self.background, &self.others, &self.spare]);
    }

    /// Give the diffuse background of each energy bin a factor on the model's.
    pub(super) fn set_levels(&mut self, model: &Model, levels: Vec<f64>) {
        for (bin, level) in levels.iter().enumerate() {
            let factor = (level / self.levels.get(bin).unwrap_or(&1.0)) as f32;
            let blocks = &mut self.background[self.likelihood.points.vectors(bin..bin + 1)];
            bytemuck::cast_slice_mut::<_, f32>(blocks).iter_mut().for_each(|density| *density *= factor);
        }
        self.levels = levels;
        self.set_rival(model, None);
    }

    /// Give the source another shape, on the same photons and with the same weights.
    pub fn set_shape(&mut self, model: &Model, shape: Shape) {
        self.likelihood.set_aperture(model.aperture(self.likelihood.points.ball, shape));
    }

    /// Weigh each energy by the fraction of its variance that is Poisson noise. Where the background holds N
    /// photons under the PSF and is wrong by ε, the rest is (εN)²; energies above count too, as they share the error.
    /// `caution` multiplies the background's error.
    pub fn weigh(&mut self, model: &Model, source: &Parameters, is_fitted: bool, caution: f64) {
        self.likelihood.reset_weights(&model.channels);
        self.likelihood.weights = self.weights(model, source, is_fitted, caution, false);
    }

    /// Those weights. They assume that all the neighbours err together, as one bright one does. `on_average`, the
    /// errors of many faint ones cancel, which the neighbours' fraction of the density stands for.
    pub(super) fn weights(
        &mut self,
        model: &Model,
        source: &Parameters,
        is_fitted: bool,
        caution: f64,
        on_average: bool,
    ) -> Vec<f64> {
        let (channels, mut weights) = (&model.channels, vec![1.0; model.channels.bins]);
        fraction_of_others(&self.background, &self.others, &mut self.spare);
        let under = self.likelihood.sums_under_source(&self.spare);
        let own = if is_fitted {
            self.likelihood.aperture().expected_by_bin(channels, source).collect()
        } else {
            vec![0.0; channels.bins]
        };
        let of_background = model.background.errors_at(source.position);
        let (mut diffuse, mut others, mut all) = (0.0, 0.0, 1e-9);
        for (bin, ((weight, [count, from_others]), own)) in
            weights.iter_mut().zip(under).zip(own).enumerate().rev()
        {
            let errors = [
                caution * of_background.under(psf_sigma(channels, bin), source.shape),
                NEIGHBOUR_ERROR_PER_PSF_ERROR * channels.psf_error,
            ];
            // The photons under the PSF include the source's own; the densities say how many are not.
            let (rest, fraction) =
                ((count - UNDER_SOURCE * own).max(0.3 * from_others), from_others / count.max(1e-9));
            (diffuse, others, all) =
                (diffuse + rest * (1.0 - fraction), others + rest * fraction, all + count);
            let coherent = if on_average { others * others / (others + diffuse).max(1e-9) } else { others };
            *weight = 1.0 / (1.0 + ((errors[0] * diffuse).powi(2) + (errors[1] * coherent).powi(2)) / all);
        }
        weights
    }

    pub fn attribution(&mut self, model: &Model, source: &Parameters) -> Attribution {
        self.likelihood.ratios(&model.channels, source);
        let mut found =
            Attribution { by_channel: vec![0.0; model.channels.count()], ..Attribution::default() };
        attribute(self, &mut found);
        found
    }

    /// The fit as a source of the model.
    pub fn source(&mut self, model: &Model, fitted: &Fitted, known: Option<Known>) -> Source {
        let (parameters, ts) = (fitted.parameters, fitted.ts());
        let attribution = self.attribution(model, &parameters);
        let photons: f64 = attribution.by_channel.iter().sum();
        let mut counts = model.channels.counts(&parameters);
        if ts > BRIGHT_TS && parameters.shape == Shape::Point && fitted.freedom.spectrum[NORM].is_free() {
            // No smooth spectrum fits so many photons; what it missed would turn into false neighbours.
            for ((count, seen), inside) in
                counts.iter_mut().zip(&attribution.by_channel).zip(&self.likelihood.aperture().containment)
            {
                *count *= ((seen + CHANNEL_PRIOR) / (f64::from(*count) * inside[0] + CHANNEL_PRIOR)) as f32;
            }
        }
        if known.is_none() && !parameters.spectrum.is_curved() {
            self.bend_unmeasured(model, fitted, &mut counts);
        }
        // The fraction beyond k radii falls about as 0.05·k^−2.4, and the noise there grows as k.
        let wings = (0.5 * photons / attribution.background.max(1.0).sqrt()).powf(0.3) as f32;
        Source {
            parameters,
            footprint: Footprint {
                parameters,
                counts,
                wings: wings.clamp(Footprint::CORE, Footprint::MOST_WINGS),
            },
            ts,
            photons,
            surroundings: Some(self.surroundings(model, &parameters, &attribution)),
            information: attribution.information,
            r95: fitted.rough_r95().min(3.0 * model.channels.resolution(&parameters)),
            ts_extension: None,
            known,
            is_converged: fitted.maximum.is_converged,
        }
    }

    fn surroundings(&self, model: &Model, source: &Parameters, attribution: &Attribution) -> Surroundings {
        let (own, weights) = (attribution.by_channel.chunks(model.channels.kinds), &self.likelihood.weights);
        let (mut pulls, mut information) = (vec![0.0; model.background.bands()], 1e-9);
        for (bin, ((own, &squares), weight)) in own.zip(&attribution.information).zip(weights).enumerate() {
            pulls[bin / BAND_BINS] += weight * (own.iter().sum::<f64>() - f64::from(squares));
            information += weight * f64::from(squares);
        }
        let bands = model.background.by_band(source.position).zip(pulls);
        Surroundings(bands.map(|(density, pull)| [density, (pull / information.sqrt()) as f32]).collect())
    }

    /// A power law overshoots at the low energies that its fit gave little weight, and would take those photons from
    /// the background. There a source near the plane gets the usual curvature of Galactic ones.
    fn bend_unmeasured(&self, model: &Model, fitted: &Fitted, counts: &mut [f32]) {
        let (channels, information) = (&model.channels, &fitted.maximum.here.information);
        let beta = USUAL_BETA * (-(latitude(fitted.parameters.position) / GALACTIC_LATITUDE).powi(2)).exp();
        let best_known =
            fitted.parameters.spectrum.pivot - information[NORM][INDEX] / information[NORM][NORM];
        for ((counts, x), weight) in
            counts.chunks_mut(channels.kinds).zip(&channels.x).zip(&self.likelihood.weights)
        {
            let factor = (-beta * (1.0 - weight) * (best_known - x).max(0.0).powi(2)).exp() as f32;
            counts.iter_mut().for_each(|count| *count *= factor);
        }
    }

    /// The gathered photons whose own circles cover the source.
    pub fn covering(&self, source: &Parameters) -> usize {
        let points = &self.likelihood.points;
        let [x, y] = points.tangent.project(source.position).map(|offset| offset as f32);
        let covered = |(batch, count): (&Batch, &Block)| {
            let covers = |&k: &usize| (batch.x.0[k] - x).hypot(batch.y.0[k] - y) < batch.radius.0[k];
            (0..WIDTH).filter(covers).map(|k| count.0[k] as usize).sum::<usize>()
        };
        points.batches.iter().zip(&points.count).map(covered).sum()
    }
}

vectorised! {
    fn fraction_of_others<V>(background: &[Block], others: &[Block], out: &mut Vec<Block>) {
        out.clear();
        for (background, others) in background.iter().zip(others) {
            let others = V::load(&others.0).max(V::zero());
            out.push((others * (others + V::load(&background.0)).recip()).block());
        }
    }
}

vectorised! {
    fn attribute<V>(patch: &Patch, found: &mut Attribution) {
        let (points, ratios) = (&patch.likelihood.points, patch.likelihood.last_ratios());
        let (mut contested, mut crowded) = (1e-30, 0.0);
        for (bin, weight) in patch.likelihood.weights.iter().enumerate() {
            let [mut contest, mut crowd, mut squares, mut rest] = [V::zero(); 4];
            for vector in points.vectors(bin..bin + 1) {
                let (ratio, count) = (V::load(&ratios[vector].0), V::load(&points.count[vector].0));
                let (not_own, others) = ((ratio + V::one()).recip(), V::load(&patch.others[vector].0).max(V::zero()));
                let own = ratio * not_own * count;
                (contest, squares, rest) = (own.mul_add(not_own, contest), own.mul_add(ratio * not_own, squares), count.mul_add(not_own, rest));
                crowd = crowd + own * not_own * others * (others + V::load(&patch.background[vector].0)).recip();
                for (&channel, own) in points.channel[vector].iter().zip(own.block().0) {
                    found.by_channel[usize::from(channel)] += f64::from(own);
                }
            }
            (contested, crowded) = (contested + weight * contest.sum(), crowded + weight * crowd.sum());
            found.information.push(squares.sum() as f32);
            found.background += rest.sum();
        }
        found.crowding = crowded / contested;
    }
}
