//! The map of what a model missed.

use pyo3::prelude::*;

use crate::arrays::{Out, matrix};
use crate::flat::Grid;
use crate::index::{RegionArrays, SkyArrays};
use crate::model::Model;
use crate::runner::{Progress, run};

/// The map's NSIDE and grid, and for each pixel the significance, and the photons and the model per steradian.
#[pyfunction]
fn residuals<'py>(
    py: Python<'py>,
    model: &Model,
    sky: SkyArrays,
    region: RegionArrays,
    threads: usize,
    progress: Progress,
) -> PyResult<(u32, Grid, Out<'py, f32>)> {
    let (sky, region) = (sky.view()?, region.region()?);
    let found = run(py, threads, progress, |task| model.0.residuals(&sky, &region, task))?;
    Ok((1 << found.grid.depth, Grid(found.grid), matrix(py, found.values)?))
}

pub fn export(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(residuals, module)?)
}
