//! A page as every layer above the schedule knows it.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use compact_str::CompactString;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::file::{File, FilePath};
use crate::limits;
use crate::schedule::{Leaf, PageId, Slot, Window};
use crate::text::quoted;

/// What a client asks for.
#[derive(Clone, Debug, PartialEq)]
pub struct NewPage {
    pub name: Name,
    pub window: Window,
    pub metadata: Option<Arc<Metadata>>,
    /// The metadata was given as null, and not just left out.
    pub clears_metadata: bool,
    pub content: Option<Arc<Content>>,
    pub from: Option<Moment>,
    pub until: Option<Moment>,
}

impl NewPage {
    /// Metadata that is null is the same here as none.
    pub fn asks_the_same_as(&self, other: &Self) -> bool {
        *self
            == Self {
                clears_metadata: self.clears_metadata,
                ..other.clone()
            }
    }

    pub fn new(name: Name, window: Window) -> Self {
        Self {
            name,
            window,
            metadata: None,
            clears_metadata: false,
            content: None,
            from: None,
            until: None,
        }
    }
}

/// A time that a client gave, as the first slot that starts then or later.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Moment {
    pub slot: Slot,
    /// It was given as a duration from now, so a retry names another slot.
    pub is_relative: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Page {
    pub id: PageId,
    pub name: Name,
    pub window: Window,
    pub leaf: Leaf,
    pub first_slot: Slot,
    pub life: Life,
    pub metadata: Option<Arc<Metadata>>,
    /// 0 until the page has content.
    pub content_version: u64,
}

/// How a page starts and ends.
///
/// | the page | `end_slot` | `keeps_leaf` | `replaced_by` | has its name | has its leaf |
/// | --- | --- | --- | --- | --- | --- |
/// | stays | none | | | yes | yes |
/// | has an `until` | set | yes | | yes | yes |
/// | is handing over | set | yes | set | no | yes |
/// | is retired | set | no | perhaps | no | no |
#[derive(Clone, Debug, PartialEq)]
pub struct Milestones {
    /// The start that was asked for.
    pub from: Option<Slot>,
    /// The first slot in which it is no longer on air.
    pub end_slot: Option<Slot>,
    /// Its end lies ahead of every change so far.
    pub keeps_leaf: bool,
    pub replaces: Option<PageId>,
    pub replaced_by: Option<PageId>,
    /// The file that it is a strand of. It starts and ends with that, and only bears its name.
    pub file: Option<Arc<File>>,
}

impl Milestones {
    pub const NONE: Self = Self {
        from: None,
        end_slot: None,
        keeps_leaf: false,
        replaces: None,
        replaced_by: None,
        file: None,
    };
}

/// `Milestones` that take one word while there are none, as for most pages.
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
    /// Whether it holds its name, is listed, and can be changed.
    pub fn is_listed(&self) -> bool {
        self.is_live() && self.life.file.is_none()
    }

    /// Whether it is neither retired nor replaced.
    pub fn is_live(&self) -> bool {
        self.is_seated() && self.life.replaced_by.is_none()
    }

    /// Whether it has its leaf in the forest.
    pub fn is_seated(&self) -> bool {
        self.life.end_slot.is_none() || self.life.keeps_leaf
    }

    /// Ends it, and gives up its leaf. It must have no broadcast from the slot on in which that takes effect.
    pub fn retire(&mut self, end_slot: Slot) {
        self.life.end_slot = Some(end_slot);
        self.life.keeps_leaf = false;
    }

    /// Gives it an end, or none, and lets it keep its leaf until then.
    pub fn set_end(&mut self, end_slot: Option<Slot>) {
        self.life = Milestones {
            end_slot,
            keeps_leaf: end_slot.is_some(),
            ..Milestones::clone(&self.life)
        }
        .into();
    }

    /// Whether the page's first slot comes before its end.
    pub fn is_ever_on_air(&self) -> bool {
        self.life.end_slot.is_none_or(|end| self.first_slot < end)
    }

    /// Its last broadcast, if it has an end and is ever on air.
    pub fn last_slot(&self) -> Option<Slot> {
        let span = self.life.end_slot?.0.checked_sub(self.first_slot.0 + 1)?;
        Some(Slot(
            self.first_slot.0 + span - span % u64::from(self.leaf.period.get()),
        ))
    }

    /// A hash of where and when the page is, and which content it has. Sums of these are stored, so it must
    /// never change.
    pub fn digest(&self) -> u64 {
        let leaf = [
            self.leaf.channel.0,
            self.leaf.period.get(),
            self.leaf.offset,
        ]
        .map(u64::from);
        let mut hash: u64 = 0;
        for word in [self.id.0, self.first_slot.0, self.content_version]
            .into_iter()
            .chain(leaf)
            .chain(self.life.end_slot.map(|slot| slot.0))
        {
            let mixed = (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            hash = mixed ^ (mixed >> 29);
        }
        hash
    }

    /// The page's first broadcast at or after `from`, unless it is retired by then.
    pub fn next_from(&self, from: Slot) -> Option<Slot> {
        let next = self.leaf.first_from(from.max(self.first_slot));
        match self.life.end_slot {
            Some(end) if next >= end => None,
            _ => Some(next),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Name(CompactString);

impl Name {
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

/// A client's JSON, kept to the byte.
#[derive(Debug)]
pub struct Metadata(Box<RawValue>);

impl Metadata {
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

/// Spacing and the order of keys make no difference, so a client's retry need not repeat them.
impl PartialEq for Metadata {
    fn eq(&self, other: &Self) -> bool {
        let parsed = |metadata: &Self| serde_json::from_str::<Value>(metadata.0.get()).ok();
        self.0.get() == other.0.get()
            || parsed(self).is_some_and(|ours| Some(ours) == parsed(other))
    }
}

/// The depth of valid JSON. `RawValue` does not limit it, and the parsers of other clients do.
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

/// What a page says. It lives in the store only.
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
            content_version: 1,
        };
        assert_eq!(page.digest(), 3310766487905679559);
    }
}
