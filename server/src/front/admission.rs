//! Decides whether the server has room for a request. One that is refused has had no effect.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use axum::body::{Body, Bytes};
use http::StatusCode;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::limits;
use crate::protocol::failure::{Failure, Result};

/// A client that is still sending sees a reset instead of the refusal, so this much of a body is discarded first.
const DISCARDED_BYTES_MAX: usize = 16 << 20;
const DISCARD_TIME: Duration = Duration::from_secs(2);
/// A body of up to this size does not wait behind larger ones. All workers together can have only a few.
const SMALL_BODY_BYTES: usize = 32 << 10;

pub struct Admission {
    requests: Arc<Semaphore>,
    workers: Arc<Semaphore>,
    parsed_bytes: Arc<Semaphore>,
    buffered_bytes: Arc<AtomicUsize>,
}

/// A body that counts against [`limits::BUFFERED_BYTES`] until it is dropped.
pub struct Buffer {
    bytes: Vec<u8>,
    total: Arc<AtomicUsize>,
}

impl Buffer {
    fn extend(&mut self, more: &[u8]) {
        self.total.fetch_add(more.len(), Relaxed);
        self.bytes.extend_from_slice(more);
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes.len(), Relaxed);
    }
}

/// A request that has its body.
pub struct Received {
    pub body: Buffer,
    _place: OwnedSemaphorePermit,
}

/// A request that may take a worker thread at once.
pub struct Admitted {
    pub request: Received,
    _permits: [OwnedSemaphorePermit; 2],
}

fn overloaded() -> Failure {
    Failure::busy("the server is overloaded", Duration::from_millis(200))
}

pub async fn discard(mut body: Body) {
    let mut bytes = 0;
    let read_all = async {
        while bytes < DISCARDED_BYTES_MAX
            && let Some(Ok(frame)) = body.frame().await
        {
            bytes += frame.data_ref().map_or(0, Bytes::len);
        }
    };
    let _otherwise_the_connection_closes = timeout(DISCARD_TIME, read_all).await;
}

impl Admission {
    pub fn new() -> Self {
        let semaphore = |permits| Arc::new(Semaphore::new(permits));
        Self {
            requests: semaphore(limits::REQUESTS),
            workers: semaphore(limits::workers()),
            parsed_bytes: semaphore(limits::PARSED_BYTES),
            buffered_bytes: Arc::default(),
        }
    }

    pub fn request_count(&self) -> usize {
        limits::REQUESTS - self.requests.available_permits()
    }

    pub fn hold(&self, bytes: Vec<u8>) -> Buffer {
        self.buffered_bytes.fetch_add(bytes.len(), Relaxed);
        Buffer {
            bytes,
            total: self.buffered_bytes.clone(),
        }
    }

    fn is_full(&self) -> bool {
        self.buffered_bytes.load(Relaxed) > limits::BUFFERED_BYTES
    }

    pub async fn receive(&self, body: &mut Body) -> Result<Received> {
        let place = self
            .requests
            .clone()
            .try_acquire_owned()
            .map_err(|_| overloaded())?;
        let too_slow = |_| {
            Failure::new(
                StatusCode::REQUEST_TIMEOUT,
                "the body took too long to arrive",
            )
        };
        let body = timeout(limits::WAIT_TIME, self.read(body))
            .await
            .map_err(too_slow)??;
        Ok(Received {
            body,
            _place: place,
        })
    }

    pub async fn admit(&self, request: Received) -> Result<Admitted> {
        let size = Some(request.body.bytes.len())
            .filter(|&size| size > SMALL_BODY_BYTES)
            .unwrap_or(0);
        let wait = async {
            let parsed = self
                .parsed_bytes
                .clone()
                .acquire_many_owned(size as u32)
                .await
                .ok()?;
            Some((parsed, self.workers.clone().acquire_owned().await.ok()?))
        };
        match timeout(limits::WAIT_TIME, wait).await {
            // Responses may have filled the buffers meanwhile.
            Ok(Some((parsed, worker))) if !self.is_full() => Ok(Admitted {
                request,
                _permits: [parsed, worker],
            }),
            _ => Err(overloaded()),
        }
    }

    async fn read(&self, body: &mut Body) -> Result<Buffer> {
        let mut buffer = self.hold(Vec::new());
        loop {
            if buffer.bytes.len() as u64 + body.size_hint().lower() > limits::BODY_BYTES as u64 {
                return Err(Failure::new(
                    StatusCode::PAYLOAD_TOO_LARGE,
                    "a request's body can have at most 2 MiB",
                ));
            }
            if self.is_full() {
                return Err(overloaded());
            }
            match body.frame().await {
                None => return Ok(buffer),
                Some(Ok(frame)) => buffer.extend(frame.data_ref().map_or(&[], |data| data)),
                Some(Err(_)) => return Err(Failure::invalid("the body was cut short")),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_full_server_refuses_at_once_and_admits_again_when_there_is_room() {
        let admission = Arc::new(Admission::new());
        let attempt = || {
            let admission = admission.clone();
            async move {
                admission
                    .admit(admission.receive(&mut Body::from("{}")).await?)
                    .await
            }
        };
        let waiting = Vec::from_iter((0..limits::REQUESTS).map(|_| tokio::spawn(attempt())));
        while admission.request_count() < limits::REQUESTS {
            tokio::task::yield_now().await;
        }
        assert_eq!(
            attempt().await.err().unwrap().status,
            StatusCode::TOO_MANY_REQUESTS
        );
        for request in waiting {
            assert_eq!(request.await.unwrap().unwrap().request.body.as_ref(), b"{}");
        }

        let unsent = admission.hold(vec![0; limits::BUFFERED_BYTES + 1]);
        assert_eq!(
            attempt().await.err().unwrap().status,
            StatusCode::TOO_MANY_REQUESTS
        );
        drop(unsent);
        assert!(attempt().await.is_ok());
    }
}
