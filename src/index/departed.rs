//! When rows were inserted that have lately left a table, and that a migration may bring back.
//!
//! It may move rows into a table and attach that afterwards, detach a partition for a while, or
//! fill a table after it has taken the name. Retention must not start again for the rows that
//! return. They are kept in blocks, as rows are, since a dropped partition leaves a great many.

use serde::{Deserialize, Serialize};

use super::encoding::encode;
use super::layout::Layout;
use super::pending::Pending;
use super::{Index, RowId, RowRecord};
use crate::error::Result;
use crate::ids::Oid;
use crate::time::{self, Millis};

const PREFIX: u8 = b't';
pub(super) const KEPT_FOR: Millis = 7 * 24 * 3_600_000;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Departure {
    /// The log showed its deletion.
    Deleted,
    /// A scan missed it.
    Unseen,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Departed {
    until: Millis,
    pub inserted_at: Millis,
    pub how: Departure,
}

impl Pending {
    pub(super) fn note_departure(
        &mut self,
        id: &RowId,
        row: &RowRecord,
        how: Departure,
    ) -> Result<()> {
        let departed =
            Departed { until: time::now() + KEPT_FOR, inserted_at: row.inserted_at, how };
        self.set_packed(id.under(PREFIX).bytes(), Some(&encode(&departed)))
    }

    /// A row returns only once: whatever has its key after that is another.
    pub(super) fn take_departed(&mut self, id: &RowId) -> Result<Option<Departed>> {
        let id = id.under(PREFIX);
        let Some(packed) = self.packed(id.bytes())? else { return Ok(None) };
        let departed: Departed =
            postcard::from_bytes(packed).map_err(|_| self.index.store.damaged())?;
        self.set_packed(id.bytes(), None)?;
        Ok((departed.until > time::now()).then_some(departed))
    }

    /// When a row that the stream inserts was first inserted, if a migration is bringing it back.
    pub(super) fn returning(&mut self, layout: &Layout, id: &RowId) -> Result<Option<Millis>> {
        if let Some(predecessor) = layout.predecessor
            && let Some(former) = self.index.row(&id.in_table(predecessor))?
        {
            return Ok(Some(former.inserted_at));
        }
        if !layout.awaits_rows {
            return Ok(None);
        }
        let departed = self.take_departed(id)?.filter(|departed| departed.how == Departure::Unseen);
        Ok(departed.map(|departed| departed.inserted_at))
    }
}

impl Index {
    pub(super) fn forget_departures_from(&self, table: Oid) -> Result<()> {
        let mut prefix = RowId::table_prefix(table);
        prefix[0] = PREFIX;
        self.store.remove_where(&prefix, |_| true)
    }

    pub fn forget_departures_before(&self, now: Millis) -> Result<()> {
        self.store.sweep_blocks(&[PREFIX], |packed| {
            !postcard::from_bytes(packed).is_ok_and(|departed: Departed| departed.until > now)
        })
    }
}
