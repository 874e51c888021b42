//! Purges.

use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::access::Caller;
use super::requests::{Showing, page_size};
use super::{Body, Id, Parameters, Shared};
use crate::daemon::Daemon;
use crate::daemon::intake::require_label;
use crate::error::{Kind, Result};
use crate::ledger::encoding::storable;
use crate::ledger::purges::{self, Level, Purge, PurgeState};

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct NewPurge {
    /// By default `[purge] level`.
    pub level: Option<Level>,
    pub wait: bool,
    pub requested_by: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Purges {
    pub purges: Vec<Purge>,
}

pub(super) async fn file(
    State(daemon): Shared,
    Extension(caller): Extension<Caller>,
    Body(body): Body<NewPurge>,
) -> Result<(StatusCode, Json<Purge>)> {
    require_label("requested_by", body.requested_by.as_ref())?;
    let level = body.level.or(daemon.config().purge.level).ok_or_else(|| {
        Kind::BadRequest.error("give the level, which is vacuum or rewrite; [purge] level is off")
    })?;
    let client = daemon.pool.get().await?;
    let by = storable(&client, body.requested_by.as_deref().unwrap_or("http")).await?;
    let signed_in_as = storable(&client, &caller.name).await?;
    let id = purges::file(&client, level, "http", &by, Some(&signed_in_as)).await?;
    daemon.purge_filed.notify_one();
    if !body.wait {
        return Ok((StatusCode::ACCEPTED, Json(purges::get(&client, id).await?)));
    }
    drop(client);
    Ok((StatusCode::OK, Json(once_ended(&daemon, id).await?)))
}

/// Waits, through reconnections too.
async fn once_ended(daemon: &Daemon, id: Uuid) -> Result<Purge> {
    loop {
        match async { purges::get(&*daemon.pool.get().await?, id).await }.await {
            Ok(purge) if purge.state == PurgeState::Pending => {}
            Err(error) if error.is_passing() => {}
            result => return result,
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

pub(super) async fn show(
    State(daemon): Shared,
    Id(id): Id,
    Parameters(showing): Parameters<Showing>,
) -> Result<Json<Purge>> {
    if showing.wait {
        return once_ended(&daemon, id).await.map(Json);
    }
    purges::get(&*daemon.pool.get().await?, id).await.map(Json)
}

#[derive(Deserialize)]
pub(super) struct Listing {
    limit: Option<usize>,
}

pub(super) async fn list(
    State(daemon): Shared,
    Parameters(listing): Parameters<Listing>,
) -> Result<Json<Purges>> {
    let purges = purges::list(&*daemon.pool.get().await?, page_size(listing.limit)?).await?;
    Ok(Json(Purges { purges }))
}

pub(super) async fn cancel(State(daemon): Shared, Id(id): Id) -> Result<Json<Purge>> {
    let client = daemon.pool.get().await?;
    purges::abandon(&client, id, PurgeState::Cancelled, None).await?;
    let purge = purges::get(&client, id).await?;
    if purge.state != PurgeState::Cancelled {
        return Err(Kind::Conflict.error(format!("purge {id} has ended already")));
    }
    Ok(Json(purge))
}
