//! Rows as they were, and what still gives their values away.
//!
//! A value can be gone while its dependents are not: a trigger copied it as it was erased, a
//! transaction that had read it committed afterwards, or the application removed it while a
//! request waited. In each case the rules are evaluated as if it were still there. What they find
//! becomes a [`Removed`] record of keys and stamps, which is planned like any request.
//!
//! The values stay in memory. Nothing here implements `Debug` or `Serialize`.

mod audit;
mod capture;
mod gone;
mod knowledge;
pub mod likeness;
mod meant;
mod memory;
mod owned;
mod scene;
mod scope;
mod shows;
mod ties;
mod watch;
mod witnesses;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use capture::Capture;
pub use gone::gone;
pub use memory::{Due, Memory};
use scene::{Refilled, Scene};
pub use scope::Scope;
use shows::shows;
use uuid::Uuid;
pub use watch::{Ending, OpenTransaction, Taken, Watch, Window, open_transactions, prepare_look};

use crate::catalog::{Key, Table};
use crate::error::Result;
use crate::ids::{ColumnNumber, Oid};
use crate::index::{OldValue, RowRecord};
use crate::instantiate::{Session, Shadow, Then, Values};
use crate::ledger::{Because, Location, Removed};
use crate::stamp::Moment;

/// A row as one request knew it. It goes by OID and column number, so it outlasts any model.
#[derive(Clone)]
pub struct Former {
    pub request: Uuid,
    pub table: Oid,
    pub key: Key,
    /// When it had that key.
    pub then: Then,
    /// The request is for the whole row, and not only for `cells`.
    pub is_whole: bool,
    /// The request is for the whole row, but the row stays and has lost only `cells`.
    pub is_scrubbed: bool,
    /// It went for its age, and not because anyone is to be forgotten.
    pub has_expired: bool,
    pub cells: Vec<FormerCell>,
    /// Of the whole row, since a rule can join by any column. One that is not listed is not known.
    pub values: Arc<[OldValue]>,
    pub record: Option<RowRecord>,
}

/// A cell that was present, and that the request erases.
#[derive(Clone, Copy)]
pub struct FormerCell {
    pub column: ColumnNumber,
    pub horizon: Moment,
    /// Only a part of it goes.
    pub is_redacted: bool,
    /// It goes for the sake of another cell or row, and was not asked for.
    pub is_dependent: bool,
}

impl FormerCell {
    pub fn whole(column: ColumnNumber, horizon: Moment) -> Self {
        Self { column, horizon, is_redacted: false, is_dependent: false }
    }
}

impl Former {
    pub fn values_of(table: &Table, values: &Values) -> Arc<[OldValue]> {
        let columns = table.columns.iter_enumerated();
        columns
            .map(|(id, column)| OldValue { column: column.number, text: values[id].clone() })
            .collect()
    }

    /// Roughly the memory that it takes.
    fn bytes(&self) -> usize {
        let values =
            self.values.iter().map(|value| 64 + value.text.as_ref().map_or(0, String::len));
        400 + values.sum::<usize>()
    }

    pub fn value(&self, column: ColumnNumber) -> Option<&OldValue> {
        self.values.iter().find(|value| value.column == column)
    }
}

/// What is left of one request's former rows.
#[derive(Default)]
pub struct Dependents {
    pub removed: Removed,
    /// Rows and cells that must go as if the request had named them.
    pub targets: Vec<FurtherTarget>,
}

pub struct FurtherTarget {
    pub location: Location,
    pub because: Because,
}

impl Dependents {
    pub fn is_empty(&self) -> bool {
        self.removed.instances.is_empty()
            && self.removed.links.is_empty()
            && self.removed.views.is_empty()
            && self.targets.is_empty()
    }
}

/// What makes queries see these rows with the values that they had.
pub async fn shadow_of(session: &Session<'_>, formers: &[Former]) -> Result<Shadow> {
    Ok(Scene::read(session, formers, Scope::Noting).await?.shadow(session.model))
}

/// The dependents within `scope`, by request.
pub async fn dependents(
    session: &Session<'_>,
    formers: &[Former],
    scope: Scope<'_>,
) -> Result<BTreeMap<Uuid, Dependents>> {
    let session = &Session { cache: None, ..*session };
    let Scope::Stragglers { windows, .. } = scope else {
        return dependents_in(session, &Scene::read(session, formers, scope).await?, scope).await;
    };
    let read_from = session.now().await?;
    let mut scene = Scene::read(session, formers, scope).await?;
    let mut found = dependents_in(session, &scene, scope).await?;

    // An old value that is put back hides what a straggler has written in its place, which can be
    // a copy of another. So those places are looked at once more, as they are. The dependents go
    // first, since what ties them is the old value of one of the others.
    for refilled in [Refilled::Dependents, Refilled::All] {
        if !scene.uncover(session, windows, refilled) {
            continue;
        }
        let mut more = BTreeMap::new();
        ties::find(session, &scene, scope, &mut more).await?;
        for (request, Dependents { removed, .. }) in more {
            let known = &mut found.entry(request).or_default().removed;
            known.cells.extend(removed.cells);
            known.instances.extend(removed.instances);
        }
    }
    let read_at = session.now().await?;
    for Dependents { removed, .. } in found.values_mut() {
        removed.read_from = Some(read_from);
        removed.read_at = read_at;
    }
    Ok(found)
}

async fn dependents_in(
    session: &Session<'_>,
    scene: &Scene<'_>,
    scope: Scope<'_>,
) -> Result<BTreeMap<Uuid, Dependents>> {
    let mut found = BTreeMap::<Uuid, Dependents>::new();
    ties::find(session, scene, scope, &mut found).await?;
    match scope {
        Scope::OwnWrites { outside, written } => {
            audit::find(session, outside, written, scene, &mut found).await?
        }
        _ => owned::find(session, scene, scope, &mut found).await?,
    }
    if let Scope::Stragglers { windows, .. } = scope {
        for row in &scene.rows {
            for back in row.written_back(session, windows) {
                let location = Location::of(session.model, &back);
                let because = Because { rule: "written back".into(), location: location.clone() };
                found
                    .entry(row.former.request)
                    .or_default()
                    .targets
                    .push(FurtherTarget { location, because });
            }
        }
    }
    let read_at = session.now().await?;
    for dependents in found.values_mut() {
        dependents.removed.read_at = read_at;
    }
    Ok(found)
}
