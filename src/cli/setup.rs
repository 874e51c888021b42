//! `init`, `check` and `teardown`: the commands that talk to the database themselves.

use std::io::Write;
use std::path::Path;
use std::time::Duration;

use deadpool_postgres::Object;
use p2e2_postgres::sql::ident;
use p2e2_postgres::{ConnectInfo, Limits};

use super::client::encoded;
use super::render::count;
use super::{Client, Succeeded, state};
use crate::advice;
use crate::config::Config;
use crate::error::{Error, Kind, Result, file_error};
use crate::follow::server::{ServerState, Slot};
use crate::index::{self, Index};
use crate::ledger::{Installation, LEADER_LOCK, LOCK_SPACE};
use crate::time::Period;

pub async fn connect(info: &ConnectInfo, limits: Limits) -> Result<Object> {
    info.pool(limits, 1)?
        .get()
        .await
        .map_err(|error| Error::from(error).context(format!("connecting to {}", info.describe())))
}

pub async fn init(url: &str, output: &Path, force: bool) -> Result<Succeeded> {
    let to_terminal = output == Path::new("-");
    if output.exists() && !force && !to_terminal {
        return Err(Kind::BadRequest.error(format!(
            "{} exists; add --force to replace it, or choose another --output",
            output.display()
        )));
    }
    let limits = Limits { statement: Duration::from_secs(10), lock: Duration::from_secs(2) };
    let client = connect(&ConnectInfo::parse(url, Path::new(""))?, limits).await?;
    let written_url = match ConnectInfo::without_password(url) {
        Some(_) if std::env::var("DATABASE_URL").is_ok_and(|variable| variable == url) => {
            "${DATABASE_URL}".to_owned()
        }
        Some(rest) => {
            eprintln!(
                "note: the password is left out of the file; put it in PGPASSWORD or ~/.pgpass"
            );
            rest
        }
        None => url.to_owned(),
    };
    let text = advice::starter(&client, &written_url).await?;
    if to_terminal {
        say!("{}", text.trim_end());
        return Ok(true);
    }
    let mut file = state::beside(output)?;
    file.write_all(text.as_bytes()).map_err(file_error(output))?;
    state::put_in_place(file, output)?;
    let lines = |start: &str| text.lines().filter(|line| line.starts_with(start)).count();
    say!(
        "Wrote {} with {} and {}.",
        output.display(),
        count(lines("[tables."), "table"),
        count(lines("# [[rules]]"), "suggested rule")
    );
    say!("Remove the # from the guesses that are right, then run `p2e2 check`.");
    Ok(true)
}

pub async fn check(config: &Config, json: bool) -> Result<Succeeded> {
    let client = connect(config.database.connection()?, config.database.limits).await?;
    let (mut report, model) = advice::check(&client, config).await?;
    let indexed = async |table: u32, column: Option<i16>, retain: Period| {
        let path = format!(
            "/v1/expired?table={table}&retain={}{}",
            encoded(&retain.interval()),
            column.map(|number| format!("&column={number}")).unwrap_or_default()
        );
        match async { Client::new(config, false)?.get(&path).await }.await {
            Err(_) if index::has_index(&config.state.dir) => {
                Index::open(&config.state.dir, config.state.cache_bytes)
                    .ok()?
                    .count_expired(table, column, retain)
                    .ok()?
            }
            counted => counted.ok()?,
        }
    };
    match advice::expired_at_once(&client, &model, indexed).await {
        Ok(notes) => report.notes.extend(notes),
        Err(error) => {
            report.warnings.push(format!("what has expired could not be counted: {error}"))
        }
    }
    let (errors, warnings) = (report.errors.len(), report.warnings.len());
    if json {
        say!("{}", serde_json::to_string(&report)?);
    } else {
        report.notes.iter().for_each(|note| say!("note: {note}"));
        report.warnings.iter().for_each(|warning| say!("warning: {warning}"));
        let tables = count(model.tables.iter().filter(|table| table.named).count(), "table");
        say!(
            "{tables} and {}: {}, {}.",
            count(config.rules.len(), "rule"),
            count(errors, "error"),
            count(warnings, "warning")
        );
    }
    if errors > 0 { Err(Kind::Config.error(report.errors.join("\n"))) } else { Ok(true) }
}

pub async fn teardown(config: &Config, confirmed: bool) -> Result<Succeeded> {
    let client = connect(
        config.database.connection()?,
        Limits { lock: Duration::from_secs(2), ..config.database.limits },
    )
    .await?;
    // It waits a little, for the session of a daemon that has only just stopped.
    client.execute("SELECT pg_advisory_lock($1, $2)", &[&LOCK_SPACE, &LEADER_LOCK]).await.map_err(
        |error| match Error::from(error) {
            error if error.kind == Kind::Contention => {
                Kind::Conflict.error("a daemon is running on this database; stop it first")
            }
            error => error,
        },
    )?;
    let server = ServerState::read(&client).await?;
    let Some(installation) = Installation::find(&client).await? else {
        let name = server.own_name(config);
        if Slot::find(&client, &name).await?.is_some() {
            return Err(Kind::Conflict.error(format!("there is no p2e2 schema to vouch for the slot {name}; if it is p2e2's, run SELECT pg_drop_replication_slot('{name}')")));
        }
        say!("{} has no p2e2 schema or slot.", server.identity.database);
        return Ok(true);
    };
    let losses = "SELECT (SELECT count(*) FROM p2e2.requests WHERE state IN ('pending', 'blocked', 'failed')),
                         (SELECT count(*) FROM p2e2.holds WHERE released_at IS NULL), (SELECT count(*) FROM p2e2.receipts)";
    let losses = client.query_one(losses, &[]).await?;
    let [requests, holds, receipts] = [(0, "open request"), (1, "hold"), (2, "receipt")]
        .map(|(column, noun)| count(losses.get::<_, i64>(column) as usize, noun));
    let slot = installation
        .slot_name
        .as_ref()
        .map(|name| format!("the slot and publication {name} and "))
        .unwrap_or_default();
    say!(
        "This removes {slot}the p2e2 schema from {}, with {requests}, {holds} and {receipts}.",
        server.identity.database
    );
    if !confirmed && !asks_yes() {
        return Err(Kind::Failed.error("nothing was removed; answer yes, or add --yes"));
    }
    // No CASCADE: whatever users have built on these must not go unasked.
    let objects = "SELECT (SELECT string_agg(oid::regprocedure::text, ', ') FROM pg_proc WHERE pronamespace = 'p2e2'::regnamespace)";
    let functions: String = client.query_one(objects, &[]).await?.get(0);
    let tables = ["meta", "tables", "requests", "holds", "events", "receipts", "views"]
        .map(|table| format!("p2e2.{table}"))
        .join(", ");
    client
        .batch_execute(&format!(
            "BEGIN; DROP FUNCTION {functions}; DROP TABLE {tables}; DROP SCHEMA p2e2"
        ))
        .await
        .map_err(Error::verbatim)?;
    if let Some(name) = &installation.slot_name {
        Slot::remove(&client, name).await?;
    }
    client.batch_execute("COMMIT").await?;
    if let Some(statement) =
        installation.slot_name.map(|name| format!("DROP PUBLICATION IF EXISTS {}", ident(&name)))
    {
        let unowned = |error| {
            Kind::Failed.error(format!(
                "the slot and the schema are gone, but {}; have an administrator run: {statement}",
                Error::verbatim(error)
            ))
        };
        client.batch_execute(&statement).await.map_err(unowned)?;
    }
    say!(
        "Removed. The state folder {} is of no further use, and still holds keys; delete it.",
        config.state.dir.display()
    );
    Ok(true)
}

fn asks_yes() -> bool {
    eprint!("Go on? [yes/no] ");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer).is_ok()
        && matches!(answer.trim().to_lowercase().as_str(), "y" | "yes")
}
