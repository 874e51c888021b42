//! What an insert, an update, a delete and a truncation do to a row's stamps.

use p2e2_change::{Change, OldTuple, Tuple, Value};
use p2e2_postgres::value;

use super::{Before, DeletedRow, OldValue, Removal, Touched, Transaction, Writer, deleted};
use crate::error::Result;
use crate::ids::{Attribute, ColumnNumber, List, Oid};
use crate::index::departed::Departure;
use crate::index::layout::{CellChange, CellChanges, Layout, LocatorPart, Slot, SlotId};
use crate::index::record::WHOLE_ROW;
use crate::index::{ChangeId, ErasedCell, RowId, RowRecord, stamping};
use crate::stamp::Moment;

/// Roughly the memory that a removed value takes beside its text.
const VALUE_OVERHEAD: usize = 80;

impl Writer {
    pub(super) fn apply_row_change(
        &mut self,
        change: Change,
        transaction: Transaction,
    ) -> Result<()> {
        let just_deleted = self.just_deleted.take();
        self.last_write = transaction.stamp.latest;
        if !transaction.is_own {
            self.last_application_write = self.last_application_write.max(self.last_write);
        }
        match change {
            Change::Insert { table, new } => self.insert(table, &new, just_deleted, transaction),
            Change::Update { table, old, new } => {
                self.update(table, old.as_ref(), &new, transaction)
            }
            Change::Delete { table, old } => self.delete(table, &old, transaction),
            Change::Truncate { tables } => {
                for table in tables {
                    // This marks the transaction as one whose deletions are stored.
                    self.publish()?;
                    deleted::store_table(&mut self.pending, table, transaction.stamp.latest)?;
                    self.truncate(table, Moment::END)?;
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn insert(
        &mut self,
        table: Oid,
        new: &Tuple,
        just_deleted: Option<DeletedRow>,
        now: Transaction,
    ) -> Result<()> {
        let Some(layout) = self.layouts.get(&table) else { return Ok(()) };
        let fingerprinter = self.pending.index.fingerprinter;
        let Some(id) = layout.row_id(fingerprinter, new, None) else { return Ok(()) };
        let mut cell_changes = layout.cell_changes(fingerprinter, new);
        let commit = now.stamp.latest;
        let key = layout.separate_key_in(new);
        let filed_under = key.as_ref().unwrap_or(&id);
        let mut before = self.deleted.take(filed_under, commit);
        if matches!(before, Before::Nothing)
            && self.checkpoint.partial.is_some_and(|stored| stored.commit == commit.position)
            && let Some(row) = deleted::stored(&self.pending.index, filed_under, commit)?
        {
            before = Before::Row(row);
        }
        let is_new = matches!(before, Before::Nothing);
        let mut earlier_id = id.clone();
        let first = self.pending.get(&id)?;
        let mut row = match before {
            // No delete was logged, so the row left unseen, as with a detached partition.
            Before::Nothing => {
                match first.as_ref().filter(|first| first.may_have_key(key.as_ref())) {
                    Some(first) => stamping::put_back(layout, first, &cell_changes, now.stamp),
                    None => match self.pending.returning(layout, &id)? {
                        Some(time) => stamping::first_seen(layout, &cell_changes, now.stamp, time),
                        None => stamping::inserted(layout, &cell_changes, now.stamp, now.time),
                    },
                }
            }
            Before::Row(before) => {
                if before.id != id {
                    mark_new_key(layout, &before.id, &id, &mut cell_changes);
                    earlier_id = before.id;
                }
                stamping::updated(layout, &before.record, &cell_changes, now.stamp)
            }
            Before::Unknown => stamping::first_seen(layout, &cell_changes, now.stamp, now.time),
        };
        row.key = None;
        if let Some(former) = just_deleted
            && is_new
            && former.id.table() == table
            && former.id != id
        {
            let new_parts = mark_new_key(layout, &former.id, &id, &mut cell_changes);
            if is_move(layout, &new_parts, &former.record, &row) {
                row = stamping::updated(layout, &former.record, &cell_changes, now.stamp);
                self.pending.forward_id(layout, &former.id, &id, now.change_id());
                self.deleted.take(former.key(), commit);
                narrow_removal(
                    &mut self.removals,
                    nulled_columns(layout, &former.record, new),
                    now,
                );
                earlier_id = former.id;
            } else {
                stamping::cover(&mut row, &former.record);
            }
        }
        self.pending.forward_key(&mut row, key, now.change_id());
        let latest = &self.pending.index.latest;
        latest.note_write(&earlier_id, &id, commit, || present_values(layout, new));
        self.touched.insert(Attribute { table, column: WHOLE_ROW });
        self.pending.replace(layout, &id, first.as_ref(), Some(&row))?;
        if let Some(first) = first {
            self.deleted.double(id, first, commit);
        }
        Ok(())
    }

    fn update(
        &mut self,
        table: Oid,
        old: Option<&OldTuple>,
        new: &Tuple,
        now: Transaction,
    ) -> Result<()> {
        let Some(layout) = self.layouts.get(&table) else { return Ok(()) };
        let old_values = old.map(|old| &old.values);
        let fingerprinter = self.pending.index.fingerprinter;
        let Some(id) = layout.row_id(fingerprinter, new, old_values) else { return Ok(()) };
        let former_id = old_values.and_then(|old| layout.row_id(fingerprinter, old, None));
        let former_id = former_id.filter(|former| *former != id);
        let mut cell_changes = layout.cell_changes(fingerprinter, new);
        let replaced = self.pending.get(&id)?;
        if !now.is_own {
            let former = former_id.as_ref().unwrap_or(&id);
            let latest = &self.pending.index.latest;
            latest.note_write(former, &id, now.stamp.latest, || present_values(layout, new));
        }

        // A row whose key changed takes its record along.
        let mut moved = None;
        if let Some(former_id) = &former_id {
            mark_new_key(layout, former_id, &id, &mut cell_changes);
            self.pending.forward_id(layout, former_id, &id, now.change_id());
            moved = self.pending.get(former_id)?;
            self.pending.replace(layout, former_id, moved.as_ref(), None)?;
        }

        let before = if former_id.is_some() { moved.as_ref() } else { replaced.as_ref() };
        let mut row = match before {
            Some(before) => stamping::updated(layout, before, &cell_changes, now.stamp),
            None => stamping::first_seen(layout, &cell_changes, now.stamp, now.time),
        };
        self.pending.forward_key(&mut row, layout.separate_key_in(new), now.change_id());
        let under_same_key = if former_id.is_none() { before } else { None };
        touch(&mut self.touched, layout, under_same_key, &row);
        if let Some(before) = under_same_key.filter(|_| now.is_own && self.notes_erased) {
            self.erased.extend(erased_cells(&id, before, changed_columns(layout, before, &row)));
        }
        self.pending.replace(layout, &id, replaced.as_ref(), Some(&row))?;

        // A partition without FULL identity sends no old row, but the index knows what was there.
        if is_enforced(layout, now) {
            let nulled = match (old.filter(|old| old.complete), before) {
                (Some(old), _) => nulled_in_tuple(layout, &old.values, new),
                (None, Some(before)) => nulled_columns(layout, before, new),
                (None, None) => Vec::new(),
            };
            if !nulled.is_empty() {
                self.record_removal(table, old_values.unwrap_or(new), before.cloned(), nulled, now);
            }
        }
        Ok(())
    }

    fn delete(&mut self, table: Oid, old: &OldTuple, now: Transaction) -> Result<()> {
        let Some(layout) = self.layouts.get(&table) else { return Ok(()) };
        let fingerprinter = self.pending.index.fingerprinter;
        let Some(id) = layout.row_id(fingerprinter, &old.values, None) else { return Ok(()) };
        let row = self.pending.get(&id)?;
        if let Some(second) = &row
            && let Some(first) = self.deleted.take_doubled(&id, now.stamp.latest)
        {
            let kept = |slot: &Slot| CellChange::Value(second.cell(slot.number).fingerprint);
            let cell_changes: List<SlotId, CellChange> = layout.slots.iter().map(kept).collect();
            let mut updated = stamping::updated(layout, &first, &cell_changes, now.stamp);
            updated.key.clone_from(&second.key);
            return self.pending.replace(layout, &id, Some(second), Some(&updated));
        }
        if let Some(row) = row.as_ref().filter(|_| now.is_own && self.notes_erased) {
            self.erased.extend(erased_cells(&id, row, row.hashed_columns()));
        }
        self.pending.index.latest.note_deletion(&id, now.stamp.latest);
        self.touched.insert(Attribute { table, column: WHOLE_ROW });
        self.pending.replace(layout, &id, row.as_ref(), None)?;
        if let Some(record) = row.as_ref().filter(|_| layout.stable_locator.is_some()) {
            self.just_deleted = Some(DeletedRow { id: id.clone(), record: record.clone() });
        }
        if let Some(record) = row.as_ref().filter(|_| layout.may_move_rows_unseen && !now.is_own) {
            self.pending.note_departure(&id, record, Departure::Deleted)?;
        }
        if is_enforced(layout, now) {
            self.record_removal(table, &old.values, row.clone(), Vec::new(), now);
        }
        if let Some(row) = row {
            self.deleted.add(&id, &row, now.stamp.latest);
        }
        Ok(())
    }

    /// Removes the table's rows that were last seen before `before`. Nothing may be pending.
    pub fn truncate(&mut self, table: Oid, before: Moment) -> Result<()> {
        let Some(layout) = self.layouts.get(&table) else { return Ok(()) };
        self.touched.insert(Attribute { table, column: WHOLE_ROW });
        self.pending.walk(table, |pending, id, row| {
            if row.seen < before {
                pending.replace(layout, id, Some(&row), None)?;
            }
            Ok(())
        })
    }

    fn record_removal(
        &mut self,
        table: Oid,
        old: &Tuple,
        record: Option<RowRecord>,
        nulled: Vec<ColumnNumber>,
        now: Transaction,
    ) {
        let mut values = Vec::new();
        for slot in &self.layouts[&table].slots {
            let text = match slot.value_of_any_type(old) {
                None => continue,
                Some(Value::Text(text)) => Some(value::from_bytes(text).into_owned()),
                Some(_) => None,
            };
            self.removed_bytes += VALUE_OVERHEAD + text.as_ref().map_or(0, String::len);
            values.push(OldValue { column: slot.number, text });
        }
        self.removals.push(Removal { change: now.change_id(), table, values, record, nulled });
    }
}

fn erased_cells(
    id: &RowId,
    before: &RowRecord,
    columns: impl Iterator<Item = ColumnNumber>,
) -> impl Iterator<Item = ErasedCell> {
    columns.map(|column| ErasedCell {
        row: id.clone(),
        column,
        fingerprint: before.cell(column).fingerprint,
    })
}

/// Whether what this change removes counts as the application's erasure.
fn is_enforced(layout: &Layout, now: Transaction) -> bool {
    layout.enforce && !now.is_own
}

/// The values that the tuple shows, apart from the key's.
fn present_values(layout: &Layout, tuple: &Tuple) -> Vec<OldValue> {
    let mut values = Vec::new();
    for slot in layout.slots.iter().filter(|slot| !slot.in_locator) {
        if let Some(Value::Text(text)) = slot.value_of_any_type(tuple) {
            let text = Some(value::from_bytes(text).into_owned());
            values.push(OldValue { column: slot.number, text });
        }
    }
    values
}

fn nulled_columns(layout: &Layout, before: &RowRecord, new: &Tuple) -> Vec<ColumnNumber> {
    let is_nulled = |slot: &&Slot| {
        slot.value_of_any_type(new) == Some(Value::Null)
            && before.cell(slot.number).fingerprint.is_hash()
    };
    layout.slots.iter().filter(is_nulled).map(|slot| slot.number).collect()
}

fn nulled_in_tuple(layout: &Layout, old: &Tuple, new: &Tuple) -> Vec<ColumnNumber> {
    let mut nulled = Vec::new();
    for slot in &layout.slots {
        if slot.value_of_any_type(new) == Some(Value::Null)
            && matches!(slot.value_of_any_type(old), Some(Value::Text(_)))
        {
            nulled.push(slot.number);
        }
    }
    nulled
}

/// The log cannot tell a move between partitions from a delete and an unrelated insert. It counts
/// as one if only the partition key differs: in the key, or where that is all of it, in the row.
fn is_move(
    layout: &Layout,
    new_parts: &[LocatorPart],
    former: &RowRecord,
    row: &RowRecord,
) -> bool {
    let stable = layout.stable_locator.as_deref().unwrap_or_default();
    if stable.is_empty() {
        return row.hashed_columns().next().is_some()
            && changed_columns(layout, former, row).next().is_none();
    }
    stable.iter().all(|part| !new_parts.contains(part))
}

/// The delete just before `now` was half of a move. What lives on in the new row was not erased,
/// so its removal keeps only the `nulled` columns.
fn narrow_removal(removals: &mut Vec<Removal>, nulled: Vec<ColumnNumber>, now: Transaction) {
    let delete = ChangeId { commit: now.stamp.latest, order: now.changes - 1 };
    let is_of_the_delete = |removal: &mut Removal| removal.change == delete;
    let Some(removal) = removals.pop_if(is_of_the_delete) else { return };
    if !nulled.is_empty() {
        removals.push(Removal { nulled, ..removal });
    }
}

/// Marks the parts of the locator that differ between two ids as new, and returns them.
pub fn mark_new_key(
    layout: &Layout,
    former: &RowId,
    id: &RowId,
    cell_changes: &mut CellChanges,
) -> Vec<LocatorPart> {
    let former = former.parts().unwrap_or_default();
    let current = id.parts().unwrap_or_default();
    let mut new_parts = Vec::new();
    for (part, &slot) in layout.locator.iter_enumerated() {
        if former.get(usize::from(part)) != current.get(usize::from(part)) {
            cell_changes[slot] = CellChange::NewKey;
            new_parts.push(part);
        }
    }
    new_parts
}

fn changed_columns(
    layout: &Layout,
    before: &RowRecord,
    row: &RowRecord,
) -> impl Iterator<Item = ColumnNumber> {
    let numbers = layout.slots.iter().map(|slot| slot.number);
    numbers.filter(|&number| before.cell(number).fingerprint != row.cell(number).fingerprint)
}

/// Notes the columns in which `row` differs from `before`, or the whole row if there was none.
pub fn touch(touched: &mut Touched, layout: &Layout, before: Option<&RowRecord>, row: &RowRecord) {
    let Some(before) = before else {
        touched.insert(Attribute { table: layout.oid, column: WHOLE_ROW });
        return;
    };
    for number in changed_columns(layout, before, row) {
        touched.insert(Attribute { table: layout.oid, column: number });
    }
}
