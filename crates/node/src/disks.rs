//! The disks of a node: starting each, stopping one that has gone or was wiped, and taking in those that come.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use surety_env::{FileLock, Watcher, spawn_blocking};
use surety_proof::SecretKey;
use tokio::time::sleep;

use crate::NodeError;
use crate::boot::{Booted, Host};
use crate::data_folder::CONTROL_FILE;
use crate::disk_member::DiskMember;
use crate::server::Server;

const LOOK_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Disks {
    host: Arc<Host>,
    pub server: Arc<Server>,
    /// That of the first disk. The node shows it to clients, also when that disk has gone.
    pub key: SecretKey,
    /// The disks in use, by data folder. There is always at least one.
    running: Mutex<BTreeMap<PathBuf, Arc<DiskMember>>>,
}

impl Disks {
    /// Fails only if no disk starts.
    pub(crate) async fn start(host: Arc<Host>, booted: Vec<Booted>) -> Result<Self, NodeError> {
        let mut members = Vec::new();
        let mut failure = NodeError::NotSetUp(host.settings.data.clone());
        for disk in booted {
            match DiskMember::start(&host, disk).await {
                Ok(member) => members.push(member),
                Err(error) => failure = error,
            }
        }
        let first = members.first().ok_or(failure)?;
        let server = Arc::new(Server::new(Arc::clone(&first.coordinator), Arc::clone(&host.control_store)));
        members[1..].iter().for_each(|member| server.add_coordinator(Arc::clone(&member.coordinator)));
        let key = first.key.clone();
        let running = members
            .into_iter()
            .map(|member| (member.coordinator.services.view.folder.data.clone(), Arc::new(member)));
        let disks = Self { host, server, key, running: Mutex::new(running.collect()) };
        disks.start_absent().await;
        Ok(disks)
    }

    pub(crate) fn locks(&self) -> Vec<Arc<FileLock>> {
        self.running.lock().values().map(|member| Arc::clone(&member.lock)).collect()
    }

    fn members(&self) -> Vec<(PathBuf, Arc<DiskMember>)> {
        self.running.lock().clone().into_iter().collect()
    }

    /// Runs until it is dropped, on the actors' thread. A disk that is stopped is opened no sooner than the next
    /// look, by when whatever was emptying it may be done.
    pub(crate) async fn supervise(self: Arc<Self>) {
        let mut was_failing = false;
        loop {
            sleep(LOOK_INTERVAL).await;
            self.start_absent().await;
            self.stop_lost().await;
            let outcome = self.mend_control_plane().await;
            if let Some(error) = outcome.as_ref().err().filter(|_| !was_failing) {
                tracing::warn!(%error, "the control plane has fewer copies than it should");
            }
            was_failing = outcome.is_err();
        }
    }

    async fn start_absent(&self) {
        for data in self.host.settings.data_folders() {
            let is_running = self.running.lock().contains_key(data);
            if !is_running && let Err(error) = self.start_one(data).await {
                self.host.siblings.note_unused(data, error);
            }
        }
    }

    async fn start_one(&self, data: &Path) -> Result<(), NodeError> {
        let beside = self.server.coordinators().remove(0).services.clone();
        let member = DiskMember::start(&self.host, self.host.open_disk(data, &beside.view).await?).await?;
        if let Ok(schedule) = beside.auditor.schedule().await {
            member.coordinator.services.auditor.set_schedule(schedule);
        }
        tracing::info!(node = member.coordinator.services.view.me.0, "the disk {} is in use", data.display());
        self.server.add_coordinator(Arc::clone(&member.coordinator));
        self.running.lock().insert(data.to_owned(), Arc::new(member));
        Ok(())
    }

    async fn stop_lost(&self) {
        for (data, member) in self.members() {
            let view = &member.coordinator.services.view;
            let folder = Arc::clone(&view.folder);
            let health = Arc::clone(&member.health);
            let look = move || match health.check_present() {
                Err(_) => Some("it is not mounted any more"),
                Ok(()) => folder.is_wiped().then_some("it has been wiped"),
            };
            let is_removed = view.cached_layout().has_removed(view.me);
            let cause = spawn_blocking(look).await.ok().flatten().or(is_removed.then_some("it was removed"));
            if let Some(cause) = cause.filter(|_| self.running.lock().len() > 1) {
                self.host.siblings.note_unused(&data, cause);
                self.host.siblings.remove(view.me);
                self.server.remove_coordinator(view.me);
                member.health.retire();
                self.running.lock().remove(&data);
            }
        }
    }

    /// Keeps the copies of the node's own control plane on disks that work.
    async fn mend_control_plane(&self) -> Result<(), NodeError> {
        let Some(mirrored) = self.host.control_store.mirrored() else { return Ok(()) };
        let mut places = Vec::new();
        for (data, member) in self.members() {
            let services = &member.coordinator.services;
            if services.space.examine().await.is_ok_and(|disk| disk.fault.is_none()) {
                places.push((Arc::clone(&services.view.folder.disk), data.join(CONTROL_FILE)));
            }
        }
        mirrored.set_places(places);
        Ok(mirrored.mend(false).await.map(drop)?)
    }
}
