//! What the application has removed of a waiting request's targets, and what that was tied to.

use foldhash::HashSet;

use super::capture::Capture;
use super::meant::{self, Touched};
use super::scene::{Fate, Scene, SceneRow};
use super::{Former, Scope, dependents_in, knowledge};
use crate::catalog::{Effect, LocationRef, Model, Reference, RowRef};
use crate::error::Result;
use crate::instantiate::{Instantiation, Session};
use crate::ledger::requests::{Filed, Job};
use crate::ledger::{Location, Removed, RemovedLink, events};
use crate::stamp::Moment;

#[derive(Default)]
pub struct Gone {
    pub locations: Vec<Location>,
    /// The instances that they were in.
    pub records: Vec<Removed>,
    /// Rows that they owned, and that are still there.
    pub orphans: Vec<LocationRef>,
    /// The rows with the values that they lost, to be watched. Each list has one state of a row.
    pub formers: Vec<Vec<Former>>,
    /// The index has yet to see one of these losses, so it cannot tell what led to it.
    pub is_ahead_of_index: bool,
}

/// `instantiation` holds what the request names and owns now.
pub async fn gone(
    session: &Session<'_>,
    instantiation: &Instantiation<'_>,
    job: &Job,
    capture: Option<&Capture>,
) -> Result<Gone> {
    let Some(filed) = job.queued().filter(|filed| filed.filing.is_from_a_user()) else {
        return Ok(Gone::default());
    };
    let capture = match capture {
        Some(capture) if capture.is_of_meant_rows(session, job)? => Some(capture),
        _ => None,
    };
    let Touched { formers, rewritten, owned } =
        meant::touched(session, instantiation, job, filed, capture)?;
    if formers.is_empty() {
        return Ok(Gone::default());
    }

    // Hold the rows as they were against what is there now.
    let model = session.model;
    let session = &Session { cache: None, ..*session };
    let mut scene = Scene::read(session, &formers, Scope::Waiting).await?;
    let mut orphans = orphans(model, &scene, &owned);
    leave_out_erased(session, filed, &mut scene, &rewritten).await?;
    knowledge::require_enough(model, &scene, filed, capture)?;
    let mut is_ahead_of_index = false;
    for row in &scene.rows {
        is_ahead_of_index |= row.is_ahead_of_index(session)?;
    }

    // The rules are evaluated where the values are known, and the note stands in where they are not.
    let mut records = Vec::new();
    for found in dependents_in(session, &scene, Scope::Waiting).await?.into_values() {
        for target in found.targets {
            orphans.push(target.location.resolve(model)?);
        }
        records.push(found.removed);
    }
    if let Some(noted) = &filed.noted {
        records.push(part_of_note(noted, &unknown_cells(model, &scene), job.reach.ignore_age));
    }
    records.extend(links_of_gone_owners(model, &scene, filed, capture));

    // A target that was rewritten before it went has lost two values.
    let mut later = Scene::read(session, &rewritten, Scope::Waiting).await?;
    leave_out_erased(session, filed, &mut later, &[]).await?;
    if !later.rows.is_empty() {
        let found = dependents_in(session, &later, Scope::Waiting).await?;
        records.extend(found.into_values().map(|found| found.removed));
    }
    let formers = vec![lost_formers(model, &scene, filed), lost_formers(model, &later, filed)];
    Ok(Gone {
        locations: lost_locations(model, &scene),
        records,
        orphans,
        formers,
        is_ahead_of_index,
    })
}

/// The application may have cut these links itself when it deleted their owner.
fn links_of_gone_owners(
    model: &Model,
    scene: &Scene,
    filed: &Filed,
    capture: Option<&Capture>,
) -> Option<Removed> {
    let gone = scene.rows.iter().filter(|row| row.is_gone_whole());
    let gone: HashSet<Location> = gone.map(|row| row.as_filed(model, None)).collect();
    let noted = filed.noted.iter().flat_map(|noted| &noted.links);
    let known = noted.chain(capture.iter().flat_map(|capture| &capture.links));
    let links: Vec<RemovedLink> =
        known.filter(|link| gone.contains(&link.owner)).cloned().collect();
    let read_at = scene.rows.iter().map(|row| row.former.then.latest()).max()?;
    (!links.is_empty()).then(|| Removed { links, read_at, ..Removed::default() })
}

/// Each with only the cells that it lost.
fn lost_formers(model: &Model, scene: &Scene, filed: &Filed) -> Vec<Former> {
    let mut formers = Vec::new();
    for row in &scene.rows {
        let columns = &model.tables[row.row.table].columns;
        let mut former =
            Former { request: filed.id, is_whole: row.is_gone_whole(), ..row.former.clone() };
        former
            .cells
            .retain(|cell| row.lost.iter().any(|lost| columns[lost.column].number == cell.column));
        formers.push(former);
    }
    formers
}

fn lost_locations(model: &Model, scene: &Scene) -> Vec<Location> {
    let mut locations = Vec::new();
    for row in &scene.rows {
        if row.is_gone_whole() {
            locations.push(Location::of(model, &row.whole()));
        }
        locations.extend(row.lost.iter().map(|lost| Location::of(model, &row.cell(lost.column))));
    }
    locations
}

/// The lost cells whose values went before they could be read.
fn unknown_cells(model: &Model, scene: &Scene) -> HashSet<Location> {
    let shadow = scene.shadow(model);
    let mut unknown = HashSet::default();
    for row in &scene.rows {
        let Some(ghost) = shadow.ghost(&row.row) else { continue };
        for lost in row.lost.iter().filter(|lost| ghost.unknown.contains(&lost.column)) {
            unknown.insert(row.as_filed(model, Some(lost.column)));
        }
    }
    unknown
}

/// Owned rows that the application cut loose when it deleted their owner. One that it gave to
/// another owner is no longer the request's.
fn orphans(model: &Model, scene: &Scene, owned: &HashSet<RowRef>) -> Vec<LocationRef> {
    if !scene.rows.iter().any(SceneRow::is_gone_whole) {
        return Vec::new();
    }
    let mut orphans = Vec::new();
    for row in scene.rows.iter().filter(|row| row.fate == Fate::Stays) {
        let mut owners = model.owners_of(row.row.table).map(|id| &model.references[id]);
        if owned.contains(&RowRef::new(row.row.table, &row.former.key))
            && owners.all(|reference| has_no_new_owner(model, reference, row))
        {
            orphans.push(row.whole());
        }
    }
    orphans
}

/// Whether a shared row has an owner left is looked at when the request is planned.
fn has_no_new_owner(model: &Model, reference: &Reference, row: &SceneRow) -> bool {
    let is_as_it_was =
        |link: &_| reference.is_conditional() && !row.lost.iter().any(|lost| lost.column == *link);
    let mut links = reference.child_columns.iter();
    reference.effect == Effect::Owns
        && links.all(|link| row.new_value(model, *link).is_none() || is_as_it_was(link))
}

/// What another request has erased meanwhile has taken its dependents along.
async fn leave_out_erased(
    session: &Session<'_>,
    filed: &Filed,
    scene: &mut Scene<'_>,
    rewritten: &[Former],
) -> Result<()> {
    let is_affected = |row: &SceneRow| !row.lost.is_empty() || row.fate != Fate::Stays;
    scene.rows.retain(is_affected);
    if scene.rows.is_empty() {
        return Ok(());
    }
    let location = |place: &LocationRef| Location::of(session.model, place);
    let rows: Vec<Location> = scene.rows.iter().map(|row| location(&row.whole())).collect();
    let erased = events::erased_since(session.client, filed.filing.created_at, &rows).await?;

    // Where another value or row has been in its place, it may be that one which was erased.
    let rewritten: HashSet<_> =
        rewritten.iter().map(|former| (former.table, &former.key)).collect();
    let had_successor = |row: &SceneRow| {
        let is_replaced = matches!(row.fate, Fate::Replaced(_));
        !row.former.values.is_empty()
            && (is_replaced || rewritten.contains(&(row.former.table, &row.former.key)))
    };
    scene.rows.retain(|row| had_successor(row) || !erased.contains(&location(&row.whole())));
    for row in scene.rows.iter_mut().filter(|row| !had_successor(row)) {
        let cell = |column| LocationRef { row: row.row.clone(), column: Some(column) };
        row.lost.retain(|lost| !erased.contains(&location(&cell(lost.column))));
    }
    scene.rows.retain(is_affected);
    Ok(())
}

/// The noted instances of the cells that are gone.
fn part_of_note(noted: &Removed, gone: &HashSet<Location>, ignore_age: bool) -> Removed {
    let mut part = Removed { read_at: noted.read_at, ..Removed::default() };
    for cell in noted.cells.iter().filter(|cell| gone.contains(&cell.location)) {
        let mut cell = cell.clone();
        if ignore_age {
            cell.stamp.earliest = Moment::BEGINNING;
        }
        part.cells.push(cell);
    }
    let instances = noted.instances.iter();
    part.instances = instances
        .filter(|instance| instance.cells.iter().any(|cell| gone.contains(cell)))
        .cloned()
        .collect();
    part
}
