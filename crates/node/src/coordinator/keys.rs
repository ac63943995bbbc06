//! Requests about a vault's keys, and noting when each was last used.

use std::time::Duration;

use quick_cache::sync::Cache;
use surety_env::unix_seconds;
use surety_proof::PublicKey;
use surety_protocol::{Code, DeviceCert, KeyInfo, Reply, Rotation};
use surety_sketch::ScopeId;
use tokio::time::Instant;

use super::device::DeviceRequest;
use super::growth::leave_release_1;
use crate::error::{Fault, Outcome, refuse};

/// A key's use is written to the control plane no more often than this.
const USE_INTERVAL: Duration = Duration::from_secs(60);
/// The keys whose last use is remembered. At about 64 bytes each, they take 1 MiB.
const USES_MAX: usize = 16_384;

/// When this node last noted each key's use.
pub(super) struct UseLog(Cache<[u8; 32], Instant>);

impl Default for UseLog {
    fn default() -> Self {
        Self(Cache::new(USES_MAX))
    }
}

impl UseLog {
    pub(super) fn is_due(&self, key: PublicKey) -> bool {
        let is_due = self.0.get(&key.0).is_none_or(|noted| noted.elapsed() >= USE_INTERVAL);
        if is_due {
            self.0.insert(key.0, Instant::now());
        }
        is_due
    }
}

impl DeviceRequest {
    pub(super) async fn add_key(
        &self,
        device: DeviceCert,
        label: Option<String>,
        is_recovery: bool,
    ) -> Outcome<Reply> {
        let control = self.coordinator.control();
        if is_recovery {
            leave_release_1(&self.coordinator, "protect a recovery key").await?;
        }
        if !device.scope.is_none() {
            leave_release_1(&self.coordinator, "keep a key within its scope").await?;
        }
        let info = KeyInfo { label, is_recovery, ..KeyInfo::new(&device, unix_seconds()) };
        control.grants.add_key(self.tenant.id, self.key, &device, &info).await?;
        self.mirrored().await?;
        Ok(Reply::Certified(self.coordinator.authority()?.certify(device.key)?))
    }

    pub(super) async fn rotate(&self, rotation: &Rotation) -> Outcome<Reply> {
        leave_release_1(&self.coordinator, "prove blocks under new keys").await?;
        self.coordinator.control().rotations.add(self.tenant.id, self.key, rotation).await?;
        self.mirrored().await
    }

    /// Other keys' envelopes are left out.
    pub(super) async fn rotations(&self) -> Outcome<Reply> {
        let mut rotations = self.coordinator.control().rotations.all(self.tenant.id).await?;
        // A rotation is handed out only once the replicas have copied it. If it were lost with the control
        // plane, the next one would reuse its epoch for other secrets than this device has.
        if !rotations.is_empty()
            && let Err(fault) = self.mirrored().await
            && !matches!(&fault, Fault::Refused(refusal) if refusal.code == Code::Full)
        {
            return Err(fault);
        }
        for rotation in &mut rotations {
            rotation.envelopes.retain(|(key, _)| *key == self.key);
            rotation.scope_links.retain(|(scope, _)| *scope == self.scope);
        }
        Ok(Reply::Rotations(rotations))
    }

    /// Refuses a new batch outside the key's scope, or under an old epoch, which a revoked key could read.
    /// A recovery key may use an old epoch, since a thief may have left it out of a rotation.
    pub(super) fn require_fitting_keys(&self, uuid: &[u8; 16]) -> Outcome<()> {
        let (scope, epoch) = ScopeId::and_epoch_of(uuid);
        if !self.scope.is_none() && scope != self.scope {
            return refuse(Code::Denied, "that batch would be outside this key's scope");
        }
        if epoch == self.tenant.epoch || (self.is_recovery && epoch < self.tenant.epoch) {
            return Ok(());
        }
        refuse(Code::BatchGone, "the vault's keys have just been rotated; try again")
    }

    /// A key with a scope gets only the labels of that scope's keys, since others may be the names of machines.
    pub(super) async fn labels(&self) -> Outcome<Reply> {
        let mut keys = self.coordinator.control().grants.keys(self.tenant.id).await?;
        keys.retain(|info| self.scope.is_none() || info.scope == self.scope);
        Ok(Reply::Labels(keys.into_iter().filter_map(|info| Some((info.key, info.label?))).collect()))
    }

    /// Answers a change of the tenant's settings or keys, once it has its copies.
    pub(super) async fn mirrored(&self) -> Outcome<Reply> {
        self.coordinator.mirror_on_majority(&self.tenant).await.map(|()| Reply::Done)
    }
}
