//! Requests in from one topic, and events out to another. Neither ends the term when the brokers
//! are away: the topic and the outbox keep what is waiting.

mod courier;
mod dead_letters;
mod relay;
mod requests;

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

use super::Daemon;
use crate::erase::Engine;
use crate::error::Result;

const RETRY_AFTER: Duration = Duration::from_secs(1);

pub fn start(daemon: &Arc<Daemon>, engine: &Arc<Engine>, tasks: &mut JoinSet<Result<()>>) {
    let Some(kafka) = &engine.services.config().kafka else { return };
    let settings = kafka.client(&engine.services.name);
    if let Some(topic) = kafka.events.clone() {
        let daemon = daemon.clone();
        let engine = engine.clone();
        let settings = settings.clone();
        tasks.spawn(async move {
            let attempt = || relay::relay(&daemon, &engine, &settings, &topic);
            keep_trying(&daemon, relay::RELAYING, attempt).await
        });
    }
    if let Some(topic) = kafka.requests.clone()
        && let Some(dead_topic) = kafka.dead_letters.clone()
    {
        let dead_letters = dead_letters::start(daemon, engine, &settings, dead_topic, tasks);
        let daemon = daemon.clone();
        let engine = engine.clone();
        tasks.spawn(async move {
            let attempt = || requests::take(&daemon, &engine, &settings, &topic, &dead_letters);
            keep_trying(&daemon, requests::READING, attempt).await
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
        tokio::time::sleep(RETRY_AFTER).await;
    }
}
