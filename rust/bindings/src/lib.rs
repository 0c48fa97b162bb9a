//! `fermifast._core`: array views in, arrays out, errors mapped, the GIL released.

use pyo3::prelude::*;

mod arrays;
mod flares;
mod flat;
mod geometry;
mod index;
mod known;
mod livetime;
mod merge;
mod model;
mod repeat;
mod runner;
mod sources;

#[pymodule]
mod _core {
    use pyo3::prelude::*;

    #[pymodule_export]
    use super::flares::{Windows, search_at, tiles_near};
    #[pymodule_export]
    use super::flat::{Grid, flat_map, flat_probe, flat_refine, flat_statistics};
    #[pymodule_export]
    use super::geometry::{nearest, pairs_within};
    #[pymodule_export]
    use super::index::{Psf, arrange, encode, rows_near, rows_read, take};
    #[pymodule_export]
    use super::livetime::History;
    #[pymodule_export]
    use super::merge::merge_photons;
    #[pymodule_export]
    use super::model::Model;
    #[pymodule_export]
    use super::repeat::{blank_model, draw_background, grid_near, keep_near, model_state, restore_model};
    #[pymodule_export]
    use super::runner::{simd_level, simd_levels};
    #[pymodule_export]
    use super::sources::Measurements;

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        module.add("__version__", env!("CARGO_PKG_VERSION"))
    }
}
