//! Reads whole tables with `COPY`: for the first load, and again wherever the stream fell short.

use std::sync::Arc;
use std::time::{Duration, Instant};

use deadpool_postgres::{ClientWrapper, Object};
use futures_util::TryStreamExt;
use indicatif::{ProgressBar, ProgressStyle};
use p2e2_postgres::Charset;
use p2e2_postgres::copy::CopyRow;
use p2e2_postgres::sql::{SEND_BYTES_UNCHECKED, ident, literal};
use tokio_postgres::Client;

use super::handle::{Command, Handle, TableScan, commit_barrier, stopped};
use super::{Services, patiently};
use crate::catalog::{Model, Table, WrittenAt};
use crate::error::{Error, Kind, Result};
use crate::failpoint;
use crate::ids::Oid;
use crate::index::{
    DeclaredTimes, Fingerprinter, PendingScan, ScannedRows, SlotId, locator_slots, slot_columns,
};

const CHUNK: usize = 4096;

/// What reading a table again needs beyond a first load.
#[derive(Clone, Copy)]
struct Rescan<'a> {
    scan: &'a PendingScan,
    /// Rows written by transactions below this id predate the first start, if that can be told.
    first_start_xid: Option<&'a str>,
}

/// A connection of its own in a read-only snapshot. Dropping it ends the transaction.
pub async fn open_snapshot(services: &Services, exported: Option<&str>) -> Result<ClientWrapper> {
    let client = Object::take(services.pool.get().await?);
    let import = match exported {
        Some(name) => format!("SET TRANSACTION SNAPSHOT {}", literal(name)),
        None => "SELECT".to_owned(),
    };
    let unlimited = "SET statement_timeout = 0; SET lock_timeout = 0; SET idle_in_transaction_session_timeout = 0";
    client
        .batch_execute(&format!(
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {import}; {unlimited}; {SEND_BYTES_UNCHECKED}"
        ))
        .await?;
    Ok(client)
}

/// Sends every followed table's rows to the follower.
pub async fn load(
    services: Services,
    handle: Handle,
    model: Arc<Model>,
    snapshot: ClientWrapper,
) -> Result<()> {
    let mut report = Report::new(&services, &snapshot, model.followed()).await?;
    for table in model.followed() {
        send_rows(&snapshot, &handle, &mut report, table, None).await?;
    }
    report.finish();
    Ok(())
}

/// Carries out pending scans while the stream goes on.
///
/// The snapshot must show everything before the scan's `until`, and the index everything in the
/// snapshot. Then a row that the stream has not touched since `until` is the same in both, unless
/// it changed unseen.
pub async fn rescan(
    services: Services,
    handle: Handle,
    model: Arc<Model>,
    scans: Vec<TableScan>,
    first_start_xid: i64,
) -> Result<()> {
    if scans.is_empty() {
        return Ok(());
    }
    let scan_of = |table: &Table| scans.iter().find(|pending| pending.table == table.oid);
    let client = services.pool.get().await?;
    let tables = model.followed().filter(|table| scan_of(table).is_some());
    let mut report = Report::new(&services, &client, tables).await?;
    for table in model.followed() {
        let Some(pending) = scan_of(table) else { continue };
        wait_for_writers(&client, table).await?;
        let xid = comparable_xid(&client, first_start_xid).await?;
        let snapshot = open_snapshot(&services, None).await?;
        let barrier = commit_barrier(&client).await?;
        handle.reach(barrier.position, 0).await?;

        let rescan = Rescan { scan: &pending.scan, first_start_xid: xid.as_deref() };
        match send_rows(&snapshot, &handle, &mut report, table, Some(rescan)).await {
            Err(error) if error.kind == Kind::SchemaChanged => {
                let is_outdated =
                    patiently(|| services.catalog.recompile(&client)).await?.generation
                        > model.generation;
                return Err(if is_outdated { error } else { Kind::Failed.error(error) });
            }
            sent => sent?,
        }
        handle.commands.send(Command::ScanEnded(pending.clone())).await.map_err(stopped)?;
    }
    report.finish();
    Ok(())
}

/// `xid` as a row's `xmin` would give it, if it is known and can still be compared with one.
async fn comparable_xid(client: &Client, xid: i64) -> Result<Option<String>> {
    // Transaction ids can be compared only within two billion of each other.
    let recent = "SELECT CASE WHEN pg_snapshot_xmax(pg_current_snapshot())::text::int8 - $1 BETWEEN 0 AND 2e9 THEN ($1 % 4294967296)::text END";
    let wrapped = client.query_one(recent, &[&xid]).await?.get(0);
    Ok(if xid > 0 { wrapped } else { None })
}

/// Waits until the transactions that are writing to `table` now have ended.
pub async fn wait_for_writers(client: &Client, table: &Table) -> Result<()> {
    let select = "SELECT ARRAY(SELECT virtualtransaction FROM pg_locks
                               WHERE database = (SELECT oid FROM pg_database WHERE datname = current_database())
                                 AND relation = ANY($1) AND mode = 'RowExclusiveLock' AND granted
                                 AND ($2::text[] IS NULL OR virtualtransaction = ANY($2)))";
    let relations: Vec<Oid> =
        table.facts.partitions.iter().map(|partition| partition.oid).chain([table.oid]).collect();
    let mut writers: Option<Vec<String>> = None;
    for round in 1u64.. {
        let remaining: Vec<String> =
            client.query_one(select, &[&relations, &writers]).await?.get(0);
        if remaining.is_empty() {
            break;
        }
        writers = Some(remaining);
        if round % 100 == 0 {
            tracing::warn!("waiting for a transaction that writes to {} to end", table.display);
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    Ok(())
}

/// A `COPY` of the table's slots. For a rescan, or a table with `written_at`, three more fields
/// follow: the earliest and latest declared time, and whether the row predates the first start.
fn copy_statement(
    table: &Table,
    rescan: Option<Rescan<'_>>,
    filter: &str,
    charset: Option<Charset>,
) -> String {
    let mut outputs: Vec<String> = slot_columns(table).map(|column| ident(&column.name)).collect();
    if rescan.is_some() || table.written_at.is_some() {
        let unknown = WrittenAt { earliest: "NULL".into(), latest: "NULL".into() };
        let WrittenAt { earliest, latest } = table.written_at.clone().unwrap_or(unknown);
        let predates = match rescan {
            None => "true".to_owned(),
            Some(Rescan { first_start_xid: None, .. }) => "false".to_owned(),
            Some(Rescan { first_start_xid: Some(xid), .. }) => {
                format!("age(xmin) > age({}::xid)", literal(xid))
            }
        };
        outputs.extend([earliest, latest, predates]);
    }
    let options = if charset.is_some() { "(ENCODING 'SQL_ASCII')" } else { "" };
    format!(
        "COPY (SELECT {} FROM {} {filter}) TO STDOUT {options}",
        outputs.join(", "),
        table.own_rows()
    )
}

/// An `ORDER BY` for [`copy_statement`]. A rescan reads and writes each row's block, and so needs
/// neighbours to come together. Hashed locators have no order that the server could give.
fn in_index_order(table: &Table) -> String {
    let position = |slot: &SlotId| (usize::from(*slot) + 1).to_string();
    let positions: Vec<String> = locator_slots(table).iter().map(position).collect();
    if positions.is_empty() || !table.is_located_by_key() {
        return String::new();
    }
    format!(" ORDER BY {}", positions.join(", "))
}

/// The condition that a row lies in one of these partitions.
pub async fn bounds_of(client: &Client, partitions: &[Oid]) -> Result<String> {
    let select = "SELECT coalesce(string_agg(coalesce(pg_get_partition_constraintdef(p), 'true'), ' OR '), 'false') FROM unnest($1::oid[]) p";
    Ok(client.query_one(select, &[&partitions]).await?.get(0))
}

async fn server_charset(client: &Client) -> Result<Option<Charset>> {
    Ok(Charset::named(client.query_one("SHOW server_encoding", &[]).await?.get(0)))
}

/// The few rows that `filter`, which follows `FROM`, selects now.
#[cfg(feature = "kafka")]
pub async fn read_some(services: &Services, table: &Table, filter: &str) -> Result<ScannedRows> {
    let snapshot = open_snapshot(services, None).await?;
    snapshot.batch_execute("SET lock_timeout = '20ms'").await?;
    let charset = server_charset(&snapshot).await?;
    let copy = copy_statement(table, None, filter, charset);
    let mut lines = std::pin::pin!(snapshot.copy_out(&copy).await?);
    let mut rows = ScannedRows::new(table, None);
    let mut row = CopyRow::default();
    while let Some(line) = lines.try_next().await? {
        push_line(&mut rows, &mut row, &line, charset, services.index.fingerprinter);
    }
    Ok(rows)
}

/// Adds a line that [`copy_statement`] gave. `buffer` spares each line an allocation.
fn push_line(
    rows: &mut ScannedRows,
    buffer: &mut CopyRow,
    line: &[u8],
    charset: Option<Charset>,
    fingerprinter: Fingerprinter,
) {
    let converted = charset.map(|charset| charset.decode(line));
    let row = buffer.read(converted.as_ref().map_or(line, |line| line.as_bytes()));
    let after_slots = rows.width();
    let micros = |field: usize| std::str::from_utf8(row.get(field)?).ok()?.parse().ok();
    let declared = DeclaredTimes { earliest: micros(after_slots), latest: micros(after_slots + 1) };
    let predates = row.get(after_slots + 2).is_none_or(|flag| flag == b"t");
    rows.push(fingerprinter, |slot: SlotId| row.get(slot.into()), predates, declared);
}

async fn send_rows(
    snapshot: &Client,
    handle: &Handle,
    report: &mut Report<'_>,
    table: &Table,
    rescan: Option<Rescan<'_>>,
) -> Result<()> {
    let charset = server_charset(snapshot).await?;
    let mut filter = match rescan.and_then(|rescan| rescan.scan.only.as_ref()) {
        Some(partitions) => format!("WHERE {}", bounds_of(snapshot, partitions).await?),
        None => String::new(),
    };
    if rescan.is_some() {
        filter += &in_index_order(table);
    }
    let copy = copy_statement(table, rescan, &filter, charset);
    let reading = |error| Error::from(error).context(format!("reading {}", table.display));
    let mut lines = std::pin::pin!(snapshot.copy_out(&copy).await.map_err(reading)?);
    let heritage = rescan.and_then(|rescan| rescan.scan.heritage.as_ref());
    let mut rows = ScannedRows::new(table, heritage);
    let mut row = CopyRow::default();
    loop {
        let line = lines.try_next().await.map_err(reading)?;
        if let Some(line) = &line {
            push_line(&mut rows, &mut row, line, charset, report.services.index.fingerprinter);
        }
        if rows.len() == CHUNK || line.is_none() {
            report.advance(table, rows.len());
            failpoint::hit("during-snapshot")?;
            let full = std::mem::replace(&mut rows, ScannedRows::new(table, heritage));
            let scan = rescan.map(|rescan| rescan.scan.clone());
            handle.commands.send(Command::Rows(full, scan)).await.map_err(stopped)?;
        }
        if line.is_none() {
            return Ok(());
        }
    }
}

/// Progress as a bar on a terminal, and in the log and the metrics anywhere.
struct Report<'a> {
    services: &'a Services,
    bar: ProgressBar,
    estimate: u64,
    logged: Instant,
}

impl<'a> Report<'a> {
    async fn new(
        services: &'a Services,
        client: &Client,
        tables: impl Iterator<Item = &Table>,
    ) -> Result<Self> {
        let mut oids: Vec<Oid> = Vec::new();
        for table in tables {
            if table.is_partitioned() {
                oids.extend(table.facts.partitions.iter().map(|partition| partition.oid));
            } else {
                oids.push(table.oid);
            }
        }
        // A table that has never been analysed is guessed from its size.
        let estimate = "SELECT coalesce(sum(CASE WHEN reltuples > 0 THEN reltuples ELSE relpages * 60 END), 0)::int8 FROM pg_class WHERE oid = ANY($1)";
        let estimate = client.query_one(estimate, &[&oids]).await?.get::<_, i64>(0).unsigned_abs();
        let style = ProgressStyle::with_template("{msg} {wide_bar} {human_pos}/{human_len} rows")
            .unwrap_or(ProgressStyle::default_bar());
        services.metrics.scan_progress.set(0.0);
        Ok(Self {
            services,
            bar: ProgressBar::new(estimate).with_style(style),
            estimate,
            logged: Instant::now(),
        })
    }

    fn advance(&mut self, table: &Table, rows: usize) {
        self.bar.inc(rows as u64);
        self.bar.set_message(table.display.clone());
        let done = self.bar.position();
        self.services.metrics.scan_rows.set(done.cast_signed());
        self.services
            .metrics
            .scan_progress
            .set((done as f64 / self.estimate.max(1) as f64).min(0.99));
        if self.bar.is_hidden() && self.logged.elapsed() > Duration::from_secs(5) {
            tracing::info!(
                "reading {}: {done} of about {} rows",
                table.display,
                self.estimate.max(done)
            );
            self.logged = Instant::now();
        }
    }

    fn finish(self) {
        let rows = self.bar.position();
        self.bar.finish_and_clear();
        self.services.metrics.scan_progress.set(1.0);
        tracing::info!("read {rows} rows");
    }
}
