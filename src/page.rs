//! A page as every layer above the schedule knows it.

use std::sync::Arc;

use compact_str::CompactString;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::limits;
use crate::schedule::{Leaf, PageId, Slot, Window};
use crate::text::quoted;

/// What a client asks for.
#[derive(Clone, Debug)]
pub struct NewPage {
    pub name: Name,
    pub window: Window,
    pub metadata: Option<Arc<Metadata>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Page {
    pub id: PageId,
    pub name: Name,
    pub window: Window,
    pub leaf: Leaf,
    pub first_slot: Slot,
    /// The first slot in which a retired page is no longer on air.
    pub end_slot: Option<Slot>,
    pub metadata: Option<Arc<Metadata>>,
    /// 0 until the page has content.
    pub content_version: u64,
}

impl Page {
    pub fn is_live(&self) -> bool {
        self.end_slot.is_none()
    }

    /// A hash of where the page is and which content it has. Sums of these are stored, so it must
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
        {
            let mixed = (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            hash = mixed ^ (mixed >> 29);
        }
        hash
    }

    /// The page's first broadcast at or after `from`, unless it is retired by then.
    pub fn next_from(&self, from: Slot) -> Option<Slot> {
        let next = self.leaf.first_from(from.max(self.first_slot));
        match self.end_slot {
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
        if nesting(json.get()) > limits::METADATA_DEPTH {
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
fn nesting(json: &str) -> usize {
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
            end_slot: None,
            metadata: None,
            content_version: 1,
        };
        assert_eq!(page.digest(), 3310766487905679559);
    }
}
