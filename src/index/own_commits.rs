//! Which of the commits that Debezium has sent were p2e2's own.
//!
//! Its messages name their transaction, but cannot carry the mark by which the log shows that.

use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::stamp::Moment;

/// Ids come round again. A transaction that arrives later than this counts as the application's.
const AWAITED_FOR: Duration = Duration::from_secs(600);
#[cfg(feature = "kafka")]
const MOST_COMMITS: usize = 10_000;

#[derive(Default)]
pub struct OwnCommits(Mutex<Known>);

#[derive(Default)]
struct Known {
    /// When each transaction began.
    awaited: HashMap<u32, Instant>,
    commits: BTreeSet<Moment>,
}

impl OwnCommits {
    fn known(&self) -> MutexGuard<'_, Known> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn expect(&self, xid: u32) {
        let awaited = &mut self.known().awaited;
        awaited.retain(|_, since| since.elapsed() < AWAITED_FOR);
        awaited.insert(xid, Instant::now());
    }

    /// Says whether the transaction is p2e2's own, and if so keeps its commit.
    #[cfg(feature = "kafka")]
    pub(super) fn note(&self, xid: u32, commit: Moment) -> bool {
        let Known { awaited, commits } = &mut *self.known();
        if awaited.get(&xid).is_none_or(|since| since.elapsed() >= AWAITED_FOR) {
            return false;
        }
        commits.insert(commit);
        if commits.len() > MOST_COMMITS {
            commits.pop_first();
        }
        true
    }

    /// In order.
    pub fn after(&self, moment: Moment) -> Vec<Moment> {
        self.known().commits.range(moment..).copied().filter(|commit| *commit > moment).collect()
    }
}
