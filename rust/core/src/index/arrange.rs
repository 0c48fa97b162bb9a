//! Putting photons in tree order.

use rayon::prelude::*;

use super::encode::{CHUNK, Rows, encode};
use super::{Node, UNIT};
use crate::error::Result;
use crate::psf::Psf;
use crate::simd::WIDTH;
use crate::task::Task;

/// Large enough that the nodes add under a byte to each photon's eight.
const LEAF: usize = 144;
/// Smaller subtrees are built on one thread.
const SERIAL: usize = 1 << 15;
/// A node splits by radius once its radii differ by this fraction of its width, since a wide photon makes the
/// whole node visible from far away.
const RADIUS_WEIGHT: f32 = 1.5;

/// The fourth coordinate here is R on the scale of the other three. It orders photons as |w| does, and
/// unlike w it stays sharp when one photon is far wider than the rest.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Item {
    point: [i16; 4],
    row: u32,
}

/// The rows in tree order, and the nodes without their boxes.
pub fn arrange(psf: &Psf, photons: &(impl Rows + ?Sized), task: &Task) -> Result<(Vec<u32>, Vec<Node>)> {
    let mut items: Vec<Item> = bytemuck::zeroed_vec(photons.check(psf)?);
    items.par_chunks_mut(CHUNK).enumerate().for_each(|(chunk, items)| {
        let encoded = encode(&photons.chunk(psf, chunk));
        for (k, item) in items.iter_mut().enumerate() {
            let (batch, lane) = (&encoded[k / WIDTH], k % WIDTH);
            let [x, y, z] = [0, 1, 2].map(|axis| batch.point[axis][lane]);
            *item = Item {
                point: [x, y, z, (batch.radius.0[lane] * UNIT) as i16],
                row: (chunk * CHUNK + k) as u32,
            };
        }
    });
    task.begin(items.len() * 3 / (2 * SERIAL));
    let usual = set_aside_the_widest(&mut items);
    let nodes = if usual < items.len() {
        build_halves(&mut items, usual, 0, task)?
    } else {
        build(&mut items, 0, task)?
    };
    Ok((items.par_iter().with_min_len(CHUNK).map(|item| item.row).collect(), nodes))
}

/// A column in a new order.
pub fn take<T: Copy + Send + Sync>(column: &[T], order: &[u32], out: &mut [T]) {
    out.par_chunks_mut(CHUNK).zip(order.par_chunks(CHUNK)).for_each(|(out, rows)| {
        out.iter_mut().zip(rows).for_each(|(out, &row)| *out = column[row as usize]);
    });
}

fn node(start: usize, len: usize, descendants: usize) -> Node {
    Node {
        start: start as u32,
        end: (start + len) as u32,
        descendants: descendants as u32,
        ..Node::default()
    }
}

/// Move the few photons that are far wider than the rest to the end, and return the number of the rest. The PSF
/// far off axis gives some, which the samples of [`split`] miss; each would make a leaf visible from half the sky.
fn set_aside_the_widest(items: &mut [Item]) -> usize {
    const SAMPLE: usize = 1024;
    let mut radii: Vec<i16> =
        items.iter().step_by(items.len() / SAMPLE + 1).map(|item| item.point[3]).collect();
    radii.sort_unstable();
    let limit = radii.iter().rev().nth(SAMPLE / 200).map_or(i16::MAX, |radius| radius.saturating_mul(2));
    let mut end = items.len();
    for row in (0..end).rev() {
        if items[row].point[3] > limit {
            end -= 1;
            items.swap(row, end);
        }
    }
    end
}

fn build(items: &mut [Item], start: usize, task: &Task) -> Result<Vec<Node>> {
    let len = items.len();
    if len <= SERIAL {
        let mut nodes = vec![];
        build_serially(items, start, &mut nodes);
        return task.step().map(|()| nodes);
    }
    let middle = split(items);
    build_halves(items, middle, start, task)
}

fn build_halves(items: &mut [Item], middle: usize, start: usize, task: &Task) -> Result<Vec<Node>> {
    let (len, (left, right)) = (items.len(), items.split_at_mut(middle));
    let (left, right) = rayon::join(|| build(left, start, task), || build(right, start + middle, task));
    let (left, right) = (left?, right?);
    Ok([&[node(start, len, left.len() + right.len())][..], &left, &right].concat())
}

fn build_serially(items: &mut [Item], start: usize, nodes: &mut Vec<Node>) {
    let this = nodes.len();
    nodes.push(Node::default());
    if items.len() > LEAF {
        let middle = split(items);
        build_serially(&mut items[..middle], start, nodes);
        build_serially(&mut items[middle..], start + middle, nodes);
    }
    nodes[this] = node(start, items.len(), nodes.len() - this - 1);
}

/// Partition the items along their widest axis, near its median, and return the size of the first part.
fn split(items: &mut [Item]) -> usize {
    const SAMPLE: usize = 25;
    let len = items.len();
    let sample: [[i16; 4]; SAMPLE] = std::array::from_fn(|k| items[k * (len / SAMPLE)].point);
    let range =
        |axis: usize| sample.iter().fold((i16::MAX, i16::MIN), |(a, b), p| (a.min(p[axis]), b.max(p[axis])));
    let width = |axis: usize| {
        let (low, high) = range(axis);
        (f32::from(high) - f32::from(low)) * if axis == 3 { RADIUS_WEIGHT } else { 1.0 }
    };
    let widths = [0, 1, 2, 3].map(width);
    let axis = (0..4).fold(0, |best, axis| if widths[axis] > widths[best] { axis } else { best });
    let pivot = *sample.map(|point| point[axis]).select_nth_unstable(SAMPLE / 2).1;
    // Swapping every item, wanted or not, avoids a branch that no processor could predict.
    let mut below = 0;
    for k in 0..len {
        let item = items[k];
        let is_below = items[k].point[axis] < pivot;
        items[k] = items[below];
        items[below] = item;
        below += usize::from(is_below);
    }
    if below.min(len - below) >= len / 5 {
        return below;
    }
    // The sample misled, or many photons coincide.
    items.select_nth_unstable_by_key(len / 2, |item| item.point[axis]);
    len / 2
}
