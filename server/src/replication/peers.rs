//! Carries messages to other nodes, over HTTP. It uses no proxy, and follows no redirect.

use std::collections::HashMap;
use std::error::Error as StdError;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use chainleaf_replica::{Error, Result, Sending, Status, Transport};
use http::{Request, StatusCode, Uri};
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use super::PEER_PATH;
use super::signing::{self, Signed};
use crate::{Key, limits, tls};

const CONNECT_TIME: Duration = Duration::from_secs(1);
/// For each node.
const IDLE_CONNECTIONS_MAX: usize = 64;

type Connection = SendRequest<Full<Bytes>>;
type Fallible<T> = std::result::Result<T, Box<dyn StdError + Send + Sync>>;

/// A way to reach the nodes of a replica set.
pub struct Peers {
    pub(super) key: Key,
    tls: Option<TlsConnector>,
    idle: Mutex<HashMap<String, Vec<Connection>>>,
}

async fn speak_http(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> Fallible<Connection> {
    let (connection, driver) = handshake(TokioIo::new(stream)).await?;
    tokio::spawn(driver);
    Ok(connection)
}

impl Peers {
    /// `authorities` is a PEM file of the certificates that an `https` node's own must be signed by.
    ///
    /// # Errors
    ///
    /// [`crate::Error::Tls`] if that file cannot be used.
    pub fn new(key: Key, authorities: Option<&Path>) -> std::result::Result<Self, crate::Error> {
        Ok(Self {
            key,
            tls: authorities
                .map(tls::trusting)
                .transpose()?
                .map(Arc::new)
                .map(Into::into),
            idle: Mutex::default(),
        })
    }

    /// The host and the port of a node's URL, and whether it is `https`.
    ///
    /// # Errors
    ///
    /// It fails unless `url` is `http://HOST:PORT` or `https://HOST:PORT`.
    pub fn parse_url(url: &str) -> std::result::Result<(String, u16, bool), String> {
        let parse = || {
            let uri: Uri = url.parse().ok()?;
            let (scheme, host, port) = (uri.scheme_str()?, uri.host()?, uri.port_u16()?);
            let is_plain =
                url == format!("{scheme}://{host}:{port}") && matches!(scheme, "http" | "https");
            is_plain.then(|| {
                (
                    host.trim_matches(['[', ']']).to_owned(),
                    port,
                    scheme == "https",
                )
            })
        };
        parse().ok_or_else(|| format!("{url:?} must be http://HOST:PORT or https://HOST:PORT"))
    }

    fn run<T>(work: impl Future<Output = Result<T>>) -> std::result::Result<T, crate::Error> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        let outcome = runtime.map_err(crate::Error::Runtime)?.block_on(work);
        outcome.map_err(|error| crate::Error::Replica(error.to_string()))
    }

    /// The members of the set that the node at `url` is in, after removing the member `removed`.
    ///
    /// # Errors
    ///
    /// [`crate::Error::Replica`] if the node cannot be reached, or the removal fails.
    pub fn manage(
        &self,
        url: &str,
        removed: Option<u64>,
    ) -> std::result::Result<Status, crate::Error> {
        Self::run(async {
            let mut status = chainleaf_replica::status_of(self, url).await?;
            if let Some(id) = removed {
                chainleaf_replica::remove_member(self, url, id).await?;
                status.members.retain(|member| member.id != id);
            }
            Ok(status)
        })
    }

    async fn connect(&self, url: &str) -> Fallible<Connection> {
        let (host, port, is_secure) = Self::parse_url(url)?;
        let stream = TcpStream::connect((host.as_str(), port)).await?;
        stream.set_nodelay(true)?;
        match (is_secure, &self.tls) {
            (false, _) => speak_http(stream).await,
            (true, Some(tls)) => {
                speak_http(tls.connect(ServerName::try_from(host)?, stream).await?).await
            }
            (true, None) => Err("no certificate authority was given".into()),
        }
    }

    async fn connection_to(&self, url: &str) -> Fallible<Connection> {
        let take_idle = || self.idle.lock().get_mut(url)?.pop();
        while let Some(mut connection) = take_idle() {
            if connection.ready().await.is_ok() {
                return Ok(connection);
            }
        }
        let mut connection = tokio::time::timeout(CONNECT_TIME, self.connect(url)).await??;
        connection.ready().await?;
        Ok(connection)
    }

    async fn post(&self, url: &str, message: Vec<u8>) -> Result<Vec<u8>> {
        let unsent = |cause: &dyn std::fmt::Display| {
            Error::Unavailable(format!("cannot reach {url}: {cause}"))
        };
        let unanswered = |cause: &dyn std::fmt::Display| {
            Error::Unknown(format!("{url} did not answer: {cause}"))
        };
        let signed = Signed::new(&self.key, &message);
        let request = Request::post(PEER_PATH)
            .header("host", url.split_once("://").map_or(url, |(_, host)| host))
            .header(signing::HEADER, &signed.0)
            .body(Full::from(message));
        let request = request.map_err(|cause| unsent(&cause))?;
        let mut connection = self
            .connection_to(url)
            .await
            .map_err(|cause| unsent(&cause))?;
        let response = match connection.try_send_request(request).await {
            Ok(response) => response,
            Err(error) if error.message().is_some() => return Err(unsent(&error.into_error())),
            Err(error) => return Err(unanswered(&error.into_error())),
        };
        let (head, body) = response.into_parts();
        let whole = Limited::new(body, limits::PEER_ANSWER_BYTES)
            .collect()
            .await;
        let answer = whole.map_err(|cause| unanswered(&cause))?.to_bytes();
        let signature = head
            .headers
            .get(signing::HEADER)
            .and_then(|own| own.to_str().ok());
        if !signed.is_answered_by(&self.key, &answer, signature.unwrap_or_default()) {
            // Nothing in such an answer can be trusted, not even that the request was refused.
            return Err(unanswered(&match head.status {
                StatusCode::UNAUTHORIZED => {
                    "it has another key, or a clock over 15 minutes off, or is no replica"
                        .to_owned()
                }
                status => format!("its response, {status}, is not signed with the key"),
            }));
        }
        let mut idle = self.idle.lock();
        let own = idle.entry(url.to_owned()).or_default();
        if own.len() < IDLE_CONNECTIONS_MAX {
            own.push(connection);
        }
        Ok(answer.into())
    }
}

impl Transport for Peers {
    fn send<'a>(&'a self, url: &'a str, message: Vec<u8>) -> Sending<'a> {
        Box::pin(self.post(url, message))
    }
}
