//! Fitting one source in full: following it if it moves, and giving it the spectrum that its photons need.

use super::Patch;
use crate::index::Sky;
use crate::likelihood::Fitted;
use crate::model::Model;
use crate::optimise::invert;
use crate::source::spectrum::{BETA, EXP_INDEX, INDEX, NORM};
use crate::source::{Footprint, Freedom, Known, Parameters, Shape, Spectrum, freedom_of};
use crate::sphere::chord;
use crate::tuning::{BRIGHT_TS, CURVATURE_GAIN, CURVATURE_TS, EXP_INDEX_PRIOR, EXP_INDEX_TS, FORM_GAIN};

/// How often a fit that moves gathers its photons again.
const ANCHORS: usize = 4;
/// A curvature that the information matrix puts so many times above the gain it needs is not tested again.
const PLAINLY_CURVED: f64 = 4.0;

impl Patch {
    /// Fit a source whose photons are gathered. `held` is what they hold of it.
    pub fn settle(
        &mut self,
        sky: &Sky,
        model: &Model,
        start: &Parameters,
        held: Option<&Footprint>,
        known: Option<&Known>,
    ) -> Fitted {
        let channels = &model.channels;
        let mut fitted = self.likelihood.fit(channels, start, freedom_of(start, known));
        for _ in 1..ANCHORS {
            let now = fitted.parameters;
            if chord(now.position, self.likelihood.points.ball.centre) < channels.resolution(&now) {
                break;
            }
            self.gather(sky, model, &now, held, 0.0);
            fitted = self.likelihood.fit(channels, &now, fitted.freedom);
        }
        if known.is_none_or(|known| known.chooses_form) {
            fitted = self.best_form(model, fitted);
        }
        let may_widen = fitted.parameters.shape == Shape::Point
            && fitted.freedom.spectrum[NORM].is_free()
            && known.is_none_or(|known| !known.is_blended);
        if fitted.ts() > BRIGHT_TS && may_widen && !fitted.freedom.widening {
            fitted = self.likelihood.fit(
                channels,
                &fitted.parameters,
                Freedom { widening: true, ..fitted.freedom },
            );
        }
        fitted
    }

    /// The best of a power law, a log-parabola and a cut-off.
    pub(super) fn best_form(&self, model: &Model, fitted: Fitted) -> Fitted {
        if fitted.ts() < CURVATURE_TS {
            return fitted;
        }
        // The forms agree best about the energy at which the norm is best known.
        let refit = |from: &Fitted, change: &dyn Fn(Spectrum) -> Spectrum, is_curved: bool| {
            let (spectrum, information) = (from.parameters.spectrum, &from.maximum.here.information);
            let spectrum =
                change(spectrum.about(spectrum.pivot - information[NORM][INDEX] / information[NORM][NORM]));
            self.likelihood.fit(
                &model.channels,
                &Parameters { spectrum, ..from.parameters },
                from.freedom.with_curvature(is_curved),
            )
        };
        let was_curved = fitted.parameters.spectrum.is_curved();
        let mut curved = if was_curved { fitted } else { refit(&fitted, &|spectrum| spectrum, true) };
        let now = curved.parameters.spectrum;
        if now.beta > 0.0 && (was_curved || curved.ts() - fitted.ts() > CURVATURE_GAIN / 2.0) {
            let exp_index = if now.is_cut_off() { 0.0 } else { EXP_INDEX_PRIOR.0 };
            let other = refit(
                &curved,
                &|spectrum| Spectrum { exp_index, beta: spectrum.beta.min(2.0), ..spectrum },
                true,
            );
            curved = if other.ts() > curved.ts() + FORM_GAIN { other } else { curved };
        }
        if curved.ts() > EXP_INDEX_TS
            && curved.parameters.spectrum.is_cut_off()
            && !curved.freedom.spectrum[EXP_INDEX].is_free()
        {
            curved =
                self.likelihood.fit(&model.channels, &curved.parameters, curved.freedom.with_exp_index());
        }
        let errors = invert(&curved.maximum.here.information, std::array::from_fn(|k| k <= BETA));
        let rough_gain =
            errors.map_or(0.0, |errors| curved.parameters.spectrum.beta.powi(2) / errors[BETA][BETA]);
        if was_curved && rough_gain > PLAINLY_CURVED * CURVATURE_GAIN {
            return curved;
        }
        let straight = |spectrum: Spectrum| Spectrum {
            beta: 0.0,
            exp_index: 0.0,
            index: spectrum.index.clamp(0.0, 6.0),
            ..spectrum
        };
        let power_law = if was_curved { refit(&curved, &straight, false) } else { fitted };
        if curved.ts() - power_law.ts() > CURVATURE_GAIN { curved } else { power_law }
    }
}
