//! Carries out the schedule: erases what has expired, and rebuilds what is due.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::Daemon;
use super::expiries::{self, Expiry, Numbering};
use super::leader::Connection;
use super::rebuilds::Rebuilds;
use super::rounds::{Expiring, Rounds};
use crate::catalog::Model;
use crate::erase::rebuild::Output;
use crate::erase::{Engine, expiry};
use crate::error::Result;
use crate::ids::{ColumnNumber, List};
use crate::index::{Due, DueKind, RowExpiry, RowId};
use crate::instantiate::Session;
use crate::ledger::Location;
use crate::schedule::{self, Limits, Method, OutputId, WindowId, Windows};
use crate::time::{self, Millis};

/// The most entries of each kind for one round, which keeps a backlog from starving requests.
const ROUND: usize = 2000;
/// How far ahead an expiry's hypergraph is read.
const LOOK_AHEAD: Millis = 2000;

/// What tells one entry of the queue from another.
#[derive(PartialEq, Eq, Hash)]
struct EntryName {
    time: Millis,
    row: RowId,
    column: Option<ColumnNumber>,
}

impl EntryName {
    fn of(due: &Due) -> Self {
        Self { time: due.time, row: due.row.clone(), column: due.column }
    }
}

struct Finding {
    /// `None` if the entry no longer stands.
    expiry: Option<Expiry>,
    found_at: Millis,
}

/// How things stood when all entries were last surveyed.
#[derive(Default)]
struct LastSurvey {
    generation: u64,
    cache_clock: u64,
    time: Millis,
}

#[derive(Default)]
pub struct Timers {
    findings: HashMap<EntryName, Finding>,
    last_survey: LastSurvey,
    rebuilds: Rebuilds,
    rounds: Rounds,
}

impl Timers {
    /// Does what is due, and returns how long until more will be.
    pub async fn tick(
        &mut self,
        daemon: &Daemon,
        engine: &Engine,
        leader: &Connection,
        model: &Model,
    ) -> Result<Option<Millis>> {
        if engine.stream.progress().generation < model.generation || self.rounds.is_paused() {
            return Ok(None);
        }
        match self.round(daemon, engine, &engine.live_session(leader, model)).await {
            Err(error) if !error.is_passing() => {
                daemon.set_problem(
                    "retention",
                    Some(format!("expiries and rebuilds are held up: {error}")),
                );
                Ok(None)
            }
            wait => wait.inspect(|_| daemon.set_problem("retention", None)),
        }
    }

    async fn round(
        &mut self,
        daemon: &Daemon,
        engine: &Engine,
        session: &Session<'_>,
    ) -> Result<Option<Millis>> {
        if self.rounds.is_unfinished() {
            self.rounds.go_on(daemon, engine, session.client).await?;
            return Ok(Some(0));
        }
        let settings = &engine.services.config().erasure;
        let index = session.index;
        let model = session.model;
        let size = settings.batch_size.min(ROUND);
        let more_to_evaluate = evaluate(session).await?;

        // What expires soon, and the window in which each must go.
        let now = time::now();
        let ahead =
            if settings.scheduler == Method::Overlap { settings.grace.after(now) } else { now };
        let mut dues = index.due(DueKind::Expiry, ahead + LOOK_AHEAD, size)?;
        let is_backlog = dues.len() == size && dues[size - 1].time <= now;
        if is_backlog {
            // A full round gains nothing by waiting, so there is nothing to schedule.
            self.rounds.begin(located(session, &std::mem::take(&mut dues))?, model.generation);
            self.rounds.go_on(daemon, engine, session.client).await?;
        }
        let expiring = self.survey(engine, session, dues, now).await?;
        let mut numbering = Numbering::default();
        let windows: Windows =
            expiring.iter().map(|expiry| numbering.window(expiry, settings.grace)).collect();

        // What must be rebuilt whether or not anything expires.
        let mut limits = Limits::new();
        let mut periodic = index.due(DueKind::Rebuild, now + LOOK_AHEAD, size)?;
        let next_rebuild = periodic.iter().map(|due| due.time).find(|time| *time > now);
        periodic.retain(|due| due.time <= now);
        for looked in expiries::look_up(session, &periodic).await? {
            let due = looked.due;
            if let Some(output) = looked.output(model) {
                limits.insert(numbering.of(&output), now);
            } else {
                index.take(due)?;
            }
        }
        for (view, limit) in expiries::view_limits(session).await? {
            let postponed = self.rebuilds.postponed_until(&model.views[view]);
            limits.insert(numbering.of(&Output::View(view)), limit.max(postponed.unwrap_or(limit)));
        }

        let round = schedule::next_round(settings.scheduler, &windows, &limits, now);
        let next_round = round.as_ref().map(|round| round.time);
        let Some(round) = round.filter(|round| round.time <= now) else {
            if more_to_evaluate || is_backlog {
                return Ok(Some(0));
            }
            let next = [next_round, next_rebuild].into_iter().flatten().min();
            return Ok(next.map(|next| next - time::now()));
        };
        let served = round.windows.iter().map(|window| &expiring[*window]);
        let served = served.map(|it| Expiring { due: it.due.clone(), target: it.target.clone() });
        if !round.windows.is_empty() {
            self.rounds.begin(served.collect(), model.generation);
            self.rounds.go_on(daemon, engine, session.client).await?;
        }

        // An output that these erasures feed is rebuilt with them, or else is still due next time.
        let fed: BTreeSet<OutputId> =
            round.windows.iter().flat_map(|window| windows[*window].outputs.clone()).collect();
        let alone = round.outputs.difference(&fed).map(|output| numbering.outputs[*output].clone());
        let mut alone: Vec<Output> = alone.collect();
        alone.sort();
        self.rebuilds.run(daemon, engine, session, alone).await?;
        Ok(Some(0))
    }

    /// The entries that still stand. An entry is dropped only on a look taken after it fell due,
    /// since until then a write could make it matter again without renewing it.
    async fn survey(
        &mut self,
        engine: &Engine,
        session: &Session<'_>,
        dues: Vec<Due>,
        now: Millis,
    ) -> Result<List<WindowId, Expiry>> {
        let generation = session.model.generation;
        let cache_clock = engine.services.cache.clock();
        let patience = (engine.services.config().erasure.grace.millis() / 10).clamp(250, 60_000);
        let last = &self.last_survey;
        if last.generation != generation
            || last.cache_clock != cache_clock && now - last.time > patience
        {
            self.findings.clear();
            self.last_survey = LastSurvey { generation, cache_clock, time: now };
        }

        let mut known = std::mem::take(&mut self.findings);
        let needs_look = |due: &&Due| {
            let finding = known.get(&EntryName::of(due));
            finding.is_none_or(|finding| finding.expiry.is_none() && due.time <= now)
        };
        let unknown: Vec<Due> = dues.iter().filter(needs_look).cloned().collect();
        for due in &unknown {
            known.insert(EntryName::of(due), Finding { expiry: None, found_at: now });
        }
        for expiry in expiries::survey(session, &unknown).await? {
            known.insert(
                EntryName::of(&expiry.due),
                Finding { expiry: Some(expiry), found_at: now },
            );
        }

        let mut standing = List::new();
        let mut dropped = Vec::new();
        for due in dues {
            let name = EntryName::of(&due);
            let Some(finding) = known.remove(&name) else { continue };
            if let Some(expiry) = &finding.expiry {
                // The entry may have been written again since, and only that version can be taken.
                standing.push(Expiry { due, ..expiry.clone() });
            } else if due.time <= finding.found_at {
                dropped.push(due);
            }
            self.findings.insert(name, finding);
        }
        session.index.take_all(&dropped)?;
        Ok(standing)
    }
}

/// The entries with their cells and rows. One of a table, column or row that is gone is dropped.
fn located(session: &Session, dues: &[Due]) -> Result<Vec<Expiring>> {
    let model = session.model;
    let mut expiring = Vec::new();
    let mut dropped = Vec::new();
    for due in dues {
        match expiries::locate(session, due)? {
            Some(location) => {
                expiring.push(Expiring { due: due.clone(), target: Location::of(model, &location) })
            }
            None => dropped.push(due.clone()),
        }
    }
    session.index.take_all(&dropped)?;
    Ok(expiring)
}

/// Works out `expires_at` for rows that have been written, and says whether more are waiting.
async fn evaluate(session: &Session<'_>) -> Result<bool> {
    let written = session.index.due(DueKind::Evaluation, Millis::MAX, ROUND)?;
    for (table, entries) in expiries::by_table(session, &written)? {
        let table = &session.model.tables[table];
        let mut pending = vec![&entries[..]];
        while let Some(entries) = pending.pop() {
            let keys = expiries::keys(entries);
            let times = match expiry::evaluate(session, table, &keys).await {
                Ok(times) => times,
                Err(error) if error.is_passing() => return Err(error),
                Err(_) if entries.len() > 1 => {
                    let (first, second) = entries.split_at(entries.len() / 2);
                    pending.extend([second, first]);
                    continue;
                }
                // Its request will fail on the same row, and show why.
                Err(_) => keys.into_iter().map(|key| (key, time::now())).collect(),
            };
            let mut expiries = Vec::new();
            for entry in entries {
                if let Some(&time) = times.get(&entry.key) {
                    expiries.push(RowExpiry { row: entry.due.row.clone(), time });
                }
            }
            session.index.schedule_expiries(&expiries)?;
        }
    }
    session.index.take_all(&written)?;
    Ok(written.len() == ROUND)
}
