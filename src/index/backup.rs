//! The index as one file: a header, its entries, and a SHA-256 of all that came before.

use std::io::{Read, Write};
use std::path::Path;

use sha2::{Digest, Sha256};

use super::batch::Batch;
use super::store::{Store, mark_folder};
use super::{FORMAT, Index};
use crate::error::{Error, Kind, Result, file_error};

const MAGIC: &[u8; 12] = b"p2e2 backup\n";
const MAX_ENTRY: usize = 64 << 20;

impl Index {
    /// Writes the whole index. The writer must stand still meanwhile.
    pub fn export(&self, mut out: impl Write) -> Result<()> {
        let mut digest = Sha256::new();
        let failed = |error| Kind::Failed.error(format!("writing the backup: {error}"));
        let mut write = |bytes: &[u8]| {
            digest.update(bytes);
            out.write_all(bytes).map_err(failed)
        };
        write(&[&MAGIC[..], &FORMAT.to_be_bytes()].concat())?;
        self.store.pages(b"", |page| {
            for entry in page {
                for field in [&entry.key, &entry.value] {
                    write(&(field.len() as u32).to_be_bytes())?;
                    write(field)?;
                }
            }
            Ok(())
        })?;
        // No key is empty, so this ends the entries.
        write(&0u32.to_be_bytes())?;
        out.write_all(&digest.finalize()).map_err(failed)?;
        out.flush().map_err(failed)
    }
}

/// Calls `entry` for each entry of a backup, and fails unless the whole of it is intact.
pub fn read(
    mut source: impl Read,
    mut entry: impl FnMut(Vec<u8>, Vec<u8>) -> Result<()>,
) -> Result<()> {
    let damaged = || Kind::Failed.error("the backup is damaged or cut short; nothing was restored");
    let mut digest = Sha256::new();
    let mut take = |length: usize| {
        let mut bytes = Vec::new();
        let read = source.by_ref().take(length.min(MAX_ENTRY) as u64).read_to_end(&mut bytes);
        digest.update(&bytes);
        if read.is_ok_and(|read| read == length) { Ok(bytes) } else { Err(damaged()) }
    };
    let number =
        |bytes: Vec<u8>| bytes.iter().fold(0, |number, byte| number << 8 | usize::from(*byte));
    if !take(MAGIC.len()).is_ok_and(|magic| magic == MAGIC) {
        return Err(
            Kind::Failed.error("this is not a p2e2 backup; make one with `p2e2 backup FILE`")
        );
    }
    let format = number(take(4)?);
    if !(1..=FORMAT as usize).contains(&format) {
        return Err(Kind::Config.error(format!("the backup has format {format}, and this release reads format {FORMAT}; run a newer p2e2")));
    }
    loop {
        let key_length = number(take(4)?);
        if key_length == 0 {
            break;
        }
        let key = take(key_length)?;
        let value_length = number(take(4)?);
        entry(key, take(value_length)?)?;
    }
    let mut trailer = Vec::new();
    source.take(33).read_to_end(&mut trailer).map_err(|_| damaged())?;
    if trailer == digest.finalize()[..] { Ok(()) } else { Err(damaged()) }
}

/// Makes the backup the folder's index, or leaves the folder as it was. One of an older format is
/// migrated when it is opened.
pub fn restore(backup: impl Read, folder: &Path) -> Result<()> {
    super::prepare_folder(folder)?;
    // Holding the old index open keeps a daemon from using it meanwhile.
    let _old = if super::has_index(folder) { Some(Store::open(folder, 1 << 20)?) } else { None };
    let scratch = tempfile::tempdir_in(folder).map_err(file_error(folder))?;
    let store = Store::open(scratch.path(), 32 << 20)?;
    let mut batch = Batch::default();
    let mut entries = 0;
    read(backup, |key, value| {
        batch.insert(key, value);
        entries += 1;
        if entries % 2000 == 0 {
            store.fill(std::mem::take(&mut batch))?;
        }
        Ok::<_, Error>(())
    })?;
    store.fill(batch)?;
    store.flush()?;
    drop(store.close()?);
    mark_folder(folder)?;
    let _ = std::fs::rename(folder.join("index"), scratch.path().join("replaced"));
    std::fs::rename(scratch.path().join("index"), folder.join("index")).map_err(file_error(folder))
}
