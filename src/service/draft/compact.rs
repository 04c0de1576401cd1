//! One round of compaction: freeing channels by replacing their pages with successors of the same
//! window.

use std::collections::HashSet;

use super::audit;
use super::edits::{Draft, ROWS_PER_REPLACEMENT, start_of};
use crate::limits;
use crate::page::Page;
use crate::schedule::compaction::Seat;
use crate::schedule::succession::Succession;
use crate::schedule::{ChannelId, Order, PageId, Rules, Slot};
use crate::service::rejection::Rejection;
use crate::service::state::State;

/// The result of one round of compaction.
#[derive(Debug, Default)]
pub struct Compacted {
    /// The new pages that take over the names of the pages on the emptied channels.
    pub successors: Vec<Page>,
    /// How many channels would be in use without the round, once every handover is over.
    pub channels_before: u32,
    /// How many channels will be in use with the round, once every handover is over.
    pub channels_after: u32,
    /// The slot by which the last old page has ended. `None` if the round moves nothing.
    pub done_slot: Option<Slot>,
}

/// Empties some channels, by replacing their pages with successors on the others. A channel that
/// has a page with a rule stays.
pub fn compact(draft: &mut Draft) -> Result<Compacted, Rejection> {
    if let Some(provider) = &draft.caller.provider {
        let detail = format!(
            "compaction moves everyone's pages, so provider {} may not run it; use a write token",
            provider.name
        );
        return Err(Rejection::NotAllowed {
            index: None,
            detail,
        });
    }
    let soonest = draft.earliest_effect();
    draft.state.schedule.forest.soonest_from = soonest;
    let state = &draft.state;
    let seats_of = |channel: ChannelId| {
        let ids = state
            .channel_pages(channel)
            .into_iter()
            .flat_map(|pages| pages.after(PageId(0)));
        let pages = ids.filter_map(|id| state.page(id));
        pages
            .map(|page| Seat {
                page: page.id,
                window: page.window,
                leaf: page.leaf,
                is_leaving: !page.is_live(),
            })
            .collect()
    };
    let pinned = channels_of_brief_pages(state, soonest);
    let mut channels: Vec<_> = state.occupancy().collect();
    for occupancy in &mut channels {
        occupancy.stays |= pinned.contains(&occupancy.channel);
    }
    let round = state
        .schedule
        .compaction(&channels, &seats_of, limits::COMPACTED_PAGES);
    let mut done = Compacted {
        channels_before: state.channels_after_handovers(),
        ..Compacted::default()
    };
    draft.check_page_limits(state.live_pages(), round.moves.len() as u64)?;

    if !round.moves.is_empty() {
        let rows = ROWS_PER_REPLACEMENT * round.moves.len();
        let effect = draft.reserve_effect_slot(draft.estimate_delay(rows, 0, Order::Given));
        let last_before = draft.state.last_page;
        draft.state.revision += 1;
        for (id, placement) in round.moves {
            let Ok(page) = draft.live_page(id) else {
                continue;
            };
            let start = start_of(page.life.from, effect);
            if let Some(end) = page.life.end_slot
                && end <= placement.leaf().first_from(start)
            {
                // The page leaves its channel before a successor could take over.
                done.done_slot = done.done_slot.max(Some(end));
                continue;
            }
            let window = page.window;
            let succession = Succession {
                placement,
                overlaps: true,
            };
            let successor = draft.replace(page, window, Rules::NONE, &succession, start);
            let old = draft.state.page(id).filter(|old| old.holds_leaf());
            done.done_slot = done
                .done_slot
                .max(old.map_or(Some(effect), |old| old.life.end_slot));
            done.successors.push(successor);
        }
        draft.index_added_after(last_before);
        draft.finality.forbid_changes_before(effect);
        if !done.successors.is_empty() {
            let summary = audit::summarize(&done.successors, last_before);
            audit::record(draft, "compact", last_before, summary);
        }
    }
    done.channels_after = done.channels_before - round.channels_emptied;
    Ok(done)
}

/// The channels with a page that starts after `slot` and lasts less than its window. On another
/// leaf, such a page might never be on air.
fn channels_of_brief_pages(state: &State, slot: Slot) -> HashSet<ChannelId> {
    let ending = state.ending_by(Slot(u64::MAX));
    ending
        .filter_map(|id| {
            let page = state.page(id)?;
            let from = page.life.from.filter(|from| *from > slot)?;
            let span = page.life.end_slot?.0.saturating_sub(from.0);
            (page.is_live() && span < page.window.get().into()).then_some(page.leaf.channel)
        })
        .collect()
}
