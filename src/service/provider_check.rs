//! Checks a provider's request against its prefix, its permissions and the limits.

use std::collections::BTreeMap;
use std::fmt;

use super::rejection::Rejection;
use super::state::State;
use super::usage::Usage;
use crate::file::FilePath;
use crate::page::{NewPage, Page};
use crate::providers::{Permission, Provider};
use crate::schedule::Rules;
use crate::schedule::load::FixedShare;
use crate::store::Caller;
use crate::text::quoted;

/// A change in load up to this size counts as none. Each 1/window is rounded down by under one unit
/// of `FixedShare`, so replacing many windows by others of the same total can seem to add a few
/// units. The margin is 2^-72 channels, and any change of one window is over 2^-64.
const ROUNDING_MARGIN: i128 = 1 << 24;

/// Refuses a provider that lacks the permission, or whose prefix `name` does not start with. Any
/// other caller passes.
pub fn authorize(caller: &Caller, permission: Permission, name: &str) -> Result<(), Rejection> {
    let refusal = caller
        .provider
        .as_ref()
        .and_then(|it| refusal(it, permission, name));
    refusal.map_or(Ok(()), |detail| {
        Err(Rejection::NotAllowed {
            index: None,
            detail,
        })
    })
}

/// Refuses a provider that may not ask for all these pages, with their contents and rules. Without
/// the permission for rules, it must leave those of an existing page as they are.
pub fn authorize_list(state: &State, caller: &Caller, pages: &[NewPage]) -> Result<(), Rejection> {
    let Some(provider) = &caller.provider else {
        return Ok(());
    };
    for (index, page) in pages.iter().enumerate() {
        let name = page.name.as_str();
        let old_rules = state.page_named(name).map_or(Rules::NONE, Page::rules);
        let needed = [
            Some(Permission::Pages),
            page.content.is_some().then_some(Permission::Content),
            (page.rules != old_rules).then_some(Permission::Rules),
        ];
        let mut needed = needed.into_iter().flatten();
        if let Some(detail) = needed.find_map(|it| refusal(provider, it, name)) {
            return Err(Rejection::NotAllowed {
                index: Some(index),
                detail,
            });
        }
    }
    Ok(())
}

/// Narrows the prefix that a list covers to the names that the caller may change. Refuses a prefix
/// under which a provider has no names.
pub fn narrow_prefix(caller: &Caller, prefix: String) -> Result<String, Rejection> {
    let prefix = match &caller.provider {
        Some(provider) if provider.prefix.starts_with(&prefix) => provider.prefix.clone(),
        _ => prefix,
    };
    authorize(caller, Permission::Pages, &prefix).map(|()| prefix)
}

/// The reason why a provider may not make this kind of change to `name`, if there is one.
fn refusal(provider: &Provider, permission: Permission, name: &str) -> Option<String> {
    if !name.starts_with(&provider.prefix) {
        return Some(format!(
            "{} is outside the prefix of provider {}; this token changes only what starts with {:?}",
            quoted(name),
            provider.name,
            provider.prefix
        ));
    }
    let change = match permission {
        Permission::Content => "set contents",
        Permission::Pages => "register, change or retire pages",
        Permission::Files => "put or remove files",
        Permission::Rules => "add, change or drop a page's min_period or on_channel",
    };
    (!provider.allow.contains(&permission)).then(|| {
        format!(
            "provider {} may not {change}; ask the operator to add {:?} to its allow list",
            provider.name,
            permission.name()
        )
    })
}

/// Adds up what a request would change in the usage of each provider, and checks the sums against
/// the limits. Only a provider's requests are checked, but those against every provider whose
/// prefix they touch, since prefixes may nest.
pub struct LimitCheck<'a> {
    state: &'a State,
    /// The change in usage so far, by the provider's number.
    changes: BTreeMap<usize, Usage>,
}

impl<'a> LimitCheck<'a> {
    /// Starts the check of a request. `None` if the caller is no provider, and so has no limits.
    pub fn new(state: &'a State, caller: &Caller) -> Option<Self> {
        caller.provider.as_ref().map(|_| Self {
            state,
            changes: BTreeMap::new(),
        })
    }

    /// Counts a page or file that would go from one usage to another.
    pub fn change(&mut self, name: &str, before: Usage, after: Usage) {
        for number in self.state.usage.providers.covering(name) {
            let change = self.changes.entry(number).or_default();
            *change = *change + after - before;
        }
    }

    /// Counts a page that would be new.
    pub fn add_page(&mut self, page: &NewPage) {
        let bytes = page.content.as_ref().map_or(0, |it| it.bytes.len());
        let usage = Usage::of_live_page(page.window, bytes);
        self.change(page.name.as_str(), Usage::default(), usage);
    }

    /// Counts a path whose file would have the usage `after`, and whose uploads under way would
    /// reserve `more_reserved` bytes more than now.
    ///
    /// A path is charged the size of its file or of its uploads, whichever is greater, so that a
    /// file which fills its provider's limit can still be replaced.
    pub fn change_file(&mut self, path: &FilePath, after: Usage, more_reserved: i64) {
        let reserved = self.state.usage.reserved_by_path().get(path).copied();
        let reserved = reserved.unwrap_or(0).cast_signed();
        let charged = |usage: Usage, reserved: i64| Usage {
            bytes: usage.bytes.max(reserved),
            ..usage
        };
        self.change(
            path.as_str(),
            charged(self.state.usage_of_path(path), reserved),
            charged(after, reserved + more_reserved),
        );
    }

    /// Refuses the changes so far if they raise some usage, and leave it over its limit. A provider
    /// that is over a lowered limit can thus make any change that takes no more.
    pub fn check(&self) -> Result<(), Rejection> {
        let measures = [Measure::Pages, Measure::Load, Measure::Bytes];
        // The refusal names the nested provider with the least room, so that its advice holds.
        let tightest = |measure| {
            let excesses = self
                .changes
                .keys()
                .filter_map(|it| self.excess(*it, measure));
            excesses.min_by_key(|excess| excess.limit - excess.used)
        };
        match measures.into_iter().find_map(tightest) {
            Some(excess) => Err(Rejection::OverLimit(excess.to_string())),
            None => Ok(()),
        }
    }

    /// How the changes exceed one limit of the provider with this number. `None` if they do not.
    fn excess(&self, number: usize, measure: Measure) -> Option<Excess<'_>> {
        let provider = &self.state.usage.providers.all()[number];
        let (total, change) = (self.state.usage.total(number), self.changes[&number]);
        let (limit, used, more, margin) = match measure {
            Measure::Pages => {
                let (used, more) = (total.pages + total.files, change.pages + change.files);
                (provider.max_pages?.into(), used.into(), more.into(), 0)
            }
            Measure::Load => {
                // The nearest float to 0.3 is below it, and three windows of 10 must fit in 0.3.
                let limit = provider.max_load?.next_up() * FixedShare::ONE.0 as f64;
                (limit as i128, total.load, change.load, ROUNDING_MARGIN)
            }
            Measure::Bytes => {
                let limit = provider.max_bytes?.into();
                let used = total.bytes + self.state.uploading_bytes(provider);
                (limit, used.into(), change.bytes.into(), 0)
            }
        };
        (more > margin && used + more > limit).then_some(Excess {
            provider,
            measure,
            limit,
            used,
            more,
        })
    }
}

/// One of the things that a provider's limits apply to.
#[derive(Clone, Copy)]
enum Measure {
    Pages,
    Load,
    Bytes,
}

/// A request for `more` than a limit has room for. A load is in the fixed point of `FixedShare`.
struct Excess<'a> {
    provider: &'a Provider,
    measure: Measure,
    limit: i128,
    used: i128,
    more: i128,
}

impl fmt::Display for Excess<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let left = (self.limit - self.used).max(0);
        let key = match self.measure {
            Measure::Pages => "max_pages",
            Measure::Load => "max_load",
            Measure::Bytes => "max_bytes",
        };
        let [limit, used, more, rest] =
            [self.limit, self.used, self.more, left].map(|amount| match self.measure {
                // Six significant digits, with no trailing zeros.
                Measure::Load => {
                    let rounded = format!("{:.5e}", Usage::channels(amount)).parse::<f64>();
                    rounded.unwrap_or_default().to_string()
                }
                _ => amount.to_string(),
            });
        let shortest_window = u32::try_from(FixedShare::ONE.0.cast_signed() / (left + 1) + 1);
        let fits = match (self.measure, shortest_window) {
            (Measure::Load, Ok(window)) => format!(
                "only {rest} more would fit, which is one page with a window of {window} slots"
            ),
            (Measure::Pages | Measure::Bytes, _) if left > 0 => {
                format!("only {rest} more would fit")
            }
            _ => "nothing more would fit".into(),
        };
        write!(
            f,
            "provider {} has a {key} of {limit} and uses {used}. This needs {more} more, but {fits}; ask for less, retire or remove something, or ask the operator for a higher limit",
            self.provider.name
        )
    }
}
