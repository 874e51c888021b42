//! How values become stored bytes.
//!
//! postcard stores no names, so the order of a stored type's fields and variants is its format.

use serde::Serialize;

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_allocvec(value).expect("plain data always encodes into a vector")
}

/// `bytes`, followed by the value.
pub fn append(bytes: Vec<u8>, value: &impl Serialize) -> Vec<u8> {
    postcard::to_io(value, bytes).expect("plain data always encodes into a vector")
}
