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

/// How many symbols are kept of a block beyond those that it needs. With this many to spare RaptorQ
/// does not fail, and decodes faster.
const SPARE_SYMBOLS: usize = 32;
/// The most bytes kept of a block until an FDT tells its size. No block that lacecast sends is
/// larger.
const UNDESCRIBED_BLOCK_BYTES: usize = 13 << 20;

/// How far an object is on its way from symbols to a file.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum ObjectStage {
    /// The object accepts new symbols.
    #[default]
    Collecting,
    /// The object's symbols have gone to the disk worker, and the result is awaited.
    Assembling,
    /// A write has failed, and the object's symbols are ignored until this time.
    BackingOff(Duration),
}

/// One FLUTE object (one version of a file) as received so far: its description,
/// which symbols have come, and when. The symbols' bytes are in the spool.
#[derive(Default)]
pub struct ReceivedObject {
    /// The object's description. `None` until its FDT comes, and symbols are kept meanwhile.
    pub file: Option<Arc<Description>>,
    pub stage: ObjectStage,
    /// The length of each symbol, by block and id.
    blocks: BTreeMap<u32, HashMap<u32, u16>>,
    /// How many symbols of the object are stored.
    pub symbols: usize,
    /// An upper bound on the disk space that the object's symbols take, in bytes.
    pub bytes: u64,
    /// How many blocks have at least as many symbols as they need.
    full_blocks: u32,
    /// When the object's first packet came. `None` if it is known only from an earlier run.
    pub first_heard: Option<Duration>,
    pub last_heard: Duration,
    /// The forward error correction (FEC) parameters from the EXT_FTI header of the object's
    /// symbols.
    pub fec: Option<Fec>,
    /// The description from an FDT that has no FEC parameters, until `fec` completes it.
    pub without_fec: Option<Box<Description>>,
    /// When the object's file should be in place. `None` if it is not awaited, has no window, or
    /// has been reported as overdue.
    pub due: Option<Duration>,
    sequence: SequenceTracker,
}

impl ReceivedObject {
    pub fn mark_heard(&mut self, now: Duration) {
        self.first_heard.get_or_insert(now);
        self.last_heard = now;
    }

    /// Joins a description that lacked FEC parameters with those that the symbols have brought, and
    /// returns it once. `None` until both are known and fit together.
    pub fn complete_description(&mut self) -> Option<Description> {
        let file = self.without_fec.as_ref()?.with_fec(self.fec?)?;
        self.without_fec = None;
        Some(file)
    }

    /// Returns the object's id and times for the evidence, if its symbols have been heard and its
    /// FDT has not.
    pub fn undescribed(&self, id: ObjectId) -> Option<UndescribedObject> {
        Some(UndescribedObject {
            id,
            first_heard: self.first_heard.filter(|_| self.file.is_none())?,
            last_heard: self.last_heard,
        })
    }

    /// Counts a symbol, and returns true if the caller should store it. Returns false if it is a
    /// repeat, does not fit the description, or its block is full.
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

    /// Sets the object's description, and stops counting the symbols that do not fit it.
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

    /// Returns true if the object is described and every block has enough symbols to try decoding.
    pub fn has_enough(&self) -> bool {
        let file = self.file.as_ref();
        file.is_some_and(|file| file.sent_size == 0 || self.full_blocks == file.blocks.count)
    }

    /// Returns true if the object has all the symbols that it would accept, spare ones included.
    pub fn is_full(&self) -> bool {
        let most = |file: &Description| {
            file.blocks.symbols as usize + SPARE_SYMBOLS * file.blocks.count as usize
        };
        self.file
            .as_deref()
            .is_some_and(|file| self.symbols >= most(file))
    }

    /// Forgets all the object's symbols. Returns true if any may be stored.
    pub fn drop_symbols(&mut self) -> bool {
        (self.symbols, self.bytes, self.full_blocks) = (0, 0, 0);
        !std::mem::take(&mut self.blocks).is_empty()
    }

    /// Returns how long the object may be silent and still be on air. With no FDT, this is
    /// estimated from the pace of its symbols so far.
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

    /// Counts packet loss from symbol ids, for older transmitters, which number no packets but send
    /// symbols in order. Does nothing for a numbered packet, or for other FLUTE senders, which do
    /// neither.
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
