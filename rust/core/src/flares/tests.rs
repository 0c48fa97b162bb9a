//! The parts of the search that need no sky, each against a plain calculation or a known answer.

use std::sync::Arc;

use fastrand::Rng;

use super::blocks::{Cell, partition, penalty};
use super::chance::Chance;
use super::curves::error_towards;
use super::exposure::{Exposure, Fraction};
use super::interval::Series;
use super::timeline::{GoodTime, Slices, Timeline};
use super::{Baseline, Window};
use crate::likelihood::AmplitudeProfile;
use crate::livetime::{Acceptance, History, Pointing};
use crate::sphere::{Vector, dot, lonlat_to_vector};

fn poisson(rng: &mut Rng, mean: f64) -> f64 {
    let mut left = mean;
    let mut count = 0.0;
    loop {
        left += (1.0 - rng.f64()).ln();
        if left < 0.0 {
            return count;
        }
        count += 1.0;
    }
}

fn timeline(edges: &[f64], gti: &[[f64; 2]]) -> Timeline {
    Timeline::new(edges, Slices::Pairs, Arc::new(GoodTime::new(gti).unwrap())).unwrap()
}

#[test]
fn times_fall_in_their_bins_whether_or_not_those_are_even() {
    let mut rng = Rng::with_seed(1);
    for edges in [vec![10.0, 12.0, 14.0, 16.0, 18.0], vec![10.0, 10.1, 15.0, 15.5, 18.0]] {
        let timeline = timeline(&edges, &[[10.0, 18.0]]);
        for time in (0..200).map(|_| 9.0 + 10.0 * rng.f64()).chain(edges.clone()) {
            let passed = edges[1..4].iter().filter(|&&edge| edge <= time).count();
            assert_eq!(timeline.bin(time), passed, "{time} in {edges:?}");
        }
    }
}

#[test]
fn gaps_hold_no_good_time_and_bad_edges_are_refused() {
    let line = timeline(&[0.0, 2.0, 4.0, 6.0, 8.0], &[[0.0, 1.0], [5.0, 8.0]]);
    assert_eq!([0, 1, 2, 3].map(|bin| line.good(&(bin..bin + 1))), [0.25, 0.0, 0.25, 0.5]);
    assert_eq!((line.slice_count(), line.span(&line.slice(2))), (3, [4.0, 8.0]));
    assert!(Timeline::new(&[0.0, 0.0], Slices::Pairs, line.good_time.clone()).is_err());
    assert!(Timeline::new(&[0.0, 1.0], Slices::Listed(vec![0..1, 0..2]), line.good_time.clone()).is_err());
    assert!(GoodTime::new(&[[3.0, 4.0], [1.0, 2.0]]).is_err());
}

/// The log-likelihood with the exposure's factor written out, at that factor's best value on a fine grid.
fn plain_log_l(ratios: &[f32], amplitude: f64, expected: f64, background: f64, strength: f64) -> f64 {
    let at = |scale: f64| {
        let photons: f64 = ratios.iter().map(|&t| (scale * (1.0 + amplitude * f64::from(t))).ln()).sum();
        photons - scale * (background + amplitude * expected) + strength * (scale.ln() - scale)
    };
    (1..4000).map(|k| at(f64::from(k) * 1e-3)).fold(f64::MIN, f64::max)
}

#[test]
fn the_amplitude_and_its_limit_follow_the_likelihood_with_a_free_exposure() {
    let mut rng = Rng::with_seed(2);
    let ratios: Vec<f32> = (0..50).map(|_| 3.0 * rng.f32().powi(6)).collect();
    for strength in [2.0, 30.0, 1000.0] {
        let profile = (Fraction { value: 0.5, strength }).profile(&ratios, 16.0, 80.0);
        let plain = |a: f64| {
            plain_log_l(&ratios, a, 8.0, 40.0, strength) - plain_log_l(&ratios, 0.0, 8.0, 40.0, strength)
        };
        let best = profile.best();
        assert!(best.log_l > 2.0 && (best.log_l - plain(best.amplitude)).abs() < 0.01, "{best:?}");
        assert!(plain(0.95 * best.amplitude).max(plain(1.05 * best.amplitude)) < plain(best.amplitude));
        // The limit's prior has one more power of the exposure's factor, as one more photon of no weight would give.
        let (limit, more) =
            (profile.upper_limit(&best, profile.error(&best)), [&ratios[..], &[0.0]].concat());
        let density = |a: f64| {
            plain_log_l(&more, a, 8.0, 40.0, strength) - plain_log_l(&more, 0.0, 8.0, 40.0, strength)
        };
        let integral =
            |steps: u8| (0..steps).map(|k| density(limit * (f64::from(k) + 0.5) / 40.0).exp()).sum::<f64>();
        assert!((integral(40) / integral(240) - 0.95).abs() < 0.005, "{strength}");
    }
}

#[test]
fn no_photons_give_a_limit_of_three() {
    let profile = Fraction::exact(0.5).profile(&[], 4.0, 1.0);
    let best = profile.best();
    assert_eq!((best.amplitude, best.log_l), (0.0, 0.0));
    assert!((2.0 * profile.upper_limit(&best, profile.error(&best)) - 2.996).abs() < 0.02);
    assert!(Fraction::NONE.profile(&[1.0], 4.0, 1.0).upper_limit(&best, 1.0).is_nan());
}

#[test]
fn the_errors_of_pure_counts_are_those_of_poissons_likelihood() {
    // Where n·ln(a/n) − a + n = −0.5.
    for (photons, wanted) in
        [(0, [0.0, 0.5]), (1, [0.698, 1.358]), (4, [1.682, 2.346]), (100, [9.669, 10.336])]
    {
        let ratios = vec![1e6; photons];
        let profile = Fraction::exact(1.0).profile(&ratios, 1.0, 0.0);
        let best = profile.best();
        let found = [-1.0, 1.0].map(|side| error_towards(side, &profile, &best, profile.error(&best)));
        assert!((0..2).all(|k| (found[k] - wanted[k]).abs() <= 0.015 * wanted[k]), "{photons}: {found:?}");
    }
}

#[test]
fn a_bright_source_is_no_flare_by_an_error_of_the_exposure() {
    // All 1,150 photons are the steady source's, and 1,000 were expected.
    let ratios = vec![1e-3; 1150];
    let ts = |fraction: Fraction| 2.0 * fraction.profile(&ratios, 1.0, 1000.0).best().log_l;
    assert!(ts(Fraction::exact(1.0)) > 20.0);
    assert!(ts(Fraction { value: 1.0, strength: 100.0 }) < 2.5);
}

#[test]
fn a_common_amplitude_is_that_of_the_photons_together() {
    let ratios: Vec<f32> = (0..60).map(|k| 0.02 * k as f32).collect();
    let whole = Fraction::exact(1.0).profile(&ratios, 10.0, 0.0).best();
    let parts = [&ratios[..20], &ratios[20..]].map(|part| Fraction::exact(0.5).profile(part, 10.0, 0.0));
    let (amplitude, log_l) = AmplitudeProfile::common(&parts, 0.3);
    assert!((amplitude / whole.amplitude - 1.0).abs() < 0.03 && (log_l - whole.log_l).abs() < 0.02);
}

#[test]
fn blocks_find_a_step_and_seldom_split_a_steady_rate() {
    let mut rng = Rng::with_seed(3);
    let mut draw = |rate: &dyn Fn(usize) -> f64| -> Vec<Cell> {
        let exposure = |k: usize| [0.0, 4.0, 12.0][k % 3];
        (0..120).map(|k| [poisson(&mut rng, rate(k) * exposure(k)), exposure(k)]).collect()
    };
    let split = |cells: Vec<Cell>| partition(&cells, penalty(&cells, 0.05));
    let blocks = split(draw(&|k| if (41..71).contains(&k) { 4.0 } else { 1.0 }));
    assert_eq!(blocks, [0..41, 41..71, 71..120]);
    let false_alarms = (0..400).filter(|_| split(draw(&|_| 1.0)).len() > 1).count();
    assert!((4..=40).contains(&false_alarms), "{false_alarms} of 400");
}

#[test]
fn a_short_burst_is_cut_out_of_a_long_slice() {
    let mut rng = Rng::with_seed(4);
    let mut photons: Vec<(f64, f32)> =
        (0..200).map(|_| (1000.0 * rng.f64(), 0.02 * rng.f32().powi(4))).collect();
    photons.extend((0..30).map(|k| (400.2 + f64::from(k) / 3.0, 0.01)));
    photons.sort_by(|a, b| a.0.total_cmp(&b.0));
    let times: Vec<f64> =
        [0.0].into_iter().chain(photons.iter().map(|photon| photon.0)).chain([1000.0]).collect();
    let clock: Vec<f64> = times.iter().map(|time| time / 1000.0).collect();
    let ratios: Vec<f32> = photons.iter().map(|photon| 30.0 * photon.1).collect();
    let [start, stop] =
        Series { times: &times, clock: &clock, ratios: &ratios, expected: 25.0 }.best(1.0).unwrap();
    assert!((start - 400.0).abs() < 2.0 && (stop - 410.0).abs() < 2.0, "{start} to {stop}");
    assert!(
        Series { times: &[0.0, 1.0], clock: &[0.0, 1.0], ratios: &[], expected: 1.0 }.best(1.0).is_none()
    );
}

#[test]
fn the_threshold_is_where_so_many_chance_peaks_are_left() {
    let chance = Chance { ts: 20.0, peaks: 30.0 };
    let ts = chance.threshold(0.05);
    assert!((30.0 * (ts / 20.0).sqrt() * (10.0 - ts / 2.0).exp() - 0.05).abs() < 1e-6);
}

#[test]
fn the_spacecraft_gives_each_span_its_fraction_of_the_exposure() {
    // The axis circles the equator once in 360 rows, and the Earth hides the sky behind it.
    let spans: Vec<[f64; 2]> = (0..1000).map(|k| [30.0 * f64::from(k), 30.0 * f64::from(k + 1)]).collect();
    let axis: Vec<Vector> = (0..1000).map(|k| lonlat_to_vector(k.into(), 0.0)).collect();
    let zenith: Vec<Vector> = (0..1000).map(|k| lonlat_to_vector(f64::from(k) + 50.0, 0.0)).collect();
    let column =
        |first: f64, step: f64| -> Vec<f64> { (0..1000).map(|k| first + step * f64::from(k)).collect() };
    let pointing = Pointing {
        start: &column(0.0, 30.0),
        stop: &column(30.0, 30.0),
        livetime: &[27.0; 1000],
        axis: [&column(0.0, 1.0), &[0.0; 1000]],
        zenith: [&column(50.0, 1.0), &[0.0; 1000]],
        passes: &[true; 1000],
    };
    // The good time starts and stops within rows, and has a gap inside one.
    let good = [[10.0, 2705.0], [2725.0, 29990.0]];
    let acceptance = Acceptance::new(&[[0.0, 0.0], [0.0, 0.8]], 0.2, 0.0).unwrap();
    let history = Arc::new(History::new(&pointing, &good, acceptance).unwrap());
    let edges: Vec<f64> = (0..=30).map(|k| 1000.0 * f64::from(k)).collect();
    let window = Window {
        timeline: timeline(&edges, &good),
        exposure: Exposure::Spacecraft(history),
        baseline: Baseline::Mean,
    };
    let plain = |v: Vector, start: f64, stop: f64| -> f64 {
        let seconds = |k: usize| -> f64 {
            let [from, to] = [spans[k][0].max(start), spans[k][1].min(stop)];
            good.iter().map(|good| (good[1].min(to) - good[0].max(from)).max(0.0)).sum()
        };
        (0..1000)
            .filter(|&k| dot(v, zenith[k]) > 0.0)
            .map(|k| seconds(k) * (dot(v, axis[k]) - 0.2).max(0.0))
            .sum()
    };
    let (centre, beside) = (lonlat_to_vector(100.0, 20.0), lonlat_to_vector(101.5, 21.0));
    let local = window.around(centre);
    for bin in 0..30 {
        let wanted = plain(beside, edges[bin], edges[bin + 1]) / plain(beside, 0.0, 3e4);
        assert!((local.fraction_at(&(bin..bin + 1), beside).value - wanted).abs() < 0.002, "bin {bin}");
    }
    assert_eq!(local.fraction(&(7..8)).value, 0.0);
    for span @ [start, stop] in [[2510.0, 2995.0], [2700.0, 2727.0]] {
        let wanted = plain(centre, start, stop) / plain(centre, 0.0, 3e4);
        assert!((local.between(span).value / wanted - 1.0).abs() < 0.01);
    }
}
