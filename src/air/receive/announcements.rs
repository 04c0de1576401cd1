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
use crate::air::flute::{Description, Fdt, FlutePacket, Instances, Refusal};
use crate::air::signing::Kind;
use crate::text::quoted;

const MAX_REFUSED_NAMES: usize = 1_000;

pub enum Announcement {
    File(Description),
    /// The FDT leaves the file's FEC parameters to the EXT_FTI of its symbols.
    WithoutFec(Description),
}

#[derive(Default)]
pub struct Announcements {
    pub verifier: Option<SignatureVerifier>,
    instances: Instances,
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

    /// Gives the packet's slice or heartbeat to the evidence. Returns whether it was believed.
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
            // A heartbeat says nothing of the files, so it does not show that their link is alive.
            (_, heartbeat) => heartbeat
                .map_or(Ok(()), |it| evidence.handle_heartbeat(it, now))
                .map(|()| false),
        };
        heard.unwrap_or_else(|_| {
            verifier.reject_replay(Kind::Roll);
            false
        })
    }

    /// The files of the FDT that this packet completes, if it completes one.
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
        let announcement = |file: Result<Description, Refusal>| match file {
            Ok(mut file) => {
                file.sha256.take_if(|_| self.verifier.is_none());
                Some(Announcement::File(file))
            }
            Err(refusal) => self.handle_refusal(refusal, filter, now),
        };
        files.into_iter().filter_map(announcement).collect()
    }

    fn admitted_xml<'a>(&mut self, packet: &FlutePacket<'a>) -> Option<std::borrow::Cow<'a, [u8]>> {
        let Some(verifier) = &mut self.verifier else {
            return self.instances.hear(packet);
        };
        // A transmitter never compresses an FDT, so what was sent is what was signed.
        let (tsi, xml) = (packet.object.tsi, self.instances.join(packet)?);
        let is_empty = *xml == *Fdt::empty(tsi).xml.as_bytes();
        (!is_empty && verifier.admits(Kind::File, Fdt::signed(tsi, &xml))).then_some(xml)
    }

    fn handle_refusal(
        &mut self,
        refusal: Refusal,
        filter: &Filter,
        now: Duration,
    ) -> Option<Announcement> {
        let Refusal {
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

    pub fn reject_replayed_file(&mut self) {
        if let Some(verifier) = &mut self.verifier {
            verifier.reject_replay(Kind::File);
        }
    }
}
