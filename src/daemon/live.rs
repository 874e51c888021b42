//! Keeps a hypergraph up to date for each request that is waiting.
//!
//! The graphs are for people to look at. An erasure always reads the database again, so a stale
//! one can cause no leak.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use uuid::Uuid;

use super::{Daemon, approvals};
use crate::erase::{self, Engine};
use crate::error::{Kind, Result};
use crate::instantiate::{Holds, Instantiation, Query};
use crate::ledger::requests::{self, Job};
use crate::ledger::{Answer, State, Verdict};

/// Requests beyond these, by deadline, are planned when someone asks for them.
const MAX_GRAPHS: usize = 1000;
const INTERVAL: Duration = Duration::from_millis(500);
const QUICKLY: Duration = Duration::from_secs(5);
/// Under load, changes gather for this many times as long as the last refresh took.
const REST: u32 = 20;

#[derive(Default)]
pub struct Graphs {
    graphs: HashMap<Uuid, Graph>,
    premises: Premises,
}

/// The model and the holds that the graphs were planned under.
#[derive(Default, PartialEq)]
struct Premises {
    generation: u64,
    holds: Vec<Uuid>,
}

struct Graph {
    queries: HashSet<Query>,
    /// The cache's clock before it was read.
    clock: u64,
    cells: usize,
    cost: Option<u64>,
}

pub async fn run(daemon: Arc<Daemon>, engine: Arc<Engine>) -> Result<()> {
    daemon.notes().live = Graphs::default();
    loop {
        let started = Instant::now();
        if daemon.is_ready() {
            refresh(&daemon, &engine).await.or_else(|error| {
                if error.kind == Kind::Unavailable { Err(error) } else { Ok(()) }
            })?;
        }
        tokio::time::sleep(INTERVAL.max(started.elapsed() * REST)).await;
    }
}

async fn refresh(daemon: &Daemon, engine: &Engine) -> Result<()> {
    engine.services.cache.expire(false);
    let client = engine.services.pool.get().await?;
    let model = engine.services.catalog.model();
    let session = engine.live_session(&client, &model);
    let mut jobs =
        requests::waiting(&client, &engine.services.catalog.model(), None, MAX_GRAPHS).await?;
    let holds = if jobs.is_empty() { Holds::default() } else { Holds::load(&session).await? };
    let id = Job::id;
    {
        let live = &mut daemon.notes().live;
        let premises = Premises { generation: model.generation, holds: holds.ids() };
        let waiting: HashSet<Uuid> = jobs.iter().map(id).collect();
        let is_current = |id: &Uuid, graph: &Graph| {
            live.premises == premises
                && waiting.contains(id)
                && !engine.services.cache.has_changed(&graph.queries, graph.clock)
        };
        jobs.retain(|job| {
            !live.graphs.get(&id(job)).is_some_and(|graph| is_current(&id(job), graph))
        });
        live.graphs.retain(|id, _| waiting.contains(id));
        live.premises = premises;
    }
    let fresh = || Instantiation::new(&session, holds.clone());
    if jobs.len() > 1 {
        // Together they take one query a frontier, and each is then planned from memory.
        let _ = erase::plan(engine, &session, fresh(), &jobs, &[]).await;
    }
    for job in jobs {
        let clock = engine.services.cache.clock();
        let graph =
            match erase::plan(engine, &session, fresh(), std::slice::from_ref(&job), &[]).await {
                Ok(planned) => Graph {
                    cells: planned.instantiation.cells_read(),
                    cost: planned.requests[0].verdict.cost,
                    queries: planned.instantiation.queries,
                    clock,
                },
                Err(error) if error.is_passing() => return Err(error),
                Err(_) => Graph { queries: HashSet::default(), clock, cells: 0, cost: None },
            };
        daemon.notes().live.graphs.insert(id(&job), graph);
        tokio::task::yield_now().await;
    }
    let graphs = &daemon.notes().live.graphs;
    engine.services.metrics.live_graphs.set(graphs.len() as i64);
    engine.services.metrics.live_cells.set(graphs.values().map(|graph| graph.cells as i64).sum());
    engine.services.metrics.live_matches.set(engine.services.cache.size() as i64);
    Ok(())
}

fn has_live_plan(answer: &Answer) -> bool {
    answer.verdict.state == State::Pending && !answer.awaits_approval()
}

impl Daemon {
    /// Gives each waiting request the cost of its live plan.
    pub fn add_live_costs(&self, answers: &mut [Answer]) {
        let graphs = &self.notes().live.graphs;
        for answer in answers.iter_mut().filter(|answer| has_live_plan(answer)) {
            answer.verdict.cost = answer.id.and_then(|id| graphs.get(&id)?.cost);
        }
    }

    /// Gives a waiting request the plan that it would have now, if that can be had quickly.
    pub async fn add_live_plan(&self, answer: &mut Answer) {
        if let Some(engine) =
            self.engine().ok().filter(|_| answer.awaits_approval() && self.is_ready())
        {
            let _ =
                tokio::time::timeout(QUICKLY, approvals::show_present_plan(&engine, answer)).await;
        }
        if !has_live_plan(answer) || !self.is_ready() {
            return;
        }
        let planning = async {
            let engine = self.engine().ok()?;
            let job = requests::waiting(
                &*self.pool.get().await.ok()?,
                &self.catalog.model(),
                answer.id,
                1,
            )
            .await
            .ok()?
            .pop()?;
            engine.preview(&job, true).await.ok()
        };
        if let Ok(Some(plan)) = tokio::time::timeout(QUICKLY, planning).await {
            let mut reason = answer.verdict.reason.take().unwrap_or_default();
            if let Some(obstacle) = &plan.reason {
                let state = crate::ledger::name_of(plan.state);
                reason += &format!("; as things stand it would be {state}: {obstacle}");
            }
            answer.verdict = Verdict { state: State::Pending, reason: Some(reason), ..plan };
        }
    }
}
