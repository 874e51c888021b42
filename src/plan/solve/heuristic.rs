//! Fast, valid choices on any graph: estimate what each variable would cost, then descend.

use std::collections::VecDeque;

use super::Model;

/// Estimates that add up everything below a variable. A cell that two branches share counts
/// twice, which is why this is not exact off trees.
pub fn bottom_up(model: &Model) -> Vec<bool> {
    let triggered = model.constraints_where(|member| member.triggers);
    let mut found = vec![false; model.costs.len()];
    let mut order = Vec::new();
    let mut pending: VecDeque<usize> = model.required().collect();
    while let Some(index) = pending.pop_front() {
        for option in model.constraints[index].options(None) {
            if !std::mem::replace(&mut found[option], true) {
                order.push((option, index));
                pending.extend(&triggered[option]);
            }
        }
    }
    let mut estimates = model.costs.clone();
    for (variable, found_through) in order.into_iter().rev() {
        let below = triggered[variable].iter().copied().filter(|index| *index != found_through);
        estimates[variable] = with_cheapest_options(model, variable, below, &estimates);
    }
    descend(model, &triggered, |variable, _| estimates[variable])
}

/// Estimates that look one level ahead (the paper's Apx).
pub fn greedy(model: &Model) -> Vec<bool> {
    let triggered = model.constraints_where(|member| member.triggers);
    descend(model, &triggered, |variable, through| {
        let below = triggered[variable].iter().copied().filter(|index| *index != through);
        with_cheapest_options(model, variable, below, &model.costs)
    })
}

fn with_cheapest_options(
    model: &Model,
    variable: usize,
    below: impl Iterator<Item = usize>,
    prices: &[u64],
) -> u64 {
    let cheapest =
        |index: usize| model.constraints[index].options(Some(variable)).map(|o| prices[o]).min();
    below.filter_map(cheapest).fold(model.costs[variable], u64::saturating_add)
}

/// Meets each open constraint with the option of the lowest estimate.
fn descend(
    model: &Model,
    triggered: &[Vec<usize>],
    estimate: impl Fn(usize, usize) -> u64,
) -> Vec<bool> {
    let mut picked = vec![false; model.costs.len()];
    let mut pending: VecDeque<(usize, Option<usize>)> =
        model.required().map(|index| (index, None)).collect();
    while let Some((index, trigger)) = pending.pop_front() {
        let options = || model.constraints[index].options(trigger);
        if options().any(|option| picked[option]) {
            continue;
        }
        if let Some(choice) = options().min_by_key(|option| estimate(*option, index)) {
            picked[choice] = true;
            pending.extend(triggered[choice].iter().map(|index| (*index, Some(choice))));
        }
    }
    picked
}
