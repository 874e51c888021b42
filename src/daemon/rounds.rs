//! Erases many expiries as one request, and splits off those that cannot go.
//!
//! The queue in the index is what outlasts a crash, so a round is not filed before it runs. What is
//! split off gets a request of its own, which shows its reason and is tried again.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use super::Daemon;
use super::leader::Connection;
use crate::erase::at_once::{self, Round};
use crate::erase::{self, Engine};
use crate::error::{Kind, Result};
use crate::follow::Barrier;
use crate::index::Due;
use crate::ledger::requests::{self, Job, OwnRequest, RETENTION};
use crate::ledger::{Filing, Location};
use crate::time;

/// After this long, requests have their turn before a round goes on.
const TURN: Duration = Duration::from_millis(200);
/// If a round still meets locked rows after this many waits, each expiry gets its own request.
const MOST_WAITS: usize = 3;
/// A locked table is left alone for this long, so that requests have their turn.
const PAUSE: Duration = Duration::from_secs(1);
/// After this many such pauses the round is filed, so that it holds up no other table's.
const MOST_PAUSES: usize = 3;
/// After this many in a row, a table seems to refuse all. Halving would only hold up the others.
const MOST_REFUSALS: usize = 4;
/// This bounds how far the rounds can run ahead of the index.
const BARRIER_LASTS: Duration = Duration::from_secs(1);
const USUAL_RUN: Duration = Duration::from_secs(10);

/// An entry of the queue, and its cell or row.
pub struct Expiring {
    pub due: Due,
    pub target: Location,
}

#[derive(Default)]
pub struct Rounds {
    /// What is left of the round. A part that fails is split by table.
    parts: Vec<Vec<Expiring>>,
    /// One table's part is then halved until its faults stand alone. These wait for the others.
    halves: Vec<Vec<Expiring>>,
    /// For each table, how many expiries have failed alone since one last went.
    refusals: HashMap<String, usize>,
    /// The model under which its targets were named.
    generation: u64,
    has_failed: bool,
    waits: usize,
    paused_at: Option<Instant>,
    pauses: usize,
    spare_barrier: Option<SpareBarrier>,
}

/// The last round's. With it, the next need not wait until the index has taken that one in.
struct SpareBarrier {
    barrier: Barrier,
    taken: Instant,
}

impl Rounds {
    pub fn is_paused(&self) -> bool {
        self.paused_at.is_some_and(|time| time.elapsed() < PAUSE)
    }

    pub fn is_unfinished(&self) -> bool {
        !self.parts.is_empty() || !self.halves.is_empty()
    }

    /// Its entries stay in the queue until they are erased or filed.
    pub fn begin(&mut self, round: Vec<Expiring>, generation: u64) {
        self.parts = vec![round];
        self.generation = generation;
        self.has_failed = false;
        self.waits = 0;
    }

    /// Works on the round for one turn.
    pub async fn go_on(
        &mut self,
        daemon: &Daemon,
        engine: &Engine,
        leader: &Connection,
    ) -> Result<()> {
        let started = Instant::now();
        let mut alone = Vec::new();
        while started.elapsed() < TURN
            && !self.is_paused()
            && let Some(mut part) = self.parts.pop().or_else(|| self.halves.pop())
        {
            if engine.services.catalog.model().generation != self.generation {
                self.parts.clear();
                self.halves.clear();
            } else if part.is_empty() || self.waits >= MOST_WAITS {
                alone.append(&mut part);
            } else {
                alone.extend(self.run(daemon, engine, leader, part).await?);
            }
        }
        file_each(engine, leader, alone).await
    }

    /// Returns what is split off. What is to be tried again goes back among the parts.
    async fn run(
        &mut self,
        daemon: &Daemon,
        engine: &Engine,
        leader: &Connection,
        mut part: Vec<Expiring>,
    ) -> Result<Vec<Expiring>> {
        let at_fault = match self.attempt(daemon, engine, leader, &part).await {
            Ok(Round::Done(_) | Round::NothingToDo) => {
                self.pauses = 0;
                self.refusals.retain(|table, _| part.iter().all(|it| it.target.table != *table));
                take(engine, part)?;
                return Ok(Vec::new());
            }
            Ok(Round::Declined(targets)) => targets,
            Ok(Round::HeldUp(targets)) => {
                self.waits += 1;
                targets
            }
            Err(error) if error.kind == Kind::Unavailable => return Err(error),
            Err(error) if error.kind == Kind::Contention => return Ok(self.pause(part)),
            Err(_) => {
                // Unnoticed DDL can show as any error.
                if !std::mem::replace(&mut self.has_failed, true) {
                    engine.services.catalog.recompile(leader).await?;
                }
                HashSet::default()
            }
        };

        let is_at_fault = |expiring: &mut Expiring| {
            at_fault.contains(&expiring.target) || at_fault.contains(&expiring.target.row())
        };
        let alone = Vec::from_iter(part.extract_if(.., is_at_fault));
        if !alone.is_empty() {
            self.parts.push(part);
            return Ok(alone);
        }
        Ok(self.split(part))
    }

    /// Narrows down where the fault is. Returns what is to be split off.
    fn split(&mut self, part: Vec<Expiring>) -> Vec<Expiring> {
        let mut by_table = BTreeMap::<String, Vec<Expiring>>::new();
        for expiring in part {
            by_table.entry(expiring.target.table.clone()).or_default().push(expiring);
        }
        if by_table.len() > 1 {
            self.parts.extend(by_table.into_values());
            return Vec::new();
        }
        let Some((table, mut part)) = by_table.pop_first() else { return Vec::new() };
        let refusals = self.refusals.entry(table).or_default();
        if part.len() == 1 || *refusals >= MOST_REFUSALS {
            *refusals += 1;
            return part;
        }
        let later = part.split_off(part.len() / 2);
        self.halves.extend([later, part]);
        Vec::new()
    }

    /// Returns the part if it has been tried too often.
    fn pause(&mut self, part: Vec<Expiring>) -> Vec<Expiring> {
        self.paused_at = Some(Instant::now());
        self.pauses += 1;
        if self.pauses > MOST_PAUSES {
            self.pauses = 0;
            return part;
        }
        self.parts.push(part);
        Vec::new()
    }

    async fn attempt(
        &mut self,
        daemon: &Daemon,
        engine: &Engine,
        leader: &Connection,
        part: &[Expiring],
    ) -> Result<Round> {
        let earliest = part.iter().map(|expiring| expiring.due.time).min().unwrap_or(0);
        let filing =
            Filing { deadline: deadline(engine, earliest), ..Filing::now(RETENTION, RETENTION) };
        let targets = part.iter().map(|expiring| expiring.target.clone().into()).collect();
        let job = Job::unstored(targets, filing);

        let model = engine.services.catalog.model();
        let spare = self.spare_barrier.take().filter(|SpareBarrier { barrier, taken }| {
            let is_recent = taken.elapsed() < BARRIER_LASTS;
            is_recent && barrier.generation == model.generation && job.stands_alone(&model)
        });
        let taken = spare.as_ref().map_or_else(Instant::now, |spare| spare.taken);
        let running = async {
            let barrier = match spare {
                Some(spare) => spare.barrier,
                None => erase::catch_up(engine, &model).await?,
            };
            at_once::round(engine, leader, job, barrier).await
        };
        let round = showing_delay(daemon, engine, part.len(), running).await;
        daemon.ended.send_replace(());
        if let Ok(Round::Done(Some(barrier))) = &round {
            self.spare_barrier = Some(SpareBarrier { barrier: barrier.clone(), taken });
        }
        round
    }
}

/// No pending request shows that a round is waiting, so `status` does.
async fn showing_delay<T>(
    daemon: &Daemon,
    engine: &Engine,
    expiries: usize,
    running: impl Future<Output = T>,
) -> T {
    let mut running = Box::pin(running);
    let result = match tokio::time::timeout(USUAL_RUN, &mut running).await {
        Ok(result) => result,
        Err(_) => {
            let is_lagging = engine.stream.progress().waiting_for.is_some() || !daemon.is_ready();
            let problem = format!("{expiries} expiries are due, and wait for the index");
            daemon.set_problem("round", is_lagging.then_some(problem));
            running.await
        }
    };
    daemon.set_problem("round", None);
    result
}

fn deadline(engine: &Engine, due: time::Millis) -> jiff::Timestamp {
    time::timestamp(engine.services.config().erasure.grace.after(due).max(0))
}

fn take(engine: &Engine, part: Vec<Expiring>) -> Result<()> {
    let dues = Vec::from_iter(part.into_iter().map(|expiring| expiring.due));
    engine.services.index.take_all(&dues)
}

async fn file_each(engine: &Engine, leader: &Connection, expiring: Vec<Expiring>) -> Result<()> {
    if expiring.is_empty() {
        return Ok(());
    }
    let request = |expiring: &Expiring| OwnRequest {
        targets: vec![expiring.target.clone().into()],
        removed: None,
        idempotency_key: None,
        follows: None,
        deadline: deadline(engine, expiring.due.time),
    };
    requests::file_own(leader, RETENTION, &Vec::from_iter(expiring.iter().map(request))).await?;
    take(engine, expiring)
}
