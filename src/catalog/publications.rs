//! Finds the tables that someone else's publication keeps an erasure from writing.
//!
//! PostgreSQL refuses `UPDATE` and `DELETE` on a published table that has no replica identity.
//! p2e2 publishes no such table, but Debezium by default publishes all.

use tokio_postgres::Client;

use super::problems::Problems;
use super::references::Section;
use super::{Effect, Model, Table};
use crate::error::Result;
use crate::ids::Oid;

/// Marks them as broken. One that the configuration names also keeps the daemon from starting.
pub async fn mark_unwritable(
    client: &Client,
    model: &mut Model,
    sections: &[Section<'_>],
    problems: &mut Problems,
) -> Result<()> {
    for (id, table) in model.tables.iter_mut_enumerated() {
        let is_written =
            model.references.iter().any(|it| it.child == id && it.effect != Effect::Forbids);
        if !is_written || table.broken.is_some() {
            continue;
        }
        let Some(why) = why_unwritable(client, table).await? else { continue };
        match sections.iter().find(|section| section.table == table.oid) {
            Some(section) => problems.add(section.config.name.place.error(&why)),
            None => table.shortfall = Some(why.clone()),
        }
        table.broken = Some(why);
    }
    Ok(())
}

async fn why_unwritable(client: &Client, table: &Table) -> Result<Option<String>> {
    let mut identities = table.facts.identities.iter();
    if !identities.any(|identity| identity.columns.as_ref().is_some_and(Vec::is_empty)) {
        return Ok(None);
    }
    let select = "
        SELECT part.oid::regclass::text AS part, quote_ident(pubname) AS publication
        FROM pg_class part, pg_publication JOIN pg_publication_tables USING (pubname)
        WHERE part.oid = ANY($1) AND part.relkind = 'r' AND (pubupdate OR pubdelete)
          AND (schemaname, tablename) IN (SELECT nspname, relname FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                                          WHERE c.oid IN (part.oid, $2))
          AND part.relreplident <> 'f' AND NOT EXISTS (
              SELECT FROM pg_index WHERE indrelid = part.oid AND indimmediate
                 AND CASE part.relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END)
        ORDER BY 1, 2 LIMIT 1";
    let mut parts: Vec<Oid> = table.facts.partitions.iter().map(|part| part.oid).collect();
    parts.push(table.oid);
    let Some(row) = client.query_opt(select, &[&parts, &table.oid]).await? else { return Ok(None) };
    let part: &str = row.get("part");
    let publication: &str = row.get("publication");
    Ok(Some(format!(
        "{part} is in the publication {publication} and has no replica identity, so PostgreSQL refuses to delete or update its rows; \
         run ALTER TABLE {part} REPLICA IDENTITY FULL, or publish a list of tables that leaves it out"
    )))
}
