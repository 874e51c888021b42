//! When the follower next publishes its changes, and when it flushes them.

use std::time::Duration;

use tokio::time::Instant;

/// How long changes may wait unpublished while nobody asks for them.
const PUBLISH_WITHIN: Duration = Duration::from_millis(10);
const FLUSH_EVERY: Duration = Duration::from_millis(500);
/// The same two while a backlog keeps arriving.
const FLUSH_BACKLOG_EVERY: Duration = Duration::from_secs(10);

pub struct Timers {
    publish: Option<Instant>,
    is_urgent: bool,
    flush: Instant,
    last_flush: Instant,
}

impl Timers {
    pub fn new() -> Self {
        Self { publish: None, is_urgent: false, flush: Instant::now(), last_flush: Instant::now() }
    }

    pub fn next(&self) -> Instant {
        self.publish.map_or(self.flush, |publish| publish.min(self.flush))
    }

    pub fn note_change(&mut self) {
        self.publish.get_or_insert_with(|| Instant::now() + PUBLISH_WITHIN);
    }

    /// Puts both off: a backlog drains faster when each block is written less often.
    pub fn note_old_change(&mut self) {
        self.flush = (Instant::now() + FLUSH_EVERY).min(self.last_flush + FLUSH_BACKLOG_EVERY);
        self.publish = Some(self.flush);
    }

    /// Someone is waiting for what has arrived.
    pub fn hurry(&mut self) {
        self.is_urgent = true;
    }

    pub fn take_publish(&mut self) -> bool {
        let is_urgent = std::mem::take(&mut self.is_urgent);
        self.publish.take_if(|due| is_urgent || *due <= Instant::now()).is_some()
    }

    pub fn take_flush(&mut self) -> bool {
        let is_due = self.flush <= Instant::now();
        if is_due {
            self.last_flush = Instant::now();
            self.flush = self.last_flush + FLUSH_EVERY;
        }
        is_due
    }
}
