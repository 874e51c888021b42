//! `purge`.

use std::fmt::Write;
use std::time::Duration;

use super::arguments::{PurgeAction, Purging};
use super::render::{plain, table, when};
use super::{Client, Succeeded};
use crate::error::Result;
use crate::http::{NewPurge, Purges};
use crate::ledger::name_of;
use crate::ledger::purges::{Level, Method, PassedOver, Purge, PurgeState, Purged};

const LOOK_EVERY: Duration = Duration::from_millis(200);

pub async fn purge(
    client: &Client,
    action: Option<PurgeAction>,
    purging: Purging,
) -> Result<Succeeded> {
    let purge: Purge = match action {
        None => return file(client, purging).await,
        Some(PurgeAction::List) => {
            client.show(&client.get("/v1/purges").await?, list_text);
            return Ok(true);
        }
        Some(PurgeAction::Show { id }) => client.get(&format!("/v1/purges/{id}")).await?,
        Some(PurgeAction::Cancel { id }) => client.delete(&format!("/v1/purges/{id}")).await?,
    };
    client.show(&purge, text);
    Ok(true)
}

async fn file(
    client: &Client,
    Purging { level, wait, requested_by }: Purging,
) -> Result<Succeeded> {
    let requested_by = requested_by.filter(|name| !name.trim().is_empty());
    let mut purge: Purge =
        client.post("/v1/purges", &NewPurge { level, wait: false, requested_by }).await?;
    let mut told = None;
    while wait && purge.state == PurgeState::Pending {
        if let Some(reason) = &purge.reason
            && told != purge.reason
        {
            eprintln!("{}", plain(reason));
            told = Some(reason.clone());
        }
        tokio::time::sleep(LOOK_EVERY).await;
        purge = client.get(&format!("/v1/purges/{}", purge.id)).await?;
    }
    client.show(&purge, text);
    Ok(matches!(purge.state, PurgeState::Pending | PurgeState::Done))
}

fn text(purge: &Purge) -> String {
    let Purge { id, level, state, reason, outcome, .. } = purge;
    let mut text = format!("Purge {id} ({level}): {}\n", name_of(state));
    if let Some(reason) = reason {
        let _ = writeln!(text, "{}", plain(reason));
    }
    for Purged { relation, by } in &outcome.purged {
        let verb = match by {
            Method::Refresh => "refreshed",
            Method::Analyze => "renewed the statistics of",
            Method::Vacuum => "vacuumed",
            Method::VacuumFull | Method::Compaction => "rewrote",
            Method::PgRepack => "repacked",
        };
        let _ = writeln!(text, "  {verb} {}", plain(relation));
    }
    for PassedOver { relation, reason } in &outcome.passed_over {
        let _ = writeln!(text, "Passed over {}: {}.", plain(relation), plain(reason));
    }
    if *state != PurgeState::Done {
        return text;
    }
    text += match level {
        _ if outcome.purged.is_empty() => "No erasure was waiting for it.",
        Level::Vacuum => "The old bytes can stay in the files until a rewrite.",
        Level::Rewrite => {
            "The log and backups may still hold the values; `p2e2 requests show ID` says until when.\n\
             Freed disk blocks, file system snapshots, archives and other machines are out of reach."
        }
    };
    text
}

fn list_text(Purges { purges }: &Purges) -> String {
    let row = |purge: &Purge| {
        [
            purge.id.to_string(),
            purge.level.to_string(),
            name_of(purge.state),
            plain(&purge.requested_by),
            when(purge.created_at),
            purge.finished_at.map_or("-".into(), when),
        ]
    };
    table(["ID", "LEVEL", "STATE", "BY", "FILED", "ENDED"], purges.iter().map(row))
}
