//! Serves a store as one node of a replica set.
//!
//! A write is a command in the set's log, and every node answers it with the same [`Service`] that a single
//! server uses. A read is answered by this node, once it has applied as much of the log as the read needs.

pub mod command;
mod peers;
mod signing;

use std::io;
use std::sync::Arc;

use axum::body::Body;
use chainleaf_replica::{Folder, Replica, Settings, Status};
use http::StatusCode;
use tokio::runtime::Runtime;

use self::command::Command;
pub use self::peers::Peers;
use crate::Key;
use crate::protocol::failure::{Failure, Result};
use crate::protocol::headers::Headers;
use crate::protocol::reply::Reply;
use crate::protocol::route::{ContainerRoute, Route};
use crate::service::Service;

/// Where nodes post their messages.
pub const PEER_PATH: &str = "/replica";
const SESSION_TOKEN: &str = "x-ms-session-token";

impl From<chainleaf_replica::Error> for Failure {
    /// Clients retry a 503 by themselves, and leave a write that got a 408 to the application.
    fn from(error: chainleaf_replica::Error) -> Self {
        match error {
            chainleaf_replica::Error::Unknown(cause) => Self::new(
                StatusCode::REQUEST_TIMEOUT,
                format_args!("{cause}; the write may or may not take effect"),
            ),
            error => Self::new(StatusCode::SERVICE_UNAVAILABLE, error),
        }
    }
}

/// How much of the log a read must see.
#[derive(Debug, PartialEq, Eq)]
enum Freshness {
    Any,
    Through(u64),
    Latest,
}

impl Freshness {
    /// As in Cosmos DB, a weaker level applies only to items.
    fn of(route: &Route, headers: &Headers) -> Result<Self> {
        use ContainerRoute::{Documents, Feed, Plan, ReadItem};
        let level = match route {
            Route::Account => return Ok(Self::Any),
            Route::Container(_, _, ReadItem(_) | Documents(_) | Feed | Plan) => {
                headers.given("x-ms-consistency-level")?
            }
            _ => None,
        };
        let index = |token: &str| token.split('#').nth(1)?.parse().ok();
        Ok(match level {
            // A node that has applied nothing does not have the store yet.
            Some("Eventual" | "ConsistentPrefix") => Self::Through(0),
            Some("Session") => headers
                .given(SESSION_TOKEN)?
                .and_then(index)
                .map_or(Self::Latest, Self::Through),
            _ => Self::Latest,
        })
    }
}

/// A session token is an index in the log, so it means the same on every node.
pub fn with_session(mut reply: Reply, index: u64) -> Reply {
    let tells_of_state = matches!(reply.status.as_u16(), 404 | 409 | 412);
    match reply.headers.remove(SESSION_TOKEN).is_some() || tells_of_state {
        true => reply.header(SESSION_TOKEN, format_args!("0:-1#{index}")),
        false => reply,
    }
}

pub struct Node {
    pub replica: Arc<Replica<Service>>,
    key: Key,
}

impl Node {
    /// Raft gets a runtime of its own, so that slow queries cannot take all its threads.
    pub fn start(folder: Folder, settings: Settings, peers: Peers) -> io::Result<(Self, Runtime)> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .thread_name("chainleaf-raft")
            .enable_all()
            .build()?;
        let key = peers.key.clone();
        let replica =
            runtime.block_on(async { Replica::start(folder, settings, Arc::new(peers)) })?;
        Ok((Self { replica, key }, runtime))
    }

    pub async fn write(&self, route: &Route, command: &Command<'_>) -> Result<Reply> {
        let applied = self.replica.write(command.encode()).await?;
        // A weak read of a container that this node does not have yet would fail.
        if matches!(route, Route::Database(..)) {
            let _the_write_has_succeeded = self.replica.wait_for(applied.index).await;
        }
        Ok(with_session(
            command::decode_reply(&applied.reply)?,
            applied.index,
        ))
    }

    /// Waits until this node may answer the read.
    pub async fn prepare_read(&self, route: &Route, headers: &Headers) -> Result<()> {
        match Freshness::of(route, headers)? {
            Freshness::Any => Ok(()),
            Freshness::Through(index) if self.replica.has_applied(index) => Ok(()),
            // The token may be from the server that this set has replaced, and so beyond the end of the log.
            _ => Ok(self.replica.catch_up().await?),
        }
    }

    /// Answers a message from another node.
    pub async fn answer_peer(&self, headers: &Headers, body: &mut Body) -> Result<Reply> {
        let request = signing::Signed::verify(&self.key, headers)?;
        let message = request.read(body).await?;
        let answer = self.replica.answer(&message).await;
        let proof = request.sign_answer(&self.key, &answer);
        Ok(
            Reply::text(StatusCode::OK, "application/octet-stream", answer)
                .header(signing::HEADER, proof),
        )
    }
}

/// Why a node cannot serve, if it cannot.
pub fn ailment(status: &Status) -> Option<&'static str> {
    match (status.applied, status.leader) {
        (None, _) => Some("joining a replica set"),
        (_, None) => Some("no leader"),
        _ => None,
    }
}

/// For the fuzzer: reads `bytes` as each thing that comes from another node or from the log.
#[cfg(feature = "simulation")]
pub fn decode_from_peer(bytes: &[u8]) {
    chainleaf_replica::decode_as_everything(bytes);
    let _malformed_or_not = (command::decode(bytes), command::decode_reply(bytes));
    if let Ok(value) = http::HeaderValue::from_bytes(bytes) {
        let name = http::HeaderName::from_static(signing::HEADER);
        let headers = Headers(http::HeaderMap::from_iter([(name, value)]));
        let key = "A".repeat(32).parse().expect("it is base64");
        assert!(signing::Signed::verify(&key, &headers).is_err());
    }
}
