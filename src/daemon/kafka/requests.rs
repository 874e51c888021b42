//! Files the requests that a topic brings.
//!
//! An offset is committed only after its request is, and a request's place in the topic is its
//! idempotency key, so a redelivery files nothing.

use std::sync::Arc;
use std::time::Duration;

use p2e2_kafka::{Assignment, Brokers, Offsets, Partition, Reader, Record, Settings};
use tokio::sync::mpsc;

use super::RETRY_AFTER;
use super::dead_letters::DeadLetters;
use crate::daemon::Daemon;
use crate::daemon::intake::{self, MAX_BODY_MB, NewRequest};
use crate::erase::Engine;
use crate::error::{Error, Kind, Result};

pub const READING: &str = "reading requests";
const FILING: &str = "filing a request from Kafka";
/// How many records are read before the topic's partitions are listed again.
const RECORDS_PER_LOOK: usize = 1000;
/// An error can quote a name from the request, which may be of any length.
const MAX_ERROR_BYTES: usize = 600;

/// What the reading thread has found.
enum News {
    Record(Record),
    /// Whether the topic's partitions could be listed and assigned.
    Look(Result<()>),
}

pub async fn take(
    daemon: &Daemon,
    engine: &Engine,
    settings: &Settings,
    topic: &str,
    dead_letters: &DeadLetters,
) -> Result<()> {
    daemon.set_problem(FILING, None);
    let database = current_database(engine).await?;
    let metrics = &engine.services.metrics;
    let reader = Arc::new(Reader::new(settings)?);
    let mut news = read_aside(Brokers::new(settings)?, reader.clone(), topic.to_owned());
    while let Some(news) = news.recv().await {
        let record = match news {
            News::Record(record) => record,
            News::Look(look) => {
                let errors = reader.take_error_count() + u64::from(look.is_err());
                metrics.kafka_errors.of("requests").inc_by(errors);
                daemon.set_problem(READING, problem(&reader, topic, look));
                continue;
            }
        };
        let is_ours = record.header("database").is_none_or(|name| name == database.as_bytes());
        if is_ours && let Some(body) = &record.value {
            match file_patiently(daemon, &record, body).await {
                Ok(()) => {
                    metrics.kafka_messages.of("request").inc();
                }
                Err(fault) => dead_letters.post(&record, &database, &fault).await,
            }
        }
        reader.commit(&Offsets::from([(Partition::of(&record), record.offset + 1)]));
    }
    Ok(())
}

fn problem(reader: &Reader, topic: &str, look: Result<()>) -> Option<String> {
    let mut causes = reader.problems();
    causes.extend(look.err().map(|error| error.message));
    (!causes.is_empty()).then(|| format!("{READING} from {topic}: {}", causes.join(". Also, ")))
}

async fn current_database(engine: &Engine) -> Result<String> {
    let client = engine.services.pool.get().await?;
    Ok(client.query_one("SELECT current_database()::text", &[]).await?.get(0))
}

/// The reader blocks, so it has a thread, which ends with the receiver.
fn read_aside(brokers: Brokers, reader: Arc<Reader>, topic: String) -> mpsc::Receiver<News> {
    let (sender, receiver) = mpsc::channel(16);
    std::thread::spawn(move || {
        let mut assigned = Vec::new();
        loop {
            let look = assign_partitions(&brokers, &reader, &topic, &mut assigned);
            if sender.blocking_send(News::Look(look)).is_err() {
                return;
            }
            for _ in 0..RECORDS_PER_LOOK {
                let Some(record) = reader.poll(Duration::from_secs(1)) else { break };
                if sender.blocking_send(News::Record(record)).is_err() {
                    return;
                }
            }
        }
    });
    receiver
}

/// Has the reader read every partition that the topic has now.
fn assign_partitions(
    brokers: &Brokers,
    reader: &Reader,
    topic: &str,
    assigned: &mut Vec<Partition>,
) -> Result<()> {
    let found = brokers.partitions(|name| name == topic)?;
    if found != *assigned {
        reader.assign(found.iter().map(|partition| Assignment { partition, start: None }))?;
        *assigned = found;
    }
    if assigned.is_empty() {
        return Err(Kind::Config.error(
            "the brokers list no such topic; create it, let p2e2's principal describe it, or correct [kafka] requests",
        ));
    }
    Ok(())
}

/// Fails only if the request is at fault. Anything else would stop the later ones too.
async fn file_patiently(daemon: &Daemon, record: &Record, body: &[u8]) -> Result<()> {
    loop {
        match file(daemon, record, body).await.map_err(abridged) {
            Err(error) if !is_fault_of_request(&error) => {
                daemon.set_problem(FILING, Some(format!("{FILING}: {error}")));
                tokio::time::sleep(RETRY_AFTER).await;
            }
            outcome => {
                daemon.set_problem(FILING, None);
                return outcome;
            }
        }
    }
}

/// Such a request would fail again however often it was read.
fn is_fault_of_request(error: &Error) -> bool {
    matches!(error.kind, Kind::BadRequest | Kind::TooLarge | Kind::Conflict)
}

/// Keeps the start, which has the cause, and the end, which has the cure.
fn abridged(mut error: Error) -> Error {
    let text = &error.message;
    if text.len() > MAX_ERROR_BYTES {
        let start = &text[..text.floor_char_boundary(MAX_ERROR_BYTES / 2)];
        let end = &text[text.ceil_char_boundary(text.len() - MAX_ERROR_BYTES / 2)..];
        error.message = format!("{start}...{end}");
    }
    error
}

async fn file(daemon: &Daemon, record: &Record, body: &[u8]) -> Result<()> {
    if body.len() > MAX_BODY_MB << 20 {
        return Err(
            Kind::TooLarge.error(format!("a request may have at most {MAX_BODY_MB} MB; split it"))
        );
    }
    let mut request: NewRequest = intake::parse(body)?;
    // The time tells apart the same offset in a topic that was created again.
    let place = format!(
        "kafka:{}:{}:{}:{}",
        record.topic,
        record.partition,
        record.offset,
        record.timestamp.unwrap_or(0)
    );
    request.idempotency_key.get_or_insert(place);
    request.file(daemon, intake::Source { name: "kafka", signed_in_as: None }).await?;
    Ok(())
}
