//! Answers as text for people.

use std::fmt::Write;

use foldhash::HashMap;
use jiff::Timestamp;

use crate::ledger::{
    Answer, Deferred, Location, Obstacles, Residue, State, Step, StepAction, name_of,
};

const STEPS_SHOWN: usize = 500;
/// Deeper steps are drawn at this depth, or a long chain would run off the screen.
const DEPTH_SHOWN: usize = 12;

pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub fn when(time: Timestamp) -> String {
    time.strftime("%Y-%m-%d %H:%M:%SZ").to_string()
}

/// Text that a user wrote, made harmless for a terminal.
pub fn plain(text: &str) -> String {
    text.replace(char::is_control, " ")
}

pub fn answer(answer: &Answer) -> String {
    let mut text = headline(answer) + "\n";
    if !answer.verdict.obstacles.is_empty() {
        text += &obstacles(&answer.verdict.obstacles);
    } else if let Some(reason) = &answer.verdict.reason {
        let _ = writeln!(text, "{}", plain(reason));
    }
    text += &tree(&answer.verdict.steps);
    text += &deferred(&answer.verdict.deferred);
    for note in notes(answer) {
        let _ = writeln!(text, "{note}");
    }
    text
}

/// The same, with where the erased values may still be.
pub fn answer_with_residue(answer: &Answer) -> String {
    let mut text = self::answer(answer);
    let residue = answer.residue.as_deref().unwrap_or_default();
    if !residue.is_empty() {
        text += "Residue, where the erased values may still be:\n";
    }
    for Residue { place, until, because, .. } in residue {
        let until = until.map(|until| format!(", until {}", when(until))).unwrap_or_default();
        let _ = writeln!(text, "  {}{until}: {}", name_of(place), plain(because));
    }
    text
}

fn obstacles(tables: &[Obstacles]) -> String {
    let mut text = String::new();
    for Obstacles { table, reasons, .. } in tables {
        let _ = writeln!(text, "In {}:", plain(table));
        for reason in reasons {
            let _ = writeln!(text, "  {}", plain(reason));
        }
    }
    let lines: Vec<&String> = tables.iter().flat_map(|table| &table.configuration).collect();
    if !lines.is_empty() {
        text += "To clear them, merge this into the configuration and run `p2e2 reload`:\n";
    }
    for line in lines {
        let _ = writeln!(text, "  {}", plain(line));
    }
    text
}

fn deferred(all: &[Deferred]) -> String {
    let mut text = String::new();
    if !all.is_empty() {
        text += "Deferred to a follow-up, as `keep_until` says:\n";
    }
    for Deferred { location, until } in all.iter().take(STEPS_SHOWN) {
        let _ = writeln!(text, "  {location}  (until {})", when(*until));
    }
    if all.len() > STEPS_SHOWN {
        let _ = writeln!(text, "  … and {} more; --json lists them all", all.len() - STEPS_SHOWN);
    }
    text
}

fn headline(answer: &Answer) -> String {
    let verdict = &answer.verdict;
    let what = if verdict.rehearsed { "Rehearsal" } else { "Plan" };
    let mut text = match answer.id {
        Some(id) => format!("Request {id}: {}", name_of(verdict.state).replace('_', " ")),
        None if verdict.state == State::Planned => what.to_owned(),
        None => format!("{what}: {}", name_of(verdict.state).replace('_', " ")),
    };
    if verdict.state == State::Pending
        && let Some(filing) = &answer.filing
    {
        let _ = write!(text, ", due by {}", when(filing.deadline));
    }
    if let (Some(cost), Some(solver)) = (verdict.cost, verdict.solver) {
        let proof =
            if verdict.optimal == Some(true) { "the cheapest" } else { "not proven cheapest" };
        let _ = write!(
            text,
            " ({}, cost {cost}, {proof}, by {})",
            count(verdict.steps.len(), "step"),
            solver.name()
        );
    }
    text
}

fn notes(answer: &Answer) -> Vec<String> {
    let verdict = &answer.verdict;
    let mut notes = Vec::new();
    if verdict.rehearsed && verdict.state == State::Planned {
        notes.push("The erasure ran to its end, and was rolled back.".to_owned());
    }
    if verdict.steps.is_empty() && verdict.deferred.is_empty() && verdict.cost.is_some() {
        notes.push("Nothing is left to erase.".to_owned());
    }
    if let Some(filing) = &answer.filing
        && let Some(first) = filing.follows
    {
        let why = if filing.is_deferred {
            "which deferred this"
        } else {
            "during which another transaction was open"
        };
        notes.push(format!("It follows up on request {first}, {why}."));
    }
    if let Some(filing) = &answer.filing {
        let asker = plain(filing.signed_in_as.as_ref().unwrap_or(&filing.requested_by));
        if let Some(id) = answer.id.filter(|_| answer.awaits_approval()) {
            notes.push(format!(
                "Someone other than {asker} lets it run with: p2e2 approve {id} --token TOKEN"
            ));
        } else if let Some(approver) = &filing.approved_by {
            notes.push(format!("Asked for by {asker}, and approved by {}.", plain(approver)));
        }
    }
    if verdict.older > 0 {
        notes.push(format!("{} older, and so left alone.", dependent_cells_are(verdict.older)));
    }
    if !verdict.left_in_place.is_empty() {
        let columns = verdict.left_in_place.join(", ");
        notes.push(format!("Left in place in the scrubbed rows: {columns}."));
    }
    if let Some(first) = verdict.missing.first() {
        let targets = count(verdict.missing.len(), "target");
        let example = match first.place {
            Some(place) if first.target.key.is_empty() => {
                format!("the match in target {} ({})", place + 1, first.target.table)
            }
            _ => Location::from(first.target.clone()).to_string(),
        };
        notes.push(format!("No row exists for {targets}, such as {example}."));
    }
    notes.extend(verdict.warnings.iter().map(|warning| format!("Warning: {}.", plain(warning))));
    if answer.id.is_none()
        && let Some(digest) = &verdict.digest
    {
        notes.push(format!("To erase exactly this, add --plan-digest {digest}"));
    }
    notes
}

fn dependent_cells_are(cells: usize) -> String {
    format!("{} {}", count(cells, "dependent cell"), if cells == 1 { "is" } else { "are" })
}

/// How a step hangs from the one that needs it.
#[derive(Clone, Copy, PartialEq)]
enum Branch {
    Root,
    Middle,
    Last,
}

impl Branch {
    fn symbol(self) -> &'static str {
        match self {
            Self::Root => "",
            Self::Middle => "├─ ",
            Self::Last => "└─ ",
        }
    }

    /// What stands under the symbol, beside the step's children.
    fn continuation(self) -> &'static str {
        match self {
            Self::Root => "",
            Self::Middle => "│  ",
            Self::Last => "   ",
        }
    }
}

/// A step that waits to be drawn.
struct PendingStep {
    /// Its place among the steps.
    place: usize,
    indent: String,
    branch: Branch,
}

/// Each step below the one that needs it.
fn tree(steps: &[Step]) -> String {
    let places: HashMap<&Location, usize> =
        steps.iter().enumerate().map(|(place, step)| (&step.location, place)).collect();
    // Both are filled backwards, so that the stack gives the steps back in their order.
    let mut children = vec![Vec::new(); steps.len()];
    let mut pending = Vec::new();
    for (place, step) in steps.iter().enumerate().rev() {
        match parent_place(step, &places) {
            Some(parent) if parent < place => children[parent].push(place),
            _ => pending.push(PendingStep { place, indent: String::new(), branch: Branch::Root }),
        }
    }

    let mut text = String::new();
    for _ in 0..STEPS_SHOWN {
        let Some(PendingStep { place, mut indent, branch }) = pending.pop() else { return text };
        let line = line(&steps[place], branch == Branch::Root);
        let _ = writeln!(text, "  {indent}{}{line}", branch.symbol());
        if indent.chars().count() < 3 * DEPTH_SHOWN {
            indent += branch.continuation();
        }
        for (from_last, &child) in children[place].iter().enumerate() {
            let branch = if from_last == 0 { Branch::Last } else { Branch::Middle };
            pending.push(PendingStep { place: child, indent: indent.clone(), branch });
        }
    }
    if steps.len() > STEPS_SHOWN {
        let _ = writeln!(text, "  … and {} more; --json lists them all", steps.len() - STEPS_SHOWN);
    }
    text
}

/// The step that erases the cell which made `step` necessary, or else that cell's whole row.
fn parent_place(step: &Step, places: &HashMap<&Location, usize>) -> Option<usize> {
    let cause = &step.because.as_ref()?.location;
    let row = Location { column: None, ..cause.clone() };
    places.get(cause).or(places.get(&row)).copied()
}

fn line(step: &Step, is_root: bool) -> String {
    let verb = match step.action {
        StepAction::Null => "null",
        StepAction::Replace => "replace",
        StepAction::Rebuild => "rebuild",
        StepAction::DeleteRow => "delete",
        StepAction::Redact => "redact",
        StepAction::Reassign => "reassign",
    };
    let mut reason = match &step.because {
        None => "asked for".to_owned(),
        Some(because) if is_root => format!("{}, from {}", because.rule, because.location),
        Some(because) => because.rule.clone(),
    };
    if step.older > 0 {
        let _ = write!(reason, "; {} older left alone", step.older);
    }
    if step.shared {
        reason += "; shared with another request";
    }
    let rows = if step.rows > 0 { format!(", {}", count(step.rows, "row")) } else { String::new() };
    format!("{verb} {}{rows}  ({reason})", step.location)
}

/// Columns padded to their widest entry.
pub fn table<const N: usize>(header: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> = std::iter::once(header.map(str::to_owned)).chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count().min(200)).max().unwrap_or(0)
    });
    let mut text = String::new();
    for row in &rows {
        let mut line = String::new();
        for (entry, width) in row.iter().zip(widths) {
            let _ = write!(line, "{entry:width$}  ");
        }
        let _ = writeln!(text, "{}", line.trim_end());
    }
    text
}
