use fastrand::Rng;
use fermifast_core::channels::Channels;
use fermifast_core::coverage::Region;
use fermifast_core::deep::Plan;
use fermifast_core::fitting::Measurement;
use fermifast_core::model::Model;
use fermifast_core::simd::Level;
use fermifast_core::sphere::{chord, lonlat_to_vector};
use fermifast_core::task::Task;

use crate::skies::{Drawn, cone, fastest, psf, run_on};

/// RA, Dec, index and photons, brightest first. The second lies in the wings of the first.
const SOURCES: [(f64, f64, f64, usize); 3] =
    [(30.0, 10.0, 2.2, 3000), (30.7, 10.0, 2.0, 400), (27.0, 8.0, 1.8, 90)];

fn search(threads: usize, level: Level) -> Vec<Measurement> {
    let (psf, centre) = (psf(), lonlat_to_vector(30.0, 10.0));
    let (mut rng, mut drawn, coverage) = (Rng::with_seed(1), Drawn::default(), cone(centre, 7.0));
    drawn.background(&mut rng, centre, 7.0, 30_000);
    for (ra, dec, index, count) in SOURCES {
        drawn.source(&mut rng, &psf, lonlat_to_vector(ra, dec), index, count);
    }
    drawn.0.retain(|photon| coverage.contains(photon.0));
    let indexed = drawn.indexed(&psf);
    run_on(threads, level, || {
        let (sky, task) = (indexed.sky(&psf, None), Task::default());
        let channels = Channels::new(&psf, 1e3, 1e5, 16, &[1.0, 1.0, 0.0].repeat(16)).unwrap();
        let mut model = Model::new(&sky, &[&indexed.energy], channels, coverage.clone(), coverage).unwrap();
        let plan = Plan { region: Region::all_sky(), depth: 10, min_ts: 25.0, extra_rounds: 0 };
        model.search(&sky, &plan, &task).unwrap();
        model.measure(&sky, 25.0, 0, &task).unwrap()
    })
}

#[test]
fn each_level_finds_the_sources_and_nothing_else() {
    let first = search(1, fastest());
    for level in Level::available() {
        let found = search(2, level);
        assert_eq!(found.len(), SOURCES.len(), "{level:?}");
        for ((one, other), (ra, dec, index, count)) in found.iter().zip(&first).zip(SOURCES) {
            let photons = f64::from(one.source.footprint.counts.iter().sum::<f32>()) / count as f64;
            assert!(
                chord(one.source.parameters.position, lonlat_to_vector(ra, dec)) < 1.5 * one.ellipse.major
            );
            assert!(
                (one.power_law.0 - index).abs() < 3.5 * one.power_law.1,
                "{level:?}: {:?}",
                one.power_law
            );
            assert!((photons - 1.0).abs() < 4.0 * one.covariance[0][0].sqrt(), "{level:?}: {photons}");
            assert!((one.source.ts / other.source.ts - 1.0).abs() < 5e-3, "{level:?}");
        }
    }
}

#[test]
fn threads_do_not_change_a_bit() {
    let fits = |threads| {
        search(threads, fastest())
            .iter()
            .map(|one| (one.source.parameters, one.source.ts))
            .collect::<Vec<_>>()
    };
    assert_eq!(fits(1), fits(3));
}
