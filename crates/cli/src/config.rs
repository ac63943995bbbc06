//! A node's settings file. Each setting has the name of its flag.

use std::path::Path;

use surety_node::Settings;
use toml::Value;

use crate::failure::{Exit, Failure, Outcome};
use crate::parse;

const NAMES: &str =
    "data, init, listen, http, advertise, shards, scrub-interval, scrub-rate and upload-lease";

/// Changes `settings` as the file at `path` says.
pub fn apply(path: &Path, settings: &mut Settings) -> Outcome<()> {
    let wrong = |why: String| Failure::new(Exit::Usage, format!("{}: {why}", path.display()));
    let text = parse::text_file(path)?;
    let table = text.parse::<toml::Table>().map_err(|error| {
        let before = text.get(..error.span().unwrap_or_default().start).unwrap_or_default();
        let line = before.matches('\n').count() + 1;
        wrong(format!("line {line} is not TOML: {}; write settings as name = \"value\"", error.message()))
    })?;
    if table.is_empty() {
        return Err(wrong(format!("it has no settings; it can set {NAMES}")));
    }
    let folder = path.parent().unwrap_or(Path::new(""));
    table.iter().try_for_each(|(name, value)| {
        set(settings, name, value, folder).map_err(|why| wrong(format!("{name}: {why}")))
    })
}

fn set(settings: &mut Settings, name: &str, value: &Value, folder: &Path) -> Result<(), String> {
    let text = |value: &Value| match value {
        Value::String(text) if !text.is_empty() => Ok(text.clone()),
        Value::Integer(number) => Ok(number.to_string()),
        _ => Err("write its value as text in quotes".to_owned()),
    };
    match name.replace('_', "-").as_str() {
        "data" => settings.data = folder.join(text(value)?),
        "init" => settings.init = value.as_bool().ok_or("write true or false")?,
        "listen" => settings.listen = parse::address(&text(value)?)?,
        "http" => settings.http = parse::address(&text(value)?)?,
        "advertise" => {
            let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            settings.advertise =
                values.iter().map(|value| parse::address(&text(value)?)).collect::<Result<_, _>>()?;
        }
        "shards" => settings.shards = text(value)?.parse().map_err(|_| "write a number from 1 to 256")?,
        "scrub-interval" => settings.scrub_interval = parse::duration(&text(value)?)?,
        "scrub-rate" => settings.scrub_bytes_per_second = parse::size(&text(value)?)?,
        "upload-lease" => settings.upload_lease = parse::duration(&text(value)?)?,
        _ => return Err(format!("there is no such setting; there are {NAMES}")),
    }
    Ok(())
}
