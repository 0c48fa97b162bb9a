//! Building the photon index, and viewing its arrays.

use fermifast_core::coverage::{Cap, Region};
use fermifast_core::index::{self, Ball, Columns, Node, Photons, Placed, Sky, Tree};
use fermifast_core::psf;
use fermifast_core::sphere::degrees_to_chord;
use numpy::{PyArrayMethods, PyReadonlyArray2, PyReadonlyArray4, PyReadwriteArray1};
use pyo3::prelude::*;

use crate::arrays::{In, Out, column, directions, records, shaped, slice};
use crate::runner::{InputError, Progress, run, to_python};

/// A response's PSF, prepared for one containment.
#[pyclass(frozen, module = "fermifast._core")]
pub struct Psf(pub psf::Psf);

#[pymethods]
impl Psf {
    #[new]
    #[allow(clippy::too_many_arguments)]
    fn new(
        py: Python,
        energy_edges: In<f64>,
        cos_edges: In<f64>,
        type_bits: Vec<u16>,
        king: PyReadonlyArray4<f64>,
        scale: PyReadonlyArray2<f64>,
        containment: f64,
        threads: usize,
    ) -> PyResult<Self> {
        let table = psf::Table {
            energy_edges: slice(&energy_edges)?,
            cos_edges: slice(&cos_edges)?,
            type_bits: &type_bits,
            king: records(&king)?,
            scale: records(&scale)?,
        };
        run(py, threads, None, |_| psf::Psf::new(&table, containment)).map(Self)
    }
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct PhotonArrays<'py> {
    ra: In<'py, f32>,
    dec: In<'py, f32>,
    energy: In<'py, f32>,
    theta: In<'py, f32>,
    event_type: In<'py, u16>,
}

impl PhotonArrays<'_> {
    pub fn view(&self) -> PyResult<Photons<'_>> {
        Ok(Photons {
            ra: slice(&self.ra)?,
            dec: slice(&self.dec)?,
            energy: slice(&self.energy)?,
            theta: slice(&self.theta)?,
            event_type: slice(&self.event_type)?,
        })
    }
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct PointArrays<'py> {
    ra: In<'py, f32>,
    dec: In<'py, f32>,
    cell: In<'py, u16>,
    radius: In<'py, f32>,
}

impl PointArrays<'_> {
    fn view(&self) -> PyResult<Placed<'_>> {
        let (cell, radius) = (slice(&self.cell)?.into(), slice(&self.radius)?.into());
        Ok(Placed { ra: slice(&self.ra)?, dec: slice(&self.dec)?, cell, radius })
    }
}

/// Photons, or the points of their cells.
#[derive(FromPyObject)]
pub enum RowArrays<'py> {
    Photons(PhotonArrays<'py>),
    Points(PointArrays<'py>),
}

/// The tree's builders take either kind of rows.
fn either<'a>(rows: &'a RowArrays) -> PyResult<Box<dyn index::Rows + Send + 'a>> {
    Ok(match rows {
        RowArrays::Photons(photons) => Box::new(photons.view()?),
        RowArrays::Points(points) => Box::new(points.view()?),
    })
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct TreeArrays<'py> {
    nodes: In<'py, u32>,
    points: PyReadonlyArray2<'py, i16>,
    fine: PyReadonlyArray2<'py, i8>,
    radius: In<'py, f32>,
    cell: In<'py, u16>,
}

impl TreeArrays<'_> {
    pub fn view(&self) -> PyResult<Tree<'_>> {
        let (points, fine) = (slice(&self.points)?, slice(&self.fine)?);
        Tree::new(records(&self.nodes)?, points, fine, slice(&self.radius)?, slice(&self.cell)?)
            .map_err(to_python)
    }
}

/// Any object with these attributes.
#[derive(FromPyObject)]
pub struct SkyArrays<'py> {
    psf: Bound<'py, Psf>,
    trees: Vec<TreeArrays<'py>>,
    weights: Option<In<'py, u8>>,
    counts: Option<In<'py, f32>>,
}

impl SkyArrays<'_> {
    pub fn view(&self) -> PyResult<Sky<'_>> {
        let trees = self.trees.iter().map(TreeArrays::view).collect::<PyResult<_>>()?;
        let weights = self.weights.as_ref().map(slice).transpose()?;
        let counts = self.counts.as_ref().map(slice).transpose()?;
        Sky::new(&self.psf.get().0, trees, weights).and_then(|sky| sky.with_counts(counts)).map_err(to_python)
    }
}

/// Any object whose `pieces` are arrays of rows (x, y, z, cos radius).
#[derive(FromPyObject)]
pub struct RegionArrays<'py> {
    pieces: Vec<PyReadonlyArray2<'py, f64>>,
}

impl RegionArrays<'_> {
    pub fn region(&self) -> PyResult<Region> {
        let cap = |&[x, y, z, cos]: &[f64; 4]| Cap { axis: [x, y, z], cos_radius: cos.clamp(-1.0, 1.0) };
        let pieces = self.pieces.iter().map(|piece| Ok(records(piece)?.iter().map(cap).collect()));
        Ok(Region { pieces: pieces.collect::<PyResult<_>>()? })
    }
}

fn node_words(nodes: &[Node]) -> Vec<u32> {
    bytemuck::cast_slice(nodes).to_vec()
}

/// The rows in tree order, and the tree's skeleton.
#[pyfunction]
pub fn arrange<'py>(
    psf: &Bound<'py, Psf>,
    photons: RowArrays,
    threads: usize,
    progress: Progress,
) -> PyResult<(Out<'py, u32>, Out<'py, u32>)> {
    let (py, psf, photons) = (psf.py(), &psf.get().0, either(&photons)?);
    let (order, nodes) = run(py, threads, progress, |task| index::arrange(psf, &*photons, task))?;
    Ok((column(py, order), column(py, node_words(&nodes))))
}

/// Fill `out` with the column's items in the given order. Both are the raw bytes of arrays of one type.
#[pyfunction]
pub fn take(
    py: Python,
    column: In<u8>,
    order: In<u32>,
    mut out: PyReadwriteArray1<u8>,
    threads: usize,
) -> PyResult<()> {
    fn typed<T: bytemuck::Pod + Send + Sync>(column: &[u8], order: &[u32], out: &mut [u8]) {
        index::take::<T>(bytemuck::cast_slice(column), order, bytemuck::cast_slice_mut(out));
    }
    let (column, order, out) = (slice(&column)?, slice(&order)?, out.as_slice_mut()?);
    let copy = match out.len().checked_div(order.len()) {
        None => return Ok(()),
        Some(1) => typed::<[u8; 1]>,
        Some(2) => typed::<[u8; 2]>,
        Some(4) => typed::<[u8; 4]>,
        Some(8) => typed::<[u8; 8]>,
        Some(_) => return Err(InputError::new_err("a column's items must have 1, 2, 4 or 8 bytes")),
    };
    run(py, threads, None, |_| {
        copy(column, order, out);
        Ok(())
    })
}

/// The tree's arrays, from photons in the order that `arrange` gave.
#[pyfunction]
pub fn encode<'py>(
    psf: &Bound<'py, Psf>,
    photons: RowArrays,
    nodes: In<u32>,
    threads: usize,
) -> PyResult<Bound<'py, pyo3::types::PyDict>> {
    let (py, psf, photons, nodes) = (psf.py(), &psf.get().0, either(&photons)?, records(&nodes)?.to_vec());
    let Columns { nodes, points, fine, radius, cell } =
        run(py, threads, None, |_| Columns::new(psf, &*photons, nodes))?;
    let (arrays, count) = (pyo3::types::PyDict::new(py), radius.len());
    arrays.set_item("nodes", column(py, node_words(&nodes)))?;
    arrays.set_item("points", shaped(py, points, &[4, count])?)?;
    arrays.set_item("fine", shaped(py, fine, &[3, count])?)?;
    arrays.set_item("radius", column(py, radius))?;
    arrays.set_item("cell", column(py, cell))?;
    Ok(arrays)
}

fn balls(ra: &In<f64>, dec: &In<f64>, scale: f32, pad: f64) -> PyResult<Vec<Ball>> {
    let ball = |centre| Ball { scale, pad: degrees_to_chord(pad) as f32, ..Ball::covering(centre) };
    Ok(directions(ra, dec)?.into_iter().map(ball).collect())
}

/// For each position in turn, the rows closer than `scale` times their own radius plus `pad` degrees.
#[pyfunction]
pub fn rows_near<'py>(
    tree: TreeArrays<'py>,
    ra: In<f64>,
    dec: In<f64>,
    scale: f32,
    pad: f64,
) -> PyResult<Out<'py, u32>> {
    let (py, view, balls) = (tree.nodes.py(), tree.view()?, balls(&ra, &dec, scale, pad)?);
    Ok(column(py, run(py, 1, None, |_| Ok(balls.iter().flat_map(|ball| view.rows_in(ball)).collect()))?))
}

/// The ranges of rows that such queries would read. Only the nodes are touched.
#[pyfunction]
pub fn rows_read<'py>(
    tree: TreeArrays<'py>,
    ra: In<f64>,
    dec: In<f64>,
    scale: f32,
    pad: f64,
) -> PyResult<Out<'py, u32>> {
    let (py, view, balls) = (tree.nodes.py(), tree.view()?, balls(&ra, &dec, scale, pad)?);
    let ranges: Vec<u32> = run(py, 1, None, |task| {
        let mut leaves = std::collections::BTreeSet::new();
        for ball in &balls {
            task.check()?;
            leaves.extend(view.leaves(ball).map(|leaf| [leaf.start, leaf.end]));
        }
        Ok(leaves.into_iter().flatten().collect())
    })?;
    let count = ranges.len() / 2;
    column(py, ranges).reshape(&[count, 2][..])
}

pub fn export(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Psf>()?;
    module.add_function(wrap_pyfunction!(arrange, module)?)?;
    module.add_function(wrap_pyfunction!(encode, module)?)?;
    module.add_function(wrap_pyfunction!(rows_near, module)?)?;
    module.add_function(wrap_pyfunction!(rows_read, module)?)?;
    module.add_function(wrap_pyfunction!(take, module)?)
}
