//! Making a control plane from an export, or from a node's folder.

use std::sync::Arc;

use surety_control::{Control, Embedded};
use surety_env::Disk;
use surety_text::NextStep;

use crate::boot::{USUAL_REPLICAS, etcd_at};
use crate::data_folder::opening::lock;
use crate::data_folder::recovery::Recovery;
use crate::data_folder::{CONTROL_FILE, Identity, essential};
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
            .or(Some(USUAL_REPLICAS).filter(|_| surety_control::replicas_in(&rows) == Some(1)));
        return Ok(
            Control::import(Arc::new(etcd_at(settings, &settings.etcd.endpoints)?), rows, replicas).await?
        );
    }
    let data = &settings.data;
    let path = settings.data.join(CONTROL_FILE);
    Identity::load(data, &*disk)?.ok_or_else(|| NodeError::NotSetUp(data.clone()))?;
    let _lock = lock(&*disk, data)?;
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

/// Starts a control plane in the empty etcd that `settings` name, or else in the one that the node of their
/// data folder uses. The nodes then hand back the rest. The folder is only read, and its node may be running.
pub async fn rebuild(settings: &Settings, disk: Arc<dyn Disk>) -> Result<(), NodeError> {
    let data = settings.data.display();
    let Some(recovery) = Recovery::load(&*disk, &settings.data)? else {
        return Err(NodeError::Cluster(format!(
            "{data} has no readable recovery/cluster or cluster.copy; name another node's data folder, \
             or use an export with {}",
            NextStep::ImportControl
        )));
    };
    if recovery.identity.etcd.is_empty() {
        return Err(NodeError::Cluster(format!(
            "the node of {data} has its own control plane, and rebuilds that by itself; start it"
        )));
    }
    let endpoints = Some(&settings.etcd.endpoints).filter(|named| !named.is_empty());
    let mut with_prefix = settings.clone();
    with_prefix.etcd.prefix = settings.etcd.prefix.clone().or(recovery.etcd_prefix.clone());
    let etcd = etcd_at(&with_prefix, endpoints.unwrap_or(&recovery.identity.etcd))?;
    Ok(Control::import(Arc::new(etcd), recovery.rows()?, None).await?)
}
