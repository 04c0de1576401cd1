mod arithmetic;
mod changes;
mod offline;
mod paper;
mod properties;
mod rules;
mod tight;

use super::policy::fixed::round_down;
use super::*;
use crate::policy_name;

pub(crate) fn window(slots: u32) -> Window {
    Window::new(slots).unwrap()
}

pub(crate) fn policy(name: &str) -> Policy {
    policy_name::parse(name, Default::default()).unwrap()
}

fn within_guard(schedule: &Schedule) -> bool {
    schedule.within_guard()
}

/// A schedule and the pages that were put in it.
#[derive(Clone)]
pub(super) struct Run {
    pub schedule: Schedule,
    pub pages: Vec<(PageId, Window, Leaf)>,
    last_id: u64,
}

impl Run {
    pub fn new(name: &str) -> Self {
        Self {
            schedule: Schedule::new(policy(name)),
            pages: Vec::new(),
            last_id: 0,
        }
    }

    pub fn of(name: &str, windows: &[u32]) -> Self {
        let mut run = Self::new(name);
        for slots in windows {
            run.place(*slots).unwrap();
        }
        verify(run.pages.clone()).unwrap();
        run
    }

    pub fn place(&mut self, slots: u32) -> Result<Leaf, Refusal> {
        self.place_requested(self.request(slots, Rules::NONE))
    }

    /// A request for the next page.
    pub fn request(&self, slots: u32, rules: Rules) -> PlacementRequest {
        PlacementRequest::new(PageId(self.last_id + 1), window(slots), rules)
    }

    pub fn place_requested(&mut self, request: PlacementRequest) -> Result<Leaf, Refusal> {
        let leaf = self.schedule.place_requested(request, None)?;
        self.last_id += 1;
        self.pages.push((request.page, request.window, leaf));
        Ok(leaf)
    }

    pub fn place_all(&mut self, slots: &[u32], order: Order) -> Result<(), (usize, Refusal)> {
        let windows: Vec<Window> = slots.iter().copied().map(window).collect();
        for (leaf, window) in self
            .schedule
            .place_all(PageId(self.last_id + 1), &windows, order)?
            .into_iter()
            .zip(windows)
        {
            self.last_id += 1;
            self.pages.push((PageId(self.last_id), window, leaf));
        }
        verify(self.pages.clone()).unwrap();
        Ok(())
    }

    pub fn retire(&mut self, index: usize) {
        let (id, window, leaf) = self.pages.swap_remove(index);
        assert!(self.schedule.retire(id, window, leaf));
    }

    /// The schedule as a restart rebuilds it: from each page's splits as text, in another order.
    pub fn restarted(&self) -> Self {
        let mut schedule = Schedule::new(self.schedule.policy.clone())
            .with_max_channels(self.schedule.max_channels);
        schedule.forest.create_up_to(self.schedule.forest.created());
        schedule.any_retired = self.schedule.any_retired;
        schedule.is_off_policy = self.schedule.is_off_policy;
        for (id, window, leaf) in self.pages.iter().rev() {
            let mut placement = self.schedule.placement_of(*leaf);
            placement.splits = placement.splits.to_string().parse().unwrap();
            schedule.restore(*id, *window, &placement).unwrap();
        }
        Self {
            schedule,
            ..self.clone()
        }
    }

    /// The period of every open leaf on a channel in use, sorted.
    pub fn open_periods(&self) -> Vec<u32> {
        let forest = &self.schedule.forest;
        let mut nodes: Vec<_> = (1..=forest.created())
            .map(|id| forest.channel(ChannelId(id)).unwrap().tree.root())
            .collect();
        let mut periods = Vec::new();
        while let Some(node) = nodes.pop() {
            nodes.extend(node.children(0));
            if node.page().is_none() && node.arity().is_none() && node.run.period.get() > 1 {
                periods.extend(std::iter::repeat_n(
                    node.run.period.get(),
                    node.run.count as usize,
                ));
            }
        }
        periods.sort_unstable();
        periods
    }

    /// A channel's first slots, with pages as letters and idle slots as dots.
    pub fn on_air(&self, channel: u32, slots: u64) -> String {
        let letter = |slot| {
            self.schedule
                .page_at(ChannelId(channel), Slot(slot))
                .map_or('.', |id| (b'@' + id.0 as u8) as char)
        };
        (0..slots).map(letter).collect()
    }
}

/// Property tests run the same cases every time; `PROPTEST_RNG_SEED` picks others.
pub(crate) fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let mut config = Config {
        cases,
        failure_persistence: None,
        ..Config::default()
    };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(2007);
    }
    config
}
