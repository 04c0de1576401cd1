//! The room that is left: the shortest window that would be accepted, and how many pages of a
//! window.

use super::handle::Service;
use super::provider_check::LimitCheck;
use super::rejection::Rejection;
use super::state::State;
use super::usage::Usage;
use crate::file::bisect;
use crate::limits;
use crate::schedule::{PageId, Window};

/// The shortest window with which the caller of `service` could register a page that has no rule or
/// content. Every longer window would be accepted too. `None` if no window would.
pub fn shortest_window(service: &Service, state: &State) -> Option<Window> {
    let shortest = state.schedule.shortest_window()?;
    let is_accepted =
        |slots| Window::new(slots).is_some_and(|it| within_limits(service, state, it, 1));
    if is_accepted(shortest.get()) {
        return Some(shortest);
    }
    Window::new(bisect(shortest.get(), u32::MAX, is_accepted)).filter(|it| is_accepted(it.get()))
}

/// How many more such pages of `window` the caller could register, counted up to
/// `limits::COUNTED_FITS`. This is slow, since it places them on a copy of the schedule.
pub fn fitting_pages(service: &Service, state: &State, window: Window) -> u32 {
    let is_too_many = |count| !within_limits(service, state, window, count);
    let allowed = bisect(0, limits::COUNTED_FITS + 1, is_too_many) - 1;
    let mut schedule = state.schedule.clone();
    let ids = (1..=allowed).map(|nth| PageId(state.last_page.0 + u64::from(nth)));
    ids.take_while(|id| schedule.place(*id, window).is_ok())
        .count() as u32
}

/// Whether `count` more pages of this window pass `check_limits`.
fn within_limits(service: &Service, state: &State, window: Window, count: u32) -> bool {
    check_limits(service, state, [(window, count)]).is_ok()
}

/// Rejects new pages that would exceed the server's limits on pages, or those of a provider that is
/// the caller. Each window comes with its number of pages.
pub fn check_limits(
    service: &Service,
    state: &State,
    pages: impl IntoIterator<Item = (Window, u32)>,
) -> Result<(), Rejection> {
    let add = |sum: Usage, (window, count): (Window, u32)| {
        sum.plus_times(Usage::of_live_page(window, 0), count.into())
    };
    let usage = pages.into_iter().fold(Usage::default(), add);
    let new = usage.pages.cast_unsigned();
    service.limits.check(state, state.live_pages() + new, new)?;
    let Some((provider, mut check)) = service
        .provider()
        .zip(LimitCheck::new(state, &service.caller))
    else {
        return Ok(());
    };
    check.change(&provider.prefix, Usage::default(), usage);
    check.check()
}
