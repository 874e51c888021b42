//! `GET /v1/requests`: the queue, or the requests that concern a table or a row.

use axum::Json;
use axum::extract::State;
use serde::Deserialize;

use super::requests::page_size;
use super::{Parameters, Shared};
use crate::daemon::Daemon;
use crate::daemon::intake::{require_label, resolved};
use crate::erase::targets::{Purpose, Wanted, raw};
use crate::error::Result;
use crate::ledger;
use crate::ledger::renames::History;
use crate::ledger::requests::{self, Filter, Page};

#[derive(Deserialize)]
pub(super) struct Listing {
    state: Option<ledger::State>,
    cursor: Option<i64>,
    limit: Option<usize>,
    #[serde(default)]
    brief: bool,
    awaiting: Option<ledger::Awaiting>,
    table: Option<String>,
    /// One part, or all as a JSON array of strings.
    key: Option<String>,
}

impl Listing {
    async fn filter(&self, daemon: &Daemon) -> Result<Filter> {
        require_label("table", self.table.as_ref())?;
        require_label("key", self.key.as_ref())?;
        let mut tables = Vec::new();
        let mut key = self.key.as_deref().map(parts_of);
        if let Some(table) = &self.table {
            let renames = History::load(&*daemon.pool.get().await?).await?;
            tables = renames.names_of(daemon.catalog.model().full_name(table));
        }
        if let (Some(table), Some(parts)) = (&self.table, &key) {
            key = printed(daemon, table, parts).await.or(key);
        }
        Ok(Filter { state: self.state, awaits_approval: self.awaiting.is_some(), tables, key })
    }
}

fn parts_of(key: &str) -> Vec<String> {
    let parts = serde_json::from_str::<Vec<String>>(key).ok();
    let parts = parts.filter(|parts| !parts.is_empty() && !parts.concat().contains('\0'));
    parts.unwrap_or(vec![key.to_owned()])
}

/// The key as records spell it, if the table is configured and the key fits it.
async fn printed(daemon: &Daemon, table: &str, key: &[String]) -> Option<Vec<String>> {
    let wanted = Wanted { table: table.to_owned(), key: raw(&key), row: true, ..Wanted::default() };
    let found = resolved(daemon, &[wanted], Purpose::Erasure).await.ok()?;
    Some(found.targets.first()?.key.to_vec())
}

pub(super) async fn list(
    State(daemon): Shared,
    Parameters(listing): Parameters<Listing>,
) -> Result<Json<Page>> {
    let filter = listing.filter(&daemon).await?;
    let client = daemon.pool.get().await?;
    let mut page =
        requests::list(&client, &filter, listing.cursor, page_size(listing.limit)?, listing.brief)
            .await?;
    // An empty list would read as "never erased".
    if let ([table], true) = (&filter.tables[..], page.requests.is_empty()) {
        daemon.catalog.model().require_known(table)?;
    }
    if !listing.brief {
        daemon.add_residue(&client, &mut page.requests).await?;
    }
    daemon.add_live_costs(&mut page.requests);
    for answer in &mut page.requests {
        daemon.explain_wait(answer);
    }
    Ok(Json(page))
}
