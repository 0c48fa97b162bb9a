//! Fractions of the exposure near a direction, with their slopes and errors, from the spacecraft's history.

use super::{Fraction, Sums};
use crate::livetime::History;
use crate::sphere::{Tangent, Vector};
use crate::tuning::{CALIBRATION_ERROR, RIM};

/// A direction is sampled at the corners of a square, this far east or west and north or south.
const STEP: f64 = 1.0_f64.to_radians();
const CORNERS: [[f64; 2]; 4] = [[1.0, 1.0], [1.0, -1.0], [-1.0, 1.0], [-1.0, -1.0]];

/// The corners round one direction.
pub(super) struct Corners<'a> {
    history: &'a History,
    places: [Vector; 4],
    /// The reciprocal of their summed exposure over all time; 0 if they have none.
    per_exposure: f64,
}

impl<'a> Corners<'a> {
    /// Also sets each bin's twist, fraction and slopes. The fractions sum to 1 even if a corner is never in view.
    pub(super) fn fill(history: &'a History, tangent: &Tangent, edges: &[f64], sums: &mut [Sums]) -> Self {
        let places = CORNERS.map(|[east, north]| tangent.moved(east * STEP, north * STEP));
        let mut totals = [0.0; 4];
        for (sum, exposures) in sums.iter_mut().zip(history.exposures(places, edges)) {
            (*sum, totals) = (exposures, std::array::from_fn(|k| totals[k] + exposures[k]));
        }
        let whole: f64 = totals.iter().sum();
        let per_exposure = if whole > 0.0 { whole.recip() } else { 0.0 };
        for sum in sums {
            // The quotient rule for the bin's exposure over the whole.
            let value = sum.iter().sum::<f64>() * per_exposure;
            let [a, b, c, d] = std::array::from_fn(|k| (sum[k] - value * totals[k]) * per_exposure);
            *sum = [a - b - c + d, value, (a + b - c - d) / STEP, (a - b + c - d) / STEP];
        }
        Self { history, places, per_exposure }
    }

    pub(super) fn between(&self, start: f64, stop: f64) -> f64 {
        self.history.exposures(self.places, &[start, stop]).flatten().sum::<f64>() * self.per_exposure
    }
}

pub(super) fn fraction(value: f64, &[twist, centre, east, north]: &Sums) -> Fraction {
    // The sums are differences of running totals, which leave dust where there should be nothing.
    if value.min(centre) < 1e-13 {
        return Fraction::NONE;
    }
    let doubt = (twist * twist + RIM * RIM * (east * east + north * north)) / (value * value);
    Fraction::with_variance(value, doubt + CALIBRATION_ERROR * CALIBRATION_ERROR)
}
