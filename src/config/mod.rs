//! `p2e2.toml`, as written. `catalog` holds it against the database.

mod access;
mod purge;
mod reader;
mod reloading;
mod schema;
mod service;
#[cfg(test)]
mod tests;
pub mod writing;

use std::path::{Path, PathBuf};

pub use access::{FULL_TOKEN, NamedToken, READ_TOKEN, Role};
use p2e2_postgres::sql;
pub use purge::{Purging, Within};
use reader::{Item, Source};
pub use reloading::state_folder_of;
pub use schema::*;
pub use service::*;

use crate::error::{Kind, Result};
use crate::text_file;

const MAX_FILE_MB: u64 = 4;

pub struct Config {
    pub file: PathBuf,
    pub database: Database,
    pub state: State,
    pub http: Http,
    pub erasure: Erasure,
    pub events: Events,
    pub requests: Requests,
    pub purge: Purging,
    pub kafka: Option<Kafka>,
    pub tables: Vec<TableConfig>,
    /// The tables that have `ignore`. One that has nothing else is not among `tables`.
    pub ignored: Vec<Name>,
    pub views: Vec<ViewConfig>,
    pub rules: Vec<RuleConfig>,
}

/// A file and line, for errors.
#[derive(Clone, Debug, PartialEq)]
pub struct Place(String);

/// A dotted SQL name, already folded.
#[derive(Clone, Debug, PartialEq)]
pub struct Name {
    pub parts: Vec<String>,
    pub place: Place,
}

/// A piece of SQL that the user wrote.
#[derive(Clone, Debug, PartialEq)]
pub struct Sql {
    pub text: String,
    pub place: Place,
}

impl Name {
    pub fn sql(&self) -> String {
        self.parts.iter().map(|part| sql::ident(part)).collect::<Vec<_>>().join(".")
    }

    pub fn last(&self) -> &str {
        self.parts.last().map_or("", String::as_str)
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(&self.parts.join("."))
    }
}

impl Sql {
    /// In parentheses, closed on a line of their own in case it ends in a comment.
    pub fn enclosed(&self) -> String {
        format!("({}\n)", self.text)
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        if !path.exists() {
            return Err(Kind::Config.error(format!(
                "{} does not exist; name the file with --config or P2E2_CONFIG, or write one with `p2e2 init --url URL`",
                path.display()
            )));
        }
        let text = text_file::read(path, MAX_FILE_MB, Kind::Config)?;
        Self::parse(path, &text, &|name| std::env::var(name).ok())
    }

    pub fn parse(path: &Path, text: &str, env: &dyn Fn(&str) -> Option<String>) -> Result<Self> {
        let source = Source::new(path, text, env);
        let document = source.parse()?;
        let file = Item::root(&source, &document);
        let root = file.section(&[
            "database", "state", "http", "erasure", "events", "requests", "purge", "kafka",
            "tables", "views", "rules",
        ])?;
        let mut config = Self {
            file: path.to_owned(),
            database: Database::read(&root, file)?,
            state: State::read(&root, file.folder())?,
            http: Http::read(&root)?,
            erasure: Erasure::read(&root)?,
            events: Events::read(&root)?,
            requests: Requests::read(&root)?,
            purge: Purging::read(&root)?,
            kafka: root.read("kafka", Kafka::read)?,
            tables: root.each("tables", TableConfig::read)?,
            ignored: Vec::new(),
            views: root.each("views", ViewConfig::read)?,
            rules: root.list("rules", RuleConfig::read)?,
        };
        config.set_ignored_apart();
        config.require_distinct_rule_names()?;
        config.require_log_for_enforcing()?;
        Ok(config)
    }

    fn set_ignored_apart(&mut self) {
        let ignored = self.tables.iter().filter(|table| table.ignore != Ignore::No);
        self.ignored = ignored.map(|table| table.name.clone()).collect();
        self.tables.retain(|table| table.ignore != Ignore::Alone);
    }

    fn require_distinct_rule_names(&self) -> Result<()> {
        for (index, rule) in self.rules.iter().enumerate() {
            if self.rules[..index].iter().any(|earlier| earlier.name == rule.name) {
                let why = format!("two rules are called {}; rename one", rule.name);
                return Err(rule.place.error(why));
            }
        }
        Ok(())
    }

    fn require_log_for_enforcing(&self) -> Result<()> {
        if self.debezium().is_some()
            && let Some(table) = self.tables.iter().find(|table| table.enforce)
        {
            let why = "on_app_erase = \"enforce\" needs whole transactions in order, which topics do not give; remove it, or [kafka] changes";
            return Err(table.name.place.error(why));
        }
        Ok(())
    }

    /// The Kafka settings, if changes come from Debezium's topics.
    pub fn debezium(&self) -> Option<&Kafka> {
        self.kafka.as_ref().filter(|kafka| !kafka.changes.is_empty())
    }
}
