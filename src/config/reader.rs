//! Typed access to a TOML document in which every error knows its line.
//!
//! Errors never quote a value, since one of them is a password.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use p2e2_postgres::sql;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{Name, Place, Sql};
use crate::error::{Error, Kind, Result};
use crate::time::Period;

pub struct Source<'a> {
    pub path: &'a Path,
    pub text: &'a str,
    pub env: &'a dyn Fn(&str) -> Option<String>,
    /// Every name has a place, so counting lines for each would be slow in a large file.
    line_ends: Vec<usize>,
}

impl<'a> Source<'a> {
    pub fn new(path: &'a Path, text: &'a str, env: &'a dyn Fn(&str) -> Option<String>) -> Self {
        let line_ends = text.match_indices('\n').map(|(offset, _)| offset).collect();
        Self { path, text, env, line_ends }
    }

    pub fn place(&self, offset: usize) -> Place {
        let line = 1 + self.line_ends.partition_point(|end| *end < offset);
        Place(format!("{}:{line}", self.path.display()))
    }

    pub fn parse(&self) -> Result<Spanned<DeValue<'_>>> {
        let document = DeTable::parse(self.text).map_err(|error| {
            let place = self.place(error.span().map_or(0, |span| span.start));
            place.error(format!("this is not valid TOML: {}", error.message()))
        })?;
        Ok(Spanned::new(0..0, DeValue::Table(document.into_inner())))
    }

    pub fn parse_as_far_as_possible(&self) -> Spanned<DeValue<'_>> {
        let (document, _) = DeTable::parse_recoverable(self.text);
        Spanned::new(0..0, DeValue::Table(document.into_inner()))
    }
}

/// One value and the key that it stands under.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    source: &'a Source<'a>,
    key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

/// A table whose keys have been checked.
#[derive(Default)]
pub struct Section<'a> {
    items: Vec<Item<'a>>,
}

impl<'a> Section<'a> {
    pub fn get(&self, key: &str) -> Option<Item<'a>> {
        self.items.iter().find(|item| item.key.eq_ignore_ascii_case(key)).copied()
    }

    /// The value under `key`, converted by `read`, if there is one.
    pub fn read<T>(
        &self,
        key: &str,
        read: impl FnOnce(Item<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// The table under `key`; an empty one if there is none.
    pub fn section(&self, key: &str, known: &[&str]) -> Result<Section<'a>> {
        Ok(self.read(key, |item| item.section(known))?.unwrap_or_default())
    }

    /// The entries of the table under `key`, whose own keys are the user's names.
    pub fn each<T>(&self, key: &str, read: impl Fn(Item<'a>) -> Result<T>) -> Result<Vec<T>> {
        self.read(key, Item::entries)?.unwrap_or_default().into_iter().map(read).collect()
    }

    /// The list under `key`. One value counts as a list of one.
    pub fn list<T>(&self, key: &str, read: impl Fn(Item<'a>) -> Result<T>) -> Result<Vec<T>> {
        let Some(item) = self.get(key) else {
            return Ok(Vec::new());
        };
        match item.value.get_ref() {
            DeValue::Array(values) => {
                values.iter().map(|value| read(Item { value, ..item })).collect()
            }
            _ => Ok(vec![read(item)?]),
        }
    }
}

impl<'a> Item<'a> {
    pub fn root(source: &'a Source<'a>, value: &'a Spanned<DeValue<'a>>) -> Self {
        Self { source, key: "the file", value }
    }

    pub fn place(self) -> Place {
        self.source.place(self.value.span().start)
    }

    pub fn must(self, what: impl std::fmt::Display) -> Error {
        self.place().error(format!("`{}` must {what}", self.key))
    }

    pub fn is_table(self) -> bool {
        self.value.get_ref().is_table()
    }

    fn entries(self) -> Result<Vec<Self>> {
        let table = self.value.get_ref().as_table();
        let table = table.ok_or_else(|| self.must("be a table, such as { key = \"value\" }"))?;
        let mut items: Vec<Self> =
            table.iter().map(|(key, value)| Self { key: key.get_ref(), value, ..self }).collect();
        items.sort_by_key(|item| item.value.span().start);
        Ok(items)
    }

    /// What is under `key`, whatever else is there.
    pub fn entry(self, key: &str) -> Option<Self> {
        Section { items: self.entries().ok()? }.get(key)
    }

    /// The values below it by their dotted keys, whether or not those were quoted.
    pub fn flattened(self) -> Result<BTreeMap<String, String>> {
        let mut values = BTreeMap::new();
        for item in self.entries()? {
            if item.is_table() {
                for (key, value) in item.flattened()? {
                    values.insert(format!("{}.{key}", item.key), value);
                }
            } else {
                values.insert(item.key.to_owned(), item.scalar()?);
            }
        }
        Ok(values)
    }

    pub fn section(self, known: &[&str]) -> Result<Section<'a>> {
        let items = self.entries()?;
        for (index, item) in items.iter().enumerate() {
            let key = item.key.to_lowercase();
            if items[..index].iter().any(|earlier| earlier.key.eq_ignore_ascii_case(&key)) {
                return Err(item.must("be given only once"));
            }
            if !known.contains(&key.as_str()) {
                let likeness = |name: &&str| strsim::jaro_winkler(&key, name);
                let nearest = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
                return Err(item.place().error(format!(
                    "unknown key `{}`; did you mean `{}`? The keys here are {}",
                    item.key,
                    nearest.unwrap_or(&""),
                    known.join(", "),
                )));
            }
        }
        Ok(Section { items })
    }

    /// A string, with each `${NAME}` read from the environment. `$${` stands for `${`.
    pub fn string(self) -> Result<String> {
        let mut rest =
            self.value.get_ref().as_str().ok_or_else(|| self.must("be a string in quotes"))?;
        let mut text = String::new();
        while let Some((before, after)) = rest.split_once("${") {
            if let Some(before) = before.strip_suffix('$') {
                text.push_str(before);
                text.push_str("${");
                rest = after;
                continue;
            }
            let (name, after) =
                after.split_once('}').ok_or_else(|| self.must("close ${ with }"))?;
            let Some(value) = (self.source.env)(name) else {
                return Err(self.place().error(format!(
                    "`{}` reads the environment variable {name}, which is not set",
                    self.key
                )));
            };
            text.push_str(before);
            text.push_str(&value);
            rest = after;
        }
        text.push_str(rest);
        if text.contains('\0') { Err(self.must("not hold a NUL character")) } else { Ok(text) }
    }

    /// A string, number, truth value or date, as text.
    pub fn scalar(self) -> Result<String> {
        match self.value.get_ref() {
            DeValue::Integer(number) if number.radix() == 10 => Ok(number.as_str().to_owned()),
            DeValue::Float(number) => Ok(number.as_str().to_owned()),
            DeValue::Boolean(truth) => Ok(truth.to_string()),
            DeValue::Datetime(time) => Ok(time.to_string()),
            _ => self.string(),
        }
    }

    pub fn number(self, least: u64, most: u64) -> Result<u64> {
        let wrong = || self.must(format!("be a whole number from {least} to {most}"));
        let text = if self.value.get_ref().is_str() {
            self.string()?
        } else {
            self.scalar().map_err(|_| wrong())?
        };
        let number = text.trim().trim_end_matches(".0").parse().ok();
        number.filter(|number| (least..=most).contains(number)).ok_or_else(wrong)
    }

    pub fn truth(self) -> Result<bool> {
        self.choice(&[("true", true), ("false", false)])
    }

    pub fn choice<T: Clone>(self, choices: &[(&str, T)]) -> Result<T> {
        let text = self.scalar()?;
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
        found.map(|(_, value)| value.clone()).ok_or_else(|| {
            let names: Vec<String> =
                choices.iter().map(|(name, _)| format!("\"{name}\"")).collect();
            self.must(format!("be one of {}", names.join(", ")))
        })
    }

    pub fn period(self) -> Result<Period> {
        let wrong = || {
            self.must("be a length of time, such as \"30s\", \"15m\", \"12h\", \"90d\", \"6mo\" or \"2y\"")
        };
        Period::parse(&self.scalar()?).ok_or_else(wrong)
    }

    pub fn positive_period(self) -> Result<Period> {
        let period = self.period()?;
        if period.millis() <= 0 {
            return Err(self.must("be longer than zero"));
        }
        Ok(period)
    }

    /// A path that starts at the configuration file's folder.
    pub fn path(self) -> Result<PathBuf> {
        Ok(self.folder().join(self.string()?))
    }

    pub fn folder(self) -> &'a Path {
        self.source.path.parent().unwrap_or(Path::new(""))
    }

    pub fn sql(self) -> Result<Sql> {
        let text = self.string()?.trim().trim_end_matches(';').to_owned();
        if text.is_empty() {
            Err(self.must("not be empty"))
        } else {
            Ok(Sql { text, place: self.place() })
        }
    }

    /// A SQL name of at most `most` dotted parts.
    pub fn name(self, most: usize) -> Result<Name> {
        self.parse_name(&self.string()?, most)
    }

    /// The key as a SQL name of at most `most` dotted parts.
    pub fn key_name(self, most: usize) -> Result<Name> {
        self.parse_name(self.key, most)
    }

    fn parse_name(self, text: &str, most: usize) -> Result<Name> {
        let parts = sql::parse_name(text).filter(|parts| parts.len() <= most).ok_or_else(|| {
            self.place().error(format!(
                "`{text}` is not a SQL name; to mean exactly this text, write '{}'",
                sql::ident(text)
            ))
        })?;
        Ok(Name { parts, place: self.place() })
    }
}

impl Place {
    pub fn error(&self, message: impl std::fmt::Display) -> Error {
        Kind::Config.error(format!("{}: {message}", self.0))
    }

    /// Blames this place for a lasting error, and lets a passing one through.
    pub fn blame(&self, what: &str, error: Error) -> Error {
        if error.is_passing() { error } else { self.error(format!("{what}: {error}")) }
    }
}
