//! Rebuilds that are due by the clock, and what the index notes of any rebuild.

use deadpool_postgres::ClientWrapper;
use foldhash::HashSet;

use super::changes::Changes;
use super::guard::guarded;
use super::locks::Locks;
use super::{Engine, end_state, write};
use crate::catalog::{Address, ColumnRef, LocationRef, Model, RowRef};
use crate::error::Result;
use crate::follow::REBUILT;
use crate::ids::ViewId;
use crate::index::Rebuilt;
use crate::instantiate::{Holds, Session};
use crate::ledger::Step;
use crate::ledger::events::NewEvents;
use crate::ledger::{Location, StepAction};
use crate::time;

/// How long a rebuild by the clock waits for rows that it has once passed over. That gets it a row
/// which is written all the time, and costs requests little where a row stays locked.
const SHORT_WAIT: &str = "SET LOCAL lock_timeout = '50ms'";

#[derive(Clone, Copy, PartialEq)]
pub enum IfLocked {
    PassOver,
    WaitBriefly,
}

/// A derived cell or a materialized view.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Output {
    Cell { column: ColumnRef, row: Address },
    View(ViewId),
}

impl Output {
    fn row(&self) -> Option<RowRef> {
        match self {
            Self::Cell { column, row } => Some(RowRef::new(column.table, &row.key)),
            Self::View(_) => None,
        }
    }

    fn is_held(&self, holds: &Holds) -> bool {
        let Self::Cell { column, row } = self else { return false };
        holds.on(&RowRef::new(column.table, &row.key), Some(column.column)).is_some()
    }

    pub fn location(&self, model: &Model) -> Location {
        match self {
            Self::Cell { column, row } => {
                let row = RowRef::new(column.table, &row.key);
                Location::of(model, &LocationRef { row, column: Some(column.column) })
            }
            Self::View(view) => Location::of_view(&model.views[*view]),
        }
    }
}

/// Rebuilds these in one transaction, and returns those whose rows were locked. A cell without
/// `compute` keeps its value, since nothing was erased, and the application is asked to rebuild
/// it. A held cell is passed over.
pub async fn run(
    engine: &Engine,
    session: &Session<'_>,
    outputs: &[Output],
    if_locked: IfLocked,
) -> Result<Vec<Output>> {
    let leader = session.client;
    let model = session.model;
    let session = engine.session(leader, model);
    let mut passed_over = Vec::new();
    let work = async {
        let holds = Holds::load(&session).await?;
        let (held, mut free): (Vec<&Output>, Vec<&Output>) =
            outputs.iter().partition(|output| output.is_held(&holds));

        // With its row locked first, `compute` sees every write that the row has waited for.
        let mut locks = Locks::default();
        if if_locked == IfLocked::PassOver {
            locks.acquire_free(&session, &changes_of(model, &free)).await?;
        } else {
            leader.batch_execute(SHORT_WAIT).await?;
            locks.acquire(&session, &changes_of(model, &free)).await?;
        }
        let busy: HashSet<RowRef> = locks.busy.into_iter().collect();
        let is_busy = |output: &mut &Output| output.row().is_some_and(|row| busy.contains(&row));
        passed_over.extend(free.extract_if(.., is_busy).cloned());

        let changes = changes_of(model, &free);
        end_state::rebuild(engine, &session, &changes).await?;
        let mut rebuilt = marks(&session, &changes).await?;
        for mark in marks(&session, &changes_of(model, &held)).await? {
            rebuilt.push(Rebuilt { position: None, ..mark });
        }
        engine.tell_members(leader, &rebuilt).await?;
        write::refresh(&session, &changes.views).await?;
        let step = |output: &&Output| Step::new(output.location(model), StepAction::Rebuild, None);
        let steps = Vec::from_iter(free.iter().map(step));
        let mut events = NewEvents::default();
        for step in &steps {
            events.add_step(model, None, step);
        }
        events.append(leader).await?;
        leader.batch_execute("COMMIT").await?;
        engine.services.metrics.rebuilds.inc_by(free.len() as u64);
        Ok(rebuilt)
    };
    let rebuilt = guarded(engine, leader, Box::pin(work)).await?;
    engine.stream.mark_rebuilt(rebuilt).await?;
    Ok(passed_over)
}

impl Engine {
    /// Sends the marks through the log, for the other members' indexes. Debezium would copy their
    /// keys to a topic.
    pub(super) async fn tell_members(
        &self,
        leader: &ClientWrapper,
        marks: &[Rebuilt],
    ) -> Result<()> {
        let config = self.services.config();
        if marks.is_empty() || config.state.member.is_none() || config.debezium().is_some() {
            return Ok(());
        }
        let emit =
            leader.prepare_cached("SELECT pg_logical_emit_message(true, $1, $2::bytea)").await?;
        leader.execute(&emit, &[&REBUILT, &serde_json::to_vec(marks)?]).await?;
        Ok(())
    }
}

fn changes_of(model: &Model, outputs: &[&Output]) -> Changes {
    let mut changes = Changes::default();
    for output in outputs {
        match output {
            Output::Cell { column, row } => changes.rebuild(model, *column, row),
            Output::View(view) => changes.views.push(*view),
        }
    }
    changes
}

/// What the index must note once these rebuilds commit. The stream cannot show one that gave the
/// same value.
pub(super) async fn marks(session: &Session<'_>, changes: &Changes) -> Result<Vec<Rebuilt>> {
    if changes.rebuilt.is_empty() {
        return Ok(Vec::new());
    }
    let position = session.log_position().await?;
    let time = time::now();
    let mut marks = Vec::new();
    for (rebuilt, rows) in &changes.rebuilt {
        let table = &session.model.tables[rebuilt.column.table];
        let column = session.model.column(rebuilt.column);
        if column.is_generated() {
            continue;
        }
        for row in rows {
            marks.push(Rebuilt {
                row: session.index.row_id(table, &row.locator),
                column: column.number,
                position: column.compute().map(|_| position),
                time,
            });
        }
    }
    Ok(marks)
}
