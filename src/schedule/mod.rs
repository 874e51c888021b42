//! When to erase what has expired, so that one rebuild serves many erasures. No I/O and no clock.
//!
//! Each expiry has a window in which it must go, and feeds some outputs: derived cells and views,
//! which are rebuilt with it. Each output must also be rebuilt by a time of its own. Whenever an
//! output is rebuilt, every open window that feeds it is served too, since that is free.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use crate::time::Millis;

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
    pub outputs: Vec<usize>,
}

/// What to do at one time.
#[derive(Debug, Default, PartialEq)]
pub struct Round {
    pub time: Millis,
    pub windows: BTreeSet<usize>,
    pub outputs: BTreeSet<usize>,
}

/// The first round at or after `now`. `limits` holds the time by which each output must be
/// rebuilt in any case, where it has one.
pub fn next_round(
    method: Method,
    windows: &[Window],
    limits: &[Option<Millis>],
    now: Millis,
) -> Option<Round> {
    // Windows that feed nothing gain only from sharing a transaction, and form one group.
    let mut groups = BTreeMap::<Option<usize>, Vec<usize>>::new();
    groups.extend(
        (0..limits.len())
            .filter(|output| limits[*output].is_some())
            .map(|output| (Some(output), Vec::new())),
    );
    for (index, window) in windows.iter().enumerate() {
        for group in groups_of(window) {
            groups.entry(group).or_default().push(index);
        }
    }
    let time_of = |(group, members): (&Option<usize>, &Vec<usize>)| {
        let members: Vec<&Window> = members.iter().map(|index| &windows[*index]).collect();
        let limit = group.and_then(|output| *limits.get(output)?);
        let time = match method {
            Method::Overlap if group.is_some() => first_by_overlap(members, limit, now),
            _ => members.iter().map(|window| window.closes).chain(limit).min(),
        };
        Some((time?.max(now), *group))
    };
    let times: Vec<(Millis, Option<usize>)> = groups.iter().filter_map(time_of).collect();
    let time = times.iter().map(|(time, _)| *time).min()?;

    let mut round = Round { time, ..Round::default() };
    let mut pending: Vec<Option<usize>> =
        times.into_iter().filter(|due| due.0 == time).map(|due| due.1).collect();
    while let Some(group) = pending.pop() {
        round.outputs.extend(group);
        for index in groups.remove(&group).unwrap_or_default() {
            if windows[index].opens <= time && round.windows.insert(index) {
                pending.extend(groups_of(&windows[index]));
            }
        }
    }
    Some(round)
}

fn groups_of(window: &Window) -> impl Iterator<Item = Option<usize>> {
    window.outputs.iter().copied().map(Some).chain(window.outputs.is_empty().then_some(None))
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
        let edges = windows
            .iter()
            .flat_map(|window| [(window.opens.max(now), false), (window.closes.max(now), true)]);
        let mut edges: Vec<(Millis, bool)> = edges.collect();
        edges.sort_unstable();
        let (mut open, mut best) = (0, (0, now));
        for (time, closes) in edges {
            open += if closes { -1 } else { 1 };
            if open > best.0 {
                best = (open, time);
            }
        }
        first = Some(best.1.min(limit.unwrap_or(Millis::MAX)));
        windows.retain(|window| window.closes.max(now) < best.1);
    }
    first
}

/// An output's own need to be rebuilt.
#[derive(Clone, Copy, Debug)]
pub struct Rhythm {
    pub next: Millis,
    pub every: Millis,
}

/// The rounds from `now` to `until`, at most `most`, if nothing else is written.
pub fn forecast(
    method: Method,
    windows: &[Window],
    rhythms: &[Option<Rhythm>],
    now: Millis,
    until: Millis,
    most: usize,
) -> Vec<Round> {
    let mut limits: Vec<Option<Millis>> =
        rhythms.iter().map(|rhythm| rhythm.map(|rhythm| rhythm.next)).collect();
    let mut unserved: Vec<usize> = (0..windows.len()).collect();
    let longest = windows.iter().map(|window| window.closes - window.opens).max().unwrap_or(0);
    let mut rounds: Vec<Round> = Vec::new();
    while rounds.len() < most {
        let now = rounds.last().map_or(now, |round| round.time);
        // The next round comes no later than this, so what lies beyond can be left out.
        let closing = unserved.iter().map(|index| windows[*index].closes);
        let Some(bound) = closing.chain(limits.iter().flatten().copied()).min() else { break };
        let reach = bound.max(now) + if method == Method::Overlap { longest } else { 0 };
        let near: Vec<usize> =
            unserved.iter().copied().filter(|index| windows[*index].opens <= reach).collect();
        let near_windows: Vec<Window> = near.iter().map(|index| windows[*index].clone()).collect();
        let near_limits: Vec<_> =
            limits.iter().map(|limit| limit.filter(|limit| *limit <= reach)).collect();
        let Some(mut round) = next_round(method, &near_windows, &near_limits, now)
            .filter(|round| round.time <= until)
        else {
            break;
        };
        round.windows = round.windows.iter().map(|place| near[*place]).collect();
        unserved.retain(|index| !round.windows.contains(index));
        for &output in &round.outputs {
            limits[output] = rhythms[output].map(|rhythm| round.time + rhythm.every.max(1));
        }
        rounds.push(round);
    }
    rounds
}
