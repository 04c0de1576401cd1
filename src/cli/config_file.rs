//! The TOML file of `serve`. Its keys are the flags, so both are read by the same rules.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};
use toml::{Table, Value};

use super::input::{self, BadInput};

/// Parses the arguments again, with a flag for each setting that only the file gives.
pub fn apply(command: Command, matches: ArgMatches) -> Result<ArgMatches> {
    let (Some(serve), Some(given)) = (
        command.find_subcommand("serve"),
        matches.subcommand_matches("serve"),
    ) else {
        return Ok(matches);
    };
    let Some(path) = given.get_one::<PathBuf>("config") else {
        return Ok(matches);
    };
    let bad = |cause: String| BadInput(format!("{}: {cause}", path.display()));
    let text = input::read_text(path)?;
    // toml's own message quotes the line, which may hold a password.
    let table: Table = text.parse().map_err(|error: toml::de::Error| {
        let line = 1 + text
            .bytes()
            .take(error.span().unwrap_or_default().start)
            .filter(|byte| *byte == b'\n')
            .count();
        bad(format!("line {line}: {}", error.message()))
    })?;

    let settings = || {
        serve
            .get_arguments()
            .filter(|setting| setting.get_id() != "config")
    };
    let mut arguments: Vec<OsString> = std::env::args_os().collect();
    for (key, value) in &table {
        let Some((setting, flag)) = settings()
            .find(|setting| setting.get_id() == key)
            .and_then(|setting| Some((setting, setting.get_long()?)))
        else {
            if key.ends_with("_token") {
                return Err(bad(format!(
                    "unknown setting {key:?}; tokens come from LACECAST_{} or {key}_file",
                    key.to_uppercase()
                ))
                .into());
            }
            let known: Vec<_> = settings()
                .map(|setting| setting.get_id().as_str())
                .collect();
            return Err(bad(format!(
                "unknown setting {key:?}; the settings are {}",
                known.join(", ")
            ))
            .into());
        };
        if settings().any(|other| is_given(given, other) && sets_the_same(serve, setting, other)) {
            continue;
        }
        for value in value
            .as_array()
            .map_or(std::slice::from_ref(value), Vec::as_slice)
        {
            match (setting.get_action(), value) {
                (ArgAction::SetTrue, Value::Boolean(true)) => {
                    arguments.push(format!("--{flag}").into())
                }
                (ArgAction::SetTrue, Value::Boolean(false)) => {}
                (ArgAction::SetTrue, _) => {
                    return Err(bad(format!("{key} must be true or false")).into());
                }
                (_, Value::String(text)) => arguments.push(format!("--{flag}={text}").into()),
                (_, Value::Integer(number)) => arguments.push(format!("--{flag}={number}").into()),
                _ => return Err(bad(format!("{key} must be a string or a whole number")).into()),
            }
        }
    }
    let first_line = |error: clap::Error| {
        error
            .to_string()
            .lines()
            .next()
            .unwrap_or_default()
            .replacen("error: ", "", 1)
    };
    Ok(command
        .try_get_matches_from(arguments)
        .map_err(|error| bad(first_line(error)))?)
}

fn is_given(matches: &ArgMatches, setting: &Arg) -> bool {
    matches!(
        matches.value_source(setting.get_id().as_str()),
        Some(ValueSource::CommandLine | ValueSource::EnvVariable)
    )
}

/// Two settings that exclude each other, as `rate` and `slot_duration` do, are two ways to say one thing.
fn sets_the_same(command: &Command, a: &Arg, b: &Arg) -> bool {
    a == b
        || command.get_arg_conflicts_with(a).contains(&b)
        || command.get_arg_conflicts_with(b).contains(&a)
}
