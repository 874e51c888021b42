//! Debezium's change envelope in JSON, with or without schemas.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::Record;

/// A row or a key by column name. Values stay raw, as a `bigint` may have more digits than a float.
pub type Fields<'a> = BTreeMap<String, &'a RawValue>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    /// A row of a snapshot.
    Read,
    Create,
    Update,
    Delete,
    Truncate,
    /// A logical message, which tells only of its transaction.
    Message,
}

pub struct Event<'a> {
    pub operation: Operation,
    pub source: Source,
    pub key: Fields<'a>,
    pub before: Fields<'a>,
    pub after: Fields<'a>,
    /// A key change is a delete that names the new key, and a create that names the old one.
    pub other_key: Option<Fields<'a>>,
}

#[derive(Debug, Deserialize)]
pub struct Source {
    /// The connector's `topic.prefix`.
    pub name: String,
    pub db: String,
    #[serde(default)]
    pub schema: String,
    #[serde(default)]
    pub table: String,
    /// The commit's wall clock.
    pub ts_ms: i64,
    /// The change's own position, which does not order commits.
    pub lsn: Option<u64>,
    sequence: Option<String>,
    #[serde(default)]
    snapshot: serde_json::Value,
}

impl Source {
    /// Where the commit before this one ended: the same for a whole transaction, and rising in
    /// commit order. `None` in a snapshot and in the first transaction after it.
    pub fn commit(&self) -> Option<u64> {
        serde_json::from_str::<Vec<Option<String>>>(self.sequence.as_ref()?)
            .ok()?
            .first()?
            .as_ref()?
            .parse()
            .ok()
    }
}

/// Its text never quotes the message.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Unreadable {
    #[error(
        "it is Avro or another binary format; set key.converter and value.converter to org.apache.kafka.connect.json.JsonConverter"
    )]
    Binary,
    #[error(
        "it has no Debezium envelope; remove ExtractNewRecordState from the connector's `transforms`"
    )]
    Flattened,
    #[error("it is not a Debezium change in JSON")]
    Malformed,
}

/// The fields of an object, from inside its `payload` if it comes with a schema.
fn fields(json: &[u8]) -> Option<Fields<'_>> {
    let fields: Fields = serde_json::from_slice(json).ok()?;
    match (fields.get("schema"), fields.get("payload"), fields.len()) {
        (Some(schema), Some(payload), 2) if schema.get().starts_with(['{', 'n']) => {
            object(Some(payload))
        }
        _ => Some(fields),
    }
}

fn object<'a>(raw: Option<&&'a RawValue>) -> Option<Fields<'a>> {
    raw.map_or(Some(Fields::new()), |raw| {
        Some(serde_json::from_str::<Option<Fields>>(raw.get()).ok()?.unwrap_or_default())
    })
}

/// The change in a record. `None` for tombstones, heartbeats, transaction marks and
/// incremental snapshots, none of which is a write.
pub fn read(record: &Record) -> Result<Option<Event<'_>>, Unreadable> {
    let Some(value) =
        record.value.as_deref().filter(|value| !value.is_empty() && *value != b"null")
    else {
        return Ok(None);
    };
    let envelope = fields(value).ok_or(if matches!(value[0], 0 | 3 | 0xc3) {
        Unreadable::Binary
    } else {
        Unreadable::Malformed
    })?;
    let has = |name: &str| envelope.contains_key(name);
    let operation = match envelope.get("op").filter(|_| has("source")).map(|op| op.get()) {
        Some("\"r\"") => Operation::Read,
        Some("\"c\"") => Operation::Create,
        Some("\"u\"") => Operation::Update,
        Some("\"d\"") => Operation::Delete,
        Some("\"t\"") => Operation::Truncate,
        Some("\"m\"") => Operation::Message,
        Some(_) => return Err(Unreadable::Malformed),
        None if envelope.keys().all(|name| name == "ts_ms")
            || has("status") && has("data_collections") =>
        {
            return Ok(None);
        }
        None => return Err(Unreadable::Flattened),
    };
    let event = || {
        let other_key = record.header("__debezium.newkey").or(record.header("__debezium.oldkey"));
        Some(Event {
            operation,
            source: serde_json::from_str(envelope.get("source")?.get()).ok()?,
            key: record.key.as_deref().and_then(fields).unwrap_or_default(),
            before: object(envelope.get("before"))?,
            after: object(envelope.get("after"))?,
            other_key: other_key.map(|key| fields(key).unwrap_or_default()),
        })
    };
    let event = event().ok_or(Unreadable::Malformed)?;
    Ok(Some(event).filter(|event| event.source.snapshot != "incremental"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcome(value: &[u8]) -> Result<bool, Unreadable> {
        read(&Record { value: Some(value.to_vec()), ..Record::default() })
            .map(|event| event.is_some())
    }

    #[test]
    fn other_formats_name_the_setting_to_change() {
        assert_eq!(outcome(b"\0\0\0\0\x07\x02"), Err(Unreadable::Binary));
        assert_eq!(
            outcome(br#"{"id": 1, "op": "x", "__deleted": "false"}"#),
            Err(Unreadable::Flattened)
        );
        assert_eq!(outcome(br#"{"schema": {}, "payload": {"id": 1}}"#), Err(Unreadable::Flattened));
        assert_eq!(outcome(br#"{"op": "c", "source": 1}"#), Err(Unreadable::Malformed));
        assert_eq!(outcome(br#"{"op": "c", "sou"#), Err(Unreadable::Malformed));
    }

    #[test]
    fn heartbeats_and_tombstones_are_no_changes() {
        assert_eq!(outcome(br#"{"ts_ms": 1}"#), Ok(false));
        assert_eq!(outcome(br#"{"schema": null, "payload": null}"#), Ok(false));
    }
}
