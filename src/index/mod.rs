//! When each cell was written, kept in sled.
//!
//! The index holds keys, stamps and keyed fingerprints, never a value. One [`Writer`] changes
//! the rows, always together with the stream position; anyone may read. The first byte of a sled
//! key says what it is: `m` metadata, `r` rows, `q` the queue of due times, `p` rows as they were
//! when a request was made, `f` forwards from changed keys, `d` rows that a transaction which is
//! half applied has deleted, `t` rows that have left and may return, and `e` fingerprints of erased values.

mod arrivals;
pub mod backup;
mod batch;
mod bucket;
mod census;
mod concealed;
mod departed;
mod encoding;
mod forwards;
mod heritage;
mod latest;
mod layout;
mod meta;
mod own_commits;
mod pending;
mod queue;
mod record;
mod row_id;
mod scan;
mod stamping;
mod store;
mod table_state;
mod topic_notes;
#[cfg(feature = "kafka")]
pub mod unordered;
mod writer;

use std::path::Path;

use arrivals::Arrivals;
use batch::Batch;
use bucket::Bucket;
pub use concealed::Concealment;
use encoding::encode;
pub use forwards::ChangeId;
pub use heritage::Heritage;
use latest::LatestValues;
pub use layout::{SlotId, slot_columns};
#[cfg(feature = "kafka")]
pub use meta::TopicHistory;
pub use meta::{Checkpoint, Meta, Server};
use own_commits::OwnCommits;
pub use queue::{Due, DueKind, RowExpiry};
pub use record::{Fingerprint, Fingerprinter, RowRecord, WHOLE_ROW};
pub use row_id::RowId;
pub use scan::{DeclaredTimes, ScannedRows};
use serde::{Deserialize, Serialize};
use store::{Entry, Store};
pub use store::{FORMAT, has_index, prepare_folder};
pub use table_state::{ColumnType, Doubt, LEFT_PUBLICATION, PendingScan, Since, TableState};
#[cfg(feature = "kafka")]
pub use topic_notes::{Finding, Mark, Silence};
use uuid::Uuid;
pub use writer::{OldValue, Rebuilt, Removal, Touched, Writer};

use crate::error::Result;
use crate::ids::ColumnNumber;
use crate::time::Millis;

pub struct Index {
    store: Store,
    pub fingerprinter: Fingerprinter,
    pub latest: LatestValues,
    pub own_commits: OwnCommits,
    arrivals: Arrivals,
}

/// What is stored of an erased cell. `until` comes first, so that it can be read alone.
#[derive(Serialize, Deserialize)]
struct ErasedValue {
    until: Millis,
    fingerprint: Fingerprint,
}

pub struct ErasedCell {
    pub row: RowId,
    pub column: ColumnNumber,
    pub fingerprint: Fingerprint,
}

impl Index {
    /// The fingerprinter must be set before any value is hashed.
    pub fn open(folder: &Path, cache_bytes: u64) -> Result<Self> {
        Ok(Self {
            store: Store::open(folder, cache_bytes)?,
            fingerprinter: Fingerprinter::new(Uuid::nil()),
            latest: LatestValues::default(),
            own_commits: OwnCommits::default(),
            arrivals: Arrivals::default(),
        })
    }

    pub fn row(&self, id: &RowId) -> Result<Option<RowRecord>> {
        let Some(bytes) = self.store.get(id.bucket())? else {
            return Ok(None);
        };
        self.bucket(&bytes)?.get(id.seat()).map(|packed| self.unpack(packed)).transpose()
    }

    /// The records of many rows, in the order given.
    #[allow(dead_code, reason = "instantiation is about to use it")]
    pub fn rows(&self, ids: &[RowId]) -> Result<Vec<Option<RowRecord>>> {
        let mut order: Vec<usize> = (0..ids.len()).collect();
        order.sort_unstable_by_key(|&place| &ids[place]);
        let mut rows = vec![None; ids.len()];
        for neighbours in order.chunk_by(|&a, &b| ids[a].bucket() == ids[b].bucket()) {
            let Some(bytes) = self.store.get(ids[neighbours[0]].bucket())? else { continue };
            let bucket = self.bucket(&bytes)?;
            for &place in neighbours {
                let packed = bucket.get(ids[place].seat());
                rows[place] = packed.map(|packed| self.unpack(packed)).transpose()?;
            }
        }
        Ok(rows)
    }

    fn bucket(&self, bytes: &[u8]) -> Result<Bucket> {
        Bucket::read(bytes).ok_or_else(|| self.store.damaged())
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

    /// Remembers the fingerprints of erased cells until `until`.
    pub fn remember_erased(&self, cells: &[ErasedCell], until: Millis) -> Result<()> {
        let mut batch = Batch::default();
        for &ErasedCell { ref row, column, fingerprint } in cells {
            if fingerprint.is_hash() {
                batch.insert(erased_key(row, column), encode(&ErasedValue { until, fingerprint }));
            }
        }
        if batch.is_empty() {
            return Ok(());
        }
        self.store.apply(batch)
    }

    pub fn erased_fingerprint(
        &self,
        id: &RowId,
        column: ColumnNumber,
    ) -> Result<Option<Fingerprint>> {
        let Some(bytes) = self.store.get(&erased_key(id, column))? else {
            return Ok(None);
        };
        let erased: ErasedValue = self.store.decode(&bytes)?;
        Ok(Some(erased.fingerprint))
    }

    pub fn forget_erased_before(&self, now: Millis) -> Result<()> {
        self.store.remove_where(b"e", |value| {
            postcard::from_bytes(value).is_ok_and(|until: Millis| until <= now)
        })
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

fn erased_key(id: &RowId, column: ColumnNumber) -> Vec<u8> {
    [b"e", &column.to_be_bytes()[..], id.bytes()].concat()
}

#[cfg(test)]
mod formats;
