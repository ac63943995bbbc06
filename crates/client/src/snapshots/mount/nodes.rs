//! What the paths of a mount stand for: folders of sets, and under those the names of snapshots.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, OnceLock};

use surety_text::time;

use crate::error::Result;
use crate::index::op::{Content, Entry, LinkGroup, is_path};
use crate::index::reader::Index;
use crate::index::snapshot::{StoredSnapshot, latest};

/// The kernel takes no longer name.
const PART_BYTES_MAX: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Node {
    /// The commit of the snapshot that it is in. A folder above the snapshots has none.
    pub commit: Option<u64>,
    /// Whether it is reached through `latest`. The kernel allows a folder only one path.
    pub is_latest: bool,
    /// Its name in the vault.
    pub name: Box<[u8]>,
}

impl Node {
    pub(super) fn folder(name: &[u8]) -> Self {
        Self { commit: None, is_latest: false, name: name.into() }
    }
}

struct Mounted {
    snapshot: StoredSnapshot,
    /// How many names each group of hard links has. It is counted when the first is looked at.
    links: OnceLock<HashMap<LinkGroup, u32>>,
}

/// The vault as of one head.
pub(super) struct Catalog {
    pub index: Index,
    snapshots: HashMap<u64, Arc<Mounted>>,
    /// What is in each folder above the snapshots.
    folders: HashMap<Vec<u8>, BTreeMap<Vec<u8>, Node>>,
}

impl Catalog {
    /// What `earlier` has counted is kept.
    pub(super) fn new(index: Index, earlier: Option<&Self>) -> Result<Self> {
        let all = index.snapshots(b"")?;
        let mut folders = HashMap::<Vec<u8>, BTreeMap<Vec<u8>, Node>>::from([Default::default()]);
        for of_set in all.chunk_by(|a, b| a.summary.set == b.summary.set) {
            let set = &of_set[0].summary.set;
            let mut start = 0usize;
            for part in set.split(|byte| *byte == b'/') {
                let above = folders.entry(set[..start.saturating_sub(1)].to_vec()).or_default();
                above.entry(part.to_vec()).or_insert_with(|| Node::folder(&set[..start + part.len()]));
                start += part.len() + 1;
            }
            let folder = folders.entry(set.to_vec()).or_default();
            let top = |snapshot: &StoredSnapshot, is_latest| Node {
                commit: Some(snapshot.commit),
                is_latest,
                name: set[..].into(),
            };
            for snapshot in of_set {
                let label = time(snapshot.time());
                let is_taken = folder.contains_key(label.as_bytes());
                let label = if is_taken { format!("{label}-{}", snapshot.commit) } else { label };
                folder.insert(label.into(), top(snapshot, false));
            }
            folder.extend(latest(of_set.iter()).map(|latest| (b"latest".to_vec(), top(latest, true))));
        }
        let mounted = |snapshot: StoredSnapshot| {
            let known = earlier.and_then(|earlier| earlier.snapshots.get(&snapshot.commit)).cloned();
            (snapshot.commit, known.unwrap_or_else(|| Arc::new(Mounted { snapshot, links: OnceLock::new() })))
        };
        Ok(Self { index, snapshots: all.into_iter().map(mounted).collect(), folders })
    }

    fn mounted(&self, node: &Node) -> Option<&Mounted> {
        self.snapshots.get(&node.commit?).map(Arc::as_ref)
    }

    /// Fails if a damaged commit may have changed what is at `node`.
    fn require_known(&self, node: &Node, since: u64) -> Result<()> {
        let may_hide = node
            .commit
            .is_some_and(|commit| since < commit && self.index.gaps_in(&node.name, since..=commit).is_some());
        if may_hide { self.index.require_known(&node.name, since) } else { Ok(()) }
    }

    /// `None` if it is not there, or its snapshot has been forgotten.
    pub(super) fn entry(&self, node: &Node) -> Result<Option<Entry>> {
        if node.commit.is_none() {
            let folder = || Entry { mode: 0o555, modified: (0, 0), ..Entry::new(Content::Folder) };
            return Ok(self.folders.contains_key(&*node.name).then(folder));
        }
        let Some(mounted) = self.mounted(node) else { return Ok(None) };
        let found = self.index.in_tree(&mounted.snapshot, &node.name)?;
        if let Some(found) = found.as_ref().filter(|found| found.entry.content != Content::Folder) {
            self.require_known(node, found.commit)?;
        }
        Ok(found.map(|found| found.entry))
    }

    /// What `part` in the folder `node` would be.
    pub(super) fn child(&self, node: &Node, part: &[u8]) -> Option<Node> {
        match node.commit {
            None => self.folders.get(&*node.name)?.get(part).cloned(),
            Some(_) => Some(Node { name: [&node.name, &b"/"[..], part].concat().into(), ..*node }),
        }
    }

    /// The last parts of the names in the folder `node`.
    pub(super) fn parts(&self, node: &Node) -> Result<Vec<Vec<u8>>> {
        let Some(Mounted { snapshot, .. }) = self.mounted(node) else {
            let folder = self.folders.get(&*node.name).filter(|_| node.commit.is_none());
            return Ok(folder
                .into_iter()
                .flat_map(BTreeMap::keys)
                .filter(|part| part.len() <= PART_BYTES_MAX)
                .cloned()
                .collect());
        };
        let depth = node.name.len() + 1;
        let mut parts = Vec::new();
        let mut names = self.index.tree(snapshot, &node.name, &[&node.name, &b"/"[..]].concat());
        while let Some(found) = names.next().transpose()? {
            let below = &found.name[depth..];
            match below.iter().position(|byte| *byte == b'/') {
                // `0` is the byte after the slash.
                Some(slash) => {
                    names =
                        self.index.tree(snapshot, &node.name, &[&found.name[..depth + slash], b"0"].concat())
                }
                None => {
                    parts.extend((is_path(below) && below.len() <= PART_BYTES_MAX).then(|| below.to_vec()))
                }
            }
        }
        Ok(parts)
    }

    /// How many names the file at `node` has in its snapshot.
    pub(super) fn link_count(&self, node: &Node, entry: &Entry) -> Result<u32> {
        let Some((group, Mounted { snapshot, links })) = entry.link_group().zip(self.mounted(node)) else {
            return Ok(1);
        };
        if links.get().is_none() {
            let mut counts = HashMap::<LinkGroup, u32>::new();
            for found in self.index.tree(snapshot, &snapshot.summary.set, b"") {
                if let Some(group) = found?.entry.link_group() {
                    let count = counts.entry(group).or_default();
                    *count = count.saturating_add(1);
                }
            }
            links.get_or_init(|| counts);
        }
        Ok(links.get().and_then(|counts| counts.get(&group)).copied().unwrap_or(1))
    }
}
