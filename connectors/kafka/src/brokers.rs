//! Questions to the brokers about their topics. Each takes one request for each broker, however
//! many partitions it is about.

use std::collections::BTreeMap;
use std::time::Duration;

use rdkafka::admin::{AdminClient, AdminOptions, OwnedResourceSpecifier, ResourceSpecifier};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::{Offset, TopicPartitionList};

use crate::{Error, Offsets, Partition, Settings};

const TIMEOUT: Duration = Duration::from_secs(3);

/// Its calls block. It has connections of its own, as a reader's are busy with long fetches.
pub struct Brokers(BaseConsumer);

impl Brokers {
    pub fn new(settings: &Settings) -> Result<Self, Error> {
        // Otherwise a partition would seem to end where its oldest open transaction begins.
        let fixed = [("isolation.level", "read_uncommitted")];
        Ok(Self(settings.config(&[], &fixed).create()?))
    }

    /// The partitions of the topics that are `wanted`, as the brokers list them now.
    pub fn partitions(&self, wanted: impl Fn(&str) -> bool) -> Result<Vec<Partition>, Error> {
        // Its events tell of connections that the library mends, and would pile up.
        while self.0.poll(Duration::ZERO).is_some() {}
        let metadata = self.0.fetch_metadata(None, TIMEOUT)?;
        let mut partitions = Vec::new();
        for topic in metadata.topics().iter().filter(|topic| wanted(topic.name())) {
            if let Some(error) = topic.error() {
                let cause = RDKafkaErrorCode::from(error);
                return Err(Error::Broker(format!("topic {}: {cause}", topic.name())));
            }
            for partition in topic.partitions() {
                partitions
                    .push(Partition { topic: topic.name().to_owned(), number: partition.id() });
            }
        }
        Ok(partitions)
    }

    /// The first offset that each partition still holds: its low watermark.
    pub fn starts<'a>(
        &self,
        partitions: impl IntoIterator<Item = &'a Partition>,
    ) -> Result<Offsets, Error> {
        watermarks(&self.0, partitions, Offset::Beginning)
    }

    /// The offset after the last of each partition, committed or not: its high watermark.
    pub fn ends<'a>(
        &self,
        partitions: impl IntoIterator<Item = &'a Partition>,
    ) -> Result<Offsets, Error> {
        watermarks(&self.0, partitions, Offset::End)
    }

    /// The first offset with a timestamp after the given one, for the partitions that have any.
    pub fn first_after<'a>(
        &self,
        times: impl IntoIterator<Item = (&'a Partition, i64)>,
    ) -> Result<Offsets, Error> {
        let later = |time: i64| Offset::Offset(time.max(0).saturating_add(1));
        list_offsets(&self.0, times.into_iter().map(|(partition, time)| (partition, later(time))))
    }
}

/// One for each of the partitions, or an error.
pub(crate) fn watermarks<'a>(
    consumer: &BaseConsumer,
    partitions: impl IntoIterator<Item = &'a Partition>,
    which: Offset,
) -> Result<Offsets, Error> {
    let partitions = Vec::from_iter(partitions);
    let offsets = list_offsets(consumer, partitions.iter().map(|&partition| (partition, which)))?;
    match partitions.iter().find(|&&partition| !offsets.contains_key(partition)) {
        Some(partition) => Err(Error::Broker(format!("{partition} has no offsets yet"))),
        None => Ok(offsets),
    }
}

fn list_offsets<'a>(
    consumer: &BaseConsumer,
    questions: impl Iterator<Item = (&'a Partition, Offset)>,
) -> Result<Offsets, Error> {
    let mut list = TopicPartitionList::new();
    for (partition, question) in questions {
        list.add_partition(&partition.topic, partition.number).set_offset(question)?;
    }
    let mut offsets = Offsets::new();
    if list.count() == 0 {
        return Ok(offsets);
    }
    for answer in consumer.offsets_for_times(list, TIMEOUT)?.elements() {
        let partition = Partition { topic: answer.topic().to_owned(), number: answer.partition() };
        answer.error().map_err(|error| Error::Broker(format!("{partition}: {error}")))?;
        if let Offset::Offset(offset) = answer.offset() {
            offsets.insert(partition, offset);
        }
    }
    Ok(offsets)
}

/// How long a topic keeps its records. Times are in milliseconds, and `None` is for ever.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cleanup {
    /// After this, records are dropped from the front.
    pub retention: Option<i64>,
    /// How long a segment is written to, which neither kind of cleanup touches.
    pub segment: Option<i64>,
    pub compaction: Option<Compaction>,
}

/// When a record is dropped once a later one has its key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Compaction {
    pub min_lag: i64,
    pub max_lag: Option<i64>,
}

/// Reads the settings of topics.
pub struct Admin(AdminClient<DefaultClientContext>);

impl Admin {
    pub fn new(settings: &Settings) -> Result<Self, Error> {
        Ok(Self(settings.config(&[], &[]).create()?))
    }

    /// Leaves out the topics whose settings the brokers do not give.
    pub async fn cleanups(&self, topics: &[&str]) -> Result<BTreeMap<String, Cleanup>, Error> {
        let mut cleanups = BTreeMap::new();
        if topics.is_empty() {
            return Ok(cleanups);
        }
        let wanted = Vec::from_iter(topics.iter().map(|topic| ResourceSpecifier::Topic(topic)));
        let options = AdminOptions::new().request_timeout(Some(TIMEOUT));
        for resource in self.0.describe_configs(&wanted, &options).await?.into_iter().flatten() {
            let text = |name: &str| resource.get(name)?.value.as_deref();
            let time = |name: &str| {
                text(name)?.parse().ok().filter(|millis: &i64| (0..i64::MAX).contains(millis))
            };
            let OwnedResourceSpecifier::Topic(topic) = &resource.specifier else { continue };
            let Some(policy) = text("cleanup.policy") else { continue };
            let compaction = Compaction {
                min_lag: time("min.compaction.lag.ms").unwrap_or(0),
                max_lag: time("max.compaction.lag.ms"),
            };
            let cleanup = Cleanup {
                retention: time("retention.ms").filter(|_| policy.contains("delete")),
                segment: time("segment.ms"),
                compaction: policy.contains("compact").then_some(compaction),
            };
            cleanups.insert(topic.clone(), cleanup);
        }
        Ok(cleanups)
    }
}
