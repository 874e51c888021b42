//! Keeps the columns of a replica identity out of the index, where they are not the key's.
//!
//! The log may identify a row by its email address alone. So that part of the row's id is a keyed
//! hash, and the row's record holds the key by which the database can be asked about it.

use super::batch::Batch;
use super::block::Block;
use super::{Fingerprinter, Index, RowId};
use crate::catalog::{Key, Table};
use crate::error::Result;
use crate::ids::Oid;

const MARK: u8 = b'#';
const HASH_DIGITS: usize = 32;

/// A kind of entry whose key has a row's id, and how many bytes come before and after that.
struct UnderRowId {
    prefix: &'static [u8],
    before: usize,
    after: usize,
}

const QUEUE: UnderRowId = UnderRowId { prefix: b"q", before: 12, after: 0 };
const ERASED: UnderRowId = UnderRowId { prefix: b"e", before: 1, after: 2 };
const PINS: UnderRowId = UnderRowId { prefix: b"p", before: 17, after: 0 };

/// The places in a table's locator that are hashed.
#[derive(Clone, Default)]
pub struct Concealment(Vec<usize>);

impl Concealment {
    pub fn of(table: &Table) -> Self {
        Self::new(table.locator.iter().map(|place| *place >= table.key_length))
    }

    pub(super) fn new(is_hashed: impl Iterator<Item = bool>) -> Self {
        Self(is_hashed.enumerate().filter(|(_, is)| *is).map(|(place, _)| place).collect())
    }

    /// An id that is concealed already stays as it is.
    pub fn apply(&self, fingerprinter: Fingerprinter, id: RowId) -> RowId {
        if self.0.is_empty() {
            return id;
        }
        let mut parts = id.parts().unwrap_or_default();
        for (place, part) in parts.iter_mut().enumerate() {
            if self.0.contains(&place) && !is_hash(part) {
                *part = hash(fingerprinter, part);
            }
        }
        RowId::new(id.table(), parts)
    }
}

/// The same in every table, so that one which takes over a name finds its predecessor's rows.
fn hash(fingerprinter: Fingerprinter, value: &[u8]) -> Vec<u8> {
    let half = |salt| u64::from_le_bytes(fingerprinter.hash(0, salt, value));
    format!("{}{:016x}{:016x}", char::from(MARK), half(1), half(2)).into_bytes()
}

fn is_hash(part: &[u8]) -> bool {
    let Some((&MARK, digits)) = part.split_first() else { return false };
    digits.len() == HASH_DIGITS && digits.iter().all(u8::is_ascii_hexdigit)
}

impl Index {
    pub fn row_id(&self, table: &Table, locator: &Key) -> RowId {
        Concealment::of(table).apply(self.fingerprinter, RowId::new(table.oid, locator.iter()))
    }

    /// The key of a row, unless the row is gone or its key is not UTF-8.
    pub fn key_of(&self, table: &Table, id: &RowId) -> Result<Option<Key>> {
        if table.is_located_by_key() {
            return Ok(id.locator());
        }
        Ok(self.row(id)?.and_then(|record| record.key?.locator()))
    }

    /// Moves what is stored under a table's clear ids, apart from the rows themselves.
    pub(super) fn conceal_entries(&self, table: Oid, concealment: &Concealment) -> Result<()> {
        let concealed_key = |kind: &UnderRowId, key: &[u8]| {
            let (start, rest) = key.split_at_checked(kind.before)?;
            let (id, end) = rest.split_at_checked(rest.len().checked_sub(kind.after)?)?;
            let id = RowId::from_bytes(id).filter(|id| id.table() == table)?;
            let concealed = concealment.apply(self.fingerprinter, id);
            Some([start, concealed.bytes(), end].concat()).filter(|concealed| concealed != key)
        };

        for kind in [QUEUE, ERASED] {
            self.store.block_pages(kind.prefix, |page| {
                self.store.edit_blocks(|blocks| {
                    for (key, value) in page.iter().flat_map(Block::entries) {
                        let Some(concealed) = concealed_key(&kind, key) else { continue };
                        blocks.set(&self.store, key, None)?;
                        blocks.set(&self.store, &concealed, Some(value))?;
                    }
                    Ok(())
                })
            })?;
        }
        self.store.pages(PINS.prefix, |page| {
            let mut batch = Batch::default();
            for entry in page {
                let Some(concealed) = concealed_key(&PINS, &entry.key) else { continue };
                batch.remove(&*entry.key);
                batch.insert(concealed, &*entry.value);
            }
            self.store.apply(batch)
        })?;
        self.forget_departures_from(table)?;
        self.forget_forwards_in(table)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::{DueKind, ErasedCell, Fingerprint, RowExpiry};

    #[test]
    fn due_times_and_erased_values_move_to_the_concealed_id() {
        let folder = tempfile::tempdir().unwrap();
        let index = Index::open(folder.path(), 1 << 20).unwrap();
        let clear = RowId::new(1, ["ann@example.org"]);
        let fingerprint = Fingerprint::Text([1; 8]);
        index.schedule_expiries(&[RowExpiry { row: clear.clone(), time: 5 }]).unwrap();
        let cell = ErasedCell { row: clear.clone(), column: 2, fingerprint };
        index.remember_erased(&[cell], 9).unwrap();

        let concealment = Concealment::new([true].into_iter());
        index.conceal_entries(1, &concealment).unwrap();
        let concealed = concealment.apply(index.fingerprinter, clear.clone());
        assert_eq!(index.erased_fingerprint(&clear, 2).unwrap(), None);
        assert_eq!(index.erased_fingerprint(&concealed, 2).unwrap(), Some(fingerprint));
        let dues = index.due(DueKind::Expiry, 5, 9).unwrap();
        assert_eq!(Vec::from_iter(dues.into_iter().map(|due| due.row)), [concealed]);
    }
}
