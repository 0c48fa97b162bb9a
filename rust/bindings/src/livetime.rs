//! The spacecraft's history within the good time.

use std::sync::Arc;

use fermifast_core::error::require;
use fermifast_core::livetime::{self, Acceptance, Pointing};
use fermifast_core::sphere::Vector;
use numpy::PyReadonlyArray2;
use pyo3::prelude::*;

use crate::arrays::{In, Out, column, records, shaped, slice};
use crate::runner::run;

/// Any object with these attributes.
#[derive(FromPyObject)]
pub struct Columns<'py> {
    start: In<'py, f64>,
    stop: In<'py, f64>,
    livetime: In<'py, f64>,
    ra_z: In<'py, f64>,
    dec_z: In<'py, f64>,
    ra_zenith: In<'py, f64>,
    dec_zenith: In<'py, f64>,
}

#[pyclass(frozen, module = "fermifast._core")]
pub struct History(pub Arc<livetime::History>);

#[pymethods]
impl History {
    /// `area` is as for `Acceptance`. `limits` are the least cos θ and the least cosine of the zenith angle.
    #[new]
    fn new(
        pointing: Columns,
        passes: In<bool>,
        gti: PyReadonlyArray2<f64>,
        area: Vec<[f64; 2]>,
        limits: [f64; 2],
        threads: usize,
    ) -> PyResult<Self> {
        let rows = Pointing {
            start: slice(&pointing.start)?,
            stop: slice(&pointing.stop)?,
            livetime: slice(&pointing.livetime)?,
            axis: [slice(&pointing.ra_z)?, slice(&pointing.dec_z)?],
            zenith: [slice(&pointing.ra_zenith)?, slice(&pointing.dec_zenith)?],
            passes: slice(&passes)?,
        };
        let good_time = records(&gti)?;
        run(gti.py(), threads, None, |_| {
            let acceptance = Acceptance::new(&area, limits[0], limits[1])?;
            Ok(Self(Arc::new(livetime::History::new(&rows, good_time, acceptance)?)))
        })
    }

    fn __len__(&self) -> usize {
        self.0.spans().len()
    }

    /// The good seconds that have a row.
    fn seconds(&self) -> f64 {
        self.0.spans().iter().map(|[start, stop]| stop - start).sum()
    }

    /// The exposure of a unit vector between each of some sorted times and the next.
    fn exposures<'py>(&self, target: Vector, edges: In<'py, f64>, threads: usize) -> PyResult<Out<'py, f64>> {
        let (py, edges) = (edges.py(), slice(&edges)?);
        let found = run(py, threads, None, |_| {
            require(edges.is_sorted(), "the times must be in order")?;
            Ok(self.0.exposures([target], edges).flatten().collect())
        })?;
        Ok(column(py, found))
    }

    /// For rows (start, exposure), the time by which a unit vector has gained that exposure since the start.
    fn times_at<'py>(
        &self,
        target: Vector,
        wanted: PyReadonlyArray2<'py, f64>,
        threads: usize,
    ) -> PyResult<Out<'py, f64>> {
        let (py, wanted) = (wanted.py(), records(&wanted)?);
        Ok(column(py, run(py, threads, None, |_| Ok(self.0.times_at(target, wanted.iter().copied())))?))
    }

    /// Σ f · livetime and Σ livetime as (target, interval, node of cos θ, 2). With no edges, of the merged rows.
    fn by_angle<'py>(
        &self,
        targets: PyReadonlyArray2<'py, f64>,
        edges: Option<In<f64>>,
        nodes: usize,
        threads: usize,
    ) -> PyResult<Out<'py, f64>> {
        let (py, targets, edges) = (targets.py(), records(&targets)?, edges.as_ref().map(slice).transpose()?);
        let sums = run(py, threads, None, |task| self.0.by_angle(targets, edges, nodes, task))?;
        shaped(py, sums, &[targets.len(), edges.map_or(1, |edges| edges.len() - 1), nodes, 2])
    }
}

pub fn export(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<History>()
}
