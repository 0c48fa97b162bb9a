//! Cells of photons. Those of one channel that lie far closer together than their PSF become one weighted point.
//! A photon that is alone in its cell keeps its own direction and PSF.
//!
//! A few photons are best stood for by their mean direction and the mean width of their PSFs, which keep the
//! likelihood to first order. But the means lean towards a source, which then counts twice: in the cell's number of
//! photons, and in where they lie. That adds some 2% to its flux. So as a cell fills, its point moves to its middle
//! and takes the channel's own PSF. This is a binned likelihood, which has no bias, and whose slight noise is lost
//! among the background's errors wherever photons are so many.
//!
//! The means come from sums of integers, so no order of the photons changes them, and a photon can be taken out again.

use rayon::prelude::*;

use crate::channels::{Channels, classify};
use crate::coverage::Region;
use crate::error::{Result, require};
use crate::index::{Photons, assign};
use crate::psf::{MAX_RADIUS, Psf};
use crate::simd::math::ln;
use crate::simd::{WIDTH, vectorised, window};
use crate::sphere::lonlat_to_vector;
use crate::task::Task;

mod rings;
mod scatter;
mod table;

use rings::{MIDDLE, PLACE_BITS, Rings};
pub use scatter::scatter;
use table::{MOST_PHOTONS, Record, SHARDS, Sums, Table};

/// Photons that one task prepares, and that are in hand at a time.
const CHUNK: usize = 1 << 14;
const BATCH: usize = 1 << 18;
/// A PSF's width is held as ln of its ratio to the channel's, in steps of 1/`WIDTH_STEPS` from −`WIDTH_RANGE`.
const WIDTH_RANGE: f32 = 8.0;
const WIDTH_STEPS: f32 = 4096.0;
/// Photons from the rim of the field of view can have far wider PSFs. Above this ln of the ratio they merge apart.
const OUTLIER: f32 = 0.4;
/// The further photons in a cell at which its point is halfway to its middle, and halfway to the channel's PSF.
const HALF_CENTRED: f64 = 3.0;
const HALF_TYPICAL: f64 = 20.0;
/// A cell may reach over the edge of the photons' sky if their mean is within so many of its sides.
const EDGE_SIDES: f64 = 0.8;

/// Cells that are being filled.
pub struct Cells {
    channels: Channels,
    rings: Vec<Rings>,
    /// By channel, the radius that holds half of its PSF.
    widths: Vec<f32>,
    tables: Vec<Table>,
}

/// One row for each occupied cell, in an order that depends only on the cells.
#[derive(Default)]
pub struct Points {
    pub ra: Vec<f32>,
    pub dec: Vec<f32>,
    /// The centre of the channel's bin, in MeV.
    pub energy: Vec<f32>,
    /// The containment radius of the point's PSF, and that PSF's cell of the table.
    pub radius: Vec<f32>,
    pub cell: Vec<u16>,
    pub count: Vec<f32>,
}

/// A chunk's records by shard, with the start of each shard's.
type Sorted = (Vec<Record>, [usize; SHARDS + 1]);

impl Cells {
    /// For `bins` equal steps of ln E.
    pub fn new(psf: &Psf, emin: f64, emax: f64, bins: usize) -> Result<Self> {
        let channels = Channels::new(psf, emin, emax, bins, &vec![1.0; bins * (psf.types() + 1)])?;
        require(channels.count() <= 1 << (table::KEY_BITS - PLACE_BITS - 1), "there are too many channels")?;
        Ok(Self {
            rings: channels.cell_size.iter().map(|&size| Rings::new(size)).collect(),
            widths: channels.typical.iter().map(|&(cell, radius)| psf.halves[cell] * radius as f32).collect(),
            tables: (0..SHARDS).map(|_| Table::default()).collect(),
            channels,
        })
    }

    /// The cells that have had a photon.
    pub fn len(&self) -> usize {
        self.tables.iter().map(Table::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// By channel, the side of a cell in radians.
    pub fn sizes(&self) -> &[f64] {
        &self.channels.cell_size
    }

    /// Count each photon so many more times. With −1, photons that were added are taken out.
    pub fn add(&mut self, psf: &Psf, photons: &Photons, times: i32, task: &Task) -> Result<()> {
        let len = photons.checked_len()?;
        task.begin(len.div_ceil(BATCH));
        for first in (0..len).step_by(BATCH) {
            let starts = (first..len.min(first + BATCH)).into_par_iter().step_by(CHUNK);
            let chunks: Vec<Sorted> =
                starts.map(|start| self.records(psf, &photons.rows(start..len.min(start + CHUNK)))).collect();
            self.tables.par_iter_mut().enumerate().for_each(|(shard, table)| {
                chunks.iter().for_each(|(records, at)| table.add(&records[at[shard]..at[shard + 1]], times));
            });
            task.step()?;
        }
        Ok(())
    }

    fn records(&self, psf: &Psf, photons: &Photons) -> Sorted {
        let (cells, mut widths) = assign(psf, photons);
        let mut channels = vec![0; cells.len()];
        classify(&self.channels, psf, photons.energy, &cells, &mut channels);
        for ((width, &cell), &channel) in widths.iter_mut().zip(&cells).zip(&channels) {
            *width *= psf.halves[usize::from(cell)] / self.widths[usize::from(channel)];
        }
        take_logarithms(&mut widths);
        let record = |row: usize| {
            let (channel, width) = (channels[row], widths[row]);
            let (place, [x, y]) = self.rings[usize::from(channel)].locate(photons.ra[row], photons.dec[row]);
            let key = (u64::from(channel) << 1 | u64::from(width > OUTLIER)) << PLACE_BITS | place;
            Record::new(key, cells[row], [x, y, ((width + WIDTH_RANGE) * WIDTH_STEPS) as u16])
        };
        let records: Vec<Record> = (0..cells.len()).map(record).collect();
        let mut starts = [0; SHARDS + 1];
        records.iter().for_each(|record| starts[record.shard() + 1] += 1);
        (0..SHARDS).for_each(|shard| starts[shard + 1] += starts[shard]);
        let (mut next, mut sorted) = (starts, records.clone());
        for record in records {
            sorted[next[record.shard()]] = record;
            next[record.shard()] += 1;
        }
        (sorted, starts)
    }

    /// The points, for which the cells give up their memory. `coverage` is the sky that the photons fill.
    pub fn into_points(mut self, psf: &Psf, coverage: &Region, task: &Task) -> Result<Points> {
        let tables = std::mem::take(&mut self.tables);
        task.begin(tables.len());
        let of_shard = |table: Table| {
            task.step()?;
            self.points(psf, coverage, &table.into_sorted())
        };
        let parts: Vec<Points> = tables.into_par_iter().map(of_shard).collect::<Result<_>>()?;
        Ok(Points::joined(parts))
    }

    fn points(&self, psf: &Psf, coverage: &Region, cells: &[Sums]) -> Result<Points> {
        require(cells.iter().all(|sums| sums.count() <= MOST_PHOTONS), "too many photons lie at one place")?;
        let energies: Vec<f32> =
            self.channels.x.iter().map(|x| (self.channels.pivot * x.exp()) as f32).collect();
        let mut out = Points::with_capacity(cells.len());
        for sums in cells {
            let (key, [x, y, steps], count) = (sums.key(), sums.means(), sums.count());
            let (channel, place) = ((key >> (PLACE_BITS + 1)) as usize, key % (1 << PLACE_BITS));
            let (mut ra, mut dec) = self.rings[channel].direction(place, [x, y]);
            let (mut cell, mut ln_width) =
                (usize::from(sums.psf_cell()), steps as f32 / WIDTH_STEPS - WIDTH_RANGE);
            if count > 1 {
                let kept = |half: f64| (1.0 + ((count - 1) as f64 / half).powi(2)).recip();
                let clearance = || coverage.clearance(lonlat_to_vector(ra.into(), dec.into()));
                if coverage.is_all_sky() || clearance() > EDGE_SIDES * self.channels.cell_size[channel] {
                    let nearer = [x, y].map(|steps| MIDDLE + kept(HALF_CENTRED) * (steps - MIDDLE));
                    (ra, dec) = self.rings[channel].direction(place, nearer);
                }
                cell = self.channels.typical[channel].0;
                if key >> PLACE_BITS & 1 == 0 {
                    ln_width *= kept(HALF_TYPICAL) as f32;
                }
            }
            let width = self.widths[channel] * ln_width.exp();
            out.ra.push(ra);
            out.dec.push(dec);
            out.energy.push(energies[self.channels.bin_of(channel as u16)]);
            out.radius.push((width / psf.halves[cell]).min(MAX_RADIUS as f32));
            out.cell.push(cell as u16);
            out.count.push(count as f32);
        }
        Ok(out)
    }
}

impl Points {
    fn with_capacity(len: usize) -> Self {
        let [ra, dec, energy, radius, count] = [(); 5].map(|()| Vec::with_capacity(len));
        Self { ra, dec, energy, radius, cell: Vec::with_capacity(len), count }
    }

    fn joined(parts: Vec<Self>) -> Self {
        let mut all = Self::with_capacity(parts.iter().map(|part| part.count.len()).sum());
        for part in parts {
            all.ra.extend(part.ra);
            all.dec.extend(part.dec);
            all.energy.extend(part.energy);
            all.radius.extend(part.radius);
            all.cell.extend(part.cell);
            all.count.extend(part.count);
        }
        all
    }
}

vectorised! {
    fn take_logarithms<V>(values: &mut [f32]) {
        for chunk in values.chunks_mut(WIDTH) {
            let logarithms = ln(V::load(&window(chunk, 0)).max(V::splat(1e-9))).block();
            chunk.copy_from_slice(&logarithms.0[..chunk.len()]);
        }
    }
}
