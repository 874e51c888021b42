//! `p2e2 plan` and `p2e2 erase`.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use indicatif::ProgressBar;
use jiff::Timestamp;
use serde::Deserialize;
use uuid::Uuid;

use super::arguments::{Erasing, Naming, Planning};
use super::people_file::{self, Entry, Heading};
use super::target_file::{self, Line};
use super::{Client, Succeeded, render};
use crate::daemon::intake::NewRequest;
use crate::erase::targets::{MAX_TARGETS, Wanted, raw};
use crate::error::{Kind, Result};
use crate::ledger::{Answer, State};
use crate::time::{self, Period};

impl Naming {
    pub fn table(&self) -> Option<&String> {
        self.table.as_ref().or(self.table_option.as_ref())
    }

    /// With `row_by_default`, naming no column means the row.
    pub fn targets(&self, row_by_default: bool) -> Result<Vec<Wanted>> {
        let usage = |message: &str| Kind::BadRequest.error(message);
        let Some(table) = self.table().cloned() else {
            return Err(usage("name a table, such as: posts --key 4 --column location"));
        };
        if self.key.is_empty() && self.matching.is_empty() {
            return Err(usage("name the row with --key, or find it with --match COLUMN=VALUE"));
        }
        if self.column.is_empty() && !self.row && !row_by_default {
            return Err(usage("name a column with --column, or the whole row with --row"));
        }
        let Some(values) = self.values_to_match() else {
            return Err(usage("--match takes COLUMN=VALUE, once for each column"));
        };

        let mut row =
            Wanted { table, row: true, ignore_case: self.ignore_case, ..Wanted::default() };
        if values.is_empty() {
            row.key = raw(&self.key);
        } else {
            row.matching = raw(&values);
        }
        Ok(self.in_columns(row))
    }

    /// The row itself, or those of its cells that `--column` names.
    fn in_columns(&self, row: Wanted) -> Vec<Wanted> {
        if self.column.is_empty() {
            return vec![row];
        }
        let cell =
            |column: &String| Wanted { column: Some(column.clone()), row: false, ..row.clone() };
        self.column.iter().map(cell).collect()
    }

    /// The targets of a file that lists people, by their keys or by the column of `--match`.
    fn listed(&self, table: &str, file: &Path, field: Option<&str>) -> Result<Vec<Line>> {
        let column = match &self.matching[..] {
            [] => None,
            [column] if !column.contains('=') => Some(column.as_str()),
            _ => {
                return Err(Kind::BadRequest
                    .error("with --from, --match takes one column's name, such as --match email"));
            }
        };
        let mut lines = Vec::new();
        for Entry { line, value } in people_file::read(file, &Heading::new(field, table, column))? {
            let mut row = Wanted {
                table: table.to_owned(),
                row: true,
                ignore_case: self.ignore_case,
                ..Wanted::default()
            };
            match column {
                Some(column) => row.matching = raw(&BTreeMap::from([(column, value)])),
                None => row.key = raw(&[value]),
            }
            let targets = self.in_columns(row).into_iter();
            lines.extend(targets.map(|target| Line { number: line, target, trimmed: None }));
        }
        Ok(lines)
    }

    /// The values of `--match` by column. `None` if one is malformed or repeats a column.
    fn values_to_match(&self) -> Option<BTreeMap<&str, &str>> {
        let mut values = BTreeMap::new();
        for pair in &self.matching {
            let (column, value) = pair.split_once('=')?;
            if values.insert(column, value).is_some() {
                return None;
            }
        }
        Some(values)
    }
}

/// What to plan or erase, and the daemon to ask.
struct Prepared {
    client: Client,
    targets: Vec<Wanted>,
}

impl Planning {
    fn request(&self, targets: &[Wanted]) -> NewRequest {
        NewRequest {
            targets: targets.to_vec(),
            solver: self.solver,
            ignore_age: Some(self.ignore_age),
            history: (self.history || self.no_history).then_some(self.history),
            ..NewRequest::default()
        }
    }

    /// Usage is checked before the daemon is looked for.
    async fn prepare(&self, connect: impl Fn() -> Result<Client>) -> Result<Prepared> {
        let Some(file) = &self.from else {
            let targets = self.naming.targets(false)?;
            return Ok(Prepared { client: connect()?, targets });
        };
        let naming = &self.naming;
        let names_more = naming.row
            || !naming.column.is_empty()
            || !naming.matching.is_empty()
            || self.field.is_some();
        let mut lines = match naming.table() {
            Some(table) => naming.listed(table, file, self.field.as_deref())?,
            None if names_more => {
                return Err(
                    Kind::BadRequest.error("a list of people needs its table; add --table TABLE")
                );
            }
            None => target_file::read(file)?,
        };
        let client = connect()?;
        check_lines(&client, file, &mut lines).await?;
        let targets = lines.into_iter().map(|line| line.target).collect();
        Ok(Prepared { client, targets })
    }
}

impl Erasing {
    /// The request for one part of the targets. `place` counts the parts from zero.
    fn request(&self, part: &[Wanted], place: usize, at: Option<Timestamp>) -> NewRequest {
        let key_of_part =
            |key: &String| if place == 0 { key.clone() } else { format!("{key}/{place}") };
        NewRequest {
            now: Some(self.now),
            at,
            idempotency_key: self.idempotency_key.as_ref().map(key_of_part),
            plan_digest: self.plan_digest.clone(),
            requested_by: self.requested_by.clone().filter(|name| !name.is_empty()),
            ..self.planning.request(part)
        }
    }
}

#[derive(Deserialize)]
struct Checked {
    missing: Vec<usize>,
}

/// Has the daemon check every line, so that a bad one is named before anything is filed.
async fn check_lines(client: &Client, file: &Path, lines: &mut [Line]) -> Result<()> {
    let bar = ProgressBar::new(lines.len() as u64);
    let mut missing = Vec::new();
    for chunk in lines.chunks_mut(MAX_TARGETS) {
        trim_unmatched_keys(client, file, chunk).await;
        for place in places_without_row(client, file, chunk).await? {
            if let Some(line) = chunk.get(place) {
                missing.push(line.clone());
            }
        }
        bar.inc(chunk.len() as u64);
    }
    bar.finish_and_clear();
    if missing.is_empty() {
        return Ok(());
    }
    eprintln!("warning: {}: no row exists for line {}", file.display(), line_numbers(&missing));
    let in_other_case = found_in_other_case(client, file, missing).await;
    if !in_other_case.is_empty() {
        eprintln!(
            "note: line {} would match in another letter case; add --ignore-case",
            line_numbers(&in_other_case)
        );
    }
    Ok(())
}

/// Only a hint, so a failure finds nothing.
async fn found_in_other_case(client: &Client, file: &Path, mut lines: Vec<Line>) -> Vec<Line> {
    lines.retain(|line| line.target.matching.is_some() && !line.target.ignore_case);
    let mut found = Vec::new();
    for chunk in lines.chunks_mut(MAX_TARGETS) {
        for line in chunk.iter_mut() {
            line.target.ignore_case = true;
        }
        let Ok(missing) = places_without_row(client, file, chunk).await else { continue };
        let places = (0..chunk.len()).filter(|place| missing.binary_search(place).is_err());
        found.extend(places.map(|place| chunk[place].clone()));
    }
    found
}

/// Spaces round a key are part of it only if its row says so.
async fn trim_unmatched_keys(client: &Client, file: &Path, lines: &mut [Line]) {
    if lines.iter().all(|line| line.trimmed.is_none()) {
        return;
    }
    let unmatched = match places_without_row(client, file, lines).await {
        Ok(places) => places,
        // The spaces may be what the daemon refused. Any other fault shows in the next check.
        Err(_) => (0..lines.len()).collect(),
    };
    for place in unmatched {
        if let Some(line) = lines.get_mut(place) {
            line.trim_key();
        }
    }
}

/// The places in `lines` of the targets for which no row exists.
async fn places_without_row(client: &Client, file: &Path, lines: &[Line]) -> Result<Vec<usize>> {
    let targets = lines.iter().map(|line| line.target.clone()).collect();
    let request = NewRequest { targets, ..NewRequest::default() };
    let error = match client.post::<Checked>("/v1/targets", &request).await {
        Ok(checked) => return Ok(checked.missing),
        Err(error) => error,
    };
    let Some(line) = error.target.and_then(|place| lines.get(place)) else { return Err(error) };
    Err(Kind::BadRequest.error(format!(
        "{}: line {}: {error}. Nothing was filed",
        file.display(),
        line.number
    )))
}

/// All of them, with runs such as `7-12`.
fn line_numbers(lines: &[Line]) -> String {
    let mut numbers: Vec<usize> = lines.iter().map(|line| line.number).collect();
    numbers.dedup();
    let mut parts = Vec::new();
    for run in numbers.chunk_by(|a, b| a + 1 == *b) {
        match run {
            [first, _, _, .., last] => parts.push(format!("{first}-{last}")),
            short => parts.extend(short.iter().map(usize::to_string)),
        }
    }
    parts.join(", ")
}

pub async fn plan(
    planning: &Planning,
    rehearse: bool,
    connect: impl Fn() -> Result<Client>,
) -> Result<Succeeded> {
    let Prepared { client, targets } = planning.prepare(connect).await?;
    let request = NewRequest { rehearse: rehearse.then_some(true), ..planning.request(&targets) };
    let answer: Answer = client.post("/v1/plans", &request).await?;
    client.show(&answer, render::answer);
    Ok(answer.verdict.state == State::Planned)
}

pub async fn erase(erasing: &Erasing, connect: impl Fn() -> Result<Client>) -> Result<Succeeded> {
    let at = erasing.at.as_deref().map(time_from).transpose()?;
    let Prepared { client, targets } = erasing.planning.prepare(connect).await?;
    let targets_of_a_line = erasing.planning.naming.column.len().max(1);
    let parts: Vec<&[Wanted]> =
        targets.chunks(if erasing.each { targets_of_a_line } else { MAX_TARGETS }).collect();
    let bar =
        if parts.len() > 1 { ProgressBar::new(parts.len() as u64) } else { ProgressBar::hidden() };

    let mut answers = Vec::new();
    for (place, part) in parts.iter().enumerate() {
        match client.post::<Answer>("/v1/requests", &erasing.request(part, place, at)).await {
            Ok(answer) => answers.push(answer),
            Err(error) if place == 0 => return Err(error),
            Err(error) => {
                return Err(
                    error.context(format!("after filing {place} of {} requests", parts.len()))
                );
            }
        }
        bar.inc(1);
    }

    bar.reset();
    let mut succeeded = true;
    for mut answer in answers {
        if erasing.wait
            && let Some(id) = answer.id
        {
            answer = once_ended(&client, id).await?;
        }
        bar.inc(1);
        bar.suspend(|| client.show(&answer, render::answer));
        let is_on_its_way = answer.verdict.state == State::Pending && !erasing.wait;
        succeeded &= is_on_its_way || answer.verdict.state == State::Done;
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
        let civil: jiff::civil::DateTime = text.parse().ok()?;
        let zoned = civil.to_zoned(jiff::tz::TimeZone::system()).ok()?;
        Some(zoned.timestamp())
    };
    let relative = || Some(time::timestamp(Period::parse(text)?.after(time::now())));
    let time = text.parse().ok().or_else(local).or_else(relative);
    time.ok_or_else(|| {
        Kind::BadRequest.error(
            "--at takes a time such as 2031-05-01T12:00Z or 2031-05-01, or a delay such as 3d",
        )
    })
}
