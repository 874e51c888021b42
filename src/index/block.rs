//! A few dozen neighbouring entries that share one entry of sled.
//!
//! In memory each key is whole, so that it can be found by bisection. As stored, each leaves out
//! the start that it shares with the one before: `apple` and `apply` become `0 apple` and `4 y`.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// A block that grows past this is halved. A larger one costs more to change one entry of.
const MOST_BYTES: usize = 4096;

#[derive(Default)]
pub struct Block {
    /// Each key and then its value, in the order of the keys.
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

/// Where an entry lies. Its value ends where the next entry starts.
#[derive(Clone, Copy)]
struct Span {
    start: u32,
    key_length: u32,
}

impl Span {
    fn new(start: usize, key_length: usize) -> Self {
        Self { start: start as u32, key_length: key_length as u32 }
    }

    fn key(self) -> Range<usize> {
        self.start as usize..(self.start + self.key_length) as usize
    }
}

#[derive(Serialize, Deserialize)]
struct StoredEntry<'a> {
    shared: usize,
    #[serde(with = "serde_bytes")]
    rest_of_key: &'a [u8],
    #[serde(with = "serde_bytes")]
    value: &'a [u8],
}

impl Block {
    /// `None` if the bytes are not a block.
    pub fn decode(mut stored: &[u8]) -> Option<Self> {
        let mut bytes = Vec::with_capacity(stored.len() + stored.len() / 4);
        let mut spans = Vec::with_capacity(32);
        let mut previous = 0..0;
        while !stored.is_empty() {
            let (entry, rest) = postcard::take_from_bytes::<StoredEntry>(stored).ok()?;
            if entry.shared > previous.len() {
                return None;
            }
            let span = Span::new(bytes.len(), entry.shared + entry.rest_of_key.len());
            bytes.extend_from_within(previous.start..previous.start + entry.shared);
            bytes.extend_from_slice(entry.rest_of_key);
            bytes.extend_from_slice(entry.value);
            spans.push(span);
            previous = span.key();
            stored = rest;
        }
        Some(Self { bytes, spans })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut stored = Vec::with_capacity(self.bytes.len());
        let mut previous: &[u8] = &[];
        for (key, value) in self.entries() {
            let shared = key.iter().zip(previous).take_while(|(a, b)| a == b).count();
            stored = super::encoding::append(
                stored,
                &StoredEntry { shared, rest_of_key: &key[shared..], value },
            );
            previous = key;
        }
        stored
    }

    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    pub fn memory(&self) -> usize {
        self.bytes.capacity() + self.spans.capacity() * size_of::<Span>()
    }

    /// Keys and their values, in order.
    pub fn entries(&self) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> {
        (0..self.spans.len())
            .map(|place| (&self.bytes[self.spans[place].key()], &self.bytes[self.value(place)]))
    }

    fn start(&self, place: usize) -> usize {
        self.spans.get(place).map_or(self.bytes.len(), |span| span.start as usize)
    }

    fn value(&self, place: usize) -> Range<usize> {
        self.spans[place].key().end..self.start(place + 1)
    }

    /// The key's place, or else the place that it would take.
    fn find(&self, key: &[u8]) -> Result<usize, usize> {
        self.spans.binary_search_by(|span| self.bytes[span.key()].cmp(key))
    }

    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.find(key).ok().map(|place| &self.bytes[self.value(place)])
    }

    /// `None` removes the entry. Returns false if there was none to remove.
    pub fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> bool {
        match (self.find(key), value) {
            (Ok(place), Some(value)) => self.splice(self.value(place), &[], value, place + 1),
            (Ok(place), None) => {
                self.splice(self.start(place)..self.start(place + 1), &[], &[], place + 1);
                self.spans.remove(place);
            }
            (Err(place), Some(value)) => {
                let start = self.start(place);
                self.splice(start..start, key, value, place);
                self.spans.insert(place, Span::new(start, key.len()));
            }
            (Err(_), None) => return false,
        }
        true
    }

    /// Puts `key` and `value` in place of `old`, which moves the entries from `first_moved` on.
    fn splice(&mut self, old: Range<usize>, key: &[u8], value: &[u8], first_moved: usize) {
        let new_end = old.start + key.len() + value.len();
        let old_length = self.bytes.len();
        let new_length = old_length - old.end + new_end;
        if new_length > self.bytes.capacity() {
            // Doubling would leave most blocks half empty.
            self.bytes.reserve_exact(new_length - old_length + old_length / 4);
        }
        self.bytes.resize(new_length.max(old_length), 0);
        self.bytes.copy_within(old.end..old_length, new_end);
        self.bytes.truncate(new_length);
        self.bytes[old.start..][..key.len()].copy_from_slice(key);
        self.bytes[old.start + key.len()..new_end].copy_from_slice(value);
        for span in &mut self.spans[first_moved..] {
            span.start = span.start - old.end as u32 + new_end as u32;
        }
    }

    /// Takes away the lower half of the entries, if the block has grown too large.
    pub fn split(&mut self) -> Option<Self> {
        if self.bytes.len() <= MOST_BYTES || self.spans.len() < 2 {
            return None;
        }
        let half = self.spans.len() / 2;
        let cut = self.start(half);
        let lower =
            Self { bytes: self.bytes[..cut].to_vec(), spans: self.spans.drain(..half).collect() };
        self.bytes.drain(..cut);
        for span in &mut self.spans {
            span.start -= cut as u32;
        }
        Some(lower)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_key_leaves_out_what_it_shares_with_the_one_before() {
        let mut block = Block::default();
        block.set(b"apply", Some(b"2"));
        block.set(b"apple", Some(b"1"));
        assert_eq!(block.encode(), b"\x00\x05apple\x011\x04\x01y\x012");
    }

    #[test]
    fn a_block_that_is_cut_short_cannot_be_read() {
        assert!(Block::decode(b"\x00\x05apple\x01").is_none());
    }

    #[test]
    fn a_key_cannot_share_more_than_the_one_before_has() {
        assert!(Block::decode(b"\x00\x01a\x00\x02\x01b\x00").is_none());
    }
}
