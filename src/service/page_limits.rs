//! The server's limits on the number of pages.

use super::rejection::Rejection;
use super::state::State;

/// How many pages may be in memory.
#[derive(Clone, Copy, Debug)]
pub struct PageLimits {
    /// The most live pages, not counting strands.
    pub live: u64,
    /// How many more pages than `live` may be in memory, as room for retired ones.
    pub retired: u64,
}

impl PageLimits {
    /// Rejects a change to `state` that would exceed these limits. `live` is how many live pages
    /// there would be after it, and `new` how many pages it would create.
    pub fn check(self, state: &State, live: u64, new: u64) -> Result<(), Rejection> {
        if live > self.live.max(state.live_pages()) {
            return Err(Rejection::TooManyPages(self.live));
        }
        // Retired pages may also use the room that live ones leave.
        let in_memory = state.pages_in_memory();
        if new > 0 && in_memory + new > self.live + self.retired {
            return Err(Rejection::TooManyRetired(in_memory - state.live_pages()));
        }
        Ok(())
    }
}
