//! Takes requests in, from HTTP or Kafka.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Daemon;
use crate::erase::targets::{self, Purpose, Resolved, Wanted};
use crate::error::{Kind, Result};
use crate::former::Capture;
use crate::instantiate::Session;
use crate::ledger::encoding::{storable, storable_if_any};
use crate::ledger::requests::{self, Job, Options, Stored};
use crate::ledger::{Answer, Filing, Location, Target};
use crate::plan::{Reach, Solver};

pub const MAX_BODY_MB: usize = 4;
const MOST_ROWS_WHILE_FILING: usize = 20_000;
/// A request that runs at once has mostly ended by then, and needs no capture.
const USUAL_RUN: Duration = Duration::from_millis(15);
const MAX_LABEL_BYTES: usize = 500;

/// Reads JSON that a person or a program wrote.
pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let text = crate::text_file::decode(bytes)
        .map_err(|_| Kind::BadRequest.error("the body must be JSON in UTF-8"))?;
    serde_json::from_str(&text).map_err(|error| {
        let message = without_quotation(&error.to_string());
        Kind::BadRequest.error(format!("the JSON is not as expected: {message}"))
    })
}

/// serde quotes a string that stands in the wrong place, and it may be someone's data.
fn without_quotation(message: &str) -> String {
    match (message.find('"'), message.rfind('"')) {
        (Some(first), Some(last)) => message.replace(&message[first..=last], "..."),
        _ => message.to_owned(),
    }
}

/// The body of a plan or a request, over HTTP or Kafka.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewRequest {
    pub targets: Vec<Wanted>,
    pub solver: Option<Solver>,
    pub ignore_age: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub history: Option<bool>,
    pub now: Option<bool>,
    pub at: Option<jiff::Timestamp>,
    pub wait: Option<bool>,
    pub idempotency_key: Option<String>,
    /// The `digest` of a plan. The request is blocked if its plan differs.
    pub plan_digest: Option<String>,
    pub requested_by: Option<String>,
    /// For a plan: run the erasure, and roll it back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rehearse: Option<bool>,
}

pub fn require_label(name: &str, label: Option<&String>) -> Result<()> {
    let Some(label) = label else { return Ok(()) };
    if label.trim().is_empty() || label.len() > MAX_LABEL_BYTES || label.contains('\0') {
        let why = format!("`{name}` must be text of 1 to {MAX_LABEL_BYTES} bytes");
        return Err(Kind::BadRequest.error(why));
    }
    Ok(())
}

/// Resolves targets, once more with a new model if they do not fit the one at hand.
pub async fn resolved(daemon: &Daemon, wanted: &[Wanted], purpose: Purpose) -> Result<Resolved> {
    let engine = daemon.engine()?;
    let client = daemon.pool.get().await?;
    let model = engine.services.catalog.model();
    match targets::resolve(&engine.session(&client, &model), wanted, purpose).await {
        Err(error) if !error.is_passing() => {
            let newest = engine.services.catalog.refresh(&client).await?;
            if newest.generation <= model.generation {
                return Err(error);
            }
            targets::resolve(&engine.session(&client, &newest), wanted, purpose).await
        }
        result => result,
    }
}

/// Reads what the targets mean before the caller hears that they are filed, since the application
/// may remove them straight afterwards. What is large or fails is left for the keeper.
async fn capture(daemon: &Daemon, targets: &[Target], reach: Reach) -> Option<Capture> {
    let engine = daemon.engine().ok().filter(|engine| engine.services.leads)?;
    let client = daemon.pool.get().await.ok()?;
    let model = engine.services.catalog.model();
    let session = Session { limit: MOST_ROWS_WHILE_FILING, ..engine.session(&client, &model) };
    let resolve = |target: &Target| Location::from(target.clone()).resolve(&model).ok();
    let targets: Vec<_> = targets.iter().map(resolve).collect::<Option<_>>()?;
    let mut capture = Capture::read(&session, &targets, reach).await.ok()?;
    capture.is_from_filing = true;
    Some(capture)
}

impl NewRequest {
    pub fn reach(&self) -> Reach {
        Reach { history: self.history, ignore_age: self.ignore_age == Some(true) }
    }

    /// Stores the request, and returns its id.
    pub async fn file(&self, daemon: &Daemon, source: Source<'_>) -> Result<Uuid> {
        let checked = self.check(daemon, source).await?;
        let capture = capture(daemon, &checked.found.targets, self.reach()).await;
        checked.file(daemon, capture).await
    }

    /// The same for a caller who waits. If nothing is in its way, it is done before it is stored.
    pub async fn file_or_run(&self, daemon: &Daemon, source: Source<'_>) -> Result<Taken> {
        let config = &daemon.config();
        let skips_grace = self.now == Some(true) || self.plan_digest.is_some();
        let is_due = self.at.is_none() && (skips_grace || config.erasure.grace.millis() == 0);
        // Debezium takes too long to confirm a barrier.
        if !is_due || config.debezium().is_some() {
            return self.file(daemon, source).await.map(Taken::Filed);
        }
        let (barrier, checked) = tokio::join!(daemon.quick_barrier(), self.check(daemon, source));
        let checked = checked?;
        let mut offering = std::pin::pin!(async {
            let Some(barrier) = barrier else { return Ok(None) };
            daemon.offer(checked.job(self.reach()), barrier).await
        });
        // If it is declined after a while, the application may have removed its rows by then.
        let capturing = capture(daemon, &checked.found.targets, self.reach());
        let (taken, capture) = match tokio::time::timeout(USUAL_RUN, &mut offering).await {
            Ok(Ok(None)) => (Ok(None), capturing.await),
            Ok(taken) => (taken, None),
            Err(_) => tokio::join!(offering, capturing),
        };
        match taken? {
            Some(taken) => Ok(taken),
            None => checked.file(daemon, capture).await.map(Taken::Filed),
        }
    }

    async fn check<'a>(&self, daemon: &Daemon, source: Source<'a>) -> Result<Checked<'a>> {
        if self.rehearse == Some(true) {
            let why = "a request erases for good; send `rehearse` to POST /v1/plans";
            return Err(Kind::BadRequest.error(why));
        }
        require_label("idempotency_key", self.idempotency_key.as_ref())?;
        require_label("requested_by", self.requested_by.as_ref())?;
        require_label("plan_digest", self.plan_digest.as_ref())?;
        if self.at.is_some_and(|at| !(0..200_000_000_000).contains(&at.as_second())) {
            return Err(Kind::BadRequest.error("`at` must lie between the years 1970 and 8000"));
        }
        let found = resolved(daemon, &self.targets, Purpose::Erasure).await?;
        let client = daemon.pool.get().await?;
        let options = Options {
            solver: self.solver,
            ignore_age: self.ignore_age == Some(true),
            history: self.history,
            now: self.now == Some(true),
            at: self.at,
            idempotency_key: storable_if_any(&client, self.idempotency_key.as_deref()).await?,
            plan_digest: storable_if_any(&client, self.plan_digest.as_deref()).await?,
            missing: found.missing.clone(),
            signed_in_as: storable_if_any(&client, source.signed_in_as).await?,
        };
        let source = source.name;
        let by = storable(&client, self.requested_by.as_deref().unwrap_or(source)).await?;
        Ok(Checked { source, by, found, options })
    }
}

/// The way by which a request came.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub name: &'a str,
    pub signed_in_as: Option<&'a str>,
}

pub enum Taken {
    Filed(Uuid),
    Done(Box<Answer>),
}

/// A request that is fit to be stored.
struct Checked<'a> {
    source: &'a str,
    by: String,
    found: Resolved,
    options: Options,
}

impl Checked<'_> {
    fn job(&self, reach: Reach) -> Job {
        let options = &self.options;
        let filing = Filing {
            idempotency_key: options.idempotency_key.clone(),
            history: options.history,
            signed_in_as: options.signed_in_as.clone(),
            ..Filing::now(self.source, &self.by)
        };
        let mut job = Job {
            missing: Some(options.missing.clone()),
            solver: options.solver,
            reach,
            ..Job::unstored(self.found.targets.clone(), filing)
        };
        if let Some(filed) = &mut job.filed {
            filed.plan_digest.clone_from(&options.plan_digest);
        }
        job
    }

    async fn file(&self, daemon: &Daemon, capture: Option<Capture>) -> Result<Uuid> {
        let Self { source, by, found, options } = self;
        let client = daemon.pool.get().await?;
        let Stored { id, is_new } =
            requests::file(&client, source, by, &found.targets, &found.rows, options).await?;
        drop(client);
        if let Some(capture) = capture
            && is_new
        {
            if let Ok(engine) = daemon.engine() {
                capture.track(&engine.services.index, id);
            }
            daemon.memory.keep_first(id, capture);
        }
        crate::failpoint::hit("after-request-filed")?;
        if let Ok(engine) = daemon.engine() {
            engine.stream.filed.notify_one();
        }
        Ok(id)
    }
}
