//! The rows that a transaction has deleted. One that it inserts again under the same key has been
//! updated, and is not another row.
//!
//! They are kept in memory. A transaction that is published in pieces stores them with each piece,
//! so there can be any number, and a replay finds them too.
//!
//! Where the log identifies a row by other columns, those may change in between. Such a row is
//! filed under its key, and the filed record has the row's id in the key's place.

use foldhash::{HashMap, HashSet};

use crate::error::Result;
use crate::ids::Oid;
use crate::index::pending::Pending;
use crate::index::{Index, RowId, RowRecord};
use crate::stamp::Moment;

pub(super) const PREFIX: &[u8] = b"d";

/// Only Debezium's transactions can get this far, as they are never published in pieces.
const MOST_BYTES: usize = 128 << 20;
const ROW_OVERHEAD: usize = 100;

/// Of one transaction: a call with another commit starts afresh.
#[derive(Default)]
pub struct Deleted {
    commit: Moment,
    /// Packed, by their keys.
    rows: HashMap<RowId, Vec<u8>>,
    bytes: usize,
    /// The tables with rows that there was no room for.
    untracked: HashSet<Oid>,
    /// Rows whose keys were inserted a second time, which a delete of the first may follow.
    doubled: HashMap<RowId, RowRecord>,
}

/// What an inserted row was before.
pub enum Before {
    Nothing,
    Row(DeletedRow),
    Unknown,
}

pub struct DeletedRow {
    pub id: RowId,
    pub record: RowRecord,
}

impl DeletedRow {
    fn filed_under(key: &RowId, mut record: RowRecord) -> Self {
        let Some(id) = record.key.take() else { return Self { id: key.clone(), record } };
        record.key = Some(key.clone());
        Self { id, record }
    }

    /// Its key, be that its id or not.
    pub fn key(&self) -> &RowId {
        self.record.key.as_ref().unwrap_or(&self.id)
    }
}

fn stored_key(commit: Moment, key: &RowId) -> Vec<u8> {
    [PREFIX, &commit.position.to_be_bytes(), key.bytes()].concat()
}

/// Stores all of a table's rows as deleted. Nothing may be pending.
pub(super) fn store_table(pending: &mut Pending, table: Oid, commit: Moment) -> Result<()> {
    pending.index.clone().row_pages(table, |rows| {
        let mut deleted = Deleted::default();
        for (id, row) in rows {
            deleted.add(&id, &row, commit);
        }
        deleted.store(pending, commit)?;
        pending.publish()
    })
}

pub(super) fn stored(index: &Index, key: &RowId, commit: Moment) -> Result<Option<DeletedRow>> {
    let Some(packed) = index.store.get_in_block(&stored_key(commit, key))? else { return Ok(None) };
    Ok(Some(DeletedRow::filed_under(key, index.unpack(&packed)?)))
}

impl Deleted {
    /// For a transaction that has deleted rows of these tables, whose records are gone.
    #[cfg(feature = "kafka")]
    pub fn forgotten(commit: Moment, tables: impl IntoIterator<Item = Oid>) -> Self {
        Self { commit, untracked: tables.into_iter().collect(), ..Self::default() }
    }

    fn turn_to(&mut self, commit: Moment) {
        if self.commit != commit {
            *self = Self { commit, ..Self::default() };
        }
    }

    /// Roughly how much memory the rows of this transaction take.
    pub(super) fn bytes(&self, commit: Moment) -> usize {
        if self.commit == commit { self.bytes } else { 0 }
    }

    pub fn add(&mut self, id: &RowId, record: &RowRecord, commit: Moment) {
        self.turn_to(commit);
        if self.bytes > MOST_BYTES {
            self.untracked.insert(id.table());
            return;
        }
        let (key, packed) = match &record.key {
            Some(key) => (key, RowRecord { key: Some(id.clone()), ..record.clone() }.pack()),
            None => (id, record.pack()),
        };
        self.bytes += ROW_OVERHEAD + packed.len();
        self.rows.insert(key.clone(), packed);
    }

    pub fn take(&mut self, key: &RowId, commit: Moment) -> Before {
        if self.commit != commit {
            return Before::Nothing;
        }
        if let Some(record) = self.rows.remove(key).as_deref().and_then(RowRecord::unpack) {
            return Before::Row(DeletedRow::filed_under(key, record));
        }
        if self.untracked.contains(&key.table()) { Before::Unknown } else { Before::Nothing }
    }

    /// Moves the rows of this transaction from memory into the piece that is about to be published.
    pub(super) fn store(&mut self, pending: &mut Pending, commit: Moment) -> Result<()> {
        self.turn_to(commit);
        self.bytes = 0;
        for (key, packed) in self.rows.drain() {
            pending.set_packed(&stored_key(commit, &key), Some(&packed))?;
        }
        Ok(())
    }

    /// `first` had this key when the transaction inserted another row with it.
    pub(super) fn double(&mut self, id: RowId, first: RowRecord, commit: Moment) {
        self.turn_to(commit);
        if self.bytes <= MOST_BYTES {
            self.bytes += ROW_OVERHEAD + size_of_val(&first.cells[..]);
            self.doubled.insert(id, first);
        }
    }

    pub(super) fn take_doubled(&mut self, id: &RowId, commit: Moment) -> Option<RowRecord> {
        if self.commit == commit { self.doubled.remove(id) } else { None }
    }
}
