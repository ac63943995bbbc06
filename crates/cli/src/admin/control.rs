//! `surety admin control`: the control plane's backup.
//!
//! ```text
//! surety-control-export <version>
//! <key> <value>          in base64, one row a line
//! end <BLAKE3 of the lines before, each with a line feed>
//! ```

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use data_encoding::BASE64;
use serde_json::json;
use surety_env::{Disk, RealDisk};
use surety_node::Settings;
use surety_protocol::admin::{AdminReply, AdminRequest};

use super::{Operator, unexpected};
use crate::console::{Console, count, tell};
use crate::etcd::EtcdFlags;
use crate::failure::{Exit, Failure, Outcome};

const HEADER: &str = "surety-control-export";
const VERSION: u32 = 1;
/// etcd itself holds 8 GiB at most, and a control plane is far smaller than this.
const EXPORT_BYTES_MAX: u64 = 2 << 30;

type Rows = Vec<(String, Vec<u8>)>;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write the cluster's nodes, tenants, keys and heads to a file, or print them
    Export {
        /// Where to write [default: standard output]
        file: Option<PathBuf>,
    },
    /// Put an export into an empty etcd, or into a stopped single node's folder
    Import(Box<Import>),
    /// Fill an empty etcd again from any node's data folder, with no export
    Rebuild(Box<Rebuild>),
}

#[derive(clap::Args)]
#[command(
    after_help = "Without --etcd and --etcd-prefix, it uses those of the folder's node. Certificates and a password must be given."
)]
pub struct Rebuild {
    /// The data folder of any node of the cluster; the node may be running
    #[arg(long, value_name = "DIR")]
    from: PathBuf,
    #[command(flatten)]
    etcd_flags: EtcdFlags,
}

impl Rebuild {
    pub(super) async fn run(self, console: &mut Console) -> Outcome {
        let mut settings = Settings::new(self.from);
        self.etcd_flags.apply(&mut settings.etcd)?;
        surety_node::rebuild(&settings, Arc::new(RealDisk)).await?;
        tell(
            "The nodes now hand back their tenants, keys and heads. `surety admin status` shows when they have.",
        );
        console.fields(json!({ "rebuilt": true }));
        console.line("the control plane is rebuilt").map(|()| Exit::Done)
    }
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("target").required(true).args(["etcd", "data"]))]
pub struct Import {
    /// The export, or - for standard input
    #[arg(default_value = "-")]
    file: PathBuf,
    /// The data folder of a node without etcd
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// How many replicas to keep from now on [default: as before, or 3 for a single node's export]
    #[arg(long, value_name = "N", conflicts_with = "data", value_parser = clap::value_parser!(u32).range(1..=9))]
    replicas: Option<u32>,
    #[command(flatten)]
    etcd_flags: EtcdFlags,
}

pub(super) async fn export(operator: &Operator, file: Option<&Path>, console: &mut Console) -> Outcome {
    let mut text = format!("{HEADER} {VERSION}\n");
    let mut from = String::new();
    let mut rows = 0;
    loop {
        let AdminReply::Rows(page) = operator.call(AdminRequest::Export(from.clone())).await? else {
            return unexpected();
        };
        match page.last() {
            None => break,
            Some((last, _)) if *last >= from && (text.len() as u64) < EXPORT_BYTES_MAX => {
                from = format!("{last}\0")
            }
            Some(_) => return unexpected(),
        }
        rows += page.len() as u64;
        text.extend(
            page.iter()
                .map(|(key, value)| format!("{} {}\n", BASE64.encode(key.as_bytes()), BASE64.encode(value))),
        );
    }
    text += &format!("end {}", blake3::hash(text.as_bytes()));
    tell(
        "The export names all tenants. If `surety admin status` advises a rotation of the cluster's key, it has that key too.",
    );
    console.fields(json!({ "rows": rows }));
    match file.filter(|file| *file != Path::new("-")) {
        Some(file) if file.exists() && !file.is_file() => {
            return Err(Failure::new(Exit::Failed, format!("{} is not a file; name one", file.display())));
        }
        Some(file) => {
            (&RealDisk as &dyn Disk)
                .save(file, (text + "\n").as_bytes())
                .map_err(|error| Failure::new(Exit::Failed, error))?;
            console.line(format!("exported {}", count(rows, "row")))?;
        }
        None => console.line(&text).map(|()| console.fields(json!({ "export": text })))?,
    }
    Ok(Exit::Done)
}

fn parse(text: &str) -> Result<Rows, String> {
    let mut lines =
        text.lines().map(|line| Vec::from_iter(line.split_whitespace())).filter(|words| !words.is_empty());
    match lines.next().as_deref() {
        Some([HEADER, version]) if *version == VERSION.to_string() => {}
        Some([HEADER, version]) => {
            return Err(format!(
                "has format version {version:.9} and this release reads up to {VERSION}; upgrade Surety"
            ));
        }
        _ => return Err("is not an export; use what `surety admin control export` wrote".to_owned()),
    }
    let mut hasher = blake3::Hasher::new();
    let mut rows = Rows::new();
    hasher.update(format!("{HEADER} {VERSION}\n").as_bytes());
    while let Some([key, value]) = lines.next().as_deref() {
        if *key == "end" && *value == hasher.finalize().to_hex().as_str() && lines.next().is_none() {
            return Ok(rows);
        }
        hasher.update(format!("{key} {value}\n").as_bytes());
        let key = BASE64.decode(key.as_bytes()).ok().and_then(|key| String::from_utf8(key).ok());
        let Some(row) = key.zip(BASE64.decode(value.as_bytes()).ok()) else { break };
        rows.push(row);
    }
    Err("is cut short or was changed; nothing was imported: use another copy".to_owned())
}

impl Import {
    pub(super) async fn run(self, console: &mut Console) -> Outcome {
        let path = if self.file == Path::new("-") { Path::new("/dev/stdin").to_owned() } else { self.file };
        let read = move || {
            let mut saved = Vec::new();
            std::fs::File::open(&path)
                .and_then(|file| file.take(EXPORT_BYTES_MAX).read_to_end(&mut saved))
                .map_err(|error| Failure::unreadable(&path, error))?;
            parse(&surety_text::decode_saved(&saved))
                .map_err(|why| Failure::new(Exit::Failed, format!("{} {why}", path.display())))
        };
        let rows = crate::blocking(read).await?;
        let mut settings = Settings::new(self.data.unwrap_or_default());
        self.etcd_flags.apply(&mut settings.etcd)?;
        settings.replicas = self.replicas;
        let imported = rows.len() as u64;
        surety_node::import(&settings, Arc::new(RealDisk), rows).await?;
        tell(
            "The nodes now hand back what happened after the export. `surety admin status` shows when they have.",
        );
        console.fields(json!({ "rows": imported }));
        console.line(format!("imported {}", count(imported, "row"))).map(|()| Exit::Done)
    }
}
