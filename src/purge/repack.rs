//! Rewrites a table with pg_repack, which needs an exclusive lock only at the start and at the end.
//!
//! Left to itself it holds up migrations, and queues for a lock without limit when it tidies up. So
//! it is watched, and killed where it is in the way. [`super::leftovers`] removes what it leaves.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, TryRecvError};

use tokio_postgres::Client;

use super::maintenance::LOOK_EVERY;
use super::relations::Relation;
use crate::config::Config;
use crate::error::{Error, Kind, Result};

/// The `application_name` of the sessions of a pg_repack that a purge has started.
pub const SESSION_NAME: &str = "p2e2 pg_repack";

/// Fails, with what to do about it, unless pg_repack can rewrite this relation.
pub async fn require_usable(client: &Client, config: &Config, relation: &Relation) -> Result<()> {
    let select = r"
        SELECT extversion IS NOT NULL AS is_installed, row_security_active($1::oid) AS hides_rows,
               current_setting('is_superuser')::boolean OR extversion !~ '^1\.[0-4]\.' AS may_use,
               EXISTS (SELECT FROM pg_index WHERE indrelid = $1 AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL
                         AND NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = indrelid AND attnum = ANY(indkey) AND NOT attnotnull)) AS has_key
        FROM (SELECT) one LEFT JOIN pg_extension ON extname = 'pg_repack'";
    let row = client.query_one(select, &[&relation.oid]).await?;
    let why_not = if !relation.is_table || relation.name.starts_with("pg_catalog.") {
        "pg_repack rewrites only users' tables"
    } else if !row.get::<_, bool>("has_key") {
        "pg_repack needs a primary key"
    } else if !row.get::<_, bool>("is_installed") {
        "pg_repack would need no long lock: install it, and run CREATE EXTENSION pg_repack"
    } else if !row.get::<_, bool>("may_use") {
        "before version 1.5, pg_repack works only for a superuser"
    } else if row.get("hides_rows") {
        "pg_repack would copy only the rows that row security shows this role; give it BYPASSRLS"
    } else {
        return Repack::start(config, &["--version"]).map(drop);
    };
    Err(Kind::Refused.error(why_not))
}

/// It can succeed without having rewritten anything, and fail when it has, so the caller must look
/// at the files. `note_wait` is told what it waits for.
pub async fn rewrite<Noting: Future<Output = Result<()>>>(
    client: &Client,
    config: &Config,
    name: &str,
    note_wait: impl Fn(String) -> Noting,
) -> Result<()> {
    // By default it would cancel, and then end, the sessions that hold the lock which it wants.
    let arguments = [
        "--no-kill-backend",
        "--wait-timeout=2",
        "--no-order",
        "--no-analyze",
        "--no-password",
        "--no-superuser-check",
        &format!("--table={name}"),
    ];
    let repack = Repack::start(config, &arguments)?;
    loop {
        let said = repack.said.try_recv();
        match said {
            Ok(Said::Waiting { session }) => {
                note_wait(format!(
                    "pg_repack is waiting for the transactions that were open when it began on {name}, such as that of session {session}"
                ))
                .await?;
            }
            Ok(Said::Failed { cause }) => return Err(failure(cause)),
            Err(TryRecvError::Disconnected) => return Ok(()),
            Err(TryRecvError::Empty) => {
                require_out_of_the_way(client, config).await?;
                tokio::time::sleep(LOOK_EVERY).await;
            }
        }
    }
}

/// Cancels a `LOCK TABLE` that has queued for too long, which pg_repack then tries again.
async fn require_out_of_the_way(client: &Client, config: &Config) -> Result<()> {
    let select = "
        SELECT CASE WHEN NOT is_its THEN 'it gave way to a migration; purge again'
                    WHEN query NOT LIKE 'LOCK TABLE%' THEN 'other transactions held its lock; purge again when it is quieter'
                    WHEN pg_cancel_backend(pid) THEN NULL END
        FROM pg_locks LEFT JOIN pg_stat_activity USING (pid),
             LATERAL (SELECT ARRAY(SELECT pid FROM pg_stat_activity WHERE application_name = $1 AND datname = current_database()) AS its) sessions,
             LATERAL (SELECT pid = ANY(its) AS is_its) session
        WHERE NOT granted AND locktype = 'relation' AND mode NOT IN ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock')
          AND CASE WHEN is_its THEN waitstart < clock_timestamp() - make_interval(secs => $2)
                   ELSE backend_type IS DISTINCT FROM 'autovacuum worker' AND its && pg_blocking_pids(pid) END";
    let patience = config.purge.lock_timeout.as_secs_f64();
    let waits = client.query(select, &[&SESSION_NAME, &patience]).await?;
    match waits.iter().find_map(|wait| wait.get::<_, Option<&str>>(0)) {
        Some(cause) => Err(failure(cause)),
        None => Ok(()),
    }
}

fn failure(cause: &str) -> Error {
    Kind::Refused.error(format!("pg_repack failed: {cause}"))
}

/// All that is kept of its messages, which can quote rows.
enum Said {
    Waiting { session: u32 },
    Failed { cause: &'static str },
}

impl Said {
    fn parse(line: &str) -> Option<Self> {
        if line.starts_with("NOTICE: Waiting for") {
            return Some(Self::Waiting { session: line.rsplit(' ').next()?.parse().ok()? });
        }
        let known = [
            ("does not match", "its program and its extension are of different versions"),
            ("permission denied", "this role may not use it; pg_repack's manual has the grants"),
            ("must be", "this role may not use it; pg_repack's manual has the grants"),
            ("could not connect", "it could not connect"),
        ];
        let cause = known.iter().find(|(sign, _)| line.contains(sign));
        let cause = cause.map_or("the server's log may have the message", |(_, cause)| cause);
        line.starts_with("ERROR:").then_some(Self::Failed { cause })
    }
}

/// The program, which is killed when this is dropped.
struct Repack {
    process: Child,
    /// Disconnected once it has ended.
    said: Receiver<Said>,
}

impl Repack {
    fn start(config: &Config, arguments: &[&str]) -> Result<Self> {
        let program = &config.purge.pg_repack;
        let mut command = Command::new(program);
        command.args(arguments).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped());
        command.envs(config.database.connection()?.environment());
        command.env("LC_ALL", "C").env("PGAPPNAME", SESSION_NAME);
        let mut process = command.spawn().map_err(|error| {
            Kind::Refused.error(format!(
                "the program {} cannot be run ({error}); install it here, or set [purge] pg_repack",
                program.display()
            ))
        })?;
        let (sender, said) = mpsc::channel();
        if let Some(messages) = process.stderr.take() {
            std::thread::spawn(move || {
                let lines = BufReader::new(messages).split(b'\n').map_while(Result::ok);
                let mut heard = lines.filter_map(|it| Said::parse(&String::from_utf8_lossy(&it)));
                heard.try_for_each(|said| sender.send(said))
            });
        }
        Ok(Self { process, said })
    }
}

impl Drop for Repack {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
