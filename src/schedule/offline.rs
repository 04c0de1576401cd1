//! Placing many pages at once.

use super::{Leaf, PageId, Refusal, Schedule, Window};

/// In which order the pages of a batch are placed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Order {
    /// One by one, as listed.
    #[default]
    Given,
    /// Whichever way a bounded search finds to take the fewest channels; never more than `Given`.
    Best,
}

/// A schedule with the batch in it and the pages' leaves, or the index of a page that was refused.
type Outcome = Result<(Schedule, Vec<Leaf>), (usize, Refusal)>;

/// Places page `first + i` with window `windows[i]`, for each i, on a clone of `start`.
pub fn arrange(start: &Schedule, first: PageId, windows: &[Window], order: Order) -> Outcome {
    let mut sequence: Vec<usize> = (0..windows.len()).collect();
    let given = in_sequence(start, first, windows, &sequence);
    if order == Order::Given {
        return given;
    }
    sequence.sort_by_key(|index| windows[*index]);
    let rising = in_sequence(start, first, windows, &sequence);
    let channels = |outcome: &Outcome| outcome.as_ref().map_or(u32::MAX, |(schedule, _)| schedule.channels());
    if channels(&rising) < channels(&given) { rising } else { given }
}

fn in_sequence(start: &Schedule, first: PageId, windows: &[Window], sequence: &[usize]) -> Outcome {
    let mut schedule = start.clone();
    let mut leaves = vec![start.forest.spare_root(); windows.len()];
    for &index in sequence {
        leaves[index] =
            schedule.place(PageId(first.0 + index as u64), windows[index]).map_err(|refusal| (index, refusal))?;
    }
    Ok((schedule, leaves))
}
