//! The one connection to etcd that all calls share.
//!
//! One endpoint is used at a time, and the next after any failure. Checking a password costs etcd a
//! tenth of a second, so there is one login at a time, and it goes on when its callers give up.

use std::time::Duration;

use etcd_client::{Certificate, Client, ConnectOptions, Identity, TlsOptions};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use surety_transport::Resolver;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::EtcdSettings;
use super::call_error::{CallError, Kind};
use crate::ControlError;
use crate::error::Result;

/// An election takes etcd a second or two.
const CALL_MAX: Duration = Duration::from_secs(3);
/// Between a login that failed and the next.
const LOGIN_PAUSE: Duration = Duration::from_millis(50);

type Login = Shared<BoxFuture<'static, std::result::Result<Client, CallError>>>;

pub(super) struct Connection {
    state: Mutex<State>,
    resolver: Resolver,
}

struct State {
    settings: EtcdSettings,
    /// How many logins have been given up. It picks the endpoint.
    turn: usize,
    login: Option<Login>,
}

/// The URL with an address in place of its host's name. A remembered one that takes a connection will do.
async fn resolve(resolver: &Resolver, url: &str) -> std::result::Result<String, CallError> {
    let Some((scheme, name)) =
        url.split_once("://").filter(|(_, name)| name.parse::<std::net::SocketAddr>().is_err())
    else {
        return Ok(url.to_owned());
    };
    let lookup = resolver.look_up(name);
    let stream = match TcpStream::connect(&resolver.remembered(name)[..]).await {
        Ok(stream) => Ok(stream),
        Err(_) => async { TcpStream::connect(&lookup.await?[..]).await }.await,
    };
    let address = stream.and_then(|stream| stream.peer_addr()).map_err(CallError::passing)?;
    Ok(format!("{scheme}://{address}"))
}

async fn log_in(
    settings: &EtcdSettings,
    resolver: &Resolver,
    url: &str,
) -> std::result::Result<Client, CallError> {
    let mut options = ConnectOptions::new().with_require_leader(true).with_connect_timeout(CALL_MAX);
    if let Some(authority) = &settings.authority {
        let name = url.split_once("://").and_then(|(_, name)| name.rsplit_once(':'));
        let host = name.map_or("", |(host, _)| host.trim_matches(['[', ']']));
        let mut tls = TlsOptions::new().ca_certificate(Certificate::from_pem(authority)).domain_name(host);
        if let Some((certificate, key)) = &settings.identity {
            tls = tls.identity(Identity::from_pem(certificate, key));
        }
        options = options.with_tls(tls);
    }
    if let Some((name, password)) = &settings.user {
        options = options.with_user(name, password);
    }
    Client::connect([resolve(resolver, url).await?], Some(options)).await.map_err(CallError::from)
}

impl Connection {
    pub(super) fn new(settings: EtcdSettings) -> Self {
        Self { state: Mutex::new(State { settings, turn: 0, login: None }), resolver: Resolver::default() }
    }

    /// Logs in again, with the certificates and the password of `settings`.
    pub(super) fn set_credentials(&self, settings: &EtcdSettings) {
        let mut state = self.state.lock();
        let EtcdSettings { authority, identity, user, .. } = settings.clone();
        state.settings = EtcdSettings { authority, identity, user, ..state.settings.clone() };
        state.turn += state.settings.endpoints.len();
        state.login = None;
    }

    fn current(&self) -> (usize, String, Login) {
        let State { settings, turn, login } = &mut *self.state.lock();
        let endpoint =
            settings.endpoints.get(*turn % settings.endpoints.len().max(1)).cloned().unwrap_or_default();
        let login = login.get_or_insert_with(|| {
            let settings = settings.clone();
            let resolver = self.resolver.clone();
            let url = endpoint.clone();
            let task = surety_env::spawn(async move {
                let outcome = timeout(CALL_MAX, log_in(&settings, &resolver, &url)).await;
                let outcome = outcome.unwrap_or_else(|_| Err(CallError::passing("no answer")));
                if outcome.is_err() {
                    tokio::time::sleep(LOGIN_PAUSE).await;
                }
                outcome
            });
            task.map(|ended| ended.unwrap_or_else(|error| Err(CallError::passing(error)))).boxed().shared()
        });
        (*turn, endpoint, login.clone())
    }

    /// Makes one call. After a failure the next call logs in again, at the next endpoint.
    pub(super) async fn call<T, Call>(&self, call: impl FnOnce(Client) -> Call) -> Result<T>
    where
        Call: Future<Output = std::result::Result<T, etcd_client::Error>>,
    {
        let (turn, endpoint, login) = self.current();
        let cause = match login.await {
            Err(cause) => cause,
            Ok(client) => match timeout(CALL_MAX, call(client)).await {
                Ok(Ok(value)) => return Ok(value),
                Ok(Err(error)) => error.into(),
                Err(_) => CallError::passing("no answer"),
            },
        };
        if cause.kind == Kind::Full {
            return Err(ControlError::EtcdFull);
        }
        let mut state = self.state.lock();
        if state.turn == turn {
            state.turn += 1;
            state.login = None;
        }
        Err(ControlError::Etcd { endpoint, lasting: cause.kind == Kind::Lasting, cause: cause.message })
    }
}
