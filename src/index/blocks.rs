//! Entries that are kept in blocks: rows, deleted and departed rows, the queue and erased values.
//!
//! An entry of sled costs far more than a row's stamps, so neighbouring keys share one. A block is
//! stored under its fence, and holds the keys above the fence before it, up to its own. So the
//! block for a key is the first at or after that key, which is one seek.
//!
//! With fences `f` and `~`, `c` is in the first block and `g` in the second. When the second is
//! full, its lower half leaves under its last key, say `p`, and the rest stays under `~`. A block
//! that empties is removed, which leaves its keys to the next.
//!
//! Blocks are changed by reading and writing them whole, so each kind needs one editor at a time.
//! For rows that is the follower. The queue and the erased values go by [`Store::editing`].

use std::collections::BTreeMap;
use std::ops::Bound;

use serde_bytes::Bytes;

use super::batch::Batch;
use super::block::Block;
use super::encoding::append;
use super::store::{Entry, IVec, Store};
use crate::error::Result;

/// After its space, this makes a fence that no key is above.
const LAST: [u8; 16] = [0xff; 16];
/// Roughly the memory that an open block takes beside its entries.
const OPEN_OVERHEAD: usize = 200;

/// The start that all keys of a block share, so that a table's blocks can be read or removed alone.
pub fn space(key: &[u8]) -> &[u8] {
    match key[0] {
        b'r' | b't' => &key[..5],
        b'q' => &key[..2],
        _ => &key[..1],
    }
}

pub struct FencedBlock {
    pub fence: IVec,
    pub block: Block,
}

impl Store {
    pub fn decode_block(&self, stored: &[u8]) -> Result<Block> {
        Block::decode(stored).ok_or_else(|| self.damaged())
    }

    /// The block that has `key`, if any has.
    pub fn block_for(&self, key: &[u8]) -> Result<Option<FencedBlock>> {
        let Some(Entry { key: fence, value }) = self.seek(space(key), key)? else {
            return Ok(None);
        };
        Ok(Some(FencedBlock { fence, block: self.decode_block(&value)? }))
    }

    pub fn get_in_block(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.block_for(key)?.and_then(|found| found.block.get(key).map(<[u8]>::to_vec)))
    }

    /// Calls `visit` with the blocks under `prefix`, a page at a time, so that it may write.
    pub fn block_pages(
        &self,
        prefix: &[u8],
        mut visit: impl FnMut(&[Block]) -> Result<()>,
    ) -> Result<()> {
        self.pages(prefix, |page| {
            let blocks = page.iter().map(|entry| self.decode_block(&entry.value));
            visit(&blocks.collect::<Result<Vec<_>>>()?)
        })
    }

    /// Makes the changes of `edit` as one batch, with no other editor in between.
    pub fn edit_blocks(&self, edit: impl FnOnce(&mut OpenBlocks) -> Result<()>) -> Result<()> {
        let _editing = self.editing();
        let mut blocks = OpenBlocks::default();
        edit(&mut blocks)?;
        let mut batch = Batch::default();
        blocks.close_into(&mut batch);
        if batch.is_empty() { Ok(()) } else { self.apply(batch) }
    }

    /// Removes the entries under `prefix` whose values are `doomed`.
    ///
    /// No key moves to another block, so the follower may have some of these open. What it writes
    /// back is then swept the next time.
    pub fn sweep_blocks(&self, prefix: &[u8], doomed: impl Fn(&[u8]) -> bool) -> Result<()> {
        self.pages(prefix, |page| {
            let _editing = self.editing();
            let mut batch = Batch::default();
            for Entry { key: fence, value } in page {
                if !self.decode_block(value)?.entries().any(|(_, value)| doomed(value)) {
                    continue;
                }
                // It may have been written since the page was read.
                let Some(stored) = self.get(fence)? else { continue };
                let mut kept = Block::default();
                for (key, value) in self.decode_block(&stored)?.entries() {
                    if !doomed(value) {
                        kept.set(key, Some(value));
                    }
                }
                put_block(&mut batch, fence, &kept);
            }
            if batch.is_empty() { Ok(()) } else { self.apply(batch) }
        })
    }
}

fn put_block(batch: &mut Batch, fence: &[u8], block: &Block) {
    if block.is_empty() {
        batch.remove(fence);
    } else {
        batch.insert(fence, block.encode());
    }
}

/// Changes to entries whose blocks are not open yet, in the order that they were made.
#[derive(Default)]
pub struct Edits(Vec<u8>);

impl Edits {
    /// `None` removes the entry.
    pub fn push(&mut self, key: &[u8], value: Option<&[u8]>) {
        self.0 = append(std::mem::take(&mut self.0), &(Bytes::new(key), value.map(Bytes::new)));
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    pub fn apply(self, store: &Store, blocks: &mut OpenBlocks) -> Result<()> {
        let mut rest = &self.0[..];
        while let Ok(((key, value), after)) = postcard::take_from_bytes(rest) {
            blocks.set(store, key, value)?;
            rest = after;
        }
        Ok(())
    }
}

/// Blocks that have been read into memory, to be changed there and written back together.
#[derive(Default)]
pub struct OpenBlocks {
    open: Vec<OpenBlock>,
    /// Their places in `open`.
    by_fence: BTreeMap<IVec, usize>,
    /// The next key is most often in the same block as the last.
    last_used: usize,
    memory: usize,
}

struct OpenBlock {
    /// Every key from this one up to the fence is known to belong here.
    lowest: IVec,
    fence: IVec,
    block: Block,
    is_changed: bool,
}

impl OpenBlock {
    fn covers(&self, key: &[u8]) -> bool {
        &*self.lowest <= key && key <= &*self.fence
    }
}

impl OpenBlocks {
    pub fn memory(&self) -> usize {
        self.memory
    }

    pub fn get(&mut self, store: &Store, key: &[u8]) -> Result<Option<&[u8]>> {
        let place = self.place_for(store, key)?;
        Ok(self.open[place].block.get(key))
    }

    /// `None` removes the entry.
    pub fn set(&mut self, store: &Store, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let place = self.place_for(store, key)?;
        let open = &mut self.open[place];
        self.memory -= open.block.memory();
        open.is_changed |= open.block.set(key, value);
        self.memory += open.block.memory();

        if let Some(block) = open.block.split() {
            let (last, _) = block.entries().next_back().expect("a half has entries");
            let fence = IVec::from(last);
            let lowest = std::mem::replace(&mut open.lowest, [last, &[0]].concat().into());
            open.is_changed = true;
            self.add(OpenBlock { lowest, fence, block, is_changed: true });
        }
        Ok(())
    }

    /// Adds the blocks that have changed to `batch`.
    pub fn close_into(self, batch: &mut Batch) {
        for open in self.open {
            if open.is_changed {
                put_block(batch, &open.fence, &open.block);
            }
        }
    }

    fn place_for(&mut self, store: &Store, key: &[u8]) -> Result<usize> {
        if !self.open.get(self.last_used).is_some_and(|open| open.covers(key)) {
            self.last_used = self.find(store, key)?;
        }
        Ok(self.last_used)
    }

    fn find(&mut self, store: &Store, key: &[u8]) -> Result<usize> {
        let mut later = self.by_fence.range::<[u8], _>((Bound::Included(key), Bound::Unbounded));
        let next_open = later.next().map(|(_, place)| *place);
        if let Some(place) = next_open
            && self.open[place].covers(key)
        {
            return Ok(place);
        }

        // The key belongs to the nearest fence, be that open or only stored.
        let stored = store.seek(space(key), key)?;
        let Entry { key: fence, value } = stored.unwrap_or_else(|| Entry {
            key: [space(key), &LAST].concat().into(),
            value: IVec::default(),
        });
        if let Some(place) = next_open
            && self.open[place].fence <= fence
        {
            self.open[place].lowest = key.into();
            return Ok(place);
        }
        let block = store.decode_block(&value)?;
        let lowest = block.entries().next().map_or(key, |(first, _)| first.min(key)).into();
        Ok(self.add(OpenBlock { lowest, fence, block, is_changed: false }))
    }

    fn add(&mut self, open: OpenBlock) -> usize {
        let place = self.open.len();
        self.memory += OPEN_OVERHEAD + open.block.memory();
        self.by_fence.insert(open.fence.clone(), place);
        self.open.push(open);
        place
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub type Entries = BTreeMap<Vec<u8>, Vec<u8>>;

    /// In the order that they are stored, so that one that is out of place or doubled shows.
    pub fn stored_entries(store: &Store) -> Vec<(Vec<u8>, Vec<u8>)> {
        let mut entries = Vec::new();
        let gather = |blocks: &[Block]| {
            let found = blocks.iter().flat_map(Block::entries);
            entries.extend(found.map(|(key, value)| (key.to_vec(), value.to_vec())));
            Ok(())
        };
        store.block_pages(b"", gather).unwrap();
        entries
    }

    /// From few letters, so that keys repeat, share their starts and are each other's prefixes.
    pub fn random_key(rng: &mut fastrand::Rng) -> Vec<u8> {
        let mut key = rng.choice([&b"e"[..], b"r\0\0\0\x01", b"r\0\0\0\x02"]).unwrap().to_vec();
        for _ in 0..rng.usize(1..7) {
            key.push(rng.choice([0, 1, 0xff]).unwrap());
        }
        key
    }

    fn random_value(rng: &mut fastrand::Rng) -> Vec<u8> {
        let longest = if rng.u8(..50) == 0 { 6000 } else { 300 };
        vec![rng.u8(..); rng.usize(..longest)]
    }

    /// One batch, which mostly fills the blocks or mostly empties them.
    fn edit_at_random(store: &Store, expected: &mut Entries, rng: &mut fastrand::Rng) {
        let share_removed = rng.choice([0.1, 0.5, 1.0]).unwrap();
        let edit = |blocks: &mut OpenBlocks| {
            for _ in 0..rng.usize(..800) {
                let key = random_key(rng);
                assert_eq!(blocks.get(store, &key)?, expected.get(&key).map(Vec::as_slice));
                let key = random_key(rng);
                if rng.f64() < share_removed {
                    blocks.set(store, &key, None)?;
                    expected.remove(&key);
                } else {
                    let value = random_value(rng);
                    blocks.set(store, &key, Some(&value))?;
                    expected.insert(key, value);
                }
            }
            Ok(())
        };
        store.edit_blocks(edit).unwrap();
    }

    #[test]
    fn blocks_hold_what_a_map_would() {
        for seed in 0..4 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let folder = tempfile::tempdir().unwrap();
            let store = Store::open(folder.path(), 1 << 24).unwrap();
            let mut expected = Entries::new();
            for round in 0..30 {
                edit_at_random(&store, &mut expected, &mut rng);
                if round % 10 == 9 {
                    store.sweep_blocks(b"", |value| value.len() > 30).unwrap();
                    expected.retain(|_, value| value.len() <= 30);
                }

                assert!(stored_entries(&store) == Vec::from_iter(expected.clone()), "seed {seed}");
                for _ in 0..50 {
                    let key = random_key(&mut rng);
                    assert_eq!(store.get_in_block(&key).unwrap().as_ref(), expected.get(&key));
                }
            }
        }
    }

    #[test]
    fn blocks_that_empty_leave_nothing_in_sled() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path(), 1 << 20).unwrap();
        let set_all = |value: Option<&[u8]>| {
            let edit = |blocks: &mut OpenBlocks| {
                for number in 0..1000 {
                    blocks.set(&store, format!("e{number}").as_bytes(), value)?;
                }
                Ok(())
            };
            store.edit_blocks(edit).unwrap();
            store.page(b"", b"", 1000).unwrap().len()
        };
        assert!((10..50).contains(&set_all(Some(&[0; 50]))));
        assert_eq!(set_all(None), 0);
    }
}
