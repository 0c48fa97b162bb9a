//! A model's density at single photons. The model may have been fitted to cells, which have no times.
//!
//! Photons are taken a few hundred at a time, so that memory does not grow with the photons under a PSF.

use super::pool::Photon;
use crate::error::Result;
use crate::index::{Node, Sky, Tree, UNIT};
use crate::likelihood::look_up;
use crate::model::Model;
use crate::psf::Psf;
use crate::psf::batch::Batch;
use crate::scan::{Scratch, distance2};
use crate::simd::{Block, WIDTH, vectorised};
use crate::source::{Footprint, Shape};
use crate::sphere::{Vector, difference};
use crate::task::Task;

/// A smaller subtree is done on one thread.
const SERIAL: usize = 1 << 14;

#[derive(Clone, Copy, Default)]
struct Sixteen {
    offset: [Block; 3],
    radius: Block,
    cell: [u16; WIDTH],
    channel: [u16; WIDTH],
}

/// A few photons with their PSFs, ready for any number of sources.
#[derive(Default)]
pub struct Bunch {
    centre: Vector,
    len: usize,
    photons: Vec<Sixteen>,
    batches: Vec<Batch>,
    sums: Vec<Block>,
}

impl Bunch {
    /// Replace the contents with photons whose offsets are from `centre`.
    pub fn fill(&mut self, model: &Model, psf: &Psf, centre: Vector, photons: &[Photon]) {
        (self.centre, self.len) = (centre, photons.len());
        self.photons.clear();
        self.photons.resize(photons.len().div_ceil(WIDTH), Sixteen::default());
        for (out, photons) in self.photons.iter_mut().zip(photons.chunks(WIDTH)) {
            for (lane, photon) in photons.iter().enumerate() {
                (0..3).for_each(|axis| out.offset[axis].0[lane] = photon.offset[axis]);
                (out.radius.0[lane], out.cell[lane]) = (photon.radius, photon.cell);
                out.channel[lane] = photon.channel;
            }
        }
        make_batches(self, model, psf);
    }

    /// At each photon, the sum of some sources' densities.
    pub fn density<'a>(&mut self, model: &Model, sources: impl IntoIterator<Item = &'a Footprint>) -> &[f32] {
        self.sums.clear();
        self.sums.resize(self.photons.len(), Block::default());
        sources.into_iter().for_each(|source| add_density(self, model, source));
        &bytemuck::cast_slice(&self.sums)[..self.len]
    }
}

vectorised! {
    fn make_batches<V>(bunch: &mut Bunch, model: &Model, psf: &Psf) {
        bunch.batches.clear();
        for photons in &bunch.photons {
            let scale = photons.channel.map(|channel| model.channels.psf_scale[model.channels.bin_of(channel)]);
            let cells = photons.cell.iter().map(|&cell| usize::from(cell));
            bunch.batches.push(Batch::of(psf, cells, V::load(&photons.radius.0), V::load(&scale)));
        }
    }
}

vectorised! {
    fn add_density<V>(bunch: &mut Bunch, model: &Model, source: &Footprint) {
        let (parameters, ball) = (&source.parameters, source.ball());
        let [x, y, z] = difference(parameters.position, bunch.centre).map(|x| x as f32);
        let (image, shrink) = (model.image(parameters.shape), V::splat((-2.0 * parameters.widening).exp() as f32));
        for ((photons, batch), sum) in bunch.photons.iter().zip(&bunch.batches).zip(&mut bunch.sums) {
            let offsets = [V::load(&photons.offset[0].0), V::load(&photons.offset[1].0), V::load(&photons.offset[2].0)];
            let (r2, reach) = (distance2(&offsets, x, y, z), ball.reaches(V::load(&photons.radius.0)));
            let within = r2.less(reach * reach);
            if V::bits(within) == 0 {
                continue;
            }
            let density = match (image, parameters.shape) {
                (Some(image), _) => V::load(&std::array::from_fn(|lane| {
                    let v = std::array::from_fn(|k| bunch.centre[k] + f64::from(photons.offset[k].0[lane]));
                    image.density(photons.channel[lane].into(), v)
                })),
                (None, Shape::Gaussian(sigma)) => batch.blurred::<V>(sigma).density(r2 * shrink).0 * shrink,
                _ => batch.density(r2 * shrink).0 * shrink,
            };
            let density = density * V::load(&look_up(&source.counts, &photons.channel));
            *sum = (V::load(&sum.0) + density.only(within)).block();
        }
    }
}

/// One pass through a tree, in which each leaf meets all the sources that reach it.
struct Pass<'a> {
    model: &'a Model,
    psf: &'a Psf,
    tree: &'a Tree<'a>,
    channels: &'a [u16],
    task: &'a Task,
    scratch: Scratch<(Vec<Photon>, Bunch)>,
}

impl Pass<'_> {
    /// `out` has the rows of this node, and `sources` are those that reach its parent.
    fn descend(&self, number: usize, sources: &[&Footprint], out: &mut [f32]) -> Result<()> {
        let node = &self.tree.nodes[number];
        let sources: Vec<_> = sources.iter().copied().filter(|source| reaches(source, node)).collect();
        if sources.is_empty() {
            out.fill(0.0);
            return Ok(());
        }
        if node.descendants == 0 {
            self.scratch.with(|(photons, bunch)| {
                let rows = node.start as usize..node.end as usize;
                let centre = self.tree.direction(rows.start);
                photons.clear();
                photons.extend(rows.map(|row| Photon {
                    offset: difference(self.tree.direction(row), centre).map(|x| x as f32),
                    radius: self.tree.radius[row],
                    cell: self.tree.cell[row],
                    channel: self.channels[row],
                    ..Photon::default()
                }));
                bunch.fill(self.model, self.psf, centre, photons);
                out.copy_from_slice(bunch.density(self.model, sources));
            });
            return Ok(());
        }
        let (first, len) = (&self.tree.nodes[number + 1], out.len());
        let (left, right) = out.split_at_mut((first.end - first.start) as usize);
        let second = number + 2 + first.descendants as usize;
        if len <= SERIAL {
            return self.descend(number + 1, &sources, left).and(self.descend(second, &sources, right));
        }
        self.task.step()?;
        let (left, right) = rayon::join(
            || self.descend(number + 1, &sources, left),
            || self.descend(second, &sources, right),
        );
        left.and(right)
    }
}

fn reaches(source: &Footprint, node: &Node) -> bool {
    let ball = source.ball();
    let gap = |k: usize| {
        let x = ball.centre[k] as f32 * UNIT;
        (f32::from(node.low[k]) - x).max(x - f32::from(node.high[k])).max(0.0)
    };
    // Rounding moved each point by less than one step.
    (0..3).map(|k| gap(k).powi(2)).sum::<f32>() <= (ball.reach(node.widest) * UNIT + 1.0).powi(2)
}

impl Model {
    /// The same background and sources on other points. `energies` has one column, in MeV, for each tree.
    pub fn on_photons(&self, sky: &Sky, energies: &[&[f32]], task: &Task) -> Result<Self> {
        let mut model = self.blank_for(sky, energies, true)?;
        (model.background, model.sources) = (self.background.clone(), self.sources.clone());
        model.look_up_background();
        model.look_up_sources(sky, task)?;
        Ok(model)
    }

    /// Give single photons the density of the listed sources, in place of any that they had.
    pub(crate) fn look_up_sources(&mut self, sky: &Sky, task: &Task) -> Result<()> {
        let (mut densities, mut first) = (std::mem::take(&mut self.photons.sources), 0);
        let sources: Vec<_> = self.sources.iter().map(|source| &source.footprint).collect();
        task.begin(3 * sky.len() / (2 * SERIAL));
        for tree in &sky.trees {
            let rows = first..first + tree.len();
            let channels = &self.photons.channel[rows.clone()];
            let pass = Pass { model: self, psf: sky.psf, tree, channels, task, scratch: Scratch::default() };
            first = rows.end;
            pass.descend(0, &sources, &mut densities[rows])?;
        }
        self.photons.sources = densities;
        Ok(())
    }
}
