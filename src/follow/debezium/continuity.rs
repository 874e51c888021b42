//! Whether the records that were fetched are all that were written.
//!
//! | what happened | how it shows |
//! |---|---|
//! | Retention took unread records. | The low watermark is past them. |
//! | Compaction took unread records. | The offsets jump, and not over markers or aborted records. |
//! | The topic was made again, or cut back. | It ends too early, or has newer records at old offsets. |

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use p2e2_kafka::{Admin, Assignment, Brokers, Error, Partition, Reader, Record, Settings};

use super::lane::Lane;
use crate::error::Result;
use crate::index::Mark;

const PATIENCE: Duration = Duration::from_secs(3);

pub type Lanes = BTreeMap<Partition, Lane>;

/// Messages that will never be read, or not in their order.
pub struct Loss {
    pub topic: String,
    pub cause: String,
    /// A record of the topic that came after them.
    pub successor: Option<Record>,
    /// They were gone before the first start, so nothing has gone wrong.
    pub is_expected: bool,
}

impl Loss {
    pub fn of(topic: &str, cause: String) -> Self {
        Self { topic: topic.to_owned(), cause, successor: None, is_expected: false }
    }

    pub fn to_retention(partition: &Partition) -> Self {
        Self::of(&partition.topic, format!("{partition} no longer holds the next offset to read"))
    }

    pub fn to_replacement(topic: &str) -> Self {
        Self::of(topic, format!("the topic {topic} was made again or cut back"))
    }

    fn to_compaction(partition: &Partition) -> Self {
        let cause = format!(
            "compaction has dropped unread messages of {partition}; raise its min.compaction.lag.ms"
        );
        Self::of(&partition.topic, cause)
    }
}

pub struct Inspector {
    pub brokers: Brokers,
    settings: Settings,
    admin: Option<Admin>,
}

impl Inspector {
    pub fn new(settings: &Settings) -> Result<Self> {
        Ok(Self { brokers: Brokers::new(settings)?, settings: settings.clone(), admin: None })
    }

    /// Among the topics of the lanes that are `chosen`, those that no longer hold what was read.
    pub fn replaced_topics(
        &self,
        lanes: &mut Lanes,
        chosen: impl Fn(&Lane) -> bool,
    ) -> Result<BTreeSet<String>> {
        let mut replaced = BTreeSet::new();
        let mut times = Vec::new();
        for (partition, lane) in lanes.iter().filter(|(_, lane)| chosen(lane)) {
            if lane.has_rewound {
                replaced.insert(partition.topic.clone());
            } else if lane.mark.end > 0 {
                times.push((partition, lane.mark.newest));
            }
        }
        for (partition, newer) in self.brokers.first_after(times)? {
            let Some(lane) = lanes.get_mut(&partition) else { continue };
            let is_settled = lane.false_alarm == Some(newer) || replaced.contains(&partition.topic);
            if newer >= lane.mark.end || is_settled {
                continue;
            }
            if self.belies(lane.mark, &partition, newer)? {
                replaced.insert(partition.topic);
            } else {
                lane.false_alarm = Some(newer);
            }
        }
        Ok(replaced)
    }

    /// A marker or an aborted record has a timestamp too, which no mark covers.
    fn belies(&self, mark: Mark, partition: &Partition, offset: i64) -> Result<bool> {
        let reader = Reader::new(&self.settings)?;
        reader.assign([Assignment { partition, start: Some(offset) }])?;
        let started = Instant::now();
        let verdict = loop {
            if let Some(record) = reader.poll(Duration::from_millis(20)) {
                break Ok(record.offset < mark.end && record.timestamp > Some(mark.newest));
            }
            if reader.positions()?.get(partition) >= Some(&mark.end) {
                break Ok(false);
            }
            if started.elapsed() > PATIENCE {
                break Err(Error::Broker(format!("{partition} could not be read again")));
            }
        };
        reader.close();
        Ok(verdict?)
    }

    /// What is missing among the records that have arrived. `is_backlog` says that they may have
    /// been written under other settings than their topics have now.
    pub async fn losses(&mut self, lanes: &Lanes, is_backlog: bool) -> Result<Vec<Loss>> {
        let mut jumps: BTreeMap<Partition, Range<i64>> = BTreeMap::new();
        for (partition, lane) in lanes {
            jumps.extend(lane.jump().map(|jump| (partition.clone(), jump)));
        }
        let with_successor = |loss: Loss, partition: &Partition| Loss {
            successor: lanes[partition]
                .arrived
                .iter()
                .rfind(|record| record.value.is_some())
                .cloned(),
            ..loss
        };

        let mut losses = Vec::new();
        for (partition, start) in self.brokers.starts(jumps.keys())? {
            if start > jumps[&partition].start {
                jumps.remove(&partition);
                losses.push(with_successor(Loss::to_retention(&partition), &partition));
            }
        }

        // Counting reads the records again, which a topic without compaction can be spared.
        if !is_backlog && !jumps.is_empty() {
            let uncompacted = self.uncompacted_topics(jumps.keys()).await?;
            jumps.retain(|partition, _| !uncompacted.contains(&partition.topic));
        }
        for partition in p2e2_kafka::partitions_with_holes(&self.settings, &jumps)? {
            losses.push(with_successor(Loss::to_compaction(&partition), &partition));
        }
        Ok(losses)
    }

    /// Leaves out those whose settings p2e2 may not read.
    async fn uncompacted_topics(
        &mut self,
        partitions: impl Iterator<Item = &Partition>,
    ) -> Result<BTreeSet<String>> {
        let admin = match &self.admin {
            Some(admin) => admin,
            None => self.admin.insert(Admin::new(&self.settings)?),
        };
        let mut topics = Vec::from_iter(partitions.map(|partition| partition.topic.as_str()));
        topics.dedup();
        let mut cleanups = admin.cleanups(&topics).await.unwrap_or_default();
        cleanups.retain(|_, cleanup| cleanup.compaction.is_none());
        Ok(cleanups.into_keys().collect())
    }
}
