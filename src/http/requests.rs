//! Plans and requests.

use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::access::Caller;
use super::{Body, Id, Parameters, Shared};
use crate::config::Role;
use crate::daemon::intake::{NewRequest, Source, Taken, parse, require_label, resolved};
use crate::daemon::{Daemon, approvals};
use crate::erase::rehearse;
use crate::erase::targets::Purpose;
use crate::error::{Kind, Result};
use crate::ledger::requests::{self, Job};
use crate::ledger::{self, Answer};

const MAX_PAGE: usize = 1000;

pub(super) async fn plan(
    State(daemon): Shared,
    Extension(caller): Extension<Caller>,
    Body(body): Body<NewRequest>,
) -> Result<Json<Answer>> {
    let is_rehearsal = body.rehearse == Some(true);
    if is_rehearsal && caller.require(&[Role::Request]).is_err() {
        let why = "a rehearsal locks rows and runs triggers, so it needs the full token or the role request";
        return Err(Kind::Forbidden.error(why));
    }
    let found = resolved(&daemon, &body.targets, Purpose::Erasure).await?;
    let job = Job {
        targets: found.targets,
        missing: Some(found.missing),
        solver: body.solver,
        reach: body.reach(),
        ..Job::default()
    };
    let engine = daemon.engine()?;
    let verdict = if is_rehearsal {
        rehearse(&engine, &job).await?
    } else {
        engine.preview(&job, false).await?
    };
    Ok(Json(Answer { id: None, verdict, targets: job.targets, filing: None, residue: None }))
}

/// Checks targets without filing them.
pub(super) async fn resolve(
    State(daemon): Shared,
    Body(body): Body<NewRequest>,
) -> Result<Json<Value>> {
    let found = resolved(&daemon, &body.targets, Purpose::Erasure).await?;
    let places: Vec<usize> = found.missing.iter().filter_map(|missing| missing.place).collect();
    Ok(Json(json!({ "targets": found.targets, "missing": places })))
}

fn from_http(caller: &Caller) -> Source<'_> {
    Source { name: "http", signed_in_as: Some(&caller.name) }
}

pub(super) async fn file(
    State(daemon): Shared,
    Extension(caller): Extension<Caller>,
    Body(body): Body<NewRequest>,
) -> Result<(StatusCode, Json<Answer>)> {
    if body.wait == Some(true) {
        // A caller who hangs up has still asked, so this goes on without them.
        let shared = daemon.clone();
        let taking =
            tokio::spawn(async move { body.file_or_run(&shared, from_http(&caller)).await });
        let answer = match taking.await.map_err(|_| Kind::Failed.error("filing panicked"))?? {
            Taken::Filed(id) => once_ended(&daemon, id).await?,
            Taken::Done(mut answer) => {
                daemon.add_fresh_residue(&mut answer);
                *answer
            }
        };
        return Ok((StatusCode::OK, Json(answer)));
    }
    let id = body.file(&daemon, from_http(&caller)).await?;
    Ok((StatusCode::ACCEPTED, Json(stored_answer(&daemon, id).await?)))
}

async fn stored_answer(daemon: &Daemon, id: Uuid) -> Result<Answer> {
    let client = daemon.pool.get().await?;
    let mut answer = requests::get(&client, id).await?;
    daemon.explain_wait(&mut answer);
    daemon.add_residue(&client, std::slice::from_mut(&mut answer)).await?;
    Ok(answer)
}

/// Waits, through reconnections too, until the request is no longer pending or needs someone else.
async fn once_ended(daemon: &Daemon, id: Uuid) -> Result<Answer> {
    let mut ended = daemon.ended.subscribe();
    loop {
        match stored_answer(daemon, id).await {
            Ok(answer)
                if answer.verdict.state == ledger::State::Pending && !answer.awaits_approval() => {}
            Err(error) if error.is_passing() => {}
            result => return result,
        }
        // A standby is not told when the leader ends one.
        let leads = daemon.engine().is_ok_and(|engine| engine.services.leads);
        let pause = Duration::from_millis(if leads { 1000 } else { 100 });
        let _ = tokio::time::timeout(pause, ended.changed()).await;
    }
}

#[derive(Deserialize)]
pub(super) struct Showing {
    #[serde(default)]
    pub wait: bool,
}

pub(super) async fn show(
    State(daemon): Shared,
    Id(id): Id,
    Parameters(showing): Parameters<Showing>,
) -> Result<Json<Answer>> {
    if showing.wait {
        return once_ended(&daemon, id).await.map(Json);
    }
    let mut answer = stored_answer(&daemon, id).await?;
    daemon.add_live_plan(&mut answer).await;
    Ok(Json(answer))
}

pub(super) fn page_size(limit: Option<usize>) -> Result<usize> {
    let limit = limit.unwrap_or(100);
    if !(1..=MAX_PAGE).contains(&limit) {
        return Err(Kind::BadRequest.error(format!("`limit` must be from 1 to {MAX_PAGE}")));
    }
    Ok(limit)
}

pub(super) async fn cancel(State(daemon): Shared, Id(id): Id) -> Result<Json<Answer>> {
    let answer = requests::cancel(&*daemon.pool.get().await?, id).await?;
    daemon.ended.send_replace(());
    Ok(Json(answer))
}

pub(super) async fn retry(State(daemon): Shared, Id(id): Id) -> Result<Json<Answer>> {
    let mut answer = requests::retry(&*daemon.pool.get().await?, id).await?;
    daemon.explain_wait(&mut answer);
    Ok(Json(answer))
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Approval {
    /// The `digest` of the plan that the approver has looked at.
    pub plan_digest: Option<String>,
    pub wait: bool,
}

pub(super) async fn approve(
    State(daemon): Shared,
    Extension(caller): Extension<Caller>,
    Id(id): Id,
    body: axum::body::Bytes,
) -> Result<Json<Answer>> {
    let given = if body.trim_ascii().is_empty() { None } else { parse(&body)? };
    let Approval { plan_digest, wait } = given.unwrap_or_default();
    require_label("plan_digest", plan_digest.as_ref())?;
    let mut answer = approvals::approve(&daemon, id, &caller.name, plan_digest).await?;
    if wait {
        return once_ended(&daemon, id).await.map(Json);
    }
    daemon.explain_wait(&mut answer);
    Ok(Json(answer))
}
