use fastrand::Rng;
use fermifast_core::coverage::Region;
use fermifast_core::error::Error;
use fermifast_core::flat::{Flat, Statistics, exact};
use fermifast_core::index::Sky;
use fermifast_core::psf::Psf;
use fermifast_core::scan::{Grid, Tile};
use fermifast_core::simd::Level;
use fermifast_core::sphere::{Vector, chord, lonlat_to_vector};
use fermifast_core::task::Task;

use crate::skies::{Drawn, Indexed, cone, fastest, psf, run_on};

fn centre() -> Vector {
    lonlat_to_vector(0.3, 1.0)
}

/// A background with a bright and a faint source, a hole, and a few photons of junk cells.
fn field(psf: &Psf, background: usize) -> Indexed {
    let (mut rng, mut drawn) = (Rng::with_seed(background as u64), Drawn::default());
    drawn.background(&mut rng, centre(), 7.0, background);
    drawn.0.retain(|photon| chord(photon.0, lonlat_to_vector(359.0, 0.0)) > 0.01);
    drawn.0.iter_mut().take(2).for_each(|photon| photon.1 = 30.0);
    drawn.source(&mut rng, psf, centre(), 2.0, 400);
    drawn.source(&mut rng, psf, lonlat_to_vector(1.5, -0.5), 2.4, 40);
    drawn.indexed(psf)
}

fn grid() -> Grid {
    Grid::over(7, &cone(centre(), 2.0), &Region::all_sky(), 0.0)
}

fn scan(sky: &Sky) -> Vec<Statistics> {
    Flat::new(sky, &Region::all_sky()).statistics(&grid(), &Task::default()).unwrap().concat()
}

fn check_each_level(sky: &Sky) {
    let positions: Vec<_> = grid().tiles.iter().flat_map(|&tile| Tile::pixels(grid().depth, tile)).collect();
    let wanted: Vec<_> = positions.iter().map(|&v| exact::statistics(sky, v)).collect();
    assert!(wanted.iter().any(|one| one.log_l > 50.0) && wanted.iter().any(|one| one.amplitude < 0.0));
    for level in Level::available() {
        let probe = || Flat::new(sky, &Region::all_sky()).probe(&positions, &Task::default()).unwrap();
        for found in [run_on(1, level, || scan(sky)), run_on(1, level, probe)] {
            // A photon right on its rim may fall either way.
            let same: Vec<_> = found.iter().zip(&wanted).filter(|(a, b)| a.photons == b.photons).collect();
            assert!(same.len() + 3 > wanted.len(), "{level:?}");
            for (a, b) in same {
                let close = (a.mean_r2 - b.mean_r2).abs() < 1e-4
                    && (a.mean_frac - b.mean_frac).abs() < 2e-3
                    && (a.amplitude - b.amplitude).abs() < 0.01
                    && (a.log_l - b.log_l).abs() < 0.05 + 0.005 * b.log_l;
                assert!(close, "{level:?}: {a:?} should be {b:?}");
            }
        }
    }
}

#[test]
fn each_level_agrees_with_the_formula() {
    let psf = psf();
    for background in [300, 15_000] {
        check_each_level(&field(&psf, background).sky(&psf, None));
    }
}

#[test]
fn weights_leave_out_and_repeat_photons() {
    let psf = psf();
    let (field, mut rng) = (field(&psf, 5000), Rng::with_seed(3));
    let weights: Vec<u8> = field.energy.iter().map(|_| rng.u8(..7)).collect();
    check_each_level(&field.sky(&psf, Some(&weights)));
}

#[test]
fn threads_do_not_change_a_bit() {
    let psf = psf();
    let field = field(&psf, 15_000);
    let [one, three] = [1, 3].map(|threads| run_on(threads, fastest(), || scan(&field.sky(&psf, None))));
    assert_eq!(one, three);
}

#[test]
fn a_cancelled_scan_stops() {
    let (psf, task) = (psf(), Task::default());
    let field = field(&psf, 300);
    task.cancel();
    let result = Flat::new(&field.sky(&psf, None), &Region::all_sky()).statistics(&grid(), &task);
    assert!(matches!(result, Err(Error::Cancelled)));
}
