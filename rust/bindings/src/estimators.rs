//! Spectra in bands, and stacks.

use fermifast_core::estimators::{BandFit, FluxPoint, Member, Part, StackPlan};
use numpy::PyReadonlyArray2;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arrays::{Field, In, add_columns, column, directions, matrix, records, shaped, slice};
use crate::index::SkyArrays;
use crate::model::Model;
use crate::runner::{InputError, Progress, run};
use crate::sources::{Measurements, SpectrumRow, spectrum_of};

/// Any object with these attributes: the numbers of the measurements whose sum is the target, each band's two edges,
/// and a row of spectra for each band. A spectrum with no finite norm leaves its part out.
#[derive(FromPyObject)]
pub struct TargetArrays<'py> {
    parts: Vec<usize>,
    bands: PyReadonlyArray2<'py, f64>,
    spectra: PyReadonlyArray2<'py, f64>,
}

impl TargetArrays<'_> {
    fn view(&self, measured: &Measurements) -> PyResult<(Vec<Part>, Vec<BandFit>)> {
        let (bands, spectra): (&[[f64; 2]], &[SpectrumRow]) =
            (records(&self.bands)?, records(&self.spectra)?);
        let part = |&k: &usize| {
            measured.0.get(k).map(|one| Part { parameters: one.source.parameters, replaces: one.replaces })
        };
        let parts: Vec<Part> = self.parts.iter().map(part).collect::<Option<_>>().unwrap_or_default();
        if parts.is_empty() || spectra.len() != parts.len() * bands.len() {
            return Err(InputError::new_err("a target needs measured parts, and their spectra in each band"));
        }
        let band = |(&energies, rows): (&[f64; 2], &[SpectrumRow])| BandFit {
            energies,
            spectra: rows.iter().map(|row| row[0].is_finite().then(|| spectrum_of(row))).collect(),
        };
        let bands = bands.iter().zip(spectra.chunks(parts.len())).map(band).collect();
        Ok((parts, bands))
    }
}

const POINT_FIELDS: [Field<FluxPoint>; 7] = [
    ("reference", |p| p.reference),
    ("photons", |p| p.photons),
    ("norm", |p| p.norm),
    ("norm_errn", |p| p.errors[0]),
    ("norm_errp", |p| p.errors[1]),
    ("norm_ul", |p| p.upper_limit),
    ("ts", |p| p.ts),
];

/// One array for each quantity, with the bands of one target after another.
#[pyfunction]
#[allow(clippy::too_many_arguments)]
fn flux_points<'py>(
    py: Python<'py>,
    model: &Model,
    sky: SkyArrays,
    energy: In<f32>,
    measured: &Measurements,
    targets: Vec<TargetArrays>,
    threads: usize,
    progress: Progress,
) -> PyResult<Bound<'py, PyDict>> {
    let (sky, energy) = (sky.view()?, slice(&energy)?);
    let targets = targets.iter().map(|target| target.view(measured)).collect::<PyResult<Vec<_>>>()?;
    let found = run(py, threads, progress, |task| model.0.flux_points(&sky, energy, &targets, task))?;
    let (arrays, points) = (PyDict::new(py), found.iter().flat_map(|target| &target.points));
    add_columns(&arrays, points.clone(), &POINT_FIELDS)?;
    let shape = [points.clone().count(), found.first().map_or(0, |target| target.norms.len())];
    let norms = found.iter().flat_map(|target| target.norms.repeat(target.points.len()));
    arrays.set_item("norm_scan", shaped(py, norms.collect(), &shape)?)?;
    arrays.set_item("stat_scan", shaped(py, points.flat_map(|p| &p.scan).copied().collect(), &shape)?)?;
    Ok(arrays)
}

/// Any object with these attributes, each with one entry for each position. `replaces` is −1 for none.
#[derive(FromPyObject)]
pub struct MemberArrays<'py> {
    ra: In<'py, f64>,
    dec: In<'py, f64>,
    factor: In<'py, f64>,
    replaces: In<'py, i64>,
}

impl MemberArrays<'_> {
    fn view(&self) -> PyResult<Vec<Member>> {
        let places = directions(&self.ra, &self.dec)?;
        let (factors, numbers) = (slice(&self.factor)?, slice(&self.replaces)?);
        if factors.len() != places.len() || numbers.len() != places.len() {
            return Err(InputError::new_err("the positions' columns differ in length"));
        }
        let member = |(k, position): (usize, _)| Member {
            position,
            factor: factors[k],
            replaces: numbers[k].try_into().ok(),
        };
        Ok(places.into_iter().enumerate().map(member).collect())
    }
}

/// The fields of [`fermifast_core::estimators::Stacked`], as arrays. Its scalars are in `best`, in their order there.
#[pyfunction]
#[allow(clippy::too_many_arguments)]
fn stack<'py>(
    py: Python<'py>,
    model: &Model,
    sky: SkyArrays,
    members: MemberArrays,
    blanks: MemberArrays,
    index: Option<f64>,
    seed: u64,
    threads: usize,
    progress: Progress,
) -> PyResult<Bound<'py, PyDict>> {
    let (sky, members, blanks) = (sky.view()?, members.view()?, blanks.view()?);
    let plan = StackPlan { members: &members, blanks: &blanks, index, seed };
    let found = run(py, threads, progress, |task| model.0.stack(&sky, &plan, task))?;
    let (arrays, [down, up]) = (PyDict::new(py), found.errors);
    let shape = [members.len(), found.indices.len(), found.amplitudes.len()];
    arrays.set_item("scans", shaped(py, found.scans, &shape)?)?;
    arrays.set_item("members", matrix(py, found.members)?)?;
    let best = vec![found.ts, found.index, found.index_error, found.amplitude, down, up, found.upper_limit];
    for (name, values) in [
        ("best", best),
        ("indices", found.indices),
        ("amplitudes", found.amplitudes),
        ("blank_ts", found.blank_ts),
    ] {
        arrays.set_item(name, column(py, values))?;
    }
    Ok(arrays)
}

pub fn export(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(flux_points, module)?)?;
    module.add_function(wrap_pyfunction!(stack, module)?)
}
