//! Keeps the index in step with the database.
//!
//! One thread owns the index's writer. It takes changes from the log or from Kafka, and between
//! transactions also rows from scans and notes from the executor. The source is acknowledged only
//! up to what has been flushed, so after a crash the rest is delivered again.

mod commits;
mod copy;
#[cfg(feature = "kafka")]
pub mod debezium;
mod handle;
mod log;
pub mod managed;
pub mod publication;
mod removals;
pub mod server;
pub mod snapshot;
pub mod standby;
mod timers;
mod whereabouts;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use deadpool_postgres::Pool;
pub use handle::{Barrier, Handle, stopped};
use handle::{Command, TableScan};
pub use log::{OWN_TRANSACTION, REBUILT};
use timers::Timers;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use crate::catalog::{Catalog, Model, Table};
use crate::config::Config;
use crate::error::{Kind, Result, file_error};
use crate::former::Memory;
use crate::ids::Oid;
use crate::index::{Index, LEFT_PUBLICATION, PendingScan, Since, Writer};
use crate::instantiate::Cache;
use crate::ledger::{self, Installation};
use crate::metrics::Metrics;
use crate::stamp::Moment;
use crate::{failpoint, time};

/// What the follower shares with the rest of the daemon.
#[derive(Clone)]
pub struct Services {
    pub pool: Pool,
    pub catalog: Arc<Catalog>,
    pub index: Arc<Index>,
    pub cache: Arc<Cache>,
    pub memory: Arc<Memory>,
    pub metrics: Arc<Metrics>,
    /// The name of p2e2's publication and Kafka group.
    pub name: String,
    /// The same, unless this daemon is a member and so has a slot of its own.
    pub slot: String,
    /// If not, it is a warm standby, and changes nothing but its own index.
    pub leads: bool,
}

impl Services {
    /// A reload can change it between two calls.
    pub fn config(&self) -> Arc<Config> {
        self.catalog.config()
    }
}

pub struct Follower {
    services: Services,
    handle: Handle,
    commands: mpsc::Receiver<Command>,
    models: watch::Receiver<Arc<Model>>,
    model: Arc<Model>,
    writer: Writer,
    installation: Installation,
    scanner: JoinSet<Result<()>>,
    scanning: Vec<TableScan>,
    /// The commit times of the transactions that are not yet published, for the metrics.
    commit_times: Vec<time::Millis>,
    /// The log's transactions since the last publishing. Debezium's have a time and no id, so
    /// the two lists do not line up.
    commit_xids: Vec<u32>,
    changes_at_last_pulse: u64,
    /// As of the last pulse.
    commits_wait_for_standby: bool,
}

/// Something to do between transactions.
enum Chore {
    Command(Box<Command>),
    NewModel,
}

/// What a new model or a gap has put in doubt, the least first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum NewDoubts {
    None,
    /// Members that follow closely come to the same stamps.
    OfColumns,
    /// Whole rows, or which value is whose copy. That depends on what each has happened to see.
    OfRows,
}

impl Follower {
    /// `barrier_pool` is for barriers alone, so that nobody who holds a connection waits for another.
    pub fn new(
        services: Services,
        installation: Installation,
        barrier_pool: Pool,
    ) -> Result<(Self, Handle)> {
        let (sender, commands) = mpsc::channel(4);
        let handle = Handle {
            pool: barrier_pool,
            is_fed_by_debezium: services.config().debezium().is_some(),
            progress: watch::Sender::default(),
            commands: sender,
            wanted: watch::Sender::default(),
            commits: Arc::default(),
            filed: Arc::default(),
            filed_in_sql: Arc::default(),
        };
        let mut writer = Writer::new(services.index.clone())?;
        // The leader has them from its own plans.
        writer.notes_erased = !services.leads;
        let follower = Self {
            handle: handle.clone(),
            commands,
            models: services.catalog.subscribe(),
            model: services.catalog.model(),
            writer,
            installation,
            scanner: JoinSet::new(),
            scanning: Vec::new(),
            commit_times: Vec::new(),
            commit_xids: Vec::new(),
            changes_at_last_pulse: 0,
            commits_wait_for_standby: true,
            services,
        };
        Ok((follower, handle))
    }

    /// Follows until `stop` resolves or something fails. It blocks, so it needs its own thread.
    pub async fn run(mut self, stop: impl Future) -> Result<()> {
        let follow = async {
            match self.services.config().debezium() {
                None => self.follow_log().await,
                #[cfg(feature = "kafka")]
                Some(kafka) => self.follow_debezium(&kafka.clone()).await,
                #[cfg(not(feature = "kafka"))]
                Some(_) => unreachable!("the configuration refuses [kafka] in this build"),
            }
        };
        tokio::select! {
            failed = follow => failed,
            // What was not published is delivered again.
            _ = stop => self.services.index.flush(),
        }
    }

    /// Makes the changes so far readable, once what the application removed is on record.
    async fn publish(&mut self) -> Result<()> {
        let removals = self.writer.take_removals();
        let xids = std::mem::take(&mut self.commit_xids);
        // Plans, removals and expiries look in the database, and must find these commits. p2e2's
        // own have ended before it plans again.
        let has_applications_commit = self.writer.last_application_write
            > self.handle.progress.borrow().last_application_write;
        if self.writer.has_unpublished()
            && !xids.is_empty()
            && (has_applications_commit
                || self.commits_wait_for_standby
                || !removals.is_empty()
                || self.model.followed().any(Table::has_expiry))
        {
            server::wait_until_visible(&*self.services.pool.get().await?, &xids).await?;
        }
        if let Some(last) = removals.last().filter(|_| !self.services.leads) {
            self.wait_for_leader(last.change.commit).await?;
        } else if let Some(last) = removals.last() {
            let commit = last.change.commit;
            if self.writer.is_applying(commit) {
                tracing::warn!(
                    "the application's removals in one transaction are evaluated in pieces, so a rule that joins rows of two pieces is missed; delete in smaller transactions"
                );
            }
            failpoint::hit("before-removals-filed")?;
            patiently(|| removals::file(&self.services, &removals)).await?;
            failpoint::hit("after-removals-filed")?;
            self.handle.filed.notify_one();
        }
        if self.writer.has_unpublished() {
            self.writer.publish()?;
            failpoint::hit("after-publish")?;
        }
        let keep = self.services.config().state.remember_erased;
        let erased = self.writer.take_erased();
        if keep.millis() > 0 {
            self.services.index.remember_erased(&erased, keep.after(time::now()))?;
        }
        self.services.cache.invalidate(&self.writer.take_touched());
        let now = time::now();
        for committed in self.commit_times.drain(..) {
            self.services.metrics.index_delay.observe((now - committed).max(0) as f64 / 1000.0);
        }
        let position = self.writer.moment(self.writer.checkpoint.position);
        self.handle.progress.send_if_modified(|progress| {
            progress.last_write = self.writer.last_write;
            progress.last_application_write = self.writer.last_application_write;
            let has_moved = progress.position != position;
            progress.position = position;
            has_moved
        });
        Ok(())
    }

    /// Makes the checkpoint durable, and returns its position.
    async fn flush(&mut self) -> Result<u64> {
        self.publish().await?;
        let position = self.writer.checkpoint.position;
        let changes = self.services.metrics.changes.get();
        let has_new_changes = changes != self.changes_at_last_pulse;
        if position == self.handle.progress.borrow().flushed && !has_new_changes {
            return Ok(position);
        }
        if has_new_changes || self.writer.checkpoint.pulse == 0 {
            let pulse = patiently(|| next_pulse(&self.services.pool)).await?;
            self.writer.checkpoint.pulse = pulse.count;
            self.commits_wait_for_standby = pulse.has_synchronous_standby;
            self.changes_at_last_pulse = changes;
        }
        self.writer.publish()?;
        failpoint::hit("before-flush")?;
        self.services.index.flush()?;
        failpoint::hit("before-acknowledge")?;
        self.handle.progress.send_modify(|progress| progress.flushed = position);
        Ok(position)
    }

    /// Waits for a chore. Safe to cancel.
    async fn next_chore(&mut self) -> Result<Chore> {
        loop {
            tokio::select! {
                Some(command) = self.commands.recv() => return Ok(Chore::Command(Box::new(command))),
                Ok(()) = self.models.changed() => return Ok(Chore::NewModel),
                Some(ended) = self.scanner.join_next() => match ended {
                    // The scan starts again under the model that has replaced its own.
                    Ok(Err(error)) if error.kind == Kind::SchemaChanged => return Ok(Chore::NewModel),
                    Ok(result) => result?,
                    Err(_) => return Err(Kind::Failed.error("the scan panicked")),
                },
            }
        }
    }

    async fn do_chore(&mut self, chore: Chore) -> Result<()> {
        self.publish().await?;
        match chore {
            Chore::NewModel => self.reconcile(None).await,
            Chore::Command(command) => self.obey(*command).await,
        }
    }

    /// Whatever comes from a scan that a newer one has replaced is dropped.
    async fn obey(&mut self, command: Command) -> Result<()> {
        match command {
            Command::Rows(rows, scan) => {
                if let Some(scan) = scan
                    && self.is_pending(rows.table(), &scan)
                {
                    self.writer.take_in(&rows, &scan)?;
                }
            }
            Command::ScanEnded(TableScan { table, scan }) => {
                if self.is_pending(table, &scan) {
                    let is_shuffled = self.writer.meta.tables[&table].has_shuffled_keys;
                    if self.services.leads {
                        patiently(|| {
                            whereabouts::update(
                                &self.services,
                                &self.model,
                                table,
                                &scan,
                                is_shuffled,
                            )
                        })
                        .await?;
                    } else {
                        self.wait_for_leader(scan.until).await?;
                    }
                    self.writer.finish_scan(table, &scan)?;
                    self.writer.forget_unnamed_tables(&self.model)?;
                    self.announce_generation();
                }
            }
            Command::Rebuilt(cells, done) => {
                for rebuilt in &cells {
                    self.writer.mark_rebuilt(rebuilt)?;
                }
                self.writer.publish()?;
                let _ = done.send(());
            }
            Command::AcceptImprecision => {
                self.writer.meta.imprecise_until = None;
                self.writer.publish()?;
                self.announce_generation();
            }
            Command::Backup(path, done) => {
                self.writer.publish()?;
                let _ = done.send(self.back_up(&path));
            }
        }
        Ok(())
    }

    fn back_up(&self, path: &Path) -> Result<()> {
        let file = std::fs::File::create(path).map_err(file_error(path))?;
        self.services.index.export(std::io::BufWriter::new(file))
    }

    fn pending_scans(&self) -> Vec<TableScan> {
        let mut scans = Vec::new();
        for table in self.model.followed() {
            if let Some(state) = self.writer.meta.tables.get(&table.oid)
                && let Some(scan) = &state.scan
            {
                scans.push(TableScan { table: table.oid, scan: scan.clone() });
            }
        }
        scans
    }

    fn is_pending(&self, table: Oid, scan: &PendingScan) -> bool {
        self.pending_scans().iter().any(|pending| pending.table == table && pending.scan == *scan)
    }

    fn announce_generation(&self) {
        let is_complete = self.pending_scans().iter().all(|pending| pending.scan.tidying);
        self.handle.progress.send_modify(|progress| {
            progress.generation = if is_complete { self.model.generation } else { 0 };
            progress.imprecise_until = self.writer.meta.imprecise_until;
        });
    }

    /// Brings the publication and the index in line with the newest model, and starts the scans
    /// that this, or a `gap` in the stream, calls for.
    async fn reconcile(&mut self, gap: Option<Since>) -> Result<()> {
        // What was taken in under the old model is published under it.
        self.publish().await?;
        self.model = self.models.borrow_and_update().clone();

        // From here on, the stream carries every write to a followed table.
        let mut client = self.services.pool.get().await?;
        let is_late = self.is_behind_another(&client).await?;
        let memberships = self.memberships(&client).await?;

        // But a transaction that wrote before the table was published commits unseen.
        for table in self.model.followed() {
            let state = self.writer.meta.tables.get(&table.oid);
            if state.is_none_or(|state| !state.is_member(&memberships[&table.oid])) {
                copy::wait_for_writers(&client, table).await?;
            }
        }

        // So all that was missed lies before this barrier, which is where the doubts end.
        let barrier = handle::commit_barrier(&client).await?;
        let now = self.writer.moment(barrier.position);
        let doubts = self.reconcile_tables(&memberships, gap, now);
        let is_standby = !self.services.leads;
        if doubts > NewDoubts::None && is_late || doubts == NewDoubts::OfRows && is_standby {
            self.note_imprecision(now);
        }
        // Debezium does not show whose transaction a change is.
        if self.services.config().debezium().is_none() {
            self.writer.last_application_write = now;
            self.handle.commits.start(now);
        }

        // The doubts are stored, and in the layouts, before another change is stamped.
        self.writer.adopt(&self.model)?;

        // The functions in the `p2e2` schema must go by the same model.
        if self.services.leads {
            ledger::publish_settings(&mut client, &self.services.config(), &self.model).await?;
        }

        // Requests wait for the scans, which end the doubts.
        self.start_scans();
        Ok(())
    }

    /// Records what is in doubt about each named table until `now`.
    fn reconcile_tables(
        &mut self,
        memberships: &BTreeMap<Oid, String>,
        gap: Option<Since>,
        now: Moment,
    ) -> NewDoubts {
        let mut doubts = if gap.is_some() { NewDoubts::OfRows } else { NewDoubts::None };
        for table in self.model.tables.iter().filter(|table| table.named) {
            let state = self.writer.meta.state_of(table, now);
            if !table.followed {
                state.mark_unfollowed();
            } else if let Some(event) = state.reconcile(table, &memberships[&table.oid], now) {
                tracing::warn!("reading {} again, because {event}", table.display);
                if event == LEFT_PUBLICATION {
                    self.services.metrics.gaps.inc();
                }
                let has_heritage = state.scan.as_ref().is_some_and(|scan| scan.heritage.is_some());
                let is_whole = state.is_all_in_doubt() || has_heritage;
                // The leader knows no more of a table that it does not follow.
                if memberships[&table.oid] != publication::UNPUBLISHED {
                    doubts =
                        doubts.max(if is_whole { NewDoubts::OfRows } else { NewDoubts::OfColumns });
                }
            }
            if let Some(since) = gap {
                state.record_gap(since, now);
            }
        }
        doubts
    }

    async fn adopt_any_ddl(&mut self) -> Result<()> {
        let refresh =
            || async { self.services.catalog.refresh(&*self.services.pool.get().await?).await };
        if patiently(refresh).await?.generation > self.model.generation {
            self.reconcile(None).await?;
        }
        Ok(())
    }

    /// Starts the pending scans, unless just these are under way.
    fn start_scans(&mut self) {
        let scans = self.pending_scans();
        if self.scanner.is_empty() || !scans.iter().all(|scan| self.scanning.contains(scan)) {
            self.scanning.clone_from(&scans);
            self.scanner = JoinSet::new();
            let first_start_xid = self.writer.meta.first_start_xid;
            self.scanner.spawn(copy::rescan(
                self.services.clone(),
                self.handle.clone(),
                self.model.clone(),
                scans,
                first_start_xid,
            ));
        }
        self.announce_generation();
    }

    /// Says loudly that writes may have been missed.
    fn report_gap(&self, cause: &str) {
        tracing::error!(
            "gap in the stream: {cause}. Reading the tables again; cells found changed get wider stamps, and erasing them may take more"
        );
        self.services.metrics.gaps.inc();
    }
}

struct Pulse {
    count: i64,
    has_synchronous_standby: bool,
}

/// Raises the count in `p2e2.meta`.
async fn next_pulse(pool: &Pool) -> Result<Pulse> {
    // Only a count that the database cannot lose in a crash may be held against it.
    let beat = "UPDATE p2e2.meta SET pulse = pulse + 1
                RETURNING pulse, current_setting('synchronous_standby_names') <> '' AS has_standby, set_config('synchronous_commit', 'local', true)";
    let row = pool.get().await?.query_typed_one(beat, &[]).await?;
    Ok(Pulse { count: row.get("pulse"), has_synchronous_standby: row.get("has_standby") })
}

/// Tries again for as long as another transaction's lock is in the way.
pub async fn patiently<T, F: Future<Output = Result<T>>>(
    mut attempt: impl FnMut() -> F,
) -> Result<T> {
    loop {
        match attempt().await {
            Err(error) if error.kind == Kind::Contention => {
                tokio::time::sleep(Duration::from_millis(200)).await
            }
            result => return result,
        }
    }
}
