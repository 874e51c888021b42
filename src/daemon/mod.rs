//! The running daemon: what its tasks and its callers share.

pub mod approvals;
mod counts;
mod executor;
mod expiries;
mod forgetting;
pub mod holds;
mod index_copy;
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
mod precedence;
mod purger;
pub mod reappearance;
mod rebuilds;
mod reloading;
mod residue;
mod rounds;
mod status;
mod stragglers;
mod terms;
mod timers;
pub mod verify;
mod waiting;
mod watcher;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use deadpool_postgres::Pool;
pub use outlook::{Outlook, outlook};
pub use status::Status;
use tokio::sync::{Notify, watch};

use crate::catalog::Catalog;
use crate::config::Config;
use crate::erase::Engine;
use crate::error::{Kind, Result};
use crate::former::Memory;
use crate::index;
use crate::ledger::members::Member;
use crate::metrics::Metrics;
use crate::purge::log::Log;

const POOL_SIZE: usize = 8;

pub struct Daemon {
    /// For people's calls. The daemon's own tasks have another, so that a flood cannot starve them.
    pub pool: Pool,
    pub catalog: Arc<Catalog>,
    pub metrics: Arc<Metrics>,
    /// Changes whenever a request may have ended.
    pub ended: watch::Sender<()>,
    pub purge_filed: Notify,
    /// True from when a standby ends its term on purpose until the next has begun or failed.
    pub is_between_terms: watch::Sender<bool>,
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
    copying: index_copy::Pace,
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
            is_between_terms: watch::Sender::default(),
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
        if *self.is_between_terms.borrow() {
            return Err(crate::follow::stopped(()));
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
}
