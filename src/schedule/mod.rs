//! When to erase what has expired, so that one rebuild serves many erasures. No I/O and no clock.
//!
//! Each expiry has a window in which it must go, and feeds some outputs: derived cells and views,
//! which are rebuilt with it. Each output must also be rebuilt by a time of its own. Whenever an
//! output is rebuilt, every open window that feeds it is served too, since that is free.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use crate::ids::{List, index_type};
use crate::time::{Millis, Period};

index_type!(pub WindowId);
index_type!(pub OutputId);

pub type Windows = List<WindowId, Window>;
/// The time by which each output must be rebuilt in any case, where it has one.
pub type Limits = BTreeMap<OutputId, Millis>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Method {
    /// Wait for the nearest deadline. No schedule has fewer rebuilds.
    Fewest,
    /// The paper's Algorithm 3: pick the times at which the most windows overlap.
    Overlap,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Window {
    pub opens: Millis,
    /// The last moment to start, with the safety margin already taken off.
    pub closes: Millis,
    pub outputs: Vec<OutputId>,
}

/// What to do at one time.
#[derive(Debug, Default, PartialEq)]
pub struct Round {
    pub time: Millis,
    pub windows: BTreeSet<WindowId>,
    pub outputs: BTreeSet<OutputId>,
}

/// The windows that one rebuild can serve together.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Group {
    /// These gain only from sharing a transaction.
    FeedingNothing,
    Feeding(OutputId),
}

/// The first round at or after `now`.
pub fn next_round(
    method: Method,
    windows: &Windows,
    limits: &Limits,
    now: Millis,
) -> Option<Round> {
    let mut groups: BTreeMap<Group, Vec<WindowId>> =
        limits.keys().map(|output| (Group::Feeding(*output), Vec::new())).collect();
    for (id, window) in windows.iter_enumerated() {
        for group in groups_of(window) {
            groups.entry(group).or_default().push(id);
        }
    }

    // The round falls when the first group can wait no longer.
    let mut by_time = BTreeMap::<Millis, Vec<Group>>::new();
    for (&group, members) in &groups {
        let members: Vec<&Window> = members.iter().map(|id| &windows[*id]).collect();
        let limit = match group {
            Group::Feeding(output) => limits.get(&output).copied(),
            Group::FeedingNothing => None,
        };
        let time = if method == Method::Overlap && group != Group::FeedingNothing {
            first_by_overlap(members, limit, now)
        } else {
            members.iter().map(|window| window.closes).chain(limit).min()
        };
        if let Some(time) = time {
            by_time.entry(time.max(now)).or_default().push(group);
        }
    }
    let (time, mut pending) = by_time.pop_first()?;

    // Serving a window rebuilds all that it feeds, which serves their open windows in turn.
    let mut round = Round { time, ..Round::default() };
    while let Some(group) = pending.pop() {
        if let Group::Feeding(output) = group {
            round.outputs.insert(output);
        }
        for id in groups.remove(&group).unwrap_or_default() {
            if windows[id].opens <= time && round.windows.insert(id) {
                pending.extend(groups_of(&windows[id]));
            }
        }
    }
    Some(round)
}

fn groups_of(window: &Window) -> Vec<Group> {
    if window.outputs.is_empty() {
        return vec![Group::FeedingNothing];
    }
    window.outputs.iter().copied().map(Group::Feeding).collect()
}

/// One end of a window. At the same time, openings sort first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct End {
    time: Millis,
    is_closing: bool,
}

/// Picks the time of the greatest overlap, then does the same for the windows that would close
/// before it, and so on. The earliest pick comes first.
fn first_by_overlap(
    mut windows: Vec<&Window>,
    limit: Option<Millis>,
    now: Millis,
) -> Option<Millis> {
    windows.retain(|window| limit.is_none_or(|limit| window.opens <= limit));
    let mut first = limit;
    while !windows.is_empty() {
        let mut ends = Vec::new();
        for window in &windows {
            ends.push(End { time: window.opens.max(now), is_closing: false });
            ends.push(End { time: window.closes.max(now), is_closing: true });
        }
        ends.sort_unstable();
        let mut open = 0;
        let mut most_open = 0;
        let mut best_time = now;
        for End { time, is_closing } in ends {
            open += if is_closing { -1 } else { 1 };
            if open > most_open {
                most_open = open;
                best_time = time;
            }
        }
        first = Some(best_time.min(limit.unwrap_or(Millis::MAX)));
        windows.retain(|window| window.closes.max(now) < best_time);
    }
    first
}

/// An output's own need to be rebuilt.
#[derive(Clone, Copy, Debug)]
pub struct Rhythm {
    pub next: Millis,
    pub every: Millis,
}

impl Rhythm {
    pub fn of(every: Period, next: Millis) -> Self {
        Self { next, every: every.millis() - every.margin() }
    }
}

/// The rounds from `now` to `until`, at most `most`, if nothing else is written.
pub fn forecast(
    method: Method,
    windows: &Windows,
    rhythms: &List<OutputId, Option<Rhythm>>,
    now: Millis,
    until: Millis,
    most: usize,
) -> Vec<Round> {
    let mut limits: Limits =
        rhythms.iter_enumerated().filter_map(|(id, rhythm)| Some((id, (*rhythm)?.next))).collect();
    let mut unserved: Vec<WindowId> = windows.keys().collect();
    let longest = windows.iter().map(|window| window.closes - window.opens).max().unwrap_or(0);
    let mut rounds: Vec<Round> = Vec::new();
    while rounds.len() < most {
        let now = rounds.last().map_or(now, |round| round.time);
        // The next round comes no later than this, so what lies beyond can be left out.
        let closing = unserved.iter().map(|id| windows[*id].closes);
        let Some(bound) = closing.chain(limits.values().copied()).min() else { break };
        let reach = bound.max(now) + if method == Method::Overlap { longest } else { 0 };
        let near: List<WindowId, WindowId> =
            unserved.iter().copied().filter(|id| windows[*id].opens <= reach).collect();
        let near_windows = near.iter().map(|id| windows[*id].clone()).collect();
        let mut near_limits = limits.clone();
        near_limits.retain(|_, limit| *limit <= reach);
        let Some(mut round) = next_round(method, &near_windows, &near_limits, now) else { break };
        if round.time > until {
            break;
        }
        round.windows = round.windows.iter().map(|among_near| near[*among_near]).collect();
        unserved.retain(|id| !round.windows.contains(id));
        for &output in &round.outputs {
            if let Some(rhythm) = rhythms[output] {
                limits.insert(output, round.time + rhythm.every.max(1));
            }
        }
        rounds.push(round);
    }
    rounds
}

/// The rounds up to `until`, and after that only what the windows need.
///
/// A longer grace keeps windows open for longer. If the clock's own rebuilds counted for that long
/// too, each grace would be measured over another span, and a longer one could seem to save less.
pub fn cut_off(mut rounds: Vec<Round>, windows: &Windows, until: Millis) -> Vec<Round> {
    rounds.retain(|round| round.time <= until || !round.windows.is_empty());
    for round in rounds.iter_mut().filter(|round| round.time > until) {
        round.outputs = round.windows.iter().flat_map(|id| windows[*id].outputs.clone()).collect();
    }
    rounds
}
