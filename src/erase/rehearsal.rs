//! An erasure that is rolled back, to show what only its writes can show.
//!
//! It settles and writes through the same code as a request, and stops where that would record
//! itself. So the ledger, the index, the metrics and the watch for stragglers never hear of it.

use deadpool_postgres::{ClientWrapper, Object};

use super::guard::guarded_in;
use super::settle::{Settled, Settling};
use super::{Engine, transaction};
use crate::catalog::Model;
use crate::error::{Kind, Result};
use crate::ledger::requests::Job;
use crate::ledger::{State, Verdict};

const MAX_TRIES: usize = 3;

/// What `job` would come to as a request, except that success is `planned`.
pub async fn rehearse(engine: &Engine, job: &Job) -> Result<Verdict> {
    // Each takes a connection outside the pools, and two could only wait for each other's rows.
    let _alone = engine.rehearsing.lock().await;
    let mut model = engine.current_model().await?;

    // If the caller hangs up, this closes, and no pool gets it back with its transaction open.
    let client = Object::take(engine.readers.get().await?);
    client.batch_execute("SET idle_in_transaction_session_timeout = '15s'").await?;
    // Not every platform has this, and without it a statement merely runs to its limit.
    let _ = client.batch_execute("SET client_connection_check_interval = '1s'").await;

    let mut tries = 0;
    let verdict = loop {
        tries += 1;
        let error = match write_and_roll_back(engine, &client, &model, job).await {
            Ok(verdict) => break verdict,
            Err(error) if error.kind == Kind::Contention && tries < MAX_TRIES => continue,
            Err(error) if error.is_passing() => return Err(error.context("rehearsing")),
            Err(error) => error,
        };
        // Unnoticed DDL can show as any error.
        let newest = engine.services.catalog.recompile(&client).await?;
        if newest.generation == model.generation || tries == MAX_TRIES {
            let is_blocked = matches!(error.kind, Kind::Refused | Kind::Config);
            break Verdict::ended(if is_blocked { State::Blocked } else { State::Failed }, error);
        }
        model = newest;
    };
    Ok(Verdict { rehearsed: true, ..verdict })
}

async fn write_and_roll_back(
    engine: &Engine,
    client: &ClientWrapper,
    model: &Model,
    job: &Job,
) -> Result<Verdict> {
    let process = client.query_one("SELECT pg_backend_pid()", &[]).await?.get(0);
    let barrier = engine.stream.catch_up(model.generation).await?;
    let session = engine.session(client, model);
    let mut settling = Settling::new(engine, &session, barrier);
    let work = async {
        let Settled { mut planned, changes } = settling.settle(std::slice::from_ref(job)).await?;
        transaction::apply(engine, &session, &mut settling, &mut planned, changes).await?;
        client.batch_execute("ROLLBACK").await?;

        let mut verdict = planned.requests.remove(0).verdict;
        if verdict.state == State::Done {
            verdict.state = State::Planned;
        }
        Ok(verdict)
    };
    guarded_in(engine, client, process, Box::pin(work)).await
}
