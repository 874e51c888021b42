//! `p2e2 trace`.

use std::fmt::Write;

use http_body_util::BodyExt;
use hyper::Method;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::Value;

use super::arguments::Tracing;
use super::{Client, Succeeded, render};
use crate::error::{Kind, Result};
use crate::trace::{Progress, Question, Report};
use crate::wire::error_in;

pub async fn trace(
    tracing: &Tracing,
    client: impl FnOnce() -> Result<Client>,
) -> Result<Succeeded> {
    let question = question(tracing)?;
    let client = client()?;
    let bar = ProgressBar::new(0);
    if let Ok(style) = ProgressStyle::with_template("{bar:30} {percent:>3}% {wide_msg}") {
        bar.set_style(style);
    }
    let report = follow(&client, &question, &bar).await;
    bar.finish_and_clear();
    let report = report?;
    client.show(&report, in_words);
    Ok(!report.is_anything_left())
}

fn question(Tracing { naming, sample }: &Tracing) -> Result<Question> {
    let mut question = Question { progress: true, sample: *sample, ..Question::default() };
    if sample.is_none() {
        question.targets = naming.targets(true)?;
    } else {
        let unnamed =
            || Kind::BadRequest.error("name the table to sample, such as: users --sample 20");
        question.table = Some(naming.table().ok_or_else(unnamed)?.clone());
    }
    Ok(question)
}

/// Reads lines of progress until the report comes.
async fn follow(client: &Client, question: &Question, bar: &ProgressBar) -> Result<Report> {
    let mut body = client.send(Method::POST, "/v1/traces", question).await?.into_body();
    let mut unread = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| client.unreachable(error))?;
        unread.extend(frame.into_data().unwrap_or_default());
        while let Some(end) = unread.iter().position(|byte| *byte == b'\n') {
            let mut line: Value = serde_json::from_slice(&unread[..end])?;
            unread.drain(..=end);
            if let Some(error) = error_in(&line) {
                return Err(error);
            }
            let Some(progress) = line.get_mut("progress") else {
                return Ok(serde_json::from_value(line)?);
            };
            let Progress { table, done, total } = serde_json::from_value(progress.take())?;
            bar.set_length(total.max(1));
            bar.set_position(done);
            bar.set_message(table);
        }
    }
    Err(client.unreachable("the trace was cut short"))
}

fn in_words(report: &Report) -> String {
    let mut text = format!(
        "Looked for {} of {} in {}.\n",
        render::count(report.values, "value"),
        render::count(report.traced, "row"),
        render::count(report.searched, "table")
    );
    let mut rows = Vec::new();
    for place in &report.places {
        let counts = [place.rows, place.left, place.deferred].map(|count| count.to_string());
        let [found, left, deferred] = counts;
        rows.push([format!("{}.{}", place.table, place.column), found, left, deferred]);
    }
    text += &render::table(["COLUMN", "ROWS", "LEFT", "DEFERRED"], rows.into_iter());

    if report.blocked > 0 {
        let rows = render::count(report.blocked, "row");
        let _ = writeln!(
            text,
            "\nErasing {rows} is blocked, and would leave everything. `p2e2 plan` says why."
        );
        if !report.to_unblock.is_empty() {
            let _ = writeln!(
                text,
                "Merge this into the configuration:\n\n{}",
                report.to_unblock.join("\n")
            );
        }
    }
    for place in &report.places {
        if let Some(suggestion) = &place.suggestion {
            let holds = place.holds.join(", ");
            let _ =
                writeln!(text, "\n# {}.{} holds {holds}\n{suggestion}", place.table, place.column);
        }
    }
    text.push('\n');
    for passed in &report.passed_over {
        let _ = writeln!(
            text,
            "note: a value of {} was passed over, as {}",
            passed.column, passed.reason
        );
    }
    for unsearched in &report.unsearched {
        let _ =
            writeln!(text, "warning: {} was not searched: {}", unsearched.table, unsearched.reason);
    }
    let left = report.places.iter().filter(|place| place.left > 0).count();
    match (left, report.unsearched.len()) {
        (0, 0) => text + "Erasing would leave none of these values.",
        (0, _) => {
            text + "Erasing would leave none of these values in the tables that were searched."
        }
        _ => text + &format!("Erasing would leave values in {}.", render::count(left, "column")),
    }
}
