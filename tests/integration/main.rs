//! The built binary against real servers, which these tests start on loopback.

mod api;
mod application;
mod batching;
mod check;
mod churn;
mod contention;
mod dashboard;
mod derived;
mod erasure;
mod faults;
mod gaps;
mod histories;
mod holds;
mod init;
#[cfg(feature = "kafka")]
mod kafka;
#[cfg(feature = "kafka")]
mod kafka_history;
#[cfg(feature = "kafka")]
mod kafka_people;
#[cfg(feature = "kafka")]
mod kafka_requests;
#[cfg(feature = "kafka")]
mod kafka_values;
mod late_writes;
mod live;
mod migrations;
mod older_indexes;
mod people;
mod purge;
mod receipts;
mod record;
mod rehearsal;
mod retention;
mod rounds;
mod rows;
mod safety;
mod samples;
mod schema_changes;
mod servers;
mod setup;
mod shapes;
mod stragglers;
mod support;
mod team;
mod trace;
mod triggers;
mod waiting;
