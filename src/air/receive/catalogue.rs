//! Which version of each path is on air, and whether the folder has it.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use super::object::Object;
use super::rolls::{Rolls, patience_with};
use crate::air::flute::Description;
use crate::file::{FilePath, Globs};

/// The first release with files counted its TOIs up, and had no two of a file on air that were further apart.
const NEAR_TOIS: u64 = 1 << 24;

/// The files that are wanted.
#[derive(Clone, Default)]
pub struct Filter {
    /// With none, all are.
    pub include: Globs,
    pub exclude: Globs,
    /// Once a film's playlist is known, the files that are still to be played.
    pub only: Option<HashSet<FilePath>>,
}

impl Filter {
    pub fn wants(&self, path: &str) -> bool {
        (self.include.is_empty() || self.include.select_file(path))
            && !self.exclude.match_file(path)
            && self.only.as_ref().is_none_or(|only| only.contains(path))
    }
}

pub struct Entry {
    /// The version that is taken to be on air, or that last was.
    pub current: Arc<Description>,
    /// The version that the folder has, intact.
    pub placed: Option<Arc<Description>>,
    pub is_wanted: bool,
    /// It has been heard in this run, and no roll has dropped it since.
    pub is_announced: bool,
}

impl Entry {
    pub fn is_in_place(&self) -> bool {
        let is_current =
            |placed: &Arc<_>| Arc::ptr_eq(placed, &self.current) || *placed == self.current;
        self.placed.as_ref().is_some_and(is_current)
    }
}

/// By the hash of the path.
pub type Catalogue = BTreeMap<u64, Entry>;

/// Whether an object that has just been heard takes the place of the `current` version of its path.
pub fn supersedes(
    (file, object): (&Description, &Object),
    (current, current_object): (&Description, &Object),
    hash: u64,
    rolls: &Rolls,
) -> bool {
    if rolls.have_dropped(hash, current, current_object.last_heard) {
        return true;
    }
    if rolls.trusted_ms.is_some() {
        // Whoever jams and replays decides what stays on air, so only signed times count.
        let took_over = rolls.listed_us(hash, file) >= Some(current.start_us())
            && rolls.listed_us(hash, current).is_none();
        return current.sha256.is_none() || file.start_us() > current.start_us() || took_over;
    }
    // A clock can be set back, and a database restored. What stays on air wins in the end.
    let alone_since = current_object.last_heard.max(object.heard_since);
    if object.last_heard > alone_since + patience_with(current) {
        return true;
    }
    if let Some((version, current_version)) = file.version.zip(current.version) {
        return version.start_us > current_version.start_us;
    }
    let is_counted_earlier = file.window.is_some()
        && file.object.tsi == current.object.tsi
        && (1..NEAR_TOIS).contains(&current.object.toi.wrapping_sub(file.object.toi));
    object.first_heard > current_object.first_heard && !is_counted_earlier
}

/// The wanted files that are on air, against the folder.
#[derive(Debug, Default)]
pub struct Tally<'a> {
    pub in_place: usize,
    pub missing: Vec<&'a str>,
    /// Those that cannot be received.
    pub refused: Vec<&'a str>,
    /// Those that a roll counts, and whose names have not been heard. `None` with no roll.
    pub unnamed: Option<usize>,
    /// Slices since the last silence cover all hashes.
    pub knows_all: bool,
}

impl<'a> Tally<'a> {
    pub fn of(catalogue: &'a Catalogue, rolls: &Rolls, alive_since: Duration) -> Self {
        let mut tally = Self::default();
        let mut named = 0;
        for (hash, entry) in catalogue {
            // The roll of a database that has been replaced lingers for a while.
            let listed = rolls
                .listed(*hash)
                .inspect(|_| named += 1)
                .max()
                .map(|(_, toi)| toi);
            let is_on_air = entry.is_announced || listed.is_some();
            let is_in_place =
                entry.is_in_place() && listed.is_none_or(|toi| toi == entry.current.object.toi);
            if is_on_air && entry.is_wanted && is_in_place {
                tally.in_place += 1;
            } else if is_on_air && entry.is_wanted {
                tally.missing.push(entry.current.path.as_str());
            }
        }
        tally.unnamed = rolls.files().map(|files| files.saturating_sub(named));
        tally.knows_all = rolls.is_whole_since(alive_since);
        tally
    }

    pub fn lacking(&self) -> usize {
        self.missing.len() + self.refused.len() + self.unnamed.unwrap_or(0)
    }

    /// `None` while it cannot be told.
    pub fn is_complete(&self) -> Option<bool> {
        self.unnamed?;
        let lacks_nothing = self.lacking() == 0;
        (self.knows_all || !lacks_nothing).then_some(lacks_nothing)
    }
}
