//! Merging photons into weighted points, where many of one channel lie far closer together than their PSF.
//!
//! At 100 MeV a source's circle holds a million photons of a long exposure, but only some hundred points.

use rayon::prelude::*;

use super::CHUNK;
use crate::channels::{Channels, cell_depth, classify};
use crate::error::{Result, require};
use crate::healpix::vector_to_pixel;
use crate::index::{Photons, Tree};
use crate::psf::Psf;
use crate::sphere::{Vector, vector_to_lonlat};
use crate::task::Task;

/// A photon, or the mean of several. θ is NaN for those, which gives them the averaged PSF.
#[derive(Clone, Copy)]
pub struct Merged {
    pub ra: f32,
    pub dec: f32,
    pub energy: f32,
    pub theta: f32,
    pub event_type: u16,
    pub count: f32,
}

/// The points that stand for a tree's photons, by channel.
pub fn merge(
    psf: &Psf,
    (tree, photons): (&Tree, &Photons),
    channels: &Channels,
    task: &Task,
) -> Result<Vec<Vec<Merged>>> {
    require(photons.checked_len()? == tree.len(), "the tree is for other photons")?;
    let depth_of = |channel: usize| cell_depth(channels.typical[channel].1);
    let mut channel = vec![0; tree.len()];
    channel.par_chunks_mut(CHUNK).enumerate().for_each(|(chunk, out)| {
        classify(channels, psf, &photons.energy[chunk * CHUNK..], &tree.cell[chunk * CHUNK..], out);
    });
    let mut counts = vec![0; channels.count()];
    channel.iter().for_each(|&channel| counts[usize::from(channel)] += 1);
    let mut rows: Vec<Vec<u32>> = counts.iter().map(|&count| Vec::with_capacity(count)).collect();
    (0..).zip(channel).for_each(|(row, channel)| rows[usize::from(channel)].push(row));
    task.begin(rows.len());
    let merged = |(channel, rows): (usize, Vec<u32>)| {
        task.step()?;
        let depth = depth_of(channel);
        let key = |row: u32| vector_to_pixel(depth, tree.direction(row as usize)) << 32 | u64::from(row);
        let mut keys: Vec<u64> = rows.into_iter().map(key).collect();
        keys.sort_unstable();
        Ok(keys.chunk_by(|a, b| a >> 32 == b >> 32).map(|cell| mean(tree, photons, cell)).collect())
    };
    rows.into_par_iter().enumerate().with_max_len(1).map(merged).collect()
}

/// The rows are the low halves of the keys.
fn mean(tree: &Tree, photons: &Photons, keys: &[u64]) -> Merged {
    let (first, count) = (keys[0] as u32 as usize, keys.len() as f32);
    let Photons { ra, dec, energy, theta, event_type } = photons;
    let event_type = event_type[first];
    if keys.len() == 1 {
        return Merged {
            ra: ra[first],
            dec: dec[first],
            energy: energy[first],
            theta: theta[first],
            event_type,
            count,
        };
    }
    let (mut sum, mut octaves): (Vector, f64) = ([0.0; 3], 0.0);
    for row in keys.iter().map(|&key| key as u32 as usize) {
        let direction = tree.direction(row);
        sum = std::array::from_fn(|k| sum[k] + direction[k]);
        octaves += f64::from(energy[row].log2());
    }
    let (ra, dec) = vector_to_lonlat(sum);
    // The geometric mean is the energy at which the model takes a channel's fraction inside the field.
    let energy = (octaves / f64::from(count)).exp2() as f32;
    Merged { ra: ra as f32, dec: dec as f32, energy, theta: f32::NAN, event_type, count }
}
