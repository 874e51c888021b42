//! The former rows that the daemon keeps. They outlast a reconnection, but not the process.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use tokio::sync::Notify;
use uuid::Uuid;

use super::{Capture, Ending, Former, OpenTransaction, Taken, Watch, Window};
use crate::ids::Oid;

/// Past this, the oldest erasures are no longer watched.
const MOST_WATCHED_BYTES: usize = 256 << 20;
/// Past this, a waiting request is left with its note.
const MOST_CAPTURED_BYTES: usize = 128 << 20;
/// A follow-up that has not run by then may have been cancelled.
const BEQUEST_LASTS: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Memory {
    watches: Mutex<Watches>,
    captures: Mutex<Captures>,
    /// Signalled when an erasure has come to be watched.
    pub has_new_watch: Notify,
}

#[derive(Default)]
struct Watches {
    /// By a number that rises, so the oldest comes first.
    all: BTreeMap<u64, Watch>,
    next: u64,
    bytes: usize,
    /// Erasures that are committing, and have no watch yet.
    announced: usize,
    /// By the request's idempotency key.
    bequests: HashMap<String, Bequest>,
}

/// The values behind a request that the daemon has filed. A redaction needs them, and a follow-up's
/// own watch must cover them as well, since its copies can have been copied.
struct Bequest {
    taken: Taken,
    made: Instant,
}

#[derive(Default)]
struct Captures {
    by_request: HashMap<Uuid, Arc<Capture>>,
    bytes: usize,
}

/// The endings of one watch that are waiting to be examined.
pub struct Due {
    pub watch: u64,
    pub taken: Taken,
    pub endings: Vec<Ending>,
    /// An earlier try has failed.
    pub is_retry: bool,
    /// `None` if no straggler can have refreshed any view.
    pub unaffected_views: Option<Vec<Oid>>,
}

/// Counts as a watch until it is dropped.
pub struct Announced<'a>(&'a Memory);

impl Drop for Announced<'_> {
    fn drop(&mut self) {
        self.0.watches().announced -= 1;
    }
}

fn size(formers: &[Former]) -> usize {
    formers.iter().map(Former::bytes).sum()
}

impl Memory {
    fn watches(&self) -> MutexGuard<'_, Watches> {
        self.watches.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn captures(&self) -> MutexGuard<'_, Captures> {
        self.captures.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn capture_of(&self, request: Uuid) -> Option<Arc<Capture>> {
        self.captures().by_request.get(&request).cloned()
    }

    pub fn captured_requests(&self) -> Vec<Uuid> {
        self.captures().by_request.keys().copied().collect()
    }

    /// Keeps it unless the request has an older one, which knows more.
    pub fn keep_first(&self, request: Uuid, capture: Capture) {
        let captures = &mut *self.captures();
        if let Some(kept) = captures.by_request.get(&request) {
            // The keeper can hear of a request before the call that files it has returned.
            if kept.is_from_filing || !capture.is_from_filing {
                return;
            }
            captures.bytes -= kept.bytes();
        }
        if captures.bytes + capture.bytes() > MOST_CAPTURED_BYTES {
            tracing::warn!(request_id = %request, "too many requests wait to keep their values in memory; this one relies on its note");
            captures.by_request.insert(request, Arc::default());
            return;
        }
        captures.bytes += capture.bytes();
        captures.by_request.insert(request, Arc::new(capture));
    }

    /// Replaces a capture with the same rows under better stamps.
    pub fn restamped(&self, request: Uuid, capture: Capture) {
        if let Some(kept) = self.captures().by_request.get_mut(&request) {
            *kept = Arc::new(capture);
        }
    }

    pub fn forget_capture(&self, request: Uuid) {
        let captures = &mut *self.captures();
        if let Some(capture) = captures.by_request.remove(&request) {
            captures.bytes -= capture.bytes();
        }
    }

    /// Returns how many older watches had to make room for it.
    pub fn watch(&self, watch: Watch) -> usize {
        let watches = &mut *self.watches();
        let mut dropped = 0;
        while watches.bytes > MOST_WATCHED_BYTES
            && let Some((_, oldest)) = watches.all.pop_first()
        {
            watches.bytes -= size(&oldest.taken.formers);
            dropped += 1;
        }
        watches.bytes += size(&watch.taken.formers);
        watches.all.insert(watches.next, watch);
        watches.next += 1;
        self.has_new_watch.notify_one();
        dropped
    }

    /// Others see an erasure as done before its watch begins, and must not take it for unwatched.
    pub fn announce_watch(&self) -> Announced<'_> {
        self.watches().announced += 1;
        Announced(self)
    }

    pub fn watched(&self) -> usize {
        let watches = self.watches();
        watches.all.len() + watches.announced
    }

    pub fn has_stragglers(&self) -> bool {
        self.watches().all.values().any(|watch| !watch.open.is_empty())
    }

    /// The number that the next watch will get. A look counts only for those that came before it.
    pub fn next_watch(&self) -> u64 {
        self.watches().next
    }

    pub fn note_open(&self, open: &[OpenTransaction], during: Window, before_watch: u64) {
        for (_, watch) in self.watches().all.range_mut(..before_watch) {
            watch.update(open, during);
        }
    }

    /// Leaves out those that have failed under the model of this `generation`.
    pub fn due(&self, generation: u64) -> Vec<Due> {
        let watches = &mut *self.watches();
        watches.bequests.retain(|_, bequest| bequest.made.elapsed() < BEQUEST_LASTS);
        let mut due = Vec::new();
        for (id, watch) in &watches.all {
            if !watch.endings.is_empty() && watch.failed_under != Some(generation) {
                due.push(Due {
                    watch: *id,
                    taken: watch.taken.clone(),
                    endings: watch.endings.clone(),
                    is_retry: watch.failed_under.is_some(),
                    unaffected_views: watch.had_stragglers.then(|| watch.unaffected_views.clone()),
                });
            }
        }
        due
    }

    /// Once a watch has neither stragglers nor endings, its values are forgotten.
    pub fn mark_examined(&self, due: &Due) {
        let watches = &mut *self.watches();
        let Some(watch) = watches.all.get_mut(&due.watch) else { return };
        watch.failed_under = None;
        watch.endings.drain(..due.endings.len());
        if watch.endings.is_empty() && watch.open.is_empty() {
            watches.all.remove(&due.watch);
            watches.bytes -= size(&due.taken.formers);
        }
    }

    pub fn mark_failed(&self, due: &Due, generation: u64) {
        if let Some(watch) = self.watches().all.get_mut(&due.watch) {
            watch.failed_under = Some(generation);
        }
    }

    pub fn bequeath(&self, follow_up: String, taken: Taken) {
        self.watches().bequests.insert(follow_up, Bequest { taken, made: Instant::now() });
    }

    /// The rows that were bequeathed to a request, which keeps them.
    pub fn bequest_of(&self, follow_up: &str) -> Option<Arc<[Former]>> {
        Some(self.watches().bequests.get(follow_up)?.taken.formers.clone())
    }

    pub fn inherit(&self, follow_up: &str) -> Option<Taken> {
        self.watches().bequests.remove(follow_up).map(|bequest| bequest.taken)
    }
}
