//! Between numpy arrays and slices, without copies.

use fermifast_core::sphere::{Vector, lonlat_to_vector};
use numpy::PyUntypedArrayMethods;
use numpy::ndarray::Dimension;
use numpy::{Element, IntoPyArray, PyArrayDyn, PyArrayMethods, PyReadonlyArray, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::runner::InputError;

pub type In<'py, T> = PyReadonlyArray1<'py, T>;
pub type Out<'py, T> = Bound<'py, PyArrayDyn<T>>;

pub fn slice<'a, T: Element, D: Dimension>(array: &'a PyReadonlyArray<T, D>) -> PyResult<&'a [T]> {
    let values = array.as_slice().ok().filter(|_| array.is_c_contiguous());
    values.ok_or_else(|| InputError::new_err("arrays must be contiguous, in C order"))
}

/// An array as records, such as the rows of a matrix.
pub fn records<'a, R: bytemuck::Pod, T: Element + bytemuck::Pod, D: Dimension>(
    array: &'a PyReadonlyArray<T, D>,
) -> PyResult<&'a [R]> {
    let values = slice(array)?;
    let cast = if values.is_empty() { Ok(&[][..]) } else { bytemuck::try_cast_slice(values) };
    cast.map_err(|_| InputError::new_err(format!("an array has the wrong shape {:?}", array.shape())))
}

/// Hand a vector's memory to numpy.
pub fn shaped<'py, T: Element>(py: Python<'py>, values: Vec<T>, shape: &[usize]) -> PyResult<Out<'py, T>> {
    values.into_pyarray(py).reshape(shape)
}

pub fn column<'py, T: Element>(py: Python<'py>, values: Vec<T>) -> Out<'py, T> {
    values.into_pyarray(py).to_dyn().clone()
}

/// Unit vectors from degrees.
pub fn directions(lon: &In<f64>, lat: &In<f64>) -> PyResult<Vec<Vector>> {
    let (lon, lat) = (slice(lon)?, slice(lat)?);
    if lon.len() != lat.len() || !lon.iter().chain(lat).all(|x| x.is_finite()) {
        return Err(InputError::new_err("ra and dec must be finite and of one length"));
    }
    Ok(lon.iter().zip(lat).map(|(&lon, &lat)| lonlat_to_vector(lon, lat)).collect())
}

pub fn matrix<'py, T: Element, const N: usize>(py: Python<'py>, rows: Vec<[T; N]>) -> PyResult<Out<'py, T>> {
    let shape = [rows.len(), N];
    shaped(py, rows.into_flattened(), &shape)
}

/// A column's name, and how to get it from a row.
pub type Field<T> = (&'static str, fn(&T) -> f64);

pub fn add_columns<'a, T: 'a>(
    arrays: &Bound<PyDict>,
    rows: impl Iterator<Item = &'a T> + Clone,
    fields: &[Field<T>],
) -> PyResult<()> {
    fields.iter().try_for_each(|(name, field)| {
        arrays.set_item(name, column(arrays.py(), rows.clone().map(field).collect()))
    })
}
