//! Copies the index into new files while it is in use.
//!
//! sled appends, so what has been removed stays in its files until a segment happens to be reused.
//! A copy has only what is live. Keys that are written meanwhile are copied again, the last few
//! while everyone waits.

use serde::{Deserialize, Serialize};

use super::Index;
use super::batch::Batch;
use super::encoding::encode;
use super::store::{Entry, IVec, Store};
use super::swap;
use crate::error::{Error, Kind, Result};
use crate::time::Millis;

const COMPACTED_KEY: &[u8] = b"m:compacted";
const PAGE: usize = 500;
const CACHE_BYTES: u64 = 16 << 20;
/// A writer that is always ahead must wait in the end.
const MOST_PASSES: usize = 5;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Compacted {
    /// When the files were last replaced, or else when that was first looked into.
    pub at: Millis,
    /// Nothing that was erased before this time is in them.
    pub clean_before: Millis,
}

pub struct Compaction<'a> {
    old: &'a Store,
    /// `None` once it is closed.
    new: Option<Store>,
    copied_through: IVec,
}

impl Index {
    pub fn compacted(&self) -> Result<Option<Compacted>> {
        self.store.get(COMPACTED_KEY)?.map(|bytes| self.store.decode(&bytes)).transpose()
    }

    pub fn note_compacted(&self, compacted: Compacted) -> Result<()> {
        let mut batch = Batch::default();
        batch.insert(COMPACTED_KEY, encode(&compacted));
        self.store.apply(batch)
    }

    /// Only one may be under way.
    pub fn begin_compaction(&self) -> Result<Compaction<'_>> {
        let old = &self.store;
        swap::remove_scratch(old.folder())?;
        let mut compaction = Compaction { old, new: None, copied_through: IVec::default() };
        compaction.open_new()?;
        old.take_written()?;
        Ok(compaction)
    }
}

/// The index itself is as it was, so the daemon can go on.
fn harmless(error: Error) -> Error {
    Kind::Failed
        .error(format!("{error}; the state folder needs room for a second copy of the index"))
}

impl Compaction<'_> {
    fn open_new(&mut self) -> Result<()> {
        let new = Store::open(&swap::scratch(self.old.folder()), CACHE_BYTES);
        self.new = Some(new.map_err(harmless)?);
        Ok(())
    }

    fn write(&self, batch: Batch) -> Result<()> {
        self.new.as_ref().map_or(Ok(()), |new| new.fill(batch)).map_err(harmless)
    }

    fn close_new(&mut self) -> Result<()> {
        let Some(new) = self.new.take() else { return Ok(()) };
        new.flush().and_then(|()| new.close()).map(drop).map_err(harmless)
    }

    /// Returns whether there may be more.
    pub fn copy_some(&mut self) -> Result<bool> {
        let page = self.old.page(b"", &self.copied_through, PAGE)?;
        let Some(last) = page.last() else { return Ok(false) };
        self.copied_through = last.key.clone();
        let mut batch = Batch::default();
        for Entry { key, value } in &page {
            batch.insert(&**key, &**value);
        }
        self.write(batch).map(|()| true)
    }

    pub fn finish(mut self) -> Result<()> {
        // sled reads all of new files when it first opens them, and after that only a summary.
        self.close_new()?;
        self.open_new()?;
        for _ in 0..MOST_PASSES {
            let written = self.old.take_written()?;
            let is_last = !written.is_large();
            self.write(written)?;
            if is_last {
                break;
            }
        }
        let old = self.old;
        let prepare = |written| self.write(written).and_then(|()| self.close_new());
        old.replace_files(prepare, || swap::swap(old.folder()))?;
        swap::remove_scratch(old.folder())
    }
}

impl Drop for Compaction<'_> {
    fn drop(&mut self) {
        self.old.stop_noting_writes();
        drop(self.new.take().map(Store::close));
        // What is left goes when the index is next opened.
        let _ = swap::remove_scratch(self.old.folder());
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn is_in_files(folder: &std::path::Path, text: &str) -> bool {
        let mut grep = std::process::Command::new("grep");
        grep.args(["-rqaF", text]).arg(folder).status().unwrap().success()
    }

    #[test]
    fn what_was_removed_leaves_the_files_and_what_is_written_meanwhile_stays() {
        let folder = tempfile::tempdir().unwrap();
        let index = Index::open(folder.path(), 1 << 20).unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        let mut expected = BTreeMap::new();
        let mut write_some = |count: usize| {
            let mut batch = Batch::default();
            for _ in 0..count {
                let key = format!("k{}", rng.u32(..4000)).into_bytes();
                if rng.u8(..4) == 0 {
                    batch.remove(&*key);
                    expected.remove(&key);
                } else {
                    let value = rng.u64(..).to_be_bytes().to_vec();
                    batch.insert(&*key, &*value);
                    expected.insert(key, value);
                }
            }
            index.store.apply(batch).unwrap();
        };
        let mut secret = Batch::default();
        secret.insert("x", "the-marker");
        index.store.apply(secret).unwrap();
        index.flush().unwrap();
        write_some(3000);
        index.store.remove_where(b"", |value| value == b"the-marker").unwrap();
        assert!(is_in_files(folder.path(), "the-marker"));

        let mut compaction = index.begin_compaction().unwrap();
        while compaction.copy_some().unwrap() {
            write_some(50);
        }
        write_some(5000);
        compaction.finish().unwrap();
        write_some(50);

        assert!(!is_in_files(folder.path(), "the-marker"));
        let stored = index.store.page(b"k", b"k", 9999).unwrap();
        assert!(stored.iter().map(|entry| (entry.key.to_vec(), entry.value.to_vec())).eq(expected));
    }
}
