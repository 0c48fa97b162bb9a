//! A diffuse model's maps: on the grid, under sharper and wider PSFs, and within the grid's cells.

use rayon::prelude::*;

use super::Background;
use super::grid::{Grid, STEPS};
use super::smoothing::Step;
use super::{rescale, total};
use crate::error::{Result, require};
use crate::sphere::Vector;

/// A cell has so many parts along longitude and latitude. They are about the size of the LAT team's pixels.
pub const PARTS: [usize; 2] = [3, 2];
/// The byte of a part that is just as the grid gives it.
pub(super) const PLAIN: f32 = 100.0;
/// A diffuse model fades into the photons' own estimate over this many cells.
const FADE: usize = 4;
/// With `MOST_SHARPNESS`, this keeps every channel's density positive.
pub(super) const MOST_SHARPENING: f32 = 0.5;

/// The factors on a band's interpolated map in the parts of its cells. Wide PSFs need none, and the sharpest
/// bands share the last.
#[derive(Clone, Default)]
pub(super) struct Cores {
    pub first_band: usize,
    /// By band, and then row by row of parts.
    pub maps: Vec<Vec<u8>>,
}

impl Cores {
    #[inline(always)]
    pub fn factor(&self, grid: &Grid, band: usize, [x, y]: [u16; 2]) -> f32 {
        let Some(map) = self.maps.iter().take((band + 1).saturating_sub(self.first_band)).next_back() else {
            return 1.0;
        };
        let [column, row] =
            [(x, 0), (y, 1)].map(|(at, axis)| usize::from(at) * PARTS[axis] / usize::from(STEPS));
        f32::from(map[row * PARTS[0] * grid.columns + column]) / PLAIN
    }
}

/// The place of the centre of a part, given by its column and row among all the parts.
pub(super) fn place_of_part(part: [usize; 2]) -> [u16; 2] {
    [0, 1].map(|axis| ((2 * part[axis] + 1) * usize::from(STEPS) / (2 * PARTS[axis])) as u16)
}

fn factors_in_parts(grid: &Grid, fine: &[f32]) -> Vec<u8> {
    let width = PARTS[0] * grid.columns;
    let mean = |cell: usize| {
        let first = cell / grid.columns * PARTS[1] * width + cell % grid.columns * PARTS[0];
        let parts = (0..PARTS[1]).flat_map(|row| &fine[first + row * width..][..PARTS[0]]);
        parts.sum::<f32>() / (PARTS[0] * PARTS[1]) as f32
    };
    let means: Vec<f32> = (0..grid.area.len()).into_par_iter().map(mean).collect();
    let factor = |(k, value): (usize, &f32)| {
        let ratio = value / grid.interpolate(&means, place_of_part([k % width, k / width]));
        (if ratio > 0.0 { (PLAIN * ratio + 0.5).max(10.0) } else { PLAIN }) as u8
    };
    fine.par_iter().enumerate().map(factor).collect()
}

impl Background {
    /// Use a diffuse model. `maps` holds each band's means over the cells, and `sharpening` their relative change
    /// under a PSF of half the width. `fine` holds the values in the cells' parts, for some bands from `first_band` on.
    pub fn set_template(
        &mut self,
        maps: &[f32],
        sharpening: &[f32],
        first_band: usize,
        fine: &[&[f32]],
    ) -> Result<()> {
        let cells = self.grid.area.len();
        require(
            maps.len() == self.bands() * cells
                && sharpening.len() == maps.len()
                && fine.iter().all(|map| map.len() == cells * PARTS[0] * PARTS[1]),
            "the diffuse model is on another grid",
        )?;
        self.templates = maps.chunks(cells).map(<[f32]>::to_vec).collect();
        // Never exactly 0 where there is a model, so that the maps also say where that is.
        let usable = |&x: &f32| {
            if x.is_nan() {
                0.0
            } else if x == 0.0 {
                1e-12
            } else {
                x.clamp(-MOST_SHARPENING, MOST_SHARPENING)
            }
        };
        self.sharpening = sharpening.chunks(cells).map(|map| map.iter().map(usable).collect()).collect();
        self.cores =
            Cores { first_band, maps: fine.iter().map(|map| factors_in_parts(&self.grid, map)).collect() };
        Ok(())
    }

    /// Whether a diffuse model gives the background's shape in a direction.
    pub fn is_modelled_at(&self, v: Vector) -> bool {
        self.is_modelled(self.grid.cell(self.grid.place(v)))
    }

    pub(super) fn is_modelled(&self, cell: usize) -> bool {
        self.sharpening.first().is_some_and(|map| map[cell] != 0.0)
    }

    /// Replace a band's map with the renormalised diffuse model, where that has values.
    pub(super) fn blend(
        &self,
        template: &[f32],
        counts: &[f32],
        steps: &[Step],
        floor: f64,
        map: &mut [f32],
    ) {
        let known = |cell: usize| template[cell] > 0.0;
        let masked = |values: &[f32]| -> Vec<f32> {
            (0..values.len()).map(|k| if known(k) { values[k] } else { 0.0 }).collect()
        };
        let (area, counts, mut model) = (masked(&self.grid.area), masked(counts), masked(template));
        let fraction = total(map.iter().zip(&area).map(|(density, area)| density * area));
        if fraction <= 0.0 {
            return;
        }
        rescale(&mut model, &area, total(counts.iter().copied()).max(1.0));
        for step in steps.iter().filter(|step| step.along >= floor) {
            Step { across: step.across.max(floor), ..*step }
                .apply(&self.grid, &counts, &area, 1.0, &mut model);
        }
        rescale(&mut model, &area, fraction);
        // Each pass eats one cell into the model from wherever it ends.
        let (mut depth, columns): (Vec<usize>, _) =
            ((0..map.len()).map(|k| FADE * usize::from(known(k))).collect(), self.grid.columns);
        for _ in 1..FADE {
            let beside = |k: usize| {
                [k.wrapping_sub(1), k + 1, k.wrapping_sub(columns), k + columns]
                    .map(|j| depth.get(j).map_or(FADE, |d| d + 1))
            };
            depth = (0..map.len()).map(|k| beside(k).into_iter().fold(depth[k], usize::min)).collect();
        }
        for ((value, model), depth) in map.iter_mut().zip(model).zip(depth) {
            *value += (model - *value) * depth as f32 / FADE as f32;
        }
        rescale(map, &self.grid.area, 1.0);
    }
}
