//! The photons of all times around a place, with what the steady model says of each.

use std::f64::consts::{PI, TAU};

use super::Observation;
use super::densities::Bunch;
use crate::index::{Ball, Near, Walk};
use crate::model::Model;
use crate::source::Footprint;
use crate::sphere::{Tangent, Vector, difference};

/// The photons whose PSFs are at hand at one time.
pub const PART: usize = 512;

#[derive(Clone, Copy, Default)]
pub struct Photon {
    pub time: f64,
    /// From the pool's centre.
    pub offset: [f32; 3],
    pub radius: f32,
    /// The steady model's density, that of one source, and that of all else.
    pub density: f32,
    pub own: f32,
    pub rest: f32,
    pub row: u32,
    pub cell: u16,
    pub channel: u16,
}

#[derive(Default)]
pub struct Pool {
    pub centre: Vector,
    pub photons: Vec<Photon>,
    parts: Parts,
}

/// Another flare, which shines for a span of time.
pub struct Rival {
    pub footprint: Footprint,
    pub span: [f64; 2],
}

/// Room for a few hundred photons at a time.
#[derive(Default)]
pub struct Parts {
    near: Near,
    photons: Vec<Photon>,
    bunch: Bunch,
}

impl Parts {
    /// Hand over a ball's photons, a part at a time. `without` is the source that their `rest` leaves out.
    pub fn visit(
        &mut self,
        observation: &Observation,
        ball: Ball,
        without: Option<&Footprint>,
        mut each: impl FnMut(&[Photon], &mut Bunch),
    ) {
        let (model, mut walk) = (observation.model, Walk::new(ball));
        while walk.next_part(observation.sky, &mut self.near) {
            self.photons.clear();
            append(&mut self.photons, observation, &self.near);
            self.bunch.fill(model, observation.sky.psf, ball.centre, &self.photons);
            if without.is_some() {
                for (photon, &own) in self.photons.iter_mut().zip(self.bunch.density(model, without)) {
                    let row = photon.row as usize;
                    photon.own = own;
                    photon.rest = model.photons.background[row] + (model.photons.sources[row] - own).max(0.0);
                }
            }
            each(&self.photons, &mut self.bunch);
        }
    }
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
            own: 0.0,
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
        if without.is_some() {
            return self.parts.visit(observation, ball, without, |part, _| self.photons.extend(part));
        }
        let mut walk = Walk::new(ball);
        while walk.next_part(observation.sky, &mut self.parts.near) {
            append(&mut self.photons, observation, &self.parts.near);
        }
    }

    /// Count other flares as part of the model.
    pub fn add_rivals(&mut self, observation: &Observation, rivals: &[&Rival]) {
        let (model, bunch) = (observation.model, &mut self.parts.bunch);
        for photons in self.photons.chunks_mut(PART).filter(|_| !rivals.is_empty()) {
            bunch.fill(model, observation.sky.psf, self.centre, photons);
            for Rival { footprint, span: [start, stop] } in rivals {
                for (photon, added) in photons.iter_mut().zip(bunch.density(model, [footprint])) {
                    if (*start..*stop).contains(&photon.time) {
                        (photon.density, photon.rest) = (photon.density + added, photon.rest + added);
                    }
                }
            }
        }
    }

    /// Replace the contents with a draw of the ball's photons from an even background, as the model has it at the
    /// centre. They have no times, and their rows only tell them apart.
    pub fn draw(&mut self, model: &Model, ball: Ball, seed: u64) {
        self.centre = ball.centre;
        self.photons.clear();
        let (mut rng, tangent) = (fastrand::Rng::with_seed(seed), Tangent::at(ball.centre));
        let (place, clearance) =
            (model.background.grid.place(ball.centre), model.edges.clearance(ball.centre));
        for (channel, &(cell, radius)) in model.channels.typical.iter().enumerate() {
            let (reach, density) =
                (f64::from(ball.reach(radius as f32)), model.background.density(channel, place));
            // A Poisson process in the area that a circle encloses.
            let mut area = 0.0;
            loop {
                area -= (1.0 - rng.f64()).ln() / f64::from(density.max(1e-12));
                let (distance, (north, east)) = ((area / PI).sqrt(), (TAU * rng.f64()).sin_cos());
                if distance >= reach {
                    break;
                }
                let v = tangent.at_equal_area(distance * east, distance * north);
                if distance < 0.9 * clearance || model.edges.contains(v) {
                    self.photons.push(Photon {
                        offset: difference(v, ball.centre).map(|x| x as f32),
                        radius: radius as f32,
                        density,
                        rest: density,
                        row: rng.u32(..),
                        cell: cell as u16,
                        channel: channel as u16,
                        ..Photon::default()
                    });
                }
            }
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
