//! Everything that speaks PostgreSQL's protocols, and nothing that knows about erasure.

mod certificate;
mod charset;
mod connect;
mod conninfo;
pub mod copy;
mod error;
pub mod pgoutput;
mod private_server;
mod replication;
mod search_path;
pub mod sql;
mod tls;
mod tunnel;
pub mod value;

pub use charset::Charset;
pub use connect::Limits;
pub use conninfo::ConnectInfo;
pub use error::{Error, ErrorClass};
pub use private_server::PrivateServer;
pub use replication::{NewSlot, Replication, Source};
