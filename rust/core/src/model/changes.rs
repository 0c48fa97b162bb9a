//! Adding sources' densities to the photons, and taking them out.

use rayon::prelude::*;

use super::Model;
use crate::error::Result;
use crate::index::{Ball, Near, Sky};
use crate::likelihood::{Point, Points};
use crate::scan::Scratch;
use crate::simd::Block;
use crate::source::Footprint;
use crate::sphere::chord;
use crate::task::Task;

/// Room for the photons of a ball, and for a source's density at them.
#[derive(Default)]
pub struct Gathered {
    pub near: Near,
    points: Points,
    density: Vec<Block>,
}

/// A source as it was and as it is to be. Either may be absent.
pub type Change = [Option<Footprint>; 2];

/// Changes whose densities are held at once. Fixed, so that sums do not depend on the number of threads.
const AT_ONCE: usize = 16;

impl Model {
    /// Replace the contents of `near` and `points` with the photons of a ball.
    pub fn gather(&self, sky: &Sky, ball: Ball, near: &mut Near, points: &mut Points) {
        near.gather(sky, &ball);
        let ([x, y, z], radii, cells) =
            ([0, 1, 2].map(|axis| near.offsets(axis)), near.radii(), near.cells());
        let point = |(k, &row): (usize, &u32)| Point {
            offset: [x[k], y[k], z[k]],
            radius: radii[k],
            cell: cells[k] as u16,
            channel: self.photons.channel[row as usize],
            count: sky.count(row as usize),
        };
        points.fill(sky.psf, &self.channels, ball, near.rows().iter().enumerate().map(point));
    }

    /// Add `factor` times a source's density at each point to `out`.
    pub fn add_density(&self, points: &Points, source: &Footprint, factor: f32, out: &mut [Block]) {
        points.add_density(source, self.image(source.parameters.shape).map(|image| &**image), factor, out);
    }

    /// Gather a ball's photons, and return at each the sum of some sources' densities, each with its factor.
    pub fn densities(
        &self,
        sky: &Sky,
        ball: Ball,
        sources: &[(&Footprint, f32)],
        work: &mut Gathered,
    ) -> Vec<f32> {
        self.gather(sky, ball, &mut work.near, &mut work.points);
        work.points.clear(&mut work.density);
        sources
            .iter()
            .for_each(|&(source, factor)| self.add_density(&work.points, source, factor, &mut work.density));
        work.points.in_order(&work.density).collect()
    }

    /// Bring the photons' densities up to date with changes to the sources.
    pub fn apply(&mut self, sky: &Sky, changes: &[Change], task: &Task) -> Result<()> {
        let spare = Scratch::<Gathered>::default();
        for changes in changes.chunks(AT_ONCE) {
            task.check()?;
            let each = changes.par_iter().with_max_len(1);
            let steps: Vec<_> =
                each.map(|change| spare.with(|work| self.difference(sky, change, work))).collect();
            for (&row, value) in steps.iter().flat_map(|(rows, values)| rows.iter().zip(values)) {
                // A repeated photon is listed once for each time that it counts.
                let total = &mut self.photons.sources[row as usize];
                *total = (*total + value / sky.weight(row as usize)).max(0.0);
            }
        }
        Ok(())
    }

    /// Give the photons the density of the listed sources, in place of any that they had.
    pub fn add_all_sources(&mut self, sky: &Sky, task: &Task) -> Result<()> {
        self.photons.sources.fill(0.0);
        let changes: Vec<_> = self.sources.iter().map(|one| [None, Some(one.footprint.clone())]).collect();
        self.apply(sky, &changes, task)
    }

    fn difference(&self, sky: &Sky, change: &Change, work: &mut Gathered) -> (Vec<u32>, Vec<f32>) {
        let both = |a: Ball, b: Ball| Ball {
            scale: a.scale.max(b.scale),
            pad: a.pad.max(b.pad + chord(a.centre, b.centre) as f32),
            ..a
        };
        let Some(ball) = change.iter().rev().flatten().map(Footprint::ball).reduce(both) else {
            return Default::default();
        };
        let sources: Vec<_> =
            change.iter().zip([-1.0, 1.0]).filter_map(|(one, sign)| Some((one.as_ref()?, sign))).collect();
        let values = self.densities(sky, ball, &sources, work);
        (work.near.rows().to_vec(), values)
    }

    /// The rows within a source's reach, and each one's probability of coming from it.
    pub fn weights(&self, sky: &Sky, source: &Footprint) -> (Vec<u32>, Vec<f32>) {
        let (rows, own) = self.difference(sky, &[None, Some(source.clone())], &mut Gathered::default());
        let weights = rows
            .iter()
            .zip(own)
            .map(|(&row, own)| (own / self.photons.density(row as usize)).min(1.0))
            .collect();
        (rows, weights)
    }
}
