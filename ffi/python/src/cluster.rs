//! The two ends of a cluster. Python carries the bytes between them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use chainleaf_docstore::cluster::{self, Messages, Transport};
use pyo3::prelude::*;

use crate::collection::Collection;
use crate::documents::Documents;
use crate::errors::Result;
use crate::session::{Held, Session};
use crate::store::Options;

#[pyclass(frozen)]
pub struct Server(Held<cluster::Server>);

#[pymethods]
impl Server {
    #[new]
    fn new(py: Python<'_>, options: Options) -> Result<Self> {
        let server = options.open(py, cluster::Server::new)?;
        server.with(py, |server| Ok(server.store().map(drop)?))?;
        Ok(Self(server))
    }

    fn describe(&self, py: Python<'_>, name: &str) -> Result<Vec<u8>> {
        self.0.with(py, |server| Ok(server.describe(name)?))
    }

    fn respond(&self, py: Python<'_>, message: &[u8]) -> Result<Vec<u8>> {
        self.0.with(py, |server| Ok(server.respond(message)?))
    }

    fn partitions(&self, py: Python<'_>) -> Result<Vec<(String, u32)>> {
        self.0.with(py, |server| Ok(server.partitions()))
    }

    fn close(&self, py: Python<'_>) -> Result<()> {
        self.0.close(py, |server| Ok(server.close()?))
    }
}

struct PythonTransport {
    exchange: Py<PyAny>,
    first_token: u128,
    tokens_used: AtomicU64,
}

impl Transport for PythonTransport {
    fn exchange(
        &self,
        messages: Messages,
    ) -> std::result::Result<Vec<Vec<u8>>, Box<dyn std::error::Error + Send + Sync>> {
        Ok(Python::attach(|py| {
            self.exchange.bind(py).call1((messages,))?.extract()
        })?)
    }

    fn token(&self) -> u128 {
        self.first_token
            .wrapping_add(self.tokens_used.fetch_add(1, Relaxed).into())
    }
}

/// `first_token` must be random.
#[pyfunction]
pub fn connect(
    py: Python<'_>,
    description: &[u8],
    exchange: Py<PyAny>,
    first_token: u128,
) -> Result<Collection> {
    let (session, transport) = (
        Session::new()?,
        PythonTransport {
            exchange,
            first_token,
            tokens_used: AtomicU64::default(),
        },
    );
    py.detach(|| session.hold(cluster::connect(description, transport)?, None))
        .map(Collection)
}

/// Each call for one batch must have the same `token`, which no other has.
#[pyfunction]
pub fn upsert_messages(
    py: Python<'_>,
    routing_state: &[u8],
    documents: &Documents,
    token: u128,
) -> Result<Messages> {
    py.detach(|| {
        Ok(cluster::upsert_messages(
            routing_state,
            documents.take(),
            token,
        )?)
    })
}
