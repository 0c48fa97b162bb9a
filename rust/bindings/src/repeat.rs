//! Repeating a search: on added photons, on resamples and on source-free skies.

use fermifast_core::healpix::select;
use fermifast_core::neighbours::Neighbours;
use fermifast_core::scan::{self, TILE_LEVELS, Tile};
use fermifast_core::sphere::degrees_to_chord;
use pyo3::prelude::*;

use crate::arrays::{In, Out, column, directions, slice};
use crate::flat::{Grid, depth_of};
use crate::index::SkyArrays;
use crate::model::Model;
use crate::runner::run;

/// A fitted model's background and sources, as `restore_model` takes them.
#[pyfunction]
pub fn model_state<'py>(py: Python<'py>, model: &Model) -> (Out<'py, f32>, Out<'py, f64>) {
    (column(py, model.0.background.state()), column(py, model.0.source_records()))
}

/// Give a new model the background and the sources of one that was fitted to the same photons.
#[pyfunction]
pub fn restore_model(
    py: Python,
    model: &mut Model,
    sky: SkyArrays,
    background: In<f32>,
    sources: In<f64>,
    threads: usize,
) -> PyResult<()> {
    let (sky, background, sources) = (sky.view()?, slice(&background)?, slice(&sources)?);
    run(py, threads, None, |task| model.0.restore(&sky, background, sources, task))
}

/// An empty model of any photons, with the given one's channels, sky and diffuse model, and if asked its known sources.
#[pyfunction]
pub fn blank_model(
    py: Python,
    model: &Model,
    sky: SkyArrays,
    energies: Vec<In<f32>>,
    with_known: bool,
    threads: usize,
) -> PyResult<Model> {
    let (sky, energies) = (sky.view()?, energies.iter().map(slice).collect::<PyResult<Vec<_>>>()?);
    run(py, threads, None, |_| model.0.blank_for(&sky, &energies, with_known)).map(Model)
}

/// Leave only the sources within `radius` degrees of some places to be measured.
#[pyfunction]
pub fn keep_near(py: Python, model: &mut Model, ra: In<f64>, dec: In<f64>, radius: f64) -> PyResult<()> {
    let places = directions(&ra, &dec)?;
    run(py, 1, None, |_| model.0.keep_near(&places, degrees_to_chord(radius)))
}

/// The RA, Dec and channel of the photons of a sky that has the model's background and no sources.
#[pyfunction]
pub fn draw_background<'py>(
    py: Python<'py>,
    model: &Model,
    seed: u64,
    threads: usize,
) -> PyResult<(Out<'py, f32>, Out<'py, f32>, Out<'py, u16>)> {
    let photons = run(py, threads, None, |task| {
        model.0.background.draw(&model.0.channels, &model.0.coverage, seed, task)
    })?;
    let [ra, dec] = [0, 1].map(|k| column(py, photons.iter().map(|photon| photon.position[k]).collect()));
    Ok((ra, dec, column(py, photons.iter().map(|photon| photon.channel).collect())))
}

/// The tiles that have a pixel within `radius` degrees of any of the places.
#[pyfunction]
pub fn grid_near(py: Python, nside: u32, ra: In<f64>, dec: In<f64>, radius: f64) -> PyResult<Grid> {
    let (depth, places, radius) = (depth_of(nside)?, directions(&ra, &dec)?, degrees_to_chord(radius));
    run(py, 1, None, |_| {
        let places = Neighbours::among(&places)?;
        let is_near = |v, reach: f64| places.nearest(v, 1).first().is_some_and(|hit| hit.1 < radius + reach);
        let mut tiles = select(depth - TILE_LEVELS, is_near);
        tiles.retain(|&tile| Tile::pixels(depth, tile).iter().any(|&v| is_near(v, 0.0)));
        Ok(Grid(scan::Grid { depth, tiles }))
    })
}

pub fn export(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(blank_model, module)?)?;
    module.add_function(wrap_pyfunction!(draw_background, module)?)?;
    module.add_function(wrap_pyfunction!(grid_near, module)?)?;
    module.add_function(wrap_pyfunction!(keep_near, module)?)?;
    module.add_function(wrap_pyfunction!(model_state, module)?)?;
    module.add_function(wrap_pyfunction!(restore_model, module)?)
}
