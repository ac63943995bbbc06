//! What a node keeps so that its own key, or a lost control plane, can be made again from its folder.
//!
//! It is stored twice. The tenants and their heads are not in it: each node hands its own copies back.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use surety_control::{Control, Embedded, Foundation, Layout};
use surety_disk::sealed::Format;
use surety_env::{At, Disk, DiskError};
use surety_store::RECOVERY_DIR;

use crate::NodeError;
use crate::data_folder::{CONTROL_FILE, Identity};

pub(super) const FORMAT: Format = Format { magic: *b"SuretyRC", version: 1 };
pub(super) const RECOVERY_COPY_FILE: &str = "cluster.copy";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Recovery {
    pub identity: Identity,
    pub foundation: Foundation,
    pub layout: Layout,
    pub etcd_prefix: Option<String>,
}

/// In different folders, so that no one damaged folder takes both.
pub(super) fn paths(data: &Path) -> [PathBuf; 2] {
    [data.join(RECOVERY_DIR).join("cluster"), data.join(RECOVERY_COPY_FILE)]
}

impl Recovery {
    /// The newer of the copies that can be read.
    pub(crate) fn load(disk: &dyn Disk, data: &Path) -> Result<Option<Self>, DiskError> {
        let mut copies = Vec::<Self>::new();
        for path in paths(data) {
            match FORMAT.load(disk, &path) {
                Err(error) if error.is_damage() => {}
                copy => copies.extend(copy?),
            }
        }
        Ok(copies.into_iter().rev().max_by_key(|copy| copy.layout.epoch))
    }

    /// Each copy's path and content.
    pub(crate) fn files(&self, data: &Path) -> [(PathBuf, Vec<u8>); 2] {
        paths(data).map(|path| (path, FORMAT.seal(self)))
    }

    /// An export without tenants.
    pub(crate) fn rows(&self) -> Result<Vec<(String, Vec<u8>)>, NodeError> {
        Ok(self.foundation.rows(self.layout.clone())?)
    }

    /// Makes a single node's control plane that waits for its tenants, and moves the damaged one aside.
    /// Returns the file, which the caller puts in place.
    pub(crate) async fn draft_control(
        &self,
        disk: &Arc<dyn Disk>,
        data: &Path,
    ) -> Result<PathBuf, NodeError> {
        let path = data.join(CONTROL_FILE);
        tracing::warn!(
            "{} is missing or damaged; rebuilding it from the node's other copies",
            path.display()
        );
        let draft = path.with_extension("new");
        Control::import(Arc::new(Embedded::create(Arc::clone(disk), &draft)?), self.rows()?, None).await?;
        match disk.rename(&path, &path.with_extension("damaged")).at("move aside", &path) {
            Err(error) if !error.is_missing() => Err(error.into()),
            _ => Ok(draft),
        }
    }
}
