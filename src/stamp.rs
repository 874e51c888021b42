//! When a value was written, in commit order.

use serde::{Deserialize, Serialize};

/// A point in the order of writes.
///
/// Epoch 0 is the time before the first start, where `position` is a declared time. Later epochs
/// hold log positions; a new one begins whenever those may have gone backwards.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Moment {
    pub epoch: u32,
    pub position: u64,
}

impl Moment {
    pub const BEGINNING: Self = Self::new(0, 0);
    /// After every declared time and before every streamed write.
    pub const FIRST_START: Self = Self::new(0, u64::MAX);
    pub const END: Self = Self::new(u32::MAX, u64::MAX);

    pub const fn new(epoch: u32, position: u64) -> Self {
        Self { epoch, position }
    }

    /// The time that `written_at` declares, in Unix microseconds.
    pub fn declared(micros: i64) -> Self {
        Self::new(0, micros.cast_unsigned() ^ (1 << 63))
    }
}

/// The range in which a write fell. Doubt widens it, which can only erase more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub earliest: Moment,
    pub latest: Moment,
}

impl Stamp {
    pub const UNKNOWN: Self = Self::between(Moment::BEGINNING, Moment::END);
    pub const BEFORE_FIRST_START: Self = Self::between(Moment::BEGINNING, Moment::FIRST_START);

    pub const fn between(earliest: Moment, latest: Moment) -> Self {
        Self { earliest, latest }
    }

    pub const fn at(moment: Moment) -> Self {
        Self::between(moment, moment)
    }

    /// The narrowest stamp that holds both.
    pub fn hull(self, other: Self) -> Self {
        Self::between(self.earliest.min(other.earliest), self.latest.max(other.latest))
    }
}
