//! The TOML file of settings that `--config` names. Each setting is turned into a command-line
//! argument, so clap checks both by the same rules.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Args, Command};
use toml::{Table, Value};

use super::input::{self, bad_file};
use crate::text::line_at;

/// The `--config` flag of `publish`, `transmit` and `receive`. Unlike that of `serve`, it ignores
/// LACECAST_CONFIG, which names only the server's file, so that all commands can share one
/// environment.
#[derive(Args)]
pub struct ConfigFlag {
    /// A TOML file of settings, whose keys are these flags with _ for -. A flag beats the file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

/// Parses the arguments, after adding one for each setting in the `--config` file that no flag or
/// environment variable overrides. A mistake in the file is returned as an error; for a mistake in
/// the arguments themselves, clap exits.
pub fn parse(program: Command, mut arguments: Vec<OsString>) -> Result<ArgMatches> {
    let alone = program.clone().try_get_matches_from(&arguments);
    let matches = match &alone {
        Ok(matches) => matches.clone(),
        // The settings file may supply the missing argument.
        Err(error) if error.kind() == ErrorKind::MissingRequiredArgument => program
            .clone()
            .ignore_errors(true)
            .get_matches_from(&arguments),
        Err(error) => error.exit(),
    };
    let named = matches.subcommand().and_then(|(name, given)| {
        let path = given.try_get_one::<PathBuf>("config").ok()??;
        Some((program.find_subcommand(name)?, given, path))
    });
    let Some((command, given, path)) = named else {
        return Ok(alone.unwrap_or_else(|error| error.exit()));
    };
    let mut flags = Vec::new();
    for (key, value) in &read_table(path)? {
        let setting = setting_named(command, key).map_err(|why| bad_file(path, why))?;
        if settings(command)
            .any(|other| is_given(given, other) && is_same_or_conflicting(command, setting, other))
        {
            continue;
        }
        for value in value
            .as_array()
            .map_or(std::slice::from_ref(value), Vec::as_slice)
        {
            let word = argument_for(setting, value)
                .map_err(|why| bad_file(path, format!("{key} {why}")))?;
            let list = if setting.is_positional() {
                &mut arguments
            } else {
                &mut flags
            };
            list.extend(word.map(OsString::from));
        }
    }
    // Insert the flags right after the subcommand's name, so that they come before any `--`.
    arguments.splice(2..2, flags);
    program.try_get_matches_from(arguments).map_err(|error| {
        let text = error.to_string();
        let cause = text
            .split("\n\n")
            .next()
            .unwrap_or_default()
            .trim_start_matches("error: ");
        bad_file(
            path,
            cause.lines().map(str::trim).collect::<Vec<_>>().join(" "),
        )
    })
}

/// Reads a TOML file. A syntax error gives the line's number, but not its text.
fn read_table(path: &Path) -> Result<Table> {
    let text = input::read_text(path)?;
    // toml's own message quotes the line, which may hold a password.
    text.parse().map_err(|error: toml::de::Error| {
        let line = line_at(&text, error.span().unwrap_or_default().start);
        bad_file(path, format!("line {line}: {}", error.message()))
    })
}

/// Returns the subcommand's arguments that a settings file may set: all but `--config`.
fn settings(command: &Command) -> impl Iterator<Item = &Arg> {
    command
        .get_arguments()
        .filter(|setting| setting.get_id() != "config")
}

/// Finds the subcommand's argument for a key of the settings file. The error lists the valid keys,
/// or says where tokens belong.
fn setting_named<'a>(command: &'a Command, key: &str) -> Result<&'a Arg, String> {
    if let Some(setting) = settings(command).find(|setting| setting.get_id() == key) {
        return Ok(setting);
    }
    let known: Vec<_> = settings(command)
        .map(|setting| setting.get_id().as_str())
        .collect();
    let cure = match known
        .iter()
        .find(|name| format!("{key}_file").ends_with(*name))
    {
        Some(file) if key.ends_with("_token") => {
            format!("tokens come from LACECAST_{} or {file}", key.to_uppercase())
        }
        _ => format!("the settings are {}", known.join(", ")),
    };
    Err(format!("unknown setting {key:?}; {cure}"))
}

/// Converts a value from the settings file into a command-line argument, such as `--lead=1s`.
/// Returns `None` for a switch that is set to false. The error is a phrase to put after the key's
/// name.
fn argument_for(setting: &Arg, value: &Value) -> Result<Option<String>, &'static str> {
    let is_switch = matches!(setting.get_action(), ArgAction::SetTrue);
    let may_stand_alone = is_switch
        || setting
            .get_num_args()
            .is_some_and(|count| count.min_values() == 0);
    let text = match value {
        Value::Boolean(is_on) if may_stand_alone => {
            return Ok(setting
                .get_long()
                .filter(|_| *is_on)
                .map(|flag| format!("--{flag}")));
        }
        _ if is_switch => return Err("must be true or false"),
        Value::String(text) => text.clone(),
        Value::Integer(number) => number.to_string(),
        _ => return Err("must be a string or a whole number"),
    };
    Ok(Some(match setting.get_long() {
        Some(flag) => format!("--{flag}={text}"),
        None if text.starts_with('-') => format!("./{text}"),
        None => text,
    }))
}

/// Whether the user set this argument by a flag or an environment variable, as opposed to leaving
/// its default.
fn is_given(matches: &ArgMatches, setting: &Arg) -> bool {
    matches!(
        matches.value_source(setting.get_id().as_str()),
        Some(ValueSource::CommandLine | ValueSource::EnvVariable)
    )
}

/// Whether two arguments are the same or exclude each other. Two that exclude each other, as `rate`
/// and `slot_duration` do, are two ways to set one thing, so a flag for either overrides the file's
/// value for the other.
fn is_same_or_conflicting(command: &Command, a: &Arg, b: &Arg) -> bool {
    a == b
        || command.get_arg_conflicts_with(a).contains(&b)
        || command.get_arg_conflicts_with(b).contains(&a)
}
