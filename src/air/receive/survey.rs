//! The verdicts on all paths together, and whether those paths are all that is on air.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use super::broadcast::BroadcastEvidence;
use super::evidence::{AirVerdict, Evidence, KnownVersion};
use super::roll::{LONGEST_DELAY, ReceivedRoll};
use crate::air::flute::{Description, ObjectId};

/// A FLUTE object whose symbols have been heard, but not the FDT that says which file it is.
#[derive(Clone, Copy)]
pub struct UndescribedObject {
    pub id: ObjectId,
    pub first_heard: Duration,
    pub last_heard: Duration,
}

/// How sure the receiver is that it knows of every file on air.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Coverage {
    /// Each broadcast's whole roll has been heard, and nothing has put it in doubt since.
    Whole,
    /// Some sender has no roll, so only the files that it has announced are known.
    Announced,
    /// Some file on air may be unknown: a roll is incomplete, is out of date, or has stopped
    /// coming.
    Doubtful,
}

/// The evidence's view of all paths at once: the files that may be on air, and how sure it is that
/// there are no others.
pub struct Survey<'a> {
    /// The leading version of each path that may be on air, with its verdict. `Gone` means that the
    /// path has another version.
    pub files: Vec<(&'a Arc<Description>, AirVerdict)>,
    /// How many files the rolls count whose paths have not been heard. `None` with no roll.
    pub unnamed: Option<usize>,
    pub coverage: Coverage,
}

impl Evidence {
    /// Returns the verdict on every path that may be on air. `undescribed` are the objects heard
    /// with no FDT, which may be files or versions that the receiver does not know of yet.
    pub fn survey(&self, undescribed: impl Iterator<Item = UndescribedObject>) -> Survey<'_> {
        // Symbols that no roll explains may be those of a new version, on their file's TSI. Without
        // `--trust` they may also be those of a new file or of another broadcast.
        let (mut doubt_by_tsi, mut doubt_at) = (
            HashMap::new(),
            self.unproven
                .values()
                .copied()
                .fold(self.link_up_at, Duration::max),
        );
        let mut awaited = None;
        for object in undescribed {
            if !awaited
                .get_or_insert_with(|| self.awaited())
                .contains(&object.id.toi)
            {
                let at = doubt_by_tsi.entry(object.id.tsi).or_default();
                *at = self.doubt_until(object).max(*at);
                if self.newest_ms.is_none() {
                    doubt_at = doubt_at.max(*at);
                }
            }
        }
        let (mut files, mut named) = (Vec::new(), 0);
        for version in self.leaders.keys().filter_map(|hash| self.candidate(*hash)) {
            let mut verdict = self.verdict_on(version);
            for (broadcast, toi) in self.listed(version.key.0) {
                named += 1;
                let is_own = version
                    .file
                    .version
                    .is_some_and(|it| it.broadcast == broadcast);
                if toi != version.key.1 && (is_own || !self.is_described(version.key.0, toi)) {
                    verdict = AirVerdict::Gone;
                }
            }
            let listed_at = self.listing(version).map(|arc| arc.heard_at);
            let confirmed_at = version.last_heard.max(listed_at.unwrap_or_default());
            let is_in_doubt = doubt_by_tsi.get(&version.key.2) > Some(&confirmed_at);
            if verdict == AirVerdict::OnAir && is_in_doubt && version.file.window.is_some() {
                verdict = AirVerdict::Unknown;
            }
            files.push((&version.file, verdict));
        }
        let listed = self
            .rolls()
            .map(|roll| roll.files as usize)
            .reduce(|a, b| a + b);
        let (with_roll, without): (Vec<_>, Vec<_>) = self.heard().partition(|it| it.roll.is_some());
        let coverage = if with_roll
            .iter()
            .any(|it| it.roll_known_since() < Some(doubt_at))
        {
            Coverage::Doubtful
        } else if without.is_empty() && !with_roll.is_empty() {
            Coverage::Whole
        } else if self.newest_ms > Some(0) || without.iter().any(|it| it.has_lost_roll) {
            // A roll has been heard before, so someone may be cutting the slices out.
            Coverage::Doubtful
        } else {
            Coverage::Announced
        };
        Survey {
            files,
            unnamed: listed.map(|listed| listed.saturating_sub(named)),
            coverage,
        }
    }

    /// Returns the time until which a slice or an FDT may be older than an object's symbols, since
    /// packets can be delayed. With `--trust` only the first symbol counts, so that a steady forged
    /// stream cannot deny success.
    fn doubt_until(&self, object: UndescribedObject) -> Duration {
        LONGEST_DELAY
            + self
                .newest_ms
                .map_or(object.last_heard, |_| object.first_heard)
    }

    /// Returns a function that gives true if the rolls show that an undescribed object is not a
    /// file on air. `None` with no roll.
    pub fn rules_out(&self) -> Option<impl Fn(UndescribedObject) -> bool> {
        let with_roll = self.heard().filter(|it| it.roll.is_some());
        let known_since = with_roll.map(BroadcastEvidence::roll_known_since).min()?;
        let awaited = std::cell::LazyCell::new(|| self.awaited());
        Some(move |object: UndescribedObject| {
            known_since > Some(self.doubt_until(object)) && !awaited.contains(&object.id.toi)
        })
    }

    /// Returns the leading version of the path with this hash, if the path may be on air: a roll
    /// lists it, or the leader has been heard and is not gone.
    pub fn current(&self, hash: u64) -> Option<&Arc<Description>> {
        self.candidate(hash).map(|version| &version.file)
    }

    /// Returns the leader of a path that may be on air, like [`Self::current`], but with the times
    /// at which it was heard.
    fn candidate(&self, hash: u64) -> Option<&KnownVersion> {
        self.leader(hash).filter(|leader| {
            self.is_listed(hash)
                || leader.first_heard.is_some()
                    && self
                        .broadcast_of(&leader.file)
                        .is_none_or(BroadcastEvidence::is_heard)
                    && self.verdict_on(leader) != AirVerdict::Gone
        })
    }

    /// Returns true if the version is the leader of the path with this hash, whatever its verdict.
    pub fn leads(&self, hash: u64, file: &Description) -> bool {
        self.leader(hash)
            .is_some_and(|leader| *leader.file == *file)
    }

    /// Returns each path's hash and leading version, whatever its verdict.
    pub fn all_leaders(&self) -> impl ExactSizeIterator<Item = (u64, &Arc<Description>)> {
        let leaders = self.leaders.values();
        leaders.map(|(key, _)| (key.0, &self.versions[key].file))
    }

    /// Returns true if some roll lists the path with this hash, in any version.
    pub fn is_listed(&self, hash: u64) -> bool {
        self.listed(hash).next().is_some()
    }

    /// Returns true if the whole roll of some broadcast is known and up to date.
    pub fn has_whole_roll(&self) -> bool {
        self.heard().any(|it| it.roll_known_since().is_some())
    }

    /// Returns true if a roll says that some file has a new version about to take over.
    pub fn is_changing(&self) -> bool {
        self.rolls().any(|roll| roll.is_changing)
    }

    /// Returns when a version went on air, as a time since the start of the run, or zero if that
    /// was earlier. `None` if its broadcast has no roll to compare the clocks by.
    pub fn start_of(&self, file: &Description) -> Option<Duration> {
        let roll = self.broadcast_of(file)?.roll.as_ref()?;
        let start = roll.heard_at + Duration::from_micros(file.start_us());
        Some(start.saturating_sub(Duration::from_millis(roll.time_ms)))
    }

    /// Returns the broadcasts that have been heard in this run and have not ended.
    fn heard(&self) -> impl Iterator<Item = &BroadcastEvidence> {
        self.broadcasts.values().filter(|it| it.is_heard())
    }

    fn rolls(&self) -> impl Iterator<Item = &ReceivedRoll> {
        self.heard().filter_map(|broadcast| broadcast.roll.as_ref())
    }

    /// Returns the id of each broadcast whose roll lists the path with this hash, with the TOI of
    /// the listed version.
    fn listed(&self, hash: u64) -> impl Iterator<Item = (u32, u64)> {
        let broadcasts = self.broadcasts.iter();
        broadcasts.filter_map(move |(id, it)| Some((*id, it.look_up(hash)?.toi?.into())))
    }

    /// Returns true if the FDT of the version with this path hash and TOI is known.
    fn is_described(&self, hash: u64, toi: u64) -> bool {
        let mut versions = self.versions.range((hash, toi, 0)..=(hash, toi, u64::MAX));
        versions.next().is_some()
    }

    /// The TOIs that a roll lists and whose FDTs have not come.
    fn awaited(&self) -> HashSet<u64> {
        let listed = self.rolls().flat_map(ReceivedRoll::entries);
        let awaited = listed.filter(|(hash, toi)| !self.is_described(*hash, *toi));
        awaited.map(|(_, toi)| toi).collect()
    }
}
