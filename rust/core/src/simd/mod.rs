//! Sixteen `f32` lanes on whatever vector unit the machine has, chosen at run time.
//!
//! A kernel is written once, as an `#[inline(always)]` function generic over [`Lanes`], and declared with
//! [`vectorised!`], which compiles it for each level. Code inside a kernel must avoid closures around vector
//! operations: one that is not inlined loses the level's instructions.

use std::cell::Cell;
use std::ops::{Add, Div, Mul, Sub};
use std::sync::OnceLock;

use crate::error::{Error, Result};

pub mod math;
#[cfg(target_arch = "aarch64")]
pub(crate) mod neon;
pub(crate) mod portable;
mod register;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
pub(crate) mod x86;

use register::{Register, Wide};

pub const WIDTH: usize = 16;

/// One value per lane, in memory.
#[derive(Clone, Copy, Default, Debug, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
pub struct Block(pub [f32; WIDTH]);

pub trait Lanes:
    Copy + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> + Div<Output = Self>
{
    type Mask: Copy;

    fn splat(value: f32) -> Self;
    fn load(values: &[f32; WIDTH]) -> Self;
    fn block(self) -> Block;
    /// `self * a + b`.
    fn mul_add(self, a: Self, b: Self) -> Self;
    /// Where `self` is NaN, levels differ.
    fn min(self, other: Self) -> Self;
    fn max(self, other: Self) -> Self;
    /// 1/x to 11 bits or more.
    fn rough_recip(self) -> Self;
    /// 1/√x to 14 bits or more.
    fn rough_rsqrt(self) -> Self;
    fn sqrt(self) -> Self;
    /// To the nearest whole number.
    fn round(self) -> Self;
    /// (m, k) with x = m·2ᵏ and 1 ≤ m < 2, for positive, normal x.
    fn split(self) -> (Self, Self);
    /// x·2ᵏ for whole k from −126 to 127.
    fn scale(self, k: Self) -> Self;
    fn less(self, other: Self) -> Self::Mask;
    fn select(mask: Self::Mask, yes: Self, no: Self) -> Self;
    fn bits(mask: Self::Mask) -> u16;
    /// Write the chosen lanes to the front of `out`, bit for bit. The rest of `out` is left undefined.
    fn compress(self, chosen: u16, out: &mut [f32; WIDTH]);

    #[inline(always)]
    fn zero() -> Self {
        Self::splat(0.0)
    }

    #[inline(always)]
    fn one() -> Self {
        Self::splat(1.0)
    }

    /// Zero in the lanes outside the mask.
    #[inline(always)]
    fn only(self, mask: Self::Mask) -> Self {
        Self::select(mask, self, Self::zero())
    }

    /// 1/x to nearly full precision, faster than a division.
    #[inline(always)]
    fn recip(self) -> Self {
        let rough = self.rough_recip();
        rough * (Self::splat(2.0) - self * rough)
    }

    #[inline(always)]
    fn convert<T: Copy + Into<f32>>(values: &[T; WIDTH]) -> Self {
        let mut floats = [0.0; WIDTH];
        for lane in 0..WIDTH {
            floats[lane] = values[lane].into();
        }
        Self::load(&floats)
    }

    #[inline(always)]
    fn sum(self) -> f64 {
        let values = self.block().0;
        let mut halves = [0.0; WIDTH / 2];
        for lane in 0..WIDTH / 2 {
            halves[lane] = f64::from(values[lane]) + f64::from(values[lane + WIDTH / 2]);
        }
        halves.iter().sum()
    }
}

/// `f32::max` without its care for NaN: one instruction.
#[inline(always)]
pub fn larger(a: f32, b: f32) -> f32 {
    if a > b { a } else { b }
}

/// Start loading a value into the cache. Only x86 has a stable way to ask.
#[inline(always)]
pub fn prefetch<T>(_value: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, and it changes nothing.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(
            std::ptr::from_ref(_value).cast(),
        );
    }
}

/// The sixteen values from `start`, with defaults past the end.
#[inline(always)]
pub fn window<T: Copy + Default>(values: &[T], start: usize) -> [T; WIDTH] {
    match values[start..].first_chunk() {
        Some(whole) => *whole,
        None => padded(&values[start..]),
    }
}

#[cold]
fn padded<T: Copy + Default>(values: &[T]) -> [T; WIDTH] {
    std::array::from_fn(|lane| values.get(lane).copied().unwrap_or_default())
}

/// An instruction set. A value exists only if this machine has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Level(Kind);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "aarch64")]
    Neon,
}

pub const LEVEL_VARIABLE: &str = "FERMIFAST_SIMD";

thread_local!(static FORCED: Cell<Option<Level>> = const { Cell::new(None) });

impl Level {
    /// Slowest first.
    pub fn available() -> Vec<Self> {
        let mut kinds = vec![Kind::Portable];
        #[cfg(target_arch = "x86_64")]
        {
            use std::arch::is_x86_feature_detected as has;
            if has!("avx2") && has!("fma") && has!("popcnt") {
                kinds.push(Kind::Avx2);
                if has!("avx512f") {
                    kinds.push(Kind::Avx512);
                }
            }
        }
        #[cfg(target_arch = "aarch64")]
        if std::arch::is_aarch64_feature_detected!("neon") {
            kinds.push(Kind::Neon);
        }
        kinds.into_iter().map(Self).collect()
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            Kind::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Kind::Avx2 => "avx2",
            #[cfg(target_arch = "x86_64")]
            Kind::Avx512 => "avx512",
            #[cfg(target_arch = "aarch64")]
            Kind::Neon => "neon",
        }
    }

    /// The level that the environment names, or else the fastest.
    pub fn chosen() -> &'static Result<Self> {
        static CHOSEN: OnceLock<Result<Level>> = OnceLock::new();
        CHOSEN.get_or_init(|| {
            let levels = Self::available();
            let wanted = std::env::var(LEVEL_VARIABLE).unwrap_or_default().to_lowercase();
            levels.iter().copied().rfind(|level| wanted.is_empty() || level.name() == wanted).ok_or_else(
                || {
                    let names: Vec<_> = levels.iter().map(|level| level.name()).collect();
                    Error::Invalid(format!(
                        "{LEVEL_VARIABLE}={wanted}: this machine has {}",
                        names.join(", ")
                    ))
                },
            )
        })
    }

    /// Make the calling thread use this level.
    pub fn force_on_this_thread(self) {
        FORCED.set(Some(self));
    }

    pub(crate) fn current() -> Kind {
        FORCED.get().or(Self::chosen().as_ref().ok().copied()).map_or(Kind::Portable, |level| level.0)
    }
}

/// Declare a function whose body is generic over the lanes `V`, and which runs at the current [`Level`].
macro_rules! vectorised {
    ($(#[$meta:meta])* $vis:vis fn $name:ident<$V:ident>($($arg:ident: $type:ty),* $(,)?) $(-> $out:ty)? $body:block) => {
        $(#[$meta])*
        $vis fn $name($($arg: $type),*) $(-> $out)? {
            use $crate::simd::{self, Kind};
            #[inline(always)]
            fn generic<$V: simd::Lanes>($($arg: $type),*) $(-> $out)? $body
            #[cfg(target_arch = "x86_64")]
            #[target_feature(enable = "avx2,fma,popcnt")]
            fn avx2($($arg: $type),*) $(-> $out)? { generic::<simd::x86::Avx2>($($arg),*) }
            #[cfg(target_arch = "x86_64")]
            #[target_feature(enable = "avx512f,avx2,fma,popcnt")]
            fn avx512($($arg: $type),*) $(-> $out)? { generic::<simd::x86::Avx512>($($arg),*) }
            #[inline(never)]
            fn portable($($arg: $type),*) $(-> $out)? { generic::<simd::portable::Portable>($($arg),*) }
            match simd::Level::current() {
                Kind::Portable => portable($($arg),*),
                // SAFETY: a level exists only where its instructions were detected.
                #[cfg(target_arch = "x86_64")]
                Kind::Avx2 => unsafe { avx2($($arg),*) },
                #[cfg(target_arch = "x86_64")]
                Kind::Avx512 => unsafe { avx512($($arg),*) },
                #[cfg(target_arch = "aarch64")]
                Kind::Neon => generic::<simd::neon::Neon>($($arg),*),
            }
        }
    };
}
pub(crate) use vectorised;
