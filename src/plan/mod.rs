//! Decides what to erase. No I/O: the caller fills a [`Hypergraph`] as it is asked to.
//!
//! # From a rule to a plan
//!
//! Take two rules. One ties an invoice's address to its customer's. The other says that a street
//! and a postcode together give the customer's address away. This is written, in this order:
//!
//! | time | cell                 | cost |
//! |------|----------------------|------|
//! | 1    | `invoice[1].address` | 1    |
//! | 2    | `customer.address`   | 1    |
//! | 3    | `invoice[2].address` | 1    |
//! | 4    | `parcel.street`      | 5    |
//! | 4    | `parcel.postcode`    | 2    |
//!
//! A request names `customer.address`. It was written at 2, so that is its *horizon*, and the
//! cells written from then on are *recent*. PostgreSQL finds three *instances* that hold it:
//!
//! - With `invoice[1].address`. That is older, so it tells nothing new, and it stays.
//! - With `invoice[2].address`. That is recent, so the instance must lose another cell, and it
//!   has only the one.
//! - With `parcel.street` and `parcel.postcode`. Either breaks the instance, so the solver picks.
//!
//! Each obligation reads "if this is in the plan, so is one of those", and each cell that joins
//! brings its own, at the same horizon. The cheapest plan here is `customer.address`,
//! `invoice[2].address` and `parcel.postcode`, at a cost of 4.
//!
//! A copy, a redaction, an owned row and an unlinked reference are obligations of the same form,
//! with one option each. [`Link`] lists them.
//!
//! # The steps
//!
//! 1. [`Ownership`] walks the rows that requests name, and turns each request into a [`Goal`].
//! 2. [`Search::frontier`] names the nodes whose dependencies must be read next.
//! 3. [`Search::solve`] takes the targets oldest first and returns a [`Plan`].
//! 4. [`check`] proves that plan again, sharing no logic with the solvers.

mod check;
mod deferral;
mod explore;
mod goal;
mod graph;
mod node_map;
mod obstacles;
mod ownership;
mod problem;
mod search;
mod solve;
#[cfg(test)]
mod tests;

pub use check::check;
pub use goal::{Goal, Reach, TargetCell};
pub use graph::{Bar, Cause, Cell, Chain, Edge, Hop, Hypergraph, Link, Nature, Node, Row, Scrub};
pub use node_map::NodeMap;
pub use ownership::Ownership;
pub use search::{GoalId, Outcome, Plan, Search, Step};
pub use solve::Solver;
