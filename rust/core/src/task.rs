//! Progress and cancellation, shared between the workers and whoever waits for them.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::error::{Error, Result};

#[derive(Default)]
pub struct Task {
    done: AtomicUsize,
    cancelled: AtomicBool,
    stage: Mutex<Stage>,
}

/// The present stage's steps lead from one fraction of the whole work to another.
#[derive(Default)]
struct Stage {
    name: String,
    steps: usize,
    from: f64,
    /// None until a stage is named: the steps then finish the work.
    to: Option<f64>,
}

impl Task {
    fn lock(&self) -> MutexGuard<'_, Stage> {
        self.stage.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn fraction(&self, stage: &Stage) -> f64 {
        let done = (self.done.load(Relaxed) as f64 / stage.steps.max(1) as f64).min(1.0);
        stage.from + done * (stage.to.unwrap_or(1.0) - stage.from)
    }

    /// End the present stage, and start one that is about this fraction of the work that is left.
    pub fn stage(&self, name: &str, fraction: f64) {
        let mut stage = self.lock();
        let from = stage.to.unwrap_or_else(|| self.fraction(&stage));
        *stage = Stage { name: name.into(), steps: 0, from, to: Some(from + fraction * (1.0 - from)) };
        self.done.store(0, Relaxed);
    }

    /// Divide what is left of the stage into `steps` steps.
    pub fn begin(&self, steps: usize) {
        let mut stage = self.lock();
        (stage.from, stage.steps) = (self.fraction(&stage), steps);
        self.done.store(0, Relaxed);
    }

    /// Count one step, and fail if the work should stop.
    pub fn step(&self) -> Result<()> {
        self.done.fetch_add(1, Relaxed);
        self.check()
    }

    pub fn check(&self) -> Result<()> {
        if self.cancelled.load(Relaxed) { Err(Error::Cancelled) } else { Ok(()) }
    }

    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// The fraction of the work that is done, which never falls, and the name of the stage.
    pub fn progress(&self) -> (f64, String) {
        let stage = self.lock();
        (self.fraction(&stage), stage.name.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn progress_never_falls() {
        let (task, mut rng, mut before) = (Task::default(), fastrand::Rng::with_seed(1), 0.0);
        task.stage("first", 0.1);
        for _ in 0..300 {
            match rng.u8(..12) {
                0 => task.stage("later", 0.2 * rng.f64()),
                1 => task.begin(rng.usize(..20)),
                _ => task.step().unwrap(),
            }
            let (now, _) = task.progress();
            assert!((before..1.0).contains(&now));
            before = now;
        }
        assert!(before > 0.5 && task.progress().1 == "later");
    }
}
