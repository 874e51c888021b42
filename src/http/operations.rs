//! Holds, the schedule, events, receipts and backups.

use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::io::AsyncReadExt;

use super::access::Caller;
use super::requests::page_size;
use super::{Body, Id, Parameters, Shared};
use crate::catalog::{Action, Column, Rule, Table};
use crate::daemon::intake::{require_label, resolved};
use crate::daemon::reappearance::{Judged, Judgement};
use crate::daemon::verify::{self, Erased, Verification};
use crate::daemon::{Outlook, outlook};
use crate::erase::targets::{Purpose, Wanted};
use crate::error::{Kind, Result, file_error};
use crate::ids::{Attribute, ColumnNumber, Oid};
use crate::ledger::encoding::storable;
use crate::ledger::holds::{self, Hold, NewHold, Scope};
use crate::ledger::members::Member;
use crate::ledger::{Location, events, receipts};
use crate::time::Period;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewHolds {
    pub targets: Vec<Wanted>,
    pub reason: String,
    /// A row's hold also covers all that the row owns.
    #[serde(default)]
    pub subject: bool,
}

pub(super) async fn add_holds(
    State(daemon): Shared,
    Extension(caller): Extension<Caller>,
    Body(mut body): Body<NewHolds>,
) -> Result<(StatusCode, Json<Value>)> {
    require_label("reason", Some(&body.reason))?;
    for target in &mut body.targets {
        target.row |= body.subject;
    }
    let found = resolved(&daemon, &body.targets, Purpose::Hold).await?;
    if let Some(place) = found.missing.first().and_then(|missing| missing.place) {
        return Err(Kind::NotFound
            .error(format!("{} has no such row, so nothing was held", body.targets[place].table))
            .at_target(place));
    }
    let whole = if body.subject { Scope::Subject } else { Scope::Row };
    let mut wanted = Vec::new();
    for target in found.targets {
        let scope = if target.row { whole } else { Scope::Cell };
        wanted.push(NewHold { location: target.into(), scope });
    }
    let holds = crate::daemon::holds::place(&daemon, &wanted, &body.reason, &caller.name).await?;
    Ok((StatusCode::CREATED, Json(json!({ "holds": holds }))))
}

#[derive(Deserialize)]
pub(super) struct HoldListing {
    #[serde(default)]
    all: bool,
}

pub(super) async fn list_holds(
    State(daemon): Shared,
    Parameters(listing): Parameters<HoldListing>,
) -> Result<Json<Value>> {
    Ok(Json(json!({ "holds": holds::list(&*daemon.pool.get().await?, listing.all).await? })))
}

pub(super) async fn release_hold(
    State(daemon): Shared,
    Extension(caller): Extension<Caller>,
    Id(id): Id,
) -> Result<Json<Hold>> {
    let mut client = daemon.pool.get().await?;
    let by = storable(&client, &caller.name).await?;
    Ok(Json(holds::release(&mut client, id, &by).await?))
}

pub(super) async fn remove_member(
    State(daemon): Shared,
    Path(name): Path<String>,
) -> Result<Json<Member>> {
    crate::daemon::members::remove(&daemon, &name).await.map(Json)
}

/// The configured tables and rules.
pub(super) async fn schema(State(daemon): Shared) -> Json<Value> {
    let model = daemon.catalog.model();
    let column = |column: &Column| {
        let action = match column.action {
            _ if column.derived.is_some() => "rebuild",
            Action::Null => "null",
            Action::Replace(_) => "replace",
            Action::DeleteRow => "delete_row",
            Action::Keep | Action::Fixed(_) => "keep",
        };
        json!({ "name": column.display, "action": action, "cost": column.cost })
    };
    let table = |table: &Table| {
        let key: Vec<&str> = table.key().iter().map(|part| part.name.as_str()).collect();
        json!({ "name": table.display, "key": key, "columns": table.columns.iter().map(column).collect::<Vec<_>>() })
    };
    let rule = |rule: &Rule| {
        let cell = |origin: &Attribute| {
            let column = model.column_of(*origin)?;
            Some(
                json!({ "table": model.tables[column.table].display, "column": model.column(column).display }),
            )
        };
        let tail: Vec<Value> = rule.origins.iter().skip(1).filter_map(cell).collect();
        json!({ "name": rule.name, "head": rule.origins.first().and_then(cell), "tail": tail, "derivation": rule.is_derivation, "copy": rule.is_copy, "redacts": rule.redact.is_some(), "broken": rule.broken })
    };
    let tables: Vec<Value> = model.tables.iter().filter(|table| table.named).map(table).collect();
    Json(json!({ "tables": tables, "rules": model.rules.iter().map(rule).collect::<Vec<_>>() }))
}

#[derive(Deserialize)]
pub(super) struct Horizon {
    within: Option<String>,
}

pub(super) async fn schedule(
    State(daemon): Shared,
    Parameters(horizon): Parameters<Horizon>,
) -> Result<Json<Outlook>> {
    let within = period("within", horizon.within.as_deref().unwrap_or("7d"))?;
    Ok(Json(outlook(&*daemon.engine()?, within).await?))
}

#[derive(Deserialize)]
pub(super) struct Reading {
    #[serde(default)]
    after: i64,
    limit: Option<usize>,
}

pub(super) async fn events(
    State(daemon): Shared,
    Parameters(reading): Parameters<Reading>,
) -> Result<Json<Value>> {
    let events = events::after(
        &*daemon.pool.get().await?,
        Some(reading.after),
        page_size(reading.limit)? as i64,
    )
    .await?;
    Ok(Json(json!({ "events": events })))
}

#[derive(Deserialize)]
pub(super) struct ReceiptChoice {
    before: Option<i64>,
    request: Option<uuid::Uuid>,
}

pub(super) async fn receipts(
    State(daemon): Shared,
    Parameters(reading): Parameters<Reading>,
    Parameters(choice): Parameters<ReceiptChoice>,
) -> Result<Json<Value>> {
    let client = daemon.pool.get().await?;
    let limit = page_size(reading.limit)? as i64;
    let receipts = match choice {
        ReceiptChoice { request: Some(id), .. } => receipts::of_request(&client, id).await?,
        ReceiptChoice { before: Some(seq), .. } => receipts::before(&client, seq, limit).await?,
        _ => receipts::after(&client, reading.after, limit).await?,
    };
    Ok(Json(json!({ "receipts": receipts, "pruned": receipts::last_pruned(&client).await? })))
}

/// The hash shows that the caller has seen the receipt, and so the chain up to it.
pub(super) async fn prune_receipts(
    State(daemon): Shared,
    Body(through): Body<receipts::Head>,
) -> Result<Json<Value>> {
    let client = daemon.pool.get().await?;
    let mut pruned = 0;
    loop {
        match receipts::prune(&client, &through).await? {
            0 => return Ok(Json(json!({ "pruned": pruned }))),
            count => pruned += count,
        }
    }
}

pub(super) async fn verification(State(daemon): Shared) -> Result<Json<Verification>> {
    Ok(Json(verify::verify(&*daemon.engine()?).await?))
}

pub(super) async fn new_writes(
    State(daemon): Shared,
    Body(erased): Body<Erased>,
) -> Result<Json<Vec<Location>>> {
    let mut spared = verify::judge(&*daemon.engine()?, erased).await?;
    spared.retain(|judged| {
        matches!(judged.judgement, Judgement::NewWrite | Judgement::Unsure { .. })
    });
    Ok(Json(spared.into_iter().map(|judged| judged.listed_as).collect()))
}

pub(super) async fn judgements(
    State(daemon): Shared,
    Body(erased): Body<Erased>,
) -> Result<Json<Vec<Judged>>> {
    Ok(Json(verify::judge(&*daemon.engine()?, erased).await?))
}

/// The index is written to a file first, so that a slow reader does not hold up the stream.
pub(super) async fn backup(State(daemon): Shared) -> Result<impl IntoResponse> {
    let engine = daemon.engine()?;
    let folder = &daemon.config().state.dir;
    engine.stream.catch_up(1).await?;
    let copy = tempfile::NamedTempFile::new_in(folder).map_err(file_error(folder))?;
    engine.stream.back_up(copy.path().to_owned()).await?;
    let chunks = futures_util::stream::try_unfold(
        tokio::fs::File::from_std(copy.into_file()),
        async |mut file| {
            let mut chunk = Vec::with_capacity(1 << 18);
            Ok::<_, std::io::Error>((file.read_buf(&mut chunk).await? > 0).then_some((chunk, file)))
        },
    );
    Ok((
        [(header::CONTENT_TYPE, "application/octet-stream")],
        axum::body::Body::from_stream(chunks),
    ))
}

#[derive(Deserialize)]
pub(super) struct Ageing {
    table: Oid,
    column: Option<ColumnNumber>,
    retain: String,
}

/// For `check`, which cannot open the index while the daemon has it.
pub(super) async fn expired(
    State(daemon): Shared,
    Parameters(ageing): Parameters<Ageing>,
) -> Result<Json<Option<u64>>> {
    let engine = daemon.engine()?;
    let retain = period("retain", &ageing.retain)?;
    tokio::task::block_in_place(|| {
        engine.services.index.count_expired(ageing.table, ageing.column, retain)
    })
    .map(Json)
}

fn period(name: &str, text: &str) -> Result<Period> {
    Period::parse(text).ok_or_else(|| {
        Kind::BadRequest.error(format!("`{name}` must be a length of time, such as 12h or 7d"))
    })
}
