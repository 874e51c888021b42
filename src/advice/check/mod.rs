//! Holds a configuration against its database, and changes nothing.

mod first_start;
mod published;
mod purge;
mod report;
#[cfg(feature = "kafka")]
mod topics;
mod triggers;
mod undirected;

use deadpool_postgres::ClientWrapper;
use foldhash::HashSet;
use indicatif::ProgressBar;
pub use report::{Report, Topic};
use tokio_postgres::Client;

use super::indexes::{self, MissingIndex};
use crate::catalog::personal::looks_personal;
use crate::catalog::{Action, Column, Effect, Model, Table, coverage, outlines};
use crate::config::{Config, Role};
use crate::error::Result;
use crate::follow::server::ServerState;
use crate::ids::{Oid, TableId};
use crate::ledger::encoding::Encoding;

pub struct Checked {
    pub report: Report,
    /// What the configuration compiled to.
    pub model: Model,
}

/// How many times `check` moves the bar, besides once for each rule.
const STAGES: u64 = 6;

/// With `is_complete`, the report shortens nothing.
pub async fn check(
    client: &ClientWrapper,
    config: &Config,
    is_complete: bool,
    bar: &ProgressBar,
) -> Result<Checked> {
    let begin = |stage: &'static str| {
        bar.inc(1);
        bar.set_message(stage);
    };
    let server = ServerState::read(client).await?;
    let mut report = Report::new(is_complete);
    report.errors.extend(server.obstacles(config).iter().map(ToString::to_string));
    bar.set_length(STAGES + config.rules.len() as u64);
    let model = report.compile(client, config, bar).await?;
    report.errors.extend(model.shortfalls());

    begin("looking at the server");
    #[cfg(feature = "kafka")]
    if let Some(kafka) = &config.kafka {
        report.topics(kafka, &model).await;
    }
    if !server.is_standby {
        report.first_start(client, config, &model, &server).await?;
    }
    report.encoding(server.encoding);
    report.access(config);

    begin("looking at the tables");
    for table in &model.tables {
        if table.named {
            report.named_table(table);
        } else {
            report.referencing_table(table);
        }
    }
    report.published_tables(client, &model).await?;
    report.cascades(&model);
    report.scrubs(&model);
    report.blocking_refreshes(&model);
    report.uncovered_views(client, &model).await?;
    report.purges(client, config, &model).await?;
    let tables = outlines(client).await?;
    let ignored = coverage::ignored_tables(config, &tables);
    report.personal_columns(&model, &tables, &ignored);
    report.stale_ignores(config, &tables);

    begin("reading the triggers");
    report.triggers(client, &model, &ignored).await?;

    begin("sampling the rules");
    report.undirected_rules(client, &model).await?;

    begin("looking for missing indexes");
    for MissingIndex { cure, needed_by } in indexes::missing(client, &model, bar).await? {
        let finding = format!("no usable index for {}: {cure}", report.listed(&needed_by));
        report.add(Topic::Indexes, finding);
    }
    Ok(Checked { report, model })
}

/// Only what a user's CI asks, which needs no server that is set up for replication.
pub async fn check_coverage(
    client: &ClientWrapper,
    config: &Config,
    is_complete: bool,
    bar: &ProgressBar,
) -> Result<Checked> {
    let mut report = Report::new(is_complete);
    let model = report.compile(client, config, bar).await?;
    Ok(Checked { report, model })
}

/// The names of the columns that are `wanted`, if any are.
fn list_columns(table: &Table, wanted: impl Fn(&Column) -> bool) -> Option<String> {
    let columns = table.columns.iter().filter(|column| wanted(column));
    let names: Vec<&str> = columns.map(|column| column.display.as_str()).collect();
    if names.is_empty() { None } else { Some(names.join(", ")) }
}

/// The tables that own, however indirectly, another one whose rows are scrubbed or kept.
fn owners_of_staying_rows(model: &Model) -> HashSet<TableId> {
    let stays =
        |id: &TableId| model.tables[*id].is_scrubbed || model.tables[*id].keep_until.is_some();
    let mut unvisited: Vec<TableId> = model.tables.keys().filter(stays).collect();
    let mut owners = HashSet::default();
    while let Some(table) = unvisited.pop() {
        for owner in model.owners_of(table).map(|id| model.references[id].parent) {
            if owner != table && owners.insert(owner) {
                unvisited.push(owner);
            }
        }
    }
    owners
}

impl Report {
    async fn compile(
        &mut self,
        client: &Client,
        config: &Config,
        bar: &ProgressBar,
    ) -> Result<Model> {
        bar.set_message("holding the configuration against the catalog");
        let model = Model::compile_once(client, config).await?;
        self.errors.extend(model.problems.iter().map(ToString::to_string));
        for table in &model.uncovered {
            self.add_uncovered(table);
        }
        Ok(model)
    }

    /// One that the configuration does not name, and that deleting from another must look at.
    fn referencing_table(&mut self, table: &Table) {
        let name = &table.display;
        let effect = "which blocks deleting the rows that it references";
        if table.facts.hides_rows {
            self.errors.push(format!("row security hides rows of {name}, {effect}"));
        } else if !table.facts.may_select {
            self.add(Topic::Privileges, format!("this role may not read {name}, {effect}"));
        }
    }

    fn named_table(&mut self, table: &Table) {
        let name = &table.display;
        if table.facts.may_select && !table.facts.may_delete {
            self.add(Topic::Privileges, format!(
                "this role may not delete from {name}, so erasing its rows is blocked; run GRANT DELETE ON {name} TO the role"
            ));
        }

        let is_personal_key = |column: &Column| column.is_key && looks_personal(column);
        if let Some(list) = list_columns(table, is_personal_key) {
            self.add(Topic::PersonalKeys, format!(
                "the key of {name} looks personal ({list}), and keys are stored in the index, requests, events and receipts; use a surrogate key"
            ));
        }

        let would_collide = |column: &Column| {
            let is_constant =
                matches!(&column.action, Action::Replace(text) if !text.contains("{key}"));
            is_constant && table.facts.unique_keys.iter().any(|key| key.contains(&column.name))
        };
        if let Some(list) = list_columns(table, would_collide) {
            self.add(Topic::Replacements, format!(
                "{name} has a unique index on {list}, which will refuse a second erasure; put {{key}} in the replacement"
            ));
        }

        let is_never_rebuilt =
            |column: &Column| column.derived.is_some() && !column.is_generated() && !column.in_rule;
        if let Some(list) = list_columns(table, is_never_rebuilt) {
            self.add(
                Topic::NeverRebuilt,
                format!("no rule has {list} of {name} as its head, so no erasure rebuilds it"),
            );
        }

        let is_kept = |column: &Column| {
            matches!(column.action, Action::Fixed(_)) && !column.is_key && column.derived.is_none()
        };
        if let Some(list) = list_columns(table, is_kept) {
            self.add(Topic::KeptColumns, format!(
                "{name}: these count as kept and go only with their row, being NOT NULL without an `erase` action, or referenced: {list}"
            ));
        }
    }

    fn access(&mut self, config: &Config) {
        let tokens = &config.http.tokens;
        self.errors
            .extend(tokens.iter().filter_map(|it| Some(it.token.as_ref().err()?.to_string())));
        let may_approve = |role: &Role| matches!(role, Role::Approve | Role::Admin);
        if config.erasure.approve_above.is_some()
            && !tokens.iter().any(|it| it.roles.iter().any(may_approve))
        {
            self.add(Topic::Other, "approve_above is set, and nobody may approve their own request; add [[http.tokens]] with the role approve".into());
        }
    }

    fn encoding(&mut self, encoding: Encoding) {
        let warning = match encoding {
            Encoding::Utf8 | Encoding::Latin1 => return,
            Encoding::SqlAscii => {
                "the database's encoding is SQL_ASCII, which allows bytes that are not UTF-8; a row with such bytes in its key can be neither named nor expired"
            }
            Encoding::Other => {
                "the database's encoding may allow bytes that have no Unicode character, which fail a request that must read them; in an encoding such as EUC_JP, one in a followed table stops the stream"
            }
        };
        self.add(Topic::Stream, warning.into());
    }

    fn cascades(&mut self, model: &Model) {
        for reference in &model.references {
            let parent = &model.tables[reference.parent];
            let child = &model.tables[reference.child];
            let reaches_child = parent.enforce && reference.effect != Effect::Forbids;
            let loses_cells = matches!(&reference.effect, Effect::Unlinks(unlink) if !unlink.erase.is_empty() && reference.is_enforced);
            let is_unprotected = !child.enforce
                && (child.columns.iter().any(|column| column.in_rule)
                    || loses_cells && child.followed);
            if reaches_child && is_unprotected {
                self.add(Topic::Cascades, format!(
                    "the application's deletes from {} reach {} through {}, where they are not protected; set on_app_erase = \"enforce\" there too",
                    parent.display, child.display, reference.name
                ));
            }
        }
    }

    /// Rows stay if their table says so, or if they own one that stays.
    fn scrubs(&mut self, model: &Model) {
        let owners = owners_of_staying_rows(model);
        for (id, table) in model.tables.iter_enumerated().filter(|(_, table)| table.scrub.is_none())
        {
            let goes = |column: &Column| column.derived.is_none() && !column.survives_plain_scrub();
            if table.named
                && (table.is_scrubbed || owners.contains(&id))
                && let Some(list) = list_columns(table, goes)
            {
                self.add(Topic::Scrubs, format!(
                    "{} has no `scrub` list, so a row that stays loses all of these: {list}; list those that should go, so that a ban stays a ban",
                    table.display
                ));
            }
        }
    }

    fn blocking_refreshes(&mut self, model: &Model) {
        for view in model.views.iter().filter(|view| !view.concurrent) {
            self.add(
                Topic::Refreshes,
                format!(
                    "{} has no unique index, so each refresh blocks its readers; create one",
                    view.display
                ),
            );
        }
    }

    fn personal_columns(&mut self, model: &Model, tables: &[Table], ignored: &HashSet<Oid>) {
        let configured = model.tables.iter().filter(|table| table.named || table.section.is_some());
        let mut known: HashSet<Oid> = configured.map(|table| table.oid).collect();
        known.extend(ignored);
        for table in tables.iter().filter(|table| !known.contains(&table.oid)) {
            if let Some(list) = list_columns(table, looks_personal) {
                self.add(Topic::PersonalColumns, format!(
                    "{} has columns that look personal ({list}), and no rule or [tables] section covers it",
                    table.display
                ));
            }
        }
    }

    /// No error, since dropping a table that p2e2 ignores must not keep the daemon from starting.
    fn stale_ignores(&mut self, config: &Config, tables: &[Table]) {
        for name in &config.ignored {
            if coverage::table_called(name, tables).is_none() {
                let finding =
                    name.place.error(format!("{name} has `ignore`, but there is no such table"));
                self.add(Topic::Other, finding.message);
            }
        }
    }

    async fn uncovered_views(&mut self, client: &Client, model: &Model) -> Result<()> {
        let built_on = "SELECT DISTINCT ev_class AS view, ev_class::regclass::text AS name
                        FROM pg_depend JOIN pg_rewrite r ON (classid, objid) = ('pg_rewrite'::regclass, r.oid)
                        JOIN pg_class c ON c.oid = ev_class WHERE relkind = 'm' AND refobjid = ANY($1) ORDER BY 2";
        let named: Vec<Oid> =
            model.tables.iter().filter(|table| table.named).map(|table| table.oid).collect();
        for row in client.query(built_on, &[&named]).await? {
            let oid: Oid = row.get("view");
            let name: &str = row.get("name");
            if model.views.iter().all(|view| view.oid != oid) {
                self.add(
                    Topic::Views,
                    format!(
                        "the materialized view {name} would keep erased values; add [views.{name}]"
                    ),
                );
            }
        }
        Ok(())
    }
}
