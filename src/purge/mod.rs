//! Takes erased values out of PostgreSQL's statistics, pages and indexes, and knows where they still are.
//!
//! An erasure leaves old versions of its rows, and whatever indexes and statistics quoted. A purge
//! notes the last receipt, and then serves every erasure up to it:
//!
//! 1. It renews what is made from live rows: undeclared materialized views, and statistics.
//! 2. It waits until nothing can see the rows that those writes and the erasures replaced.
//!    PostgreSQL would otherwise copy them into the new files.
//! 3. It vacuums or rewrites each relation, and then the statistics catalogs.
//! 4. It moves the positions in `p2e2.residue`, in one transaction with its receipt.
//!
//! So a kill at any point leaves the residue as it was, and the purge starts again.

mod horizon;
pub mod leftovers;
pub mod log;
mod maintenance;
pub mod relations;
pub mod repack;
pub mod residue;
mod rewrite;
mod run;
mod statistics;

use jiff::Timestamp;
pub use run::run;

use crate::config::Within;
use crate::erase::Engine;
use crate::error::{Kind, Result};
use crate::ledger::purges::{Purge, SCHEDULE};

/// A purge that nobody asked for begins nothing outside its hours.
fn require_open_window(engine: &Engine, purge: &Purge) -> Result<()> {
    match &engine.services.config().purge.within {
        Within::Hours(hours) if purge.source == SCHEDULE && !hours.contains(Timestamp::now()) => {
            Err(Kind::Refused.error(format!("the hours for purging, {hours}, are over")))
        }
        _ => Ok(()),
    }
}
