//! The `LACECAST_*` environment variables that have no flag, and the warning about misspelt ones.

use clap::Command;

use super::terminal;

/// The name of the environment variable that holds the tokens that allow changes. It has no flag,
/// so clap does not know it.
pub const WRITE_TOKEN: &str = "LACECAST_WRITE_TOKEN";
/// The name of the environment variable that holds the tokens that allow reading. It has no flag,
/// so clap does not know it.
pub const READ_TOKEN: &str = "LACECAST_READ_TOKEN";

/// The name of the environment variable in which `receive --exec` gives its command the file's
/// absolute path on disk.
pub const HOOK_FILE: &str = "LACECAST_FILE";
/// The name of the environment variable in which `receive --exec` gives its command the file's path
/// on air.
pub const HOOK_PATH: &str = "LACECAST_PATH";
/// The name of the environment variable in which `receive --exec` tells its command what happened
/// to the file: `received` or `removed`.
pub const HOOK_EVENT: &str = "LACECAST_EVENT";

/// Warns of each `LACECAST_*` variable that is set and that no subcommand reads, and suggests the
/// nearest known name. Another subcommand's variable gets no warning, since several often share one
/// environment.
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
