//! The fraction of a direction's exposure that falls in a span of time, and how well it is known.

use std::ops::Range;
use std::sync::Arc;

use super::Window;
use crate::likelihood::AmplitudeProfile;
use crate::livetime::History;
use crate::sphere::{Tangent, Vector};
use crate::tuning::CALIBRATION_ERROR;

mod counts;
mod spacecraft;

pub use counts::Counts;
use counts::Noise;
use spacecraft::Corners;

/// The depth of the HEALPix cells (3.7°) across which a fraction is taken to be linear.
pub const CELL_DEPTH: u32 = 4;
/// A fraction is never trusted less than this many photons would be.
const LEAST_STRENGTH: f64 = 1.0;

pub enum Exposure {
    Photons(Counts),
    Spacecraft(Arc<History>),
    /// Even in the good time. That is right only for a bin that holds it all.
    GoodTime,
}

#[derive(Clone, Copy, Debug)]
pub struct Fraction {
    /// 0 where there is no exposure.
    pub value: f64,
    /// The reciprocal of its relative variance: the number of photons that would measure it as well.
    pub strength: f64,
}

impl Fraction {
    pub const NONE: Self = Self { value: 0.0, strength: LEAST_STRENGTH };

    pub fn exact(value: f64) -> Self {
        Self { value, strength: 1e9 }
    }

    /// The likelihood of a source's amplitude on photons that had this fraction of the exposure. Over all time, the
    /// source would give `expected` photons, and the background `background`.
    pub fn profile(self, ratios: &[f32], expected: f64, background: f64) -> AmplitudeProfile<'_> {
        AmplitudeProfile::uncertain(ratios, self.value * expected, self.value * background, self.strength)
    }

    fn with_variance(value: f64, relative_variance: f64) -> Self {
        Self { value: value.min(1.0), strength: relative_variance.recip().max(LEAST_STRENGTH) }
    }
}

/// What a fraction is made from: a check on its value, the value, and its slopes east and north.
type Sums = [f64; 4];

/// The fractions near one direction.
pub struct Local<'a> {
    pub window: &'a Window,
    tangent: Tangent,
    /// Up to each edge of the timeline.
    sums: Vec<Sums>,
    origin: Origin<'a>,
}

enum Origin<'a> {
    Photons(Noise),
    Spacecraft(Corners<'a>),
    GoodTime,
}

impl Window {
    pub fn around(&self, centre: Vector) -> Local<'_> {
        let (tangent, mut sums) = (Tangent::at(centre), vec![[0.0; 4]; self.timeline.edges.len()]);
        let origin = match &self.exposure {
            Exposure::Photons(counts) => Origin::Photons(counts.fill(&tangent, &mut sums[1..])),
            Exposure::Spacecraft(history) => {
                Origin::Spacecraft(Corners::fill(history, &tangent, &self.timeline.edges, &mut sums[1..]))
            }
            Exposure::GoodTime => Origin::GoodTime,
        };
        let mut total = [0.0; 4];
        for sum in &mut sums {
            total = std::array::from_fn(|k| total[k] + sum[k]);
            *sum = total;
        }
        Local { window: self, tangent, sums, origin }
    }
}

impl Local<'_> {
    /// At a direction within a cell's width of the centre.
    pub fn fraction_at(&self, bins: &Range<usize>, v: Vector) -> Fraction {
        let timeline = &self.window.timeline;
        let good = timeline.good(bins);
        if good <= 0.0 {
            return Fraction::NONE;
        }
        let sums: Sums = std::array::from_fn(|k| self.sums[bins.end][k] - self.sums[bins.start][k]);
        let [east, north] = self.tangent.project(v);
        let value = sums[1] + east * sums[2] + north * sums[3];
        match &self.origin {
            Origin::Photons(noise) => {
                let [start, stop] = timeline.span(bins);
                noise.fraction(value, sums[0], good, bins, stop - start)
            }
            Origin::Spacecraft(..) => spacecraft::fraction(value, &sums),
            Origin::GoodTime => Fraction::with_variance(good, CALIBRATION_ERROR.powi(2)),
        }
    }

    pub fn fraction(&self, bins: &Range<usize>) -> Fraction {
        self.fraction_at(bins, self.tangent.centre)
    }

    /// Whether the photons here are mostly a source's, so that only the good time is left to go by.
    pub fn is_rough(&self) -> bool {
        matches!(&self.origin, Origin::Photons(noise) if noise.is_rough())
    }

    /// The fraction from the first of some sorted times up to each. Within a bin, photons give no more detail
    /// than the good time has.
    pub fn clock(&self, times: &[f64]) -> Vec<f64> {
        let mut total = 0.0;
        let later = times.windows(2).map(|pair| {
            total += self.value_between(pair[0], pair[1]);
            total
        });
        std::iter::once(0.0).chain(later).collect()
    }

    pub fn between(&self, [start, stop]: [f64; 2]) -> Fraction {
        let timeline = &self.window.timeline;
        let whole_bins = self.fraction(&(timeline.bin(start)..timeline.bin(stop.next_down().max(start)) + 1));
        Fraction { value: self.value_between(start, stop), strength: whole_bins.strength }
    }

    fn value_between(&self, start: f64, stop: f64) -> f64 {
        if let Origin::Spacecraft(corners) = &self.origin {
            return corners.between(start, stop);
        }
        let timeline = &self.window.timeline;
        let part = |bin: usize| {
            let [from, to] = timeline.span(&(bin..bin + 1));
            let good = timeline.good_time.elapsed(to.min(stop)) - timeline.good_time.elapsed(from.max(start));
            if good > 0.0 {
                self.fraction(&(bin..bin + 1)).value * good / timeline.good(&(bin..bin + 1))
            } else {
                0.0
            }
        };
        (timeline.bin(start)..=timeline.bin(stop)).map(part).sum()
    }
}
