//! Bins of time, and the slices that are made of them.

use std::ops::Range;
use std::sync::Arc;

use crate::error::{Result, require};

/// Good time intervals.
pub struct GoodTime {
    intervals: Vec<[f64; 2]>,
    /// The good seconds before each interval, and after the last.
    before: Vec<f64>,
}

impl GoodTime {
    /// From sorted, disjoint rows (start, stop).
    pub fn new(intervals: &[[f64; 2]]) -> Result<Self> {
        let mut before = vec![0.0];
        before.extend(intervals.iter().scan(0.0, |sum, [start, stop]| {
            *sum += stop - start;
            Some(*sum)
        }));
        let total = before[intervals.len()];
        require(intervals.as_flattened().is_sorted() && total > 0.0, "there is no good time")?;
        Ok(Self { intervals: intervals.to_vec(), before })
    }

    /// From the first start to the last stop.
    pub fn span(&self) -> [f64; 2] {
        [self.intervals[0][0], self.intervals[self.intervals.len() - 1][1]]
    }

    /// The fraction of the good time that has passed.
    pub fn elapsed(&self, time: f64) -> f64 {
        let k = self.intervals.partition_point(|interval| interval[1] <= time);
        let into = self.intervals.get(k).map_or(0.0, |interval| (time - interval[0]).max(0.0));
        (self.before[k] + into) / self.before[self.intervals.len()]
    }
}

/// Which runs of bins are searched.
#[derive(Clone)]
pub enum Slices {
    /// Every two neighbouring bins, so that slices overlap by half.
    Pairs,
    Listed(Vec<Range<usize>>),
}

/// Bins that together hold all the good time.
#[derive(Clone)]
pub struct Timeline {
    pub edges: Vec<f64>,
    pub slices: Slices,
    pub good_time: Arc<GoodTime>,
    /// The fraction of the good time before each edge.
    good: Vec<f64>,
    per_second: f64,
}

impl Timeline {
    pub fn new(edges: &[f64], slices: Slices, good_time: Arc<GoodTime>) -> Result<Self> {
        let rising = edges.len() > 1 && edges.is_sorted_by(|a, b| a < b);
        require(rising && u32::try_from(edges.len()).is_ok(), "the edges of the time bins must rise")?;
        if let Slices::Listed(listed) = &slices {
            let is_run = |bins: &Range<usize>| bins.start < bins.end && bins.end < edges.len();
            require(listed.iter().all(is_run), "a slice must be a run of the time bins")?;
        }
        let good = edges.iter().map(|&edge| good_time.elapsed(edge)).collect();
        Ok(Self { edges: edges.to_vec(), slices, good_time, good, per_second: 1.0 / (edges[1] - edges[0]) })
    }

    pub fn bins(&self) -> usize {
        self.edges.len() - 1
    }

    /// The first and the last bin also take whatever lies beyond them.
    #[inline(always)]
    pub fn bin(&self, time: f64) -> usize {
        let guess = (((time - self.edges[0]) * self.per_second) as u32 as usize).min(self.bins() - 1);
        if self.edges[guess] <= time && time < self.edges[guess + 1] {
            return guess;
        }
        self.edges[1..self.bins()].partition_point(|&edge| edge <= time)
    }

    pub fn slice_count(&self) -> usize {
        match &self.slices {
            Slices::Pairs => self.bins() - 1,
            Slices::Listed(listed) => listed.len(),
        }
    }

    pub fn slice(&self, number: usize) -> Range<usize> {
        match &self.slices {
            Slices::Pairs => number..number + 2,
            Slices::Listed(listed) => listed[number].clone(),
        }
    }

    /// The start and the stop of some bins.
    pub fn span(&self, bins: &Range<usize>) -> [f64; 2] {
        [self.edges[bins.start], self.edges[bins.end]]
    }

    /// Their fraction of the good time.
    pub fn good(&self, bins: &Range<usize>) -> f64 {
        self.good[bins.end] - self.good[bins.start]
    }
}

/// Whether two spans of time overlap or touch.
pub fn meet(a: [f64; 2], b: [f64; 2]) -> bool {
    a[0] <= b[1] && b[0] <= a[1]
}
