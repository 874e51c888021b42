//! From a request to a commit: name the targets, plan, explain, lock, write, and look.

pub mod at_once;
mod before;
mod blame;
mod changes;
mod end_state;
pub mod expiry;
mod explain;
mod fingerprints;
mod foresight;
mod guard;
mod handed_on;
mod held;
mod kept;
mod late_writes;
mod locks;
mod matching;
mod naming;
mod pipeline;
mod planning;
pub mod rebuild;
mod record;
mod redaction;
mod rehearsal;
mod remedy;
mod settle;
mod side_effects;
pub mod targets;
mod transaction;
mod watching;
mod write;

use std::sync::Arc;

use deadpool_postgres::ClientWrapper;
pub use foresight::{Fate, Foresight};
pub use planning::plan;
pub use rehearsal::rehearse;
pub use transaction::{Outcome, catch_up, conclude, erase};

use crate::catalog::Model;
use crate::error::{Kind, Result};
use crate::follow::{Handle, Services};
use crate::instantiate::{Instantiation, Session};
use crate::ledger::requests::Job;
use crate::ledger::{State, Verdict};

/// All that planning and erasing need, for as long as this daemon is the leader.
pub struct Engine {
    pub services: Services,
    pub stream: Handle,
    /// For plans and reports that people ask for, so that slow ones starve nothing else.
    pub readers: deadpool_postgres::Pool,
    /// The server's process for the connection on which erasures run.
    pub leader_process: i32,
    pub rehearsing: tokio::sync::Mutex<()>,
    pub compacting: tokio::sync::Mutex<()>,
    /// Held while the fingerprints of an erasure are on their way into the index.
    pub remembering: Arc<tokio::sync::Mutex<()>>,
}

impl Engine {
    pub fn session<'a>(&'a self, client: &'a ClientWrapper, model: &'a Model) -> Session<'a> {
        Session::new(client, model, &self.services.index, &self.services.config())
    }

    /// A session that answers from the live hypergraphs where it can.
    pub fn live_session<'a>(&'a self, client: &'a ClientWrapper, model: &'a Model) -> Session<'a> {
        Session { cache: Some(&self.services.cache), ..self.session(client, model) }
    }

    pub async fn current_model(&self) -> Result<Arc<Model>> {
        self.services.catalog.refresh(&*self.readers.get().await?).await
    }

    /// What `job` would do now. Changes nothing. With `live`, only what has changed is read again.
    pub async fn preview(&self, job: &Job, live: bool) -> Result<Verdict> {
        let mut model = self.current_model().await?;
        let mut tries = 0;
        loop {
            tries += 1;
            self.stream.catch_up(model.generation).await?;
            let client = self.readers.get().await?;
            let session = if live {
                self.live_session(&client, &model)
            } else {
                self.session(&client, &model)
            };
            self.services.cache.expire(live);
            match self.plan_once(&session, job).await {
                // A value was written after the index caught up; once more gives its exact time.
                Ok(Preview { has_doubts: true, .. }) if tries < 2 => {}
                Ok(Preview { verdict, .. }) => return Ok(verdict),
                Err(error) if error.kind == Kind::SchemaChanged && tries < 3 => {
                    model = self.services.catalog.recompile(&client).await?
                }
                Err(error) if matches!(error.kind, Kind::Refused | Kind::Config) => {
                    return Ok(Verdict::ended(State::Blocked, error));
                }
                Err(error) => return Err(error),
            }
        }
    }

    async fn plan_once(&self, session: &Session<'_>, job: &Job) -> Result<Preview> {
        let instantiation = Instantiation::reading_holds(session);
        let jobs = std::slice::from_ref(job);
        let mut planned = plan(self, session, instantiation, jobs, &[]).await?;
        // A redaction that would not settle is an obstacle that a plan can show.
        redaction::work_out(session, &planned).await?;
        let has_doubts = !planned.instantiation.doubted.is_empty();
        Ok(Preview { verdict: planned.requests.remove(0).verdict, has_doubts })
    }
}

struct Preview {
    verdict: Verdict,
    /// Some value is not the one that the index knows.
    has_doubts: bool,
}
