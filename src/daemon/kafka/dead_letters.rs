//! Tells of malformed requests in a topic of their own, without holding up the good ones.
//!
//! A letter is normally with the brokers before its request's offset is committed. When they do not
//! take it, it waits in memory and reading goes on. The log names every such request in any case.

use std::sync::Arc;
use std::time::Duration;

use p2e2_kafka::{Header, Outgoing, Record, Settings};
use prometheus_client::metrics::counter::Counter;
use serde_json::{Value, json};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use super::courier::{Courier, Delivery};
use crate::daemon::Daemon;
use crate::erase::Engine;
use crate::error::{Error, Result};

const SENDING: &str = "sending dead letters";
const MAX_WAITING: usize = 1000;
const MAX_REQUEST_BYTES: usize = 65_536;
/// How long the requests wait for a letter that has none ahead of it.
const PATIENCE: Duration = Duration::from_secs(3);

pub struct DeadLetters {
    topic: String,
    queue: mpsc::Sender<Letter>,
    undelivered: watch::Sender<usize>,
    dropped: Counter,
}

struct Letter {
    /// The request's topic, partition and offset.
    place: String,
    error: String,
    body: Value,
}

/// It may be misspelt, written with escapes, or in UTF-16.
fn may_have_match(text: &str) -> bool {
    text.to_lowercase().contains("match") || text.contains("\\u00") || text.contains('\0')
}

impl Letter {
    fn new(record: &Record, database: &str, error: &Error) -> Self {
        // A `match` holds someone's data, which must not be copied to another topic.
        let text = std::str::from_utf8(record.value.as_deref().unwrap_or_default())
            .ok()
            .filter(|text| text.len() <= MAX_REQUEST_BYTES && !may_have_match(text));
        let mut body = error.body();
        body["database"] = json!(database);
        body["topic"] = json!(record.topic);
        body["partition"] = json!(record.partition);
        body["offset"] = json!(record.offset);
        body["request"] = json!(text);
        let place = format!("{}:{}:{}", record.topic, record.partition, record.offset);
        Self { place, error: error.message.clone(), body }
    }

    fn message(&self) -> Outgoing {
        Outgoing {
            key: self.place.clone().into(),
            value: Some(self.body.to_string().into()),
            headers: vec![Header::new("error", self.error.clone())],
        }
    }
}

pub fn start(
    daemon: &Arc<Daemon>,
    engine: &Engine,
    settings: &Settings,
    topic: String,
    tasks: &mut JoinSet<Result<()>>,
) -> DeadLetters {
    let metrics = &engine.services.metrics;
    let (queue, mut letters) = mpsc::channel::<Letter>(MAX_WAITING);
    let undelivered = watch::Sender::new(0);
    let dropped = metrics.kafka_messages.of("dropped_dead_letter");
    let dead_letters = DeadLetters {
        topic: topic.clone(),
        queue,
        undelivered: undelivered.clone(),
        dropped: dropped.clone(),
    };

    let daemon = daemon.clone();
    let settings = settings.clone();
    let errors = metrics.kafka_errors.of("dead_letters");
    let sent = metrics.kafka_messages.of("dead_letter");
    tasks.spawn(async move {
        daemon.set_problem(SENDING, None);
        let mut courier = Courier::new(&daemon, &settings, &topic, SENDING, errors);
        while let Some(mut letter) = letters.recv().await {
            if send(&mut courier, &mut letter).await == Delivery::Confirmed {
                sent.inc();
            } else {
                let problem = format!(
                    "{SENDING}: the one for {} is too large for {topic}, and is only in the log; raise the topic's max.message.bytes",
                    letter.place
                );
                daemon.set_problem(SENDING, Some(problem));
                dropped.inc();
            }
            undelivered.send_modify(|count| *count -= 1);
        }
        Ok(())
    });
    dead_letters
}

/// Leaves out the request's text if that is what it takes.
async fn send(courier: &mut Courier<'_>, letter: &mut Letter) -> Delivery {
    if courier.deliver(letter.message()).await == Delivery::Confirmed {
        return Delivery::Confirmed;
    }
    letter.body["request"] = Value::Null;
    courier.deliver(letter.message()).await
}

impl DeadLetters {
    pub async fn post(&self, record: &Record, database: &str, error: &Error) {
        let request = format!(
            "the request at offset {} of {}/{}",
            record.offset, record.topic, record.partition
        );
        let Ok(room) = self.queue.try_reserve() else {
            tracing::error!(
                "{request} gets no dead letter, as {MAX_WAITING} are waiting for {}: {error}",
                self.topic
            );
            self.dropped.inc();
            return;
        };
        tracing::warn!("{request} goes to {}: {error}", self.topic);

        let mut undelivered = self.undelivered.subscribe();
        let is_first = *undelivered.borrow() == 0;
        self.undelivered.send_modify(|count| *count += 1);
        room.send(Letter::new(record, database, error));
        if is_first {
            let _ = tokio::time::timeout(PATIENCE, undelivered.wait_for(|count| *count == 0)).await;
        }
    }
}
