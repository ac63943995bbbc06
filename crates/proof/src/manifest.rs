//! A batch's manifest as a Merkle tree, so that one record can be shown against a signed root.

use serde::{Deserialize, Serialize};

use crate::Digest;

/// The hash of each record of a batch, in order. It is all zeros where one is not known.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest(pub Vec<Digest>);

fn parent(left: Digest, right: Digest) -> Digest {
    Digest(blake3::derive_key("surety 1 manifest node", [left.0, right.0].as_flattened()))
}

fn depth(blocks: u32) -> usize {
    u64::from(blocks).next_power_of_two().ilog2() as usize
}

/// Every level of a manifest's tree, from the records' hashes up to the root.
#[derive(Debug)]
pub struct Tree(Vec<Vec<Digest>>);

impl Manifest {
    /// The hash of the record at `index`, if it is known.
    pub fn hash(&self, index: u32) -> Option<Digest> {
        self.0.get(index as usize).copied().filter(|hash| *hash != Digest::default())
    }

    /// Its tree, over the hashes and as many zeros as make a power of two.
    pub fn tree(&self) -> Tree {
        let mut levels = vec![self.0.clone()];
        levels[0].resize(self.0.len().next_power_of_two(), Digest::default());
        while let Some(level) = levels.last().filter(|level| level.len() > 1) {
            levels.push(level.as_chunks().0.iter().map(|[left, right]| parent(*left, *right)).collect());
        }
        Tree(levels)
    }
}

impl Tree {
    /// The root.
    pub fn root(&self) -> Digest {
        self.0[self.0.len() - 1][0]
    }

    /// The siblings on the way up from `index`.
    pub fn path(&self, index: u32) -> Vec<Digest> {
        let sibling =
            |(height, level): (usize, &Vec<Digest>)| level.get((index as usize >> height) ^ 1).copied();
        self.0[..self.0.len() - 1].iter().enumerate().filter_map(sibling).collect()
    }
}

/// Whether `path` shows that a manifest of `blocks` hashes, with this `root`, knows `hash` at `index`.
pub fn lists(root: Digest, blocks: u32, index: u32, hash: Digest, path: &[Digest]) -> bool {
    let climb = |node, (height, sibling): (usize, &Digest)| {
        if index >> height & 1 == 0 { parent(node, *sibling) } else { parent(*sibling, node) }
    };
    index < blocks
        && hash != Digest::default()
        && path.len() == depth(blocks)
        && path.iter().enumerate().fold(hash, climb) == root
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_shows_one_known_hash_in_its_own_place() {
        for blocks in 1..20 {
            let mut manifest = Manifest((1..=blocks).map(|n| Digest([n as u8; 32])).collect());
            manifest.0[blocks as usize / 2] = Digest::default();
            let tree = manifest.tree();
            for (index, hash) in (0..).zip(&manifest.0) {
                for claimed in 0..70 {
                    let is_true = claimed == index && manifest.hash(index).is_some();
                    assert_eq!(lists(tree.root(), blocks, claimed, *hash, &tree.path(index)), is_true);
                }
            }
            assert!(blocks == 1 || !lists(tree.root(), blocks, 0, tree.root(), &[]));
        }
    }
}
