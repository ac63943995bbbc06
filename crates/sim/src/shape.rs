//! Where a run's nodes keep their blocks.

/// It follows from the seed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    /// Several nodes, with a disk each.
    Cluster,
    /// Several nodes, of which most keep their blocks in a bucket of their own.
    ClusterOnBuckets,
    /// One node with four disks, and no etcd.
    FourDisks,
    /// One node whose bucket has the only copy, and no etcd.
    OneBucket,
}

impl Shape {
    pub(crate) fn of(seed: u64) -> Self {
        match seed % 8 {
            6 => Self::ClusterOnBuckets,
            7 => Self::FourDisks,
            0 => Self::OneBucket,
            _ => Self::Cluster,
        }
    }

    pub(crate) fn is_one_node(self) -> bool {
        matches!(self, Self::FourDisks | Self::OneBucket)
    }
}
