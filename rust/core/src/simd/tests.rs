//! Each operation of each of the machine's vector units, against the same arithmetic on one lane.

use std::array::from_fn;

use super::{Lanes, WIDTH, Wide};

type Values = [f32; WIDTH];

#[track_caller]
fn assert_near<V: Lanes>(found: V, tolerance: f32, expected: impl Fn(usize) -> f32) {
    for (lane, value) in found.block().0.into_iter().enumerate() {
        let expected = expected(lane);
        assert!(
            (value - expected).abs() <= tolerance * expected.abs(),
            "lane {lane}: {value}, not {expected}"
        );
    }
}

fn check_arithmetic<V: Lanes>() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..500 {
        let x: Values = from_fn(|_| (80.0 * rng.f32() - 40.0).exp2());
        let y: Values = from_fn(|_| 160.0 * rng.f32() - 80.0);
        let (a, b) = (V::load(&x), V::load(&y));
        assert_near(a + b, 0.0, |k| x[k] + y[k]);
        assert_near(a - b, 0.0, |k| x[k] - y[k]);
        assert_near(a * b, 0.0, |k| x[k] * y[k]);
        assert_near(b / a, 0.0, |k| y[k] / x[k]);
        assert_near(b.mul_add(b, a), 2.0 * f32::EPSILON, |k| y[k] * y[k] + x[k]);
        assert_near(a.min(b), 0.0, |k| x[k].min(y[k]));
        assert_near(a.max(b), 0.0, |k| x[k].max(y[k]));
        assert_near(a.rough_recip(), 1.0 / 2048.0, |k| 1.0 / x[k]);
        assert_near(a.recip(), 1e-6, |k| 1.0 / x[k]);
        assert_near(a.rough_rsqrt(), 1.0 / 16384.0, |k| 1.0 / x[k].sqrt());
        assert_near(a.sqrt(), 0.0, |k| x[k].sqrt());
        assert_near(b.round(), 0.0, |k| y[k].round_ties_even());
        assert_near(a.scale(b.round()), 0.0, |k| x[k] * 2f32.powi(y[k].round_ties_even() as i32));
        let (mantissa, exponent) = a.split();
        assert_near(exponent, 0.0, |k| f64::from(x[k]).log2().floor() as f32);
        assert_near(mantissa.scale(exponent), 0.0, |k| x[k]);
        assert_near(V::select(a.less(b), a, V::splat(7.0)), 0.0, |k| if x[k] < y[k] { x[k] } else { 7.0 });
    }
}

fn check_masks<V: Lanes>() {
    // Row numbers travel through `compress` as the bits of floats, so NaNs must come out as they went in.
    let words: [u32; WIDTH] = from_fn(|k| [0x7f80_0001, 0xffff_ff00, 1, 0x3f80_0000][k % 4] + k as u32);
    for chosen in 0..=u16::MAX {
        let is_chosen = |k: &usize| chosen >> k & 1 == 1;
        let signs = V::load(&from_fn(|k| if is_chosen(&k) { -1.0 } else { [0.0, 1.0, f32::NAN][k % 3] }));
        assert_eq!(V::bits(signs.less(V::zero())), chosen);
        let mut out = [0.0; WIDTH];
        V::load(&words.map(f32::from_bits)).compress(chosen, &mut out);
        assert!((0..WIDTH).filter(is_chosen).zip(out).all(|(k, value)| value.to_bits() == words[k]));
    }
}

fn check<V: Lanes>() {
    check_arithmetic::<V>();
    check_masks::<V>();
}

#[test]
fn portable() {
    check::<Wide<[f32; 4], 4>>();
}

#[cfg(target_arch = "x86_64")]
#[test]
fn avx2_and_avx512() {
    use std::arch::x86_64::{__m256, __m512};

    for level in super::Level::available() {
        match level.name() {
            "avx2" => check::<Wide<__m256, 2>>(),
            "avx512" => check::<Wide<__m512, 1>>(),
            _ => {}
        }
    }
}

#[cfg(target_arch = "aarch64")]
#[test]
fn neon() {
    check::<Wide<std::arch::aarch64::float32x4_t, 4>>();
}
