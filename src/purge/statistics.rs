//! Renews the planner's statistics, and removes those that `ANALYZE` leaves as they were.
//!
//! It leaves them wherever it has no sample: for an empty table, for a partial index that no
//! sampled row is in, and for a column or statistics object whose target is 0.

use super::maintenance::{Lock, Maintenance};
use super::relations::Relation;
use crate::error::{Kind, Result};

/// A partitioned table's `ANALYZE` covers its partitions, which are in `covered` with it.
pub async fn renew(
    maintenance: &Maintenance<'_>,
    relation: &Relation,
    covered: &[&Relation],
) -> Result<()> {
    let oids = Vec::from_iter(covered.iter().map(|relation| relation.oid));
    let client = &maintenance.client;
    let role = "SELECT current_setting('is_superuser')::boolean, current_setting('server_version_num')::int >= 180000";
    let role = client.query_one(role, &[]).await?;
    if role.get(0) {
        // What this transaction has not written is stale, whatever the reason.
        let oids = Vec::from_iter(oids.iter().map(u32::to_string)).join(", ");
        let is_stale = "NOT xmin = pg_current_xact_id()::xid";
        let both = |name: &str| {
            format!(
            "ANALYZE {name};
             DELETE FROM pg_statistic WHERE {is_stale}
               AND starelid = ANY(ARRAY[{oids}]::oid[] || ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid IN ({oids})));
             DELETE FROM pg_statistic_ext_data WHERE {is_stale} AND stxoid IN (SELECT oid FROM pg_statistic_ext WHERE stxrelid IN ({oids}))"
        )
        };
        return maintenance.run(Lock::Shared, relation, both).await;
    }

    maintenance.run(Lock::Shared, relation, |name| format!("ANALYZE {name}")).await?;
    let can_clear_columns: bool = role.get(1);
    let mut cures = Vec::new();
    for stale in client.query(include_str!("stale_statistics.sql"), &[&oids]).await? {
        match stale.get::<_, Option<&str>>("clearing").filter(|_| can_clear_columns) {
            Some(clearing) => maintenance.run(Lock::Shared, relation, |_| clearing.into()).await?,
            None => cures.push(stale.get::<_, String>("cure")),
        }
    }
    if cures.is_empty() {
        return Ok(());
    }
    cures.sort();
    cures.dedup();
    Err(Kind::Refused.error(format!(
        "ANALYZE has no sample with which to replace some of its statistics, and only a superuser can remove them; have one run {}",
        cures.join("; ")
    )))
}
