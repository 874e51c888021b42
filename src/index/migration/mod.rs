//! Brings an index of format 1 or 2 to format 3.
//!
//! Those kept only rows with neighbouring integer keys together, and spelt ids in another way. The
//! index is copied into a new one beside it, which then takes its place.
//!
//! The index itself says whether it has been migrated, as a restored one can be older than its
//! folder.

use std::path::Path;
use std::time::{Duration, Instant};

use super::batch::Batch;
use super::encoding::encode;
use super::forwards::{self, Forward};
use super::load::Load;
use super::store::{Entry, Store, mark_folder};
use super::swap::{remove_scratch, scratch, swap};
use super::{FORMAT, RowId, RowRecord, erased};
use crate::error::Result;
use crate::failpoint;
use crate::ids::{ColumnNumber, Oid};

const FORMAT_KEY: &[u8] = b"m:format";

#[derive(Clone, Copy)]
pub struct MigrationProgress {
    pub rows: u64,
    /// An estimate, from 0 to 1.
    pub share: f64,
}

/// Opens the folder's index, in the current format.
pub fn open(folder: &Path, cache_bytes: u64, watch: &dyn Fn(MigrationProgress)) -> Result<Store> {
    let mut store = Store::open(folder, cache_bytes)?;
    remove_scratch(folder)?;
    if store.get(FORMAT_KEY)?.is_none() {
        if store.page(b"", b"", 1)?.is_empty() {
            mark_index(&store)?;
        } else {
            migrate(store, cache_bytes, watch)?;
            store = Store::open(folder, cache_bytes)?;
        }
    }
    mark_folder(folder)?;
    Ok(store)
}

fn mark_index(store: &Store) -> Result<()> {
    let mut batch = Batch::default();
    batch.insert(FORMAT_KEY, FORMAT.to_string());
    store.fill(batch)
}

fn migrate(old: Store, cache_bytes: u64, watch: &dyn Fn(MigrationProgress)) -> Result<()> {
    let folder = old.folder().to_owned();
    tracing::info!("migrating the index in {} to format {FORMAT}", folder.display());
    let new = Store::open(&scratch(&folder), cache_bytes)?;
    let rows = copy(&old, &new, watch)?;
    mark_index(&new)?;
    new.flush()?;

    drop(new.close()?);
    let _lock = old.close()?;
    mark_folder(&folder)?;
    swap(&folder)?;
    remove_scratch(&folder)?;

    watch(MigrationProgress { rows, share: 1.0 });
    tracing::info!("migrated the index, with {rows} rows");
    Ok(())
}

/// Returns how many rows there were.
fn copy(old: &Store, new: &Store, watch: &dyn Fn(MigrationProgress)) -> Result<u64> {
    let mut logged = Instant::now();
    let mut report = |rows: u64, share: f64| {
        watch(MigrationProgress { rows, share });
        if logged.elapsed() > Duration::from_secs(5) {
            tracing::info!("migrating the index: {rows} rows read, about {:.0}%", share * 100.0);
            logged = Instant::now();
        }
    };

    // Reading takes most of the time. sled's files are half as large again as what they hold.
    const READING: f64 = 0.9;
    let expected_bytes = (old.size_on_disk() as f64 / 1.5).max(1.0);
    let mut bytes = 0;
    let mut copier = Copier { old, load: Load::new(new), plain: Batch::default(), rows: 0 };
    old.pages(b"", |page| {
        for Entry { key, value } in page {
            copier.copy(key, value)?;
            bytes += key.len() + value.len();
        }
        new.fill(std::mem::take(&mut copier.plain))?;
        report(copier.rows, READING * (bytes as f64 / expected_bytes).min(1.0));
        failpoint::hit("during-migration")
    })?;

    let mut merge = copier.load.into_merge()?;
    while merge.write_some()? {
        let merged = merge.written as f64 / merge.total as f64;
        report(copier.rows, READING + (1.0 - READING) * merged);
    }
    Ok(copier.rows)
}

struct Copier<'a> {
    old: &'a Store,
    load: Load<'a>,
    /// The entries that are not kept in blocks.
    plain: Batch,
    rows: u64,
}

impl Copier<'_> {
    fn copy(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let damaged = || self.old.damaged();
        match key[0] {
            b'r' | b't' | b'd' => self.copy_bucket(key, value)?,
            b'q' => self.load.add(&respelt_key(key, 12).ok_or_else(damaged)?, value)?,
            b'e' => self.load.add(&erased_key(key).ok_or_else(damaged)?, value)?,
            // Among a request's pins is also the place where it was filed.
            b'p' if key.get(17) == Some(&b'r') => {
                let key = respelt_key(key, 17).ok_or_else(damaged)?;
                self.plain.insert(key, respelt_record(value).ok_or_else(damaged)?);
            }
            b'f' => {
                let Forward { change, to } = self.old.decode(value)?;
                let from = key.get(5..key.len().saturating_sub(20)).and_then(respelt);
                let (from, to) = from.zip(respelt(to)).ok_or_else(damaged)?;
                let forward = Forward { change, to: to.bytes() };
                self.plain.insert(forwards::key(&from, change), encode(&forward));
            }
            _ => self.plain.insert(key, value),
        }
        Ok(())
    }

    /// A bucket is a list of seats and their values. An id is the bucket's key and then a seat.
    fn copy_bucket(&mut self, bucket: &[u8], value: &[u8]) -> Result<()> {
        let damaged = || self.old.damaged();
        for (seat, value) in self.old.decode::<Vec<(u8, &[u8])>>(value)? {
            let key = [bucket, &[seat]].concat();
            let kind = key[0];
            let key = match kind {
                b'd' => respelt_key(&key, 9),
                _ => respelt(&key).map(|id| id.under(kind).bytes().to_vec()),
            };
            let value = if kind == b't' { Some(value.to_vec()) } else { respelt_record(value) };
            let (key, value) = key.zip(value).ok_or_else(damaged)?;
            self.load.add(&key, &value)?;
            self.rows += u64::from(kind == b'r');
        }
        Ok(())
    }
}

/// An id as formats 1 and 2 spelt it: a letter, the table, the parts and a seat. A last part that
/// is an integer has its lowest five bits in the seat.
fn respelt(old: &[u8]) -> Option<RowId> {
    const TEXT: u8 = 0;
    const INTEGER: u8 = 1;
    let (table, rest) = old.get(1..)?.split_first_chunk()?;
    let (&seat, mut rest) = rest.split_last()?;
    let mut parts = Vec::new();
    while let Some((&tag, after)) = rest.split_first() {
        if tag == TEXT {
            let end = memchr::memchr(0, after)?;
            parts.push(after[..end].to_vec());
            rest = &after[end + 1..];
        } else {
            let (number, after) = after.split_first_chunk()?;
            let number = u64::from_be_bytes(*number);
            let number = if tag == INTEGER { number } else { number << 5 | u64::from(seat) };
            parts.push((number ^ 1 << 63).cast_signed().to_string().into_bytes());
            rest = after;
        }
    }
    Some(RowId::new(Oid::from_be_bytes(*table), parts))
}

/// A key that ends in an id, which starts at `offset`.
fn respelt_key(key: &[u8], offset: usize) -> Option<Vec<u8>> {
    let (start, id) = key.split_at_checked(offset)?;
    Some([start, respelt(id)?.bytes()].concat())
}

fn respelt_record(packed: &[u8]) -> Option<Vec<u8>> {
    let mut record = RowRecord::unpack(packed)?;
    let Some(key) = &record.key else { return Some(packed.to_vec()) };
    record.key = Some(respelt(key.bytes())?);
    Some(record.pack())
}

/// The column came before the row.
fn erased_key(old: &[u8]) -> Option<Vec<u8>> {
    let (column, id) = old[1..].split_first_chunk()?;
    Some(erased::key(&respelt(id)?, ColumnNumber::from_be_bytes(*column)))
}

#[cfg(test)]
mod tests;
