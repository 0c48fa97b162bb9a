//! The photons of a block of tiles. The tree is walked once for the block; each tile then sifts out its own.
//!
//! Most photons reach a tile only with the faint skirt of their PSF. Those are *outer*: a kernel sums their
//! moments and forgets them. Only the *inner* ones are kept for the fit, which spares both arithmetic and cache.

use crate::index::{Ball, Near, Sky, Walk};
use crate::psf::Psf;
use crate::psf::profile::Polynomials;
use crate::scan::{Tile, distance2};
use crate::simd::{Block, Lanes, WIDTH, larger, prefetch, vectorised};
use crate::sphere::{Vector, difference};

/// The most photons in a part. A byte numbers them, so that no look-up needs a check.
const ROOM: usize = 256;
/// A part ends with the leaf that brings it to this many photons.
const ENOUGH: usize = 96;

type Column = [f32; ROOM];

/// The photons of a leaf or two, which lie close together and have like radii.
#[derive(Clone, Copy, bytemuck::Zeroable)]
#[repr(C, align(64))]
pub struct Part {
    offsets: [Column; 3],
    pub radius: Column,
    pub per_r2: Column,
    /// The fraction of its radius up to which a photon counts. Negative for never.
    pub reach: Column,
    /// It is inner for a tile that comes within this fraction of its radius.
    pub inner: Column,
    /// For the kernel's own use.
    pub factor: Column,
    pub repeats: Column,
    pub cell: [u32; ROOM],
    len: usize,
    /// Whether all have [`Psf::polynomials`]. If not, all are inner.
    pub is_plain: bool,
}

/// The box round a part's photons, and the furthest that any reaches beyond.
#[derive(Clone, Copy)]
struct Extent {
    low: [f32; 3],
    high: [f32; 3],
    reach: f32,
    len: usize,
}

#[derive(Default)]
pub struct Pool {
    centre: Vector,
    near: Near,
    /// Those beyond the extents are spare.
    parts: Vec<Part>,
    extents: Vec<Extent>,
    len: usize,
}

/// A point, measured from a pool's centre, and a chord round it.
#[derive(Clone, Copy)]
pub struct Circle([f32; 3], f32);

impl Pool {
    /// Take the photons of a ball. `assign` is given each part with its rows, and sets `reach` and `inner`.
    pub fn gather(&mut self, sky: &Sky, ball: Ball, assign: impl Fn(&mut Part, &[u32])) {
        (self.centre, self.len) = (ball.centre, 0);
        self.extents.clear();
        let mut walk = Walk::new(ball);
        while walk.next_few(sky, &mut self.near, ENOUGH) {
            for (k, rows) in self.near.rows().chunks(ROOM).enumerate() {
                if self.parts.len() == self.extents.len() {
                    self.parts.push(bytemuck::Zeroable::zeroed());
                }
                let part = &mut self.parts[self.extents.len()];
                take(sky.psf, &self.near, k * ROOM, part);
                assign(part, rows);
                self.extents.push(extent(part));
            }
            self.len += self.near.len();
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn circle(&self, point: Vector, chord: f64) -> Circle {
        Circle(difference(point, self.centre).map(|offset| offset as f32), chord as f32 + 1e-6)
    }

    /// The parts that may reach into a circle.
    #[inline(always)]
    pub fn parts(&self, Circle(point, chord): Circle) -> impl Iterator<Item = &Part> {
        let reaches = move |extent: &Extent| {
            let gap = |k: usize| larger(larger(extent.low[k] - point[k], point[k] - extent.high[k]), 0.0);
            gap(0) * gap(0) + gap(1) * gap(1) + gap(2) * gap(2) < (extent.reach + chord).powi(2)
        };
        let mut near = self.parts.iter().zip(&self.extents).filter(move |(_, extent)| reaches(extent));
        let mut coming = near.next();
        // A crowded pool outgrows the cache, and its columns are too short for the processor to read ahead.
        std::iter::from_fn(move || {
            let (part, _) = std::mem::replace(&mut coming, near.next())?;
            if let Some((next, extent)) = coming {
                next.prefetch(extent.len);
            }
            Some(part)
        })
    }

    /// A tile's positions, measured from the same point as the photons.
    #[inline(always)]
    pub fn lanes<V: Lanes>(&self, tile: &Tile) -> [V; 3] {
        let mut offsets = [[0.0; WIDTH]; 3];
        for (lane, &position) in tile.positions.iter().enumerate() {
            for (axis, offset) in offsets.iter_mut().zip(difference(position, self.centre)) {
                axis[lane] = offset as f32;
            }
        }
        [V::load(&offsets[0]), V::load(&offsets[1]), V::load(&offsets[2])]
    }
}

#[inline(always)]
fn vectors(column: &Column) -> &[[f32; WIDTH]] {
    column.as_chunks().0
}

vectorised! {
    /// Fill a part with gathered photons, from `start` on. The last one fills up the last vector.
    fn take<V>(psf: &Psf, near: &Near, start: usize, part: &mut Part) {
        let len = (near.len() - start).min(ROOM);
        let [x, y, z] = &mut part.offsets;
        let sources = [near.offsets(0), near.offsets(1), near.offsets(2), near.radii()];
        for (column, values) in [x, y, z, &mut part.radius].into_iter().zip(sources) {
            column[..len].copy_from_slice(&values[start..][..len]);
            column[len..len.next_multiple_of(WIDTH)].fill(values[start + len - 1]);
        }
        for (out, radius) in part.per_r2.as_chunks_mut().0.iter_mut().zip(&vectors(&part.radius)[..len.div_ceil(WIDTH)]) {
            *out = (V::one() / (V::load(radius) * V::load(radius))).block().0;
        }
        part.cell[..len].copy_from_slice(&near.cells()[start..][..len]);
        part.reach[len..len.next_multiple_of(WIDTH)].fill(-1.0);
        part.is_plain = part.cell[..len].iter().all(|&cell| psf.polynomials[cell as usize].is_fitted());
        part.len = len;
    }
}

vectorised! {
    fn extent<V>(part: &Part) -> Extent {
        let (mut low, mut high, mut reach) = ([V::splat(f32::MAX); 3], [V::splat(f32::MIN); 3], V::zero());
        for k in 0..part.len.div_ceil(WIDTH) {
            for axis in 0..3 {
                let offset = V::load(&vectors(&part.offsets[axis])[k]);
                (low[axis], high[axis]) = (low[axis].min(offset), high[axis].max(offset));
            }
            reach = reach.max(V::load(&vectors(&part.reach)[k]) * V::load(&vectors(&part.radius)[k]));
        }
        let least = |lanes: Block| -most(Block(lanes.0.map(|x| -x)));
        Extent {
            low: [least(low[0].block()), least(low[1].block()), least(low[2].block())],
            high: [most(high[0].block()), most(high[1].block()), most(high[2].block())],
            reach: most(reach.block()),
            len: part.len,
        }
    }
}

#[inline(always)]
fn most(Block(mut lanes): Block) -> f32 {
    for half in [8, 4, 2, 1] {
        for k in 0..half {
            lanes[k] = larger(lanes[k], lanes[k + half]);
        }
    }
    lanes[0]
}

/// The numbers within a part, as the bits of floats, so that vector code can move them.
static NUMBERS: [Block; ROOM / WIDTH] = {
    let (mut blocks, mut k) = ([Block([0.0; WIDTH]); ROOM / WIDTH], 0);
    while k < ROOM {
        blocks[k / WIDTH].0[k % WIDTH] = f32::from_bits(k as u32);
        k += 1;
    }
    blocks
};

/// A photon of a part.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(transparent)]
pub struct Number(u32);

impl Number {
    #[inline(always)]
    pub fn of<T: Copy>(self, column: &[T; ROOM]) -> T {
        column[usize::from(self.0 as u8)]
    }
}

/// Room for what [`Part::sift`] finds.
pub struct Lists([[f32; ROOM + WIDTH]; 2]);

impl Default for Lists {
    fn default() -> Self {
        Self([[0.0; ROOM + WIDTH]; 2])
    }
}

impl Part {
    #[inline(always)]
    fn prefetch(&self, len: usize) {
        let [x, y, z] = &self.offsets;
        prefetch(&self.len);
        for k in (0..len.min(ROOM)).step_by(WIDTH) {
            for column in [x, y, z, &self.radius, &self.reach, &self.inner, &self.per_r2] {
                prefetch(&column[k]);
            }
            prefetch(&self.cell[k]);
        }
    }

    /// The inner and the outer photons that reach into a circle.
    #[inline(always)]
    pub fn sift<'a, V: Lanes>(
        &self,
        circle: Circle,
        all_inner: bool,
        lists: &'a mut Lists,
    ) -> [&'a [Number]; 2] {
        let (Circle([x, y, z], chord), mut counts) = (circle, [0; 2]);
        let forced = if all_inner || !self.is_plain { u16::MAX } else { 0 };
        for (k, numbers) in NUMBERS.iter().enumerate().take(self.len.div_ceil(WIDTH)) {
            let [a, b, c] = &self.offsets;
            let r2 = distance2(
                &[V::load(&vectors(a)[k]), V::load(&vectors(b)[k]), V::load(&vectors(c)[k])],
                x,
                y,
                z,
            );
            let (radius, fraction) = (V::load(&vectors(&self.radius)[k]), V::load(&vectors(&self.reach)[k]));
            let reach = fraction.mul_add(radius, V::splat(chord));
            let inner = V::load(&vectors(&self.inner)[k]).mul_add(radius, V::splat(chord));
            let reached = V::bits(r2.less(reach * reach)) & V::bits(V::zero().less(fraction));
            let inner = V::bits(r2.less(inner * inner)) | forced;
            for (list, chosen) in [reached & inner, reached & !inner].into_iter().enumerate() {
                if let Some(out) = lists.0[list][counts[list] % ROOM..].first_chunk_mut() {
                    V::load(&numbers.0).compress(chosen, out);
                }
                counts[list] += chosen.count_ones() as usize;
            }
        }
        [bytemuck::cast_slice(&lists.0[0][..counts[0]]), bytemuck::cast_slice(&lists.0[1][..counts[1]])]
    }

    /// u = (r/R)² at each of a tile's positions, as [`Pool::lanes`] gives them.
    #[inline(always)]
    pub fn u<V: Lanes>(&self, photon: Number, positions: &[V; 3]) -> V {
        let [x, y, z] = &self.offsets;
        distance2(positions, photon.of(x), photon.of(y), photon.of(z)) * V::splat(photon.of(&self.per_r2))
    }

    /// u, the density and the fraction inside, for photons of a plain part. Several at once hide each one's latency.
    #[inline(always)]
    pub fn profiles<V: Lanes, const N: usize>(
        &self,
        photons: &[Number; N],
        table: &[Polynomials],
        positions: &[V; 3],
    ) -> [[V; N]; 3] {
        let (mut u, mut fits) = ([V::zero(); N], [&table[photons[0].of(&self.cell) as usize]; N]);
        for k in 0..N {
            (u[k], fits[k]) = (self.u(photons[k], positions), &table[photons[k].of(&self.cell) as usize]);
        }
        let (density, fraction) = Polynomials::each(fits, u);
        [u, density, fraction]
    }
}

/// The next `count` of a kernel's terms, of which `used` are taken.
#[inline(always)]
pub fn more_terms<'a>(terms: &'a mut Vec<Block>, used: &mut usize, count: usize) -> &'a mut [Block] {
    *used += count;
    if terms.len() < *used {
        terms.resize(*used, Block::default());
    }
    &mut terms[*used - count..*used]
}
