//! What falls due when, in order of time, so that nothing is ever found by scanning.
//!
//! A row's entries follow from its record, and are written in the same batch. An entry is a
//! reminder to look, not an order: whoever takes it checks the database first. Its value says
//! which write made it, so that taking it cannot swallow a newer one.

use super::batch::Batch;
use super::encoding::encode;
use super::layout::Layout;
use super::record::WHOLE_ROW;
use super::store::{Entry, IVec};
use super::{Fingerprint, Index, RowId, RowRecord};
use crate::error::Result;
use crate::ids::{ColumnNumber, Oid};
use crate::time::{self, Millis, Period};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DueKind {
    /// A cell or a row expires.
    Expiry = 0,
    /// A derived cell has gone its `every` without a rebuild.
    Rebuild = 1,
    /// A row was written, so its `expires_at` must be worked out again.
    Evaluation = 2,
}

#[derive(Clone, Debug)]
pub struct Due {
    pub time: Millis,
    pub row: RowId,
    /// The column's number, or `None` for the row.
    pub column: Option<ColumnNumber>,
    key: IVec,
    version: IVec,
}

/// An entry that a row's record calls for.
#[derive(PartialEq)]
pub(super) struct Reminder {
    pub time: Millis,
    pub key: Vec<u8>,
}

pub struct RowExpiry {
    pub row: RowId,
    pub time: Millis,
}

const SIGN: u64 = 1 << 63;

fn key(kind: DueKind, time: Millis, column: ColumnNumber, row: &RowId) -> Vec<u8> {
    let time = (time.cast_unsigned() ^ SIGN).to_be_bytes();
    [&[b'q', kind as u8], &time[..], &column.to_be_bytes(), row.bytes()].concat()
}

pub(super) fn reminders(
    layout: &Layout,
    id: &RowId,
    row: &RowRecord,
    first_start: Millis,
) -> Vec<Reminder> {
    let mut reminders = Vec::new();
    let mut add =
        |kind, time, column| reminders.push(Reminder { time, key: key(kind, time, column, id) });
    if let Some(retain) = layout.retain {
        add(DueKind::Expiry, retain.after(row.inserted_at), WHOLE_ROW);
    }
    if layout.expires_by_expression {
        add(DueKind::Evaluation, 0, WHOLE_ROW);
    }
    for slot in &layout.slots {
        if let Some(retain) = slot.retain
            && row.cell(slot.number).fingerprint != Fingerprint::Null
        {
            add(DueKind::Expiry, retain.after(row.inserted_at), slot.number);
        }
        if let Some(every) = slot.every {
            add(DueKind::Rebuild, row.next_rebuild(slot.number, every, first_start), slot.number);
        }
    }
    reminders
}

impl Index {
    /// The first `limit` entries of a kind that are due by `until`, the earliest first.
    pub fn due(&self, kind: DueKind, until: Millis, limit: usize) -> Result<Vec<Due>> {
        let prefix = [b'q', kind as u8];
        let mut found = Vec::new();
        let mut after = IVec::from(&prefix);
        // A short first page, since most calls find nothing.
        let mut page_size = 1;
        while found.len() < limit {
            let page = self.store.page(&prefix, &after, page_size.min(limit - found.len()))?;
            let Some(last) = page.last() else { break };
            after = last.key.clone();
            page_size *= 8;
            for entry in page {
                let due = parse(entry).ok_or_else(|| self.store.damaged())?;
                if due.time > until {
                    return Ok(found);
                }
                found.push(due);
            }
        }
        Ok(found)
    }

    /// How many rows, or cells of a column, would have expired by now under `retain`. `None` if
    /// the index does not know the table.
    pub fn count_expired(
        &self,
        table: Oid,
        column: Option<ColumnNumber>,
        retain: Period,
    ) -> Result<Option<u64>> {
        let now = time::now();
        let mut count = 0;
        self.store.pages(&RowId::table_prefix(table), |page| {
            for entry in page {
                for seated in self.bucket(&entry.value)?.rows() {
                    let row = self.unpack(seated.packed)?;
                    let is_present = column.is_none_or(|column| {
                        column > 0 && row.cell(column).fingerprint != Fingerprint::Null
                    });
                    if is_present && retain.after(row.inserted_at) <= now {
                        count += 1;
                    }
                }
            }
            Ok(())
        })?;
        Ok(self.meta()?.tables.contains_key(&table).then_some(count))
    }

    /// Removes an entry that has been dealt with, unless its row has been written since.
    pub fn take(&self, due: &Due) -> Result<()> {
        self.store.remove_if_still(&due.key, &due.version)
    }

    /// The same for many entries.
    #[allow(dead_code, reason = "retention is about to use it")]
    pub fn take_all(&self, dues: &[Due]) -> Result<()> {
        for due in dues {
            self.take(due)?;
        }
        Ok(())
    }

    /// Adds the expiries that `expires_at` gave.
    pub fn schedule_expiries(&self, expiries: &[RowExpiry]) -> Result<()> {
        let (random, _) = uuid::Uuid::new_v4().as_u64_pair();
        let version = encode(&random);
        let mut batch = Batch::default();
        for RowExpiry { row, time } in expiries {
            batch.insert(key(DueKind::Expiry, *time, WHOLE_ROW, row), &version[..]);
        }
        self.store.apply(batch)
    }
}

fn parse(Entry { key, value: version }: Entry) -> Option<Due> {
    let (time, rest) = key.get(2..)?.split_first_chunk()?;
    let (column, row) = rest.split_first_chunk()?;
    let column = ColumnNumber::from_be_bytes(*column);
    Some(Due {
        time: (u64::from_be_bytes(*time) ^ SIGN).cast_signed(),
        column: if column == WHOLE_ROW { None } else { Some(column) },
        row: RowId::from_bytes(row)?,
        key,
        version,
    })
}
