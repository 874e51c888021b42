//! Looks at what a receipt lists as erased, and judges whatever is there again.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::catalog::{Column, LocationRef};
use crate::error::{Kind, Result};
use crate::former::likeness::{self, Likeness};
use crate::ids::{ColumnNumber, Oid, TableId};
use crate::index::{Fingerprint, RowRecord};
use crate::instantiate::{Holds, Instantiation, Session};
use crate::ledger::Location;
use crate::ledger::renames::{History, Today};
use crate::ledger::runs::StepRun;
use crate::plan::Node;
use crate::stamp::Moment;

/// One cell or row that a receipt lists as erased.
pub struct Erasure {
    pub location: Location,
    pub request_id: Uuid,
    pub position: Moment,
    /// `None` if the database lacks the receipt, and so is from before the erasure.
    pub receipt: Option<i64>,
    /// It was redacted or reassigned, so it is meant to be present.
    pub leaves_a_value: bool,
    pub has_expired: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", tag = "judgement")]
pub enum Judgement {
    Absent,
    Restored,
    NewWrite,
    /// Something is there, and the values do not tell what.
    Unsure {
        /// The stream shows it being written after the erasure.
        was_written_since: bool,
    },
    Unchecked {
        reason: String,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Judged {
    pub request_id: Uuid,
    /// Under today's names.
    #[serde(flatten)]
    pub location: Location,
    #[serde(flatten)]
    pub judgement: Judgement,
    /// As the receipt has it.
    pub listed_as: Location,
}

/// The fingerprints of the defaults of the columns in which something is present again.
type Defaults = BTreeMap<(Oid, ColumnNumber), Option<Fingerprint>>;

/// A place in which an erased value could be.
struct Place<'a> {
    erasure: &'a Erasure,
    location: Location,
    found: Result<LocationRef>,
    /// The columns whose fingerprints can differ although their values do not.
    retyped: Vec<String>,
}

/// Takes what is plainly still gone out of a run, and returns how much that was. It is far quicker
/// than judging each step, and leaves alone a run whose names need more thought.
pub async fn drop_absent(
    session: &Session<'_>,
    history: &History,
    receipt: i64,
    run: &mut StepRun,
) -> Result<usize> {
    let Some(first) = run.first_location() else { return Ok(0) };
    let Ok(found) = first.resolve(session.model) else { return Ok(0) };
    let table = &session.model.tables[found.row.table];
    let is_renamed = history.today(&first, receipt).location != first;
    let has_whole_keys = run.keys().iter().all(|key| key.len() == table.key_length);
    if is_renamed || table.is_keyless() || !has_whole_keys {
        return Ok(0);
    }
    let column = found.column.map(|column| &table.columns[column]);
    let listed = run.keys().len();
    match session.places_present(table, column, run.keys()).await {
        Ok(places) => run.keep(&places),
        Err(error) if error.is_passing() => return Err(error),
        // Judging them meets the same, and can tell whose fault it is.
        Err(_) => {}
    }
    Ok(listed.saturating_sub(run.keys().len()))
}

/// One for each erasure, and a second where its names have come to mean something else as well.
pub async fn judge(
    session: &Session<'_>,
    history: &History,
    erased: &[Erasure],
) -> Result<Vec<Judged>> {
    let model = session.model;
    let mut places = Vec::new();
    for erasure in erased {
        let place = |location: Location| Place {
            erasure,
            found: location.resolve(model),
            location,
            retyped: Vec::new(),
        };
        let listed = place(erasure.location.clone());
        // Without the receipt there is no telling which renames came after it.
        let since = erasure.receipt.unwrap_or(if listed.found.is_ok() { i64::MAX } else { 0 });
        let Today { location, retyped } = history.today(&erasure.location, since);
        let renamed = Place { retyped, ..place(location) };
        if renamed.location != listed.location && listed.found.is_ok() {
            places.push(listed);
        }
        places.push(renamed);
    }
    let mut instantiation = Instantiation::new(session, Holds::default());
    let nodes = match instantiation.load(session, &wanted(&places)).await {
        Err(error) if !error.is_passing() => {
            set_misfits_aside(session, &mut places).await?;
            instantiation.load(session, &wanted(&places)).await?
        }
        nodes => nodes?,
    };

    let mut defaults = Defaults::new();
    for &node in nodes.values().filter(|node| !instantiation.graph.is_absent(**node)) {
        let table = instantiation.table(node);
        if let Some(column) = instantiation.column(node)
            && let Entry::Vacant(entry) = defaults.entry((table.oid, column.number))
        {
            entry.insert(session.default_fingerprint(table, column).await?);
        }
    }

    let mut all = Vec::new();
    for Place { erasure, location, found, retyped } in places {
        let judgement = match found {
            _ if location.key.is_empty() => {
                Judgement::Unchecked { reason: format!("{} has no key", location.table) }
            }
            Err(_) if model.find_table(&location.table).is_err() => Judgement::Unchecked {
                reason: format!(
                    "{} has been dropped, or is not in the configuration",
                    location.table
                ),
            },
            Err(error) => Judgement::Unchecked { reason: error.message },
            Ok(found) if model.tables[found.row.table].is_keyless() => {
                Judgement::Unchecked { reason: format!("{} has no key", location.table) }
            }
            Ok(found) => {
                match nodes.get(&found).filter(|node| !instantiation.graph.is_absent(**node)) {
                    Some(node) => {
                        judge_present(session, &instantiation, *node, erasure, &retyped, &defaults)?
                    }
                    None => Judgement::Absent,
                }
            }
        };
        let listed_as = erasure.location.clone();
        all.push(Judged { request_id: erasure.request_id, location, judgement, listed_as });
    }
    Ok(all)
}

fn wanted(places: &[Place]) -> Vec<LocationRef> {
    places.iter().filter_map(|place| place.found.clone().ok()).collect()
}

/// After a key has got another type, one old key that it cannot read fails the query for all.
async fn set_misfits_aside(session: &Session<'_>, places: &mut [Place<'_>]) -> Result<()> {
    let mut by_table = BTreeMap::<TableId, Vec<&mut Place>>::new();
    for place in places {
        if let Ok(found) = &place.found {
            by_table.entry(found.row.table).or_default().push(place);
        }
    }
    for (table, mut places) in by_table {
        let table = &session.model.tables[table];
        let keys = Vec::from_iter(places.iter().map(|place| place.location.key.clone()));
        for misfit in session.places_of_misfits(table, &keys).await? {
            let why = format!("the key of {} has a type that their keys do not fit", table.display);
            places[misfit].found = Err(Kind::Refused.error(why));
        }
    }
    Ok(())
}

fn judge_present(
    session: &Session,
    instantiation: &Instantiation,
    node: Node,
    erasure: &Erasure,
    retyped: &[String],
    defaults: &Defaults,
) -> Result<Judgement> {
    // The index has no stamps for a table that is not followed, nor for a write of this very moment.
    let Some(record) = &instantiation.row(node).record else {
        return Ok(Judgement::Unsure { was_written_since: true });
    };
    let column = instantiation.column(node);
    if let Some(column) = column.filter(|_| erasure.leaves_a_value) {
        return Ok(
            match session.index.erased_fingerprint(&instantiation.row_id(node), column.number)? {
                Some(erased) if erased == record.cell(column.number).fingerprint => {
                    Judgement::Restored
                }
                Some(_) => Judgement::Absent,
                None => Judgement::Unchecked {
                    reason: "what a redacted or reassigned cell held is no longer remembered"
                        .into(),
                },
            },
        );
    }
    let stamp = column.map_or(record.born, |column| record.cell(column.number).stamp);
    let was_written_since = stamp.earliest == stamp.latest && stamp.earliest >= erasure.position;
    let likeness = match column {
        Some(column) => {
            match cell_likeness(session, instantiation, node, column, record, erasure, defaults)? {
                Likeness::Other if retyped.contains(&column.display) => Likeness::Unsure,
                likeness => likeness,
            }
        }
        None => row_likeness(session, instantiation, node, record, erasure, retyped)?,
    };

    // In a database from before the erasure, what has not been written since is what it erased,
    // or an earlier value of that.
    let is_from_before = erasure.receipt.is_none() && !was_written_since;
    Ok(match likeness {
        Likeness::Same => Judgement::Restored,
        Likeness::Other if is_from_before && column.is_some() => Judgement::Restored,
        Likeness::Other => Judgement::NewWrite,
        Likeness::Unsure if is_from_before || stamp.latest < erasure.position => {
            Judgement::Restored
        }
        Likeness::Unsure => Judgement::Unsure { was_written_since },
    })
}

fn cell_likeness(
    session: &Session,
    instantiation: &Instantiation,
    node: Node,
    column: &Column,
    record: &RowRecord,
    erasure: &Erasure,
    defaults: &Defaults,
) -> Result<Likeness> {
    let erased = session.index.erased_fingerprint(&instantiation.row_id(node), column.number)?;
    let now = record.cell(column.number).fingerprint;
    let is_same_row = record.born.earliest < erasure.position;
    let Some(erased) = erased.filter(|_| now.is_hash()) else { return Ok(Likeness::Unsure) };
    let table = instantiation.table(node);
    let default = defaults.get(&(table.oid, column.number)).copied().flatten();
    Ok(if erased != now {
        Likeness::Other
    } else if likeness::is_telling(table, column, now, default, is_same_row) {
        Likeness::Same
    } else {
        Likeness::Unsure
    })
}

fn row_likeness(
    session: &Session,
    instantiation: &Instantiation,
    node: Node,
    record: &RowRecord,
    erasure: &Erasure,
    retyped: &[String],
) -> Result<Likeness> {
    let table = instantiation.table(node);
    let row = instantiation.row_id(node);
    let mut erased = foldhash::HashMap::default();
    for column in &table.columns {
        let now = record.cell(column.number).fingerprint;
        let is_comparable = |then: &Fingerprint| *then == now || !retyped.contains(&column.display);
        let then = session.index.erased_fingerprint(&row, column.number)?;
        erased.insert(column.number, then.filter(is_comparable));
    }
    Ok(likeness::of_rows(
        table,
        session.index.fingerprinter,
        |column| erased[&column.number],
        record,
        // A database from before the erasure may have an earlier state of the row.
        erasure.has_expired && erasure.receipt.is_some(),
    ))
}
