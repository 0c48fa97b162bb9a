//! Searches on the sphere that need no photons.

use fermifast_core::neighbours::Neighbours;
use fermifast_core::sphere::{chord_to_degrees, degrees_to_chord};
use pyo3::prelude::*;
use rayon::prelude::*;

use crate::arrays::{In, Out, column, directions, shaped};
use crate::runner::run;

/// The numbers of the `k` nearest reference positions and their separations; −1 and infinity fill up.
#[pyfunction]
pub fn nearest<'py>(
    py: Python<'py>,
    ra: In<f64>,
    dec: In<f64>,
    ref_ra: In<f64>,
    ref_dec: In<f64>,
    k: usize,
    threads: usize,
) -> PyResult<(Out<'py, i64>, Out<'py, f64>)> {
    let (queries, reference) = (directions(&ra, &dec)?, directions(&ref_ra, &ref_dec)?);
    let (numbers, separations) = run(py, threads, None, |_| {
        let tree = Neighbours::among(&reference)?;
        let padded = |&v| {
            let found = tree.nearest(v, k).into_iter().map(|(j, chord)| (j as i64, chord_to_degrees(chord)));
            found.chain(std::iter::repeat((-1, f64::INFINITY))).take(k)
        };
        Ok(queries.par_iter().flat_map_iter(padded).unzip())
    })?;
    Ok((shaped(py, numbers, &[queries.len(), k])?, shaped(py, separations, &[queries.len(), k])?))
}

/// Every pair (position, reference position) within `radius`, and its separation.
#[pyfunction]
pub fn pairs_within<'py>(
    py: Python<'py>,
    ra: In<f64>,
    dec: In<f64>,
    ref_ra: In<f64>,
    ref_dec: In<f64>,
    radius: f64,
    threads: usize,
) -> PyResult<(Out<'py, i64>, Out<'py, i64>, Out<'py, f64>)> {
    let (queries, reference) = (directions(&ra, &dec)?, directions(&ref_ra, &ref_dec)?);
    let pairs = run(py, threads, None, |_| {
        Ok(Neighbours::among(&reference)?.pairs(&queries, degrees_to_chord(radius)))
    })?;
    Ok((
        column(py, pairs.iter().map(|&(i, _)| i as i64).collect()),
        column(py, pairs.iter().map(|&(_, (j, _))| j as i64).collect()),
        column(py, pairs.iter().map(|&(_, (_, chord))| chord_to_degrees(chord)).collect()),
    ))
}

pub fn export(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(nearest, module)?)?;
    module.add_function(wrap_pyfunction!(pairs_within, module)?)
}
