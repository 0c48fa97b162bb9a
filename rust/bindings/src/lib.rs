//! `fermifast._core`: array views in, arrays out, errors mapped, the GIL released.

use pyo3::prelude::*;

mod arrays;
mod estimators;
mod flares;
mod flat;
mod geometry;
mod index;
mod known;
mod livetime;
mod memory;
mod merge;
mod model;
mod repeat;
mod residuals;
mod runner;
mod sources;

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    estimators::export(module)?;
    flares::export(module)?;
    flat::export(module)?;
    geometry::export(module)?;
    index::export(module)?;
    livetime::export(module)?;
    merge::export(module)?;
    model::export(module)?;
    repeat::export(module)?;
    residuals::export(module)?;
    runner::export(module)?;
    sources::export(module)?;
    module.add("__version__", env!("CARGO_PKG_VERSION"))
}
