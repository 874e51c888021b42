//! `teardown`, and the connection of the commands that talk to the database themselves.

use std::time::Duration;

use deadpool_postgres::Object;
use p2e2_postgres::sql::ident;
use p2e2_postgres::{ConnectInfo, Limits};
use tokio_postgres::error::SqlState;

use super::Succeeded;
use super::render::count;
use crate::config::Config;
use crate::error::{Error, Kind, Result};
use crate::follow::server::{ServerState, Slot};
use crate::ledger::{Installation, LEADER_LOCK, LOCK_SPACE, members};

pub async fn connect(info: &ConnectInfo, limits: Limits) -> Result<Object> {
    info.pool(limits, 1)?
        .get()
        .await
        .map_err(|error| Error::from(error).context(format!("connecting to {}", info.describe())))
}

pub async fn teardown(config: &Config, confirmed: bool) -> Result<Succeeded> {
    let limits = Limits { lock: Duration::from_secs(2), ..config.database.limits };
    let client = connect(config.database.connection()?, limits).await?;
    lock_out_daemons(&client).await?;
    let server = ServerState::read(&client).await?;
    let database = &server.identity.database;
    let Some(installation) = Installation::find(&client).await? else {
        let name = server.own_name(config);
        if Slot::find(&client, &name).await?.is_some() {
            return Err(Kind::Conflict.error(format!(
                "there is no p2e2 schema to vouch for the slot {name}; if it is p2e2's, run SELECT pg_drop_replication_slot('{name}')"
            )));
        }
        say!("{database} has no p2e2 schema or slot.");
        return Ok(true);
    };

    let members =
        if installation.has_newest_format() { members::list(&client).await? } else { Vec::new() };
    if let Some(member) = members.iter().find(|member| member.running) {
        return Err(
            Kind::Conflict.error(format!("member {} is running; stop it first", member.name))
        );
    }

    let losses = describe_losses(&client).await?;
    let slot = match &installation.slot_name {
        Some(name) => format!("the slot and publication {name} and "),
        None => String::new(),
    };
    say!("This removes {slot}the p2e2 schema from {database}, with {losses}.");
    if !confirmed && !asks_yes() {
        return Err(Kind::Failed.error("nothing was removed; answer yes, or add --yes"));
    }

    let slots = installation.slot_name.iter().chain(members.iter().flat_map(|member| &member.slot));
    drop_schema_and_slots(&client, slots).await?;
    if let Some(name) = &installation.slot_name {
        drop_publication(&client, name).await?;
    }
    say!(
        "Removed. The state folder {} is of no further use, and still holds keys; delete it.",
        config.state.dir.display()
    );
    Ok(true)
}

/// Takes the leader's lock. It waits a little, for the session of a daemon that has only just stopped.
async fn lock_out_daemons(client: &Object) -> Result<()> {
    let locked =
        client.execute("SELECT pg_advisory_lock($1, $2)", &[&LOCK_SPACE, &LEADER_LOCK]).await;
    match locked.map_err(Error::from) {
        Ok(_) => Ok(()),
        Err(error) if error.kind == Kind::Contention => {
            Err(Kind::Conflict.error("a daemon is running on this database; stop it first"))
        }
        Err(error) => Err(error),
    }
}

async fn describe_losses(client: &Object) -> Result<String> {
    let query = "
        SELECT (SELECT count(*) FROM p2e2.requests WHERE state IN ('pending', 'blocked', 'failed')) AS requests,
               (SELECT count(*) FROM p2e2.holds WHERE released_at IS NULL) AS holds,
               (SELECT count(*) FROM p2e2.receipts) AS receipts";
    let row = client.query_one(query, &[]).await?;
    let number = |column: &str| row.get::<_, i64>(column) as usize;
    Ok(format!(
        "{}, {} and {}",
        count(number("requests"), "open request"),
        count(number("holds"), "hold"),
        count(number("receipts"), "receipt")
    ))
}

/// Dropping a slot cannot be undone, so it comes after the schema's drop and before its commit.
async fn drop_schema_and_slots(
    client: &Object,
    slots: impl Iterator<Item = &String>,
) -> Result<()> {
    let own_functions = "SELECT (SELECT string_agg(oid::regprocedure::text, ', ') FROM pg_proc WHERE pronamespace = 'p2e2'::regnamespace)";
    let functions: String = client.query_one(own_functions, &[]).await?.get(0);
    let tables = crate::ledger::TABLES.map(|table| format!("p2e2.{table}")).join(", ");
    // No CASCADE: whatever users have built on these must not go unasked.
    let is_view =
        "SELECT EXISTS (SELECT FROM pg_views WHERE (schemaname, viewname) = ('p2e2', 'events'))";
    let is_view: bool = client.query_one(is_view, &[]).await?.get(0);
    let view = if is_view { "DROP VIEW p2e2.events;" } else { "" };
    let drops = format!(
        "BEGIN; DROP FUNCTION {functions}; {view} DROP TABLE IF EXISTS {tables}; DROP SCHEMA p2e2"
    );
    client.batch_execute(&drops).await.map_err(naming_dependents)?;
    for name in slots {
        Slot::remove(client, name).await?;
    }
    client.batch_execute("COMMIT").await?;
    Ok(())
}

/// Here PostgreSQL's detail lists objects, and no rows.
fn naming_dependents(error: tokio_postgres::Error) -> Error {
    let in_the_way =
        error.as_db_error().filter(|db| *db.code() == SqlState::DEPENDENT_OBJECTS_STILL_EXIST);
    match in_the_way.and_then(|db| db.detail()) {
        Some(objects) => Kind::Conflict.error(format!(
            "nothing was removed, as {}; drop what you have built on the p2e2 schema first",
            objects.replace('\n', ", ")
        )),
        None => Error::verbatim(error),
    }
}

async fn drop_publication(client: &Object, name: &str) -> Result<()> {
    let statement = format!("DROP PUBLICATION IF EXISTS {}", ident(name));
    client.batch_execute(&statement).await.map_err(|error| {
        Kind::Failed.error(format!(
            "the slot and the schema are gone, but {}; have an administrator run: {statement}",
            Error::verbatim(error)
        ))
    })
}

fn asks_yes() -> bool {
    eprint!("Go on? [yes/no] ");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer).is_ok()
        && matches!(answer.trim().to_lowercase().as_str(), "y" | "yes")
}
