//! From a request to a commit: name the targets, plan, explain, lock, write.

mod changes;
pub mod expiry;
mod explain;
mod locks;
mod planning;
pub mod rebuild;
pub mod targets;
mod transaction;
mod write;

use std::sync::Arc;

use deadpool_postgres::ClientWrapper;
pub use planning::plan;
pub use transaction::{conclude, erase};

use crate::catalog::Model;
use crate::error::{Kind, Result};
use crate::follow::{Handle, Surroundings};
use crate::instantiate::{Holds, Source};
use crate::ledger::requests::Job;
use crate::ledger::{State, Verdict};

/// All that planning and erasing need, for as long as this daemon is the leader.
pub struct Engine {
    pub around: Surroundings,
    pub stream: Handle,
    /// For plans and reports that people ask for, so that slow ones starve nothing else.
    pub readers: deadpool_postgres::Pool,
}

impl std::ops::Deref for Engine {
    type Target = Surroundings;

    fn deref(&self) -> &Surroundings {
        &self.around
    }
}

impl Engine {
    pub fn source<'a>(&'a self, client: &'a ClientWrapper, model: &'a Model) -> Source<'a> {
        Source::new(client, model, &self.index, self.config.erasure.max_cells)
    }

    /// A source that answers from the live hypergraphs where it can.
    pub fn live_source<'a>(&'a self, client: &'a ClientWrapper, model: &'a Model) -> Source<'a> {
        Source { cache: Some(&self.cache), ..self.source(client, model) }
    }

    pub async fn current_model(&self) -> Result<Arc<Model>> {
        self.catalog.refresh(&*self.readers.get().await?).await
    }

    /// What `job` would do now. Changes nothing. With `live`, only what has changed is read again.
    pub async fn preview(&self, job: &Job, live: bool) -> Result<Verdict> {
        let mut model = self.current_model().await?;
        let mut tries = 0;
        loop {
            tries += 1;
            self.stream.catch_up(model.generation).await?;
            let client = self.readers.get().await?;
            let source =
                if live { self.live_source(&client, &model) } else { self.source(&client, &model) };
            self.cache.expire(live);
            let attempt = async {
                let holds = Holds::load(&source).await?;
                let mut planned =
                    plan(&source, &holds, std::slice::from_ref(job), &self.config).await?;
                Ok::<_, crate::error::Error>((
                    planned.verdicts.remove(0),
                    planned.world.doubted.is_empty(),
                ))
            };
            match attempt.await {
                // A value was written after the index caught up; once more gives its exact time.
                Ok((_, false)) if tries < 2 => {}
                Ok((verdict, _)) => return Ok(verdict),
                Err(error) if error.kind == Kind::SchemaChanged && tries < 3 => {
                    model = self.catalog.recompile(&client).await?
                }
                Err(error) if matches!(error.kind, Kind::Refused | Kind::Config) => {
                    return Ok(Verdict::ended(State::Blocked, error));
                }
                Err(error) => return Err(error),
            }
        }
    }
}
