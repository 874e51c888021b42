//! `p2e2 run`.

use std::io::IsTerminal;
use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;
use tracing_subscriber::EnvFilter;

use super::Succeeded;
use super::arguments::LogFormat;
use crate::config::Config;
use crate::daemon::Daemon;
use crate::error::{Kind, Result};
use crate::http::{Door, Server};

pub async fn run(config: Config, format: LogFormat) -> Result<Succeeded> {
    start_logging("info", format);
    let stop = on_signal()?;
    let hangups = listen_for(SignalKind::hangup())?;
    let daemon = Daemon::new(config)?;
    let server = Server::bind(&daemon).await?;
    tracing::info!("p2e2 {} listening on {}", env!("CARGO_PKG_VERSION"), server.address);
    tokio::spawn(reload_on(hangups, server.door.clone()));
    tokio::spawn(tell_systemd(daemon.clone()));
    tokio::spawn(server.serve());
    daemon.run(stop).await?;
    tracing::info!("stopped");
    Ok(true)
}

async fn reload_on(mut hangups: Signal, door: Arc<Door>) {
    while hangups.recv().await.is_some() {
        // It logs a failure, and shows it in the status.
        let _ = door.reload().await;
    }
}

/// The unit counts as started once the configuration has been held against the database. A first
/// load can take longer than systemd would wait, and a standby waits for ever.
async fn tell_systemd(daemon: Arc<Daemon>) {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return;
    }
    let mut told = "starting".to_owned();
    loop {
        let state = daemon.status().await.state;
        if state != told {
            let _ = sd_notify::notify(&[NotifyState::Ready, NotifyState::Status(&state)]);
            told = state;
        }
        tokio::time::sleep(Duration::from_millis(if told == "following" { 5000 } else { 250 }))
            .await;
    }
}

/// `P2E2_LOG` or `RUST_LOG` sets the level. Libraries stay silent at any level, since they log
/// query parameters and the notices that triggers raise.
pub fn start_logging(default: &str, format: LogFormat) {
    use tracing_subscriber::prelude::*;
    let wanted = ["P2E2_LOG", "RUST_LOG"].iter().find_map(|name| std::env::var(name).ok());
    let own = tracing_subscriber::filter::filter_fn(|event| event.target().starts_with("p2e2"));
    let registry = tracing_subscriber::registry()
        .with(EnvFilter::new(wanted.as_deref().unwrap_or(default)))
        .with(own);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    match format {
        LogFormat::Text => registry.with(lines.with_ansi(std::io::stderr().is_terminal())).init(),
        LogFormat::Json => registry.with(lines.json().flatten_event(true)).init(),
    }
}

fn listen_for(kind: SignalKind) -> Result<Signal> {
    signal(kind).map_err(|error| Kind::Failed.error(format!("listening for signals: {error}")))
}

/// Turns true on SIGTERM or SIGINT.
pub fn on_signal() -> Result<watch::Receiver<bool>> {
    let mut terminate = listen_for(SignalKind::terminate())?;
    let mut interrupt = listen_for(SignalKind::interrupt())?;
    let (stop, stopping) = watch::channel(false);
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        stop.send_replace(true);
    });
    Ok(stopping)
}
