//! One page in a transmitter's copy of the schedule.

use std::cell::Cell;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use compact_str::CompactString;

use super::file_cache::{CachedFile, FileCache};
use crate::air::packet::PageSignature;
use crate::api::changes::PageChange;
use crate::file::File;
use crate::schedule::{ChannelId, Leaf, Period, Slot};

/// One page in a transmitter's copy of the schedule, with its content. A change replaces both
/// together, so no packet lacks its content or mixes versions.
pub struct TimetablePage {
    pub id: u64,
    pub name: CompactString,
    /// The most slots that may lie between two of the page's broadcasts.
    pub window: u32,
    /// The page's place in the schedule: its channel, period and offset.
    pub leaf: Leaf,
    /// The slot from which the page is on air.
    pub first_slot: u64,
    /// The first slot in which the page is no longer on air, or `u64::MAX` if it has no end.
    pub end_slot: u64,
    pub content_version: u64,
    /// The page's content, if it has any. A successor shares the bytes with the page that it
    /// replaces.
    pub content: Option<Arc<[u8]>>,
    /// The Unix time, in milliseconds, at which the server gave this content.
    pub known_ms: u64,
    /// The page's latest signature, kept for reuse. `None` until the page is first signed.
    pub seal: Cell<Option<Box<PageSignature>>>,
    /// The file that the page carries if it is a strand, or `None` for an ordinary page.
    pub cached_file: Option<Arc<CachedFile>>,
    /// The slot for which the timetable has queued the page: its next broadcast, or its end if no
    /// broadcast is left.
    pub queued_slot: u64,
    /// True if the page's first slot had passed when the clock was set back. The page then stays on
    /// air, even in slots before `first_slot`.
    pub has_started: bool,
    /// True if the page has a `min_period`, which an extra could break.
    pub has_min_period: bool,
    /// True if another page takes over this page's name.
    has_successor: bool,
}

impl TimetablePage {
    /// Makes a page from a change in the server's feed. `known` is the content to use if the change
    /// came without one. Fails if the change is malformed.
    pub fn new(
        change: PageChange,
        known: Option<Arc<[u8]>>,
        known_ms: u64,
        file_cache: &FileCache,
    ) -> Result<Self> {
        let id = change.id;
        let period =
            Period::new(change.period).with_context(|| format!("page {id} has a period of 0"))?;
        let decoded =
            |text: Option<String>| text.map(|text| BASE64_STANDARD.decode(text)).transpose();
        let content = decoded(change.content_base64)?.map(Arc::from).or(known);
        let file_bytes = decoded(change.file_base64)?;
        ensure!(
            content.is_some() == (change.content_version > 0),
            "page {id} came without its content"
        );
        let file = change.file.map(|layout| {
            layout
                .into_file()
                .with_context(|| format!("page {id} has a file that cannot be"))
        });
        Ok(Self {
            id,
            name: change.name,
            window: change.window,
            leaf: Leaf {
                channel: ChannelId(change.channel),
                period,
                offset: change.offset,
            },
            first_slot: change.first_slot,
            end_slot: change.end_slot.unwrap_or(u64::MAX),
            content_version: change.content_version,
            content,
            known_ms,
            seal: Cell::new(None),
            cached_file: file
                .transpose()?
                .map(|file| file_cache.intern(file, file_bytes)),
            queued_slot: 0,
            has_started: false,
            has_min_period: change.min_period.is_some(),
            has_successor: change.replaced_by.is_some(),
        })
    }

    /// Returns the first slot of the page's leaf at or after `slot`, or the page's `end_slot` if
    /// that comes sooner.
    pub fn next_from(&self, slot: u64) -> u64 {
        self.leaf.first_from(Slot(slot)).0.min(self.end_slot)
    }

    /// Counts the slots of the page's leaf in `from..before` that precede the page's end.
    pub fn broadcasts(&self, from: u64, before: u64) -> u64 {
        let span = before
            .min(self.end_slot)
            .saturating_sub(self.next_from(from));
        span.div_ceil(self.leaf.period.get().into())
    }

    /// Returns the file that this page carries, but only if the page is the file's first strand. A
    /// file has several strands, and the first stands for it wherever it must count once.
    pub fn file_if_first_strand(&self) -> Option<&File> {
        let file = &self.cached_file.as_ref()?.file;
        (file.first_page.0 == self.id).then_some(file)
    }

    /// Whether the page has ended by `slot`, or has a successor and no broadcast left. The name's
    /// next page can start before such a page's `end_slot`, if the successor is replaced in turn.
    pub fn is_past_extras(&self, slot: u64) -> bool {
        let is_handed_over = self.has_successor && self.queued_slot >= self.end_slot;
        slot >= self.end_slot || is_handed_over && self.cached_file.is_none()
    }

    /// Whether the page has started by `slot`, and has not ended.
    pub fn is_on_air(&self, slot: u64) -> bool {
        (self.has_started || self.first_slot <= slot) && slot < self.end_slot
    }
}
