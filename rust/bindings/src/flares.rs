//! The search for flares, and light curves.

use std::sync::Arc;

use fermifast_core::coverage::Region;
use fermifast_core::deep::Plan;
use fermifast_core::deep::source::{Parameters, Spectrum};
use fermifast_core::error::{Result, require};
use fermifast_core::flares::chance::Chance;
use fermifast_core::flares::curves::{Curve, Point, Target, curves};
use fermifast_core::flares::events::{deblend, group};
use fermifast_core::flares::exposure::{Counts, Exposure};
use fermifast_core::flares::measure::{CURVE_BINS, Flare, measure};
use fermifast_core::flares::scan::{Peak, Request, grid_near, scan};
use fermifast_core::flares::timeline::{GoodTime, Slices, Timeline};
use fermifast_core::flares::{Observation, TRIAL, Window};
use fermifast_core::sphere::{degrees_to_chord, vector_to_lonlat};
use fermifast_core::task::Task;
use numpy::PyReadonlyArray2;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arrays::{In, Out, column, directions, matrix, records, shaped, slice};
use crate::deep::{Measurements, Model};
use crate::flat::{Grid, depth_of};
use crate::index::{RegionArrays, SkyArrays};
use crate::livetime::History;
use crate::runner::{Progress, run, to_python};

/// Any object with these attributes. `times` has one array for each tree of the sky.
#[derive(FromPyObject)]
pub struct Seen<'py> {
    model: PyRef<'py, Model>,
    sky: SkyArrays<'py>,
    times: Vec<In<'py, f64>>,
}

impl<'py> Seen<'py> {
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
type PeakRow = [f64; 9];

fn to_row(peak: Peak) -> PeakRow {
    let ([x, y, z], norm) = (peak.source.position, peak.source.spectrum.ln_norm);
    [peak.window as f64, peak.slice as f64, x, y, z, norm, peak.ts, peak.r95, peak.scale]
}

fn from_row(&[window, slice, x, y, z, ln_norm, ts, r95, scale]: &PeakRow) -> Peak {
    let source = Parameters::point([x, y, z], Spectrum { ln_norm, ..TRIAL });
    Peak { window: window as usize, slice: slice as usize, source, ts, r95, scale }
}

/// Ways to cut up the time, each with the exposure of its parts.
#[pyclass(frozen, module = "fermifast._core")]
pub struct Windows(Vec<Window>);

#[pymethods]
impl Windows {
    /// Without the spacecraft's history, the exposure is estimated from the photons of the first tree.
    #[new]
    fn new(
        seen: Seen,
        cuts: Vec<Cuts>,
        gti: PyReadonlyArray2<f64>,
        history: Option<&History>,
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
        seen.run(threads, None, |seen, task| {
            let window = |timeline: Timeline| {
                let exposure = match history {
                    Some(history) => Exposure::Spacecraft(history.0.clone()),
                    None => Exposure::Photons(Counts::new(seen, &timeline, task)?),
                };
                Ok(Window { timeline, exposure })
            };
            timelines.into_iter().map(window).collect::<Result<_>>().map(Self)
        })
    }

    /// For each window, a TS and the number of chance peaks that are expected above it.
    fn chance<'py>(
        &self,
        seen: Seen<'py>,
        grid: &Grid,
        threads: usize,
        progress: Progress<'py>,
    ) -> PyResult<Out<'py, f64>> {
        let points = seen.run(threads, progress, |seen, task| {
            let each = self.0.iter().map(|window| Chance::measure(seen, &grid.0, window, task));
            each.map(|chance| chance.map(|chance| [chance.ts, chance.peaks])).collect()
        })?;
        matrix(seen.model.py(), points)
    }

    /// The peaks that chance gives fewer than `expected` times in their window, in one of so many ranges of slices.
    #[allow(clippy::too_many_arguments)]
    fn peaks<'py>(
        &self,
        seen: Seen<'py>,
        grid: &Grid,
        chance: PyReadonlyArray2<f64>,
        expected: f64,
        part: (usize, usize),
        threads: usize,
        progress: Progress<'py>,
    ) -> PyResult<Out<'py, f64>> {
        let min_ts: Vec<f64> =
            self.chances(&chance)?.iter().map(|chance| chance.threshold(expected)).collect();
        let peaks = seen.run(threads, progress, |seen, task| {
            require(part.0 < part.1, "there is no such range of slices")?;
            let requests: Vec<Request> = (self.0.iter().zip(&min_ts))
                .map(|(window, &min_ts)| {
                    let [first, end] =
                        [part.0, part.0 + 1].map(|k| k * window.timeline.slice_count() / part.1);
                    Request { window, slices: first..end, min_ts, scrambles: 0 }
                })
                .collect();
            let peaks = scan(seen, &grid.0, &requests, task)?.peaks.into_iter().map(|(_, peak)| peak);
            deblend(seen, &self.0, peaks.collect(), &min_ts, task)
        })?;
        matrix(seen.model.py(), peaks.into_iter().map(to_row).collect())
    }

    /// The flares that those peaks make, as one array for each quantity, with angles in degrees.
    fn flares<'py>(
        &self,
        seen: Seen<'py>,
        chance: PyReadonlyArray2<f64>,
        peaks: PyReadonlyArray2<f64>,
        threads: usize,
        progress: Progress<'py>,
    ) -> PyResult<Bound<'py, PyDict>> {
        let (chances, mut peaks): (_, Vec<Peak>) =
            (self.chances(&chance)?, records(&peaks)?.iter().map(from_row).collect());
        let flares = seen.run(threads, progress, |seen, task| {
            let is_known = |peak: &Peak| {
                self.0.get(peak.window).is_some_and(|window| peak.slice < window.timeline.slice_count())
            };
            require(peaks.iter().all(is_known), "the peaks are from other windows")?;
            peaks.sort_by_key(|peak| (peak.window, peak.slice));
            measure(seen, &self.0, &group(seen, &self.0, &chances, peaks, task)?, task)
        })?;
        let (py, model) = (seen.model.py(), &seen.model.0);
        let (arrays, rows) = (columns(py, &flares, &FLARE_FIELDS)?, flares.len());
        let chance_of = |flare: &Flare| chances[flare.peak.window].ln_peaks_above(flare.peak.ts).exp();
        arrays.set_item("chance", column(py, flares.iter().map(chance_of).collect()))?;
        let host = |flare: &Flare| {
            flare.host.map_or([f64::NAN; 4], |host| {
                let source = &model.sources[host.number];
                let (ra, dec) = vector_to_lonlat(source.parameters.position);
                [ra, dec, source.ts, host.ts]
            })
        };
        arrays.set_item("host", matrix(py, flares.iter().map(host).collect())?)?;
        let covariance = flares.iter().flat_map(|flare| flare.covariance).flatten();
        arrays.set_item("covariance", shaped(py, covariance.collect(), &[rows, 2, 2])?)?;
        let curve = flares.iter().flat_map(|flare| flare.curve).flatten();
        arrays.set_item("curve", shaped(py, curve.collect(), &[rows, CURVE_BINS, 2])?)?;
        add_spectra(&arrays, &seen.model, flares.iter().map(|flare| flare.source).collect())?;
        Ok(arrays)
    }

    /// Light curves in the first window, as arrays by source and arrays by point. `blocks` is a false-alarm probability.
    fn curves<'py>(
        &self,
        seen: Seen<'py>,
        measured: &Measurements,
        blocks: Option<f64>,
        threads: usize,
        progress: Progress<'py>,
    ) -> PyResult<(Bound<'py, PyDict>, Bound<'py, PyDict>)> {
        let targets: Vec<Target> = measured
            .0
            .iter()
            .map(|one| Target { source: one.source.parameters, replaces: one.replaces })
            .collect();
        let found = seen.run(threads, progress, |seen, task| {
            require(!self.0.is_empty(), "light curves need a window")?;
            curves(seen, &self.0[0], &targets, blocks, task)
        })?;
        let py = seen.model.py();
        let by_source = columns(py, &found, &CURVE_FIELDS)?;
        add_spectra(&by_source, &seen.model, found.iter().map(|curve| curve.source).collect())?;
        let points: Vec<Point> = found.into_iter().flat_map(|curve| curve.points).collect();
        Ok((by_source, columns(py, &points, &POINT_FIELDS)?))
    }
}

impl Windows {
    fn chances(&self, points: &PyReadonlyArray2<f64>) -> PyResult<Vec<Chance>> {
        let points: &[[f64; 2]] = records(points)?;
        require(points.len() == self.0.len(), "each window needs its rate of chance peaks")
            .map_err(to_python)?;
        Ok(points.iter().map(|&[ts, peaks]| Chance { ts, peaks }).collect())
    }
}

/// The tiles of a grid that come within `radius` degrees of any of the places.
#[pyfunction]
pub fn tiles_near(grid: &Grid, ra: In<f64>, dec: In<f64>, radius: f64) -> PyResult<Grid> {
    grid_near(&grid.0, &directions(&ra, &dec)?, degrees_to_chord(radius)).map(Grid).map_err(to_python)
}

/// Fit the glow, the region's dominant sources, and a source at each place; with `rescan`, their neighbours too.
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

type Field<T> = (&'static str, fn(&T) -> f64);

fn columns<'py, T>(py: Python<'py>, rows: &[T], fields: &[Field<T>]) -> PyResult<Bound<'py, PyDict>> {
    let arrays = PyDict::new(py);
    for (name, field) in fields {
        arrays.set_item(name, column(py, rows.iter().map(field).collect()))?;
    }
    Ok(arrays)
}

/// By energy bin: `counts`, the photons that each source would give over all time, and `rates`, its spectrum.
fn add_spectra(arrays: &Bound<PyDict>, model: &Model, sources: Vec<Parameters>) -> PyResult<()> {
    let (channels, py) = (&model.0.channels, arrays.py());
    let by_bin = |source: &Parameters| -> Vec<f64> {
        source.counts(channels).chunks(channels.kinds).map(|bin| bin.iter().sum::<f32>().into()).collect()
    };
    let rates = sources.iter().flat_map(|source| channels.x.iter().map(|&x| source.spectrum.at(x)));
    let shape = [sources.len(), channels.bins];
    arrays.set_item("counts", shaped(py, sources.iter().flat_map(by_bin).collect(), &shape)?)?;
    arrays.set_item("rates", shaped(py, rates.collect(), &shape)?)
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
    ("share", |f| f.share.value),
    ("trust", |f| f.share.trust),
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

const POINT_FIELDS: [Field<Point>; 10] = [
    ("first", |p| p.bins.start as f64),
    ("end", |p| p.bins.end as f64),
    ("share", |p| p.share.value),
    ("trust", |p| p.share.trust),
    ("scale", |p| p.scale),
    ("ts", |p| p.ts),
    ("amplitude", |p| p.amplitude),
    ("error", |p| p.error),
    ("upper_limit", |p| p.upper_limit),
    ("n_photons", |p| p.covering as f64),
];
