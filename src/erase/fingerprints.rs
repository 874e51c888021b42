//! Lets `verify` recognise an erased value that comes back.

use std::sync::Arc;

use tokio::sync::OwnedMutexGuard;

use super::Engine;
use super::planning::Planned;
use crate::index::{ErasedCell, Index};
use crate::time::{self, Period};

/// Those of a committed erasure. Whoever reads such fingerprints waits until these are written.
#[must_use]
pub struct ErasedFingerprints {
    cells: Vec<ErasedCell>,
    keep: Period,
    index: Arc<Index>,
    turn: OwnedMutexGuard<()>,
}

impl ErasedFingerprints {
    pub async fn of(engine: &Engine, planned: &Planned<'_>) -> Self {
        let keep = engine.services.config().state.remember_erased;
        let cells = if keep.millis() == 0 { Vec::new() } else { erased_cells(planned) };
        let turn = engine.remembering.clone().lock_owned().await;
        Self { cells, keep, index: engine.services.index.clone(), turn }
    }

    /// Writes them aside, while the next erasure runs.
    pub fn remember(self) {
        let Self { cells, keep, index, turn } = self;
        tokio::task::spawn_blocking(move || {
            if let Err(error) = index.remember_erased(&cells, keep.after(time::now())) {
                tracing::error!(
                    "`verify` will not recognise {} erased values: {error}",
                    cells.len()
                );
            }
            drop(turn);
        });
    }
}

fn erased_cells(planned: &Planned) -> Vec<ErasedCell> {
    let instantiation = &planned.instantiation;
    let mut erased = Vec::new();
    for (row, column) in planned.erased_cells() {
        if let Some(record) = &instantiation.row(row).record
            && record.cell(column.number).fingerprint.is_hash()
        {
            erased.push(ErasedCell {
                row: instantiation.row_id(row),
                column: column.number,
                fingerprint: record.cell(column.number).fingerprint,
            });
        }
    }
    erased
}
