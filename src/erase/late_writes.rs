//! Rows of a plan that were written after its barrier, when Debezium is slow to confirm another.

use std::time::Duration;

use super::locks::LockedRow;
use super::planning::Planned;
use crate::catalog::{LocationRef, RowRef};
use crate::error::{Kind, Result};
use crate::follow::snapshot::Xid;
use crate::instantiate::{Holds, Session, Then};
use crate::ledger::Location;
use crate::stamp::Moment;

const LOOK_EVERY: Duration = Duration::from_millis(10);

/// Returns once the index has the last write to each of these rows. Where only a barrier can show
/// that it knows all about one, this never returns.
pub async fn wait_until_indexed(
    session: &Session<'_>,
    planned: &Planned<'_>,
    changed: &[&LockedRow],
    barrier: Moment,
) -> Result<()> {
    let instantiation = &planned.instantiation;
    for LockedRow { row, last_writer, .. } in changed {
        let node = instantiation.node(&LocationRef { row: row.clone(), column: None });
        let Some((node, writer)) = node.zip(*last_writer) else {
            return std::future::pending().await;
        };
        let id = instantiation.row_id(node);
        while !session.index.has_write(&id, writer as u32)? {
            tokio::time::sleep(LOOK_EVERY).await;
        }

        // The row that a request meant may have gone to a key on another partition.
        let followed = session.follow(row, Then::At(barrier))?;
        let is_newcomer = session.taken_over(&followed, session.index.row(&id)?.as_ref()).is_some();
        if is_newcomer && is_named(planned, row) {
            return std::future::pending().await;
        }
    }
    Ok(())
}

fn is_named(planned: &Planned, row: &RowRef) -> bool {
    let whole = LocationRef { row: row.clone(), column: None };
    let Location { table, key, .. } = Location::of(planned.instantiation.model, &whole);
    let mut targets = planned.requests.iter().flat_map(|request| &request.job.targets);
    targets.any(|target| target.table == table && target.key == key)
}

/// A hold follows its row to another key only once the index has seen that. So if a held row has
/// gone or been written, any `changed` row of its table may be that one.
pub async fn require_holds_in_place(
    session: &Session<'_>,
    holds: &Holds,
    changed: &[&LockedRow],
    first_unseen: Xid,
) -> Result<()> {
    for (table, keys) in holds.keys_by_table() {
        if changed.iter().all(|locked| locked.row.table != table) {
            continue;
        }
        let writers = session.last_writers(table, &keys).await?;
        for row in keys.iter().map(|key| RowRef::new(table, key)) {
            let may_have_moved = match writers.get(&row) {
                Some(writer) => *writer >= first_unseen,
                None => session.may_have_record(&row)?,
            };
            if may_have_moved {
                return Err(Kind::Contention.error(format!(
                    "a held row of {} may have taken another key while the index lags behind; see the connector's offset.flush.interval.ms",
                    session.model.tables[table].display
                )));
            }
        }
    }
    Ok(())
}
