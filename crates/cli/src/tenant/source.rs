//! `--from DIR --kit FILE`: reading a vault from data folders or buckets, with no node and no home.

use std::path::PathBuf;
use std::sync::Arc;

use surety_bucket::{BucketUrl, S3Bucket};
use surety_client::{Options, Vault};
use surety_env::Bucket;

use super::passphrase::Passphrase;
use crate::failure::{Exit, Failure, Outcome};

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "With no node")]
pub struct Source {
    /// Read from this data folder of a node, a copy of one, or s3://BUCKET/PREFIX; repeat it for several nodes
    #[arg(long, value_name = "DIR", requires = "kit")]
    from: Vec<PathBuf>,
    /// The vault's kit, for --from; or - for standard input
    #[arg(long, value_name = "FILE", requires = "from")]
    kit: Option<PathBuf>,
    #[command(flatten)]
    passphrase: Passphrase,
}

impl Source {
    pub(super) fn is_named(&self) -> bool {
        self.kit.is_some()
    }

    /// `None` if no folders are named.
    pub(super) async fn open(self, options: &Options) -> Outcome<Option<Vault>> {
        let Some(path) = self.kit else { return Ok(None) };
        let kit = crate::blocking(move || self.passphrase.read_kit(&path)).await?;
        let (urls, folders): (Vec<_>, Vec<_>) = self
            .from
            .into_iter()
            .partition(|place| BucketUrl::is_meant(place.as_os_str().as_encoded_bytes()));
        let connect = |url: &PathBuf| {
            let url = url.to_string_lossy().parse().map_err(|error| Failure::new(Exit::Usage, error))?;
            let bucket = S3Bucket::from_env(&url).map_err(|error| Failure::new(Exit::Failed, error))?;
            Ok(Arc::new(bucket) as Arc<dyn Bucket>)
        };
        let buckets = urls.iter().map(connect).collect::<Outcome<_>>()?;
        Ok(Some(Vault::open_stores(&folders, buckets, &kit, options).await?))
    }
}
