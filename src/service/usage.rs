//! The usage of each provider. The totals are kept up to date as pages come and go, so no page
//! needs to record its owner.

use std::collections::BTreeMap;
use std::ops::{Add, Sub};
use std::sync::Arc;

use imbl::{OrdMap, Vector};

use crate::file::{File, FilePath};
use crate::page::Page;
use crate::providers::Providers;
use crate::schedule::Window;
use crate::schedule::load::FixedShare;
use crate::store::Reservation;

/// An amount of all that providers are charged for. A difference of two amounts can be negative.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    /// Live pages, without the strands of files.
    pub pages: i64,
    pub files: i64,
    /// The bytes of live pages' contents, and of files before compression.
    pub bytes: i64,
    /// The sum of 1/window over live pages and strands, in the fixed point of [`FixedShare`].
    pub load: i128,
    /// The capacity that is taken: the sum of 1/period over the pages and strands that hold a leaf,
    /// in the same fixed point.
    pub used: i128,
}

impl Usage {
    /// The usage of a live page with this window and size of content, apart from `used`, which
    /// depends on its leaf and has no limit.
    pub(super) fn of_live_page(window: Window, content_bytes: usize) -> Self {
        Self {
            pages: 1,
            bytes: content_bytes as i64,
            load: one_in(window.get()),
            ..Self::default()
        }
    }

    /// The usage of a file with this size and strands of these windows, apart from `used`.
    pub(super) fn of_file(bytes: u64, strands: impl Iterator<Item = Window>) -> Self {
        Self {
            files: 1,
            bytes: bytes.cast_signed(),
            load: strands.map(|window| one_in(window.get())).sum(),
            ..Self::default()
        }
    }

    /// The usage of a file that is on air, apart from `used`.
    pub(super) fn of_stored_file(file: &File) -> Self {
        let windows = file.strands.iter().map(|strand| strand.window);
        Self::of_file(file.original().size, windows)
    }

    /// The usage of a page, whether live, handing over or retired. A file is charged to its first
    /// strand.
    pub(super) fn of_page(page: &Page) -> Self {
        if !page.holds_leaf() {
            return Self::default();
        }
        let usage = match &page.life.file {
            Some(file) if file.first_page == page.id => Self::of_stored_file(file),
            None if page.is_live() => Self::of_live_page(page.window, page.content.size().into()),
            _ => Self::default(),
        };
        Self {
            used: one_in(page.leaf.period.get()),
            ..usage
        }
    }

    /// Converts `load` or `used` to a number of channels.
    pub fn channels(share: i128) -> f64 {
        share as f64 / FixedShare::ONE.0 as f64
    }

    /// This usage plus `factor` times the other.
    pub(super) fn plus_times(self, other: Self, factor: i64) -> Self {
        Self {
            pages: self.pages + other.pages * factor,
            files: self.files + other.files * factor,
            bytes: self.bytes + other.bytes * factor,
            load: self.load + other.load * i128::from(factor),
            used: self.used + other.used * i128::from(factor),
        }
    }
}

fn one_in(slots: u32) -> i128 {
    FixedShare::one_in(slots).0.cast_signed()
}

impl Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.plus_times(other, 1)
    }
}

impl Sub for Usage {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.plus_times(other, -1)
    }
}

/// The providers and the usage of each, as part of the state. Cloning is O(1).
#[derive(Clone, Default)]
pub struct ProviderUsage {
    pub providers: Arc<Providers>,
    /// The usage of each provider, by its number.
    totals: Vector<Usage>,
    /// The bytes that uploads under way hold, on any server, by the id of the upload.
    pub(super) reservations: OrdMap<u64, Reservation>,
}

impl ProviderUsage {
    /// Changes to other providers, and counts their usage of `pages` afresh.
    pub(super) fn recount<'a>(
        &mut self,
        providers: Arc<Providers>,
        pages: impl Iterator<Item = &'a Page>,
    ) {
        self.totals = providers.all().iter().map(|_| Usage::default()).collect();
        self.providers = providers;
        pages.for_each(|page| self.add(page));
    }

    /// The usage of the provider with this number, without its uploads under way.
    pub fn total(&self, provider: usize) -> Usage {
        self.totals[provider]
    }

    pub(super) fn add(&mut self, page: &Page) {
        for number in self.providers.covering(page.name.as_str()) {
            self.totals[number] = self.totals[number] + Usage::of_page(page);
        }
    }

    pub(super) fn remove(&mut self, page: &Page) {
        for number in self.providers.covering(page.name.as_str()) {
            self.totals[number] = self.totals[number] - Usage::of_page(page);
        }
    }

    /// The bytes that are reserved for each path that has an upload under way.
    pub(super) fn reserved_by_path(&self) -> BTreeMap<&FilePath, u64> {
        let mut by_path = BTreeMap::new();
        for reservation in self.reservations.values() {
            *by_path.entry(&reservation.path).or_default() += reservation.bytes;
        }
        by_path
    }

    /// Whether the name or path counts against some provider's limit on bytes.
    pub(super) fn has_byte_limit(&self, name: &str) -> bool {
        let mut covering = self.providers.covering(name);
        covering.any(|number| self.providers.all()[number].max_bytes.is_some())
    }
}
