//! Seeded property tests of the tree, the grid and both methods.

mod deep;
mod flat;
mod grid;
mod likelihood;
mod skies;
mod tree;
