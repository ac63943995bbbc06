//! One proof for any number of positions: the list with all else pruned away, in preorder.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::page::{HEIGHT_MAX, join_all};
use crate::walk::overlaps;
use crate::{Link, ListError, Pages, Root};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Step {
    /// A run of links that holds none of the positions, joined.
    Skip(Link),
    /// A leaf that holds one.
    Leaf(Link),
    /// The two halves of a run follow.
    Split,
    /// A page with this many links follows.
    Page(u16),
}

/// Shows which leaves hold some ranges of a list's bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof(Vec<Step>);

impl Root {
    /// Proves the leaves that hold any byte of `ranges`. What their paths share is sent once.
    pub fn prove<P: Pages>(&self, ranges: &[Range<u64>], pages: &P) -> Result<Proof, P::Error> {
        let mut proof = Proof(Vec::new());
        proof.add(&[self.link], self.height, 0, ranges, pages)?;
        Ok(proof)
    }
}

impl Proof {
    fn add<P: Pages>(
        &mut self,
        run: &[Link],
        height: u8,
        start: u64,
        ranges: &[Range<u64>],
        pages: &P,
    ) -> Result<(), P::Error> {
        let bytes = |run: &[Link]| run.iter().map(|link| link.bytes).sum::<u64>();
        let length = bytes(run);
        let ranges: Vec<_> = ranges.iter().filter(|range| overlaps(start, length, range)).cloned().collect();
        match run {
            _ if ranges.is_empty() => self.0.push(Step::Skip(join_all(run))),
            [leaf] if height == 0 => self.0.push(Step::Leaf(*leaf)),
            [link] => {
                let page = pages.open(*link, height)?;
                self.0.push(Step::Page(page.links().len() as u16));
                self.add(page.links(), height - 1, start, &ranges, pages)?;
            }
            _ => {
                let (left, right) = run.split_at(run.len() / 2);
                self.0.push(Step::Split);
                self.add(left, height, start, &ranges, pages)?;
                self.add(right, height, start + bytes(left), &ranges, pages)?;
            }
        }
        Ok(())
    }

    /// The leaves that the proof shows to be in the list of `root`, each with its offset, in order.
    pub fn verify(&self, root: &Root) -> Result<Vec<(u64, Link)>, ListError> {
        let mut check = Check { steps: self.0.iter(), offset: 0, leaves: Vec::new() };
        let holds = root.height <= HEIGHT_MAX && check.run(1, root.height) == Some(root.link);
        (holds && check.steps.next().is_none()).then_some(check.leaves).ok_or(ListError::BadProof)
    }
}

struct Check<'a> {
    steps: std::slice::Iter<'a, Step>,
    offset: u64,
    leaves: Vec<(u64, Link)>,
}

impl Check<'_> {
    /// Joins the next `count` links of one level. The depth is at most 17 calls for each level.
    fn run(&mut self, count: u16, height: u8) -> Option<Link> {
        let link = match (*self.steps.next()?, count, height) {
            (Step::Skip(link), ..) => link,
            (Step::Leaf(link), 1, 0) => {
                self.leaves.push((self.offset, link));
                link
            }
            (Step::Page(links), 1, 1..) => return Some(self.run(links, height - 1)?.seal(height, links)),
            (Step::Split, 2.., _) => {
                return Some(self.run(count / 2, height)?.join(self.run(count - count / 2, height)?));
            }
            _ => return None,
        };
        self.offset = self.offset.checked_add(link.bytes)?;
        Some(link)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Hash;

    /// The attack of FlexDPDP §6: claim other lengths for two nodes, with the same sum, so that a
    /// chunk that was kept seems to lie where the lost one was.
    #[test]
    fn lengths_cannot_be_shifted_between_nodes() {
        let leaves = (1..=40).map(|n| Link::new(Hash(blake3::hash(&[n]).into()), 100));
        let (root, pages) = Root::build(leaves).unwrap();
        let load = |hash: &Hash| {
            pages.iter().find(|page| page.link().hash == *hash).cloned().ok_or(ListError::BadPage)
        };
        let honest = root.prove(&[1700..1701, 2950..2951], &load).unwrap();
        assert_eq!(honest.verify(&root).unwrap().iter().map(|leaf| leaf.0).collect::<Vec<_>>(), [1700, 2900]);

        let places: Vec<usize> =
            (0..honest.0.len()).filter(|at| matches!(honest.0[*at], Step::Skip(_) | Step::Leaf(_))).collect();
        assert!(places.len() > 6);
        for (from, to) in
            places.iter().flat_map(|a| places.iter().map(move |b| (*a, *b))).filter(|(a, b)| a != b)
        {
            let mut forged = honest.clone();
            for (at, shift) in [(from, -50), (to, 50)] {
                if let Step::Skip(link) | Step::Leaf(link) = &mut forged.0[at] {
                    link.bytes = link.bytes.wrapping_add_signed(shift);
                }
            }
            assert_eq!(forged.verify(&root), Err(ListError::BadProof));
        }
        for cut in 0..honest.0.len() {
            assert!(Proof(honest.0[..cut].to_vec()).verify(&root).is_err());
        }
        assert!(Proof(vec![Step::Page(1); 100_000]).verify(&Root { height: 255, ..root }).is_err());
    }
}
