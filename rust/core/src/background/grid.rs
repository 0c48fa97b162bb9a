//! The background's grid: Galactic longitude and latitude, with rows that crowd towards the plane.

use std::ops::Range;

use rayon::prelude::*;

use crate::coverage::Region;
use crate::error::{Result, require};
use crate::index::{Tree, UNIT};
use crate::simd::math::atan2;
use crate::simd::{WIDTH, vectorised, window};
use crate::sphere::{Vector, dot, lonlat_to_vector, vector_to_lonlat};

pub const ICRS_TO_GALACTIC: [Vector; 3] = [
    [-0.054_875_657_712_591_6, -0.873_437_051_955_615_9, -0.483_835_073_616_715_5],
    [0.494_109_437_192_726_8, -0.444_829_721_223_295_2, 0.746_982_183_986_667_6],
    [-0.867_666_137_559_657_6, -0.198_076_337_273_000_5, 0.455_983_813_687_301_6],
];

/// Columns round the whole sky, and their width in degrees.
pub const COLUMNS: usize = 1200;
pub const CELL: f64 = 360.0 / COLUMNS as f64;
/// Rows are even in b·(1 + CROWDING/(1 + |b|/PLANE)), so they are 0.1° high in the plane.
const CROWDING: f64 = 2.0;
const PLANE: f64 = 8.0;
const ROWS: usize = 700;
const ROWS_PER_DEGREE: f64 = ROWS as f64 / 2.0 / (90.0 * (1.0 + CROWDING / (1.0 + 90.0 / PLANE)));
/// A photon's place is held in steps of this fraction of a cell.
pub const STEPS: u16 = 32;

fn row_of(latitude: f64) -> f64 {
    ROWS as f64 / 2.0 + ROWS_PER_DEGREE * latitude * (1.0 + CROWDING / (1.0 + latitude.abs() / PLANE))
}

fn latitude_of(row: f64) -> f64 {
    let u = (row - ROWS as f64 / 2.0) / ROWS_PER_DEGREE;
    let half = (PLANE * (1.0 + CROWDING) - u.abs()) / 2.0;
    ((half * half + PLANE * u.abs()).sqrt() - half).copysign(u)
}

fn direction(column: f64, row: f64) -> Vector {
    from_galactic(column * CELL, latitude_of(row))
}

/// The ICRS direction of a Galactic longitude and latitude in degrees.
pub fn from_galactic(longitude: f64, latitude: f64) -> Vector {
    let galactic = lonlat_to_vector(longitude, latitude);
    std::array::from_fn(|k| (0..3).map(|j| ICRS_TO_GALACTIC[j][k] * galactic[j]).sum())
}

/// The window of the whole grid that holds the coverage. Maps are stored row by row.
#[derive(Clone)]
pub struct Grid {
    pub first_column: usize,
    pub columns: usize,
    first_row: usize,
    /// Of each row's centre, in degrees.
    pub latitude: Vec<f64>,
    /// Of each cell, the part that is covered, in steradians.
    pub area: Vec<f32>,
    /// Their sum.
    pub covered: f64,
}

impl Grid {
    pub fn over(coverage: &Region) -> Result<Self> {
        let (columns, rows) = Self::window(coverage)?;
        let mut area = vec![0.0; rows.len() * columns.len()];
        area.par_chunks_mut(columns.len()).zip(rows.clone()).for_each(|(areas, row)| {
            let [south, north] = [row, row + 1].map(|edge| latitude_of(edge as f64).to_radians().sin());
            for (area, column) in areas.iter_mut().zip(columns.clone()) {
                *area = ((north - south)
                    * CELL.to_radians()
                    * covered_fraction(coverage, column as f64, row as f64)) as f32;
            }
        });
        let latitude = rows.clone().map(|row| latitude_of(row as f64 + 0.5)).collect();
        Ok(Self {
            first_column: columns.start,
            columns: columns.len(),
            first_row: rows.start,
            latitude,
            covered: area.iter().copied().map(f64::from).sum(),
            area,
        })
    }

    /// The columns, which may run on past 360°, and the rows.
    fn window(coverage: &Region) -> Result<(Range<usize>, Range<usize>)> {
        const BLOCK: usize = 5;
        let middle = |block: usize| (block as f64 + 0.5) * BLOCK as f64;
        let near = |&(x, y): &(usize, usize)| {
            coverage.is_all_sky()
                || coverage.clearance(direction(middle(x), middle(y))) > -(BLOCK as f64 * CELL).to_radians()
        };
        let (across, blocks) = (COLUMNS / BLOCK, COLUMNS / BLOCK * (ROWS / BLOCK));
        let used: Vec<_> =
            (0..blocks).into_par_iter().map(|k| (k % across, k / across)).filter(near).collect();
        require(!used.is_empty(), "the photons cover no sky")?;
        let rows = used[0].1 * BLOCK..(used[used.len() - 1].1 + 1) * BLOCK;
        let mut xs: Vec<usize> = used.iter().map(|block| block.0).collect();
        xs.sort_unstable();
        xs.dedup();
        // The window starts after the widest gap.
        let gap_before = |k: usize| (xs[k] + across - 1 - xs[(k + xs.len() - 1) % xs.len()]) % across;
        let first = (0..xs.len()).rev().max_by_key(|&k| gap_before(k)).unwrap_or(0);
        Ok((xs[first] * BLOCK..(xs[first] + across - gap_before(first)) * BLOCK, rows))
    }

    pub fn rows(&self) -> usize {
        self.latitude.len()
    }

    /// The latitudes between which a row lies, in degrees.
    pub fn row_edges(&self, row: usize) -> [f64; 2] {
        [0.0, 1.0].map(|fraction| self.latitude_in(row, fraction))
    }

    /// The latitude at a fraction of a row's height, in degrees.
    pub fn latitude_in(&self, row: usize, fraction: f64) -> f64 {
        latitude_of((self.first_row + row) as f64 + fraction)
    }

    /// Of a column's centre, in degrees.
    pub fn longitude(&self, column: usize) -> f64 {
        ((self.first_column + column) as f64 + 0.5) * CELL
    }

    pub fn place(&self, v: Vector) -> [u16; 2] {
        let (longitude, latitude) = vector_to_lonlat(ICRS_TO_GALACTIC.map(|axis| dot(axis, v)));
        self.clamped(
            (longitude / CELL - self.first_column as f64) as f32,
            (row_of(latitude) - self.first_row as f64) as f32,
        )
    }

    #[inline(always)]
    fn clamped(&self, column: f32, row: f32) -> [u16; 2] {
        let column = (column * f32::from(STEPS)) as i32 + 2 * COLUMNS as i32 * i32::from(STEPS);
        let last = |cells: usize| cells as u16 * STEPS - 1;
        let column = (column % (COLUMNS as i32 * i32::from(STEPS))) as u16;
        [column.min(last(self.columns)), ((row * f32::from(STEPS)) as u16).min(last(self.rows()))]
    }

    #[inline(always)]
    pub fn cell(&self, [x, y]: [u16; 2]) -> usize {
        usize::from(y / STEPS) * self.columns + usize::from(x / STEPS)
    }

    /// A map's value between the centres of its cells.
    #[inline(always)]
    pub fn interpolate(&self, map: &[f32], place: [u16; 2]) -> f32 {
        let [x, y] = place.map(|steps| usize::from(steps.saturating_sub(STEPS / 2)));
        let steps = usize::from(STEPS);
        let [(left, across), (low, up)] =
            [x, y].map(|k| (k / steps, ((k % steps) as f32 + 0.5) / steps as f32));
        let (right, high) = ((left + 1).min(self.columns - 1), (low + 1).min(self.rows() - 1));
        let along = |row: usize| {
            let (a, b) = (map[row * self.columns + left], map[row * self.columns + right]);
            a + across * (b - a)
        };
        let (a, b) = (along(low), along(high));
        a + up * (b - a)
    }
}

fn covered_fraction(coverage: &Region, column: f64, row: f64) -> f64 {
    const SAMPLES: u8 = 8;
    let clearance =
        if coverage.is_all_sky() { 1.0 } else { coverage.clearance(direction(column + 0.5, row + 0.5)) };
    if clearance.abs() > 0.75 * CELL.to_radians() {
        return f64::from(clearance > 0.0);
    }
    let offset = |k: u8| (f64::from(k) + 0.5) / f64::from(SAMPLES);
    let inside =
        |k: &u8| coverage.contains(direction(column + offset(k % SAMPLES), row + offset(k / SAMPLES)));
    (0..SAMPLES * SAMPLES).filter(inside).count() as f64 / f64::from(SAMPLES * SAMPLES)
}

vectorised! {
    /// Fill `out` with the places of a tree's photons, from row `first` on.
    pub fn locate<V>(grid: &Grid, tree: &Tree, first: usize, out: &mut [[u16; 2]]) {
        for (k, out) in out.chunks_mut(WIDTH).enumerate() {
            let mut galactic = [V::zero(); 3];
            for j in 0..3 {
                let coordinate = V::convert(&window(tree.points[j], first + k * WIDTH));
                for (sum, axis) in galactic.iter_mut().zip(&ICRS_TO_GALACTIC) {
                    *sum = coordinate.mul_add(V::splat(axis[j] as f32 / UNIT), *sum);
                }
            }
            let [x, y, z] = galactic;
            let degrees = V::splat(1.0_f32.to_degrees());
            let latitude = atan2(z, x.mul_add(x, y * y).sqrt()) * degrees;
            let height = crate::simd::math::abs(latitude).mul_add(V::splat(1.0 / PLANE as f32), V::one());
            let stretched = latitude * (V::splat(CROWDING as f32) / height + V::one());
            let rows = stretched.mul_add(V::splat(ROWS_PER_DEGREE as f32), V::splat((ROWS / 2) as f32 - grid.first_row as f32)).block();
            let columns = (atan2(y, x) * degrees).mul_add(V::splat(1.0 / CELL as f32), V::splat(-(grid.first_column as f32))).block();
            for (lane, out) in out.iter_mut().enumerate() {
                *out = grid.clamped(columns.0[lane], rows.0[lane]);
            }
        }
    }
}
