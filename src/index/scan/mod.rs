//! Takes rows that were read from a table, not from the stream, into the index.

mod ending;
mod heir;
mod rows;

use heir::Heir;
pub use rows::{DeclaredTimes, ScannedRows};

use super::census::Census;
#[cfg(feature = "kafka")]
use super::layout::CellChange;
use super::load::Load;
use super::{Fingerprint, PendingScan, RowRecord, Writer, stamping};
use crate::error::Result;
use crate::stamp::{Moment, Stamp};
use crate::time;

impl Writer {
    /// Adds rows from the first snapshot to the load of an index that has none.
    pub fn load_rows(&self, scanned: &ScannedRows, load: &mut Load) -> Result<()> {
        let Some(layout) = self.layouts.get(&scanned.table) else { return Ok(()) };
        if layout.slots.len() != scanned.width() {
            return Ok(());
        }
        let first_start = self.meta.first_start;
        for (number, found) in scanned.rows.iter().enumerate() {
            let mut row = found.preexisting(layout, scanned.cell_changes_of(number), first_start);
            row.key.clone_from(&found.separate_key);
            row.seen = row.seen.max(Moment::FIRST_START);
            load.add(found.id.bytes(), &row.pack())?;
            load.add_reminders(layout, &found.id, &row, first_start)?;
        }
        Ok(())
    }

    /// Takes in rows that `scan` has found.
    pub fn take_in(&mut self, scanned: &ScannedRows, scan: &PendingScan) -> Result<()> {
        let heritage = scan.heritage.as_ref();
        if let Some(heritage) = heritage
            && (heritage.has_new_keys || heritage.is_rekeyed)
            && self.census.is_none()
        {
            self.publish()?;
            self.census = Some(Census::take(&mut self.pending, heritage)?);
        }
        let Some(layout) = self.layouts.get(&scanned.table) else { return Ok(()) };
        if layout.slots.len() != scanned.width() {
            return Ok(());
        }
        for (number, found) in scanned.rows.iter().enumerate() {
            let cell_changes = scanned.cell_changes_of(number);
            let old = self.pending.get(&found.id)?;
            let mut row = match &old {
                Some(old) => {
                    let mut row = stamping::rescanned(layout, old, cell_changes, scan.until);
                    redeclare(&mut row, found.declared, self.meta.first_start);
                    row
                }
                // It was inserted unseen.
                None if heritage.is_some() || !found.is_preexisting(scan, &self.meta) => {
                    let stamp = Stamp::between(scan.new_rows_since, scan.until);
                    let mut inserted_at = found.declared.insertion().unwrap_or_else(time::now);
                    if (layout.stable_locator.is_some() || layout.awaits_rows)
                        && let Some(departed) = self.pending.take_departed(&found.id)?
                    {
                        inserted_at = inserted_at.min(departed.inserted_at);
                    }
                    stamping::inserted(layout, cell_changes, stamp, inserted_at)
                }
                None => found.preexisting(layout, cell_changes, self.meta.first_start),
            };

            // A migration may have copied it, or given it a key that prints differently.
            if let Some(heritage) = heritage
                && let Some(state) = self.meta.tables.get_mut(&scanned.table)
            {
                let census = self.census.as_ref();
                let mut heir = Heir {
                    pending: &mut self.pending,
                    state,
                    layout,
                    heritage,
                    census,
                    until: scan.until,
                };
                heir.inherit(scanned, number, old.as_ref(), &mut row)?;
            }
            // The stream may have given it another key since the scan's snapshot.
            if row.key.is_none() || old.as_ref().is_none_or(|old| old.seen < scan.until) {
                row.key.clone_from(&found.separate_key);
            }
            row.seen = row.seen.max(scan.until);
            self.pending.replace(layout, &found.id, old.as_ref(), Some(&row))?;
        }
        if self.pending.has_full_piece() {
            self.publish()?;
        }
        Ok(())
    }

    /// Whether the index has each of these rows with these values. `doubts_foreign` says that a
    /// value which cannot be compared is another.
    #[cfg(feature = "kafka")]
    pub fn knows(&mut self, scanned: &ScannedRows, doubts_foreign: bool) -> Result<bool> {
        for (number, found) in scanned.rows.iter().enumerate() {
            let Some(row) = self.pending.get(&found.id)? else { return Ok(false) };
            for (column, &change) in scanned.columns.iter().zip(scanned.cell_changes_of(number)) {
                let is_known = match row.cell(column.number).fingerprint {
                    Fingerprint::Foreign(_) | Fingerprint::Unknown => !doubts_foreign,
                    known => change == CellChange::Value(known),
                };
                if !is_known {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}

/// Gives a row that has not been written since the first start the times that `written_at` declares now.
fn redeclare(row: &mut RowRecord, declared: DeclaredTimes, first_start: time::Millis) {
    // A row that was first seen in an update was inserted earlier than that.
    if let Some(inserted) = declared.insertion()
        && row.born.earliest <= Moment::FIRST_START
    {
        row.inserted_at = row.inserted_at.min(inserted);
    }
    let is_untouched = row
        .cells
        .iter()
        .all(|cell| cell.fingerprint == Fingerprint::Null || cell.stamp == row.born);
    if is_untouched && row.born.latest <= Moment::FIRST_START {
        row.born = declared.stamp();
        row.inserted_at = declared.insertion().unwrap_or(first_start);
        for cell in &mut row.cells {
            if cell.fingerprint != Fingerprint::Null {
                cell.stamp = row.born;
            }
        }
    }
}
