//! The photons of all times around a place, with what the steady model says of each.

use super::Observation;
use crate::index::{Ball, Near, Walk};
use crate::model::Gathered;
use crate::source::Footprint;
use crate::sphere::{Vector, difference};

#[derive(Clone, Copy, Default)]
pub struct Photon {
    pub time: f64,
    /// From the pool's centre.
    pub offset: [f32; 3],
    pub radius: f32,
    /// The steady model's density, and the same without one source.
    pub density: f32,
    pub rest: f32,
    pub row: u32,
    pub cell: u16,
    pub channel: u16,
}

#[derive(Default)]
pub struct Pool {
    pub centre: Vector,
    pub photons: Vec<Photon>,
    gathered: Gathered,
}

fn append(photons: &mut Vec<Photon>, observation: &Observation, near: &Near) {
    let (state, [x, y, z]) = (&observation.model.photons, [0, 1, 2].map(|axis| near.offsets(axis)));
    let (radii, cells) = (near.radii(), near.cells());
    photons.extend(near.rows().iter().enumerate().map(|(k, &row)| {
        let density = state.density(row as usize);
        Photon {
            time: observation.time(row as usize),
            offset: [x[k], y[k], z[k]],
            radius: radii[k],
            density,
            rest: density,
            row,
            cell: cells[k] as u16,
            channel: state.channel[row as usize],
        }
    }));
}

impl Pool {
    /// Replace the contents with the photons of a ball. `without` is the source that `rest` leaves out.
    pub fn gather(&mut self, observation: &Observation, ball: Ball, without: Option<&Footprint>) {
        self.centre = ball.centre;
        self.photons.clear();
        let Some(source) = without else {
            let mut walk = Walk::new(ball);
            while walk.next_part(observation.sky, &mut self.gathered.near) {
                append(&mut self.photons, observation, &self.gathered.near);
            }
            return;
        };
        let own = observation.model.densities(observation.sky, ball, &[(source, 1.0)], &mut self.gathered);
        append(&mut self.photons, observation, &self.gathered.near);
        let state = &observation.model.photons;
        for (photon, own) in self.photons.iter_mut().zip(own) {
            photon.rest =
                state.background[photon.row as usize] + (state.sources[photon.row as usize] - own).max(0.0);
        }
    }

    /// A test of whether one of these photons lies in a smaller ball.
    pub fn holds(&self, ball: Ball) -> impl Fn(&Photon) -> bool + use<> {
        let centre = difference(ball.centre, self.centre).map(|x| x as f32);
        move |photon| {
            let [x, y, z] = [0, 1, 2].map(|k| photon.offset[k] - centre[k]);
            x * x + y * y + z * z < ball.reach(photon.radius).powi(2)
        }
    }

    pub fn sort_by_time(&mut self) {
        self.photons.sort_unstable_by(|a, b| a.time.total_cmp(&b.time).then(a.row.cmp(&b.row)));
    }

    /// Once sorted, the photons of a span of time.
    pub fn during(&self, [start, stop]: [f64; 2]) -> &[Photon] {
        let first = self.photons.partition_point(|photon| photon.time < start);
        &self.photons[first..self.photons.partition_point(|photon| photon.time < stop).max(first)]
    }

    /// The photons that the model expects over all time from all but the one source.
    pub fn rest(&self) -> f64 {
        self.photons.iter().map(|photon| f64::from(photon.rest / photon.density).min(1.0)).sum()
    }
}
