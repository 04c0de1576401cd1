//! Soonest offsets, successors and compaction.

use fastrand::Rng;

use super::*;
use crate::schedule::compaction::{Occupancy, Seat};
use crate::schedule::succession::Predecessor;

const POLICIES: [&str; 4] = ["dynamic", "tight", "fixed:2", "ladder:1,2,6,30"];

#[test]
fn the_soonest_offset_changes_no_period_and_no_channel() {
    let mut rng = Rng::with_seed(1);
    for name in POLICIES {
        let mut plain = Schedule::new(policy(name));
        let mut timed = plain.clone();
        for id in (1..400).map(PageId) {
            let window = window(rng.u32(1..200));
            let start = Slot(rng.u64(..1 << 40));
            let request = PlacementRequest {
                start,
                ..PlacementRequest::new(id, window, Rules::NONE)
            };
            let channels = timed.channels();
            let leaf = timed.place_requested(request, None).unwrap();
            let expected = plain.place(id, window).unwrap();
            assert_eq!(
                (leaf.channel, leaf.period),
                (expected.channel, expected.period),
                "{name}"
            );
            assert!(timed.channels() == channels || leaf.first_from(start) == start);
        }
    }
}

#[test]
fn a_successor_keeps_the_gap_and_a_longer_window_is_never_refused() {
    let mut rng = Rng::with_seed(2);
    for name in POLICIES {
        let mut run = Run::new(name);
        run.schedule.max_channels = 4;
        let mut seen = [0; 3];
        for _ in 0..2_000 {
            run.place(rng.u32(2..60)).ok();
            let at = rng.usize(..run.pages.len());
            let (_, old_window, leaf) = run.pages[at];
            let start = Slot(rng.u64(100..1_000));
            let next = leaf.first_from(start);
            let deadline =
                Slot(next.0 - u64::from(leaf.period.get()) + u64::from(old_window.get()));
            let old = Predecessor {
                window: old_window,
                leaf,
                next,
                deadline,
            };
            let new_window = window(rng.u32(1..60));
            let request = |window| PlacementRequest {
                start,
                ..PlacementRequest::new(PageId(0), window, Rules::NONE)
            };
            let succession = match run
                .schedule
                .succession(old, request(new_window), rng.bool())
            {
                Ok(succession) => succession,
                Err(Refusal::NoCapacity {
                    shortest_window, ..
                }) => {
                    assert!(new_window < leaf.period.into(), "{name}");
                    assert!(
                        run.schedule
                            .succession(old, request(shortest_window.unwrap()), false)
                            .is_ok()
                    );
                    seen[2] += 1;
                    continue;
                }
                Err(refusal) => panic!("{refusal}"),
            };
            let new = (
                PageId(run.last_id + 1),
                new_window,
                succession.placement.leaf(),
            );
            run.last_id += 1;
            if new.2.channel != leaf.channel {
                let mut alone = run.schedule.forest.clone();
                alone.remove(old_window, leaf);
                let open_periods =
                    (0..60).filter_map(|slot| alone.open_around(leaf.channel, Slot(slot)));
                let shortest = open_periods.map(|open| open.period).min();
                assert!(shortest > Some(new_window.into()), "{name}");
            }
            if succession.overlaps {
                verify(run.pages.iter().copied().chain([new])).unwrap();
            } else {
                assert!(new.2.first_from(start) <= deadline, "{name}");
            }
            seen[usize::from(succession.overlaps)] += 1;
            if !succession.overlaps {
                run.retire(at);
            }
            run.schedule
                .restore(new.0, new.1, &succession.placement)
                .unwrap();
            assert!(run.schedule.channels() <= 4);
            if succession.overlaps {
                run.retire(at);
            }
            run.pages.push(new);
            if rng.u8(..4) == 0 {
                run.retire(rng.usize(..run.pages.len()));
            }
        }
        assert!(seen.iter().all(|count| *count > 20), "{name}: {seen:?}");
    }
}

impl Run {
    /// Rounds until none gains. Returns how many pages were moved.
    fn compact(&mut self) -> usize {
        let mut moved = 0;
        loop {
            let seats_of = |channel| {
                let own = self.pages.iter().filter(|page| page.2.channel == channel);
                own.map(|&(page, window, leaf)| Seat {
                    page,
                    window,
                    leaf,
                    is_leaving: false,
                })
                .collect::<Vec<_>>()
            };
            let all = (1..=self.schedule.forest.created()).map(ChannelId);
            let channels: Vec<_> = all
                .map(|channel| Occupancy {
                    channel,
                    pages: seats_of(channel).len(),
                    stays: false,
                })
                .filter(|used| used.pages > 0)
                .collect();
            let round = self.schedule.compaction(&channels, &seats_of, usize::MAX);
            if round.moves.is_empty() {
                return moved;
            }
            // All the successors are seated before any old page goes.
            let before = self.schedule.channels();
            let mut old = Vec::new();
            for (id, placement) in &round.moves {
                let page = self.pages.iter_mut().find(|page| page.0 == *id).unwrap();
                self.schedule.restore(*id, page.1, placement).unwrap();
                old.push(*page);
                page.2 = placement.leaf();
            }
            assert_eq!(self.schedule.channels(), before);
            for (id, window, leaf) in old {
                assert!(
                    self.schedule.retire(id, window, leaf)
                        && !round.moves.iter().any(|(_, to)| to.channel == leaf.channel)
                );
            }
            assert_eq!(self.schedule.channels(), before - round.channels_emptied);
            verify(self.pages.clone()).unwrap();
            moved += round.moves.len();
        }
    }
}

#[test]
fn compaction_gives_channels_back_under_every_policy() {
    let mut rng = Rng::with_seed(3);
    for name in POLICIES {
        let windows: Vec<_> = (0..900).map(|_| rng.u32(4..120)).collect();
        let mut run = Run::of(name, &windows);
        while run.pages.len() > 250 {
            run.retire(rng.usize(..run.pages.len()));
        }
        let fresh = Run::of(
            name,
            &run.pages
                .iter()
                .map(|page| page.1.get())
                .collect::<Vec<_>>(),
        );
        assert!(run.schedule.channels() > 2 * fresh.schedule.channels());
        assert!(run.compact() < 250);
        assert!(
            run.schedule.channels() <= fresh.schedule.channels() + 1,
            "{name}"
        );
    }
}

#[test]
fn compaction_moves_the_fewest_pages_that_will_do() {
    // Half of each channel is taken: by four pages on the first, and by one on the second.
    let mut run = Run::of("dynamic", &[8, 8, 8, 8, 2, 2, 2]);
    run.retire(6);
    run.retire(4);
    assert_eq!((run.compact(), run.schedule.channels()), (1, 1));
}
