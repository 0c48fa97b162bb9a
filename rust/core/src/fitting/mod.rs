//! Fitting the model's sources: one against the rest, its form and its shape, and those that overlap together.

mod cloud;
mod covariance;
mod ellipse;
mod extension;
mod form;
mod gas;
mod joint;
mod levels;
mod measure;
mod overlaps;
mod patch;

pub use cloud::cloud_spectrum;
pub use extension::Verdict;
pub use measure::{Band, Measurement, Probe};
pub use patch::Patch;
