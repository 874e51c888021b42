//! Sends the outbox's events to their topic, in order.

use std::time::Duration;

use p2e2_kafka::{Header, Outgoing, Settings};
use serde_json::{Value, json};

use super::courier::{Courier, Delivery};
use crate::daemon::Daemon;
use crate::erase::Engine;
use crate::error::{Kind, Result};
use crate::failpoint;
use crate::ledger::events::{self, Event};

pub const RELAYING: &str = "relaying events";
const PAUSE: Duration = Duration::from_millis(250);
const EVENTS_AT_ONCE: i64 = 1000;

pub async fn relay(
    daemon: &Daemon,
    engine: &Engine,
    settings: &Settings,
    topic: &str,
) -> Result<()> {
    let pool = &engine.services.pool;
    let metrics = &engine.services.metrics;
    let errors = metrics.kafka_errors.of("events");
    let mut courier = Courier::new(daemon, settings, topic, RELAYING, errors);
    let mut ended = daemon.ended.subscribe();
    loop {
        let waiting = events::after(&*pool.get().await?, None, EVENTS_AT_ONCE).await?;
        metrics.kafka_unrelayed.set(waiting.len() as i64);
        if let Some(last) = waiting.last() {
            let messages: Vec<Outgoing> = waiting.iter().map(message).collect();
            if courier.try_once(&messages).await.is_err() {
                // The error does not say which event is at fault.
                for event in &waiting {
                    send_alone(&mut courier, engine, topic, event).await?;
                }
            }
            failpoint::hit("after-events-sent")?;
            events::mark_relayed(&*pool.get().await?, last.seq).await?;
            metrics.kafka_messages.of("event").inc_by(waiting.len() as u64);
        } else {
            let _ = tokio::time::timeout(PAUSE, ended.changed()).await;
        }
        daemon.set_problem(RELAYING, None);
    }
}

/// An event that is too large goes without its payload, so that it holds up no other.
async fn send_alone(
    courier: &mut Courier<'_>,
    engine: &Engine,
    topic: &str,
    event: &Event,
) -> Result<()> {
    if courier.deliver(message(event)).await == Delivery::Confirmed {
        return Ok(());
    }
    let cure = "raise the topic's max.message.bytes, and message.max.bytes in [kafka] properties";
    let bare = Event {
        payload: Value::Null,
        database: event.database.clone(),
        kind: event.kind.clone(),
        ..*event
    };
    if courier.deliver(message(&bare)).await == Delivery::TooLarge {
        return Err(
            Kind::Config.error(format!("even the smallest event is too large for {topic}; {cure}"))
        );
    }
    tracing::error!(
        "event {} is too large for {topic}, and was sent without its payload; read that from p2e2.events, and {cure}",
        event.seq
    );
    engine.services.metrics.kafka_messages.of("event_without_payload").inc();
    Ok(())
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
