//! Places legal holds, and keeps on record what a subject's hold covers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;

use super::Daemon;
use crate::catalog::{LocationRef, RowRef};
use crate::erase::Engine;
use crate::error::{Kind, Result};
use crate::instantiate::{Holds, Query, Session};
use crate::ledger::encoding::storable;
use crate::ledger::holds::{self, Hold, NewHold};
use crate::ledger::{Location, receipts};

const NOTE_EVERY: Duration = Duration::from_millis(500);
/// Under load, it rests for this many times as long as a look took.
const REST: u32 = 20;

/// A hold is in force on all that it covered when it was asked for, or it is refused.
pub async fn place(
    daemon: &Daemon,
    wanted: &[NewHold],
    reason: &str,
    by: &str,
) -> Result<Vec<Hold>> {
    let engine = daemon.engine()?;
    let reader = engine.readers.get().await?;
    let model = engine.services.catalog.model();
    let session = engine.session(&reader, &model);
    let mut client = daemon.pool.get().await?;
    let transaction = client.transaction().await?;

    // An erasure that is under way has not heard of the hold, and what it erases is still to be seen.
    let last_receipt = receipts::head(&reader).await?.seq;
    let by = storable(&reader, by).await?;
    let placed = holds::add(&transaction, wanted, &storable(&reader, reason).await?, &by).await?;
    let coverage = Holds::of(&session, placed.clone(), &[]).await?;
    let before = present(&session, &coverage).await?;
    for hold in &placed {
        let row = LocationRef { column: None, ..hold.location.resolve(&model)? };
        if !before.contains(&row) {
            return Err(Kind::NotFound
                .error(format!("{} has just gone, so nothing was held", hold.location)));
        }
    }

    holds::wait_for_erasures(&*transaction).await?;
    if receipts::head(&reader).await?.seq != last_receipt {
        let after = present(&session, &coverage).await?;
        if let Some(erased) = before.difference(&after).min() {
            let erased = Location::of(&model, erased);
            return Err(Kind::Conflict.error(format!(
                "{erased} was erased before the hold could take effect, so nothing was held; place it again to hold what is left"
            )));
        }
    }
    holds::note_rows(&*transaction, &coverage.unnoted).await?;
    transaction.commit().await?;
    for hold in &placed {
        if let Some(lost) = holds::superseded_by(&client, hold).await? {
            holds::release(&mut client, lost, &by).await?;
        }
    }
    Ok(placed)
}

/// The held rows that exist, and their held cells that are present.
async fn present(session: &Session<'_>, coverage: &Holds) -> Result<HashSet<LocationRef>> {
    let mut present = HashSet::default();
    for (table, keys) in coverage.keys_by_table() {
        let answers = session.fetch(Query::Rows(table), &keys).await?;
        for found in answers.values().flat_map(|matches| &matches.rows) {
            let row = RowRef::new(table, &found.address.key);
            for (column, cell) in found.cells.iter_enumerated() {
                if cell.present && coverage.on(&row, Some(column)).is_some() {
                    present.insert(LocationRef { row: row.clone(), column: Some(column) });
                }
            }
            present.insert(LocationRef { row, column: None });
        }
    }
    Ok(present)
}

/// Puts the rows that held subjects gain on record, so that they stay held if their owner goes.
pub async fn note_gained_rows(engine: Arc<Engine>) -> Result<()> {
    loop {
        let started = Instant::now();
        let client = engine.services.pool.get().await?;
        let model = engine.services.catalog.model();
        let noting = async {
            let holds = Holds::load(&engine.session(&client, &model)).await?;
            holds::note_rows(&**client, &holds.unnoted).await
        };
        // Any other error will meet the next erasure too, which shows it.
        if let Err(error) = noting.await
            && error.kind == Kind::Unavailable
        {
            return Err(error);
        }
        drop(client);
        tokio::time::sleep(NOTE_EVERY.max(started.elapsed() * REST)).await;
    }
}
