//! Once a second: notice DDL, take readings, and clear out what is no longer needed.

use std::sync::Arc;
use std::time::Duration;

use deadpool_postgres::ClientWrapper;

use super::Daemon;
use crate::erase::Engine;
use crate::error::{Kind, Result};
use crate::ledger::{events, requests};
use crate::stamp::Moment;
use crate::time;

/// Rules also read tables that are not followed, and only compiling them shows DDL there.
const RECOMPILE_EVERY: u64 = 10;
const UNPIN_EVERY: u64 = 10;
const SWEEP_EVERY: u64 = 600;

pub async fn run(daemon: Arc<Daemon>, engine: Arc<Engine>) -> Result<()> {
    let mut watcher = Watcher { seconds_unheard: 0, last_sweep: Moment::BEGINNING };
    for second in 0.. {
        match watcher.look(&daemon, &engine, &*engine.services.pool.get().await?, second).await {
            Err(error) if error.kind == Kind::Contention => {}
            result => result?,
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    Ok(())
}

struct Watcher {
    seconds_unheard: u32,
    last_sweep: Moment,
}

impl Watcher {
    async fn look(
        &mut self,
        daemon: &Daemon,
        engine: &Engine,
        client: &ClientWrapper,
        second: u64,
    ) -> Result<()> {
        let is_streaming = daemon.take_readings(engine, client).await?;
        self.check_stream(engine, is_streaming)?;

        let catalog = &engine.services.catalog;
        if (second + 1).is_multiple_of(RECOMPILE_EVERY) || !catalog.model().problems.is_empty() {
            catalog.recompile(client).await?;
        } else {
            catalog.refresh(client).await?;
        }

        daemon.set_problem("lost", lost_rows(client).await?);

        let config = &engine.services.config();
        let is_relayed = config.kafka.as_ref().is_some_and(|kafka| kafka.events.is_some());
        if engine.services.leads {
            events::prune(client, config.events.retain, is_relayed).await?;
            if let Some(retain) = config.requests.retain {
                requests::prune(client, retain).await?;
            }
        }
        daemon.count_settled_requests(client).await;
        if second.is_multiple_of(UNPIN_EVERY) {
            unpin_ended_requests(engine, client).await?;
        }
        if second.is_multiple_of(SWEEP_EVERY) {
            self.sweep_index(engine, client).await?;
        }
        Ok(())
    }

    /// Over a link that has gone silent, only the server can tell that the stream has ended.
    fn check_stream(&mut self, engine: &Engine, is_streaming: bool) -> Result<()> {
        let is_expected =
            engine.stream.progress().is_following && engine.services.config().debezium().is_none();
        if is_expected && !is_streaming {
            self.seconds_unheard += 1;
        } else {
            self.seconds_unheard = 0;
        }
        if self.seconds_unheard > 2 {
            return Err(Kind::Unavailable.error("the server no longer streams from the slot"));
        }
        Ok(())
    }

    async fn sweep_index(&mut self, engine: &Engine, client: &ClientWrapper) -> Result<()> {
        // A request that is not committed yet can be older than any that is.
        let oldest_open = requests::oldest_open(client).await?.unwrap_or(Moment::END);
        let needed_from = oldest_open.min(self.last_sweep);
        self.last_sweep = engine.stream.progress().position;
        let index = &engine.services.index;
        tokio::task::block_in_place(|| {
            let forwards = index.forget_forwards_before(needed_from);
            let erased = index.forget_erased_before(time::now());
            forwards.and(erased).and(index.forget_departures_before(time::now()))
        })
    }
}

pub async fn unpin_ended_requests(engine: &Engine, client: &ClientWrapper) -> Result<()> {
    let index = &engine.services.index;
    let pinning = tokio::task::block_in_place(|| index.pinning_requests())?;
    let ended = requests::ended_among(client, &pinning).await?;
    tokio::task::block_in_place(|| {
        for request in ended {
            index.unpin(request)?;
        }
        Ok(())
    })
}

/// Says which holds and requests have lost their rows, if any have.
async fn lost_rows(client: &ClientWrapper) -> Result<Option<String>> {
    let select = "
        SELECT string_agg(what, '; ') FROM (
            (SELECT format('hold %s is lost, and blocks erasures in %s until it is placed again or released', id, lost_in)
             FROM p2e2.holds WHERE released_at IS NULL AND lost_in IS NOT NULL ORDER BY created_at LIMIT 5)
            UNION ALL
            (SELECT format('request %s is lost, and blocked until it is cancelled', id)
             FROM p2e2.requests WHERE state = 'blocked' AND lost IS NOT NULL ORDER BY seq LIMIT 5)) lost(what)";
    Ok(client.query_one(&client.prepare_cached(select).await?, &[]).await?.get(0))
}
