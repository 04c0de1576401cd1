//! Promises 1 to 6, checked against a naive table of slots made from the disk's own rows.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;

use futures_util::FutureExt;

use super::disk::{Disk, Handle};
use super::{audit, names};
use crate::page::Page;
use crate::schedule::{ChannelId, PageId, Slot};
use crate::service::{Committed, Cycle, Service, View};

#[derive(Default)]
pub struct Promises {
    /// Each page as it was first seen.
    pages: BTreeMap<PageId, Page>,
    /// The pages of each slot that was called final. A channel that is not listed was idle or did
    /// not exist.
    pub finals: BTreeMap<Slot, Vec<(ChannelId, PageId)>>,
    acknowledged_revision: u64,
    /// The end of each page that has given up its leaf. Until then a user may change the end.
    ends: BTreeMap<PageId, Option<Slot>>,
    /// The revisions whose whole table has been checked.
    checked: BTreeSet<u64>,
    /// The last revision whose successors have been checked against the commit before.
    moves_checked_through: u64,
}

impl Promises {
    fn irrevocable(&mut self, page: &Page) {
        let first = self.pages.entry(page.id).or_insert_with(|| page.clone());
        assert_eq!(
            (&first.name, first.window, first.rules(), first.leaf),
            (&page.name, page.window, page.rules(), page.leaf),
            "2: page {} moved",
            page.id
        );
        if !page.holds_leaf() {
            assert_eq!(
                *self.ends.entry(page.id).or_insert(page.life.end_slot),
                page.life.end_slot,
                "2: page {} ended twice",
                page.id
            );
        }
    }

    pub fn acknowledged(&mut self, done: &Committed<Vec<Page>>, disk: &Disk) {
        self.acknowledged_revision = self.acknowledged_revision.max(done.revision);
        for page in &done.value {
            self.irrevocable(page);
            let stored = &disk
                .durable
                .rows
                .get(&page.id)
                .expect("4: an acknowledged page is not on disk")
                .page;
            self.irrevocable(stored);
            assert!(
                page.is_live() || !stored.is_live(),
                "4: an acknowledged retirement is not on disk"
            );
            assert!(
                disk.durable
                    .contents
                    .get(&page.id)
                    .map_or(0, |content| content.version)
                    >= page.content.version(),
                "4: content was lost"
            );
        }
    }

    pub fn check(&mut self, service: &Service, handle: &Handle, disk: &Disk, old_slot: u64) {
        let calls = handle.calls.load(Relaxed);
        let view = service.current.view();
        let state = &view.state;
        let schedule = &view.state.schedule;
        let image = disk
            .history
            .get(&state.revision)
            .expect("4: a reader sees a revision that was never durable");
        let stored = || image.rows.values().map(|row| &row.page);
        assert!(
            disk.shared || state.revision >= self.acknowledged_revision,
            "4: an acknowledged change is gone"
        );
        assert!(
            stored()
                .filter(|page| page.is_live())
                .eq(state.pages_after(PageId(0)).filter(|page| page.is_live())),
            "4: memory and disk differ"
        );

        if self.checked.insert(state.revision) {
            names::check(image, view.current_slot.0);
        }
        let mut images = disk.history.range(self.moves_checked_through..).peekable();
        while let (Some((_, before)), Some((revision, after))) = (images.next(), images.peek()) {
            names::check_moves(before, after);
            audit::check(before, after);
            self.moves_checked_through = **revision;
        }
        check_cycles(&view);

        let h = stored()
            .filter(|page| page.is_live())
            .map(|page| 1.0 / f64::from(page.window.get()))
            .sum::<f64>()
            .ceil();
        if stored().any(|page| !page.rules().is_none()) {
            assert_eq!(
                schedule.channel_bound(),
                None,
                "3: a bound is claimed with rules"
            );
        } else if stored().all(Page::is_live) {
            let is_at_limit = schedule.channels() == schedule.max_channels;
            assert!(
                f64::from(schedule.channels()) <= h + 4.0 * h.sqrt()
                    && (schedule.channel_bound().is_some() || is_at_limit),
                "3: too many channels"
            );
        } else if !stored().all(Page::holds_leaf) {
            assert_eq!(
                schedule.channel_bound(),
                None,
                "3: a bound is claimed after a retirement"
            );
        }

        let last_final = self
            .finals
            .last_key_value()
            .map_or(Slot(0), |(slot, _)| *slot);
        assert!(
            disk.shared || view.final_through >= last_final,
            "5: finality went back from {last_final} to {}",
            view.final_through
        );
        let oldest = service.current.oldest_slot(&view).0;
        let centres = [
            view.current_slot.0,
            view.final_through.0,
            last_final.0,
            oldest + old_slot % (view.current_slot.0 - oldest + 1),
        ];
        let slots: BTreeSet<u64> = centres
            .into_iter()
            .flat_map(|centre| centre.saturating_sub(12).max(oldest)..centre + 4)
            .collect();
        let pages: Vec<&Page> = stored()
            .filter(|page| {
                page.life
                    .end_slot
                    .is_none_or(|end| slots.first().is_some_and(|first| end.0 > *first))
            })
            .collect();
        for slot in slots.into_iter().map(Slot) {
            let due = |page: &&&Page| {
                slot.0 % u64::from(page.leaf.period.get()) == u64::from(page.leaf.offset)
                    && page.first_slot <= slot
                    && page.life.end_slot.is_none_or(|end| slot < end)
            };
            let mut table: Vec<_> = pages
                .iter()
                .filter(due)
                .map(|page| (page.leaf.channel, page.id))
                .collect();
            table.sort();
            let channels = (1..=schedule.forest.created()).map(ChannelId);
            let on_air: Vec<_> = channels
                .filter_map(|channel| Some((channel, state.on_air(channel, slot)?.id)))
                .collect();
            assert_eq!(
                on_air, table,
                "1: slot {slot} is shared or has the wrong page"
            );
            if slot <= view.final_through {
                assert_eq!(
                    *self.finals.entry(slot).or_insert(table),
                    on_air,
                    "5: final slot {slot} changed"
                );
            }
        }

        for page in stored().filter(|page| page.is_live()) {
            assert!(
                page.leaf.period <= page.window.into(),
                "1: page {} is late",
                page.id
            );
            assert!(page.rules().allows(page.leaf), "1: {page:?} breaks a rule");
            self.irrevocable(
                &service
                    .page(&view, page.id)
                    .now_or_never()
                    .expect("6: a read waited")
                    .unwrap(),
            );
        }
        assert_eq!(
            handle.calls.load(Relaxed),
            calls,
            "6: a read touched the store"
        );
    }
}

/// Checks each channel's cycle against its slots, at both ends of the span that the cycle claims.
fn check_cycles(view: &View) {
    let state = &view.state;
    for channel in (1..=state.schedule.forest.created()).map(ChannelId) {
        let Some(cycle) = Cycle::of(state, channel, view.next_slot()) else {
            continue;
        };
        let pages = cycle.lay_out();
        let (from, length) = (cycle.from.0, pages.len() as u64);
        let until = cycle.until.map_or(from + 300, |until| until.0);
        assert!(from < until, "1: a cycle holds for no slot");
        let is_near_an_end = |slot: &u64| *slot < from + 20 || *slot + 20 >= until;
        for slot in (from..until).filter(is_near_an_end) {
            assert_eq!(
                pages[(slot % length) as usize],
                state.on_air(channel, Slot(slot)),
                "1: the cycle of channel {channel} is wrong in slot {slot}"
            );
        }
        assert!(
            pages
                .iter()
                .flatten()
                .all(|page| page.life.from <= Some(cycle.from)),
            "1: the cycle of channel {channel} has a page before its start"
        );
    }
}
