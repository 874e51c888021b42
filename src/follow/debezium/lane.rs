//! One partition's records, on their way from the brokers to the index.
//!
//! A record that follows a loss must meet the doubt that the loss causes. So records first wait
//! until the brokers have been asked whether any are missing before them. Then they are vouched for.

use std::collections::VecDeque;
use std::ops::Range;

use p2e2_kafka::Record;

use super::order::Held;
use crate::index::Mark;

pub struct Lane {
    /// Fetched, and not yet vouched for.
    pub arrived: Vec<Record>,
    /// Vouched for, and waiting for their place among the records of other partitions.
    pub held: VecDeque<Held>,
    /// Vouched for, and next to be applied.
    pub waiting: VecDeque<Record>,
    /// The next offset to fetch.
    pub fetched: i64,
    /// Every record before this offset has been fetched, or reported as lost.
    pub vouched: i64,
    pub mark: Mark,
    /// An offset that seemed to belie the mark, and turned out to hold no record.
    pub false_alarm: Option<i64>,
    /// The reader found its offset past the end, and went back.
    pub has_rewound: bool,
}

impl Lane {
    /// `mark` must be true of the records before `offset`.
    pub fn new(offset: i64, mark: Mark) -> Self {
        Self {
            arrived: Vec::new(),
            held: VecDeque::new(),
            waiting: VecDeque::new(),
            fetched: offset,
            vouched: offset,
            mark,
            false_alarm: None,
            has_rewound: false,
        }
    }

    /// For a partition that holds nothing before `offset`.
    pub fn from_start(offset: i64) -> Self {
        Self::new(offset, Mark { end: offset, newest: 0 })
    }

    /// For a partition whose earlier records are passed over, or were read without keeping a mark.
    pub fn from_now(offset: i64) -> Self {
        Self::new(offset, Mark { end: offset, newest: crate::time::now() })
    }

    /// The first offset that has not been dealt with.
    pub fn applied(&self) -> i64 {
        let waiting = self.waiting.front().map_or(self.vouched, |record| record.offset);
        self.held.front().map_or(waiting, |held| held.record.offset.min(waiting))
    }

    pub fn push(&mut self, record: Record) {
        let expected = self.arrived.last().map_or(self.vouched, |last| last.offset + 1);
        self.has_rewound |= record.offset < expected;
        if !self.has_rewound {
            self.fetched = self.fetched.max(record.offset + 1);
            self.arrived.push(record);
        }
    }

    pub fn needs_vouching(&self) -> bool {
        self.fetched > self.vouched || self.has_rewound
    }

    /// The offsets that are not vouched for, if some of them gave no record.
    pub fn jump(&self) -> Option<Range<i64>> {
        let has_jumped = self.fetched - self.vouched > self.arrived.len() as i64;
        has_jumped.then_some(self.vouched..self.fetched)
    }

    /// Hands over the records that have arrived, once any loss among them is known.
    pub fn vouch(&mut self) -> Vec<Record> {
        for record in &self.arrived {
            self.mark.end = self.mark.end.max(record.offset + 1);
            self.mark.newest = self.mark.newest.max(record.timestamp.unwrap_or(0));
        }
        self.vouched = self.fetched;
        std::mem::take(&mut self.arrived)
    }
}
