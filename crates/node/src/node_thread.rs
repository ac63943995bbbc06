//! Running a node on threads of its own.

use std::thread::JoinHandle;

use tokio::sync::oneshot;
use tokio::task::LocalSet;

use crate::{NodeError, RunningNode};

/// Dropping it lets the requests under way end, and stops the node.
pub(crate) struct NodeThread {
    /// A message asks for [`RunningNode::finish`], and hanging up for [`RunningNode::drain`].
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl NodeThread {
    /// Blocks until `start` has ended, and passes on what that gives besides the node.
    pub(crate) fn start<T: Send + 'static>(
        start: impl AsyncFnOnce() -> Result<(RunningNode, T), NodeError> + Send + 'static,
    ) -> Result<(Self, T), NodeError> {
        let (report, started) = std::sync::mpsc::sync_channel(1);
        let (stop, stopped) = oneshot::channel();
        let runtime =
            tokio::runtime::Builder::new_multi_thread().enable_all().build().map_err(NodeError::Threads)?;
        let thread = std::thread::Builder::new().name("actors".into()).spawn(move || {
            let actors = LocalSet::new();
            let locks = actors.block_on(&runtime, async {
                let (node, outcome) = match start().await {
                    Ok(started) => started,
                    Err(error) => return report.send(Err(error)).ok().and(None),
                };
                let _ = report.send(Ok(outcome));
                if stopped.await.is_ok() {
                    node.finish().await
                } else {
                    node.drain().await
                }
                Some(node.locks())
            });
            // All work on the disk ends before the folders' locks do.
            runtime.block_on(async { drop(actors) });
            drop(runtime);
            drop(locks);
        });
        let own = Self { stop: Some(stop), thread: Some(thread.map_err(NodeError::Threads)?) };
        let outcome = started.recv().map_err(|error| NodeError::Threads(std::io::Error::other(error)))??;
        Ok((own, outcome))
    }

    /// Stops the node once other processes can do without it. It blocks.
    pub(crate) fn finish(mut self) {
        let _ = self.stop.take().map(|stop| stop.send(()));
    }
}

impl Drop for NodeThread {
    fn drop(&mut self) {
        self.stop = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
