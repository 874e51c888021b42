//! A row's key as the index spells it: `r`, the table, and each part after a tag for its kind.
//!
//! Integers sort by their value and a uuid takes 16 bytes. The kind goes by how the part prints
//! and not by its column's type, so an id outlasts a change of type that keeps the text.

use uuid::Uuid;

use crate::catalog::Key;
use crate::ids::Oid;

const TEXT: u8 = 0;
const INTEGER: u8 = 1;
const UUID: u8 = 2;
const SIGN: u64 = 1 << 63;

#[derive(
    Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub struct RowId(Vec<u8>);

impl RowId {
    pub fn new(table: Oid, locator: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let mut bytes = Vec::with_capacity(24);
        bytes.extend(Self::table_prefix(table));
        for part in locator {
            let part = part.as_ref();
            if let Some(uuid) = uuid(part) {
                bytes.push(UUID);
                bytes.extend(uuid.as_bytes());
            } else if let Some(number) = integer(part) {
                bytes.push(INTEGER);
                bytes.extend(number.to_be_bytes());
            } else {
                // PostgreSQL's text cannot hold a zero byte.
                bytes.push(TEXT);
                bytes.extend(part);
                bytes.push(0);
            }
        }
        Self(bytes)
    }

    pub(super) fn table_prefix(table: Oid) -> [u8; 5] {
        let [a, b, c, d] = table.to_be_bytes();
        [b'r', a, b, c, d]
    }

    /// The row with the same locator there.
    pub(super) fn in_table(&self, table: Oid) -> Self {
        let prefix = Self::table_prefix(table);
        Self([&prefix, &self.0[prefix.len()..]].concat())
    }

    /// Its key among another kind of entry than rows, which starts with `prefix`.
    pub(super) fn under(&self, prefix: u8) -> Self {
        Self([&[prefix], &self.0[1..]].concat())
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        (bytes.len() >= 5).then(|| Self(bytes.to_vec()))
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn table(&self) -> Oid {
        Oid::from_be_bytes([self.0[1], self.0[2], self.0[3], self.0[4]])
    }

    /// `None` if a part is not UTF-8.
    pub fn locator(&self) -> Option<Key> {
        self.parts()?.into_iter().map(|part| String::from_utf8(part).ok()).collect()
    }

    pub(super) fn parts(&self) -> Option<Vec<Vec<u8>>> {
        let mut rest = &self.0[5..];
        let mut parts = Vec::new();
        while let Some((&tag, after)) = rest.split_first() {
            let (part, after) = match tag {
                TEXT => {
                    let end = memchr::memchr(0, after)?;
                    (after[..end].to_vec(), &after[end + 1..])
                }
                INTEGER => {
                    let (number, after) = after.split_first_chunk()?;
                    let number = (u64::from_be_bytes(*number) ^ SIGN).cast_signed();
                    (number.to_string().into_bytes(), after)
                }
                UUID => {
                    let (uuid, after) = after.split_first_chunk()?;
                    (Uuid::from_bytes(*uuid).to_string().into_bytes(), after)
                }
                _ => return None,
            };
            parts.push(part);
            rest = after;
        }
        Some(parts)
    }
}

/// The uuid, if `text` is exactly how it prints.
fn uuid(text: &[u8]) -> Option<Uuid> {
    if text.len() != uuid::fmt::Hyphenated::LENGTH || text.iter().any(u8::is_ascii_uppercase) {
        return None;
    }
    Uuid::try_parse_ascii(text).ok()
}

/// The integer, shifted to sort as bytes, if `text` is exactly how it prints.
fn integer(text: &[u8]) -> Option<u64> {
    if !matches!(text, [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]) {
        return None;
    }
    let number: i64 = std::str::from_utf8(text).ok()?.parse().ok()?;
    Some(number.cast_unsigned() ^ SIGN)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_comes_back_as_it_was_spelt() {
        let parts = [
            "",
            "0",
            "-0",
            "007",
            "+7",
            "7",
            "-33",
            "9223372036854775807",
            "9223372036854775808",
            "é",
            "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
            "A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11",
            "a0eebc999c0b4ef8bb6d6bb9bd380a11",
            "a0eebc9-99c0b-4ef8-bb6d-6bb9bd380a11",
        ];
        for key in parts.iter().flat_map(|a| parts.map(|b| [*a, b])) {
            let id = RowId::new(9, key);
            assert_eq!(id.table(), 9);
            assert_eq!(*id.locator().unwrap(), key.map(String::from));
        }
    }

    #[test]
    fn integers_sort_by_their_value() {
        assert!(["-10", "-9", "0", "9", "10"].map(|key| RowId::new(1, [key])).is_sorted());
    }

    #[test]
    fn a_uuid_takes_sixteen_bytes() {
        let id = RowId::new(1, ["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"]);
        assert_eq!(id.bytes().len(), 5 + 1 + 16);
    }
}
