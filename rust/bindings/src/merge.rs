//! Merging photons into the weighted points of their cells.

use fermifast_core::index::assign;
use fermifast_core::model::cells::{self, Points};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arrays::{Out, column};
use crate::index::{PhotonArrays, Psf, RegionArrays};
use crate::runner::{InputError, Progress, run, to_python};

/// Cells that are being filled with photons.
#[pyclass(module = "fermifast._core")]
pub struct Cells {
    psf: Py<Psf>,
    /// None once the points have been taken.
    cells: Option<cells::Cells>,
}

fn spent() -> PyErr {
    InputError::new_err("the cells have given up their points")
}

#[pymethods]
impl Cells {
    /// For `bins` equal steps of ln E.
    #[new]
    fn new(psf: Py<Psf>, emin: f64, emax: f64, bins: usize) -> PyResult<Self> {
        let cells = cells::Cells::new(&psf.get().0, emin, emax, bins).map_err(to_python)?;
        Ok(Self { psf, cells: Some(cells) })
    }

    fn __len__(&self) -> usize {
        self.cells.as_ref().map_or(0, cells::Cells::len)
    }

    /// By channel, the side of a cell in radians.
    fn sizes<'py>(&self, py: Python<'py>) -> PyResult<Out<'py, f64>> {
        Ok(column(py, self.cells.as_ref().ok_or_else(spent)?.sizes().to_vec()))
    }

    /// Count each photon so many more times. With −1, photons that were added are taken out.
    fn add(&mut self, py: Python, photons: PhotonArrays, times: i32, threads: usize) -> PyResult<()> {
        let (psf, photons, cells) =
            (&self.psf.get().0, photons.view()?, self.cells.as_mut().ok_or_else(spent)?);
        run(py, threads, None, |task| cells.add(psf, &photons, times, task))
    }

    /// The columns of the points. The cells cannot be used again.
    fn take_points<'py>(
        &mut self,
        py: Python<'py>,
        coverage: RegionArrays,
        threads: usize,
        progress: Progress,
    ) -> PyResult<Bound<'py, PyDict>> {
        let (psf, cells) = (&self.psf.get().0, self.cells.take().ok_or_else(spent)?);
        let coverage = coverage.region()?;
        let Points { ra, dec, energy, radius, cell, count } =
            run(py, threads, progress, |task| cells.into_points(psf, &coverage, task))?;
        let out = PyDict::new(py);
        for (name, values) in
            [("ra", ra), ("dec", dec), ("energy", energy), ("radius", radius), ("count", count)]
        {
            out.set_item(name, column(py, values))?;
        }
        out.set_item("cell", column(py, cell))?;
        Ok(out)
    }
}

/// The chord within which each photon's PSF has its containment.
#[pyfunction]
pub fn photon_radii<'py>(psf: &Bound<'py, Psf>, photons: PhotonArrays) -> PyResult<Out<'py, f32>> {
    let (py, psf, photons) = (psf.py(), &psf.get().0, photons.view()?);
    Ok(column(py, run(py, 1, None, |_| photons.checked_len().map(|_| assign(psf, &photons).1))?))
}

pub fn export(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Cells>()?;
    module.add_function(wrap_pyfunction!(photon_radii, module)?)
}
