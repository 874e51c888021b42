//! The daemon works in terms.
//!
//! A term takes the leader's lock on a connection of its own, opens the index and starts the tasks;
//! it ends when any of them fails, and the next begins afresh. Erasures commit on that same
//! connection, so a daemon that has lost the lock can commit nothing. A member that does not get the
//! lock has a term as a warm standby, which it ends to take over or to copy a better index.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::task::JoinSet;

use super::joining::{self, Seat};
use super::leader::{self, Leadership};
use super::{
    Daemon, approvals, executor, forgetting, holds, keeper, live, members, purger, residue,
    stragglers, watcher,
};
use crate::erase::Engine;
use crate::error::{Error, Kind, Result};
use crate::follow::server::ServerState;
use crate::follow::{Follower, Services, standby};
use crate::index::{self, Fingerprinter, Index};
use crate::ledger::{self, Installation};

/// Each of the daemon's own tasks can hold a connection while it waits for the index.
const OWN_POOL_SIZE: usize = 12;

/// What a term works with.
struct Term {
    /// The connection that holds the leader's lock, or on a warm standby waits for it.
    leader: Arc<leader::Connection>,
    engine: Arc<Engine>,
    follower: Follower,
}

impl Daemon {
    /// Runs until `stop` turns true. Only a failure to start at all ends it sooner.
    pub async fn run(self: &Arc<Self>, stop: watch::Receiver<bool>) -> Result<()> {
        let result = self.run_terms(stop).await;
        if self.memory.has_stragglers() {
            tracing::warn!(
                "stopping while transactions are open that were open during an erasure; a copy that one commits now is not followed up"
            );
        }
        result
    }

    async fn run_terms(self: &Arc<Self>, stop: watch::Receiver<bool>) -> Result<()> {
        let had_index = index::has_index(&self.config().state.dir);
        let mut leadership = Leadership::default();
        let mut has_worked = false;
        let mut pause = Duration::ZERO;
        loop {
            let started = Instant::now();
            let error = match self.term(&mut leadership, &mut has_worked, stop.clone()).await {
                Ok(()) if leadership.kept.is_some() => continue,
                Ok(()) => return Ok(()),
                Err(error) => error,
            };
            leadership.kept = None;
            self.is_between_terms.send_replace(false);
            // On a very first start, a database that cannot be reached is likely a mistake.
            let may_wait = had_index || leadership.has_connected();
            if !has_worked && (error.kind == Kind::Config || !may_wait) {
                return Err(error);
            }
            if started.elapsed() > Duration::from_secs(30) {
                pause = Duration::ZERO;
            }
            pause = (pause * 2).clamp(Duration::from_millis(100), Duration::from_secs(2));
            let last_failure = self.notes().failure.replace(error.to_string());
            if last_failure.as_ref() != Some(&error.message) {
                tracing::error!("{error}; trying again");
            }
            if tokio::time::timeout(pause, stopped(stop.clone())).await.is_ok() {
                return Ok(());
            }
        }
    }

    async fn term(
        self: &Arc<Self>,
        leadership: &mut Leadership,
        has_worked: &mut bool,
        stop: watch::Receiver<bool>,
    ) -> Result<()> {
        let Term { leader, engine, follower } = tokio::select! {
            begun = self.begin(leadership, *has_worked) => begun?,
            () = stopped(stop.clone()) => {
                leadership.kept = None;
                return Ok(());
            }
        };
        let (end_follower, ending) = tokio::sync::oneshot::channel::<()>();
        let runtime = tokio::runtime::Handle::current();
        let mut tasks = JoinSet::new();
        tasks.spawn_blocking(move || runtime.block_on(follower.run(ending)));
        tasks.spawn(leader::keep_alive(leader.clone()));
        self.start_tasks(&engine, &leader, &mut tasks);
        let leads = engine.services.leads;
        self.engine.send_replace(Some(engine.clone()));
        self.is_between_terms.send_replace(false);
        self.metrics.leader.set(i64::from(leads));

        let mut result = tokio::select! {
            Some(ended) = tasks.join_next() => ended.unwrap_or_else(|_| Err(Kind::Failed.error("a task panicked"))),
            () = stopped(stop) => Ok(()),
            // Its next term starts from its own checkpoint, as after a restart.
            stood_by = self.stand_by(&engine, &leader), if !leads => stood_by.map(|()| {
                self.is_between_terms.send_replace(true);
                leadership.kept = Some(leader.clone());
            }),
        };
        *has_worked |= engine.stream.progress().is_following;
        self.engine.send_replace(None);
        self.metrics.leader.set(0);
        drop(end_follower);
        tasks.abort_all();
        while let Some(ended) = tasks.join_next().await {
            // The others may only have noticed that the follower stopped; its own error says why.
            if let Ok(Err(cause)) = ended
                && let Err(error) = &mut result
                && *error == crate::follow::stopped(())
            {
                *error = cause;
            }
        }
        result
    }

    fn start_tasks(
        self: &Arc<Self>,
        engine: &Arc<Engine>,
        leader: &Arc<leader::Connection>,
        tasks: &mut JoinSet<Result<()>>,
    ) {
        tasks.spawn(watcher::run(self.clone(), engine.clone()));
        tasks.spawn(live::run(self.clone(), engine.clone()));
        tasks.spawn(residue::watch_log(self.clone(), engine.clone()));
        tasks.spawn(forgetting::run(self.clone(), engine.clone()));
        if let Some(name) = self.config().state.member.clone() {
            tasks.spawn(members::report(self.clone(), engine.clone(), name));
        }
        if !engine.services.leads {
            return;
        }
        if self.config().state.member.is_some() {
            tasks.spawn(self.clone().give_way(engine.clone()));
        }
        tasks.spawn(executor::run(self.clone(), engine.clone(), leader.clone()));
        tasks.spawn(stragglers::note_endings(engine.clone()));
        tasks.spawn(stragglers::follow_up(engine.clone()));
        tasks.spawn(keeper::capture(engine.clone()));
        tasks.spawn(keeper::note(engine.clone()));
        tasks.spawn(holds::note_gained_rows(engine.clone()));
        tasks.spawn(approvals::ask_early(self.clone(), engine.clone()));
        tasks.spawn(purger::run(self.clone(), engine.clone()));
        #[cfg(feature = "kafka")]
        super::kafka::start(self, engine, tasks);
    }

    /// Checks the database, waits for the lock, and opens the index.
    async fn begin(&self, leadership: &mut Leadership, has_worked: bool) -> Result<Term> {
        let config = &self.config();
        let info = config.database.connection()?;
        let pool = info.pool(config.database.limits, OWN_POOL_SIZE)?;
        let mut client = pool.get().await.map_err(|error| {
            Error::from(error).context(format!("connecting to {}", info.describe()))
        })?;
        let server = ServerState::read(&client).await?;
        if let Some(obstacle) = server.obstacles(config).into_iter().next() {
            return Err(obstacle);
        }
        let model = self.catalog.recompile(&client).await?;
        if !has_worked {
            model.require_sound()?;
        }
        // A schema that this release cannot use fails here, and not only after a wait for the lock.
        Installation::find(&client).await?;
        let standing_by = |is_standby| self.notes().is_standby = is_standby;
        let (leader, Seat { mut index, leads }) = match &config.state.member {
            Some(name) => {
                let was_standby = leadership.kept.is_some();
                let locks = leadership.acquire_name(&pool, name, standing_by).await?;
                let seat = Box::pin(self.take_seat(&client, &locks, name, was_standby)).await?;
                (locks, seat)
            }
            None => {
                let leader = leadership.acquire(&pool, standing_by).await?;
                (Arc::new(leader), Seat { index: self.open_index().await?, leads: true })
            }
        };

        let installation = Installation::find(&client).await?;
        self.require_own_index(&index, installation.as_ref(), &server)?;
        let installation = Installation::ensure(&client, &pool, installation).await?;
        index.fingerprinter = Fingerprinter::new(installation.fingerprint_key);
        if let Some(name) = &config.state.member {
            self.register(&client, name, &index, &installation).await?;
            self.notes().member_token = Some(joining::member_token(&installation));
        } else if installation.slot_name == Some(server.own_slot(config)) {
            standby::inherit_slot(&client, &server.own_slot(config), &index, &installation).await?;
        }
        let model = self.catalog.refresh(&client).await?;
        if leads {
            crate::failpoint::hit("before-leading")?;
            ledger::publish_settings(&mut client, &self.config(), &model).await?;
        }

        let services = Services {
            catalog: self.catalog.clone(),
            index: Arc::new(index),
            cache: Arc::default(),
            memory: self.memory.clone(),
            metrics: self.metrics.clone(),
            name: server.own_name(config),
            slot: server.own_slot(config),
            leads,
            pool,
        };
        let (follower, stream) =
            Follower::new(services.clone(), installation, info.pool(config.database.limits, 2)?)?;
        let readers = info.pool(config.database.limits, 4)?;
        let leader_process = leader.query_one("SELECT pg_backend_pid()", &[]).await?.get(0);
        let rehearsing = tokio::sync::Mutex::default();
        let engine = Arc::new(Engine {
            services,
            stream,
            readers,
            leader_process,
            rehearsing,
            compacting: tokio::sync::Mutex::default(),
            remembering: Arc::default(),
        });
        Ok(Term { leader, engine, follower })
    }

    /// Refuses an index that another installation wrote, unless that was in this very database.
    pub(super) fn require_own_index(
        &self,
        index: &Index,
        installation: Option<&Installation>,
        server: &ServerState,
    ) -> Result<()> {
        let meta = index.meta()?;
        let is_same_place = meta.server.system == server.identity.system
            && meta.server.database == server.identity.database;
        let is_own = meta.installation.is_nil()
            || installation.is_some_and(|found| found.id == meta.installation);
        if is_own || is_same_place {
            return Ok(());
        }
        Err(Kind::Config.error(format!(
            "the state folder {} belongs to another database ({}); give this one its own [state] dir",
            self.config().state.dir.display(),
            meta.server.database
        )))
    }

    /// sled lets go of its files only a moment after the last term's index is dropped.
    pub(super) async fn open_index(&self) -> Result<Index> {
        let state = &self.config().state;
        let watch = |migrated: index::MigrationProgress| {
            self.metrics.scan_rows.set(migrated.rows.cast_signed());
            self.metrics.scan_progress.set(migrated.share);
        };
        let open = || {
            tokio::task::block_in_place(|| {
                Index::open_watched(&state.dir, state.cache_bytes, &watch)
            })
        };
        for _ in 0..20 {
            match open() {
                Err(error) if error.is_passing() => {
                    tokio::time::sleep(Duration::from_millis(50)).await
                }
                opened => return opened,
            }
        }
        open()
    }
}

async fn stopped(mut stop: watch::Receiver<bool>) {
    let _ = stop.wait_for(|stop| *stop).await;
}
