//! Makes queries see rows as they were before the application removed them.
//!
//! A common table expression with the table's own name takes its place: the stored rows, less
//! those that changed, plus the old rows from the log, bound as parameters. Nothing is written.

use std::collections::BTreeMap;

use p2e2_postgres::sql::ident;

use crate::catalog::{Key, Model, Table, words};
use crate::index::RowRecord;

/// No `Debug`: it holds values.
#[derive(Default)]
pub struct Shadow {
    pub ghosts: BTreeMap<usize, BTreeMap<Key, Ghost>>,
}

/// A row as it was.
pub struct Ghost {
    /// By column.
    pub values: Vec<Option<String>>,
    pub record: Option<RowRecord>,
    pub is_deleted: bool,
    pub nulled: Vec<usize>,
}

impl Shadow {
    pub fn ghost(&self, table: usize, key: &Key) -> Option<&Ghost> {
        self.ghosts.get(&table)?.get(key)
    }

    /// Rewrites `sql`, and adds the parameters that the new text needs.
    pub(super) fn cast_over<'a>(
        &'a self,
        model: &Model,
        sql: &str,
        parameters: &mut Vec<Vec<Option<&'a str>>>,
    ) -> String {
        let mut sql = sql.to_owned();
        let mut definitions = Vec::new();
        for (index, ghosts) in &self.ghosts {
            let table = &model.tables[*index];
            // Where another table answers to the bare name, only the qualified one can mean this.
            let name =
                if table.visible { ident(&table.name) } else { format!("p2e2_shadow_{index}") };
            sql = requalify(&sql, table, &name);
            definitions.push(format!(
                "{name} AS NOT MATERIALIZED ({})",
                definition(table, parameters.len() + 1)
            ));
            parameters.extend((0..table.columns.len()).map(|column| {
                ghosts.values().map(|ghost| ghost.values[column].as_deref()).collect()
            }));
        }
        format!("WITH {} {sql}", definitions.join(", "))
    }
}

/// The filter stands outside the union, where it leaves the table's indexes usable for joins.
fn definition(table: &Table, first: usize) -> String {
    let list = |each: &dyn Fn(usize, &crate::catalog::Column) -> Option<String>| {
        table
            .columns
            .iter()
            .enumerate()
            .filter_map(|(place, column)| each(place, column))
            .collect::<Vec<_>>()
            .join(", ")
    };
    let names = list(&|_, column| Some(ident(&column.name)));
    let arrays = list(&|place, _| Some(format!("${}::text[]", first + place)));
    let typed = list(&|_, column| {
        (!column.is_generated())
            .then(|| format!("{0}::{1} AS {0}", ident(&column.name), column.type_name))
    });
    let complete = list(&|_, column| {
        Some(column.generation.as_ref().map_or(ident(&column.name), |expression| {
            format!("({expression})::{}", column.type_name)
        }))
    });
    let key = table.key().iter().map(|part| ident(&part.name)).collect::<Vec<_>>().join(", ");
    let old = format!("(SELECT {typed} FROM unnest({arrays}) raw({names})) old");
    format!(
        "SELECT {names} FROM (SELECT {names}, false AS p2e2_old FROM {} UNION ALL SELECT {complete}, true FROM {old}) versions
         WHERE p2e2_old OR ({key}) NOT IN (SELECT {key} FROM {old})",
        table.own_rows()
    )
}

/// Replaces each `schema.table` with `name`, since a qualified name would bypass the shadow.
fn requalify(sql: &str, table: &Table, name: &str) -> String {
    let words = words(sql);
    let mut result = sql.to_owned();
    for (place, pair) in words.windows(2).enumerate().rev() {
        let [(schema, first), (relation, second)] = pair else { continue };
        if *schema != table.schema
            || *relation != table.name
            || sql[first.end..second.start].trim() != "."
        {
            continue;
        }
        let rest = sql[second.end..].trim_start();
        let next = words
            .get(place + 2)
            .filter(|(_, range)| range.start == sql.len() - rest.len())
            .map(|(word, _)| word.as_str());
        let clauses = [
            "where", "join", "on", "using", "inner", "left", "right", "full", "cross", "natural",
            "group", "order", "limit", "union",
        ];
        let has_alias = next.is_some_and(|word| !clauses.contains(&word));
        let replacement = match () {
            () if rest.starts_with('.') => ident(&table.name),
            () if has_alias => name.to_owned(),
            () => format!("{name} AS {}", ident(&table.name)),
        };
        result.replace_range(first.start..second.end, &replacement);
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn qualified_names_are_redirected_and_keep_their_alias() {
        let table = Table { schema: "s".into(), name: "t".into(), ..Table::default() };
        assert_eq!(
            requalify(r#"FROM S . t a, "s".t JOIN o.t b ON s.t.id = 's.t'"#, &table, "x"),
            r#"FROM x a, x AS "t" JOIN o.t b ON "t".id = 's.t'"#
        );
    }
}
