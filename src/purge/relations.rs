//! The relations that can hold what was erased in a table, and what this role may do to them.

use tokio_postgres::{Client, Row};

use crate::error::{Kind, Result};
use crate::ids::Oid;

/// Where the planner's statistics are stored: `pg_statistic` and `pg_statistic_ext_data`.
const STATISTICS_CATALOGS: [Oid; 2] = [2619, 3429];

#[derive(Clone)]
pub struct Relation {
    pub oid: Oid,
    /// Qualified and quoted, so fit for SQL too.
    pub name: String,
    /// A view that reads another is deeper than that one.
    pub depth: i32,
    pub is_partitioned: bool,
    pub is_partition: bool,
    pub is_table: bool,
    pub is_populated: bool,
    pub has_unique_index: bool,
    /// It is the table itself, or a partition of it.
    is_erased_in: bool,
    pub is_built_on_it: bool,
    /// The statement that would give this role the right, if it lacks it.
    needs_to_maintain: Option<String>,
    needs_to_refresh: Option<String>,
}

impl Relation {
    /// Whether its own files can hold the values. A mere parent has only statistics.
    pub fn has_pages(&self) -> bool {
        self.is_populated && !self.is_partitioned && (self.is_erased_in || self.is_built_on_it)
    }

    /// `None` if it has been dropped.
    pub async fn present_name(&self, client: &Client) -> Result<Option<String>> {
        let select = "SELECT format('%I.%I', nspname, relname) FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = $1";
        Ok(client.query_opt(select, &[&self.oid]).await?.map(|row| row.get(0)))
    }

    pub fn require_right_to_maintain(&self) -> Result<()> {
        lacking("vacuum or analyze", self.needs_to_maintain.as_ref())
    }

    pub fn require_right_to_refresh(&self) -> Result<()> {
        lacking("refresh", self.needs_to_refresh.as_ref())
    }
}

fn lacking(action: &str, grant: Option<&String>) -> Result<()> {
    let Some(grant) = grant else { return Ok(()) };
    Err(Kind::Refused.error(format!("this role may not {action} it; run {grant}")))
}

/// Those that still exist, each view after all that it reads.
pub async fn family(
    client: &Client,
    relations: &[Oid],
    former_parents: &[Oid],
) -> Result<Vec<Relation>> {
    let rows = client.query(include_str!("relations.sql"), &[&relations, &former_parents]).await?;
    let relation = |row: &Row| Relation {
        oid: row.get("oid"),
        name: row.get("name"),
        depth: row.get("depth"),
        is_partitioned: row.get("is_partitioned"),
        is_partition: row.get("is_partition"),
        is_table: row.get("is_table"),
        is_populated: row.get("is_populated"),
        has_unique_index: row.get("has_unique_index"),
        is_erased_in: row.get("is_erased_in"),
        is_built_on_it: row.get("is_built_on_it"),
        needs_to_maintain: row.get("needs_to_maintain"),
        needs_to_refresh: row.get("needs_to_refresh"),
    };
    Ok(rows.iter().map(relation).collect())
}

pub async fn statistics_catalogs(client: &Client) -> Result<Vec<Relation>> {
    let mut catalogs = family(client, &STATISTICS_CATALOGS, &[]).await?;
    catalogs.retain(|catalog| catalog.is_erased_in);
    Ok(catalogs)
}

/// One relation's files: its own, its TOAST's, and their indexes'.
pub struct Files {
    numbers: Vec<Oid>,
    pub bytes: u64,
}

impl Files {
    /// Empty if the relation has been dropped.
    pub async fn of(client: &Client, relation: Oid) -> Result<Self> {
        let select = "
            WITH heap(oid) AS (SELECT unnest(ARRAY[oid, reltoastrelid]) FROM pg_class WHERE oid = $1),
                 part(oid) AS (TABLE heap UNION SELECT indexrelid FROM pg_index WHERE indrelid IN (TABLE heap))
            SELECT ARRAY(SELECT pg_relation_filenode(oid) FROM part WHERE pg_relation_filenode(oid) IS NOT NULL),
                   coalesce(pg_total_relation_size($1), 0)";
        let row = client.query_one(select, &[&relation]).await?;
        Ok(Self { numbers: row.get(0), bytes: row.get::<_, i64>(1).unsigned_abs() })
    }

    pub fn shares_any_with(&self, earlier: &Self) -> bool {
        self.numbers.iter().any(|number| earlier.numbers.contains(number))
    }

    /// Fails if it is too large to be locked for as long as a rewrite takes.
    pub fn require_within(&self, max_rewrite_mb: u64) -> Result<()> {
        if self.bytes <= max_rewrite_mb << 20 {
            return Ok(());
        }
        Err(Kind::Refused.error(format!(
            "it has {} MB, and [purge] max_rewrite_mb is {max_rewrite_mb}; raise that if it may be locked for longer",
            self.bytes.div_ceil(1 << 20)
        )))
    }
}
