//! The configuration held against the database's catalog: the [`Model`] that all else works from.
//!
//! Compiling never stops at a mistake. Each becomes a problem and marks what it affects as
//! broken, so that `check` can list them all and a running daemon can block only those requests.

mod compile;
pub mod coverage;
#[cfg(feature = "kafka")]
pub mod debezium;
pub mod effects;
pub mod likeness;
mod links;
mod lookups;
pub mod personal;
mod problems;
mod publications;
mod read;
mod references;
mod refs;
mod rule;
mod select;
mod settings;
mod table;
mod views;
mod words;

use std::sync::Arc;

pub use compile::RULES_IN_FLIGHT;
pub use read::{ForeignKey, OnDelete, foreign_keys, outlines, still_exists, tables as read_tables};
pub use references::{Effect, Join, Reference, Unlink};
pub use refs::{ColumnRef, LocationRef, RowRef};
pub use rule::{Absent, Rule, RuleCell};
pub use select::{Arrays, Select, place_of};
pub use table::{
    Action, Address, Column, Exposure, Key, KeyPart, Partition, Table, Trigger, WrittenAt,
};
use tokio::sync::{Mutex, watch};
use tokio_postgres::Client;
pub use views::View;
pub use words::{has_call, names_in, words};

use crate::config::Config;
use crate::error::{Error, Kind, Result, suggestion};
use crate::ids::{Attribute, List, Oid, ReferenceId, RuleId, TableId, ViewId};

#[derive(Debug, Default, PartialEq)]
pub struct Model {
    /// Counts the models that this process has compiled, from 1.
    pub generation: u64,
    /// The tables that are named, and those that deleting their rows can reach.
    pub tables: List<TableId, Table>,
    pub rules: List<RuleId, Rule>,
    pub references: List<ReferenceId, Reference>,
    /// Inner views first.
    pub views: List<ViewId, View>,
    pub problems: Vec<Error>,
    /// Any of the database's tables, so a new one shows only when the model is next compiled.
    pub uncovered: Vec<coverage::Uncovered>,
    /// The names in `[views]`, whether or not they exist.
    view_names: Vec<String>,
    /// Identifies the rules and actions in force, for receipts.
    pub digest: String,
    /// Changes with any DDL on `tables` or on those views.
    shape: String,
    /// The same, leaving out partitions and views.
    own_shape: String,
}

impl Model {
    /// Compiles `config`. `previous` says what a rule that no longer compiles used to cover.
    pub async fn compile(client: &Client, config: &Config, previous: &Self) -> Result<Self> {
        // The shape is read first, so that DDL during the compilation shows as a change.
        let mut oids = previous.oids();
        let view_names: Vec<String> = config.views.iter().map(|view| view.name.sql()).collect();
        loop {
            let shape = read::shape(client, &oids, &view_names).await?;
            let own_shape = client.query_one(read::OWN_SHAPE, &[&oids]).await?.get(0);
            let model = compile::compile(client, config, previous).await?;
            if model.oids() == oids {
                return Ok(Self {
                    digest: model.work_out_digest(),
                    uncovered: coverage::find(client, config, &model).await?,
                    view_names,
                    shape,
                    own_shape,
                    generation: previous.generation,
                    ..model
                });
            }
            oids = model.oids();
        }
    }

    /// In half the time, for a look that will not ask whether the tables have changed since.
    pub async fn compile_once(client: &Client, config: &Config) -> Result<Self> {
        let model = compile::compile(client, config, &Self::default()).await?;
        Ok(Self { uncovered: coverage::find(client, config, &model).await?, ..model })
    }

    fn oids(&self) -> Vec<Oid> {
        self.tables.iter().map(|table| table.oid).collect()
    }

    /// Whether the tables are still as they were when this was compiled.
    pub async fn is_current(&self, client: &deadpool_postgres::ClientWrapper) -> Result<bool> {
        let statement = client.prepare_cached(read::SHAPE).await?;
        let shape = client.query_one(&statement, &[&self.oids(), &self.view_names]).await?;
        Ok(shape.get::<_, &str>(0) == self.shape)
    }

    /// Whether rows still have the columns that they had. It takes no longer for many partitions.
    pub async fn has_current_columns(
        &self,
        client: &deadpool_postgres::ClientWrapper,
    ) -> Result<bool> {
        let statement = client.prepare_cached(read::OWN_SHAPE).await?;
        Ok(client.query_one(&statement, &[&self.oids()]).await?.get::<_, &str>(0) == self.own_shape)
    }

    /// All problems as one error.
    pub fn require_sound(&self) -> Result<()> {
        let lines: Vec<&str> =
            self.problems.iter().map(|problem| problem.message.as_str()).collect();
        if lines.is_empty() { Ok(()) } else { Err(Kind::Config.error(lines.join("\n"))) }
    }

    pub fn shortfalls(&self) -> Vec<String> {
        self.tables.iter().filter_map(|table| table.shortfall.clone()).collect()
    }

    pub fn table_by_oid(&self, oid: Oid) -> Option<TableId> {
        self.tables.position(|table| table.oid == oid)
    }

    pub fn column_of(&self, attribute: Attribute) -> Option<ColumnRef> {
        let table = self.table_by_oid(attribute.table)?;
        Some(ColumnRef { table, column: self.tables[table].column_numbered(attribute.column)? })
    }

    pub fn column(&self, column: ColumnRef) -> &Column {
        &self.tables[column.table].columns[column.column]
    }

    fn column_mut(&mut self, column: ColumnRef) -> &mut Column {
        &mut self.tables[column.table].columns[column.column]
    }

    /// `schema.table.column`, for messages.
    pub fn display(&self, column: ColumnRef) -> String {
        format!("{}.{}", self.tables[column.table].display, self.column(column).display)
    }

    /// The references through which other rows can point at this table's.
    pub fn references_to(&self, parent: TableId) -> impl Iterator<Item = ReferenceId> {
        self.references.keys().filter(move |id| self.references[*id].parent == parent)
    }

    /// A table, and every table in which its rows can own rows, however indirectly.
    pub fn with_owned_tables(&self, table: TableId) -> Vec<TableId> {
        let mut tables = vec![table];
        let mut next = 0;
        while let Some(&parent) = tables.get(next) {
            for reference in self.references_to(parent).map(|id| &self.references[id]) {
                if reference.is_ownership() && !tables.contains(&reference.child) {
                    tables.push(reference.child);
                }
            }
            next += 1;
        }
        tables
    }

    /// The references through which this table's rows are owned.
    pub fn owners_of(&self, child: TableId) -> impl Iterator<Item = ReferenceId> {
        let is_owner = move |id: &ReferenceId| {
            self.references[*id].child == child && self.references[*id].is_ownership()
        };
        self.references.keys().filter(is_owner)
    }

    /// Whether deleting one of its rows can concern nothing but that row.
    pub fn stands_alone(&self, id: TableId) -> bool {
        let table = &self.tables[id];
        let is_plain = |column: &Column| {
            let is_tied =
                column.in_rule || !column.exposures.is_empty() || column.derived.is_some();
            !is_tied && column.broken.is_none() && column.action != Action::Keep
        };
        table.followed
            && table.broken.is_none()
            && !table.is_scrubbed
            && !table.may_be_kept
            && table.facts.triggers.is_empty()
            && table.columns.iter().all(is_plain)
            && !self.needs_old_rows(table)
            && self.references_to(id).next().is_none()
            && self.owners_of(id).all(|owner| self.references[owner].effect != Effect::Shares)
    }

    /// Whether a rule or an `on` can need its old rows. A table without a key cannot be shadowed.
    pub fn needs_old_rows(&self, table: &Table) -> bool {
        let conditions = self.references.iter().filter(|reference| reference.is_conditional());
        let mut reads =
            self.rules.iter().map(|rule| &rule.reads).chain(conditions.map(|it| &it.reads));
        !table.is_keyless() && reads.any(|tables| tables.contains(&table.oid))
    }

    /// A redaction cannot be carried as keys and stamps, and neither can a row that has no key.
    pub fn needs_gone_values(&self) -> bool {
        let finds_keyless_rows =
            |it: &Reference| it.is_conditional() && self.tables[it.child].is_keyless();
        self.rules.iter().any(|rule| rule.redact.is_some())
            || self.references.iter().any(finds_keyless_rows)
    }

    /// Whether a row can come to refer to a deleted one without the log showing it.
    pub fn has_unseen_referrers(&self) -> bool {
        self.references.iter().any(|it| !it.is_enforced && !self.tables[it.child].followed)
    }

    pub fn is_followed(&self, oid: Oid) -> bool {
        self.followed().any(|table| table.oid == oid)
    }

    /// The tables whose changes are followed.
    pub fn followed(&self) -> impl Iterator<Item = &Table> {
        self.tables.iter().filter(|table| table.followed)
    }

    /// The table that `name` means in SQL, of those that `counts`.
    fn table_called(&self, name: &str, counts: impl Fn(&Table) -> bool) -> Option<TableId> {
        let parts = p2e2_postgres::sql::parse_name(name).unwrap_or_default();
        let is_meant = |table: &Table| match &parts[..] {
            [schema, name] => table.schema == *schema && table.name == *name,
            [name] => table.name == *name,
            _ => false,
        };
        let all = self.tables.iter_enumerated();
        let mut found = Vec::from_iter(all.filter(|(_, table)| counts(table) && is_meant(table)));
        if found.len() > 1 {
            found.retain(|(_, table)| table.visible);
        }
        found.first().map(|(id, _)| *id)
    }

    /// As records spell it. One that is no longer known is taken to be in `public`, unless it says.
    pub fn full_name(&self, name: &str) -> String {
        match self.table_called(name, |_| true) {
            Some(id) => self.tables[id].display.clone(),
            None if name.contains('.') => name.to_owned(),
            None => format!("public.{name}"),
        }
    }

    /// Fails unless a table or view has this [full name](Self::full_name).
    pub fn require_known(&self, full_name: &str) -> Result<()> {
        let is_known = self.tables.iter().any(|table| table.display == full_name)
            || self.views.iter().any(|view| view.display == full_name);
        if is_known { Ok(()) } else { self.find_table(full_name).map(drop) }
    }

    /// The configured table that `name` means in SQL.
    pub fn find_table(&self, name: &str) -> Result<TableId> {
        self.table_called(name, |table| table.named).ok_or_else(|| {
            let named = self.tables.iter().filter(|table| table.named);
            let known = named.flat_map(|table| [table.short_display(), table.display.as_str()]);
            Kind::BadRequest.error(format!(
                "table {name} is not in the configuration, where a rule or a [tables] section must name it{}",
                suggestion(name, known)
            ))
        })
    }

    fn work_out_digest(&self) -> String {
        let mut facts = Vec::new();
        for rule in &self.rules {
            let cells: Vec<&str> = rule.declared_cells().map(|cell| cell.value.as_str()).collect();
            facts.push(serde_json::json!([rule.name, cells, rule.body()]));
            if rule.is_copy {
                facts.push(serde_json::json!(["copy", rule.redact]));
            }
        }
        for reference in
            self.references.iter().filter(|reference| reference.effect != Effect::Forbids)
        {
            let tables =
                [reference.parent, reference.child].map(|table| &self.tables[table].display);
            facts.push(serde_json::json!([
                tables,
                reference.join(self).condition,
                reference.effect
            ]));
        }
        for table in self.tables.iter().filter(|table| table.named) {
            facts.push(serde_json::json!([table.scrub, table.keep_until]));
            for column in &table.columns {
                facts.push(serde_json::json!([
                    table.display,
                    table.is_scrubbed,
                    column.name,
                    column.cost,
                    column.action,
                    column.derived
                ]));
            }
        }
        crate::digest::sha256(&[&serde_json::json!(facts).to_string()])
    }
}

/// The newest model, shared by the daemon's tasks.
pub struct Catalog {
    config: watch::Sender<Arc<Config>>,
    current: watch::Sender<Arc<Model>>,
    compiling: Mutex<()>,
}

impl Catalog {
    pub fn new(config: Arc<Config>) -> Self {
        let config = watch::Sender::new(config);
        Self { config, current: watch::Sender::default(), compiling: Mutex::new(()) }
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.borrow().clone()
    }

    /// Goes by `config` from now on, unless it brings new problems or `vet` refuses its model.
    pub async fn adopt(
        &self,
        client: &Client,
        config: Arc<Config>,
        vet: impl AsyncFnOnce(&Model) -> Result<()>,
    ) -> Result<Arc<Model>> {
        let _alone = self.compiling.lock().await;
        let previous = self.model();
        let model = Model::compile(client, &config, &previous).await?;

        // A rule that a migration has broken must not keep a token from being withdrawn.
        let without_place =
            |problem: &Error| problem.message.split_once(": ").map(|(_, what)| what.to_owned());
        let known = Vec::from_iter(previous.problems.iter().map(without_place));
        if model.problems.iter().any(|problem| !known.contains(&without_place(problem))) {
            model.require_sound()?;
        }
        vet(&model).await?;
        self.config.send_replace(config);
        Ok(self.announce(model))
    }

    fn announce(&self, mut model: Model) -> Arc<Model> {
        let previous = self.model();
        if model != *previous || model.generation == 0 {
            let is_new =
                |problem: &&Error| previous.generation > 0 && !previous.problems.contains(problem);
            for problem in model.problems.iter().filter(is_new) {
                tracing::error!("{problem}");
            }
            model.generation += 1;
            self.current.send_replace(Arc::new(model));
        }
        self.model()
    }

    pub fn model(&self) -> Arc<Model> {
        self.current.borrow().clone()
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<Model>> {
        self.current.subscribe()
    }

    /// Compiles again, and announces the model if it differs.
    pub async fn recompile(&self, client: &Client) -> Result<Arc<Model>> {
        let _alone = self.compiling.lock().await;
        Ok(self.announce(Model::compile(client, &self.config(), &self.model()).await?))
    }

    /// The model, compiled again first if a table has changed.
    pub async fn refresh(&self, client: &deadpool_postgres::ClientWrapper) -> Result<Arc<Model>> {
        let model = self.model();
        if model.is_current(client).await? { Ok(model) } else { self.recompile(client).await }
    }
}
