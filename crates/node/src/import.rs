//! Making a control plane from an export.

use std::sync::Arc;

use surety_control::{Control, Embedded};
use surety_disk::Disk;

use crate::boot::{REPLICAS_ON_ETCD, etcd_at};
use crate::folder::{self, CONTROL_FILE, Identity, essential};
use crate::{NodeError, Settings};

/// Writes the rows of an export into the etcd that `settings` name, or else into their data folder,
/// whose node must be stopped. No control plane is replaced.
pub async fn import(
    settings: &Settings,
    disk: Arc<dyn Disk>,
    rows: Vec<(String, Vec<u8>)>,
) -> Result<(), NodeError> {
    if !settings.etcd.endpoints.is_empty() {
        let replicas = settings
            .replicas
            .or(Some(REPLICAS_ON_ETCD).filter(|_| surety_control::replicas_in(&rows) == Some(1)));
        return Ok(Control::import(etcd_at(settings, &settings.etcd.endpoints)?, rows, replicas).await?);
    }
    let (data, path) = (&settings.data, settings.data.join(CONTROL_FILE));
    Identity::load(data, &*disk)?.ok_or_else(|| NodeError::NotSetUp(data.clone()))?;
    let _lock = folder::lock(data)?;
    if disk.exists(&path)? {
        return Err(NodeError::Cluster(format!(
            "{} exists, and an import replaces nothing; move it away first",
            path.display()
        )));
    }
    let draft = path.with_extension("import");
    Control::import(Arc::new(Embedded::create(Arc::clone(&disk), &draft)?), rows, None).await?;
    disk.publish(&draft, &path).map_err(essential)
}
