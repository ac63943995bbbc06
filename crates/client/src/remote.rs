//! A device's way to its cluster. Its methods block, and fail once the calling operation has been cancelled.

use std::sync::Arc;

use bytes::Bytes;
use surety_env::TaskSet;
use surety_protocol::{Reply, Request, Welcome};
use surety_transport::Link;

use crate::error::{Result, unexpected};
use crate::platform::home::Home;
use crate::platform::{check_cancelled, wait};

/// Answers requests in place of a cluster.
pub(crate) trait StandIn: Send + Sync {
    /// `None` leaves the request to the cluster.
    fn answer(&self, request: &Request) -> Option<Result<(Reply, Vec<u8>)>>;
}

pub(crate) struct Remote {
    pub link: Link,
    /// Whether the user has named the nodes, so that no others are tried.
    pub is_redirected: bool,
    /// Requests that nobody waits for.
    pub background: TaskSet,
    home: Arc<Home>,
    stand_in: Option<Box<dyn StandIn>>,
}

impl Remote {
    pub(crate) fn new(
        link: Link,
        is_redirected: bool,
        home: Arc<Home>,
        stand_in: Option<Box<dyn StandIn>>,
    ) -> Self {
        if !is_redirected && let Ok(seen) = home.seen() {
            link.add_addresses(&seen.addresses);
        }
        Self { link, is_redirected, background: TaskSet::default(), home, stand_in }
    }

    pub(crate) fn has_stand_in(&self) -> bool {
        self.stand_in.is_some()
    }

    pub(crate) fn exchange(&self, request: &Request, data: Bytes) -> Result<(Reply, Vec<u8>)> {
        match self.stand_in.as_ref().and_then(|stand_in| stand_in.answer(request)) {
            Some(answer) => check_cancelled().and(answer),
            None => Ok(wait(self.link.exchange(request, data, &|_| {}))??),
        }
    }

    pub(crate) fn call(&self, request: &Request) -> Result<Reply> {
        Ok(self.exchange(request, Bytes::new())?.0)
    }

    /// For a request whose only answer is that it is done.
    pub(crate) fn command(&self, request: &Request, data: Vec<u8>) -> Result<()> {
        if matches!(self.exchange(request, data.into())?.0, Reply::Done) { Ok(()) } else { unexpected() }
    }

    /// The node's word on the tenant. Its lost list is joined with what audits from this home found.
    pub(crate) fn welcome(&self) -> Result<Welcome> {
        let Reply::Welcome(mut welcome) = self.call(&Request::Hello)? else { return unexpected() };
        welcome.lost.add(&self.home.seen()?.lost);
        Ok(welcome)
    }

    /// Waits for the requests in the background, and hangs up.
    pub(crate) async fn close(&self) {
        self.background.join().await;
        self.link.close().await;
    }
}
