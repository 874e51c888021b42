//! Materialized views, and the columns that they are built on.

use tokio_postgres::Client;

use super::problems::Problems;
use super::{ColumnRef, Model, read};
use crate::config::ViewConfig;
use crate::error::Result;
use crate::ids::{ColumnId, List, Oid, TableId, ViewId};
use crate::time::Period;

#[derive(Debug, PartialEq)]
pub struct View {
    pub oid: Oid,
    /// Qualified and quoted, so fit for SQL too.
    pub display: String,
    section: String,
    pub every: Option<Period>,
    /// It has a unique index, so it can be refreshed without blocking its readers.
    pub concurrent: bool,
    /// All that it is built on, within the model or not.
    pub relations: Vec<Oid>,
    /// Tables whose rows it reads at all.
    tables: Vec<TableId>,
    /// Those of them of which it may read every column.
    whole_tables: Vec<TableId>,
    columns: Vec<ColumnRef>,
    /// Materialized views that it reads.
    pub inner: Vec<Oid>,
}

impl View {
    /// Whether erasing `column` of `table`, or with `None` a whole row, changes its input.
    pub fn reads(&self, table: TableId, column: Option<ColumnId>) -> bool {
        let Some(column) = column else { return self.tables.contains(&table) };
        self.whole_tables.contains(&table) || self.columns.contains(&ColumnRef { table, column })
    }
}

/// A `[views]` section, and the relation that it is about.
struct Declared<'a> {
    oid: Oid,
    config: &'a ViewConfig,
}

const FACTS: &str = "
    SELECT format('%I.%I', nspname, relname) AS display, relkind = 'm' AS is_materialized,
           pg_has_role(relowner, 'USAGE') OR CASE WHEN current_setting('server_version_num')::int >= 170000
                                                  THEN has_table_privilege(c.oid, 'MAINTAIN') IS TRUE ELSE false END AS may_refresh,
           EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisunique AND indisvalid
                                          AND indpred IS NULL AND indexprs IS NULL) AS has_unique_index
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = $1";

/// A whole-row reference has no entry in pg_depend, so it is looked for in the stored query.
const INPUTS: &str = "
    WITH RECURSIVE input(relation, number, whole_rows) AS (
        SELECT $1::oid, 0, false
        UNION
        SELECT refobjid, refobjsubid, ev_action::text LIKE '%:varattno 0 %'
        FROM input JOIN pg_rewrite r ON ev_class = relation AND ev_type = '1'
        JOIN pg_depend ON (classid, objid, refclassid) = ('pg_rewrite'::regclass, r.oid, 'pg_class'::regclass)
    )
    SELECT DISTINCT coalesce(pg_partition_root(relation), relation)::oid AS relation, attname::text, whole_rows,
           CASE WHEN relkind = 'm' THEN relation::regclass::text END AS inner_view
    FROM input JOIN pg_class c ON c.oid = relation
    LEFT JOIN pg_attribute ON (attrelid, attnum) = (relation, number)
    WHERE relation <> $1 ORDER BY 1, 2, 3";

/// The catalog does not show what a function reads. An immutable one has promised to read nothing.
const CALLS_FUNCTION: &str = "
    WITH RECURSIVE input(class, object) AS (
        SELECT 'pg_class'::regclass::oid, $1::oid
        UNION
        SELECT refclassid, refobjid FROM input
        JOIN pg_rewrite r ON (class, object, ev_type) = ('pg_class'::regclass, ev_class, '1')
        JOIN pg_depend ON (classid, objid) = ('pg_rewrite'::regclass, r.oid)
    )
    SELECT EXISTS (SELECT FROM input JOIN pg_proc f ON (class, object) = ('pg_proc'::regclass, f.oid)
                   WHERE provolatile <> 'i')";

pub(super) async fn compile(
    client: &Client,
    model: &Model,
    previous: &Model,
    configs: &[ViewConfig],
    problems: &mut Problems,
) -> Result<List<ViewId, View>> {
    let mut declared = Vec::new();
    for config in configs {
        let mut oids: Vec<Oid> =
            problems.note(read::relation(client, &config.name).await)?.into_iter().collect();
        // A renamed view still holds its data, so it is still refreshed, even if another has
        // taken its name.
        let former = previous.views.iter().filter(|former| former.section == config.name.sql());
        oids.extend(former.map(|former| former.oid));
        for oid in oids {
            if declared.iter().all(|known: &Declared| known.oid != oid) {
                declared.push(Declared { oid, config });
            }
        }
    }
    let mut views = List::new();
    for Declared { oid, config } in &declared {
        let Some(facts) = client.query_opt(FACTS, &[oid]).await? else { continue };
        let name: &str = facts.get("display");
        let mut refuse = |why: String| problems.add(config.name.place.error(why));
        if !facts.get::<_, bool>("is_materialized") {
            refuse(format!(
                "{name} is not a materialized view; a plain view stores nothing, so leave it out"
            ));
            continue;
        }
        if !facts.get::<_, bool>("may_refresh") {
            refuse(format!(
                "this role may not refresh {name}; make it a member of the view's owner"
            ));
        }
        let mut view = View {
            oid: *oid,
            display: name.to_owned(),
            section: config.name.sql(),
            every: config.every,
            concurrent: facts.get("has_unique_index"),
            relations: Vec::new(),
            tables: Vec::new(),
            whole_tables: Vec::new(),
            columns: Vec::new(),
            inner: Vec::new(),
        };
        for input in client.query(INPUTS, &[oid]).await? {
            let relation: Oid = input.get("relation");
            view.relations.push(relation);
            if let Some(inner) = input.get::<_, Option<&str>>("inner_view")
                && !view.inner.contains(&relation)
            {
                view.inner.push(relation);
                if declared.iter().all(|other| other.oid != relation) {
                    refuse(format!(
                        "{name} is built on {inner}, which would stay stale; add [views.{inner}]"
                    ));
                }
            }
            let Some(table) = model.table_by_oid(relation) else { continue };
            view.tables.push(table);
            if input.get("whole_rows") {
                view.whole_tables.push(table);
            } else if let Some(column) = input.get("attname")
                && let Some(column) = model.tables[table].column_named(column)
            {
                view.columns.push(ColumnRef { table, column });
            }
        }
        if client.query_one(CALLS_FUNCTION, &[oid]).await?.get(0) {
            view.tables = model.tables.keys().collect();
            view.whole_tables = view.tables.clone();
        }
        views.push(view);
    }
    views.sort_by_key(|view| view.inner.len());
    Ok(views)
}
