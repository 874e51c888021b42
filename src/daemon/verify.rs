//! Checks the chain of receipts, and that what they list as erased has not come back.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::reappearance::{self, Erasure, Judged, Judgement};
use crate::erase::Engine;
use crate::error::Result;
use crate::ledger::receipts::{self, Body};
use crate::ledger::renames::History;
use crate::ledger::requests::RETENTION;
use crate::ledger::{Location, Step, StepAction};
use crate::stamp::Moment;

const PAGE: i64 = 200;
/// A round of expiries lists thousands.
const ERASURES_AT_ONCE: usize = 50_000;
const MAX_FLAWS: usize = 100;
const MAX_FINDINGS: usize = 100_000;

#[derive(Default, Serialize, Deserialize)]
pub struct Verification {
    pub ok: bool,
    pub receipts: u64,
    /// How many before those have been pruned, and are not looked at.
    #[serde(default)]
    pub pruned: u64,
    /// The last receipt's hash. Kept elsewhere, it vouches for the whole chain.
    pub head: Option<String>,
    /// The erasures that were looked at.
    pub checked: u64,
    pub flaws: Vec<String>,
    /// Erased cells and rows that are back.
    pub restored: Vec<Finding>,
    /// Erased cells and rows that have since been written with other values.
    pub new_writes: Vec<Finding>,
    /// Those that are present again, and may be either.
    #[serde(default)]
    pub unsure: Vec<Finding>,
    /// The erasures that could not be looked at.
    #[serde(default)]
    pub unchecked: Vec<Unchecked>,
}

#[derive(Serialize, Deserialize)]
pub struct Finding {
    pub request_id: Uuid,
    #[serde(flatten)]
    pub location: Location,
}

#[derive(Serialize, Deserialize)]
pub struct Unchecked {
    pub reason: String,
    pub erasures: u64,
}

pub async fn verify(engine: &Engine) -> Result<Verification> {
    let model = engine.current_model().await?;
    let mut result = Verification::default();
    let mut findings = Findings::default();
    let mut last = receipts::last_pruned(&*engine.readers.get().await?).await?;
    result.pruned = last.seq.unsigned_abs();
    loop {
        engine.stream.catch_up(model.generation).await?;
        let client = engine.readers.get().await?;
        let after = if result.receipts == 0 { i64::MIN } else { last.seq };
        let page = receipts::after(&client, after, PAGE).await?;
        if page.is_empty() {
            for id in receipts::missing(&client).await? {
                result.flaws.push(format!("request {id} has ended and has no receipt"));
            }
            break;
        }
        let history = History::load(&client).await?;
        let session = engine.session(&client, &model);
        let mut erased = Vec::new();
        for receipt in page {
            if erased.len() > ERASURES_AT_ONCE {
                break;
            }
            if let Some(flaw) = receipt.flaw(&last)
                && result.flaws.len() < MAX_FLAWS
            {
                result.flaws.push(flaw);
            }
            if let Some(mut body) = receipt.read() {
                let runs = body.runs.iter_mut().flatten();
                for run in runs.filter(|run| run.action() != StepAction::Rebuild) {
                    let absent = reappearance::drop_absent(&session, &history, receipt.seq, run);
                    result.checked += absent.await? as u64;
                }
                erased.extend(erasures_of(body, receipt.seq));
            }
            result.receipts += 1;
            last = receipt.head();
        }
        result.checked += erased.len() as u64;
        drop(engine.remembering.lock().await);
        for judged in reappearance::judge(&session, &history, &erased).await? {
            findings.add(judged);
        }
    }
    result.head = (last.seq > 0).then_some(last.hash);
    Ok(findings.sum_up(result))
}

fn erasures_of(mut body: Body, receipt: i64) -> Vec<Erasure> {
    let Body { request_id, position, .. } = body;
    let has_expired = body.source == RETENTION;
    let erased =
        body.take_work().steps.into_iter().filter(|step| step.action != StepAction::Rebuild);
    let receipt = Some(receipt);
    let erasure = |step: Step| {
        let leaves_a_value = matches!(step.action, StepAction::Redact | StepAction::Reassign);
        Erasure {
            location: step.location,
            request_id,
            position,
            receipt,
            leaves_a_value,
            has_expired,
        }
    };
    erased.map(erasure).collect()
}

#[derive(Default)]
struct Findings {
    /// The latest erasure of a cell decides.
    present: BTreeMap<Location, Judged>,
    /// How many for each reason.
    unchecked: BTreeMap<String, u64>,
}

impl Findings {
    fn add(&mut self, judged: Judged) {
        match judged.judgement {
            Judgement::Absent => {}
            Judgement::Unchecked { reason } => *self.unchecked.entry(reason).or_default() += 1,
            Judgement::NewWrite | Judgement::Unsure { was_written_since: true }
                if self.present.len() >= MAX_FINDINGS => {}
            _ => {
                self.present.insert(judged.location.clone(), judged);
            }
        }
    }

    fn sum_up(self, mut result: Verification) -> Verification {
        result.ok = result.flaws.is_empty();
        for Judged { request_id, location, judgement, .. } in self.present.into_values() {
            let finding = Finding { request_id, location };
            match judgement {
                Judgement::Restored => {
                    result.ok = false;
                    result.restored.push(finding);
                }
                // What no later write explains fails the check, whatever it is.
                Judgement::Unsure { was_written_since } => {
                    result.ok &= was_written_since;
                    result.unsure.push(finding);
                }
                _ => result.new_writes.push(finding),
            }
        }
        result.restored.truncate(MAX_FINDINGS);
        for (reason, erasures) in self.unchecked {
            result.checked -= erasures;
            result.unchecked.push(Unchecked { reason, erasures });
        }
        result
    }
}

/// What one receipt lists, which the database may no longer know of.
#[derive(Serialize, Deserialize)]
pub struct Erased {
    #[serde(rename = "spots")]
    pub locations: Vec<Location>,
    pub position: Moment,
    #[serde(default)]
    pub request_id: Uuid,
}

pub async fn judge(
    engine: &Engine,
    Erased { locations, position, request_id }: Erased,
) -> Result<Vec<Judged>> {
    let model = engine.current_model().await?;
    engine.stream.catch_up(model.generation).await?;
    let client = engine.readers.get().await?;
    drop(engine.remembering.lock().await);
    let receipt = receipts::seq_of(&client, request_id).await?;
    let erasure = |location| Erasure {
        location,
        request_id,
        position,
        receipt,
        leaves_a_value: false,
        has_expired: false,
    };
    let erased: Vec<Erasure> = locations.into_iter().map(erasure).collect();
    reappearance::judge(&engine.session(&client, &model), &History::load(&client).await?, &erased)
        .await
}
