//! `p2e2 check`.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::arguments::Checking;
use super::client::encoded;
use super::render::count;
use super::setup::connect;
use super::{Client, Succeeded};
use crate::advice::{self, Checked, Report, Retention, Topic};
use crate::config::Config;
use crate::error::{Kind, Result};
use crate::index::{self, Index};

pub async fn check(config: &Config, checking: &Checking, json: bool) -> Result<Succeeded> {
    let Checked { report, model } = examine(config, checking, checking.all || json).await?;
    let errors = report.errors.len();
    if json {
        say!("{}", report.json());
        if errors > 0 {
            return Err(Kind::Config.error(report.errors.join("\n")));
        }
    } else {
        for line in report.error_lines() {
            eprintln!("{line}");
        }
        let tables = model.tables.iter().filter(|table| table.named).count();
        let subject =
            format!("{} and {}", count(tables, "table"), count(config.rules.len(), "rule"));
        show(&report, checking, &subject);
        if errors > 0 {
            return Err(Kind::Config.error(format!("fix the {} above", count(errors, "error"))));
        }
    }
    Ok(!checking.coverage || report.uncovered() == 0)
}

async fn examine(config: &Config, checking: &Checking, is_complete: bool) -> Result<Checked> {
    let client = connect(config.database.connection()?, config.database.limits).await?;
    let bar = progress_bar();
    if checking.coverage {
        return advice::check_coverage(&client, config, is_complete, &bar).await;
    }
    let Checked { mut report, model } = advice::check(&client, config, is_complete, &bar).await?;

    bar.set_message("counting what has expired");
    let ask_index = async |retention| count_expired(config, retention).await;
    match advice::expired_at_once(&client, &model, ask_index).await {
        Ok(notes) => {
            for note in notes {
                report.add(Topic::Retention, note);
            }
        }
        Err(error) => {
            report.add(Topic::Other, format!("what has expired could not be counted: {error}"))
        }
    }
    Ok(Checked { report, model })
}

/// It is drawn only on a terminal, and cleared when it is dropped.
fn progress_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:30} {elapsed} {msg}");
    let bar = ProgressBar::new(1).with_finish(ProgressFinish::AndClear);
    bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    bar.enable_steady_tick(Duration::from_millis(200));
    bar
}

fn show(report: &Report, checking: &Checking, subject: &str) {
    for line in report.lines() {
        say!("{line}");
    }
    let found = if checking.coverage {
        count(report.uncovered(), "uncovered table")
    } else {
        count(report.warnings().count(), "warning")
    };
    say!("{subject}: {}, {found}.", count(report.errors.len(), "error"));
}

/// Asks the daemon, or the index itself if no daemon answers. `None` if neither can tell.
async fn count_expired(config: &Config, retention: Retention) -> Option<u64> {
    let Retention { table, column, retain } = retention;
    let mut path = format!("/v1/expired?table={table}&retain={}", encoded(&retain.interval()));
    if let Some(number) = column {
        path += &format!("&column={number}");
    }
    if let Ok(client) = Client::new(config, None, false)
        && let Ok(counted) = client.get(&path).await
    {
        return counted;
    }
    if !index::has_index(&config.state.dir) {
        return None;
    }
    let index = Index::open(&config.state.dir, config.state.cache_bytes).ok()?;
    index.count_expired(table, column, retain).ok()?
}
