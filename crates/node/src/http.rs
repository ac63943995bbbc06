//! `/ready` and `/metrics`.

use std::net::SocketAddr;
use std::sync::LazyLock;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::net::TcpListener;

use crate::NodeError;

/// A process has one recorder. There is none if the program around the node installed its own.
static RECORDER: LazyLock<Option<PrometheusHandle>> = LazyLock::new(|| {
    let handle = PrometheusBuilder::new().install_recorder().ok();
    metrics::describe_counter!("surety_requests_total", "Requests, by kind and outcome");
    metrics::describe_counter!("surety_blocks_mended_total", "Damaged blocks that were mended, by source");
    metrics::describe_counter!("surety_blocks_scrubbed_total", "Blocks that scrubs have read and checked");
    metrics::describe_counter!("surety_parity_upkeep_milliseconds_total", "Time spent reshaping parity");
    metrics::counter!("surety_blocks_scrubbed_total").increment(0);
    handle
});

pub(crate) struct Server(TcpListener, SocketAddr);

impl Server {
    pub(crate) async fn bind(address: &str) -> Result<Self, NodeError> {
        LazyLock::force(&RECORDER);
        let failed = |error| NodeError::Listen { setting: "http", address: address.to_owned(), error };
        let listener = TcpListener::bind(address).await.map_err(failed)?;
        let bound = listener.local_addr().map_err(failed)?;
        Ok(Self(listener, bound))
    }

    /// Starts answering. Call it once the node takes requests.
    pub(crate) fn serve(self) -> SocketAddr {
        let metrics = async || {
            let page = RECORDER.as_ref().map(PrometheusHandle::render).unwrap_or_default();
            ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], page)
        };
        let routes = Router::new().route("/ready", get(async || "ready\n")).route("/metrics", get(metrics));
        tokio::spawn(axum::serve(self.0, routes).into_future());
        self.1
    }
}
