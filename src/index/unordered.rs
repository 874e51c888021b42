//! Changes that come in order for each key only, as they do from Kafka's partitions.
//!
//! A change that is older than what its row has seen is a redelivery, and is passed over. One of
//! the same commit is applied again, which ends in the same stamps.

use foldhash::HashMap;
use p2e2_change::Value;
use p2e2_postgres::value;

use super::arrivals::Arrival;
use super::forwards::ChangeId;
use super::layout::{CellChange, Layout, SlotId};
use super::record::WHOLE_ROW;
use super::topic_notes::LastDeletions;
use super::writer::{Before, Deleted, mark_new_key, touch};
use super::{Doubt, Fingerprint, OldValue, RowId, RowRecord, Since, Writer, stamping};
use crate::error::Result;
use crate::ids::{Attribute, List, Oid};
use crate::stamp::{Moment, Stamp};
use crate::time::Millis;

/// Where a written row comes from.
pub enum Origin {
    New,
    Existing,
    /// From another key, with the record that it had there if that is known.
    Moved {
        former: RowId,
        record: Option<RowRecord>,
    },
}

pub struct WrittenRow {
    pub id: RowId,
    /// Its key, where the log identifies it by other columns.
    pub separate_key: Option<RowId>,
    /// Rises within the transaction.
    pub order: u64,
    pub xid: Option<u32>,
}

/// Changes come from several queues in turn, and each can be in the middle of a transaction.
#[derive(Default)]
pub(super) struct Queues {
    current: String,
    /// What the last transaction of each other queue has deleted.
    deleted: HashMap<String, Deleted>,
}

impl Writer {
    /// The changes that follow are in order with the earlier ones of this queue.
    pub fn turn_to_queue(&mut self, name: String) {
        let queues = &mut self.queues;
        if queues.current == name {
            return;
        }
        let own = queues.deleted.remove(&name).unwrap_or_else(|| {
            let last = self.checkpoint.topics.deletions.get(&name).cloned().unwrap_or_default();
            Deleted::forgotten(last.commit, last.tables)
        });
        let former = std::mem::replace(&mut queues.current, name);
        queues.deleted.insert(former, std::mem::replace(&mut self.deleted, own));
    }

    /// The transactions that committed before `position` insert nothing more.
    pub fn forget_deletions_before(&mut self, position: u64) {
        self.turn_to_queue(String::new());
        let open = &mut self.checkpoint.topics.deletions;
        open.retain(|_, last| last.commit.position >= position);
        self.queues.deleted.retain(|name, _| open.contains_key(name));
    }

    /// `values` has `None` where the change says nothing of a column.
    pub fn write_row(
        &mut self,
        WrittenRow { id, separate_key, order, xid }: WrittenRow,
        values: &List<SlotId, Option<Value>>,
        origin: Origin,
        stamp: Stamp,
        time: Millis,
    ) -> Result<()> {
        self.reach_time(time);
        let id = &id;
        let change = ChangeId { commit: stamp.latest, order };
        let Some(layout) = self.layouts.get(&id.table()) else { return Ok(()) };
        if layout.slots.len() != values.len() {
            return Ok(());
        }

        // Holds must follow the row even if a scan has found it under its new key first.
        let mut former_id = id;
        if let Origin::Moved { former, .. } = &origin {
            self.pending.forward_id(layout, former, id, change);
            former_id = former;
        }
        let stored = self.pending.get(id)?;
        if let Some(stored) = &stored {
            // A replay has brought along at most a part of the row's past.
            let has_moved_already =
                stored.seen == stamp.latest && matches!(origin, Origin::Moved { .. });
            if stored.seen > stamp.latest || has_moved_already {
                return Ok(());
            }
        }
        let index = &self.pending.index;
        if let Some(xid) = xid {
            index.arrivals.note(id.clone(), Arrival { xid, commit: stamp.latest });
        }
        let is_own = xid.is_some_and(|xid| index.own_commits.note(xid, stamp.latest));
        if !is_own {
            index.latest.note_write(former_id, id, stamp.latest, || present_values(layout, values));
        }

        let fingerprinter = self.pending.index.fingerprinter;
        let mut cell_changes: List<SlotId, CellChange> = values
            .iter_enumerated()
            .map(|(slot, value)| layout.cell_change(fingerprinter, &layout.slots[slot], *value))
            .collect();
        let mut deleted = Before::Nothing;
        let before = match &origin {
            Origin::New => {
                deleted = self.deleted.take(separate_key.as_ref().unwrap_or(id), stamp.latest);
                if let Before::Row(row) = &deleted {
                    mark_new_key(layout, &row.id, id, &mut cell_changes);
                    Some(&row.record)
                } else {
                    // A replay can begin between a transaction's delete and its insert.
                    stored.as_ref().filter(|stored| stored.seen == stamp.latest)
                }
            }
            Origin::Existing => stored.as_ref(),
            Origin::Moved { former, record } => {
                mark_new_key(layout, former, id, &mut cell_changes);
                record.as_ref()
            }
        };
        // In any other table, a record that no delete has removed awaits a truncation, which
        // comes on one partition only.
        let detached = stored.as_ref().filter(|stored| {
            layout.stable_locator.is_some() && stored.may_have_key(separate_key.as_ref())
        });
        let mut row = match (before, &origin) {
            (Some(before), _) => stamping::updated(layout, before, &cell_changes, stamp),
            (None, Origin::New) if matches!(deleted, Before::Unknown) => {
                stamping::first_seen(layout, &cell_changes, stamp, time)
            }
            (None, Origin::New) if let Some(detached) = detached => {
                stamping::put_back(layout, detached, &cell_changes, stamp)
            }
            (None, Origin::New) => match self.pending.returning(layout, id)? {
                Some(time) => stamping::first_seen(layout, &cell_changes, stamp, time),
                None => stamping::inserted(layout, &cell_changes, stamp, time),
            },
            (None, _) => stamping::first_seen(layout, &cell_changes, stamp, time),
        };
        if matches!(origin, Origin::New) {
            row.key = None;
        }
        self.pending.forward_key(&mut row, separate_key, change);
        let under_same_key = if matches!(origin, Origin::Existing) { before } else { None };
        touch(&mut self.touched, layout, under_same_key, &row);
        // Such a cell can become NULL with no change to its fingerprint.
        for slot in &layout.slots {
            if row.cell(slot.number).fingerprint == Fingerprint::KEPT_OR_NULL {
                self.touched.insert(Attribute { table: layout.oid, column: slot.number });
            }
        }
        self.pending.replace(layout, id, stored.as_ref(), Some(&row))
    }

    /// Puts all of a table in doubt until the gap is recorded with its end.
    pub fn doubt_table(&mut self, table: Oid) {
        let Some(layout) = self.layouts.get_mut(&table) else { return };
        let gap = Since::Gap(Moment::BEGINNING);
        for slot in &mut layout.slots {
            let since = slot.doubt.map_or(gap, |doubt| doubt.since.min(gap));
            slot.doubt = Some(Doubt { since, until: Moment::END });
        }
    }

    /// Removes a row that has no other key to go to.
    pub fn delete_row(&mut self, id: RowId, moment: Moment) -> Result<()> {
        if let Some(record) = self.remove_row(&id, moment)? {
            self.pending.index.latest.note_deletion(&id, moment);
            self.deleted.add(&id, &record, moment);
            let last = self.checkpoint.topics.deletions.entry(self.queues.current.clone());
            let last = last.or_default();
            if last.commit != moment {
                *last = LastDeletions { commit: moment, ..LastDeletions::default() };
            }
            last.tables.insert(id.table());
        }
        Ok(())
    }

    /// Removes a row that leaves its key by `change`, and returns its record.
    pub fn depart(&mut self, id: &RowId, change: ChangeId) -> Result<Option<RowRecord>> {
        let record = self.remove_row(id, change.commit)?;
        let Some(layout) = self.layouts.get(&id.table()) else { return Ok(record) };
        let key = if layout.separate_key.is_empty() {
            Some(id)
        } else {
            record.as_ref().and_then(|record| record.key.as_ref())
        };
        if let Some(key) = key {
            self.pending.forward_departure(key, change);
        }
        Ok(record)
    }

    /// Notes that the row which left its key by `change` has this one now.
    pub fn arrive(&mut self, row: &WrittenRow, change: ChangeId) {
        self.pending.forward_arrival(row.separate_key.as_ref().unwrap_or(&row.id), change);
    }

    /// Removes a row, and returns its record.
    pub fn remove_row(&mut self, id: &RowId, moment: Moment) -> Result<Option<RowRecord>> {
        let Some(row) = self.pending.get(id)? else { return Ok(None) };
        let Some(layout) = self.layouts.get(&id.table()) else { return Ok(None) };
        if row.seen > moment {
            return Ok(None);
        }
        self.touched.insert(Attribute { table: id.table(), column: WHOLE_ROW });
        self.pending.replace(layout, id, Some(&row), None)?;
        Ok(Some(row))
    }
}

/// The values that the change shows as PostgreSQL prints them, apart from the key's.
fn present_values(layout: &Layout, values: &List<SlotId, Option<Value>>) -> Vec<OldValue> {
    let mut present = Vec::new();
    for (id, slot) in layout.slots.iter_enumerated().filter(|(_, slot)| !slot.in_locator) {
        if let Some(Value::Text(text)) = values[id] {
            let text = Some(value::from_bytes(text).into_owned());
            present.push(OldValue { column: slot.number, text });
        }
    }
    present
}
