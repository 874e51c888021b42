//! Requests in from one topic, and events out to another. Neither ends the term when the brokers
//! are away: the topic and the outbox keep what is waiting.

use std::sync::Arc;
use std::time::Duration;

use p2e2_kafka::{
    Assignment, Brokers, Header, Offsets, Outgoing, Partition, Reader, Record, Sender, Settings,
};
use serde_json::json;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::Daemon;
use super::intake::{self, MAX_BODY_MB, NewRequest};
use crate::erase::Engine;
use crate::error::{Error, Kind, Result};
use crate::failpoint;
use crate::ledger::events::{self, Event};

const PAUSE: Duration = Duration::from_millis(250);
const EVENTS_AT_ONCE: i64 = 1000;
/// How many records are read before the topic's partitions are listed again.
const RECORDS_PER_LOOK: usize = 1000;

// What the two tasks are doing, which also names their problems in `status`.
const RELAYING: &str = "relaying events";
const READING: &str = "reading requests";

pub fn start(daemon: &Arc<Daemon>, engine: &Arc<Engine>, tasks: &mut JoinSet<Result<()>>) {
    let Some(kafka) = &engine.services.config.kafka else { return };
    let settings = kafka.client(&engine.services.name);
    if let Some(topic) = kafka.events.clone() {
        let daemon = daemon.clone();
        let engine = engine.clone();
        let settings = settings.clone();
        tasks.spawn(async move {
            keep_trying(&daemon, RELAYING, || relay(&daemon, &engine, &settings, &topic)).await
        });
    }
    if let Some(topic) = kafka.requests.clone()
        && let Some(dead_letters) = kafka.dead_letters.clone()
    {
        let daemon = daemon.clone();
        let engine = engine.clone();
        tasks.spawn(async move {
            keep_trying(&daemon, READING, || {
                take_requests(&daemon, &engine, &settings, &topic, &dead_letters)
            })
            .await
        });
    }
}

async fn keep_trying<F: Future<Output = Result<()>>>(
    daemon: &Daemon,
    doing: &str,
    attempt: impl Fn() -> F,
) -> Result<()> {
    loop {
        let problem = attempt().await.err().map(|error| format!("{doing}: {error}"));
        daemon.set_problem(doing, problem);
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// Sends, and shows in `status` if the brokers take long to confirm.
async fn deliver(
    daemon: &Daemon,
    doing: &str,
    sender: &Sender,
    topic: &str,
    messages: &[Outgoing],
) -> Result<()> {
    let mut sending = std::pin::pin!(sender.send(topic, messages));
    loop {
        if let Ok(sent) = tokio::time::timeout(Duration::from_secs(3), &mut sending).await {
            return Ok(sent?);
        }
        let problem = format!(
            "{doing}: the brokers have not confirmed messages for {topic}; nothing is lost"
        );
        daemon.set_problem(doing, Some(problem));
    }
}

async fn relay(daemon: &Daemon, engine: &Engine, settings: &Settings, topic: &str) -> Result<()> {
    let sender = Sender::new(settings)?;
    let mut ended = daemon.ended.subscribe();
    loop {
        let waiting =
            events::after(&*engine.services.pool.get().await?, None, EVENTS_AT_ONCE).await?;
        engine.services.metrics.kafka_unrelayed.set(waiting.len() as i64);
        if let Some(last) = waiting.last() {
            let messages: Vec<Outgoing> = waiting.iter().map(message).collect();
            deliver(daemon, RELAYING, &sender, topic, &messages).await?;
            failpoint::hit("after-events-sent")?;
            events::mark_relayed(&*engine.services.pool.get().await?, last.seq).await?;
            engine.services.metrics.kafka_messages.of("event").inc_by(waiting.len() as u64);
        } else {
            let _ = tokio::time::timeout(PAUSE, ended.changed()).await;
        }
        daemon.set_problem(RELAYING, None);
    }
}

/// Keyed by row, so that each row's events stay in order.
fn message(event: &Event) -> Outgoing {
    let key = match event.payload.get("table") {
        Some(table) => json!({ "table": table, "key": event.payload["key"] }),
        None => json!({ "request_id": event.request_id }),
    };
    let headers = vec![
        Header::new("id", event.id.to_string()),
        Header::new("database", event.database.clone()),
    ];
    Outgoing { key: key.to_string().into(), value: Some(json!(event).to_string().into()), headers }
}

/// An offset is committed only after its request is, and a request's place in the topic is its
/// idempotency key, so a redelivery files nothing.
async fn take_requests(
    daemon: &Daemon,
    engine: &Engine,
    settings: &Settings,
    topic: &str,
    dead_letters: &str,
) -> Result<()> {
    let database = current_database(engine).await?;
    let counts = &engine.services.metrics.kafka_messages;
    let reader = Arc::new(Reader::new(settings)?);
    let sender = Sender::new(settings)?;
    let mut records = read_aside(Brokers::new(settings)?, reader.clone(), topic.to_owned());
    while let Some(record) = records.recv().await {
        let mut problems = reader.problems();
        problems.extend(record.as_ref().err().map(ToString::to_string));
        let problem = (!problems.is_empty()).then(|| format!("{READING}: {}", problems.join("; ")));
        daemon.set_problem(READING, problem);
        engine.services.metrics.kafka_errors.of("requests").inc_by(reader.take_error_count());
        let Ok(Some(record)) = record else { continue };
        let is_ours = record.header("database").is_none_or(|name| name == database.as_bytes());
        if is_ours && let Some(body) = &record.value {
            match file(daemon, &record, body).await {
                Ok(()) => {
                    counts.of("request").inc();
                }
                Err(error) if is_fault_of_request(&error) => {
                    tracing::warn!(
                        "the request at offset {} of {topic}/{} goes to {dead_letters}: {error}",
                        record.offset,
                        record.partition
                    );
                    let letter = dead_letter(&record, body, &database, &error);
                    deliver(daemon, READING, &sender, dead_letters, &[letter]).await?;
                    counts.of("dead_letter").inc();
                }
                Err(error) => return Err(error),
            }
        }
        reader.commit(&Offsets::from([(Partition::of(&record), record.offset + 1)]));
    }
    Ok(())
}

async fn current_database(engine: &Engine) -> Result<String> {
    let client = engine.services.pool.get().await?;
    Ok(client.query_one("SELECT current_database()::text", &[]).await?.get(0))
}

/// Such a request would fail again however often it was read.
fn is_fault_of_request(error: &Error) -> bool {
    matches!(error.kind, Kind::BadRequest | Kind::TooLarge | Kind::Conflict)
}

/// The reader blocks, so it has a thread, which ends with the receiver. `None` says that all is well.
fn read_aside(
    brokers: Brokers,
    reader: Arc<Reader>,
    topic: String,
) -> mpsc::Receiver<Result<Option<Record>>> {
    let (sender, receiver) = mpsc::channel(16);
    std::thread::spawn(move || {
        let mut assigned = Vec::new();
        loop {
            let health = assign_partitions(&brokers, &reader, &topic, &mut assigned).map(|()| None);
            if sender.blocking_send(health).is_err() {
                return;
            }
            for _ in 0..RECORDS_PER_LOOK {
                let Some(record) = reader.poll(Duration::from_secs(1)) else { break };
                if sender.blocking_send(Ok(Some(record))).is_err() {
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
    Ok(())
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
    request.file(daemon, "kafka").await?;
    Ok(())
}

fn dead_letter(record: &Record, body: &[u8], database: &str, error: &Error) -> Outgoing {
    // A `match` holds someone's data, which must not be copied to another topic.
    let text = std::str::from_utf8(body)
        .ok()
        .filter(|text| text.len() <= 65_536 && !text.contains("match"));
    let mut value = error.body();
    value["database"] = json!(database);
    value["topic"] = json!(record.topic);
    value["partition"] = json!(record.partition);
    value["offset"] = json!(record.offset);
    value["request"] = json!(text);
    let key = format!("{}:{}:{}", record.topic, record.partition, record.offset);
    Outgoing {
        key: key.into(),
        value: Some(value.to_string().into()),
        headers: vec![Header::new("error", error.message.clone())],
    }
}
