//! The fingerprints of erased values, by which one that comes back is recognised.

use serde::{Deserialize, Serialize};

use super::encoding::encode;
use super::{Fingerprint, Index, RowId};
use crate::error::Result;
use crate::ids::ColumnNumber;
use crate::time::Millis;

pub struct ErasedCell {
    pub row: RowId,
    pub column: ColumnNumber,
    pub fingerprint: Fingerprint,
}

/// As stored. `until` comes first, so that it can be read alone.
#[derive(Serialize, Deserialize)]
struct ErasedValue {
    until: Millis,
    fingerprint: Fingerprint,
}

/// The row comes first, so that its cells share a block.
pub(super) fn key(id: &RowId, column: ColumnNumber) -> Vec<u8> {
    [b"e", id.bytes(), &column.to_be_bytes()].concat()
}

impl Index {
    /// Remembers the fingerprints of erased cells until `until`.
    pub fn remember_erased(&self, cells: &[ErasedCell], until: Millis) -> Result<()> {
        let mut hashed: Vec<_> = cells.iter().filter(|cell| cell.fingerprint.is_hash()).collect();
        if hashed.is_empty() {
            return Ok(());
        }
        hashed.sort_by_key(|cell| &cell.row);
        self.store.edit_blocks(|blocks| {
            for &ErasedCell { ref row, column, fingerprint } in hashed {
                let value = encode(&ErasedValue { until, fingerprint });
                blocks.set(&self.store, &key(row, column), Some(&value))?;
            }
            Ok(())
        })
    }

    pub fn erased_fingerprint(
        &self,
        id: &RowId,
        column: ColumnNumber,
    ) -> Result<Option<Fingerprint>> {
        let Some(bytes) = self.store.get_in_block(&key(id, column))? else { return Ok(None) };
        let erased: ErasedValue = self.store.decode(&bytes)?;
        Ok(Some(erased.fingerprint))
    }

    pub fn forget_erased_before(&self, now: Millis) -> Result<()> {
        self.store.sweep_blocks(b"e", |value| {
            postcard::from_bytes(value).is_ok_and(|until: Millis| until <= now)
        })
    }
}
