//! Shows approvers a request's present plan, and takes their word.
//!
//! The erasure holds its own plan against the limit and the approval, so nothing depends on these.

use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::Daemon;
use crate::erase::Engine;
use crate::error::{Kind, Result};
use crate::ledger::encoding::storable;
use crate::ledger::requests::approval::{self, Unapproved};
use crate::ledger::requests::{self, Job};
use crate::ledger::{Answer, State, Verdict};

const POLL: Duration = Duration::from_millis(200);

/// For a request that waits for its time, so that both waits overlap.
pub async fn ask_early(daemon: Arc<Daemon>, engine: Arc<Engine>) -> Result<()> {
    loop {
        tokio::time::sleep(POLL).await;
        if daemon.config().erasure.approve_above.is_none() || !daemon.is_ready() {
            continue;
        }
        let ids = approval::unscreened(&*engine.services.pool.get().await?).await;
        for id in ids.unwrap_or_default() {
            match screen(&engine, id).await {
                Err(error) if error.kind == Kind::Unavailable => return Err(error),
                _ => daemon.ended.send_replace(()),
            }
        }
    }
}

async fn screen(engine: &Engine, id: Uuid) -> Result<()> {
    let Some(present) = Present::of(engine, id).await? else { return Ok(()) };
    let client = engine.services.pool.get().await?;
    match present.unapproved {
        Some(unapproved) => unapproved.store(&client).await,
        None => approval::mark_screened(&client, id).await,
    }
}

/// What a request would do now.
struct Present {
    job: Job,
    plan: Verdict,
    unapproved: Option<Unapproved>,
}

impl Present {
    /// `None` if it has ended.
    async fn of(engine: &Engine, id: Uuid) -> Result<Option<Self>> {
        let model = engine.services.catalog.model();
        let job = requests::open_job(&*engine.services.pool.get().await?, &model, id).await?;
        let Some(job) = job else { return Ok(None) };
        let plan = match Box::pin(engine.preview(&job, false)).await {
            Ok(plan) => plan,
            Err(error) if error.is_passing() => return Err(error),
            Err(error) => Verdict::ended(State::Failed, error),
        };
        let limit = engine.services.config().erasure.approve_above;
        let unapproved = job.filed.as_ref().and_then(|filed| Unapproved::of(filed, &plan, limit));
        Ok(Some(Self { job, plan, unapproved }))
    }
}

/// Puts the present plan in place of the one with which the request began to wait.
pub(super) async fn show_present_plan(engine: &Engine, answer: &mut Answer) -> Option<()> {
    let Present { job, mut plan, unapproved } = Present::of(engine, answer.id?).await.ok()??;
    let mut reason = answer.verdict.reason.clone().unwrap_or_default();
    if plan.state != State::Planned {
        reason +=
            &format!("; as things stand it would do nothing: {}", plan.reason.unwrap_or_default());
        answer.verdict.reason = Some(reason);
        return Some(());
    }
    if plan.digest == answer.verdict.digest {
        return Some(());
    }

    let reach = approval::reach(&plan);
    let mut earlier = job.filed?.awaiting_reach;
    earlier.retain(|place| !reach.contains(place));
    if !earlier.is_empty() {
        let places = earlier.join(", ");
        plan.warnings.push(format!(
            "an approval also covers {places}, which it reached earlier or through triggers"
        ));
    }
    reason = match unapproved {
        Some(unapproved) => unapproved.reason,
        None => "waiting for approval, which its present plan may not need; retry it to see".into(),
    };
    answer.verdict = Verdict { state: State::Pending, reason: Some(reason), ..plan };
    Some(())
}

/// With `plan_digest`, only if that is still its plan.
pub async fn approve(
    daemon: &Daemon,
    id: Uuid,
    by: &str,
    plan_digest: Option<String>,
) -> Result<Answer> {
    let stored = requests::get(&*daemon.pool.get().await?, id).await?;
    approval::require_another_person(&stored, by)?;
    let mut present = None;
    // Its plan may have passed the limit since it was last looked at.
    if stored.verdict.state == State::Pending
        && (plan_digest.is_some() || !stored.awaits_approval())
    {
        present = Present::of(&*daemon.engine()?, id).await?;
    }

    let client = daemon.pool.get().await?;
    if let Some(Present { plan, unapproved, .. }) = &present {
        let shown = if plan.state == State::Planned { plan } else { &stored.verdict };
        if plan_digest.is_some() && plan_digest != shown.digest {
            let why = format!("the plan of request {id} is no longer that one; look at it again");
            return Err(Kind::Conflict.error(why));
        }
        if let Some(unapproved) = unapproved.as_ref().filter(|_| !stored.awaits_approval()) {
            unapproved.store(&client).await?;
        }
    }
    let seen = present.as_ref().filter(|_| plan_digest.is_some()).map(|present| &present.plan);
    let answer = approval::approve(&client, id, &storable(&client, by).await?, seen).await?;
    if let Ok(engine) = daemon.engine() {
        engine.stream.filed.notify_one();
    }
    Ok(answer)
}
