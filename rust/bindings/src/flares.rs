//! The search for flares, and light curves.

use std::sync::Arc;

use fermifast_core::coverage::Region;
use fermifast_core::deep::Plan;
use fermifast_core::error::{Result, require};
use fermifast_core::flares::binned::Target;
use fermifast_core::flares::chance::Chance;
use fermifast_core::flares::curves::{Binning, Curve, Point, Style, curves};
use fermifast_core::flares::events::{deblend, group};
use fermifast_core::flares::exposure::{Counts, Exposure};
use fermifast_core::flares::measure::{CURVE_BINS, Flare, measure};
use fermifast_core::flares::scan::{Peak, Request, grid_near, scan};
use fermifast_core::flares::timeline::{GoodTime, Slices, Timeline};
use fermifast_core::flares::{Baseline, Observation, TRIAL, Window};
use fermifast_core::flares::{variations, weights};
use fermifast_core::source::{Parameters, Shape, Spectrum};
use fermifast_core::sphere::{degrees_to_chord, lonlat_to_vector, vector_to_lonlat};
use fermifast_core::task::Task;
use numpy::PyReadonlyArray2;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arrays::{Field, In, Out, add_columns, column, directions, matrix, records, shaped, slice};
use crate::flat::{Grid, depth_of};
use crate::index::{RegionArrays, SkyArrays};
use crate::livetime::History;
use crate::model::Model;
use crate::runner::{Progress, run, to_python};
use crate::sources::{known_number, spectrum_of, spectrum_row};
use fermifast_core::flares::clouds::beyond_clouds;

/// Any object with these attributes. `times` has one array for each tree of the sky.
#[derive(FromPyObject)]
pub struct Observed<'py> {
    model: PyRef<'py, Model>,
    sky: SkyArrays<'py>,
    times: Vec<In<'py, f64>>,
}

impl<'py> Observed<'py> {
    fn run<T: Send>(
        &self,
        threads: usize,
        progress: Progress<'py>,
        work: impl FnOnce(&Observation, &Task) -> Result<T> + Send,
    ) -> PyResult<T> {
        let (sky, model) = (self.sky.view()?, &self.model.0);
        let times = self.times.iter().map(slice).collect::<PyResult<Vec<_>>>()?;
        run(self.model.py(), threads, progress, |task| work(&Observation::new(&sky, model, &times)?, task))
    }
}

/// The edges of bins, and rows (first bin, end) for the slices; None for every two neighbouring bins.
#[derive(FromPyObject)]
pub struct Cuts<'py> {
    edges: In<'py, f64>,
    slices: Option<PyReadonlyArray2<'py, i64>>,
}

/// A peak as (window, slice, x, y, z, ln_norm, ts, r95, scale), which survives a trip between machines.
type PeakRow = [f64; 10];

fn to_row(peak: Peak) -> PeakRow {
    let ([x, y, z], Spectrum { ln_norm, index, .. }) = (peak.source.position, peak.source.spectrum);
    [peak.window as f64, peak.slice as f64, x, y, z, ln_norm, index, peak.ts, peak.r95, peak.scale]
}

fn from_row(&[window, slice, x, y, z, ln_norm, index, ts, r95, scale]: &PeakRow) -> Peak {
    let source = Parameters::point([x, y, z], Spectrum { ln_norm, index, ..TRIAL });
    Peak { window: window as usize, slice: slice as usize, source, ts, r95, scale }
}

/// A target as (RA, Dec, a Gaussian's σ, widening, the model's source or −1), and then its spectrum.
type TargetRow = [[f64; 5]; 2];

fn targets_of(observation: &Observation, rows: &[TargetRow]) -> Result<Vec<Target>> {
    let target = |&[[ra, dec, width, widening, replaces], spectrum]: &TargetRow| {
        let replaces = (replaces >= 0.0).then_some(replaces as usize);
        let given =
            replaces.and_then(|k| observation.model.sources.get(k)).map(|source| source.parameters.shape);
        let shape = given.filter(|shape| matches!(shape, Shape::Image { .. }));
        let (position, shape) =
            (lonlat_to_vector(ra, dec), shape.unwrap_or(Shape::gaussian(width.to_radians())));
        Target {
            source: Parameters { position, spectrum: spectrum_of(&spectrum), widening, shape },
            replaces,
        }
    };
    require(
        rows.as_flattened().as_flattened().iter().all(|x| x.is_finite()),
        "a target's fit is not finite",
    )?;
    Ok(rows.iter().map(target).collect())
}

/// The light curves of the sources that vary near some targets.
#[pyclass(frozen, module = "fermifast._core")]
pub struct Variations(variations::Variations);

/// Any object with these attributes. At most one of the first two is set: see [`Binning`].
#[derive(FromPyObject)]
pub struct CurveStyle {
    false_alarm: Option<f64>,
    adaptive: Option<f64>,
    free_index: bool,
}

/// Ways to cut up the time, each with the exposure of its parts.
#[pyclass(frozen, module = "fermifast._core")]
pub struct Windows(Vec<Window>);

#[pymethods]
impl Windows {
    /// Without the spacecraft's history, the exposure is estimated from the photons of the first tree.
    /// `is_usual` says that the model is from `usual_sky`.
    #[new]
    fn new(
        observed: Observed,
        cuts: Vec<Cuts>,
        gti: PyReadonlyArray2<f64>,
        history: Option<&History>,
        is_usual: bool,
        threads: usize,
    ) -> PyResult<Self> {
        let good_time = Arc::new(GoodTime::new(records(&gti)?).map_err(to_python)?);
        let timeline = |cuts: &Cuts| {
            let listed = cuts.slices.as_ref().map(records::<[i64; 2], _, _>).transpose()?;
            let runs = |rows: &[[i64; 2]]| {
                Slices::Listed(rows.iter().map(|&[a, b]| a as usize..b as usize).collect())
            };
            Timeline::new(slice(&cuts.edges)?, listed.map_or(Slices::Pairs, runs), good_time.clone())
                .map_err(to_python)
        };
        let timelines = cuts.iter().map(timeline).collect::<PyResult<Vec<_>>>()?;
        observed.run(threads, None, |observed, task| {
            let window = |timeline: Timeline| {
                let exposure = match history {
                    Some(history) => Exposure::Spacecraft(history.0.clone()),
                    None if timeline.bins() == 1 => Exposure::GoodTime,
                    None => Exposure::Photons(Counts::new(observed, &timeline, &[], task)?),
                };
                Ok(Window {
                    timeline,
                    exposure,
                    baseline: if is_usual { Baseline::Model } else { Baseline::Mean },
                })
            };
            timelines.into_iter().map(window).collect::<Result<_>>().map(Self)
        })
    }

    /// For each window, a TS and the number of chance peaks that are expected above it.
    fn chance<'py>(
        &self,
        observed: Observed<'py>,
        grid: &Grid,
        threads: usize,
        progress: Progress<'py>,
    ) -> PyResult<Out<'py, f64>> {
        let points = observed.run(threads, progress, |observed, task| {
            let each = self.0.iter().map(|window| Chance::measure(observed, &grid.0, window, task));
            each.map(|chance| chance.map(|chance| [chance.ts, chance.peaks])).collect()
        })?;
        matrix(observed.model.py(), points)
    }

    /// The peaks that chance gives fewer than `expected` times in their window, in one of so many ranges of slices.
    #[allow(clippy::too_many_arguments)]
    fn peaks<'py>(
        &self,
        observed: Observed<'py>,
        grid: &Grid,
        chance: PyReadonlyArray2<f64>,
        expected: f64,
        part: (usize, usize),
        threads: usize,
        progress: Progress<'py>,
    ) -> PyResult<Out<'py, f64>> {
        let chances = self.chances(&chance)?;
        let min_ts: Vec<f64> = chances.iter().map(|chance| chance.threshold(expected)).collect();
        let peaks = observed.run(threads, progress, |observed, task| {
            require(part.0 < part.1, "there is no such range of slices")?;
            let requests: Vec<Request> = (self.0.iter().zip(&min_ts))
                .map(|(window, &min_ts)| {
                    let [first, end] =
                        [part.0, part.0 + 1].map(|k| k * window.timeline.slice_count() / part.1);
                    Request { window, slices: first..end, min_ts, scrambles: 0 }
                })
                .collect();
            let peaks = scan(observed, &grid.0, &requests, task)?.peaks.into_iter().map(|(_, peak)| peak);
            let peaks = deblend(observed, &self.0, peaks.collect(), &min_ts, task)?;
            beyond_clouds(observed, &self.0, peaks, &chances, &min_ts, task)
        })?;
        matrix(observed.model.py(), peaks.into_iter().map(to_row).collect())
    }

    /// The flares that those peaks make, as one array for each quantity, with angles in degrees.
    fn flares<'py>(
        &self,
        observed: Observed<'py>,
        chance: PyReadonlyArray2<f64>,
        peaks: PyReadonlyArray2<f64>,
        threads: usize,
        progress: Progress<'py>,
    ) -> PyResult<Bound<'py, PyDict>> {
        let (chances, mut peaks): (_, Vec<Peak>) =
            (self.chances(&chance)?, records(&peaks)?.iter().map(from_row).collect());
        let flares = observed.run(threads, progress, |observed, task| {
            let is_known = |peak: &Peak| {
                self.0.get(peak.window).is_some_and(|window| peak.slice < window.timeline.slice_count())
            };
            require(peaks.iter().all(is_known), "the peaks are from other windows")?;
            peaks.sort_by_key(|peak| (peak.window, peak.slice));
            measure(observed, &self.0, &group(observed, &self.0, &chances, peaks, task)?, task)
        })?;
        let (py, model) = (observed.model.py(), &observed.model.0);
        let (arrays, rows) = (columns(py, &flares, &FLARE_FIELDS, |flare| flare.source)?, flares.len());
        let chance_of = |flare: &Flare| chances[flare.peak.window].ln_peaks_above(flare.peak.ts).exp();
        arrays.set_item("chance", column(py, flares.iter().map(chance_of).collect()))?;
        let host = |flare: &Flare| {
            flare.host.map_or([f64::NAN; 5], |host| {
                let source = &model.sources[host.number];
                let (ra, dec) = vector_to_lonlat(source.parameters.position);
                [ra, dec, source.ts, host.ts, known_number(source)]
            })
        };
        arrays.set_item("host", matrix(py, flares.iter().map(host).collect())?)?;
        let covariance = flares.iter().flat_map(|flare| flare.covariance).flatten();
        arrays.set_item("covariance", shaped(py, covariance.collect(), &[rows, 2, 2])?)?;
        let curve = flares.iter().flat_map(|flare| flare.curve).flatten();
        arrays.set_item("curve", shaped(py, curve.collect(), &[rows, CURVE_BINS, 2])?)?;
        Ok(arrays)
    }

    /// The sources that vary near these targets, in the first window.
    fn variations<'py>(
        &self,
        observed: Observed<'py>,
        targets: PyReadonlyArray2<f64>,
        threads: usize,
        progress: Progress<'py>,
    ) -> PyResult<Variations> {
        let rows = records(&targets)?;
        observed.run(threads, progress, |observed, task| {
            variations::Variations::around(observed, self.first()?, &targets_of(observed, rows)?, task)
                .map(Variations)
        })
    }

    /// The light curves of some of those targets, as arrays by source and arrays by point.
    fn curves<'py>(
        &self,
        observed: Observed<'py>,
        variations: &Variations,
        targets: PyReadonlyArray2<f64>,
        style: CurveStyle,
        threads: usize,
        progress: Progress<'py>,
    ) -> PyResult<(Bound<'py, PyDict>, Bound<'py, PyDict>)> {
        let joined = style.false_alarm.map(Binning::Blocks).or(style.adaptive.map(Binning::Adaptive));
        let style = Style { binning: joined.unwrap_or(Binning::Fixed), free_index: style.free_index };
        let rows = records(&targets)?;
        let found = observed.run(threads, progress, |observed, task| {
            curves(observed, self.first()?, &variations.0, &targets_of(observed, rows)?, style, task)
        })?;
        let py = observed.model.py();
        let by_source = columns(py, &found, &CURVE_FIELDS, |curve| curve.source)?;
        let by_point = PyDict::new(py);
        add_columns(&by_point, found.iter().flat_map(|curve| &curve.points), &POINT_FIELDS)?;
        if style.free_index {
            add_columns(&by_point, found.iter().flat_map(|curve| &curve.points), &INDEX_FIELDS)?;
        }
        Ok((by_source, by_point))
    }
}

impl Windows {
    fn first(&self) -> Result<&Window> {
        require(!self.0.is_empty(), "light curves need a window").map(|()| &self.0[0])
    }

    fn chances(&self, points: &PyReadonlyArray2<f64>) -> PyResult<Vec<Chance>> {
        let points: &[[f64; 2]] = records(points)?;
        require(points.len() == self.0.len(), "each window needs its rate of chance peaks")
            .map_err(to_python)?;
        Ok(points.iter().map(|&[ts, peaks]| Chance { ts, peaks }).collect())
    }
}

/// A fitted model on single photons. `energies` has one array for each tree.
#[pyfunction]
pub fn on_photons<'py>(
    model: PyRef<'py, Model>,
    sky: SkyArrays,
    energies: Vec<In<f32>>,
    threads: usize,
    progress: Progress<'py>,
) -> PyResult<Model> {
    let (py, model, sky) = (model.py(), &model.0, sky.view()?);
    let energies = energies.iter().map(slice).collect::<PyResult<Vec<_>>>()?;
    run(py, threads, progress, |task| model.on_photons(&sky, &energies, task)).map(Model)
}

/// A model's known sources as they were given, over the background of single photons, less the flares on the grid.
#[pyfunction]
pub fn usual_sky<'py>(
    model: PyRef<'py, Model>,
    sky: SkyArrays,
    energy: In<f32>,
    time: In<f64>,
    grid: &Grid,
    threads: usize,
    progress: Progress<'py>,
) -> PyResult<Model> {
    let (py, model, sky, energy, time) = (model.py(), &model.0, sky.view()?, slice(&energy)?, slice(&time)?);
    run(py, threads, progress, |task| model.usual_sky(&sky, &[energy], &[time], &grid.0, task)).map(Model)
}

/// For each of the model's last `count` sources, its photons' rows and probabilities.
#[pyfunction]
pub fn photon_weights<'py>(
    model: PyRef<'py, Model>,
    sky: SkyArrays,
    count: usize,
    threads: usize,
) -> PyResult<Vec<(Out<'py, u32>, Out<'py, f32>)>> {
    let (py, model, sky) = (model.py(), &model.0, sky.view()?);
    let found = run(py, threads, None, |task| weights::weights(&sky, model, count, task))?;
    Ok(found.into_iter().map(|(rows, weights)| (column(py, rows), column(py, weights))).collect())
}

/// The tiles of a grid that come within `radius` degrees of any of the places.
#[pyfunction]
pub fn tiles_near(grid: &Grid, ra: In<f64>, dec: In<f64>, radius: f64) -> PyResult<Grid> {
    grid_near(&grid.0, &directions(&ra, &dec)?, degrees_to_chord(radius)).map(Grid).map_err(to_python)
}

/// Fit the background, the region's dominant sources, and a source at each place; with `rescan`, their neighbours too.
#[pyfunction]
#[allow(clippy::too_many_arguments)]
pub fn search_at(
    mut model: PyRefMut<Model>,
    sky: SkyArrays,
    region: RegionArrays,
    ra: In<f64>,
    dec: In<f64>,
    nside: u32,
    min_ts: f64,
    rescan: bool,
    threads: usize,
    progress: Progress,
) -> PyResult<()> {
    let (py, sky, places, region): (_, _, _, Region) =
        (model.py(), sky.view()?, directions(&ra, &dec)?, region.region()?);
    let (plan, model) = (Plan { region, depth: depth_of(nside)?, min_ts, extra_rounds: 0 }, &mut model.0);
    run(py, threads, progress, |task| model.search_at(&sky, &plan, &places, rescan, task))
}

/// With `spectrum`, which is that of each row's source.
fn columns<'py, T>(
    py: Python<'py>,
    rows: &[T],
    fields: &[Field<T>],
    source: fn(&T) -> Parameters,
) -> PyResult<Bound<'py, PyDict>> {
    let arrays = PyDict::new(py);
    add_columns(&arrays, rows.iter(), fields)?;
    arrays.set_item(
        "spectrum",
        matrix(py, rows.iter().map(|row| spectrum_row(source(row).spectrum)).collect())?,
    )?;
    Ok(arrays)
}

const FLARE_FIELDS: [Field<Flare>; 19] = [
    ("ra", |f| vector_to_lonlat(f.source.position).0),
    ("dec", |f| vector_to_lonlat(f.source.position).1),
    ("r95", |f| f.ellipse.radius().to_degrees()),
    ("semi_major", |f| f.ellipse.major.to_degrees()),
    ("semi_minor", |f| f.ellipse.minor.to_degrees()),
    ("position_angle", |f| f.ellipse.angle),
    ("ts", |f| f.ts),
    ("ts_window", |f| f.peak.ts),
    ("window", |f| f.peak.window as f64),
    ("tstart", |f| f.span[0]),
    ("tstop", |f| f.span[1]),
    ("fraction", |f| f.fraction.value),
    ("strength", |f| f.fraction.strength),
    ("n_excess", |f| f.excess),
    ("n_photons", |f| f.covering as f64),
    ("index", |f| f.source.spectrum.index),
    ("extension", |f| f.extension.to_degrees()),
    ("ts_extension", |f| f.ts_extension),
    ("rough", |f| f.is_rough.into()),
];

const CURVE_FIELDS: [Field<Curve>; 5] = [
    ("points", |c| c.points.len() as f64),
    ("mean", |c| c.mean),
    ("variability", |c| c.variability),
    ("exposed", |c| c.exposed as f64),
    ("rough", |c| c.is_rough.into()),
];

const POINT_FIELDS: [Field<Point>; 12] = [
    ("first", |p| p.bins.start as f64),
    ("end", |p| p.bins.end as f64),
    ("fraction", |p| p.fraction.value),
    ("strength", |p| p.fraction.strength),
    ("scale", |p| p.scale),
    ("ts", |p| p.ts),
    ("amplitude", |p| p.amplitude),
    ("error", |p| p.error),
    ("error_down", |p| p.errors[0]),
    ("error_up", |p| p.errors[1]),
    ("upper_limit", |p| p.upper_limit),
    ("n_photons", |p| p.covering as f64),
];

const INDEX_FIELDS: [Field<Point>; 5] = [
    ("index", |p| p.index.as_ref().map_or(f64::NAN, |own| own.index)),
    ("index_err", |p| p.index.as_ref().map_or(f64::NAN, |own| own.error)),
    ("flux_factor", |p| p.index.as_ref().map_or(1.0, |own| own.flux_factor)),
    ("rate_spread", |p| p.index.as_ref().map_or(0.0, |own| own.spreads[0])),
    ("flux_spread", |p| p.index.as_ref().map_or(0.0, |own| own.spreads[1])),
];

pub fn export(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Variations>()?;
    module.add_class::<Windows>()?;
    module.add_function(wrap_pyfunction!(on_photons, module)?)?;
    module.add_function(wrap_pyfunction!(photon_weights, module)?)?;
    module.add_function(wrap_pyfunction!(usual_sky, module)?)?;
    module.add_function(wrap_pyfunction!(search_at, module)?)?;
    module.add_function(wrap_pyfunction!(tiles_near, module)?)
}
