//! One page in a transmitter's copy of the schedule.

use std::cell::Cell;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use compact_str::CompactString;

use super::file_cache::{CachedFile, FileCache};
use crate::air::packet::Seal;
use crate::api::changes::PageChange;
use crate::file::File;
use crate::schedule::{ChannelId, Leaf, Period, Slot};

/// A page and its content. They are replaced together, so no packet lacks its content or mixes versions.
pub struct TimetablePage {
    pub id: u64,
    pub name: CompactString,
    pub window: u32,
    pub leaf: Leaf,
    pub first_slot: u64,
    pub end_slot: u64,
    pub content_version: u64,
    /// A successor shares it with the page that it replaces.
    pub content: Option<Arc<[u8]>>,
    /// The Unix time at which the server gave this content, and the latest signature, once one has been needed.
    pub known_ms: u64,
    pub seal: Cell<Option<Box<Seal>>>,
    /// For a strand.
    pub cached_file: Option<Arc<CachedFile>>,
    /// Its next broadcast, or else its end. It is queued for this slot.
    pub queued_slot: u64,
    /// Its first slot had passed when the clock was set back.
    pub has_started: bool,
}

impl TimetablePage {
    /// `known` is the content, if the change came without it.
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
        })
    }

    pub fn next_from(&self, slot: u64) -> u64 {
        self.leaf.first_from(Slot(slot)).0.min(self.end_slot)
    }

    /// How many of its leaf's slots lie from `from` up to `before`, and before its end.
    pub fn broadcasts(&self, from: u64, before: u64) -> u64 {
        let span = before
            .min(self.end_slot)
            .saturating_sub(self.next_from(from));
        span.div_ceil(self.leaf.period.get().into())
    }

    /// The file whose first strand it is.
    pub fn file_if_first_strand(&self) -> Option<&File> {
        let file = &self.cached_file.as_ref()?.file;
        (file.first_page.0 == self.id).then_some(file)
    }

    /// Whether it has started by this slot, and not ended.
    pub fn is_on_air(&self, slot: u64) -> bool {
        (self.has_started || self.first_slot <= slot) && slot < self.end_slot
    }
}
