//! The record of a page, as every layer above `schedule` knows it, and the types of its fields.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use compact_str::CompactString;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::file::{File, FilePath};
use crate::limits;
use crate::schedule::{Leaf, PageId, Period, PlacementRequest, Rules, Slot, Window};
use crate::text::quoted;

/// A page that a client asks to register. It has no id or place in the schedule yet.
#[derive(Clone, Debug, PartialEq)]
pub struct NewPage {
    pub name: Name,
    pub window: Window,
    pub rules: Rules,
    pub metadata: Option<Arc<Metadata>>,
    /// True if the client gave the metadata as null, which removes an existing page's metadata.
    /// False if the metadata has a value or was left out.
    pub clears_metadata: bool,
    pub content: Option<Arc<Content>>,
    /// When the page is to go on air. `None` means as soon as possible.
    pub from: Option<Moment>,
    /// When the page is to go off the air. `None` means that it stays.
    pub until: Option<Moment>,
}

impl NewPage {
    /// Whether two requests ask for the same page. Null metadata counts as equal to metadata that
    /// was left out.
    pub fn asks_the_same_as(&self, other: &Self) -> bool {
        *self
            == Self {
                clears_metadata: self.clears_metadata,
                ..other.clone()
            }
    }

    /// Makes a request with only a name and a window: no rule, metadata, content, start or end.
    pub fn new(name: Name, window: Window) -> Self {
        Self {
            name,
            window,
            rules: Rules::NONE,
            metadata: None,
            clears_metadata: false,
            content: None,
            from: None,
            until: None,
        }
    }

    /// Builds the request with which the schedule places this page under `id`, from slot `start`
    /// on.
    pub fn placement_request(&self, id: PageId, start: Slot) -> PlacementRequest {
        let period = u64::from(self.window.get());
        let exact_from = self.from.filter(|_| self.rules.is_exact(self.window));
        PlacementRequest {
            start,
            // A time before slot 0 is moved on by whole periods, which keeps its phase.
            phase: exact_from
                .map(|from| Slot(from.slot.0 + (period - from.slots_early % period) % period)),
            ..PlacementRequest::new(id, self.window, self.rules)
        }
    }
}

/// A time that a client gave for a page's start or end, converted to a slot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Moment {
    /// The first slot that starts at or after the time.
    pub slot: Slot,
    /// How many whole slots the time lies before slot 0, which `slot` is then. It is otherwise 0.
    pub slots_early: u64,
    /// True if the time was given as a duration from now, so a retry of the request would give
    /// another slot.
    pub is_relative: bool,
}

/// A registered page: its name, its place in the schedule, and when it starts and ends.
///
/// The page is broadcast in each slot of its `leaf` from `first_slot` on, up to but not including
/// `life.end_slot`. A page never moves: to change its window or a rule, the service makes a
/// successor with a new id. The content's bytes are not here but in the store.
#[derive(Clone, Debug, PartialEq)]
pub struct Page {
    pub id: PageId,
    pub name: Name,
    /// The longest that a receiver may wait for the page, in slots.
    pub window: Window,
    /// The page's place in the schedule: its channel, period and offset.
    pub leaf: Leaf,
    /// The slot of the page's first broadcast.
    pub first_slot: Slot,
    /// The page's requested start, its end, its rules, and its links to other pages or to a file.
    pub life: Life,
    pub metadata: Option<Arc<Metadata>>,
    pub content: ContentStamp,
}

/// The version and the size of a page's content, packed into one word because every page has one.
/// Both are 0 for a page that has no content.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ContentStamp(u64);

const _: () = assert!(limits::PAGE_SIZE <= u16::MAX as usize);

impl ContentStamp {
    /// The highest version that a stamp can hold, which 100,000 changes a second reach in 89 years.
    pub const MAX_VERSION: u64 = u64::MAX >> 16;

    pub fn new(version: u64, size: u16) -> Self {
        Self(version << 16 | u64::from(size))
    }

    pub fn version(self) -> u64 {
        self.0 >> 16
    }

    /// The content's size in bytes.
    pub fn size(self) -> u16 {
        self.0 as u16
    }
}

/// How a page starts and ends, which rules it has, and which pages or file it is linked to. Most
/// pages have none of these. The fields combine as follows:
///
/// | the page | `end_slot` | `keeps_leaf` | `replaced_by` | has its name | has its leaf |
/// | --- | --- | --- | --- | --- | --- |
/// | stays | none | | | yes | yes |
/// | has an `until` | set | yes | | yes | yes |
/// | is handing over | set | yes | set | no | yes |
/// | is retired | set | no | perhaps | no | no |
#[derive(Clone, Debug, PartialEq)]
pub struct Milestones {
    /// The slot from which the page was asked to start, if a start was given.
    pub from: Option<Slot>,
    /// The first slot in which the page is no longer on air. `None` if the page has no end.
    pub end_slot: Option<Slot>,
    /// True if the page has an end but still holds its leaf, because that end is later than the
    /// slot in which any change so far takes effect.
    pub keeps_leaf: bool,
    /// The earlier page whose name this page took over, if this page is a successor.
    pub replaces: Option<PageId>,
    /// The successor that has taken over this page's name, if any.
    pub replaced_by: Option<PageId>,
    /// The file whose parts this page carries, if the page is a strand. A strand starts and ends
    /// with its file, and shows the file's path as its name without reserving that name.
    pub file: Option<Arc<File>>,
    /// The shortest period that the page may have, if it has that rule.
    pub min_period: Option<Period>,
    /// True if the page has the rule `on_channel`, which then names the channel of its leaf.
    pub is_pinned: bool,
}

impl Milestones {
    /// The milestones of an ordinary page: no requested start, end, rules or links.
    pub const NONE: Self = Self {
        from: None,
        end_slot: None,
        keeps_leaf: false,
        replaces: None,
        replaced_by: None,
        file: None,
        min_period: None,
        is_pinned: false,
    };

    /// Returns the milestones with their placement rules replaced by `rules`.
    pub fn with_rules(self, rules: Rules) -> Self {
        Self {
            min_period: rules.min_period,
            is_pinned: rules.on_channel.is_some(),
            ..self
        }
    }
}

/// A page's `Milestones`, stored so that they take one machine word when all are unset, as for most
/// pages. Dereferences to `Milestones`, and copies them on write.
#[derive(Clone, Debug, Default)]
pub struct Life(Option<Arc<Milestones>>);

impl From<Milestones> for Life {
    fn from(milestones: Milestones) -> Self {
        Self((milestones != Milestones::NONE).then(|| Arc::new(milestones)))
    }
}

impl Deref for Life {
    type Target = Milestones;

    fn deref(&self) -> &Milestones {
        static NONE: Milestones = Milestones::NONE;
        self.0.as_deref().unwrap_or(&NONE)
    }
}

impl DerefMut for Life {
    fn deref_mut(&mut self) -> &mut Milestones {
        Arc::make_mut(self.0.get_or_insert_with(|| Arc::new(Milestones::NONE)))
    }
}

impl PartialEq for Life {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Page {
    /// The rules that the page was registered with. They never change.
    pub fn rules(&self) -> Rules {
        Rules {
            min_period: self.life.min_period,
            on_channel: self.life.is_pinned.then_some(self.leaf.channel),
        }
    }

    /// Whether the page is live and is not a strand of a file. Only such a page reserves its name,
    /// appears in lists of pages, and can be changed.
    pub fn is_listed(&self) -> bool {
        self.is_live() && self.life.file.is_none()
    }

    /// Whether the page is neither retired nor replaced by a successor.
    pub fn is_live(&self) -> bool {
        self.holds_leaf() && self.life.replaced_by.is_none()
    }

    /// Whether the page still holds its leaf (its place in the schedule), so that no other page can
    /// have it.
    pub fn holds_leaf(&self) -> bool {
        self.life.end_slot.is_none() || self.life.keeps_leaf
    }

    /// Marks the page as ending at `end_slot`, and as no longer holding its leaf. The caller must
    /// ensure that the page has no broadcast in or after the slot in which this change takes
    /// effect.
    pub fn retire(&mut self, end_slot: Slot) {
        self.life.end_slot = Some(end_slot);
        self.life.keeps_leaf = false;
    }

    /// Sets the slot at which the page ends, or with `None` removes its end. The page keeps its
    /// leaf until that end.
    pub fn set_end(&mut self, end_slot: Option<Slot>) {
        self.life = Milestones {
            end_slot,
            keeps_leaf: end_slot.is_some(),
            ..Milestones::clone(&self.life)
        }
        .into();
    }

    /// Whether the page is broadcast at least once, which is false only if it ends by its first
    /// slot.
    pub fn is_ever_on_air(&self) -> bool {
        self.life.end_slot.is_none_or(|end| self.first_slot < end)
    }

    /// Returns the slot of the page's last broadcast. `None` if the page has no end, or is never on
    /// air.
    pub fn last_slot(&self) -> Option<Slot> {
        let span = self.life.end_slot?.0.checked_sub(self.first_slot.0 + 1)?;
        Some(Slot(
            self.first_slot.0 + span - span % u64::from(self.leaf.period.get()),
        ))
    }

    /// Returns a hash of the page's id, leaf, first slot, end and content version. Databases store
    /// combinations of these hashes, so the algorithm must never change.
    pub fn digest(&self) -> u64 {
        let leaf = [
            self.leaf.channel.0,
            self.leaf.period.get(),
            self.leaf.offset,
        ]
        .map(u64::from);
        let mut hash: u64 = 0;
        for word in [self.id.0, self.first_slot.0, self.content.version()]
            .into_iter()
            .chain(leaf)
            .chain(self.life.end_slot.map(|slot| slot.0))
        {
            let mixed = (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            hash = mixed ^ (mixed >> 29);
        }
        hash
    }

    /// Returns the slot of the page's first broadcast at or after `from`. `None` if the page ends
    /// before that broadcast.
    pub fn next_from(&self, from: Slot) -> Option<Slot> {
        let next = self.leaf.first_from(from.max(self.first_slot));
        match self.life.end_slot {
            Some(end) if next >= end => None,
            _ => Some(next),
        }
    }
}

/// A page's name: 1 to `limits::NAME_BYTES` bytes of text, with no control character. A strand has
/// its file's path as its name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Name(CompactString);

impl Name {
    /// Checks a page's name. The error is a message that tells the user what to change.
    pub fn new(name: &str) -> Result<Self, String> {
        let most = limits::NAME_BYTES;
        if name.is_empty() {
            Err(format!("the name is empty; give 1 to {most} bytes"))
        } else if name.len() > most {
            Err(format!(
                "name {} is {} bytes long; shorten it to {most}",
                quoted(name),
                name.len()
            ))
        } else if name.contains(char::is_control) {
            Err(format!(
                "name {} holds a control character; remove it",
                quoted(name)
            ))
        } else {
            Ok(Self(name.into()))
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<&FilePath> for Name {
    fn from(path: &FilePath) -> Self {
        Self(path.as_str().into())
    }
}

/// JSON that a client attaches to a page, kept byte for byte as it was sent.
#[derive(Debug)]
pub struct Metadata(Box<RawValue>);

impl Metadata {
    /// Wraps a client's JSON, or returns a message for the user if it is too long or nested too
    /// deeply.
    pub fn new(json: Box<RawValue>) -> Result<Arc<Self>, String> {
        let bytes = json.get().len();
        let most = limits::METADATA_BYTES;
        if bytes > most {
            return Err(format!(
                "metadata is {bytes} bytes long; shorten it to {most}"
            ));
        }
        if nesting_depth(json.get()) > limits::METADATA_DEPTH {
            return Err(format!(
                "metadata is nested too deeply; keep to {} levels",
                limits::METADATA_DEPTH
            ));
        }
        Ok(Arc::new(Self(json)))
    }

    pub fn json(&self) -> &RawValue {
        &self.0
    }
}

/// Compares metadata as JSON values. Spacing and the order of keys make no difference, so a
/// client's retry need not repeat them.
impl PartialEq for Metadata {
    fn eq(&self, other: &Self) -> bool {
        let parsed = |metadata: &Self| serde_json::from_str::<Value>(metadata.0.get()).ok();
        self.0.get() == other.0.get()
            || parsed(self).is_some_and(|ours| Some(ours) == parsed(other))
    }
}

/// Returns how deeply arrays and objects are nested in valid JSON. `RawValue` does not limit the
/// depth, but the parsers of clients that read it back do.
fn nesting_depth(json: &str) -> usize {
    let mut depth = 0;
    let mut deepest = 0;
    let mut in_string = false;
    let mut escaped = false;
    for byte in json.bytes() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth -= 1,
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}

/// The bytes that a page broadcasts, with their media type and version. The server keeps content in
/// the store, and not in its `Page` records.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Content {
    pub version: u64,
    pub media_type: String,
    pub bytes: Vec<u8>,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schedule::ChannelId;
    use crate::schedule::tests::window;

    #[test]
    fn the_digest_is_the_one_that_databases_hold() {
        let leaf = Leaf {
            channel: ChannelId(2),
            period: window(4).into(),
            offset: 3,
        };
        let page = Page {
            id: PageId(7),
            name: Name::new("a").unwrap(),
            window: window(5),
            leaf,
            first_slot: Slot(1203),
            life: Life::default(),
            metadata: None,
            content: ContentStamp::new(1, 12),
        };
        assert_eq!(page.digest(), 3310766487905679559);
    }
}
