use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn windows(expiries: &[Millis], grace: Millis) -> Vec<Window> {
    expiries
        .iter()
        .map(|&opens| Window { opens, closes: opens + grace, outputs: vec![0.into()] })
        .collect()
}

fn times(
    method: Method,
    windows: &[Window],
    last: Millis,
    every: Millis,
    until: Millis,
) -> Vec<Millis> {
    let rounds = forecast(
        method,
        &windows.to_vec().into(),
        &vec![Some(Rhythm { next: last + every, every })].into(),
        last,
        until,
        1000,
    );
    rounds.iter().map(|round| round.time).collect()
}

#[test]
fn the_worked_example_holds() {
    let clock = |times: &[Millis]| {
        times.iter().map(|time| time / 100 * 60 + time % 100).collect::<Vec<_>>()
    };
    let rebuilds = |grace| {
        times(Method::Fewest, &windows(&clock(&[1330, 1500, 1630]), grace), 13 * 60, 60, 17 * 60)
    };
    assert_eq!(rebuilds(0), clock(&[1330, 1430, 1500, 1600, 1630]));
    assert_eq!(rebuilds(30), clock(&[1400, 1500, 1600, 1700]));
}

#[test]
fn the_greatest_overlap_is_not_always_the_fewest() {
    let windows = windows(&[1, 5, 5, 9, 9, 13], 4);
    assert_eq!(times(Method::Fewest, &windows, 0, 100, 50), [5, 13]);
    assert_eq!(times(Method::Overlap, &windows, 0, 100, 50), [1, 9, 13]);
}

/// The size of the smallest set of times in `1..=end` that hits every window and leaves no gap.
fn fewest_by_search(windows: &[Window], every: Millis, end: Millis) -> u32 {
    let hit =
        |set: u32, from: Millis, to: Millis| (from..=to).any(|time| set >> (time - 1) & 1 == 1);
    let valid = |set: &u32| {
        windows.iter().all(|window| hit(*set, window.opens, window.closes))
            && (1..=end - every + 1).all(|from| hit(*set, from, from + every - 1))
    };
    (0..1 << end).filter(valid).map(u32::count_ones).min().unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_schedule_has_fewer_rebuilds(spans in prop::collection::vec((1..8i64, 0..5i64), 0..6), every in 1..9i64) {
        let windows: Vec<Window> = spans.iter().flat_map(|(opens, grace)| windows(&[*opens], *grace)).collect();
        prop_assert_eq!(times(Method::Fewest, &windows, 0, every, 11).len() as u32, fewest_by_search(&windows, every, 11));
    }

    /// Ticks a clock as the daemon does, with expiries that become known shortly before they open.
    #[test]
    fn nothing_goes_early_or_late_and_no_output_waits_too_long(
        expiries in prop::collection::vec((1..60i64, 0..12i64, 0..9i64, 0..8usize), 0..25),
        everys in prop::array::uniform3(1..25i64),
        method in prop::sample::select(vec![Method::Fewest, Method::Overlap]),
    ) {
        let mut last = [0; 3];
        let mut known = Windows::new();
        for now in 0..80 {
            for &(opens, grace, _, feeds) in expiries.iter().filter(|expiry| (expiry.0 - expiry.2).max(0) == now) {
                known.push(Window { opens, closes: opens + grace, outputs: (0..3).filter(|bit| feeds >> bit & 1 == 1).map(OutputId::from).collect() });
            }
            let limits = (0..3).map(|output| (output.into(), last[output] + everys[output])).collect();
            if let Some(round) = next_round(method, &known, &limits, now).filter(|round| round.time == now) {
                for window in round.windows.iter().rev().map(|index| known.remove(*index)) {
                    prop_assert!(window.opens <= now);
                    prop_assert!(window.outputs.iter().all(|output| round.outputs.contains(output)));
                }
                for output in round.outputs {
                    last[usize::from(output)] = now;
                }
            }
            prop_assert!(known.iter().all(|window| now < window.closes));
            prop_assert!((0..3).all(|output| now < last[output] + everys[output]));
        }
    }
}

#[test]
fn a_longer_grace_never_seems_to_need_more_rebuilds() {
    let until = 264;
    let rhythms = List::from(vec![Some(Rhythm { next: 23, every: 23 })]);
    for opens in 0..240 {
        let rebuilds = |grace: Millis| {
            let window = Window { opens, closes: opens + grace, outputs: vec![0.into()] };
            let windows = Windows::from(vec![window]);
            let rounds = forecast(Method::Fewest, &windows, &rhythms, 0, until + grace, 100);
            cut_off(rounds, &windows, until).len()
        };
        assert!([0, 3, 6, 12, 21].map(rebuilds).is_sorted_by(|less, more| less >= more), "{opens}");
    }
}
