//! With `--trust`: which signed contents are new, so that none is printed twice, gone back to, or
//! brought back from a recording.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use compact_str::CompactString;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::report::Receipt;
use super::signatures::SignatureVerifier;
use super::state::{StateFolder, StateLog};
use crate::air::packet::{Packet, RENEWAL_MS};
use crate::air::signing::Kind;
use crate::limits;

/// If two signed times are at most this many milliseconds apart, the page id and version tell which
/// content is newer. Transmitters learn of a change at slightly different times. If the server is
/// restored or replaced this soon after a change, the page may count as a replay until it is signed
/// again.
const NEAR_MS: u64 = 5_000;
/// A page's signature counts as a recording if it is more than this many milliseconds older than
/// the latest renewed one.
const STALE_MS: u64 = 2 * RENEWAL_MS;

/// Identifies one signed content of a page: its signed time, its version, the page's id and a CRC
/// of its bytes.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct ContentStamp {
    time_ms: u64,
    version: u64,
    id: u64,
    content_crc: u32,
}

/// The newest signed content heard under one page name, and the last that was printed.
struct SignedPageHistory {
    newest: ContentStamp,
    /// The last content that was printed. Only this is saved, so that a content that was never
    /// printed is new to the next run.
    printed: Option<ContentStamp>,
}

/// The decision on a page's packet under `--trust`: print it, ignore it or reject it.
pub enum PageVerdict {
    /// The content is new. Print it, and then confirm the receipt.
    New(Receipt),
    /// The packet is valid, but has nothing to print: its content is known, or the page has none.
    Known,
    /// The packet is unsigned, forged or replayed.
    Rejected,
}

/// The history of each page name under `--trust`, and the log that keeps the printed contents
/// across restarts.
#[derive(Default)]
struct SignedPageTable {
    by_name: HashMap<CompactString, SignedPageHistory>,
    log: StateLog<(CompactString, ContentStamp)>,
}

/// With `--trust`, tells which signed contents of pages are new, and rejects older ones and
/// recordings, across restarts too.
#[derive(Default)]
pub struct SignedPages {
    /// The history of each page name. Receipts share it, to record what has been printed.
    names: Arc<Mutex<SignedPageTable>>,
    /// The latest signed time since a transmitter that renews its signatures was first heard, or 0.
    latest_ms: u64,
    state: Option<StateFolder>,
}

impl SignedPages {
    /// Loads the printed contents and the latest signed time of an earlier run.
    pub fn restore(state: &StateFolder) -> io::Result<Self> {
        let (log, mut by_name) = (
            StateLog::new(Some(state.clone()), "pages.jsonl"),
            HashMap::new(),
        );
        log.read(|(name, newest)| {
            by_name.insert(
                name,
                SignedPageHistory {
                    newest,
                    printed: Some(newest),
                },
            );
        })?;
        Ok(Self {
            names: Arc::new(Mutex::new(SignedPageTable { by_name, log })),
            latest_ms: state.page_time_ms()?,
            state: Some(state.clone()),
        })
    }

    /// Checks a page packet's signature and age, and says whether its content is to be printed.
    pub fn handle_packet(
        &mut self,
        packet: &Packet,
        verifier: &mut SignatureVerifier,
    ) -> PageVerdict {
        let signed = packet
            .seal
            .map(|seal| (packet.signed_bytes(seal.time_ms), seal.signature));
        let (true, Some(seal)) = (verifier.admits(Kind::Page, signed), packet.seal) else {
            return PageVerdict::Rejected;
        };
        if seal.time_ms > self.latest_ms && (seal.is_renewed || self.latest_ms > 0) {
            self.advance(seal.time_ms, verifier);
        }
        let heard = ContentStamp {
            time_ms: seal.time_ms,
            version: packet.content_version,
            id: packet.page,
            content_crc: crc32fast::hash(packet.content),
        };
        let mut names = self.names.lock();
        let mut is_later = true;
        if let Some(SignedPageHistory { newest, .. }) = names.by_name.get_mut(packet.name) {
            is_later = if heard.time_ms.abs_diff(newest.time_ms) <= NEAR_MS {
                (heard.id, heard.version) > (newest.id, newest.version)
            } else {
                heard.time_ms > newest.time_ms
            };
            if (heard.version, heard.content_crc) == (newest.version, newest.content_crc) {
                *newest = if is_later { heard } else { *newest };
                return PageVerdict::Known;
            }
        }
        if !is_later || heard.time_ms.saturating_add(STALE_MS) < self.latest_ms {
            verifier.reject_replay(Kind::Page);
            return PageVerdict::Rejected;
        }
        let name = CompactString::from(packet.name);
        names.insert(name.clone(), heard);
        if packet.content_version == 0 {
            names.record(name, heard);
            return PageVerdict::Known;
        }
        let names = self.names.clone();
        PageVerdict::New(Receipt::new(move || names.lock().record(name, heard)))
    }

    /// Moves the latest signed time of pages forward, and saves it each time that it enters a new
    /// second.
    fn advance(&mut self, time_ms: u64, verifier: &mut SignatureVerifier) {
        let before_ms = std::mem::replace(&mut self.latest_ms, time_ms);
        if time_ms / RENEWAL_MS > before_ms / RENEWAL_MS {
            verifier.clear_cache(Kind::Page);
        }
        if let Some(state) = self
            .state
            .as_ref()
            .filter(|_| time_ms / 1_000 > before_ms / 1_000)
        {
            self.names
                .lock()
                .log
                .warn_if_unsaved(state.write_page_time_ms(time_ms));
        }
    }
}

impl SignedPageTable {
    /// Sets the newest content of a page name. If there are too many names, the older half is
    /// forgotten first.
    fn insert(&mut self, name: CompactString, newest: ContentStamp) {
        if self.by_name.len() >= 2 * limits::RECEIVED_PAGES {
            tracing::warn!("too many names to remember, so some contents will be printed again");
            let mut times: Vec<_> = self.by_name.values().map(|it| it.newest.time_ms).collect();
            let (_, &mut middle, _) = times.select_nth_unstable(limits::RECEIVED_PAGES);
            self.by_name.retain(|_, it| it.newest.time_ms > middle);
        }
        let known = self.by_name.entry(name);
        known
            .or_insert(SignedPageHistory {
                newest,
                printed: None,
            })
            .newest = newest;
    }

    /// Saves a content as printed, so that the next run does not print it again.
    fn record(&mut self, name: CompactString, content: ContentStamp) {
        if let Some(known) = self.by_name.get_mut(&name) {
            known.printed = Some(content);
        }
        self.log.unsaved.push((name, content));
        let printed = self
            .by_name
            .iter()
            .filter_map(|(name, it)| Some((name, it.printed?)));
        self.log.save(self.by_name.len(), printed);
    }
}
