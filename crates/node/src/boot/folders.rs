//! Which of a node's data folders can be used. One disk that cannot must not keep the others from starting.

use std::path::Path;
use std::sync::Arc;

use surety_control::{DiskName, Layout};
use surety_env::{At, Disk};
use surety_protocol::peer::NodeId;

use crate::data_folder::opening::{OpenFolder, Vacancy, check_vacant};
use crate::data_folder::{DataFolder, Identity, shown_path};
use crate::{NodeError, Settings};

fn refusal(first: &Path, how: &str, second: &Path) -> NodeError {
    NodeError::Cluster(format!(
        "{} {how} {}; give each disk once, with --data",
        second.display(),
        first.display()
    ))
}

pub(super) fn foreign(data: &Path) -> NodeError {
    NodeError::Cluster(format!(
        "{} is of another cluster than the node's other disks; leave it out",
        data.display()
    ))
}

/// Refuses a folder that is given twice, or lies inside another. Their replicas would share their files.
fn refuse_overlapping_folders(settings: &Settings, disk: &dyn Disk) -> Result<(), NodeError> {
    let folders = Vec::from_iter(
        settings.data_folders().map(|data| (data, shown_path(data), disk.folder_id(data).ok())),
    );
    for (at, (second, second_path, second_id)) in folders.iter().enumerate() {
        for (first, first_path, first_id) in &folders[..at] {
            if first_path == second_path || (first_id.is_some() && first_id == second_id) {
                return Err(refusal(first, "is the same folder as", second));
            }
            if Path::new(first_path).starts_with(second_path)
                || Path::new(second_path).starts_with(first_path)
            {
                return Err(refusal(first, "overlaps", second));
            }
        }
    }
    Ok(())
}

fn warn_of_shared_disks(folders: &[OpenFolder]) {
    let devices = Vec::from_iter(
        folders.iter().filter_map(|open| Some((&open.data, open.disk.folder_id(&open.data).ok()?.0))),
    );
    let shared = devices.iter().enumerate().find_map(|(at, (second, device))| {
        Some((devices[..at].iter().find(|(_, other)| other == device)?.0, second))
    });
    if let Some((first, second)) = shared {
        tracing::warn!(
            "{} and {} are on one file system, so their replicas would be lost together",
            first.display(),
            second.display()
        );
    }
}

/// The folders that are set up, or if none is, those that a new node begins with. There is at least one. It blocks.
pub(super) fn open_all(settings: &Settings, disk: &Arc<dyn Disk>) -> Result<Vec<OpenFolder>, NodeError> {
    let vacancy = if settings.may_set_up() { Vacancy::SetUp } else { Vacancy::Refuse };
    if !settings.has_several_disks() {
        return Ok(vec![OpenFolder::open(disk, &settings.data, vacancy)?]);
    }
    refuse_overlapping_folders(settings, &**disk)?;
    let mut folders = Vec::<OpenFolder>::new();
    for data in settings.data_folders() {
        let open = match OpenFolder::open(disk, data, Vacancy::Refuse) {
            Ok(open) => open,
            Err(error @ (NodeError::Busy(_) | NodeError::Disk(surety_env::DiskError::Newer { .. }))) => {
                return Err(error);
            }
            Err(_) => continue,
        };
        if open.saved.bucket.is_some() {
            return Err(NodeError::Setting(
                "a node that keeps its blocks in a bucket has one data folder; give --data once",
            ));
        }
        if folders.iter().any(|other| other.saved.authority != open.saved.authority) {
            return Err(foreign(data));
        }
        if let Some(other) = folders.iter().find(|other| other.saved.key == open.saved.key) {
            return Err(refusal(&other.data, "is a copy of", data));
        }
        folders.push(open);
    }
    if folders.is_empty() {
        for data in settings.data_folders() {
            if Identity::load(data, &**disk)?.is_none() {
                check_vacant(data, &**disk, vacancy)?;
            }
        }
        // A ticket lets one disk in, and that one the others.
        let count = if settings.join.is_some() { 1 } else { usize::MAX };
        folders = settings
            .data_folders()
            .take(count)
            .map(|data| OpenFolder::open(disk, data, vacancy))
            .collect::<Result<_, _>>()?;
    }
    warn_of_shared_disks(&folders);
    Ok(folders)
}

/// The disk of this machine that was last seen at `data`.
pub(super) fn member_at(layout: &Layout, beside: &DataFolder, data: &Path) -> Option<NodeId> {
    let path = shown_path(data);
    let mut own = layout.nodes.iter().filter(|(_, member)| beside.is_beside(member));
    own.find(|(_, member)| member.disk.as_ref().is_some_and(|disk| disk.path == path)).map(|(node, _)| *node)
}

/// Opens a further folder. `known` is the disk that was there before, which `is_replaceable` if others have all its shards. It blocks.
pub(super) fn open_one(
    settings: &Settings,
    disk: &Arc<dyn Disk>,
    data: &Path,
    known: Option<DiskName>,
    is_replaceable: bool,
) -> Result<OpenFolder, NodeError> {
    let is_set_up = Identity::load(data, &**disk)
        .is_ok_and(|identity| identity.is_some_and(|saved| saved.authority.is_some()));
    let vacancy = match known {
        _ if is_set_up => Vacancy::Refuse,
        Some(_) if !is_replaceable && !settings.init => {
            return Err(NodeError::Cluster(
                "it is empty, and the disk that was there has blocks that no other disk in use has; \
                 bring that back, or add --init to give them up"
                    .into(),
            ));
        }
        Some(known) => {
            let mount_point = disk.folder_id(data).and_then(|_| disk.mount_point(data)).at("open", data)?;
            if shown_path(&mount_point) != known.mount_point {
                let mount_point = known.mount_point;
                return Err(NodeError::Cluster(format!(
                    "nothing is mounted on {mount_point}; mount it, or an empty disk in its place"
                )));
            }
            Vacancy::Refill
        }
        None if settings.may_set_up() => Vacancy::SetUp,
        None => Vacancy::Refuse,
    };
    OpenFolder::open(disk, data, vacancy).map_err(|error| match error {
        NodeError::NotSetUp(_) => {
            NodeError::Cluster("it is not set up; mount its disk, or for a new one add --init".into())
        }
        other => other,
    })
}
