//! How the rest of the daemon waits for the follower, and hands it work.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use deadpool_postgres::{ClientWrapper, Pool};
use tokio::sync::{Notify, mpsc, oneshot, watch};

use super::commits::RecentCommits;
use super::snapshot::Snapshot;
use crate::error::{Error, Kind, Result};
use crate::ids::Oid;
use crate::index::{PendingScan, Rebuilt, ScannedRows};
use crate::ledger::log_position;
use crate::stamp::Moment;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Progress {
    /// Every commit before this is readable in the index.
    pub position: Moment,
    /// No followed table has been written between this and `position`.
    pub last_write: Moment,
    /// The same, leaving out p2e2's own erasures.
    pub last_application_write: Moment,
    /// `position`, as far as it is on disk.
    pub flushed: u64,
    /// The newest model for which the index is complete; 0 while it is loading or resyncing.
    pub generation: u64,
    /// As in the index's `Meta`.
    pub imprecise_until: Option<Moment>,
    /// The source is connected.
    pub is_following: bool,
    /// Why Debezium must be upgraded.
    pub outdated_source: Option<String>,
    /// Why the index cannot be shown to have caught up.
    pub waiting_for: Option<String>,
    /// Why the last change that could not be used was passed over.
    pub last_unreadable: Option<String>,
    /// What is wrong with the source now.
    pub problems: Vec<String>,
}

/// A scan that a table is owed.
#[derive(Clone, PartialEq)]
pub(super) struct TableScan {
    pub table: Oid,
    pub scan: PendingScan,
}

pub(super) enum Command {
    /// From that scan, or else from the first load.
    Rows(ScannedRows, Option<PendingScan>),
    ScanEnded(TableScan),
    Rebuilt(Vec<Rebuilt>, oneshot::Sender<()>),
    AcceptImprecision,
    Backup(PathBuf, oneshot::Sender<Result<()>>),
}

/// A barrier that is in the log, and that the index may not have reached.
pub(super) struct CommittedBarrier {
    pub position: u64,
    snapshot: Snapshot,
}

/// A barrier that the index has caught up with.
#[derive(Clone)]
pub struct Barrier {
    pub position: Moment,
    /// Taken just before it, so all that had committed then is in the index.
    pub snapshot: Snapshot,
    /// The index is complete for this model.
    pub generation: u64,
    /// It was a transaction, and not merely the end of the log.
    has_committed: bool,
}

impl Barrier {
    pub fn has_others_ended_by(&self, now: &Snapshot) -> bool {
        now.ended_since(&self.snapshot) > i64::from(self.has_committed)
    }
}

/// How long the server gets to say that it has nothing more to send.
const PATIENCE_WITHOUT_MARKER: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct Handle {
    pub(super) pool: Pool,
    pub(super) is_fed_by_debezium: bool,
    pub(super) progress: watch::Sender<Progress>,
    pub(super) commands: mpsc::Sender<Command>,
    /// The furthest position that someone is waiting for.
    pub(super) wanted: watch::Sender<u64>,
    pub commits: Arc<RecentCommits>,
    /// Signalled when a request may have been filed.
    pub filed: Arc<Notify>,
    /// The same, for requests that the daemon learns of from the log.
    pub filed_in_sql: Arc<Notify>,
}

pub fn stopped<T>(_: T) -> Error {
    Kind::Unavailable.error("the daemon is reconnecting")
}

/// Commits a barrier: a marker, after which the source must deliver every earlier commit.
pub(super) async fn commit_barrier(client: &ClientWrapper) -> Result<CommittedBarrier> {
    // The log is sent only once flushed, and need not wait for a standby.
    let emit = format!(
        "SELECT {}, {}, set_config('synchronous_commit', 'local', true),
                (pg_logical_emit_message(true, 'p2e2.barrier', '') - '0/0')::int8 AS position",
        Snapshot::OF_OTHERS,
        Snapshot::OWN
    );
    let row = client.query_one(&client.prepare_cached(&emit).await?, &[]).await?;
    let position = row.get::<_, i64>("position").cast_unsigned();
    Ok(CommittedBarrier { position, snapshot: Snapshot::read(&row) })
}

impl Handle {
    pub fn progress(&self) -> Progress {
        self.progress.borrow().clone()
    }

    /// Waits until the index holds every write committed so far, under that model or a newer one.
    pub async fn catch_up(&self, generation: u64) -> Result<Barrier> {
        if !self.is_fed_by_debezium
            && let Some(barrier) = self.reach_end_of_log(generation).await?
        {
            return Ok(barrier);
        }
        let CommittedBarrier { position, snapshot } =
            commit_barrier(&*self.pool.get().await?).await?;
        let epoch = self.reach(position, generation).await?;
        Ok(Barrier {
            position: Moment::new(epoch, position),
            snapshot,
            generation,
            has_committed: true,
        })
    }

    /// The server sends the log once it is flushed, and says when it has sent all. So if nothing is
    /// unflushed, no marker is needed.
    async fn reach_end_of_log(&self, generation: u64) -> Result<Option<Barrier>> {
        let select = format!(
            "SELECT {}, NULL::int8 AS own, (pg_current_wal_insert_lsn() - '0/0')::int8 AS end,
                    (pg_current_wal_flush_lsn() - '0/0')::int8 AS flushed",
            Snapshot::OF_OTHERS
        );
        let client = self.pool.get().await?;
        let row = client.query_one(&client.prepare_cached(&select).await?, &[]).await?;
        drop(client);
        let end = row.get::<_, i64>("end").cast_unsigned();
        if row.get::<_, i64>("flushed").cast_unsigned() < end {
            return Ok(None);
        }
        let reaching = tokio::time::timeout(PATIENCE_WITHOUT_MARKER, self.reach(end, generation));
        let Ok(epoch) = reaching.await else { return Ok(None) };
        // The next record starts at the end, and can be a commit.
        let position = Moment::new(epoch?, end - 1);
        Ok(Some(Barrier {
            position,
            snapshot: Snapshot::read(&row),
            generation,
            has_committed: false,
        }))
    }

    /// A moment that lies after the stamp of every commit so far, and before that of every later one.
    pub async fn now(&self) -> Result<Moment> {
        self.now_on(&*self.pool.get().await?).await
    }

    /// The same on a connection that is in no transaction.
    pub async fn now_on(&self, client: &ClientWrapper) -> Result<Moment> {
        // Debezium stamps a change with the commit before its own, so there must be one.
        let position = if self.is_fed_by_debezium {
            commit_barrier(client).await?.position
        } else {
            // The next record starts at the end of the log, and can be a commit.
            log_position(client).await? - 1
        };
        Ok(Moment::new(self.progress.borrow().position.epoch, position))
    }

    /// Waits for a position, and returns its epoch.
    pub(super) async fn reach(&self, position: u64, generation: u64) -> Result<u32> {
        self.wanted.send_if_modified(|wanted| {
            let is_further = position > *wanted;
            if is_further {
                *wanted = position;
            }
            is_further
        });
        let mut progress = self.progress.subscribe();
        let reached = progress.wait_for(|progress| {
            progress.position.position >= position && progress.generation >= generation
        });
        tokio::select! {
            reached = reached => Ok(reached.map_err(stopped)?.position.epoch),
            () = self.commands.closed() => Err(stopped(())),
        }
    }

    /// Notes these rebuilds in the index, and returns once they are readable there.
    pub async fn mark_rebuilt(&self, rebuilt: Vec<Rebuilt>) -> Result<()> {
        if rebuilt.is_empty() {
            return Ok(());
        }
        let (done, answer) = oneshot::channel();
        self.commands.send(Command::Rebuilt(rebuilt, done)).await.map_err(stopped)?;
        answer.await.map_err(stopped)
    }

    /// No other member knows better what this one has had in doubt.
    pub async fn accept_imprecision(&self) -> Result<()> {
        self.commands.send(Command::AcceptImprecision).await.map_err(stopped)
    }

    /// Writes the index to `file`, as it stands between two transactions.
    pub async fn back_up(&self, file: PathBuf) -> Result<()> {
        let (done, answer) = oneshot::channel();
        self.commands.send(Command::Backup(file, done)).await.map_err(stopped)?;
        answer.await.map_err(stopped)?
    }
}
