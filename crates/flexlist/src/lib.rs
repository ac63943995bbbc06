//! The FlexList of *FlexDPDP*: an authenticated list of a file's chunks, ranked by bytes.
//!
//! It is a skip list whose towers' heights come from the hashes of what they stand on, so its
//! shape, and its [`Root`], depend only on the chunks. The links between two towers of one level
//! make a [`Page`]. Versions of a file share every page that no edit touched.
//!
//! Every hash covers the lengths under it. A prover therefore cannot shift bytes from one chunk to
//! its neighbour, which is the attack of the paper's §6.
//!
//! An [`UpdateTree`] gathers the changes to a disk image, from which its next list is made.
//!
//! There is no I/O here: pages come from a function of the caller's, and are checked on arrival.

mod build;
mod page;
mod proof;
mod update_tree;
mod walk;

pub use build::{Builder, Edit};
pub use page::{ChunkPart, Hash, Link, Page, Root};
pub use proof::Proof;
pub use update_tree::{Extent, Source, UpdateTree};
pub use walk::Leaves;

/// Why a list cannot be read, changed or believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ListError {
    /// A page is not the one that its parent names, or is impossible.
    #[error("a page of the file's index does not match its hash")]
    BadPage,
    /// An edit cuts through a chunk, is out of order, or lies past the end.
    #[error("an edit does not lie on the boundaries of the file's chunks")]
    BadEdit,
    /// The list would be longer than 2^64 bytes.
    #[error("the file would be too long")]
    TooLong,
    /// A proof does not lead to the root.
    #[error("the proof does not lead to the file's root")]
    BadProof,
}

/// Where pages come from.
pub trait Pages {
    /// Why one cannot be had.
    type Error: From<ListError>;

    /// The page with this hash.
    fn page(&self, hash: &Hash) -> Result<Page, Self::Error>;

    /// The page that `link` names at `height`, checked.
    fn open(&self, link: Link, height: u8) -> Result<Page, Self::Error> {
        let page = self.page(&link.hash)?;
        if (page.height(), page.link()) == (height, link) { Ok(page) } else { Err(ListError::BadPage.into()) }
    }
}

impl<E: From<ListError>, F: Fn(&Hash) -> Result<Page, E>> Pages for F {
    type Error = E;

    fn page(&self, hash: &Hash) -> Result<Page, E> {
        self(hash)
    }
}
