//! Ends a scan: deals with the rows that it did not find.

use foldhash::HashMap;

use crate::error::Result;
use crate::ids::Oid;
use crate::index::departed::Departure;
use crate::index::{Fingerprint, PendingScan, RowRecord, Writer};
use crate::stamp::{Moment, Stamp};
use crate::time;

/// The most values of vanished rows that are matched against new rows one by one.
const MAX_VANISHED_VALUES: usize = 2_000_000;

impl Writer {
    /// Ends a table's scan: the rows that it did not find are gone.
    pub fn finish_scan(&mut self, table: Oid, scan: &PendingScan) -> Result<()> {
        self.publish()?;
        if scan.only.is_none() {
            self.cover_changed_keys(table, scan)?;
            self.note_missed_rows(table, scan)?;
            self.truncate(table, scan.until)?;
        }
        self.census = None;
        if let Some(state) = self.meta.tables.get_mut(&table) {
            state.finish_scan();
        }
        if let Some(layout) = self.layouts.get_mut(&table) {
            for slot in &mut layout.slots {
                slot.doubt = None;
            }
        }
        self.update_waits(time::Millis::MIN);
        self.publish()
    }

    /// Remembers the rows that a migration has left out: a detached partition's, or a predecessor's.
    fn note_missed_rows(&mut self, table: Oid, scan: &PendingScan) -> Result<()> {
        let (Some(layout), Some(state)) =
            (self.layouts.get(&table), self.meta.tables.get_mut(&table))
        else {
            return Ok(());
        };
        let heritage = scan.heritage.as_ref();
        let former = heritage.map_or(table, |heritage| heritage.table);
        let may_have_lost_partition = layout.stable_locator.is_some()
            && scan.new_rows_since == Moment::BEGINNING
            && heritage.is_none_or(|heritage| !heritage.is_rekeyed);
        if state.has_shuffled_keys || former == table && !may_have_lost_partition {
            return Ok(());
        }
        self.pending.walk(former, |pending, id, row| {
            let id = id.in_table(table);
            let is_missed = if former == table {
                row.seen < scan.until
            } else {
                pending.index.row(&id)?.is_none()
            };
            if is_missed {
                pending.note_departure(&id, &row, Departure::Unseen)?;
                state.awaited.add_rows();
            }
            Ok(())
        })
    }

    /// A row that appeared in a gap may be one that vanished, under a new key. Where it holds a
    /// vanished value, that value may be as old as it was there.
    fn cover_changed_keys(&mut self, table: Oid, scan: &PendingScan) -> Result<()> {
        let Some(layout) = self.layouts.get(&table) else { return Ok(()) };
        if scan.new_rows_since == Moment::BEGINNING {
            return Ok(());
        }

        // The earliest that each value of the rows that the scan did not find was written.
        let mut vanished = HashMap::<Fingerprint, Moment>::default();
        self.pending.walk(table, |_, _, row| {
            if row.seen >= scan.until {
                return Ok(());
            }
            for number in row.hashed_columns() {
                if vanished.len() < MAX_VANISHED_VALUES {
                    let cell = row.cell(number);
                    let earliest = vanished.entry(cell.fingerprint).or_insert(Moment::END);
                    *earliest = cell.stamp.earliest.min(*earliest);
                }
            }
            Ok(())
        })?;
        if vanished.is_empty() {
            return Ok(());
        }

        // Where they cannot all be compared, any value may be one of them.
        let is_hopeless = vanished.len() >= MAX_VANISHED_VALUES
            || vanished.keys().any(|fingerprint| matches!(fingerprint, Fingerprint::Foreign(_)));
        let earliest_write = |fingerprint| {
            if is_hopeless { Some(Moment::BEGINNING) } else { vanished.get(&fingerprint).copied() }
        };
        let gap = Stamp::between(scan.new_rows_since, scan.until);
        self.pending.walk(table, |pending, id, old| {
            if old.born != gap {
                return Ok(());
            }
            let row = backdated(&old, earliest_write);
            if row == old { Ok(()) } else { pending.replace(layout, id, Some(&old), Some(&row)) }
        })
    }
}

/// `old`, with the cells that it was inserted with reaching back to their values' earliest writes.
fn backdated(old: &RowRecord, earliest_write: impl Fn(Fingerprint) -> Option<Moment>) -> RowRecord {
    let mut row = old.clone();
    for number in old.hashed_columns() {
        let cell = old.cell(number);
        if cell.stamp == old.born
            && let Some(earliest) = earliest_write(cell.fingerprint)
        {
            let stamp = Stamp::between(earliest.min(old.born.earliest), old.born.latest);
            row.set(number, cell.fingerprint, stamp);
        }
    }
    row
}
