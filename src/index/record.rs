//! What the index knows of one row, and how that is packed.

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use super::store::encode;
use crate::stamp::{Moment, Stamp};
use crate::time::{Millis, Period};

/// Tells whether a value changed without holding it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Print {
    Null,
    /// Part of the row's key, which the index holds anyway.
    Key,
    /// Never seen, so every comparison is in doubt.
    Unknown,
    Text([u8; 8]),
    /// Of a value in the source's own encoding.
    Foreign([u8; 8]),
}

/// Its key lives in the database, so the state folder alone cannot confirm a guess.
#[derive(Clone, Copy)]
pub struct Fingerprinter(u64, u64);

impl Fingerprinter {
    pub fn new(key: uuid::Uuid) -> Self {
        let (high, low) = key.as_u64_pair();
        Self(high, low)
    }

    /// A word that only a holder of the key can know.
    pub fn signature(self) -> String {
        format!("{:016x}", u64::from_le_bytes(self.hash(0, 0, b"signature")))
    }

    /// Equal values in different columns get different prints.
    pub fn hash(self, table: u32, column: i16, value: &[u8]) -> [u8; 8] {
        let place = u64::from(table) << 16 | u64::from(column.cast_unsigned());
        SipHasher13::new_with_keys(self.0, self.1 ^ place).hash(value).to_le_bytes()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CellRecord {
    pub print: Print,
    pub stamp: Stamp,
}

#[derive(Clone, Debug, PartialEq)]
pub struct RowRecord {
    /// When the row was inserted.
    pub born: Stamp,
    /// The same by the wall clock, from which retention counts.
    pub inserted_at: Millis,
    /// When its prints were last known to be right.
    pub seen: Moment,
    /// By column number, from 1.
    pub(super) cells: Vec<CellRecord>,
    /// When p2e2 last rebuilt each derived column.
    pub(super) rebuilt: Vec<(i16, Millis)>,
}

impl RowRecord {
    pub(super) fn new(born: Stamp, inserted_at: Millis) -> Self {
        Self { born, inserted_at, seen: born.latest, cells: Vec::new(), rebuilt: Vec::new() }
    }

    pub fn cell(&self, column: i16) -> CellRecord {
        let stored =
            self.cells.get(column as usize - 1).copied().filter(|cell| cell.print != Print::Null);
        stored.unwrap_or(CellRecord { print: Print::Null, stamp: Stamp::at(self.seen) })
    }

    pub(super) fn set(&mut self, column: i16, print: Print, stamp: Stamp) {
        let place = column as usize - 1;
        if self.cells.len() <= place {
            self.cells.resize(place + 1, CellRecord { print: Print::Null, stamp: Stamp::UNKNOWN });
        }
        self.cells[place] =
            CellRecord { print, stamp: if print == Print::Null { Stamp::UNKNOWN } else { stamp } };
    }

    /// The fingerprints of its values, by column number.
    pub(super) fn prints(&self) -> impl Iterator<Item = (i16, Print)> {
        let prints =
            self.cells.iter().enumerate().map(|(place, cell)| (place as i16 + 1, cell.print));
        prints.filter(|(_, print)| matches!(print, Print::Text(_) | Print::Foreign(_)))
    }

    /// When a derived cell's next rebuild must start.
    pub fn next_rebuild(&self, column: i16, every: Period, first_start: Millis) -> Millis {
        let last = self.rebuilt.iter().find(|(number, _)| *number == column).map(|(_, time)| *time);
        every.after(last.unwrap_or(self.inserted_at.max(first_start))) - every.margin()
    }

    /// The stamp of a cell that a query found present, with the hash of its value if that was
    /// read. `None` if the index knows another value: then the write's time is in doubt.
    pub fn confirmed_stamp(&self, column: i16, hash: Option<[u8; 8]>) -> Option<Stamp> {
        let cell = self.cell(column);
        let confirmed = match cell.print {
            Print::Null | Print::Unknown => false,
            Print::Key | Print::Foreign(_) => true,
            Print::Text(stored) => hash.is_none_or(|hash| hash == stored),
        };
        confirmed.then_some(cell.stamp)
    }

    pub(super) fn pack(&self) -> Vec<u8> {
        let pack = |cell: &CellRecord| match cell.print {
            Print::Null => PackedCell::Null,
            Print::Key if cell.stamp == self.born => PackedCell::KeySinceBirth,
            Print::Text(hash) if cell.stamp == self.born => PackedCell::SinceBirth(hash),
            Print::Text(hash) if cell.stamp == Stamp::at(self.seen) => {
                PackedCell::WhenLastSeen(hash)
            }
            print => PackedCell::Other(print, cell.stamp.into()),
        };
        encode(&PackedRow {
            born: self.born.into(),
            inserted_at: self.inserted_at,
            seen: Some(self.seen).filter(|seen| *seen != self.born.latest),
            cells: self.cells.iter().map(pack).collect(),
            rebuilt: self.rebuilt.clone(),
        })
    }

    pub fn unpack(bytes: &[u8]) -> Option<Self> {
        let packed: PackedRow = postcard::from_bytes(bytes).ok()?;
        let born = Stamp::from(packed.born);
        let seen = packed.seen.unwrap_or(born.latest);
        let unpack = |cell| {
            let (print, stamp) = match cell {
                PackedCell::Null => (Print::Null, Stamp::UNKNOWN),
                PackedCell::KeySinceBirth => (Print::Key, born),
                PackedCell::SinceBirth(hash) => (Print::Text(hash), born),
                PackedCell::WhenLastSeen(hash) => (Print::Text(hash), Stamp::at(seen)),
                PackedCell::Other(print, stamp) => (print, stamp.into()),
            };
            CellRecord { print, stamp }
        };
        let cells = packed.cells.into_iter().map(unpack).collect();
        Some(Self { born, inserted_at: packed.inserted_at, seen, cells, rebuilt: packed.rebuilt })
    }
}

// The order of these fields and variants, and of `Print`'s, is part of the stored format.

#[derive(Serialize, Deserialize)]
struct PackedRow {
    born: PackedStamp,
    inserted_at: Millis,
    seen: Option<Moment>,
    cells: Vec<PackedCell>,
    rebuilt: Vec<(i16, Millis)>,
}

#[derive(Serialize, Deserialize)]
enum PackedCell {
    Null,
    KeySinceBirth,
    SinceBirth([u8; 8]),
    WhenLastSeen([u8; 8]),
    Other(Print, PackedStamp),
}

#[derive(Serialize, Deserialize)]
enum PackedStamp {
    BeforeFirstStart,
    At(Moment),
    Between(Stamp),
}

impl From<Stamp> for PackedStamp {
    fn from(stamp: Stamp) -> Self {
        match stamp {
            Stamp::BEFORE_FIRST_START => Self::BeforeFirstStart,
            _ if stamp.earliest == stamp.latest => Self::At(stamp.latest),
            _ => Self::Between(stamp),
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
