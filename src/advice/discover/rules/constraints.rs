//! Suggests a rule for each `CHECK` on several columns.

use foldhash::HashMap;
use tokio_postgres::Client;

use super::{Cell, Suggestion};
use crate::catalog::Table;
use crate::error::Result;
use crate::ids::{ColumnNumber, Oid};

pub async fn suggest<'a>(client: &Client, tables: &[&'a Table]) -> Result<Vec<Suggestion<'a>>> {
    let select = "SELECT conrelid, conname::text AS name, conkey AS columns, pg_get_constraintdef(oid, true) AS definition
                  FROM pg_constraint WHERE contype = 'c' AND cardinality(conkey) > 1 ORDER BY 2, 1";
    let tables: HashMap<Oid, &Table> = tables.iter().map(|table| (table.oid, *table)).collect();
    let mut suggestions = Vec::new();
    for row in client.query(select, &[]).await? {
        let Some(&table) = tables.get(&row.get("conrelid")) else { continue };
        let cell = |number: ColumnNumber| {
            let column = &table.columns[table.column_numbered(number)?];
            Some(Cell { alias: "t", table, column })
        };
        let name: &str = row.get("name");
        // It may have been dropped meanwhile.
        let Some(definition) = row.get::<_, Option<&str>>("definition") else { continue };
        let numbers: Vec<ColumnNumber> = row.get("columns");
        let cells: Option<Vec<Cell>> = numbers.into_iter().map(cell).collect();
        let Some(mut cells) = cells else { continue };
        let head = cells.remove(0);
        suggestions.push(Suggestion::new(
            format!("{}-{name}", table.name).replace('_', "-"),
            format!("The constraint {name} ties these columns together: {definition}"),
            head,
            cells,
            format!("{} t", table.short_display()),
        ));
    }
    Ok(suggestions)
}
