//! When each cell was written, kept in sled.
//!
//! The index holds keys, stamps and keyed fingerprints, never a value. One [`Writer`] changes
//! the rows, always together with the stream position; anyone may read. The first byte of a sled
//! key says what it is: `m` metadata, `r` rows, `q` the queue of due times, `p` rows as they were
//! when a request was made, `f` forwards from changed keys, `d` rows that a transaction which is
//! half applied has deleted, `t` rows that have left and may return, and `e` fingerprints of erased values.
//! All but `m`, `p` and `f` are kept in blocks.

mod arrivals;
pub mod backup;
mod batch;
mod block;
mod blocks;
mod census;
mod compaction;
mod concealed;
mod departed;
mod encoding;
mod erased;
mod forwards;
mod heritage;
mod latest;
mod layout;
mod load;
mod meta;
mod migration;
mod own_commits;
mod pending;
mod queue;
mod record;
mod row_id;
mod scan;
mod stamping;
mod store;
mod swap;
mod table_state;
mod topic_notes;
#[cfg(feature = "kafka")]
pub mod unordered;
mod writer;

use std::path::Path;

use arrivals::Arrivals;
use block::Block;
use blocks::FencedBlock;
pub use compaction::Compacted;
pub use concealed::Concealment;
pub use erased::ErasedCell;
pub use forwards::ChangeId;
pub use heritage::Heritage;
use latest::LatestValues;
pub use layout::{SlotId, locator_slots, slot_columns};
pub use load::Load;
#[cfg(feature = "kafka")]
pub use meta::TopicHistory;
pub use meta::{Checkpoint, Meta, Server};
pub use migration::MigrationProgress;
use own_commits::OwnCommits;
pub use queue::{Due, DueKind, RowExpiry};
pub use record::{Fingerprint, Fingerprinter, RowRecord, WHOLE_ROW};
pub use row_id::RowId;
pub use scan::{DeclaredTimes, ScannedRows};
use store::{Entry, Store};
pub use store::{FORMAT, has_index, prepare_folder};
pub use table_state::{ColumnType, Doubt, LEFT_PUBLICATION, PendingScan, Since, TableState};
#[cfg(feature = "kafka")]
pub use topic_notes::{Finding, Mark, Silence};
use uuid::Uuid;
pub use writer::{OldValue, Rebuilt, Removal, Touched, Writer};

use crate::error::Result;
use crate::ids::Oid;

pub struct Index {
    store: Store,
    pub fingerprinter: Fingerprinter,
    pub latest: LatestValues,
    pub own_commits: OwnCommits,
    arrivals: Arrivals,
}

impl Index {
    /// The fingerprinter must be set before any value is hashed.
    pub fn open(folder: &Path, cache_bytes: u64) -> Result<Self> {
        Self::open_watched(folder, cache_bytes, &|_| {})
    }

    /// The same, telling `watch` how far the migration of an older format has come.
    pub fn open_watched(
        folder: &Path,
        cache_bytes: u64,
        watch: &dyn Fn(MigrationProgress),
    ) -> Result<Self> {
        Ok(Self {
            store: migration::open(folder, cache_bytes, watch)?,
            fingerprinter: Fingerprinter::new(Uuid::nil()),
            latest: LatestValues::default(),
            own_commits: OwnCommits::default(),
            arrivals: Arrivals::default(),
        })
    }

    /// Returns once the files can be opened again.
    pub fn close(self) -> Result<()> {
        self.store.close().map(drop)
    }

    pub fn row(&self, id: &RowId) -> Result<Option<RowRecord>> {
        self.store.get_in_block(id.bytes())?.map(|packed| self.unpack(&packed)).transpose()
    }

    /// The records of many rows, in the order given. Each block is read once.
    pub fn rows(&self, ids: &[RowId]) -> Result<Vec<Option<RowRecord>>> {
        let mut in_order: Vec<(&RowId, usize)> = ids.iter().zip(0..).collect();
        in_order.sort_unstable();
        let mut rows = vec![None; ids.len()];
        let mut current: Option<FencedBlock> = None;
        for (id, place) in in_order {
            if current.as_ref().is_none_or(|current| &*current.fence < id.bytes()) {
                current = self.store.block_for(id.bytes())?;
            }
            let packed = current.as_ref().and_then(|current| current.block.get(id.bytes()));
            rows[place] = packed.map(|packed| self.unpack(packed)).transpose()?;
        }
        Ok(rows)
    }

    /// Calls `visit` with a table's rows, a page at a time, so that it may write.
    fn row_pages(
        &self,
        table: Oid,
        mut visit: impl FnMut(Vec<(RowId, RowRecord)>) -> Result<()>,
    ) -> Result<()> {
        self.store.block_pages(&RowId::table_prefix(table), |blocks| {
            let mut rows = Vec::new();
            for (key, packed) in blocks.iter().flat_map(Block::entries) {
                let id = RowId::from_bytes(key).ok_or_else(|| self.store.damaged())?;
                rows.push((id, self.unpack(packed)?));
            }
            visit(rows)
        })
    }

    fn unpack(&self, packed: &[u8]) -> Result<RowRecord> {
        RowRecord::unpack(packed).ok_or_else(|| self.store.damaged())
    }

    /// The row as it was when `request` was filed, if the request named it.
    pub fn pinned(&self, request: Uuid, id: &RowId) -> Result<Option<RowRecord>> {
        self.store.get(&pin_key(request, id))?.map(|packed| self.unpack(&packed)).transpose()
    }

    /// Where in the log the request was filed: the first change that came after it.
    pub fn filed_at(&self, request: Uuid) -> Result<Option<ChangeId>> {
        self.store.get(&filing_key(request))?.map(|bytes| self.store.decode(&bytes)).transpose()
    }

    /// The requests that have pinned rows.
    pub fn pinning_requests(&self) -> Result<Vec<Uuid>> {
        let mut requests = Vec::new();
        let mut after = b"p".to_vec();
        while let Some(Entry { key, .. }) = self.store.page(b"p", &after, 1)?.pop() {
            let request = key.get(1..17).and_then(|bytes| Uuid::from_slice(bytes).ok());
            requests.push(request.ok_or_else(|| self.store.damaged())?);
            after = [&key[..17], &[0xff]].concat();
        }
        Ok(requests)
    }

    pub fn unpin(&self, request: Uuid) -> Result<()> {
        self.store.remove_where(&[b"p", &request.as_bytes()[..]].concat(), |_| true)
    }

    /// Makes all that has been published durable.
    pub fn flush(&self) -> Result<()> {
        self.store.flush()
    }

    pub fn size_on_disk(&self) -> u64 {
        self.store.size_on_disk()
    }
}

fn pin_key(request: Uuid, id: &RowId) -> Vec<u8> {
    [b"p", &request.as_bytes()[..], id.bytes()].concat()
}

/// It lies among the request's pins, and goes with them. No row's id starts as its end does.
fn filing_key(request: Uuid) -> Vec<u8> {
    [b"p", &request.as_bytes()[..], b"f"].concat()
}

#[cfg(test)]
mod formats;
