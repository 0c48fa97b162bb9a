//! Sources and their measurements, as columns.

use fermifast_core::fitting::Measurement;
use fermifast_core::source::spectrum::SPECTRAL;
use fermifast_core::source::{Source, Spectrum};
use fermifast_core::sphere::vector_to_lonlat;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arrays::{Field, add_columns, matrix, shaped};

/// ln(norm), index, beta, the cut-off's exponent, and ln(pivot) from the model's own pivot.
pub type SpectrumRow = [f64; SPECTRAL + 1];

pub fn spectrum_of(&[ln_norm, index, beta, exp_index, pivot]: &SpectrumRow) -> Spectrum {
    Spectrum { ln_norm, index, beta, exp_index, pivot }
}

pub fn spectrum_row(Spectrum { ln_norm, index, beta, exp_index, pivot }: Spectrum) -> SpectrumRow {
    [ln_norm, index, beta, exp_index, pivot]
}

/// Its number among the known sources, or −1.
pub fn known_number(source: &Source) -> f64 {
    source.known.map_or(-1.0, |known| known.number as f64)
}

const SOURCE_FIELDS: [Field<Source>; 9] = [
    ("ra", |s| vector_to_lonlat(s.parameters.position).0),
    ("dec", |s| vector_to_lonlat(s.parameters.position).1),
    ("ts", |s| s.ts.max(0.0)),
    ("r95", |s| s.r95.to_degrees()),
    ("widening", |s| s.parameters.widening),
    ("extension", |s| s.parameters.shape.width().to_degrees()),
    ("ts_extension", |s| s.ts_extension.unwrap_or(f64::NAN)),
    ("known", known_number),
    ("converged", |s| s.is_converged.into()),
];

/// One array for each quantity, with angles in degrees.
pub fn source_columns<'py>(py: Python<'py>, sources: &[&Source]) -> PyResult<Bound<'py, PyDict>> {
    let arrays = PyDict::new(py);
    add_columns(&arrays, sources.iter().copied(), &SOURCE_FIELDS)?;
    arrays.set_item(
        "spectrum",
        matrix(py, sources.iter().map(|s| spectrum_row(s.parameters.spectrum)).collect())?,
    )?;
    Ok(arrays)
}

#[pyclass(frozen, module = "fermifast._core")]
pub struct Measurements(pub Vec<Measurement>);

const FIELDS: [Field<Measurement>; 14] = [
    ("replaces", |m| m.replaces.map_or(-1.0, |k| k as f64)),
    ("r95", |m| m.ellipse.radius().to_degrees()),
    ("semi_major", |m| m.ellipse.major.to_degrees()),
    ("semi_minor", |m| m.ellipse.minor.to_degrees()),
    ("position_angle", |m| m.ellipse.angle),
    ("n_photons", |m| m.covering as f64),
    ("index", |m| m.power_law.0),
    ("index_err", |m| m.power_law.1),
    ("extension_err", |m| m.width_error.to_degrees()),
    ("crowding", |m| m.crowding),
    ("ts_cautious", |m| m.ts_cautious),
    ("p_gas", |m| m.p_gas),
    ("ts_plain", |m| m.ts_plain),
    ("scaled", |m| m.is_scaled.into()),
];

#[pymethods]
impl Measurements {
    /// The sources' columns, and more. `covariance` is that of the spectrum's parameters; `bands` holds
    /// (factor, error, ts, upper limit) for all energies and then for each band.
    fn arrays<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let (arrays, rows) =
            (source_columns(py, &self.0.iter().map(|m| &m.source).collect::<Vec<_>>())?, self.0.len());
        add_columns(&arrays, self.0.iter(), &FIELDS)?;
        let covariance = self.0.iter().flat_map(|m| m.covariance).flatten();
        arrays.set_item("covariance", shaped(py, covariance.collect(), &[rows, SPECTRAL, SPECTRAL])?)?;
        let bands = self
            .0
            .iter()
            .flat_map(|m| &m.bands)
            .flat_map(|band| [band.factor, band.error, band.ts, band.upper_limit]);
        let shape = [rows, self.0.first().map_or(1, |m| m.bands.len()), 4];
        arrays.set_item("bands", shaped(py, bands.collect(), &shape)?)?;
        Ok(arrays)
    }
}

pub fn export(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Measurements>()
}
