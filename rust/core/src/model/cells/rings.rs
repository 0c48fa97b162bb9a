//! A grid of nearly square cells of any size: rings of declination, each cut evenly in right ascension.

use std::f64::consts::PI;

/// A cell's place is its ring, then `COLUMN_BITS` of its column.
pub const PLACE_BITS: u32 = 33;
const COLUMN_BITS: u32 = 17;
const MOST_RINGS: f64 = 65_535.0;
/// A position within a cell has this many bits along each side.
pub const OFFSET_BITS: u32 = 12;
const STEPS: f64 = (1 << OFFSET_BITS) as f64;
pub const MIDDLE: f64 = STEPS / 2.0;

pub struct Rings {
    count: u32,
    per_count: f32,
}

impl Rings {
    /// Cells whose side is about `size` radians.
    pub fn new(size: f64) -> Self {
        let count = (PI / size).round().clamp(4.0, MOST_RINGS) as u32;
        Self { count, per_count: (count as f32).recip() }
    }

    /// A polynomial stands for the cosine, since every machine must round it alike.
    #[inline(always)]
    fn columns(&self, ring: u32) -> u32 {
        let height = (2 * ring + 1) as f32 * self.per_count - 1.0;
        let cosine = (1.0 - height * height) * (1.0 - 0.222 * height * height);
        (2.0 * self.count as f32 * cosine) as u32 + 1
    }

    /// The place of the cell that holds a direction in degrees, and the steps east and north within it.
    #[inline(always)]
    pub fn locate(&self, ra: f32, dec: f32) -> (u64, [u16; 2]) {
        let north = ((f64::from(dec) + 90.0) * (STEPS / 180.0) * f64::from(self.count)) as u32;
        let north = north.min((self.count << OFFSET_BITS) - 1);
        // Whole turns fall off the top of the 32 bits.
        let turn = (f64::from(ra) * (2.0_f64.powi(32) / 360.0)) as i64 as u32;
        let east =
            ((u64::from(turn) * u64::from(self.columns(north >> OFFSET_BITS))) >> (32 - OFFSET_BITS)) as u32;
        let place = u64::from(north >> OFFSET_BITS) << COLUMN_BITS | u64::from(east >> OFFSET_BITS);
        (place, [east, north].map(|steps| (steps % (1 << OFFSET_BITS)) as u16))
    }

    /// The inverse of [`Self::locate`]. Step k runs from k to k + 1.
    #[inline(always)]
    pub fn direction(&self, place: u64, [east, north]: [f64; 2]) -> (f32, f32) {
        let (ring, column) = ((place >> COLUMN_BITS) as u32, (place % (1 << COLUMN_BITS)) as u32);
        let ra = (f64::from(column) + east / STEPS) * 360.0 / f64::from(self.columns(ring));
        let dec = (f64::from(ring) + north / STEPS) * 180.0 / f64::from(self.count) - 90.0;
        (ra as f32, dec as f32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sphere::{chord, lonlat_to_vector};

    #[test]
    fn a_direction_returns_from_its_cell() {
        let mut random = fastrand::Rng::with_seed(1);
        let corners = [(0.0, 90.0), (360.0, -90.0), (-10.0, 0.0), (359.999_97, 89.999)];
        for size in [1e-6, 3e-4, 0.05, 2.0] {
            let rings = Rings::new(size);
            let drawn = (0..2000).map(|_| (360.0 * random.f32(), 180.0 * random.f32() - 90.0));
            for (ra, dec) in drawn.chain(corners) {
                let (place, steps) = rings.locate(ra, dec);
                let back = rings.direction(place, steps.map(|step| f64::from(step) + 0.5));
                let [a, b] = [(ra, dec), back].map(|(ra, dec)| lonlat_to_vector(ra.into(), dec.into()));
                assert!(place < 1 << PLACE_BITS && chord(a, b) < size / STEPS + 6e-7, "{size}: {ra}, {dec}");
            }
        }
    }
}
