//! The sky model on the photons: sources, and a diffuse background.
//!
//! Each photon carries the density that the model expects at its direction, in its channel of energy and
//! event type. A source is fitted against that density, less its own part.

use std::sync::Arc;

use rayon::prelude::*;

use crate::background::{Background, Counts, Detail, locate};
use crate::channels::{Channels, classify};
use crate::coverage::Region;
use crate::error::{Result, require};
use crate::image::Image;
use crate::index::{Ball, Sky, Tree};
use crate::likelihood::Aperture;
use crate::neighbours::Neighbours;
use crate::source::{Known, Parameters, Shape, Source, Spectrum};
use crate::task::Task;

pub mod cells;
mod changes;
mod known;
mod state;

pub use changes::{Change, Gathered};
pub use known::Given;

/// Photons that one task handles in a pass over all of them.
const CHUNK: usize = 1 << 15;

/// The fitted sky. It belongs to the [`Sky`] that it was made for.
#[derive(Clone)]
pub struct Model {
    pub channels: Channels,
    pub coverage: Region,
    /// The sky in which a source's photons count as expected: the coverage, or all of it.
    pub edges: Region,
    pub background: Background,
    /// The sources that were given, as they were given, and their disks and templates.
    pub known: Vec<(Parameters, Known)>,
    pub images: Vec<Arc<Image>>,
    /// Brightest first.
    pub sources: Vec<Source>,
    pub photons: PhotonState,
}

/// One value for each row of the sky. Densities are photons per steradian in the photon's channel.
#[derive(Clone, Default)]
pub struct PhotonState {
    pub channel: Vec<u16>,
    /// Where it lies on the background's grid.
    pub place: Vec<[u16; 2]>,
    pub background: Vec<f32>,
    pub sources: Vec<f32>,
}

impl PhotonState {
    /// The whole model's density at a photon.
    #[inline(always)]
    pub fn density(&self, row: usize) -> f32 {
        self.background[row] + self.sources[row]
    }
}

impl Model {
    /// A model with no sources and no background yet. `energies` has one column, in MeV, for each tree.
    pub fn new(
        sky: &Sky,
        energies: &[&[f32]],
        channels: Channels,
        coverage: Region,
        edges: Region,
    ) -> Result<Self> {
        let (background, photons) = (Background::new(&coverage, &channels)?, PhotonState::default());
        Self {
            channels,
            coverage,
            edges,
            background,
            known: vec![],
            images: vec![],
            sources: vec![],
            photons,
        }
        .holding(sky, energies)
    }

    /// A copy that holds no photons.
    fn without_photons(&self) -> Self {
        Self {
            channels: self.channels.clone(),
            coverage: self.coverage.clone(),
            edges: self.edges.clone(),
            background: self.background.clone(),
            known: self.known.clone(),
            images: self.images.clone(),
            sources: self.sources.clone(),
            photons: PhotonState::default(),
        }
    }

    fn holding(mut self, sky: &Sky, energies: &[&[f32]]) -> Result<Self> {
        require(energies.len() == sky.trees.len(), "each tree needs its energies")?;
        sky.trees.iter().zip(energies).try_for_each(|(tree, energy)| self.add_photons(sky, tree, energy))?;
        Ok(self)
    }

    /// Append the rows of one more tree, with no density yet.
    fn add_photons(&mut self, sky: &Sky, tree: &Tree, energy: &[f32]) -> Result<()> {
        require(energy.len() == tree.len(), "each photon needs its energy")?;
        let PhotonState { channel, place, background, sources } = &mut self.photons;
        let (first, end) = (channel.len(), channel.len() + tree.len());
        channel.resize(end, 0);
        place.resize(end, [0; 2]);
        background.resize(end, 0.0);
        sources.resize(end, 0.0);
        let chunks = (channel[first..].par_chunks_mut(CHUNK), place[first..].par_chunks_mut(CHUNK));
        chunks.into_par_iter().enumerate().for_each(|(chunk, (channel, place))| {
            let start = chunk * CHUNK;
            classify(&self.channels, sky.psf, &energy[start..], &tree.cell[start..], channel);
            locate(&self.background.grid, tree, start, place);
        });
        Ok(())
    }

    /// An unfitted model of any photons, with this one's channels, sky and diffuse model, and if asked its known sources.
    pub fn blank_for(&self, sky: &Sky, energies: &[&[f32]], with_known: bool) -> Result<Self> {
        let mut model =
            Self { background: self.background.blank(), sources: vec![], ..self.without_photons() };
        model.known.retain(|_| with_known);
        model.holding(sky, energies)
    }

    /// A copy of the model that also holds the photons of the sky's last tree, whose energies these are.
    pub fn with_added(&self, sky: &Sky, energy: &[f32], task: &Task) -> Result<Self> {
        let added = Sky::new(sky.psf, sky.trees.last().copied().into_iter().collect(), None)?;
        require(
            sky.len() == self.photons.channel.len() + added.len(),
            "the model was fitted to other photons",
        )?;
        let mut model = self.without_photons().holding(&added, &[energy])?;
        model.look_up_background();
        model.add_all_sources(&added, task)?;
        let (old, new) = (&self.photons, &model.photons);
        model.photons = PhotonState {
            channel: [&old.channel[..], &new.channel].concat(),
            place: [&old.place[..], &new.place].concat(),
            background: [&old.background[..], &new.background].concat(),
            sources: [&old.sources[..], &new.sources].concat(),
        };
        Ok(model)
    }

    pub fn check(&self, sky: &Sky) -> Result<()> {
        require(sky.len() == self.photons.channel.len(), "the model was fitted to other photons")
    }

    /// The photons, each weighted by its probability of being the background's.
    fn background_counts(&self, sky: &Sky) -> Counts {
        let state = &self.photons;
        let point = |row: usize| {
            let probability = 1.0 - state.sources[row] / (state.density(row) + 1e-30);
            (state.channel[row], state.place[row], sky.weight(row) * sky.count(row) * probability)
        };
        // Always two halves, so that the sums do not depend on the number of threads.
        let count = |rows: std::ops::Range<usize>| self.background.count(rows.map(point));
        let (first, second) = rayon::join(|| count(0..sky.len() / 2), || count(sky.len() / 2..sky.len()));
        first.merged(&second)
    }

    /// Estimate the background, given the sources, and give each photon its new density.
    pub fn estimate_background(&mut self, sky: &Sky, detail: Detail, task: &Task) -> Result<()> {
        let counts = self.background_counts(sky);
        self.background.estimate(&self.channels, &counts, detail, task)?;
        self.look_up_background();
        Ok(())
    }

    /// Measure the background's errors, given the sources.
    pub fn measure_background_errors(&mut self, sky: &Sky, task: &Task) -> Result<()> {
        let counts = self.background_counts(sky);
        self.background.measure_errors(&self.channels, &counts, task)
    }

    /// Give the photons the background's density.
    pub fn look_up_background(&mut self) {
        let (background, state) = (&self.background, &mut self.photons);
        let rows = (&mut state.background, &state.channel, &state.place);
        rows.into_par_iter().with_min_len(CHUNK).for_each(|(out, &channel, &place)| {
            *out = background.density(channel.into(), place).max(1e-12);
        });
    }

    /// By energy bin, the sums over all photons of their probability of being the background's, and of its square.
    pub fn background_sums(&self, sky: &Sky) -> Vec<[f64; 2]> {
        let (state, zeros) = (&self.photons, vec![[0.0; 2]; self.channels.bins]);
        let part = |first: usize| {
            let mut sums = zeros.clone();
            for row in first..sky.len().min(first + CHUNK) {
                let (probability, sum) = (
                    state.background[row] / state.density(row),
                    &mut sums[self.channels.bin_of(state.channel[row])],
                );
                let photons = sky.weight(row) * sky.count(row) * probability;
                *sum = [sum[0] + f64::from(photons), sum[1] + f64::from(photons * probability)];
            }
            sums
        };
        let parts: Vec<_> = (0..sky.len()).into_par_iter().step_by(CHUNK).map(part).collect();
        parts.iter().fold(zeros, |sums, part| {
            sums.iter().zip(part).map(|(a, b)| [a[0] + b[0], a[1] + b[1]]).collect()
        })
    }

    /// Whether the background so outnumbers a source that the outer part of its PSF tells next to nothing.
    pub fn drowns(&self, source: &Parameters, photons: f64) -> bool {
        /// Of the photons within the PSF's typical radius.
        const CONTRAST: f64 = 0.3;
        /// With fewer, there is no time to save.
        const LEAST_PHOTONS: f64 = 50.0;
        let density: f64 = self.background.by_band(source.position).map(f64::from).sum();
        let radius = self.channels.sharp_radius(self.channels.power_law(Spectrum::TRIAL.index).into_iter())
            + source.shape.reach();
        photons.max(LEAST_PHOTONS) < CONTRAST * density * std::f64::consts::PI * radius * radius
    }

    pub fn image(&self, shape: Shape) -> Option<&Arc<Image>> {
        if let Shape::Image { number, .. } = shape { self.images.get(number) } else { None }
    }

    pub fn aperture(&self, ball: Ball, shape: Shape) -> Aperture {
        Aperture::new(&self.channels, &self.edges, ball, shape, self.image(shape).cloned())
    }

    /// A tree of the sources' positions.
    pub fn neighbours(&self) -> Result<Neighbours> {
        Neighbours::among(&self.sources.iter().map(|source| source.parameters.position).collect::<Vec<_>>())
    }
}
