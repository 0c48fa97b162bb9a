//! Weighted points around one place, sorted by energy bin and laid out in vectors.

use std::ops::Range;

use crate::channels::Channels;
use crate::image::Image;
use crate::index::Ball;
use crate::psf::Psf;
use crate::psf::batch::Batch;
use crate::simd::{Block, WIDTH, vectorised};
use crate::source::{Footprint, Shape};
use crate::sphere::Tangent;

/// A photon, or the mean of a cell of many.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    /// From the ball's centre.
    pub offset: [f32; 3],
    /// The containment radius of its PSF, and that PSF's cell.
    pub radius: f32,
    pub cell: u16,
    pub channel: u16,
    /// The photons that it stands for.
    pub count: f32,
}

#[derive(Clone, Copy, Default)]
struct Staged {
    offset: [Block; 3],
    radius: Block,
    cell: [u16; WIDTH],
}

/// Each energy bin fills whole vectors. Spare lanes have no count and no PSF.
pub struct Points {
    pub ball: Ball,
    pub tangent: Tangent,
    pub batches: Vec<Batch>,
    pub channel: Vec<[u16; WIDTH]>,
    pub count: Vec<Block>,
    /// The first vector of each bin, and the end of the last.
    starts: Vec<usize>,
    /// For each point as it was given, its place among all the lanes.
    lanes: Vec<u32>,
    staged: Vec<Staged>,
}

impl Default for Points {
    fn default() -> Self {
        let pole = [0.0, 0.0, 1.0];
        let (ball, tangent) = (Ball::covering(pole), Tangent::at(pole));
        Self {
            ball,
            tangent,
            batches: vec![],
            channel: vec![],
            count: vec![],
            starts: vec![],
            lanes: vec![],
            staged: vec![],
        }
    }
}

fn reset<T: Clone>(values: &mut Vec<T>, length: usize, value: T) {
    values.clear();
    values.resize(length, value);
}

impl Points {
    /// Replace the contents with the points of a ball.
    pub fn fill(
        &mut self,
        psf: &Psf,
        channels: &Channels,
        ball: Ball,
        points: impl Iterator<Item = Point> + Clone,
    ) {
        (self.ball, self.tangent) = (ball, Tangent::at(ball.centre));
        let mut next = [0_u32; 256];
        points.clone().for_each(|point| next[channels.bin_of(point.channel)] += 1);
        reset(&mut self.starts, 1, 0);
        for (bin, next) in next[..channels.bins].iter_mut().enumerate() {
            let first = self.starts[bin];
            self.starts.push(first + (*next as usize).div_ceil(WIDTH));
            *next = (first * WIDTH) as u32;
        }
        let vectors = self.starts[channels.bins];
        reset(&mut self.staged, vectors, Staged::default());
        reset(&mut self.channel, vectors, [0; WIDTH]);
        reset(&mut self.count, vectors, Block::default());
        self.lanes.clear();
        self.lanes.extend(points.map(|point| {
            let place = &mut next[channels.bin_of(point.channel)];
            let (vector, lane) = (*place as usize / WIDTH, *place as usize % WIDTH);
            let staged = &mut self.staged[vector];
            (0..3).for_each(|axis| staged.offset[axis].0[lane] = point.offset[axis]);
            (staged.radius.0[lane], staged.cell[lane]) = (point.radius, point.cell);
            (self.channel[vector][lane], self.count[vector].0[lane]) = (point.channel, point.count);
            *place += 1;
            *place - 1
        }));
        make_batches(self, psf, channels, &next);
    }

    /// The vectors of some energy bins.
    #[inline(always)]
    pub fn vectors(&self, bins: Range<usize>) -> Range<usize> {
        self.starts[bins.start]..self.starts[bins.end]
    }

    /// Lay out one value for each point, in the order that they were given.
    pub fn arrange(&self, values: impl Iterator<Item = f32>, spare_lanes: f32, out: &mut Vec<Block>) {
        reset(out, self.batches.len(), Block([spare_lanes; WIDTH]));
        let out: &mut [f32] = bytemuck::cast_slice_mut(out);
        self.lanes.iter().zip(values).for_each(|(&lane, value)| out[lane as usize] = value);
    }

    /// The inverse of [`Self::arrange`].
    pub fn in_order<'a>(&'a self, column: &'a [Block]) -> impl Iterator<Item = f32> + 'a {
        let column: &[f32] = bytemuck::cast_slice(column);
        self.lanes.iter().map(|&lane| column[lane as usize])
    }

    /// Zeros, one for each lane.
    pub fn clear(&self, column: &mut Vec<Block>) {
        reset(column, self.batches.len(), Block::default());
    }

    /// An image's density at each lane of a vector.
    pub(super) fn image_density(&self, image: &Image, vector: usize) -> Block {
        let batch = &self.batches[vector];
        Block(std::array::from_fn(|lane| {
            let direction = self.tangent.at_equal_area(batch.x.0[lane].into(), batch.y.0[lane].into());
            let is_used = self.count[vector].0[lane] > 0.0;
            if is_used { image.density(self.channel[vector][lane].into(), direction) } else { 0.0 }
        }))
    }

    /// Add `factor` times a source's density at each point to `out`. `image` is the one that its shape names.
    pub fn add_density(&self, source: &Footprint, image: Option<&Image>, factor: f32, out: &mut [Block]) {
        add_density(self, source, image, factor, out);
    }
}

/// A table's entries for sixteen channels.
#[inline(always)]
pub fn look_up(table: &[f32], channels: &[u16; WIDTH]) -> [f32; WIDTH] {
    let mut values = [0.0; WIDTH];
    for lane in 0..WIDTH {
        values[lane] = table[usize::from(channels[lane])];
    }
    values
}

vectorised! {
    /// `ends` holds the first spare lane of each bin.
    fn make_batches<V>(points: &mut Points, psf: &Psf, channels: &Channels, ends: &[u32; 256]) {
        points.batches.clear();
        for (bin, &end) in ends[..channels.bins].iter().enumerate() {
            for vector in points.vectors(bin..bin + 1) {
                let staged = &points.staged[vector];
                let cells = staged.cell.iter().take(end as usize - vector * WIDTH).map(|&cell| usize::from(cell));
                let mut batch = Batch::of(psf, cells, V::load(&staged.radius.0), V::splat(channels.psf_scale[bin]));
                let [x, y, z] = &staged.offset;
                batch.place(&points.tangent, [V::load(&x.0), V::load(&y.0), V::load(&z.0)]);
                // A cell takes the PSF's mean over its photons. The value at their centre would overstate a source.
                let count = V::load(&points.count[vector].0).max(V::one());
                if V::bits(V::one().less(count)) != 0 {
                    let variance = V::load(&look_up(&channels.cell_variance, &points.channel[vector]));
                    batch = batch.blurred_by(variance - variance / count);
                }
                points.batches.push(batch);
            }
        }
    }
}

vectorised! {
    fn add_density<V>(points: &Points, source: &Footprint, image: Option<&Image>, factor: f32, out: &mut [Block]) {
        let [x, y] = points.tangent.equal_area(source.parameters.position);
        let (ball, shrink) = (source.ball(), V::splat((-2.0 * source.parameters.widening).exp() as f32));
        let sigma = if let Shape::Gaussian(sigma) = source.parameters.shape { sigma } else { 0.0 };
        for (vector, (batch, out)) in points.batches.iter().zip(out).enumerate() {
            let ((_, _, r2), reach) = (batch.offsets::<V>(x, y), ball.reaches(V::load(&batch.radius.0)));
            let within = r2.less(reach * reach);
            if V::bits(within) == 0 {
                continue;
            }
            let density = match image {
                Some(image) => V::load(&points.image_density(image, vector).0),
                None if sigma > 0.0 => batch.blurred::<V>(sigma).density(r2 * shrink).0 * shrink,
                None => batch.density(r2 * shrink).0 * shrink,
            };
            let density = (density * V::load(&look_up(&source.counts, &points.channel[vector]))).only(within);
            *out = density.mul_add(V::splat(factor), V::load(&out.0)).block();
        }
    }
}
