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
    /// `header.converter` spells it, so it may be unreadable, and then has no fields.
    pub other_key: Option<Fields<'a>>,
}

#[derive(Debug, Deserialize)]
pub struct Source {
    /// The connector's `topic.prefix`.
    pub name: String,
    pub db: String,
    /// Debezium's, such as `3.6.3.Final`.
    #[serde(default)]
    version: String,
    #[serde(default)]
    pub schema: String,
    #[serde(default)]
    pub table: String,
    /// The commit's wall clock.
    pub ts_ms: i64,
    /// The change's own position, which does not order commits.
    pub lsn: Option<u64>,
    #[serde(rename = "txId")]
    pub xid: Option<i64>,
    sequence: Option<String>,
    #[serde(default)]
    snapshot: serde_json::Value,
}

/// Earlier versions could confirm their slot before the brokers had the changes.
pub const OLDEST_VERSION: Version = Version { major: 2, minor: 7 };

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Version {
    major: u32,
    minor: u32,
}

impl std::fmt::Display for Version {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{}.{}", self.major, self.minor)
    }
}

impl Source {
    pub fn version(&self) -> Option<Version> {
        let mut numbers = self.version.split('.').map(|number| number.parse().ok());
        Some(Version { major: numbers.next()??, minor: numbers.next()?? })
    }

    /// Where the commit before this one ended: the same for a whole transaction, and rising in
    /// commit order. `None` in a snapshot and in the first transaction after it.
    pub fn commit(&self) -> Option<u64> {
        let sequence: Vec<Option<String>> = serde_json::from_str(self.sequence.as_ref()?).ok()?;
        sequence.first()?.as_ref()?.parse().ok()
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
    if fields.len() == 2
        && let Some(schema) = fields.get("schema")
        && let Some(payload) = fields.get("payload")
        && schema.get().starts_with(['{', 'n'])
    {
        return object(Some(payload));
    }
    Some(fields)
}

/// An object that is missing or null has no fields. `None` if it is no object.
fn object<'a>(raw: Option<&&'a RawValue>) -> Option<Fields<'a>> {
    let Some(raw) = raw else { return Some(Fields::new()) };
    let fields: Option<Fields> = serde_json::from_str(raw.get()).ok()?;
    Some(fields.unwrap_or_default())
}

/// The change in a record. `None` for tombstones, heartbeats, transaction marks and
/// incremental snapshots, none of which is a write.
pub fn read(record: &Record) -> Result<Option<Event<'_>>, Unreadable> {
    let value = record.value.as_deref().unwrap_or_default();
    if value.is_empty() || value == b"null" {
        return Ok(None);
    }
    let Some(envelope) = fields(value) else {
        let is_binary = matches!(value[0], 0 | 3 | 0xc3);
        return Err(if is_binary { Unreadable::Binary } else { Unreadable::Malformed });
    };
    let Some(operation) = operation(&envelope)? else { return Ok(None) };
    let event = event(record, &envelope, operation).ok_or(Unreadable::Malformed)?;
    if event.source.snapshot == "incremental" {
        return Ok(None);
    }
    Ok(Some(event))
}

/// `None` for a heartbeat or a transaction mark.
fn operation(envelope: &Fields) -> Result<Option<Operation>, Unreadable> {
    let has = |name: &str| envelope.contains_key(name);
    if has("source")
        && let Some(op) = envelope.get("op")
    {
        return Ok(Some(match op.get() {
            "\"r\"" => Operation::Read,
            "\"c\"" => Operation::Create,
            "\"u\"" => Operation::Update,
            "\"d\"" => Operation::Delete,
            "\"t\"" => Operation::Truncate,
            "\"m\"" => Operation::Message,
            _ => return Err(Unreadable::Malformed),
        }));
    }
    let is_heartbeat = envelope.keys().all(|name| name == "ts_ms");
    let is_transaction_mark = has("status") && has("data_collections");
    if is_heartbeat || is_transaction_mark { Ok(None) } else { Err(Unreadable::Flattened) }
}

fn event<'a>(record: &'a Record, envelope: &Fields<'a>, operation: Operation) -> Option<Event<'a>> {
    let other_key = record.header("__debezium.newkey").or(record.header("__debezium.oldkey"));
    Some(Event {
        operation,
        source: serde_json::from_str(envelope.get("source")?.get()).ok()?,
        key: record.key.as_deref().and_then(fields).unwrap_or_default(),
        before: object(envelope.get("before"))?,
        after: object(envelope.get("after"))?,
        other_key: other_key.map(|key| fields(key).unwrap_or_default()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcome(value: &[u8]) -> Result<bool, Unreadable> {
        read(&Record { value: Some(value.to_vec()), ..Record::default() })
            .map(|event| event.is_some())
    }

    #[test]
    fn avro_is_told_apart_as_binary() {
        assert_eq!(outcome(b"\0\0\0\0\x07\x02"), Err(Unreadable::Binary));
    }

    #[test]
    fn a_row_without_its_envelope_is_told_apart_as_flattened() {
        assert_eq!(
            outcome(br#"{"id": 1, "op": "x", "__deleted": "false"}"#),
            Err(Unreadable::Flattened)
        );
        assert_eq!(outcome(br#"{"schema": {}, "payload": {"id": 1}}"#), Err(Unreadable::Flattened));
    }

    #[test]
    fn a_broken_envelope_is_malformed() {
        assert_eq!(outcome(br#"{"op": "c", "source": 1}"#), Err(Unreadable::Malformed));
        assert_eq!(outcome(br#"{"op": "c", "sou"#), Err(Unreadable::Malformed));
    }

    #[test]
    fn a_heartbeat_is_no_change() {
        assert_eq!(outcome(br#"{"ts_ms": 1}"#), Ok(false));
    }

    #[test]
    fn a_tombstone_is_no_change() {
        assert_eq!(outcome(br#"{"schema": null, "payload": null}"#), Ok(false));
    }
}
