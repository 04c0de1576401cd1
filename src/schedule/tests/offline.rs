//! Batches, in the given order and in the best.

use fastrand::Rng;

use super::*;

fn offline(windows: &[u32]) -> Run {
    let mut run = Run::new("tight");
    run.place_all(windows, Order::Best).unwrap();
    run
}

#[test]
fn harmonic_windows_fit_in_any_order() {
    let mut rng = Rng::with_seed(1);
    for (pages, channels) in [
        (9, 3),
        (25, 4),
        (73, 5),
        (201, 6),
        (565, 7),
        (1522, 8),
        (4284, 9),
        (11637, 10),
    ] {
        let mut windows: Vec<u32> = (1..=pages).collect();
        rng.shuffle(&mut windows);
        assert_eq!(offline(&windows).schedule.channels(), channels);
    }
    for pages in 26..73 {
        assert!(
            offline(&(1..=pages).rev().collect::<Vec<_>>())
                .schedule
                .channels()
                <= 5
        );
    }
}

#[test]
fn exact_fits_are_found() {
    // 5003 is a prime beyond the table of factors.
    for windows in [
        vec![5003; 5003],
        [[7; 7], [14; 7], [14; 7]].concat(),
        vec![15, 10, 5, 15, 10, 5, 15, 5],
    ] {
        let schedule = offline(&windows).schedule;
        assert_eq!(schedule.channels(), schedule.min_channels());
    }
}

#[test]
fn too_many_distinct_windows_are_rounded_and_still_fit() {
    let schedule = offline(&(1000..19_500).rev().collect::<Vec<_>>()).schedule;
    assert_eq!((schedule.channels(), schedule.min_channels()), (3, 3));
}

#[test]
fn best_is_never_worse_than_given_whatever_is_there_already() {
    let mut rng = Rng::with_seed(2);
    let mut gains = 0;
    let names = ["tight", "tight", "dynamic", "fixed:3", "ladder:1,2,6,30"];
    for (round, name) in names.into_iter().cycle().take(60).enumerate() {
        let mut draw = |most: usize| -> Vec<u32> {
            let longest = [12, 60, 400, u32::MAX][rng.usize(..4)];
            (0..rng.usize(..most))
                .map(|_| rng.u32(1..=longest))
                .collect()
        };
        let mut start = Run::of(name, &draw(40));
        if round % 2 == 0 && name == "dynamic" {
            start.schedule.policy = Policy::Tight;
        }
        if round % 3 == 0 {
            for index in 0..start.pages.len() / 2 {
                start.retire(index);
            }
        }
        let windows = draw(80);
        let mut single = start.clone();
        let mut given = start.clone();
        let mut best = start.clone();
        for slots in &windows {
            single.place(*slots).unwrap();
        }
        given.place_all(&windows, Order::Given).unwrap();
        best.place_all(&windows, Order::Best).unwrap();

        assert_eq!(given.pages, single.pages);
        assert!(best.schedule.channels() <= given.schedule.channels());
        gains += given.schedule.channels() - best.schedule.channels();
        assert_eq!(
            best.schedule.forest.created(),
            best.schedule
                .channels()
                .max(start.schedule.forest.created())
        );
        assert_eq!(
            best.schedule.channel_bound().is_some(),
            !start.schedule.any_retired
        );
        for (id, _, leaf) in &best.pages {
            assert_eq!(
                best.schedule
                    .page_at(leaf.channel, Slot(leaf.offset.into())),
                Some(*id)
            );
        }
        assert_eq!(best.restarted().place(7), best.place(7));
    }
    assert!(gains > 0);
}

#[test]
fn a_limit_that_the_given_order_breaks_can_still_be_met() {
    let mut run = Run::of("tight", &[2]);
    run.schedule.max_channels = 5;
    let mut windows: Vec<u32> = (1..=70).rev().filter(|slots| *slots != 2).collect();
    assert!(run.clone().place_all(&windows, Order::Given).is_err());
    let mut fitted = run.clone();
    fitted.place_all(&windows, Order::Best).unwrap();
    assert!(fitted.schedule.channels() == 5 && within_guard(&fitted.schedule));

    windows.push(3);
    let refused = run.clone().place_all(&windows, Order::Given);
    assert!(refused.is_err());
    assert_eq!(run.place_all(&windows, Order::Best), refused);
    assert_eq!(run.schedule.load.pages(), 1);
}

#[test]
fn other_policies_keep_their_periods_and_gain_by_order() {
    let windows = [3, 3, 3, 3, 3, 3, 1, 1];
    let mut run = Run::new("dynamic");
    run.place_all(&windows, Order::Best).unwrap();
    assert_eq!(
        (
            Run::of("dynamic", &windows).schedule.channels(),
            run.schedule.channels()
        ),
        (5, 4)
    );
    assert_eq!(run.schedule.forest.zone(Zone::General).channels, 0);
}
