//! `p2e2 demo`: two examples on a private PostgreSQL, through the real daemon.

mod shop;
mod social;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use deadpool_postgres::Object;
use p2e2_postgres::PrivateServer;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::arguments::LogFormat;
use super::{Client, Succeeded, render, run, setup};
use crate::config::Config;
use crate::daemon::Daemon;
use crate::error::{Kind, Result, file_error};
use crate::http::{Server, stored_token};
use crate::ledger::{Answer, State};

const TRAFFIC: &str = include_str!("../../../config/social/traffic.sql");
/// Gives the dashboard a queue and a schedule to show.
const WHILE_SERVING: &str = "
[erasure]
grace = '2m'
[tables.posts]
owned_by = ['author']
columns.location.retain = '10m'
[tables.devices]
owned_by = ['owner']
[tables.statistics]
owned_by = ['person']
";

/// A database, and a daemon that follows it.
struct Stage {
    database: Object,
    daemon: Arc<Daemon>,
    address: SocketAddr,
    end: watch::Sender<bool>,
    running: JoinHandle<Result<()>>,
    folder: TempDir,
}

pub async fn demo(serve: bool, listen: Option<SocketAddr>) -> Result<Succeeded> {
    run::start_logging("warn", LogFormat::Text);
    let mut stop = run::on_signal()?;
    say!(
        "Starting a private PostgreSQL with the running example: people, posts, devices and statistics."
    );
    let postgres =
        PrivateServer::start("fsync = off").map_err(|error| Kind::Failed.error(error))?;
    let listen = listen.unwrap_or_else(|| default_address(serve));
    let extra_settings = if serve { WHILE_SERVING } else { "" };
    let config = format!("{}\n[http]\nlisten = '{listen}'\n{extra_settings}", social::CONFIG);
    let mut social = Stage::start(postgres.url("postgres"), social::SCHEMA, &config).await?;
    social.database.batch_execute("CREATE DATABASE shop").await?;
    let config = format!("{}\n[http]\nlisten = '{}'", shop::CONFIG, default_address(false));
    let mut shop = Stage::start(postgres.url("shop"), shop::SCHEMA, &config).await?;

    let show = async {
        social.wait_until_ready().await?;
        social::show(&social).await?;
        shop.wait_until_ready().await?;
        shop::show(&shop).await?;
        if serve {
            let token =
                stored_token(&social.daemon.config()).map_err(file_error(social.folder.path()))?;
            say!(
                "\nThe dashboard of the running example is at http://{}/\nSign in with the token {token}\nTraffic is running. Ctrl-C stops it and removes everything.",
                social.address
            );
            run_traffic(&social.database).await?;
        }
        Ok(true)
    };
    let result = tokio::select! {
        shown = show => shown,
        _ = stop.wait_for(|stop| *stop) => Ok(true),
    };
    tokio::join!(social.stop(), shop.stop());
    result
}

impl Stage {
    async fn start(url: String, schema: &str, config: &str) -> Result<Self> {
        let folder = tempfile::tempdir().map_err(file_error(&std::env::temp_dir()))?;
        let url_for_any_variable = |_: &str| Some(url.clone());
        let config =
            Config::parse(&folder.path().join("p2e2.toml"), config, &url_for_any_variable)?;
        let database =
            setup::connect(config.database.connection()?, config.database.limits).await?;
        database.batch_execute(schema).await?;

        let daemon = Daemon::new(config)?;
        let server = Server::bind(&daemon).await?;
        let address = server.address;
        tokio::spawn(server.serve());
        let (end, ending) = watch::channel(false);
        let running = tokio::spawn({
            let daemon = daemon.clone();
            async move { daemon.run(ending).await }
        });
        Ok(Self { database, daemon, address, end, running, folder })
    }

    async fn wait_until_ready(&mut self) -> Result<()> {
        while !self.daemon.is_ready() {
            if let Ok(ended) =
                tokio::time::timeout(Duration::from_millis(20), &mut self.running).await
            {
                ended.unwrap_or(Ok(()))?;
                return Err(Kind::Failed.error("the demo's daemon has stopped"));
            }
        }
        Ok(())
    }

    /// `arguments` is how the command line would name the target.
    async fn erase(&self, arguments: &str, target: Value) -> Result<()> {
        say!("\n$ p2e2 erase {arguments} --wait");
        let client = Client::new(&self.daemon.config(), None, false)?;
        let request = json!({ "targets": [target], "now": true, "wait": true });
        let answer: Answer = client.post("/v1/requests", &request).await?;
        client.show(&answer, render::answer);
        if answer.verdict.state != State::Done {
            return Err(Kind::Failed.error("the demo's erasure did not go through"));
        }
        Ok(())
    }

    async fn stop(self) {
        self.end.send_replace(true);
        if !self.running.is_finished() {
            let _ = self.running.await;
        }
    }
}

/// The usual port for a dashboard if it is free, and otherwise any.
fn default_address(serve: bool) -> SocketAddr {
    let usual: SocketAddr = ([127, 0, 0, 1], 7432).into();
    if serve && std::net::TcpListener::bind(usual).is_ok() {
        usual
    } else {
        SocketAddr::new(usual.ip(), 0)
    }
}

/// Plays the application until it is cancelled.
async fn run_traffic(database: &tokio_postgres::Client) -> Result<()> {
    database.batch_execute(TRAFFIC).await?;
    loop {
        // The application and an erasure may want the same rows.
        let _ = database.batch_execute("SELECT traffic()").await;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
