//! A node's settings file. Each setting is the flag of its name, and is read by the same code.

use std::ffi::OsString;
use std::path::Path;

use clap::{Args, FromArgMatches};
use toml::Value;

use crate::failure::{Exit, Failure, Outcome};
use crate::parse;

/// The flags that the file at `path` stands for. Relative paths start at its folder.
pub fn read<Flags: Args + FromArgMatches>(path: &Path) -> Outcome<Flags> {
    let wrong = |why: String| Failure::new(Exit::Usage, format!("{}: {why}", path.display()));
    let text = parse::text_file(path)?;
    let table = text.parse::<toml::Table>().map_err(|error| {
        let before = text.get(..error.span().unwrap_or_default().start).unwrap_or_default();
        let line = before.matches('\n').count() + 1;
        wrong(format!("line {line} is not TOML: {}; write settings as name = \"value\"", error.message()))
    })?;
    if table.is_empty() {
        return Err(wrong("it has no settings; it can set each flag of `surety serve --help`".into()));
    }
    let command = Flags::augment_args(clap::Command::new("serve").no_binary_name(true));
    let mut arguments = Vec::<OsString>::new();
    for (name, value) in &table {
        let long = name.replace('_', "-");
        let unknown =
            || wrong(format!("{name}: there is no such setting; see the flags of `surety serve --help`"));
        let flag = command.get_arguments().find(|flag| flag.get_long() == Some(&long)).ok_or_else(unknown)?;
        let is_path =
            flag.get_value_names().is_some_and(|names| ["DIR", "FILE"].contains(&names[0].as_str()));
        for value in value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice) {
            let mut argument = OsString::from(format!("--{long}="));
            match (value, flag.get_action().takes_values()) {
                (Value::Boolean(true), false) => argument = format!("--{long}").into(),
                (Value::Boolean(false), false) => continue,
                (_, false) => return Err(wrong(format!("{name}: write true or false"))),
                (Value::String(text), _) if is_path && !text.is_empty() => {
                    argument.push(path.with_file_name("").join(text))
                }
                (Value::String(text), _) => argument.push(text),
                (Value::Integer(number), _) => argument.push(number.to_string()),
                _ => return Err(wrong(format!("{name}: write its value as text in quotes"))),
            }
            arguments.push(argument);
        }
    }
    let flags = command.try_get_matches_from(arguments).and_then(|matches| Flags::from_arg_matches(&matches));
    flags.map_err(|error| wrong(error.to_string().lines().next().unwrap_or_default().replace("error: ", "")))
}
