//! Checks a provider's request against its prefix, its permissions and the limits.

use std::collections::BTreeMap;

use super::rejection::Rejection;
use super::state::State;
use super::usage::Usage;
use crate::file::FilePath;
use crate::page::NewPage;
use crate::providers::{Permission, Provider};
use crate::schedule::Window;
use crate::schedule::load::Share;
use crate::store::Caller;
use crate::text::quoted;

/// The most by which rounding can raise a request's change in load: one last place for each page of
/// a list. It is 2^-72 channels, and a change of one window is over 2^-64.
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

/// Refuses a provider that may not ask for all these pages, with their contents and rules.
pub fn authorize_list(caller: &Caller, pages: &[NewPage]) -> Result<(), Rejection> {
    let Some(provider) = &caller.provider else {
        return Ok(());
    };
    for (index, page) in pages.iter().enumerate() {
        let needed = [
            Some(Permission::Pages),
            page.content.is_some().then_some(Permission::Content),
            (!page.rules.is_none()).then_some(Permission::Rules),
        ];
        let mut needed = needed.into_iter().flatten();
        if let Some(detail) = needed.find_map(|it| refusal(provider, it, page.name.as_str())) {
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
    (!provider.allow.contains(&permission)).then(|| {
        format!(
            "this change needs the permission {:?}, which provider {} lacks; ask the operator to add it to the provider's allow list",
            permission.name(),
            provider.name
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
        let usage = Usage::of_listed(page.window, bytes);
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
        for (&number, change) in &self.changes {
            let provider = &self.state.usage.providers.all()[number];
            let total = self.state.usage.total(number);
            if let Some(limit) = provider.max_pages {
                let (used, more) = (total.pages + total.files, change.pages + change.files);
                check_count(provider, "max_pages", limit, used, more)?;
            }
            if let Some(limit) = provider.max_load {
                check_load(provider, limit, total.load, change.load)?;
            }
            if let Some(limit) = provider.max_bytes {
                let used = total.bytes + self.state.uploading_bytes(provider);
                check_count(provider, "max_bytes", limit, used, change.bytes)?;
            }
        }
        Ok(())
    }
}

/// Refuses `more` pages or bytes if the limit with the name `key` has no room for them.
fn check_count(
    provider: &Provider,
    key: &str,
    limit: u64,
    used: i64,
    more: i64,
) -> Result<(), Rejection> {
    let left = limit.saturating_sub(used.cast_unsigned());
    if more <= 0 || more.cast_unsigned() <= left {
        return Ok(());
    }
    let fits = (left > 0).then(|| format!("only {left} more would fit"));
    Err(over_limit(
        provider,
        key,
        [limit.to_string(), used.to_string(), more.to_string()],
        fits,
    ))
}

/// Refuses `more` load if `max_load` has no room for it. Loads are in the fixed point of `Share`.
fn check_load(provider: &Provider, limit: f64, used: i128, more: i128) -> Result<(), Rejection> {
    let one = Share::ONE.0.cast_signed();
    // The nearest float to 0.3 is below it, and three windows of 10 must fit in that limit.
    let left = (limit.next_up() * one as f64) as i128 - used;
    // Terms are rounded down, so windows of the same total load can differ in the last places.
    if more <= left.max(ROUNDING_MARGIN) {
        return Ok(());
    }
    // Six significant digits, with no trailing zeros.
    let shown = |share| {
        let rounded = format!("{:.5e}", Usage::channels(share)).parse::<f64>();
        rounded.unwrap_or_default().to_string()
    };
    let shortest = u32::try_from(one / (left.max(0) + 1) + 1)
        .ok()
        .and_then(Window::new);
    let fits = shortest.map(|window| {
        format!(
            "only {} more would fit, which is one page with a window of {window} slots",
            shown(left)
        )
    });
    Err(over_limit(
        provider,
        "max_load",
        [limit.to_string(), shown(used), shown(more)],
        fits,
    ))
}

fn over_limit(
    provider: &Provider,
    key: &str,
    [limit, used, more]: [String; 3],
    fits: Option<String>,
) -> Rejection {
    Rejection::OverLimit(format!(
        "provider {} has a {key} of {limit} and uses {used}. This needs {more} more, but {}; ask for less, retire or remove something, or ask the operator for a higher limit",
        provider.name,
        fits.as_deref().unwrap_or("nothing more would fit")
    ))
}
