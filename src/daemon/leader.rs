//! One writer for each database: whoever holds a session-level advisory lock.

use std::sync::Arc;
use std::time::Duration;

use deadpool_postgres::{Object, Pool};

use crate::error::Result;
use crate::ledger::{LEADER_LOCK, LOCK_SPACE};

pub type Connection = deadpool_postgres::ClientWrapper;

/// How long a standby holds back after the server has been away. The former leader has the index,
/// so it should be the one to come back.
const HEAD_START: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Leadership {
    /// The process id and start of the session that last held the lock for this daemon.
    former: Option<(i32, jiff::Timestamp)>,
    was_standby: bool,
}

impl Leadership {
    pub fn has_connected(&self) -> bool {
        self.former.is_some() || self.was_standby
    }

    /// Waits for the lock, and tells `standing_by` when it starts and stops waiting.
    pub async fn acquire(&mut self, pool: &Pool, standing_by: impl Fn(bool)) -> Result<Connection> {
        if self.was_standby {
            tokio::time::sleep(HEAD_START).await;
        }
        let connection = Object::take(pool.get().await?);
        // A daemon that freezes or vanishes loses its locks, and the rows that it has locked.
        connection
            .batch_execute(
                "SET idle_session_timeout = '15s'; SET idle_in_transaction_session_timeout = '15s'",
            )
            .await?;
        // Not every platform has this, and without it a statement merely runs to its limit.
        let _ = connection.batch_execute("SET client_connection_check_interval = '1s'").await;
        if let Some((process, start)) = self.former {
            let end = "SELECT pg_terminate_backend(pid, 1000) FROM pg_stat_activity WHERE (pid, backend_start) = ($1, $2)";
            connection.execute(end, &[&process, &start]).await?;
        }
        let mut tries = 0;
        while !connection
            .query_one("SELECT pg_try_advisory_lock($1, $2)", &[&LOCK_SPACE, &LEADER_LOCK])
            .await?
            .get::<_, bool>(0)
        {
            // A daemon that has just been restarted may meet its own dying session.
            tries += 1;
            if tries == 5 {
                tracing::warn!("another p2e2 daemon leads on this database; standing by");
                self.was_standby = true;
                standing_by(true);
            }
            tokio::time::sleep(Duration::from_millis(if tries < 5 { 50 } else { 500 })).await;
        }
        let session = connection
            .query_one(
                "SELECT pid, backend_start FROM pg_stat_activity WHERE pid = pg_backend_pid()",
                &[],
            )
            .await?;
        (self.former, self.was_standby) = (Some((session.get(0), session.get(1))), false);
        standing_by(false);
        Ok(connection)
    }
}

/// Fails as soon as the lock is lost. An empty statement is harmless inside any transaction.
pub async fn keep_alive(connection: Arc<Connection>) -> Result<()> {
    loop {
        connection.batch_execute("").await?;
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
