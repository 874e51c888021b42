//! The packed rows of one sled entry, edited in place.
//!
//! The bytes are postcard's encoding of `Vec<(u8, &[u8])>`: a count, then slots and rows in order.

use std::ops::Range;

use super::store::encode;

pub struct Bucket(Vec<u8>);

impl Bucket {
    pub fn empty() -> Self {
        Self(vec![0])
    }

    /// `None` if the bytes are not a bucket.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let (count, mut rest) = bytes.split_first().filter(|(count, _)| **count <= 32)?;
        for _ in 0..*count {
            rest = postcard::take_from_bytes::<(u8, &[u8])>(rest).ok()?.1;
        }
        rest.is_empty().then(|| Self(bytes.to_vec()))
    }

    pub fn is_empty(&self) -> bool {
        self.0[0] == 0
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }

    /// Each slot with its packed row, in order.
    pub fn rows(&self) -> impl Iterator<Item = (u8, &[u8])> {
        let mut rest = &self.0[1..];
        std::iter::from_fn(move || {
            let (entry, after) = postcard::take_from_bytes(rest).ok()?;
            rest = after;
            Some(entry)
        })
    }

    /// Where the slot's entry is or would be, and its row.
    fn find(&self, slot: u8) -> (Range<usize>, Option<&[u8]>) {
        let mut start = 1;
        while let Ok(((found, row), rest)) =
            postcard::take_from_bytes::<(u8, &[u8])>(&self.0[start..])
            && found <= slot
        {
            let end = self.0.len() - rest.len();
            if found == slot {
                return (start..end, Some(row));
            }
            start = end;
        }
        (start..start, None)
    }

    pub fn get(&self, slot: u8) -> Option<&[u8]> {
        self.find(slot).1
    }

    /// Returns by how many bytes the bucket grew.
    pub fn set(&mut self, slot: u8, row: Option<&[u8]>) -> usize {
        let place = self.find(slot).0;
        let entry =
            row.map(|row| encode(&(slot, serde_bytes::Bytes::new(row)))).unwrap_or_default();
        let growth = entry.len().saturating_sub(place.len());
        self.0[0] = self.0[0] + u8::from(row.is_some()) - u8::from(!place.is_empty());
        if self.0.capacity() < self.0.len() + growth {
            // Doubling would leave most buckets half empty.
            self.0.reserve_exact(growth + self.0.len() / 4);
        }
        self.0.splice(place, entry);
        growth
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn edits_give_the_encoding_of_the_same_rows_in_a_list() {
        let (mut rng, mut bucket) = (fastrand::Rng::with_seed(1), Bucket::empty());
        let mut rows = BTreeMap::new();
        for _ in 0..2000 {
            let (slot, row) =
                (rng.u8(..32), rng.bool().then(|| vec![rng.u8(..); rng.usize(..300)]));
            bucket.set(slot, row.as_deref());
            assert_eq!(bucket.get(slot), row.as_deref());
            rows.remove(&slot);
            rows.extend(row.map(|row| (slot, row)));
            assert_eq!(bucket.0, encode(&rows.iter().collect::<Vec<_>>()));
            assert!(Bucket::read(&bucket.0).is_some());
            assert!(Bucket::read(&bucket.0[..bucket.0.len() - 1]).is_none());
        }
    }
}
