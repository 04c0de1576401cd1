use std::collections::HashSet;
use std::sync::Arc;

use fastrand::Rng;

use super::fit::{Trial, UnplacedFile};
use super::*;
use crate::schedule::tests::{policy, window};
use crate::schedule::{PageId, Schedule, Slot};
use crate::units::{Loss, Rate, SlotDuration};

/// Returns a trial with an empty schedule under the named policy.
pub fn trial(policy_name: &str, max_channels: u32) -> Trial {
    Trial {
        schedule: Schedule::new(policy(policy_name)).with_max_channels(max_channels),
        slot: SlotDuration::default(),
    }
}

fn coding(size: u64, loss: Loss) -> Coding {
    Coding::new(
        &FilePath::new("a").unwrap(),
        size,
        1_400,
        loss,
        Risk::default(),
    )
}

/// Returns a new file of `size` bytes with a window of `slots`, ready to be placed.
pub fn unplaced(size: u64, loss: &str, slots: u32) -> UnplacedFile {
    UnplacedFile {
        coding: coding(size, loss.parse().unwrap()),
        window: window(slots),
        old: None,
    }
}

/// Places a file in the trial, and returns the record that it would get. If the file does not fit,
/// returns `None` and leaves the trial unchanged.
pub fn seated(trial: &mut Trial, unplaced: &UnplacedFile) -> Option<File> {
    let mut attempt = trial.clone();
    let strands = attempt.seat(unplaced)?;
    *trial = attempt;
    Some(File {
        id: 1,
        path: FilePath::new("a").unwrap(),
        version: 1,
        object: 7,
        media_type: "text/plain".into(),
        window: unplaced.window,
        coding: unplaced.coding,
        sums: Sums::default(),
        traits: Default::default(),
        packed: None,
        upload: 0,
        first_page: PageId(1),
        strands: strands
            .iter()
            .map(|(window, placement)| Strand {
                window: *window,
                leaf: placement.leaf(),
            })
            .collect(),
        first_slot: Slot(1_234),
    })
}

/// Returns the parts that are on air in the window that starts at slot `from`, by a naive walk over
/// its slots.
fn parts_in_window(file: &File, from: u64) -> Vec<Part> {
    let mut parts = Vec::new();
    for slot in from..from + u64::from(file.window.get()) {
        for Strand { leaf, .. } in &file.strands {
            if slot % u64::from(leaf.period.get()) == u64::from(leaf.offset) {
                parts.push(file.coding.part(file.broadcast(*leaf, Slot(slot))));
            }
        }
    }
    parts
}

#[test]
fn any_window_holds_every_part_under_each_policy() {
    let mut rng = Rng::with_seed(16);
    for name in ["dynamic", "tight", "fixed:3", "ladder:3,6,30,120"] {
        for max_channels in [1, 3, 100] {
            let mut trial = trial(name, max_channels);
            let mut accepted = 0;
            for id in 0..30 {
                trial
                    .schedule
                    .place(PageId(id), window(rng.u32(20..300)))
                    .ok();
                let size = 1 + rng.u64(..400_000) / rng.u64(1..40);
                let unplaced = unplaced(size, ["0", "10%"][rng.usize(..2)], rng.u32(5..900));
                let Some(file) = seated(&mut trial, &unplaced) else {
                    continue;
                };
                accepted += 1;
                for from in [1_234, rng.u64(1_234..9_999), rng.u64(1_234..1 << 53)] {
                    let parts = parts_in_window(&file, from);
                    let symbols: HashSet<_> =
                        parts.iter().filter(|part| **part != Part::Fdt(0)).collect();
                    let fdts = parts.iter().filter(|part| **part == Part::Fdt(0)).count() as u32;
                    let Coding {
                        parts: all,
                        fdt_parts,
                        ..
                    } = file.coding;
                    assert!(
                        fdts >= fdt_parts && symbols.len() as u32 >= all - fdt_parts,
                        "{name}: {file:?}"
                    );
                    let is_fresh = symbols.len() + fdts as usize == parts.len();
                    assert!(
                        is_fresh || file.coding.loss == Loss::NONE,
                        "{name}: {file:?}"
                    );
                }
            }
            assert!(
                accepted >= 5 && trial.schedule.channels() <= max_channels,
                "{name}"
            );
        }
    }
}

#[test]
fn the_symbols_of_a_file_of_several_blocks_are_each_sent_once_a_round() {
    let coding = coding(11_000_001, Loss::NONE);
    let blocks = coding.blocks();
    assert_eq!(
        (blocks.symbols, blocks.count, coding.parts),
        (7_858, 3, 7_859)
    );
    let expected = (0..3).flat_map(|block| {
        (0..[2_620, 2_619, 2_619][block as usize]).map(move |id| Part::Symbol { block, id })
    });
    assert!(
        (0..7_859)
            .map(|number| coding.part(number))
            .eq([Part::Fdt(0)].into_iter().chain(expected))
    );
}

#[test]
fn symbol_ids_wrap_to_the_first_repair_symbol() {
    let coding = coding(140_000, "10%".parse().unwrap());
    let per_round = u64::from(coding.parts - coding.fdt_parts);
    let round = ((1 << 24) - 100) / per_round;
    let ids: Vec<u32> = (round * u64::from(coding.parts)..)
        .take(coding.parts as usize)
        .filter_map(|number| match coding.part(number) {
            Part::Fdt(_) => None,
            Part::Symbol { id, .. } => Some(id),
        })
        .collect();
    assert!(
        ids.windows(2).any(|pair| pair == [(1 << 24) - 1, 100]),
        "{ids:?}"
    );
}

#[test]
fn enough_is_sent_for_a_loss_and_little_more() {
    let mut rng = Rng::with_seed(17);
    for (symbols, percent) in [(1, 50), (10, 30), (100, 10)] {
        let coding = coding(1_400 * symbols, format!("{percent}%").parse().unwrap());
        let mut arrive = |sent: u32| (0..sent).filter(|_| rng.u32(..100) >= percent).count() as u64;
        let failures = (0..20_000)
            .filter(|_| {
                arrive(coding.fdt_parts) == 0 || arrive(coding.parts - coding.fdt_parts) < symbols
            })
            .count();
        assert!(
            (1..=28).contains(&failures),
            "{symbols} at {percent}%: {failures}"
        );
    }
}

#[test]
fn a_refusal_names_a_window_that_fits_and_a_file_that_has_not_grown_always_does() {
    for name in ["dynamic", "tight"] {
        let mut trial = trial(name, 1);
        let first = seated(&mut trial, &unplaced(1_400 * 599, "0", 1_000)).unwrap();
        assert!(first.share() < 0.61 && first.strands.len() > 1);
        let refused = unplaced(1_400 * 599, "0", 1_000);
        assert!(seated(&mut trial, &refused).is_none());
        let shortest = trial
            .shortest_window(std::slice::from_ref(&refused))
            .unwrap()
            .get();
        assert!((1_500..1_560).contains(&shortest), "{shortest}");
        assert!(seated(&mut trial, &unplaced(1_400 * 599, "0", shortest)).is_some());
        let again = UnplacedFile {
            old: Some(Arc::new(first.clone())),
            ..refused
        };
        assert_eq!(seated(&mut trial, &again).unwrap().strands, first.strands);
    }
}

#[test]
fn a_rate_counts_every_header() {
    let slot = slot_at_rate(Rate(2_000_000), 1_400).unwrap();
    assert_eq!(
        (slot.micros(), rate_of(slot, 1_400)),
        (5_872, Rate(2_000_000))
    );
}
