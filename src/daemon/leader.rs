//! One writer for each database: whoever holds a session-level advisory lock.

use std::sync::Arc;
use std::time::Duration;

use deadpool_postgres::{Object, Pool};

use crate::error::Result;
use crate::ledger::members::MEMBER_LOCK_SPACE;
use crate::ledger::{LEADER_LOCK, LOCK_SPACE};

pub type Connection = deadpool_postgres::ClientWrapper;

/// How long a standby holds back after the server has been away. The former leader has the index,
/// so it should be the one to come back.
const HEAD_START: Duration = Duration::from_secs(5);

/// A daemon that has just been restarted may meet its own dying session, so it tries a few times
/// before it takes itself for a standby.
const QUICK_TRIES: u32 = 5;

/// A server session. Process ids are reused, so it takes the start as well to name one.
struct Backend {
    process: i32,
    started: jiff::Timestamp,
}

impl Backend {
    async fn of(connection: &Connection) -> Result<Self> {
        let query = "SELECT pid, backend_start FROM pg_stat_activity WHERE pid = pg_backend_pid()";
        let row = connection.query_one(query, &[]).await?;
        Ok(Self { process: row.get("pid"), started: row.get("backend_start") })
    }

    async fn terminate(&self, through: &Connection) -> Result<()> {
        let end = "SELECT pg_terminate_backend(pid, 1000) FROM pg_stat_activity WHERE (pid, backend_start) = ($1, $2)";
        through.execute(end, &[&self.process, &self.started]).await?;
        Ok(())
    }
}

#[derive(Default)]
pub struct Leadership {
    /// The session that last held the lock for this daemon.
    former: Option<Backend>,
    was_standby: bool,
    /// A standby that ends its term on purpose keeps its locks for the next.
    pub kept: Option<Arc<Connection>>,
}

impl Leadership {
    pub fn has_connected(&self) -> bool {
        self.former.is_some() || self.was_standby
    }

    /// A connection on which to hold locks. The last one that this daemon had loses its own.
    async fn connect(&self, pool: &Pool) -> Result<Connection> {
        let connection = Object::take(pool.get().await?);
        // A daemon that freezes or vanishes loses its locks, and the rows that it has locked.
        connection
            .batch_execute(
                "SET idle_session_timeout = '15s'; SET idle_in_transaction_session_timeout = '15s'",
            )
            .await?;
        // Not every platform has this, and without it a statement merely runs to its limit.
        let _ = connection.batch_execute("SET client_connection_check_interval = '1s'").await;
        // Not every server is built with this. Its default takes ten times as long over a large receipt.
        let _ = connection.batch_execute("SET default_toast_compression = lz4").await;
        if let Some(former) = &self.former {
            former.terminate(&connection).await?;
        }
        Ok(connection)
    }

    /// Waits for the leader's lock, and tells `standing_by` when it starts and stops waiting.
    pub async fn acquire(&mut self, pool: &Pool, standing_by: impl Fn(bool)) -> Result<Connection> {
        self.wait_for(pool, Lock::Leader, standing_by).await
    }

    /// The same for the lock that says which daemon is this member.
    pub async fn acquire_name(
        &mut self,
        pool: &Pool,
        name: &str,
        standing_by: impl Fn(bool),
    ) -> Result<Arc<Connection>> {
        match self.kept.take() {
            Some(connection) => Ok(connection),
            None => self.wait_for(pool, Lock::Member(name), standing_by).await.map(Arc::new),
        }
    }

    async fn wait_for(
        &mut self,
        pool: &Pool,
        lock: Lock<'_>,
        standing_by: impl Fn(bool),
    ) -> Result<Connection> {
        if self.was_standby {
            tokio::time::sleep(HEAD_START).await;
        }
        let connection = self.connect(pool).await?;
        let mut tries = 0;
        while !lock.try_on(&connection).await? {
            tries += 1;
            if tries == QUICK_TRIES {
                match lock {
                    Lock::Leader => {
                        tracing::warn!("another p2e2 daemon leads on this database; standing by")
                    }
                    Lock::Member(name) => tracing::warn!(
                        "another p2e2 daemon is running as member {name}; standing by"
                    ),
                }
                self.was_standby = true;
                standing_by(true);
            }
            let pause = Duration::from_millis(if tries < QUICK_TRIES { 50 } else { 500 });
            tokio::time::sleep(pause).await;
        }

        self.former = Some(Backend::of(&connection).await?);
        self.was_standby = false;
        standing_by(false);
        Ok(connection)
    }
}

#[derive(Clone, Copy)]
pub enum Lock<'a> {
    Leader,
    Member(&'a str),
}

impl Lock<'_> {
    /// Also true if the session has it already.
    pub async fn try_on(self, connection: &Connection) -> Result<bool> {
        let row = match self {
            Self::Leader => {
                connection
                    .query_one("SELECT pg_try_advisory_lock($1, $2)", &[&LOCK_SPACE, &LEADER_LOCK])
                    .await?
            }
            Self::Member(name) => {
                let query = "SELECT pg_try_advisory_lock($1, hashtext($2))";
                connection.query_one(query, &[&MEMBER_LOCK_SPACE, &name]).await?
            }
        };
        Ok(row.get(0))
    }
}

/// Fails as soon as the lock is lost. An empty statement is harmless inside any transaction.
pub async fn keep_alive(connection: Arc<Connection>) -> Result<()> {
    loop {
        connection.batch_execute("").await?;
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
