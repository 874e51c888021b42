//! Debezium's encodings of values, turned into the text that PostgreSQL prints.
//!
//! Several encodings depend on connector settings that a message does not show. A key must be
//! converted, so the defaults are assumed. Any other value is converted only where no setting can
//! mislead; else it stays foreign, and is compared only with others of its kind.

use base64::prelude::*;
use jiff::civil::date;
use jiff::tz::Offset;
use jiff::{Span, Timestamp};
use num_bigint::{BigInt, Sign};
use p2e2_change::Value;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::floats;
pub use crate::types::Type;
use crate::types::oid;

/// The default `unavailable.value.placeholder`, as Debezium spells it for each type that has one.
const UNCHANGED: [&str; 8] = [
    r#""__debezium_unavailable_value""#,
    r#"["__debezium_unavailable_value"]"#,
    // bytea and bytea[]
    r#""X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ==""#,
    r#"["X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ=="]"#,
    // integer[], bigint[] and date[]
    "[95,95,100,101,98,101,122,105,117,109,95,117,110,97,118,97,105,108,97,98,108,101,95,118,97,108,117,101]",
    // uuid[]
    r#"["b68a35a7-17ad-35b3-af2a-ae46edb4545a"]"#,
    // hstore, in each hstore.handling.mode
    r#""{\"__debezium_unavailable_value\":\"__debezium_unavailable_value\"}""#,
    r#"{"__debezium_unavailable_value":"__debezium_unavailable_value"}"#,
];
const MAX_NUMERIC_BYTES: usize = 4096;
// What Debezium sends for the ends of `timestamp`, in microseconds and in milliseconds.
const INFINITY: [&str; 2] = ["9223372036825200000", "9223372036825200"];
const MINUS_INFINITY: [&str; 2] = ["-9223372036832400000", "-9223372036832400"];

/// An owned [`Value`]. No `Debug`: values must not reach a log.
pub enum Decoded<'a> {
    Null,
    Unchanged,
    NullOrUnchanged,
    /// Debezium has garbled it.
    Unknown,
    Text(String),
    Foreign(&'a str),
}

impl Decoded<'_> {
    pub fn value(&self) -> Option<Value<'_>> {
        Some(match self {
            Self::Null => Value::Null,
            Self::Unchanged => Value::Unchanged,
            Self::NullOrUnchanged => Value::NullOrUnchanged,
            Self::Unknown => return None,
            Self::Text(text) => Value::Text(text.as_bytes()),
            Self::Foreign(json) => Value::Foreign(json.as_bytes()),
        })
    }
}

/// A value of a row that is sent whole, as an inserted one is.
pub fn decode<'a>(raw: &'a RawValue, kind: Type) -> Decoded<'a> {
    let json = raw.get();
    if kind.oid == oid::NAME || is_garbled_array(json) {
        return Decoded::Unknown;
    }
    if json == "null" {
        return Decoded::Null;
    }
    if UNCHANGED.contains(&json) {
        return Decoded::Unchanged;
    }
    certain_text(json, kind).map_or(Decoded::Foreign(json), Decoded::Text)
}

/// A value after an update, of which the log leaves out what is large and unchanged. `before` is
/// the old value, if the message has that; Debezium then fills in from it what was left out.
pub fn decode_updated<'a>(raw: &'a RawValue, before: Option<&RawValue>, kind: Type) -> Decoded<'a> {
    let has_old_value = before.is_some_and(|before| before.get() != "null");
    match decode(raw, kind) {
        Decoded::Null if kind.may_be_null_when_unchanged() && !has_old_value => {
            Decoded::NullOrUnchanged
        }
        decoded => decoded,
    }
}

/// Of an array with several dimensions, each row arrives as null, or as its address in Java's memory.
fn is_garbled_array(json: &str) -> bool {
    let Some(elements) = json.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) else {
        return false;
    };
    elements.starts_with("\"[Ljava.") || elements.split(',').all(|element| element == "null")
}

/// A part of a key, or `None` if it cannot be told.
pub fn key_part(raw: &RawValue, kind: Type) -> Option<String> {
    let json = match decode(raw, kind) {
        Decoded::Text(text) => return Some(text),
        Decoded::Foreign(json) => json,
        _ => return None,
    };
    match kind.oid {
        oid::NUMERIC => numeric(json, kind.modifier),
        oid::REAL => floats::real(json.trim_matches('"')),
        oid::DOUBLE => floats::double(json.trim_matches('"')),
        oid::TIMESTAMP if INFINITY.contains(&json) => Some("infinity".into()),
        oid::TIMESTAMP if MINUS_INFINITY.contains(&json) => Some("-infinity".into()),
        oid::TIMESTAMP => timestamp(since_epoch(json, kind.modifier)?),
        oid::TIMESTAMPTZ => string(json).filter(|text| text.ends_with("infinity")),
        oid::TIME => {
            let on_first_day = timestamp(since_epoch(json, kind.modifier)?)?;
            if on_first_day == "1970-01-02 00:00:00" {
                return Some("24:00:00".into());
            }
            on_first_day.strip_prefix("1970-01-01 ").map(str::to_owned)
        }
        oid::BYTEA => {
            let bytes = BASE64_STANDARD.decode(string(json)?).ok()?;
            let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
            Some(format!("\\x{hex}"))
        }
        oid::DATE => None,
        _ => string(json),
    }
}

/// Debezium counts in milliseconds where the column's precision allows, and else in microseconds.
fn since_epoch(json: &str, precision: i32) -> Option<Timestamp> {
    let micros_per_unit = if (0..=3).contains(&precision) { 1000 } else { 1 };
    let micros = json.parse::<i64>().ok()?.checked_mul(micros_per_unit)?;
    Timestamp::from_microsecond(micros).ok()
}

fn string(json: &str) -> Option<String> {
    serde_json::from_str(json).ok().filter(|text: &String| !text.contains('\0'))
}

fn certain_text(json: &str, kind: Type) -> Option<String> {
    match kind.oid {
        oid::BOOL => Some(if json.parse().ok()? { "t" } else { "f" }.to_owned()),
        oid::DATE => {
            let days = Span::new().try_days(json.parse::<i32>().ok()?).ok()?;
            let day = date(1970, 1, 1).checked_add(days).ok()?;
            is_modern(day.year()).then(|| day.to_string())
        }
        oid::TIMESTAMPTZ => Some(timestamp(string(json)?.parse().ok()?)? + "+00"),
        number if oid::INTEGERS.contains(&number) => {
            json.parse::<i64>().ok().map(|number| number.to_string())
        }
        text if oid::STRINGS.contains(&text) || kind.is_enum => string(json),
        _ => None,
    }
}

/// Java's calendar and PostgreSQL's may part ways before the Gregorian reform.
fn is_modern(year: i16) -> bool {
    year > 1582
}

fn timestamp(time: Timestamp) -> Option<String> {
    let time = Offset::UTC.to_datetime(time);
    is_modern(time.year()).then(|| time.strftime("%Y-%m-%d %H:%M:%S%.f").to_string())
}

fn numeric(json: &str, modifier: i32) -> Option<String> {
    #[derive(Deserialize)]
    struct Scaled {
        scale: i16,
        value: String,
    }
    let Scaled { scale, value } = match string(json) {
        Some(plain) if plain.contains(['.', '-']) => return Some(plain),
        // The scale is the low eleven bits of the modifier, signed.
        Some(value) if modifier >= 4 => {
            Scaled { scale: (((modifier - 4) & 0x7ff) as i16 ^ 1024) - 1024, value }
        }
        _ => serde_json::from_str(json).ok()?,
    };
    let bytes = BASE64_STANDARD.decode(value).ok()?;
    if bytes.len() > MAX_NUMERIC_BYTES {
        return None;
    }
    Some(decimal(&BigInt::from_signed_bytes_be(&bytes), scale))
}

/// `number` with its point moved `scale` places to the left.
fn decimal(number: &BigInt, scale: i16) -> String {
    let sign = if number.sign() == Sign::Minus { "-" } else { "" };
    let digits = number.magnitude().to_string();
    let places = usize::from(scale.unsigned_abs());
    if scale > 0 {
        let padded = format!("{digits:0>0$}", places + 1);
        let (whole, fraction) = padded.split_at(padded.len() - places);
        format!("{sign}{whole}.{fraction}")
    } else if number.sign() == Sign::NoSign {
        digits
    } else {
        format!("{sign}{digits}{}", "0".repeat(places))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NO_MODIFIER: i32 = -1;

    fn key(oid: u32, modifier: i32, json: &str) -> Option<String> {
        let raw: &RawValue = serde_json::from_str(json).unwrap();
        key_part(raw, Type { oid, modifier, ..Type::default() })
    }

    #[test]
    fn every_placeholder_holds_the_same_text() {
        let text = "__debezium_unavailable_value";
        let spellings = [serde_json::json!(text.as_bytes()), serde_json::json!({ text: text })];
        for spelling in spellings {
            assert!(UNCHANGED.contains(&spelling.to_string().as_str()), "{spelling}");
        }
    }

    #[test]
    fn only_an_array_whose_elements_are_all_lost_is_garbled() {
        assert!(is_garbled_array("[null,null]"));
        assert!(is_garbled_array(r#"["[Ljava.lang.String;@1b6d3586"]"#));
        assert!(!["[]", "[null,1]", "null"].into_iter().any(is_garbled_array));
    }

    #[test]
    fn a_bigint_keeps_every_digit() {
        let bigint = 20;
        assert_eq!(key(bigint, NO_MODIFIER, "9007199254740993").unwrap(), "9007199254740993");
    }

    #[test]
    fn a_numeric_takes_its_scale_from_the_column() {
        assert_eq!(key(oid::NUMERIC, (12 << 16 | 2) + 4, r#""AeI6""#).unwrap(), "1234.50");
    }

    #[test]
    fn a_negative_scale_adds_zeros() {
        assert_eq!(key(oid::NUMERIC, (5 << 16 | 2046) + 4, r#""Bw==""#).unwrap(), "700");
    }

    #[test]
    fn an_unconstrained_numeric_brings_its_own_scale() {
        let json = r#"{"scale":3,"value":"/w=="}"#;
        assert_eq!(key(oid::NUMERIC, NO_MODIFIER, json).unwrap(), "-0.001");
    }

    #[test]
    fn a_date_counts_days() {
        assert_eq!(key(oid::DATE, NO_MODIFIER, "19782").unwrap(), "2024-02-29");
    }

    #[test]
    fn a_date_out_of_range_cannot_be_told() {
        assert_eq!(key(oid::DATE, NO_MODIFIER, "-2147472692"), None);
    }

    #[test]
    fn a_time_counts_from_midnight() {
        assert_eq!(key(oid::TIME, NO_MODIFIER, "45296500000").unwrap(), "12:34:56.5");
    }

    #[test]
    fn the_unit_of_a_timestamp_follows_its_precision() {
        assert_eq!(
            key(oid::TIMESTAMP, NO_MODIFIER, "1709210096789012").unwrap(),
            "2024-02-29 12:34:56.789012"
        );
        assert_eq!(key(oid::TIMESTAMP, 3, "1709210096000").unwrap(), "2024-02-29 12:34:56");
    }

    #[test]
    fn a_timestamp_with_a_zone_prints_in_utc() {
        let json = r#""2024-02-29T10:34:56.789000Z""#;
        assert_eq!(key(oid::TIMESTAMPTZ, NO_MODIFIER, json).unwrap(), "2024-02-29 10:34:56.789+00");
    }

    #[test]
    fn bytes_print_in_hexadecimal() {
        assert_eq!(key(oid::BYTEA, NO_MODIFIER, r#""3q2+7w==""#).unwrap(), "\\xdeadbeef");
    }

    #[test]
    fn a_boolean_prints_as_one_letter() {
        assert_eq!(key(oid::BOOL, NO_MODIFIER, "true").unwrap(), "t");
    }

    #[test]
    fn the_placeholder_for_an_unchanged_value_is_no_key() {
        let text = 25;
        assert_eq!(key(text, NO_MODIFIER, r#""__debezium_unavailable_value""#), None);
    }
}
