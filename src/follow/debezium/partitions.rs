//! The change topics' partitions: how far each has been fetched, and how far applied.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use p2e2_kafka::{Partition, Reader, Record};

use crate::config::Kafka;
use crate::error::Result;
use crate::index::Checkpoint;

const FETCH_AT_ONCE: usize = 2000;

pub struct Partitions {
    reader: Option<Reader>,
    patterns: Vec<regex_lite::Regex>,
    pub lanes: BTreeMap<Partition, Lane>,
    is_assigned: bool,
    /// Nothing has been read before, so what retention has taken is no loss.
    is_first_look: bool,
    committed: BTreeMap<Partition, i64>,
}

#[derive(Default)]
pub struct Lane {
    /// Fetched and not yet applied.
    pub waiting: VecDeque<Record>,
    fetched: i64,
    /// The reader jumped ahead, and only the low watermark can tell whether anything was lost.
    jumped_from: Option<i64>,
}

pub struct Survey {
    pub watermarks: BTreeMap<Partition, i64>,
    pub unread: i64,
    /// Why messages are lost for good, if some are.
    pub loss: Option<String>,
}

impl Lane {
    fn applied(&self) -> i64 {
        self.jumped_from
            .into_iter()
            .chain(self.waiting.front().map(|record| record.offset))
            .min()
            .unwrap_or(self.fetched)
    }
}

impl Partitions {
    pub fn new(kafka: &Kafka, name: &str, checkpoint: &Checkpoint) -> Result<Self> {
        let stored = checkpoint.offsets.iter().flat_map(|(topic, offsets)| {
            offsets.iter().map(|(partition, offset)| ((topic.clone(), *partition), *offset))
        });
        Ok(Self {
            reader: Some(Reader::new(&kafka.client(name))?),
            patterns: kafka.changes.clone(),
            lanes: stored
                .map(|(partition, fetched)| (partition, Lane { fetched, ..Lane::default() }))
                .collect(),
            is_assigned: false,
            is_first_look: checkpoint.position == 0 && checkpoint.offsets.is_empty(),
            committed: BTreeMap::new(),
        })
    }

    fn reader(&self) -> &Reader {
        self.reader.as_ref().expect("it is taken only on drop")
    }

    /// The matching topics, and their connector's `<prefix>.message`: if Debezium loses its
    /// place, the first transaction that shows it may be one of p2e2's markers.
    fn list(&self) -> Result<BTreeMap<Partition, (i64, i64)>> {
        let matches = |topic: &str| self.patterns.iter().any(|pattern| pattern.is_match(topic));
        let all =
            self.reader().partitions(|topic| matches(topic) || topic.ends_with(".message"))?;
        let has_changes =
            |prefix: &str| all.iter().any(|(topic, _)| matches(topic) && topic.starts_with(prefix));
        let wanted = all.iter().filter(|(topic, _)| {
            matches(topic) || topic.strip_suffix("message").is_some_and(has_changes)
        });
        wanted
            .map(|partition| Ok((partition.clone(), self.reader().watermarks(partition)?)))
            .collect()
    }

    pub fn skip_to_end(&mut self) -> Result<()> {
        self.lanes = self
            .list()?
            .into_iter()
            .map(|(partition, (_, fetched))| (partition, Lane { fetched, ..Lane::default() }))
            .collect();
        Ok(())
    }

    /// Asks the brokers what there is now, and starts on any new partitions.
    pub fn survey(&mut self) -> Result<Survey> {
        let listed = self.list()?;
        let mut loss = self
            .lanes
            .keys()
            .find(|known| !listed.contains_key(*known))
            .map(|(topic, _)| format!("the topic {topic} is gone or no longer matches"));
        self.lanes.retain(|known, _| listed.contains_key(known));
        for (partition, &(low, high)) in &listed {
            self.is_assigned &= self.lanes.contains_key(partition);
            let lane = self.lanes.entry(partition.clone()).or_insert_with(|| Lane {
                fetched: if self.is_first_look { low } else { 0 },
                ..Lane::default()
            });
            if lane.jumped_from.take().unwrap_or(lane.fetched) < low || lane.fetched > high {
                loss = Some(format!(
                    "partition {} of {} no longer holds the next offset to read",
                    partition.1, partition.0
                ));
                *lane = Lane { fetched: low, ..Lane::default() };
            }
        }
        if !self.is_assigned || loss.is_some() {
            // Should this fail, the loss has still to be reported, and the next look assigns.
            self.is_assigned = self
                .reader()
                .assign(self.lanes.iter().map(|(partition, lane)| (partition, Some(lane.fetched))))
                .is_ok();
        }
        self.is_first_look = false;
        let watermarks: BTreeMap<Partition, i64> =
            listed.into_iter().map(|(partition, (_, high))| (partition, high)).collect();
        Ok(Survey {
            unread: self
                .lanes
                .iter()
                .map(|(partition, lane)| watermarks[partition] - lane.applied())
                .sum(),
            watermarks,
            loss,
        })
    }

    /// Moves what has arrived into the lanes, and says whether there was anything.
    pub fn fetch(&mut self, wait: Duration) -> bool {
        for count in 0..FETCH_AT_ONCE {
            let Some(record) = self.reader().poll(if count == 0 { wait } else { Duration::ZERO })
            else {
                return count > 0;
            };
            if let Some(lane) = self.lanes.get_mut(&(record.topic.clone(), record.partition)) {
                lane.jumped_from = lane
                    .jumped_from
                    .or(Some(lane.fetched).filter(|expected| record.offset > *expected));
                lane.fetched = record.offset + 1;
                lane.waiting.push_back(record);
            }
        }
        true
    }

    pub fn has_fetched(&mut self, watermarks: &BTreeMap<Partition, i64>) -> bool {
        for (partition, position) in self.reader().positions().unwrap_or_default() {
            self.lanes
                .get_mut(&partition)
                .into_iter()
                .for_each(|lane| lane.fetched = lane.fetched.max(position));
        }
        watermarks.iter().all(|(partition, end)| {
            self.lanes.get(partition).is_some_and(|lane| {
                lane.fetched >= *end && lane.jumped_from.is_none_or(|from| from >= *end)
            })
        })
    }

    /// Puts the offsets where they are published together with the stamps.
    pub fn store(&self, checkpoint: &mut Checkpoint) {
        checkpoint.offsets.clear();
        for ((topic, partition), lane) in &self.lanes {
            checkpoint.offsets.entry(topic.clone()).or_default().insert(*partition, lane.applied());
        }
    }

    /// Tells the group, once the index is on disk.
    pub fn commit(&mut self) {
        let applied: BTreeMap<Partition, i64> = self
            .lanes
            .iter()
            .map(|(partition, lane)| (partition.clone(), lane.applied()))
            .collect();
        if applied != self.committed {
            self.reader().commit(applied.iter().map(|(partition, offset)| (partition, *offset)));
            self.committed = applied;
        }
    }
}

impl Drop for Partitions {
    fn drop(&mut self) {
        self.reader.take().into_iter().for_each(Reader::close);
    }
}
