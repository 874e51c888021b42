//! The latest values that the stream has shown in the rows of waiting requests.
//!
//! The application can rewrite a target and remove it before anyone could read it again. These
//! values stay in memory, and are never stored.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use uuid::Uuid;

use super::{OldValue, RowId};
use crate::stamp::Moment;

/// The stream can show a request before the daemon has read it.
const KEPT_AT_LEAST: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct LatestValues {
    rows: Mutex<Rows>,
    /// Spares the stream the lock.
    has_any: AtomicBool,
}

#[derive(Default)]
struct Rows {
    tracked: HashMap<MeantRow, Tracked>,
    by_present_id: HashMap<RowId, Vec<MeantRow>>,
}

/// A row by the id that it had when a request came to mean it.
#[derive(Clone, PartialEq, Eq, Hash)]
struct MeantRow {
    request: Uuid,
    id: RowId,
}

struct Tracked {
    since: Instant,
    /// The last of each column that was not NULL.
    values: Vec<OldValue>,
    /// It existed then. A stream that lags can still show the deletion of one that had its key.
    existed_at: Moment,
    deleted_by: Option<Moment>,
}

impl LatestValues {
    fn rows(&self) -> MutexGuard<'_, Rows> {
        self.rows.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn track(&self, request: Uuid, id: &RowId, existed_at: Moment) {
        let rows = &mut *self.rows();
        let meant = MeantRow { request, id: id.clone() };
        if !rows.tracked.contains_key(&meant) {
            rows.by_present_id.entry(id.clone()).or_default().push(meant.clone());
            let tracked =
                Tracked { since: Instant::now(), values: Vec::new(), existed_at, deleted_by: None };
            rows.tracked.insert(meant, tracked);
        }
        self.has_any.store(true, Ordering::Release);
    }

    /// Empty if the row has not been written since it came to be tracked.
    pub fn of(&self, request: Uuid, id: &RowId) -> Vec<OldValue> {
        let meant = MeantRow { request, id: id.clone() };
        self.rows().tracked.get(&meant).map(|tracked| tracked.values.clone()).unwrap_or_default()
    }

    pub fn forget_all_but(&self, is_open: impl Fn(Uuid) -> bool) {
        let Rows { tracked, by_present_id } = &mut *self.rows();
        tracked.retain(|meant, row| is_open(meant.request) || row.since.elapsed() < KEPT_AT_LEAST);
        by_present_id.retain(|_, meant| {
            meant.retain(|meant| tracked.contains_key(meant));
            !meant.is_empty()
        });
        self.has_any.store(!tracked.is_empty(), Ordering::Release);
    }

    /// The row that was `former` is now `id`. Only its deleter can write it again, as an update.
    pub(super) fn note_write(
        &self,
        former: &RowId,
        id: &RowId,
        commit: Moment,
        present_values: impl Fn() -> Vec<OldValue>,
    ) {
        if !self.has_any.load(Ordering::Acquire) {
            return;
        }
        let rows = &mut *self.rows();
        let Some(all) = rows.by_present_id.remove(former) else { return };
        for meant in all {
            let Some(tracked) = rows.tracked.get_mut(&meant) else { continue };
            if tracked.deleted_by.is_some_and(|deleter| deleter != commit) {
                continue;
            }
            tracked.deleted_by = None;
            for value in present_values() {
                tracked.values.retain(|earlier| earlier.column != value.column);
                tracked.values.push(value);
            }
            rows.by_present_id.entry(id.clone()).or_default().push(meant);
        }
    }

    pub(super) fn note_deletion(&self, id: &RowId, commit: Moment) {
        if !self.has_any.load(Ordering::Acquire) {
            return;
        }
        let Rows { tracked, by_present_id } = &mut *self.rows();
        for meant in by_present_id.get(id).into_iter().flatten() {
            let Some(tracked) = tracked.get_mut(meant) else { continue };
            if commit < tracked.existed_at {
                tracked.values.clear();
            } else {
                tracked.deleted_by.get_or_insert(commit);
            }
        }
    }
}
