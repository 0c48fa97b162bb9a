//! The paper's statistics for a block of tiles. Lanes are positions, so a photon's numbers are plain scalars.

use super::{DEEPEST_HOLE, Flat, Statistics};
use crate::amplitude::{self, Moments};
use crate::edges::View;
use crate::pool::{Lists, Pool, more_terms};
use crate::scan::{Tile, ball_over};
use crate::simd::{Block, Lanes, WIDTH, vectorised};

/// Up to this amplitude, three moments give the outer photons' likelihood to a few parts in 10⁴ of the whole.
const MODEST: f32 = 0.25;
/// Among fewer photons, chance alone often passes that amplitude.
const MANY: usize = 256;

#[derive(Default)]
pub struct Work {
    pool: Pool,
    lists: Lists,
    /// eᵢ = PSFᵢ·πR²ᵢ/c − 1 for each inner photon, and 0 where it does not cover the position.
    terms: Vec<Block>,
    view: View,
}

impl Work {
    /// Gather the photons for some neighbouring tiles.
    pub fn gather(&mut self, flat: &Flat, tiles: &[Tile]) {
        let (cores, circles) = (&flat.sky.psf.cores[..], tiles.iter().map(|tile| (tile.centre, tile.reach)));
        self.pool.gather(flat.sky, ball_over(circles), |part, rows| {
            part.reach[..rows.len()].fill(1.0);
            for (inner, &cell) in part.inner.iter_mut().zip(&part.cell[..rows.len()]) {
                *inner = cores[cell as usize];
            }
        });
    }

    /// The statistics of one of those tiles.
    pub fn evaluate(&mut self, flat: &Flat, tile: &Tile) -> [Statistics; WIDTH] {
        let at_edge = flat.edges.as_ref().is_some_and(|edges| self.view.look(edges, tile, flat.sky.widest()));
        if !at_edge && self.pool.len() >= MANY {
            let found = evaluate(flat, tile, self, Care::Moments);
            if found.iter().all(|one| one.amplitude < MODEST) {
                return found;
            }
        }
        evaluate(flat, tile, self, if at_edge { Care::Edges } else { Care::Terms })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Care {
    /// Outer photons enter by their moments.
    Moments,
    /// Every photon has its own term.
    Terms,
    /// And each is normalised over the covered sky.
    Edges,
}

/// The number of photons, Σu and the sum of the PSF's fractions.
#[derive(Clone, Copy)]
struct Totals<V>([V; 3]);

impl<V: Lanes> Totals<V> {
    /// Count photons where they cover the position, and return their terms.
    #[inline(always)]
    fn add_each<const N: usize>(
        &mut self,
        [u, density, fraction]: [[V; N]; 3],
        moments: &mut Moments<V>,
    ) -> [V; N] {
        let mut terms = u;
        for k in 0..N {
            let inside = u[k].less(V::one());
            for (sum, value) in self.0.iter_mut().zip([V::one(), u[k], fraction[k]]) {
                *sum = V::select(inside, *sum + value, *sum);
            }
            terms[k] = (density[k] - V::one()).only(inside);
            moments.add(terms[k]);
        }
        terms
    }
}

/// Photons that go through the polynomials together.
const GROUP: usize = 3;

vectorised! {
    fn evaluate<V>(flat: &Flat, tile: &Tile, work: &mut Work, care: Care) -> [Statistics; WIDTH] {
        let (Work { pool, lists, terms, view }, psf) = (work, flat.sky.psf);
        let (edges, table) = (flat.edges.as_ref().filter(|_| care == Care::Edges), &psf.polynomials[..]);
        let (positions, circle) = (pool.lanes::<V>(tile), pool.circle(tile.centre, tile.reach));
        let (mut totals, mut inner_moments, mut outer_moments) = ([V::zero(); 3], Moments::zero(), Moments::zero());
        let (mut largest, mut used) = (V::splat(1e-3), 0);
        for part in pool.parts(circle) {
            let [inner, outer] = part.sift::<V>(circle, care != Care::Moments, lists);
            let (mut sums, mut moments) = (Totals([V::zero(); 3]), Moments::zero());
            let (groups, rest) = outer.as_chunks::<GROUP>();
            for group in groups {
                sums.add_each(part.profiles(group, table, &positions), &mut moments);
            }
            for &photon in rest {
                sums.add_each(part.profiles(&[photon], table, &positions), &mut moments);
            }
            outer_moments.merge(moments);

            moments = Moments::zero();
            let kept = more_terms(terms, &mut used, inner.len());
            let groups = if part.is_plain && edges.is_none() { inner.as_chunks::<GROUP>().0 } else { &[] };
            for (group, kept) in groups.iter().zip(kept.as_chunks_mut::<GROUP>().0) {
                let found = sums.add_each(part.profiles(group, table, &positions), &mut moments);
                for k in 0..GROUP {
                    (kept[k], largest) = (found[k].block(), largest.max(found[k]));
                }
            }
            for (&photon, kept) in inner[GROUP * groups.len()..].iter().zip(&mut kept[GROUP * groups.len()..]) {
                let (u, cell) = (part.u(photon, &positions), photon.of(&part.cell) as usize);
                let (mut density, fraction) = psf.cells[cell].profile.at(u);
                if let Some(edges) = edges {
                    let (area, mass) = view.fractions::<V>(edges, cell, photon.of(&part.radius));
                    density = density * area * mass.max(V::splat(1e-6)).recip();
                }
                let [found] = sums.add_each([[u], [density], [fraction]], &mut moments);
                (*kept, largest) = (found.block(), largest.max(found));
            }
            inner_moments.merge(moments);
            totals = [totals[0] + sums.0[0], totals[1] + sums.0[1], totals[2] + sums.0[2]];
        }
        let low = (V::splat(-0.9999) / largest).max(V::splat(DEEPEST_HOLE as f32));
        let bounds = (low, V::splat(1.0 - 1e-7));
        let (amplitude, log_l) = amplitude::fit_with_rest(&terms[..used], &[], inner_moments, outer_moments, bounds);
        let [count, sum_u, sum_fraction] = totals;
        let columns = [count.block(), (sum_u / count).block(), (sum_fraction / count).block(), amplitude.block(), log_l.block()];
        std::array::from_fn(|lane| bytemuck::cast(columns.map(|column| column.0[lane])))
    }
}
