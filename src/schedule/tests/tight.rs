//! `tight`: its guard under attack, and how few channels it takes.

use fastrand::Rng;

use super::*;
use crate::schedule::load::FixedShare;
use crate::schedule::policy::tight::budget;

fn decide(schedule: &Schedule, window: Window) -> Option<Placement> {
    policy::tight::decide(
        &schedule.forest,
        &schedule.load,
        schedule.at_limit(),
        window,
    )
}

fn choose(
    schedule: &Schedule,
    window: Window,
    affordable: impl Fn(FixedShare) -> bool,
) -> Option<Placement> {
    policy::tight::choose(
        &schedule.forest,
        &schedule.load,
        schedule.at_limit(),
        window,
        affordable,
    )
}

fn assert_within_bound(run: &Run) {
    let h = f64::from(run.schedule.min_channels());
    let bound = (h + 4.0 * h.sqrt()) as u64;
    assert!(u64::from(run.schedule.channels()) <= bound);
    assert_eq!(run.schedule.channel_bound(), Some(bound));
}

fn switched(mut run: Run) -> Run {
    run.schedule.policy = Policy::Tight;
    run
}

/// How often the guard forbade a channel, by where the page went instead.
#[derive(Debug, Default)]
struct Overruled {
    own_leaf: u32,
    pool: u32,
}

/// What an adversary gains by a page: the leaf that it got for its window, and the schedule after.
type Harm = fn(&Schedule, u32, Leaf) -> f64;

const HARMS: [Harm; 4] = [
    // Rounding loss.
    |_, slots, leaf| f64::from(slots) / f64::from(leaf.period.get()),
    // Rounding loss for the least load, as the load is what raises the budget.
    |_, slots, leaf| f64::from(slots) / f64::from(leaf.period.get()) - 2.0 / f64::from(slots),
    // Nearness to the guard: T + R - B(L).
    |after, _, _| {
        let pool = after.forest.zone(Zone::Lace).used.to_f64();
        f64::from(after.forest.zone(Zone::General).channels) + pool
            - FixedShare(budget(after.load.share().0)).to_f64()
    },
    // Spoiling the large leaves with light pages, until a short window finds none and goes to the
    // pool.
    |after, slots, _| {
        let shortest = after
            .forest
            .zone(Zone::General)
            .periods_up()
            .next()
            .map_or(0, Period::get);
        f64::from(100 * after.forest.zone(Zone::Lace).channels + shortest.min(5))
            - 1.0 / f64::from(slots)
    },
];

/// Sends pages until H passes `load`. Each is the most harmful of a few random windows and of those
/// just short of an open period or of twice one.
fn attack(mut run: Run, load: u32, harm: Harm, rng: &mut Rng, overruled: &mut Overruled) {
    let longest = if rng.bool() { 10 } else { 40 };
    while run.schedule.min_channels() <= load {
        let schedule = &run.schedule;
        let spare = schedule.forest.spare_root().channel;
        let open = schedule.forest.zone(Zone::General).periods_up().take(3);
        let near_misses = open
            .flat_map(|period| [period.get() - 1, 2 * period.get() - 1])
            .filter(|slots| *slots < 40);
        let tried = near_misses
            .chain([rng.u32(2..longest), rng.u32(2..longest)])
            .map(|slots| {
                let mut after = schedule.clone();
                let leaf = after.place(PageId(0), window(slots)).unwrap();
                (harm(&after, slots, leaf), slots)
            });
        let slots = tried.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap().1;

        let wanted = choose(schedule, window(slots), |_| true).unwrap();
        let taken = decide(schedule, window(slots)).unwrap();
        if wanted.channel == spare && wanted != taken {
            *(if taken.zone == Zone::General {
                &mut overruled.own_leaf
            } else {
                &mut overruled.pool
            }) += 1;
        }
        run.place(slots).unwrap();
        assert!(within_guard(&run.schedule));
        assert_within_bound(&run);
    }
    verify(run.pages).unwrap();
}

#[test]
fn adaptive_adversaries_reach_the_guard_but_not_the_bound() {
    let mut rng = Rng::with_seed(1);
    let mut overruled = Overruled::default();
    for (load, rounds) in [(1, 120), (4, 30), (30, 1)] {
        for harm in HARMS {
            for _ in 0..rounds {
                attack(
                    Run::of("tight", &[rng.u32(2..30)]),
                    load,
                    harm,
                    &mut rng,
                    &mut overruled,
                );
            }
        }
    }
    assert!(
        overruled.own_leaf > 0 && overruled.pool > 0,
        "{overruled:?}"
    );
}

#[test]
fn the_bound_survives_a_switch_from_dynamic_at_its_worst() {
    let mut rng = Rng::with_seed(2);
    for load in [1, 2, 4, 9, 16] {
        let mut run = Run::new("dynamic");
        while run.schedule.min_channels() <= load {
            // This rounds down to 8k, and loses nearly 1/k.
            run.place(8 * run.schedule.load.k() + 7).unwrap();
            assert!(within_guard(&run.schedule));
        }
        for harm in HARMS {
            attack(
                switched(run.clone()),
                2 * load + 2,
                harm,
                &mut rng,
                &mut Overruled::default(),
            );
        }
    }
}

#[test]
fn the_budget_pays_for_the_pool_and_stays_under_the_curve() {
    for k in [1, 2, 3, 10, 1000, 60_000] {
        let square = u128::from(k * k) * FixedShare::ONE.0;
        assert_eq!(
            budget(square),
            square + u128::from(3 * k - 1) * FixedShare::ONE.0
        );
        for slots in [1, 2, 3, 7, 4 * k + 3, (1 << 31) - 1, u32::MAX] {
            let asked = FixedShare::one_in(slots).0;
            let taken = FixedShare::one_in(round_down(slots, k)).0;
            // The page may start in the last step that has this k and end in the next.
            for load in [square - asked, square - asked / 2, square] {
                assert!(
                    budget(load) + taken <= budget(load + asked),
                    "k {k}, window {slots}"
                );
            }
        }
    }
}

#[test]
fn after_a_switch_the_pool_fills_before_a_channel_opens() {
    let mut run = switched(Run::of("dynamic", &[1, 2, 3]));
    for slots in [4, 6, 6, 9, 8, 3] {
        run.place(slots).unwrap();
    }
    verify(run.pages.clone()).unwrap();
    assert_eq!((run.schedule.channels(), run.open_periods()), (3, vec![]));
}

#[test]
fn a_poor_leaf_of_the_pool_is_taken_only_if_the_guard_can_pay() {
    let run = switched(Run::of("dynamic", &[1, 1, 2]));
    let period = |room| {
        choose(&run.schedule, window(3), |more| more <= room)
            .unwrap()
            .leaf()
            .period
            .get()
    };
    assert_eq!(
        (period(FixedShare::one_in(2)), period(FixedShare::one_in(3))),
        (2, 3)
    );
}

#[test]
fn at_the_limit_any_leaf_of_either_zone_serves() {
    let mut rng = Rng::with_seed(3);
    for limit in (4..10).cycle().take(24) {
        let mut run = Run::new("dynamic");
        while run.schedule.channels() < limit - 1 {
            run.place(rng.u32(2..30)).unwrap();
        }
        run = switched(run);
        run.schedule.max_channels = limit;
        for _ in 0..100 {
            let slots = rng.u32(2..60);
            let serves = run.schedule.channels() < limit
                || run.open_periods().iter().any(|period| *period <= slots);
            assert_eq!(run.place(slots).is_ok(), serves);
            assert_within_bound(&run);
        }
        for placement in run
            .pages
            .iter()
            .map(|(_, _, leaf)| run.schedule.placement_of(*leaf))
        {
            let binary_below_root = placement
                .splits
                .arities()
                .iter()
                .skip(1)
                .all(|arity| *arity == 2);
            assert!(placement.zone == Zone::General || binary_below_root);
        }
        verify(run.pages).unwrap();
    }
}

#[test]
fn splits_follow_the_windows_seen_before() {
    let splits = |seen: &[u32]| {
        // Every channel is full, so the page opens one.
        decide(&Run::of("tight", seen).schedule, window(6))
            .unwrap()
            .splits
            .to_string()
    };
    assert_eq!(splits(&[1, 1, 2, 2]), "2*3");
    assert_eq!(splits(&[1, 1, 3, 3, 3]), "3*2");
}

#[test]
fn no_family_takes_more_channels_than_under_dynamic() {
    let families: [fn(u32, &mut Rng) -> u32; 4] = [
        |_, rng| rng.u32(2..100),
        |_, rng| rng.u32(256..512) >> rng.u32(..8),
        |_, rng| [5, 10, 20, 25, 50, 100, 250][rng.usize(..7)],
        |nth, _| 2 + nth / 6,
    ];
    let mut rng = Rng::with_seed(4);
    for (family, draw) in families.into_iter().enumerate() {
        let mut totals = [[0; 2]; 3];
        for pages in [10, 30, 100, 300, 600] {
            let shuffled: Vec<u32> = (0..pages).map(|nth| draw(nth, &mut rng)).collect();
            let mut orders = [shuffled.clone(), shuffled.clone(), shuffled];
            orders[0].sort_unstable();
            orders[1].sort_unstable_by(|a, b| b.cmp(a));
            rng.shuffle(&mut orders[2]);
            for ([tight, dynamic], windows) in totals.iter_mut().zip(orders) {
                *tight += Run::of("tight", &windows).schedule.channels();
                *dynamic += Run::of("dynamic", &windows).schedule.channels();
            }
        }
        assert!(
            totals.iter().all(|[tight, dynamic]| tight <= dynamic),
            "family {family}: {totals:?}"
        );
    }
}

#[test]
fn churn_does_not_push_the_channels_up() {
    const STEPS: u32 = 15_000;
    let mut run = Run::new("tight");
    let mut rng = Rng::with_seed(5);
    let mut excess = [0; 2];
    for step in 0..2 * STEPS {
        if run.schedule.min_channels() <= 60 {
            run.place(rng.u32(10..100)).unwrap();
        } else {
            run.retire(rng.usize(..run.pages.len()));
        }
        excess[(step / STEPS) as usize] += run.schedule.channels() - run.schedule.min_channels();
    }
    let [early, late] = excess.map(|sum| sum / STEPS);
    assert!(
        late <= early + 2 && late <= 10,
        "{early} channels over H at first, then {late}"
    );
    verify(run.pages).unwrap();
}

#[test]
fn windows_that_all_differ_leave_few_open_runs() {
    let mut rng = Rng::with_seed(6);
    let long = (0..5000).map(|_| u32::MAX - rng.u32(..1 << 30)).collect();
    for windows in [
        (1..=5000).collect::<Vec<u32>>(),
        (1..=5000).rev().collect(),
        long,
    ] {
        let runs = Run::of("tight", &windows)
            .schedule
            .forest
            .open_runs(Zone::General)
            .count();
        assert!(runs < windows.len() / 10, "{runs} open runs");
    }
}
