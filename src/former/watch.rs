//! The transactions that were open during an erasure, and when each of them ended.
//!
//! Such a straggler may have read an erased value, and can still commit a copy. Its commit lies
//! between the last look at which it had written nothing and the first that did not find it, so only
//! cells that were written in such a window are suspect. A later look will not do, as a transaction
//! stays open while its commit is flushed. If a look has seen its id, the log tells the very commit.

use std::sync::Arc;

use deadpool_postgres::ClientWrapper;
use tokio_postgres::Row;

use super::Former;
use crate::error::Result;
use crate::ids::Oid;
use crate::stamp::{Moment, Stamp};

/// The commits after `from`, up to and including `to`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Window {
    pub from: Moment,
    pub to: Moment,
}

impl Window {
    pub fn of_one(commit: Moment) -> Self {
        Self { from: Moment::new(commit.epoch, commit.position - 1), to: commit }
    }

    /// The parts that are left without these commits, which must be in order and after `from`.
    pub fn without(self, commits: &[Moment]) -> Vec<Self> {
        let mut parts = Vec::new();
        let mut from = self.from;
        for &commit in commits.iter().filter(|commit| **commit <= self.to) {
            parts.push(Self { from, to: Self::of_one(commit).from });
            from = commit;
        }
        parts.push(Self { from, to: self.to });
        parts
    }

    pub(super) fn any_holds(windows: &[Self], stamp: Stamp) -> bool {
        windows.iter().any(|window| stamp.latest > window.from && stamp.earliest <= window.to)
    }
}

/// When a straggler ended.
#[derive(Clone, Debug, PartialEq)]
pub struct Ending {
    pub window: Window,
    pub xid: Option<u32>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct OpenTransaction {
    /// It has this even while it only reads. `None` once it is prepared.
    virtual_id: Option<String>,
    /// It has this from its first write on.
    xid: Option<u32>,
}

impl OpenTransaction {
    fn is_same_as(&self, other: &Self) -> bool {
        self.virtual_id.is_some() && self.virtual_id == other.virtual_id
            || self.xid.is_some() && self.xid == other.xid
    }
}

/// Those of this database, apart from p2e2's own and PostgreSQL's own.
pub async fn open_transactions(client: &ClientWrapper) -> Result<Vec<OpenTransaction>> {
    prepare_look(client).await?.await
}

/// The same in two steps, so that another statement can be sent behind it.
pub async fn prepare_look(
    client: &ClientWrapper,
) -> Result<impl Future<Output = Result<Vec<OpenTransaction>>>> {
    // Any role may read these columns of other roles' sessions, but `backend_type` is then NULL.
    // The two functions are not read at one instant, so an id counts only where a lock confirms it.
    let select = "
        WITH lock AS MATERIALIZED (SELECT * FROM pg_lock_status() WHERE granted AND locktype IN ('virtualxid', 'transactionid'))
        SELECT own.virtualxid, written.transactionid::text::oid AS xid
        FROM lock own JOIN pg_stat_get_activity(NULL) activity USING (pid)
        LEFT JOIN lock written ON written.virtualtransaction = own.virtualxid AND written.transactionid = backend_xid
        WHERE own.virtualxid = own.virtualtransaction AND datid = (SELECT oid FROM pg_database WHERE datname = current_database())
          AND usesysid IS NOT NULL AND backend_type IS DISTINCT FROM 'walsender'
          AND (usesysid, application_name) <> (to_regrole(quote_ident(session_user))::oid, 'p2e2')
        UNION ALL SELECT NULL, transaction::text::oid FROM pg_prepared_xacts WHERE database = current_database()";
    let select = client.prepare_cached(select).await?;
    let open =
        |row: &Row| OpenTransaction { virtual_id: row.get("virtualxid"), xid: row.get("xid") };
    Ok(async move { Ok(client.query(&select, &[]).await?.iter().map(open).collect()) })
}

pub(super) struct Straggler {
    transaction: OpenTransaction,
    /// It had not committed here.
    uncommitted_at: Moment,
}

/// What an erasure took, and from when on its plan may have missed a copy.
#[derive(Clone)]
pub struct Taken {
    pub formers: Arc<[Former]>,
    pub since: Moment,
    /// How many follow-ups lie between the first request and this erasure.
    pub depth: usize,
}

/// One committed erasure, for as long as it has stragglers.
pub struct Watch {
    pub taken: Taken,
    /// The declared views that read none of what it erased.
    pub unaffected_views: Vec<Oid>,
    pub had_stragglers: bool,
    pub(super) open: Vec<Straggler>,
    /// Where the log ended just before it.
    last_look: Moment,
    /// Not yet examined.
    pub(super) endings: Vec<Ending>,
    /// The model under which its rules could not be evaluated.
    pub(super) failed_under: Option<u64>,
}

impl Watch {
    /// `open` is from the look straight after the commit, which ended at `now`.
    pub fn new(
        taken: Taken,
        unaffected_views: Vec<Oid>,
        open: Vec<OpenTransaction>,
        now: Moment,
    ) -> Self {
        Self {
            endings: vec![Ending { window: Window { from: taken.since, to: now }, xid: None }],
            last_look: taken.since,
            had_stragglers: !open.is_empty(),
            failed_under: None,
            open: open
                .into_iter()
                .map(|transaction| Straggler { transaction, uncommitted_at: taken.since })
                .collect(),
            taken,
            unaffected_views,
        }
    }

    /// A later look, which was taken within `during`.
    pub(super) fn update(&mut self, open: &[OpenTransaction], during: Window) {
        for Straggler { transaction: known, uncommitted_at } in std::mem::take(&mut self.open) {
            if let Some(now) = open.iter().find(|now| now.is_same_as(&known)) {
                // One that is ending can seem to have no id, so it takes the next look to be sure.
                let uncommitted_at =
                    if known.xid.is_none() { self.last_look } else { uncommitted_at };
                let transaction = OpenTransaction { xid: now.xid.or(known.xid), ..now.clone() };
                self.open.push(Straggler { transaction, uncommitted_at });
                continue;
            }
            let ending =
                Ending { window: Window { from: uncommitted_at, to: during.to }, xid: known.xid };
            if !self.endings.ends_with(std::slice::from_ref(&ending)) {
                self.endings.push(ending);
            }
            // Without a known id, it may have written since and only been prepared.
            for prepared in
                open.iter().filter(|open| known.xid.is_none() && open.virtual_id.is_none())
            {
                if self.open.iter().all(|straggler| straggler.transaction != *prepared) {
                    self.open.push(Straggler { transaction: prepared.clone(), uncommitted_at });
                }
            }
        }
        self.last_look = during.from;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn window(from: u64, to: u64) -> Window {
        Window { from: Moment::new(1, from), to: Moment::new(1, to) }
    }

    fn running(virtual_id: &str, xid: Option<u32>) -> OpenTransaction {
        OpenTransaction { virtual_id: Some(virtual_id.into()), xid }
    }

    fn watching(virtual_id: &str) -> Watch {
        let taken = Taken { formers: [].into(), since: Moment::new(1, 10), depth: 0 };
        Watch::new(taken, Vec::new(), vec![running(virtual_id, None)], Moment::new(1, 20))
    }

    #[test]
    fn a_window_is_cut_at_the_commits_within_it() {
        let commits = [15, 17, 30].map(|position| Moment::new(1, position));
        assert_eq!(
            window(10, 20).without(&commits),
            [window(10, 14), window(15, 16), window(17, 20)]
        );
    }

    #[test]
    fn only_the_time_in_which_a_straggler_ended_is_suspect() {
        let mut watch = watching("3/7");
        watch.update(&[running("3/7", None)], window(30, 31));
        watch.update(&[running("3/7", None)], window(40, 41));
        watch.update(&[running("3/8", None)], window(50, 51));
        let windows: Vec<Window> = watch.endings.iter().map(|ending| ending.window).collect();
        assert_eq!(windows, [window(10, 20), window(30, 51)]);
        assert!(watch.open.is_empty());
    }

    #[test]
    fn a_straggler_that_was_seen_to_write_is_known_by_its_id_and_may_have_committed_at_any_look_since()
     {
        let mut watch = watching("3/7");
        watch.update(&[running("3/7", Some(900))], window(30, 31));
        watch.update(&[running("3/7", Some(900))], window(40, 41));
        watch.update(&[], window(50, 51));
        assert_eq!(watch.endings[1], Ending { window: window(10, 51), xid: Some(900) });
    }

    #[test]
    fn a_straggler_that_was_prepared_is_still_waited_for() {
        let mut watch = watching("3/7");
        let prepared = [OpenTransaction { virtual_id: None, xid: Some(900) }];
        watch.update(&prepared, window(30, 31));
        assert_eq!(watch.open[0].transaction, prepared[0]);
    }
}
