//! What a check has found, by kind.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::catalog::coverage::Uncovered;

/// How many of a kind are shown, unless all are asked for.
const SHOWN: usize = 5;

/// The kinds of finding, worst first: what leaks, what blocks, what takes too much, what is slow.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Uncovered,
    Stream,
    TriggerCopies,
    Views,
    Cascades,
    NeverRebuilt,
    PersonalColumns,
    PersonalKeys,
    Privileges,
    Purges,
    TriggerFailures,
    Replacements,
    Scrubs,
    UndirectedRules,
    Migrations,
    Indexes,
    Refreshes,
    Other,
    Retention,
    Residue,
    Server,
    KeptColumns,
}

impl Topic {
    fn heading(self) -> &'static str {
        match self {
            Self::Uncovered => "Tables that seem to refer to a person, and are not covered",
            Self::Stream => "Changes that may go unseen",
            Self::TriggerCopies => "Triggers that may copy what is erased",
            Self::Views => "Materialized views that keep what is erased",
            Self::Cascades => "Deletes that are not protected",
            Self::NeverRebuilt => "Derived columns that are never rebuilt",
            Self::PersonalColumns => "Personal columns outside the configuration",
            Self::PersonalKeys => "Keys that look personal",
            Self::Privileges => "Missing privileges",
            Self::Purges => "What a purge cannot reach",
            Self::TriggerFailures => "Triggers that may fail an erasure",
            Self::Replacements => "Replacements that collide",
            Self::Scrubs => "Rows that stay, and would lose every cell",
            Self::UndirectedRules => "Rules that look like copies",
            Self::Migrations => "Migrations to beware of",
            Self::Indexes => "Missing indexes",
            Self::Refreshes => "Refreshes that block readers",
            Self::Other => "Other warnings",
            Self::Retention => "Retention",
            Self::Residue => "What stays after an erasure",
            Self::Server => "The server",
            Self::KeptColumns => "Columns that go only with their row",
        }
    }

    fn is_warning(self) -> bool {
        self < Self::Retention
    }
}

pub struct Report {
    /// Nothing is left out for the sake of brevity.
    is_complete: bool,
    /// The daemon would not start.
    pub errors: Vec<String>,
    /// It would, but might leak, block or be slow; and then notes.
    findings: BTreeMap<Topic, Vec<String>>,
    /// One for each finding of [`Topic::Uncovered`], in the same order.
    uncovered: Vec<Uncovered>,
}

impl Report {
    pub(super) fn new(is_complete: bool) -> Self {
        Self { is_complete, errors: Vec::new(), findings: BTreeMap::new(), uncovered: Vec::new() }
    }

    pub fn add(&mut self, topic: Topic, finding: String) {
        self.findings.entry(topic).or_default().push(finding);
    }

    pub(super) fn add_uncovered(&mut self, table: &Uncovered) {
        let finding = format!(
            "{} seems to refer to {} ({}), and is not owned, unlinked, ruled or marked `ignore`",
            table.table,
            table.people.join(" and "),
            table.columns.join(", ")
        );
        self.add(Topic::Uncovered, finding);
        self.uncovered.push(table.clone());
    }

    /// Names within one finding.
    pub(super) fn listed(&self, names: &[String]) -> String {
        let shown = self.shown(names);
        match names.len() - shown.len() {
            0 => shown.join(", "),
            more => format!("{} and {more} more", shown.join(", ")),
        }
    }

    fn shown<'a, T>(&self, all: &'a [T]) -> &'a [T] {
        // "And 1 more" would take the room of that one.
        if self.is_complete || all.len() <= SHOWN + 1 { all } else { &all[..SHOWN] }
    }

    pub fn warnings(&self) -> impl Iterator<Item = &String> {
        self.findings.iter().filter(|(topic, _)| topic.is_warning()).flat_map(|(_, all)| all)
    }

    pub fn uncovered(&self) -> usize {
        self.uncovered.len()
    }

    pub fn json(&self) -> Value {
        let notes = self.findings.iter().filter(|(topic, _)| !topic.is_warning());
        json!({
            "errors": self.errors,
            "warnings": Vec::from_iter(self.warnings()),
            "notes": Vec::from_iter(notes.flat_map(|(_, all)| all)),
            "uncovered": self.uncovered,
        })
    }

    /// Errors have no topic, so those that differ only in their names count as one kind.
    pub fn error_lines(&self) -> Vec<String> {
        let mut kinds: Vec<Vec<&String>> = Vec::new();
        let mut places = BTreeMap::new();
        for error in &self.errors {
            let is_name =
                |word: &&str| word.contains(|c: char| ".\"_".contains(c) || c.is_numeric());
            let wording: Vec<&str> = error.split(' ').filter(|word| !is_name(word)).collect();
            let place = *places.entry(wording).or_insert(kinds.len());
            kinds.resize(kinds.len().max(place + 1), Vec::new());
            kinds[place].push(error);
        }
        let mut lines = Vec::new();
        for errors in kinds {
            let shown = self.shown(&errors);
            let texts = shown.iter().flat_map(|error| error.lines());
            lines.extend(texts.map(|line| format!("error: {line}")));
            lines.extend(rest(errors.len() - shown.len()));
        }
        lines
    }

    /// The warnings and notes, each kind under its heading.
    pub fn lines(&self) -> Vec<String> {
        self.findings.iter().flat_map(|(topic, all)| self.lines_of(*topic, all)).collect()
    }

    fn lines_of(&self, topic: Topic, findings: &[String]) -> Vec<String> {
        let level = if topic.is_warning() { "warning" } else { "note" };
        let shown = self.shown(findings);
        let mut lines = vec![format!("{} ({})", topic.heading(), findings.len())];
        for (place, finding) in shown.iter().enumerate() {
            lines.push(format!("{level}: {finding}"));
            if topic == Topic::Uncovered {
                let configuration = &self.uncovered[place].configuration;
                lines.extend(configuration.iter().map(|line| format!("    {line}")));
            }
        }
        lines.extend(rest(findings.len() - shown.len()));
        lines.push(String::new());
        lines
    }
}

fn rest(left_out: usize) -> Option<String> {
    (left_out > 0).then(|| format!("… and {left_out} more like these; --all lists them"))
}
