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

const UNCHANGED: [&str; 3] = [
    "\"__debezium_unavailable_value\"",
    "\"X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ==\"",
    "[\"__debezium_unavailable_value\"]",
];
/// How a few other types spell the placeholder.
const UNCHANGED_START: [&str; 3] = [
    "[95,95,100,101,98,101,122,105,117,109,",
    "[\"X19kZWJleml1bV91bmF2",
    "\"{\\\"__debezium_unavailable_value\\\"",
];
const MAX_NUMERIC_BYTES: usize = 4096;

/// A column's type, with domains resolved.
#[derive(Clone, Copy)]
pub struct Type {
    pub oid: u32,
    pub modifier: i32,
    pub is_enum: bool,
}

mod oid {
    pub const BOOL: u32 = 16;
    pub const BYTEA: u32 = 17;
    pub const INTEGERS: [u32; 4] = [20, 21, 23, 26];
    /// text, json, char, varchar, uuid and jsonb.
    pub const STRINGS: [u32; 6] = [25, 114, 1042, 1043, 2950, 3802];
    pub const DATE: u32 = 1082;
    pub const TIME: u32 = 1083;
    pub const TIMESTAMP: u32 = 1114;
    pub const TIMESTAMPTZ: u32 = 1184;
    pub const NUMERIC: u32 = 1700;
}

/// An owned [`Value`]. No `Debug`: values must not reach a log.
pub enum Decoded<'a> {
    Null,
    Unchanged,
    Text(String),
    Foreign(&'a str),
}

impl Decoded<'_> {
    pub fn value(&self) -> Value<'_> {
        match self {
            Self::Null => Value::Null,
            Self::Unchanged => Value::Unchanged,
            Self::Text(text) => Value::Text(text.as_bytes()),
            Self::Foreign(json) => Value::Foreign(json.as_bytes()),
        }
    }
}

pub fn decode(raw: &RawValue, kind: Type) -> Decoded<'_> {
    match raw.get() {
        "null" => Decoded::Null,
        json if UNCHANGED.contains(&json)
            || UNCHANGED_START.iter().any(|start| json.starts_with(start)) =>
        {
            Decoded::Unchanged
        }
        json => certain_text(json, kind).map_or(Decoded::Foreign(json), Decoded::Text),
    }
}

/// A part of a key, or `None` if it cannot be told.
pub fn key_part(raw: &RawValue, kind: Type) -> Option<String> {
    let json = match decode(raw, kind) {
        Decoded::Text(text) => return Some(text),
        Decoded::Null | Decoded::Unchanged => return None,
        Decoded::Foreign(json) => json,
    };
    let micros = || {
        json.parse::<i64>().ok()?.checked_mul(if (0..=3).contains(&kind.modifier) {
            1000
        } else {
            1
        })
    };
    match kind.oid {
        oid::NUMERIC => numeric(json, kind.modifier),
        oid::TIMESTAMP => timestamp(Timestamp::from_microsecond(micros()?).ok()?),
        oid::TIME => Some(
            timestamp(Timestamp::from_microsecond(micros()?).ok()?)?
                .strip_prefix("1970-01-01 ")?
                .to_owned(),
        ),
        oid::BYTEA => Some(
            BASE64_STANDARD
                .decode(string(json)?)
                .ok()?
                .iter()
                .fold("\\x".to_owned(), |hex, byte| hex + &format!("{byte:02x}")),
        ),
        oid::DATE | oid::TIMESTAMPTZ => None,
        _ => string(json),
    }
}

fn string(json: &str) -> Option<String> {
    serde_json::from_str(json).ok().filter(|text: &String| !text.contains('\0'))
}

fn certain_text(json: &str, kind: Type) -> Option<String> {
    match kind.oid {
        oid::BOOL => Some(if json.parse().ok()? { "t" } else { "f" }.to_owned()),
        oid::DATE => {
            let day = date(1970, 1, 1)
                .checked_add(Span::new().try_days(json.parse::<i32>().ok()?).ok()?)
                .ok()?;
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
    let number = BigInt::from_signed_bytes_be(
        &BASE64_STANDARD.decode(value).ok().filter(|bytes| bytes.len() <= MAX_NUMERIC_BYTES)?,
    );
    let (sign, digits, places) = (
        if number.sign() == Sign::Minus { "-" } else { "" },
        number.magnitude().to_string(),
        usize::from(scale.unsigned_abs()),
    );
    Some(match scale {
        1.. => {
            let padded = format!("{digits:0>0$}", places + 1);
            let (whole, fraction) = padded.split_at(padded.len() - places);
            format!("{sign}{whole}.{fraction}")
        }
        _ if number.sign() == Sign::NoSign => digits,
        _ => format!("{sign}{digits}{}", "0".repeat(places)),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_read_as_postgresql_prints_them() {
        for (oid, modifier, json, expected) in [
            (20, -1, "9007199254740993", Some("9007199254740993")),
            (1700, (12 << 16 | 2) + 4, r#""AeI6""#, Some("1234.50")),
            (1700, (5 << 16 | 2046) + 4, r#""Bw==""#, Some("700")),
            (1700, -1, r#"{"scale":3,"value":"/w=="}"#, Some("-0.001")),
            (1082, -1, "19782", Some("2024-02-29")),
            (1082, -1, "-2147472692", None),
            (1083, -1, "45296500000", Some("12:34:56.5")),
            (1114, -1, "1709210096789012", Some("2024-02-29 12:34:56.789012")),
            (1114, 3, "1709210096000", Some("2024-02-29 12:34:56")),
            (1184, -1, r#""2024-02-29T10:34:56.789000Z""#, Some("2024-02-29 10:34:56.789+00")),
            (17, -1, r#""3q2+7w==""#, Some("\\xdeadbeef")),
            (16, -1, "true", Some("t")),
            (25, -1, r#""__debezium_unavailable_value""#, None),
        ] {
            let raw: &RawValue = serde_json::from_str(json).unwrap();
            assert_eq!(
                key_part(raw, Type { oid, modifier, is_enum: false }).as_deref(),
                expected,
                "{json}"
            );
        }
    }
}
