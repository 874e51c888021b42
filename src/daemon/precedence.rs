//! Whom a member lets lead first, because that one is likely to know more of the order of writes.

use std::time::{Duration, Instant};

use jiff::SignedDuration;
use tokio_postgres::Client;

use crate::error::Result;
use crate::follow::server::Slot;
use crate::ledger::Installation;
use crate::ledger::members::{self, Member, Standing};

/// How long such a daemon has to come back.
const PATIENCE: Duration = Duration::from_secs(60);
/// Members that stop together report for the last time within this.
const TOGETHER: SignedDuration = SignedDuration::from_secs(2);

pub struct Precedence {
    /// It has been following until now, though perhaps without a report.
    was_standby: bool,
    /// When the wait began, or whoever it is for was last seen running.
    since: Instant,
    has_seen_unnamed_leader: bool,
}

impl Precedence {
    pub fn new(was_standby: bool) -> Self {
        Self { was_standby, since: Instant::now(), has_seen_unnamed_leader: false }
    }

    /// Whoever it is for is still running, so the wait begins again.
    pub fn renew(&mut self) {
        self.since = Instant::now();
    }

    /// What this member must wait for before it tries to lead, if anything.
    pub async fn awaited(
        &mut self,
        client: &Client,
        own: &Member,
        others: &[Member],
        installation: &Installation,
    ) -> Result<Option<String>> {
        let is_usable = own.index >= Standing::Imprecise;
        let is_leader_unnamed = members::is_leader_unnamed(client).await?;
        let has_leader = own.leader || is_leader_unnamed || others.iter().any(|it| it.leader);
        if is_usable && (has_leader || self.was_standby) {
            return Ok(None);
        }
        if is_leader_unnamed {
            self.renew();
            self.has_seen_unnamed_leader = true;
            return Ok(Some(
                "a leader that has a [state] member name, and so shares its index".into(),
            ));
        }

        let better = others.iter().filter(|other| is_better(other, own));
        let who = match better.max_by_key(|other| other.running) {
            Some(better) if better.running => {
                self.renew();
                return Ok(Some(format!(
                    "member {}, which has the index, to be ready",
                    better.name
                )));
            }
            Some(better) => format!("member {}", better.name),
            None if own.index == Standing::Missing
                && self.was_last_leader_unnamed(client, installation).await? =>
            {
                "the daemon without a name".to_owned()
            }
            None => return Ok(None),
        };
        let seconds = PATIENCE.as_secs();
        Ok((self.since.elapsed() < PATIENCE).then(|| {
            format!(
                "{who}, which has the index, to start; after {seconds} s this one leads without it"
            )
        }))
    }

    /// A leader that has a name drops that daemon's slot.
    async fn was_last_leader_unnamed(
        &self,
        client: &Client,
        installation: &Installation,
    ) -> Result<bool> {
        let Some(slot) = &installation.slot_name else { return Ok(self.has_seen_unnamed_leader) };
        Ok(installation.pulse > 0 && Slot::find(client, slot).await?.is_some())
    }
}

fn is_better(other: &Member, own: &Member) -> bool {
    match own.index {
        Standing::Missing => other.index > own.index,
        Standing::Outdated => (other.index, other.position) > (own.index, own.position),
        // It may have seen a migration that this one will only find the end of.
        Standing::Imprecise | Standing::Current => {
            other.index >= Standing::Imprecise
                && other.position > own.position
                && other.seen_at.duration_since(own.seen_at) > TOGETHER
        }
    }
}
