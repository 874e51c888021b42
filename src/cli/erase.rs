//! `p2e2 plan` and `p2e2 erase`.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use indicatif::ProgressBar;
use jiff::Timestamp;
use serde::Deserialize;
use uuid::Uuid;

use super::arguments::{Erasing, Naming, Planning};
use super::target_file::{self, Line};
use super::{Client, Succeeded, render};
use crate::daemon::intake::NewRequest;
use crate::erase::targets::{MAX_TARGETS, Wanted, raw};
use crate::error::{Kind, Result};
use crate::ledger::{Answer, State};
use crate::time::{self, Period};

impl Naming {
    /// With `row_by_default`, naming no column means the row.
    pub fn targets(&self, row_by_default: bool) -> Result<Vec<Wanted>> {
        let usage = |message: &str| Kind::BadRequest.error(message);
        let table = self
            .table
            .clone()
            .ok_or_else(|| usage("name a table, such as: posts --key 4 --column location"))?;
        if self.key.is_empty() && self.matching.is_empty() {
            return Err(usage("name the row with --key, or find it with --match COLUMN=VALUE"));
        } else if self.column.is_empty() && !self.row && !row_by_default {
            return Err(usage("name a column with --column, or the whole row with --row"));
        }
        let pairs = self
            .matching
            .iter()
            .map(|pair| pair.split_once('='))
            .collect::<Option<BTreeMap<_, _>>>();
        let pairs = pairs
            .filter(|pairs| pairs.len() == self.matching.len())
            .ok_or_else(|| usage("--match takes COLUMN=VALUE, once for each column"))?;
        let (key, matching) =
            if pairs.is_empty() { (raw(&self.key), None) } else { (None, raw(&pairs)) };
        let row = Wanted { table, key, matching, column: None, row: true };
        let cells = self.column.iter().map(|column| Wanted {
            column: Some(column.clone()),
            row: false,
            ..row.clone()
        });
        Ok(cells.chain(self.column.is_empty().then(|| row.clone())).collect())
    }
}

impl Planning {
    fn request(&self, targets: &[Wanted]) -> NewRequest {
        NewRequest {
            targets: targets.to_vec(),
            solver: self.solver,
            ignore_age: Some(self.ignore_age),
            ..NewRequest::default()
        }
    }

    /// Usage is checked before the daemon is looked for.
    async fn targets(&self, connect: impl Fn() -> Result<Client>) -> Result<(Client, Vec<Wanted>)> {
        let Some(file) = &self.from else {
            let targets = self.naming.targets(false)?;
            return Ok((connect()?, targets));
        };
        let (mut lines, client) = (target_file::read(file)?, connect()?);
        check_lines(&client, file, &mut lines).await?;
        Ok((client, lines.into_iter().map(|line| line.target).collect()))
    }
}

#[derive(Deserialize)]
struct Checked {
    missing: Vec<usize>,
}

/// Has the daemon check every line, so that a bad one is named before anything is filed.
async fn check_lines(client: &Client, file: &Path, lines: &mut [Line]) -> Result<()> {
    let bar = ProgressBar::new(lines.len() as u64);
    let check = async |lines: &[Line]| {
        let request = NewRequest {
            targets: lines.iter().map(|line| line.target.clone()).collect(),
            ..NewRequest::default()
        };
        let checked = client.post::<Checked>("/v1/targets", &request).await;
        checked.map_err(|error| match error.target.and_then(|target| lines.get(target)) {
            Some(line) => Kind::BadRequest.error(format!(
                "{}: line {}: {error}. Nothing was filed",
                file.display(),
                line.number
            )),
            None => error,
        })
    };
    let mut missing = Vec::new();
    for chunk in lines.chunks_mut(MAX_TARGETS) {
        // Spaces round a key are part of it only if its row says so.
        if chunk.iter().any(|line| line.trimmed.is_some()) {
            for place in
                check(chunk).await.map_or((0..chunk.len()).collect(), |checked| checked.missing)
            {
                chunk.get_mut(place).into_iter().for_each(Line::trim_key);
            }
        }
        missing.extend(
            check(chunk)
                .await?
                .missing
                .into_iter()
                .filter_map(|place| Some(chunk.get(place)?.number.to_string())),
        );
        bar.inc(chunk.len() as u64);
    }
    bar.finish_and_clear();
    if !missing.is_empty() {
        let more = if missing.len() > 10 {
            format!(" and {} more", missing.len() - 10)
        } else {
            String::new()
        };
        eprintln!(
            "warning: {}: no row exists for line {}{more}",
            file.display(),
            missing[..missing.len().min(10)].join(", ")
        );
    }
    Ok(())
}

pub async fn plan(planning: &Planning, connect: impl Fn() -> Result<Client>) -> Result<Succeeded> {
    let (client, targets) = planning.targets(connect).await?;
    let answer: Answer = client.post("/v1/plans", &planning.request(&targets)).await?;
    client.show(&answer, render::answer);
    Ok(answer.verdict.state == State::Planned)
}

pub async fn erase(erasing: &Erasing, connect: impl Fn() -> Result<Client>) -> Result<Succeeded> {
    let at = erasing.at.as_deref().map(time_from).transpose()?;
    let (client, targets) = erasing.planning.targets(connect).await?;
    let parts: Vec<&[Wanted]> =
        targets.chunks(if erasing.each { 1 } else { MAX_TARGETS }).collect();
    let bar =
        if parts.len() > 1 { ProgressBar::new(parts.len() as u64) } else { ProgressBar::hidden() };
    let mut answers = Vec::new();
    for (place, part) in parts.iter().enumerate() {
        let request = NewRequest {
            now: Some(erasing.now),
            at,
            idempotency_key: erasing
                .idempotency_key
                .as_ref()
                .map(|key| if place == 0 { key.clone() } else { format!("{key}/{place}") }),
            plan_digest: erasing.plan_digest.clone(),
            requested_by: erasing.requested_by.clone().filter(|name| !name.is_empty()),
            ..erasing.planning.request(part)
        };
        let filed = client.post::<Answer>("/v1/requests", &request).await;
        answers.push(filed.map_err(|error| {
            if place == 0 {
                error
            } else {
                error.context(format!("after filing {place} of {} requests", parts.len()))
            }
        })?);
        bar.inc(1);
    }
    bar.reset();
    let mut succeeded = true;
    for mut answer in answers {
        if let Some(id) = answer.id.filter(|_| erasing.wait) {
            answer = once_ended(&client, id).await?;
        }
        bar.inc(1);
        bar.suspend(|| client.show(&answer, render::answer));
        succeeded &= matches!(answer.verdict.state, State::Pending | State::Done);
    }
    bar.finish_and_clear();
    Ok(succeeded)
}

/// Waits for a request, and for a minute for a daemon that is being restarted.
pub async fn once_ended(client: &Client, id: Uuid) -> Result<Answer> {
    let path = format!("/v1/requests/{id}?wait=true");
    for _ in 0..120 {
        match client.get(&path).await {
            Err(error) if error.is_passing() => {
                tokio::time::sleep(Duration::from_millis(500)).await
            }
            answer => return answer,
        }
    }
    client.get(&path).await.map_err(|error| error.context(format!("request {id} is filed, but")))
}

/// A time without a zone is local.
fn time_from(text: &str) -> Result<Timestamp> {
    let local = || {
        Some(
            text.parse::<jiff::civil::DateTime>()
                .ok()?
                .to_zoned(jiff::tz::TimeZone::system())
                .ok()?
                .timestamp(),
        )
    };
    let relative = || Some(time::timestamp(Period::parse(text)?.after(time::now())));
    let time = text.parse().ok().or_else(local).or_else(relative);
    time.ok_or_else(|| {
        Kind::BadRequest.error(
            "--at takes a time such as 2031-05-01T12:00Z or 2031-05-01, or a delay such as 3d",
        )
    })
}
