//! Fills blocks with a great many entries, in the order of their keys.
//!
//! In any other order, each entry would read and write a whole block. Those that come in order go
//! straight in. The others are sorted in runs on disk, in files that have no name and so cannot
//! outlast the process.
//!
//! A load is not atomic: what it fills must count for nothing until it has ended.

use std::borrow::Cow;
use std::convert::Infallible;
use std::fs::File;
use std::io;
use std::path::Path;

use foldhash::HashMap;
use grenad::{ChunkCreator, MergeFunction, MergerIter, SortAlgorithm, Sorter};

use super::Index;
use super::batch::Batch;
use super::blocks::{Edits, OpenBlocks, space};
use super::store::Store;
use crate::error::Result;

const RUN_BYTES: usize = 32 << 20;
/// Each is an open file. More are merged into one.
const MOST_RUNS: usize = 256;
/// How much is given to sled at once.
const PIECE_BYTES: usize = 1 << 20;

pub struct Load<'a> {
    piece: Piece<'a>,
    /// The highest key so far in each space.
    highest: HashMap<Vec<u8>, Vec<u8>>,
    sorter: Sorter<KeepAny, RunsIn<'a>>,
    unsorted: u64,
}

/// The end of a load, in which the entries that came out of order go in.
pub struct Merge<'a> {
    piece: Piece<'a>,
    sorted: MergerIter<File, KeepAny>,
    pub written: u64,
    pub total: u64,
}

impl Index {
    pub fn load(&self) -> Load<'_> {
        Load::new(&self.store)
    }
}

impl<'a> Load<'a> {
    pub(super) fn new(store: &'a Store) -> Self {
        let mut sorter = Sorter::builder(KeepAny).chunk_creator(RunsIn(store.folder()));
        sorter.dump_threshold(RUN_BYTES).allow_realloc(false).max_nb_chunks(MOST_RUNS);
        sorter.sort_algorithm(SortAlgorithm::Unstable).block_size(64 << 10);
        Self {
            piece: Piece { store, edits: Edits::default() },
            highest: HashMap::default(),
            sorter: sorter.build(),
            unsorted: 0,
        }
    }

    pub(super) fn add(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        match self.highest.get_mut(space(key)) {
            Some(highest) if key < &highest[..] => {
                self.unsorted += 1;
                let sorted = self.sorter.insert(key, value);
                return sorted.map_err(|error| self.piece.store.unavailable(error));
            }
            Some(highest) => key.clone_into(highest),
            None => drop(self.highest.insert(space(key).to_vec(), key.to_vec())),
        }
        self.piece.edits.push(key, Some(value));
        if self.piece.is_full() { self.piece.write() } else { Ok(()) }
    }

    pub fn into_merge(self) -> Result<Merge<'a>> {
        let sorted = self.sorter.into_stream_merger_iter();
        let sorted = sorted.map_err(|error| self.piece.store.unavailable(error))?;
        Ok(Merge { piece: self.piece, sorted, written: 0, total: self.unsorted })
    }
}

impl Merge<'_> {
    /// Returns false once all is written.
    pub fn write_some(&mut self) -> Result<bool> {
        let store = self.piece.store;
        while let Some((key, value)) =
            self.sorted.next().map_err(|error| store.unavailable(error))?
        {
            self.piece.edits.push(key, Some(value));
            self.written += 1;
            if self.piece.is_full() {
                self.piece.write()?;
                return Ok(true);
            }
        }
        self.piece.write()?;
        Ok(false)
    }
}

struct Piece<'a> {
    store: &'a Store,
    edits: Edits,
}

impl Piece<'_> {
    fn is_full(&self) -> bool {
        self.edits.bytes() >= PIECE_BYTES
    }

    fn write(&mut self) -> Result<()> {
        let _editing = self.store.editing();
        let mut blocks = OpenBlocks::default();
        std::mem::take(&mut self.edits).apply(self.store, &mut blocks)?;
        let mut batch = Batch::default();
        blocks.close_into(&mut batch);
        self.store.fill(batch)
    }
}

struct RunsIn<'a>(&'a Path);

impl ChunkCreator for RunsIn<'_> {
    type Chunk = File;
    type Error = io::Error;

    fn create(&self) -> io::Result<File> {
        tempfile::tempfile_in(self.0)
    }
}

/// What to do with a key that is added twice.
struct KeepAny;

impl MergeFunction for KeepAny {
    type Error = Infallible;

    fn merge<'a>(&self, _: &[u8], values: &[Cow<'a, [u8]>]) -> Result<Cow<'a, [u8]>, Infallible> {
        Ok(values[0].clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::blocks::tests::{Entries, random_key, stored_entries};

    fn files_in(folder: &Path) -> usize {
        std::fs::read_dir(folder).unwrap().count()
    }

    #[test]
    fn entries_in_any_order_are_all_stored_and_their_runs_have_no_names() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path(), 1 << 24).unwrap();
        let files = files_in(folder.path());
        let mut rng = fastrand::Rng::with_seed(1);
        let mut expected = Entries::new();
        let mut load = Load::new(&store);
        for _ in 0..RUN_BYTES * 3 / 2 / 2000 {
            let key = random_key(&mut rng);
            let value = vec![key.len() as u8; 2000];
            load.add(&key, &value).unwrap();
            expected.insert(key, value);
        }

        let mut merge = load.into_merge().unwrap();
        assert_eq!(files_in(folder.path()), files);
        while merge.write_some().unwrap() {}
        assert!(stored_entries(&store) == Vec::from_iter(expected));
    }
}
