//! Reads the configuration file again, and takes all of it or none.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, watch};
use tokio_rustls::TlsAcceptor;

use super::access::{Tokens, random_token};
use super::tls;
use crate::config::Config;
use crate::daemon::Daemon;
use crate::daemon::members::Listening;
use crate::error::{Kind, Result, file_error};

const CONTROL_FILE: &str = "control";

/// How the daemon's own user reaches it when the configuration no longer says how: the file may be
/// broken, or have a token or a certificate that is not in force yet.
#[derive(Serialize, Deserialize)]
pub struct Control {
    pub address: String,
    /// Opens the status and reloading, for as long as this process runs.
    pub key: String,
    pub certificate: Option<Vec<u8>>,
}

impl Control {
    pub fn read(folder: &Path) -> Option<Self> {
        serde_json::from_slice(&std::fs::read(folder.join(CONTROL_FILE)).ok()?).ok()
    }

    fn write(&self, folder: &Path) -> std::io::Result<()> {
        let mut draft = tempfile::NamedTempFile::new_in(folder)?;
        draft.write_all(&serde_json::to_vec(self)?)?;
        draft.persist(folder.join(CONTROL_FILE))?;
        Ok(())
    }
}

/// An address on every interface, as this machine reaches it.
pub fn on_loopback(mut address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(ip) if ip.is_unspecified() => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(ip) if ip.is_unspecified() => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    address
}

#[derive(Serialize, Deserialize)]
pub struct Reloaded {
    pub tables: usize,
    pub rules: usize,
    /// The settings that differ in the file, and stay as they were until a restart.
    pub needs_restart: Vec<String>,
    /// The tables that are no longer followed, and whose order of writes is forgotten.
    pub forgotten: Vec<String>,
}

/// The tokens and the certificate that are in force.
pub struct Door {
    pub(super) daemon: Arc<Daemon>,
    pub(super) tokens: watch::Sender<Arc<Tokens>>,
    pub(super) acceptor: Option<watch::Sender<TlsAcceptor>>,
    pub(super) control_key: String,
    address: SocketAddr,
    reloading: Mutex<()>,
}

impl Door {
    pub(super) fn new(daemon: Arc<Daemon>, address: SocketAddr) -> Result<Self> {
        let config = daemon.config();
        let door = Self {
            daemon,
            tokens: watch::Sender::new(Arc::new(Tokens::load(&config)?)),
            acceptor: config
                .http
                .tls
                .as_ref()
                .map(tls::acceptor)
                .transpose()?
                .map(watch::Sender::new),
            control_key: random_token(),
            address,
            reloading: Mutex::default(),
        };
        door.announce(config.http.tls.as_ref().map(tls::own_certificate).transpose()?)?;
        Ok(door)
    }

    fn announce(&self, certificate: Option<Vec<u8>>) -> Result<()> {
        let folder = &self.daemon.config().state.dir;
        self.daemon
            .note_listening(Listening { address: self.address, certificate: certificate.clone() });
        let address = on_loopback(self.address).to_string();
        Control { address, key: self.control_key.clone(), certificate }
            .write(folder)
            .map_err(file_error(folder))
    }

    /// What comes of it shows in `status`, since a signal has no answer.
    pub async fn reload(&self) -> Result<Reloaded> {
        let _alone = self.reloading.lock().await;
        let reloaded = self.take_file().await;
        let failure = reloaded
            .as_ref()
            .err()
            .map(|error| format!("the last reload changed nothing: {error}"));
        self.daemon.set_problem("reload", failure);
        if let Ok(Reloaded { needs_restart, .. }) = &reloaded {
            tracing::info!("reloaded the configuration");
            let waiting = format!(
                "these settings have changed, and need a restart: {}",
                needs_restart.join(", ")
            );
            self.daemon.set_problem("restart", (!needs_restart.is_empty()).then_some(waiting));
        }
        reloaded.map_err(|error| {
            if error.kind == Kind::Config { Kind::BadRequest.error(error) } else { error }
        })
    }

    async fn take_file(&self) -> Result<Reloaded> {
        let running = self.daemon.config();
        let mut config = Config::load(&running.file)?;
        config.database.connection()?;
        let needs_restart = config.keep_fixed_settings(&running)?;
        let tokens = Tokens::load(&config)?;
        let acceptor = config.http.tls.as_ref().map(tls::acceptor).transpose()?;
        let certificate = config.http.tls.as_ref().map(tls::own_certificate).transpose()?;
        let rules = config.rules.len();
        let before = self.daemon.catalog.model();
        Box::pin(self.daemon.adopt(Arc::new(config))).await?;

        self.tokens.send_replace(Arc::new(tokens));
        if let (Some(in_force), Some(acceptor)) = (&self.acceptor, acceptor) {
            in_force.send_replace(acceptor);
        }
        if let Err(error) = self.announce(certificate) {
            tracing::warn!("{error}");
        }
        let model = self.daemon.catalog.model();
        let tables = model.tables.iter().filter(|table| table.named).count();
        let left = before.followed().filter(|old| model.followed().all(|new| new.oid != old.oid));
        let forgotten = left.map(|table| table.display.clone()).collect();
        Ok(Reloaded { tables, rules, needs_restart, forgotten })
    }
}
