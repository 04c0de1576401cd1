//! The trees of all channels, with their open leaves indexed by period.

use imbl::{OrdMap, OrdSet};
use num_integer::Integer;

use super::load::FixedShare;
use super::splits::Splits;
use super::tree::{Run, RunChange, Tree};
use super::types::{ChannelId, Leaf, PageId, Period, Slot, Window};

/// Which algorithm chooses among a channel's open leaves. A channel keeps its zone until it is
/// empty. In either zone, `policy/fallback.rs` may split a leaf in any way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Zone {
    /// The paper's algorithms, which keep one class or one ladder to a tree.
    #[default]
    Lace,
    /// The `tight` policy, which makes any split at any leaf.
    General,
}

/// A policy's decision: all that the forest needs to seat a page, now or after a restart.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    pub channel: ChannelId,
    pub zone: Zone,
    pub splits: Splits,
    pub offset: u32,
}

impl Placement {
    pub fn leaf(&self) -> Leaf {
        Leaf {
            channel: self.channel,
            period: self.splits.period(),
            offset: self.offset,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Channel {
    pub tree: Tree,
    pub zone: Zone,
    /// The share of the slots that pages take.
    pub used: FixedShare,
    /// The share of the slots that the windows of the channel's pages asked for.
    pub load: FixedShare,
    periods: OrdMap<Period, u32>,
    /// The period and first offset of each of this channel's runs of open leaves. Most schedules
    /// never search one channel, so this index exists only after `Forest::index_channel`.
    open: Option<OrdSet<(Period, u32)>>,
}

impl Channel {
    /// The least common multiple of the periods, if it is at most `most`.
    pub fn cycle_length(&self, most: u64) -> Option<u64> {
        let mut length: u64 = 1;
        for period in self.periods.keys() {
            let period = u64::from(period.get());
            length = (length / length.gcd(&period)).checked_mul(period)?;
            if length > most {
                return None;
            }
        }
        Some(length)
    }
}

/// The channels of one zone that carry a page.
#[derive(Clone, Debug, Default)]
pub struct ZoneTotals {
    pub channels: u32,
    pub used: FixedShare,
    /// The first leaf of each run of open siblings. The order depends on the forest alone, not on
    /// how it came about, so policies decide the same after a restart.
    open: OrdSet<(Period, ChannelId, u32)>,
}

impl ZoneTotals {
    /// The first open leaf from this period and channel on, by period, channel and offset.
    fn open_from(&self, period: Period, channel: ChannelId) -> Option<Leaf> {
        let &(period, channel, offset) = self.open.get_next(&(period, channel, 0))?;
        Some(Leaf {
            channel,
            period,
            offset,
        })
    }

    /// The first run of open leaves with this period and channel that starts at `offset` or later.
    fn open_on(&self, period: Period, channel: ChannelId, offset: u32) -> Option<Leaf> {
        let found = self.open.get_next(&(period, channel, offset))?;
        ((found.0, found.1) == (period, channel)).then_some(Leaf {
            channel,
            period,
            offset: found.2,
        })
    }

    /// The longest period of at most `slots` that has an open leaf.
    pub fn longest_open(&self, slots: u32) -> Option<Period> {
        self.open
            .get_prev(&(Period::new(slots)?, ChannelId(u32::MAX), u32::MAX))
            .map(|found| found.0)
    }

    /// The shortest period above `period` that has an open leaf.
    fn above(&self, period: Period) -> Option<Period> {
        let last = (period, ChannelId(u32::MAX), u32::MAX);
        self.open.get_next(&last).map(|found| found.0)
    }

    /// The periods that have an open leaf, shortest first.
    pub fn periods_up(&self) -> impl Iterator<Item = Period> {
        std::iter::successors(self.above(Period::ONE), |period| self.above(*period))
    }

    /// Updates the zone's index of open leaves, and the channel's `own` if it has one, for a change
    /// in the channel's tree. Empty channels are listed apart, so roots stay out of the indexes.
    fn note(
        &mut self,
        channel: ChannelId,
        own: &mut Option<OrdSet<(Period, u32)>>,
        change: RunChange,
    ) {
        match change {
            RunChange::Opened(run) => {
                self.open.insert((run.period, channel, run.offset));
                if let Some(own) = own {
                    own.insert((run.period, run.offset));
                }
            }
            RunChange::Closed(run) => {
                self.open.remove(&(run.period, channel, run.offset));
                if let Some(own) = own {
                    own.remove(&(run.period, run.offset));
                }
            }
        }
    }
}

/// The trees of all channels, with their open leaves indexed by period. Cloning is O(1): clones
/// share all that neither has changed.
#[derive(Clone, Debug, Default)]
pub struct Forest {
    channels: OrdMap<ChannelId, Channel>,
    empty: OrdSet<ChannelId>,
    zones: [ZoneTotals; 2],
    /// Among leaves that are otherwise alike, a page gets the one that comes soonest from this
    /// slot.
    pub soonest_from: Slot,
}

impl Forest {
    pub fn channel(&self, id: ChannelId) -> Option<&Channel> {
        self.channels.get(&id)
    }

    pub fn zone(&self, zone: Zone) -> &ZoneTotals {
        &self.zones[zone as usize]
    }

    /// An open leaf of exactly this period, on the first channel that has one.
    pub fn open_at(&self, zone: Zone, period: Period) -> Option<Leaf> {
        let first = self.zone(zone).open_from(period, ChannelId(0))?;
        (first.period == period).then(|| self.soonest_like(zone, first))
    }

    /// The zone of a channel that is in use.
    pub fn zone_of(&self, channel: ChannelId) -> Option<Zone> {
        let found = self.channel(channel)?;
        (!matches!(found.tree, Tree::Open)).then_some(found.zone)
    }

    /// Indexes one channel's open leaves, and keeps the index from now on. The first call walks the
    /// channel's tree. The methods that search `only` one channel need this index.
    pub fn index_channel(&mut self, id: ChannelId) {
        if self
            .channel(id)
            .is_some_and(|channel| channel.open.is_none())
            && let Some(channel) = self.channels.get_mut(&id)
        {
            let runs = channel.tree.open_runs();
            channel.open = Some(runs.map(|run| (run.period, run.offset)).collect());
        }
    }

    /// The index of one channel's open leaves. `None` if the channel does not exist.
    fn index_of(&self, id: ChannelId) -> Option<&OrdSet<(Period, u32)>> {
        let open = self.channel(id)?.open.as_ref();
        Some(open.expect("a channel is indexed before it is searched"))
    }

    /// The longest period of at most `slots` that has an open leaf, on any channel in use or `only`
    /// on one.
    pub fn longest_open(&self, only: Option<ChannelId>, slots: u32) -> Option<Period> {
        let Some(channel) = only else {
            let [lace, general] = &self.zones;
            return lace.longest_open(slots).max(general.longest_open(slots));
        };
        let last = (Period::new(slots)?, u32::MAX);
        Some(self.index_of(channel)?.get_prev(&last)?.0)
    }

    /// The periods that have an open leaf on any channel in use or `only` on one, shortest first.
    pub fn open_periods(&self, only: Option<ChannelId>) -> impl Iterator<Item = Period> {
        let above = move |period: Period| match only {
            Some(channel) => Some(self.index_of(channel)?.get_next(&(period, u32::MAX))?.0),
            None => self
                .zones
                .iter()
                .filter_map(|zone| zone.above(period))
                .min(),
        };
        std::iter::successors(above(Period::ONE), move |period| above(*period))
    }

    /// One open leaf of this period on each channel that has one, or `only` on one channel. It is
    /// the one that starts soonest.
    pub fn open_leaves(
        &self,
        only: Option<ChannelId>,
        period: Period,
    ) -> impl Iterator<Item = Leaf> {
        [Zone::General, Zone::Lace]
            .into_iter()
            .flat_map(move |zone| {
                let from = move |channel| {
                    let found = self.zone(zone).open_from(period, channel)?;
                    let is_allowed = only.is_none_or(|only| found.channel == only);
                    (found.period == period && is_allowed).then_some(found)
                };
                let first = from(only.unwrap_or(ChannelId(0)));
                std::iter::successors(first, move |leaf| from(ChannelId(leaf.channel.0 + 1)))
                    .map(move |leaf| self.soonest_like(zone, leaf))
            })
    }

    /// The open leaf that starts soonest, among the runs with the channel and period of `first`.
    /// `first` is the one with the lowest offset.
    fn soonest_like(&self, zone: Zone, first: Leaf) -> Leaf {
        let phase = (self.soonest_from.0 % u64::from(first.period.get())) as u32;
        if first.offset >= phase {
            return first;
        }
        let later = self.zone(zone).open_on(first.period, first.channel, phase);
        later.unwrap_or(first)
    }

    /// The open leaf that has this slot of the channel, if no page has it.
    pub fn open_around(&self, channel: ChannelId, slot: Slot) -> Option<Leaf> {
        let period = self.channel(channel)?.tree.open_period_at(slot)?;
        Some(Leaf {
            channel,
            period,
            offset: (slot.0 % u64::from(period.get())) as u32,
        })
    }

    /// Whether the channel is empty or not yet created, so that a page there would put one more
    /// channel in use.
    pub fn is_spare(&self, channel: ChannelId) -> bool {
        channel.0 > self.created() || self.empty.contains(&channel)
    }

    /// The runs of open leaves in a zone, shortest period first.
    pub fn open_runs(&self, zone: Zone) -> impl Iterator<Item = Run> {
        let runs = self.zone(zone).open.iter();
        runs.filter_map(|(period, channel, offset)| {
            Some(self.channel(*channel)?.tree.find(*period, *offset)?.run)
        })
    }

    /// How many channels were ever opened.
    pub fn created(&self) -> u32 {
        self.channels.len() as u32
    }

    /// How many channels carry a page.
    pub fn in_use(&self) -> u32 {
        self.created() - self.empty.len() as u32
    }

    /// The slots that pages take, in channels.
    pub fn used(&self) -> FixedShare {
        FixedShare(self.zone(Zone::Lace).used.0 + self.zone(Zone::General).used.0)
    }

    /// Creates empty channels until there are `count`.
    pub fn create_up_to(&mut self, count: u32) {
        for id in (self.created() + 1..=count).map(ChannelId) {
            self.channels.insert(id, Channel::default());
            self.empty.insert(id);
        }
    }

    /// The root of the first empty channel, or else of a new one.
    pub fn spare_root(&self) -> Leaf {
        let channel = self
            .empty
            .get_min()
            .copied()
            .unwrap_or(ChannelId(self.created() + 1));
        Leaf::root(channel)
    }

    /// The placement that hangs a lace tree over `ratios` from the open leaf, and takes its soonest
    /// leaf.
    pub fn placement(
        &self,
        zone: Zone,
        open: Leaf,
        ratios: impl IntoIterator<Item = u32>,
    ) -> Placement {
        let mut splits = self
            .channel(open.channel)
            .map_or_else(Splits::root, |channel| channel.tree.splits_to(open.offset));
        for ratio in ratios {
            splits
                .push(ratio)
                .expect("a policy's period is at most a window");
        }
        let soonest = open.first_from(self.soonest_from);
        let offset = (soonest.0 % u64::from(splits.period().get())) as u32;
        Placement {
            channel: open.channel,
            zone,
            splits,
            offset,
        }
    }

    /// Seats a page. An error says why the placement does not fit this forest.
    pub fn insert(
        &mut self,
        page: PageId,
        window: Window,
        placement: &Placement,
    ) -> Result<(), &'static str> {
        let Leaf {
            channel: id,
            period,
            offset,
        } = placement.leaf();
        if period > window.into() {
            return Err("its period is longer than its window");
        }
        if offset >= period.get() {
            return Err("its offset is not less than its period");
        }
        self.create_up_to(id.0);
        let channel = self
            .channels
            .get_mut(&id)
            .ok_or("its channel does not exist")?;
        let totals = &mut self.zones[placement.zone as usize];
        if matches!(channel.tree, Tree::Open) {
            self.empty.remove(&id);
            channel.zone = placement.zone;
            totals.channels += 1;
        } else if channel.zone != placement.zone {
            return Err("its kind of tree is not that of its channel");
        }
        let seated = channel
            .tree
            .insert(&placement.splits, offset, page, |change| {
                totals.note(id, &mut channel.open, change)
            });
        seated.ok_or("its leaf overlaps that of another page")?;
        *channel.periods.entry(period).or_default() += 1;
        channel.load += FixedShare::one_in(window.get());
        channel.used += FixedShare::one_in(period.get());
        totals.used += FixedShare::one_in(period.get());
        Ok(())
    }

    /// Opens the leaf of a seated page.
    pub fn remove(&mut self, window: Window, leaf: Leaf) {
        let Some(channel) = self.channels.get_mut(&leaf.channel) else {
            return;
        };
        let totals = &mut self.zones[channel.zone as usize];
        channel.tree.remove(leaf.offset, |change| {
            totals.note(leaf.channel, &mut channel.open, change)
        });
        match channel.periods.get_mut(&leaf.period) {
            Some(pages) if *pages > 1 => *pages -= 1,
            _ => {
                channel.periods.remove(&leaf.period);
            }
        }
        channel.load -= FixedShare::one_in(window.get());
        channel.used -= FixedShare::one_in(leaf.period.get());
        totals.used -= FixedShare::one_in(leaf.period.get());
        if matches!(channel.tree, Tree::Open) {
            self.empty.insert(leaf.channel);
            totals.channels -= 1;
        }
    }
}
