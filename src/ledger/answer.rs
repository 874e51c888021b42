//! The shapes in which plans and requests are stored and shown. They hold names and keys only.

use std::fmt::Display;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::location::Location;
use super::removed::RemovedLink;
use crate::catalog::Key;
use crate::plan::Solver;

/// A target as requests list it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Target {
    pub table: String,
    pub key: Key,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub column: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub row: bool,
}

/// A target without a row. The key of a `match` that found nothing is empty.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Missing {
    #[serde(flatten)]
    pub target: Target,
    /// Its place in the request, from zero, if it had no row when that was made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub place: Option<usize>,
}

impl Target {
    /// What a request must have named to get these steps.
    pub fn all_of(steps: &[Step]) -> impl Iterator<Item = Self> {
        let is_named = |step: &&Step| step.because.is_none() && !step.location.key.is_empty();
        steps.iter().filter(is_named).map(|step| step.location.clone().into())
    }
}

impl From<Location> for Target {
    fn from(Location { table, key, column }: Location) -> Self {
        Self { table, key, row: column.is_none(), column }
    }
}

impl From<Target> for Location {
    fn from(Target { table, key, column, .. }: Target) -> Self {
        Self { table, key, column }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
#[clap(rename_all = "snake_case")]
pub enum State {
    #[default]
    #[clap(skip)]
    Planned,
    Pending,
    Done,
    Blocked,
    NotFound,
    Cancelled,
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StepAction {
    Null,
    Replace,
    Rebuild,
    DeleteRow,
    /// A part of the value is taken out.
    Redact,
    /// A reference is pointed at a placeholder.
    Reassign,
}

/// The name under which serde writes a unit variant.
pub fn name_of(variant: impl Serialize) -> String {
    serde_json::json!(variant).as_str().unwrap_or_default().to_owned()
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    #[serde(flatten)]
    pub location: Location,
    pub action: StepAction,
    pub because: Option<Because>,
    /// For a table without a key: how many rows the step stands for.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub rows: usize,
    /// Another request of the batch needed it too, and counts its cost.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shared: bool,
    /// How many dependent cells stay because they are older.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub older: usize,
    /// Some of the dependent cells that stay.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stays: Vec<Stay>,
}

impl Step {
    pub fn new(location: Location, action: StepAction, because: Option<Because>) -> Self {
        Self { location, action, because, rows: 0, shared: false, older: 0, stays: Vec::new() }
    }
}

/// A cell or row that a plan needs, and that the law keeps for now.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Deferred {
    #[serde(flatten)]
    pub location: Location,
    pub until: Timestamp,
}

/// What a follow-up must name, to take the deferred cells and rows of one target.
#[derive(Clone, Debug, PartialEq)]
pub struct Postponement {
    pub targets: Vec<Target>,
    /// To rows without a key, from owners that are gone.
    pub links: Vec<RemovedLink>,
    pub due: Timestamp,
}

/// All that blocks a plan in one table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Obstacles {
    pub table: String,
    pub reasons: Vec<String>,
    /// The lines of `p2e2.toml` that would clear them, as far as any can.
    pub configuration: Vec<String>,
}

fn is_zero(count: &usize) -> bool {
    *count == 0
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Because {
    /// The name of the rule or foreign key.
    pub rule: String,
    #[serde(flatten)]
    pub location: Location,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stay {
    #[serde(flatten)]
    pub location: Location,
    pub rule: String,
    pub why: Why,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Why {
    Older,
    Kept,
    /// Another cell of its instance goes instead.
    NotNeeded,
}

/// One link of the chain from a target to what blocks it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ChainLink {
    pub rule: Option<String>,
    #[serde(flatten)]
    pub location: Location,
}

/// What planning found for one request.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Verdict {
    pub state: State,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    pub cost: Option<u64>,
    pub optimal: Option<bool>,
    pub solver: Option<Solver>,
    pub steps: Vec<Step>,
    /// Distinct dependent cells that stay because they are older.
    pub older: usize,
    /// Columns that a scrubbed row keeps.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub left_in_place: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub missing: Vec<Missing>,
    /// For a round of expiries in a brief list: how many of its targets are left out.
    #[serde(skip_serializing_if = "is_zero")]
    pub more_targets: usize,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub chain: Vec<ChainLink>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub obstacles: Vec<Obstacles>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub deferred: Vec<Deferred>,
    #[serde(skip)]
    pub postponements: Vec<Postponement>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// It is what an erasure came to that was then rolled back.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub rehearsed: bool,
    /// Names the steps, for a request that must do exactly these.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub digest: Option<String>,
    /// Of the whole batch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub work: Option<Work>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub milliseconds: Option<Phases>,
}

/// How long planning took.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Phases {
    pub instantiate: f64,
    pub model: f64,
    pub solve: f64,
    pub check: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Work {
    pub requests: usize,
    /// Cells that were read, and those of them whose own rules were evaluated.
    pub cells_read: usize,
    pub cells_instantiated: usize,
    pub model_size: usize,
}

impl Verdict {
    pub fn ended(state: State, reason: impl Display) -> Self {
        Self { state, reason: Some(reason.to_string()), ..Self::default() }
    }

    /// A copy that spares the steps being copied.
    pub fn without_steps(&self) -> Self {
        Self {
            reason: self.reason.clone(),
            steps: Vec::new(),
            left_in_place: self.left_in_place.clone(),
            missing: self.missing.clone(),
            chain: self.chain.clone(),
            obstacles: self.obstacles.clone(),
            deferred: self.deferred.clone(),
            postponements: self.postponements.clone(),
            warnings: self.warnings.clone(),
            digest: self.digest.clone(),
            ..*self
        }
    }
}

/// A plan or a request, as the API shows it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Answer {
    pub id: Option<Uuid>,
    #[serde(flatten)]
    pub verdict: Verdict,
    #[serde(default)]
    pub targets: Vec<Target>,
    #[serde(flatten)]
    pub filing: Option<Filing>,
    /// For a request that is done.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub residue: Option<Vec<Residue>>,
}

/// Where bytes of what was erased may still be.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Residue {
    pub place: Place,
    /// `None` while no date is known.
    pub until: Option<Timestamp>,
    pub because: String,
    /// `until` is the configuration's word, and was not observed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub declared: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Place {
    Statistics,
    Table,
    Indexes,
    Log,
    Backups,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Filing {
    pub source: String,
    pub requested_by: String,
    /// The token's name, or the database role.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signed_in_as: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub awaiting: Option<Awaiting>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub approved_by: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub approved_at: Option<Timestamp>,
    pub idempotency_key: Option<String>,
    pub created_at: Timestamp,
    pub not_before: Timestamp,
    pub deadline: Timestamp,
    pub finished_at: Option<Timestamp>,
    /// For a follow-up: the request whose work it finishes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub follows: Option<Uuid>,
    /// It is a follow-up for what that request deferred, and not for a straggler's writes.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_deferred: bool,
    /// `None` for the default of each target.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub history: Option<bool>,
    /// What the application itself removed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub removed: Vec<Target>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Awaiting {
    Approval,
}

impl Answer {
    pub fn awaits_approval(&self) -> bool {
        self.filing.as_ref().is_some_and(|filing| filing.awaiting.is_some())
    }
}

impl Filing {
    /// For a request that is made now, and is due at once.
    pub fn now(source: &str, requested_by: &str) -> Self {
        // As exact as PostgreSQL will store it.
        let now =
            Timestamp::from_microsecond(Timestamp::now().as_microsecond()).unwrap_or_default();
        Self {
            source: source.to_owned(),
            requested_by: requested_by.to_owned(),
            signed_in_as: None,
            awaiting: None,
            approved_by: None,
            approved_at: None,
            idempotency_key: None,
            created_at: now,
            not_before: now,
            deadline: now,
            finished_at: None,
            follows: None,
            is_deferred: false,
            history: None,
            removed: Vec::new(),
        }
    }

    /// Not one that the daemon filed itself.
    pub fn is_from_a_user(&self) -> bool {
        matches!(self.source.as_str(), "http" | "sql" | "kafka")
    }
}
