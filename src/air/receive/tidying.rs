//! What the collector gives up: what has fallen silent, and what there is no room for.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::time::Duration;

use super::catalogue::Entry;
use super::collector::Collector;
use super::object::{Object, Stage};
use super::orders::Order;
use super::rolls::PATIENCE;
use crate::air::flute::{ObjectId, roll};
use crate::limits;
use crate::text::{counted, quoted};

/// A refused file is taken to have left the air once it has been silent for this long, and a roll can tell the rest.
const REFUSED_TIME: Duration = Duration::from_secs(60);

impl Collector {
    /// To be called about once a second while the link is alive, as it has been `since`.
    pub fn tidy(&mut self, now: Duration, since: Duration) {
        let ended = self.rolls.forget_ended();
        if !ended.is_empty() {
            tracing::warn!(
                "one broadcast has fallen silent while another goes on; its files are no longer waited for"
            );
            for entry in self.catalogue.values_mut() {
                let version = entry.current.version;
                if version.is_some_and(|version| ended.contains(&version.broadcast)) {
                    entry.is_announced = false;
                    self.objects.entry(entry.current.object).or_default().stage = Stage::Aside;
                }
            }
        }
        if !self.refused.is_empty() && self.rolls.is_whole_since(since) {
            self.refused.retain(|_, heard| now < *heard + REFUSED_TIME);
        }
        if self.catalogue.len() > limits::RECEIVED_PATHS / 10 * 9 {
            let is_off_air = |hash: &u64, entry: &mut Entry| {
                !entry.is_announced && self.rolls.listed(*hash).next().is_none()
            };
            for (_, entry) in self.catalogue.extract_if(.., is_off_air) {
                self.orders.push(Order::Forget(entry.current.path.clone()));
            }
        }
        self.forget_silent(now, since);
        self.waiting.retain(|(_, id)| self.objects.contains_key(id));
        self.warn_of_overdue(now, since);
    }

    fn forget_silent(&mut self, now: Duration, since: Duration) {
        let mut listed: Option<HashSet<u64>> = None;
        let mut silent = Vec::new();
        for (id, object) in &self.objects {
            let silence = now.saturating_sub(object.last_heard.max(since));
            let holds_nothing = object.stage == Stage::Done || object.stage == Stage::Assembling;
            if silence < PATIENCE || holds_nothing {
                continue;
            }
            // The roll is the better judge of an object whose FDT has not come.
            let is_gone = if object.file.is_none() && self.rolls.files().is_some() {
                let listed = listed.get_or_insert_with(|| self.rolls.all_listed().collect());
                Some(listed.len()) >= self.rolls.files() && !listed.contains(&id.toi)
                    || silence > 8 * object.patience()
            } else {
                silence > object.patience()
            };
            if is_gone {
                silent.push(*id);
            }
        }
        for id in silent {
            self.forget(id);
        }
        self.symbols = self.objects.values().map(|object| object.symbols).sum();
    }

    /// The current version of a path loses only its symbols.
    fn forget(&mut self, id: ObjectId) {
        let Some(object) = self.objects.get(&id) else {
            return;
        };
        let entry = object
            .file
            .as_ref()
            .and_then(|file| self.catalogue.get(&roll::hash(&file.path)));
        let is_current = entry.is_some_and(|entry| entry.current.object == id);
        self.restart(id, object.stage);
        if !is_current {
            self.objects.remove(&id);
        }
    }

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

    /// Frees a tenth. What is not trusted goes first, then what has fallen silent, and then the youngest, so that the oldest can finish.
    pub(super) fn make_room(&mut self, now: Duration) {
        self.symbols = self.objects.values().map(|object| object.symbols).sum();
        let has_room = |collector: &Self, tenths: usize| {
            collector.symbols <= collector.most_symbols / 10 * tenths
                && collector.objects.len() <= limits::RECEIVED_OBJECTS / 10 * tenths
        };
        if has_room(self, 9) {
            return;
        }
        self.warnings.give("more is on air than can be kept at once, so some files will take longer than their windows");
        let rank = |(id, object): (&ObjectId, &Object)| {
            let is_on_air = now <= object.last_heard + object.patience();
            let is_trusted = self.guard.is_some() && object.is_current();
            (
                is_trusted,
                is_on_air,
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

    /// With `--trust`, symbols that no trusted description has claimed get half of the disk that the trusted files leave.
    pub fn keep_disk_for_trusted(&mut self, free_bytes: u64) {
        let (mut unclaimed, mut needed) = (0, 0);
        for object in self.objects.values() {
            match &object.file {
                _ if !object.is_current() => unclaimed += object.bytes,
                Some(file) if object.stage != Stage::Done => needed += file.size,
                _ => {}
            }
        }
        if unclaimed
            <= free_bytes
                .saturating_sub(needed)
                .min(limits::UNTRUSTED_BYTES)
        {
            return;
        }
        let unclaimed = self
            .objects
            .iter()
            .filter(|(_, object)| !object.is_current());
        for id in unclaimed.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.forget(id);
        }
    }
}
