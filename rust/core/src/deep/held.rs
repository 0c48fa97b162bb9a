//! Targets that are too faint for a search to find, fitted together with the background.
//!
//! A background that was estimated without such a source holds part of it, and so do known neighbours: from 100 MeV
//! a quarter of its photons, and half near the plane.

use super::is_near;
use crate::background::Detail;
use crate::error::Result;
use crate::fitting::{Measurement, Probe};
use crate::index::Sky;
use crate::model::Model;
use crate::neighbours::Neighbours;
use crate::sphere::Vector;
use crate::task::Task;

/// Targets within this fraction of the model's range may be trials of one source, and are each measured alone.
const LONE: f64 = 0.5;
/// A target with a lower TS has too few photons to lose.
const LEAST_TS: f64 = 1.0;
/// The targets and the rest are fitted in turns at most so many times, and until none changes by so many σ.
const MOST_TURNS: usize = 6;
const SETTLED_SIGMAS: f64 = 0.1;

impl Model {
    /// Add a source at each lone place that shows any excess and has none yet.
    pub fn hold_targets(&mut self, sky: &Sky, places: &[Vector], task: &Task) -> Result<()> {
        let (sources, targets, range) = (self.neighbours()?, Neighbours::among(places)?, self.range());
        let is_wanted = |&&v: &&Vector| {
            self.coverage.contains(v)
                && targets.within(v, LONE * range).len() == 1
                && self.source_at(&sources, v).is_none()
        };
        let measure = |model: &Self, places: &[Vector]| {
            let probes: Vec<_> = places.iter().map(|&position| Probe { position, known: None }).collect();
            model.probe(sky, &probes, false, 0, task)
        };
        let mut measured = measure(self, &places.iter().filter(is_wanted).copied().collect::<Vec<_>>())?;
        measured.retain(|one| one.source.ts > LEAST_TS);
        let held: Vec<Vector> = measured.iter().map(|one| one.source.parameters.position).collect();
        let (near, first) =
            (Neighbours::among(&held)?, measured.iter().map(|one| one.source.ts).collect::<Vec<_>>());
        for turn in 1..=if held.is_empty() { 0 } else { MOST_TURNS } {
            for Measurement { source, .. } in &mut measured {
                // No other target may pass for this one.
                (source.parameters, source.r95) = (source.footprint.parameters, LONE * range / 2.0);
            }
            self.adopt(sky, &measured, task)?;
            self.estimate_background(sky, Detail::Fine, task)?;
            self.fit_jointly(sky, |source| is_near(Some(&near), source, range), task)?;
            let before = std::mem::replace(&mut measured, measure(self, &held)?);
            let sigmas = |one: &Measurement| one.source.ts.max(0.0).sqrt();
            let is_settled = |(new, old)| (sigmas(new) - sigmas(old)).abs() < SETTLED_SIGMAS;
            if turn == MOST_TURNS || measured.iter().zip(&before).all(is_settled) {
                // The TS against a background that was fitted without the source is as much too low as that
                // against one fitted with it is too high.
                for (one, first) in measured.iter().zip(&first) {
                    if let Some(source) = one.replaces.map(|k| &mut self.sources[k]) {
                        (source.ts, source.r95) = ((one.source.ts * first).sqrt(), 0.0);
                    }
                }
                break;
            }
        }
        Ok(())
    }
}
