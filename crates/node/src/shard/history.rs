//! The damage and the repairs in one partition, since the node started.

use std::collections::VecDeque;
use std::time::Duration;

use surety_env::unix_seconds;
use surety_protocol::peer::Repair;
use surety_store::DamageStats;
use tokio::time::Instant;

/// How long the most damage under one leaf is remembered.
const PEAK_MEMORY: Duration = Duration::from_secs(24 * 3600);

/// What a block was mended from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RepairSource {
    Sketch,
    Replica,
    Client,
}

impl RepairSource {
    pub(crate) const ALL: [Self; 3] = [Self::Sketch, Self::Replica, Self::Client];

    /// As metrics and status have it. There, `parity` is the name of a node's sketches.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Sketch => "parity",
            Self::Replica => "replica",
            Self::Client => "client",
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct RepairHistory {
    pub damaged_blocks: u64,
    /// By [`RepairSource`].
    pub mended_blocks: [u64; 3],
    /// The time, the blocks and the source, the newest first.
    pub repairs: VecDeque<(u64, u64, RepairSource)>,
    peak: Option<(Instant, u64)>,
}

impl RepairHistory {
    pub(crate) fn record_damage(&mut self, DamageStats { found_blocks, leaf_blocks }: DamageStats) {
        self.damaged_blocks += found_blocks;
        if leaf_blocks > 0 && leaf_blocks >= self.leaf_blocks() {
            self.peak = Some((Instant::now(), leaf_blocks));
        }
    }

    /// The most blocks that were lost under one leaf at once, in the last day.
    pub(crate) fn leaf_blocks(&self) -> u64 {
        self.peak.filter(|(at, _)| at.elapsed() < PEAK_MEMORY).map_or(0, |(_, blocks)| blocks)
    }

    pub(crate) fn record_repair(&mut self, blocks: u64, source: RepairSource) {
        self.mended_blocks[source as usize] += blocks;
        self.repairs.push_front((unix_seconds(), blocks, source));
        self.repairs.truncate(Repair::LISTED_MAX);
    }
}
