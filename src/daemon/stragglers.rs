//! Follows up on the transactions that were open during an erasure.
//!
//! No erasure waits for them. One loop notes when each ends. The other then evaluates the rules
//! as if the erased values were still there, and files a request for what it finds.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use uuid::Uuid;

use crate::erase::Engine;
use crate::error::{Kind, Result};
use crate::failpoint;
use crate::former::{self, Dependents, Due, Ending, Scope, Taken, Window};
use crate::ids::Oid;
use crate::instantiate::Session;
use crate::ledger::requests::{self, FOLLOW_UP, OwnRequest};
use crate::stamp::Moment;

/// Most stragglers end at once, so the looks start often and then thin out.
const FIRST_LOOK: Duration = Duration::from_millis(10);
const LATER_LOOKS: Duration = Duration::from_millis(80);
/// Windows gather for this long, so that one barrier serves many.
const EXAMINE_EVERY: Duration = Duration::from_millis(100);
/// Every suspect cell is held against each of them.
const MOST_LISTED_COMMITS: usize = 100;

pub async fn note_endings(engine: Arc<Engine>) -> Result<()> {
    let memory = &engine.services.memory;
    let mut pause = FIRST_LOOK;
    loop {
        if !memory.has_stragglers() {
            memory.has_new_watch.notified().await;
            pause = FIRST_LOOK;
            continue;
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(LATER_LOOKS);
        let before_watch = memory.next_watch();
        let from = engine.stream.now().await?;
        let open = former::open_transactions(&*engine.services.pool.get().await?).await?;
        let to = engine.stream.now().await?;
        memory.note_open(&open, Window { from, to }, before_watch);
        if memory.next_watch() > before_watch {
            pause = FIRST_LOOK;
        }
    }
}

pub async fn follow_up(engine: Arc<Engine>) -> Result<()> {
    loop {
        tokio::time::sleep(EXAMINE_EVERY).await;
        let started = Instant::now();
        match examine_due(&engine).await {
            Err(error) if error.kind == Kind::Contention => {
                tokio::time::sleep(started.elapsed()).await
            }
            result => result?,
        }
    }
}

async fn examine_due(engine: &Engine) -> Result<()> {
    let due = engine.services.memory.due(engine.services.catalog.model().generation);
    if due.is_empty() {
        return Ok(());
    }
    failpoint::hit("before-stragglers-examined")?;
    let client = engine.services.pool.get().await?;
    let model = engine.services.catalog.refresh(&client).await?;
    engine.stream.catch_up(model.generation).await?;
    let session = engine.session(&client, &model);
    for due in due {
        match examine(engine, &session, &due).await {
            Ok(found) => {
                file(engine, &session, &due, found).await?;
                engine.services.memory.mark_examined(&due);
            }
            Err(error) if error.is_passing() => return Err(error),
            Err(error) => {
                if engine.services.catalog.recompile(&client).await?.generation > model.generation {
                    return Ok(());
                }
                file_failures(engine, &session, &due, &error.message).await?;
                engine.services.memory.mark_failed(&due, model.generation);
            }
        }
    }
    Ok(())
}

/// The commits that can have been the stragglers'.
fn suspect_windows(engine: &Engine, endings: &[Ending]) -> Vec<Window> {
    let mut windows = Vec::new();
    for Ending { window, xid } in endings {
        let mut commits = engine.stream.commits.of(*xid, window.from);
        if let Some(commits) = &mut commits {
            commits.retain(|commit| *commit <= window.to);
        }
        // Listing them leaves out the erasure's own rebuilds and redactions.
        match commits.filter(|commits| commits.len() <= MOST_LISTED_COMMITS) {
            Some(commits) => windows.extend(commits.into_iter().map(Window::of_one)),
            None => {
                let own = engine.services.index.own_commits.after(window.from);
                windows.extend(window.without(&own));
            }
        }
    }
    windows
}

async fn examine(
    engine: &Engine,
    session: &Session<'_>,
    due: &Due,
) -> Result<BTreeMap<Uuid, Dependents>> {
    let Taken { formers, depth, .. } = &due.taken;
    let windows = suspect_windows(engine, &due.endings);
    let last_write = engine.stream.progress().last_application_write;
    let mut found = BTreeMap::new();
    if windows.iter().any(|window| window.from < last_write) || session.model.has_unseen_referrers()
    {
        let scope = Scope::Stragglers { windows: &windows, is_second_hand: *depth > 0 };
        found = former::dependents(session, formers, scope).await?;
    }
    if let Some(unaffected) = &due.unaffected_views
        && let Some(first) = formers.first()
    {
        found.entry(first.request).or_default().removed.views =
            views_filled_by_others(session, unaffected).await?;
    }
    found.retain(|_, dependents| !dependents.is_empty());
    Ok(found)
}

/// A refresh that waited for the erasure's own still reads from its older snapshot. p2e2's own
/// refreshes write `p2e2.views` in the same transaction as the view's row in the catalog.
async fn views_filled_by_others(session: &Session<'_>, unaffected: &[Oid]) -> Result<Vec<String>> {
    let select = "SELECT EXISTS (SELECT FROM pg_class c WHERE oid = $1 AND relispopulated
                                 AND NOT EXISTS (SELECT FROM p2e2.views v WHERE name = $2 AND v.xmin = c.xmin))";
    let mut names = Vec::new();
    for view in session.model.views.iter().filter(|view| !unaffected.contains(&view.oid)) {
        if session.client.query_one(select, &[&view.oid, &view.display]).await?.get(0) {
            names.push(view.display.clone());
        }
    }
    Ok(names)
}

/// The first requests of the watch, each with the key of its follow-up for a failure.
fn failure_keys(due: &Due) -> BTreeMap<Uuid, String> {
    let key = |first: Uuid| key_of("failed_follow_up", first, due, due.endings[0].window.from);
    due.taken.formers.iter().map(|former| (former.request, key(former.request))).collect()
}

fn key_of(kind: &str, first: Uuid, due: &Due, moment: Moment) -> String {
    format!("{kind}:{first}:{}:{}:{}", moment.epoch, moment.position, due.watch)
}

fn follow_up_of(first: Uuid, key: String, found: Dependents) -> OwnRequest {
    OwnRequest {
        targets: found.targets.into_iter().map(|target| target.location.into()).collect(),
        removed: Some(found.removed),
        idempotency_key: Some(key),
        deadline: jiff::Timestamp::now(),
        follows: Some(first),
    }
}

/// Each request gets a follow-up that is blocked, so that nothing is skipped in silence.
async fn file_failures(
    engine: &Engine,
    session: &Session<'_>,
    due: &Due,
    cause: &str,
) -> Result<()> {
    let mut requests = Vec::new();
    for (first, key) in failure_keys(due) {
        let mut found = Dependents::default();
        found.removed.failure = Some(format!(
            "the rules could not be evaluated for transactions that were open during the erasure: {cause}. \
             They are evaluated again when the schema changes; if the daemon restarts first, erase their copies by hand and cancel this request"
        ));
        requests.push(follow_up_of(first, key, found));
    }
    requests::file_own(session.client, FOLLOW_UP, &requests).await?;
    engine.stream.filed.notify_one();
    Ok(())
}

async fn file(
    engine: &Engine,
    session: &Session<'_>,
    due: &Due,
    found: BTreeMap<Uuid, Dependents>,
) -> Result<()> {
    let mut requests = Vec::new();
    for (first, dependents) in found {
        let key = key_of(FOLLOW_UP, first, due, due.endings[due.endings.len() - 1].window.to);
        let own = due.taken.formers.iter().filter(|former| former.request == first);
        let bequest = Taken {
            formers: own.cloned().collect(),
            since: due
                .endings
                .iter()
                .map(|ending| ending.window.from)
                .fold(Moment::END, Moment::min),
            depth: due.taken.depth + 1,
        };
        engine.services.memory.bequeath(key.clone(), bequest);
        requests.push(follow_up_of(first, key, dependents));
    }
    if !requests.is_empty() {
        failpoint::hit("before-follow-up-filed")?;
        requests::file_own(session.client, FOLLOW_UP, &requests).await?;
        engine.stream.filed.notify_one();
    }
    if due.is_retry {
        let keys: Vec<String> = failure_keys(due).into_values().collect();
        requests::withdraw(session.client, &keys, "the rules have since been evaluated").await?;
    }
    Ok(())
}
