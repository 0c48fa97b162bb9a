//! The fraction of a source's photons that falls among those gathered for its fit, and in the covered sky.

use std::f32::consts::PI;
use std::sync::Arc;

use crate::channels::Channels;
use crate::coverage::Region;
use crate::image::Image;
use crate::index::Ball;
use crate::simd::{WIDTH, vectorised};
use crate::source::{Parameters, Shape};
use crate::sphere::Tangent;

/// A value, and its derivatives by a move east, a move north, and the PSF's widening.
pub type Sloped = [f64; 4];

/// A ball of photons, as a source of one shape near its centre fills it.
#[derive(Clone)]
pub struct Aperture {
    pub ball: Ball,
    pub shape: Shape,
    /// The one that the shape names.
    pub image: Option<Arc<Image>>,
    /// By channel.
    pub containment: Vec<Sloped>,
    /// By energy bin: the containment times the exposure.
    exposure: Vec<Sloped>,
}

impl Default for Aperture {
    fn default() -> Self {
        let ball = Ball::covering([0.0, 0.0, 1.0]);
        Self { ball, shape: Shape::Point, image: None, containment: vec![], exposure: vec![] }
    }
}

impl Aperture {
    /// `edges` is the sky in which photons count.
    pub fn new(
        channels: &Channels,
        edges: &Region,
        ball: Ball,
        shape: Shape,
        image: Option<Arc<Image>>,
    ) -> Self {
        let containment = match &image {
            Some(image) => (channels.typical.iter().enumerate())
                .map(|(channel, one)| {
                    [image.containment(channel, ball.reach(one.1 as f32).into()), 0.0, 0.0, 0.0]
                })
                .collect(),
            None => containment(channels, edges, &ball, shape.width()),
        };
        let bins =
            channels.exposure_at(ball.centre).chunks(channels.kinds).zip(containment.chunks(channels.kinds));
        let exposure = bins.map(|(exposure, containment)| {
            std::array::from_fn(|k| {
                exposure.iter().zip(containment).map(|(&e, inside)| f64::from(e) * inside[k]).sum()
            })
        });
        Self { ball, shape, image, exposure: exposure.collect(), containment }
    }

    /// A bin's exposure within the aperture, for a source that has moved east and north and widened, and the
    /// derivatives of its logarithm. It is continued exponentially from the centre, which keeps it positive.
    pub fn exposure(&self, bin: usize, moved: [f64; 3]) -> (f64, [f64; 3]) {
        let [value, east, north, widening] = self.exposure[bin];
        let per_value = value.max(1e-30).recip();
        let slopes = [east, north, widening].map(|slope| slope * per_value);
        (value * (0..3).map(|k| slopes[k] * moved[k]).sum::<f64>().exp(), slopes)
    }

    /// The photons that a steady source gives here in each energy bin.
    pub fn expected_by_bin(&self, channels: &Channels, source: &Parameters) -> impl Iterator<Item = f64> {
        let [east, north] = Tangent::at(self.ball.centre).project(source.position);
        let (rates, moved) = (channels.rates(&source.spectrum), [east, north, source.widening]);
        rates.into_iter().enumerate().map(move |(bin, rate)| rate.value * self.exposure(bin, moved).0)
    }

    pub fn expected(&self, channels: &Channels, source: &Parameters) -> f64 {
        self.expected_by_bin(channels, source).sum()
    }
}

/// Of the finite differences in position, in radians.
const STEP: f64 = 0.03_f64.to_radians();
const RING_RATIO: f64 = 1.1;

/// Rings, each with its outer chord and its covered fraction from the centre and from a step to four sides.
fn rings(channels: &Channels, edges: &Region, ball: &Ball) -> Vec<(f32, [f32; 5])> {
    let furthest = f64::from(ball.reach(channels.widest() as f32));
    let clearance = edges.clearance(ball.centre);
    if 0.95 * clearance > furthest {
        return vec![(furthest as f32, [1.0; 5])];
    }
    let tangent = Tangent::at(ball.centre);
    let steps = [(0.0, 0.0), (STEP, 0.0), (-STEP, 0.0), (0.0, STEP), (0.0, -STEP)];
    let mut horizons = steps.map(|(east, north)| edges.seen_from(tangent.moved(east, north)));
    let (mut inner, mut outer, mut rings) = (0.0, (0.9 * clearance.abs() - STEP).max(STEP / 3.0), vec![]);
    while inner < furthest {
        rings.push((
            outer as f32,
            horizons.each_mut().map(|horizon| horizon.ring((inner + outer) / 2.0) as f32),
        ));
        (inner, outer) = (outer, outer * RING_RATIO);
    }
    rings
}

vectorised! {
    /// By channel, for a Gaussian of this σ at the ball's centre.
    fn containment<V>(channels: &Channels, edges: &Region, ball: &Ball, sigma: f64) -> Vec<Sloped> {
        let rings = rings(channels, edges, ball);
        let mut out = Vec::with_capacity(channels.batches.len() * WIDTH);
        for batch in &channels.batches {
            let batch = batch.blurred::<V>(sigma);
            let limit = ball.reaches(V::load(&batch.radius.0));
            let (mut mass, mut area, mut widening) = ([V::zero(); 5], [V::zero(); 5], V::zero());
            let (mut inner_r2, mut inner_outside, mut inner_flow, mut rim) = (V::zero(), V::one(), V::zero(), V::zero());
            for &(radius, covered) in &rings {
                let r2 = (limit * limit).min(V::splat(radius * radius));
                rim = batch.density(r2).0 * V::splat(PI);
                // Widening the PSF by dψ carries 2πr²·PSF·dψ of it out across r.
                let (outside, flow) = (batch.outside(r2), rim * (r2 + r2));
                for k in 0..5 {
                    mass[k] = (inner_outside - outside).mul_add(V::splat(covered[k]), mass[k]);
                    area[k] = (r2 - inner_r2).mul_add(V::splat(covered[k]), area[k]);
                }
                widening = (inner_flow - flow).mul_add(V::splat(covered[0]), widening);
                (inner_r2, inner_outside, inner_flow) = (r2, outside, flow);
            }
            // The steps move the circle with the source, but the fit's circle stays: take out what crosses its rim.
            let east = (mass[1] - mass[2] - rim * (area[1] - area[2])) * V::splat(0.5 / STEP as f32);
            let north = (mass[3] - mass[4] - rim * (area[3] - area[4])) * V::splat(0.5 / STEP as f32);
            let columns = [mass[0].block(), east.block(), north.block(), widening.block()];
            out.extend((0..WIDTH).map(|lane| columns.map(|column| f64::from(column.0[lane]))));
        }
        out.truncate(channels.count());
        out
    }
}
