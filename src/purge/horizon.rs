//! What can still see the rows that were replaced before some transaction.

use deadpool_postgres::ClientWrapper;

use crate::error::Result;

const NAMED: usize = 5;

/// A transaction that has ended.
pub struct Horizon(String);

pub struct Holders {
    descriptions: Vec<String>,
    /// They are all logical slots, which let go only after the server has logged what is running.
    pub are_logical_slots: bool,
}

impl Horizon {
    pub async fn now(client: &ClientWrapper) -> Result<Self> {
        Ok(Self(client.query_one("SELECT pg_current_xact_id()::xid::text", &[]).await?.get(0)))
    }

    /// `None` once vacuum can remove all of those rows, from the catalogs too.
    pub async fn holders(&self, client: &ClientWrapper) -> Result<Option<Holders>> {
        let rows = client.query(include_str!("holders.sql"), &[&self.0]).await?;
        Ok((!rows.is_empty()).then(|| Holders {
            descriptions: rows.iter().map(|row| row.get("description")).collect(),
            are_logical_slots: rows.iter().all(|row| row.get("is_logical_slot")),
        }))
    }
}

impl std::fmt::Display for Holders {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let (named, others) = self.descriptions.split_at(NAMED.min(self.descriptions.len()));
        formatter.write_str(&named.join("; "))?;
        if !others.is_empty() {
            write!(formatter, "; and {} more", others.len())?;
        }
        Ok(())
    }
}

/// Has the server log which transactions are running, which it otherwise does every 15 seconds.
/// Making a slot does that, and needs neither a checkpoint nor a further privilege.
pub async fn hasten_slots(client: &ClientWrapper) {
    let make_and_drop = "
        SET LOCAL lock_timeout = '20ms';
        SELECT pg_drop_replication_slot((pg_create_logical_replication_slot('p2e2_purge_' || pg_backend_pid(), 'pgoutput', true)).slot_name)
        WHERE (SELECT count(*) + 1 FROM pg_replication_slots) < current_setting('max_replication_slots')::int";
    // Where this fails, it only takes longer.
    let _ = client.batch_execute(make_and_drop).await;
}
