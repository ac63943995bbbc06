//! Telling the cluster that this node is alive, how its disk is, and where it is.

use std::sync::Arc;
use std::time::Duration;

use surety_control::{Condition, Layout};

use super::ClusterView;
use crate::Settings;
use crate::data_folder::space::Space;
use crate::error::Outcome;

/// How long an announcement lasts. A node makes one every second.
const LEASE: Duration = Duration::from_secs(4);

#[derive(Clone)]
pub(crate) struct Heartbeat {
    pub view: Arc<ClusterView>,
    pub space: Arc<Space>,
    pub settings: Arc<Settings>,
}

impl Heartbeat {
    pub(crate) async fn announce(&self) -> Outcome<()> {
        let layout = self.view.cached_layout();
        let limited = layout.nodes.get(&self.view.me).filter(|member| member.is_limited);
        self.space.set_limit(self.settings.capacity_bytes.or(limited.map(|member| member.capacity_bytes)));
        let condition = self.space.examine().await.map_or(Condition::Sick, |disk| disk.condition);
        Ok(self.view.control.nodes.announce(self.view.me, condition, LEASE).await?)
    }

    /// Brings this node's entry in the layout into line with its settings.
    pub(crate) async fn publish_settings(&self) -> Outcome<()> {
        let Self { view, settings, .. } = self;
        let describe = |layout: &mut Layout| {
            // A disk that is missing moves with the others.
            let former = layout
                .nodes
                .get(&view.me)
                .filter(|_| layout.recovering.is_none())
                .map(|own| own.addresses.clone());
            for member in
                layout.nodes.values_mut().filter(|member| member.disk.is_some() && view.folder.name.is_some())
            {
                if Some(&member.addresses) == former.as_ref() {
                    member.addresses.clone_from(&view.folder.advertised);
                }
            }
            if let Some(member) = layout.nodes.get_mut(&view.me).filter(|_| layout.recovering.is_none()) {
                member.addresses.clone_from(&view.folder.advertised);
                member.disk = view.folder.name.clone().or(member.disk.take());
                member.zone = settings.zone.clone().or(member.zone.take());
                member.capacity_bytes = settings.capacity_bytes.unwrap_or(member.capacity_bytes);
                member.is_limited |= settings.capacity_bytes.is_some();
                layout.replicas = layout.replicas.max(settings.replicas.unwrap_or(1));
            }
        };
        let layout = view.change_layout(describe).await?;
        if !layout.nodes.contains_key(&view.me) && layout.recovering.is_none() {
            match view.folder.name {
                Some(_) => tracing::warn!(
                    folder = %view.folder.data.display(),
                    "this disk was removed from its cluster; restart without it"
                ),
                None => tracing::warn!("this node was removed from its cluster, and serves nothing; stop it"),
            }
        }
        Ok(())
    }
}
