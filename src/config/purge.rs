//! `[purge]`: whether and when purges run unasked, and what they may cost.

use std::path::PathBuf;
use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::reader::{Item, Section};
use crate::error::Result;
use crate::ledger::purges::Level;
use crate::time::Period;

const MINUTES_IN_DAY: i16 = 24 * 60;

pub struct Purging {
    /// `None` if purges run only when they are asked for.
    pub level: Option<Level>,
    pub within: Within,
    pub backups_kept: Option<Period>,
    /// The largest relation that may be locked for a rewrite, with its TOAST and indexes.
    pub max_rewrite_mb: u64,
    /// How long the application can be kept waiting behind a lock that is not yet granted.
    pub lock_timeout: Duration,
    pub pg_repack: PathBuf,
}

pub enum Within {
    /// Of each erasure.
    Period(Period),
    Hours(Hours),
}

/// The same part of every day.
pub struct Hours {
    /// Minutes after midnight. An end before the start lies on the next day.
    start: i16,
    end: i16,
    zone: TimeZone,
}

impl Purging {
    pub(super) fn read(root: &Section) -> Result<Self> {
        let keys =
            ["level", "within", "backups_kept", "max_rewrite_mb", "lock_timeout", "pg_repack"];
        let section = root.section("purge", &keys)?;
        let levels =
            [("off", None), ("vacuum", Some(Level::Vacuum)), ("rewrite", Some(Level::Rewrite))];
        let lock_timeout = section.read("lock_timeout", Item::positive_period)?;
        Ok(Self {
            level: section.read("level", |item| item.choice(&levels))?.flatten(),
            within: section
                .read("within", within)?
                .unwrap_or(Within::Period(Period::seconds(86_400))),
            backups_kept: section.read("backups_kept", Item::period)?,
            max_rewrite_mb: section
                .read("max_rewrite_mb", |item| item.number(0, 1 << 30))?
                .unwrap_or(100),
            lock_timeout: lock_timeout
                .map_or(Duration::from_millis(100), Period::duration)
                .min(Duration::from_secs(3600)),
            pg_repack: section.read("pg_repack", program)?.unwrap_or("pg_repack".into()),
        })
    }
}

/// A bare name is looked for in `PATH`.
fn program(item: Item) -> Result<PathBuf> {
    let text = item.string()?;
    if text.contains('/') { item.path() } else { Ok(text.into()) }
}

fn within(item: Item) -> Result<Within> {
    let text = item.scalar()?;
    let within =
        Period::parse(&text).map(Within::Period).or(Hours::parse(&text).map(Within::Hours));
    within.ok_or_else(|| {
        let zone = text.split_whitespace().last().filter(|word| word.contains('/'));
        if zone.is_some_and(|zone| TimeZone::get(zone).is_err()) {
            return item.must("end in a time zone that this machine knows, such as Europe/Berlin, or in none");
        }
        item.must("be hours of the day, such as \"02:00-05:00\" (UTC) or \"22:00-06:00 Europe/Berlin\", or a length of time, such as \"12h\"")
    })
}

impl Hours {
    fn parse(text: &str) -> Option<Self> {
        let (start, rest) = text.split_once(['-', '–'])?;
        let (end, zone) = rest.trim().split_once(' ').unwrap_or((rest, "UTC"));
        let hours = Self {
            start: minutes(start)?,
            end: minutes(end)?,
            zone: TimeZone::get(zone.trim()).ok()?,
        };
        (hours.start != hours.end && hours.start < MINUTES_IN_DAY).then_some(hours)
    }

    pub fn contains(&self, time: Timestamp) -> bool {
        let local = time.to_zoned(self.zone.clone());
        let minute = i16::from(local.hour()) * 60 + i16::from(local.minute());
        if self.start < self.end {
            (self.start..self.end).contains(&minute)
        } else {
            minute >= self.start || minute < self.end
        }
    }
}

impl std::fmt::Display for Hours {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let clock = |minutes: i16| format!("{:02}:{:02}", minutes / 60, minutes % 60);
        let zone = self.zone.iana_name().unwrap_or("UTC");
        write!(formatter, "{}-{} {zone}", clock(self.start), clock(self.end))
    }
}

/// From `2`, `2:30` or `02:30`.
fn minutes(text: &str) -> Option<i16> {
    let (hour, minute) = text.trim().split_once(':').unwrap_or((text.trim(), "0"));
    let minute = i16::from(minute.parse::<u8>().ok()?);
    let total = i16::from(hour.parse::<u8>().ok()?) * 60 + minute;
    (minute < 60 && total <= MINUTES_IN_DAY).then_some(total)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open_hours(text: &str, day: &str) -> Vec<u8> {
        let hours = Hours::parse(text).unwrap();
        let is_open = |hour: &u8| hours.contains(format!("{day}T{hour:02}:00Z").parse().unwrap());
        (0..24).filter(is_open).collect()
    }

    #[test]
    fn a_window_may_pass_midnight_and_follows_its_zone() {
        assert_eq!(open_hours("2-5", "2031-01-01"), [2, 3, 4]);
        assert_eq!(open_hours("22:30 – 01:00", "2031-01-01"), [0, 23]);
        assert_eq!(open_hours("00:00-24:00", "2031-01-01").len(), 24);
        assert_eq!(open_hours("02:00-04:00 Europe/Berlin", "2031-01-01"), [1, 2]);
        assert_eq!(open_hours("02:00-04:00 Europe/Berlin", "2031-07-01"), [0, 1]);
    }

    #[test]
    fn what_is_no_window_is_refused() {
        for text in ["", "2", "2-2", "2-25", "24-3", "2:60-5", "2-5 Nowhere/Land", "night-day"] {
            assert!(Hours::parse(text).is_none(), "{text}");
        }
    }
}
