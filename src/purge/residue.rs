//! Puts into words where a request's erased values may still be.

use indicatif::HumanBytes;

use super::log::{Files, Log};
use crate::config::{Purging, Within};
use crate::ledger::purges::Level;
use crate::ledger::residue::Standing;
use crate::ledger::{Place, Residue};
use crate::time;

const TABLES_NAMED: usize = 5;

/// All that is known beside the tables' standings.
pub struct Situation<'a> {
    pub settings: &'a Purging,
    /// `None` before the first look.
    pub log: Option<&'a Log>,
    /// What a purge is waiting for now.
    pub wait: Option<&'a str>,
}

impl Situation<'_> {
    pub fn residue(&self, tables: &[&Standing]) -> Vec<Residue> {
        let having = |is_left: fn(&Standing) -> bool| -> Vec<&Standing> {
            tables.iter().copied().filter(|table| is_left(table)).collect()
        };
        let mut residue = Vec::new();
        let mut add = |place, because| {
            residue.push(Residue { place, until: None, because, declared: false });
        };

        let left = having(|table| !table.has_clean_statistics);
        let shown = having(|table| !table.has_clean_statistics && !table.is_vacuumed);
        if !shown.is_empty() {
            let what = format!(
                "The statistics of {} may quote them, and pg_stats shows those.",
                names(&shown)
            );
            add(Place::Statistics, format!("{what} {}", self.outlook(&left)));
        } else if !left.is_empty() {
            let what = "pg_stats no longer shows them, but the files of the statistics catalogs may hold their bytes.";
            add(Place::Statistics, format!("{what} {}", self.outlook(&left)));
        }

        let left = having(|table| !table.has_clean_files);
        if !left.is_empty() {
            let (names, outlook) = (names(&left), self.outlook(&left));
            if left.iter().all(|table| table.is_vacuumed) {
                add(
                    Place::Table,
                    format!(
                        "The old rows of {names} have been vacuumed, but their bytes stay until they are written over. {outlook}"
                    ),
                );
                add(
                    Place::Indexes,
                    format!(
                        "The indexes of {names} can keep values after a vacuum, as GIN words, page bounds or free space. {outlook}"
                    ),
                );
            } else {
                add(
                    Place::Table,
                    format!("The old versions of the rows are in the pages of {names}. {outlook}"),
                );
                add(
                    Place::Indexes,
                    format!("The indexes of {names} have entries for the old rows. {outlook}"),
                );
            }
        }

        let left = having(|table| !table.has_clean_log);
        if !left.is_empty() {
            add(Place::Log, self.log(&left));
        }
        if !tables.is_empty() {
            residue.push(self.backups(tables));
        }
        residue
    }

    /// What will remove the bytes, or keeps a purge from it.
    fn outlook(&self, tables: &[&Standing]) -> String {
        if let Some(wait) = self.wait {
            return format!("A purge is {wait}.");
        }
        if let Some(obstacle) = tables.iter().find_map(|table| table.obstacle.as_ref()) {
            return format!("The last purge passed over {obstacle}.");
        }
        match (self.settings.level, &self.settings.within) {
            (Some(Level::Rewrite), Within::Hours(hours)) => {
                format!("A rewrite is scheduled for {hours}.")
            }
            (Some(Level::Rewrite), Within::Period(_)) => "A rewrite is scheduled.".into(),
            _ => "`p2e2 purge --level rewrite` removes them.".into(),
        }
    }

    fn log(&self, tables: &[&Standing]) -> String {
        let files = match self.log {
            Some(Log::Seen(files)) => files,
            Some(Log::Hidden { grant }) => {
                return format!("This role may not see which log the server keeps; run {grant}.");
            }
            None => return "The server may keep log from before the erasure.".into(),
        };
        let recycling = if files.recycles {
            " wal_recycle leaves old bytes in the files that it reuses, until they are written over."
        } else {
            ""
        };
        let erased =
            tables.iter().map(|table| table.erased_position.unwrap_or(files.position)).max();
        let erased = erased.unwrap_or(files.position);
        let is_rewritten = |table: &&Standing| table.has_clean_files && table.has_clean_statistics;
        if !tables.iter().all(is_rewritten) {
            let kept = if erased >= files.start {
                format!("The server keeps log from before the erasure{}.", held_back(files, erased))
            } else {
                "The server no longer keeps log from before the erasure.".into()
            };
            return format!(
                "{kept} Until a rewrite, images of pages can put the old rows into new log.{recycling}"
            );
        }

        let reused = tables.iter().map(|table| table.log_reused_until).collect::<Option<Vec<_>>>();
        let Some(until) = reused.and_then(|all| all.into_iter().max()) else {
            let rewritten = tables.iter().map(|table| table.log_position).max().unwrap_or(erased);
            let what = if erased >= files.start { "erasure" } else { "rewrite" };
            return format!(
                "The server keeps log from before the {what}{}.{recycling}",
                held_back(files, rewritten)
            );
        };
        format!(
            "The server no longer keeps log from before the erasure or the rewrite. But wal_recycle leaves old bytes in reused files, until {} more has been written.",
            HumanBytes((until - files.position).max(0).unsigned_abs())
        )
    }

    /// p2e2 cannot see backups, so this entry never leaves.
    fn backups(&self, tables: &[&Standing]) -> Residue {
        let Some(kept) = self.settings.backups_kept else {
            let because = "Backups, archives and copies on other machines are out of sight. [purge] backups_kept declares how long they are kept.";
            return Residue {
                place: Place::Backups,
                until: None,
                because: because.into(),
                declared: false,
            };
        };
        let cleaned = tables.iter().map(|table| table.cleaned_at).collect::<Option<Vec<_>>>();
        let cleaned = cleaned.and_then(|times| times.into_iter().max());
        let from = cleaned.or(tables.iter().filter_map(|table| table.erased_at).max());
        let until = from.map(|from| time::timestamp(kept.after(from.as_millisecond())));
        let what = if cleaned.is_some() {
            "The last backup from before the rewrite expires then."
        } else {
            "The last backup from before the erasure expires then. Backups of the files hold the old rows until a rewrite, which will move this date."
        };
        let because = format!("{what} This is declared by [purge] backups_kept, and not observed.");
        Residue { place: Place::Backups, until, because, declared: true }
    }
}

fn held_back(files: &Files, position: i64) -> String {
    let keepers = files.keepers_of(position);
    if keepers.is_empty() {
        ", until a later checkpoint".into()
    } else {
        format!(", held back by {}", keepers.join(" and "))
    }
}

/// The tables come in the order of their names.
fn names(tables: &[&Standing]) -> String {
    let mut names = Vec::from_iter(tables.iter().map(|table| table.name.as_str()));
    names.dedup();
    let others = names.split_off(TABLES_NAMED.min(names.len())).len();
    if others == 0 { names.join(", ") } else { format!("{} and {others} more", names.join(", ")) }
}
