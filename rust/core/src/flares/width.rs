//! Whether a flare is much wider than the PSF, as the Earth's limb is.

use super::Observation;
use super::events::core_ball;
use super::exposure::Local;
use super::pool::{Pool, Rival};
use super::sample::Sample;
use super::scan::Peak;
use crate::source::{Freedom, Parameters, Shape};
use crate::tuning::FLARE_EXTENSION_GAIN;

/// The narrowest extension that is tried: this fraction of the photons' sharp radius, and at least this angle.
const LEAST_WIDTH: (f64, f64) = (0.35, 0.5_f64.to_radians());
const MOST_WIDTH: f64 = 9.0_f64.to_radians();

/// The σ of a Gaussian far wider than the PSF that suits the peak's slice better than a point, or 0; and its gain.
pub(super) fn widen(
    observation: &Observation,
    local: &Local,
    peak: &Peak,
    rivals: &[&Rival],
    pool: &mut Pool,
) -> (f64, f64) {
    let (model, timeline) = (observation.model, &local.window.timeline);
    let counts = model.channels.counts(&peak.source).into_iter().map(f64::from);
    let least = (LEAST_WIDTH.0 * model.channels.sharp_radius(counts)).clamp(LEAST_WIDTH.1, MOST_WIDTH);
    let widths: Vec<f64> =
        [1.0, 2.0, 4.0, 8.0].map(|k| k * least).into_iter().filter(|&width| width <= MOST_WIDTH).collect();
    let ball = core_ball(peak, Shape::Gaussian(widths[widths.len() - 1]).reach());
    pool.gather(observation, ball, None);
    let (bins, all) = (timeline.slice(peak.slice), pool.photons.len() as f64);
    let ([start, stop], fraction) = (timeline.span(&bins), local.fraction(&bins));
    pool.photons.retain(|photon| (start..stop).contains(&photon.time));
    let ts = |pool: &Pool, extension: f64| {
        let aperture = model.aperture(ball, Shape::gaussian(extension));
        let mut sample = Sample::new(observation, &aperture, pool, &pool.photons, |photon| photon.density);
        let freedom = Freedom::POWER_LAW.with_shift(peak.r95.max(extension));
        sample
            .fit(&Parameters { shape: aperture.shape, ..peak.source }, fraction.value * peak.scale, freedom)
            .map_or(0.0, |fitted| {
                let ratios = sample.ratios(&fitted.parameters);
                2.0 * fraction
                    .profile(&ratios, aperture.expected(&model.channels, &fitted.parameters), all)
                    .best()
                    .log_l
            })
    };
    let point = ts(pool, 0.0);
    let gains = widths.iter().map(|&width| (width, ts(pool, width) - point));
    let (width, gain) = gains.fold((0.0, 0.0), |a, b| if b.1 > a.1 { b } else { a });
    if gain <= FLARE_EXTENSION_GAIN {
        return (0.0, gain);
    }
    // Other flares a few degrees away make a wide shape gain too. Beside them, a point then beats the narrowest.
    pool.add_rivals(observation, rivals);
    let is_point = !rivals.is_empty() && ts(pool, 0.0) > ts(pool, least) + FLARE_EXTENSION_GAIN;
    if is_point { (0.0, 0.0) } else { (width, gain) }
}
