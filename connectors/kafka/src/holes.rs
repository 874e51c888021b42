//! Tells records that compaction has dropped from offsets that never had one to read.
//!
//! A reader's offsets jump over three things: a transaction's marker, an aborted record, and a
//! record that is gone. Only the last is a loss. No client hands over a marker, but librdkafka's
//! statistics count it, and with `read_uncommitted` they count aborted records too. So a stretch of
//! offsets is whole if a new reader of that kind has received as many messages as it has passed
//! offsets.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::{ClientContext, Offset, Statistics, TopicPartitionList};

use crate::{Error, Partition, Settings};

/// For one fetch.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq)]
struct Count {
    messages: i64,
    next_offset: i64,
}

#[derive(Default)]
struct Counts {
    latest: BTreeMap<Partition, Count>,
    /// The two numbers are not taken at one instant, so they count only once they stand still.
    settled: BTreeMap<Partition, Count>,
}

#[derive(Default)]
struct Counter(Mutex<Counts>);

impl ConsumerContext for Counter {}

impl ClientContext for Counter {
    fn stats(&self, statistics: Statistics) {
        let counts = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        for (topic, of_topic) in statistics.topics {
            for (number, stats) in of_topic.partitions {
                let partition = Partition { topic: topic.clone(), number };
                let count =
                    Count { messages: stats.rxmsgs.cast_signed(), next_offset: stats.next_offset };
                if counts.latest.insert(partition.clone(), count) == Some(count) {
                    counts.settled.insert(partition, count);
                }
            }
        }
    }
}

impl Counter {
    fn take_settled(&self) -> BTreeMap<Partition, Count> {
        std::mem::take(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner).settled)
    }
}

/// The partitions that lack a record in their stretch of offsets, or shortly after it. Blocks.
pub fn partitions_with_holes(
    settings: &Settings,
    stretches: &BTreeMap<Partition, Range<i64>>,
) -> Result<BTreeSet<Partition>, Error> {
    if stretches.is_empty() {
        return Ok(BTreeSet::new());
    }
    let fixed = [
        ("group.id", settings.group.as_str()),
        ("enable.auto.commit", "false"),
        ("auto.offset.reset", "earliest"),
        ("isolation.level", "read_uncommitted"),
        ("statistics.interval.ms", "10"),
        // Fetching stops until the queue is emptied, so the counts stand still on a busy topic.
        ("queued.min.messages", "1"),
        ("fetch.queue.backoff.ms", "5"),
        ("fetch.wait.max.ms", "5"),
    ];
    let consumer = Arc::new(settings.config(&[], &fixed).create_with_context(Counter::default())?);
    let found = count(&consumer, stretches);
    // Closing waits for a broker that may be away.
    std::thread::spawn(move || drop(consumer));
    found
}

fn count(
    consumer: &Arc<BaseConsumer<Counter>>,
    stretches: &BTreeMap<Partition, Range<i64>>,
) -> Result<BTreeSet<Partition>, Error> {
    let mut list = TopicPartitionList::new();
    for (partition, stretch) in stretches {
        list.add_partition_offset(
            &partition.topic,
            partition.number,
            Offset::Offset(stretch.start),
        )?;
    }
    consumer.assign(&list)?;
    let mut queues = BTreeMap::new();
    for partition in stretches.keys() {
        queues
            .insert(partition, consumer.split_partition_queue(&partition.topic, partition.number));
    }

    let mut with_holes = BTreeSet::new();
    let mut last_progress = Instant::now();
    while let Some(&awaited) = queues.keys().next() {
        if last_progress.elapsed() > PATIENCE {
            return Err(Error::Broker(format!("{awaited} could not be read again")));
        }
        let _ = consumer.poll(Duration::from_millis(5));
        for (partition, count) in consumer.context().take_settled() {
            let Some(queue) = queues.get(&partition) else { continue };
            let stretch = &stretches[&partition];
            if count.next_offset < stretch.end {
                while let Some(Ok(_)) = queue.as_ref().and_then(|queue| queue.poll(Duration::ZERO))
                {
                    last_progress = Instant::now();
                }
                continue;
            }
            queues.remove(&partition);
            if count.messages != count.next_offset - stretch.start {
                with_holes.insert(partition);
            }
        }
    }
    Ok(with_holes)
}
