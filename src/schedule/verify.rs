//! Checks a schedule from its leaves alone, sharing nothing with the code that made it.

use std::collections::HashMap;

use num_integer::Integer;

use super::types::{Leaf, PageId, Window};

/// What is wrong with a schedule.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    /// The page's period is longer than its window.
    #[error("page {0} has a period longer than its window")]
    Late(PageId),
    /// The page's offset is not less than its period.
    #[error("page {0} has an offset that is not less than its period")]
    Offset(PageId),
    /// The two pages meet in some slot of their channel.
    #[error("pages {0} and {1} share a slot")]
    Collision(PageId, PageId),
}

type Seat = (PageId, Leaf);

/// Checks that each page is on time and that no slot has two pages. The leaves need not come
/// from a tree; those that do are checked in O(n log n).
pub fn verify(pages: impl IntoIterator<Item = (PageId, Window, Leaf)>) -> Result<(), Fault> {
    let mut seats: Vec<Seat> = Vec::new();
    for (page, window, leaf) in pages {
        if leaf.period > window.into() {
            return Err(Fault::Late(page));
        }
        if leaf.offset >= leaf.period.get() {
            return Err(Fault::Offset(page));
        }
        seats.push((page, leaf));
    }
    seats.sort_unstable_by_key(|(_, leaf)| leaf.channel);
    for channel in seats.chunk_by_mut(|a, b| a.1.channel == b.1.channel) {
        disjoint(channel)?;
    }
    Ok(())
}

/// Two leaves meet exactly when their offsets agree modulo the gcd of their periods. So leaves
/// whose offsets differ modulo the gcd of all the periods can be checked apart.
fn disjoint(seats: &mut [Seat]) -> Result<(), Fault> {
    if seats.len() < 2 {
        return Ok(());
    }
    let mut common = 0;
    for (_, leaf) in seats.iter() {
        if !leaf.period.get().is_multiple_of(common) {
            common = leaf.period.get().gcd(&common);
        }
    }
    let residue = |seat: &Seat| seat.1.offset % common;
    seats.sort_unstable_by_key(residue);
    if seats.first().map(residue) == seats.last().map(residue) {
        return disjoint_by_pairs(seats);
    }
    for alike in seats.chunk_by_mut(|a, b| residue(a) == residue(b)) {
        disjoint(alike)?;
    }
    Ok(())
}

/// Compares every period with every other.
fn disjoint_by_pairs(seats: &mut [Seat]) -> Result<(), Fault> {
    seats.sort_unstable_by_key(|(page, leaf)| (leaf.period, *page));
    let groups: Vec<&[Seat]> = seats.chunk_by(|a, b| a.1.period == b.1.period).collect();
    for (index, ours) in groups.iter().enumerate() {
        for theirs in &groups[index..] {
            let common = ours[0].1.period.get().gcd(&theirs[0].1.period.get());
            let taken: HashMap<u32, usize> = ours
                .iter()
                .enumerate()
                .map(|(at, seat)| (seat.1.offset % common, at))
                .collect();
            for seat in *theirs {
                let other = taken.get(&(seat.1.offset % common)).map(|at| &ours[*at]);
                if let Some(other) = other.filter(|other| !std::ptr::eq(*other, seat)) {
                    return Err(Fault::Collision(other.0.min(seat.0), other.0.max(seat.0)));
                }
            }
        }
    }
    Ok(())
}
