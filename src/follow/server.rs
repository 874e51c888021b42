//! What the server says of itself and of the slot, and whether the index still belongs to it.

use tokio_postgres::Client;
use tokio_postgres::types::Type;

use super::managed::ManagedService;
use crate::config::Config;
use crate::error::{Error, Kind, Result};
use crate::index::{Checkpoint, Meta, Server};
use crate::ledger::Installation;
use crate::ledger::encoding::Encoding;

pub struct ServerState {
    pub identity: Server,
    pub version: i32,
    pub position: u64,
    pub is_standby: bool,
    pub encoding: Encoding,
    /// `None` for a server that is not known to be managed.
    pub service: Option<ManagedService>,
    wal_level: String,
    role: String,
    may_replicate: bool,
    would_be_synchronous: bool,
}

impl ServerState {
    pub async fn read(client: &Client) -> Result<Self> {
        // Managed services grant replication through a role of their own.
        let select = "
            SELECT (SELECT system_identifier::text FROM pg_control_system()),
                   CASE WHEN pg_is_in_recovery() THEN '' ELSE left(pg_walfile_name(pg_current_wal_lsn()), 8) END,
                   datname::text, d.oid, current_setting('server_version_num')::int,
                   CASE WHEN pg_is_in_recovery() THEN 0 ELSE pg_current_wal_insert_lsn() - '0/0' END::int8,
                   pg_is_in_recovery(), current_setting('wal_level'), quote_ident(rolname),
                   rolsuper OR rolreplication OR coalesce(pg_has_role(to_regrole('rds_replication'), 'MEMBER'), false),
                   ARRAY['*', lower(current_setting('application_name'))]
                       && array_remove(regexp_split_to_array(lower(current_setting('synchronous_standby_names')), '[\\s,()\"]+'), ''),
                   current_setting('server_encoding'), ARRAY(SELECT rolname::text FROM pg_roles WHERE rolname = ANY($1))
            FROM pg_database d, pg_roles WHERE datname = current_database() AND rolname = current_user";
        let row = client
            .query_one(select, &[&ManagedService::ALL.map(ManagedService::role).as_slice()])
            .await?;
        Ok(Self {
            identity: Server {
                system: row.get(0),
                timeline: row.get(1),
                database: row.get(2),
                database_oid: row.get(3),
            },
            version: row.get(4),
            position: row.get::<_, i64>(5).cast_unsigned(),
            is_standby: row.get(6),
            wal_level: row.get(7),
            role: row.get(8),
            may_replicate: row.get(9),
            would_be_synchronous: row.get(10),
            encoding: Encoding::named(row.get(11)),
            service: ManagedService::with_roles(&row.get::<_, Vec<&str>>(12)),
        })
    }

    /// What keeps p2e2 from running against this server.
    pub fn obstacles(&self, config: &Config) -> Vec<Error> {
        let mut found = Vec::new();
        if self.version < 150_000 {
            found.push(Kind::Config.error("p2e2 needs PostgreSQL 15 or later"));
        }
        if self.is_standby {
            found.push(
                Kind::Unavailable
                    .error("this server is a standby; point [database] url at the primary"),
            );
        }
        if self.wal_level != "logical" {
            let cure = match self.service {
                Some(service) => service.untested(service.enabling_decoding()),
                None => {
                    "run ALTER SYSTEM SET wal_level = logical and restart PostgreSQL".to_owned()
                }
            };
            found.push(Kind::Config.error(format!(
                "wal_level is {}, and following writes needs logical; {cure}",
                self.wal_level
            )));
        }
        if !self.may_replicate && config.debezium().is_none() {
            let role = &self.role;
            let cure = match self.service {
                Some(service) => service.untested(&service.granting_replication(role)),
                None => format!("run ALTER ROLE {role} REPLICATION"),
            };
            found.push(Kind::Config.error(format!("role {role} may not follow the log; {cure}")));
        }
        if self.would_be_synchronous && config.debezium().is_none() {
            found.push(Kind::Config.error("synchronous_standby_names would count p2e2 as a standby, and commits would wait for it; list the real standbys by name"));
        }
        // Plans and receipts store the names of rules.
        for rule in config.rules.iter().filter(|rule| !self.encoding.holds(&rule.name)) {
            found.push(Kind::Config.error(format!(
                "the database's encoding may not hold the name of rule {}; write it in ASCII",
                rule.name
            )));
        }
        found
    }

    /// The name of p2e2's publication, which also names its Kafka group.
    pub fn own_name(&self, config: &Config) -> String {
        if let Some(name) = &config.database.name {
            return name.clone();
        }
        slot_name("p2e2", &self.identity.database)
    }

    /// Each member has a slot of its own.
    pub fn own_slot(&self, config: &Config) -> String {
        let name = self.own_name(config);
        config.state.member.as_ref().map_or(name.clone(), |member| slot_name(&name, member))
    }

    /// Whether the database has gone back to before what the index has seen.
    pub fn is_rewound(
        &self,
        meta: &Meta,
        checkpoint: &Checkpoint,
        installation: &Installation,
    ) -> bool {
        let was = &meta.server;
        was.timeline != self.identity.timeline
            || was.database_oid != self.identity.database_oid
            || self.position < checkpoint.position
            || installation.pulse < checkpoint.pulse
            || installation.epoch != checkpoint.epoch
    }
}

fn slot_name(start: &str, end: &str) -> String {
    let plain = |c: char| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '_' };
    let name = format!("{start}_{}", end.chars().map(plain).collect::<String>());
    if name.len() <= 63 && name.ends_with(end) {
        return name;
    }
    // Slots are shared by all databases, so two names must not collapse into one.
    let whole = if start == "p2e2" { end.to_owned() } else { format!("{start}_{end}") };
    format!("{name:.54}_{:.8}", crate::digest::sha256(&[&whole]))
}

/// A replication slot.
pub struct Slot {
    /// It is a pgoutput slot of this database.
    pub is_suitable: bool,
    pub holder: Option<i32>,
    pub confirmed: Option<u64>,
    pub retained_bytes: i64,
    /// `pg_replication_slots.wal_status`.
    pub status: String,
    /// It sends nothing that the standbys in `synchronized_standby_slots` lack.
    pub is_failover: bool,
}

impl Slot {
    pub async fn find(client: &Client, name: &str) -> Result<Option<Self>> {
        let select = "SELECT coalesce(database = current_database() AND plugin = 'pgoutput', false), active_pid,
                             (confirmed_flush_lsn - '0/0')::int8, coalesce(pg_current_wal_lsn() - restart_lsn, 0)::int8,
                             CASE WHEN to_jsonb(s)->>'invalidation_reason' IS NULL THEN coalesce(wal_status, 'lost') ELSE 'lost' END,
                             coalesce(to_jsonb(s)->>'failover' = 'true', false)
                      FROM pg_replication_slots s WHERE slot_name = $1::text";
        let row = client.query_typed_opt(select, &[(&name, Type::TEXT)]).await?;
        Ok(row.map(|row| Self {
            is_suitable: row.get(0),
            holder: row.get(1),
            confirmed: row.get::<_, Option<i64>>(2).map(i64::cast_unsigned),
            retained_bytes: row.get(3),
            status: row.get(4),
            is_failover: row.get(5),
        }))
    }

    /// Whether it can still send every commit from `position` on.
    pub fn goes_on_from(&self, position: u64) -> bool {
        self.is_suitable
            && self.status != "lost"
            && self.confirmed.is_some_and(|confirmed| confirmed <= position)
    }

    /// Ends the session that still streams from p2e2's own slot. Only the leader may: the holder
    /// is then a former leader, or its own connection that the server has not seen die.
    pub async fn free(client: &Client, name: &str) -> Result<Option<Self>> {
        for _ in 0..100 {
            let slot = Self::find(client, name).await?;
            let Some(holder) =
                slot.as_ref().filter(|slot| slot.is_suitable).and_then(|slot| slot.holder)
            else {
                return Ok(slot);
            };
            client.execute("SELECT pg_terminate_backend($1)", &[&holder]).await?;
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
        Err(Kind::Unavailable.error(format!("another session keeps using the slot {name}")))
    }

    /// Makes `name` go on from where `source` stands, without a wait for running transactions.
    pub async fn copy(client: &Client, source: &str, name: &str) -> Result<()> {
        Self::remove(client, name).await?;
        let copy =
            "SELECT FROM pg_copy_logical_replication_slot($1::text::name, $2::text::name, false)";
        client.execute(copy, &[&source, &name]).await.map_err(Error::verbatim)?;
        Ok(())
    }

    pub async fn remove(client: &Client, name: &str) -> Result<()> {
        if Self::free(client, name).await?.is_some_and(|slot| slot.is_suitable) {
            client.execute("SELECT pg_drop_replication_slot($1)", &[&name]).await?;
        }
        Ok(())
    }
}

/// The slots of the standbys that keep failover slots from reaching `position`.
pub async fn standbys_behind(client: &Client, position: u64) -> Result<Vec<String>> {
    let select = "SELECT ARRAY(SELECT name FROM regexp_split_to_table(lower(current_setting('synchronized_standby_slots', true)), '[\\s,\"]+') name
                               LEFT JOIN pg_replication_slots ON slot_name = name
                               WHERE name <> '' AND coalesce(restart_lsn - '0/0' < $1::int8, true) ORDER BY 1)";
    Ok(client.query_one(select, &[&position.cast_signed()]).await?.get(0))
}

/// The log sends a commit once it is flushed, but other sessions see it only when its own has gone
/// on: after a synchronous standby has confirmed it, or on a busy machine a moment later.
pub async fn wait_until_visible(
    client: &deadpool_postgres::ClientWrapper,
    xids: &[u32],
) -> Result<()> {
    let running = "SELECT EXISTS (SELECT FROM pg_current_snapshot() s, unnest($1::int8[]) x
                                  WHERE age(x::text::xid) <= age(pg_snapshot_xmax(s)::xid)
                                     OR x = ANY(ARRAY(SELECT p::xid::text::int8 FROM pg_snapshot_xip(s) p)))";
    let running = client.prepare_cached(running).await?;
    let xids: Vec<i64> = xids.iter().copied().map(i64::from).collect();
    while client.query_one(&running, &[&xids]).await?.get(0) {
        tokio::time::sleep(std::time::Duration::from_millis(5)).await;
    }
    Ok(())
}
