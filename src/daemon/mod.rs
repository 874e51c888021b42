//! The running daemon.
//!
//! It works in terms. A term takes the leader's lock on a connection of its own, opens the index
//! and starts the tasks; it ends when any of them fails, and the next begins afresh. Erasures
//! commit on that same connection, so a daemon that has lost the lock can commit nothing. A member
//! that does not get the lock has a term as a warm standby, which ends when it does.

pub mod approvals;
mod counts;
mod executor;
mod expiries;
mod forgetting;
pub mod holds;
pub mod intake;
mod joining;
#[cfg(feature = "kafka")]
mod kafka;
mod keeper;
mod leader;
mod live;
pub mod members;
mod offers;
mod outlook;
mod purger;
pub mod reappearance;
mod rebuilds;
mod reloading;
mod residue;
mod rounds;
mod status;
mod stragglers;
mod timers;
pub mod verify;
mod waiting;
mod watcher;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use deadpool_postgres::Pool;
use joining::Seat;
use leader::Leadership;
pub use outlook::{Outlook, outlook};
pub use status::Status;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;

use crate::catalog::Catalog;
use crate::config::Config;
use crate::erase::Engine;
use crate::error::{Error, Kind, Result};
use crate::follow::server::ServerState;
use crate::follow::{Follower, Services};
use crate::former::Memory;
use crate::index::{self, Fingerprinter, Index};
use crate::ledger::members::Member;
use crate::ledger::{self, Installation};
use crate::metrics::Metrics;
use crate::purge::log::Log;

const POOL_SIZE: usize = 8;
/// Each of the daemon's own tasks can hold a connection while it waits for the index.
const OWN_POOL_SIZE: usize = 12;

pub struct Daemon {
    /// For people's calls. The daemon's own tasks have another, so that a flood cannot starve them.
    pub pool: Pool,
    pub catalog: Arc<Catalog>,
    pub metrics: Arc<Metrics>,
    /// Changes whenever a request may have ended.
    pub ended: watch::Sender<()>,
    pub purge_filed: Notify,
    engine: watch::Sender<Option<Arc<Engine>>>,
    memory: Arc<Memory>,
    offers: offers::Offers,
    notes: Mutex<Notes>,
}

/// What the tasks leave for `status`.
#[derive(Default)]
struct Notes {
    is_standby: bool,
    /// Why the last term ended, until another is ready.
    failure: Option<String>,
    /// Faults that last, by what they are about.
    problems: BTreeMap<String, String>,
    readings: status::Readings,
    live: live::Graphs,
    purge: residue::PurgeStatus,
    log: Option<Arc<Log>>,
    /// What a member waits for before it can follow.
    joining: Option<String>,
    listening: Option<members::Listening>,
    members: Vec<Member>,
    member_token: Option<String>,
}

/// What a term works with.
struct Term {
    /// The connection that holds the leader's lock, or on a warm standby waits for it.
    leader: Arc<leader::Connection>,
    engine: Arc<Engine>,
    follower: Follower,
}

impl Daemon {
    pub fn new(config: Config) -> Result<Arc<Self>> {
        #[cfg(feature = "kafka")]
        if let Some(kafka) = &config.kafka {
            kafka.client("").check()?;
        }
        index::prepare_folder(&config.state.dir)?;
        let config = Arc::new(config);
        Ok(Arc::new(Self {
            pool: config.database.connection()?.pool(config.database.limits, POOL_SIZE)?,
            catalog: Arc::new(Catalog::new(config.clone())),
            metrics: Arc::new(Metrics::new()),
            ended: watch::Sender::default(),
            purge_filed: Notify::new(),
            engine: watch::Sender::default(),
            memory: Arc::default(),
            offers: offers::Offers::default(),
            notes: Mutex::default(),
        }))
    }

    /// A reload can change it between two calls.
    pub fn config(&self) -> Arc<Config> {
        self.catalog.config()
    }

    pub fn note_listening(&self, listening: members::Listening) {
        self.notes().listening = Some(listening);
    }

    /// What other members sign in with, if this daemon is one.
    pub fn member_token(&self) -> Option<String> {
        self.notes().member_token.clone()
    }

    fn notes(&self) -> MutexGuard<'_, Notes> {
        self.notes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Shows a fault in `status` until it is cleared with `None`.
    pub fn set_problem(&self, about: &str, problem: Option<String>) {
        let problems = &mut self.notes().problems;
        let Some(problem) = problem else {
            problems.remove(about);
            return;
        };
        if problems.get(about) != Some(&problem) {
            tracing::error!("{problem}");
            problems.insert(about.to_owned(), problem);
        }
    }

    pub fn engine(&self) -> Result<Arc<Engine>> {
        if let Some(engine) = self.engine.borrow().clone() {
            return Ok(engine);
        }
        let notes = self.notes();
        let why = if let Some(what) = &notes.joining {
            format!("this member is waiting for {what}")
        } else if notes.is_standby {
            "this daemon is a standby; ask the leader".to_owned()
        } else if let Some(failure) = &notes.failure {
            format!("the daemon is reconnecting: {failure}")
        } else {
            "the daemon is starting".to_owned()
        };
        Err(Kind::Unavailable.error(why))
    }

    pub fn is_ready(&self) -> bool {
        let progress = self.engine.borrow().as_ref().map(|engine| engine.stream.progress());
        progress.is_some_and(|progress| progress.is_following && progress.generation > 0)
    }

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
                Ok(()) if leadership.promoted.is_some() => continue,
                Ok(()) => return Ok(()),
                Err(error) => error,
            };
            leadership.promoted = None;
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
                leadership.promoted = None;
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
        self.metrics.leader.set(i64::from(leads));

        let mut result = tokio::select! {
            Some(ended) = tasks.join_next() => ended.unwrap_or_else(|_| Err(Kind::Failed.error("a task panicked"))),
            () = stopped(stop) => Ok(()),
            // Its next term starts from its own checkpoint, as after a restart.
            won = leader::win(&leader), if !leads => won.map(|()| {
                tracing::warn!("the leader has gone; taking over");
                leadership.promoted = Some(leader.clone());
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
        tasks.spawn(executor::run(self.clone(), engine.clone(), leader.clone()));
        tasks.spawn(stragglers::note_endings(engine.clone()));
        tasks.spawn(stragglers::follow_up(engine.clone()));
        tasks.spawn(keeper::capture(engine.clone()));
        tasks.spawn(keeper::note(engine.clone()));
        tasks.spawn(holds::note_gained_rows(engine.clone()));
        tasks.spawn(approvals::ask_early(self.clone(), engine.clone()));
        tasks.spawn(purger::run(self.clone(), engine.clone()));
        #[cfg(feature = "kafka")]
        kafka::start(self, engine, tasks);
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
                let locks = leadership.acquire_name(&pool, name, standing_by).await?;
                let seat = Box::pin(self.take_seat(&client, &locks, name)).await?;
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
        }
        let model = self.catalog.refresh(&client).await?;
        if leads {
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
    fn require_own_index(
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
    async fn open_index(&self) -> Result<Index> {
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
