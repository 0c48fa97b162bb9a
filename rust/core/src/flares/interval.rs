//! The start and stop that suit a flare best.

use super::exposure::Fraction;

/// Fluxes to start from, over the one in the slice. A short burst is far brighter than its slice's mean.
const BOOSTS: [f64; 6] = [0.3, 1.0, 4.0, 20.0, 200.0, 5000.0];
const TURNS: usize = 6;

/// The photons around a flare, in order of time.
pub struct Series<'a> {
    /// The start of the span that is searched, each photon's time, and its stop.
    pub times: &'a [f64],
    /// The fraction of the exposure up to each of those.
    pub clock: &'a [f64],
    /// For each photon, the source's density over the background's.
    pub ratios: &'a [f32],
    /// The photons that the source would give over all time.
    pub expected: f64,
}

impl Series<'_> {
    /// The first and last photon of the run with the highest likelihood at one amplitude, by Kadane's method.
    fn best_run(&self, amplitude: f64) -> Option<[usize; 2]> {
        let (mut best, mut highest, mut first, mut sum) = (None, 0.0, 0, 0.0_f64);
        for (k, &ratio) in self.ratios.iter().enumerate() {
            sum -= amplitude * self.expected * (self.clock[k + 1] - self.clock[k]);
            if sum <= 0.0 {
                (first, sum) = (k, 0.0);
            }
            sum += (amplitude * f64::from(ratio)).ln_1p();
            if sum > highest {
                (best, highest) = (Some([first, k]), sum);
            }
        }
        best
    }

    /// The best interval, if any beats none. `slice` is the fraction of the exposure in which the flare was found.
    pub fn best(&self, slice: f64) -> Option<[f64; 2]> {
        let (mut best, mut highest) = (None, 0.0);
        for mut amplitude in BOOSTS {
            for _ in 0..TURNS {
                let Some([first, last]) = self.best_run(amplitude) else { break };
                let (ratios, fraction) =
                    (&self.ratios[first..=last], self.clock[last + 1] - self.clock[first + 1]);
                let photons: f64 =
                    ratios.iter().map(|&t| 1.0 - (1.0 + amplitude * f64::from(t)).recip()).sum();
                if photons < 2.0 || fraction <= 0.0 {
                    break;
                }
                // A flare outlasts its first and its last photon, each by one mean gap.
                let margin = fraction / (photons - 1.0);
                let fit = Fraction::exact(fraction + 2.0 * margin).profile(ratios, self.expected, 0.0).best();
                // The shorter an interval, the more like it there were to choose from.
                let score = fit.log_l - (slice / (fraction + 2.0 * margin)).max(1.0).ln();
                if score > highest {
                    let seconds = (self.times[last + 1] - self.times[first + 1]) / (photons - 1.0);
                    let ends = [
                        self.before(self.clock[first + 1] - margin),
                        self.before(self.clock[last + 1] + margin),
                    ];
                    let start = ends[0].max(self.times[first + 1] - 3.0 * seconds).min(self.times[first + 1]);
                    let stop =
                        ends[1].min(self.times[last + 1] + 3.0 * seconds).max(self.times[last + 1].next_up());
                    (best, highest) = (Some([start, stop]), score);
                }
                if (fit.amplitude / amplitude - 1.0).abs() < 0.05 {
                    break;
                }
                amplitude = fit.amplitude;
            }
        }
        best
    }

    /// The time at which the clock shows this, within the span.
    fn before(&self, fraction: f64) -> f64 {
        let k = self.clock.partition_point(|&passed| passed < fraction).clamp(1, self.clock.len() - 1);
        let part = (fraction - self.clock[k - 1]) / (self.clock[k] - self.clock[k - 1]).max(1e-300);
        self.times[k - 1] + part.clamp(0.0, 1.0) * (self.times[k] - self.times[k - 1])
    }
}
