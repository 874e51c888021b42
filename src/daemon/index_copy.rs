//! Fetches another member's index, and decides when a standby needs that.

use std::fs::File;
use std::io::{BufReader, Seek, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use deadpool_postgres::ClientWrapper;
use http_body_util::BodyExt;
use hyper::Method;

use super::Daemon;
use super::joining::member_token;
use crate::erase::Engine;
use crate::error::{Error, Kind, Result, file_error};
use crate::index;
use crate::ledger::Installation;
use crate::ledger::members::{self, Member, Standing};
use crate::stamp::Moment;
use crate::wire::Endpoint;

pub const COPY_PROBLEM: &str = "index copy";

const LOOK_EVERY: Duration = Duration::from_secs(1);
const SHORTEST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

/// A copy holds up its source, so one that does not help is repeated less and less often.
#[derive(Default)]
pub struct Pace {
    pause: Duration,
    not_before: Option<Instant>,
}

impl Pace {
    fn note_attempt(&mut self, took: Duration) {
        self.pause = (self.pause * 2).max(took * 10).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        self.not_before = Some(Instant::now() + self.pause);
    }
}

impl Daemon {
    /// A member that is likely to know better what this one has in doubt up to `imprecise_until`.
    pub(super) async fn better_source(
        &self,
        client: &ClientWrapper,
        imprecise_until: Moment,
    ) -> Result<Option<Member>> {
        let is_too_soon = self.notes().copying.not_before.is_some_and(|time| Instant::now() < time);
        if is_too_soon || !members::is_handled(client, imprecise_until).await? {
            return Ok(None);
        }
        let (model, config) = (self.catalog.model(), self.config());
        let is_better = |other: &Member| {
            other.ready
                && other.index == Standing::Current
                && other.rules_digest.as_ref() == Some(&model.digest)
                && config.state.member.as_ref() != Some(&other.name)
        };
        let all = members::list(client).await?;
        Ok(all.into_iter().filter(is_better).max_by_key(|other| other.leader))
    }

    /// Replaces an index that can be used. If that fails, the member goes on with it.
    pub(super) async fn improve_index(
        &self,
        client: &ClientWrapper,
        source: &Member,
        installation: &Installation,
    ) {
        let started = Instant::now();
        self.notes().joining = Some(format!("the index of member {}", source.name));
        let problem = self.copy_index(client, source, installation).await.err().map(|error| {
            format!(
                "this member may know less of the order of writes than member {}, and could not copy its index: {error}",
                source.name
            )
        });
        self.set_problem(COPY_PROBLEM, problem);
        self.notes().copying.note_attempt(started.elapsed());
    }

    /// If no other member's index is better, this one's counts as current again.
    pub(super) async fn look_for_better_index(&self, engine: &Engine) -> Result<Option<Member>> {
        let Some(until) = engine.stream.progress().imprecise_until else {
            if self.is_ready() {
                self.set_problem(COPY_PROBLEM, None);
                self.notes().copying = Pace::default();
            }
            return Ok(None);
        };
        let client = engine.services.pool.get().await?;
        let is_rival = |other: &Member| !other.leader && other.index == Standing::Current;
        if engine.services.leads && !members::list(&client).await?.iter().any(is_rival) {
            engine.stream.accept_imprecision().await?;
            return Ok(None);
        }
        self.better_source(&client, until).await
    }

    /// This member's index must be closed. After an error it is as it was.
    pub(super) async fn copy_index(
        &self,
        client: &ClientWrapper,
        source: &Member,
        installation: &Installation,
    ) -> Result<()> {
        let folder = self.config().state.dir.clone();
        let address = source.address.clone().unwrap_or_default();
        let mut endpoint =
            Endpoint::new(address, member_token(installation), source.certificate.as_deref())?;
        endpoint.cure = "if this machine cannot reach it there, set its [http] listen or advertise";
        tracing::info!("copying the index of member {}", source.name);
        let copy = tokio::select! {
            copy = download(&endpoint, &folder) => copy?,
            error = loss_of(client, &source.name) => return Err(error),
        };
        let restoring = tokio::task::spawn_blocking(move || {
            index::backup::restore(BufReader::new(copy), &folder)
        });
        restoring.await.map_err(|_| Kind::Failed.error("restoring the index panicked"))?
    }
}

async fn download(endpoint: &Endpoint, folder: &Path) -> Result<File> {
    let mut body = endpoint.send(Method::POST, "/v1/backup", Vec::new()).await?.into_body();
    let mut copy = tempfile::tempfile_in(folder).map_err(file_error(folder))?;
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| endpoint.unreachable(error))?;
        copy.write_all(&frame.into_data().unwrap_or_default()).map_err(file_error(folder))?;
    }
    copy.rewind().map_err(file_error(folder))?;
    Ok(copy)
}

/// A machine that freezes or vanishes closes no connection, but the database takes its lock away.
async fn loss_of(client: &ClientWrapper, name: &str) -> Error {
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        match members::list(client).await {
            Ok(all) if all.iter().any(|member| member.name == name && member.running) => {}
            Ok(_) => return Kind::Unavailable.error("it is no longer running"),
            Err(error) => return error,
        }
    }
}
