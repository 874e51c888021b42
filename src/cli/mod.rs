//! The commands. Most ask the running daemon over HTTP, since only it has the index.

/// Prints a line, and does not mind a reader that has gone, such as `head`.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stdout(), $($text)*);
    }};
}

mod arguments;
mod check;
mod client;
mod control;
mod demo;
mod erase;
mod init;
mod inspect;
mod people_file;
mod purge;
mod receipts;
mod records;
mod render;
mod run;
mod setup;
mod state;
pub mod target_file;
mod trace;

use std::process::ExitCode;

use arguments::{Arguments, Command};
use clap::{CommandFactory, Parser};
use client::Client;

use crate::config::Config;
use crate::error::{Result, file_error};

/// Whether the command got what it was for. If not, it has said why, and the exit status is 1.
type Succeeded = bool;

pub async fn main() -> ExitCode {
    let arguments = Arguments::parse();
    // The report of `check` holds its errors already.
    let json = arguments.json && !matches!(arguments.command, Command::Check(_));
    match dispatch(arguments).await {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            if json {
                say!("{}", error.body());
            }
            for line in error.message.lines() {
                eprintln!("error: {line}");
            }
            ExitCode::from(error.kind.codes().exit_status)
        }
    }
}

async fn dispatch(
    Arguments { config: path, json, token, command }: Arguments,
) -> Result<Succeeded> {
    let config = || Config::load(&path);
    let token = token.as_deref();
    let client = || Client::new(&config()?, token, json);
    match command {
        Command::Run { log_format } => run::run(config()?, log_format).await,
        Command::Demo { serve, listen } => demo::demo(serve, listen).await,
        Command::Check(checking) => check::check(&config()?, &checking, json).await,
        Command::Init { url, output, force } => {
            init::init(&url, output.as_ref().unwrap_or(&path), force).await
        }
        Command::Teardown { yes } => setup::teardown(&config()?, yes).await,
        Command::Plan { planning, rehearse } => erase::plan(&planning, rehearse, client).await,
        Command::Erase(erasing) => erase::erase(&erasing, client).await,
        Command::Trace(tracing) => trace::trace(&tracing, client).await,
        Command::Status => control::status(&path, token, json).await,
        Command::Reload => control::reload(&path, token, json).await,
        Command::Members { action } => control::members(&client()?, action).await,
        Command::Approve(approving) => inspect::approve(&client()?, approving).await,
        Command::Requests { action, id, listing } => {
            inspect::requests(&client()?, action, id, listing).await
        }
        Command::Hold(action) => inspect::hold(&client()?, action).await,
        Command::Purge { action, purging } => purge::purge(&client()?, action, purging).await,
        Command::Schedule { within } => inspect::schedule(&client()?, &within).await,
        Command::Verify { against } => receipts::verify(&client()?, against.as_deref()).await,
        Command::Receipts(action) => receipts::receipts(&client()?, action).await,
        Command::Backup { file } => state::backup(&config()?, token, &file).await,
        Command::Restore { file, force } => state::restore(&config()?, &file, force),
        Command::Man { folder } => {
            clap_mangen::generate_to(Arguments::command(), &folder).map_err(file_error(&folder))?;
            Ok(true)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "p2e2", &mut script);
            say!("{}", String::from_utf8_lossy(&script));
            Ok(true)
        }
    }
}
