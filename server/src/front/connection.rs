//! One connection, with its limits in time and size.

use std::io::Write;
use std::time::Duration;

use axum::Router;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::Watcher;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_io_timeout::TimeoutStream;
use tokio_rustls::TlsAcceptor;

use crate::limits;

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

pub async fn serve(stream: TcpStream, tls: Option<TlsAcceptor>, router: Router, watcher: Watcher) {
    let _only_slower_without = stream.set_nodelay(true);
    let mut stream = TimeoutStream::new(stream);
    stream.set_write_timeout(Some(limits::WAIT_TIME));
    let stream = Box::pin(stream);
    match tls {
        None => speak_http(stream, router, watcher).await,
        Some(tls) => match tokio::time::timeout(HANDSHAKE_TIME, tls.accept(stream)).await {
            Ok(Ok(stream)) => speak_http(stream, router, watcher).await,
            _ => tracing::debug!("a TLS handshake failed"),
        },
    }
}

async fn speak_http(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    router: Router,
    watcher: Watcher,
) {
    let connection = hyper::server::conn::http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(limits::IDLE_TIME)
        .max_buf_size(limits::HEAD_BYTES)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router));
    // A client that goes away or is idle is no fault of the server's.
    let _ended = watcher.watch(connection).await;
}

/// Closes a connection for which there is no room, without waiting for anything.
pub fn refuse(stream: TcpStream, is_secure: bool) {
    const REFUSAL: &[u8] =
        b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";
    if !is_secure {
        let _closed_anyway = stream
            .into_std()
            .and_then(|mut stream| stream.write_all(REFUSAL));
    }
}
