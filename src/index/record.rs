//! What the index knows of one row, and how that is packed.

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use super::RowId;
use super::encoding::encode;
use crate::ids::{ColumnNumber, Oid};
use crate::stamp::{Moment, Stamp};
use crate::time::{Millis, Period};

/// Stands for the whole row where a column's number is expected.
pub const WHOLE_ROW: ColumnNumber = 0;

/// Tells whether a value changed without holding it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Fingerprint {
    Null,
    /// Part of the row's id, which the index holds anyway.
    Key,
    /// Never seen, so every comparison is in doubt.
    Unknown,
    Text([u8; 8]),
    /// Of a value in the source's own encoding.
    Foreign([u8; 8]),
}

impl Fingerprint {
    /// The cell is NULL, or else still holds the value that its stamp is for. It counts as present,
    /// so it expires, and no value can be told to differ from it.
    pub const KEPT_OR_NULL: Self = Self::Foreign([0; 8]);

    pub fn is_hash(self) -> bool {
        matches!(self, Self::Text(_) | Self::Foreign(_))
    }
}

/// Its key lives in the database, so the state folder alone cannot confirm a guess.
#[derive(Clone, Copy)]
pub struct Fingerprinter {
    high: u64,
    low: u64,
}

impl Fingerprinter {
    pub fn new(key: uuid::Uuid) -> Self {
        let (high, low) = key.as_u64_pair();
        Self { high, low }
    }

    /// A word that only a holder of the key can know.
    pub fn signature(self) -> String {
        format!("{:016x}", u64::from_le_bytes(self.hash(0, 0, b"signature")))
    }

    /// Equal values in different columns get different fingerprints.
    pub fn hash(self, table: Oid, column: ColumnNumber, value: &[u8]) -> [u8; 8] {
        let salt = u64::from(table) << 16 | u64::from(column.cast_unsigned());
        SipHasher13::new_with_keys(self.high, self.low ^ salt).hash(value).to_le_bytes()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CellRecord {
    pub fingerprint: Fingerprint,
    pub stamp: Stamp,
}

#[derive(Clone, Debug, PartialEq)]
pub struct RowRecord {
    /// When the row was inserted.
    pub born: Stamp,
    /// The same by the wall clock, from which retention counts.
    pub inserted_at: Millis,
    /// When its fingerprints were last known to be right.
    pub seen: Moment,
    /// By column number, from 1.
    pub(super) cells: Vec<CellRecord>,
    /// When p2e2 last rebuilt each derived column.
    pub(super) rebuilt: Vec<LastRebuild>,
    /// Its key, where the log identifies it by other columns.
    pub(super) key: Option<RowId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct LastRebuild {
    pub column: ColumnNumber,
    pub time: Millis,
}

impl RowRecord {
    pub(super) fn new(born: Stamp, inserted_at: Millis) -> Self {
        Self {
            born,
            inserted_at,
            seen: born.latest,
            cells: Vec::new(),
            rebuilt: Vec::new(),
            key: None,
        }
    }

    pub fn cell(&self, column: ColumnNumber) -> CellRecord {
        match self.cells.get(column as usize - 1) {
            Some(cell) if cell.fingerprint != Fingerprint::Null => *cell,
            _ => CellRecord { fingerprint: Fingerprint::Null, stamp: Stamp::at(self.seen) },
        }
    }

    pub(super) fn set(&mut self, column: ColumnNumber, fingerprint: Fingerprint, stamp: Stamp) {
        const NULL: CellRecord =
            CellRecord { fingerprint: Fingerprint::Null, stamp: Stamp::UNKNOWN };
        let number = column as usize;
        if self.cells.len() < number {
            self.cells.resize(number, NULL);
        }
        self.cells[number - 1] =
            if fingerprint == Fingerprint::Null { NULL } else { CellRecord { fingerprint, stamp } };
    }

    /// False only if both keys are known, and differ.
    pub(super) fn may_have_key(&self, key: Option<&RowId>) -> bool {
        self.key.as_ref().zip(key).is_none_or(|(own, key)| own == key)
    }

    /// The columns whose fingerprints are hashes of their values.
    pub(super) fn hashed_columns(&self) -> impl Iterator<Item = ColumnNumber> {
        let numbered = self.cells.iter().zip(1..);
        numbered.filter(|(cell, _)| cell.fingerprint.is_hash()).map(|(_, number)| number)
    }

    /// When a derived cell's next rebuild must start.
    pub fn next_rebuild(&self, column: ColumnNumber, every: Period, first_start: Millis) -> Millis {
        let last = match self.rebuilt.iter().find(|rebuild| rebuild.column == column) {
            Some(rebuild) => rebuild.time,
            None => self.inserted_at.max(first_start),
        };
        every.after(last) - every.margin()
    }

    /// The stamp of a cell that a query found present, with the hash of its value if that was
    /// read. `None` if the index knows another value: then the write's time is in doubt.
    pub fn confirmed_stamp(&self, column: ColumnNumber, hash: Option<[u8; 8]>) -> Option<Stamp> {
        let cell = self.cell(column);
        let confirmed = match cell.fingerprint {
            Fingerprint::Null | Fingerprint::Unknown => false,
            Fingerprint::Key | Fingerprint::Foreign(_) => true,
            Fingerprint::Text(stored) => hash.is_none_or(|hash| hash == stored),
        };
        confirmed.then_some(cell.stamp)
    }

    pub(super) fn pack(&self) -> Vec<u8> {
        let pack = |cell: &CellRecord| match cell.fingerprint {
            Fingerprint::Null => PackedCell::Null,
            Fingerprint::Key if cell.stamp == self.born => PackedCell::KeySinceBirth,
            Fingerprint::Text(hash) if cell.stamp == self.born => PackedCell::SinceBirth(hash),
            Fingerprint::Text(hash) if cell.stamp == Stamp::at(self.seen) => {
                PackedCell::WhenLastSeen(hash)
            }
            fingerprint => PackedCell::Other(fingerprint, cell.stamp.into()),
        };
        let mut bytes = encode(&PackedRow {
            born: self.born.into(),
            inserted_at: self.inserted_at,
            seen: if self.seen == self.born.latest { None } else { Some(self.seen) },
            cells: self.cells.iter().map(pack).collect(),
            rebuilt: self.rebuilt.clone(),
        });
        if let Some(key) = &self.key {
            bytes.extend(key.bytes());
        }
        bytes
    }

    pub fn unpack(bytes: &[u8]) -> Option<Self> {
        let (packed, key) = postcard::take_from_bytes::<PackedRow>(bytes).ok()?;
        let born = Stamp::from(packed.born);
        let seen = packed.seen.unwrap_or(born.latest);
        let unpack = |cell| match cell {
            PackedCell::Null => {
                CellRecord { fingerprint: Fingerprint::Null, stamp: Stamp::UNKNOWN }
            }
            PackedCell::KeySinceBirth => CellRecord { fingerprint: Fingerprint::Key, stamp: born },
            PackedCell::SinceBirth(hash) => {
                CellRecord { fingerprint: Fingerprint::Text(hash), stamp: born }
            }
            PackedCell::WhenLastSeen(hash) => {
                CellRecord { fingerprint: Fingerprint::Text(hash), stamp: Stamp::at(seen) }
            }
            PackedCell::Other(fingerprint, stamp) => {
                CellRecord { fingerprint, stamp: stamp.into() }
            }
        };
        let cells = packed.cells.into_iter().map(unpack).collect();
        let key = RowId::from_bytes(key);
        Some(Self {
            born,
            inserted_at: packed.inserted_at,
            seen,
            cells,
            rebuilt: packed.rebuilt,
            key,
        })
    }
}

// The order of these fields and variants, and of `Fingerprint`'s and `LastRebuild`'s, is part of
// the stored format. A key, if there is one, takes the bytes that follow.

#[derive(Serialize, Deserialize)]
struct PackedRow {
    born: PackedStamp,
    inserted_at: Millis,
    seen: Option<Moment>,
    cells: Vec<PackedCell>,
    rebuilt: Vec<LastRebuild>,
}

#[derive(Serialize, Deserialize)]
enum PackedCell {
    Null,
    KeySinceBirth,
    SinceBirth([u8; 8]),
    WhenLastSeen([u8; 8]),
    Other(Fingerprint, PackedStamp),
}

#[derive(Serialize, Deserialize)]
enum PackedStamp {
    BeforeFirstStart,
    At(Moment),
    Between(Stamp),
}

impl From<Stamp> for PackedStamp {
    fn from(stamp: Stamp) -> Self {
        if stamp == Stamp::BEFORE_FIRST_START {
            Self::BeforeFirstStart
        } else if stamp.earliest == stamp.latest {
            Self::At(stamp.latest)
        } else {
            Self::Between(stamp)
        }
    }
}

impl From<PackedStamp> for Stamp {
    fn from(packed: PackedStamp) -> Self {
        match packed {
            PackedStamp::BeforeFirstStart => Self::BEFORE_FIRST_START,
            PackedStamp::At(moment) => Self::at(moment),
            PackedStamp::Between(stamp) => stamp,
        }
    }
}
