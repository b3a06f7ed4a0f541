//! The server's sockets and threads.

mod admission;
mod connection;
mod handler;
mod metrics;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use chainleaf_docstore::Store;
use hyper_util::server::graceful::GracefulShutdown;
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::Runtime;
use tokio::sync::Semaphore;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::{TlsAcceptor, rustls};

use self::handler::Handler;
use crate::protocol::key::Keys;
use crate::service::Service;
use crate::{Error, Options, limits};

/// How often the server asks whether to stop, and drops idle cursors.
const TICK: Duration = Duration::from_millis(100);

/// A certificate and its private key.
#[derive(Clone, Debug)]
pub struct Tls(Arc<rustls::ServerConfig>);

impl Tls {
    /// Reads a chain of certificates, the server's own first, and a private key.
    ///
    /// # Errors
    ///
    /// [`Error::Tls`] if a file cannot be read or is not PEM, or if the two do not match.
    pub fn from_pem_files(certificates: &Path, key: &Path) -> Result<Self, Error> {
        let unusable = |file: &Path, cause: &dyn std::fmt::Display| {
            Error::Tls(format!("{}: {cause}", file.display()))
        };
        let chain: Vec<_> = CertificateDer::pem_file_iter(certificates)
            .and_then(Iterator::collect)
            .map_err(|cause| unusable(certificates, &cause))?;
        if chain.is_empty() {
            return Err(unusable(certificates, &"it has no certificate in PEM"));
        }
        // The parser's message can quote a line of the file.
        let private = PrivateKeyDer::from_pem_file(key).map_err(|cause| match cause {
            rustls::pki_types::pem::Error::Io(cause) => unusable(key, &cause),
            _ => unusable(key, &"it has no unencrypted private key in PEM"),
        })?;
        // The other provider adds post-quantum key exchange, and a large C library to every build.
        #[allow(deprecated)]
        let config = rustls::ServerConfig::builder_with_provider(
            rustls::crypto::ring::default_provider().into(),
        )
        .with_safe_default_protocol_versions()
        .map_err(|cause| Error::Tls(cause.to_string()))?
        .with_no_client_auth()
        .with_single_cert(chain, private)
        .map_err(|cause| unusable(key, &cause))?;
        Ok(Self(Arc::new(config)))
    }
}

/// A server that has its address, and is about to [run](Self::run).
pub struct Server {
    runtime: Runtime,
    listener: TcpListener,
    address: SocketAddr,
    handler: Arc<Handler>,
    tls: Option<TlsAcceptor>,
}

fn listen(address: SocketAddr) -> std::io::Result<(TcpListener, SocketAddr)> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()?
    } else {
        TcpSocket::new_v6()?
    };
    // A server that restarts must get its port back at once.
    #[cfg(unix)]
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    let address = socket.local_addr()?;
    Ok((socket.listen(limits::CONNECTIONS as u32)?, address))
}

impl Server {
    /// Starts to listen. Connections wait until [`Self::run`] is called.
    ///
    /// # Errors
    ///
    /// It fails if the address cannot be had, or the two keys are the same.
    pub fn bind(store: Store, options: Options) -> Result<Self, Error> {
        if options
            .read_only_key
            .as_ref()
            .is_some_and(|key| key.is(&options.key))
        {
            return Err(Error::SameKeys);
        }
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .max_blocking_threads(limits::workers())
            .thread_name("chainleaf-serve")
            .enable_all()
            .build()
            .map_err(Error::Runtime)?;
        let listening = runtime.block_on(async { listen(options.listen) });
        let (listener, address) =
            listening.map_err(|cause| Error::Listen(options.listen, cause))?;
        let keys = Keys {
            primary: options.key,
            read_only: options.read_only_key,
        };
        let service = Service::new(store, options.enforces_throughput);
        let handler = Handler::new(
            service,
            keys,
            options.tls.is_some(),
            options.has_public_metrics,
        );
        Ok(Self {
            runtime,
            listener,
            address,
            handler: Arc::new(handler),
            tls: options.tls.map(|tls| tls.0.into()),
        })
    }

    /// The URL of the address that it listens on.
    pub fn url(&self) -> String {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        format!("{scheme}://{}", self.address)
    }

    /// Serves until `should_stop` returns true. It then finishes the requests in progress, and closes the store.
    ///
    /// # Errors
    ///
    /// [`Error::Store`] if the store's last checkpoint fails.
    pub fn run(self, should_stop: impl Fn() -> bool) -> Result<(), Error> {
        tracing::info!(url = self.url(), "listening");
        let Self {
            runtime,
            listener,
            handler,
            tls,
            ..
        } = self;
        runtime.block_on(async {
            let shutdown = GracefulShutdown::new();
            accept(listener, &handler, tls, &shutdown, should_stop).await;
            tracing::info!("stopping");
            // Every wait of a request has a limit, but a client can take a response a little at a time.
            if tokio::time::timeout(2 * limits::WAIT_TIME, shutdown.shutdown())
                .await
                .is_err()
            {
                tracing::warn!("closing the connections that have not ended");
            }
        });
        // This waits for the workers.
        drop(runtime);
        handler.service.release();
        let store = handler.service.store().clone();
        drop(handler);
        store.close()?;
        tracing::info!("stopped");
        Ok(())
    }
}

async fn accept(
    listener: TcpListener,
    handler: &Arc<Handler>,
    tls: Option<TlsAcceptor>,
    shutdown: &GracefulShutdown,
    should_stop: impl Fn() -> bool,
) {
    let router = handler.router();
    let places = Arc::new(Semaphore::new(limits::CONNECTIONS));
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    while !should_stop() {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            _ = ticks.tick() => {
                handler.metrics.set_connections(limits::CONNECTIONS - places.available_permits());
                handler.service.expire_cursors();
                continue;
            }
        };
        match (accepted, places.clone().try_acquire_owned()) {
            (Ok((stream, _)), Ok(place)) => {
                let serving =
                    connection::serve(stream, tls.clone(), router.clone(), shutdown.watcher());
                tokio::spawn(async move {
                    serving.await;
                    drop(place);
                });
            }
            (Ok((stream, _)), Err(_)) => {
                handler.metrics.count_refused_connection();
                connection::refuse(stream, tls.is_some());
            }
            // The process may be out of file descriptors, which closing connections will free.
            (Err(error), _) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(TICK).await;
            }
        }
    }
}
