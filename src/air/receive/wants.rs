//! What the collector tells a player of single files, and how a player narrows what it wants.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::catalogue::Entry;
use super::collector::Collector;
use super::object::Stage;
use super::orders::Order;
use crate::air::flute::{Description, roll};
use crate::file::FilePath;
use crate::text::quoted;

impl Collector {
    fn entry(&self, path: &FilePath) -> Option<&Entry> {
        self.catalogue.get(&roll::hash(path))
    }

    pub fn on_air(&self, path: &FilePath) -> Option<&Description> {
        let entry = self.entry(path)?;
        let is_listed = || self.rolls.listed(roll::hash(path)).next().is_some();
        (entry.is_announced || is_listed()).then_some(&entry.current)
    }

    pub fn warn_if_not_on_air(&mut self, path: &FilePath) {
        let is_listed = self.rolls.listed(roll::hash(path)).next().is_some();
        if !is_listed && self.on_air(path).is_none() && self.rolls.is_whole_since(Duration::ZERO) {
            let path = quoted(path.as_str());
            self.warnings.give(&format!(
                "no file {path} is on air; waiting for it to be published"
            ));
        }
    }

    /// The version in the folder, if that is the one on air. A file from an earlier run counts once the air has confirmed it.
    pub fn in_place(&self, path: &FilePath) -> Option<&Arc<Description>> {
        let entry = self.entry(path).filter(|entry| entry.is_in_place())?;
        let id = entry.current.object;
        let is_confirmed = match self.rolls.listed(roll::hash(path)).max() {
            Some((_, toi)) => toi == id.toi,
            None => self.object(id)?.first_heard.is_some(),
        };
        is_confirmed.then_some(&entry.current)
    }

    /// Removes all other files from the folder, and receives them no more.
    pub fn want_only(&mut self, paths: HashSet<FilePath>) {
        let known = self.catalogue.values().map(|entry| &entry.current.path);
        let others: Vec<_> = known
            .filter(|path| !paths.contains(*path))
            .cloned()
            .collect();
        for path in &paths {
            // One that was given up is considered anew at its next packet.
            if let Some(entry) = self
                .catalogue
                .get_mut(&roll::hash(path))
                .filter(|it| !it.is_wanted)
            {
                entry.placed = None;
                let id = entry.current.object;
                self.restart(id, Stage::Aside);
            }
        }
        self.filter.only = Some(paths);
        for path in &others {
            self.give_up(path);
        }
    }

    /// Removes the file from the folder, and receives it no more.
    pub fn give_up(&mut self, path: &FilePath) {
        if let Some(only) = &mut self.filter.only {
            only.remove(path);
        }
        let Some(entry) = self.catalogue.get_mut(&roll::hash(path)) else {
            return;
        };
        (entry.is_wanted, entry.placed) = (false, None);
        let (id, path) = (entry.current.object, path.clone());
        self.restart(id, Stage::Done);
        self.orders.push(Order::Remove {
            path,
            was_heard: true,
        });
    }
}
