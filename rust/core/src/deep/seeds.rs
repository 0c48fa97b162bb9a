//! Scanning for places where one more source would raise the likelihood.
//!
//! No one grid suits photons whose PSFs differ a hundredfold. A fine grid sees only the sharp photons and
//! each coarser one adds wider ones, so that a photon never covers more than some hundreds of pixels.

use std::f32::consts::PI;

use crate::amplitude::{self, Moments};
use crate::edges::{Edges, View};
use crate::error::Result;
use crate::healpix::{pixel_reach, pixel_size, pixel_to_vector};
use crate::index::{Ball, Sky};
use crate::model::Model;
use crate::pool::{Lists, Number, Part, Pool, more_terms};
use crate::psf::Cell;
use crate::scan::{Grid, TILE_LEVELS, Tile, ball_over};
use crate::simd::{Block, Lanes, WIDTH, vectorised};
use crate::source::Spectrum;
use crate::sphere::Vector;
use crate::task::Task;

/// A tier takes the channels whose radius is up to this many pixels; the last takes twice that.
const PIXELS_PER_RADIUS: f64 = 12.0;
/// Tiers are added until one sees this fraction of a trial source's photons.
const ENOUGH: f64 = 0.6;
/// Fewer photons make no source.
const LEAST_PHOTONS: usize = 2;
/// Where a circle holds more photons than this, only its middle counts, which holds `TRIMMED` of a source's.
/// The rest is two thirds of the area, and adds under 1% to a faint source's TS.
const CROWDED: f64 = 100.0;
const TRIMMED: f64 = 0.88;
/// A photon is outer where one photon of a source would add less than this fraction to the density under it.
const SLIGHT: f32 = 0.005;
/// No King profile of the LAT holds more than this fraction of its photons in one e-fold of r².
const MOST_PER_E_FOLD: f32 = 0.35;

/// One grid's part of the channels.
pub struct Tier {
    pub depth: u32,
    /// A trial source's photons by channel, summing to 1.
    spectrum: Vec<f32>,
    max_radius: f32,
}

impl Tier {
    /// With the channels whose typical radius is up to `limit`. None if those are blind.
    pub fn new(model: &Model, depth: u32, limit: f64) -> Option<(Self, f64)> {
        let counts = model.channels.power_law(Spectrum::TRIAL.index);
        let pairs = counts.iter().zip(&model.channels.typical);
        let kept: Vec<f64> =
            pairs.map(|(&count, &(_, radius))| if radius <= limit { count } else { 0.0 }).collect();
        let total: f64 = kept.iter().sum();
        let spectrum = kept.iter().map(|count| (count / total) as f32).collect();
        // Photons far off axis are wider than their channel's typical one.
        (total > 0.0).then(|| {
            (Self { depth, spectrum, max_radius: 2.0 * limit as f32 }, total / counts.iter().sum::<f64>())
        })
    }

    /// From the finest grid to the one that sees nearly all the photons.
    pub fn ladder(model: &Model, finest: u32) -> Vec<Self> {
        let mut tiers = vec![];
        for depth in (TILE_LEVELS..=finest).rev().step_by(2) {
            let limit = PIXELS_PER_RADIUS * pixel_size(depth);
            match Self::new(model, depth, limit) {
                Some((_, fraction)) if fraction > ENOUGH => {
                    tiers.extend(Self::new(model, depth, 2.0 * limit).map(|(tier, _)| tier));
                    break;
                }
                found => tiers.extend(found.map(|(tier, _)| tier)),
            }
        }
        tiers
    }
}

struct Scan<'a> {
    sky: &'a Sky<'a>,
    model: &'a Model,
    tier: &'a Tier,
    edges: Option<Edges<'a>>,
    depth: u32,
    /// 1 to count the model's sources as background, 0 to leave them out.
    sources: f32,
    /// The fraction of a source's photons that count, and by cell the fraction of R within which they lie.
    counted: f32,
    reaches: Vec<f32>,
    furthest: f32,
}

#[derive(Default)]
struct Work {
    pool: Pool,
    lists: Lists,
    terms: Vec<Block>,
    /// Those of the inner terms that stand for several photons.
    repeated: Vec<(usize, f32)>,
    /// The photons of the pool's points, beyond one for each.
    surplus: f32,
    view: View,
}

impl Model {
    /// The TS of a trial source at each pixel, against the whole model or against the background alone.
    pub(super) fn scan(
        &self,
        sky: &Sky,
        tier: &Tier,
        grid: &Grid,
        with_sources: bool,
        task: &Task,
    ) -> Result<Vec<[f32; WIDTH]>> {
        let kept = if self.photons_per_circle(tier) > CROWDED { TRIMMED } else { 1.0 };
        let reach = |cell: &Cell| {
            if kept < 1.0 { cell.shape.enclosing(kept * cell.contained, 1.0).sqrt() as f32 } else { 1.0 }
        };
        let reaches: Vec<f32> = sky.psf.cells.iter().map(reach).collect();
        let scan = Scan {
            sky,
            model: self,
            tier,
            edges: Edges::trimmed(sky.psf, &self.edges, kept),
            depth: grid.depth,
            sources: with_sources.into(),
            counted: (kept * sky.psf.containment) as f32,
            furthest: reaches.iter().copied().fold(0.0, f32::max),
            reaches,
        };
        grid.map_blocks(task, |work, tiles, out| scan.block(work, tiles, out, task))
    }

    /// A map that shows the sources: the TS of a trial source against the background, from all photons.
    pub fn ts_map(&self, sky: &Sky, grid: &Grid, task: &Task) -> Result<Vec<[f32; WIDTH]>> {
        match Tier::new(self, grid.depth, f64::INFINITY) {
            Some((tier, _)) => self.scan(sky, &tier, grid, false, task),
            None => Ok(vec![[f32::NAN; WIDTH]; grid.tiles.len()]),
        }
    }

    /// Roughly how many of a tier's photons cover a position.
    fn photons_per_circle(&self, tier: &Tier) -> f64 {
        let channels = &self.photons.channel;
        let step = channels.len() / 4096 + 1;
        let seen = channels.iter().step_by(step).map(|&c| usize::from(c)).filter(|&c| tier.spectrum[c] > 0.0);
        let circles: f64 = seen.map(|channel| f64::from(PI) * self.channels.typical[channel].1.powi(2)).sum();
        circles * step as f64 / self.background.grid.covered
    }
}

impl Scan<'_> {
    fn block(&self, work: &mut Work, tiles: &[u64], out: &mut [[f32; WIDTH]], task: &Task) -> Result<()> {
        let (depth, state) = (self.depth - TILE_LEVELS, &self.model.photons);
        let circles: Vec<_> =
            tiles.iter().map(|&tile| (pixel_to_vector(depth, tile), 0.76 * pixel_reach(depth))).collect();
        let ball = Ball { max_radius: self.tier.max_radius, ..ball_over(circles.iter().copied()) };
        let inside = self.sky.psf.containment as f32 / PI;
        let (spectrum, reaches) = (&self.tier.spectrum[..], &self.reaches[..]);
        let surplus = std::cell::Cell::new(0.0);
        work.pool.gather(self.sky, Ball { scale: self.furthest, ..ball }, |part, rows| {
            for (k, &row) in rows.iter().enumerate().take(part.cell.len()) {
                let (row, cell) = (row as usize, part.cell[k] as usize);
                let count = spectrum[usize::from(state.channel[row])];
                part.reach[k] = if count > 0.0 { reaches[cell] } else { -1.0 };
                (part.factor[k], part.inner[k]) =
                    (count, state.background[row] + self.sources * state.sources[row]);
            }
            if let Some(counts) = self.sky.counts {
                part.repeats.iter_mut().zip(rows).for_each(|(out, &row)| *out = counts[row as usize] - 1.0);
                surplus.set(surplus.get() + part.repeats[..rows.len()].iter().sum::<f32>());
            }
            // Apart from the look-ups, so that it runs on vectors. `inner` has held the background.
            for ((factor, inner), per_r2) in
                part.factor[..rows.len()].iter_mut().zip(&mut part.inner).zip(&part.per_r2)
            {
                *factor *= inside * per_r2 / *inner;
                *inner = (MOST_PER_E_FOLD / SLIGHT * *factor).sqrt();
            }
        });
        work.surplus = surplus.get();
        for ((&number, &(centre, chord)), out) in tiles.iter().zip(&circles).zip(out) {
            task.check()?;
            *out = evaluate(self, number, centre, chord, work);
        }
        Ok(())
    }
}

/// Photons that go through the polynomials together.
const GROUP: usize = 4;

/// What one photon of a source adds to the density under each of these, as a fraction of it.
/// The other photons of a merged point go to `repeats`, if that is given.
#[inline(always)]
fn add_each<V: Lanes, const N: usize>(
    part: &Part,
    photons: &[Number; N],
    [u, mut terms, _]: [[V; N]; 3],
    moments: &mut Moments<V>,
    repeats: &mut Option<Moments<V>>,
) -> [V; N] {
    for k in 0..N {
        let (factor, reach) = (photons[k].of(&part.factor), V::splat(photons[k].of(&part.reach)));
        terms[k] = (terms[k] * V::splat(factor)).only(u[k].less(reach * reach));
        moments.add(terms[k]);
    }
    if let Some(repeats) = repeats {
        for k in 0..N {
            repeats.add_times(terms[k], V::splat(photons[k].of(&part.repeats)));
        }
    }
    terms
}

vectorised! {
    fn evaluate<V>(scan: &Scan, number: u64, centre: Vector, chord: f64, work: &mut Work) -> [f32; WIDTH] {
        let (Scan { sky, model, tier, .. }, Work { pool, lists, terms, repeated, surplus, view }) = (scan, work);
        repeated.clear();
        // Most tiles of a fine grid are nearly empty, so look before working out their pixels.
        let (circle, mut seen) = (pool.circle(centre, chord), 0);
        for part in pool.parts(circle) {
            seen += part.sift::<V>(circle, true, lists)[0].len();
            if seen >= LEAST_PHOTONS {
                break;
            }
        }
        if seen < LEAST_PHOTONS {
            return [0.0; WIDTH];
        }
        let (tile, table) = (Tile::around(Tile::pixels(scan.depth, number), centre), &sky.psf.polynomials[..]);
        let (positions, circle) = (pool.lanes::<V>(&tile), pool.circle(centre, tile.reach));
        let (mut inner_moments, mut outer_moments) = (Moments::zero(), Moments::zero());
        let (mut largest, mut used) = (V::splat(1e-20), 0);
        for part in pool.parts(circle) {
            let [inner, outer] = part.sift::<V>(circle, false, lists);
            let mut repeats = if *surplus > 0.0 { Some(Moments::zero()) } else { None };
            let ((groups, rest), mut moments) = (outer.as_chunks::<GROUP>(), Moments::zero());
            for group in groups {
                add_each(part, group, part.profiles(group, table, &positions), &mut moments, &mut repeats);
            }
            for &photon in rest {
                add_each(part, &[photon], part.profiles(&[photon], table, &positions), &mut moments, &mut repeats);
            }
            outer_moments.merge(moments);
            outer_moments.merge(repeats.take().unwrap_or(Moments::zero()));

            moments = Moments::zero();
            let first = used;
            let kept = more_terms(terms, &mut used, inner.len());
            let groups = if part.is_plain { inner.as_chunks::<GROUP>().0 } else { &[] };
            for (group, kept) in groups.iter().zip(kept.as_chunks_mut::<GROUP>().0) {
                let found = add_each(part, group, part.profiles(group, table, &positions), &mut moments, &mut repeats);
                for k in 0..GROUP {
                    (kept[k], largest) = (found[k].block(), largest.max(found[k]));
                }
            }
            for (&photon, kept) in inner[GROUP * groups.len()..].iter().zip(&mut kept[GROUP * groups.len()..]) {
                let u = part.u(photon, &positions);
                let (density, fraction) = sky.psf.cells[photon.of(&part.cell) as usize].profile.at(u);
                let [found] = add_each(part, &[photon], [[u], [density], [fraction]], &mut moments, &mut repeats);
                (*kept, largest) = (found.block(), largest.max(found));
            }
            for (k, &photon) in inner.iter().enumerate().take(if *surplus > 0.0 { usize::MAX } else { 0 }) {
                let times = photon.of(&part.repeats);
                if times > 0.0 {
                    moments.add_times(V::load(&kept[k].0), V::splat(times));
                    repeated.push((first + k, times));
                }
            }
            inner_moments.merge(moments);
        }
        let mut fraction = V::one();
        let mut outside = [false; WIDTH];
        if let Some(edges) = scan.edges.as_ref().filter(|edges| view.look(edges, &tile, tier.max_radius.min(1.0))) {
            fraction = V::splat(1e-3);
            for (&count, &(cell, radius)) in tier.spectrum.iter().zip(&model.channels.typical).filter(|pair| *pair.0 > 0.0) {
                fraction = view.fractions::<V>(edges, cell, radius as f32).1.mul_add(V::splat(count), fraction);
            }
            outside = tile.positions.map(|v| !edges.coverage.contains(v));
        }
        let fraction = fraction * V::splat(scan.counted);
        outer_moments.0[0] = outer_moments.0[0] - fraction;
        let most = (V::splat(pool.len() as f32 + *surplus) / fraction).min(V::splat(1e9) / largest);
        let log_l = amplitude::fit_with_rest(&terms[..used], repeated, inner_moments, outer_moments, (V::zero(), most)).1.block();
        std::array::from_fn(|lane| if outside[lane] { f32::NAN } else { 2.0 * log_l.0[lane] })
    }
}
