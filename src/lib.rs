//! p2e2 erases a value from PostgreSQL together with the data that gives it away.
//!
//! `docs/architecture.md` follows the data through these modules. The interfaces are the
//! command line, HTTP, SQL and Kafka; the library exists only for the binary and the fuzzers.

#![cfg_attr(
    not(feature = "kafka"),
    allow(dead_code, reason = "settings and state that only Kafka reads")
)]

mod advice;
mod catalog;
mod cli;
mod config;
mod daemon;
mod digest;
mod erase;
mod error;
mod failpoint;
mod follow;
mod former;
#[cfg(fuzzing)]
pub mod fuzz;
mod http;
mod ids;
mod index;
mod instantiate;
mod ledger;
mod metrics;
mod plan;
mod purge;
mod schedule;
mod stamp;
mod text_file;
mod time;
mod trace;
mod wire;

use std::process::ExitCode;

/// Runs the command line.
#[doc(hidden)]
pub fn main() -> ExitCode {
    let runtime = match tokio::runtime::Runtime::new() {
        Ok(runtime) => runtime,
        Err(error) => {
            eprintln!("error: starting: {error}");
            return ExitCode::FAILURE;
        }
    };
    let status = runtime.block_on(cli::main());
    // Nothing that is still running has anything to save.
    runtime.shutdown_background();
    status
}
