//! `p2e2.receipts`: what each finished request did, in a hash chain.

use deadpool_postgres::ClientWrapper;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::purges::{Level, Outcome, Purge};
use super::runs::{self, StepRun};
use super::{Deferred, State, Step, Target};
use crate::digest::sha256;
use crate::error::{Kind, Result};
use crate::stamp::Moment;

const FIRST_PREVIOUS: &str = "0000000000000000000000000000000000000000000000000000000000000000";

#[derive(Debug, Serialize, Deserialize)]
pub struct Body {
    pub format: u32,
    pub request_id: Uuid,
    pub state: State,
    pub source: String,
    pub requested_by: String,
    /// The token's name or the database role, where `requested_by` is the caller's own word.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signed_in_as: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub approved_by: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub approved_at: Option<Timestamp>,
    /// For a follow-up: the request whose work it finishes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub follows: Option<Uuid>,
    pub requested_at: Timestamp,
    pub finished_at: Timestamp,
    pub rules_digest: String,
    /// Every write before this position was taken into account.
    pub position: Moment,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub targets: Option<Vec<Target>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub history: Option<bool>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub steps: Option<Vec<Step>>,
    /// In format 2, which is for rounds of expiries, these stand for the targets and the steps.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub runs: Option<Vec<StepRun>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub deferred: Vec<Deferred>,
    /// Set for a purge. To a reader that knows of none, it is a request that erased nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub purge: Option<PurgeRecord>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PurgeRecord {
    pub level: Level,
    #[serde(flatten)]
    pub outcome: Outcome,
}

/// What a request named and did, whatever the format.
pub struct Work {
    pub targets: Vec<Target>,
    pub steps: Vec<Step>,
}

impl Body {
    pub fn of_purge(purge: &Purge, rules_digest: &str, position: Moment) -> Self {
        Self {
            format: 1,
            request_id: purge.id,
            state: State::Done,
            source: "purge".into(),
            requested_by: purge.requested_by.clone(),
            signed_in_as: purge.signed_in_as.clone(),
            approved_by: None,
            approved_at: None,
            follows: None,
            requested_at: purge.created_at,
            finished_at: purge.finished_at.unwrap_or_else(Timestamp::now),
            rules_digest: rules_digest.to_owned(),
            position,
            targets: Some(Vec::new()),
            history: None,
            steps: Some(Vec::new()),
            runs: None,
            deferred: Vec::new(),
            purge: Some(PurgeRecord { level: purge.level, outcome: purge.outcome.clone() }),
        }
    }

    pub fn set_round(&mut self, steps: &[Step]) {
        self.format = 2;
        self.runs = Some(runs::pack(steps));
    }

    pub fn take_work(&mut self) -> Work {
        let steps = self.runs.take().map(runs::unpack).or(self.steps.take()).unwrap_or_default();
        let targets = self.targets.take().unwrap_or_else(|| Target::all_of(&steps).collect());
        Work { targets, steps }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Receipt {
    pub seq: i64,
    pub request_id: Uuid,
    /// A [`Body`] as JSON.
    pub body: String,
    pub previous: String,
    pub hash: String,
    /// The receipts before it have been pruned, so an export may begin with it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub follows_pruned: bool,
}

/// All that the chain's check needs of a body.
#[derive(Deserialize)]
struct Subject {
    request_id: Uuid,
}

impl Receipt {
    pub fn head(&self) -> Head {
        Head { seq: self.seq, hash: self.hash.clone() }
    }

    fn expected_hash(&self) -> String {
        sha256(&[&self.previous, &self.body])
    }

    /// What is wrong with it as the successor of `before`.
    pub fn flaw(&self, before: &Head) -> Option<String> {
        let subject = serde_json::from_str::<Subject>(&self.body);
        if self.hash != self.expected_hash()
            || !subject.is_ok_and(|subject| subject.request_id == self.request_id)
        {
            Some(format!("receipt {} has been altered", self.seq))
        } else if self.seq != before.seq.saturating_add(1) || self.previous != before.hash {
            Some(format!(
                "the chain breaks before receipt {}: an earlier one is missing or was replaced",
                self.seq
            ))
        } else {
            None
        }
    }

    pub fn read(&self) -> Option<Body> {
        serde_json::from_str(&self.body).ok()
    }
}

/// The last receipt of a chain, or of its beginning.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub seq: i64,
    pub hash: String,
}

impl Default for Head {
    fn default() -> Self {
        Self { seq: 0, hash: FIRST_PREVIOUS.to_owned() }
    }
}

const PRUNED: &str =
    "SELECT pruned_seq AS seq, pruned_hash AS hash FROM p2e2.meta WHERE pruned_seq > 0";

async fn select_head(client: &ClientWrapper, select: &str) -> Result<Head> {
    let row = client.query_opt(&client.prepare_cached(select).await?, &[]).await?;
    Ok(row.map(|row| Head { seq: row.get("seq"), hash: row.get("hash") }).unwrap_or_default())
}

pub async fn head(client: &ClientWrapper) -> Result<Head> {
    let last = "SELECT seq, hash FROM p2e2.receipts ORDER BY seq DESC LIMIT 1";
    select_head(client, &format!("({last}) UNION ALL {PRUNED} LIMIT 1")).await
}

/// Where the receipts that are still there go on from.
pub async fn last_pruned(client: &ClientWrapper) -> Result<Head> {
    select_head(client, PRUNED).await
}

/// Deletes some of the receipts up to `through`, with their requests. Returns how many.
pub async fn prune(client: &ClientWrapper, through: &Head) -> Result<u64> {
    if through.seq <= last_pruned(client).await?.seq {
        return Ok(0);
    }
    // One statement, so that the chain is whole at every moment.
    let delete = "
        WITH gone AS (DELETE FROM p2e2.receipts
                      WHERE seq <= least($1, (SELECT min(seq) + 999 FROM p2e2.receipts))
                        AND EXISTS (SELECT FROM p2e2.receipts WHERE (seq, hash) = ($1, $2))
                      RETURNING seq, hash, request_id),
             requests AS (DELETE FROM p2e2.requests WHERE id IN (SELECT request_id FROM gone)),
             noted AS (UPDATE p2e2.meta SET pruned_seq = seq, pruned_hash = hash
                       FROM (SELECT seq, hash FROM gone ORDER BY seq DESC LIMIT 1) last WHERE seq > pruned_seq)
        SELECT count(*) FROM gone";
    let count: i64 = client.query_one(delete, &[&through.seq, &through.hash]).await?.get(0);
    if count == 0 {
        return Err(Kind::Conflict.error(format!(
            "the database has no receipt {} with that hash; export again, and prune with that file",
            through.seq
        )));
    }
    Ok(count.unsigned_abs())
}

pub async fn append(leader: &ClientWrapper, head: Head, bodies: &[Body]) -> Result<()> {
    let Head { mut seq, hash: mut previous } = head;
    if bodies.is_empty() {
        return Ok(());
    }
    let mut receipts = Vec::new();
    for body in bodies {
        seq += 1;
        let mut receipt = Receipt {
            seq,
            request_id: body.request_id,
            body: serde_json::to_string(body)?,
            previous,
            hash: String::new(),
            follows_pruned: false,
        };
        receipt.hash = receipt.expected_hash();
        previous = receipt.hash.clone();
        receipts.push(receipt);
    }
    let insert = "INSERT INTO p2e2.receipts SELECT * FROM unnest($1::int8[], $2::uuid[], $3::text[], $4::text[], $5::text[])";
    let texts = |field: fn(&Receipt) -> &str| receipts.iter().map(field).collect::<Vec<_>>();
    let (seqs, requests): (Vec<i64>, Vec<Uuid>) =
        receipts.iter().map(|receipt| (receipt.seq, receipt.request_id)).unzip();
    let bodies = texts(|receipt| &receipt.body);
    let previous = texts(|receipt| &receipt.previous);
    let hashes = texts(|receipt| &receipt.hash);
    leader
        .execute(
            &leader.prepare_cached(insert).await?,
            &[&seqs, &requests, &bodies, &previous, &hashes],
        )
        .await?;
    Ok(())
}

pub async fn after(client: &ClientWrapper, seq: i64, limit: i64) -> Result<Vec<Receipt>> {
    select(client, "seq > $1 ORDER BY seq LIMIT $2", &[&seq, &limit]).await
}

/// The newest first.
pub async fn before(client: &ClientWrapper, seq: i64, limit: i64) -> Result<Vec<Receipt>> {
    select(client, "seq < $1 ORDER BY seq DESC LIMIT $2", &[&seq, &limit]).await
}

pub async fn of_request(client: &ClientWrapper, request: Uuid) -> Result<Vec<Receipt>> {
    select(client, "request_id = $1", &[&request]).await
}

async fn select(
    client: &ClientWrapper,
    condition: &str,
    parameters: &[&(dyn tokio_postgres::types::ToSql + Sync)],
) -> Result<Vec<Receipt>> {
    let select = format!(
        "SELECT seq, request_id, body, previous, hash, seq > 1 AND seq = (SELECT pruned_seq + 1 FROM p2e2.meta) FROM p2e2.receipts WHERE {condition}"
    );
    let rows = client.query(&select, parameters).await?;
    let receipt = |row: &tokio_postgres::Row| Receipt {
        seq: row.get(0),
        request_id: row.get(1),
        body: row.get(2),
        previous: row.get(3),
        hash: row.get(4),
        follows_pruned: row.get(5),
    };
    Ok(rows.iter().map(receipt).collect())
}

/// The number of a request's receipt, unless the database is from before it.
pub async fn seq_of(client: &ClientWrapper, request: Uuid) -> Result<Option<i64>> {
    let row = client
        .query_opt("SELECT seq FROM p2e2.receipts WHERE request_id = $1", &[&request])
        .await?;
    Ok(row.map(|row| row.get(0)))
}

/// Finished requests that have no receipt, which is how a chain that was cut short shows.
pub async fn missing(client: &ClientWrapper) -> Result<Vec<Uuid>> {
    let select = "SELECT ARRAY(SELECT id FROM p2e2.requests WHERE state IN ('done', 'not_found')
                               AND NOT EXISTS (SELECT FROM p2e2.receipts WHERE request_id = id) ORDER BY seq LIMIT 100)";
    Ok(client.query_one(select, &[]).await?.get(0))
}

/// The receipts of an export, if its chain is whole.
pub fn parse_export(text: &str) -> Result<Vec<Receipt>, String> {
    let mut receipts: Vec<Receipt> = Vec::new();
    for (index, line) in text.lines().enumerate().filter(|(_, line)| !line.trim().is_empty()) {
        let receipt = serde_json::from_str::<Receipt>(line).map_err(|_| {
            format!("line {} is not a receipt from `p2e2 receipts export`", index + 1)
        })?;
        let before = match receipts.last() {
            Some(last) => last.head(),
            None if receipt.follows_pruned => {
                Head { seq: receipt.seq.saturating_sub(1), hash: receipt.previous.clone() }
            }
            None => Head::default(),
        };
        if let Some(flaw) = receipt.flaw(&before) {
            return Err(format!("line {}: {flaw}", index + 1));
        }
        receipts.push(receipt);
    }
    Ok(receipts)
}
