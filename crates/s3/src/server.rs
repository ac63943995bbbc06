//! Connections: listening, TLS, limits, `/metrics`, and stopping.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue};
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use s3s::service::S3ServiceBuilder;
use s3s::{HttpResponse, StdError};
use surety_client::Vault;
use surety_env::TaskSet;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::entrance::Entrance;
use crate::guard::Guard;
use crate::memory::{MEMORY_BYTES_MIN, Memory};
use crate::receive::Receiver;
use crate::upkeep::Upkeep;
use crate::{Gateway, Settings, StartError, buckets};

/// With a buffer each, 128 MiB at worst. More wait to be accepted.
const CONNECTIONS_MAX: u32 = 512;
const BUFFER_BYTES: usize = 256 << 10;
/// For a handshake, for the next request, and for a client that takes no more of a response.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// What requests that are under way get when the gateway is stopped.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(10);

/// A gateway that has its addresses, and is not answering yet.
pub struct Server {
    site: Site,
    listener: TcpListener,
    metrics_site: Option<(Site, TcpListener)>,
    upkeep: Upkeep,
}

/// What is served at one address.
#[derive(Clone)]
struct Site {
    entrance: Option<Entrance>,
    metrics: Option<PrometheusHandle>,
    tls: Option<Certificates>,
}

/// The gateway's certificate, and the files that it came from. Clones share it.
#[derive(Clone)]
pub struct Certificates {
    files: (PathBuf, PathBuf),
    acceptor: watch::Sender<TlsAcceptor>,
}

impl Certificates {
    fn load(files: &(PathBuf, PathBuf)) -> Result<Self, StartError> {
        Ok(Self { files: files.clone(), acceptor: watch::Sender::new(tls(files)?) })
    }

    /// Reads the files again, for new connections. After an error the old certificate stays in use.
    pub fn reload(&self) -> Result<(), StartError> {
        self.acceptor.send_replace(tls(&self.files)?);
        Ok(())
    }
}

async fn bind(flag: &str, address: &str) -> Result<TcpListener, StartError> {
    TcpListener::bind(address).await.map_err(|error| {
        StartError::Unusable(format!("cannot listen on {address}: {error}; choose another --{flag}"))
    })
}

fn tls((chain, key): &(PathBuf, PathBuf)) -> Result<TlsAcceptor, StartError> {
    let unusable = |path: &Path, error: &dyn std::fmt::Display| {
        StartError::Unusable(format!(
            "cannot use {} for TLS: {error}; give a certificate and its key as PEM files",
            path.display()
        ))
    };
    let certificates: Vec<_> = CertificateDer::pem_file_iter(chain)
        .and_then(Iterator::collect)
        .map_err(|error| unusable(chain, &error))?;
    if certificates.is_empty() {
        return Err(unusable(chain, &"it holds no certificate"));
    }
    let secret = PrivateKeyDer::from_pem_file(key).map_err(|error| unusable(key, &error))?;
    #[expect(deprecated, reason = "it has no post-quantum key exchange, and the other provider needs CMake")]
    let provider = rustls::crypto::ring::default_provider();
    let config = rustls::ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(certificates, secret));
    Ok(Arc::new(config.map_err(|error| unusable(chain, &error))?).into())
}

impl Server {
    /// Checks the settings, and that the vault can be read.
    pub async fn bind(vault: &Vault, settings: &Settings) -> Result<Self, StartError> {
        if settings.memory_bytes < MEMORY_BYTES_MIN {
            return Err(StartError::Setting("--memory must be at least 256MiB".to_owned()));
        }
        if vault.only().is_some() {
            let step = "give it a key for the whole vault, or a tenant of its own";
            return Err(StartError::Setting(format!(
                "a gateway cannot run on a key that is limited to a name; {step}"
            )));
        }
        let tls = settings.tls.as_ref().map(Certificates::load).transpose()?;
        let metrics = PrometheusBuilder::new().install_recorder().ok();
        let upkeep = Upkeep::new(vault, settings).await?;
        let memory = Memory::new(settings.memory_bytes);
        let objects = vault.objects();
        let receiver = Receiver { objects: objects.clone(), memory: memory.clone() };
        let new_lifecycle = Arc::clone(&upkeep.new_lifecycle);
        let mut builder =
            S3ServiceBuilder::new(Gateway { objects, memory: memory.clone(), receiver, new_lifecycle });
        builder.set_auth(Guard);
        builder.set_access(Guard);
        builder.set_validation(buckets::Names);
        let domains = settings.domains.iter().map(|domain| domain.to_ascii_lowercase()).collect();
        let entrance = Entrance { service: builder.build(), keys: settings.keys.clone(), memory, domains };

        let mut site = Site { entrance: Some(entrance), metrics, tls };
        let mut metrics_site = None;
        if let Some(address) = &settings.http {
            metrics_site = Some((
                Site { entrance: None, metrics: site.metrics.take(), tls: None },
                bind("http", address).await?,
            ));
        }
        Ok(Self { site, listener: bind("listen", &settings.listen).await?, metrics_site, upkeep })
    }

    /// Its certificate, if it uses TLS.
    pub fn certificates(&self) -> Option<Certificates> {
        self.site.tls.clone()
    }

    /// Where S3 is served, and where `/metrics` is.
    pub fn addresses(&self) -> std::io::Result<[SocketAddr; 2]> {
        let other = self.metrics_site.as_ref().map_or(&self.listener, |(_, listener)| listener);
        Ok([self.listener.local_addr()?, other.local_addr()?])
    }

    /// Serves until `stop` ends, and then lets requests that are under way finish, for a while.
    pub async fn run(self, stop: impl Future<Output = ()>) {
        let stopping = CancellationToken::new();
        let places = Arc::new(Semaphore::new(CONNECTIONS_MAX as usize));
        let connections = TaskSet::default();
        let sites = [(self.site, self.listener)].into_iter().chain(self.metrics_site);
        tokio::select! {
            _ = futures_util::future::join_all(sites.map(|(site, listener)| site.accept(listener, &places, &connections, &stopping))) => {}
            () = self.upkeep.run() => {}
            () = stop => {}
        }
        stopping.cancel();
        let _ = tokio::time::timeout(SHUTDOWN_GRACE, places.acquire_many(CONNECTIONS_MAX)).await;
    }
}

impl Site {
    async fn accept(
        self,
        listener: TcpListener,
        places: &Arc<Semaphore>,
        connections: &TaskSet,
        stopping: &CancellationToken,
    ) {
        while let Ok(place) = Arc::clone(places).acquire_owned().await {
            match listener.accept().await {
                Ok((stream, _)) => {
                    let site = self.clone();
                    let stopping = stopping.clone();
                    connections.spawn(async move {
                        let _place = place;
                        let _ = site.connect(stream, stopping).await;
                    });
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        }
    }

    /// How a connection fails is its client's business.
    async fn connect(self, stream: TcpStream, stopping: CancellationToken) -> Result<(), StdError> {
        stream.set_nodelay(true)?;
        rustix::net::sockopt::set_tcp_user_timeout(&stream, IDLE_TIMEOUT.as_millis() as u32)?;
        match &self.tls {
            Some(certificates) => {
                let tls = certificates.acceptor.borrow().clone();
                self.serve_http(tokio::time::timeout(IDLE_TIMEOUT, tls.accept(stream)).await??, stopping)
                    .await
            }
            None => self.serve_http(stream, stopping).await,
        }
    }

    async fn serve_http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        stopping: CancellationToken,
    ) -> Result<(), StdError> {
        let mut http = hyper::server::conn::http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(IDLE_TIMEOUT)
            .max_buf_size(BUFFER_BYTES)
            .max_headers(512)
            .half_close(true);
        let mut connection = std::pin::pin!(http.serve_connection(
            TokioIo::new(stream),
            hyper::service::service_fn(|request| self.answer(request))
        ));
        if let Some(ended) = stopping.run_until_cancelled(connection.as_mut()).await {
            return Ok(ended?);
        }
        connection.as_mut().graceful_shutdown();
        Ok(connection.await?)
    }

    async fn answer(&self, request: Request<Incoming>) -> Result<HttpResponse, StdError> {
        // A signed request for that path is one for a bucket of that name.
        let is_unsigned = !request.headers().contains_key(AUTHORIZATION) && request.uri().query().is_none();
        let metrics = self
            .metrics
            .as_ref()
            .filter(|_| is_unsigned && request.method() == Method::GET && request.uri().path() == "/metrics");
        match (metrics, &self.entrance) {
            (Some(metrics), _) => {
                let kind = HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
                Ok(hyper::Response::builder().header(CONTENT_TYPE, kind).body(metrics.render().into())?)
            }
            (None, None) => {
                Ok(hyper::Response::builder().status(StatusCode::NOT_FOUND).body(s3s::Body::empty())?)
            }
            (None, Some(entrance)) => entrance.answer(request).await,
        }
    }
}
