//! How much of a photon's circle, and of its PSF, lies in the covered sky around each of a tile's positions.

use crate::coverage::Region;
use crate::psf::Psf;
use crate::scan::Tile;
use crate::simd::{Block, Lanes, WIDTH};

/// Ring j lies between chords of 2^(−j/PER_OCTAVE) and one step less.
const PER_OCTAVE: usize = 8;
const RINGS: usize = 13 * PER_OCTAVE;
/// The rings that make up one circle. The innermost stands for all that it encloses.
const PER_CIRCLE: usize = 5 * PER_OCTAVE;

fn ring_radius(ring: f64) -> f64 {
    (-ring / PER_OCTAVE as f64).exp2()
}

/// The covered sky, with what is needed to normalise the likelihood over it.
pub struct Edges<'a> {
    pub coverage: &'a Region,
    /// The fraction of a circle's area in each of its rings, from the rim inwards.
    area: [f32; PER_CIRCLE],
    /// The same for the PSF of each cell.
    mass: Vec<[f32; PER_CIRCLE]>,
}

impl<'a> Edges<'a> {
    /// None for the whole sky.
    pub fn new(psf: &Psf, coverage: &'a Region) -> Option<Self> {
        Self::trimmed(psf, coverage, 1.0)
    }

    /// For a PSF that is cut off where it encloses this fraction of what its circle does.
    pub fn trimmed(psf: &Psf, coverage: &'a Region, kept: f64) -> Option<Self> {
        let rings = |inside: &dyn Fn(f64) -> f64| {
            let rim: [f64; PER_CIRCLE + 1] =
                std::array::from_fn(
                    |k| if k < PER_CIRCLE { inside(ring_radius(k as f64).powi(2)) } else { 0.0 },
                );
            std::array::from_fn(|k| (rim[k] - rim[k + 1]) as f32)
        };
        (!coverage.is_all_sky()).then(|| Self {
            coverage,
            area: rings(&|u| u),
            mass: psf
                .cells
                .iter()
                .map(|cell| rings(&|u| ((1.0 - cell.shape.outside(u)) / cell.contained / kept).min(1.0)))
                .collect(),
        })
    }
}

/// [`Edges`] as seen from one tile.
#[derive(Default)]
pub struct View {
    /// The covered fraction of each ring.
    rings: Vec<Block>,
    /// The ring from which on all are wholly covered.
    whole_from: usize,
    /// For each cell and rim, one more than its place in `fractions`, or 0.
    slots: Vec<u32>,
    fractions: Vec<(usize, [Block; 2])>,
}

impl View {
    /// Look from a tile, out to a chord of `widest`. False if no edge is in sight.
    pub fn look(&mut self, edges: &Edges, tile: &Tile, widest: f32) -> bool {
        let widest = f64::from(widest) / ring_radius(1.0);
        if edges.coverage.clearance(tile.centre) > 1.05 * (tile.reach + widest) {
            return false;
        }
        self.slots.resize(edges.mass.len() * RINGS, 0);
        self.fractions.drain(..).for_each(|(key, _)| self.slots[key] = 0);
        self.rings.clear();
        self.rings.resize(RINGS + PER_CIRCLE, Block([1.0; WIDTH]));
        self.whole_from = 0;
        for (lane, &position) in tile.positions.iter().enumerate() {
            let (clearance, mut horizon) =
                (edges.coverage.clearance(position), edges.coverage.seen_from(position));
            for (ring, block) in self.rings.iter_mut().enumerate() {
                let radius = ring_radius(ring as f64 + 0.5);
                if radius < widest && 1.05 * radius > clearance.abs() {
                    block.0[lane] = horizon.ring(radius) as f32;
                } else if clearance < 0.0 {
                    block.0[lane] = 0.0;
                } else if radius < widest {
                    break;
                }
                self.whole_from = self.whole_from.max(ring + 1);
            }
        }
        true
    }

    /// The covered fractions of the area and of the PSF within a circle.
    #[inline(always)]
    pub fn fractions<V: Lanes>(&mut self, edges: &Edges, cell: usize, radius: f32) -> (V, V) {
        let rim = ((0.5 - radius.log2() * PER_OCTAVE as f32) as usize).min(RINGS - 1);
        if rim >= self.whole_from {
            return (V::one(), V::one());
        }
        let key = cell * RINGS + rim;
        if self.slots[key] == 0 {
            let (mut area, mut mass) = (V::zero(), V::zero());
            for (k, ring) in self.rings[rim..][..PER_CIRCLE].iter().enumerate() {
                area = V::load(&ring.0).mul_add(V::splat(edges.area[k]), area);
                mass = V::load(&ring.0).mul_add(V::splat(edges.mass[cell][k]), mass);
            }
            self.fractions.push((key, [area.block(), mass.block()]));
            self.slots[key] = self.fractions.len() as u32;
        }
        let [area, mass] = &self.fractions[self.slots[key] as usize - 1].1;
        (V::load(&area.0), V::load(&mass.0))
    }
}
