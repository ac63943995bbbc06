//! The gateway's access keys: those of its file, and the one in the environment.

use std::path::Path;

use surety_s3::{AccessKey, Right};
use toml::de::DeValue;

use crate::config::SettingsFile;
use crate::failure::{Exit, Failure, Outcome};

const VARIABLES: [&str; 2] = ["SURETY_S3_ACCESS_KEY", "SURETY_S3_SECRET_KEY"];
const EXAMPLE: &str =
    "start one with its access key, such as [restic], and then set secret, buckets and rights";

/// One table of the file.
#[derive(clap::Args)]
struct Entry {
    #[arg(long)]
    secret: Option<String>,
    #[arg(long, value_delimiter = ',')]
    buckets: Vec<String>,
    #[arg(long, value_delimiter = ',', value_parser = right)]
    rights: Vec<Right>,
}

fn right(text: &str) -> Result<Right, String> {
    let found = Right::ALL.into_iter().find(|right| right.name().eq_ignore_ascii_case(text.trim()));
    found.ok_or_else(|| "the rights are read, write, delete and unlock".to_owned())
}

fn can_be_sent(id: &str) -> bool {
    !id.is_empty() && id.chars().all(|c| c.is_ascii_graphic() && !"/,=".contains(c))
}

fn key_of(id: &str, Entry { secret, buckets, rights }: Entry) -> Result<AccessKey, &'static str> {
    let buckets = Vec::from_iter(buckets.iter().map(|bucket| bucket.trim().to_owned()));
    let is_bucket = |name: &String| name == "*" || !(name.is_empty() || name.contains(['*', '/']));
    let Some(secret) = secret.filter(|secret| !secret.is_empty()) else {
        return Err("it has no secret; choose one, as with `openssl rand -hex 20`");
    };
    match () {
        () if !can_be_sent(id) => Err("no client could send that access key; use letters and digits"),
        () if buckets.is_empty() || !buckets.iter().all(is_bucket) => {
            Err("list the whole names of its buckets, or write buckets = [\"*\"] for all")
        }
        () if rights.is_empty() => Err("list its rights, as in rights = [\"read\", \"write\"]"),
        () => {
            let buckets = (!buckets.iter().any(|name| name == "*")).then(|| buckets.into_iter().collect());
            Ok(AccessKey { id: id.to_owned(), secret, buckets, rights })
        }
    }
}

/// A file with no keys is allowed, so that the last one can be taken out.
fn in_file(path: &Path) -> Outcome<Vec<AccessKey>> {
    let file = SettingsFile::read(path, "the access keys in docs/s3.md")?;
    let mut keys = Vec::new();
    for (id, value) in &file.table()? {
        let wrong =
            |why: &str| file.wrong(format!("line {}: {}: {why}", file.line(id.span().start), id.get_ref()));
        let DeValue::Table(table) = value.get_ref() else {
            return Err(wrong(&format!("settings belong to a key; {EXAMPLE}")));
        };
        keys.push(key_of(id.get_ref(), file.flags(table)?).map_err(wrong)?);
    }
    Ok(keys)
}

/// The key in the environment has all rights in all buckets. With a `file`, it may be left out.
pub(super) fn read(file: Option<&Path>) -> Outcome<Vec<AccessKey>> {
    let usage = |why: String| Err(Failure::new(Exit::Usage, why));
    let mut keys = file.map(in_file).transpose()?.unwrap_or_default();
    let given = VARIABLES
        .map(|name| std::env::var(name).ok().map(|key| key.trim().to_owned()).filter(|key| !key.is_empty()));
    match given {
        [None, None] if file.is_some() => {}
        [Some(id), _] if !can_be_sent(&id) => {
            return usage(format!("no client could send that {}; use letters and digits", VARIABLES[0]));
        }
        [Some(id), _] if keys.iter().any(|key| key.id == id) => {
            return usage(format!("{} is in --keys too; take it out of one", VARIABLES[0]));
        }
        [Some(id), Some(secret)] => {
            keys.push(AccessKey { id, secret, buckets: None, rights: Right::ALL.into() })
        }
        [id, _] => {
            let step = "choose one, as with `openssl rand -hex 20`, and give it to the S3 clients too";
            return usage(format!("{} is not set; {step}", VARIABLES[usize::from(id.is_some())]));
        }
    }
    Ok(keys)
}
