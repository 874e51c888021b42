//! What Debezium keeps, and what it loses, of each of PostgreSQL's types.

/// A column's type, with domains resolved.
#[derive(Clone, Copy, Default)]
pub struct Type<'a> {
    pub oid: u32,
    /// An extension's types have no fixed OID. It may carry its schema.
    pub name: &'a str,
    pub modifier: i32,
    pub is_enum: bool,
    pub is_domain: bool,
}

pub(crate) mod oid {
    pub const BOOL: u32 = 16;
    pub const BYTEA: u32 = 17;
    /// Debezium has a field for it, and never fills that in.
    pub const NAME: u32 = 19;
    pub const INTEGERS: [u32; 4] = [20, 21, 23, 26];
    /// text, json, char, varchar, uuid and jsonb.
    pub const STRINGS: [u32; 6] = [25, 114, 1042, 1043, 2950, 3802];
    pub const REAL: u32 = 700;
    pub const DOUBLE: u32 = 701;
    pub const DATE: u32 = 1082;
    pub const TIME: u32 = 1083;
    pub const TIMESTAMP: u32 = 1114;
    pub const TIMESTAMPTZ: u32 = 1184;
    pub const NUMERIC: u32 = 1700;
    /// "char", cidr, macaddr8, macaddr, inet, tsvector, and the ranges but tstzrange, which Debezium
    /// prints in its own time zone.
    pub const AS_PRINTED: [u32; 11] = [18, 650, 774, 829, 869, 3614, 3904, 3906, 3908, 3912, 3926];
    /// xml, point, money, interval, timetz and tstzrange: each has a placeholder or is always small.
    pub const OTHER_SCALARS: [u32; 6] = [142, 600, 790, 1186, 1266, 3910];
    /// Arrays of json, bytea, integer, text, char, varchar, bigint, date and jsonb. Only some
    /// versions of Debezium have a placeholder for uuid[].
    pub const ARRAYS_WITH_PLACEHOLDER: [u32; 9] =
        [199, 1001, 1007, 1009, 1014, 1015, 1016, 1182, 3807];
}

/// The types of extensions that arrive as PostgreSQL prints them.
const EXTENSIONS_AS_PRINTED: [&str; 3] = ["citext", "ltree", "isbn"];

impl Type<'_> {
    fn bare_name(&self) -> &str {
        self.name.rsplit('.').next().unwrap_or_default()
    }

    /// Whether a message shows enough of such a value to tell how PostgreSQL prints it.
    pub fn can_be_key(&self) -> bool {
        use oid::*;
        let converted = [BOOL, BYTEA, REAL, DOUBLE, DATE, TIME, TIMESTAMP, TIMESTAMPTZ, NUMERIC];
        let lists: [&[u32]; 4] = [&converted, &INTEGERS, &STRINGS, &AS_PRINTED];
        self.is_enum
            || lists.iter().any(|list| list.contains(&self.oid))
            || EXTENSIONS_AS_PRINTED.contains(&self.bare_name())
    }

    /// Debezium drops the zeros at the end of such a number.
    pub fn is_unscaled_numeric(&self) -> bool {
        self.oid == oid::NUMERIC && self.modifier < 0
    }

    /// Where Debezium has no placeholder that fits the type, it sends null for a large value that
    /// an update left alone. That is assumed of every type not known to be safe, such as vectors.
    pub(crate) fn may_be_null_when_unchanged(&self) -> bool {
        // A value of up to 24 bytes is never stored out of line.
        const ALWAYS_SMALL_DIGITS: i32 = 28;
        if self.oid == oid::NUMERIC {
            return self.modifier < 0 || (self.modifier - 4) >> 16 > ALWAYS_SMALL_DIGITS;
        }
        // The placeholder is chosen by the name of the column's own type, which a domain hides.
        if oid::ARRAYS_WITH_PLACEHOLDER.contains(&self.oid) || self.bare_name() == "hstore" {
            return self.is_domain;
        }
        !self.can_be_key() && !oid::OTHER_SCALARS.contains(&self.oid)
    }
}
