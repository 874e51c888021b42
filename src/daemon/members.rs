//! A member's reports on itself, and the removal of one that is gone.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use deadpool_postgres::{ClientWrapper, Object};

use super::Daemon;
use super::leader::Lock;
use crate::erase::Engine;
use crate::error::{Kind, Result};
use crate::follow::server::Slot;
use crate::ledger::log_position;
use crate::ledger::members::{self, Member, Report, Standing};
use crate::stamp::Moment;

const REPORT_EVERY: Duration = Duration::from_millis(500);
/// A restart takes less.
const MISSED_AFTER_SECONDS: f64 = 60.0;

pub const UNNAMED_LEADER: &str = "unnamed leader";

/// Where this daemon's API is, and the certificate that it shows.
#[derive(Clone)]
pub struct Listening {
    pub address: SocketAddr,
    pub certificate: Option<Vec<u8>>,
}

pub async fn report(daemon: Arc<Daemon>, engine: Arc<Engine>, name: String) -> Result<()> {
    loop {
        match report_once(&daemon, &engine, &name).await {
            Err(error) if error.kind != Kind::Contention => return Err(error),
            _ => tokio::time::sleep(REPORT_EVERY).await,
        }
    }
}

async fn report_once(daemon: &Daemon, engine: &Engine, name: &str) -> Result<()> {
    let client = engine.services.pool.get().await?;

    // A migration before this position shows in the model, and the index is complete for that only
    // once the holds and requests have followed it.
    let looked_at = log_position(&client).await?;
    let model = engine.services.catalog.refresh(&client).await?;
    let progress = engine.stream.progress();
    let indexed = progress.position;
    let has_handled = engine.services.leads && progress.generation >= model.generation;

    let listening = daemon.notes().listening.clone();
    let address = match (&daemon.config().http.advertise, &listening) {
        (Some(advertised), _) => Some(advertised.clone()),
        (None, Some(listening)) => Some(reachable(&client, listening.address).await?.to_string()),
        (None, None) => None,
    };
    let report = Report {
        name,
        address: address.as_deref(),
        certificate: listening.as_ref().and_then(|listening| listening.certificate.as_deref()),
        is_ready: daemon.is_ready(),
        standing: Standing::of_usable(progress.imprecise_until),
        indexed: indexed.position,
        rules_digest: &model.digest,
        lag_seconds: daemon.lag_seconds(),
        handled: has_handled.then(|| Moment::new(indexed.epoch, indexed.position.min(looked_at))),
    };
    members::report(&client, &report).await?;

    // Only a member reports how far it has handled the log.
    if !engine.services.leads {
        let problem = "the leader has no [state] member name, so this member stops at the next migration or enforced delete; give it one, and restart it";
        let is_unnamed = members::is_leader_unnamed(&client).await?;
        daemon.set_problem(UNNAMED_LEADER, is_unnamed.then(|| problem.to_owned()));
    }
    Ok(())
}

/// For one that listens on every interface: the address that the database knows it by.
async fn reachable(client: &ClientWrapper, mut address: SocketAddr) -> Result<SocketAddr> {
    if address.ip().is_unspecified() {
        let seen: Option<IpAddr> = client.query_one("SELECT inet_client_addr()", &[]).await?.get(0);
        address.set_ip(seen.unwrap_or([127, 0, 0, 1].into()));
    }
    Ok(address)
}

pub fn problems(members: &[Member]) -> Vec<String> {
    let leader = members.iter().find(|member| member.leader && member.ready);
    let mut problems = Vec::new();
    if let Some(leader) = leader.filter(|leader| leader.index == Standing::Imprecise)
        && let Some(better) = members.iter().find(|member| member.index == Standing::Current)
    {
        problems.push(format!(
            "the leader, {}, may know less of the order of writes than member {name}, so erasing may take more; {name} takes over once it runs with the same rules, or if it is gone for good run `p2e2 members remove {name}`",
            leader.name,
            name = better.name
        ));
    }
    for Member { name, running, ready, lag, seen_at, rules_digest, .. } in members {
        // Its slot keeps the log, and holds up purges.
        if !running && lag.seconds > MISSED_AFTER_SECONDS {
            problems.push(format!(
                "member {name} has not followed the database since {seen_at:.0}; start it or read its own status, or if it is gone for good run `p2e2 members remove {name}`"
            ));
        }
        if let Some(leader) = leader.filter(|leader| *ready && leader.rules_digest != *rules_digest)
        {
            problems.push(format!(
                "member {name} has other rules or tables than the leader, {}, whose own decide what is erased; give both the same, and reload",
                leader.name
            ));
        }
    }
    problems
}

pub async fn remove(daemon: &Daemon, name: &str) -> Result<Member> {
    // Closing this connection lets go of the lock, which keeps the member from starting meanwhile.
    let client = Object::take(daemon.pool.get().await?);
    let name = name.to_lowercase();
    let member = members::list(&client).await?.into_iter().find(|member| member.name == name);
    let member = member.ok_or_else(|| {
        Kind::NotFound.error("there is no such member; `p2e2 members` lists them")
    })?;
    if !Lock::Member(&name).try_on(&client).await? {
        return Err(Kind::Conflict.error(format!("member {name} is running; stop it first")));
    }
    if let Some(slot) = &member.slot {
        Slot::remove(&client, slot).await?;
    }
    members::forget(&client, &name).await?;
    tracing::info!("removed member {name}");
    Ok(member)
}
