//! A part of the sky: a disjoint union of pieces, each an intersection of spherical caps.

use std::f64::consts::{PI, TAU};

use crate::healpix;
use crate::sphere::{Tangent, Vector, dot};

#[derive(Clone, Copy, Debug)]
pub struct Cap {
    pub axis: Vector,
    pub cos_radius: f64,
}

#[derive(Clone, Debug)]
pub struct Region {
    pub pieces: Vec<Vec<Cap>>,
}

impl Region {
    pub fn all_sky() -> Self {
        Self { pieces: vec![vec![]] }
    }

    pub fn is_all_sky(&self) -> bool {
        self.pieces.iter().any(Vec::is_empty)
    }

    pub fn contains(&self, v: Vector) -> bool {
        self.pieces.iter().any(|caps| caps.iter().all(|cap| dot(cap.axis, v) >= cap.cos_radius))
    }

    /// The angle to the edge in radians, positive inside. Its size is never overestimated.
    pub fn clearance(&self, v: Vector) -> f64 {
        let inside = |cap: &Cap| cap.cos_radius.acos() - dot(cap.axis, v).clamp(-1.0, 1.0).acos();
        self.pieces.iter().map(|caps| caps.iter().map(inside).fold(PI, f64::min)).fold(-PI, f64::max)
    }

    /// The pixels that may overlap the region.
    pub fn pixels(&self, depth: u32) -> Vec<u64> {
        if self.is_all_sky() {
            return (0..12 << (2 * depth)).collect();
        }
        healpix::select(depth, |centre, reach| self.clearance(centre) > -reach)
    }

    pub fn seen_from(&self, v: Vector) -> Horizon {
        let tangent = Tangent::at(v);
        let sight = |cap: &Cap| {
            let [east, north] = tangent.project(cap.axis);
            Sight {
                cos: dot(cap.axis, v),
                sin: east.hypot(north),
                away: (-north).atan2(-east),
                cap: cap.cos_radius,
            }
        };
        Horizon {
            pieces: self.pieces.iter().map(|caps| caps.iter().map(sight).collect()).collect(),
            gaps: vec![],
        }
    }
}

/// A cap from some point: the cosine and sine of the distance to its axis, and the azimuth away from it.
struct Sight {
    cos: f64,
    sin: f64,
    away: f64,
    cap: f64,
}

/// A region as seen from one point.
pub struct Horizon {
    pieces: Vec<Vec<Sight>>,
    gaps: Vec<(f64, f64)>,
}

impl Horizon {
    /// The fraction of the circle of this chord radius that lies in the region.
    pub fn ring(&mut self, chord: f64) -> f64 {
        let cos = (1.0 - chord * chord / 2.0).max(-1.0);
        let sin = (1.0 - cos * cos).sqrt();
        let mut fraction = 0.0;
        for piece in &self.pieces {
            self.gaps.clear();
            for sight in piece {
                // Each cap cuts one arc out of the ring, centred on the far side from its axis.
                let limit = (cos * sight.cos - sight.cap) / (sin * sight.sin).max(1e-300);
                if limit < 1.0 {
                    let half = limit.max(-1.0).acos();
                    let start = (sight.away - half).rem_euclid(TAU);
                    self.gaps.extend([(start, start + 2.0 * half), (start - TAU, start + 2.0 * half - TAU)]);
                }
            }
            self.gaps.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
            let (mut open, mut reached) = (0.0, 0.0);
            for &(start, end) in &self.gaps {
                open += (start - reached).max(0.0);
                reached = end.max(reached);
            }
            fraction += (open + (TAU - reached).max(0.0)) / TAU;
        }
        fraction
    }
}
