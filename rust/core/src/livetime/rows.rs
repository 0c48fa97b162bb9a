//! The spacecraft's rows as columns for the vector unit, with no times.

use crate::healpix::vector_to_pixel;

/// Rows that share a pixel of the axis (3.7°) and one of the zenith (7°) are merged. The area is smooth on that
/// scale, and over weeks the orbit's precession blurs the zenith cut more.
const AXIS_DEPTH: u32 = 4;
const ZENITH_DEPTH: u32 = 3;

pub struct Rows {
    pub axis: [Vec<f32>; 3],
    pub zenith: [Vec<f32>; 3],
    /// Seconds, and their fraction of the row's length.
    pub livetime: Vec<f32>,
    pub fraction: Vec<f32>,
}

/// Sums over rows, each weighted by its livetime.
#[derive(Clone, Copy, Default)]
struct Total {
    directions: [[f64; 3]; 2],
    fraction: f64,
    livetime: f64,
}

pub fn by_component(vectors: &[[f32; 3]]) -> [Vec<f32>; 3] {
    [0, 1, 2].map(|k| vectors.iter().map(|v| v[k]).collect())
}

impl Rows {
    /// One row, at the mean directions, for those that are alike.
    pub fn merged(&self) -> Self {
        let zeniths = 12 << (2 * ZENITH_DEPTH);
        let (mut places, mut totals) = (vec![u32::MAX; (12 << (2 * AXIS_DEPTH)) * zeniths], vec![]);
        for (row, &livetime) in self.livetime.iter().enumerate().filter(|&(_, &livetime)| livetime > 0.0) {
            let [axis, zenith] = [&self.axis, &self.zenith].map(|v| [0, 1, 2].map(|k| f64::from(v[k][row])));
            let pixels = [vector_to_pixel(AXIS_DEPTH, axis), vector_to_pixel(ZENITH_DEPTH, zenith)];
            let place = &mut places[pixels[0] as usize * zeniths + pixels[1] as usize];
            if *place == u32::MAX {
                *place = totals.len() as u32;
                totals.push(Total::default());
            }
            let (total, livetime) = (&mut totals[*place as usize], f64::from(livetime));
            for (sum, v) in total.directions.iter_mut().zip([axis, zenith]) {
                *sum = [0, 1, 2].map(|k| sum[k] + livetime * v[k]);
            }
            total.fraction += livetime * f64::from(self.fraction[row]);
            total.livetime += livetime;
        }
        // In the order of the pixels, whole blocks of rows miss a target together.
        let totals: Vec<&Total> = places.iter().filter_map(|&place| totals.get(place as usize)).collect();
        let [axis, zenith] = [0, 1].map(|k| {
            let unit = |v: [f64; 3]| v.map(|x| (x / crate::sphere::dot(v, v).sqrt()) as f32);
            by_component(&totals.iter().map(|total| unit(total.directions[k])).collect::<Vec<_>>())
        });
        let live = |total: &&Total| (total.livetime as f32, (total.fraction / total.livetime) as f32);
        let (livetime, fraction) = totals.iter().map(live).unzip();
        Self { axis, zenith, livetime, fraction }
    }
}
