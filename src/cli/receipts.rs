//! `verify` and `receipts`.

use std::io::Write;
use std::path::Path;

use foldhash::HashSet;
use serde::Deserialize;

use super::arguments::ReceiptAction;
use super::render::{self, count};
use super::{Client, Succeeded, erase, state};
use crate::daemon::intake::NewRequest;
use crate::daemon::reappearance::{Judged, Judgement};
use crate::daemon::verify::{Erased, Finding, Unchecked, Verification};
use crate::erase::targets::{MAX_TARGETS, Wanted, raw};
use crate::error::{Kind, Result, file_error};
use crate::ledger::receipts::{self, Head, Receipt, Work};
use crate::ledger::{Answer, Location, State, StepAction};
use crate::text_file;

const MAX_FILE_MB: u64 = 4096;
const FINDINGS_SHOWN: usize = 100;

#[derive(Deserialize)]
struct Page {
    receipts: Vec<Receipt>,
    #[serde(default)]
    pruned: Head,
}

async fn last_pruned(client: &Client) -> Result<Head> {
    Ok(client.get::<Page>(&format!("/v1/receipts?after={}", i64::MAX)).await?.pruned)
}

/// The receipts of an export, sorted by whether the database should still have them.
struct Exported {
    pruned: Vec<Receipt>,
    /// The hashes of the others.
    expected: HashSet<String>,
}

impl Exported {
    fn new(mut receipts: Vec<Receipt>, last_pruned: &Head) -> Self {
        // A chain that differs there is another one, and nothing of it was pruned.
        let is_other =
            |receipt: &Receipt| receipt.seq == last_pruned.seq && receipt.hash != last_pruned.hash;
        let through = if receipts.iter().any(is_other) { 0 } else { last_pruned.seq };
        let later = receipts.split_off(receipts.partition_point(|receipt| receipt.seq <= through));
        Self { pruned: receipts, expected: later.into_iter().map(|receipt| receipt.hash).collect() }
    }
}

async fn for_each_receipt(
    client: &Client,
    mut visit: impl FnMut(&Receipt) -> Result<()>,
) -> Result<()> {
    let mut after = 0;
    loop {
        let page: Page = client.get(&format!("/v1/receipts?after={after}&limit=200")).await?;
        if page.receipts.is_empty() {
            return Ok(());
        }
        for receipt in &page.receipts {
            visit(receipt)?;
            after = receipt.seq;
        }
    }
}

fn read_export(file: &Path) -> Result<Vec<Receipt>> {
    let text = text_file::read(file, MAX_FILE_MB, Kind::Failed)?;
    receipts::parse_export(&text)
        .map_err(|problem| Kind::Failed.error(format!("{}: {problem}", file.display())))
}

pub async fn verify(client: &Client, against: Option<&Path>) -> Result<Succeeded> {
    let mut result: Verification = client.get("/v1/verification").await?;
    if let Some(file) = against {
        let mut lacking = Exported::new(read_export(file)?, &last_pruned(client).await?).expected;
        for_each_receipt(client, |receipt| {
            lacking.remove(&receipt.hash);
            Ok(())
        })
        .await?;
        if !lacking.is_empty() {
            result.ok = false;
            result.flaws.push(format!(
                "the database lacks {} of {}; if it was restored, replay that file",
                count(lacking.len(), "receipt"),
                file.display()
            ));
        }
    }
    client.show(&result, verification_text);
    Ok(result.ok)
}

fn verification_text(result: &Verification) -> String {
    let mut text: String = result.flaws.iter().map(|flaw| format!("flaw: {flaw}\n")).collect();
    let lists = [
        ("restored", &result.restored),
        ("cannot tell", &result.unsure),
        ("new write", &result.new_writes),
    ];
    for (label, findings) in lists {
        for Finding { location, request_id } in findings.iter().take(FINDINGS_SHOWN) {
            text += &format!("{label}: {location}, erased by request {request_id}\n");
        }
    }
    let mut not_checked = 0;
    for Unchecked { reason, erasures } in &result.unchecked {
        text += &format!("not checked: {}, as {reason}\n", count(*erasures as usize, "erasure"));
        not_checked += erasures;
    }
    text += &format!(
        "{}: {} and {} checked; {} restored, {} written anew",
        if result.ok { "Verified" } else { "NOT verified" },
        count(result.receipts as usize, "receipt"),
        count(result.checked as usize, "erasure"),
        result.restored.len(),
        result.new_writes.len(),
    );
    if !result.unsure.is_empty() {
        text += &format!(", {} that may be either", result.unsure.len());
    }
    if result.pruned > 0 {
        text += &format!("; {} pruned", count(result.pruned as usize, "earlier receipt"));
    }
    if not_checked > 0 {
        text += &format!("; {not_checked} not checked");
    }
    format!("{text}.\nLast hash: {}", result.head.as_deref().unwrap_or("none"))
}

pub async fn receipts(client: &Client, action: ReceiptAction) -> Result<Succeeded> {
    match action {
        ReceiptAction::Export { file } => export(client, &file).await,
        ReceiptAction::Prune { file } => prune(client, &file).await,
        ReceiptAction::Replay { file, all } => replay(client, &file, all).await,
    }
}

async fn export(client: &Client, file: &Path) -> Result<Succeeded> {
    // After a restore, the old export is the only record of what must be erased again.
    let last_pruned = last_pruned(client).await?;
    let Exported { pruned, expected: mut lacking } =
        Exported::new(read_export(file).unwrap_or_default(), &last_pruned);
    if pruned.last().is_some_and(|last| last.head() != last_pruned) {
        return Err(Kind::Conflict.error(format!(
            "{} ends before the last receipt that was pruned; keep it, and export to another file",
            file.display()
        )));
    }
    let mut out = std::io::BufWriter::new(state::beside(file)?);
    let mut written = 0;
    let mut write = |receipt: &Receipt| {
        written += 1;
        lacking.remove(&receipt.hash);
        writeln!(out, "{}", serde_json::to_string(receipt)?).map_err(file_error(file))
    };
    pruned.iter().try_for_each(&mut write)?;
    for_each_receipt(client, write).await?;
    if !lacking.is_empty() {
        return Err(Kind::Conflict.error(format!(
            "{} holds receipts that the database lacks; keep it, and export to another file",
            file.display()
        )));
    }
    let out = out.into_inner().map_err(|error| file_error(file)(error.into_error()))?;
    state::put_in_place(out, file)?;
    say!("Wrote {} to {}.", count(written, "receipt"), file.display());
    Ok(true)
}

async fn prune(client: &Client, file: &Path) -> Result<Succeeded> {
    let receipts = read_export(file)?;
    let (Some(first), Some(last)) = (receipts.first(), receipts.last()) else {
        return Err(
            Kind::Failed.error(format!("{} holds no receipts; export first", file.display()))
        );
    };
    if first.seq > last_pruned(client).await?.seq + 1 {
        return Err(Kind::Conflict.error(format!(
            "the database has receipts from before the first of {}; export to another file, and prune with that",
            file.display()
        )));
    }
    let answer: serde_json::Value = client.post("/v1/receipts/prune", &last.head()).await?;
    client.show(&answer, |answer| {
        let pruned = answer["pruned"].as_u64().unwrap_or(0) as usize;
        format!(
            "Pruned {}. Keep {}: it is now their only record.",
            count(pruned, "receipt"),
            file.display()
        )
    });
    Ok(true)
}

/// Files each receipt's erasures again, except where what is there now may be someone else's.
async fn replay(client: &Client, file: &Path, even_rewritten: bool) -> Result<Succeeded> {
    let receipts = read_export(file)?;
    let mut filed = Vec::new();
    let mut succeeded = true;
    for mut body in
        receipts.iter().filter_map(Receipt::read).filter(|body| body.state == State::Done)
    {
        // A renamed cell can give two targets.
        for part in locations_to_replay(body.take_work()).chunks(MAX_TARGETS / 2) {
            let erased = Erased {
                locations: part.to_vec(),
                position: body.position,
                request_id: body.request_id,
            };
            let mut targets = Vec::new();
            for judged in client.post::<Vec<Judged>>("/v1/verification/judgements", &erased).await?
            {
                let location = &judged.location;
                match judged.judgement {
                    Judgement::Unchecked { reason } => {
                        eprintln!("error: {location} cannot be replayed, as {reason}");
                        succeeded = false;
                    }
                    Judgement::NewWrite if !even_rewritten => {
                        eprintln!(
                            "note: {location} has been written anew, and stays; --all erases it too"
                        );
                    }
                    Judgement::Unsure { .. } if !even_rewritten => eprintln!(
                        "note: cannot tell whether {location} is what was erased, so it stays; --all erases it too"
                    ),
                    _ => targets.push(wanted(location)),
                }
            }
            if targets.is_empty() {
                continue;
            }
            let request = NewRequest {
                targets,
                now: Some(true),
                history: body.history,
                requested_by: Some(format!("replay of {}", body.request_id)),
                ..NewRequest::default()
            };
            match client.post::<Answer>("/v1/requests", &request).await {
                Err(error) if error.kind == Kind::BadRequest => {
                    eprintln!("error: request {} cannot be replayed: {error}", body.request_id);
                    succeeded = false;
                }
                Err(error) => return Err(error),
                Ok(answer) => {
                    if let Some(id) = answer.id {
                        filed.push(id);
                    }
                }
            }
        }
    }

    let mut steps = 0;
    for id in &filed {
        let answer = erase::once_ended(client, *id).await?;
        let has_ended = matches!(answer.verdict.state, State::Done | State::NotFound);
        steps += answer.verdict.steps.len();
        succeeded &= has_ended;
        if client.json || !has_ended {
            client.show(&answer, render::answer);
        }
    }
    eprintln!(
        "Replayed {} as {} with {}.",
        count(receipts.len(), "receipt"),
        count(filed.len(), "request"),
        count(steps, "step")
    );
    Ok(succeeded)
}

fn locations_to_replay(Work { targets, steps }: Work) -> Vec<Location> {
    let mut locations: Vec<Location> = targets.into_iter().map(Location::from).collect();
    for step in steps {
        // What a row's deletion took along, it will take along again.
        let follows_a_row = step.because.is_some_and(|because| because.location.column.is_none());
        // A target would erase all of a cell that was only redacted.
        let is_whole =
            matches!(step.action, StepAction::Null | StepAction::Replace | StepAction::DeleteRow);
        if is_whole && step.rows == 0 && !follows_a_row {
            locations.push(step.location);
        }
    }
    locations.sort();
    locations.dedup();
    locations
}

fn wanted(location: &Location) -> Wanted {
    Wanted {
        table: location.table.clone(),
        key: raw(&location.key),
        matching: None,
        ignore_case: false,
        column: location.column.clone(),
        row: location.column.is_none(),
    }
}
