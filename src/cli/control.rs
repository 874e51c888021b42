//! `status`, `reload` and `members`.

use std::path::Path;

use indicatif::HumanBytes;

use super::arguments::MemberAction;
use super::client::encoded;
use super::render::{self, count, plain, table, when};
use super::{Client, Succeeded};
use crate::config::Config;
use crate::daemon::Status;
use crate::error::Result;
use crate::http::Reloaded;
use crate::ledger::members::{Member, Standing};
use crate::metrics::STATES;

/// The configuration may be broken, or ahead of the daemon. That is when the status is needed most.
pub async fn status(file: &Path, token: Option<&str>, json: bool) -> Result<Succeeded> {
    let show = async |client: Client| {
        client.show(&client.get("/v1/status").await?, status_text);
        Ok(true)
    };
    let as_configured = async { show(Client::new(&Config::load(file)?, token, json)?).await };
    let error = match as_configured.await {
        Err(error) if token.is_none() => error,
        shown => return shown,
    };
    match Client::for_control(file, json) {
        Some(client) => show(client).await.map_err(|_| error),
        None => Err(error),
    }
}

pub async fn reload(file: &Path, token: Option<&str>, json: bool) -> Result<Succeeded> {
    let client = match Client::for_control(file, json).filter(|_| token.is_none()) {
        Some(client) => client,
        None => Client::new(&Config::load(file)?, token, json)?,
    };
    let reloaded = client
        .post("/v1/reload", &())
        .await
        .map_err(|error| error.context("nothing has changed"))?;
    client.show(&reloaded, |Reloaded { tables, rules, needs_restart, forgotten }| {
        let mut text =
            format!("Reloaded: {} and {}.", count(*tables, "table"), count(*rules, "rule"));
        if !forgotten.is_empty() {
            text += &format!(
                "\nNo longer followed, so their order of writes is forgotten: {}.",
                forgotten.join(", ")
            );
        }
        if !needs_restart.is_empty() {
            text += &format!("\nThese settings need a restart: {}.", needs_restart.join(", "));
        }
        text
    });
    Ok(true)
}

pub async fn members(client: &Client, action: Option<MemberAction>) -> Result<Succeeded> {
    if let Some(MemberAction::Remove { name }) = action {
        let removed: Member = client.delete(&format!("/v1/members/{}", encoded(&name))).await?;
        client.show(&removed, |member| match &member.slot {
            Some(slot) => format!("Removed member {}, and its slot {slot}.", member.name),
            None => format!("Removed member {}.", member.name),
        });
        return Ok(true);
    }
    let Status { members, .. } = client.get("/v1/status").await?;
    client.show(&members, |members| {
        table(["NAME", "STATE", "LAG", "LAST SEEN"], members.iter().map(member_row))
    });
    Ok(true)
}

fn member_row(member: &Member) -> [String; 4] {
    let state = match member {
        Member { running: false, .. } => "not running",
        Member { leader: true, .. } => "leader",
        Member { ready: true, index: Standing::Imprecise, .. } => "standby, needs a better index",
        Member { ready: true, .. } => "standby",
        _ => "joining",
    };
    let lag = format!("{} and {:.1} s", HumanBytes(member.lag.bytes), member.lag.seconds);
    [member.name.clone(), state.to_owned(), lag, when(member.seen_at)]
}

fn status_text(status: &Status) -> String {
    let Status { positions, lag, slot, queue, .. } = status;
    let retained = HumanBytes(slot.retained_bytes.max(0).unsigned_abs());
    let mut counts = Vec::new();
    for state in STATES {
        let requests = queue.counts.get(state).unwrap_or(&0);
        counts.push(format!("{requests} {}", state.replace('_', " ")));
    }

    let mut rows = Vec::new();
    let mut add = |label: &str, value: String| rows.push([label.to_owned(), value]);
    add("database", status.database.clone());
    add("position", format!("{} indexed, {} on the server", positions.indexed, positions.server));
    add("lag", format!("{}, {:.1} s", HumanBytes(lag.bytes), lag.seconds));
    if !slot.name.is_empty() {
        add("slot", format!("{} ({}), retaining {retained}", slot.name, slot.status));
    }
    add("index", HumanBytes(status.index_bytes).to_string());
    add("requests", counts.join(", "));
    if let Some(count) = queue.counts.get("deferred").filter(|count| **count > 0) {
        add("deferred", format!("{count} waiting for `keep_until`"));
    }
    if let Some(count) = queue.counts.get("awaiting_approval").filter(|count| **count > 0) {
        add("approval", format!("{count} waiting; `p2e2 requests --awaiting` lists them"));
    }
    if let Some(deadline) = queue.next_deadline {
        add("next deadline", when(deadline));
    }
    if let Some(scan) = &status.snapshot {
        add("reading", format!("{} rows, about {:.0}%", scan.rows, scan.progress * 100.0));
    }
    if status.watched_erasures > 0 {
        let erasures = render::count(status.watched_erasures, "erasure");
        add("watching", format!("{erasures} for copies that open transactions may commit"));
    }
    if let Some(oldest) = status.purge.oldest_unpurged {
        add("unpurged since", when(oldest));
    }
    if let Some(purge) = &status.purge.pending {
        add(
            "purging",
            format!("{}, {}", purge.id, plain(purge.reason.as_deref().unwrap_or("at work"))),
        );
    }
    for member in &status.members {
        let [name, state, lag, _] = member_row(member);
        let own = if status.member.as_ref() == Some(&name) { " (this one)" } else { "" };
        add("member", format!("{name}{own}: {state}, {lag} behind"));
    }
    if let Some(what) = &status.waiting_for {
        add("waiting for", what.clone());
    }
    for problem in &status.problems {
        add("problem", plain(problem));
    }
    table(["state", &format!("{} ({})", status.state, status.source)], rows.into_iter())
}
