//! Applies a source's changes to the index.
//!
//! Changes gather in memory and are published in one atomic batch with the checkpoint. A
//! transaction too large for that is published in pieces, each with the number of its changes
//! that it covers, so a replay skips exactly what is already in.

mod deleted;
mod rows;

use std::sync::Arc;

use deleted::DeletedRow;
pub(super) use deleted::{Before, Deleted};
use foldhash::{HashMap, HashSet};
use p2e2_change::{Change, Relation};
#[cfg(feature = "kafka")]
pub(super) use rows::{mark_new_key, touch};
use uuid::Uuid;

use super::ErasedCell;
use super::census::Census;
use super::encoding::encode;
use super::forwards::ChangeId;
use super::layout::Layout;
use super::meta::{CHECKPOINT_KEY, META_KEY, PartialTransaction};
use super::pending::{MOST_BYTES, Pending};
use super::record::LastRebuild;
use super::{Checkpoint, Index, Meta, RowId, RowRecord, filing_key, pin_key};
use crate::catalog::{Key, Model};
use crate::error::Result;
use crate::ids::{Attribute, ColumnNumber, Oid};
use crate::stamp::{Moment, Stamp};
use crate::time::Millis;

/// How many bytes of removed values may wait when a transaction begins, and at any time. That
/// leaves one transaction 32 MB.
const REMOVED_BETWEEN_TRANSACTIONS: usize = 1 << 20;
const MOST_REMOVED: usize = REMOVED_BETWEEN_TRANSACTIONS + (32 << 20);
/// How much may be pending in a transaction that has removed values.
const MOST_WITH_REMOVALS: usize = MOST_BYTES + (96 << 20);
/// How much memory a large transaction's deleted rows may take before they are stored.
const MOST_DELETED: usize = 32 << 20;

pub struct Writer {
    pub meta: Meta,
    pub checkpoint: Checkpoint,
    pub(super) pending: Pending,
    pub(super) layouts: HashMap<Oid, Layout>,
    /// No followed table has been written after this.
    pub last_write: Moment,
    /// The same, leaving out p2e2's own erasures.
    pub last_application_write: Moment,
    /// For the scan that is under way, once it has needed one.
    pub(super) census: Option<Census>,
    /// When the first of the waits for a backfill ends.
    first_wait_ends: Millis,
    stored_meta: Meta,
    relations: HashMap<Oid, Relation>,
    transaction: Option<Transaction>,
    /// A row that moves between partitions arrives as a delete and then an insert.
    just_deleted: Option<DeletedRow>,
    pub(super) deleted: Deleted,
    #[cfg(feature = "kafka")]
    pub(super) queues: super::unordered::Queues,
    /// Deleted rows may be stored, which must go once their transaction is published whole.
    has_stored_deletions: bool,
    removals: Vec<Removal>,
    removed_bytes: usize,
    /// Whether to collect the fingerprints that p2e2's own transactions replace.
    pub notes_erased: bool,
    erased: Vec<ErasedCell>,
    pub(super) touched: Touched,
}

#[derive(Clone, Copy)]
struct Transaction {
    stamp: Stamp,
    time: Millis,
    /// How many of its row changes have been taken.
    changes: u64,
    is_own: bool,
}

impl Transaction {
    fn taken_so_far(self) -> PartialTransaction {
        PartialTransaction { commit: self.stamp.latest.position, changes: self.changes }
    }

    /// The change that is being applied.
    fn change_id(self) -> ChangeId {
        ChangeId { commit: self.stamp.latest, order: self.changes }
    }
}

/// The tables that changed, each with the columns that did; [`WHOLE_ROW`](super::WHOLE_ROW) for rows.
pub type Touched = HashSet<Attribute>;

/// Cells that the application removed from a table under `on_app_erase = "enforce"`.
pub struct Removal {
    pub change: ChangeId,
    pub table: Oid,
    /// The old row, less columns that the log had under other names. It must never be stored.
    pub values: Vec<OldValue>,
    pub record: Option<RowRecord>,
    /// The columns that were set to NULL; none if the row was deleted.
    pub nulled: Vec<ColumnNumber>,
}

#[derive(Clone)]
pub struct OldValue {
    pub column: ColumnNumber,
    pub text: Option<String>,
}

/// A derived cell that p2e2 has rebuilt.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct Rebuilt {
    pub row: RowId,
    pub column: ColumnNumber,
    /// Where in the log it was computed; `None` if the application was only asked to.
    pub position: Option<u64>,
    pub time: Millis,
}

impl Writer {
    pub fn new(index: Arc<Index>) -> Result<Self> {
        let meta = index.meta()?;
        Ok(Self {
            checkpoint: index.checkpoint()?,
            pending: Pending::new(index, meta.first_start),
            layouts: HashMap::default(),
            last_write: Moment::END,
            last_application_write: Moment::END,
            census: None,
            first_wait_ends: Millis::MAX,
            stored_meta: meta.clone(),
            meta,
            relations: HashMap::default(),
            transaction: None,
            just_deleted: None,
            deleted: Deleted::default(),
            #[cfg(feature = "kafka")]
            queues: Default::default(),
            has_stored_deletions: true,
            removals: Vec::new(),
            removed_bytes: 0,
            notes_erased: false,
            erased: Vec::new(),
            touched: Touched::default(),
        })
    }

    pub fn moment(&self, position: u64) -> Moment {
        Moment::new(self.checkpoint.epoch, position)
    }

    /// Empties the index, for a first load.
    pub fn start_over(&mut self, meta: Meta, checkpoint: Checkpoint) -> Result<()> {
        self.meta = meta;
        self.checkpoint = checkpoint;
        self.pending.first_start = self.meta.first_start;
        self.publish()?;
        for prefix in [b"r", b"q", b"p", b"f", b"t"] {
            self.pending.index.store.remove_where(prefix, |_| true)?;
        }
        Ok(())
    }

    /// Works by `model` from here on. `meta.tables` must have been brought up to date with it.
    pub fn adopt(&mut self, model: &Model) -> Result<()> {
        self.layouts.clear();
        self.census = None;
        self.meta.take_up_heritages(self.moment(self.checkpoint.position));
        let predecessors = self.meta.predecessors();
        for (&oid, state) in &self.meta.tables {
            let mut layout = match model.followed().find(|table| table.oid == oid) {
                Some(table) => Layout::new(table, state),
                None if predecessors.contains(&oid) => Layout::of_predecessor(oid, state),
                None => continue,
            };
            if let Some(relation) = self.relations.get(&oid) {
                layout.adopt(relation);
            }
            self.layouts.insert(oid, layout);
        }
        self.update_waits(Millis::MIN);
        self.publish()?;
        self.forget_unnamed_tables(model)?;
        self.conceal_clear_ids()?;
        self.rebuild_queue_if_stale(model)?;
        self.publish()
    }

    /// Ends the waits for a backfill that are over at `time`, and tells the layouts of the others.
    pub(super) fn update_waits(&mut self, time: Millis) {
        self.first_wait_ends = Millis::MAX;
        for (oid, state) in &mut self.meta.tables {
            if let Some(end) = state.awaited.expire(time) {
                self.first_wait_ends = self.first_wait_ends.min(end);
            }
            if let Some(layout) = self.layouts.get_mut(oid) {
                layout.set_awaited(state);
            }
        }
    }

    /// Waits end by the time of a commit, so that a backlog is stamped as it would have been then.
    pub(super) fn reach_time(&mut self, time: Millis) {
        if time >= self.first_wait_ends {
            self.update_waits(time);
        }
    }

    /// Should this be cut short, it is done again.
    fn conceal_clear_ids(&mut self) -> Result<()> {
        for (oid, state) in self.meta.tables.iter_mut().filter(|(_, state)| state.has_clear_ids) {
            let Some(layout) = self.layouts.get(oid) else { continue };
            let fingerprinter = self.pending.index.fingerprinter;
            self.pending.index.conceal_entries(*oid, &layout.concealment)?;
            self.pending.walk(*oid, |pending, id, row| {
                let concealed = layout.concealment.apply(fingerprinter, id.clone());
                if concealed != *id {
                    pending.replace(layout, id, Some(&row), None)?;
                    pending.replace(layout, &concealed, None, Some(&row))?;
                }
                Ok(())
            })?;
            state.has_clear_ids = false;
        }
        Ok(())
    }

    /// A table that is only broken for now keeps its stamps. So does one that has gone, for as long
    /// as another may yet take its name.
    pub fn forget_unnamed_tables(&mut self, model: &Model) -> Result<()> {
        if !model.problems.is_empty() {
            return Ok(());
        }
        let mut needed = self.meta.predecessors();
        needed.extend(model.tables.iter().filter(|table| table.named).map(|table| table.oid));
        let unnamed: Vec<Oid> =
            self.meta.tables.keys().copied().filter(|oid| !needed.contains(oid)).collect();
        for oid in unnamed {
            self.pending.index.store.remove_where(&RowId::table_prefix(oid), |_| true)?;
            self.meta.tables.remove(&oid);
            self.layouts.remove(&oid);
        }
        Ok(())
    }

    fn rebuild_queue_if_stale(&mut self, model: &Model) -> Result<()> {
        let mut timed = Vec::new();
        let mut policies = Vec::new();
        for table in model.followed() {
            if let Some(layout) = self.layouts.get(&table.oid)
                && let Some(policy) = layout.policy()
            {
                timed.push(layout);
                policies.push((policy, &table.expires_at));
            }
        }
        let policy = serde_json::json!(policies).to_string();
        if policy == self.meta.queue_policy {
            return Ok(());
        }
        // Should this be cut short, the stored policy must not match any later one.
        self.meta.queue_policy.clear();
        self.pending.put(META_KEY.to_vec(), serde_json::to_vec(&self.meta)?);
        self.pending.publish()?;
        self.stored_meta = self.meta.clone();
        self.pending.index.store.remove_where(b"q", |_| true)?;
        let index = &self.pending.index;
        let mut load = index.load();
        for layout in timed {
            index.row_pages(layout.oid, |rows| {
                for (id, row) in rows {
                    load.add_reminders(layout, &id, &row, self.pending.first_start)?;
                }
                Ok(())
            })?;
        }
        let mut merge = load.into_merge()?;
        while merge.write_some()? {}
        self.meta.queue_policy = policy;
        Ok(())
    }

    pub fn is_in_transaction(&self) -> bool {
        self.transaction.is_some()
    }

    /// Whether more of the transaction with this commit is still to come.
    pub fn is_applying(&self, commit: Moment) -> bool {
        self.transaction.is_some_and(|transaction| transaction.stamp.latest == commit)
    }

    pub fn has_unpublished(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Whether to publish before applying `change`, to keep memory bounded.
    pub fn must_publish_before(&self, change: &Change) -> bool {
        let bulk = self.transaction.filter(|transaction| transaction.changes > 10_000);
        let pending = self.pending.bytes();
        let removed = self.removed_bytes;
        match change {
            Change::Begin { .. } => pending > MOST_BYTES || removed > REMOVED_BETWEEN_TRANSACTIONS,
            Change::Commit { .. } => false,
            Change::Truncate { .. } => true,
            Change::Insert { .. } if self.just_deleted.is_some() => false,
            // A rule may join rows that one transaction removed, so those stay together if they can.
            _ if removed > 0 => pending > MOST_WITH_REMOVALS || removed > MOST_REMOVED,
            _ => bulk.is_some_and(|bulk| {
                self.pending.has_full_piece()
                    || self.deleted.bytes(bulk.stamp.latest) > MOST_DELETED
            }),
        }
    }

    /// What the application removed. It must be on record in the database before the next
    /// [`publish`](Self::publish), which forgets the old stamps.
    pub fn take_removals(&mut self) -> Vec<Removal> {
        self.removed_bytes = 0;
        std::mem::take(&mut self.removals)
    }

    pub fn take_touched(&mut self) -> Touched {
        std::mem::take(&mut self.touched)
    }

    pub fn publish(&mut self) -> Result<()> {
        if let Some(transaction) = self.transaction {
            self.checkpoint.partial = self.checkpoint.partial.max(Some(transaction.taken_so_far()));
            self.deleted.store(&mut self.pending, transaction.stamp.latest)?;
            self.has_stored_deletions = true;
        }
        self.pending.put(CHECKPOINT_KEY.to_vec(), serde_json::to_vec(&self.checkpoint)?);
        if self.meta != self.stored_meta {
            self.pending.put(META_KEY.to_vec(), serde_json::to_vec(&self.meta)?);
            self.stored_meta = self.meta.clone();
        }
        self.pending.publish()?;
        if self.has_stored_deletions && self.checkpoint.partial.is_none() {
            self.has_stored_deletions = false;
            self.pending.index.store.remove_where(deleted::PREFIX, |_| true)?;
        }
        Ok(())
    }

    /// Applies a change from the log, where transactions come whole and in order.
    pub fn apply(&mut self, change: Change) -> Result<()> {
        match change {
            Change::Begin { position, time, .. } => {
                self.reach_time(time);
                let stamp = Stamp::at(self.moment(position));
                self.transaction = Some(Transaction { stamp, time, changes: 0, is_own: false });
            }
            Change::Commit { end } => {
                self.transaction = None;
                self.just_deleted = None;
                self.checkpoint.partial = None;
                self.checkpoint.position = self.checkpoint.position.max(end);
            }
            Change::Idle { end } if self.transaction.is_none() => {
                self.checkpoint.position = self.checkpoint.position.max(end);
            }
            Change::Relation(relation) => self.describe(relation),
            Change::Idle { .. } | Change::Message { .. } => {}
            change => {
                let Some(transaction) = self.transaction else { return Ok(()) };
                let taken = transaction.taken_so_far();
                let is_replay = self.checkpoint.partial.is_some_and(|stored| {
                    stored.commit == taken.commit && stored.changes > taken.changes
                });
                if !is_replay {
                    self.apply_row_change(change, transaction)?;
                }
                self.transaction =
                    Some(Transaction { changes: transaction.changes + 1, ..transaction });
            }
        }
        Ok(())
    }

    pub fn describe(&mut self, relation: Relation) {
        if let Some(layout) = self.layouts.get_mut(&relation.table) {
            layout.adopt(&relation);
        }
        self.relations.insert(relation.table, relation);
    }

    pub fn take_erased(&mut self) -> Vec<ErasedCell> {
        std::mem::take(&mut self.erased)
    }

    pub fn is_in_own_transaction(&self) -> bool {
        self.transaction.is_some_and(|transaction| transaction.is_own)
    }

    /// The current transaction is one of p2e2's own erasures.
    pub fn mark_own(&mut self) {
        if let Some(transaction) = &mut self.transaction {
            transaction.is_own = true;
        }
    }

    /// Notes that the request was filed at this point of the current transaction.
    pub fn note_filing(&mut self, request: Uuid) {
        if let Some(transaction) = self.transaction {
            self.pending.put(filing_key(request), encode(&transaction.change_id()));
        }
    }

    /// Keeps the row's stamps as they are now, for a request that may wait.
    pub fn pin(&mut self, request: Uuid, table: Oid, locator: &Key) -> Result<()> {
        let Some(layout) = self.layouts.get(&table) else { return Ok(()) };
        let id = RowId::new(table, locator.iter());
        let id = &layout.concealment.apply(self.pending.index.fingerprinter, id);
        self.pending.index.latest.track(request, id, Moment::BEGINNING);
        let key = pin_key(request, id);
        // A replayed transaction must not replace the pin with a later state.
        if self.pending.index.store.get(&key)?.is_none()
            && let Some(row) = self.pending.get(id)?
        {
            self.pending.put(key, row.pack());
        }
        Ok(())
    }

    pub fn mark_rebuilt(&mut self, rebuilt: &Rebuilt) -> Result<()> {
        let Some(old) = self.pending.get(&rebuilt.row)? else { return Ok(()) };
        let Some(layout) = self.layouts.get(&rebuilt.row.table()) else { return Ok(()) };
        let mut row = old.clone();
        row.rebuilt.retain(|last| last.column != rebuilt.column);
        row.rebuilt.push(LastRebuild { column: rebuilt.column, time: rebuilt.time });
        if let Some(position) = rebuilt.position {
            let cell = old.cell(rebuilt.column);
            let computed = Stamp::at(self.moment(position));
            row.set(rebuilt.column, cell.fingerprint, cell.stamp.hull(computed));
        }
        self.pending.replace(layout, &rebuilt.row, Some(&old), Some(&row))
    }
}
