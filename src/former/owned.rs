//! Finds the rows that still refer to former rows, and that their erasure could not reach.

use std::collections::BTreeMap;

use uuid::Uuid;

use super::scene::{Fate, Scene, SceneRow};
use super::{Dependents, FurtherTarget, Scope, Window};
use crate::catalog::{Effect, Key, LocationRef, Model, Reference, RowRef};
use crate::error::Result;
use crate::ids::{ColumnId, ReferenceId};
use crate::instantiate::{FoundRow, Query, Session};
use crate::ledger::{Because, Location, RemovedLink};
use crate::stamp::Stamp;

pub async fn find(
    session: &Session<'_>,
    scene: &Scene<'_>,
    scope: Scope<'_>,
    found: &mut BTreeMap<Uuid, Dependents>,
) -> Result<()> {
    let model = session.model;
    for (id, reference) in model.references.iter_enumerated() {
        let is_owner = |row: &SceneRow| {
            // Once a row's deletion has committed, a constraint leaves nothing that refers to it.
            let has_left_rows = !reference.is_enforced
                && (row.is_gone_whole() || has_lost_its_link(reference, row, scope));
            row.row.table == reference.parent
                && (has_left_rows || row.former.is_scrubbed && reaches_past_a_scrub(reference))
        };
        let owners: Vec<&SceneRow> = scene.rows.iter().filter(|row| is_owner(row)).collect();
        if owners.is_empty() {
            continue;
        }
        let keys: Vec<Key> = owners.iter().map(|owner| owner.row.key.clone()).collect();
        // What is found under the key of a former child must be the row that is there now.
        let counts = |row: &SceneRow| {
            !scope.is_after_erasure() || row.row.table != reference.child || is_owner(row)
        };
        let shadow = reference.is_conditional().then(|| scene.shadow_of(model, counts));
        let answers = Session { shadow: shadow.as_ref(), ..*session }
            .fetch(Query::Referrers(id), &keys)
            .await?;
        for owner in owners {
            for child in &answers[&owner.row.key].rows {
                let linked = link_stamp(session, reference, child)?;
                // A table without stamps has no row left but a straggler's.
                let is_in_scope = match scope {
                    Scope::Stragglers { windows, .. } if model.tables[reference.child].followed => {
                        linked.is_some_and(|linked| Window::any_holds(windows, linked))
                    }
                    _ => true,
                };
                if is_in_scope && !is_successors(owner, linked) {
                    add(
                        model,
                        id,
                        owner,
                        &child.address.key,
                        found.entry(owner.former.request).or_default(),
                    );
                }
            }
        }
    }
    Ok(())
}

/// A person who changes their email while their request waits still owns what `on` finds by the
/// old one.
fn has_lost_its_link(reference: &Reference, row: &SceneRow, scope: Scope) -> bool {
    matches!(scope, Scope::Waiting)
        && row.former.is_whole
        && reference.is_conditional()
        && reference.effect == Effect::Owns
        && row.lost.iter().any(|lost| reference.parent_columns.contains(&lost.column))
}

/// A link to a scrubbed row stays, and so does a row that it shares.
fn reaches_past_a_scrub(reference: &Reference) -> bool {
    match &reference.effect {
        Effect::Owns => true,
        Effect::Unlinks(unlink) => !unlink.erase.is_empty(),
        _ => false,
    }
}

fn is_simply_deleted(model: &Model, reference: &Reference) -> bool {
    reference.effect == Effect::Owns && !model.tables[reference.child].is_keyless()
}

fn add(model: &Model, id: ReferenceId, owner: &SceneRow, child: &Key, found: &mut Dependents) {
    let reference = &model.references[id];
    let target = |column: Option<ColumnId>| {
        let row = RowRef::new(reference.child, child);
        FurtherTarget {
            location: Location::of(model, &LocationRef { row, column }),
            because: Because {
                rule: reference.name.clone(),
                location: Location::of(model, &owner.whole()),
            },
        }
    };
    if is_simply_deleted(model, reference) {
        return found.targets.push(target(None));
    }
    if let Effect::Unlinks(unlink) = &reference.effect
        && owner.former.is_scrubbed
    {
        return found.targets.extend(unlink.erase.iter().copied().map(Some).map(target));
    }
    let link = RemovedLink::of(model, id, &owner.row.key, child);
    if found.removed.links.last() != Some(&link) {
        found.removed.links.push(link);
    }
}

/// When the row came to refer to its owner, if the index has seen that.
fn link_stamp(session: &Session, reference: &Reference, child: &FoundRow) -> Result<Option<Stamp>> {
    let table = &session.model.tables[reference.child];
    let Some(record) = session.index.row(&session.index.row_id(table, &child.address.locator))?
    else {
        return Ok(None);
    };
    let links =
        reference.child_columns.iter().map(|column| record.cell(table.columns[*column].number));
    Ok(links.map(|link| link.stamp).max_by_key(|stamp| stamp.latest))
}

/// Whether the row belongs to the one that has taken its former owner's key.
fn is_successors(owner: &SceneRow, linked: Option<Stamp>) -> bool {
    let Fate::Replaced(since) = owner.fate else { return false };
    linked.is_none_or(|linked| linked.earliest >= since)
}
