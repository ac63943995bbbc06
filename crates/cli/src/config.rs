//! A node's settings file. Each setting is the flag of its name, and is read by the same code.

use std::ffi::OsString;
use std::path::Path;

use clap::error::ErrorKind;
use clap::{Arg, Args, FromArgMatches};
use toml::de::{DeTable, DeValue};

use crate::failure::{Exit, Failure, Outcome, cause_of};
use crate::parse;

/// The flags that the file at `path` stands for. Relative paths start at its folder.
pub fn read<Flags: Args + FromArgMatches>(path: &Path) -> Outcome<Flags> {
    // Web pages and word processors put these in.
    let text = parse::text_file(path)?.replace('\u{a0}', " ");
    let wrong = |why: String| Failure::new(Exit::Usage, format!("{}: {why}", path.display()));
    let line = |at: usize| text.get(..at).unwrap_or_default().matches('\n').count() + 1;
    let table = DeTable::parse(&text).map_err(|error| {
        let line = line(error.span().unwrap_or_default().start);
        wrong(format!("line {line} is not TOML: {}; write settings as name = \"value\"", error.message()))
    })?;
    if table.get_ref().is_empty() {
        return Err(wrong("it has no settings; it can set each flag of `surety serve --help`".into()));
    }
    let command = Flags::augment_args(clap::Command::new("serve").no_binary_name(true));
    let mut all = Vec::new();
    let parse = |all: &[OsString]| {
        command.clone().try_get_matches_from(all).and_then(|matches| Flags::from_arg_matches(&matches))
    };
    for (name, value) in table.get_ref() {
        let long = name.get_ref().replace('_', "-").to_lowercase();
        let flag = command.get_arguments().find(|flag| flag.get_long() == Some(&long));
        let unknown = "there is no such setting; see the flags of `surety serve --help`";
        let wrong = |why: &str| wrong(format!("line {}: {}: {why}", line(name.span().start), name.get_ref()));
        all.extend(arguments(flag.ok_or_else(|| wrong(unknown))?, value.get_ref(), path).map_err(wrong)?);
        // Each setting is parsed as it is added, so that an error has its line.
        // One that needs another may find it further on.
        if let Some(error) =
            parse(&all).err().filter(|error| error.kind() != ErrorKind::MissingRequiredArgument)
        {
            return Err(wrong(&cause_of(&error)));
        }
    }
    parse(&all).map_err(|error| wrong(cause_of(&error)))
}

fn arguments(flag: &Arg, value: &DeValue<'_>, file: &Path) -> Result<Vec<OsString>, &'static str> {
    let long = flag.get_long().unwrap_or_default();
    let is_path = flag.get_value_names().is_some_and(|names| ["DIR", "FILE"].contains(&names[0].as_str()));
    let mut argument = OsString::from(format!("--{long}="));
    match (value, flag.get_action().takes_values()) {
        (DeValue::Boolean(is_set), false) => {
            return Ok(Vec::from_iter(is_set.then(|| format!("--{long}").into())));
        }
        (_, false) => return Err("write true or false"),
        (DeValue::Array(values), _) => {
            let each = values.iter().map(|value| arguments(flag, value.get_ref(), file));
            return each.collect::<Result<Vec<_>, _>>().map(|all| all.concat());
        }
        (DeValue::String(text), _) if is_path && !text.trim().is_empty() => {
            argument.push(file.with_file_name("").join(text.trim()))
        }
        (DeValue::String(text), _) => argument.push(text.trim()),
        (DeValue::Integer(number), _) => argument.push(number.to_string()),
        _ => return Err("write its value as text in quotes"),
    }
    Ok(vec![argument])
}
