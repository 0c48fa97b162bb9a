//! The blind search. Each tile of positions gathers its photons once, sorts them by time, and tries every slice.
//!
//! The grid is only a screen, with PSFs widened to suit its pixels. What passes is fitted with exact ones.

use std::f32::consts::PI;
use std::ops::Range;

use rayon::prelude::*;

use super::densities::Bunch;
use super::exposure::{CELL_DEPTH, Fraction, Local};
use super::pool::{PART, Photon, Pool};
use super::sample::Sample;
use super::timeline::Slices;
use super::{Baseline, Observation, TRIAL, Window, attributed, usual};
use crate::amplitude::{self, Moments};
use crate::edges::{Edges, View};
use crate::error::{Result, require};
use crate::healpix::{pixel_size, pixel_to_vector, select, vector_to_pixel};
use crate::index::Ball;
use crate::neighbours::Neighbours;
use crate::scan::{Grid, Scratch, TILE_LEVELS, Tile, distance2};
use crate::simd::{Block, WIDTH, vectorised};
use crate::source::{Footprint, Freedom, Parameters, Shape};
use crate::sphere::{Vector, chord};
use crate::task::Task;
use crate::tuning::{EXCESS_SIGMAS, LEAST_PHOTONS};

/// The screen adds so many pixels to each photon's radius, in quadrature.
const WIDENING: f64 = 2.0;
/// A pixel is worth a fit at this fraction of the wanted TS.
const SCREEN: f64 = 0.55;

/// A maximum of the likelihood in one slice. A scan gives it the trial spectrum.
#[derive(Clone, Copy, Debug)]
pub struct Peak {
    pub window: usize,
    pub slice: usize,
    pub source: Parameters,
    pub ts: f64,
    /// In radians.
    pub r95: f64,
    /// The best factor on the slice's exposure.
    pub scale: f64,
}

/// What to look for in one window.
pub struct Request<'a> {
    pub window: &'a Window,
    pub slices: Range<usize>,
    pub min_ts: f64,
    /// 0 for the photons' own times. Otherwise, the rounds of times to draw at random from the exposure. Against
    /// [`Baseline::Model`] an excess at all times would count, so each round then draws the photons too.
    pub scrambles: u64,
}

pub struct Found {
    /// Each with its round.
    pub peaks: Vec<(u64, Peak)>,
    /// The photons of all tiles together: a measure of the work in one round.
    pub photons: usize,
}

/// What the screen needs of a photon.
#[derive(Clone, Copy, Default)]
struct Entry {
    bin: u32,
    /// Its place in the pool.
    number: u32,
    offset: [f32; 3],
    /// 1/R² of its widened circle, and what turns its cell's profile into its term.
    per_r2: f32,
    factor: f32,
    cell: u32,
}

#[derive(Default)]
struct Work {
    pool: Pool,
    view: View,
    /// In the pool's order, and by bin.
    entries: Vec<Entry>,
    order: Vec<Entry>,
    keys: Vec<u64>,
    tally: Vec<u32>,
    /// The terms of the photons at these places of `order`.
    terms: Vec<Block>,
    held: Range<usize>,
}

/// One tile, ready for its slices.
struct Site<'a> {
    observation: &'a Observation<'a>,
    tile: Tile,
    number: u64,
    depth: u32,
    /// The trial source's photons by channel, and within each lane's circles.
    counts: Vec<f32>,
    expected: Block,
}

/// The peaks of every request, in an order that the threads do not affect.
pub fn scan(observation: &Observation, grid: &Grid, requests: &[Request], task: &Task) -> Result<Found> {
    require(
        grid.depth >= CELL_DEPTH + TILE_LEVELS,
        "the grid of a search for flares needs an NSIDE of 64 or more",
    )?;
    let shift = 2 * (grid.depth - TILE_LEVELS - CELL_DEPTH);
    let cells: Vec<&[u64]> = grid.tiles.chunk_by(|a, b| a >> shift == b >> shift).collect();
    let (edges, scratch) =
        (Edges::new(observation.sky.psf, &observation.model.edges), Scratch::<Work>::default());
    let search = |tiles: &[u64], work: &mut Work| {
        let centre = pixel_to_vector(CELL_DEPTH, tiles[0] >> shift);
        let locals: Vec<Local> = requests.iter().map(|request| request.window.around(centre)).collect();
        let scrambler: Vec<_> = requests
            .iter()
            .zip(&locals)
            .map(|(r, local)| (r.scrambles > 0).then(|| Scrambler::new(local)))
            .collect();
        let mut found = Found { peaks: vec![], photons: 0 };
        for &number in tiles {
            let site = Site::new(observation, edges.as_ref(), grid.depth, number, &mut work.view);
            let mut holds_own = false;
            for (k, request) in requests.iter().enumerate() {
                for round in 0..request.scrambles.max(1) {
                    task.check()?;
                    let is_own = request.scrambles == 0 || request.window.baseline == Baseline::Mean;
                    if !(is_own && holds_own) {
                        site.load((!is_own).then_some(round), work);
                    }
                    holds_own = is_own;
                    let pass = Pass {
                        site: &site,
                        request,
                        local: &locals[k],
                        scrambler: scrambler[k].as_ref(),
                        window: k,
                    };
                    found.peaks.extend(pass.run(round, work).into_iter().map(|peak| (round, peak)));
                }
            }
            found.photons += work.pool.photons.len();
        }
        task.step().map(|()| found)
    };
    task.begin(cells.len());
    let parts: Vec<Found> = cells
        .par_iter()
        .with_max_len(1)
        .map(|tiles| scratch.with(|work| search(tiles, work)))
        .collect::<Result<_>>()?;
    let photons = parts.iter().map(|part| part.photons).sum();
    Ok(Found { peaks: parts.into_iter().flat_map(|part| part.peaks).collect(), photons })
}

/// The tiles of a grid that come within a chord of any of the places.
pub fn grid_near(grid: &Grid, places: &[Vector], radius: f64) -> Result<Grid> {
    let places = Neighbours::among(places)?;
    let mut tiles = select(grid.depth - TILE_LEVELS, |v, reach| !places.within(v, radius + reach).is_empty());
    tiles.retain(|tile| grid.tiles.binary_search(tile).is_ok());
    Ok(Grid { depth: grid.depth, tiles })
}

/// Draws bins at random, each as often as its fraction of the exposure.
struct Scrambler {
    cumulative: Vec<f64>,
    /// For equal steps of the cumulative fraction, the first bin that may hold them.
    guide: Vec<u32>,
}

impl Scrambler {
    fn new(local: &Local) -> Self {
        let (bins, mut cumulative) = (local.window.timeline.bins(), vec![0.0]);
        (0..bins).for_each(|bin| cumulative.push(cumulative[bin] + local.fraction(&(bin..bin + 1)).value));
        let total = cumulative[bins].max(1e-300);
        cumulative.iter_mut().for_each(|sum| *sum /= total);
        let (steps, mut bin) = ((16 * bins).min(1 << 16).max(bins), 0);
        let guide = (0..steps).map(|step| {
            while bin + 1 < bins && cumulative[bin + 1] <= step as f64 / steps as f64 {
                bin += 1;
            }
            bin as u32
        });
        Self { guide: guide.collect(), cumulative }
    }

    /// The same for a photon in every tile, by SplitMix64.
    #[inline(always)]
    fn bin_of(&self, row: u32, round: u64) -> u32 {
        let mut bits = (round << 32 | u64::from(row)).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb) >> 32;
        let (level, mut bin) = (
            f64::from(bits as u32) / 2_f64.powi(32),
            self.guide[((bits * self.guide.len() as u64) >> 32) as usize],
        );
        while bin as usize + 2 < self.cumulative.len() && self.cumulative[bin as usize + 1] <= level {
            bin += 1;
        }
        bin
    }
}

impl<'a> Site<'a> {
    fn new(
        observation: &'a Observation<'a>,
        edges: Option<&Edges>,
        depth: u32,
        number: u64,
        view: &mut View,
    ) -> Self {
        let tile = Tile::around(Tile::pixels(depth, number), pixel_to_vector(depth - TILE_LEVELS, number));
        let counts = observation.model.channels.counts(&Parameters::point(tile.centre, TRIAL));
        let expected = expected(observation, edges, &tile, &counts, view);
        Self { observation, tile, number, depth, counts, expected }
    }

    /// Take the tile's own photons, or those that this round draws from its background.
    fn load(&self, round: Option<u64>, work: &mut Work) {
        let Self { observation, tile, depth, counts, .. } = self;
        let ball = Ball { pad: (tile.reach + pixel_size(*depth)) as f32, ..Ball::covering(tile.centre) };
        match round {
            None => work.pool.gather(observation, ball, None),
            Some(round) => work.pool.draw(observation.model, ball, round << 32 | self.number),
        }
        let (widening, inside) =
            ((WIDENING * pixel_size(*depth)).powi(2) as f32, observation.sky.psf.containment as f32 / PI);
        work.entries.clear();
        work.entries.extend(work.pool.photons.iter().enumerate().map(|(number, photon)| {
            let Photon { offset, radius, density, cell, channel, .. } = *photon;
            let per_both = ((radius * radius + widening) * density).recip();
            let factor = inside * counts[usize::from(channel)] * per_both;
            Entry {
                bin: 0,
                number: number as u32,
                offset,
                per_r2: per_both * density,
                factor,
                cell: cell.into(),
            }
        }));
    }
}

/// One tile in one window, with one set of times.
struct Pass<'a> {
    site: &'a Site<'a>,
    request: &'a Request<'a>,
    local: &'a Local<'a>,
    scrambler: Option<&'a Scrambler>,
    window: usize,
}

impl Pass<'_> {
    fn run(&self, round: u64, work: &mut Work) -> Vec<Peak> {
        let (timeline, wanted) = (&self.request.window.timeline, &self.request.slices);
        for (entry, photon) in work.entries.iter_mut().zip(&work.pool.photons) {
            entry.bin = self.scrambler.map_or_else(
                || timeline.bin(photon.time) as u32,
                |scrambler| scrambler.bin_of(photon.row, round),
            );
        }
        work.sort(timeline.bins());
        let first_in =
            |order: &[Entry], bin: usize| order.partition_point(|entry| (entry.bin as usize) < bin);
        let mut peaks = vec![];
        if let Slices::Listed(listed) = &timeline.slices {
            for slice in wanted.clone() {
                let members =
                    first_in(&work.order, listed[slice].start)..first_in(&work.order, listed[slice].end);
                self.try_slice(slice, members, work, &mut peaks);
            }
            return peaks;
        }
        // Step from photon to photon, so that empty slices cost nothing.
        let (mut slice, mut first) = (wanted.start, first_in(&work.order, wanted.start));
        let mut end = first;
        while let Some(&Entry { bin, .. }) = work.order.get(first) {
            slice = slice.max((bin as usize).saturating_sub(1));
            if slice >= wanted.end {
                break;
            }
            end += work.order[end..].iter().take_while(|entry| (entry.bin as usize) < slice + 2).count();
            self.try_slice(slice, first..end, work, &mut peaks);
            slice += 1;
            first += work.order[first..end].iter().take_while(|entry| (entry.bin as usize) < slice).count();
        }
        peaks
    }

    fn fraction(&self, slice: usize, v: Vector) -> Fraction {
        let bins = self.request.window.timeline.slice(slice);
        match self.scrambler {
            Some(scrambler) => {
                Fraction::exact(scrambler.cumulative[bins.end] - scrambler.cumulative[bins.start])
            }
            None => self.local.fraction_at(&bins, v),
        }
    }

    #[inline]
    fn try_slice(&self, slice: usize, members: Range<usize>, work: &mut Work, peaks: &mut Vec<Peak>) {
        if (members.len() as f64) < LEAST_PHOTONS {
            return;
        }
        let (site, fraction) = (self.site, self.fraction(slice, self.site.tile.centre).value);
        if fraction <= 0.0 {
            return;
        }
        let least = (SCREEN * self.request.min_ts / 2.0) as f32;
        let Some(log_l) = screen(site, members.clone(), fraction as f32, least, work) else { return };
        let (earlier, size) = (peaks.len(), pixel_size(site.depth));
        for lane in (0..WIDTH).filter(|&lane| log_l.0[lane] > least) {
            let seed = site.tile.positions[lane];
            let beats = |other: usize| {
                (log_l.0[other], other) > (log_l.0[lane], lane)
                    && chord(site.tile.positions[other], seed) < 1.7 * size
            };
            if (0..WIDTH).any(beats) {
                continue;
            }
            let Some(peak) = self.refine(slice, lane, &work.order[members.clone()], work) else { continue };
            if peaks[earlier..]
                .iter()
                .all(|other| chord(other.source.position, peak.source.position) > peak.r95)
            {
                peaks.push(peak);
            }
        }
    }

    fn refine(&self, slice: usize, lane: usize, members: &[Entry], work: &Work) -> Option<Peak> {
        let (site, pool, min_ts) = (self.site, &work.pool, self.request.min_ts);
        let (observation, seed, size) = (site.observation, site.tile.positions[lane], pixel_size(site.depth));
        let aperture =
            observation.model.aperture(Ball { pad: size as f32, ..Ball::covering(seed) }, Shape::Point);
        let photons = members.iter().map(|entry| &pool.photons[entry.number as usize]);
        let mut sample = Sample::new(observation, &aperture, pool, photons, |photon| photon.density);
        let fraction = self.fraction(slice, seed);
        let fitted = sample.fit(
            &Parameters::point(seed, TRIAL),
            fraction.value,
            Freedom::NORM.with_shift(1.5 * size),
        )?;
        let (source, v) = (fitted.parameters, fitted.parameters.position);
        // A peak on a border must not be lost to both tiles; a count of chance peaks must not have it twice.
        let is_ours = vector_to_pixel(site.depth - TILE_LEVELS, v) == site.number
            || (self.scrambler.is_none() && chord(v, seed) < size);
        if !is_ours || 2.0 * fitted.log_l < 0.85 * min_ts || !observation.model.coverage.contains(v) {
            return None;
        }
        let (ratios, expected) =
            (sample.ratios(&source), aperture.expected(&observation.model.channels, &source));
        if attributed(&ratios) < LEAST_PHOTONS {
            return None;
        }
        let (holds, baseline) = (pool.holds(aperture.ball), self.request.window.baseline);
        let all = baseline.expected(pool.photons.iter().filter(|photon| holds(photon)).count(), &ratios);
        let profile = |expected: f64| fraction.profile(&ratios, expected, all).best();
        let mut best = profile(expected);
        if 2.0 * best.log_l <= min_ts {
            return None;
        }
        let r95 = sample.ellipse(&fitted).radius().min(10.0 * size);
        if baseline == Baseline::Mean {
            // What the steady model misses is there at all times, and no flare.
            let steady = self.at_other_times(slice, &source, holds, work) / (1.0 - fraction.value).max(0.1);
            best = profile(expected.max(steady));
        } else if self.scrambler.is_none() {
            best.log_l = best.log_l.min(usual::weighted_log_l(observation, sample, &source, fraction.value));
        }
        (2.0 * best.log_l > min_ts).then(|| Peak {
            window: self.window,
            slice,
            source: source.times(best.amplitude),
            ts: 2.0 * best.log_l,
            r95,
            scale: best.scale,
        })
    }

    /// The least that the sum of a source's density over the model's can be, on the photons outside a slice.
    fn at_other_times(
        &self,
        slice: usize,
        source: &Parameters,
        holds: impl Fn(&Photon) -> bool,
        work: &Work,
    ) -> f64 {
        let (Observation { sky, model, .. }, bins) =
            (self.site.observation, self.request.window.timeline.slice(slice));
        // The aperture is centred beside the source, and it alone decides which photons count.
        let source =
            Footprint { parameters: *source, counts: model.channels.counts(source), wings: f32::INFINITY };
        let (mut part, mut bunch, mut sum, mut squares) = (vec![], Bunch::default(), 0.0, 0.0);
        for (photons, entries) in work.pool.photons.chunks(PART).zip(work.entries.chunks(PART)) {
            let counts =
                |&(photon, entry): &(&Photon, &Entry)| holds(photon) && !bins.contains(&(entry.bin as usize));
            part.clear();
            part.extend(photons.iter().zip(entries).filter(counts).map(|pair| *pair.0));
            bunch.fill(model, sky.psf, work.pool.centre, &part);
            for (photon, own) in part.iter().zip(bunch.density(model, [&source])) {
                let ratio = f64::from(own / photon.density);
                (sum, squares) = (sum + ratio, squares + ratio * ratio);
            }
        }
        sum - EXCESS_SIGMAS * squares.sqrt()
    }
}

impl Work {
    fn sort(&mut self, bins: usize) {
        self.terms.clear();
        self.held = 0..0;
        self.order.resize(self.entries.len(), Entry::default());
        if bins > 8 * self.entries.len() {
            self.keys.clear();
            self.keys.extend(
                self.entries.iter().map(|entry| u64::from(entry.bin) << 32 | u64::from(entry.number)),
            );
            self.keys.sort_unstable();
            self.order
                .iter_mut()
                .zip(&self.keys)
                .for_each(|(entry, &key)| *entry = self.entries[key as u32 as usize]);
            return;
        }
        self.tally.clear();
        self.tally.resize(bins, 0);
        self.entries.iter().for_each(|entry| self.tally[entry.bin as usize] += 1);
        self.tally.iter_mut().fold(0, |before, count| before + std::mem::replace(count, before));
        for entry in &self.entries {
            let next = &mut self.tally[entry.bin as usize];
            self.order[*next as usize] = *entry;
            *next += 1;
        }
    }
}

vectorised! {
    fn expected<V>(observation: &Observation, edges: Option<&Edges>, tile: &Tile, counts: &[f32], view: &mut View) -> Block {
        let (typical, inside) = (&observation.model.channels.typical, V::splat(observation.sky.psf.containment as f32));
        let widest = typical.iter().map(|&(_, radius)| radius as f32).fold(0.0, f32::max);
        let total: f32 = counts.iter().sum();
        let Some(edges) = edges.filter(|edges| view.look(edges, tile, widest)) else {
            return (V::splat(total) * inside).block();
        };
        let mut expected = V::splat(1e-3 * total);
        for (&count, &(cell, radius)) in counts.iter().zip(typical) {
            expected = view.fractions::<V>(edges, cell, radius as f32).1.mul_add(V::splat(count), expected);
        }
        // Beyond the edge, nothing can pay for a source.
        let mut expected = (expected * inside).block();
        for (expected, &v) in expected.0.iter_mut().zip(&tile.positions) {
            *expected *= if edges.coverage.contains(v) { 1.0 } else { 1e12 };
        }
        expected
    }
}

vectorised! {
    /// The log-likelihood at each pixel, if any passes `least`.
    fn screen<V>(site: &Site, members: Range<usize>, fraction: f32, least: f32, work: &mut Work) -> Option<Block> {
        let Work { order, terms, held, .. } = work;
        // Slices overlap, so that half of the terms are usually at hand.
        if held.contains(&members.start) && held.end <= members.end {
            terms.drain(..members.start - held.start);
        } else {
            terms.clear();
        }
        *held = members.clone();
        let (psf, positions) = (site.observation.sky.psf, site.tile.lanes::<V>());
        let known = terms.len();
        terms.resize(members.len(), Block::default());
        for (term, entry) in terms[known..].iter_mut().zip(&order[members.start + known..]) {
            let [x, y, z] = entry.offset;
            let u = distance2(&positions, x, y, z) * V::splat(entry.per_r2);
            *term = (psf.cells[entry.cell as usize].profile.at(u).0 * V::splat(entry.factor)).only(u.less(V::one())).block();
        }
        let (mut moments, mut largest) = (Moments::zero(), V::splat(1e-20));
        for term in terms.iter() {
            moments.add(V::load(&term.0));
            largest = largest.max(V::load(&term.0));
        }
        let expected = V::load(&site.expected.0) * V::splat(fraction);
        let most = (V::splat(terms.len() as f32) / expected).min(V::splat(1e9) / largest);
        let log_l = amplitude::fit(terms, moments, expected, V::zero(), most).1;
        (V::bits(V::splat(least).less(log_l)) != 0).then_some(log_l.block())
    }
}
