//! The numerical core of fermifast. It knows nothing of Python or of files.
//!
//! Distances on the sky are chords of the unit sphere: a circle of chord r has an area of exactly πr².
//!
//! The fits are built in layers, each of which uses only those before it: [`source`], [`channels`], [`image`],
//! [`likelihood`], [`background`], [`model`], [`fitting`], and then [`deep`], [`flares`] and [`estimators`].

pub mod amplitude;
pub mod background;
pub mod channels;
pub mod coverage;
pub mod deep;
pub mod edges;
pub mod error;
pub mod estimators;
pub mod fitting;
pub mod flares;
pub mod flat;
pub mod healpix;
pub mod image;
pub mod index;
pub mod likelihood;
pub mod livetime;
pub mod model;
pub mod neighbours;
pub mod optimise;
pub mod pool;
pub mod psf;
pub mod residuals;
pub mod scan;
pub mod simd;
pub mod source;
pub mod sphere;
pub mod task;
pub mod tuning;
