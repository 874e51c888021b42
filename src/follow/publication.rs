//! Keeps exactly the followed tables in p2e2's publication.
//!
//! A published table without a replica identity refuses updates, so one that has lost its
//! identity is taken out again.

use std::collections::BTreeMap;

use p2e2_postgres::sql::ident;
use tokio_postgres::{Client, Row};

use super::Services;
use crate::catalog::{Model, Table};
use crate::error::{Error, Kind, Result};
use crate::ids::Oid;

/// The membership of a table that a standby follows and its leader does not.
pub const UNPUBLISHED: &str = "";

/// What follows `WITH` when the publication is created.
pub fn options(version: i32) -> String {
    let generated = if version >= 180_000 { ", publish_generated_columns = stored" } else { "" };
    format!(
        "(publish = 'insert, update, delete, truncate', publish_via_partition_root = true{generated})"
    )
}

/// The publication's OID, after creating it or repairing its options if need be.
pub async fn ensure(client: &Client, name: &str, model: &Model) -> Result<Oid> {
    let select = "SELECT oid, puballtables OR EXISTS (SELECT FROM pg_publication_namespace WHERE pnpubid = p.oid),
                         pubinsert AND pubupdate AND pubdelete AND pubtruncate AND pubviaroot
                             AND NOT ($2 AND coalesce(to_jsonb(p)->>'pubgencols', '') = 'n')
                  FROM pg_publication p WHERE pubname = $1";
    let version =
        client.query_one("SELECT current_setting('server_version_num')::int", &[]).await?;
    let options = options(version.get(0));
    let needs_generated = model.followed().any(Table::has_generated_identity);
    loop {
        let Some(row) = client.query_opt(select, &[&name, &needs_generated]).await? else {
            run(client, &format!("CREATE PUBLICATION {} WITH {options}", ident(name))).await?;
            continue;
        };
        let covers_schemas: bool = row.get(1);
        if covers_schemas {
            let cure = "set another [database] name, so that p2e2 has a publication of its own";
            return Err(
                Kind::Config.error(format!("the publication {name} covers whole schemas; {cure}"))
            );
        }
        let has_right_options: bool = row.get(2);
        if has_right_options {
            return Ok(row.get(0));
        }
        run(client, &format!("ALTER PUBLICATION {} SET {options}", ident(name))).await?;
    }
}

async fn run(client: &Client, statement: &str) -> Result<()> {
    client.batch_execute(statement).await.map_err(|error| match Error::verbatim(error) {
        error if error.kind == Kind::Config => {
            Kind::Config.error(format!("{error}; have an administrator run: {statement}"))
        }
        error => error,
    })
}

/// The followed tables that are not published yet, and that this role may not publish.
pub async fn unpublishable(client: &Client, name: &str, model: &Model) -> Result<Vec<String>> {
    let select = "SELECT ARRAY(SELECT c.oid::regclass::text FROM pg_class c LEFT JOIN pg_publication p ON pubname = $2
                  WHERE c.oid = ANY($1) AND NOT EXISTS (SELECT FROM pg_publication_rel WHERE (prpubid, prrelid) = (p.oid, c.oid))
                    AND NOT (pg_has_role(relowner, 'USAGE')
                             AND coalesce(pg_has_role(pubowner, 'USAGE'), has_database_privilege(current_database(), 'CREATE'))) ORDER BY 1)";
    let followed: Vec<Oid> = model.followed().map(|table| table.oid).collect();
    Ok(client.query_one(select, &[&followed, &name]).await?.get(0))
}

/// A table in the publication.
struct Member {
    table: Oid,
    membership: String,
    sql_name: String,
    /// It is published with all its rows and columns.
    is_whole: bool,
}

impl Member {
    /// Selects the members that meet `condition`, on `pg_publication p` and `pg_publication_rel r`.
    fn query(condition: &str) -> String {
        format!(
            "SELECT prrelid, concat(r.oid, ':', p.xmin), prrelid::regclass::text, prqual IS NULL AND prattrs IS NULL
             FROM pg_publication_rel r JOIN pg_publication p ON p.oid = prpubid WHERE {condition}"
        )
    }

    fn read(row: &Row) -> Self {
        Self {
            table: row.get(0),
            membership: row.get(1),
            sql_name: row.get(2),
            is_whole: row.get(3),
        }
    }
}

/// For each followed table, a text that changes whenever it may have gone unpublished.
pub async fn memberships(
    client: &Client,
    services: &Services,
    model: &Model,
) -> Result<BTreeMap<Oid, String>> {
    if services.config().debezium().is_some() {
        return in_any_publication(client, model).await;
    }
    let publication = ensure(client, &services.name, model).await?;
    let name = ident(&services.name);

    // Take out what is not followed, or is published only in part.
    let mut memberships = BTreeMap::new();
    for row in client.query(&Member::query("p.oid = $1"), &[&publication]).await? {
        let member = Member::read(&row);
        let is_followed = model.followed().any(|table| table.oid == member.table);
        if is_followed && member.is_whole {
            memberships.insert(member.table, member.membership);
            continue;
        }
        if !services.leads {
            continue;
        }
        let statement = format!("ALTER PUBLICATION {name} DROP TABLE ONLY {}", member.sql_name);
        match run(client, &statement).await {
            Err(error) if !is_followed && !error.is_passing() => {
                tracing::warn!("a table is published needlessly: {error}")
            }
            dropped => dropped?,
        }
    }

    // Add what is now missing.
    for table in model.followed() {
        if memberships.contains_key(&table.oid) {
            continue;
        }
        if !services.leads {
            memberships.insert(table.oid, UNPUBLISHED.to_owned());
            continue;
        }
        run(client, &format!("ALTER PUBLICATION {name} ADD TABLE ONLY {}", table.sql())).await?;
        let select = Member::query("p.oid = $1 AND prrelid = $2");
        let added = client.query_one(&select, &[&publication, &table.oid]).await?;
        memberships.insert(table.oid, Member::read(&added).membership);
    }
    Ok(memberships)
}

/// Which publication Debezium uses is its own setting, so any will do.
pub async fn in_any_publication(client: &Client, model: &Model) -> Result<BTreeMap<Oid, String>> {
    let select = "SELECT string_agg(DISTINCT concat(p.oid, ':', r.oid), ' ')
                  FROM pg_publication_tables t JOIN pg_publication p USING (pubname)
                  LEFT JOIN pg_publication_rel r ON (prpubid, prrelid) = (p.oid, $1)
                  WHERE (SELECT coalesce(pg_partition_root(c), c) FROM to_regclass(format('%I.%I', schemaname, tablename)) c) = $1";
    let mut memberships = BTreeMap::new();
    for table in model.followed() {
        let membership: Option<String> = client.query_one(select, &[&table.oid]).await?.get(0);
        let unpublished = || {
            Kind::Unavailable.error(format!(
                "{} is in no publication; add it to the one that Debezium reads",
                table.display
            ))
        };
        memberships.insert(table.oid, membership.ok_or_else(unpublished)?);
    }
    Ok(memberships)
}
