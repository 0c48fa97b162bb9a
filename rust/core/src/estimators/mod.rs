//! What a fitted model is asked for: a source's fluxes in bands of energy, and the common flux of many positions.

mod bands;
mod condensed;
mod curve;
mod mixture;
mod ranges;
mod stack;

pub use bands::{BandFit, FluxPoint, FluxPoints, Part};
pub use stack::{Member, StackPlan, Stacked};
