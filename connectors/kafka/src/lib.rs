//! Kafka clients, and Debezium's JSON as PostgreSQL would have printed it.

#[cfg(feature = "client")]
mod brokers;
#[cfg(feature = "client")]
mod client;
pub mod debezium;
#[cfg(feature = "client")]
mod fetcher;
mod floats;
#[cfg(feature = "client")]
mod holes;
mod types;
pub mod values;

#[cfg(feature = "client")]
pub use brokers::{Admin, Brokers, Cleanup, Compaction};
#[cfg(feature = "client")]
pub use client::{
    Assignment, Error, Offsets, Outgoing, Partition, Reader, SendError, Sender, Settings,
};
#[cfg(feature = "client")]
pub use holes::partitions_with_holes;
/// For tests, which stand in for other producers and for administrators.
#[cfg(feature = "client")]
pub use rdkafka;

/// One message. No `Debug`: it holds values.
#[derive(Clone, Default)]
pub struct Record {
    pub topic: String,
    pub partition: i32,
    pub offset: i64,
    pub timestamp: Option<i64>,
    pub key: Option<Vec<u8>>,
    pub value: Option<Vec<u8>>,
    pub headers: Vec<Header>,
}

/// No `Debug`: it may hold a row's key.
#[derive(Clone)]
pub struct Header {
    pub name: String,
    pub value: Vec<u8>,
}

impl Record {
    pub fn header(&self, name: &str) -> Option<&[u8]> {
        let header = self.headers.iter().find(|header| header.name == name)?;
        Some(&header.value)
    }
}

impl Header {
    pub fn new(name: impl Into<String>, value: impl Into<Vec<u8>>) -> Self {
        Self { name: name.into(), value: value.into() }
    }
}
