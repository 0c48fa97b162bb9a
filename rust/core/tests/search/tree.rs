use fastrand::Rng;
use fermifast_core::index::{Ball, Near};
use fermifast_core::simd::Level;
use fermifast_core::sphere::{Vector, chord, lonlat_to_vector};
use kiddo::{ImmutableKdTree, SquaredEuclidean};

use crate::skies::{Drawn, fastest, psf, run_on, within};

/// Both poles, RA 0, and an ordinary place.
const PLACES: [(f64, f64); 4] = [(0.0, 90.0), (0.0, -90.0), (0.0, 0.0), (217.0, -41.0)];
/// The stored directions are good to this, in radians.
const PRECISION: f64 = 4e-7;

/// The tree, its vector gather and kiddo all return the photons that brute force does.
fn check(drawn: &Drawn, positions: &[Vector]) {
    let psf = psf();
    let indexed = drawn.indexed(&psf);
    let sky = indexed.sky(&psf, None);
    let (tree, widest2) = (sky.trees[0], f64::from(sky.widest()).powi(2));
    assert_eq!(tree.len(), drawn.0.len());
    assert!((0..tree.len()).all(|row| chord(tree.direction(row), indexed.directions[row]) < PRECISION));
    let point = |row: usize| {
        let [x, y, z] = tree.direction(row);
        [x, y, z, (widest2 - f64::from(tree.radius[row]).powi(2)).sqrt()]
    };
    let peer =
        ImmutableKdTree::<f64, 4>::new_from_slice(&(0..tree.len()).map(point).collect::<Vec<_>>()).unwrap();
    let (mut near, mut total) = (Near::default(), 0);
    for &position in positions {
        let beyond =
            |row: u32| chord(tree.direction(row as usize), position) - f64::from(tree.radius[row as usize]);
        let wanted: Vec<u32> = (0..tree.len() as u32).filter(|&row| beyond(row) < 0.0).collect();
        assert_eq!(tree.rows_in(&Ball::covering(position)), wanted);

        let [x, y, z] = position;
        let hits = peer.query(&[x, y, z, 0.0]).within::<SquaredEuclidean<f64>>(widest2).execute();
        let mut rows: Vec<u32> = hits.iter().map(|hit| hit.item).collect();
        rows.sort_unstable();
        assert_eq!(rows, wanted);

        // The gather works in `f32`, so a photon right on its rim may fall either way.
        let clear =
            |rows: &[u32]| rows.iter().copied().filter(|&row| beyond(row).abs() > 1e-7).collect::<Vec<_>>();
        for level in Level::available() {
            level.force_on_this_thread();
            near.gather(&sky, &Ball::covering(position));
            assert_eq!(clear(near.rows()), clear(&wanted), "{level:?}");
        }
        total += wanted.len();
    }
    assert!(total >= positions.len(), "the positions saw hardly a photon");
}

fn each_place(change: impl Fn(&mut Rng, &mut Drawn, Vector)) {
    for (seed, (ra, dec)) in (1..).zip(PLACES) {
        let (mut rng, mut drawn, centre) =
            (Rng::with_seed(seed), Drawn::default(), lonlat_to_vector(ra, dec));
        drawn.background(&mut rng, centre, 4.0, 3000);
        change(&mut rng, &mut drawn, centre);
        let mut positions: Vec<_> = (0..60).map(|_| within(&mut rng, centre, 6.0)).collect();
        positions.push(centre);
        check(&drawn, &positions);
    }
}

#[test]
fn at_the_poles_and_across_ra_zero() {
    each_place(|_, _, _| ());
}

#[test]
fn with_duplicate_photons() {
    each_place(|_, drawn, centre| {
        drawn.0.extend_from_within(..500);
        drawn.0.extend([(centre, 2e3, 1); 700]);
    });
}

#[test]
fn with_one_photon_a_hundred_times_wider() {
    let psf = psf();
    assert!(psf.typical(10.0, 1).1 > 100.0 * psf.typical(1e5, 1).1);
    each_place(|rng, drawn, centre| {
        drawn.0.iter_mut().for_each(|photon| photon.1 = 1e5 + 1e5 * rng.f64());
        drawn.0.push((within(rng, centre, 20.0), 10.0, 2));
    });
}

#[test]
fn with_fewer_photons_than_a_vector() {
    let centre = lonlat_to_vector(10.0, 20.0);
    for count in [1, 2, 15, 17] {
        let mut drawn = Drawn::default();
        drawn.background(&mut Rng::with_seed(5), centre, 0.05, count);
        check(&drawn, &[centre]);
    }
}

#[test]
fn the_tree_is_small_and_the_same_on_any_number_of_threads() {
    let (psf, mut drawn) = (psf(), Drawn::default());
    drawn.background(&mut Rng::with_seed(6), lonlat_to_vector(0.0, 0.0), 80.0, 100_000);
    let [one, three] = [1, 3].map(|threads| run_on(threads, fastest(), || drawn.indexed(&psf).columns));
    assert_eq!(one.points, three.points);
    assert!(size_of_val(&one.points[..]) + size_of_val(&one.nodes[..]) <= 9 * drawn.0.len());
}
