//! A long answer, which is worked out while it is read.

use std::sync::Arc;

use surety_env::Task;
use tokio::sync::mpsc;

use crate::device::Device;
use crate::error::{Result, interrupted};
use crate::platform::wait;
use crate::session::Session;

const PAGE_ITEMS: usize = 256;
const PAGES_MAX: usize = 4;

/// Takes each item of the answer.
pub(super) type Collect<'a, T> = &'a mut dyn FnMut(T) -> Result<()>;

/// The items of an answer, in order. Dropping it stops the work.
#[derive(Debug)]
pub struct Results<T> {
    pages: mpsc::Receiver<Vec<T>>,
    page: std::vec::IntoIter<T>,
    work: Option<Task<Result<()>>>,
}

impl<T: Send + 'static> Results<T> {
    pub(super) fn of(
        device: &Arc<Device>,
        work: impl FnOnce(&Session, Collect<'_, T>) -> Result<()> + Send + 'static,
    ) -> Self {
        let (sender, pages) = mpsc::channel(PAGES_MAX);
        let device = Arc::clone(device);
        let in_pages = move |session: &Session| {
            let send = |page| wait(sender.send(page))?.map_err(|_| interrupted());
            let mut page = Vec::new();
            let outcome = work(session, &mut |item| {
                page.push(item);
                if page.len() >= PAGE_ITEMS { send(std::mem::take(&mut page)) } else { Ok(()) }
            });
            send(page).and(outcome)
        };
        let work = surety_env::spawn(async move { device.run(in_pages).await });
        Self { pages, page: Vec::new().into_iter(), work: Some(work) }
    }

    /// The next item, or `None` after the last. The answer is known to be whole only then.
    pub async fn next(&mut self) -> Result<Option<T>> {
        loop {
            if let Some(item) = self.page.next() {
                return Ok(Some(item));
            }
            let Some(page) = self.pages.recv().await else { break };
            self.page = page.into_iter();
        }
        let Some(work) = &mut self.work else { return Ok(None) };
        let outcome = work.await;
        self.work = None;
        outcome?.map(|()| None)
    }
}
