//! `tight`: best fit on general trees, behind a guard that keeps the bound of `W*_dyn`.

use super::forest::{Placement, Zone};
use super::lace::{self, round_down};
use super::{Leaf, Period, Schedule, Window};

/// How many open periods are weighed for a page, which bounds its cost.
const CANDIDATES: usize = 48;

/// The leaf for a page, or `None` at the channel limit if no open leaf serves the window.
pub fn decide(schedule: &Schedule, window: Window) -> Option<Placement> {
    let (forest, k) = (&schedule.forest, schedule.load.k());
    let general = forest.zone(Zone::General);
    let reach = |open: Period| open.get() * round_down(window.get() / open.get(), 3 * k);
    let split =
        |open: Leaf| forest.placement(Zone::General, open, prime_factors(reach(open.period) / open.period.get()));
    let candidates = general.periods_down_from(window.into()).take(CANDIDATES);
    let best = candidates.max_by_key(|open| (reach(*open), *open)).and_then(|open| general.open_at(open));
    if schedule.at_limit() {
        return best.map(split).or_else(|| {
            let open = forest.zone(Zone::Lace).periods_down_from(window.into()).next()?;
            Some(lace::in_class(forest, open.times(1 << (window.get() / open.get()).ilog2())?))
        });
    }
    let wasteful =
        |open: &Leaf| u64::from(window.get()) * u64::from(k) > u64::from(reach(open.period)) * u64::from(k + 1);
    if best.as_ref().is_none_or(wasteful) && guard(schedule, 1.0, 1.0 / f64::from(window.get())) {
        return Some(split(forest.spare_root()));
    }
    Some(best.map_or_else(|| lace::with_classes(forest, window, k), split))
}

/// Whether `T + R <= B(L)`, from which the bound follows.
pub fn within_guard(schedule: &Schedule) -> bool {
    guard(schedule, 0.0, 0.0)
}

fn guard(schedule: &Schedule, more_channels: f64, more_load: f64) -> bool {
    let load = schedule.load.share().to_f64() + more_load;
    let budget = if load <= 1.0 { 1.0 + 2.0 * load } else { load + 3.0 * load.sqrt() - 1.0 };
    let own = f64::from(schedule.forest.zone(Zone::General).channels) + more_channels;
    own + schedule.forest.zone(Zone::Lace).used.to_f64() <= budget
}

fn prime_factors(mut number: u32) -> Vec<u32> {
    let (mut factors, mut factor) = (Vec::new(), 2);
    while number > 1 {
        if number % factor == 0 {
            factors.push(factor);
            number /= factor;
        } else {
            factor += 1;
        }
    }
    factors
}
