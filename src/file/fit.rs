//! Fits files into a schedule by choosing their strands. A leaf of period p carries `W / p` parts
//! in any W slots.
//!
//! One leaf would waste up to half of its share, so a file takes a few. All but the last have
//! windows that are powers of two, which lose nothing to any policy's rounding and fill a channel
//! exactly (Theorem 5.4).

use std::sync::Arc;

use super::bisect::bisect;
use super::coding::Coding;
use super::record::File;
use crate::limits;
use crate::schedule::{PageId, Placement, Refusal, Schedule, Window};
use crate::units::SlotDuration;

/// A file's last strand may waste at most the file's share of the slots divided by this number.
const WASTE_DIVISOR: u64 = 64;
/// The placeholder page id of every strand that a trial places, since a trial needs no real ids.
const TRIAL_PAGE_ID: PageId = PageId(u64::MAX);

/// A file that is to go on air and has no strands yet, reduced to what decides whether it fits.
#[derive(Clone)]
pub struct UnplacedFile {
    pub coding: Coding,
    pub window: Window,
    /// The version on air that this file replaces. `None` for a new path.
    pub old: Option<Arc<File>>,
}

impl UnplacedFile {
    fn with_window_of_at_least(&self, least: Window) -> Self {
        Self {
            window: self.window.max(least),
            ..self.clone()
        }
    }

    /// Returns the capacity that the file needs, in channels: its parts divided by its window.
    pub fn share(&self) -> f64 {
        f64::from(self.coding.parts) / f64::from(self.window.get())
    }

    /// Whether the file is new, or needs more capacity than the version that it replaces takes.
    fn grows(&self) -> bool {
        self.old
            .as_ref()
            .is_none_or(|old| self.share() > old.share())
    }
}

/// A scratch copy of the schedule, for trying whether and where files fit. A trial does not depend
/// on the time, so what fits in one trial fits in the next.
#[derive(Clone)]
pub struct Trial {
    pub schedule: Schedule,
    pub slot: SlotDuration,
}

impl Trial {
    /// Frees the leaves of a file's strands in the trial's schedule.
    pub fn remove(&mut self, file: &File) {
        for (id, strand) in file.pages().zip(&file.strands) {
            self.schedule.retire(id, strand.window, strand.leaf);
        }
    }

    /// Places a file's strands in the trial's schedule, in place of its old version, and returns
    /// each strand's window and placement. `None` means that the file does not fit, and the trial
    /// must then be discarded.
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
        // Fall back on the old version's leaves. They are always available, so a file that has not
        // grown is never refused.
        *self = before;
        let again = old
            .strands
            .iter()
            .map(|strand| (strand.window, self.schedule.placement_of(strand.leaf)));
        strands_suffice(old, unplaced.coding.parts, span).then(|| again.collect())
    }

    /// Places all the files, in the sequence that [`order`] gives, and returns whether they all
    /// fit.
    pub fn seat_all(&mut self, unplaced_files: &[UnplacedFile]) -> bool {
        order(unplaced_files)
            .into_iter()
            .all(|index| self.seat(&unplaced_files[index]).is_some())
    }

    /// For files that do not fit, finds a window such that they would fit if every shorter window
    /// were raised to it, but not with one slot less. `None` if no window is long enough.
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
        Window::new(bisect(too_short, enough, fits))
    }

    /// Places strands that together carry `parts` parts in any `span` slots. `None` if there is no
    /// room, or if that takes too many strands.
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

    /// Places one strand that carries all the `left` remaining parts, if that wastes little and
    /// opens no new channel. Otherwise returns `None`, and places nothing.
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

    /// Places a strand whose window is the shortest power of two that carries at most `left` parts
    /// in `span` slots. If there is no leaf for that, tries longer windows. `None` if none fits.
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

    /// Places one strand with a window of `slots`. The error is the shortest window that would be
    /// accepted, if there is one.
    fn place(&mut self, slots: u32) -> Result<(Window, Placement), Option<Window>> {
        let window = Window::new(slots).ok_or(None)?;
        match self.schedule.place(TRIAL_PAGE_ID, window) {
            Ok(leaf) => Ok((window, self.schedule.placement_of(leaf))),
            Err(Refusal::NoCapacity {
                shortest_window, ..
            }) => Err(shortest_window),
            Err(Refusal::BelowLadder { lowest, .. }) => Err(Some(lowest)),
            // The other refusals are about rules, which no strand has.
            Err(_) => Err(None),
        }
    }
}

/// Whether the existing strands of `file` carry at least `parts` parts in any `span` slots.
fn strands_suffice(file: &File, parts: u32, span: u32) -> bool {
    let carried = file
        .strands
        .iter()
        .map(|strand| u64::from(span / strand.leaf.period.get()));
    carried.sum::<u64>() >= parts.into()
}

/// Returns the indices of the files in the order in which to place them: those that need no more
/// room than before come first, and within each group the largest share comes first.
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
