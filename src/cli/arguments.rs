//! The command line's grammar.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};
use uuid::Uuid;

use crate::ledger::State;
use crate::ledger::purges::Level;
use crate::plan::Solver;

/// Erases a value from PostgreSQL together with the data that gives it away.
#[derive(Parser)]
#[command(
    name = "p2e2",
    version,
    after_help = "Exit status: 0 done; 1 failed, blocked or not found; 2 wrong usage or configuration."
)]
pub struct Arguments {
    /// The configuration file
    #[arg(
        long,
        short,
        global = true,
        env = "P2E2_CONFIG",
        default_value = "p2e2.toml",
        value_name = "FILE"
    )]
    pub config: PathBuf,
    /// Print JSON, in the shape of the HTTP API
    #[arg(long, global = true)]
    pub json: bool,
    /// Sign in with this token, and not with the daemon's own
    #[arg(long, global = true, env = "P2E2_CLI_TOKEN", hide_env_values = true)]
    pub token: Option<String>,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the daemon; it creates what it needs in the database on first start
    Run {
        #[arg(long, env = "P2E2_LOG_FORMAT", default_value = "text")]
        log_format: LogFormat,
    },
    /// Start a private PostgreSQL, and explain some erasures in it
    Demo {
        /// Stay up with traffic, to show the dashboard
        #[arg(long)]
        serve: bool,
        /// The address for the dashboard
        #[arg(long, requires = "serve")]
        listen: Option<std::net::SocketAddr>,
    },
    /// Hold the configuration against the database; changes nothing
    Check(Checking),
    /// Write a starter configuration from the database's catalog
    Init {
        /// A libpq URL, or key=value settings
        #[arg(long, env = "DATABASE_URL", hide_env_values = true)]
        url: String,
        /// Where to write it, or - for standard output [default: the configuration file]
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
        /// Replace the file if it exists
        #[arg(long)]
        force: bool,
    },
    /// Show what would go and why
    Plan {
        #[command(flatten)]
        planning: Planning,
        /// Run the whole erasure, with its triggers and constraints, and roll it back
        #[arg(long)]
        rehearse: bool,
    },
    /// File a request to erase
    Erase(Erasing),
    /// Look for a row's values in every table, and say which an erasure would leave
    Trace(Tracing),
    /// Show positions, lag, the queue and any problems
    Status,
    /// Have the daemon read its configuration again
    Reload,
    /// List the daemons that keep an index of their own, or remove one
    Members {
        #[command(subcommand)]
        action: Option<MemberAction>,
    },
    /// Let another person's request run; the same as `requests approve`
    Approve(Approving),
    /// List, show, approve, cancel or retry requests
    #[command(args_conflicts_with_subcommands = true)]
    Requests {
        #[command(subcommand)]
        action: Option<RequestAction>,
        /// Show this request
        id: Option<Uuid>,
        #[command(flatten)]
        listing: Listing,
    },
    /// Place, list or release legal holds
    #[command(subcommand)]
    Hold(HoldAction),
    /// Take erased values out of PostgreSQL's statistics, pages and indexes
    #[command(args_conflicts_with_subcommands = true)]
    Purge {
        #[command(subcommand)]
        action: Option<PurgeAction>,
        #[command(flatten)]
        purging: Purging,
    },
    /// Show the expiries and rebuilds that are coming
    Schedule {
        /// How far to look ahead
        #[arg(long, default_value = "7d")]
        within: String,
    },
    /// Check the receipts, and that nothing erased has come back
    Verify {
        /// Also check that the database holds every receipt of this export
        #[arg(long, value_name = "FILE")]
        against: Option<PathBuf>,
    },
    /// Export receipts, or erase again what an export lists
    #[command(subcommand)]
    Receipts(ReceiptAction),
    /// Write the index to a file, whether or not the daemon is running
    Backup { file: PathBuf },
    /// Put a backup's index into the state folder; the daemon must be stopped
    Restore {
        file: PathBuf,
        /// Replace an index that is already there
        #[arg(long)]
        force: bool,
    },
    /// Remove the slot, the publication and the p2e2 schema
    Teardown {
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Man { folder: PathBuf },
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Args)]
pub struct Checking {
    /// Show every finding, and not the first few of each kind
    #[arg(long)]
    pub all: bool,
    /// Only look for tables that seem to refer to a person and are not covered; exit 1 if any does
    #[arg(long)]
    pub coverage: bool,
}

#[derive(Args)]
pub struct Naming {
    /// The table, as SQL names it
    pub table: Option<String>,
    /// The same, as an option
    #[arg(long = "table", value_name = "TABLE", conflicts_with = "table")]
    pub table_option: Option<String>,
    /// The row's key; repeat it for a composite key, in key order
    #[arg(long, allow_negative_numbers = true, conflicts_with = "matching")]
    pub key: Vec<String>,
    /// The rows that hold this value; only their keys are stored. With --from, the column alone
    #[arg(long = "match", value_name = "COLUMN=VALUE")]
    pub matching: Vec<String>,
    /// Match without regard to letter case
    #[arg(long, short, requires = "matching")]
    pub ignore_case: bool,
    /// The column; may be repeated
    #[arg(long)]
    pub column: Vec<String>,
    /// The whole row
    #[arg(long, conflicts_with = "column")]
    pub row: bool,
}

#[derive(Args)]
#[command(mut_arg("column", |arg| arg.hide(true)), mut_arg("row", |arg| arg.hide(true)))]
pub struct Tracing {
    #[command(flatten)]
    pub naming: Naming,
    /// Trace this many random rows of the table, to test a configuration
    #[arg(long, value_name = "N", conflicts_with_all = ["key", "matching"])]
    pub sample: Option<usize>,
}

#[derive(Args)]
pub struct Planning {
    #[command(flatten)]
    pub naming: Naming,
    /// Many targets: CSV or JSON Lines with table, key and column, or with --table a list of keys
    /// or of the values to --match; - for standard input
    #[arg(long, value_name = "FILE", conflicts_with = "key")]
    pub from: Option<PathBuf>,
    /// The field of such a list that holds them, by its heading or its number
    #[arg(long, value_name = "HEADING", requires = "from")]
    pub field: Option<String>,
    /// Also erase copies of earlier values; the default for rows
    #[arg(long)]
    pub history: bool,
    /// Erase only copies of the present values; the default for cells
    #[arg(long, conflicts_with = "history")]
    pub no_history: bool,
    #[arg(long)]
    pub solver: Option<Solver>,
    /// Erase dependent cells however old they are
    #[arg(long)]
    pub ignore_age: bool,
}

#[derive(Args)]
pub struct Erasing {
    #[command(flatten)]
    pub planning: Planning,
    /// Wait until the request has ended or is blocked
    #[arg(long)]
    pub wait: bool,
    /// Skip the grace period
    #[arg(long)]
    pub now: bool,
    /// Not before this time, such as 2031-05-01T12:00Z, or 3d from now
    #[arg(long, value_name = "TIME")]
    pub at: Option<String>,
    /// Filing again with the same key returns the first request
    #[arg(long, value_name = "TEXT")]
    pub idempotency_key: Option<String>,
    /// Run at once, and only if the plan still has this digest
    #[arg(long, value_name = "DIGEST")]
    pub plan_digest: Option<String>,
    /// One request for each line, so that a blocked line stops no other
    #[arg(long, requires = "from")]
    pub each: bool,
    /// Who asks, for the receipt
    #[arg(long, env = "USER", value_name = "NAME")]
    pub requested_by: Option<String>,
}

#[derive(Args)]
pub struct Listing {
    #[arg(long)]
    pub state: Option<State>,
    /// Only those that await approval
    #[arg(long)]
    pub awaiting: bool,
    /// Only those with a target or a step in this table
    #[arg(long)]
    pub table: Option<String>,
    /// Only those with a target or a step of this key; repeat it for a composite key
    #[arg(long, allow_negative_numbers = true)]
    pub key: Vec<String>,
    #[arg(long, default_value_t = 50)]
    pub limit: usize,
    /// Go on from an earlier page
    #[arg(long)]
    pub cursor: Option<i64>,
}

#[derive(Subcommand)]
pub enum RequestAction {
    /// The newest requests
    List(Listing),
    /// One request with its steps, or its present plan
    Show {
        id: Uuid,
        /// Wait until it has ended or is blocked
        #[arg(long)]
        wait: bool,
    },
    /// Let another person's request run
    Approve(Approving),
    /// Withdraw a request that has not run
    Cancel { id: Uuid },
    /// Run a pending, blocked or failed request now
    Retry { id: Uuid },
}

#[derive(Args)]
pub struct Approving {
    pub id: Uuid,
    /// Only if the plan that waits has this digest
    #[arg(long, value_name = "DIGEST")]
    pub plan_digest: Option<String>,
    /// Wait until it has ended or is blocked
    #[arg(long)]
    pub wait: bool,
}

#[derive(Subcommand)]
pub enum MemberAction {
    /// Each with its lag
    List,
    /// Forget one that is gone for good, and drop its slot
    Remove { name: String },
}

#[derive(Subcommand)]
pub enum HoldAction {
    /// Hold cells, a row (the default) or a subject
    Add {
        #[command(flatten)]
        naming: Naming,
        /// The row and all that it owns, now or later
        #[arg(long, conflicts_with = "column")]
        subject: bool,
        #[arg(long)]
        reason: String,
    },
    /// The holds in force
    List {
        /// Released ones too
        #[arg(long)]
        all: bool,
    },
    /// End a hold; the requests that it blocked then run
    Release { id: Uuid },
}

#[derive(Args)]
pub struct Purging {
    /// How far to go [default: the configuration's]
    #[arg(long, ignore_case = true)]
    pub level: Option<Level>,
    /// Wait until it has ended
    #[arg(long)]
    pub wait: bool,
    /// Who asks, for the receipt
    #[arg(long, env = "USER", value_name = "NAME")]
    pub requested_by: Option<String>,
}

#[derive(Subcommand)]
pub enum PurgeAction {
    /// The newest purges
    List,
    /// What one did, or is waiting for
    Show { id: Uuid },
    /// Stop one that has not ended
    Cancel { id: Uuid },
}

#[derive(Subcommand)]
pub enum ReceiptAction {
    /// Write all receipts as JSON Lines
    Export { file: PathBuf },
    /// Delete the receipts that an export holds from the database, with their requests
    Prune { file: PathBuf },
    /// Erase again what the receipts list, after the database was restored
    Replay {
        file: PathBuf,
        /// Also erase cells and rows that have been written anew since
        #[arg(long)]
        all: bool,
    },
}
