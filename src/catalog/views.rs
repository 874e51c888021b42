//! Materialized views, and the columns that they are built on.

use tokio_postgres::Client;

use super::compile::Problems;
use super::{Model, read};
use crate::config::ViewConfig;
use crate::error::Result;
use crate::time::Period;

#[derive(Debug, PartialEq)]
pub struct View {
    pub oid: u32,
    /// Qualified and quoted, so fit for SQL too.
    pub display: String,
    section: String,
    pub every: Option<Period>,
    /// It has a unique index, so it can be refreshed without blocking its readers.
    pub concurrent: bool,
    /// Tables that it reads, each with a column, or with none where it may read them all.
    inputs: Vec<(usize, Option<usize>)>,
    /// Tables whose rows it reads at all.
    tables: Vec<usize>,
    /// Materialized views that it reads.
    pub inner: Vec<u32>,
}

impl View {
    /// Whether erasing `column` of `table`, or with `None` a whole row, changes its input.
    pub fn reads(&self, table: usize, column: Option<usize>) -> bool {
        match column {
            None => self.tables.contains(&table),
            Some(_) => {
                self.inputs.contains(&(table, column)) || self.inputs.contains(&(table, None))
            }
        }
    }
}

const FACTS: &str = "
    SELECT format('%I.%I', nspname, relname), relkind = 'm',
           pg_has_role(relowner, 'USAGE') OR CASE WHEN current_setting('server_version_num')::int >= 170000
                                                  THEN has_table_privilege(c.oid, 'MAINTAIN') ELSE false END,
           EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisunique AND indisvalid
                                          AND indpred IS NULL AND indexprs IS NULL)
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
    SELECT DISTINCT coalesce(pg_partition_root(relation), relation)::oid, attname::text, whole_rows,
           CASE WHEN relkind = 'm' THEN relation::regclass::text END
    FROM input JOIN pg_class c ON c.oid = relation
    LEFT JOIN pg_attribute ON (attrelid, attnum) = (relation, number)
    WHERE relation <> $1 ORDER BY 1, 2, 3";

pub(super) async fn compile(
    client: &Client,
    model: &Model,
    previous: &Model,
    configs: &[ViewConfig],
    problems: &mut Problems,
) -> Result<Vec<View>> {
    let mut declared = Vec::new();
    for config in configs {
        // A renamed view still holds its data, so it is still refreshed.
        let former = previous.views.iter().find(|former| former.section == config.name.sql());
        let found = problems.note(read::relation(client, &config.name).await)?;
        declared.extend(found.ok().or(former.map(|former| former.oid)).map(|oid| (oid, config)));
    }
    let mut views = Vec::new();
    for (oid, config) in &declared {
        let Some(facts) = client.query_opt(FACTS, &[oid]).await? else { continue };
        let mut view = View {
            oid: *oid,
            display: facts.get(0),
            section: config.name.sql(),
            every: config.every,
            concurrent: facts.get(3),
            inputs: Vec::new(),
            tables: Vec::new(),
            inner: Vec::new(),
        };
        let mut refuse =
            |why: String| problems.note::<()>(Err(config.name.place.error(why))).map(drop);
        if !facts.get::<_, bool>(1) {
            refuse(format!(
                "{} is not a materialized view; a plain view stores nothing, so leave it out",
                view.display
            ))?;
            continue;
        } else if !facts.get::<_, bool>(2) {
            refuse(format!(
                "this role may not refresh {}; make it a member of the view's owner",
                view.display
            ))?;
        }
        for input in client.query(INPUTS, &[oid]).await? {
            let source: u32 = input.get(0);
            if let Some(inner) =
                input.get::<_, Option<&str>>(3).filter(|_| !view.inner.contains(&source))
            {
                view.inner.push(source);
                if declared.iter().all(|(oid, _)| *oid != source) {
                    refuse(format!(
                        "{} is built on {inner}, which would stay stale; add [views.{inner}]",
                        view.display
                    ))?;
                }
            }
            let Some(table) = model.table_by_oid(source) else { continue };
            let column = input
                .get::<_, Option<&str>>(1)
                .and_then(|name| model.tables[table].column_named(name));
            view.tables.push(table);
            view.inputs.extend(if input.get(2) {
                Some((table, None))
            } else {
                column.map(|_| (table, column))
            });
        }
        views.push(view);
    }
    views.sort_by_key(|view| view.inner.len());
    Ok(views)
}
