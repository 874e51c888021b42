//! The connection on which a purge works, and how it stays out of the application's way.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use deadpool_postgres::{ClientWrapper, Object, Pool};

use super::relations::Relation;
use crate::config::Config;
use crate::error::{Error, Kind, Result};

const TRIES: u32 = 6;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
pub const LOOK_EVERY: Duration = Duration::from_millis(50);

pub struct Maintenance<'a> {
    /// In no pool, so that dropping it ends whatever is running.
    pub client: ClientWrapper,
    process: i32,
    pool: &'a Pool,
    config: &'a Config,
}

/// The lock that a statement takes on its relation.
#[derive(Clone, Copy, PartialEq)]
pub enum Lock {
    /// Reads and writes go on. But a migration would wait for it, and they behind the migration.
    Shared,
    Exclusive,
}

impl<'a> Maintenance<'a> {
    pub async fn connect(pool: &'a Pool, config: &'a Config) -> Result<Self> {
        let client = Object::take(pool.get().await?);
        client.batch_execute("SET statement_timeout = 0").await?;
        // Not every platform has this, and without it a statement merely runs to its end.
        let _ = client.batch_execute("SET client_connection_check_interval = '200ms'").await;
        let process = client.query_one("SELECT pg_backend_pid()", &[]).await?.get(0);
        Ok(Self { client, process, pool, config })
    }

    /// Without `TRUNCATE OFF`, giving empty pages back would take an exclusive lock.
    pub async fn vacuum(&self, relation: &Relation) -> Result<()> {
        let vacuum = |name: &str| format!("VACUUM (INDEX_CLEANUP ON, TRUNCATE OFF) {name}");
        self.run(Lock::Shared, relation, vacuum).await
    }

    pub async fn vacuum_full(&self, relation: &Relation) -> Result<()> {
        self.run(Lock::Exclusive, relation, |name| format!("VACUUM FULL {name}")).await
    }

    /// Its query can take any time, so here the limit for statements holds.
    pub async fn refresh(&self, view: &Relation) -> Result<()> {
        let limit = self.config.database.limits.statement.as_millis();
        let manner = if view.has_unique_index { "CONCURRENTLY" } else { "" };
        let refresh = |name: &str| {
            format!(
                "SET LOCAL statement_timeout = {limit}; REFRESH MATERIALIZED VIEW {manner} {name}"
            )
        };
        self.run(Lock::Exclusive, view, refresh).await
    }

    /// Tries a few times to get the lock. Several statements are one transaction. `sql` is given the
    /// name that the relation has by then, since a migration may have given its old one to another.
    pub async fn run(
        &self,
        lock: Lock,
        relation: &Relation,
        sql: impl Fn(&str) -> String,
    ) -> Result<()> {
        let settings = match lock {
            // Autovacuum yields only to one who has waited `deadlock_timeout`. The pace is its own.
            Lock::Shared => {
                "SET lock_timeout = '3s'; SET vacuum_cost_delay = '2ms'; SET vacuum_cost_limit = 2000".into()
            }
            Lock::Exclusive => {
                let patience = self.config.purge.lock_timeout.as_millis();
                format!("SET lock_timeout = {patience}; SET vacuum_cost_delay = 0")
            }
        };
        self.client.batch_execute(&settings).await?;
        for failed in 0..TRIES {
            if failed > 0 {
                tokio::time::sleep(FIRST_PAUSE * (1 << (failed - 1))).await;
            }
            let Some(name) = relation.present_name(&self.client).await? else { return Ok(()) };
            let sql = sql(&name);
            let has_given_way = AtomicBool::new(false);
            let result = tokio::select! {
                result = self.client.batch_execute(&sql) => result.map_err(Error::from),
                never = self.give_way(&has_given_way), if lock == Lock::Shared => match never {},
            };
            match result {
                Err(error) if error.kind == Kind::Unavailable => return Err(error),
                Err(_) if has_given_way.into_inner() => {}
                Err(error) if error.kind == Kind::Contention && is_about_a_lock(&error) => {}
                result => return result,
            }
        }
        Err(Kind::Contention.error(format!(
            "other transactions held or wanted its lock in {TRIES} tries; purge again when it is quieter"
        )))
    }

    /// Cancels the statement as soon as anyone waits for it, as autovacuum does.
    async fn give_way(&self, has_given_way: &AtomicBool) -> Infallible {
        let is_awaited = "SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted AND locktype = 'relation' AND $1 = ANY(pg_blocking_pids(pid)))";
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let Ok(client) = self.pool.get().await else { continue };
            if client.query_one(is_awaited, &[&self.process]).await.is_ok_and(|row| row.get(0)) {
                has_given_way.store(true, Ordering::Relaxed);
                let _ = client.execute("SELECT pg_cancel_backend($1)", &[&self.process]).await;
            }
        }
    }
}

/// A full disk counts as passing too, but trying again would fill it again.
fn is_about_a_lock(error: &Error) -> bool {
    !error.message.contains("space") && !error.message.contains("SQLSTATE 53")
}
