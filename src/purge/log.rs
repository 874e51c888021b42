//! Watches the log's files, to know when the last that held an erased value has been written over.
//!
//! The log has a value from its insertion on, and again in every image of a page that still has its
//! bytes. So it is the log from before the rewrite that must go, not only that from before the erasure.

use deadpool_postgres::ClientWrapper;
use jiff::Timestamp;

use crate::error::Result;

#[derive(Clone)]
pub enum Log {
    /// This role needs this statement before it can look.
    Hidden {
        grant: String,
    },
    Seen(Files),
}

#[derive(Clone)]
pub struct Files {
    /// Where the oldest file starts, where the log ends, and where the newest file ends.
    pub start: i64,
    pub position: i64,
    end: i64,
    /// An old file is renamed for reuse, and keeps its bytes until they are written over.
    pub recycles: bool,
    settings_loaded_at: Timestamp,
    slots: Vec<HoldingSlot>,
    /// What else keeps old files, in words.
    keepers: Vec<String>,
}

#[derive(Clone)]
struct HoldingSlot {
    name: String,
    /// The start of the oldest file that it needs.
    from: i64,
}

impl Files {
    /// What keeps the file with `position` from being removed, besides time.
    pub fn keepers_of(&self, position: i64) -> Vec<String> {
        let holding = self.slots.iter().filter(|slot| slot.from <= position);
        let slots = holding.map(|slot| format!("slot {}", slot.name));
        slots.chain(self.keepers.iter().cloned()).collect()
    }
}

/// Looks, and moves the positions in `p2e2.residue`. `earlier` is from the last look.
pub async fn watch(client: &ClientWrapper, earlier: Option<&Log>) -> Result<Log> {
    let log = look(client).await?;
    let Log::Seen(files) = &log else { return Ok(log) };
    let is_awaited = "SELECT EXISTS (SELECT FROM p2e2.residue WHERE log_through < least(files_through, statistics_through))";
    if !client.query_one(&client.prepare_cached(is_awaited).await?, &[]).await?.get::<_, bool>(0) {
        return Ok(log);
    }
    let has_same_settings = matches!(earlier, Some(Log::Seen(earlier)) if earlier.settings_loaded_at == files.settings_loaded_at);
    let may_have_recycled = files.recycles || !has_same_settings;

    // Each statement takes a row one stage further. A position beyond the end of the log comes from
    // a dump of another cluster.
    let begin = "
        UPDATE p2e2.residue SET log_awaited = least(files_through, statistics_through), log_is_kept = true,
                                log_position = rewritten_position, log_reused_until = $2
        WHERE rewritten_position <= $1 AND log_through < least(files_through, statistics_through)
          AND (log_awaited = log_through OR log_position > $1)";
    let restored =
        "UPDATE p2e2.residue SET rewritten_position = pg_current_wal_insert_lsn() - '0/0'
                    WHERE rewritten_position > pg_current_wal_insert_lsn() - '0/0'";
    let follow = "
        UPDATE p2e2.residue SET log_is_kept = log_position >= $1, log_reused_until = CASE WHEN $3 THEN $2 ELSE log_reused_until END
        WHERE log_is_kept AND (log_position < $1 OR $3 AND log_reused_until <> $2)";
    let end = "UPDATE p2e2.residue SET log_through = log_awaited WHERE log_through < log_awaited AND NOT log_is_kept AND log_reused_until <= $1";
    client.execute(&client.prepare_cached(restored).await?, &[]).await?;
    client.execute(&client.prepare_cached(begin).await?, &[&files.position, &files.end]).await?;
    client
        .execute(
            &client.prepare_cached(follow).await?,
            &[&files.start, &files.end, &may_have_recycled],
        )
        .await?;
    let flushed = "SELECT (pg_current_wal_flush_lsn() - '0/0')::int8";
    let flushed: i64 = client.query_one(&client.prepare_cached(flushed).await?, &[]).await?.get(0);
    client.execute(&client.prepare_cached(end).await?, &[&flushed]).await?;
    Ok(log)
}

async fn look(client: &ClientWrapper) -> Result<Log> {
    let right = "SELECT format('GRANT EXECUTE ON FUNCTION pg_ls_waldir() TO %I', current_user) WHERE NOT has_function_privilege('pg_ls_waldir()', 'EXECUTE')";
    if let Some(row) = client.query_opt(&client.prepare_cached(right).await?, &[]).await? {
        return Ok(Log::Hidden { grant: row.get(0) });
    }
    // A file's name is a timeline, and the two halves of where it starts.
    let select = "
        WITH segment(bytes) AS (SELECT setting::int8 FROM pg_settings WHERE name = 'wal_segment_size'),
             file(start) AS (SELECT (('x' || substr(name, 9, 8))::bit(32)::int8 << 32) + ('x' || substr(name, 17, 8))::bit(32)::int8 * bytes
                             FROM pg_ls_waldir(), segment WHERE name ~ '^[0-9A-F]{24}(\\.partial)?$'),
             slot AS (SELECT slot_name::text AS name, (restart_lsn - '0/0')::int8 / bytes * bytes AS start FROM pg_replication_slots, segment WHERE restart_lsn IS NOT NULL)
        SELECT (SELECT min(start) FROM file) AS start, (SELECT max(start) FROM file) + bytes AS end,
               (pg_current_wal_insert_lsn() - '0/0')::int8 AS position, current_setting('wal_recycle')::boolean AS recycles,
               (SELECT pg_conf_load_time()) AS settings_loaded_at,
               ARRAY(SELECT name FROM slot ORDER BY name) AS slots, ARRAY(SELECT start FROM slot ORDER BY name) AS slot_starts,
               array_remove(ARRAY[CASE WHEN current_setting('wal_keep_size') <> '0' THEN 'wal_keep_size' END,
                                  (SELECT 'the archiver, which is failing' FROM pg_stat_archiver
                                   WHERE last_failed_time > coalesce(last_archived_time, '-infinity'))], NULL) AS keepers
        FROM segment";
    let row = client.query_one(&client.prepare_cached(select).await?, &[]).await?;
    let slots =
        row.get::<_, Vec<String>>("slots").into_iter().zip(row.get::<_, Vec<i64>>("slot_starts"));
    Ok(Log::Seen(Files {
        start: row.get("start"),
        position: row.get("position"),
        end: row.get("end"),
        recycles: row.get("recycles"),
        settings_loaded_at: row.get("settings_loaded_at"),
        slots: slots.map(|(name, from)| HoldingSlot { name, from }).collect(),
        keepers: row.get("keepers"),
    }))
}
