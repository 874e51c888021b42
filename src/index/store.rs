//! The state folder, and sled within it.

use std::collections::BTreeSet;
use std::fs::File;
use std::ops::Bound;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock, RwLockWriteGuard};
use std::time::Duration;

use serde::Deserialize;
pub use sled::IVec;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::task::block_in_place;

use super::batch::{Batch, Write};
use super::swap;
use crate::error::{Error, Kind, Result, file_error};

/// The version of the state folder, and of backups.
pub const FORMAT: u32 = 3;
const PAGE: usize = 1000;
/// A value of this size is worth a second write, to have sled make room for it first.
const LARGE_VALUE: usize = 256;

pub struct Store {
    /// Locked while a large batch goes in or the files are replaced, and `None` for good if that failed.
    db: RwLock<Option<sled::Db>>,
    folder: PathBuf,
    cache_bytes: u64,
    editing: Mutex<()>,
    /// While the index is being copied: the keys that have been written since they were last asked for.
    written: Mutex<Option<BTreeSet<Vec<u8>>>>,
}

pub struct Entry {
    pub key: IVec,
    pub value: IVec,
}

fn format_of(folder: &Path) -> Option<u32> {
    std::fs::read_to_string(folder.join("FORMAT")).ok()?.trim().parse().ok()
}

/// Creates the folder for its owner alone, or makes sure that this release can read it.
pub fn prepare_folder(folder: &Path) -> Result<()> {
    match format_of(folder) {
        Some(1..=FORMAT) => Ok(()),
        Some(other) => Err(Kind::Config.error(format!(
            "{} has format {other}, and this release reads format {FORMAT}; run a newer p2e2",
            folder.display()
        ))),
        None => {
            std::fs::DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(folder)
                .map_err(file_error(folder))?;
            mark_folder(folder)
        }
    }
}

/// From here on, older releases refuse the folder.
pub fn mark_folder(folder: &Path) -> Result<()> {
    if format_of(folder) == Some(FORMAT) {
        return Ok(());
    }
    let file = folder.join("FORMAT");
    std::fs::write(&file, format!("{FORMAT}\n")).map_err(file_error(&file))
}

pub fn has_index(folder: &Path) -> bool {
    folder.join("index").exists() || swap::is_half_swapped(folder)
}

impl Store {
    pub fn open(folder: &Path, cache_bytes: u64) -> Result<Self> {
        prepare_folder(folder)?;
        if swap::is_half_swapped(folder) {
            swap::finish_swap(folder)?;
        }
        let index = folder.join("index");
        let damage_file = folder.join("DAMAGED");
        let open = || open_sled(folder, cache_bytes);
        // sled may panic on files that it cannot make sense of.
        let opened = if damage_file.exists() { None } else { std::panic::catch_unwind(open).ok() };
        let db = match opened {
            Some(Ok(db)) => db,
            Some(Err(sled::Error::Io(error))) if !is_garbage(&error) => {
                return Err(unavailable(folder, error));
            }
            _ => {
                tracing::error!(
                    "the index in {} is damaged; every cell starts again as one of unknown age",
                    folder.display()
                );
                std::fs::remove_dir_all(&index).or_else(|_| std::fs::remove_file(&index)).ok();
                std::fs::remove_file(&damage_file).ok();
                open().map_err(|error| unavailable(folder, error))?
            }
        };
        let store = Self {
            db: RwLock::new(Some(db)),
            folder: folder.to_owned(),
            cache_bytes,
            editing: Mutex::default(),
            written: Mutex::default(),
        };
        if let Some(batch) = Batch::read_journal(&index).map_err(|error| store.failure(error))? {
            store.shared(|db| store.finish(db, batch))?;
        }
        Ok(store)
    }

    /// Nobody can open the files for as long as the answer is kept.
    pub fn close(self) -> Result<File> {
        let Self { db, folder, .. } = self;
        drop(db);
        take_files(&folder)
    }

    /// Closes the index, has `replace` put other files in its place, and opens those. Before that,
    /// `prepare` gets the entries that were written since they were last asked for. All who read or
    /// write wait meanwhile.
    pub fn replace_files(
        &self,
        prepare: impl FnOnce(Batch) -> Result<()>,
        replace: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let mut open = self.exclusive()?;
        let keys = self.written().take().unwrap_or_default();
        let db = open.as_ref().ok_or_else(|| self.unfinished())?;
        prepare(self.read_keys(db, keys)?)?;
        *open = None;
        let lock = take_files(&self.folder)?;
        replace()?;
        drop(lock);
        *open =
            Some(open_sled(&self.folder, self.cache_bytes).map_err(|error| self.failure(error))?);
        Ok(())
    }

    /// The entries that have been written since the last call, which began to note them.
    pub fn take_written(&self) -> Result<Batch> {
        let keys = {
            // So that no write is half way.
            let _alone = self.exclusive()?;
            self.written().replace(BTreeSet::new()).unwrap_or_default()
        };
        self.shared(|db| self.read_keys(db, keys))
    }

    pub fn stop_noting_writes(&self) {
        *self.written() = None;
    }

    fn written(&self) -> MutexGuard<'_, Option<BTreeSet<Vec<u8>>>> {
        self.written.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn note_writes(&self, batch: &Batch) {
        if let Some(written) = &mut *self.written() {
            written.extend(batch.keys().cloned());
        }
    }

    fn read_keys(&self, db: &sled::Db, keys: BTreeSet<Vec<u8>>) -> Result<Batch> {
        let mut batch = Batch::default();
        for key in keys {
            match db.get(&key).map_err(|error| self.failure(error))? {
                Some(value) => batch.insert(key, &*value),
                None => batch.remove(key),
            }
        }
        Ok(batch)
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Held from reading blocks that several threads change until they are written back.
    pub fn editing(&self) -> MutexGuard<'_, ()> {
        self.editing.try_lock().unwrap_or_else(|_| {
            off_the_runtime(|| self.editing.lock().unwrap_or_else(PoisonError::into_inner))
        })
    }

    /// Works on the index while it is whole, beside others.
    fn shared<T>(&self, work: impl FnOnce(&sled::Db) -> Result<T>) -> Result<T> {
        let open = self.db.try_read().ok().or_else(|| off_the_runtime(|| self.db.read().ok()));
        work(open.as_deref().and_then(Option::as_ref).ok_or_else(|| self.unfinished())?)
    }

    fn exclusive(&self) -> Result<RwLockWriteGuard<'_, Option<sled::Db>>> {
        self.db.write().map_err(|_| self.unfinished())
    }

    pub fn unavailable(&self, cause: impl std::fmt::Display) -> Error {
        unavailable(&self.folder, cause)
    }

    fn unfinished(&self) -> Error {
        self.unavailable("a write failed, and will be finished when it is next opened")
    }

    /// Marks the index to be rebuilt when it is next opened.
    pub fn damaged(&self) -> Error {
        let _ = std::fs::write(self.folder.join("DAMAGED"), "");
        unavailable(&self.folder, "it is damaged, and will be rebuilt")
    }

    fn failure(&self, error: impl Into<sled::Error>) -> Error {
        match error.into() {
            sled::Error::Io(error) if !is_garbage(&error) => unavailable(&self.folder, error),
            _ => self.damaged(),
        }
    }

    pub fn decode<'a, T: Deserialize<'a>>(&self, bytes: &'a [u8]) -> Result<T> {
        postcard::from_bytes(bytes).map_err(|_| self.damaged())
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<IVec>> {
        self.shared(|db| db.get(key).map_err(|error| self.failure(error)))
    }

    /// The first entry at or after `key`, if it starts with `prefix`.
    pub fn seek(&self, prefix: &[u8], key: &[u8]) -> Result<Option<Entry>> {
        let next = self
            .shared(|db| db.range(key..).next().transpose().map_err(|error| self.failure(error)))?;
        Ok(next.filter(|(key, _)| key.starts_with(prefix)).map(|(key, value)| Entry { key, value }))
    }

    /// Up to `limit` entries that start with `prefix` and come after `after`.
    pub fn page(&self, prefix: &[u8], after: &[u8], limit: usize) -> Result<Vec<Entry>> {
        self.shared(|db| {
            let later = db.range::<&[u8], _>((Bound::Excluded(after), Bound::Unbounded));
            let mut page = Vec::new();
            for entry in later.take(limit) {
                let (key, value) = entry.map_err(|error| self.failure(error))?;
                if !key.starts_with(prefix) {
                    break;
                }
                page.push(Entry { key, value });
            }
            Ok(page)
        })
    }

    /// Calls `visit` with the entries under `prefix`, a page at a time, so that it may write.
    pub fn pages(
        &self,
        prefix: &[u8],
        mut visit: impl FnMut(&[Entry]) -> Result<()>,
    ) -> Result<()> {
        let mut after = IVec::from(prefix);
        loop {
            let page = self.page(prefix, &after, PAGE)?;
            let Some(last) = page.last() else { return Ok(()) };
            visit(&page)?;
            after = last.key.clone();
        }
    }

    pub fn remove_where(&self, prefix: &[u8], doomed: impl Fn(&[u8]) -> bool) -> Result<()> {
        self.pages(prefix, |page| {
            let mut batch = Batch::default();
            for entry in page {
                if doomed(&entry.value) {
                    batch.remove(&*entry.key);
                }
            }
            self.apply(batch)
        })
    }

    /// All of the batch or, after a crash, none of it.
    pub fn apply(&self, batch: Batch) -> Result<()> {
        crate::failpoint::hit("index-write")?;
        if !batch.is_large() {
            self.shared(|db| {
                self.note_writes(&batch);
                db.apply_batch(batch.whole()).map_err(|error| self.failure(error))
            })?;
            free_replaced_pages();
            return Ok(());
        }
        let mut open = self.exclusive()?;
        let db = open.take().ok_or_else(|| self.unfinished())?;
        self.note_writes(&batch);
        // The journal must not outlast the writes that came before it.
        db.flush().map_err(|error| self.failure(error))?;
        batch.write_journal(&self.folder.join("index")).map_err(|error| self.failure(error))?;
        self.finish(&db, batch)?;
        *open = Some(db);
        Ok(())
    }

    /// Writes a batch of which a crash, or a reader, may find any part.
    pub fn fill(&self, batch: Batch) -> Result<()> {
        self.shared(|db| {
            self.note_writes(&batch);
            batch.pieces().try_for_each(|piece| self.write_in_order(db, piece))
        })
    }

    /// Writes a batch that is in the journal.
    fn finish(&self, db: &sled::Db, batch: Batch) -> Result<()> {
        for piece in batch.pieces() {
            self.write_in_order(db, piece)?;
            crate::failpoint::hit("index-piece")?;
        }
        db.flush().map_err(|error| self.failure(error))?;
        Batch::remove_journal(&self.folder.join("index")).map_err(|error| self.failure(error))
    }

    fn write_in_order(&self, db: &sled::Db, piece: Vec<Write>) -> Result<()> {
        // sled writes a page again whenever it splits it, and the old copy stays in the file. With
        // the new keys in first, the pages split while they are nearly empty.
        for Write { key, value } in &piece {
            if value.as_ref().is_some_and(|value| value.len() >= LARGE_VALUE) {
                let reserved = db.compare_and_swap(key, None::<&[u8]>, Some(IVec::default()));
                reserved.map(drop).map_err(|error| self.failure(error))?;
            }
        }
        for Write { key, value } in piece {
            let written = match value {
                Some(value) => db.insert(key, value),
                None => db.remove(key),
            };
            written.map_err(|error| self.failure(error))?;
        }
        free_replaced_pages();
        Ok(())
    }

    pub fn flush(&self) -> Result<()> {
        self.shared(|db| db.flush().map(drop).map_err(|error| self.failure(error)))
    }

    pub fn size_on_disk(&self) -> u64 {
        self.shared(|db| Ok(db.size_on_disk().unwrap_or(0))).unwrap_or(0)
    }
}

fn open_sled(folder: &Path, cache_bytes: u64) -> sled::Result<sled::Db> {
    sled::Config::new().path(folder.join("index")).cache_capacity(cache_bytes).open()
}

/// Waits until sled has let go of its files, which is a moment after it is dropped, and locks them.
fn take_files(folder: &Path) -> Result<File> {
    let file = File::open(folder.join("index/db")).map_err(file_error(folder))?;
    for _ in 0..1000 {
        if file.try_lock().is_ok() {
            return Ok(file);
        }
        free_replaced_pages();
        std::thread::sleep(Duration::from_millis(10));
    }
    Err(unavailable(folder, "another p2e2 process has it open"))
}

/// sled frees them only as epochs advance, which a pure writer never makes them do.
fn free_replaced_pages() {
    for _ in 0..256 {
        crossbeam_epoch::pin().flush();
    }
}

/// A large batch takes a while, and readers that wait for it must not hold up the HTTP server.
fn off_the_runtime<T>(wait: impl FnOnce() -> T) -> T {
    let flavor = Handle::try_current().map(|runtime| runtime.runtime_flavor());
    if matches!(flavor, Ok(RuntimeFlavor::MultiThread)) { block_in_place(wait) } else { wait() }
}

fn is_garbage(error: &std::io::Error) -> bool {
    use std::io::ErrorKind::{AlreadyExists, InvalidData, NotADirectory, UnexpectedEof};
    matches!(error.kind(), InvalidData | UnexpectedEof | NotADirectory | AlreadyExists)
}

fn unavailable(folder: &Path, cause: impl std::fmt::Display) -> Error {
    let cause = cause.to_string();
    let cause = if cause.contains("could not acquire lock") {
        "another p2e2 process has it open"
    } else {
        &cause
    };
    Kind::Unavailable.error(format!("the index in {} cannot be used: {cause}", folder.display()))
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;

    fn numbered(count: u32, value: &str) -> Batch {
        let mut batch = Batch::default();
        for number in 0..count {
            batch.insert([&b"k"[..], &number.to_be_bytes()].concat(), value);
        }
        batch
    }

    fn open(folder: &TempDir) -> Store {
        Store::open(folder.path(), 1 << 20).unwrap()
    }

    fn values(store: &Store) -> Vec<Vec<u8>> {
        store.page(b"k", b"k", 9999).unwrap().iter().map(|entry| entry.value.to_vec()).collect()
    }

    /// For opening again, as sled lets go of a folder only a moment after it is dropped.
    fn copy_of(folder: &TempDir) -> TempDir {
        let copy = tempfile::tempdir().unwrap();
        let mut command = std::process::Command::new("cp");
        command.arg("-a").arg(folder.path().join(".")).arg(copy.path());
        assert!(command.status().unwrap().success());
        copy
    }

    /// 3,000 old entries, and one piece of a batch that removes the first and renews the others.
    fn cut_short() -> TempDir {
        let folder = tempfile::tempdir().unwrap();
        let store = open(&folder);
        store.apply(numbered(3000, "old")).unwrap();

        let mut batch = numbered(3000, "new");
        batch.remove(*b"k\0\0\0\0");
        batch.write_journal(&folder.path().join("index")).unwrap();
        store.apply(numbered(500, "new")).unwrap();
        store.flush().unwrap();
        copy_of(&folder)
    }

    #[test]
    fn a_large_batch_goes_in_whole() {
        let folder = tempfile::tempdir().unwrap();
        let store = open(&folder);
        store.apply(numbered(3000, "old")).unwrap();
        assert_eq!(values(&store), vec![b"old"; 3000]);
    }

    #[test]
    fn a_large_batch_that_was_cut_short_is_finished_on_opening() {
        let folder = cut_short();
        assert_eq!(values(&open(&folder)), vec![b"new"; 2999]);
    }

    #[test]
    fn a_batch_that_was_finished_on_opening_does_not_undo_later_writes() {
        let folder = cut_short();
        let store = open(&folder);
        store.apply(numbered(2, "newer")).unwrap();
        store.flush().unwrap();

        let copy = copy_of(&folder);
        assert_eq!(values(&open(&copy))[1..3], [&b"newer"[..], b"new"]);
    }
}
