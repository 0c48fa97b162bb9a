//! A steady cloud of gas that the background lacks, as a rival to a flare.
//!
//! A dense cloud is the core of a wider one, which the background does show. So each of its photons costs
//! likelihood, in inverse proportion to the light of that envelope.

use super::Patch;
use super::gas::sharpness;
use crate::background::beside;
use crate::channels::Channels;
use crate::index::Sky;
use crate::model::Model;
use crate::source::{Parameters, Shape, Spectrum};
use crate::sphere::{Vector, chord};
use crate::tuning::{
    CLOUD_COST_PER_AREA, CLOUD_SPECTRUM, CLOUD_WIDTHS, ENVELOPE_GAPS, GAS_WIDTH, LEAST_ENVELOPE,
};

pub fn cloud_spectrum(channels: &Channels) -> Spectrum {
    Spectrum::log_parabola_at(CLOUD_SPECTRUM, channels.pivot)
}

impl Patch {
    /// The log-likelihood of the best cloud at a place, less its cost; 0 if none pays.
    pub fn cloud_log_l(&mut self, sky: &Sky, model: &Model, position: Vector) -> f64 {
        let (channels, shapes) = (&model.channels, CLOUD_WIDTHS.map(Shape::Gaussian));
        let point = Parameters::point(position, cloud_spectrum(channels));
        self.gather(sky, model, &point, None, shapes[shapes.len() - 1].reach());
        self.likelihood.reset_weights(channels);
        let envelope = self.envelope(model, position);
        let gain = |shape: Shape| {
            self.set_shape(model, shape);
            let (cloud, log_l) = self.likelihood.rescaled(channels, &Parameters { shape, ..point }, 0.0);
            log_l - CLOUD_COST_PER_AREA * sharp_sum(channels, channels.counts(&cloud)) / envelope
        };
        shapes.map(gain).into_iter().fold(0.0, f64::max)
    }

    /// The sharp photons per steradian by which the diffuse light here exceeds that of its latitude.
    fn envelope(&self, model: &Model, position: Vector) -> f64 {
        let (channels, background) = (&model.channels, &model.background);
        let light = |v: Vector| {
            let place = background.grid.place(v);
            sharp_sum(channels, (0..channels.count()).map(|channel| background.density(channel, place)))
        };
        let (here, around) = (light(position), beside(position, ENVELOPE_GAPS).map(light));
        let usual = around.iter().sum::<f64>() / around.len() as f64;
        (here * (1.0 + self.wide_sources(model, position)) - usual).max(0.0) + LEAST_ENVELOPE * here + 1e-300
    }

    /// The light of wide sources over the background's. Their shapes are as uncertain as a cloud's.
    fn wide_sources(&self, model: &Model, position: Vector) -> f64 {
        let (channels, points, mut wide) = (&model.channels, &self.likelihood.points, vec![]);
        points.clear(&mut wide);
        for source in model.sources.iter().map(|source| &source.footprint) {
            let Parameters { position: centre, shape, .. } = source.parameters;
            if shape.width() > GAS_WIDTH && chord(centre, position) < shape.reach() + GAS_WIDTH {
                model.add_density(points, source, 1.0, &mut wide);
            }
        }
        let pairs = wide.iter_mut().zip(&self.background);
        pairs.for_each(|(wide, background)| wide.0 = std::array::from_fn(|k| wide.0[k] / background.0[k]));
        let (mut photons, mut ratios) = (1e-9, 0.0);
        for (bin, [count, sum]) in self.likelihood.sums_under_source(&wide).into_iter().enumerate() {
            let weight = sharpness(channels, bin);
            (photons, ratios) = (photons + weight * count, ratios + weight * sum);
        }
        ratios / photons
    }
}

/// Of values by channel.
fn sharp_sum(channels: &Channels, values: impl IntoIterator<Item = f32>) -> f64 {
    let term =
        |(channel, value): (usize, f32)| f64::from(value) * sharpness(channels, channel / channels.kinds);
    values.into_iter().enumerate().map(term).sum()
}
