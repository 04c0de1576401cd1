//! Promise 1 by name: what a stored revision says of every slot, past and to come.

use std::collections::{BTreeMap, HashMap};

use num_integer::Integer;

use super::disk::Image;
use crate::page::Page;
use crate::schedule::{Leaf, Period};

/// How far around a slot the table reaches. It is longer than any window, `from` or `until` of the
/// simulation.
const REACH: u64 = 250;

/// The page's broadcasts near `now`, from its row alone.
fn broadcasts(page: &Page, now: u64) -> impl Iterator<Item = u64> {
    let end = page.life.end_slot.map_or(u64::MAX, |end| end.0);
    let slots = page.first_slot.0.max(now.saturating_sub(REACH))..end.min(now + REACH);
    let period = u64::from(page.leaf.period.get());
    slots.filter(move |slot| slot % period == u64::from(page.leaf.offset))
}

pub fn check(image: &Image, now: u64) {
    let pages = || image.rows.values().map(|row| &row.page);
    for page in pages().filter(|page| page.is_listed()) {
        // A user may end a name while a handover is under way.
        let earlier = |page: &&Page| Some(&image.rows[&page.life.replaces?].page);
        let mut line = std::iter::successors(Some(page), earlier);
        assert!(
            line.any(|page| page.life.end_slot.is_none_or(|end| page.first_slot < end)),
            "1: {page:?} was accepted and is never on air"
        );
    }
    let mut table = HashMap::new();
    for page in pages() {
        for slot in broadcasts(page, now) {
            let other = table.insert((page.leaf.channel, slot), page.id);
            assert_eq!(other, None, "1: page {} shares slot {slot}", page.id);
        }
    }
    for first in pages().filter(|page| page.life.replaces.is_none()) {
        let successor = |page: &&Page| Some(&image.rows[&page.life.replaced_by?].page);
        let line: Vec<&Page> = std::iter::successors(Some(first), successor).collect();
        check_gaps(&line, now);
        check_contents(&line, image);
    }
    check_files(image);
}

/// Checks that each page with a new window or new rules left its channel only if it asked to, or if
/// that had no leaf for it. `before` and `after` are the images around one commit.
pub fn check_moves(before: &Image, after: &Image) {
    let is_new = |page: &Page| !before.rows.contains_key(&page.id);
    for successor in after
        .rows
        .values()
        .map(|row| &row.page)
        .filter(|page| is_new(page))
    {
        let Some(old) = successor.life.replaces.map(|id| &after.rows[&id]) else {
            continue;
        };
        let channel = old.page.leaf.channel;
        let rules = successor.rules();
        let is_compacted = (successor.window, rules) == (old.page.window, old.page.rules());
        if successor.leaf.channel == channel || is_compacted || rules.on_channel.is_some() {
            continue;
        }
        let others: Vec<_> = (after.rows.values())
            .filter(|row| row.page.id < successor.id && row.page.id != old.page.id)
            .filter(|row| row.page.leaf.channel == channel)
            .collect();
        // The order within the commit is unknown, so every page that may have had a leaf counts.
        let taken: Vec<Leaf> = (others.iter())
            .filter(|row| {
                before
                    .rows
                    .get(&row.page.id)
                    .is_none_or(|row| row.page.holds_leaf())
            })
            .map(|row| row.page.leaf)
            .collect();
        let is_free = |period: u32, offset: u32| {
            taken.iter().all(|leaf| {
                let common = period.gcd(&leaf.period.get());
                offset % common != leaf.offset % common
            })
        };
        // The tree's nodes are the ancestors of its pages, and the siblings of those.
        for row in others
            .into_iter()
            .filter(|row| row.page.holds_leaf())
            .chain([old])
        {
            let mut parent = 1;
            for arity in [&[1], row.placement().unwrap().splits.arities()].concat() {
                let period = parent * arity;
                let mut offsets =
                    (0..arity).map(|nth| row.page.leaf.offset % parent + nth * parent);
                let longest_multiple = successor.window.get() / period * period;
                assert!(
                    longest_multiple < rules.min_period.map_or(1, Period::get)
                        || !offsets.any(|at| is_free(period, at)),
                    "1: {successor:?} left channel {channel}, which had a leaf of period {period}"
                );
                parent = period;
            }
        }
    }
}

/// A version's strands start and end together, carry all its parts, and end before the next version
/// starts.
fn check_files(image: &Image) {
    let mut ends = HashMap::new();
    for first in image.rows.values().map(|row| &row.page) {
        let Some(file) = first
            .life
            .file
            .as_ref()
            .filter(|file| file.first_page == first.id)
        else {
            continue;
        };
        let strands: Vec<&Page> = file.pages().map(|id| &image.rows[&id].page).collect();
        assert!(
            strands.iter().all(|strand| strand.life == first.life),
            "4: {file:?} is there in part"
        );
        let carried: u32 = strands
            .iter()
            .map(|strand| file.window.get() / strand.leaf.period.get())
            .sum();
        assert!(carried >= file.coding.parts, "1: {file:?} is late");
        if let Some(end_before) = ends.insert(&file.path, first.life.end_slot) {
            assert!(
                end_before.is_some_and(|end| end <= file.first_slot),
                "1: {file:?} overlaps the version before"
            );
        }
    }
}

/// Checks that a name is never away for longer than its window. `line` is a page and its
/// successors. A page that is replaced before it is on air has promised nothing.
fn check_gaps(line: &[&Page], now: u64) {
    let mut heard = BTreeMap::new();
    for page in line {
        assert_eq!(page.name, line[0].name);
        heard.extend(broadcasts(page, now).map(|slot| (slot, *page)));
    }
    let end = line[line.len() - 1]
        .life
        .end_slot
        .map_or(u64::MAX, |end| end.0);
    let next_slots = heard.keys().copied().skip(1).chain([end.min(now + REACH)]);
    for ((slot, page), next) in heard.iter().zip(next_slots) {
        assert!(
            next.saturating_sub(*slot) <= page.window.get().into(),
            "1: {:?} is away from slot {slot} to {next}: {line:#?}",
            page.name
        );
    }
}

fn check_contents(line: &[&Page], image: &Image) {
    let ever_on_air = |page: &&Page| page.holds_leaf() || page.last_slot().is_some();
    let line: Vec<&Page> = line.iter().copied().filter(ever_on_air).collect();
    for pair in line.windows(2) {
        let [old, new] = [pair[0], pair[1]].map(|page| image.contents.get(&page.id));
        let versions = [old, new].map(|content| content.map_or(0, |content| content.version));
        assert_eq!(
            versions,
            [pair[0].content.version(), pair[1].content.version()]
        );
        assert!(
            versions[0] < versions[1] || old == new,
            "page {} has lost its predecessor's content",
            pair[1].id
        );
    }
}

/// Counts the kinds of change that have left a trace, so that a test can tell that each was tried.
pub fn count_changes(image: &Image, counts: &mut BTreeMap<&'static str, u32>) {
    for page in image.rows.values().map(|row| &row.page) {
        let mut count = |kind, happened: bool| {
            if happened {
                *counts.entry(kind).or_default() += 1;
            }
        };
        count(
            "a file was changed",
            page.life.file.as_ref().is_some_and(|file| file.version > 1),
        );
        count("a page had a start", page.life.from.is_some());
        count(
            "an exact page had a start",
            page.life.from.is_some() && page.rules().is_exact(page.window),
        );
        let Some(old) = page.life.replaces.map(|id| &image.rows[&id].page) else {
            continue;
        };
        count("a window grew", page.window > old.window);
        count("a window shrank", page.window < old.window);
        count(
            "a new window moved a page",
            page.window != old.window && page.leaf.channel != old.leaf.channel,
        );
        count("a rule changed", page.rules() != old.rules());
        count(
            "a page was compacted",
            page.window == old.window && page.rules() == old.rules(),
        );
        count(
            "a successor was replaced before its start",
            old.life.replaces.is_some() && old.last_slot().is_none(),
        );
        count(
            "a successor was retired before its start",
            page.life.replaced_by.is_none()
                && page.life.end_slot.is_some()
                && page.last_slot().is_none(),
        );
    }
}
