//! Small simulated skies.

use fastrand::Rng;
use fermifast_core::coverage::{Cap, Region};
use fermifast_core::index::{Columns, Photons, Sky, arrange, take};
use fermifast_core::psf::{Psf, Table};
use fermifast_core::simd::Level;
use fermifast_core::sphere::{Tangent, Vector, lonlat_to_vector, vector_to_lonlat};
use fermifast_core::task::Task;

/// Below 100 MeV the profile has no 95% radius, like the corner cells of the real tables.
pub fn psf() -> Psf {
    let (junk, good) = ([0.5, 0.3, 1.001, 1.0, 1.001], [0.6, 0.5, 3.0, 1.2, 2.2]);
    let table = Table {
        energy_edges: &[10.0, 100.0, 1e6],
        cos_edges: &[0.2, 1.0],
        type_bits: &[1, 2],
        king: &[junk, good].repeat(6),
        scale: &[[0.06, 0.0006, -0.8], [0.12, 0.0012, -0.8], [0.09, 0.0009, -0.8]],
    };
    Psf::new(&table, 0.95).unwrap()
}

pub fn cone(axis: Vector, degrees: f64) -> Region {
    Region { pieces: vec![vec![Cap { axis, cos_radius: degrees.to_radians().cos() }]] }
}

fn displaced(rng: &mut Rng, centre: Vector, angle: f64) -> Vector {
    let (sin, cos) = (std::f64::consts::TAU * rng.f64()).sin_cos();
    Tangent::at(centre).moved(angle.min(1.5).tan() * sin, angle.min(1.5).tan() * cos)
}

/// Uniform within a cone.
pub fn within(rng: &mut Rng, centre: Vector, degrees: f64) -> Vector {
    let angle = (1.0 - rng.f64() * (1.0 - degrees.to_radians().cos())).acos();
    displaced(rng, centre, angle)
}

/// Photons as a direction, an energy and an event type.
#[derive(Default)]
pub struct Drawn(pub Vec<(Vector, f64, u16)>);

impl Drawn {
    /// A power law from 1 to 100 GeV.
    fn energy(rng: &mut Rng, index: f64) -> f64 {
        1e3 * (1.0 - rng.f64() * (1.0 - 100f64.powf(1.0 - index))).powf(1.0 / (1.0 - index))
    }

    pub fn background(&mut self, rng: &mut Rng, centre: Vector, degrees: f64, count: usize) {
        self.0.extend(
            (0..count).map(|_| (within(rng, centre, degrees), Self::energy(rng, 2.5), rng.u16(1..3))),
        );
    }

    pub fn source(&mut self, rng: &mut Rng, psf: &Psf, position: Vector, index: f64, count: usize) {
        for _ in 0..count {
            let (energy, kind) = (Self::energy(rng, index), rng.usize(..2));
            let (cell, radius) = psf.typical(energy, kind);
            let angle = radius * psf.cells[cell].shape.enclosing(rng.f64(), 1e4).sqrt();
            self.0.push((displaced(rng, position, angle), energy, 1 << kind));
        }
    }

    pub fn indexed(&self, psf: &Psf) -> Indexed {
        let (ra, dec): (Vec<f32>, Vec<f32>) =
            self.0.iter().map(|photon| vector_to_lonlat(photon.0)).map(|(a, b)| (a as f32, b as f32)).unzip();
        let (energy, event_type): (Vec<f32>, Vec<u16>) = self.0.iter().map(|p| (p.1 as f32, p.2)).unzip();
        let theta = &vec![30.0; ra.len()];
        let photons = Photons { ra: &ra, dec: &dec, energy: &energy, theta, event_type: &event_type };
        let (order, nodes) = arrange(psf, &photons, &Task::default()).unwrap();
        let [ra, dec, energy] = [ra, dec, energy].map(|column| ordered(&column, &order));
        let event_type = &ordered(&event_type, &order);
        let photons = Photons { ra: &ra, dec: &dec, energy: &energy, theta, event_type };
        let directions = ra.iter().zip(&dec).map(|(&a, &b)| lonlat_to_vector(a.into(), b.into())).collect();
        Indexed { columns: Columns::new(psf, &photons, nodes).unwrap(), directions, energy }
    }
}

fn ordered<T: Copy + Send + Sync>(column: &[T], order: &[u32]) -> Vec<T> {
    let mut out = column.to_vec();
    take(column, order, &mut out);
    out
}

pub struct Indexed {
    pub columns: Columns,
    /// As they were given, in tree order.
    pub directions: Vec<Vector>,
    pub energy: Vec<f32>,
}

impl Indexed {
    pub fn sky<'a>(&'a self, psf: &'a Psf, weights: Option<&'a [u8]>) -> Sky<'a> {
        Sky::new(psf, vec![self.columns.tree().unwrap()], weights).unwrap()
    }
}

/// Run on so many threads, all at one vector level.
pub fn run_on<T: Send>(threads: usize, level: Level, work: impl FnOnce() -> T + Send) -> T {
    let builder = rayon::ThreadPoolBuilder::new().num_threads(threads);
    builder.start_handler(move |_| level.force_on_this_thread()).build().unwrap().install(work)
}

pub fn fastest() -> Level {
    Level::available().pop().unwrap()
}
