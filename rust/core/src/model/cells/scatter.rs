//! From a cell's point back to places for its photons, for a map on another grid.

use super::rings::{MIDDLE, Rings};
use crate::coverage::Region;
use crate::sphere::{Vector, lonlat_to_vector, vector_to_lonlat};

/// A cell's n photons take so many times n^⅔ places, which keeps a pixel's error far below its Poisson noise.
const PLACES: f64 = 4.0;
/// Steps that fill a square evenly: the reciprocals of the plastic number and of its square.
const STRIDES: [f64; 2] = [0.754_877_666_246_693, 0.569_840_290_998_053];

/// Even places about a point, within the covered part of its cell of side `size`. They share its photons equally.
pub fn scatter(size: f64, coverage: &Region, point: Vector, photons: f32) -> Vec<Vector> {
    let (rings, (ra, dec)) = (Rings::new(size), vector_to_lonlat(point));
    let (place, own) = rings.locate(ra as f32, dec as f32);
    let mut random = fastrand::Rng::with_seed(place ^ size.to_bits());
    let (first, photons) = ([random.f64(), random.f64()], f64::from(photons));
    let count = photons.min(PLACES * photons.powf(2.0 / 3.0)).ceil();
    let steps = |k: usize| [0, 1].map(|axis| 2.0 * MIDDLE * (first[axis] + k as f64 * STRIDES[axis]).fract());
    let places = || (0..count as usize).map(steps);
    let is_whole = coverage.is_all_sky() || coverage.clearance(point) > size;
    // In a whole cell the places keep the point as their mean.
    let mean = |axis: usize| places().map(|steps| steps[axis]).sum::<f64>() / count;
    let shift = [0, 1].map(|axis| if is_whole { f64::from(own[axis]) - mean(axis) } else { 0.0 });
    let direction = |[east, north]: [f64; 2]| {
        let (ra, dec) = rings.direction(place, [east + shift[0], north + shift[1]]);
        lonlat_to_vector(ra.into(), dec.into())
    };
    let inside: Vec<_> = places().map(direction).filter(|&v| is_whole || coverage.contains(v)).collect();
    if inside.is_empty() { vec![point] } else { inside }
}
