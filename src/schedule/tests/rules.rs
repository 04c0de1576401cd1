//! Shortest periods, exact periods and chosen channels.

use fastrand::Rng;

use super::*;
use crate::schedule::factors;
use crate::schedule::succession::Predecessor;

const POLICIES: [&str; 4] = ["dynamic", "tight", "fixed:2", "ladder:1,2,6,30"];

fn exact(slots: u32) -> Rules {
    Rules::NONE.with_min_period(window(slots).into())
}

fn random_request(run: &Run, rng: &mut Rng) -> PlacementRequest {
    let slots = rng.choice([rng.clone().u32(2..90), 12, 20, 60]).unwrap();
    let rules = Rules {
        min_period: rng
            .choice([
                None,
                Period::new(slots),
                Period::new(rng.clone().u32(1..=slots)),
            ])
            .unwrap(),
        on_channel: (rng.u8(..4) == 0).then(|| ChannelId(rng.u32(1..=4))),
    };
    let start = Slot(rng.u64(100..1_000));
    PlacementRequest {
        start,
        phase: (rules.is_exact(window(slots)) && rng.bool()).then_some(start),
        ..run.request(slots, rules)
    }
}

/// The first slot from the request's start in which a channel in use could take the page, found by
/// looking at every slot.
fn first_serving_slot(run: &Run, request: PlacementRequest) -> Option<Slot> {
    let forest = &run.schedule.forest;
    let channels = || {
        let in_use = (1..=forest.created())
            .map(ChannelId)
            .filter(|id| !forest.is_spare(*id));
        in_use.filter(|id| request.rules.on_channel.is_none_or(|wanted| wanted == *id))
    };
    let serves = |open: Leaf| {
        let mut periods = request.least_slots()..=request.window.get();
        periods.any(|period| period.is_multiple_of(open.period.get()))
    };
    let mut slots = (0..request.window.get()).map(|ahead| Slot(request.start.0 + u64::from(ahead)));
    slots.find(|slot| channels().any(|id| forest.open_around(id, *slot).is_some_and(serves)))
}

/// Checks that what a refusal offers in place of the request is accepted.
fn assert_cure_works(run: &Run, request: PlacementRequest, refusal: &Refusal) {
    let rules = request.rules;
    let accepts = |window: Window, rules| {
        let mut schedule = run.schedule.clone();
        schedule.place_with_rules(PageId(0), window, rules).is_ok()
    };
    match *refusal {
        Refusal::NoPeriod {
            shorter, longer, ..
        } => {
            assert!(accepts(request.window, rules.with_min_period(shorter)));
            assert!(longer.is_none_or(|it| accepts(it.into(), rules.with_min_period(it))));
        }
        Refusal::ChannelFull {
            shortest_window,
            other_channel,
            ..
        } => {
            assert!(shortest_window.is_none_or(|it| accepts(it, rules)));
            assert!(other_channel.is_none_or(|it| accepts(request.window, rules.with_channel(it))));
        }
        Refusal::NoCapacity {
            shortest_window, ..
        } => assert!(shortest_window.is_none_or(|it| accepts(it, rules))),
        _ => panic!("{refusal}"),
    }
}

#[test]
fn rules_hold_and_only_a_page_that_no_leaf_serves_is_refused() {
    let mut rng = Rng::with_seed(1);
    for name in POLICIES {
        let mut run = Run::new(name);
        run.schedule.max_channels = 4;
        let (mut refused, mut started) = (0, 0);
        for _ in 0..1_500 {
            let request = random_request(&run, &mut rng);
            let serving = first_serving_slot(&run, request);
            let after_restart = run.restarted().place_requested(request);
            let placed = run.place_requested(request);
            assert_eq!(placed, after_restart, "{name}");
            match placed {
                Ok(leaf) => {
                    assert!(request.rules.allows(leaf), "{name}: {request:?}");
                    if let Some(phase) = request.phase {
                        assert_eq!(leaf.first_from(phase), serving.unwrap_or(phase), "{name}");
                        started += 1;
                    }
                }
                Err(refusal) => {
                    assert_eq!(serving, None, "{name}: {request:?}");
                    assert_cure_works(&run, request, &refusal);
                    refused += 1;
                }
            }
            verify(run.pages.clone()).unwrap();
            if rng.usize(..60) < run.pages.len() {
                run.retire(rng.usize(..run.pages.len()));
            }
        }
        assert!(refused > 50 && started > 50, "{name}: {refused}, {started}");
    }
}

#[test]
fn a_successor_obeys_its_rules_keeps_the_gap_and_stays_if_it_can() {
    let mut rng = Rng::with_seed(2);
    for name in POLICIES {
        let mut run = Run::new(name);
        run.schedule.max_channels = 4;
        let mut seen = [0; 3];
        for _ in 0..1_500 {
            while run.place_requested(random_request(&run, &mut rng)).is_err() && rng.bool() {}
            let at = rng.usize(..run.pages.len());
            let (_, old_window, leaf) = run.pages[at];
            let request = random_request(&run, &mut rng);
            let next = leaf.first_from(request.start);
            let old = Predecessor {
                window: old_window,
                leaf,
                next,
                deadline: Slot(next.0 + u64::from(old_window.get() - leaf.period.get())),
            };
            let mut alone = run.clone();
            alone.retire(at);
            let mut staying = request;
            staying.rules.on_channel = Some(leaf.channel);
            let could_stay = request.rules.on_channel.is_none_or(|it| it == leaf.channel)
                && (alone.schedule.forest.is_spare(leaf.channel)
                    || first_serving_slot(&alone, staying).is_some());

            let sparingly = rng.bool();
            let after_restart = run.restarted().schedule.succession(old, request, sparingly);
            let Ok(succession) = run.schedule.succession(old, request, sparingly) else {
                assert!(!could_stay && after_restart.is_err(), "{name}");
                seen[2] += 1;
                run.retire(at);
                continue;
            };
            assert_eq!(after_restart.unwrap().placement, succession.placement);
            let new = succession.placement.leaf();
            assert!(request.rules.allows(new), "{name}");
            assert_eq!(new.channel == leaf.channel, could_stay, "{name}");
            assert!(succession.overlaps || new.first_from(request.start) <= old.deadline);
            seen[usize::from(succession.overlaps)] += 1;
            if !succession.overlaps {
                run.retire(at);
            }
            let page = (request.page, request.window, new);
            run.schedule
                .restore(page.0, page.1, &succession.placement)
                .unwrap();
            run.last_id += 1;
            if succession.overlaps {
                run.retire(at);
            }
            run.pages.push(page);
            verify(run.pages.clone()).unwrap();
        }
        assert!(seen.iter().all(|count| *count > 20), "{name}: {seen:?}");
    }
}

#[test]
fn batches_obey_the_rules_and_best_order_is_never_worse() {
    let mut rng = Rng::with_seed(3);
    let mut gained = 0;
    for name in POLICIES {
        for _ in 0..10 {
            let run = Run::new(name);
            let mut pages: Vec<_> = (0..80).map(|_| random_request(&run, &mut rng)).collect();
            for (nth, page) in (1..).zip(&mut pages) {
                // Only the first pages are sure to find room on the channels that they ask for.
                page.rules.on_channel = (nth <= 3).then_some(ChannelId(2 * nth));
            }
            let pages: Vec<_> = pages.iter().map(|it| (it.window, it.rules)).collect();
            let [given, best] = [Order::Given, Order::Best].map(|order| {
                let mut schedule = run.schedule.clone();
                let leaves = schedule
                    .place_all_with_rules(PageId(1), &pages, order)
                    .unwrap();
                let placed = || (1..).map(PageId).zip(&pages).zip(&leaves);
                for ((id, (_, rules)), leaf) in placed() {
                    assert!(rules.allows(*leaf), "{name}");
                    assert_eq!(
                        schedule.page_at(leaf.channel, Slot(leaf.offset.into())),
                        Some(id)
                    );
                }
                verify(placed().map(|((id, page), leaf)| (id, page.0, *leaf))).unwrap();
                schedule.channels()
            });
            assert!(best <= given, "{name}");
            gained += given - best;
        }
    }
    assert!(gained > 0);
}

#[test]
fn best_order_leaves_a_channel_to_the_page_that_asks_for_it() {
    let pages = [
        (window(1), Rules::NONE),
        (window(2), Rules::NONE.with_channel(ChannelId(1))),
    ];
    let mut schedule = Schedule::new(Policy::Dynamic);
    let (index, refusal) = schedule
        .place_all_with_rules(PageId(1), &pages, Order::Given)
        .unwrap_err();
    assert_eq!(
        (index, refusal.to_string().as_str()),
        (
            1,
            "on_channel 1 has no room for window 2; that channel is full, so retire one of its pages, or use channel 2"
        )
    );
    let leaves = schedule
        .place_all_with_rules(PageId(1), &pages, Order::Best)
        .unwrap();
    assert_eq!((leaves[0].channel.0, leaves[1].channel.0), (2, 1));
}

#[test]
fn twelve_beacons_share_one_channel_and_start_within_ten_seconds() {
    let mut rng = Rng::with_seed(4);
    for set in 0..600 {
        let mut run = Run::new(POLICIES[set % 2]);
        run.schedule.max_channels = 1;
        for _ in 0..12 {
            let slots = 60 * rng.u32(1..=60);
            // Every other pair of sets has all its beacons ask for the same minute.
            let from = Slot(17 + 60 * rng.u64(..=if set % 4 < 2 { 60 } else { 0 }));
            let request = PlacementRequest {
                phase: Some(from),
                ..run.request(slots, exact(slots))
            };
            let late = run.place_requested(request).unwrap().first_from(from).0 - from.0;
            assert!(
                late <= if set % 4 < 2 { 10 } else { 11 },
                "set {set}: {late} s late"
            );
        }
        verify(run.pages).unwrap();
    }
}

#[test]
fn an_exact_period_splits_by_the_prime_whose_power_stays_smallest() {
    for (slots, splits) in [(120, "2*3*2*5*2"), (84_375, "3*5*3*5*3*5^3")] {
        let mut run = Run::new("dynamic");
        let leaf = run
            .place_requested(run.request(slots, exact(slots)))
            .unwrap();
        assert_eq!(run.schedule.placement_of(leaf).splits.to_string(), splits);
    }
}

#[test]
fn a_dividing_leaf_is_found_behind_many_that_do_not_serve() {
    let slots = 2 * 1_009 * 1_013;
    let mut run = Run::new("tight");
    run.place_requested(run.request(1_009, exact(1_009)))
        .unwrap();
    // Each of these primes opens a channel, and gives the window another quotient.
    let primes = (1_019..4_000).filter(|number| factors::largest_prime(*number) == *number);
    for prime in primes {
        run.place_requested(run.request(prime, exact(prime)))
            .unwrap();
    }
    assert!(run.schedule.channels() > 300);
    run.schedule.max_channels = run.schedule.channels();
    let leaf = run
        .place_requested(run.request(slots, exact(slots)))
        .unwrap();
    assert_eq!((leaf.channel, leaf.period.get()), (ChannelId(1), slots));
    let nearly_exact = exact(slots - 1);
    assert!(
        nearly_exact.allows(
            run.place_requested(run.request(slots, nearly_exact))
                .unwrap()
        )
    );
}

#[test]
fn divisors_are_complete() {
    for number in [1, 2, 4_095, 4_097, 84_375, 86_400_000, 4_093 * 4_093] {
        let small = (1..=u32::isqrt(number)).filter(|it| number.is_multiple_of(*it));
        let mut expected: Vec<u32> = small.flat_map(|it| [it, number / it]).collect();
        expected.sort_unstable();
        expected.dedup();
        assert_eq!(factors::divisors(number), expected);
    }
}

#[test]
fn the_longest_windows_take_rules_too() {
    for least in [u32::MAX, u32::MAX - 4, 1 << 31] {
        let mut run = Run::of("tight", &[7]);
        let leaf = run
            .place_requested(run.request(u32::MAX, exact(least)))
            .unwrap();
        assert!(leaf.period.get() >= least);
    }
}

#[test]
fn the_bound_is_claimed_only_while_the_policy_has_placed_every_page() {
    let mut run = Run::of("dynamic", &[1, 2, 4]);
    run.schedule.max_channels = 2;
    let mut ruled = run.clone();
    ruled.place_requested(ruled.request(8, exact(1))).unwrap();
    assert_eq!(ruled.schedule.channel_bound(), None);
    run.place(8).unwrap();
    assert!(run.place(6).is_err() && run.schedule.channel_bound().is_some());
    // `W*_dyn` would open a channel for the class of 3.
    assert_eq!(run.place(12).unwrap().period.get(), 8);
    assert_eq!(run.schedule.channel_bound(), None);
}

#[test]
fn a_rule_that_no_schedule_could_meet_is_refused() {
    let schedule = Schedule::new(Policy::Tight).with_max_channels(3);
    for (rules, cause) in [
        (exact(9), "min_period 9 is longer than window 8"),
        (Rules::NONE.with_channel(ChannelId(4)), "choose from 1 to 3"),
        (Rules::NONE.with_channel(ChannelId(0)), "choose from 1 to 3"),
    ] {
        let refusal = schedule
            .clone()
            .place_with_rules(PageId(1), window(8), rules);
        assert!(refusal.unwrap_err().to_string().contains(cause));
    }
}
