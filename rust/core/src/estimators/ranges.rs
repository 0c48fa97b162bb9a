//! A range of measured energy, whose ends need not be those of the model's bins.
//!
//! In a bin that an end cuts, each photon counts by its own energy, so the sky must hold photons and not cells.

use std::ops::Range;

use crate::channels::Channels;
use crate::error::{Result, require};
use crate::index::Sky;
use crate::model::Model;

/// An end this near a bin's edge, in widths of a bin, is taken to lie on it.
const ON_EDGE: f64 = 2e-3;
/// The most that the logarithm of a part's photons changes across one bin.
const STEEPEST: f64 = 3.0;

pub struct EnergyRange {
    energies: [f64; 2],
    /// The same, in bins from the lowest edge.
    ends: [f64; 2],
    pub bins: Range<usize>,
    /// By bin, the fractions inside: of the background's photons, and of all the sources'.
    pub of_background: Vec<f64>,
    pub of_sources: Vec<f64>,
    /// By bin, the sums over all the photons inside of their probability of being the background's, and of its square.
    pub background_sums: Vec<[f64; 2]>,
}

/// What all ranges need of the model.
pub struct Totals<'a> {
    pub model: &'a Model,
    pub sky: &'a Sky<'a>,
    /// One for each row of the sky, in MeV. It may be empty if no range cuts a bin.
    energy: &'a [f32],
    /// By bin.
    sources: Vec<f64>,
    background_sums: Vec<[f64; 2]>,
}

impl<'a> Totals<'a> {
    pub fn of(model: &'a Model, sky: &'a Sky<'a>, energy: &'a [f32]) -> Self {
        let mut sources = vec![0.0; model.channels.bins];
        for source in &model.sources {
            let own = model.channels.by_bin(&source.footprint.counts);
            sources.iter_mut().zip(own).for_each(|(sum, own)| *sum += own);
        }
        Self { model, sky, energy, sources, background_sums: model.background_sums(sky) }
    }

    /// Between two energies in MeV.
    pub fn range(&self, energies: [f64; 2]) -> Result<EnergyRange> {
        let (model, channels) = (self.model, &self.model.channels);
        let ends = energies.map(|energy| {
            let end = ((energy / channels.edge(0)).ln() / channels.step).clamp(0.0, channels.bins as f64);
            if (end - end.round()).abs() < ON_EDGE { end.round() } else { end }
        });
        let mut range = EnergyRange {
            energies,
            ends,
            bins: ends[0] as usize..ends[1].ceil() as usize,
            of_background: vec![],
            of_sources: vec![],
            background_sums: self.background_sums.clone(),
        };
        let background: Vec<f64> = model.background.photons().iter().map(|&n| n.into()).collect();
        (range.of_background, range.of_sources) =
            (range.fractions(&background), range.fractions(&self.sources));
        if range.bins.clone().all(|bin| !range.cuts(bin)) {
            return Ok(range);
        }
        require(self.energy.len() == self.sky.len(), "a band that cuts a bin needs the photons' energies")?;
        let mut sums = vec![[0.0; 2]; channels.bins];
        for (row, &channel) in model.photons.channel.iter().enumerate() {
            let bin = channels.bin_of(channel);
            if range.bins.contains(&bin) {
                let (count, [background, sources]) = self.inside(&range, row);
                let probability = f64::from(background / (background + sources));
                let photons = f64::from(count * self.sky.weight(row)) * probability;
                sums[bin] = [sums[bin][0] + photons, sums[bin][1] + photons * probability];
            }
        }
        Ok(EnergyRange { background_sums: sums, ..range })
    }

    /// For a row in one of the range's bins: its photons inside, and there the background's and the sources' density.
    pub fn inside(&self, range: &EnergyRange, row: usize) -> (f32, [f32; 2]) {
        let (photons, count) = (&self.model.photons, self.sky.count(row));
        let bin = self.model.channels.bin_of(photons.channel[row]);
        let background = photons.background[row] * range.of_background[bin] as f32;
        let sources = photons.sources[row] * range.of_sources[bin] as f32;
        let is_inside =
            !range.cuts(bin) || (range.energies[0]..range.energies[1]).contains(&self.energy[row].into());
        (if is_inside { count } else { 0.0 }, [background, sources])
    }
}

impl EnergyRange {
    fn cuts(&self, bin: usize) -> bool {
        self.ends[0] > bin as f64 || self.ends[1] < (bin + 1) as f64
    }

    /// By bin, the fraction inside of a part that has these photons. Within a bin they follow the power law that
    /// joins its neighbours.
    pub fn fractions(&self, photons: &[f64]) -> Vec<f64> {
        let fraction = |bin: usize| {
            let [from, to] = self.ends.map(|end| (end - bin as f64).clamp(0.0, 1.0));
            let (before, after) = (bin.saturating_sub(1), (bin + 1).min(photons.len() - 1));
            let slope = ((photons[after] / photons[before]).ln() / (after - before) as f64)
                .clamp(-STEEPEST, STEEPEST);
            if slope.abs() > 1e-6 {
                ((slope * to).exp_m1() - (slope * from).exp_m1()) / slope.exp_m1()
            } else {
                to - from
            }
        };
        (0..photons.len()).map(fraction).collect()
    }

    /// Photons by channel, each times its bin's factor; none in the bins outside.
    pub fn scaled(&self, channels: &Channels, counts: &[f32], factors: &[f64]) -> Vec<f32> {
        let scaled = |(channel, count): (usize, &f32)| {
            let bin = channel / channels.kinds;
            if self.bins.contains(&bin) { count * factors[bin] as f32 } else { 0.0 }
        };
        counts.iter().enumerate().map(scaled).collect()
    }
}
