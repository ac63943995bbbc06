//! The cluster's state for a person: what is wrong, and what is being done about it.

use std::collections::{BTreeMap, BTreeSet};

use surety_control::{Announcements, ControlError, Layout, Placement, Usage};
use surety_protocol::admin::{NodeStatus, ShardStatus, Status};
use surety_protocol::peer::{NodeId, PeerReply, PeerTask, Repair, ReplicaReport, Report};
use surety_sketch::{ShardId, TenantId};
use surety_text::NextStep;

use super::CoordinatorHandle;
use super::nodes::on_all;
use crate::error::Outcome;
use crate::progress::Progress;

type Reports = BTreeMap<NodeId, Report>;

/// For each tenant, the most blocks that one node has on its lost lists.
pub(super) fn lost_by_tenant(reports: &Reports) -> BTreeMap<TenantId, u64> {
    let mut worst = BTreeMap::<TenantId, u64>::new();
    for report in reports.values() {
        let mut own = BTreeMap::<TenantId, u64>::new();
        report.lost.iter().for_each(|(tenant, blocks)| *own.entry(*tenant).or_default() += blocks);
        for (tenant, blocks) in own {
            let most = worst.entry(tenant).or_default();
            *most = blocks.max(*most);
        }
    }
    worst
}

fn list(nodes: &BTreeSet<NodeId>) -> String {
    Vec::from_iter(nodes.iter().map(NodeId::to_string)).join(", ")
}

/// Asks every node for its report. Those that do not answer are left out.
pub(super) async fn reports(
    coordinator: &CoordinatorHandle,
    layout: &Layout,
    progress: &Progress,
) -> Reports {
    let replies = on_all(coordinator, layout, PeerTask::Report, progress).await.into_iter();
    replies
        .filter_map(
            |(node, reply)| {
                if let Ok(PeerReply::Report(report)) = reply { Some((node, report)) } else { None }
            },
        )
        .collect()
}

pub(super) async fn status(
    coordinator: &CoordinatorHandle,
    layout: &Layout,
    progress: &Progress,
) -> Outcome<Status> {
    let reports = reports(coordinator, layout, progress).await;
    let tenants = coordinator.services.view.present_tenants().await?;
    let mut problems = Vec::new();
    let up = BTreeSet::from_iter(reports.keys().copied());
    if let Some(done) = &layout.recovering {
        let awaited =
            list(&(&layout.shards.iter().flat_map(Placement::nodes).collect::<BTreeSet<_>>() - done));
        problems.push(format!(
            "the control plane was restored, and nothing is served until each of these has started, or is removed for good: {awaited}"
        ));
    }
    problems.extend(coordinator.control().room.measure().await?.and_then(judge_etcd));
    let mut warnings = Vec::from_iter(coordinator.services.peers.siblings.unused().into_values());
    if !layout.has_sealed_keys() {
        warnings.push(format!(
            "the control plane and its exports have the cluster's key in the clear; once no node will go back to release 1, run {}",
            NextStep::RotateClusterKey
        ));
    }
    for (node, member) in &layout.nodes {
        // A disk whose replicas are rebuilt elsewhere waits only to be replaced.
        let is_spare = member.disk.is_some() && layout.load(*node) == 0;
        let findings = if is_spare { &mut warnings } else { &mut problems };
        findings.extend(judge_node(coordinator, layout, *node, reports.get(node)));
    }
    let short =
        layout.shards.iter().filter(|placement| placement.target().len() < layout.replicas as usize).count();
    let usable = layout.nodes.values().filter(|member| !member.draining).count();
    if short > 0 {
        let next = if usable < layout.replicas as usize && coordinator.services.view.folder.etcd.is_empty() {
            "add disks with --data DIR --init".to_owned()
        } else if usable < layout.replicas as usize {
            format!("add nodes with {}", NextStep::AddNode)
        } else {
            "they get more as nodes can take them".to_owned()
        };
        problems.push(format!("{short} shards have fewer than {} replicas: {next}", layout.replicas));
    }
    let mut planned = layout.clone();
    planned
        .plan(&Announcements { up, ..coordinator.control().nodes.announcements().await? }, &BTreeSet::new());
    if short == 0 && planned != *layout {
        problems.push(
            "the replicas are not where zones, capacities and drains want them: more moves will start"
                .to_owned(),
        );
    }
    let shards = (0..)
        .map(ShardId)
        .zip(&layout.shards)
        .map(|(id, placement)| judge_shard(id, placement, &reports, &mut problems))
        .collect();
    let lost = lost_by_tenant(&reports);
    for (tenant, lost) in tenants.iter().filter_map(|tenant| Some((&tenant.name, lost.get(&tenant.id)?))) {
        let next =
            format!("run {}; if they stay lost, ask the tenant to run {}", NextStep::Scrub, NextStep::Audit);
        problems.push(match lost {
            1 => format!("one of the blocks of tenant {tenant} is damaged: {next}"),
            _ => format!("{lost} blocks of tenant {tenant} are damaged: {next}"),
        });
    }
    let describe = |(id, member): (&NodeId, &surety_control::Member)| NodeStatus {
        node: *id,
        addresses: member.addresses.clone(),
        zone: member.zone.clone(),
        capacity_bytes: member.capacity_bytes,
        draining: member.draining,
        disk: member.disk.as_ref().map(|disk| disk.path.clone()),
        shards: layout.load(*id) as u64,
        bytes: reports
            .get(id)
            .map(|report| (report.shards.iter().map(|replica| replica.bytes).sum(), report.free_bytes)),
    };
    let mut repairs = Vec::from_iter(reports.values().flat_map(|report| report.repairs.clone()));
    Repair::keep_latest(&mut repairs);
    Ok(Status {
        repairs,
        healthy: problems.is_empty(),
        problems,
        warnings,
        cluster_key: coordinator.control().cluster().certificate().key()?,
        signing_key: coordinator.authority()?.signing_key(),
        tenants: tenants.len() as u64,
        replicas: layout.replicas,
        nodes: layout.nodes.iter().map(describe).collect(),
        free_bytes: reports.values().map(|report| report.free_bytes).sum(),
        settled: reports.iter().all(|(node, report)| report.settled || layout.load(*node) == 0),
        shards,
    })
}

fn judge_node(
    coordinator: &CoordinatorHandle,
    layout: &Layout,
    node: NodeId,
    report: Option<&Report>,
) -> Vec<String> {
    let name = layout.name_of(node);
    let shards = layout.load(node);
    let is_own_disk =
        layout.nodes.get(&node).is_some_and(|member| coordinator.services.view.folder.is_beside(member));
    let problem = match report {
        Some(report) if !report.problems.is_empty() => {
            return report.problems.iter().map(|problem| format!("{name}: {problem}")).collect();
        }
        // A node of an earlier release lists no problems, and only says whether it is full.
        Some(report) if report.full => {
            format!("the disk of {name} is full and uploads are refused: free or add space")
        }
        None if is_own_disk && shards == 0 => {
            format!("{name} is missing, and has no shards: mount it, or an empty disk in its place")
        }
        None if shards > 0 => {
            let wait = coordinator.services.settings.down_after.as_secs();
            let then = match layout.nodes.len() > layout.replicas as usize {
                true if is_own_disk => format!("its {shards} shards are copied to the other disks"),
                true => format!("after {wait} s down, its {shards} shards are copied to other nodes"),
                false if is_own_disk => {
                    "no other disk can take its shards, so mount it, or an empty one in its place".to_owned()
                }
                false => "no other node can take its shards".to_owned(),
            };
            let state = if is_own_disk { "is missing" } else { "is down, or cut off" };
            format!("{name} {state}: it catches up when it is back; {then}")
        }
        _ => return Vec::new(),
    };
    vec![problem]
}

fn judge_etcd(Usage { used_bytes, quota_bytes, is_full }: Usage) -> Option<String> {
    if is_full {
        return Some(ControlError::EtcdFull.to_string());
    }
    (used_bytes > quota_bytes / 4 * 3).then(|| {
        format!(
            "etcd has used {}% of its space: have tenants run {}, and check that etcd compacts its history",
            used_bytes * 100 / quota_bytes.max(1),
            NextStep::Prune
        )
    })
}

fn judge_shard(
    shard: ShardId,
    placement: &Placement,
    reports: &Reports,
    problems: &mut Vec<String>,
) -> ShardStatus {
    let replica = |node: NodeId| Some((node, *reports.get(&node)?.shards.get(shard.0 as usize)?));
    let replicas: BTreeMap<NodeId, ReplicaReport> =
        placement.nodes().into_iter().filter_map(replica).collect();
    let most = |of: fn(&ReplicaReport) -> u64| replicas.values().map(of).max().unwrap_or(0);
    let behind = most(|replica| replica.behind_blocks);
    if !placement.is_quorum(&replicas.keys().copied().collect()) {
        problems
            .push(format!("shard {shard} takes no writes: too few of {} are up", list(&placement.nodes())));
    } else if let Some(next) = &placement.next {
        problems.push(format!(
            "shard {shard} is moving to {}: {behind} blocks are still to be copied",
            list(next)
        ));
    } else if replicas.len() == placement.current.len()
        && replicas.values().all(|replica| replica.behind_blocks > 0)
    {
        problems.push(format!("every replica of shard {shard} lacks blocks, up to {behind}: if that stays so, its tenants must run {}", NextStep::Audit));
    } else if behind > 0 || BTreeSet::from_iter(replicas.values().map(|replica| replica.digest)).len() > 1 {
        problems.push(format!(
            "a replica of shard {shard} is behind, by {behind} blocks or by deletions, and is catching up"
        ));
    }
    ShardStatus {
        shard,
        replicas: placement.current.iter().copied().collect(),
        moving_to: placement.next.as_ref().map(|next| next.iter().copied().collect()),
        blocks: most(|replica| replica.blocks),
        bytes: most(|replica| replica.bytes),
        lost_blocks: most(|replica| replica.lost_blocks),
        scrubbed_at: replicas.values().map(|replica| replica.scrubbed_at).min().flatten(),
        scrubbed_blocks: replicas.values().filter_map(|replica| replica.scrubbed_blocks).min(),
    }
}
