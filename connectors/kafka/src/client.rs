//! A reader that is told its partitions, and an idempotent sender.
//!
//! Only p2e2's leader reads, so there is no group to balance, and no rebalance to wait for after
//! a crash. Offsets are still committed to the group, for the usual lag tools.

use std::collections::BTreeMap;
use std::time::Duration;

use rdkafka::consumer::Consumer;
use rdkafka::error::KafkaError;
use rdkafka::message::OwnedHeaders;
use rdkafka::producer::{BaseProducer, FutureProducer, FutureRecord};
use rdkafka::{ClientConfig, Offset};

use crate::brokers::watermarks;
use crate::fetcher::Fetcher;
use crate::{Header, Record};

/// Ordered by topic, and then by number.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Partition {
    pub topic: String,
    pub number: i32,
}

impl Partition {
    pub fn of(record: &Record) -> Self {
        Self { topic: record.topic.clone(), number: record.partition }
    }
}

impl std::fmt::Display for Partition {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "partition {} of {}", self.number, self.topic)
    }
}

/// For each partition, the offset that follows a stretch of its records.
pub type Offsets = BTreeMap<Partition, i64>;

/// A partition to read.
pub struct Assignment<'a> {
    pub partition: &'a Partition,
    /// The first offset to read. `None` for the one that the group has committed.
    pub start: Option<i64>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("[kafka] properties: {0}")]
    Settings(String),
    #[error("Kafka: {0}")]
    Broker(String),
}

impl From<KafkaError> for Error {
    fn from(error: KafkaError) -> Self {
        match error {
            // The library's own text would repeat the value, which may be a password.
            KafkaError::ClientConfig(_, _, key, _) => {
                Self::Settings(format!("librdkafka does not know {key}, or refuses its value"))
            }
            KafkaError::ClientCreation(cause) => Self::Settings(cause),
            KafkaError::Nul(_) => Self::Settings("a name holds a NUL character".into()),
            other => Self::Broker(other.to_string()),
        }
    }
}

/// No `Debug`: `properties` may hold a password.
#[derive(Clone)]
pub struct Settings {
    pub brokers: String,
    pub group: String,
    pub properties: BTreeMap<String, String>,
}

impl Settings {
    /// The user's properties override `defaults`, and `fixed` overrides those.
    pub(crate) fn config(&self, defaults: &[(&str, &str)], fixed: &[(&str, &str)]) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &self.brokers);
        config.set("client.id", "p2e2");
        config.set("reconnect.backoff.max.ms", "1000");
        for &(key, value) in defaults {
            config.set(key, value);
        }
        for (key, value) in &self.properties {
            config.set(key, value);
        }
        for &(key, value) in fixed {
            config.set(key, value);
        }
        config
    }

    /// Whether librdkafka accepts the properties. Connects to nothing.
    pub fn check(&self) -> Result<(), Error> {
        self.config(&[], &[("bootstrap.servers", "")]).create::<BaseProducer>()?;
        Ok(())
    }
}

/// Its calls block.
pub struct Reader {
    fetcher: Fetcher,
}

impl Reader {
    pub fn new(settings: &Settings) -> Result<Self, Error> {
        let defaults = [
            ("fetch.wait.max.ms", "100"),
            ("queued.max.messages.kbytes", "16384"),
            ("fetch.queue.backoff.ms", "20"),
        ];
        let fixed = [
            ("group.id", settings.group.as_str()),
            ("enable.auto.commit", "false"),
            ("auto.offset.reset", "earliest"),
            ("isolation.level", "read_committed"),
        ];
        Ok(Self { fetcher: Fetcher::new(settings.config(&defaults, &fixed))? })
    }

    /// Where reading stops in each partition: at its end, or its oldest open transaction.
    pub fn stable_ends<'a>(
        &self,
        partitions: impl IntoIterator<Item = &'a Partition>,
    ) -> Result<Offsets, Error> {
        watermarks(&self.fetcher.consumer(), partitions, Offset::End)
    }

    /// Reads just these from now on.
    pub fn assign<'a>(
        &self,
        assignments: impl IntoIterator<Item = Assignment<'a>>,
    ) -> Result<(), Error> {
        Ok(self.fetcher.assign(assignments)?)
    }

    /// The next record, if one comes within `wait`. Errors are kept for [`Self::problems`].
    pub fn poll(&self, wait: Duration) -> Option<Record> {
        self.fetcher.poll(wait)
    }

    /// What goes wrong in fetching and committing, each with its cure. Polling keeps this up to
    /// date: a problem goes within about ten seconds of its cause.
    pub fn problems(&self) -> Vec<String> {
        self.fetcher.problems()
    }

    /// How many errors there have been since the last call.
    pub fn take_error_count(&self) -> u64 {
        self.fetcher.take_error_count()
    }

    /// How far each partition has been read. Transaction markers take offsets and give no record.
    pub fn positions(&self) -> Result<Offsets, Error> {
        let mut positions = Offsets::new();
        for ((topic, number), offset) in self.fetcher.consumer().position()?.to_topic_map() {
            if let Offset::Offset(offset) = offset {
                positions.insert(Partition { topic, number }, offset);
            }
        }
        Ok(positions)
    }

    /// Does not wait: a lost commit only means that something is read twice.
    pub fn commit(&self, offsets: &Offsets) {
        self.fetcher.commit(offsets);
    }

    /// Closing waits for a broker that may be away, so it happens aside.
    pub fn close(self) {
        std::thread::spawn(move || drop(self));
    }
}

pub struct Outgoing {
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
    pub headers: Vec<Header>,
}

#[derive(Debug, thiserror::Error)]
pub enum SendError {
    #[error("a message is larger than its topic, or message.max.bytes, allows")]
    TooLarge,
    #[error(transparent)]
    Other(#[from] Error),
}

impl From<KafkaError> for SendError {
    fn from(error: KafkaError) -> Self {
        use rdkafka::error::RDKafkaErrorCode::{MessageBatchTooLarge, MessageSizeTooLarge};
        match error.rdkafka_error_code() {
            Some(MessageSizeTooLarge | MessageBatchTooLarge) => Self::TooLarge,
            _ => Self::Other(error.into()),
        }
    }
}

pub struct Sender(FutureProducer);

impl Sender {
    pub fn new(settings: &Settings) -> Result<Self, Error> {
        // With these, a message is neither doubled nor overtaken by retries, however long they take.
        let fixed = [
            ("enable.idempotence", "true"),
            ("enable.gapless.guarantee", "true"),
            ("message.timeout.ms", "0"),
        ];
        Ok(Self(settings.config(&[("partitioner", "murmur2_random")], &fixed).create()?))
    }

    /// Returns once the brokers have all of them. After an error, make a new sender.
    pub async fn send(&self, topic: &str, messages: &[Outgoing]) -> Result<(), SendError> {
        let mut deliveries = Vec::new();
        for message in messages {
            let mut headers = OwnedHeaders::new();
            for Header { name, value } in &message.headers {
                headers =
                    headers.insert(rdkafka::message::Header { key: name, value: Some(value) });
            }
            let record = FutureRecord {
                payload: message.value.as_ref(),
                ..FutureRecord::to(topic).key(&message.key).headers(headers)
            };
            deliveries.push(self.0.send_result(record).map_err(|(error, _)| error)?);
        }
        for delivery in deliveries {
            delivery
                .await
                .map_err(|_| Error::Broker("the sender stopped".into()))?
                .map_err(|(error, _)| error)?;
        }
        Ok(())
    }
}
