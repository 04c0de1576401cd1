//! Which column, or key of an object, means what.

use crate::text::quoted;
use crate::units::Unit;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    Window(Unit),
    Period(Unit),
    Name,
    Count,
    Offset,
    Unit,
    Metadata,
}

pub fn plain(header: &str) -> String {
    let letters = header.chars().filter(|c| c.is_alphanumeric());
    letters.flat_map(char::to_lowercase).collect()
}

/// Case, spacing and punctuation do not count: `Window (s)`, `period_ms` and `periodMs` all have a unit.
fn role(header: &str) -> Option<Role> {
    let plain = plain(header);
    let unit = |rest: &str| {
        if rest.is_empty() {
            Some(Unit::Slots)
        } else {
            Unit::parse(rest.strip_prefix("in").unwrap_or(rest))
        }
    };
    match plain.as_str() {
        "name" | "pagename" => Some(Role::Name),
        "count" => Some(Role::Count),
        "offset" => Some(Role::Offset),
        "unit" | "units" => Some(Role::Unit),
        "metadata" => Some(Role::Metadata),
        // A plural, unless the s stands apart as the unit of seconds.
        "windows" if header.to_lowercase().contains("windows") => Some(Role::Window(Unit::Slots)),
        "periods" if header.to_lowercase().contains("periods") => Some(Role::Period(Unit::Slots)),
        _ => match (plain.strip_prefix("window"), plain.strip_prefix("period")) {
            (Some(rest), _) => unit(rest).map(Role::Window),
            (_, Some(rest)) => unit(rest).map(Role::Period),
            _ => None,
        },
    }
}

/// Positions among the headers.
#[derive(Clone, Debug)]
pub struct Columns {
    pub window: usize,
    pub unit: Unit,
    pub name: Option<usize>,
    pub count: Option<usize>,
    pub metadata: Option<usize>,
    /// A column of units, which might be meant for the windows.
    pub units: Option<usize>,
    /// The table lists placed pages, as ours do: its period is a result and not a second window.
    pub is_assignment: bool,
}

impl Columns {
    /// `None` if no header names a window.
    pub fn find(headers: &[&str]) -> Result<Option<Self>, String> {
        let roles: Vec<_> = headers.iter().map(|header| role(header)).collect();
        let is_assignment =
            roles.contains(&Some(Role::Offset)) && roles.contains(&Some(Role::Window(Unit::Slots)));
        let only = |what: &str, wanted: &dyn Fn(Role) -> bool| {
            let mut found = (0..roles.len()).filter(|at| roles[*at].is_some_and(wanted));
            match (found.next(), found.next()) {
                (Some(a), Some(b)) => Err(format!(
                    "both {} and {} give the {what}; remove or rename one",
                    quoted(headers[a]),
                    quoted(headers[b])
                )),
                (first, _) => Ok(first),
            }
        };
        let unit_of = |role| match role {
            Role::Window(unit) => Some(unit),
            Role::Period(unit) if !is_assignment => Some(unit),
            _ => None,
        };
        let window = only("window", &|role| unit_of(role).is_some())?;
        let Some((window, unit)) = window.and_then(|at| Some((at, unit_of(roles[at]?)?))) else {
            return Ok(None);
        };
        let name = only("name", &|role| role == Role::Name)?;
        let count = only("count", &|role| role == Role::Count)?;
        let metadata = only("metadata", &|role| role == Role::Metadata)?;
        let units = roles
            .iter()
            .position(|role| *role == Some(Role::Unit))
            .filter(|_| unit == Unit::Slots);
        Ok(Some(Self {
            window,
            unit,
            name,
            count,
            metadata,
            units,
            is_assignment,
        }))
    }
}
