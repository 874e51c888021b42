//! Decides what to erase. No I/O: the caller fills a [`Hypergraph`] as it is asked to.
//!
//! 1. [`Ownership`] walks the rows that requests name, and turns each request into a [`Goal`].
//! 2. [`Search::frontier`] names the nodes whose dependencies must be read next.
//! 3. [`Search::solve`] takes the targets oldest first and returns a [`Plan`].
//! 4. [`check`] proves that plan again, sharing no logic with the solvers.

mod check;
mod explore;
mod goal;
mod graph;
mod problem;
mod search;
mod solve;
#[cfg(test)]
mod tests;

pub use check::check;
pub use goal::{Goal, Ownership};
pub use graph::{Bar, Cause, Cell, Hypergraph, Link, Nature, Node, Row};
pub use search::{Chain, Outcome, Plan, Search, Step};
pub use solve::Solver;
