//! What has been heard of one FLUTE object: when, and which of its symbols.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::evidence::silence_timeout_of;
use super::losses::{LossCounter, SequenceTracker};
use super::spool::Spool;
use super::survey::UndescribedObject;
use crate::air::flute::{Description, Fec, FlutePacket, ObjectId};
use crate::file::{SYMBOL_IDS, Scheme};

/// With this many symbols to spare RaptorQ does not fail, and takes its faster way.
const SPARE_SYMBOLS: usize = 32;
/// What is kept of a block until an FDT tells its size. None of our own blocks is larger.
const UNDESCRIBED_BLOCK_BYTES: usize = 13 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum ObjectStage {
    #[default]
    Collecting,
    /// Its symbols are on their way to the folder.
    Assembling,
    /// It could not be written, and is tried again from this time.
    BackingOff(Duration),
}

#[derive(Default)]
pub struct ReceivedObject {
    /// Symbols that come before it are kept too.
    pub file: Option<Arc<Description>>,
    pub stage: ObjectStage,
    /// The length of each symbol, by block and id.
    blocks: BTreeMap<u32, HashMap<u32, u16>>,
    pub symbols: usize,
    /// The most disk that its symbols can take.
    pub bytes: u64,
    full_blocks: u32,
    /// When its first and its last packet came. One that is only known from an earlier run has had none.
    pub first_heard: Option<Duration>,
    pub last_heard: Duration,
    /// The FEC parameters that the object's symbols have brought in EXT_FTI.
    pub fec: Option<Fec>,
    /// The description from an FDT that has no FEC parameters, until `fec` completes it.
    pub without_fec: Option<Box<Description>>,
    /// When it should be in place, unless it is, or has been reported as overdue.
    pub due: Option<Duration>,
    sequence: SequenceTracker,
}

impl ReceivedObject {
    pub fn mark_heard(&mut self, now: Duration) {
        self.first_heard.get_or_insert(now);
        self.last_heard = now;
    }

    pub fn complete_description(&mut self) -> Option<Description> {
        let file = self.without_fec.as_ref()?.with_fec(self.fec?)?;
        self.without_fec = None;
        Some(file)
    }

    /// The object as the evidence sees it, if its symbols have been heard and its FDT has not.
    pub fn undescribed(&self, id: ObjectId) -> Option<UndescribedObject> {
        Some(UndescribedObject {
            id,
            first_heard: self.first_heard.filter(|_| self.file.is_none())?,
            last_heard: self.last_heard,
        })
    }

    /// Returns whether the symbol is one to keep.
    pub fn add(&mut self, block: u32, id: u32, length: usize) -> bool {
        let (needed, most) = match &self.file {
            Some(file) if !file.admits(block, id, length) => return false,
            Some(file) => {
                let needed = file.blocks.len(block) as usize;
                (Some(needed), needed + SPARE_SYMBOLS)
            }
            None => (None, UNDESCRIBED_BLOCK_BYTES / length.max(1)),
        };
        let symbols = self.blocks.entry(block).or_default();
        if symbols.len() >= most || symbols.contains_key(&id) {
            return false;
        }
        self.bytes += Spool::growth(length, symbols.is_empty());
        symbols.insert(id, length as u16);
        self.symbols += 1;
        self.full_blocks += u32::from(Some(symbols.len()) == needed);
        true
    }

    /// Keeps the symbols that fit the description.
    pub fn describe(&mut self, file: Arc<Description>) {
        (self.symbols, self.full_blocks) = (0, 0);
        for (block, symbols) in &mut self.blocks {
            symbols.retain(|id, length| file.admits(*block, *id, (*length).into()));
            self.symbols += symbols.len();
            let is_full = !symbols.is_empty() && symbols.len() >= file.blocks.len(*block) as usize;
            self.full_blocks += u32::from(is_full);
        }
        self.file = Some(file);
    }

    pub fn has_enough(&self) -> bool {
        let file = self.file.as_ref();
        file.is_some_and(|file| file.sent_size == 0 || self.full_blocks == file.blocks.count)
    }

    /// Whether it would take no more symbols.
    pub fn is_full(&self) -> bool {
        let most = |file: &Description| {
            file.blocks.symbols as usize + SPARE_SYMBOLS * file.blocks.count as usize
        };
        self.file
            .as_deref()
            .is_some_and(|file| self.symbols >= most(file))
    }

    /// Returns whether it had anything.
    pub fn drop_symbols(&mut self) -> bool {
        (self.symbols, self.bytes, self.full_blocks) = (0, 0, 0);
        !std::mem::take(&mut self.blocks).is_empty()
    }

    /// How long it may be silent and still be on air. With no FDT, only its pace so far can tell.
    pub fn silence_timeout(&self) -> Duration {
        match &self.file {
            Some(file) if file.window.is_some() => 2 * silence_timeout_of(file),
            None if self.symbols >= 8 => {
                let heard_for = self.last_heard - self.first_heard.unwrap_or_default();
                Duration::from_secs(10).max(16 * heard_for / self.symbols as u32)
            }
            _ => Duration::from_secs(3_600),
        }
    }

    /// The first release with files numbered no packets, but sent symbols in order. Other senders do neither.
    pub fn count_loss(&mut self, packet: &FlutePacket, losses: &mut LossCounter) {
        let Some(file) = self.file.as_ref().filter(|file| file.window.is_some()) else {
            return;
        };
        let (blocks, block, id) = (file.blocks, packet.block, packet.symbol);
        let (number, round) = match file.scheme {
            _ if packet.sequence > 0 || !file.admits(block, id, packet.payload.len()) => return,
            Scheme::NoCode => (u64::from(blocks.start(block) + id), blocks.symbols.into()),
            Scheme::RaptorQ => {
                let turn = u64::from(id.saturating_sub(blocks.len(block)));
                let count = u64::from(blocks.count);
                let turns = u64::from(SYMBOL_IDS - blocks.len(0));
                (turn * count + u64::from(block), turns * count)
            }
        };
        losses.note(&mut self.sequence, number, round);
    }
}
