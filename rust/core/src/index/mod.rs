//! The photon index: a 4-D k-d tree over columns that are stored in tree order.
//!
//! A photon is the point (x, y, z, w) of four `i16`: its direction, and w = ±√(R²max − R²) in units of Rmax,
//! where R is the radius of its own circle and the sign is + for front and − for back. A ball of radius
//! Rmax around (position, 0) then holds just the photons whose circles cover the position.
//!
//! Building takes two steps, so that no photon needs a row number: [`arrange`] finds the order, the
//! caller puts all its columns in that order, and [`Columns::new`] fills in the tree.

use crate::error::{Result, require};
use crate::psf::Psf;
use crate::sphere::Vector;

mod arrange;
mod encode;
mod gather;

pub use arrange::{arrange, take};
pub use encode::{Columns, Photons, Placed, Rows, assign};
pub use gather::{Ball, Near, Walk};

/// The length of a unit vector in the tree's coordinates.
pub const UNIT: f32 = 32767.0;
/// Steps of `fine` in one step of a coordinate.
const FINE_STEPS: f32 = 254.0;

/// Nodes are stored depth first, so that a node's first child follows it.
#[derive(Clone, Copy, Default, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Node {
    pub start: u32,
    pub end: u32,
    /// The nodes below this one; none for a leaf.
    pub descendants: u32,
    /// The range of its photons' radii.
    pub narrowest: f32,
    pub widest: f32,
    pub low: [i16; 3],
    pub high: [i16; 3],
}

/// A built index, borrowed from wherever its arrays live.
#[derive(Clone, Copy)]
pub struct Tree<'a> {
    pub nodes: &'a [Node],
    pub points: [&'a [i16]; 4],
    /// What rounding to `i16` took from the direction, so that the kernels see it to 10⁻⁷ rad.
    pub fine: [&'a [i8]; 3],
    pub radius: &'a [f32],
    pub cell: &'a [u16],
}

impl<'a> Tree<'a> {
    /// `points` and `fine` hold one coordinate after another.
    pub fn new(
        nodes: &'a [Node],
        points: &'a [i16],
        fine: &'a [i8],
        radius: &'a [f32],
        cell: &'a [u16],
    ) -> Result<Self> {
        let n = radius.len();
        let whole = nodes.first().is_some_and(|root| root.end as usize == n);
        require(
            whole && points.len() == 4 * n && fine.len() == 3 * n && cell.len() == n,
            "the index's arrays do not belong together",
        )?;
        let (points, fine) =
            (std::array::from_fn(|k| &points[k * n..][..n]), std::array::from_fn(|k| &fine[k * n..][..n]));
        Ok(Self { nodes, points, fine, radius, cell })
    }

    pub fn len(&self) -> usize {
        self.radius.len()
    }

    pub fn is_empty(&self) -> bool {
        self.radius.is_empty()
    }

    pub fn direction(&self, row: usize) -> Vector {
        let exact =
            |k: usize| f64::from(self.points[k][row]) + f64::from(self.fine[k][row]) / f64::from(FINE_STEPS);
        std::array::from_fn(|k| exact(k) / f64::from(UNIT))
    }

    /// The rows in the ball, in order. The 4-D points pick candidates; each photon's own radius decides.
    pub fn rows_in(&self, ball: &Ball) -> Vec<u32> {
        let (unit, widest) = (f64::from(UNIT), f64::from(self.nodes[0].widest));
        let (scale, pad) = (f64::from(ball.scale), f64::from(ball.pad));
        let candidate = |row: usize| {
            // |w| was rounded down, so the radius that it implies is never too small.
            let w = f64::from(self.points[3][row]) / unit;
            let point = std::array::from_fn(|k| f64::from(self.points[k][row]) / unit);
            crate::sphere::chord(point, ball.centre)
                <= scale * widest * (1.0 - w * w).sqrt() + pad + 1.0 / unit
        };
        let inside = |row: usize| {
            let reach = f64::from(ball.reach(self.radius[row]));
            self.radius[row] <= ball.max_radius
                && crate::sphere::chord(self.direction(row), ball.centre) < reach
        };
        let rows = self.leaves(ball).flat_map(|leaf| leaf.start..leaf.end);
        rows.filter(|&row| candidate(row as usize) && inside(row as usize)).collect()
    }

    /// The leaves that may hold photons of the ball.
    pub fn leaves<'b>(&'b self, ball: &'b Ball) -> impl Iterator<Item = &'a Node> + 'b {
        let mut next = 0;
        std::iter::from_fn(move || ball.next_leaf(self.nodes, &mut next))
    }
}

/// All the photons that a search sees. Rows are numbered through the trees in turn.
#[derive(Clone)]
pub struct Sky<'a> {
    pub psf: &'a Psf,
    /// The observed photons, then any that were added to them.
    pub trees: Vec<Tree<'a>>,
    /// How often each row counts: 0 leaves it out, as outside a time range; a resample repeats some.
    pub weights: Option<&'a [u8]>,
    /// The photons that each row stands for, where some were merged. Only the deep method reads this.
    pub counts: Option<&'a [f32]>,
}

impl<'a> Sky<'a> {
    pub fn new(psf: &'a Psf, trees: Vec<Tree<'a>>, weights: Option<&'a [u8]>) -> Result<Self> {
        let sky = Self { psf, trees, weights, counts: None };
        require(u32::try_from(sky.len()).is_ok(), "an index holds at most 4,294,967,295 photons")?;
        require(
            weights.is_none_or(|weights| weights.len() == sky.len()),
            "there must be one weight per photon",
        )?;
        Ok(sky)
    }

    pub fn with_counts(self, counts: Option<&'a [f32]>) -> Result<Self> {
        require(counts.is_none_or(|counts| counts.len() == self.len()), "there must be one count per row")?;
        Ok(Self { counts, ..self })
    }

    #[inline(always)]
    pub fn count(&self, row: usize) -> f32 {
        self.counts.map_or(1.0, |counts| counts[row])
    }

    pub fn len(&self) -> usize {
        self.trees.iter().map(Tree::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline(always)]
    pub fn weight(&self, row: usize) -> f32 {
        self.weights.map_or(1.0, |weights| weights[row].into())
    }

    /// The largest radius of any photon.
    pub fn widest(&self) -> f32 {
        self.trees.iter().map(|tree| tree.nodes[0].widest).fold(0.0, f32::max)
    }
}
