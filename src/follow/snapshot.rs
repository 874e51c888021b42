//! Which transactions had ended at some moment, as PostgreSQL's snapshots tell it.

use deadpool_postgres::ClientWrapper;

use crate::error::Result;

/// A transaction's id with its epoch, so that ids never wrap.
pub type Xid = i64;

#[derive(Clone)]
pub struct Snapshot {
    /// No transaction from this id on had ended.
    next: Xid,
    /// Those below it that had not ended either.
    running: Vec<Xid>,
}

impl Snapshot {
    /// The outputs that [`read`](Self::read) takes.
    pub(super) const OF_OTHERS: &str =
        "pg_snapshot_xmax(pg_current_snapshot())::text::int8 AS next,
        ARRAY(SELECT pg_snapshot_xip(pg_current_snapshot())::text::int8) AS running";
    /// The caller's own transaction, which PostgreSQL never lists as running. NULL if it has none.
    pub(super) const OWN: &str = "pg_current_xact_id()::text::int8 AS own";

    /// From within a transaction that is still open.
    pub async fn take(client: &ClientWrapper) -> Result<Self> {
        let select =
            client.prepare_cached(&format!("SELECT {}, {}", Self::OF_OTHERS, Self::OWN)).await?;
        Ok(Self::read(&client.query_one(&select, &[]).await?))
    }

    pub(super) fn read(row: &tokio_postgres::Row) -> Self {
        let mut snapshot = Self { next: row.get("next"), running: row.get("running") };
        if let Some(own) = row.get::<_, Option<Xid>>("own")
            && own < snapshot.next
        {
            snapshot.running.push(own);
        }
        snapshot
    }

    /// How many transactions have ended between `earlier` and this.
    pub fn ended_since(&self, earlier: &Self) -> i64 {
        self.next - earlier.next + earlier.running.len() as i64 - self.running.len() as i64
    }

    /// A row that was written between `earlier` and this has at least this id. One that is still
    /// running has written none, so a long transaction elsewhere casts no doubt.
    pub fn lowest_ended_since(&self, earlier: &Self) -> Xid {
        let ended = earlier.running.iter().copied().filter(|xid| !self.running.contains(xid));
        ended.min().unwrap_or(earlier.next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EARLIER: fn() -> Snapshot = || Snapshot { next: 20, running: vec![5, 12] };

    #[test]
    fn a_transaction_that_is_still_open_casts_no_doubt() {
        let now = Snapshot { next: 22, running: vec![5, 12, 20] };
        assert_eq!(now.lowest_ended_since(&EARLIER()), 20);
        assert_eq!(now.ended_since(&EARLIER()), 1);
    }

    #[test]
    fn one_that_has_ended_may_have_written_under_any_later_id() {
        let now = Snapshot { next: 20, running: vec![5] };
        assert_eq!(now.lowest_ended_since(&EARLIER()), 12);
        assert_eq!(now.ended_since(&EARLIER()), 1);
    }
}
