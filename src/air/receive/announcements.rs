//! Reads what FDT packets announce: slices of the roll, heartbeats and descriptions of files.
//!
//! With `--trust`, nothing is inflated, parsed as XML or passed on before its signature is checked.

use std::collections::BTreeMap;
use std::time::Duration;

use super::evidence::Evidence;
use super::filter::Filter;
use super::signatures::SignatureVerifier;
use super::warnings::Warnings;
use crate::air::flute::roll::{self, Heartbeat, Slice};
use crate::air::flute::{Description, Fdt, FdtReassembler, FlutePacket, RefusedFile};
use crate::air::signing::Kind;
use crate::text::quoted;

/// The most names of files that cannot be received that are remembered.
const MAX_REFUSED_NAMES: usize = 1_000;

/// One file as an FDT describes it.
pub enum Announcement {
    /// A complete description of the file.
    File(Description),
    /// A description that lacks the forward error correction (FEC) parameters. The file's symbols
    /// bring those in their EXT_FTI header.
    WithoutFec(Description),
}

/// Reads FDT packets: joins their pieces, checks their signatures, and remembers the files that
/// cannot be received.
#[derive(Default)]
pub struct Announcements {
    /// Checks signatures, of pages too. `None` without `--trust`.
    pub verifier: Option<SignatureVerifier>,
    /// Joins the FDTs that take more than one packet.
    instances: FdtReassembler,
    /// The wanted files that cannot be received, each with when it was last announced.
    pub refused: BTreeMap<String, Duration>,
    warnings: Warnings,
}

impl Announcements {
    pub fn new(verifier: Option<SignatureVerifier>) -> Self {
        Self {
            verifier,
            ..Self::default()
        }
    }

    /// Gives the packet's roll slice or heartbeat to the evidence. Returns true only if the packet
    /// has a slice and the evidence accepted it.
    pub fn handle_roll(
        &mut self,
        packet: &FlutePacket,
        evidence: &mut Evidence,
        now: Duration,
    ) -> bool {
        let slice = Slice::read(packet);
        let Some(verifier) = &mut self.verifier else {
            return slice.is_some_and(|slice| evidence.handle_slice(&slice, now).is_ok());
        };
        let heartbeat = Heartbeat::read(packet);
        if slice.is_none() && heartbeat.is_none()
            || !verifier.admits(Kind::Roll, roll::signed(packet))
        {
            return false;
        }
        let heard = match (slice, heartbeat) {
            (Some(slice), _) => evidence.handle_slice(&slice, now),
            // A heartbeat says nothing of the files, so it does not show that files are arriving.
            (_, heartbeat) => heartbeat
                .map_or(Ok(()), |it| evidence.handle_heartbeat(it, now))
                .map(|()| false),
        };
        heard.unwrap_or_else(|_| {
            verifier.reject_replay(Kind::Roll);
            false
        })
    }

    /// Returns the files of the FDT that this packet completes. The list is empty if the FDT is
    /// incomplete, damaged or rejected.
    pub fn handle_fdt(
        &mut self,
        packet: &FlutePacket,
        filter: &Filter,
        now: Duration,
    ) -> Vec<Announcement> {
        let Some(xml) = self.admitted_xml(packet) else {
            return Vec::new();
        };
        let Some(files) = Description::read_all(packet.object.tsi, &xml) else {
            self.warnings.warn_once("an FDT is damaged");
            return Vec::new();
        };
        let announcement = |file: Result<Description, RefusedFile>| match file {
            Ok(mut file) => {
                file.sha256.take_if(|_| self.verifier.is_none());
                Some(Announcement::File(file))
            }
            Err(refusal) => self.handle_refusal(refusal, filter, now),
        };
        files.into_iter().filter_map(announcement).collect()
    }

    /// Returns the XML of the FDT that this packet completes. `None` if it completes none, or with
    /// `--trust` if the FDT is empty or its signature does not pass.
    fn admitted_xml<'a>(&mut self, packet: &FlutePacket<'a>) -> Option<std::borrow::Cow<'a, [u8]>> {
        let Some(verifier) = &mut self.verifier else {
            return self.instances.hear(packet);
        };
        // A transmitter never compresses an FDT, so what was sent is what was signed.
        let (tsi, xml) = (packet.object.tsi, self.instances.join(packet)?);
        let is_empty = *xml == *Fdt::empty(tsi).xml.as_bytes();
        (!is_empty && verifier.admits(Kind::File, Fdt::signed(tsi, &xml))).then_some(xml)
    }

    /// Records a wanted file whose FDT entry cannot be used, and warns about it. If the entry lacks
    /// only FEC parameters and `--trust` is off, returns an announcement in place of the warning.
    fn handle_refusal(
        &mut self,
        refusal: RefusedFile,
        filter: &Filter,
        now: Duration,
    ) -> Option<Announcement> {
        let RefusedFile {
            name,
            cause,
            without_fec,
        } = refusal;
        let without_fec = without_fec.filter(|_| self.verifier.is_none());
        if filter.wants(&name) {
            if without_fec.is_none() {
                let subject = format!("cannot receive file {}: ", quoted(&name));
                self.warnings.warn_once_per_cause(&subject, &cause);
            }
            if self.refused.len() < MAX_REFUSED_NAMES || self.refused.contains_key(&name) {
                self.refused.insert(name.chars().take(1_000).collect(), now);
            }
        }
        without_fec.map(|file| Announcement::WithoutFec(*file))
    }

    /// With `--trust`, counts a file's description as rejected for being a replay, and warns once.
    pub fn reject_replayed_file(&mut self) {
        if let Some(verifier) = &mut self.verifier {
            verifier.reject_replay(Kind::File);
        }
    }
}
