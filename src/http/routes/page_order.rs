//! The orders in which `GET /v1/pages?sort=` lists pages.

use std::cmp::Ordering;
use std::str::FromStr;

use crate::page::Page;
use crate::schedule::{Leaf, Window};
use crate::text::quoted;

/// A total order of pages. It rests only on what never changes in a page, so any page can serve as
/// a cursor. Ties go to the lower id.
#[derive(Clone, Copy)]
pub struct PageOrder {
    ascending: fn(&Page, &Page) -> Ordering,
    is_descending: bool,
}

impl FromStr for PageOrder {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let descending = text.strip_prefix('-');
        let ascending: fn(&Page, &Page) -> Ordering = match descending.unwrap_or(text) {
            "id" => |a, b| a.id.cmp(&b.id),
            "name" => |a, b| natural_order(a.name.as_str().as_bytes(), b.name.as_str().as_bytes()),
            "channel" => |a, b| a.leaf.channel.cmp(&b.leaf.channel),
            "window" => |a, b| a.window.cmp(&b.window),
            "period" => |a, b| a.leaf.period.cmp(&b.leaf.period),
            "share" => |a, b| measure(a, share).total_cmp(&measure(b, share)),
            "rounding" => |a, b| measure(a, rounding_loss).total_cmp(&measure(b, rounding_loss)),
            _ => {
                return Err(format!(
                    "sort {} is not an order; give id, name, channel, window, period, share or rounding, with - in front for descending",
                    quoted(text)
                ));
            }
        };
        Ok(Self {
            ascending,
            is_descending: descending.is_some(),
        })
    }
}

impl PageOrder {
    fn compare(self, a: &Page, b: &Page) -> Ordering {
        let (first, second) = if self.is_descending { (b, a) } else { (a, b) };
        (self.ascending)(first, second).then(a.id.cmp(&b.id))
    }

    /// Returns the first `count` of the pages that come after `last`, in this order. The time is
    /// linear in the number of pages, and the memory in `count`.
    pub fn first_after<'a>(
        self,
        pages: impl Iterator<Item = &'a Page>,
        last: Option<&Page>,
        count: usize,
    ) -> Vec<&'a Page> {
        let compare = |a: &&Page, b: &&Page| self.compare(a, b);
        let mut first = Vec::new();
        // A page that `count` others come before, so that no later page can be among the first.
        let mut cutoff = None;
        for page in pages {
            if cutoff.is_none_or(|cutoff| self.compare(page, cutoff).is_lt())
                && last.is_none_or(|last| self.compare(last, page).is_lt())
            {
                first.push(page);
            }
            if first.len() > 2 * count {
                cutoff = Some(*first.select_nth_unstable_by(count, compare).1);
                first.truncate(count);
            }
        }
        first.sort_unstable_by(compare);
        first.truncate(count);
        first
    }
}

/// Applies `of_leaf` to a page. For a strand, sums it over all the strands of its file.
fn measure(page: &Page, of_leaf: impl Fn(Window, Leaf) -> f64) -> f64 {
    match &page.life.file {
        Some(file) => file
            .strands
            .iter()
            .map(|it| of_leaf(it.window, it.leaf))
            .sum(),
        None => of_leaf(page.window, page.leaf),
    }
}

/// The share of a channel that a leaf takes.
fn share(_: Window, leaf: Leaf) -> f64 {
    1.0 / f64::from(leaf.period.get())
}

/// The share of a channel that a leaf takes beyond what its window asked for.
fn rounding_loss(window: Window, leaf: Leaf) -> f64 {
    share(window, leaf) - 1.0 / f64::from(window.get())
}

/// Compares names as people expect: runs of digits by their value, so that `a2` comes before `a10`,
/// and ASCII letters whatever their case.
fn natural_order(mut a: &[u8], mut b: &[u8]) -> Ordering {
    /// Splits off a run of digits, without its leading zeros.
    fn split_number(text: &[u8]) -> (&[u8], &[u8]) {
        let end = text.iter().take_while(|it| it.is_ascii_digit()).count();
        let zeros = text.iter().take_while(|it| **it == b'0').count();
        (&text[zeros..end], &text[end..])
    }
    // Names often start alike. What they share is skipped, except for a number at its end.
    let shared = a.iter().zip(b).take_while(|(x, y)| x == y).count();
    let skipped = a[..shared].iter().rposition(|it| !it.is_ascii_digit());
    let skipped = skipped.map_or(0, |last| last + 1);
    (a, b) = (&a[skipped..], &b[skipped..]);
    while let ([x, a_rest @ ..], [y, b_rest @ ..]) = (a, b) {
        let order;
        (order, a, b) = if x.is_ascii_digit() && y.is_ascii_digit() {
            let ((x, a_rest), (y, b_rest)) = (split_number(a), split_number(b));
            ((x.len(), x).cmp(&(y.len(), y)), a_rest, b_rest)
        } else {
            (
                x.to_ascii_lowercase().cmp(&y.to_ascii_lowercase()),
                a_rest,
                b_rest,
            )
        };
        if order.is_ne() {
            return order;
        }
    }
    a.len().cmp(&b.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_ordered_by_the_value_of_their_numbers_and_without_case() {
        let names = [
            "0", "9", "10", "a", "a-1", "A2", "a02b", "a10", "ab", "B", "é",
        ];
        for (i, a) in names.iter().enumerate() {
            for (j, b) in names.iter().enumerate() {
                assert_eq!(
                    natural_order(a.as_bytes(), b.as_bytes()),
                    i.cmp(&j),
                    "{a} {b}"
                );
            }
        }
    }
}
