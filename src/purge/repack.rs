//! Rewrites a table with pg_repack, which locks it only at the start and at the end.

use std::process::{Command, Output, Stdio};

use tokio_postgres::Client;

use super::relations::Relation;
use crate::config::Config;
use crate::error::{Kind, Result};

/// Fails, with what to do about it, unless pg_repack can rewrite this relation.
pub async fn require_usable(client: &Client, config: &Config, relation: &Relation) -> Result<()> {
    let select = "
        SELECT EXISTS (SELECT FROM pg_extension WHERE extname = 'pg_repack') AS is_installed,
               EXISTS (SELECT FROM pg_index WHERE indrelid = $1 AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL
                         AND NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = indrelid AND attnum = ANY(indkey) AND NOT attnotnull)) AS has_key";
    let row = client.query_one(select, &[&relation.oid]).await?;
    let refuse = |why: String| Err(Kind::Refused.error(why));
    if !relation.is_table || relation.name.starts_with("pg_catalog.") {
        refuse("pg_repack rewrites only users' tables".into())
    } else if !row.get::<_, bool>("has_key") {
        refuse("pg_repack needs a primary key".into())
    } else if !row.get::<_, bool>("is_installed") {
        refuse(
            "pg_repack would need no long lock: install it, and run CREATE EXTENSION pg_repack"
                .into(),
        )
    } else if call(config, &["--version"]).await.is_ok_and(|output| output.status.success()) {
        Ok(())
    } else {
        let program = config.purge.pg_repack.display();
        refuse(format!(
            "the program {program} cannot be run; install it here, or set [purge] pg_repack"
        ))
    }
}

/// It can succeed without having rewritten anything, so the caller must look at the files.
pub async fn rewrite(config: &Config, relation: &Relation) -> Result<()> {
    // By default it would cancel, and then end, the sessions that hold the lock which it wants.
    let arguments = [
        "--no-kill-backend",
        "--wait-timeout=2",
        "--no-order",
        "--no-analyze",
        "--no-password",
        "--no-superuser-check",
        &format!("--table={}", relation.name),
    ];
    let output = call(config, &arguments).await?;
    if output.status.success() {
        return Ok(());
    }
    // Its messages can quote rows.
    let said = String::from_utf8_lossy(&output.stderr);
    let known = [
        ("does not match", "its program and its extension are of different versions"),
        ("permission denied", "this role may not use it; pg_repack's manual has the grants"),
        ("must be", "this role may not use it; pg_repack's manual has the grants"),
        ("could not connect", "it could not connect"),
    ];
    let cause = known.iter().find(|(sign, _)| said.contains(sign));
    let cause = cause.map_or("the server's log may have the message", |(_, cause)| cause);
    Err(Kind::Refused.error(format!("pg_repack failed: {cause}")))
}

/// If nobody waits for it any more it still runs to its end, since a kill would leave its trigger
/// on the table.
async fn call(config: &Config, arguments: &[&str]) -> Result<Output> {
    let mut command = Command::new(&config.purge.pg_repack);
    command.args(arguments).stdin(Stdio::null());
    command.envs(config.database.connection()?.environment()).env("LC_ALL", "C");
    let (sender, ended) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || sender.send(command.output()));
    let output = ended.await.map_err(|_| Kind::Failed.error("running pg_repack panicked"))?;
    output.map_err(|error| Kind::Refused.error(format!("pg_repack cannot be run: {error}")))
}
