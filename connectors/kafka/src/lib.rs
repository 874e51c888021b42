//! Kafka clients, and Debezium's JSON as PostgreSQL would have printed it.

#[cfg(feature = "client")]
mod client;
pub mod debezium;
pub mod values;

#[cfg(feature = "client")]
pub use client::{Error, Outgoing, Partition, Reader, Sender, Settings};

/// One message. No `Debug`: it holds values.
#[derive(Clone, Default)]
pub struct Record {
    pub topic: String,
    pub partition: i32,
    pub offset: i64,
    pub timestamp: Option<i64>,
    pub key: Option<Vec<u8>>,
    pub value: Option<Vec<u8>>,
    pub headers: Vec<(String, Vec<u8>)>,
}

impl Record {
    pub fn header(&self, name: &str) -> Option<&[u8]> {
        self.headers.iter().find(|(key, _)| key == name).map(|(_, value)| &value[..])
    }
}
