//! From photons to the tree's columns.

use std::borrow::Cow;
use std::ops::Range;

use rayon::prelude::*;

use super::{FINE_STEPS, Node, Tree, UNIT};
use crate::error::{Result, require};
use crate::psf::Psf;
use crate::simd::math::sin_cos;
use crate::simd::{Block, Lanes, WIDTH, vectorised, window};

const BACK: u16 = 2;
/// Photons that one task encodes.
pub(super) const CHUNK: usize = 1 << 14;

/// Degrees and MeV. `theta` is NaN and `event_type` 0 where unknown.
#[derive(Clone, Copy)]
pub struct Photons<'a> {
    pub ra: &'a [f32],
    pub dec: &'a [f32],
    pub energy: &'a [f32],
    pub theta: &'a [f32],
    pub event_type: &'a [u16],
}

impl Photons<'_> {
    pub fn checked_len(&self) -> Result<usize> {
        let n = self.ra.len();
        let lengths = [self.dec.len(), self.energy.len(), self.theta.len(), self.event_type.len()];
        require(lengths == [n; 4], "the photons' columns differ in length")?;
        require(u32::try_from(n).is_ok(), "an index holds at most 4,294,967,295 photons")?;
        Ok(n)
    }

    pub fn rows(&self, rows: Range<usize>) -> Self {
        let [ra, dec, energy, theta] =
            [self.ra, self.dec, self.energy, self.theta].map(|all| &all[rows.clone()]);
        Self { ra, dec, energy, theta, event_type: &self.event_type[rows] }
    }
}

/// Directions in degrees whose PSFs are settled: each one's cell of the table, and its containment radius.
pub struct Placed<'a> {
    pub ra: &'a [f32],
    pub dec: &'a [f32],
    pub cell: Cow<'a, [u16]>,
    pub radius: Cow<'a, [f32]>,
}

/// What a tree can be built of.
pub trait Rows: Sync {
    /// The number of rows, if all is in order.
    fn check(&self, psf: &Psf) -> Result<usize>;
    /// The rows of one chunk.
    fn chunk(&self, psf: &Psf, number: usize) -> Placed<'_>;
    fn is_back(&self, row: usize) -> bool;
}

fn chunk_rows(number: usize, len: usize) -> Range<usize> {
    number * CHUNK..len.min((number + 1) * CHUNK)
}

impl Rows for Photons<'_> {
    fn check(&self, _: &Psf) -> Result<usize> {
        self.checked_len()
    }

    fn chunk(&self, psf: &Psf, number: usize) -> Placed<'_> {
        let photons = self.rows(chunk_rows(number, self.ra.len()));
        let (cell, radius) = assign(psf, &photons);
        Placed { ra: photons.ra, dec: photons.dec, cell: cell.into(), radius: radius.into() }
    }

    fn is_back(&self, row: usize) -> bool {
        self.event_type[row] & BACK != 0
    }
}

impl Rows for Placed<'_> {
    fn check(&self, psf: &Psf) -> Result<usize> {
        let n = self.ra.len();
        require(
            [self.dec.len(), self.cell.len(), self.radius.len()] == [n; 3],
            "the points' columns differ in length",
        )?;
        require(u32::try_from(n).is_ok(), "an index holds at most 4,294,967,295 points")?;
        let last = self.cell.iter().copied().max().map_or(0, usize::from);
        require(last < psf.cells.len(), "the points are for another PSF").map(|()| n)
    }

    fn chunk(&self, _: &Psf, number: usize) -> Placed<'_> {
        let rows = chunk_rows(number, self.ra.len());
        let (cell, radius) = (self.cell[rows.clone()].into(), self.radius[rows.clone()].into());
        Placed { ra: &self.ra[rows.clone()], dec: &self.dec[rows], cell, radius }
    }

    fn is_back(&self, _: usize) -> bool {
        false
    }
}

vectorised! {
    /// Each photon's cell of the PSF's table, and its containment radius.
    pub fn assign<V>(psf: &Psf, photons: &Photons) -> (Vec<u16>, Vec<f32>) {
        let n = photons.energy.len();
        let (mut cells, mut radii) = (Vec::with_capacity(n + WIDTH), Vec::with_capacity(n + WIDTH));
        for start in (0..n).step_by(WIDTH) {
            let (energy, theta) = (V::load(&window(photons.energy, start)), V::load(&window(photons.theta, start)));
            let (cell, radius) = psf.assign(energy, theta, &window(photons.event_type, start));
            cells.extend_from_slice(&cell);
            radii.extend_from_slice(&radius.block().0);
        }
        cells.truncate(n);
        radii.truncate(n);
        (cells, radii)
    }
}

/// Sixteen photons, encoded.
pub(super) struct Encoded {
    pub point: [[i16; WIDTH]; 3],
    pub fine: [[i8; WIDTH]; 3],
    pub radius: Block,
    pub cell: [u16; WIDTH],
}

/// Whole numbers as integers. After this addition they sit in the mantissa's low bits.
#[inline(always)]
fn integers<V: Lanes>(whole: V) -> [u32; WIDTH] {
    bytemuck::cast((whole + V::splat(12_582_912.0)).block())
}

vectorised! {
    /// The photons of one chunk.
    pub(super) fn encode<V>(photons: &Placed) -> Vec<Encoded> {
        let mut out = Vec::with_capacity(CHUNK / WIDTH);
        for start in (0..photons.ra.len()).step_by(WIDTH) {
            let (sin_ra, cos_ra) = sin_cos(V::load(&window(photons.ra, start)));
            let (sin_dec, cos_dec) = sin_cos(V::load(&window(photons.dec, start)));
            let (mut point, mut fine) = ([[0; WIDTH]; 3], [[0; WIDTH]; 3]);
            for (k, unit) in [cos_dec * cos_ra, cos_dec * sin_ra, sin_dec].into_iter().enumerate() {
                let exact = unit * V::splat(UNIT);
                let (coarse, rest) = (integers(exact), integers((exact - exact.round()) * V::splat(FINE_STEPS)));
                for lane in 0..WIDTH {
                    (point[k][lane], fine[k][lane]) = (coarse[lane] as i16, rest[lane] as i8);
                }
            }
            out.push(Encoded { point, fine, radius: Block(window(&photons.radius, start)), cell: window(&photons.cell, start) });
        }
        out
    }
}

/// The fourth coordinate. Its size is rounded down, so that the ball never loses a photon.
#[inline(always)]
pub(super) fn fourth(radius: f32, widest: f32, is_back: bool) -> i16 {
    let fraction = radius / widest;
    let w = (((1.0 - fraction) * (1.0 + fraction)).max(0.0).sqrt() * (UNIT - 1.0)) as i16;
    if is_back { -w } else { w }
}

/// The arrays behind a [`Tree`].
pub struct Columns {
    pub nodes: Vec<Node>,
    pub points: Vec<i16>,
    pub fine: Vec<i8>,
    pub radius: Vec<f32>,
    pub cell: Vec<u16>,
}

impl Columns {
    /// From photons in the order, and with the nodes, that [`super::arrange`] gave.
    pub fn new(psf: &Psf, photons: &(impl Rows + ?Sized), nodes: Vec<Node>) -> Result<Self> {
        let n = photons.check(psf)?;
        require(nodes.first().is_some_and(|root| root.end as usize == n), "the nodes are for other photons")?;
        let mut out = Self {
            nodes,
            points: vec![0; 4 * n],
            fine: vec![0; 3 * n],
            radius: vec![0.0; n],
            cell: vec![0; n],
        };
        if n == 0 {
            return Ok(out);
        }
        let (directions, w) = out.points.split_at_mut(3 * n);
        let rest = (out.radius.par_chunks_mut(CHUNK), out.cell.par_chunks_mut(CHUNK));
        (chunks_of_three(directions), chunks_of_three(&mut out.fine), rest)
            .into_par_iter()
            .enumerate()
            .for_each(|(chunk, (points, fine, (radius, cell)))| {
                let encoded = encode(&photons.chunk(psf, chunk));
                for (k, (points, fine)) in points.into_iter().zip(fine).enumerate() {
                    unpack(points, encoded.iter().map(|batch| &batch.point[k]));
                    unpack(fine, encoded.iter().map(|batch| &batch.fine[k]));
                }
                unpack(radius, encoded.iter().map(|batch| &batch.radius.0));
                unpack(cell, encoded.iter().map(|batch| &batch.cell));
            });
        bound(&mut out.nodes, std::array::from_fn(|k| &directions[k * n..][..n]), &out.radius);
        let widest = out.nodes[0].widest;
        let rows = (w, &out.radius).into_par_iter().enumerate().with_min_len(CHUNK);
        rows.for_each(|(row, (w, &radius))| *w = fourth(radius, widest, photons.is_back(row)));
        Ok(out)
    }

    pub fn tree(&self) -> Result<Tree<'_>> {
        Tree::new(&self.nodes, &self.points, &self.fine, &self.radius, &self.cell)
    }
}

fn chunks_of_three<T: Send>(columns: &mut [T]) -> impl IndexedParallelIterator<Item = [&mut [T]; 3]> {
    let n = columns.len() / 3;
    let (x, rest) = columns.split_at_mut(n);
    let (y, z) = rest.split_at_mut(n);
    (x.par_chunks_mut(CHUNK), y.par_chunks_mut(CHUNK), z.par_chunks_mut(CHUNK))
        .into_par_iter()
        .map(Into::into)
}

fn unpack<'a, T: Copy + 'a>(column: &mut [T], mut batches: impl Iterator<Item = &'a [T; WIDTH]>) {
    let (whole, rest) = column.as_chunks_mut();
    whole.iter_mut().zip(&mut batches).for_each(|(out, batch)| *out = *batch);
    if let Some(last) = batches.next() {
        rest.copy_from_slice(&last[..rest.len()]);
    }
}

/// Fill in the boxes of a subtree.
fn bound(nodes: &mut [Node], points: [&[i16]; 3], radius: &[f32]) {
    let Some((node, below)) = nodes.split_first_mut() else { return };
    if below.is_empty() {
        let rows = node.start as usize..node.end as usize;
        node.low = points.map(|axis| axis[rows.clone()].iter().fold(i16::MAX, |a, &b| a.min(b)));
        node.high = points.map(|axis| axis[rows.clone()].iter().fold(i16::MIN, |a, &b| a.max(b)));
        // Positive floats are ordered like their bits, which vectorises.
        let bits = radius[rows].iter().map(|radius| radius.to_bits() as i32);
        node.narrowest = f32::from_bits(bits.clone().fold(i32::MAX, i32::min) as u32);
        node.widest = f32::from_bits(bits.fold(0, i32::max) as u32);
        return;
    }
    let (left, right) = below.split_at_mut(1 + below[0].descendants as usize);
    rayon::join(|| bound(left, points, radius), || bound(right, points, radius));
    let (left, right) = (left[0], right[0]);
    node.low = std::array::from_fn(|k| left.low[k].min(right.low[k]));
    node.high = std::array::from_fn(|k| left.high[k].max(right.high[k]));
    (node.narrowest, node.widest) = (left.narrowest.min(right.narrowest), left.widest.max(right.widest));
}
