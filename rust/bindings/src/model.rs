//! The sky model, and its searches.

use fermifast_core::background::{BAND_BINS, CELL, PARTS};
use fermifast_core::channels::{Channels, Folding, Rate};
use fermifast_core::coverage::Region;
use fermifast_core::deep::Plan;
use fermifast_core::error::require;
use fermifast_core::fitting::Probe;
use fermifast_core::model;
use fermifast_core::source::spectrum::SPECTRAL;
use numpy::{PyReadonlyArray2, PyReadonlyArray3, PyUntypedArrayMethods};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rayon::prelude::*;

use crate::arrays::{In, Out, column, directions, matrix, records, shaped, slice};
use crate::flat::{Grid, depth_of};
use crate::index::{RegionArrays, SkyArrays};
use crate::known::KnownArrays;
use crate::runner::{Progress, run, to_python};
use crate::sources::{Measurements, source_columns, spectrum_of};

/// Any object with these attributes. `edges` are those of the bins; see [`Folding`] for the rest.
#[derive(FromPyObject)]
pub struct FoldingArrays<'py> {
    edges: In<'py, f64>,
    true_energies: In<'py, f64>,
    weights: PyReadonlyArray2<'py, f64>,
    psf_scale: In<'py, f64>,
    psf_error: f64,
}

/// Sources and a diffuse background, fitted to one sky. Every method that takes a sky needs that same one.
#[pyclass(module = "fermifast._core")]
pub struct Model(pub model::Model);

#[pymethods]
impl Model {
    /// `energies` has one array for each tree; `exposure` is by (pixel, energy bin, kind).
    #[new]
    #[allow(clippy::too_many_arguments)]
    fn new(
        py: Python,
        sky: SkyArrays,
        energies: Vec<In<f32>>,
        folding: FoldingArrays,
        exposure: PyReadonlyArray3<f32>,
        coverage: RegionArrays,
        edges: RegionArrays,
        threads: usize,
    ) -> PyResult<Self> {
        let (sky, coverage, edges) = (sky.view()?, coverage.region()?, edges.region()?);
        let energies = energies.iter().map(slice).collect::<PyResult<Vec<_>>>()?;
        let (bins, exposure) = (exposure.shape()[1], slice(&exposure)?);
        let FoldingArrays { edges: bin_edges, true_energies, weights, psf_scale, psf_error } = &folding;
        let (bin_edges, weights, psf_scale) = (slice(bin_edges)?, slice(weights)?, slice(psf_scale)?);
        let folding = Folding { energies: slice(true_energies)?, weights, psf_scale, psf_error: *psf_error };
        run(py, threads, None, |_| {
            require(bin_edges.len() == bins + 1, "the exposure is for other energy bins")?;
            let channels = Channels::new(sky.psf, bin_edges[0], bin_edges[bins], bins, exposure)?
                .with_folding(sky.psf, &folding)?;
            model::Model::new(&sky, &energies, channels, coverage, edges).map(Self)
        })
    }

    /// The energy at which spectra are normalised.
    #[getter]
    fn pivot(&self) -> f64 {
        self.0.channels.pivot
    }

    /// The background's Galactic longitudes, latitudes and band edges.
    fn background_axes<'py>(&self, py: Python<'py>) -> (Out<'py, f64>, Out<'py, f64>, Out<'py, f64>) {
        let (background, channels) = (&self.0.background, &self.0.channels);
        let edges = (0..=background.bands()).map(|band| channels.edge((band * BAND_BINS).min(channels.bins)));
        let longitudes = (0..background.grid.columns).map(|k| background.grid.longitude(k));
        (
            column(py, longitudes.collect()),
            column(py, background.grid.latitude.clone()),
            column(py, edges.collect()),
        )
    }

    /// The longitudes and latitudes of the parts into which a diffuse model divides those cells.
    fn background_parts<'py>(&self, py: Python<'py>) -> (Out<'py, f64>, Out<'py, f64>) {
        let grid = &self.0.background.grid;
        let centres = |cells: usize, parts: usize| {
            (0..cells * parts).map(move |k| (k / parts, ((k % parts) as f64 + 0.5) / parts as f64))
        };
        let longitudes =
            centres(grid.columns, PARTS[0]).map(|(k, way)| grid.longitude(k) + CELL * (way - 0.5));
        let latitudes = centres(grid.rows(), PARTS[1]).map(|(k, way)| grid.latitude_in(k, way));
        (column(py, longitudes.collect()), column(py, latitudes.collect()))
    }

    /// Use a diffuse model on those axes, as (band, latitude, longitude), with its relative change under a PSF of half
    /// the width, and its values in the parts for some bands from `first_band` on.
    fn set_template(
        &mut self,
        py: Python,
        template: PyReadonlyArray3<f32>,
        sharpening: PyReadonlyArray3<f32>,
        first_band: usize,
        fine: Vec<PyReadonlyArray2<f32>>,
        threads: usize,
    ) -> PyResult<()> {
        let (template, sharpening) = (slice(&template)?, slice(&sharpening)?);
        let fine = fine.iter().map(slice).collect::<PyResult<Vec<_>>>()?;
        run(py, threads, None, |_| self.0.background.set_template(template, sharpening, first_band, &fine))
    }

    /// Give the model the sources to start from.
    fn set_known(&mut self, py: Python, sky: SkyArrays, known: KnownArrays, threads: usize) -> PyResult<()> {
        let (sky, given) = (sky.view()?, known.view()?);
        run(py, threads, None, |task| self.0.set_known(sky.psf, &given, task))
    }

    /// Take the background of a model that was fitted to the same photons.
    fn restore_background(&mut self, py: Python, state: In<f32>, threads: usize) -> PyResult<()> {
        let state = slice(&state)?;
        run(py, threads, None, |_| self.0.restore_background(state))
    }

    /// Fit the known sources and the background, and look for no others.
    fn fit_known(&mut self, py: Python, sky: SkyArrays, threads: usize, progress: Progress) -> PyResult<()> {
        let sky = sky.view()?;
        run(py, threads, progress, |task| self.0.fit_known(&sky, task))
    }

    /// Fit faint sources at these positions together with the background.
    fn hold_targets(
        &mut self,
        sky: SkyArrays,
        ra: In<f64>,
        dec: In<f64>,
        threads: usize,
        progress: Progress,
    ) -> PyResult<()> {
        let (py, sky, places) = (ra.py(), sky.view()?, directions(&ra, &dec)?);
        run(py, threads, progress, |task| self.0.hold_targets(&sky, &places, task))
    }

    /// All the sources as they stand, with one array for each quantity.
    fn sources<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        source_columns(py, &self.0.sources.iter().collect::<Vec<_>>())
    }

    /// Spectra in the energy bins, as (source, bin, parameter): the derivatives by each parameter, of which the
    /// first is the value itself. `rates` are per unit of exposure, `counts` are photons at those positions, and
    /// `true_rates` have no energy dispersion.
    fn fold<'py>(
        &self,
        py: Python<'py>,
        ra: In<f64>,
        dec: In<f64>,
        spectra: PyReadonlyArray2<f64>,
    ) -> PyResult<Bound<'py, PyDict>> {
        let (channels, places) = (&self.0.channels, directions(&ra, &dec)?);
        let spectra: Vec<_> = records(&spectra)?.iter().map(spectrum_of).collect();
        require(spectra.len() == places.len(), "each position needs a spectrum").map_err(to_python)?;
        let derivatives = |rate: Rate| rate.slopes.map(|slope| slope * rate.value);
        let rates: Vec<_> = spectra.iter().flat_map(|one| channels.rates(one)).map(derivatives).collect();
        let exposure = places.iter().flat_map(|&v| channels.by_bin(channels.exposure_at(v)));
        let counts = rates.iter().zip(exposure).map(|(rate, exposure)| rate.map(|x| x * exposure)).collect();
        let true_rates = spectra.iter().flat_map(|one| channels.true_rates(one)).map(derivatives).collect();
        let arrays = PyDict::new(py);
        for (name, values) in [("counts", counts), ("rates", rates), ("true_rates", true_rates)] {
            arrays.set_item(
                name,
                shaped(py, values.into_flattened(), &[places.len(), channels.bins, SPECTRAL])?,
            )?;
        }
        Ok(arrays)
    }

    /// Find the sources, and return the number of rounds.
    #[allow(clippy::too_many_arguments)]
    fn search(
        &mut self,
        py: Python,
        sky: SkyArrays,
        region: RegionArrays,
        nside: u32,
        min_ts: f64,
        extra_rounds: usize,
        threads: usize,
        progress: Progress,
    ) -> PyResult<usize> {
        let (sky, region) = (sky.view()?, region.region()?);
        let plan = Plan { region, depth: depth_of(nside)?, min_ts, extra_rounds };
        run(py, threads, progress, |task| self.0.search(&sky, &plan, task))
    }

    /// A copy of the model that also holds the photons of the sky's last tree, whose energies these are.
    fn with_added(&self, py: Python, sky: SkyArrays, energy: In<f32>, threads: usize) -> PyResult<Self> {
        let (sky, energy) = (sky.view()?, slice(&energy)?);
        run(py, threads, None, |task| self.0.with_added(&sky, energy, task)).map(Self)
    }

    /// Search again within a degree or so of some places, starting from the model as it stands.
    #[allow(clippy::too_many_arguments)]
    fn search_near(
        &mut self,
        py: Python,
        sky: SkyArrays,
        ra: In<f64>,
        dec: In<f64>,
        nside: u32,
        min_ts: f64,
        threads: usize,
    ) -> PyResult<()> {
        let (sky, places) = (sky.view()?, directions(&ra, &dec)?);
        let plan = Plan { region: Region::all_sky(), depth: depth_of(nside)?, min_ts, extra_rounds: 0 };
        run(py, threads, None, |task| self.0.search_near(&sky, &plan, &places, task))
    }

    /// The sources above a TS, with `band_bins` energy bins to a band, or no bands for 0.
    fn measure(
        &self,
        py: Python,
        sky: SkyArrays,
        min_ts: f64,
        band_bins: usize,
        threads: usize,
        progress: Progress,
    ) -> PyResult<Measurements> {
        let sky = sky.view()?;
        run(py, threads, progress, |task| self.0.measure(&sky, min_ts, band_bins, task)).map(Measurements)
    }

    /// A source at each position. `known` holds the number of the known source that each names, or −1.
    #[allow(clippy::too_many_arguments)]
    fn probe(
        &self,
        py: Python,
        sky: SkyArrays,
        ra: In<f64>,
        dec: In<f64>,
        known: In<i64>,
        refine: bool,
        band_bins: usize,
        threads: usize,
        progress: Progress,
    ) -> PyResult<Measurements> {
        let (sky, positions) = (sky.view()?, directions(&ra, &dec)?);
        let probe = |(&position, &known)| Probe { position, known: usize::try_from(known).ok() };
        let probes: Vec<_> = positions.iter().zip(slice(&known)?).map(probe).collect();
        run(py, threads, progress, |task| {
            require(probes.len() == positions.len(), "each position needs a number")?;
            self.0.probe(&sky, &probes, refine, band_bins, task)
        })
        .map(Measurements)
    }

    /// Put measured sources into the model, and return for each its photons' rows and probabilities.
    fn adopt<'py>(
        &mut self,
        py: Python<'py>,
        sky: SkyArrays,
        measured: &Measurements,
        threads: usize,
    ) -> PyResult<Vec<(Out<'py, u32>, Out<'py, f32>)>> {
        let sky = sky.view()?;
        let weights: Vec<_> = run(py, threads, None, |task| {
            let footprints = self.0.adopt(&sky, &measured.0, task)?;
            footprints.par_iter().map(|source| task.check().map(|()| self.0.weights(&sky, source))).collect()
        })?;
        Ok(weights.into_iter().map(|(rows, weights)| (column(py, rows), column(py, weights))).collect())
    }

    /// The TS of a trial source against the background alone, by tile and pixel.
    fn ts_map<'py>(
        &self,
        py: Python<'py>,
        sky: SkyArrays,
        grid: &Grid,
        threads: usize,
        progress: Progress,
    ) -> PyResult<Out<'py, f32>> {
        let sky = sky.view()?;
        matrix(py, run(py, threads, progress, |task| self.0.ts_map(&sky, &grid.0, task))?)
    }

    /// The background's photons per steradian, by (position, energy bin, kind).
    fn background<'py>(
        &self,
        py: Python<'py>,
        ra: In<f64>,
        dec: In<f64>,
        threads: usize,
    ) -> PyResult<Out<'py, f32>> {
        let (positions, background, channels) =
            (directions(&ra, &dec)?, &self.0.background, &self.0.channels);
        let spectrum = |place| (0..channels.count()).map(move |channel| background.density(channel, place));
        let values = run(py, threads, None, |_| {
            Ok(positions.par_iter().flat_map_iter(|&v| spectrum(background.grid.place(v))).collect())
        })?;
        shaped(py, values, &[positions.len(), channels.bins, channels.kinds])
    }
}

pub fn export(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Model>()
}
