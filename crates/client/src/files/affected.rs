//! Which blocks files and commits lie in, and so what damage means for them.

use surety_protocol::{Role, StoredHead};
use surety_sketch::RangeTree;

use super::unpack::unpack;
use crate::error::Result;
use crate::index::body::Address;
use crate::index::paged::PageTree;
use crate::index::reader::{Health, Index, Survey};
use crate::platform::check_cancelled;
use crate::platform::tables::{self, HEADS};
use crate::repair::challenge::Findings;
use crate::session::Session;

/// A version of a file that had damaged blocks.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AffectedFile {
    /// Its name.
    pub name: Vec<u8>,
    /// The commit that made the version.
    pub commit: u64,
    /// Whether it is whole again.
    pub repaired: bool,
}

/// Where the commits from the newest checkpoint on are stored.
pub(crate) fn commit_addresses(session: &Session, index: &Index) -> Result<Vec<Address>> {
    let mut addresses = Vec::new();
    for row in index.rows.scan::<StoredHead>(HEADS, &tables::numbered(HEADS, index.chain.checkpoint)) {
        let signed = row?.1.signed;
        let parts = session.indexer.addresses(&signed.unverified()?, signed.signer.role == Role::Owner)?;
        addresses.extend(parts.into_iter().map(|(_, address)| address));
    }
    Ok(addresses)
}

/// The same, and the checkpoint's pages: all that the index is read from.
pub(super) fn index_addresses(session: &Session, index: &Index) -> Result<Vec<Address>> {
    let mut addresses = commit_addresses(session, index)?;
    addresses.extend(index.page_tree().map(PageTree::address));
    Ok(addresses)
}

pub(super) fn blocks_of(session: &Session, index: &Index, scope: &[u8]) -> Result<RangeTree> {
    let mut ids = RangeTree::new();
    let mut survey = Survey::new(index);
    if index.versions(scope).next().is_none() {
        index.completeness(scope, index.tip())?;
    }
    for row in index.versions(scope) {
        check_cancelled()?;
        survey.file(
            &row?.1.entry.and_then(|entry| entry.root()).unwrap_or_default(),
            &mut |_| Ok(()),
            &mut |hash| {
                ids.extend(
                    index.places(hash)?.iter().map(|place| place.location.blocks(session.keyring.sizes)),
                );
                Ok(Health::Whole)
            },
        )?;
    }
    Ok(ids)
}

/// The versions that have a chunk which was mended, or which is lost in all its places.
/// The blocks of the latter are added to `needed`.
pub(super) fn affected(
    session: &Session,
    index: &Index,
    scope: &[u8],
    findings: &Findings,
    needed: &mut RangeTree,
) -> Result<Vec<AffectedFile>> {
    let sizes = session.keyring.sizes;
    let mended = findings.mended_by_server.union(&findings.mended_by_client);
    let mut files = Vec::new();
    let mut survey = Survey::new(index);
    for row in index.versions(scope) {
        check_cancelled()?;
        let (name, version) = row?;
        let Some(root) = version.entry.and_then(|entry| entry.root()) else { continue };
        let health = survey.file(&root, &mut |_| Ok(()), &mut |hash| {
            let places = index.places(hash)?;
            // Another author's place is no excuse for losing an owner's until it has been read.
            let mut others = places.iter().filter(|place| !place.location.touches(sizes, &findings.lost));
            let is_whole = match others.next() {
                Some(place) if places[0].author == place.author => true,
                Some(place) => unpack(
                    &session.keyring,
                    hash,
                    &place.location,
                    &session.store.fetch(&place.location.blocks(sizes).into())?,
                )
                .is_some(),
                None => false,
            };
            if !is_whole {
                needed.extend(places.iter().map(|place| place.location.blocks(sizes)));
                return Ok(Health::Damaged);
            }
            Ok(if places.iter().any(|place| place.location.touches(sizes, &mended)) {
                Health::Repaired
            } else {
                Health::Whole
            })
        })?;
        if health != Health::Whole {
            files.push(AffectedFile { name, commit: version.commit, repaired: health == Health::Repaired });
        }
    }
    Ok(files)
}
