//! Settings files. Each setting is the flag of its name, and is read by the same code.

use std::ffi::OsString;
use std::path::Path;

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, Args, FromArgMatches};
use toml::de::{DeTable, DeValue};

use crate::failure::{Exit, Failure, Outcome, cause_of};
use crate::parse;

/// A TOML file that someone saved. Relative paths in it start at its folder.
pub struct SettingsFile<'a> {
    path: &'a Path,
    text: String,
    /// Where to look the settings up. It completes "see …".
    reference: &'static str,
}

/// The flags that a node's settings file stands for.
pub fn read<Flags: Args + FromArgMatches>(path: &Path) -> Outcome<Flags> {
    let file = SettingsFile::read(path, "the flags of `surety serve --help`")?;
    let table = file.table()?;
    if table.is_empty() {
        return Err(file.wrong("it has no settings; it can set each flag of `surety serve --help`"));
    }
    file.flags(&table)
}

impl<'a> SettingsFile<'a> {
    pub fn read(path: &'a Path, reference: &'static str) -> Outcome<Self> {
        // Web pages and word processors put these in.
        Ok(Self { path, text: parse::text_file(path)?.replace('\u{a0}', " "), reference })
    }

    pub fn wrong(&self, why: impl std::fmt::Display) -> Failure {
        Failure::new(Exit::Usage, format!("{}: {why}", self.path.display()))
    }

    /// The number of the line that the byte `at` is in.
    pub fn line(&self, at: usize) -> usize {
        self.text.get(..at).unwrap_or_default().matches('\n').count() + 1
    }

    pub fn table(&self) -> Outcome<DeTable<'_>> {
        let table = DeTable::parse(&self.text).map_err(|error| {
            let line = self.line(error.span().unwrap_or_default().start);
            self.wrong(format!(
                "line {line} is not TOML: {}; write settings as name = \"value\"",
                error.message()
            ))
        })?;
        Ok(table.into_inner())
    }

    pub fn flags<Flags: Args + FromArgMatches>(&self, table: &DeTable<'_>) -> Outcome<Flags> {
        let command = Flags::augment_args(clap::Command::new("settings").no_binary_name(true));
        let mut all = Vec::new();
        let parse = |all: &[OsString]| {
            command.clone().try_get_matches_from(all).and_then(|matches| Flags::from_arg_matches(&matches))
        };
        for (name, value) in table {
            let long = name.get_ref().replace('_', "-").to_lowercase();
            let is_named = |flag: &&Arg| {
                flag.get_long()
                    .into_iter()
                    .chain(flag.get_all_aliases().unwrap_or_default())
                    .any(|known| known == long)
            };
            let wrong = |why: &str| {
                self.wrong(format!("line {}: {}: {why}", self.line(name.span().start), name.get_ref()))
            };
            let Some(flag) = command.get_arguments().find(is_named) else {
                let known = command.get_arguments().filter_map(Arg::get_long);
                let nearest = known.map(|known| (strsim::damerau_levenshtein(known, &long), known)).min();
                let guess = nearest
                    .filter(|(distance, _)| *distance <= 2)
                    .map(|(_, known)| format!("did you mean {known}? Otherwise "));
                return Err(wrong(&format!(
                    "there is no such setting; {}see {}",
                    guess.unwrap_or_default(),
                    self.reference
                )));
            };
            all.extend(arguments(flag, value.get_ref(), self.path).map_err(|why| wrong(&why))?);
            // Each setting is parsed as it is added, so that an error has its line.
            // One that needs another may find it further on.
            if let Some(error) =
                parse(&all).err().filter(|error| error.kind() != ErrorKind::MissingRequiredArgument)
            {
                return Err(wrong(&cause_of(&error)));
            }
        }
        let first_line = self.line(table.keys().map(|name| name.span().start).min().unwrap_or(0));
        parse(&all).map_err(|error| {
            self.wrong(format!("the settings from line {first_line} on: {}", cause_of(&error)))
        })
    }
}

fn arguments(flag: &Arg, value: &DeValue<'_>, file: &Path) -> Result<Vec<OsString>, String> {
    let long = flag.get_long().unwrap_or_default();
    let is_path = flag
        .get_value_names()
        .is_some_and(|names| ["DIR", "FILE", "FILE.prom", "PATH"].contains(&names[0].as_str()));
    let mut argument = OsString::from(format!("--{long}="));
    match (value, flag.get_action().takes_values()) {
        (DeValue::Boolean(is_set), false) => {
            return Ok(Vec::from_iter(is_set.then(|| format!("--{long}").into())));
        }
        (_, false) => return Err("write true or false".into()),
        (DeValue::Array(values), _) if values.len() > 1 && matches!(flag.get_action(), ArgAction::Set) => {
            return Err("it takes one value, and no list; write it as one text in quotes".into());
        }
        (DeValue::Array(values), _) => {
            let each = values.iter().map(|value| arguments(flag, value.get_ref(), file));
            return each.collect::<Result<Vec<_>, _>>().map(|all| all.concat());
        }
        (DeValue::String(text), _) if is_path && !text.trim().is_empty() => {
            argument.push(file.with_file_name("").join(text.trim()))
        }
        // A space in a pattern may be meant.
        (DeValue::String(text), _) if long == "exclude" => argument.push(&**text),
        (DeValue::String(text), _) => argument.push(text.trim()),
        (DeValue::Integer(number), _) => argument.push(number.to_string()),
        _ => {
            let choices = Vec::from_iter(
                flag.get_possible_values().iter().map(|choice| format!("\"{}\"", choice.get_name())),
            );
            let wanted =
                if choices.is_empty() { "its value as text in quotes".into() } else { choices.join(" or ") };
            return Err(format!("write {wanted}"));
        }
    }
    Ok(vec![argument])
}
