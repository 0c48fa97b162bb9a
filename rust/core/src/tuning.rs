//! The numbers that decide what counts as a source and how large its errors are, each with its origin.
//! Those that only trade speed against rounding stay beside their code.

// Errors of the model.

/// The relative rms of the background's structure on the scale of the PSF, where all of it is Galactic and the photons
/// are too few to measure it. Here and below, the first is for the photons' own estimate, and the second beside a
/// diffuse model. Measured on skies with Planck's dust for gas, and with a model of it that is wrong by 12%.
pub const USUAL_STRUCTURE: [f64; 2] = [0.09, 0.04];
/// The part of that structure which is an error under a point source. Set on those skies.
pub const ERROR_PER_STRUCTURE: [f64; 2] = [0.33, 0.65];
/// The same under a Gaussian. The estimate follows none of it there, and it is the same at every energy,
/// where the weights take it to be partly independent.
pub const ERROR_PER_WIDE_STRUCTURE: f64 = 1.35;
/// The LAT's exposure and PSF leave at least this error.
pub const LEAST_BACKGROUND_ERROR: f64 = 0.01;

/// The random gas of a null sky: its rms on each scale over the measured structure's, and the σ of the logarithm
/// that skews it.
#[derive(Clone, Copy)]
pub struct Gas {
    pub rms: [f32; 4],
    pub skew: f32,
}

/// The estimate has the wider scales already. Gas is filaments and cores, and so more skewed than a model's errors.
/// Its deficits also understate it more. Set on an eighth of such a sky, with no sources.
pub const DRAWN_STRUCTURE: [Gas; 2] =
    [Gas { rms: [2.8, 2.15, 0.0, 0.0], skew: 0.95 }, Gas { rms: [1.6, 1.6, 1.25, 0.0], skew: 0.15 }];
/// How many times its error the background is off at a clump of gas. Set on simulated gas.
pub const CLUMP_FACTOR: f64 = 5.0;
/// Beside a diffuse model, a flux's error allows for this many: the whole structure, at all energies together.
pub const MODELLED_FACTOR: f64 = ERROR_PER_WIDE_STRUCTURE / ERROR_PER_STRUCTURE[1];
/// The error of a neighbour's density over that of the PSF's width: a King profile's peak and wings each change
/// by between one and two times its width.
pub const NEIGHBOUR_ERROR_PER_PSF_ERROR: f64 = 1.6;
/// Above this energy in MeV, the error of the PSF's width grows by so much in a decade. Above 50 GeV, the photons
/// of real blazars lie 15% further out than the sharp types' PSFs say, and 15% nearer than the widest type's.
pub const PSF_ERROR_GROWTH: (f64, f64) = (10_000.0, 0.15);
/// The 95% radius of the error in the LAT's pointing, as 4FGL takes it.
pub const POINTING_R95: f64 = 0.0068_f64.to_radians();
/// A factor on a flare's error ellipse, for its neighbours and the PSF. The LAT team's catalogues use 1.05 to 1.1.
pub const ELLIPSE_MARGIN: f64 = 1.1;

// Telling gas from a source.

/// The Galaxy's spectrum as a log-parabola: an energy in MeV, the index there, and β.
pub const GAS_SPECTRUM: (f64, f64, f64) = (2000.0, 2.55, 0.06);
/// The σ of a clump. Of 0.08°, 0.16° and this, it tells best.
pub const GAS_WIDTH: f64 = 0.32_f64.to_radians();

/// The same from 100 MeV to 30 GeV, where the pions' bump bends it more: a fit to the LAT team's diffuse model.
pub const CLOUD_SPECTRUM: (f64, f64, f64) = (2000.0, 2.4, 0.19);
/// The σ of the clouds that a watch tries against a flare.
pub const CLOUD_WIDTHS: [f64; 3] = [0.12_f64.to_radians(), GAS_WIDTH, 0.7_f64.to_radians()];
/// An excess that a faint cloud fits as well as a flare stays this far below the threshold of TS. This and the next
/// four were set on 50 simulated weeks with Planck's dust for gas, and 150 added flares.
pub const CLOUD_MARGIN: f64 = 17.0;
/// The log-likelihood that a cloud costs for each steradian of its envelope whose light it equals.
pub const CLOUD_COST_PER_AREA: f64 = 550.0;
/// The envelope is the light above that so many degrees along in longitude, plus this fraction of it all.
pub const ENVELOPE_GAPS: [f64; 4] = [-12.0, -6.0, 6.0, 12.0];
pub const LEAST_ENVELOPE: f64 = 0.03;
/// The fraction of its TS that a peak keeps in any case, off the Galactic plane and on it. In a week Orion's cores
/// reach a TS of 450, and those of the plane, which lie under much other gas, 55.
pub const BEYOND_CLOUDS: [f64; 2] = [0.03, 0.5];

/// The terms of ln(odds) that a source is gas.
pub struct GasOdds {
    /// Without and with a diffuse model.
    pub start: [f64; 2],
    /// Times the logarithm of the excess over the structure's rms.
    pub by_strength: f64,
    /// Times the TS that a clump loses against the source.
    pub by_loss: f64,
    /// Times ln TS.
    pub by_ts: f64,
    /// The odds vanish where the structure's variance is less than this fraction of the Poisson noise.
    pub noise: f64,
}

/// A logistic fit to 5,700 rows of a simulated sky of 14 years, with Planck's dust for gas.
pub const GAS_ODDS: GasOdds =
    GasOdds { start: [3.5, 3.0], by_strength: -1.07, by_loss: -0.13, by_ts: -0.58, noise: 0.3 };

// Priors, as (mean, σ).

/// A power law's index: wide enough to hold all of 4FGL, so that it matters only with a handful of photons.
pub const INDEX_PRIOR: (f64, f64) = (2.2, 1.2);
/// A cut-off's exponent. 4FGL-DR4 holds it at this mean, but for its brightest pulsars, which scatter so far.
pub const EXP_INDEX_PRIOR: (f64, f64) = (2.0 / 3.0, 0.2);
/// A log-parabola's β: the median of 4FGL-DR4's faint sources within so many degrees of the Galactic plane.
pub const USUAL_BETA: f64 = 0.24;
pub const GALACTIC_LATITUDE: f64 = 10.0;
/// A known source is measured with priors so many times wider than the model's own. Those must be narrow: noisy
/// indices, carried to low energies, give too many photons on average.
pub const REPORTED_PRIOR_WIDTH: f64 = 2.5;
/// The σ of the logarithm of the background's level in a band. It matters only where a source fills the field.
pub const LEVEL_PRIOR: f64 = 1.0;

// Thresholds of TS.

/// A source enters the model. Noise gives about one such peak in 30 square degrees.
pub const ADMIT_TS: f64 = 14.0;
/// A source would distort the background and hide others, so the first scan looks only for these.
pub const DOMINANT_TS: f64 = 80.0;
/// Below this, a measured source keeps its place and its assumed spectrum, as in the LAT team's light curves.
pub const FITTED_TS: f64 = 4.0;
/// A source is tested for curvature. Fainter ones can hardly show the gain below.
pub const CURVATURE_TS: f64 = 60.0;
/// The likelihood of a position is near enough to a Gaussian for its curvature to give the error.
pub const GAUSSIAN_TS: f64 = 500.0;
/// A source's own photons say more about the PSF's width and the spectrum's details than the model does.
pub const BRIGHT_TS: f64 = 1000.0;
/// A cut-off's exponent is fitted, as in 4FGL-DR4.
pub const EXP_INDEX_TS: f64 = 10_000.0;

// Gains of TS that a richer model needs.

/// Curvature: three standard deviations.
pub const CURVATURE_GAIN: f64 = 9.0;
/// From one curved form to the other, so that noise does not swap them in every round.
pub const FORM_GAIN: f64 = 2.0;
/// An extension. By chance, 0.7% of points reach it.
pub const EXTENSION_GAIN: f64 = 6.0;
/// Two points in place of one Gaussian: by Akaike's rule, twice their three further parameters.
pub const PAIR_GAIN: f64 = 6.0;
/// An extension and a pair must also beat an error of the PSF's width of so many standard deviations.
pub const PSF_SIGMAS: f64 = 2.0;

/// One or two photons can be very unlikely without being a source.
pub const LEAST_PHOTONS: f64 = 2.3;

// What a search keeps apart.

/// A source stays in the model at this fraction of the TS that admits one.
pub const STAY_FRACTION: f64 = 0.85;
/// Points this near each other may be pieces of an extended source.
pub const PIECE_GAP: f64 = 0.4_f64.to_radians();
/// Three or more seldom meet by chance. They are one source if a round Gaussian keeps this fraction of their TS, as
/// it does of a filament that is three times as long as wide.
pub const FILAMENT_FRACTION: f64 = 0.75;
/// Extended sources that overlap are pieces of one, unless their widths differ by this factor.
pub const OTHER_SCALE: f64 = 3.0;

// Flares and light curves.

/// Peaks are at one place if they lie within so many times their joint 95% radius, or within this angle.
pub const SAME_ERRORS: f64 = 1.5;
pub const SAME_PLACE: f64 = 0.1_f64.to_radians();
/// A flare's wings are taken this much brighter than fitted, for what the PSF and a power law miss.
pub const WING_MARGIN: f64 = 1.25;
/// Two peaks are one flare unless the time between them rejects this fraction of the fainter one's flux,
/// by this much in log-likelihood.
pub const LULL: (f64, f64) = (0.3, 2.0);
/// The gain in TS that makes a flare extended. A point loses much by so wide a shape.
pub const FLARE_EXTENSION_GAIN: f64 = 4.0;
/// A source of the model follows its light curve if its variability index is so many σ above chance.
pub const VARIABLE_SIGMAS: f64 = 5.0;
/// The fraction of a block's penalty that the fit of the source must gain as well.
pub const BLOCK_CONFIRMATION: f64 = 0.7;
/// A watch leaves so many σ of each excess to the background: half of what it lists. With none, the two would be
/// fitted as if the flare were certain, and its TS would be a tenth too high; with all, as much too low.
pub const SHARED_SIGMAS: f64 = 2.7;
/// The photons of other times may outnumber the steady model by so many σ before it is corrected.
pub const EXCESS_SIGMAS: f64 = 2.0;

// Errors of the exposure in time.

/// The response's own error from one span of time to the next.
pub const CALIBRATION_ERROR: f64 = 0.02;
/// The fraction of a source's photons that pass for the background's, through the errors of the PSF.
pub const STRAY_FRACTION: f64 = 0.01;
/// At the rim of the field of view, a fraction is as doubtful as it changes over this angle.
pub const RIM: f64 = 0.75_f64.to_radians();
/// How far a slice's true fraction may lie from that of a wide region's photons, and from a surface fitted to them.
pub const WIDE_ERROR: f64 = 0.3;
pub const SURFACE_ERROR: f64 = 0.03;
/// Where sources give more than this fraction of the weighted photons, those follow the sources, not the exposure.
pub const MOST_LEAK: f64 = 0.2;
/// So many photons, expected from the good time and all absent, mean that the direction was not observed.
pub const UNSEEN_PHOTONS: f64 = 7.0;
