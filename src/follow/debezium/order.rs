//! Puts a row's changes back in order where they do not all reach one partition.
//!
//! Kafka orders the messages of one key. A table without a primary key gives its messages none,
//! and a topic that gains partitions sends a key to another than before. Such changes are held
//! until a milestone shows that all earlier ones have been fetched, and then sorted.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use p2e2_kafka::Record;
use p2e2_kafka::debezium::{self, Operation};

use super::continuity::{Lanes, Loss};
use super::lane::Lane;
use super::tables;
use crate::catalog::Model;
use crate::time::{self, Millis};

const MAX_HELD_MB: usize = 64;
/// A producer learns of new partitions within `metadata.max.age.ms`, five minutes by default.
const GROWTH_SETTLES: Millis = 10 * 60 * 1000;

pub struct Held {
    pub record: Record,
    place: Place,
}

/// The order of the fields is the order of the changes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    commit: u64,
    position: u64,
    /// The halves of a key change share a position, and the delete comes first.
    is_write: bool,
}

#[derive(Default)]
pub struct Sorter {
    /// In order, and next to be applied.
    pub sorted: VecDeque<Record>,
    /// When a topic was found to have more partitions than before.
    pub grown: BTreeMap<String, Millis>,
    held_bytes: usize,
}

impl Sorter {
    pub fn note_growth(&mut self, topic: &str) {
        self.grown.insert(topic.to_owned(), time::now());
    }

    /// Takes in a record of a topic that has several partitions.
    pub fn route(&mut self, record: Record, lane: &mut Lane, model: &Model) {
        let is_ordered = has_key(&record) && !self.grown.contains_key(&record.topic);
        let place = if is_ordered { None } else { place_of(&record, model) };
        let Some(place) = place else { return lane.waiting.push_back(record) };
        self.held_bytes += size_of_record(&record);
        lane.held.push_back(Held { record, place });
    }

    /// Every change that committed before `position`, or was written before `time`, is fetched.
    pub fn release(&mut self, lanes: &mut Lanes, position: u64, time: Millis) {
        self.grown.retain(|_, noticed| time - *noticed < GROWTH_SETTLES);
        let grown = self.grown.clone();
        self.sort(lanes, |Held { record, place }| {
            place.commit < position || has_key(record) && !grown.contains_key(&record.topic)
        });
    }

    /// Gives up on the order of all that is held, if that has become too much.
    pub fn release_excess(&mut self, lanes: &mut Lanes) -> Vec<Loss> {
        if self.held_bytes <= MAX_HELD_MB << 20 {
            return Vec::new();
        }
        self.sort(lanes, |_| true);
        let mut topics = BTreeSet::new();
        let last_of_each = self.sorted.iter().rev().filter(|record| topics.insert(&record.topic));
        let loss = |record: &Record| {
            let cause = format!(
                "over {MAX_HELD_MB} MB of changes in {} could not be put in order; give its table a primary key",
                record.topic
            );
            Loss { successor: Some(record.clone()), ..Loss::of(&record.topic, cause) }
        };
        last_of_each.map(loss).collect()
    }

    fn sort(&mut self, lanes: &mut Lanes, is_due: impl Fn(&Held) -> bool) {
        let mut due = Vec::new();
        self.held_bytes = 0;
        for lane in lanes.values_mut() {
            for held in std::mem::take(&mut lane.held) {
                if is_due(&held) {
                    due.push(held);
                } else {
                    self.held_bytes += size_of_record(&held.record);
                    lane.held.push_back(held);
                }
            }
        }
        due.sort_by_key(|held| held.place);
        self.sorted.extend(due.into_iter().map(|held| held.record));
    }
}

/// A converter with schemas writes a missing key as an envelope around null.
fn has_key(record: &Record) -> bool {
    record.key.as_deref().is_some_and(|key| {
        !key.is_empty() && key != b"null" && key != br#"{"schema":null,"payload":null}"#
    })
}

/// `None` where order does not matter. A snapshot's rows come before all that is held anyway.
fn place_of(record: &Record, model: &Model) -> Option<Place> {
    let event = debezium::read(record).ok()??;
    tables::of_source(model, &event.source)?;
    let is_write = match event.operation {
        Operation::Create | Operation::Update => true,
        Operation::Delete => false,
        Operation::Read | Operation::Truncate | Operation::Message => return None,
    };
    let commit = event.source.commit().unwrap_or(0);
    Some(Place { commit, position: event.source.lsn.unwrap_or(0), is_write })
}

fn size_of_record(record: &Record) -> usize {
    size_of::<Held>() + record.value.as_ref().map_or(0, Vec::len)
}
