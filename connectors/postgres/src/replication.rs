//! A logical replication session, as a stream of [`Change`]s.

use std::time::Duration;

use p2e2_change::Change;
use pgwire_replication::{
    Lsn, PgWireError, ReplicationClient, ReplicationConfig, ReplicationEvent,
};

use crate::connect::{LIFT_TRANSACTION_TIMEOUT, PRINTING};
use crate::conninfo::Server;
use crate::error::classify;
use crate::tls::Transport;
use crate::tunnel::Tunnel;
use crate::{Charset, ConnectInfo, Error, ErrorClass, pgoutput, sql};

/// PostgreSQL counts time from the year 2000.
const POSTGRES_EPOCH_MILLIS: i64 = 946_684_800_000;

/// Creating a slot waits for other transactions, and then idles while its snapshot is imported.
const UNLIMITED: &str = "-c statement_timeout=0 -c lock_timeout=0 \
    -c idle_in_transaction_session_timeout=0 -c idle_session_timeout=0";

pub struct Replication {
    client: ReplicationClient,
    slot: String,
    charset: Option<Charset>,
    _tunnel: Option<Tunnel>,
}

/// What a session streams from.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub slot: &'a str,
    pub publication: &'a str,
}

/// A slot that has just been created.
pub struct NewSlot {
    /// The stream starts here, and the snapshot shows every earlier commit.
    pub position: u64,
    /// For `SET TRANSACTION SNAPSHOT`; good until the session's next command.
    pub snapshot: String,
}

impl Replication {
    /// Connects to the primary. Streaming will resume at `position`, which must already be stored durably.
    pub async fn connect(
        info: &ConnectInfo,
        source: Source<'_>,
        position: u64,
    ) -> Result<Self, Error> {
        let mut failure = Error::new(ErrorClass::Unavailable, "no server is a primary");
        for server in &info.servers {
            let opening = Self::reach(info, server, source, position);
            match tokio::time::timeout(info.connect_timeout, opening).await {
                Ok(Ok(Some(primary))) => return Ok(primary),
                Ok(Ok(None)) => {}
                Ok(Err(error)) => failure = error,
                Err(_) => {
                    failure = Error::new(ErrorClass::Unavailable, "the server did not answer")
                }
            }
        }
        Err(failure)
    }

    /// `None` if the server is a standby.
    async fn reach(
        info: &ConnectInfo,
        server: &Server,
        source: Source<'_>,
        position: u64,
    ) -> Result<Option<Self>, Error> {
        let attempt = |transport| Self::attempt(info, server, transport, source, position);
        let attempts = info.tls.attempts(server);
        let first = match attempt(attempts.first).await {
            Ok(session) => return Ok(session),
            Err(failure) => failure,
        };
        let Some(fallback) = attempts.fallback.filter(|_| first.is_refusal()) else {
            return Err(first);
        };
        attempt(fallback)
            .await
            .map_err(|second| if second.says_more_than(&first) { second } else { first })
    }

    async fn attempt(
        info: &ConnectInfo,
        server: &Server,
        transport: Transport,
        source: Source<'_>,
        position: u64,
    ) -> Result<Option<Self>, Error> {
        let tunnel = match transport {
            Transport::Plain => None,
            Transport::Encrypted => Some(Tunnel::open(server, info.tls.client_config()?).await?),
        };
        let host =
            tunnel.as_ref().map_or_else(|| server.destination(), |tunnel| tunnel.folder.clone());
        let config = session_config(info, &host, source)
            .with_port(server.port)
            .with_start_lsn(Lsn::from_u64(position));
        let client = ReplicationClient::connect_gated(config).await?;
        let mut session =
            Self { client, slot: source.slot.to_owned(), charset: None, _tunnel: tunnel };

        session.client.simple_query(LIFT_TRANSACTION_TIMEOUT).await?;
        session.client.simple_query(sql::SEND_BYTES_UNCHECKED).await?;
        let encoding = session.client.simple_query("SHOW server_encoding").await?;
        session.charset = text(&encoding, 0).and_then(|name| Charset::named(&name));
        if session.charset.is_some() {
            session.client.simple_query("SET client_encoding = SQL_ASCII").await?;
        }
        let rows = session.client.simple_query("SELECT pg_is_in_recovery()").await?;
        Ok((text(&rows, 0).as_deref() == Some("f")).then_some(session))
    }

    /// Makes a failover slot an ordinary one, which waits for no standby.
    pub async fn disable_failover(&mut self) -> Result<(), Error> {
        let command = format!("ALTER_REPLICATION_SLOT {} (FAILOVER false)", sql::ident(&self.slot));
        self.client.simple_query(&command).await?;
        Ok(())
    }

    pub async fn create_slot(&mut self) -> Result<NewSlot, Error> {
        let command = format!(
            "CREATE_REPLICATION_SLOT {} LOGICAL pgoutput (SNAPSHOT 'export')",
            sql::ident(&self.slot),
        );
        let rows = self.client.simple_query(&command).await?;
        let slot = text(&rows, 1).and_then(|position| {
            let position = Lsn::parse(&position).ok()?.as_u64();
            Some(NewSlot { position, snapshot: text(&rows, 2)? })
        });
        slot.ok_or_else(|| Error::new(ErrorClass::Other, "the new slot came without a snapshot"))
    }

    pub async fn start(&mut self) -> Result<(), Error> {
        self.client.start().await?;
        Ok(self.client.wait_started().await?)
    }

    /// The next change. Safe to cancel.
    pub async fn next(&mut self) -> Result<Change, Error> {
        loop {
            let ended = || Error::new(ErrorClass::Unavailable, "the server ended replication");
            let change = match self.client.recv().await?.ok_or_else(ended)? {
                ReplicationEvent::XLogData { data, .. } => {
                    pgoutput::decode_from(self.charset, &data)?
                }
                ReplicationEvent::Begin { final_lsn, commit_time_micros, xid } => {
                    Some(Change::Begin {
                        position: final_lsn.as_u64(),
                        xid,
                        time: commit_time_micros / 1000 + POSTGRES_EPOCH_MILLIS,
                    })
                }
                ReplicationEvent::Commit { end_lsn, .. } => {
                    Some(Change::Commit { end: end_lsn.as_u64() })
                }
                ReplicationEvent::KeepAlive { wal_end, .. } => {
                    Some(Change::Idle { end: wal_end.as_u64() })
                }
                ReplicationEvent::Message { transactional, prefix, content, .. } => {
                    transactional.then_some(Change::Message { prefix, content })
                }
                ReplicationEvent::StoppedAt { .. } => return Err(ended()),
            };
            if let Some(change) = change {
                return Ok(change);
            }
        }
    }

    /// Lets the server recycle the log before `position`.
    pub fn acknowledge(&self, position: u64) {
        self.client.update_applied_lsn(Lsn::from_u64(position));
    }
}

impl Drop for Replication {
    // The client's own drop waits politely, which would hold the slot over a dead link.
    fn drop(&mut self) {
        self.client.abort();
    }
}

fn session_config(info: &ConnectInfo, host: &str, source: Source<'_>) -> ReplicationConfig {
    // The client does not normalise passwords as SCRAM requires.
    let password = info.password.as_deref().unwrap_or_default();
    let password = stringprep::saslprep(password).unwrap_or(password.into());
    let (slot, publication) = (sql::ident(source.slot), sql::ident(source.publication));
    ReplicationConfig::new(host, &info.user, password, &info.database, &slot, publication.as_str())
        .with_options(format!("{} {PRINTING} {UNLIMITED}", info.options))
        .with_application_name(&info.application_name)
        .with_status_interval(Duration::from_millis(500))
        .with_buffer_size(1024)
}

fn text(rows: &[pgwire_replication::QueryRow], column: usize) -> Option<String> {
    let value = rows.first()?.get(column)?.as_ref()?;
    Some(String::from_utf8_lossy(value).into_owned())
}

impl From<PgWireError> for Error {
    fn from(error: PgWireError) -> Self {
        match error {
            // The text is the primary message and its code, without the detail.
            PgWireError::Server(message) => {
                let code = message.rsplit_once("SQLSTATE ").and_then(|(_, rest)| rest.get(..5));
                match classify(code.unwrap_or_default()) {
                    ErrorClass::Data => Self::new(
                        ErrorClass::Data,
                        "the log holds text that cannot be converted to UTF-8",
                    ),
                    class => Self::new(class, message),
                }
            }
            PgWireError::Auth(_) | PgWireError::Tls(_) => {
                Self::new(ErrorClass::Access, error.to_string())
            }
            _ => Self::new(ErrorClass::Unavailable, error.to_string()),
        }
    }
}
