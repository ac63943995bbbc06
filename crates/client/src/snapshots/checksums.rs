//! The SHA-256 of a snapshot's files, by which a copy can be checked without Surety.

use sha2::{Digest, Sha256};

use super::name::SnapshotName;
use super::results::Collect;
use super::tree::Tree;
use crate::error::Result;
use crate::files::difference::relative;
use crate::files::reader::{Part, Reader, zeros};
use crate::platform::check_cancelled;
use crate::session::Session;

/// One file of a snapshot.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Checksum {
    /// Its path from the top. If it is the top itself, the last part of its name.
    pub path: Vec<u8>,
    /// `None` if the file is damaged.
    pub sha256: Option<[u8; 32]>,
}

enum Step {
    Part(Part),
    /// The file with this path ends.
    End(Vec<u8>),
}

pub(super) fn checksums(
    session: &Session,
    name: &SnapshotName,
    collect: Collect<'_, Checksum>,
) -> Result<()> {
    let index = session.indexer.catch_up()?;
    let tree = Tree::open(&index, name)?;
    tree.require_whole()?;
    let mut hasher = Some(Sha256::new());
    let mut deliver = |step, chunk| {
        match step {
            Step::End(path) => {
                let sha256 = hasher.replace(Sha256::new()).map(|hasher| hasher.finalize().into());
                collect(Checksum { path, sha256 })?;
            }
            Step::Part(Part::Hole(bytes)) => {
                for piece in zeros(bytes) {
                    check_cancelled()?;
                    hasher.iter_mut().for_each(|hasher| hasher.update(&piece));
                }
            }
            Step::Part(Part::Chunk(range, length)) => {
                hasher = hasher
                    .take()
                    .zip(Part::cut(range, length, chunk))
                    .map(|(hasher, bytes)| hasher.chain_update(bytes));
            }
            Step::Part(Part::Broken) => hasher = None,
        }
        Ok(())
    };
    let mut reader = Reader::new(session, &index);
    for found in tree.entries() {
        let found = found?;
        let Some(root) = found.entry.root().filter(|_| tree.has_path(&found.name)) else { continue };
        let own = found.name.rsplit(|byte| *byte == b'/').next().filter(|_| found.name == tree.scope);
        reader.within = index.scopes.of(&found.name);
        reader.push_file(&root, 0..root.bytes(), Step::Part, &mut deliver)?;
        reader.push(
            Step::End(own.unwrap_or(relative(&found.name, &tree.scope)).to_vec()),
            None,
            &mut deliver,
        )?;
    }
    reader.finish(&mut deliver)
}
