//! Tables and columns, with their settings.

use std::collections::BTreeMap;
use std::sync::Arc;

use p2e2_postgres::sql::{ident, parse_name};
use serde::{Deserialize, Serialize};

use crate::config::Name;
use crate::error::{Kind, Result, suggestion};
use crate::ids::{ColumnId, ColumnNumber, List, Oid, Position, RuleId};
use crate::time::Period;

/// A row's key, each part as PostgreSQL prints it.
pub type Key = Arc<[String]>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Table {
    pub oid: Oid,
    pub schema: String,
    pub name: String,
    /// Qualified, and quoted as `quote_ident` does.
    pub display: String,
    /// Found without its schema.
    pub visible: bool,
    pub columns: List<ColumnId, Column>,
    pub facts: Facts,
    /// The configuration names it, so its cells can be targets.
    pub named: bool,
    /// The name of its `[tables]` section, by which it is recognised after a rename.
    pub section: Option<String>,
    /// Its changes are published and stamped.
    pub followed: bool,
    /// Why its rows must not be touched for now.
    pub broken: Option<String>,
    /// What keeps a setting from covering all of it. The daemon runs all the same.
    pub shortfall: Option<String>,
    /// The key, and then any other columns of the locator.
    pub address: Vec<KeyPart>,
    pub key_length: usize,
    /// The places in `address` of the columns by which the log identifies a row. That is the key,
    /// unless the replica identity is another index.
    pub locator: Vec<usize>,
    pub written_at: Option<WrittenAt>,
    pub retain: Option<Period>,
    /// SQL for the Unix millisecond at which a row expires.
    pub expires_at: Option<String>,
    pub enforce: bool,
    /// Its rows stay when they are asked for.
    pub is_scrubbed: bool,
    /// The cells that go from a row that stays, if they are listed.
    pub scrub: Option<Vec<ColumnId>>,
    /// SQL for the Unix millisecond until which a row is kept, or NULL if that is past.
    pub keep_until: Option<String>,
    /// It has `keep_until`, or is owned by a table that may be kept.
    pub may_be_kept: bool,
    /// The keys of the rows at which an `unlink` points others.
    pub placeholders: Vec<Key>,
}

/// SQL for the Unix microseconds between which a row that predates the first start was written.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct WrittenAt {
    pub earliest: String,
    pub latest: String,
}

/// The index stores it as an array, which is a form that `Deserialize` reads as well.
impl Serialize for WrittenAt {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (&self.earliest, &self.latest).serialize(serializer)
    }
}

/// What the catalog says of a table, whatever the configuration.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
pub struct Facts {
    /// `pg_class.relkind`.
    pub kind: String,
    /// It, or one of its partitions, that writes nothing to the log.
    pub unlogged: Option<String>,
    pub root: Option<String>,
    pub has_heirs: bool,
    pub file: u32,
    pub partitions: Vec<Partition>,
    /// The other tables whose statistics sample its rows: its ancestors, and partitioned partitions.
    pub parents: Vec<Oid>,
    pub partition_key: Vec<String>,
    pub primary_key: Vec<String>,
    pub unique_keys: Vec<Vec<String>>,
    pub deferrable_keys: Vec<Vec<String>>,
    /// The columns of each constraint and index, by its name.
    pub constraints: BTreeMap<String, Vec<String>>,
    pub has_virtual_column: bool,
    /// Of the table, and of each partition.
    pub identities: Vec<ReplicaIdentity>,
    pub may_select: bool,
    pub may_update: bool,
    pub may_delete: bool,
    pub hides_rows: bool,
    pub triggers: Vec<Trigger>,
}

/// A trigger or a rewrite rule.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Trigger {
    /// With its kind, such as `trigger audit`.
    pub name: String,
    pub function: String,
    /// The function's text, by which a message tells which trigger wrote where.
    pub source: String,
    pub on_update: bool,
    pub on_delete: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct ReplicaIdentity {
    pub table: String,
    /// Empty for NOTHING, and `None` for FULL.
    pub columns: Option<Vec<String>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Partition {
    pub oid: Oid,
    pub schema: String,
    pub name: String,
    /// The transaction that attached it.
    pub attached: String,
    pub file: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct KeyPart {
    pub name: String,
    /// The base type without a length, since a cast with one would cut a wrong key to fit.
    pub cast: String,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct Column {
    pub number: ColumnNumber,
    pub name: String,
    pub display: String,
    pub type_oid: Oid,
    pub type_modifier: i32,
    pub type_name: String,
    pub base_oid: Oid,
    pub base_modifier: i32,
    pub base_type: String,
    /// `pg_type.typcategory`.
    pub category: String,
    pub not_null: bool,
    /// The schema of its type's `=`, if the connection does not search that.
    pub hidden_equality: Option<String>,
    /// Changes with any DDL on the column.
    pub revision: String,
    /// One entry for each label of its enum type, which changes when the label is renamed.
    pub labels: Vec<String>,
    pub generated_from: Option<Vec<String>>,
    /// The expression that fills it in where an insert does not.
    pub default: Option<String>,
    /// The expression of a generated column.
    pub generation: Option<String>,
    #[serde(skip)]
    pub is_key: bool,
    #[serde(skip)]
    pub is_referenced: bool,
    #[serde(skip)]
    pub cost: u64,
    #[serde(skip)]
    pub action: Action,
    #[serde(skip)]
    pub stamped_by: Vec<ColumnId>,
    #[serde(skip)]
    pub retain: Option<Period>,
    #[serde(skip)]
    pub derived: Option<Derived>,
    /// The rules to evaluate when one of its cells goes.
    #[serde(skip)]
    pub exposures: Vec<Exposure>,
    #[serde(skip)]
    pub in_rule: bool,
    #[serde(skip)]
    pub is_copied: bool,
    #[serde(skip)]
    pub links_owner: bool,
    #[serde(skip)]
    pub broken: Option<String>,
}

/// A column's place in a rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Exposure {
    pub rule: RuleId,
    pub position: Position,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub enum Action {
    #[default]
    Null,
    /// The replacement as the column's type prints it; `{key}` stands for the row's key.
    Replace(String),
    Keep,
    DeleteRow,
    /// It cannot be erased alone, for this reason.
    Fixed(&'static str),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Derived {
    pub compute: Option<String>,
    pub every: Option<Period>,
    /// Lower ranks are rebuilt first.
    pub rank: usize,
}

/// How a row is known to users, and to the index.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    pub key: Key,
    pub locator: Key,
}

impl Column {
    pub fn is_generated(&self) -> bool {
        self.generated_from.is_some()
    }

    pub fn as_key_part(&self) -> KeyPart {
        KeyPart { name: self.name.clone(), cast: self.base_type.clone() }
    }

    /// Why p2e2 must not give it another value, whatever its action.
    pub fn why_unwritable(&self) -> Option<&'static str> {
        if self.is_generated() {
            Some("is generated by PostgreSQL")
        } else if self.is_key {
            Some("is part of the key")
        } else if self.is_referenced {
            // Changing it would cascade into rows that the plan does not show.
            Some("is referenced by a foreign key")
        } else {
            None
        }
    }

    /// Whether a scrub without a list leaves it: it ties its row to an owner, or cannot go alone.
    pub fn survives_plain_scrub(&self) -> bool {
        self.links_owner || matches!(self.action, Action::Keep | Action::Fixed(_))
    }

    /// How p2e2 rebuilds it, if it does.
    pub fn compute(&self) -> Option<&String> {
        self.derived.as_ref()?.compute.as_ref()
    }

    /// What an erased cell of the row with `key` holds, if not NULL.
    pub fn replacement(&self, key: &[String]) -> Option<String> {
        match &self.action {
            Action::Replace(text) => Some(text.replace("{key}", &key.join("-"))),
            _ => None,
        }
    }

    pub fn is_replacement(&self, value: &str, key: &[String]) -> bool {
        let padded = self.base_type == "bpchar";
        self.replacement(key)
            .is_some_and(|text| text == value || padded && text.trim_end() == value.trim_end())
    }
}

impl Table {
    pub fn is_partitioned(&self) -> bool {
        self.facts.kind == "p"
    }

    pub fn has_expiry(&self) -> bool {
        self.retain.is_some()
            || self.expires_at.is_some()
            || self.columns.iter().any(|column| column.retain.is_some())
    }

    /// PostgreSQL 18 refuses to update such a table unless its generated columns are published too.
    pub fn has_generated_identity(&self) -> bool {
        self.facts.identities.iter().any(|identity| identity.columns.is_none())
            && self.columns.iter().any(Column::is_generated)
    }

    pub fn sql(&self) -> String {
        format!("{}.{}", ident(&self.schema), ident(&self.name))
    }

    /// For `FROM`, `UPDATE` and `DELETE`: its partitions, but not tables that inherit from it.
    pub fn own_rows(&self) -> String {
        format!("{}{}", if self.is_partitioned() { "" } else { "ONLY " }, self.sql())
    }

    /// `display` without the schema, where that is enough.
    pub fn short_display(&self) -> &str {
        let schema = [ident(&self.schema), self.schema.clone()];
        let rest =
            schema.iter().find_map(|schema| self.display.strip_prefix(schema)?.strip_prefix('.'));
        rest.filter(|_| self.visible).unwrap_or(&self.display)
    }

    pub fn column_named(&self, name: &str) -> Option<ColumnId> {
        self.columns.position(|column| column.name == name)
    }

    pub fn column_numbered(&self, number: ColumnNumber) -> Option<ColumnId> {
        self.columns.position(|column| column.number == number)
    }

    /// The column that `name` means in SQL.
    pub fn find_column(&self, name: &str) -> Result<ColumnId> {
        let found = parse_name(name)
            .filter(|parts| parts.len() == 1)
            .and_then(|parts| self.column_named(&parts[0]));
        found.ok_or_else(|| Kind::BadRequest.error(self.no_such_column(name)))
    }

    /// The column that the configuration names.
    pub(super) fn configured_column(&self, name: &Name) -> Result<ColumnId> {
        let missing = || name.place.error(self.no_such_column(name.last()));
        self.column_named(name.last()).ok_or_else(missing)
    }

    /// A column that the configuration lists under `setting`, to be erased while its row stays.
    pub(super) fn erasable_column(&self, name: &Name, setting: &str) -> Result<ColumnId> {
        let id = self.configured_column(name)?;
        let column = &self.columns[id];
        let shown = &column.display;
        let why = match &column.action {
            _ if column.derived.is_some() => {
                "is derived; list its inputs, and it is rebuilt".to_owned()
            }
            Action::Null | Action::Replace(_) => return Ok(id),
            Action::Keep | Action::DeleteRow => {
                "has an `erase` action that leaves no such choice; remove one of the two".to_owned()
            }
            Action::Fixed(_) => match column.why_unwritable() {
                Some(why) => format!("{why}; take it off the list"),
                None => format!("is NOT NULL; add columns.{shown}.erase = {{ replace = \"...\" }}"),
            },
        };
        Err(name.place.error(format!("{}.{shown} is under `{setting}`, but {why}", self.display)))
    }

    fn no_such_column(&self, name: &str) -> String {
        let known = self.columns.iter().map(|column| column.display.as_str());
        format!("{} has no column {name}{}", self.display, suggestion(name, known))
    }

    pub fn key(&self) -> &[KeyPart] {
        &self.address[..self.key_length]
    }

    /// Its rows are known only by their physical place.
    pub fn is_keyless(&self) -> bool {
        self.key().iter().any(|part| self.column_named(&part.name).is_none())
    }

    pub fn is_in_key(&self, column: &Column) -> bool {
        self.key().iter().any(|part| part.name == column.name)
    }

    pub fn locator_parts(&self) -> Vec<KeyPart> {
        self.locator.iter().map(|place| self.address[*place].clone()).collect()
    }

    pub fn locator_columns(&self) -> impl Iterator<Item = ColumnId> {
        self.locator.iter().filter_map(|place| self.column_named(&self.address[*place].name))
    }

    pub fn is_located_by_key(&self) -> bool {
        self.locator.iter().copied().eq(0..self.key_length)
    }

    pub fn split_address(&self, mut parts: Vec<String>) -> Address {
        let locator: Option<Key> = (!self.is_located_by_key())
            .then(|| self.locator.iter().map(|place| parts[*place].clone()).collect());
        parts.truncate(self.key_length);
        let key: Key = parts.into();
        let locator = locator.unwrap_or_else(|| key.clone());
        Address { key, locator }
    }
}
