//! What holds for every sequence of pages.

use proptest::prelude::*;

use super::*;

fn windows() -> impl Strategy<Value = Vec<u32>> {
    prop::collection::vec(
        prop_oneof![4 => 1u32..12, 4 => 1u32..400, 1 => 1u32..=u32::MAX],
        1..120,
    )
}

fn policies() -> impl Strategy<Value = &'static str> {
    prop::sample::select(vec![
        "dynamic",
        "tight",
        "fixed:1",
        "fixed:4",
        "ladder:1,3,6,30,210",
    ])
}

fn assert_sound(run: &Run) {
    verify(run.pages.clone()).unwrap();
    for (id, _, leaf) in &run.pages {
        let third_turn = u64::from(leaf.offset) + 2 * u64::from(leaf.period.get());
        assert_eq!(
            run.schedule.page_at(leaf.channel, Slot(third_turn)),
            Some(*id),
            "page {id} moved"
        );
    }
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn every_policy_is_sound_and_within_its_bound(name in policies(), windows in windows()) {
        let mut run = Run::new(name);
        for slots in windows {
            run.place(slots).unwrap();
            assert_sound(&run);
let channels = f64::from(run.schedule.channels());
let h = f64::from(run.schedule.min_channels());
            let proven = match name {
                "dynamic" | "tight" => h + 4.0 * h.sqrt(), // Theorem 5.9
                "fixed:1" => 2.0 * h + 1.0,                // Lemma 5.7
                "fixed:4" => 1.25 * h + 4.0,
                _ => channels,
            };
            prop_assert!(h <= channels && channels <= proven);
            prop_assert_eq!(run.schedule.channel_bound(), Some(proven as u64));
        }
    }

    #[test]
    fn lemmas_5_1_5_3_and_5_6_hold_under_dynamic(windows in windows()) {
        let mut run = Run::new("dynamic");
        for slots in windows {
            let k = (1u64..).find(|k| k * k >= run.schedule.min_channels().into()).unwrap();
            let period = u64::from(run.place(slots).unwrap().period.get());
            prop_assert!(u64::from(slots) * k < period * (k + 1) && period >> period.trailing_zeros() < 2 * k);
            for same in run.open_periods().chunk_by(|a, b| a == b) {
                let ratio = if same[0] % 2 == 0 { 2 } else { same[0] as usize };
                prop_assert!(same.len() < ratio, "{} open leaves of period {}", same.len(), same[0]);
            }
        }
    }

    #[test]
    fn theorem_5_4_takes_exactly_h(ratios in prop::collection::vec(2u32..8, 1..6), picks in prop::collection::vec(0usize..30, 1..200)) {
        let rungs: Vec<u32> = (1..=ratios.len()).map(|depth| ratios[..depth].iter().product()).collect();
        let mut run = Run::new(&format!("ladder:{}", rungs.iter().map(u32::to_string).collect::<Vec<_>>().join(",")));
        for pick in picks {
            run.place(rungs[pick % rungs.len()]).unwrap();
            prop_assert_eq!(run.schedule.channels(), run.schedule.min_channels());
            let open = run.open_periods();
            for (rung, ratio) in rungs.iter().zip(&ratios) {
                prop_assert!(open.iter().filter(|period| *period == rung).count() < *ratio as usize); // Lemma 5.3
            }
        }
    }

    #[test]
    fn retiring_and_restarting_change_no_decision(name in policies(), windows in windows(), seed: u64) {
        let mut rng = fastrand::Rng::with_seed(seed);
let mut steady = Run::new(name);
let mut restarting = Run::new(name);
        for slots in windows {
            prop_assert_eq!(steady.place(slots), restarting.place(slots));
            if rng.u8(..3) == 0 {
                let index = rng.usize(..steady.pages.len());
                steady.retire(index);
                restarting.retire(index);
                prop_assert_eq!(steady.schedule.channel_bound(), None);
            }
            restarting = restarting.restarted();
            assert_sound(&steady);
        }
        while !steady.pages.is_empty() {
            steady.retire(0);
        }
        prop_assert_eq!((steady.schedule.channels(), steady.schedule.min_channels(), steady.open_periods()), (0, 0, vec![]));
        prop_assert_eq!(steady.place(7).unwrap().channel, ChannelId(1));
    }

    #[test]
    fn at_the_limit_exactly_the_windows_from_the_shortest_up_fit(name in policies(), windows in prop::collection::vec(1u32..40, 1..80), limit in 1u32..6) {
        let mut run = Run::new(name);
        run.schedule = run.schedule.with_max_channels(limit);
        for slots in windows {
            if let Err(Refusal::NoCapacity { shortest_window, .. }) = run.place(slots) {
                for other in 1..=220 {
                    let is_promised = shortest_window.is_some_and(|shortest| window(other) >= shortest);
                    prop_assert_eq!(run.clone().place(other).is_ok(), is_promised, "window {}", other);
                }
                prop_assert!(run.open_periods().iter().all(|period| *period > slots));
            }
            prop_assert!(run.schedule.forest.created() <= limit);
        }
        assert_sound(&run);
    }
}

#[test]
fn a_wide_node_costs_only_its_pages() {
    let run = Run::of("ladder:4294967291", &[u32::MAX; 3]);
    let root = run
        .schedule
        .forest
        .channel(ChannelId(1))
        .unwrap()
        .tree
        .root();
    assert_eq!(run.on_air(1, 4), "ABC.");
    assert!(root.children(0).count() < 40);
    assert_eq!(
        root.children(0)
            .map(|child| u64::from(child.run.count))
            .sum::<u64>(),
        4_294_967_291
    );
}

#[test]
fn a_placement_that_does_not_fit_is_refused() {
    let run = Run::of("dynamic", &[4]);
    for (splits, offset, slots, cause) in [
        ("2^2", 0, 4, "overlaps"),
        ("2", 0, 4, "overlaps"),
        ("3", 1, 4, "overlaps"),
        ("2^3", 4, 8, "overlaps"),
        ("2", 3, 4, "offset"),
        ("2^2", 1, 3, "window"),
    ] {
        let placement = Placement {
            channel: ChannelId(1),
            zone: Zone::Lace,
            splits: splits.parse().unwrap(),
            offset,
        };
        assert!(
            run.schedule
                .clone()
                .restore(PageId(2), window(slots), &placement)
                .unwrap_err()
                .contains(cause)
        );
    }
}
