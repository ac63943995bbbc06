//! A stored file that a program changes in place.

use std::ops::Range;
use std::sync::Arc;

use crate::PutReport;
use crate::device::Device;
use crate::error::Result;
use crate::files::image::editor::Editor;

/// One version of a file and an update tree of changes to it, from [`crate::Vault::open_image`].
///
/// The changes stay in memory, up to 1 GiB, until [`Self::commit`] stores just those. Offsets are those of the
/// file as the changes so far have left it.
///
/// ```no_run
/// # async fn example(vault: surety_client::Vault) -> Result<(), surety_client::Error> {
/// let mut image = vault.open_image("vm/disk").await?;
/// image.modify(510, &[0x55, 0xAA])?;
/// assert_eq!(image.retrieve(510..512).await?, [0x55, 0xAA]);
/// image.commit().await?;
/// # Ok(())
/// # }
/// ```
pub struct Image {
    pub(crate) device: Arc<Device>,
    pub(crate) editor: Editor,
}

impl Image {
    /// Its length now.
    pub fn bytes(&self) -> u64 {
        self.editor.tree.length()
    }

    /// Insert: puts `bytes` in before `offset`, which may be the end.
    pub fn insert(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.editor.update(bytes, |tree, address| tree.insert(offset, bytes.len() as u64, address))
    }

    /// Delete: takes `range` out, so that the rest moves up.
    pub fn delete(&mut self, range: Range<u64>) -> Result<()> {
        self.editor.update(&[], |tree, _| tree.delete(range))
    }

    /// Modify: overwrites from `offset` on, and not past the end.
    pub fn modify(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let range = offset..offset.saturating_add(bytes.len() as u64);
        self.editor.update(bytes, |tree, address| tree.modify(range, address))
    }

    /// Retrieve: the bytes `range`, verified, with the changes so far.
    pub async fn retrieve(&self, range: Range<u64>) -> Result<Vec<u8>> {
        self.device.run(self.editor.retrieval(range)?).await
    }

    /// Flush: has the commit store `range` anew in one run, so that it is quick to read. A prune does that where needed.
    pub async fn flush(&mut self, range: Range<u64>) -> Result<()> {
        let bytes = self.retrieve(range.clone()).await?;
        self.editor.update(&bytes, |tree, address| tree.flush(range, address))
    }

    /// Makes the next version. It fails with [`crate::ErrorKind::Conflict`] if another has come since the opening.
    pub async fn commit(self) -> Result<PutReport> {
        let Self { device, editor } = self;
        device.run(move |session| editor.commit(session)).await
    }
}

impl std::fmt::Debug for Image {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Image").field("bytes", &self.bytes()).finish_non_exhaustive()
    }
}
