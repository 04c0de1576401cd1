//! The paper's nouns, as distinct types.

use std::fmt;
use std::num::NonZeroU32;

/// The longest a receiver may wait for a page, in slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Window(NonZeroU32);

/// The exact distance between two broadcasts of a page, in slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Period(NonZeroU32);

/// A slot's number. All channels count slots together, from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u64);

/// A page's number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageId(pub u64);

/// A channel's number. Channels count from 1 in order of creation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChannelId(pub u32);

macro_rules! counts_slots {
    ($($name:ident),*) => {$(
        impl $name {
            /// `None` for 0 slots.
            pub fn new(slots: u32) -> Option<Self> {
                NonZeroU32::new(slots).map(Self)
            }

            /// The number of slots.
            pub fn get(self) -> u32 {
                self.0.get()
            }
        }
    )*};
}
counts_slots!(Window, Period);

macro_rules! displays_its_number {
    ($($name:ident),*) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}
displays_its_number!(Window, Period, Slot, PageId, ChannelId);

impl Period {
    /// Every slot: the period of a tree's root.
    pub(crate) const ONE: Self = Self(NonZeroU32::MIN);

    /// The period of the children of a node with `arity` of them; `None` if no window is that long.
    pub(crate) fn times(self, arity: u32) -> Option<Self> {
        Self::new(self.get().checked_mul(arity)?)
    }
}

/// The longest period that serves the window.
impl From<Window> for Period {
    fn from(window: Window) -> Self {
        Self(window.0)
    }
}

/// The shortest window that the period serves.
impl From<Period> for Window {
    fn from(period: Period) -> Self {
        Self(period.0)
    }
}

/// The slots `offset`, `offset + period`, ... of one channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Leaf {
    /// The channel that the slots are on.
    pub channel: ChannelId,
    /// The distance between two of the slots.
    pub period: Period,
    /// The first of the slots; less than `period`.
    pub offset: u32,
}

impl Leaf {
    /// All the slots of a channel.
    pub(crate) fn root(channel: ChannelId) -> Self {
        Self {
            channel,
            period: Period::ONE,
            offset: 0,
        }
    }

    /// The leaf's first slot at or after `from`.
    pub(crate) fn first_from(self, from: Slot) -> Slot {
        let period = u64::from(self.period.get());
        Slot(from.0 + (u64::from(self.offset) + period - from.0 % period) % period)
    }
}
