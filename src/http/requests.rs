//! Plans and requests.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{Body, Id, Parameters, Shared};
use crate::daemon::Daemon;
use crate::erase::targets::{self, Resolved, Wanted};
use crate::error::{Kind, Result};
use crate::ledger::requests::{self, Job, Options};
use crate::ledger::{self, Answer};
use crate::plan::Solver;

const MAX_PAGE: usize = 1000;
const MAX_LABEL_BYTES: usize = 500;

/// The body of a plan or a request, over HTTP or Kafka.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewRequest {
    pub targets: Vec<Wanted>,
    pub solver: Option<Solver>,
    pub ignore_age: Option<bool>,
    pub now: Option<bool>,
    pub at: Option<jiff::Timestamp>,
    pub wait: Option<bool>,
    pub idempotency_key: Option<String>,
    /// The `digest` of a plan. The request is blocked if its plan differs.
    pub plan_digest: Option<String>,
    pub requested_by: Option<String>,
}

pub(super) fn require_label(name: &str, label: Option<&String>) -> Result<()> {
    match label.is_none_or(|label| {
        !label.trim().is_empty() && label.len() <= MAX_LABEL_BYTES && !label.contains('\0')
    }) {
        true => Ok(()),
        false => Err(Kind::BadRequest
            .error(format!("`{name}` must be text of 1 to {MAX_LABEL_BYTES} bytes"))),
    }
}

/// Resolves targets, once more with a new model if they do not fit the one at hand.
pub(super) async fn resolved(
    daemon: &Daemon,
    wanted: &[Wanted],
    for_erasure: bool,
) -> Result<Resolved> {
    let (engine, client) = (daemon.engine()?, daemon.pool.get().await?);
    let model = engine.catalog.model();
    match targets::resolve(&engine.source(&client, &model), wanted, for_erasure).await {
        Err(error) if !error.is_passing() => match engine.catalog.refresh(&client).await? {
            newer if newer.generation > model.generation => {
                targets::resolve(&engine.source(&client, &newer), wanted, for_erasure).await
            }
            _ => Err(error),
        },
        result => result,
    }
}

impl NewRequest {
    /// Stores the request, and returns its id.
    pub async fn file(&self, daemon: &Daemon, source: &str) -> Result<Uuid> {
        for (name, label) in [
            ("idempotency_key", &self.idempotency_key),
            ("requested_by", &self.requested_by),
            ("plan_digest", &self.plan_digest),
        ] {
            require_label(name, label.as_ref())?;
        }
        if self.at.is_some_and(|at| !(0..200_000_000_000).contains(&at.as_second())) {
            return Err(Kind::BadRequest.error("`at` must lie between the years 1970 and 8000"));
        }
        let found = resolved(daemon, &self.targets, true).await?;
        let options = Options {
            solver: self.solver,
            ignore_age: self.ignore_age == Some(true),
            now: self.now == Some(true),
            at: self.at,
            idempotency_key: self.idempotency_key.clone(),
            plan_digest: self.plan_digest.clone(),
        };
        let by = self.requested_by.as_deref().unwrap_or(source);
        let id = requests::file(
            &*daemon.pool.get().await?,
            source,
            by,
            &found.targets,
            &found.rows,
            &options,
        )
        .await?;
        crate::failpoint::hit("after-request-filed")?;
        daemon.engine().inspect(|engine| engine.stream.filed.notify_one()).ok();
        Ok(id)
    }
}

pub(super) async fn plan(
    State(daemon): Shared,
    Body(body): Body<NewRequest>,
) -> Result<Json<Answer>> {
    let targets = resolved(&daemon, &body.targets, true).await?.targets;
    let job = Job {
        targets,
        solver: body.solver,
        ignore_age: body.ignore_age == Some(true),
        filed: None,
    };
    let verdict = daemon.engine()?.preview(&job, false).await?;
    Ok(Json(Answer { id: None, verdict, targets: job.targets, filing: None }))
}

/// Checks targets without filing them.
pub(super) async fn resolve(
    State(daemon): Shared,
    Body(body): Body<NewRequest>,
) -> Result<Json<Value>> {
    let found = resolved(&daemon, &body.targets, true).await?;
    Ok(Json(json!({ "targets": found.targets, "missing": found.missing })))
}

pub(super) async fn file(
    State(daemon): Shared,
    Body(body): Body<NewRequest>,
) -> Result<(StatusCode, Json<Answer>)> {
    let id = body.file(&daemon, "http").await?;
    Ok(match body.wait {
        Some(true) => (StatusCode::OK, Json(once_ended(&daemon, id).await?)),
        _ => (StatusCode::ACCEPTED, Json(requests::get(&*daemon.pool.get().await?, id).await?)),
    })
}

/// Waits, through reconnections too, until the request is no longer pending.
async fn once_ended(daemon: &Daemon, id: Uuid) -> Result<Answer> {
    let mut ended = daemon.ended.subscribe();
    loop {
        match async { requests::get(&*daemon.pool.get().await?, id).await }.await {
            Ok(answer) if answer.verdict.state == ledger::State::Pending => {}
            Err(error) if error.is_passing() => {}
            result => return result,
        }
        let _ = tokio::time::timeout(Duration::from_secs(1), ended.changed()).await;
    }
}

#[derive(Deserialize)]
pub(super) struct Showing {
    #[serde(default)]
    wait: bool,
}

pub(super) async fn show(
    State(daemon): Shared,
    Id(id): Id,
    Parameters(showing): Parameters<Showing>,
) -> Result<Json<Answer>> {
    if showing.wait {
        return once_ended(&daemon, id).await.map(Json);
    }
    let mut answer = requests::get(&*daemon.pool.get().await?, id).await?;
    daemon.add_live_plan(&mut answer).await;
    Ok(Json(answer))
}

#[derive(Deserialize)]
pub(super) struct Listing {
    state: Option<ledger::State>,
    cursor: Option<i64>,
    limit: Option<usize>,
    #[serde(default)]
    brief: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Page {
    pub requests: Vec<Answer>,
    /// The `cursor` for the next page.
    pub next: Option<i64>,
}

pub(super) fn page_size(limit: Option<usize>) -> Result<usize> {
    let refusal = || Kind::BadRequest.error(format!("`limit` must be from 1 to {MAX_PAGE}"));
    Some(limit.unwrap_or(100)).filter(|limit| (1..=MAX_PAGE).contains(limit)).ok_or_else(refusal)
}

pub(super) async fn list(
    State(daemon): Shared,
    Parameters(listing): Parameters<Listing>,
) -> Result<Json<Page>> {
    let client = daemon.pool.get().await?;
    let (mut requests, next) = requests::list(
        &client,
        listing.state,
        listing.cursor,
        page_size(listing.limit)?,
        listing.brief,
    )
    .await?;
    daemon.add_live_costs(&mut requests);
    Ok(Json(Page { requests, next }))
}

pub(super) async fn cancel(State(daemon): Shared, Id(id): Id) -> Result<Json<Answer>> {
    let answer = requests::cancel(&*daemon.pool.get().await?, id).await?;
    daemon.ended.send_replace(());
    Ok(Json(answer))
}

pub(super) async fn retry(State(daemon): Shared, Id(id): Id) -> Result<Json<Answer>> {
    Ok(Json(requests::retry(&*daemon.pool.get().await?, id).await?))
}
