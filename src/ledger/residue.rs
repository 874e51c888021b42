//! `p2e2.residue`: for each table, how far erasures and purges have come.

use deadpool_postgres::ClientWrapper;
use jiff::Timestamp;
use serde::Serialize;
use tokio_postgres::Row;
use tokio_postgres::types::Json;
use uuid::Uuid;

use super::purges::Level;
use crate::catalog::Model;
use crate::error::Result;
use crate::ids::Oid;

/// A table or materialized view that is being erased in.
#[derive(Debug, Serialize)]
struct Written<'a> {
    relation: Oid,
    name: &'a str,
    partitions: Vec<Oid>,
    parents: &'a [Oid],
}

/// Notes, in their transaction, that the erasures up to `receipt` have written in these.
pub async fn note_erasure(
    leader: &ClientWrapper,
    model: &Model,
    relations: &[Oid],
    first_receipt: i64,
    last_receipt: i64,
) -> Result<()> {
    let upsert = "
        INSERT INTO p2e2.residue AS old (relation, name, partitions, parents, tended_views, first_receipt, last_receipt)
        SELECT relation, name, partitions, parents, $2, $3, $4 FROM jsonb_to_recordset($1) new(relation oid, name text, partitions oid[], parents oid[])
        ON CONFLICT (relation) DO UPDATE SET
            name = excluded.name, home = excluded.home, last_receipt = excluded.last_receipt, last_erased_at = excluded.last_erased_at,
            unvacuumed_since = coalesce(old.unvacuumed_since, now()), unrewritten_since = coalesce(old.unrewritten_since, now()),
            partitions = CASE WHEN old.partitions = excluded.partitions OR old.unrewritten_since IS NULL THEN excluded.partitions
                              ELSE ARRAY(SELECT DISTINCT unnest(old.partitions || excluded.partitions) ORDER BY 1) END,
            parents = CASE WHEN old.parents = excluded.parents OR old.unrewritten_since IS NULL THEN excluded.parents
                           ELSE ARRAY(SELECT DISTINCT unnest(old.parents || excluded.parents) ORDER BY 1) END,
            tended_views = CASE WHEN old.tended_views = excluded.tended_views OR old.unrewritten_since IS NULL THEN excluded.tended_views
                                ELSE ARRAY(SELECT unnest(old.tended_views) INTERSECT SELECT unnest(excluded.tended_views) ORDER BY 1) END";
    let mut written = Vec::new();
    for &relation in relations {
        if let Some(table) = model.table_by_oid(relation).map(|table| &model.tables[table]) {
            let mut partitions = Vec::from_iter(table.facts.partitions.iter().map(|it| it.oid));
            partitions.sort_unstable();
            written.push(Written {
                relation,
                name: &table.display,
                partitions,
                parents: &table.facts.parents,
            });
        } else if let Some(view) = model.views.iter().find(|view| view.oid == relation) {
            written.push(Written {
                relation,
                name: &view.display,
                partitions: Vec::new(),
                parents: &[],
            });
        }
    }
    if !written.is_empty() {
        let upsert = leader.prepare_cached(upsert).await?;
        let views = declared_views(model);
        leader.execute(&upsert, &[&Json(written), &views, &first_receipt, &last_receipt]).await?;
    }
    Ok(())
}

pub fn declared_views(model: &Model) -> Vec<Oid> {
    let mut views = Vec::from_iter(model.views.iter().map(|view| view.oid));
    views.sort_unstable();
    views
}

/// A table or view with erasures that a purge has yet to serve.
pub struct Unpurged {
    /// Its key in `p2e2.residue`.
    pub key: Oid,
    /// It, and its present or former partitions. Any of them may have been dropped.
    pub relations: Vec<Oid>,
    /// Those that are no longer its partitions.
    pub detached: Vec<Oid>,
    /// Its parents at the erasures, and the partitioned tables between it and its partitions.
    pub parents: Vec<Oid>,
    pub tended_views: Vec<Oid>,
    pub is_vacuumed: bool,
    pub has_clean_files: bool,
}

pub async fn unpurged(client: &ClientWrapper, level: Level) -> Result<Vec<Unpurged>> {
    let select = "
        SELECT relation, tended_views, last_receipt <= vacuumed_through AS is_vacuumed, last_receipt <= files_through AS has_clean_files,
               CASE WHEN home = tableoid THEN relation || partitions
                    ELSE ARRAY(SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                               WHERE format('%I.%I', nspname, relname) = name) END AS relations,
               CASE WHEN home = tableoid THEN parents ELSE '{}' END AS parents,
               ARRAY(SELECT former FROM unnest(partitions) former WHERE pg_partition_root(former)::oid IS DISTINCT FROM relation) AS detached
        FROM p2e2.residue
        WHERE last_receipt > CASE WHEN $1 THEN least(files_through, statistics_through) ELSE vacuumed_through END ORDER BY name";
    let rows = client.query(select, &[&(level == Level::Rewrite)]).await?;
    let unpurged = |row: &Row| Unpurged {
        key: row.get("relation"),
        relations: row.get("relations"),
        detached: row.get("detached"),
        parents: row.get("parents"),
        tended_views: row.get("tended_views"),
        is_vacuumed: row.get("is_vacuumed"),
        has_clean_files: row.get("has_clean_files"),
    };
    Ok(rows.iter().map(unpurged).collect())
}

/// What a purge has achieved for one row.
#[derive(Debug, Serialize)]
pub struct Achieved {
    pub key: Oid,
    pub is_vacuumed: bool,
    pub has_clean_files: bool,
    pub has_clean_statistics: bool,
    pub detached: Vec<Oid>,
    pub obstacle: Option<String>,
}

/// `through` is the last receipt from before `started`, and `views` were declared then.
pub async fn note_purge(
    transaction: &ClientWrapper,
    achieved: &[Achieved],
    through: i64,
    started: Timestamp,
    views: &[Oid],
) -> Result<()> {
    let update = "
        UPDATE p2e2.residue SET
            vacuumed_through = CASE WHEN is_vacuumed THEN $2 ELSE vacuumed_through END,
            files_through = CASE WHEN has_clean_files THEN $2 ELSE files_through END,
            statistics_through = CASE WHEN has_clean_statistics THEN $2 ELSE statistics_through END,
            rewritten_position = CASE WHEN has_clean_files OR has_clean_statistics THEN pg_current_wal_insert_lsn() - '0/0' ELSE rewritten_position END,
            unvacuumed_since = CASE WHEN NOT is_vacuumed THEN unvacuumed_since WHEN last_receipt > $2 THEN $3 END,
            unrewritten_since = CASE WHEN NOT is_clean THEN unrewritten_since WHEN last_receipt > $2 THEN $3 END,
            partitions = CASE WHEN is_clean THEN ARRAY(SELECT unnest(partitions) EXCEPT SELECT unnest(detached) ORDER BY 1) ELSE partitions END,
            tended_views = CASE WHEN is_clean THEN $4 ELSE tended_views END,
            obstacle = new.obstacle
        FROM jsonb_to_recordset($1) new(key oid, is_vacuumed boolean, has_clean_files boolean, has_clean_statistics boolean, detached oid[], obstacle text),
             LATERAL (SELECT has_clean_files AND has_clean_statistics AS is_clean) both_parts
        WHERE relation = key";
    transaction.execute(update, &[&Json(achieved), &through, &started, &views]).await?;
    Ok(())
}

/// When erasures were made, over all tables.
#[derive(Clone, Copy, Default)]
pub struct Times {
    pub first: Option<Timestamp>,
    pub last: Option<Timestamp>,
    unvacuumed_since: Option<Timestamp>,
    unrewritten_since: Option<Timestamp>,
}

impl Times {
    pub async fn read(client: &ClientWrapper) -> Result<Self> {
        let select = "SELECT min(first_erased_at), max(last_erased_at), min(unvacuumed_since), min(unrewritten_since) FROM p2e2.residue";
        let row = client.query_one(&client.prepare_cached(select).await?, &[]).await?;
        Ok(Self {
            first: row.get(0),
            last: row.get(1),
            unvacuumed_since: row.get(2),
            unrewritten_since: row.get(3),
        })
    }

    pub fn oldest_unpurged(&self, level: Level) -> Option<Timestamp> {
        match level {
            Level::Vacuum => self.unvacuumed_since,
            Level::Rewrite => self.unrewritten_since,
        }
    }
}

/// How one table stands with regard to one request.
#[derive(Default)]
pub struct Standing {
    pub name: String,
    pub is_vacuumed: bool,
    pub has_clean_files: bool,
    pub has_clean_statistics: bool,
    pub has_clean_log: bool,
    /// Where the log stood at the erasure, if that is known.
    pub erased_position: Option<i64>,
    pub erased_at: Option<Timestamp>,
    /// When its last byte left the files.
    pub cleaned_at: Option<Timestamp>,
    /// The log up to here can hold the values.
    pub log_position: i64,
    /// Set once that log is no longer kept: the files that held it are written over up to here.
    pub log_reused_until: Option<i64>,
    pub obstacle: Option<String>,
}

/// For each of these requests that is done: its tables, and those of its follow-ups.
pub async fn standings(client: &ClientWrapper, requests: &[Uuid]) -> Result<Vec<(Uuid, Standing)>> {
    let select = "
        SELECT asked, coalesce(CASE WHEN home = residue.tableoid THEN
                                   (SELECT format('%I.%I', nspname, relname) FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = relation) END,
                               name) AS name,
               receipts.seq <= vacuumed_through AS is_vacuumed, receipts.seq <= files_through AS has_clean_files,
               receipts.seq <= statistics_through AS has_clean_statistics, receipts.seq <= log_through AS has_clean_log,
               finished_position, finished_at, obstacle,
               CASE WHEN receipts.seq <= least(files_through, statistics_through) THEN
                   (SELECT finished_at FROM p2e2.purges WHERE through >= receipts.seq AND relation = ANY(cleaned) ORDER BY through LIMIT 1) END AS cleaned_at,
               CASE WHEN receipts.seq <= log_awaited THEN log_position ELSE rewritten_position END AS log_position,
               CASE WHEN receipts.seq <= log_awaited AND NOT log_is_kept THEN log_reused_until END AS log_reused_until
        FROM unnest($1::uuid[]) asked,
             LATERAL (SELECT id, relations, finished_position, finished_at FROM p2e2.requests WHERE id = asked AND state = 'done'
                      UNION ALL SELECT id, relations, finished_position, finished_at FROM p2e2.requests WHERE follows = asked AND state = 'done') done
        JOIN p2e2.receipts ON request_id = done.id
        JOIN p2e2.residue ON coalesce(relation = ANY(relations), first_receipt <= receipts.seq)
        ORDER BY 2";
    let rows = client.query(&client.prepare_cached(select).await?, &[&requests]).await?;
    let standing = |row: &Row| Standing {
        name: row.get("name"),
        is_vacuumed: row.get("is_vacuumed"),
        has_clean_files: row.get("has_clean_files"),
        has_clean_statistics: row.get("has_clean_statistics"),
        has_clean_log: row.get("has_clean_log"),
        erased_position: row.get("finished_position"),
        erased_at: row.get("finished_at"),
        cleaned_at: row.get("cleaned_at"),
        log_position: row.get("log_position"),
        log_reused_until: row.get("log_reused_until"),
        obstacle: row.get("obstacle"),
    };
    Ok(rows.iter().map(|row| (row.get("asked"), standing(row))).collect())
}
