//! Which transaction last wrote each row, for the rows that Debezium has lately sent.
//!
//! A barrier takes Debezium seconds to confirm, though the changes arrive long before. One row's
//! changes come in order. So once the write that a row has now has arrived, its stamps are whole.

use std::sync::{Mutex, MutexGuard, PoisonError};

use foldhash::HashMap;

use super::{Index, RowId};
use crate::error::Result;
use crate::stamp::Moment;

/// Between this many rows and twice as many are remembered.
#[cfg(feature = "kafka")]
const GENERATION: usize = 20_000;

#[derive(Default)]
pub(super) struct Arrivals(Mutex<Generations>);

#[derive(Default)]
struct Generations {
    newer: HashMap<RowId, Arrival>,
    older: HashMap<RowId, Arrival>,
}

#[derive(Clone, Copy)]
pub(super) struct Arrival {
    /// Without its epoch, as the log has it.
    pub xid: u32,
    pub commit: Moment,
}

impl Arrivals {
    fn generations(&self) -> MutexGuard<'_, Generations> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[cfg(feature = "kafka")]
    pub fn note(&self, id: RowId, arrival: Arrival) {
        let Generations { newer, older } = &mut *self.generations();
        if newer.len() >= GENERATION {
            *older = std::mem::take(newer);
        }
        newer.insert(id, arrival);
    }

    fn last(&self, id: &RowId) -> Option<Arrival> {
        let Generations { newer, older } = &*self.generations();
        newer.get(id).or(older.get(id)).copied()
    }
}

impl Index {
    /// Whether what this transaction wrote to the row can be read here. The log does not name
    /// subtransactions, so what one of those wrote never seems to be.
    pub fn has_write(&self, id: &RowId, xid: u32) -> Result<bool> {
        let Some(last) = self.arrivals.last(id).filter(|last| last.xid == xid) else {
            return Ok(false);
        };
        Ok(self.row(id)?.is_some_and(|row| row.seen >= last.commit))
    }
}
