//! With `--trust`: the newest content that each name has had, so that none is taken twice or gone back to.

use std::collections::HashMap;
use std::io;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use super::state::{Log, State};
use crate::air::packet::Packet;
use crate::limits;

const LOG: &str = "pages.jsonl";
/// Transmitters hear of a change at slightly different times. Within this, the version tells which is newer.
const NEAR_MS: u64 = 5_000;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Newest {
    time_ms: u64,
    version: u64,
    id: u64,
    content_crc: u32,
}

#[derive(Debug, PartialEq)]
pub enum Age {
    New,
    Known,
    Old,
}

pub struct SignedPages {
    names: HashMap<CompactString, Newest>,
    log: Log<(CompactString, Newest)>,
}

impl SignedPages {
    pub fn new() -> Self {
        Self {
            names: HashMap::new(),
            log: Log::new(LOG),
        }
    }

    pub fn recall(&mut self, state: &State) -> io::Result<()> {
        state.read(LOG, |(name, newest)| {
            self.names.insert(name, newest);
        })
    }

    /// For a packet whose signature has been checked.
    pub fn hear(&mut self, packet: &Packet) -> Age {
        let heard = Newest {
            time_ms: packet.seal.map_or(0, |seal| seal.time_ms),
            version: packet.content_version,
            id: packet.page,
            content_crc: crc32fast::hash(packet.content),
        };
        let age = match self.names.get(packet.name) {
            None => Age::New,
            Some(known) => {
                let is_same =
                    (heard.version, heard.content_crc) == (known.version, known.content_crc);
                let is_later = if heard.time_ms.abs_diff(known.time_ms) <= NEAR_MS {
                    (heard.id, heard.version) > (known.id, known.version)
                } else {
                    heard.time_ms > known.time_ms
                };
                match (is_same, is_later) {
                    (true, false) => return Age::Known,
                    (false, false) => return Age::Old,
                    (true, true) => Age::Known,
                    (false, true) => Age::New,
                }
            }
        };
        if self.names.len() >= 2 * limits::RECEIVED_PAGES {
            self.forget_older_half();
        }
        self.names.insert(packet.name.into(), heard);
        self.log.unsaved.push((packet.name.into(), heard));
        age
    }

    fn forget_older_half(&mut self) {
        tracing::warn!("too many names to remember, so the oldest could be replayed");
        let mut times: Vec<_> = self.names.values().map(|name| name.time_ms).collect();
        let (_, &mut middle, _) = times.select_nth_unstable(limits::RECEIVED_PAGES);
        self.names.retain(|_, name| name.time_ms > middle);
    }

    pub fn save(&mut self, state: Option<&State>) -> io::Result<()> {
        // Without `--trust` nothing was recalled, and the log must not be written anew from that.
        if self.log.unsaved.is_empty() {
            return Ok(());
        }
        self.log.save(state, self.names.iter())
    }
}
