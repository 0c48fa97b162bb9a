//! The paper's method.

use fermifast_core::flat::{Flat, Statistics};
use fermifast_core::healpix::pixel_to_vector;
use fermifast_core::scan::{self, TILE_LEVELS};
use fermifast_core::simd::WIDTH;
use fermifast_core::sphere::vector_to_lonlat;
use numpy::PyReadonlyArray2;
use pyo3::prelude::*;
use rayon::prelude::*;

use crate::arrays::{In, Out, column, directions, matrix, slice};
use crate::index::{RegionArrays, SkyArrays};
use crate::runner::{InputError, Progress, run};

const STATISTICS: usize = size_of::<Statistics>() / size_of::<f32>();

pub fn depth_of(nside: u32) -> PyResult<u32> {
    let depth =
        nside.checked_ilog2().filter(|depth| nside.is_power_of_two() && (TILE_LEVELS..=20).contains(depth));
    depth.ok_or_else(|| InputError::new_err("nside must be a power of two, from 4 up"))
}

/// The part of a nested HEALPix grid that a scan covers, in tiles of 16 pixels.
#[pyclass(frozen, module = "fermifast._core")]
pub struct Grid(pub scan::Grid);

#[pymethods]
impl Grid {
    /// The tiles that overlap the coverage and come within `margin` degrees of the region.
    #[new]
    fn new(
        py: Python,
        nside: u32,
        coverage: RegionArrays,
        region: RegionArrays,
        margin: f64,
    ) -> PyResult<Self> {
        let (depth, coverage, region) = (depth_of(nside)?, coverage.region()?, region.region()?);
        run(py, 1, None, |_| Ok(Self(scan::Grid::over(depth, &coverage, &region, margin.to_radians()))))
    }

    fn __len__(&self) -> usize {
        self.0.tiles.len() * WIDTH
    }

    /// The nested numbers of the pixels.
    fn pixels<'py>(&self, py: Python<'py>) -> Out<'py, i64> {
        let first = |&tile: &u64| tile as i64 * WIDTH as i64;
        column(py, self.0.tiles.iter().flat_map(|tile| first(tile)..first(&(tile + 1))).collect())
    }

    /// Rows (ra, dec) for nested pixel numbers.
    fn positions<'py>(&self, py: Python<'py>, pixels: In<i64>, threads: usize) -> PyResult<Out<'py, f64>> {
        let pixels = slice(&pixels)?;
        let position =
            |&pixel: &i64| <[f64; 2]>::from(vector_to_lonlat(pixel_to_vector(self.0.depth, pixel as u64)));
        matrix(py, run(py, threads, None, |_| Ok(pixels.par_iter().map(position).collect::<Vec<_>>()))?)
    }

    /// The pixels whose value times `sign` beats the threshold and all their neighbours, highest first.
    fn peaks<'py>(
        &self,
        py: Python<'py>,
        values: PyReadonlyArray2<f32>,
        sign: f32,
        threshold: f32,
        threads: usize,
    ) -> PyResult<Out<'py, i64>> {
        let values = crate::arrays::records(&values)?;
        if values.len() != self.0.tiles.len() {
            return Err(InputError::new_err("the map is not of this grid"));
        }
        let peaks = run(py, threads, None, |_| Ok(self.0.peaks(values, sign, threshold)))?;
        Ok(column(py, peaks.into_iter().map(|(pixel, _)| pixel as i64).collect()))
    }
}

fn statistics_table<'py>(py: Python<'py>, rows: Vec<Statistics>) -> PyResult<Out<'py, f32>> {
    matrix::<_, STATISTICS>(py, bytemuck::cast_vec(rows))
}

/// Rows (n_photons, mean_r2, mean_frac, a_psf, log_l) for every pixel. `edges` is the sky to normalise over.
#[pyfunction]
pub fn flat_statistics<'py>(
    py: Python<'py>,
    sky: SkyArrays,
    edges: RegionArrays,
    grid: &Grid,
    threads: usize,
    progress: Progress,
) -> PyResult<Out<'py, f32>> {
    let (sky, edges) = (sky.view()?, edges.region()?);
    let tiles = run(py, threads, progress, |task| Flat::new(&sky, &edges).statistics(&grid.0, task))?;
    statistics_table(py, tiles.into_flattened())
}

/// TS by tile and pixel: negative for a hole, NaN outside `within`.
#[pyfunction]
pub fn flat_map<'py>(
    py: Python<'py>,
    sky: SkyArrays,
    edges: RegionArrays,
    grid: &Grid,
    within: RegionArrays,
    threads: usize,
    progress: Progress,
) -> PyResult<Out<'py, f32>> {
    let (sky, edges, within) = (sky.view()?, edges.region()?, within.region()?);
    matrix(py, run(py, threads, progress, |task| Flat::new(&sky, &edges).ts_map(&grid.0, &within, task))?)
}

/// As `flat_statistics`, for given positions.
#[pyfunction]
pub fn flat_probe<'py>(
    py: Python<'py>,
    sky: SkyArrays,
    edges: RegionArrays,
    ra: In<f64>,
    dec: In<f64>,
    threads: usize,
    progress: Progress,
) -> PyResult<Out<'py, f32>> {
    let (sky, edges, positions) = (sky.view()?, edges.region()?, directions(&ra, &dec)?);
    statistics_table(py, run(py, threads, progress, |task| Flat::new(&sky, &edges).probe(&positions, task))?)
}

/// Rows (ra, dec, r95, whether the move was accepted).
#[pyfunction]
pub fn flat_refine<'py>(
    py: Python<'py>,
    sky: SkyArrays,
    edges: RegionArrays,
    ra: In<f64>,
    dec: In<f64>,
    threads: usize,
    progress: Progress,
) -> PyResult<Out<'py, f64>> {
    let (sky, edges, starts) = (sky.view()?, edges.region()?, directions(&ra, &dec)?);
    let refined = run(py, threads, progress, |task| Flat::new(&sky, &edges).refine(&starts, task))?;
    let rows = refined.iter().map(|found| {
        let (ra, dec) = vector_to_lonlat(found.position);
        [ra, dec, found.r95.to_degrees(), found.accepted.into()]
    });
    matrix(py, rows.collect())
}

pub fn export(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Grid>()?;
    module.add_function(wrap_pyfunction!(flat_map, module)?)?;
    module.add_function(wrap_pyfunction!(flat_probe, module)?)?;
    module.add_function(wrap_pyfunction!(flat_refine, module)?)?;
    module.add_function(wrap_pyfunction!(flat_statistics, module)?)
}
