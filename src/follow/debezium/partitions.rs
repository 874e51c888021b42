//! The change topics' partitions: which there are, and how far each has been read.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use p2e2_kafka::{Assignment, Offsets, Partition, Reader, Record, Settings};

use super::continuity::{Inspector, Lanes, Loss};
use super::lane::Lane;
use super::order::Sorter;
use crate::catalog::Model;
use crate::config::Kafka;
use crate::error::Result;
use crate::index::Checkpoint;
use crate::time::Millis;

const FETCH_AT_ONCE: usize = 2000;

pub struct Partitions {
    settings: Settings,
    reader: Option<Reader>,
    inspector: Inspector,
    patterns: Vec<regex_lite::Regex>,
    lanes: Lanes,
    sorter: Sorter,
    /// Found, and not yet taken as gaps.
    losses: Vec<Loss>,
    is_assigned: bool,
    /// Nothing has been read before, so what retention has taken is no loss.
    is_first_look: bool,
    /// Until the first milestone of the index, and of this run.
    is_first_read: bool,
    is_backlog: bool,
    /// Vouching takes at most a fifth of the time, unless someone waits.
    next_vouching: Instant,
    committed: Offsets,
}

/// Records that are in order among themselves.
pub struct Queue<'a> {
    /// It is stored.
    pub name: String,
    pub records: &'a mut VecDeque<Record>,
}

pub struct Survey {
    /// Each partition's high watermark.
    pub ends: Offsets,
    pub unread: i64,
}

impl Partitions {
    pub fn new(kafka: &Kafka, name: &str, checkpoint: &Checkpoint) -> Result<Self> {
        let mut lanes = Lanes::new();
        for (topic, offsets) in &checkpoint.offsets {
            for (&number, &offset) in offsets {
                let mark = checkpoint.topics.marks.get(topic).and_then(|marks| marks.get(&number));
                let lane = mark.map_or(Lane::from_now(offset), |&mark| Lane::new(offset, mark));
                lanes.insert(Partition { topic: topic.clone(), number }, lane);
            }
        }
        let mut sorter = Sorter::default();
        sorter.grown.clone_from(&checkpoint.topics.grown);
        let settings = kafka.client(name);
        Ok(Self {
            reader: Some(Reader::new(&settings)?),
            inspector: Inspector::new(&settings)?,
            settings,
            patterns: kafka.changes.clone(),
            lanes,
            sorter,
            losses: Vec::new(),
            is_assigned: false,
            is_first_look: checkpoint.position == 0 && checkpoint.offsets.is_empty(),
            is_first_read: checkpoint.position == 0,
            is_backlog: true,
            next_vouching: Instant::now(),
            committed: Offsets::new(),
        })
    }

    pub fn reader(&self) -> &Reader {
        self.reader.as_ref().expect("it is taken only on drop")
    }

    /// The matching topics, and their connector's `<prefix>.message`: if Debezium loses its
    /// place, the first transaction that shows it may be one of p2e2's barriers.
    fn list(&self) -> Result<BTreeSet<Partition>> {
        let matches = |topic: &str| self.patterns.iter().any(|pattern| pattern.is_match(topic));
        let brokers = &self.inspector.brokers;
        let all = brokers.partitions(|topic| matches(topic) || topic.ends_with(".message"))?;
        let has_changes = |prefix: &str| {
            all.iter().any(|Partition { topic, .. }| topic.starts_with(prefix) && matches(topic))
        };
        let is_wanted = |Partition { topic, .. }: &&Partition| {
            matches(topic) || topic.strip_suffix("message").is_some_and(has_changes)
        };
        Ok(all.iter().filter(is_wanted).cloned().collect())
    }

    pub fn skip_to_end(&mut self) -> Result<()> {
        let ends = self.inspector.brokers.ends(&self.list()?)?;
        self.lanes.clear();
        for (partition, end) in ends {
            self.lanes.insert(partition, Lane::from_now(end));
        }
        Ok(())
    }

    /// Asks the brokers what there is now, and starts on any new partitions.
    pub fn survey(&mut self) -> Result<Survey> {
        let listed = self.list()?;
        self.drop_unlisted(&listed)?;
        let starts = self.inspector.brokers.starts(&listed)?;
        let ends = self.inspector.brokers.ends(&listed)?;

        let mut replaced = self.inspector.replaced_topics(&mut self.lanes, |_| true)?;
        let cut_back = self.lanes.iter().filter(|(partition, lane)| lane.fetched > ends[partition]);
        replaced.extend(cut_back.map(|(partition, _)| partition.topic.clone()));
        self.start_again(&replaced)?;
        self.add_lanes(&starts);
        self.assign()?;

        let unread = self.lanes.iter().map(|(partition, lane)| ends[partition] - lane.vouched);
        Ok(Survey { unread: unread.sum(), ends })
    }

    fn drop_unlisted(&mut self, listed: &BTreeSet<Partition>) -> Result<()> {
        let unlisted = self.lanes.keys().filter(|known| !listed.contains(known));
        let topics = BTreeSet::from_iter(unlisted.map(|partition| partition.topic.clone()));
        if topics.is_empty() {
            return Ok(());
        }
        self.replace_reader()?;
        self.lanes.retain(|partition, _| !topics.contains(&partition.topic));
        self.sorter.sorted.retain(|record| !topics.contains(&record.topic));
        for topic in topics {
            self.losses
                .push(Loss::of(&topic, format!("the topic {topic} is gone or no longer matches")));
        }
        Ok(())
    }

    /// Reads these topics from their beginning, as their offsets have a new meaning.
    fn start_again(&mut self, topics: &BTreeSet<String>) -> Result<()> {
        if topics.is_empty() {
            return Ok(());
        }
        let partitions = self.lanes.keys().filter(|partition| topics.contains(&partition.topic));
        let starts = self.inspector.brokers.starts(partitions)?;
        self.replace_reader()?;
        for (partition, start) in starts {
            self.lanes.insert(partition, Lane::from_start(start));
        }
        self.sorter.sorted.retain(|record| !topics.contains(&record.topic));
        self.losses.extend(topics.iter().map(|topic| Loss::to_replacement(topic)));
        Ok(())
    }

    /// A reader remembers offsets and leaders of a topic that is no more.
    fn replace_reader(&mut self) -> Result<()> {
        if let Some(old) = self.reader.replace(Reader::new(&self.settings)?) {
            old.close();
        }
        self.is_assigned = false;
        Ok(())
    }

    /// Leaves one lane for each partition, at an offset that it holds.
    fn add_lanes(&mut self, starts: &Offsets) {
        let known_topics = BTreeSet::from_iter(self.lanes.keys().map(|known| known.topic.clone()));
        for (partition, &start) in starts {
            if !self.lanes.contains_key(partition) {
                if known_topics.contains(&partition.topic) {
                    self.sorter.note_growth(&partition.topic);
                }
                self.is_assigned = false;
            }
            let first = if self.is_first_look { start } else { 0 };
            let lane = self.lanes.entry(partition.clone()).or_insert(Lane::from_start(first));
            // If something has been fetched, vouching for it will find the loss.
            if lane.fetched < start && !lane.needs_vouching() {
                lane.fetched = start;
                lane.vouched = start;
                self.is_assigned = false;
                self.losses.push(Loss::to_retention(partition));
            }
        }
        self.is_first_look = false;
    }

    fn assign(&mut self) -> Result<()> {
        if !self.is_assigned {
            let lanes = self.lanes.iter();
            self.reader().assign(
                lanes.map(|(partition, lane)| Assignment { partition, start: Some(lane.fetched) }),
            )?;
            self.is_assigned = true;
        }
        Ok(())
    }

    fn unvouched(&self) -> usize {
        self.lanes.values().map(|lane| lane.arrived.len()).sum()
    }

    /// Moves what has arrived into the lanes.
    pub fn fetch(&mut self, wait: Duration) {
        let room = FETCH_AT_ONCE.saturating_sub(self.unvouched());
        if room == 0 {
            std::thread::sleep(wait);
        }
        for count in 0..room {
            let wait = if count == 0 { wait } else { Duration::ZERO };
            let Some(record) = self.reader().poll(wait) else { return };
            if let Some(lane) = self.lanes.get_mut(&Partition::of(&record)) {
                lane.push(record);
            }
        }
    }

    /// Passes on the records that have arrived, with any loss before them. Says whether there were any.
    pub async fn vouch(&mut self, model: &Model, is_urgent: bool) -> Result<bool> {
        let started = Instant::now();
        if !is_urgent && started < self.next_vouching && self.unvouched() < FETCH_AT_ONCE {
            return Ok(false);
        }
        // Markers and aborted records move the reader on without giving it a record.
        for (partition, position) in self.reader().positions()? {
            if let Some(lane) = self.lanes.get_mut(&partition) {
                lane.fetched = lane.fetched.max(position);
            }
        }
        if !self.lanes.values().any(Lane::needs_vouching) {
            self.next_vouching = started + Duration::from_millis(50);
            return Ok(false);
        }

        let replaced = self.inspector.replaced_topics(&mut self.lanes, Lane::needs_vouching)?;
        self.start_again(&replaced)?;
        self.assign()?;
        for loss in self.inspector.losses(&self.lanes, self.is_backlog).await? {
            self.losses.push(Loss { is_expected: self.is_first_read, ..loss });
        }
        let has_records = self.unvouched() > 0;
        self.pass_on(model);
        self.next_vouching = Instant::now() + started.elapsed() * 4;
        Ok(has_records)
    }

    fn pass_on(&mut self, model: &Model) {
        let others = self.lanes.keys().filter(|partition| partition.number == 1);
        let split_topics = BTreeSet::from_iter(others.map(|partition| partition.topic.clone()));
        for (partition, lane) in &mut self.lanes {
            let records = lane.vouch();
            if !split_topics.contains(&partition.topic) {
                lane.waiting.extend(records);
                continue;
            }
            for record in records {
                self.sorter.route(record, lane, model);
            }
        }
        self.losses.extend(self.sorter.release_excess(&mut self.lanes));
    }

    pub fn has_read(&self, ends: &Offsets) -> bool {
        ends.iter().all(|(partition, &end)| {
            self.lanes.get(partition).is_some_and(|lane| lane.vouched >= end)
        })
    }

    /// All that committed before `position`, or was in the topics at `time`, has been read.
    pub fn note_milestone(&mut self, position: u64, time: Millis) {
        self.is_first_read = false;
        self.is_backlog = false;
        self.sorter.release(&mut self.lanes, position, time);
    }

    /// They must be in doubt before another record is applied.
    pub fn take_losses(&mut self) -> Vec<Loss> {
        std::mem::take(&mut self.losses)
    }

    /// Those that have records to apply.
    pub fn queues(&mut self) -> impl Iterator<Item = Queue<'_>> {
        let busy = self.lanes.iter_mut().filter(|(_, lane)| !lane.waiting.is_empty());
        let queues = busy.map(|(Partition { topic, number }, lane)| Queue {
            name: format!("{topic}/{number}"),
            records: &mut lane.waiting,
        });
        queues.chain([Queue { name: "sorted".into(), records: &mut self.sorter.sorted }])
    }

    /// A partition that cannot be read up to its end, because a transaction in it is still open.
    pub fn with_open_transaction(&self, ends: &Offsets) -> Option<Partition> {
        let is_unread = |partition: &&Partition| {
            self.lanes.get(partition).is_some_and(|lane| lane.fetched < ends[partition])
        };
        let stable = self.reader().stable_ends(ends.keys().filter(is_unread)).ok()?;
        stable.into_iter().find(|(partition, end)| *end < ends[partition]).map(|found| found.0)
    }

    /// The first offset of each partition that has not been dealt with.
    fn applied(&self) -> Offsets {
        let lanes = self.lanes.iter();
        let mut offsets =
            Offsets::from_iter(lanes.map(|(partition, lane)| (partition.clone(), lane.applied())));
        for record in &self.sorter.sorted {
            let offset = offsets.entry(Partition::of(record)).or_insert(record.offset);
            *offset = record.offset.min(*offset);
        }
        offsets
    }

    /// Puts the offsets where they are published together with the stamps.
    pub fn store(&self, checkpoint: &mut Checkpoint) {
        let mut marks: BTreeMap<String, BTreeMap<_, _>> = BTreeMap::new();
        for (Partition { topic, number }, lane) in &self.lanes {
            marks.entry(topic.clone()).or_default().insert(*number, lane.mark);
        }
        checkpoint.topics.marks = marks;
        checkpoint.topics.grown.clone_from(&self.sorter.grown);
        checkpoint.offsets.clear();
        for (Partition { topic, number }, offset) in self.applied() {
            checkpoint.offsets.entry(topic).or_default().insert(number, offset);
        }
    }

    /// Tells the group, once the index is on disk.
    pub fn commit(&mut self) {
        let applied = self.applied();
        if applied != self.committed {
            self.reader().commit(&applied);
            self.committed = applied;
        }
    }
}

impl Drop for Partitions {
    fn drop(&mut self) {
        if let Some(reader) = self.reader.take() {
            reader.close();
        }
    }
}
