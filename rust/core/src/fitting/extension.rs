//! Whether a source is a point, an extended source, or two points.

use super::Patch;
use crate::index::Sky;
use crate::likelihood::{Fitted, WIDENING};
use crate::model::Model;
use crate::optimise::invert;
use crate::source::spectrum::NORM;
use crate::source::{Footprint, Freedom, Parameters, Shape, Source, freedom_of};
use crate::sphere::{Tangent, chord};
use crate::tuning::{EXTENSION_GAIN, FILAMENT_FRACTION, PAIR_GAIN, PSF_SIGMAS};

/// The Gaussian widths from which a fit starts, in degrees, in sets that share their photons.
const WIDTHS: [&[f64]; 3] =
    [&[0.03, 0.05, 0.08, 0.13, 0.2, 0.3], &[0.2, 0.3, 0.45, 0.7, 1.0], &[0.7, 1.0, 1.4, WIDEST]];
const WIDEST: f64 = 2.0;
/// Widths under this fraction of the resolution cannot be told from an error of the PSF.
const LEAST_WIDTH: f64 = 0.4;
/// The step in ln σ of the parabola through a width's likelihood.
const WIDTH_STEP: f64 = 0.15;
/// A width that would change by fewer standard deviations stays as it is.
const SAME_WIDTH: f64 = 0.3;

/// Two points can pass for a Gaussian of up to so many times the resolution. Wider pairs are found one by one.
const WIDEST_PAIR: f64 = 7.0;
/// A pair's first fit ends within this fraction of its last one's log-likelihood, or within so much.
const PAIR_SHORTFALL: (f64, f64) = (0.05, 2.0);

pub enum Verdict {
    /// With the gain in TS from the best extension.
    Single(Parameters, f64),
    Pair(Box<[Source; 2]>),
}

/// The likelihood of ln σ about a Gaussian's present width, with the norm free.
pub(super) struct WidthProfile {
    /// To its maximum.
    step: f64,
    /// Infinite where it has no maximum.
    pub error: f64,
    /// The derivative of ln(norm) by ln σ.
    pub norm_slope: f64,
}

impl Patch {
    /// The gain in TS from an extension of the gathered point, if that is plainly too little for a closer look.
    pub fn slight_extension(&mut self, model: &Model, point: &Parameters) -> Option<f64> {
        let least = LEAST_WIDTH * model.channels.resolution(point);
        let (_, point_log_l) = self.likelihood.rescaled(&model.channels, point, 1.0);
        let best = self.best_width(model, &Parameters { widening: 0.0, ..*point }, WIDTHS[0], least);
        self.set_shape(model, Shape::Point);
        let (wide, log_l) = best?;
        (!is_promising(point, &wide, log_l - point_log_l, least))
            .then(|| 2.0 * (log_l - point_log_l).max(0.0))
    }

    /// Fit the width of the gathered Gaussian again.
    pub fn resized(&mut self, model: &Model, source: &Parameters) -> Parameters {
        let least = LEAST_WIDTH * model.channels.resolution(&Parameters { shape: Shape::Point, ..*source });
        let limits = [least.min(source.shape.width()), WIDEST.to_radians()];
        self.fit_gaussian(model, source, freedom_of(source, None), limits, source.shape).parameters
    }

    /// Examine a fitted source that is not a known one. Each of a pair must reach `least_ts`. The patch is left on
    /// other photons.
    pub fn examine(
        &mut self,
        sky: &Sky,
        model: &Model,
        source: &Parameters,
        held: Option<&Footprint>,
        least_ts: f64,
    ) -> Verdict {
        let (channels, freedom) = (&model.channels, freedom_of(source, None));
        let mut point = Parameters { shape: Shape::Point, ..*source };
        let (least, wide_freedom) =
            (LEAST_WIDTH * channels.resolution(&point), Freedom { widening: false, ..freedom });
        let (mut wide, mut gain, mut wide_log_l, mut psf_gain) = (point, 0.0, 0.0, 0.0);
        for (set, widths) in WIDTHS.into_iter().enumerate() {
            let widest = widths[widths.len() - 1].to_radians();
            if source.shape.width() > widest && set + 1 < WIDTHS.len() {
                continue;
            }
            self.gather(sky, model, &point, held, 1.7 * widest);
            let mut point_log_l;
            (point, point_log_l) = self.likelihood.rescaled(channels, &point, 1.0);
            let start =
                if wide.shape == Shape::Point { Parameters { widening: 0.0, ..*source } } else { wide };
            let Some((best, log_l)) = self.best_width(model, &start, widths, least) else { continue };
            wide_log_l = log_l;
            if is_promising(source, &best, log_l - point_log_l, least) {
                let fitted = self.fit_gaussian(model, &best, wide_freedom, [least, widest], source.shape);
                self.set_shape(model, Shape::Point);
                let as_point = self.likelihood.fit(channels, &point, freedom);
                (point, point_log_l, wide, wide_log_l) =
                    (as_point.parameters, as_point.log_l, fitted.parameters, fitted.log_l);
                psf_gain = gain_from_psf_error(model, &as_point);
            }
            gain = (2.0 * (wide_log_l - point_log_l)).max(0.0);
            if wide.shape.width() < 0.85 * widest {
                break;
            }
        }
        if gain < EXTENSION_GAIN + psf_gain {
            return Verdict::Single(point, gain);
        }
        let may_be_pair = wide.shape.width() < WIDEST_PAIR * channels.resolution(&point);
        match may_be_pair.then(|| self.best_pair(model, &wide, wide_log_l)).flatten() {
            Some((pair, log_l))
                if 2.0 * (log_l - wide_log_l) > PAIR_GAIN && pair.iter().all(|one| one.ts > least_ts) =>
            {
                Verdict::Pair(Box::new(pair))
            }
            _ => Verdict::Single(wide, gain),
        }
    }

    /// One Gaussian in place of several points of the model, if it does about as well.
    pub fn joined(&mut self, sky: &Sky, model: &Model, pieces: &[&Source]) -> Option<Source> {
        let (channels, first) = (&model.channels, pieces[0]);
        let (tangent, photons) =
            (Tangent::at(first.parameters.position), pieces.iter().map(|one| one.photons).sum::<f64>());
        let mean = |axis: usize| {
            pieces.iter().map(|one| one.photons * tangent.project(one.parameters.position)[axis]).sum::<f64>()
                / photons
        };
        let point = Parameters::point(
            tangent.moved(mean(0), mean(1)),
            first.parameters.spectrum.times(photons / first.photons),
        );
        let furthest =
            pieces.iter().map(|one| chord(one.parameters.position, point.position)).fold(0.0, f64::max);
        self.gather(sky, model, &point, None, 3.0 * furthest);
        let mut apart = 0.0;
        for piece in pieces {
            model.add_density(&self.likelihood.points, &piece.footprint, -1.0, &mut self.others);
            self.set_rival(model, None);
            apart += self.likelihood.profile(channels, &piece.parameters).log_l(1.0);
        }
        let freedom = freedom_of(&point, None);
        let as_point = self.likelihood.fit(channels, &point, freedom);
        let least = LEAST_WIDTH * channels.resolution(&point);
        let (start, _) = self.best_width(model, &point, WIDTHS[0], least)?;
        let wide =
            self.fit_gaussian(model, &start, freedom, [least, least.max(2.0 * furthest)], Shape::Point);
        let (gain, loss) = (wide.ts() - as_point.ts(), 2.0 * (apart - wide.log_l));
        let allowed = if pieces.len() > 2 { 2.0 * apart * (1.0 - FILAMENT_FRACTION) } else { PAIR_GAIN };
        (gain > EXTENSION_GAIN && loss < allowed)
            .then(|| Source { ts_extension: Some(gain), ..self.source(model, &wide, None) })
    }

    /// Climb through the widths with only the norm free.
    fn best_width(
        &mut self,
        model: &Model,
        start: &Parameters,
        widths: &[f64],
        least: f64,
    ) -> Option<(Parameters, f64)> {
        let mut best: Option<(Parameters, f64)> = None;
        for width in widths.iter().map(|width| width.to_radians()).filter(|&width| width >= least) {
            let trial = self.with_width(model, &best.map_or(*start, |best| best.0), width);
            match best {
                Some((_, log_l)) if trial.1 < log_l - 0.5 => break,
                Some((_, log_l)) if trial.1 < log_l => {}
                _ => best = Some(trial),
            }
        }
        best
    }

    /// The source as a Gaussian of this σ with the best norm, and its log-likelihood.
    fn with_width(&mut self, model: &Model, source: &Parameters, width: f64) -> (Parameters, f64) {
        let shape = Shape::Gaussian(width);
        self.set_shape(model, shape);
        self.likelihood.rescaled(&model.channels, &Parameters { shape, ..*source }, 1.0)
    }

    /// The patch is left with the source's own shape.
    pub(super) fn width_profile(&mut self, model: &Model, source: &Parameters) -> WidthProfile {
        let [below, above, here] = [-WIDTH_STEP, WIDTH_STEP, 0.0]
            .map(|step| self.with_width(model, source, source.shape.width() * step.exp()));
        let slope = (above.1 - below.1) / (2.0 * WIDTH_STEP);
        let curvature = ((2.0 * here.1 - above.1 - below.1) / (WIDTH_STEP * WIDTH_STEP)).max(0.0);
        WidthProfile {
            step: (slope / curvature.max(1e-9)).clamp(-2.0 * WIDTH_STEP, 2.0 * WIDTH_STEP),
            error: curvature.sqrt().recip(),
            norm_slope: (above.0.spectrum.ln_norm - below.0.spectrum.ln_norm) / (2.0 * WIDTH_STEP),
        }
    }

    /// Fit a Gaussian with its width free between two limits. It keeps an earlier shape that is as good.
    fn fit_gaussian(
        &mut self,
        model: &Model,
        start: &Parameters,
        freedom: Freedom,
        [least, most]: [f64; 2],
        earlier: Shape,
    ) -> Fitted {
        self.set_shape(model, start.shape);
        let mut fitted = self.likelihood.fit(&model.channels, start, freedom);
        for _ in 0..3 {
            let (now, profile) =
                (fitted.parameters.shape.width(), self.width_profile(model, &fitted.parameters));
            let best = (now * profile.step.exp()).clamp(least, most);
            let is_as_good =
                |width: f64| (width / best).ln().abs() < (SAME_WIDTH * profile.error).clamp(0.01, WIDTH_STEP);
            let width = [earlier.width(), now].into_iter().find(|&width| is_as_good(width)).unwrap_or(best);
            if width == now {
                break;
            }
            let (start, _) = self.with_width(model, &fitted.parameters, width);
            fitted = self.likelihood.fit(&model.channels, &start, freedom);
        }
        fitted
    }

    /// Two points in place of an extended source, and their joint log-likelihood, unless that is plainly the less.
    fn best_pair(&mut self, model: &Model, wide: &Parameters, wide_log_l: f64) -> Option<([Source; 2], f64)> {
        self.set_shape(model, Shape::Point);
        let (tangent, width) = (Tangent::at(wide.position), wide.shape.width());
        let across = |turn: u8| {
            let (sin, cos) = (f64::from(turn) * std::f64::consts::FRAC_PI_3).sin_cos();
            [1.3, -1.3].map(|side| {
                Parameters::point(
                    tangent.moved(side * width * sin, side * width * cos),
                    wide.spectrum.times(0.45),
                )
            })
        };
        let trials = [0, 1, 2].map(|turn| self.alternate(model, across(turn), 1));
        let (start, first_log_l) = trials.into_iter().max_by(|a, b| a.1.total_cmp(&b.1))?;
        if wide_log_l - first_log_l > PAIR_SHORTFALL.1.max(PAIR_SHORTFALL.0 * wide_log_l) {
            return None;
        }
        let (pair, log_l) = self.alternate(model, start.map(|one| one.parameters), 4);
        let sources = [0, 1].map(|k| {
            self.set_rival(model, Some(&whole(model, &pair[1 - k].parameters)));
            self.source(model, &pair[k], None)
        });
        Some((sources, log_l))
    }

    /// Fit each of two sources against the other, in turns.
    fn alternate(&mut self, model: &Model, mut pair: [Parameters; 2], turns: usize) -> ([Fitted; 2], f64) {
        let mut turn = |patch: &mut Self| {
            [0, 1].map(|k| {
                patch.set_rival(model, Some(&whole(model, &pair[1 - k])));
                let fitted = patch.likelihood.fit(&model.channels, &pair[k], freedom_of(&pair[k], None));
                pair[k] = fitted.parameters;
                fitted
            })
        };
        let fitted = (1..turns).fold(turn(self), |_, _| turn(self));
        self.set_rival(model, None);
        let first_alone = self.likelihood.profile(&model.channels, &fitted[0].parameters).log_l(1.0);
        (fitted, first_alone + fitted[1].log_l)
    }
}

/// Whether a width that gains so much with only the norm free is worth a whole fit. A bright point's own widening
/// takes up some of the gain.
fn is_promising(source: &Parameters, wide: &Parameters, gain: f64, least: f64) -> bool {
    gain > EXTENSION_GAIN / 8.0 || (source.widening > 0.0 && wide.shape.width() > 2.0 * least)
}

/// The TS that a point would lose if the PSF's width were wrong by [`PSF_SIGMAS`] of its errors. An extension, and
/// so a split, must gain more.
fn gain_from_psf_error(model: &Model, point: &Fitted) -> f64 {
    let error = model.channels.psf_error;
    let errors = invert(&point.maximum.here.information, std::array::from_fn(|k| k == NORM || k == WIDENING));
    // The information includes the prior's.
    errors.map_or(0.0, |errors| {
        (PSF_SIGMAS * error).powi(2) * (errors[WIDENING][WIDENING].recip() - error.powi(-2)).max(0.0)
    })
}

/// A source with all its wings.
fn whole(model: &Model, parameters: &Parameters) -> Footprint {
    Footprint { parameters: *parameters, counts: model.channels.counts(parameters), wings: f32::MAX.sqrt() }
}
