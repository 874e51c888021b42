//! What an interrupted pg_repack leaves: a trigger, a log of writes, and a whole copy of the table.

use super::maintenance::{Lock, Maintenance};
use super::relations::{self, Relation};
use super::repack::SESSION_NAME;
use crate::erase::Engine;
use crate::error::{Kind, Result};
use crate::ledger::purges::Level;
use crate::ledger::residue;

/// pg_repack holds an advisory lock with this first key for as long as it works on a table.
const ADVISORY_KEY: i32 = 16_185_446;

/// Removes them from every table that awaits a rewrite. The trigger slows each write, and the log grows.
pub async fn remove_all(engine: &Engine) -> Result<()> {
    let config = engine.services.config();
    let maintenance = Maintenance::connect(&engine.services.pool, &config).await?;
    let client = &maintenance.client;
    let is_installed = "SELECT FROM pg_extension WHERE extname = 'pg_repack'";
    if client.query_opt(is_installed, &[]).await?.is_none() {
        return Ok(());
    }
    let mut result = Ok(());
    for table in residue::unpurged(client, Level::Rewrite).await? {
        for relation in relations::family(client, &table.relations, &[]).await? {
            result = result.and(remove(&maintenance, &relation).await);
        }
    }
    result
}

pub async fn remove(maintenance: &Maintenance<'_>, relation: &Relation) -> Result<()> {
    let client = &maintenance.client;
    let oid = relation.oid;
    let end_sessions = "
        SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity
        WHERE application_name = $1 AND datname = current_database() AND usename = session_user";
    client.execute(end_sessions, &[&SESSION_NAME]).await?;

    let select = "
        SELECT EXISTS (SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                       WHERE nspname = 'repack' AND relname IN ('log_' || $1::oid, 'table_' || $1)) AS has_leftovers,
               EXISTS (SELECT FROM pg_locks JOIN pg_database d ON d.oid = database AND datname = current_database()
                       WHERE locktype = 'advisory' AND classid = $2::int::oid AND objid::int8 = $1::int8 # 2147483648) AS is_at_work";
    let found = client.query_one(select, &[&oid, &ADVISORY_KEY]).await?;
    if !found.get::<_, bool>("has_leftovers") {
        return Ok(());
    }
    if found.get("is_at_work") {
        return Err(Kind::Refused.error("another pg_repack is copying it; purge again afterwards"));
    }
    let drop = |name: &str| {
        format!(
            "DROP TRIGGER IF EXISTS repack_trigger ON {name}; DROP TABLE IF EXISTS repack.log_{oid}, repack.table_{oid}; DROP TYPE IF EXISTS repack.pk_{oid}"
        )
    };
    maintenance.run(Lock::Exclusive, relation, drop).await.map_err(|error| {
        error.kind.error(format!(
            "an interrupted pg_repack has left a copy, which could not be removed ({error}); to remove it by hand, run {}",
            drop(&relation.name)
        ))
    })
}
