//! How the collector bounds memory and disk: it drops objects that have fallen silent, and those
//! that there is no room for.

use std::cmp::Reverse;
use std::time::Duration;

use super::collector::FileCollector;
use super::disk_messages::DiskRequest;
use super::evidence::AirVerdict;
use super::object::{ObjectStage, ReceivedObject};
use super::roll::LONGEST_DELAY;
use super::survey::UndescribedObject;
use crate::air::flute::{Description, ObjectId, roll};
use crate::limits;
use crate::text::{counted, quoted};

/// A file that cannot be received is taken to have left the air after this long with no
/// announcement, provided that a whole roll is known.
const REFUSED_FILE_TIMEOUT: Duration = Duration::from_secs(60);

impl FileCollector {
    /// Forgets the objects, paths and broadcasts that have fallen silent, and warns of overdue
    /// files. Call it about once a second while the link is alive. `since` is when the link's last
    /// silence ended.
    pub fn prune(&mut self, now: Duration, since: Duration) {
        if !self.announcements.refused.is_empty() && self.evidence.has_whole_roll() {
            let refused = &mut self.announcements.refused;
            refused.retain(|_, heard| now < (*heard).max(since) + REFUSED_FILE_TIMEOUT);
        }
        if self.evidence.all_leaders().len() > limits::RECEIVED_PATHS / 10 * 9 {
            self.warnings.warn_once("too many files are known to keep track of, so those that are off the air are forgotten");
            let leaders = self.evidence.all_leaders();
            let off_air = leaders.filter(|(hash, _)| self.evidence.current(*hash).is_none());
            let off_air: Vec<_> = off_air
                .map(|(hash, file)| (hash, file.path.clone()))
                .collect();
            for (hash, path) in off_air {
                self.forget_path(hash);
                self.disk_requests.push(DiskRequest::Forget(path));
            }
        }
        self.forget_silent(now, since);
        let objects = &self.objects;
        let in_use = |file: &Description| {
            objects
                .get(&file.object)
                .is_some_and(|it| it.file.as_deref() == Some(file))
        };
        self.evidence.prune(in_use);
        self.apply_verdict_changes(now);
        self.warn_of_overdue(now, since);
    }

    /// Forgets the objects that have been silent for too long. Time before `since`, when the link
    /// came back, does not count.
    fn forget_silent(&mut self, now: Duration, since: Duration) {
        let rules_out = self.evidence.rules_out();
        let is_gone = |(id, object): &(&ObjectId, &ReceivedObject)| {
            let silence = now.saturating_sub(object.last_heard.max(since));
            if silence < LONGEST_DELAY || object.stage == ObjectStage::Assembling {
                return false;
            }
            // An object whose FDT has not come is kept longer, unless the roll rules it out.
            let Some(rules_out) = rules_out.as_ref().filter(|_| object.file.is_none()) else {
                return silence > object.silence_timeout();
            };
            let (first_heard, last_heard) =
                (object.first_heard.unwrap_or_default(), object.last_heard);
            rules_out(UndescribedObject {
                id: **id,
                first_heard,
                last_heard,
            }) || silence > 8 * object.silence_timeout()
        };
        let silent: Vec<_> = self
            .objects
            .iter()
            .filter(is_gone)
            .map(|(id, _)| *id)
            .collect();
        drop(rules_out);
        for id in silent {
            self.forget(id);
        }
        self.symbols = self.objects.values().map(|object| object.symbols).sum();
    }

    /// Drops an object's symbols, and the object too unless it is the leading version of its path.
    fn forget(&mut self, id: ObjectId) {
        let file = self
            .objects
            .get(&id)
            .and_then(|object| object.file.as_ref());
        let leads = file.is_some_and(|file| self.evidence.leads(roll::hash(&file.path), file));
        self.discard(id);
        if !leads {
            self.objects.remove(&id);
        }
    }

    fn is_on_air(&self, object: &ReceivedObject) -> bool {
        let file = object.file.as_ref();
        file.is_some_and(|file| self.evidence.verdict(file) == AirVerdict::OnAir)
    }

    /// Logs one warning for the files that have newly missed their windows. Each file gets a whole
    /// window after `since`, when the link came back.
    fn warn_of_overdue(&mut self, now: Duration, since: Duration) {
        let mut overdue = Vec::new();
        for object in self.objects.values_mut() {
            if let Some(file) = &object.file
                && let Some(window) = file.window
                && object
                    .due
                    .take_if(|due| (*due).max(since + window) < now)
                    .is_some()
            {
                overdue.push((&file.path, window));
            }
        }
        if let Some((path, window)) = overdue.iter().min() {
            let others = match overdue.len() as u64 - 1 {
                0 => String::new(),
                others => format!(", as are {}", counted(others, "other file")),
            };
            tracing::warn!(
                "file {} is overdue{others}: it has not come whole within its window of {:.1} s",
                quoted(path.as_str()),
                window.as_secs_f64()
            );
        }
    }

    /// Evicts objects until the symbols and the objects are down to nine tenths of their limits.
    /// Untrusted objects go first, then silent ones, and then the youngest, so that the oldest can
    /// finish. Trusted objects go only if the full limit is still exceeded.
    pub(super) fn make_room(&mut self, now: Duration) {
        self.symbols = self.objects.values().map(|object| object.symbols).sum();
        let has_room = |collector: &Self, tenths: usize| {
            collector.symbols <= collector.max_symbols / 10 * tenths
                && collector.objects.len() <= limits::RECEIVED_OBJECTS / 10 * tenths
        };
        if has_room(self, 9) {
            return;
        }
        self.warnings.warn_once("more is on air than can be kept at once, so some files will take longer than their windows");
        let rank = |(id, object): (&ObjectId, &ReceivedObject)| {
            let is_still_heard = now <= object.last_heard + object.silence_timeout();
            let is_trusted = self.checks_signatures() && self.is_on_air(object);
            (
                is_trusted,
                is_still_heard,
                Reverse(object.first_heard),
                *id,
                object.symbols,
            )
        };
        let mut order: Vec<_> = self.objects.iter().map(rank).collect();
        order.sort_unstable();
        let mut trusted_must_go = false;
        for (is_trusted, _, _, id, symbols) in order {
            trusted_must_go |= is_trusted && !has_room(self, 10);
            if has_room(self, 9) || is_trusted && !trusted_must_go {
                break;
            }
            self.symbols -= symbols;
            self.forget(id);
        }
    }

    /// With `--trust`, drops all symbols that belong to no signed version on air if they take too
    /// much disk. They may take half of the space that the trusted files leave, up to
    /// `limits::UNTRUSTED_BYTES`.
    pub fn keep_disk_for_trusted(&mut self, free_bytes: u64) {
        let (mut unclaimed, mut needed) = (0, 0);
        let mut ids = Vec::new();
        for (id, object) in &self.objects {
            match &object.file {
                Some(file) if object.bytes == 0 && !self.lacks(file) => {}
                Some(file) if self.is_on_air(object) => needed += file.size,
                _ => {
                    unclaimed += object.bytes;
                    ids.push(*id);
                }
            }
        }
        if unclaimed
            > free_bytes
                .saturating_sub(needed)
                .min(limits::UNTRUSTED_BYTES)
        {
            for id in ids {
                self.forget(id);
            }
        }
    }
}
