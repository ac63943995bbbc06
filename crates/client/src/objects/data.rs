//! The bytes of a file that has no name yet.

use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;
use surety_env::WaitMutex;
use surety_flexlist::{Builder, Root};
use surety_protocol::{Role, Welcome};
use surety_sketch::ScopeId;

use crate::Object;
use crate::blocks::lease::Leases;
use crate::error::{ErrorKind, Result};
use crate::files::change::{Change, expired};
use crate::files::chunker::Chunker;
use crate::files::packer::{Packer, Piece};
use crate::files::put::pack_stream;
use crate::index::op::{Content, Entry, IndexOp};
use crate::index::reader::Index;
use crate::index::spool::Spool;
use crate::keys::keyring::Keyring;
use crate::session::Session;

/// What a transaction can make a file of. Clones are cheap.
#[derive(Clone)]
pub struct Data(pub(super) Arc<Source>);

pub(super) enum Source {
    /// The commit stores it, in one batch with the others.
    Memory(Bytes),
    Uploaded(Box<Upload>),
    Joined(Vec<Stored>),
}

pub(super) struct Stored {
    root: Root,
    device: u64,
    scope: ScopeId,
    era: (u64, u64),
}

/// A file stays stored until the next prune, or until a rollback is accepted.
fn era(index: &Index) -> (u64, u64) {
    (index.chain.epoch, index.chain.checkpoint)
}

pub(super) struct Upload {
    pub root: Root,
    device: u64,
    /// `None` once a commit has named its blocks.
    pub pending: WaitMutex<Option<Change>>,
    pub leases: Leases,
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.leases.give_up_soon();
    }
}

impl Data {
    /// The bytes of these files, one after another. None of them is read or stored again.
    pub fn join<'a>(files: impl IntoIterator<Item = &'a Object>) -> Result<Self> {
        let files = files.into_iter().map(|file| {
            Ok(Stored {
                root: file.root()?,
                device: file.index.device,
                scope: file.index.scopes.of(&file.name),
                era: era(&file.index),
            })
        });
        Ok(Self(Arc::new(Source::Joined(files.collect::<Result<_>>()?))))
    }

    pub(super) fn require_of(&self, keyring: &Keyring) -> Result<()> {
        match &*self.0 {
            Source::Memory(_) => Ok(()),
            Source::Uploaded(upload) => keyring.require_own(upload.device),
            Source::Joined(files) if files.iter().any(|file| file.scope != keyring.scope()) => {
                ErrorKind::Denied
                    .fail("a file cannot be copied out of its scope in place; read it, and store it again")
            }
            Source::Joined(files) => files.iter().try_for_each(|file| keyring.require_own(file.device)),
        }
    }
}

impl<T: Into<Bytes>> From<T> for Data {
    fn from(bytes: T) -> Self {
        Self(Arc::new(Source::Memory(bytes.into())))
    }
}

impl std::fmt::Debug for Data {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Data").finish_non_exhaustive()
    }
}

fn end_file(packer: &mut Packer<'_>, mut chunker: Chunker) -> Result<()> {
    packer.drain_to_end(&mut chunker)?;
    packer.push(Piece::End(Vec::new(), Entry::new(Content::File(Root::default(), None)), None))
}

pub(super) fn upload(session: &Session, source: impl Read) -> Result<Data> {
    session.keyring.require(&[Role::Append], "store files")?;
    let index = session.indexer.catch_up()?;
    let welcome = session.remote.welcome()?;
    let leases = Leases::start(&session.remote, &welcome);
    let mut packer = packer(session, &leases, &index, &welcome)?;
    let mut chunker = packer.chunker();
    pack_stream(session, &mut packer, &mut chunker, source)?;
    end_file(&mut packer, chunker)?;
    let mut change = packer.finish()?;
    let root = change.roots()?.pop().unwrap_or_default();
    Ok(Data(Arc::new(Source::Uploaded(
        Upload { root, device: session.keyring.id, pending: WaitMutex::new(Some(change)), leases }.into(),
    ))))
}

pub(super) fn packer<'a>(
    session: &'a Session,
    leases: &'a Leases,
    index: &Index,
    welcome: &Welcome,
) -> Result<Packer<'a>> {
    Packer::new(session, leases, index.clone(), welcome, u64::MAX)
}

pub(super) fn pack<'a>(mut packer: Packer<'_>, files: impl Iterator<Item = &'a Bytes>) -> Result<Change> {
    for bytes in files {
        let chunker = Chunker::with(Arc::clone(&packer.cipher), bytes.clone());
        end_file(&mut packer, chunker)?;
    }
    packer.finish()
}

/// The root of `files` end to end. The pages that it needs go into `body`.
pub(super) fn join(files: &[Stored], index: &Index, body: &mut Spool<IndexOp>) -> Result<Root> {
    for Stored { root, .. } in files.iter().filter(|file| file.era != era(index)) {
        require_kept(root, index)?;
    }
    if let [Stored { root, .. }] = files {
        return Ok(*root);
    }
    let mut builder = Builder::default();
    for Stored { root, .. } in files {
        builder.copy(root, 0..root.bytes(), index)?;
        builder.take_pages().into_iter().try_for_each(|page| body.push(&IndexOp::Page(page)))?;
    }
    let (root, pages) = builder.finish()?;
    pages.into_iter().try_for_each(|page| body.push(&IndexOp::Page(page))).map(|()| root)
}

/// Fails if a prune has dropped a file that was committed.
pub(super) fn require_kept(root: &Root, index: &Index) -> Result<()> {
    if index.has_file(root, |hash| index.has_chunk(hash))? { Ok(()) } else { expired() }
}
