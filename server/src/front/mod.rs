//! The server's sockets and threads.

mod admission;
mod backend;
mod connection;
mod handler;
mod metrics;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::server::graceful::GracefulShutdown;
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::Runtime;
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use self::backend::Backend;
use self::handler::Handler;
use crate::protocol::key::Keys;
use crate::{Error, Options, Source, limits};

/// How often the server asks whether to stop, and drops idle cursors.
const TICK: Duration = Duration::from_millis(100);

/// A server that has its address, and is about to [run](Self::run).
pub struct Server {
    runtime: Runtime,
    raft: Option<Runtime>,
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
    pub fn bind(source: Source, options: Options) -> Result<Self, Error> {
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
        let (backend, raft) = Backend::open(source)?;
        let handler = Handler::new(
            backend,
            keys,
            options.tls.is_some(),
            options.has_public_metrics,
        );
        Ok(Self {
            runtime,
            raft,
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
    /// [`Error::Store`] if the store's last checkpoint fails, and [`Error::Replica`] as soon as a node cannot go on.
    pub fn run(self, should_stop: impl Fn() -> bool) -> Result<(), Error> {
        tracing::info!(url = self.url(), "listening");
        let Self {
            runtime,
            raft,
            listener,
            handler,
            tls,
            ..
        } = self;
        runtime.block_on(async {
            let shutdown = GracefulShutdown::new();
            let stop = async {
                while !should_stop() && handler.backend.failure().is_none() {
                    tokio::time::sleep(TICK).await;
                }
                tracing::info!("stopping");
                // It must still be listening, to hear from the new leader.
                if let Some(node) = handler.backend.node() {
                    node.replica.hand_over().await;
                }
            };
            tokio::select! {
                () = stop => {}
                () = accept(listener, &handler, tls, &shutdown) => {}
            }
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
        let handler = Arc::into_inner(handler).expect("every task has ended");
        handler.backend.close(raft)?;
        tracing::info!("stopped");
        Ok(())
    }
}

/// It never ends.
async fn accept(
    listener: TcpListener,
    handler: &Arc<Handler>,
    tls: Option<TlsAcceptor>,
    shutdown: &GracefulShutdown,
) {
    let router = handler.router();
    let places = Arc::new(Semaphore::new(limits::CONNECTIONS));
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            _ = ticks.tick() => {
                handler.metrics.set_connections(limits::CONNECTIONS - places.available_permits());
                handler.backend.expire_cursors();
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
