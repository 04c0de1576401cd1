//! One round of compaction: which channels to empty, and where their pages' successors go.
//!
//! A page keeps its leaf until its successor is on air, so successors go only into leaves that are
//! open now, on channels that stay. A channel is emptied whole or left alone.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::factors::odd_part;
use super::forest::{Placement, Zone};
use super::load::FixedShare;
use super::policy::{Policy, fixed, tight};
use super::scheduler::Schedule;
use super::types::{ChannelId, Leaf, PageId, Period, Window};

/// How many times a round of compaction may seat or unseat a page while it searches.
const WORK: usize = 400_000;

/// A page and the leaf that it holds, as compaction sees it.
#[derive(Clone, Copy)]
pub struct Seat {
    pub page: PageId,
    pub window: Window,
    pub leaf: Leaf,
    /// Whether the page has a successor already, and so will free its leaf by itself.
    pub is_leaving: bool,
}

/// A channel that is in use, as a candidate for compaction to empty.
#[derive(Clone, Copy)]
pub struct Occupancy {
    pub channel: ChannelId,
    /// How many of the channel's pages have no successor yet.
    pub pages: usize,
    /// Whether the channel cannot be emptied, because it has a strand or a page with a rule.
    pub stays: bool,
}

/// The plan for one round of compaction.
#[derive(Default)]
pub struct Round {
    /// Each page that gets a successor, and where that goes.
    pub moves: Vec<(PageId, Placement)>,
    pub channels_emptied: u32,
}

impl Schedule {
    /// Plans one round of compaction that moves at most `most_moves` pages, and changes nothing. Of
    /// two greedy searches it takes the one that empties more channels, or else moves fewer pages.
    pub(crate) fn compaction(
        &self,
        channels: &[Occupancy],
        seats_of: &dyn Fn(ChannelId) -> Vec<Seat>,
        most_moves: usize,
    ) -> Round {
        let used = |channel| {
            self.forest
                .channel(channel)
                .map_or(FixedShare(0), |channel| channel.used)
        };
        let mut emptiest_first = channels.to_vec();
        emptiest_first.retain(|occupancy| !occupancy.stays);
        emptiest_first.sort_by_key(|occupancy| (used(occupancy.channel), occupancy.pages));
        let mut fewest_pages_first = emptiest_first.clone();
        fewest_pages_first.sort_by_key(|occupancy| occupancy.pages);

        let mut best = Round::default();
        let mut work_left = WORK;
        for order in [emptiest_first, fewest_pages_first] {
            let mut search = Search::new(self, seats_of, most_moves, work_left);
            search.run(&order);
            work_left = search.work_left;
            let round = search.finish();
            let merit = |round: &Round| (round.channels_emptied, Reverse(round.moves.len()));
            if merit(&round) > merit(&best) {
                best = round;
            }
        }
        best
    }
}

/// One greedy search for channels to empty, on a copy of the schedule.
struct Search<'a> {
    start: &'a Schedule,
    seats_of: &'a dyn Fn(ChannelId) -> Vec<Seat>,
    /// The schedule as it will be once the old pages have ended.
    after: Schedule,
    /// The successors on each channel that stays.
    guests: BTreeMap<ChannelId, BTreeMap<PageId, (Seat, Placement)>>,
    channels_emptied: u32,
    moves_left: usize,
    work_left: usize,
    /// The k of the finest class of lace trees in use.
    finest_k: u32,
}

impl<'a> Search<'a> {
    fn new(
        start: &'a Schedule,
        seats_of: &'a dyn Fn(ChannelId) -> Vec<Seat>,
        most_moves: usize,
        work: usize,
    ) -> Self {
        let classes = start
            .forest
            .zone(Zone::Lace)
            .periods_up()
            .map(|period| odd_part(period.get()));
        Self {
            start,
            seats_of,
            after: start.clone(),
            guests: BTreeMap::new(),
            channels_emptied: 0,
            moves_left: most_moves,
            work_left: work,

            finest_k: classes.max().unwrap_or(1).div_ceil(2).max(start.load.k()),
        }
    }

    /// Tries to empty channels in this order. First tries all that might go, together, so that the
    /// shortest windows get the first choice of leaves. Then tries each of the others by itself.
    fn run(&mut self, order: &[Occupancy]) {
        let (draining, in_use): (Vec<Occupancy>, Vec<Occupancy>) =
            order.iter().partition(|occupancy| occupancy.pages == 0);
        for occupancy in draining {
            self.unseat(occupancy.channel);
        }
        let spare = self
            .after
            .channels()
            .saturating_sub(self.start.min_channels()) as usize;
        let mut together = Vec::new();
        let mut pages = 0;
        for occupancy in in_use.iter().take(spare) {
            pages += occupancy.pages;
            if pages > self.moves_left {
                break;
            }
            together.push(occupancy.channel);
        }
        self.empty(&together);
        for occupancy in in_use {
            let can_gain = self.after.channels() > self.start.min_channels();
            if can_gain
                && !self.after.forest.is_spare(occupancy.channel)
                && occupancy.pages <= self.moves_left.min(self.work_left / 2)
            {
                self.empty(&[occupancy.channel]);
            }
        }
    }

    /// Takes a channel's own pages and its guests out of the forest, and returns them.
    fn unseat(&mut self, channel: ChannelId) -> Source {
        let source = Source {
            own: (self.seats_of)(channel),
            guests: self.guests.remove(&channel).unwrap_or_default(),
            moved: Vec::new(),
        };
        for seat in &source.own {
            self.after.forest.remove(seat.window, seat.leaf);
        }
        for (seat, placement) in source.guests.values() {
            self.after.forest.remove(seat.window, placement.leaf());
        }
        self.spend(source.own.len() + source.guests.len());
        source
    }

    /// Moves the channels' pages, shortest window first. A channel with a page that finds no leaf
    /// is put back as it was, and its open leaves then serve the others.
    fn empty(&mut self, channels: &[ChannelId]) {
        let mut sources = BTreeMap::new();
        let mut pages = Vec::new();
        for &channel in channels {
            let source = self.unseat(channel);
            let own = source.own.iter().filter(|seat| !seat.is_leaving);
            pages.extend(
                own.chain(source.guests.values().map(|(seat, _)| seat))
                    .map(|seat| (*seat, channel)),
            );
            sources.insert(channel, source);
        }
        pages.sort_by_key(|(seat, _)| (seat.window, seat.page));
        for (seat, channel) in pages {
            let Some(source) = sources.get_mut(&channel) else {
                continue;
            };
            match self.find_leaf(seat) {
                Some(placement) => {
                    source.moved.push((seat.page, placement.channel));
                    self.seat_guest(seat, placement);
                }
                None => self.put_back(sources.remove(&channel).unwrap_or_default()),
            }
        }
        for source in sources.values() {
            self.channels_emptied += 1;
            self.moves_left -= source.own.iter().filter(|seat| !seat.is_leaving).count();
        }
    }

    fn put_back(&mut self, source: Source) {
        for (page, channel) in source.moved {
            if let Some((seat, placement)) = self.guests.entry(channel).or_default().remove(&page) {
                self.after.forest.remove(seat.window, placement.leaf());
            }
        }
        for seat in source.own {
            self.seat(seat, &self.start.placement_of(seat.leaf));
        }
        for (seat, placement) in source.guests.into_values() {
            self.seat_guest(seat, placement);
        }
    }

    fn seat_guest(&mut self, seat: Seat, placement: Placement) {
        self.seat(seat, &placement);
        self.guests
            .entry(placement.channel)
            .or_default()
            .insert(seat.page, (seat, placement));
    }

    fn seat(&mut self, seat: Seat, placement: &Placement) {
        self.after
            .forest
            .insert(seat.page, seat.window, placement)
            .expect("the leaf is open");
        self.spend(1);
    }

    fn spend(&mut self, work: usize) {
        self.work_left = self.work_left.saturating_sub(work);
    }

    /// A leaf on a channel that is in use, by the policy's rules.
    fn find_leaf(&self, seat: Seat) -> Option<Placement> {
        let Schedule {
            forest,
            load,
            policy,
            ..
        } = &self.after;
        let in_use = |placement: &Placement| !forest.is_spare(placement.channel);
        match policy {
            Policy::Tight => tight::decide(forest, load, true, seat.window),
            // The schedule may have been built under any k so far, and its classes are those of all
            // of them.
            Policy::Dynamic => {
                // Doubling k adds one bit to the period at most, so no other k gives another.
                let doubling = (0..=self.finest_k.ilog2()).map(|shift| 1 << shift);
                let periods: BTreeSet<Period> = doubling
                    .chain([self.finest_k])
                    .map(|k| fixed::period_for(seat.window, k))
                    .collect();
                periods
                    .into_iter()
                    .rev()
                    .map(|period| fixed::w_c(forest, period))
                    .find(in_use)
            }
            _ => self.after.by_policy(seat.window).filter(in_use),
        }
    }

    fn finish(self) -> Round {
        let guests = self.guests.into_values().flatten();
        let mut moves: Vec<_> = guests
            .map(|(page, (_, placement))| (page, placement))
            .collect();
        moves.sort_by_key(|(page, _)| *page);
        Round {
            moves,
            channels_emptied: self.channels_emptied,
        }
    }
}

/// A channel that is being emptied.
#[derive(Default)]
struct Source {
    own: Vec<Seat>,
    guests: BTreeMap<PageId, (Seat, Placement)>,
    /// The pages that have found a leaf so far, and on which channel.
    moved: Vec<(PageId, ChannelId)>,
}
