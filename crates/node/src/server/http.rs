//! The `--http` port: the status page, `/ready` and `/metrics`. It takes no key, and changes nothing.

mod page;
mod survey;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use hyper::header::{ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use surety_env::TaskSet;
use tokio::net::TcpListener;
use tokio::sync::{Mutex, Semaphore};
use tokio::time::{Instant, timeout};

use super::Server;
use crate::coordinator::CoordinatorHandle;
use crate::{NodeError, counters};

const CONNECTIONS_MAX: usize = 64;
/// A connection carries one request, and lasts no longer than this.
const CONNECTION_MAX: Duration = Duration::from_secs(15);
/// Under Prometheus's default timeout of 10 s, so that a scrape gives at least the counters.
const SURVEY_MAX: Duration = Duration::from_secs(8);
const TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(crate) struct HttpServer {
    listener: TcpListener,
    pub address: SocketAddr,
}

/// A text that is costly to make. Requests that come while it is being made share the next one.
#[derive(Default)]
struct Shared(Mutex<Option<(Instant, String)>>);

impl Shared {
    async fn get(&self, make: impl Future<Output = String>) -> String {
        let asked_at = Instant::now();
        let mut kept = self.0.lock().await;
        match &*kept {
            Some((begun_at, text)) if *begun_at >= asked_at => text.clone(),
            _ => kept.insert((Instant::now(), make.await)).1.clone(),
        }
    }
}

struct Site {
    server: Arc<Server>,
    page: Shared,
    metrics: Shared,
}

impl HttpServer {
    pub(crate) async fn bind(address: &str) -> Result<Self, NodeError> {
        counters::install();
        let failed = |error| NodeError::Listen { setting: "http", address: address.to_owned(), error };
        let listener = TcpListener::bind(address).await.map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        Ok(Self { listener, address })
    }

    /// Answers until the future is dropped. Call it once the node takes requests.
    pub(crate) async fn serve(self, server: Arc<Server>) {
        let site = Arc::new(Site { server, page: Shared::default(), metrics: Shared::default() });
        let places = Arc::new(Semaphore::new(CONNECTIONS_MAX));
        let tasks = TaskSet::default();
        tasks.spawn(counters::keep_up());
        while let Ok(place) = Arc::clone(&places).acquire_owned().await {
            let Ok((stream, _)) = self.listener.accept().await else {
                tokio::time::sleep(Duration::from_secs(1)).await;
                continue;
            };
            let site = Arc::clone(&site);
            let service = service_fn(move |request| Arc::clone(&site).answer(request.into_parts().0));
            let connection = http1::Builder::new()
                .keep_alive(false)
                .half_close(true)
                .serve_connection(TokioIo::new(stream), service);
            tasks.spawn(async move {
                let _place = place;
                let _ = timeout(CONNECTION_MAX, connection).await;
            });
        }
    }
}

/// Why the node should get no new clients, if it should not.
async fn unreadiness(server: &Server) -> Option<String> {
    if !server.is_open() {
        return Some("stopping".into());
    }
    let examine = async |coordinator: Arc<CoordinatorHandle>| match timeout(
        SURVEY_MAX,
        coordinator.services.space.examine(),
    )
    .await
    {
        Ok(Ok(disk)) => disk.fault.map(|fault| format!("the disk {fault}")),
        _ => Some("the disk does not answer".into()),
    };
    // One disk that works is enough: its `None` sorts before every reason.
    join_all(Vec::from_iter(server.coordinators().into_iter().map(examine))).await.into_iter().min().flatten()
}

impl Site {
    async fn answer(
        self: Arc<Self>,
        request: hyper::http::request::Parts,
    ) -> hyper::http::Result<Response<String>> {
        let coordinator = &self.server.coordinator();
        let (status, kind, body) = match request.uri.path() {
            _ if ![Method::GET, Method::HEAD].contains(&request.method) => {
                (StatusCode::METHOD_NOT_ALLOWED, TEXT, "this port is read-only\n".into())
            }
            "/" => {
                (StatusCode::OK, "text/html; charset=utf-8", self.page.get(page::render(coordinator)).await)
            }
            "/ready" => match unreadiness(&self.server).await {
                None => (StatusCode::OK, TEXT, "ready\n".into()),
                Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, TEXT, reason + "\n"),
            },
            "/metrics" => (
                StatusCode::OK,
                TEXT,
                self.metrics.get(survey::render(&coordinator.services, &self.server.coordinators())).await
                    + &counters::render(),
            ),
            _ => (StatusCode::NOT_FOUND, TEXT, "there are /, /ready and /metrics\n".into()),
        };
        Response::builder()
            .status(status)
            .header(CONTENT_TYPE, kind)
            .header(ALLOW, "GET, HEAD")
            .header(CACHE_CONTROL, "no-store")
            .header(X_CONTENT_TYPE_OPTIONS, "nosniff")
            .header(CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'; img-src data:")
            .body(body)
    }
}
