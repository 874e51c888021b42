//! What the index keeps of Kafka's topics beside their offsets, to notice changes that it missed.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::ids::Oid;
use crate::stamp::Moment;
use crate::time::Millis;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TopicNotes {
    /// By topic and partition.
    pub marks: BTreeMap<String, BTreeMap<i32, Mark>>,
    /// When a topic was found to have more partitions than before.
    pub grown: BTreeMap<String, Millis>,
    /// By table, or by partition.
    pub silences: BTreeMap<Oid, Silence>,
    /// By queue of records.
    pub deletions: BTreeMap<String, LastDeletions>,
}

/// The last transaction to have deleted rows in one queue. It may yet insert them again.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LastDeletions {
    pub commit: Moment,
    pub tables: BTreeSet<Oid>,
}

/// No record of a partition before the offset `end` has a timestamp after `newest`. That stops
/// being true when its topic is deleted and made again.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    pub end: i64,
    pub newest: Millis,
}

/// The time since the topics last carried a change of a table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Silence {
    /// No message of a transaction from this id on has come. `None` until the database is asked.
    pub since: Option<i64>,
    /// Changes with a rewrite, which gives all rows a new transaction and sends no message.
    pub file: u32,
    pub was_ever_heard: bool,
    pub finding: Finding,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Finding {
    #[default]
    Unchanged,
    /// PostgreSQL counted writes before this barrier, and their messages may be on their way.
    Counted { barrier: u64 },
    /// It was written before this barrier, and the message may be on its way.
    Changed { barrier: u64 },
    /// It was written, and no message came.
    Missed,
}

impl TopicNotes {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}
