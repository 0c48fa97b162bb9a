//! The sums of the occupied cells, in hash tables.
//!
//! Keys are held scrambled. Their top bits choose a table, so that tables fill in parallel and grow one at a time,
//! and the rest choose a slot in rising order, so that growing and sorting pass through the memory once.

use super::rings::OFFSET_BITS;
use crate::simd::prefetch;

pub const KEY_BITS: u32 = 48;
const KEY_MASK: u64 = (1 << KEY_BITS) - 1;
const SHARD_BITS: u32 = 5;
pub const SHARDS: usize = 1 << SHARD_BITS;
/// Each sum has room for this many photons.
const COUNT_BITS: u32 = 29;
pub const MOST_PHOTONS: u64 = 1 << COUNT_BITS;
const SUM_BITS: u32 = OFFSET_BITS + COUNT_BITS;
/// Records whose slots are on their way into the cache.
const AHEAD: usize = 16;

/// An odd number with well-mixed bits, and its inverse modulo 2⁶⁴.
const MIXER: u64 = 0x9E37_79B9_7F4A_7C15;
const UNMIXER: u64 = 0xF1DE_83E1_9937_733D;

/// With `UNMIXER`, this undoes itself with `MIXER`.
#[inline(always)]
fn scramble(key: u64, factor: u64) -> u64 {
    let mixed = key.wrapping_mul(factor) & KEY_MASK;
    (mixed ^ mixed >> (KEY_BITS / 2)).wrapping_mul(factor) & KEY_MASK
}

/// One photon: the scrambled key under its PSF's cell, and its steps east, north and of width.
#[derive(Clone, Copy)]
pub struct Record {
    tag: u64,
    values: [u16; 3],
}

impl Record {
    #[inline(always)]
    pub fn new(key: u64, psf_cell: u16, values: [u16; 3]) -> Self {
        Self { tag: scramble(key, MIXER) | u64::from(psf_cell) << KEY_BITS, values }
    }

    #[inline(always)]
    pub fn shard(&self) -> usize {
        ((self.tag & KEY_MASK) >> (KEY_BITS - SHARD_BITS)) as usize
    }
}

/// The sums of a cell's records.
#[derive(Clone, Copy, bytemuck::Zeroable)]
pub struct Sums {
    tag: u64,
    /// One more than the photons; 0 in a free slot.
    filled: u64,
    values: u128,
}

impl Sums {
    pub fn key(&self) -> u64 {
        scramble(self.tag, UNMIXER)
    }

    pub fn count(&self) -> u64 {
        self.filled.wrapping_sub(1)
    }

    /// That of a lone photon.
    pub fn psf_cell(&self) -> u16 {
        (self.tag >> KEY_BITS) as u16
    }

    /// A value of k stands for k + ½.
    pub fn means(&self) -> [f64; 3] {
        let (mask, per_count) = ((1 << SUM_BITS) - 1, (self.count() as f64).recip());
        let sums = [self.values & mask, self.values >> SUM_BITS & mask, self.values >> (2 * SUM_BITS)];
        sums.map(|sum| sum as i64 as f64 * per_count + 0.5)
    }
}

/// Open addressing, in which a search that runs off the end extends the table.
#[derive(Default)]
pub struct Table {
    slots: Vec<Sums>,
    /// The slots at which a search can begin.
    homes: usize,
    len: usize,
}

impl Table {
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    fn home(&self, tag: u64) -> usize {
        ((u128::from(tag << (64 - KEY_BITS + SHARD_BITS)) * self.homes as u128) >> 64) as usize
    }

    /// The slot that holds a key, or the free one where it belongs.
    #[inline(always)]
    fn slot(&mut self, tag: u64) -> &mut Sums {
        let mut at = self.home(tag);
        while self.slots.get(at).is_some_and(|slot| slot.filled != 0 && (slot.tag ^ tag) & KEY_MASK != 0) {
            at += 1;
        }
        if at == self.slots.len() {
            self.slots.reserve_exact(AHEAD);
            self.slots.push(bytemuck::Zeroable::zeroed());
        }
        &mut self.slots[at]
    }

    pub fn add(&mut self, records: &[Record], times: i32) {
        if 4 * (self.len + records.len()) > 3 * self.homes {
            self.grow(2 * (self.len + records.len()));
        }
        records.iter().take(AHEAD).for_each(|record| prefetch(&self.slots[self.home(record.tag)]));
        let mut opened = 0;
        for (k, record) in records.iter().enumerate() {
            if let Some(later) = records.get(k + AHEAD) {
                let home = self.home(later.tag);
                self.slots[home..].iter().step_by(2).take(2).for_each(prefetch);
            }
            let (sums, [x, y, width]) = (self.slot(record.tag), record.values.map(u128::from));
            opened += usize::from(sums.filled == 0);
            let psf_cell = (record.tag & !KEY_MASK).wrapping_mul(times as u64);
            sums.tag = (sums.tag | record.tag & KEY_MASK).wrapping_add(psf_cell);
            sums.filled = sums.filled.max(1).wrapping_add(times as u64);
            let values = x | y << SUM_BITS | width << (2 * SUM_BITS);
            sums.values = sums.values.wrapping_add(values.wrapping_mul(times as u128));
        }
        self.len += opened;
    }

    fn grow(&mut self, homes: usize) {
        let old = std::mem::replace(&mut self.slots, bytemuck::zeroed_vec(homes + 4 * AHEAD));
        self.homes = homes;
        old.iter().filter(|sums| sums.filled != 0).for_each(|sums| *self.slot(sums.tag) = *sums);
    }

    /// The cells that hold photons, in the order of their scrambled keys.
    pub fn into_sorted(self) -> Vec<Sums> {
        let mut cells = self.slots;
        cells.retain(|sums| sums.filled > 1);
        // Each is within a few places of its own.
        for k in 1..cells.len() {
            let (sums, mut at) = (cells[k], k);
            while at > 0 && cells[at - 1].tag & KEY_MASK > sums.tag & KEY_MASK {
                cells[at] = cells[at - 1];
                at -= 1;
            }
            cells[at] = sums;
        }
        cells
    }
}
