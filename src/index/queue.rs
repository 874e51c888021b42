//! What falls due when, in order of time, so that nothing is ever found by scanning.
//!
//! A row's entries follow from its record, and are written in the same batch. An entry is a
//! reminder to look, not an order: whoever takes it checks the database first. Its value says
//! which write made it, so that taking it cannot swallow a newer one.

use super::blocks::FencedBlock;
use super::encoding::encode;
use super::layout::Layout;
use super::load::Load;
use super::record::WHOLE_ROW;
use super::store::IVec;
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

/// The value of the entries that this state of a row calls for.
pub(super) fn version(row: &RowRecord) -> Vec<u8> {
    encode(&Some(row.seen))
}

impl Load<'_> {
    pub(super) fn add_reminders(
        &mut self,
        layout: &Layout,
        id: &RowId,
        row: &RowRecord,
        first_start: Millis,
    ) -> Result<()> {
        for reminder in reminders(layout, id, row, first_start) {
            self.add(&reminder.key, &version(row))?;
        }
        Ok(())
    }
}

impl Index {
    /// The first `limit` entries of a kind that are due by `until`, the earliest first.
    pub fn due(&self, kind: DueKind, until: Millis, limit: usize) -> Result<Vec<Due>> {
        let mut found = Vec::new();
        let mut from = vec![b'q', kind as u8];
        while let Some(FencedBlock { fence, block }) = self.store.block_for(&from)? {
            // The block may have taken over from one that has been read, and emptied since.
            for (key, version) in block.entries().filter(|(key, _)| *key >= &from[..]) {
                let due = parse(key, version).ok_or_else(|| self.store.damaged())?;
                if due.time > until || found.len() == limit {
                    return Ok(found);
                }
                found.push(due);
            }
            from = [&fence[..], &[0]].concat();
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
        self.row_pages(table, |rows| {
            for (_, row) in rows {
                let is_present = column.is_none_or(|column| {
                    column > 0 && row.cell(column).fingerprint != Fingerprint::Null
                });
                if is_present && retain.after(row.inserted_at) <= now {
                    count += 1;
                }
            }
            Ok(())
        })?;
        Ok(self.meta()?.tables.contains_key(&table).then_some(count))
    }

    /// Removes an entry that has been dealt with, unless its row has been written since.
    pub fn take(&self, due: &Due) -> Result<()> {
        self.take_all(std::slice::from_ref(due))
    }

    /// The same for many entries, in one batch.
    pub fn take_all(&self, dues: &[Due]) -> Result<()> {
        if dues.is_empty() {
            return Ok(());
        }
        self.store.edit_blocks(|blocks| {
            for due in dues {
                if blocks.get(&self.store, &due.key)? == Some(&due.version) {
                    blocks.set(&self.store, &due.key, None)?;
                }
            }
            Ok(())
        })
    }

    /// Adds the expiries that `expires_at` gave.
    pub fn schedule_expiries(&self, expiries: &[RowExpiry]) -> Result<()> {
        let (random, _) = uuid::Uuid::new_v4().as_u64_pair();
        let version = encode(&random);
        self.store.edit_blocks(|blocks| {
            for RowExpiry { row, time } in expiries {
                let key = key(DueKind::Expiry, *time, WHOLE_ROW, row);
                blocks.set(&self.store, &key, Some(&version))?;
            }
            Ok(())
        })
    }
}

fn parse(key: &[u8], version: &[u8]) -> Option<Due> {
    let (time, rest) = key.get(2..)?.split_first_chunk()?;
    let (column, row) = rest.split_first_chunk()?;
    let column = ColumnNumber::from_be_bytes(*column);
    Some(Due {
        time: (u64::from_be_bytes(*time) ^ SIGN).cast_signed(),
        column: if column == WHOLE_ROW { None } else { Some(column) },
        row: RowId::from_bytes(row)?,
        key: key.into(),
        version: version.into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn schedule(index: &Index, times: std::ops::Range<Millis>) {
        let expiry = |time: Millis| RowExpiry { row: RowId::new(1, [time.to_string()]), time };
        index.schedule_expiries(&times.rev().map(expiry).collect::<Vec<_>>()).unwrap();
    }

    fn times(index: &Index, until: Millis, limit: usize) -> Vec<Millis> {
        index.due(DueKind::Expiry, until, limit).unwrap().iter().map(|due| due.time).collect()
    }

    #[test]
    fn entries_come_earliest_first_up_to_the_time_and_the_limit() {
        let folder = tempfile::tempdir().unwrap();
        let index = Index::open(folder.path(), 1 << 20).unwrap();
        schedule(&index, -5..1000);
        assert_eq!(times(&index, 700, 9999), Vec::from_iter(-5..=700));
        assert_eq!(times(&index, Millis::MAX, 505), Vec::from_iter(-5..500));
        assert_eq!(times(&index, Millis::MAX, 9999).len(), 1005);
    }

    #[test]
    fn taking_entries_spares_those_that_have_been_written_since() {
        let folder = tempfile::tempdir().unwrap();
        let index = Index::open(folder.path(), 1 << 20).unwrap();
        schedule(&index, 0..1000);
        let dues = index.due(DueKind::Expiry, 997, 9999).unwrap();
        schedule(&index, 500..502);
        index.take_all(&dues).unwrap();
        assert_eq!(times(&index, Millis::MAX, 9999), [500, 501, 998, 999]);
    }
}
