//! Tests of bin packing (sections 3 and 4 of the paper), and of a plan's report and export.

use std::collections::HashMap;

use num_rational::BigRational;
use proptest::prelude::*;

use super::packing::{Packer, PackingRule};
use super::*;
use crate::page_file::{Options, PageFile};
use crate::schedule::tests::{policy, seeded, window};
use crate::schedule::{PageId, Rules, Schedule};

fn algorithm(name: &str) -> Algorithm {
    Algorithm::parse(name, Default::default()).unwrap()
}

/// Makes a list of pages with these windows and no rules.
fn pages_of(windows: &[u32]) -> PlanPages {
    let mut pages = PlanPages::default();
    for slots in windows {
        pages.push(window(*slots), Rules::NONE);
    }
    pages
}

fn page_file(text: &str) -> PageFile {
    PageFile::parse(text.as_bytes(), &Options::new(Default::default(), 100_000)).unwrap()
}

/// Runs the named algorithm. Returns the channels that it takes, the minimum H, and its proven
/// bound.
fn run(name: &str, windows: &[u32]) -> (u32, u32, u64) {
    let report = compare(&pages_of(windows), &[algorithm(name)], |_, _| {}).unwrap();
    assert_eq!(report.results[0].algorithm, name);
    (
        report.results[0].channels,
        report.min_channels,
        report.results[0].channel_bound.unwrap(),
    )
}

#[test]
fn the_tight_sequences_reach_their_bounds() {
    assert_eq!(run("any-fit-decreasing", &[4, 3, 4, 2, 3, 4]), (3, 2, 3));
    for x in [1, 5, 50] {
        let (bins, h, _) = run("next-fit", &[2, 2 * x].repeat(2 * x as usize));
        assert_eq!((bins, h), (2 * x, x + 1));
        let (bins, h, _) = run("first-fit", &[2, 3].repeat(6 * x as usize));
        assert_eq!((bins, h), (6 * x, 5 * x));
        assert_eq!(run("dedicated:3", &[2, 3].repeat(6 * x as usize)).0, 5 * x);
    }
}

#[test]
fn a_bin_takes_exactly_1_and_no_more() {
    assert_eq!(run("first-fit", &[2, 3, 7, 43, 1807, 3263442]).0, 1);
    assert_eq!(run("first-fit", &[2, 3, 7, 43, 1807, 3263441]).0, 2);
    assert_eq!(run("next-fit", &[9; 9]).0, 1);
    assert_eq!(run("next-fit", &[10; 11]).0, 2);
}

/// Plays the adversary of the paper's Theorem 4.1 against `place`, which takes a window and returns
/// its bin. Returns the number of bins used and the total load.
fn play_adversary(h0: u32, mut place: impl FnMut(u32) -> u32) -> (usize, f64) {
    let harmonic = |w: u32| (2..=w).map(|i| 1.0 / f64::from(i)).sum::<f64>();
    let widest = (2..).find(|w| harmonic(*w) >= f64::from(h0)).unwrap();
    let (mut bins, mut load) = (HashMap::<u32, Vec<u32>>::new(), 0.0);
    'game: for i in (2..=widest).rev() {
        loop {
            bins.entry(place(i)).or_default().push(i);
            load += 1.0 / f64::from(i);
            let pure: Vec<usize> = bins
                .values()
                .filter(|bin| bin[0] == i)
                .map(Vec::len)
                .collect();
            if pure.contains(&(i as usize - 1)) {
                break;
            }
            if pure.len() >= (i * h0) as usize {
                break 'game;
            }
        }
    }
    (bins.len(), load)
}

#[test]
fn theorem_4_1_makes_every_online_algorithm_waste_room() {
    for h0 in [1, 2, 3] {
        let mut games = Vec::new();
        for rule in [
            PackingRule::NextFit,
            PackingRule::FirstFit,
            PackingRule::Dedicated(3.try_into().unwrap()),
            PackingRule::DedicatedDynamic,
        ] {
            let mut packer = Packer::new(rule);
            let game = play_adversary(h0, |slots| packer.pack(window(slots)));
            games.push((game, packer.bound()));
        }
        for name in ["dynamic", "tight", "fixed:1", "fixed:3", "ladder:2,4,8,16"] {
            let mut schedule = Schedule::new(policy(name));
            let mut ids = (1..).map(PageId);
            let game = play_adversary(h0, |slots| {
                schedule
                    .place(ids.next().unwrap(), window(slots))
                    .unwrap()
                    .channel
                    .0
            });
            games.push((game, schedule.channel_bound().unwrap()));
        }
        for ((bins, load), bound) in games {
            assert!(load >= f64::from(h0), "claim 4.2");
            assert!(
                bins as f64 - load >= f64::from(h0),
                "claim 4.3: {bins} bins for a load of {load}"
            );
            assert!(bins as u64 <= bound);
        }
    }
}

#[test]
fn the_usual_algorithms_include_ladder_only_where_it_applies() {
    let names = |windows: [u32; 3]| {
        let report = compare(&pages_of(&windows), &[], |_, _| {}).unwrap();
        report
            .results
            .iter()
            .map(|result| {
                format!(
                    "{}{}",
                    result.algorithm,
                    if result.schedule { "" } else { "*" }
                )
            })
            .collect::<Vec<_>>()
            .join(" ")
    };
    let packing = "next-fit* first-fit* dedicated-dynamic* any-fit-decreasing*";
    assert_eq!(
        names([6, 2, 30]),
        format!("fixed:1 dynamic tight ladder offline {packing}")
    );
    assert_eq!(
        names([6, 2, 3]),
        format!("fixed:1 dynamic tight offline {packing}")
    );
    let refused = compare(&pages_of(&[2, 3]), &[algorithm("ladder")], |_, _| {}).unwrap_err();
    assert!(refused.contains("2 slots do not divide 3"), "{refused}");
}

#[test]
fn csv_keeps_formulas_as_text_and_reads_back() {
    let read =
        |bytes: &[u8]| PageFile::parse(bytes, &Options::new(Default::default(), 10)).unwrap();
    let file = read(b"name,window\n=1+1,4\n'@x,4\n\"a,b\",5\n");
    let mut csv = Vec::new();
    write_csv(
        &mut csv,
        assign(&file, &algorithm("dynamic")).unwrap(),
        Default::default(),
        false,
    )
    .unwrap();
    assert_eq!(
        str::from_utf8(&csv).unwrap(),
        "name,window,channel,period,offset,slot_duration_us\n'=1+1,4,1,4,0,100000\n''@x,4,1,4,2,100000\n\"a,b\",5,1,4,1,100000\n"
    );
    let pages = |file: &PageFile| {
        file.pages()
            .map(|(_, page)| (page.name, page.window))
            .collect::<Vec<_>>()
    };
    assert_eq!(pages(&read(&csv)), pages(&file));
}

#[test]
fn every_scheduling_algorithm_obeys_the_rules() {
    // The count puts the pages with rules beyond the first chunk that is placed.
    let file = page_file(
        "window,count,min_period,on_channel\n48000,16400,,\n6,3,100%,\n12,2,,8\n240,5,90%,9\n48,1,,",
    );
    for name in [
        "dynamic",
        "tight",
        "fixed:2",
        "ladder",
        "ladder:4,24000",
        "offline",
    ] {
        let rows: Vec<_> = assign(&file, &algorithm(name)).unwrap().collect();
        assert_eq!(
            rows.iter().filter(|row| row.min_period.is_some()).count(),
            8
        );
        for row in rows {
            assert!(row.period >= row.min_period, "{name}");
            assert!(
                row.on_channel.is_none_or(|channel| channel == row.channel),
                "{name}"
            );
        }
    }
}

#[test]
fn a_default_algorithm_that_fails_does_not_hide_those_that_succeed() {
    let pages = PlanPages::from(&page_file("window,on_channel\n3,1\n2,1"));
    let report = compare(&pages, &[], |_, _| {}).unwrap();
    assert!(
        report
            .results
            .iter()
            .all(|result| result.schedule && result.channel_bound.is_none())
    );
    assert_eq!(report.results.last().unwrap().algorithm, "offline");
    let refusal = report
        .refusals
        .iter()
        .find(|refusal| refusal.algorithm == "tight")
        .unwrap();
    assert!(
        refusal
            .detail
            .starts_with("tight cannot place the page on line 3: ")
    );
    let named = compare(&pages, &["tight", "offline"].map(algorithm), |_, _| {});
    assert_eq!(named.unwrap_err(), refusal.detail);
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn packers_keep_their_bounds(windows in prop::collection::vec(prop_oneof![1u32..8, 1u32..60], 1..300), k in 1u32..6) {
        let h = f64::from(run("first-fit", &windows).1);
        let proven = [
            ("next-fit".into(), 2.0 * h),
            ("first-fit".into(), 6.0 * h / 5.0 + 4.0),
            (format!("dedicated:{k}"), f64::from(k + 1) * h / f64::from(k) + f64::from(k)), // Lemma 4.8
            ("dedicated-dynamic".into(), h + 4.0 * h.sqrt()),                               // Theorem 4.10
            ("any-fit-decreasing".into(), h + 1.0),                                         // Theorem 3.1
        ];
        for (name, most) in proven {
            let (bins, _, bound) = run(&name, &windows);
            prop_assert!(h <= f64::from(bins) && f64::from(bins) <= most, "{name}");
            prop_assert_eq!(bound, most as u64);
        }
    }

    #[test]
    fn first_fit_is_the_plain_scan_in_rationals(windows in prop::collection::vec(1u32..16, 1..80)) {
        let mut packer = Packer::new(PackingRule::FirstFit);
        let mut bins = Vec::<BigRational>::new();
        for slots in windows {
            let width = BigRational::new(1.into(), slots.into());
            let first = bins.iter().position(|load| load + &width <= BigRational::from_integer(1.into())).unwrap_or(bins.len());
            bins.resize(bins.len().max(first + 1), BigRational::default());
            bins[first] += width;
            prop_assert_eq!(packer.pack(window(slots)) as usize, first);
        }
    }
}
