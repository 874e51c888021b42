//! Which followed tables a message or a topic is about.

use p2e2_kafka::Record;
use p2e2_kafka::debezium::{self, Source};

use crate::catalog::{Model, Table};

/// The table's own schema and name, and its partitions'.
fn names(table: &Table) -> impl Iterator<Item = (&str, &str)> {
    let partitions = table.facts.partitions.iter();
    let own = (table.schema.as_str(), table.name.as_str());
    partitions.map(|partition| (partition.schema.as_str(), partition.name.as_str())).chain([own])
}

pub fn of_source<'a>(model: &'a Model, source: &Source) -> Option<&'a Table> {
    let is_source = |(schema, name)| schema == source.schema && name == source.table;
    model.followed().find(|table| names(table).any(is_source))
}

/// Whether `topic` is what Debezium calls that table's, with `_` for what Kafka does not allow.
pub fn is_named_after(topic: &str, schema: &str, name: &str) -> bool {
    let is_illegal = |letter: char| !letter.is_ascii_alphanumeric() && !".-".contains(letter);
    topic.ends_with(&format!(".{schema}.{name}").replace(is_illegal, "_"))
}

fn is_topic_of(topic: &str, table: &Table) -> bool {
    names(table).any(|(schema, name)| is_named_after(topic, schema, name))
}

/// Those whose changes `topic` may carry, going by its name and by one of its records. A topic
/// with a name of the user's own choosing may carry any.
pub fn of_topic<'a>(model: &'a Model, topic: &str, sample: Option<&Record>) -> Vec<&'a Table> {
    let named = Vec::from_iter(model.followed().filter(|table| is_topic_of(topic, table)));
    if !named.is_empty() {
        return named;
    }
    let is_of_something_else = match sample.map(debezium::read) {
        Some(Ok(Some(event))) => {
            is_named_after(topic, &event.source.schema, &event.source.table)
                || topic == format!("{}.message", event.source.name)
        }
        Some(Ok(None)) => {
            topic.starts_with("__debezium-heartbeat.") || topic.ends_with(".transaction")
        }
        Some(Err(_)) | None => false,
    };
    if is_of_something_else { Vec::new() } else { model.followed().collect() }
}
