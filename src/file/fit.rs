//! Choosing strands. A leaf of period p carries `W / p` parts in any W slots.
//!
//! One leaf would waste up to half of its share, so a file takes a few. Their windows are powers of
//! two, which lose nothing to any policy's rounding and fill a channel exactly (Theorem 5.4), but
//! for the last.

use std::sync::Arc;

use super::coding::Coding;
use super::record::File;
use crate::limits;
use crate::schedule::{PageId, Placement, Refusal, Schedule, Window};
use crate::units::SlotDuration;

/// The last strand may waste this part of the file's share.
const WASTE_DIVISOR: u64 = 64;
/// A trial needs no ids.
const TRIAL_PAGE_ID: PageId = PageId(u64::MAX);

/// A file that is to go on air.
#[derive(Clone)]
pub struct UnplacedFile {
    pub coding: Coding,
    pub window: Window,
    /// The version that it replaces.
    pub old: Option<Arc<File>>,
}

impl UnplacedFile {
    fn with_window_of_at_least(&self, least: Window) -> Self {
        Self {
            window: self.window.max(least),
            ..self.clone()
        }
    }

    /// The channels' worth of slots that it needs.
    pub fn share(&self) -> f64 {
        f64::from(self.coding.parts) / f64::from(self.window.get())
    }

    fn grows(&self) -> bool {
        self.old
            .as_ref()
            .is_none_or(|old| self.share() > old.share())
    }
}

/// A schedule to try files on. It knows no time, so what fits in one trial fits in the next.
#[derive(Clone)]
pub struct Trial {
    pub schedule: Schedule,
    pub slot: SlotDuration,
}

impl Trial {
    pub fn remove(&mut self, file: &File) {
        for (id, strand) in file.pages().zip(&file.strands) {
            self.schedule.retire(id, strand.window, strand.leaf);
        }
    }

    /// Seats the file in place of its old version, and returns each strand's window and place.
    /// After `None`, the trial is of no more use.
    pub fn seat(&mut self, unplaced: &UnplacedFile) -> Option<Vec<(Window, Placement)>> {
        let span = unplaced.coding.span(unplaced.window, self.slot);
        let Some(old) = &unplaced.old else {
            return self.choose_strands(unplaced.coding.parts, span);
        };
        let before = self.clone();
        if (old.coding.parts, old.window) != (unplaced.coding.parts, unplaced.window)
            || !strands_suffice(old, unplaced.coding.parts, span)
        {
            self.remove(old);
            if let Some(strands) = self.choose_strands(unplaced.coding.parts, span) {
                return Some(strands);
            }
        }
        // The old leaves are sure to be there, so a file that has not grown is never refused.
        *self = before;
        let again = old
            .strands
            .iter()
            .map(|strand| (strand.window, self.schedule.placement_of(strand.leaf)));
        strands_suffice(old, unplaced.coding.parts, span).then(|| again.collect())
    }

    /// Seats the files in the `order` that suits them, and says whether all fit.
    pub fn seat_all(&mut self, unplaced_files: &[UnplacedFile]) -> bool {
        order(unplaced_files)
            .into_iter()
            .all(|index| self.seat(&unplaced_files[index]).is_some())
    }

    /// For files that do not fit: a window that would do, if none had a shorter one, where one slot less would not.
    pub fn shortest_window(&self, unplaced_files: &[UnplacedFile]) -> Option<Window> {
        let fits = |slots: u32| {
            let Some(least) = Window::new(slots) else {
                return false;
            };
            let longer: Vec<_> = unplaced_files
                .iter()
                .map(|unplaced| unplaced.with_window_of_at_least(least))
                .collect();
            self.clone().seat_all(&longer)
        };
        let mut too_short = unplaced_files
            .iter()
            .map(|unplaced| unplaced.window.get())
            .min()?;
        let mut enough = too_short.saturating_mul(2);
        while !fits(enough) {
            if enough == u32::MAX {
                return None;
            }
            too_short = enough;
            enough = enough.saturating_mul(2);
        }
        while too_short + 1 < enough {
            let middle = too_short.midpoint(enough);
            if fits(middle) {
                enough = middle;
            } else {
                too_short = middle;
            }
        }
        Window::new(enough)
    }

    fn choose_strands(&mut self, parts: u32, span: u32) -> Option<Vec<(Window, Placement)>> {
        let mut strands = Vec::new();
        let mut left = parts;
        while left > 0 {
            if strands.len() == limits::STRANDS {
                return None;
            }
            let (window, placement) = match self.last_strand(parts, left, span) {
                Some(last) => last,
                None => self.next_strand(left, span)?,
            };
            left = left.saturating_sub(span / placement.leaf().period.get());
            strands.push((window, placement));
        }
        Some(strands)
    }

    /// One strand for all that is left, if that wastes little and opens no channel for a class of its own.
    fn last_strand(&mut self, parts: u32, left: u32, span: u32) -> Option<(Window, Placement)> {
        let mut trial = self.clone();
        let (window, placement) = trial.place(span / left).ok()?;
        let period = u64::from(placement.leaf().period.get());
        // In parts, the waste is `span / period - left`.
        let is_close = WASTE_DIVISOR * (u64::from(span) - u64::from(left) * period)
            <= u64::from(parts) * period;
        let opens_channel = trial.schedule.channels() > self.schedule.channels();
        if !is_close || opens_channel {
            return None;
        }
        *self = trial;
        Some((window, placement))
    }

    /// The thickest power of two that carries no more than is left. If that finds no leaf, the next best.
    fn next_strand(&mut self, left: u32, span: u32) -> Option<(Window, Placement)> {
        let lengthened = |mut slots: u32| {
            while span / slots > left && slots <= span / 2 {
                slots *= 2;
            }
            slots
        };
        let shortest = match self.place(lengthened(1)) {
            Ok(strand) => return Some(strand),
            Err(shortest) => shortest?.get(),
        };
        if shortest > span {
            return None;
        }
        self.place(lengthened(shortest))
            .or_else(|_| self.place(shortest))
            .ok()
    }

    /// A refusal gives the shortest window that would be accepted.
    fn place(&mut self, slots: u32) -> Result<(Window, Placement), Option<Window>> {
        let window = Window::new(slots).ok_or(None)?;
        match self.schedule.place(TRIAL_PAGE_ID, window) {
            Ok(leaf) => Ok((window, self.schedule.placement_of(leaf))),
            Err(Refusal::NoCapacity {
                shortest_window, ..
            }) => Err(shortest_window),
            Err(Refusal::BelowLadder { lowest, .. }) => Err(Some(lowest)),
        }
    }
}

fn strands_suffice(file: &File, parts: u32, span: u32) -> bool {
    let carried = file
        .strands
        .iter()
        .map(|strand| u64::from(span / strand.leaf.period.get()));
    carried.sum::<u64>() >= parts.into()
}

/// Indices of the files: first those that give room back, and then the largest share first.
pub fn order(unplaced_files: &[UnplacedFile]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..unplaced_files.len()).collect();
    order.sort_by(|a, b| {
        let (a, b) = (&unplaced_files[*a], &unplaced_files[*b]);
        a.grows()
            .cmp(&b.grows())
            .then(b.share().total_cmp(&a.share()))
    });
    order
}
