//! Writes that belong together, and the journal that makes a large batch atomic.
//!
//! sled applies a batch in hash order and frees no page until it has finished, so a large one
//! reads each page many times and keeps every copy. A journal lets it go in sorted pieces.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write as _};
use std::path::Path;

use serde_bytes::Bytes;

use super::encoding::encode;

const JOURNAL: &str = "journal";
/// The most entries that sled is given at once.
const PIECE: usize = 500;

#[derive(Default)]
pub struct Batch(BTreeMap<Vec<u8>, Option<Vec<u8>>>);

pub struct Write {
    pub key: Vec<u8>,
    /// `None` removes the entry.
    pub value: Option<Vec<u8>>,
}

impl Batch {
    pub fn insert(&mut self, key: impl Into<Vec<u8>>, value: impl Into<Vec<u8>>) {
        self.0.insert(key.into(), Some(value.into()));
    }

    pub fn remove(&mut self, key: impl Into<Vec<u8>>) {
        self.0.insert(key.into(), None);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn keys(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.0.keys()
    }

    pub fn is_large(&self) -> bool {
        self.0.len() > 4 * PIECE
    }

    pub fn whole(self) -> sled::Batch {
        let mut batch = sled::Batch::default();
        for (key, value) in self.0 {
            match value {
                Some(value) => batch.insert(key, value),
                None => batch.remove(key),
            }
        }
        batch
    }

    /// In the order of the keys.
    pub fn pieces(self) -> impl Iterator<Item = Vec<Write>> {
        let mut entries = self.0.into_iter().map(|(key, value)| Write { key, value });
        std::iter::from_fn(move || {
            if entries.len() == 0 {
                return None;
            }
            Some(entries.by_ref().take(PIECE).collect())
        })
    }

    /// Once this returns, the batch outlasts a crash. Each entry is postcard's `(key, Option<value>)`.
    pub fn write_journal(&self, folder: &Path) -> io::Result<()> {
        let draft = folder.join("journal.new");
        let mut file = BufWriter::with_capacity(1 << 20, File::create(&draft)?);
        for (key, value) in &self.0 {
            file.write_all(&encode(&(Bytes::new(key), value.as_deref().map(Bytes::new))))?;
        }
        file.into_inner()?.sync_all()?;
        fs::rename(draft, folder.join(JOURNAL))?;
        File::open(folder)?.sync_all()
    }

    /// The batch that a crash interrupted, if any.
    pub fn read_journal(folder: &Path) -> io::Result<Option<Self>> {
        let bytes = match fs::read(folder.join(JOURNAL)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read?,
        };
        let mut batch = Self::default();
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            let ((key, value), after) = postcard::take_from_bytes::<(&[u8], Option<&[u8]>)>(rest)
                .map_err(|_| io::ErrorKind::InvalidData)?;
            batch.0.insert(key.to_vec(), value.map(<[u8]>::to_vec));
            rest = after;
        }
        Ok(Some(batch))
    }

    /// A journal that came back after later writes would undo them.
    pub fn remove_journal(folder: &Path) -> io::Result<()> {
        fs::remove_file(folder.join(JOURNAL))?;
        File::open(folder)?.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_journal_of_format_1_is_read() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("journal"), b"\x01a\x01\x02xy\x01b\x00").unwrap();
        let entries = Batch::read_journal(folder.path()).unwrap().unwrap().0;
        assert_eq!(entries, [(b"a".to_vec(), Some(b"xy".to_vec())), (b"b".to_vec(), None)].into());
    }
}
