//! A source's likelihood at one place for any spectrum, in a few hundred numbers.
//!
//! In an energy bin, ln L = Σ n·ln(1 + rate·t) − rate·E. Points of nearly equal t become one that has their Σn·t and
//! Σn·t². The likelihoods of many places then add up to one of the same small size.

use crate::channels::Channels;
use crate::likelihood::{AmplitudeProfile, Likelihood};
use crate::source::{Parameters, Spectrum};

/// Points are joined by the exponent and the first bit of their t, from 2⁻⁶⁴ to 2³².
const CLASS_SHIFT: u32 = 22;
const FIRST_CLASS: u32 = 2 * (127 - 64);
const CLASSES: usize = 2 * 96;

#[derive(Clone, Default)]
pub struct Condensed {
    /// The t and the n of each point, bin after bin, and where each bin ends.
    ratios: Vec<f32>,
    counts: Vec<f32>,
    ends: Vec<u32>,
    /// E, by bin.
    expected: Vec<f64>,
}

impl Condensed {
    /// Of the gathered source, whose rates are to be `factor` times those that are asked for later.
    pub fn of(likelihood: &mut Likelihood, channels: &Channels, source: &Parameters, factor: f64) -> Self {
        // Its rate is near 1 in every bin.
        let source = Parameters { spectrum: Spectrum::power_law(0.0, 1.0), ..*source };
        likelihood.ratios(channels, &source);
        let expected = likelihood.aperture().expected_by_bin(channels, &source);
        let mut condensed = Self::default();
        for (bin, (rate, expected)) in channels.rates(&source.spectrum).iter().zip(expected).enumerate() {
            let (vectors, weight) = (likelihood.points.vectors(bin..bin + 1), likelihood.weights[bin]);
            let [ratios, counts]: [&[f32]; 2] = [likelihood.last_ratios(), &likelihood.points.count]
                .map(|column| bytemuck::cast_slice(&column[vectors.clone()]));
            let per_rate = factor / rate.value;
            let points = ratios.iter().zip(counts).map(|(t, n)| (t * per_rate as f32, n * weight as f32));
            condensed.add_bin(points, weight * per_rate * expected);
        }
        condensed
    }

    pub fn sum<'a>(parts: impl Iterator<Item = &'a Self> + Clone, bins: usize) -> Self {
        let mut sum = Self::default();
        for bin in 0..bins {
            let expected = parts.clone().map(|part| part.expected[bin]).sum();
            sum.add_bin(parts.clone().flat_map(|part| part.points(bin)), expected);
        }
        sum
    }

    fn add_bin(&mut self, points: impl Iterator<Item = (f32, f32)>, expected: f64) {
        let mut sums = [[0.0_f64; 2]; CLASSES];
        points.for_each(|(ratio, count)| {
            let class =
                ((ratio.to_bits() >> CLASS_SHIFT).saturating_sub(FIRST_CLASS) as usize).min(CLASSES - 1);
            let (sums, first) = (&mut sums[class], f64::from(count) * f64::from(ratio));
            *sums = [sums[0] + first, sums[1] + first * f64::from(ratio)];
        });
        for [first, second] in sums.into_iter().filter(|sums| sums[0] > 0.0) {
            self.ratios.push((second / first) as f32);
            self.counts.push((first * first / second) as f32);
        }
        self.ends.push(self.ratios.len() as u32);
        self.expected.push(expected);
    }

    fn range(&self, bin: usize) -> std::ops::Range<usize> {
        (if bin == 0 { 0 } else { self.ends[bin - 1] as usize })..self.ends[bin] as usize
    }

    fn points(&self, bin: usize) -> impl Iterator<Item = (f32, f32)> {
        self.ratios[self.range(bin)].iter().copied().zip(self.counts[self.range(bin)].iter().copied())
    }

    /// The derivative of a bin's log-likelihood by its rate.
    pub fn slope(&self, bin: usize, rate: f64) -> f64 {
        let term = |(ratio, count): (f32, f32)| f64::from(count) / (f64::from(ratio).recip() + rate);
        self.points(bin).map(term).sum::<f64>() - self.expected[bin]
    }

    /// Multiply each bin's curvature by a factor s, and keep its slope at zero: ln L(s·rate)/s.
    pub fn bend(&mut self, factors: &[f64]) {
        for (bin, &factor) in factors.iter().enumerate() {
            for k in self.range(bin) {
                self.ratios[k] *= factor as f32;
                self.counts[k] /= factor as f32;
            }
        }
    }

    /// The likelihood of a factor on the spectrum that has these rates. `room` holds its ratios.
    pub fn profile<'a>(&'a self, rates: &[f64], room: &'a mut Vec<f32>) -> AmplitudeProfile<'a> {
        room.clear();
        for (bin, &rate) in rates.iter().enumerate() {
            room.extend(self.ratios[self.range(bin)].iter().map(|ratio| ratio * rate as f32));
        }
        let expected = self.expected.iter().zip(rates).map(|(expected, rate)| expected * rate).sum();
        AmplitudeProfile::weighted(room, &self.counts, expected)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sum_of_condensed_points_keeps_their_likelihood() {
        let mut rng = fastrand::Rng::with_seed(1);
        let ratios: Vec<f32> = (0..3000).map(|_| (14.0 * rng.f32() - 12.0).exp()).collect();
        let part = |ratios: &[f32]| {
            let mut part = Condensed::default();
            part.add_bin(ratios.iter().map(|&ratio| (ratio, 1.0)), 200.0);
            part
        };
        let parts: Vec<_> = ratios.chunks(1000).map(part).collect();
        let (sum, mut room) = (Condensed::sum(parts.iter(), 1), vec![]);
        assert!(sum.ratios.len() < 50);
        let [exact, condensed] = [AmplitudeProfile::new(&ratios, 600.0), sum.profile(&[1.0], &mut room)];
        let [exact, condensed] = [exact.best(), condensed.best()];
        assert!(exact.log_l > 50.0 && (condensed.log_l / exact.log_l - 1.0).abs() < 0.01);
        assert!((condensed.amplitude / exact.amplitude - 1.0).abs() < 0.01);
    }
}
