//! Sixteen lanes out of one or more of the machine's registers.

use std::ops::{Add, Div, Mul, Sub};

use super::{Block, Lanes, WIDTH};

/// One hardware register. The methods are those of [`Lanes`].
pub(crate) trait Register: Copy + bytemuck::Pod {
    type Mask: Copy;
    const WIDTH: usize;

    fn splat(value: f32) -> Self;
    fn add(self, other: Self) -> Self;
    fn sub(self, other: Self) -> Self;
    fn mul(self, other: Self) -> Self;
    fn div(self, other: Self) -> Self;
    fn mul_add(self, a: Self, b: Self) -> Self;
    fn min(self, other: Self) -> Self;
    fn max(self, other: Self) -> Self;
    fn rough_recip(self) -> Self;
    fn rough_rsqrt(self) -> Self;
    fn sqrt(self) -> Self;
    fn round(self) -> Self;
    fn mantissa(self) -> Self;
    fn exponent(self) -> Self;
    fn scale(self, k: Self) -> Self;
    fn less(self, other: Self) -> Self::Mask;
    fn select(mask: Self::Mask, yes: Self, no: Self) -> Self;
    fn bits(mask: Self::Mask) -> u16;
    /// The chosen lanes, moved to the front.
    fn compress(self, chosen: u16) -> Self;
}

#[derive(Clone, Copy)]
pub(crate) struct Wide<R, const N: usize>([R; N]);

macro_rules! each {
    ($first:expr, $k:ident => $value:expr) => {{
        let mut out = $first;
        for $k in 0..N {
            out.0[$k] = $value;
        }
        out
    }};
}

macro_rules! forward {
    ($($name:ident($($other:ident),*)),*) => {$(
        #[inline(always)]
        fn $name(self $(, $other: Self)*) -> Self {
            each!(self, k => self.0[k].$name($($other.0[k]),*))
        }
    )*};
}

macro_rules! operators {
    ($($operator:ident $name:ident),*) => {$(
        impl<R: Register, const N: usize> $operator for Wide<R, N> {
            type Output = Self;
            forward!($name(other));
        }
    )*};
}

operators!(Add add, Sub sub, Mul mul, Div div);

impl<R: Register, const N: usize> Lanes for Wide<R, N> {
    type Mask = [R::Mask; N];

    forward!(
        mul_add(a, b),
        min(other),
        max(other),
        rough_recip(),
        rough_rsqrt(),
        sqrt(),
        round(),
        scale(power)
    );

    #[inline(always)]
    fn splat(value: f32) -> Self {
        Self([R::splat(value); N])
    }

    #[inline(always)]
    fn load(values: &[f32; WIDTH]) -> Self {
        let mut out = Self([R::zeroed(); N]);
        bytemuck::cast_slice_mut(&mut out.0).copy_from_slice(values);
        out
    }

    #[inline(always)]
    fn block(self) -> Block {
        let mut out = Block::default();
        out.0.copy_from_slice(bytemuck::cast_slice(&self.0));
        out
    }

    #[inline(always)]
    fn split(self) -> (Self, Self) {
        (each!(self, k => self.0[k].mantissa()), each!(self, k => self.0[k].exponent()))
    }

    #[inline(always)]
    fn less(self, other: Self) -> Self::Mask {
        let mut mask = [self.0[0].less(other.0[0]); N];
        for (k, part) in mask.iter_mut().enumerate().skip(1) {
            *part = self.0[k].less(other.0[k]);
        }
        mask
    }

    #[inline(always)]
    fn select(mask: Self::Mask, yes: Self, no: Self) -> Self {
        each!(yes, k => R::select(mask[k], yes.0[k], no.0[k]))
    }

    #[inline(always)]
    fn bits(mask: Self::Mask) -> u16 {
        let mut bits = 0;
        for (k, part) in mask.into_iter().enumerate() {
            bits |= R::bits(part) << (k * R::WIDTH);
        }
        bits
    }

    #[inline(always)]
    fn compress(self, chosen: u16, out: &mut [f32; WIDTH]) {
        let mut filled = 0;
        for k in 0..N {
            let part = (chosen >> (k * R::WIDTH)) & (u16::MAX >> (WIDTH - R::WIDTH));
            out[filled..][..R::WIDTH].copy_from_slice(bytemuck::cast_slice(&[self.0[k].compress(part)]));
            filled += part.count_ones() as usize;
        }
    }
}

/// Implement methods of [`Register`], each as one expression of intrinsics.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
macro_rules! intrinsics {
    ($($name:ident($($arguments:tt)*) -> $out:ty = $value:expr;)*) => {$(
        #[inline(always)]
        fn $name($($arguments)*) -> $out {
            // SAFETY: only `vectorised!` names these registers, after their instructions were detected.
            unsafe { $value }
        }
    )*};
}
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) use intrinsics;

pub(super) const MANTISSA_BITS: u32 = 0x007f_ffff;
pub(super) const BITS_OF_ONE: u32 = 0x3f80_0000;
