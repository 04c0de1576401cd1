//! `LACECAST_*` variables that no command reads.

use clap::Command;

use super::terminal;

/// These have no flag, so clap does not know them.
pub const WRITE_TOKEN: &str = "LACECAST_WRITE_TOKEN";
pub const READ_TOKEN: &str = "LACECAST_READ_TOKEN";

/// `receive --exec` sets these for its command.
pub const HOOK_FILE: &str = "LACECAST_FILE";
pub const HOOK_PATH: &str = "LACECAST_PATH";
pub const HOOK_EVENT: &str = "LACECAST_EVENT";

/// A variable of another subcommand is no mistake: one environment often serves several.
pub fn warn_of_unknown_variables(program: &Command) {
    let mut known = vec![WRITE_TOKEN, READ_TOKEN, HOOK_FILE, HOOK_PATH, HOOK_EVENT];
    for argument in program.get_subcommands().flat_map(Command::get_arguments) {
        known.extend(argument.get_env().and_then(|name| name.to_str()));
    }
    for (name, _) in std::env::vars_os() {
        let name = name.to_string_lossy();
        let upper = name.to_uppercase();
        if !upper.starts_with("LACECAST_") || known.contains(&&*name) {
            continue;
        }
        let distance = |other: &str| strsim::damerau_levenshtein(&upper, other);
        let hint = match known.iter().min_by_key(|other| distance(other)) {
            Some(nearest) if distance(nearest) <= 3 => format!("did you mean {nearest}?"),
            _ => "each command's --help lists its variables".into(),
        };
        terminal::warn(format!("{name} is set, and has no effect; {hint}"));
    }
}
