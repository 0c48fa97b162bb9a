//! Exposure with a time axis, from the spacecraft's history.
//!
//! The rows are cut to the good time once, in [`History::new`]. Livetime is even within each piece, so a time is a
//! fractional row, and every exposure is a sum between two of those.

use std::sync::OnceLock;

use rayon::prelude::*;

use crate::error::{Result, require};
use crate::sphere::{Vector, lonlat_to_vector};
use crate::task::Task;

mod rows;
mod sums;

use rows::Rows;
pub use sums::Acceptance;

/// Targets that share one pass over the rows.
const BATCH: usize = 16;

/// The columns of a spacecraft file, in order of time and with no overlaps. Directions are RA and Dec in degrees.
pub struct Pointing<'a> {
    pub start: &'a [f64],
    pub stop: &'a [f64],
    pub livetime: &'a [f64],
    pub axis: [&'a [f64]; 2],
    pub zenith: [&'a [f64]; 2],
    /// Whether the row passes the quality filter.
    pub passes: &'a [bool],
}

/// The parts of the spacecraft's rows that lie in the good time.
pub struct History {
    spans: Vec<[f64; 2]>,
    rows: Rows,
    merged: OnceLock<Rows>,
    acceptance: Acceptance,
}

impl History {
    /// `good_time` holds sorted, disjoint rows (start, stop).
    pub fn new(pointing: &Pointing, good_time: &[[f64; 2]], acceptance: Acceptance) -> Result<Self> {
        let &Pointing { start, stop, livetime, axis, zenith, passes } = pointing;
        let columns = [start, stop, livetime, axis[0], axis[1], zenith[0], zenith[1]];
        require(
            columns.iter().all(|one| one.len() == passes.len()),
            "the pointing's columns differ in length",
        )?;
        require(good_time.as_flattened().is_sorted(), "the good time is not in order")?;
        let (mut spans, mut origins, mut later) = (vec![], vec![], good_time);
        for row in (0..passes.len()).filter(|&row| passes[row] && livetime[row] > 0.0) {
            later = &later[later.iter().take_while(|good| good[1] <= start[row]).count()..];
            for good in later.iter().take_while(|good| good[0] < stop[row]) {
                let span = [good[0].max(start[row]), good[1].min(stop[row])];
                if span[0] < span[1] {
                    spans.push(span);
                    origins.push(row);
                }
            }
        }
        require(spans.as_flattened().is_sorted(), "the pointing's rows overlap, or are not in order")?;
        let vectors = |[ra, dec]: [&[f64]; 2]| {
            let each = origins.par_iter().map(|&row| lonlat_to_vector(ra[row], dec[row]).map(|x| x as f32));
            rows::by_component(&each.collect::<Vec<_>>())
        };
        let live = |(&row, span): (&usize, &[f64; 2])| {
            let fraction = (livetime[row] / (stop[row] - start[row])).min(1.0);
            ((fraction * (span[1] - span[0])) as f32, fraction as f32)
        };
        let (livetime, fraction) = origins.iter().zip(&spans).map(live).unzip();
        let rows = Rows { axis: vectors(axis), zenith: vectors(zenith), livetime, fraction };
        Ok(Self { spans, rows, merged: OnceLock::new(), acceptance })
    }

    /// The start and the stop of each piece.
    pub fn spans(&self) -> &[[f64; 2]] {
        &self.spans
    }

    /// The exposure of each target between each of some sorted times and the next.
    pub fn exposures<const N: usize>(
        &self,
        targets: [Vector; N],
        edges: &[f64],
    ) -> impl Iterator<Item = [f64; N]> {
        let targets = targets.map(single);
        self.ranges(edges).map(move |range| self.exposure(&targets, range))
    }

    /// For each (start, exposure), the time by which the target has gained that exposure since the start.
    ///
    /// It is quickest for pairs in order. An exposure that is never reached gives the end of the good time.
    pub fn times_at(&self, target: Vector, wanted: impl IntoIterator<Item = [f64; 2]>) -> Vec<f64> {
        let (target, end) = ([single(target)], self.spans.len() as f64);
        let (mut since, mut row, mut passed) = (f64::NAN, 0.0, 0.0);
        let time = |[start, exposure]: [f64; 2]| {
            if start != since || exposure < passed {
                (since, row, passed) = (start, self.row_at(start, 0), 0.0);
            }
            for stride in [1024.0, 32.0, 1.0] {
                while row < end {
                    let next = (row.floor() + stride).min(end);
                    let [gain] = self.exposure(&target, [row, next]);
                    if passed + gain <= exposure {
                        (row, passed) = (next, passed + gain);
                    } else if stride > 1.0 {
                        break;
                    } else {
                        let [from, to] = self.spans[row as usize];
                        let into = row.fract() + (next - row) * (exposure - passed) / gain;
                        return (from + into * (to - from)).min(to);
                    }
                }
            }
            self.spans.last().map_or(start, |span| span[1])
        };
        wanted.into_iter().map(time).collect()
    }

    /// Σ f · livetime and Σ livetime, for the livetime fraction f, as [target][interval][node][2].
    ///
    /// The nodes are even in cos θ, from the edge of the field of view to the axis. Each row is divided between its two
    /// nearest, which is exact for an area that is linear between them. With no `edges`, there is one interval of
    /// all time, and rows that point alike are merged first.
    pub fn by_angle(
        &self,
        targets: &[Vector],
        edges: Option<&[f64]>,
        nodes: usize,
        task: &Task,
    ) -> Result<Vec<f64>> {
        require(nodes > 1, "there must be two nodes of cos theta")?;
        require(
            edges.is_none_or(|edges| edges.len() > 1 && edges.is_sorted()),
            "the times must be in order",
        )?;
        let (rows, ranges): (_, Vec<_>) = match edges {
            Some(edges) => (&self.rows, self.ranges(edges).collect()),
            None => {
                let merged = self.merged.get_or_init(|| self.rows.merged());
                (merged, vec![[0.0, merged.livetime.len() as f64]])
            }
        };
        let size = ranges.len() * nodes;
        let mut found = vec![[0.0; 2]; targets.len() * size];
        task.begin(targets.len().div_ceil(BATCH));
        found.par_chunks_mut(BATCH * size).zip(targets.par_chunks(BATCH)).try_for_each(
            |(found, targets)| {
                let targets: Vec<_> = targets.iter().copied().map(single).collect();
                for (k, &range) in ranges.iter().enumerate() {
                    sums::by_angle(
                        rows,
                        &self.acceptance,
                        &targets,
                        range,
                        [nodes, size],
                        &mut found[k * nodes..],
                    );
                }
                task.step()
            },
        )?;
        Ok(found.into_flattened())
    }

    fn exposure<const N: usize>(&self, targets: &[[f32; 3]; N], range: [f64; 2]) -> [f64; N] {
        let mut found = [0.0; N];
        sums::exposures(&self.rows, &self.acceptance, targets, range, &mut found);
        found
    }

    /// The fractional rows between each of some sorted times and the next.
    fn ranges(&self, edges: &[f64]) -> impl Iterator<Item = [f64; 2]> {
        let mut from = edges.first().map_or(0.0, |&edge| self.row_at(edge, 0));
        edges.iter().skip(1).map(move |&edge| {
            let range = [from, self.row_at(edge, from as usize).max(from)];
            from = range[1];
            range
        })
    }

    /// The pieces that have passed, with the fraction of the current one. None before `first` is looked at.
    fn row_at(&self, time: f64, first: usize) -> f64 {
        let (later, mut ahead) = (&self.spans[first..], 1);
        while later.get(ahead).is_some_and(|span| span[1] <= time) {
            ahead *= 2;
        }
        let row = first + later[..ahead.min(later.len())].partition_point(|span| span[1] <= time);
        row as f64
            + self.spans.get(row).map_or(0.0, |[start, stop]| ((time - start) / (stop - start)).max(0.0))
    }
}

fn single(v: Vector) -> [f32; 3] {
    v.map(|x| x as f32)
}
