//! The point-spread function: a table of double King profiles over (type, cos θ, energy).

use rayon::prelude::*;

use crate::error::{Result, require};
use crate::simd::math::{exp, ln};
use crate::simd::{Lanes, WIDTH};

pub mod batch;
mod king;
pub mod profile;

pub use king::King;
use profile::{Polynomials, Profile};

/// No photon's circle is wider than this chord (60°). Only the tables' junk corner cells reach it.
pub const MAX_RADIUS: f64 = 1.0;
/// The energy at which the PSF's scale is quoted, in MeV.
const SCALE_PIVOT: f64 = 100.0;

/// A response's tables, as Python hands them over.
pub struct Table<'a> {
    pub energy_edges: &'a [f64],
    pub cos_edges: &'a [f64],
    /// The bit of each event type.
    pub type_bits: &'a [u16],
    /// (core fraction, σ core, γ core, σ tail, γ tail) by [type][cos θ][energy]. An extra last type and an
    /// extra last cos θ hold the averages, for photons that lack either.
    pub king: &'a [[f64; 5]],
    /// (c₀, c₁, β) by type.
    pub scale: &'a [[f64; 3]],
}

/// One cell of the table, as a function of u = (r/R)², where R is the photon's containment radius.
pub struct Cell {
    pub shape: King,
    /// R in units of the scale S(E).
    pub radius: f64,
    /// The fraction of the PSF inside R. Less than asked for only where R is capped.
    pub contained: f64,
    pub profile: Profile,
    kind: usize,
    /// The shape's peak, steepness and γ, ready for vectors.
    terms: [[f32; 2]; 3],
}

pub struct Psf {
    pub cells: Vec<Cell>,
    /// The cells' profiles again, packed for the scans.
    pub polynomials: Vec<Polynomials>,
    /// By cell, the fraction of R beyond which the density is under twice its mean within the circle.
    pub cores: Vec<f32>,
    /// By cell, the fraction of R that holds half of the PSF.
    pub halves: Vec<f32>,
    pub containment: f64,
    energy_edges: Vec<f32>,
    /// In degrees, falling as cos θ rises.
    theta_edges: Vec<f32>,
    type_bits: Vec<u16>,
    scale: Vec<[f32; 3]>,
}

impl Psf {
    pub fn new(table: &Table, containment: f64) -> Result<Self> {
        let rising = |edges: &[f64]| edges.len() > 1 && edges.is_sorted_by(|a, b| a < b);
        require(rising(table.energy_edges) && rising(table.cos_edges), "the PSF's bin edges must rise")?;
        let (energies, angles) = (table.energy_edges.len() - 1, table.cos_edges.len());
        let types = table.type_bits.len() + 1;
        require(
            table.king.len() == types * angles * energies
                && table.scale.len() == types
                && table.king.len() < 1 << 16,
            "the PSF's tables do not fit its bins",
        )?;
        require(containment > 0.0 && containment < 1.0, "the containment must lie between 0 and 1")?;
        require(table.king.iter().flatten().all(|x| x.is_finite()), "the PSF's table holds NaN")?;
        require(table.energy_edges[0] > 0.0, "the PSF's energies must be positive")?;
        let usable =
            |&[c0, c1, beta]: &[f64; 3]| c0.hypot(c1) > 0.0 && c0.hypot(c1) < 10.0 && beta.abs() < 3.0;
        require(table.scale.iter().all(usable), "the PSF's scale is impossible")?;
        let cell = |(k, king): (usize, &[f64; 5])| {
            let kind = k / (angles * energies);
            let [c0, c1, beta] = table.scale[kind];
            let widest = (c0 * (table.energy_edges[k % energies] / SCALE_PIVOT).powf(-beta.abs())).hypot(c1);
            let (shape, radius) = King::with_radius(king, containment, MAX_RADIUS / widest);
            let contained = 1.0 - shape.outside(1.0);
            let terms =
                [[shape.peak(0), shape.peak(1)], shape.steep, shape.gamma].map(|pair| pair.map(|x| x as f32));
            Cell { shape, radius, contained, profile: Profile::fit(&shape, contained), kind, terms }
        };
        let cells: Vec<Cell> = table.king.par_iter().enumerate().map(cell).collect();
        Ok(Self {
            polynomials: cells.iter().map(|cell| cell.profile.polynomials()).collect(),
            cores: cells
                .par_iter()
                .map(|cell| cell.shape.falls_to(2.0 * cell.contained).sqrt() as f32)
                .collect(),
            halves: cells.par_iter().map(|cell| cell.shape.enclosing(0.5, 1.0).sqrt() as f32).collect(),
            cells,
            containment,
            energy_edges: table.energy_edges.iter().map(|&edge| edge as f32).collect(),
            theta_edges: table
                .cos_edges
                .iter()
                .map(|cos| cos.clamp(-1.0, 1.0).acos().to_degrees() as f32)
                .collect(),
            type_bits: table.type_bits.to_vec(),
            scale: table.scale.iter().map(|scale| scale.map(|x| x as f32)).collect(),
        })
    }

    /// The number of event types. It is also the type of a photon that has none of them.
    pub fn types(&self) -> usize {
        self.type_bits.len()
    }

    /// The event type of a photon in this cell.
    pub fn type_of(&self, cell: u16) -> usize {
        self.cells[usize::from(cell)].kind
    }

    /// The cell and the radius R of a photon of this energy and type, averaged over θ.
    pub fn typical(&self, energy: f64, kind: usize) -> (usize, f64) {
        let energies = self.energy_edges.len() - 1;
        let bin = self.energy_edges[1..energies].partition_point(|&edge| f64::from(edge) <= energy);
        let cell = ((kind + 1) * self.theta_edges.len() - 1) * energies + bin;
        let [c0, c1, beta] = self.scale[kind].map(f64::from);
        (
            cell,
            (self.cells[cell].radius * (c0 * (energy / SCALE_PIVOT).powf(-beta.abs())).hypot(c1))
                .min(MAX_RADIUS),
        )
    }

    /// Each photon's cell and radius R: the shape comes from its cell, the scale from its own energy.
    #[inline(always)]
    pub fn assign<V: Lanes>(&self, energy: V, theta: V, event_type: &[u16; WIDTH]) -> ([u16; WIDTH], V) {
        let (energies, angles) = (self.energy_edges.len() - 1, self.theta_edges.len());
        let mut bin = V::splat((energies - 1) as f32);
        for &edge in &self.energy_edges[1..energies] {
            bin = bin - V::one().only(energy.less(V::splat(edge)));
        }
        let mut row = V::zero();
        for &edge in &self.theta_edges[1..angles - 1] {
            row = row + V::one().only(theta.less(V::splat(edge)));
        }
        // NaN fails the comparison and takes the averaged row.
        row = V::select(theta.less(V::splat(f32::INFINITY)), row, V::splat((angles - 1) as f32));
        let mut bits = [0u16; WIDTH];
        let mut kind = V::splat(self.types() as f32);
        let mut scale = [V::zero(); 3];
        for (k, value) in scale.iter_mut().enumerate() {
            *value = V::splat(self.scale[self.types()][k]);
        }
        for (number, &bit) in self.type_bits.iter().enumerate() {
            for lane in 0..WIDTH {
                bits[lane] = event_type[lane] & bit;
            }
            let has = V::zero().less(V::convert(&bits));
            kind = V::select(has, V::splat(number as f32), kind);
            for (k, value) in scale.iter_mut().enumerate() {
                *value = V::select(has, V::splat(self.scale[number][k]), *value);
            }
        }
        let numbers =
            kind.mul_add(V::splat(angles as f32), row).mul_add(V::splat(energies as f32), bin).block();
        let (mut cells, mut radii) = ([0; WIDTH], [0.0; WIDTH]);
        for lane in 0..WIDTH {
            cells[lane] = numbers.0[lane] as u16;
            radii[lane] = self.cells[usize::from(cells[lane])].radius as f32;
        }
        let [c0, c1, beta] = scale;
        let energy = energy.max(V::splat(self.energy_edges[0])) * V::splat(1.0 / SCALE_PIVOT as f32);
        let scattering = c0 * exp(beta.min(V::zero() - beta) * ln(energy));
        (cells, V::load(&radii) * scattering.mul_add(scattering, c1 * c1).sqrt())
    }
}
