//! What Debezium's messages can show of a table's columns and keys.

use p2e2_kafka::values::Type;

use super::{Column, Key, Table};
use crate::config::Place;
use crate::error::Result;

pub fn type_of(column: &Column) -> Type<'_> {
    Type {
        oid: column.base_oid,
        name: &column.base_type,
        modifier: column.base_modifier,
        is_enum: column.category == "E",
        is_domain: column.base_oid != column.type_oid,
    }
}

/// Otherwise its changes could not be matched with its rows, and holds would not follow them.
pub(super) fn require_readable_key(table: &Table, place: &Place) -> Result<()> {
    let mut columns = table.columns.iter().filter(|column| column.is_key);
    let Some(column) = columns.find(|column| !type_of(column).can_be_key()) else { return Ok(()) };
    Err(place.error(format!(
        "{}.{} identifies its rows, and Debezium's messages do not show a value of type {} exactly; give the table a primary key of another type, or remove [kafka] changes to use replication",
        table.display, column.display, column.type_name
    )))
}

/// For each part of the key, whether Debezium may spell it otherwise: it sends 1.50 as 1.5.
fn loses_zeros(table: &Table) -> impl Iterator<Item = bool> {
    let columns = table.key().iter().map(|part| table.column_named(&part.name));
    columns.map(|id| id.is_some_and(|id| type_of(&table.columns[id]).is_unscaled_numeric()))
}

pub fn may_respell_key(table: &Table) -> bool {
    loses_zeros(table).any(|loses| loses)
}

/// A key as it is read from Debezium's messages.
pub fn key_as_sent(table: &Table, key: &Key) -> Key {
    let mut loses_zeros = loses_zeros(table);
    let as_sent = |part: &String| {
        if loses_zeros.next() == Some(true) && part.contains('.') {
            part.trim_end_matches('0').trim_end_matches('.').to_owned()
        } else {
            part.clone()
        }
    };
    key.iter().map(as_sent).collect()
}
