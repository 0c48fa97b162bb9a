//! What free neighbours and a free level of the background add to a source's errors.

use std::ops::Range;

use super::joint::link;
use super::overlaps::{Crowd, Overlaps};
use crate::channels::Rate;
use crate::optimise::{Matrix, inner, invert};
use crate::source::spectrum::SPECTRAL;
use crate::tuning::LEVEL_PRIOR;

/// No variance grows by more than this factor. Beyond it, the sums are too rough to say.
const MOST_GROWTH: f64 = 1e3;

/// The information on a source's rates in the energy bins, alone and as the other free parameters lessen it.
pub(super) struct Marginal {
    /// By bin.
    own: Vec<f64>,
    /// Each of these vectors, by bin, takes its outer product away.
    losses: Vec<Vec<f64>>,
}

impl Marginal {
    /// `overlaps` must be complete. `weights` are the source's own, by bin. Unless the source `is_listed` in
    /// the model, the crowd's sums count its photons as the background's.
    pub fn new(crowd: &Crowd, overlaps: &Overlaps, weights: &[f64], is_listed: bool) -> Self {
        let (model, bins) = (crowd.model, weights.len());
        let sources: Vec<_> = overlaps.neighbours.iter().map(|&k| &model.sources[k]).collect();
        let rates: Vec<_> =
            sources.iter().map(|source| model.channels.rates(&source.parameters.spectrum)).collect();
        // The other parameters: the levels, and then the free ones of each neighbour, with their priors' σ.
        let free = sources.iter().enumerate().flat_map(|(k, source)| {
            let priors = source.freedom().spectrum.into_iter().enumerate();
            priors.filter(|pair| pair.1.is_free()).map(move |(parameter, prior)| (k, parameter, prior.sigma))
        });
        let free: Vec<(usize, usize, f64)> = free.collect();
        let (size, mut rows) = (bins + free.len(), Vec::<Vec<f64>>::new());
        // Each row holds the lower triangle of their information matrix, and after it the links with the source's bins.
        for (bin, weight) in weights.iter().enumerate() {
            let mut row = vec![0.0; size + bins];
            let own = if is_listed {
                0.0
            } else {
                overlaps.between(0, 0)[bin] + 2.0 * overlaps.with_background(0)[bin]
            };
            row[bin] = weight
                * (crowd.background[bin][1] - own).max(overlaps.with_background(overlaps.parts() - 1)[bin])
                + LEVEL_PRIOR.powi(-2);
            row[size + bin] = weight * overlaps.with_background(0)[bin];
            rows.push(row);
        }
        for (place, &(k, parameter, sigma)) in free.iter().enumerate() {
            let (mut row, slope) =
                (vec![0.0; size + bins], |bin: usize| weights[bin] * rates[k][bin].slopes[parameter]);
            for bin in 0..bins {
                (row[bin], row[size + bin]) = (
                    slope(bin) * overlaps.with_background(k + 1)[bin],
                    slope(bin) * overlaps.between(0, k + 1)[bin],
                );
            }
            for (entry, &(j, other, _)) in row[bins..].iter_mut().zip(&free[..=place]) {
                // A neighbour has photons outside these too.
                let sum = |bin: usize| {
                    overlaps.between(k + 1, j + 1)[bin].max(if j == k {
                        sources[k].information[bin].into()
                    } else {
                        0.0
                    })
                };
                *entry = (0..bins).map(|bin| slope(bin) * sum(bin) * rates[j][bin].slopes[other]).sum();
            }
            row[bins + place] = row[bins + place] * (1.0 + 1e-6) + sigma.powi(-2);
            rows.push(row);
        }
        let own = overlaps.between(0, 0).iter().zip(weights).map(|(sum, weight)| sum * weight).collect();
        Self { own, losses: whitened(rows) }
    }

    /// The factor on the error of an amplitude from some energy bins.
    pub fn growth(&self, bins: Range<usize>) -> f64 {
        let own: f64 = self.own[bins.clone()].iter().sum();
        let lost: f64 = self.losses.iter().map(|loss| loss[bins.clone()].iter().sum::<f64>().powi(2)).sum();
        if own > 0.0 { (1.0 - lost / own).max(MOST_GROWTH.recip()).sqrt().recip() } else { 1.0 }
    }

    /// What a covariance overstates, where the weights of its fit allowed for more error than there is. `fractions`
    /// holds, by bin, the variance that there is over the variance that they allowed for.
    pub fn overstated(
        &self,
        rates: &[Rate],
        covariance: &Matrix<SPECTRAL>,
        fractions: impl Iterator<Item = f64>,
    ) -> Matrix<SPECTRAL> {
        let excess =
            link(self.own.iter().zip(fractions).map(|(own, fraction)| own * (1.0 - fraction)), rates, rates);
        covariance
            .map(|first| covariance.map(|second| inner(&first, &excess.map(|row| inner(&row, &second)))))
    }

    /// What is added to the covariance of a spectrum with these rates, whose priors have these σ.
    pub fn added_covariance(&self, rates: &[Rate], sigmas: [f64; SPECTRAL]) -> Matrix<SPECTRAL> {
        let mut alone = link(self.own.iter().copied(), rates, rates);
        (0..SPECTRAL).for_each(|k| alone[k][k] += sigmas[k].max(1e-9).powi(-2));
        let mut joint = alone;
        for loss in &self.losses {
            let by_parameter: [f64; SPECTRAL] = std::array::from_fn(|k| {
                loss.iter().zip(rates).map(|(loss, rate)| loss * rate.slopes[k]).sum()
            });
            for (row, first) in joint.iter_mut().zip(by_parameter) {
                *row =
                    std::array::from_fn(|k| row[k] - (1.0 - MOST_GROWTH.recip()) * first * by_parameter[k]);
            }
        }
        match [alone, joint].map(|matrix| invert(&matrix, sigmas.map(|sigma| sigma > 0.0))) {
            [Some(alone), Some(joint)] => {
                std::array::from_fn(|i| std::array::from_fn(|j| joint[i][j] - alone[i][j]))
            }
            [Some(alone), None] => alone.map(|row| row.map(|x| x * MOST_GROWTH)),
            _ => [[0.0; SPECTRAL]; SPECTRAL],
        }
    }
}

/// L⁻¹B, from rows that hold the lower triangle of LLᵀ and then B. A row that the earlier ones explain is left out.
fn whitened(mut rows: Vec<Vec<f64>>) -> Vec<Vec<f64>> {
    let size = rows.len();
    for i in 0..size {
        let (earlier, rest) = rows.split_at_mut(i);
        let row = &mut rest[0];
        for (j, other) in earlier.iter().enumerate() {
            let known: f64 = row[..j].iter().zip(other).map(|(a, b)| a * b).sum();
            let entry = (row[j] - known) / other[j];
            row[j] = entry;
            if entry != 0.0 {
                row[size..].iter_mut().zip(&other[size..]).for_each(|(link, other)| *link -= entry * other);
            }
        }
        let left = row[i] - row[..i].iter().map(|entry| entry * entry).sum::<f64>();
        let pivot = if left > 1e-7 * row[i] { left.sqrt() } else { f64::INFINITY };
        row[i] = pivot;
        row[size..].iter_mut().for_each(|link| *link /= pivot);
    }
    rows.into_iter().map(|mut row| row.split_off(size)).collect()
}
