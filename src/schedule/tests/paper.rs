//! The paper's figures and worked examples.

use super::*;

#[test]
fn figure_1_is_a_lace_tree_of_height_3() {
    assert_eq!(
        Run::of("fixed:1", &[2, 4, 8, 8]).on_air(1, 16),
        "ABACABADABACABAD"
    );
}

#[test]
fn figure_2_step_by_step() {
    let mut run = Run::new("fixed:1");
    let steps: [(u32, u32, &[u32]); 5] = [
        (4, 1, &[2, 4]),
        (8, 1, &[2, 8]),
        (4, 1, &[4, 8]),
        (2, 2, &[2, 4, 8]),
        (4, 1, &[2, 8]),
    ];
    for (slots, channel, open) in steps {
        assert_eq!(run.place(slots).unwrap().channel, ChannelId(channel));
        assert_eq!(run.open_periods(), open);
    }
    assert_eq!(
        [run.on_air(1, 8), run.on_air(2, 8)],
        ["ACBEAC.E", "D.D.D.D."]
    );
}

#[test]
fn figure_3_is_a_lace_tree_over_3_2_5() {
    let run = Run::of("ladder:3,6,30", &[30]);
    assert_eq!(
        run.schedule.placement_of(run.pages[0].2).splits.arities(),
        [3, 2, 5]
    );
    assert_eq!(run.open_periods(), [3, 3, 6, 30, 30, 30, 30]);
}

#[test]
fn figure_4_step_by_step() {
    let mut run = Run::new("ladder:3,6,18");
    let steps: [(u32, u32, &[u32]); 5] = [
        (3, 1, &[3, 3]),
        (6, 1, &[3, 6]),
        (18, 1, &[3, 18, 18]),
        (3, 1, &[18, 18]),
        (6, 2, &[3, 3, 6, 18, 18]),
    ];
    for (slots, channel, open) in steps {
        assert_eq!(run.place(slots).unwrap().channel, ChannelId(channel));
        assert_eq!(run.open_periods(), open);
    }
    assert_eq!(run.on_air(1, 18), "ABDACDABDA.DABDA.D");
}

#[test]
fn s_3_is_what_three_classes_round_to() {
    let mut rounded: Vec<u32> = (1..=48).map(|slots| round_down(slots, 3)).collect();
    rounded.dedup();
    assert_eq!(
        rounded,
        [1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48]
    );
}

#[test]
fn theorem_2_1_fills_two_channels_with_136_fillers() {
    let mut leaves = Vec::new();
    let mut fillers = 0;
    for (channel, periods) in [(1, [15, 5, 5]), (2, [7, 21, 21])] {
        let leaf = |period, offset| Leaf {
            channel: ChannelId(channel),
            period: Period::new(period).unwrap(),
            offset,
        };
        leaves.extend(
            periods
                .into_iter()
                .zip(1..)
                .map(|(period, offset)| leaf(period, offset)),
        );
        for slot in (0..105).filter(|slot| {
            periods
                .into_iter()
                .zip(1..)
                .all(|(period, offset)| slot % period != offset)
        }) {
            leaves.push(leaf(105, slot));
            fillers += 1;
        }
    }
    assert_eq!(fillers, 136);
    let check = |leaves: &[Leaf]| {
        verify(
            leaves
                .iter()
                .zip(1..)
                .map(|(leaf, id)| (PageId(id), leaf.period.into(), *leaf)),
        )
    };
    assert_eq!(check(&leaves), Ok(()));
    leaves[0].offset = 2;
    assert!(matches!(
        check(&leaves),
        Err(Fault::Collision(PageId(1), _))
    ));
}

#[test]
fn dynamic_gives_the_vectors() {
    #[derive(serde::Deserialize)]
    struct Case {
        case: String,
        min_channels: u32,
        windows: Vec<u32>,
        periods: Vec<u32>,
        channels: Vec<u32>,
    }
    for line in include_str!("../../../tests/vectors/dynamic.jsonl").lines() {
        let case: Case = serde_json::from_str(line).unwrap();
        let run = Run::of("dynamic", &case.windows);
        let got: (Vec<u32>, Vec<u32>) = run
            .pages
            .iter()
            .map(|page| (page.2.period.get(), page.2.channel.0))
            .unzip();
        assert_eq!(got, (case.periods, case.channels), "{}", case.case);
        assert_eq!(
            run.schedule.min_channels(),
            case.min_channels,
            "{}",
            case.case
        );
    }
}
