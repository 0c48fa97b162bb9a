//! Merging wide photons into weighted points.

use fermifast_core::channels::Channels;
use fermifast_core::model::cells::{Merged, merge};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arrays::column;
use crate::index::{PhotonArrays, Psf, TreeArrays};
use crate::runner::{Progress, run};

/// The points' columns, with `count`. `band` is (emin, emax, bins).
#[pyfunction]
pub fn merge_photons<'py>(
    psf: &Bound<'py, Psf>,
    tree: TreeArrays,
    photons: PhotonArrays,
    band: (f64, f64, usize),
    threads: usize,
    progress: Progress,
) -> PyResult<Bound<'py, PyDict>> {
    let (py, psf, tree, photons) = (psf.py(), &psf.get().0, tree.view()?, photons.view()?);
    let (floats, event_type) = run(py, threads, progress, |task| {
        let (emin, emax, bins) = band;
        let channels = Channels::new(psf, emin, emax, bins, &vec![1.0; bins * (psf.types() + 1)])?;
        merge(psf, (&tree, &photons), &channels, task).map(|points| {
            let fields: [fn(&Merged) -> f32; 5] =
                [|p| p.ra, |p| p.dec, |p| p.energy, |p| p.theta, |p| p.count];
            let floats = fields.map(|field| points.iter().flatten().map(field).collect::<Vec<_>>());
            (floats, points.iter().flatten().map(|point| point.event_type).collect::<Vec<_>>())
        })
    })?;
    let out = PyDict::new(py);
    for (name, values) in ["ra", "dec", "energy", "theta", "count"].into_iter().zip(floats) {
        out.set_item(name, column(py, values))?;
    }
    out.set_item("event_type", column(py, event_type))?;
    Ok(out)
}

pub fn export(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(merge_photons, module)?)
}
