//! Puts a committed erasure under watch, since whatever is open can still commit a copy.

use deadpool_postgres::ClientWrapper;

use super::Engine;
use super::changes::Changes;
use super::pipeline::followed_by;
use super::planning::{Planned, PlannedRequest};
use crate::catalog::View;
use crate::error::Result;
use crate::former::{self, Former, OpenTransaction, Taken, Watch};
use crate::ledger::State;
use crate::stamp::Moment;

/// An application that keeps writing the value would otherwise be followed for ever.
const MOST_FOLLOW_UPS_IN_A_ROW: usize = 5;

/// What was open straight after a commit.
pub struct Look {
    open: Vec<OpenTransaction>,
    ended: Moment,
}

impl Look {
    /// `None` if there is nothing to watch.
    pub async fn take(
        engine: &Engine,
        leader: &ClientWrapper,
        planned: &Planned<'_>,
        formers: &[Former],
    ) -> Result<Option<Self>> {
        let has_others = |request: &PlannedRequest| {
            let filed = request.job.filed.as_ref();
            !request.gone_formers.is_empty() || filed.is_some_and(|it| it.filing.follows.is_some())
        };
        if formers.is_empty() && !planned.requests.iter().any(has_others) {
            return Ok(None);
        }
        let looking = former::prepare_look(leader).await?;
        let (mut open, ended) = followed_by(vec![looking], engine.stream.now_on(leader)).await?;
        Ok(Some(Self { open: open.pop().unwrap_or_default(), ended }))
    }
}

/// What committed after `since`, the plan may have missed.
pub fn begin(
    engine: &Engine,
    planned: &Planned<'_>,
    formers: Vec<Former>,
    changes: &Changes,
    since: Moment,
    Look { open, ended }: Look,
) {
    let all = taken(engine, planned, formers, since);
    let views = &planned.instantiation.model.views;
    let erased = if views.is_empty() { Vec::new() } else { changes.locations() };
    let is_unaffected =
        |view: &&View| !erased.iter().any(|erased| view.reads(erased.row.table, erased.column));
    let unaffected: Vec<_> = views.iter().filter(is_unaffected).map(|view| view.oid).collect();
    for taken in all {
        let dropped = engine.services.memory.watch(Watch::new(
            taken,
            unaffected.clone(),
            open.clone(),
            ended,
        ));
        if dropped > 0 {
            tracing::error!(
                "{dropped} erasures are no longer watched for late copies, as their values took too much memory; end the oldest open transaction"
            );
        }
    }
}

/// One for each follow-up, which carries on the watch that led to it, one for all other
/// erased rows, and one for each state of the rows that the application removed first.
fn taken(
    engine: &Engine,
    planned: &Planned,
    mut formers: Vec<Former>,
    since: Moment,
) -> Vec<Taken> {
    let mut all = Vec::new();
    for filed in planned.requests.iter().filter_map(|request| request.job.filed.as_ref()) {
        let (Some(first), Some(key)) = (filed.filing.follows, &filed.filing.idempotency_key) else {
            continue;
        };
        let own = formers.extract_if(.., |former| former.request == filed.id);
        let mut own: Vec<Former> = own.map(|former| Former { request: first, ..former }).collect();
        let inherited = engine.services.memory.inherit(key);
        let inherited = inherited.unwrap_or(Taken { formers: [].into(), since, depth: 1 });
        if inherited.depth >= MOST_FOLLOW_UPS_IN_A_ROW {
            tracing::error!(request_id = %first, "new copies keep arriving, and are no longer followed up; look for what still writes the erased value");
            continue;
        }
        own.extend(inherited.formers.iter().cloned());
        all.push(Taken { formers: own.into(), ..inherited });
    }
    all.push(Taken { formers: formers.into(), since, depth: 0 });
    for request in planned.requests.iter().filter(|request| request.verdict.state != State::Blocked)
    {
        let gone = request.gone_formers.iter();
        all.extend(gone.map(|formers| Taken { formers: formers[..].into(), since, depth: 0 }));
    }
    all.retain(|taken| !taken.formers.is_empty());
    all
}
