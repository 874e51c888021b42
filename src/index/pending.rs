//! Rows that have been changed in memory and not yet published.

use std::sync::Arc;

use super::batch::Batch;
use super::blocks::{Edits, OpenBlocks};
use super::layout::Layout;
use super::{Index, RowId, RowRecord, queue};
use crate::error::Result;
use crate::ids::Oid;
use crate::time::{self, Millis};

/// How much may be changed before it is published, during a scan or a large transaction.
const BULK_BYTES: usize = 8 << 20;
/// How much may wait in memory. Scattered changes keep coming back to the same blocks.
pub const MOST_BYTES: usize = 144 << 20;
/// Roughly the memory that an entry outside the blocks takes beside its value.
const ENTRY_OVERHEAD: usize = 400;
/// The same for a change to the queue, whose block is opened when it is published.
const QUEUE_OVERHEAD: usize = 100;

pub struct Pending {
    pub index: Arc<Index>,
    pub first_start: Millis,
    blocks: OpenBlocks,
    /// The size of the entries that have been written to `blocks`.
    changed_bytes: usize,
    /// Others change the queue too, so its blocks cannot stay open.
    queue: Edits,
    batch: Batch,
    /// The memory of `queue` and `batch`.
    other_bytes: usize,
}

impl Pending {
    pub fn new(index: Arc<Index>, first_start: Millis) -> Self {
        Self {
            index,
            first_start,
            blocks: OpenBlocks::default(),
            changed_bytes: 0,
            queue: Edits::default(),
            batch: Batch::default(),
            other_bytes: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.bytes() == 0
    }

    /// Roughly how much memory the waiting changes take.
    pub fn bytes(&self) -> usize {
        self.blocks.memory() + self.other_bytes
    }

    /// Whether a scan or a large transaction has gathered enough to publish.
    pub fn has_full_piece(&self) -> bool {
        self.changed_bytes + self.other_bytes > BULK_BYTES || self.bytes() > MOST_BYTES
    }

    pub fn get(&mut self, id: &RowId) -> Result<Option<RowRecord>> {
        let packed = self.blocks.get(&self.index.store, id.bytes())?;
        packed.map(|packed| self.index.unpack(packed)).transpose()
    }

    pub fn packed(&mut self, key: &[u8]) -> Result<Option<&[u8]>> {
        self.blocks.get(&self.index.store, key)
    }

    pub fn set_packed(&mut self, key: &[u8], packed: Option<&[u8]>) -> Result<()> {
        self.changed_bytes += key.len() + packed.map_or(0, <[u8]>::len);
        self.blocks.set(&self.index.store, key, packed)
    }

    /// Replaces `old` with `new`, in the rows and in the queue.
    pub fn replace(
        &mut self,
        layout: &Layout,
        id: &RowId,
        old: Option<&RowRecord>,
        new: Option<&RowRecord>,
    ) -> Result<()> {
        self.set_packed(id.bytes(), new.map(RowRecord::pack).as_deref())?;
        self.requeue(layout, id, old, new);
        Ok(())
    }

    fn requeue(
        &mut self,
        layout: &Layout,
        id: &RowId,
        old: Option<&RowRecord>,
        new: Option<&RowRecord>,
    ) {
        let reminders = |row: Option<&RowRecord>| match row {
            Some(row) => queue::reminders(layout, id, row, self.first_start),
            None => Vec::new(),
        };
        let before = reminders(old);
        let after = reminders(new);
        for reminder in &before {
            if !after.contains(reminder) {
                self.edit_queue(&reminder.key, None);
            }
        }
        for reminder in after {
            // One that is due may have been taken already, and this write needs a look of its own.
            if !before.contains(&reminder) || reminder.time <= time::now() {
                self.edit_queue(&reminder.key, new.map(queue::version).as_deref());
            }
        }
    }

    fn edit_queue(&mut self, key: &[u8], version: Option<&[u8]>) {
        self.other_bytes += QUEUE_OVERHEAD + key.len();
        self.queue.push(key, version);
    }

    /// Writes an entry of a kind that is not kept in blocks.
    pub fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.other_bytes += ENTRY_OVERHEAD + value.len();
        self.batch.insert(key, value);
    }

    /// Writes everything as one batch.
    pub fn publish(&mut self) -> Result<()> {
        let emptied = Self::new(self.index.clone(), self.first_start);
        let Self { index, mut blocks, queue, mut batch, .. } = std::mem::replace(self, emptied);
        let _editing = index.store.editing();
        queue.apply(&index.store, &mut blocks)?;
        blocks.close_into(&mut batch);
        index.store.apply(batch)
    }

    /// Calls `visit` on every stored row of a table, publishing as it goes. Nothing may be pending.
    pub fn walk(
        &mut self,
        table: Oid,
        mut visit: impl FnMut(&mut Self, &RowId, RowRecord) -> Result<()>,
    ) -> Result<()> {
        self.index.clone().row_pages(table, |rows| {
            for (id, row) in rows {
                visit(self, &id, row)?;
            }
            self.publish()
        })
    }
}
