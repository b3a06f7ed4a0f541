//! The commands in a replica set's log, and how they are applied.
//!
//! A command is a client's write as it arrived, without its signature. Its bytes are a version, and then postcard's encoding of [`Command`].

use std::io;

use chainleaf_docstore::Store;
use chainleaf_replica::{Application, Turn};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use serde::{Deserialize, Serialize};

use crate::protocol::failure::{Failure, Result};
use crate::protocol::headers::Headers;
use crate::protocol::key::Access;
use crate::protocol::reply::Reply;
use crate::protocol::route::{Path, Route};
use crate::service::{Occasion, Request, Service};

/// It must rise with any change in what a write stores or refuses. Otherwise nodes that run different releases
/// would silently diverge. A release that raises it must still apply earlier commands as their own release did.
const VERSION: u8 = 1;
/// The headers that can affect a write, besides those that start with `x-ms-`.
const STANDARD_HEADERS: [&str; 4] = ["content-type", "if-match", "if-none-match", "prefer"];

type Pairs<'a> = Vec<(&'a str, &'a [u8])>;

#[derive(Serialize, Deserialize)]
pub struct Command<'a> {
    method: &'a str,
    path: &'a str,
    headers: Pairs<'a>,
    body: &'a [u8],
}

fn pairs_of(headers: &HeaderMap) -> Pairs<'_> {
    headers
        .iter()
        .map(|(name, value)| (name.as_str(), value.as_bytes()))
        .collect()
}

fn header_map(pairs: Pairs<'_>) -> Option<HeaderMap> {
    let parse = |(name, value): (&str, &[u8])| {
        Some((
            name.parse::<HeaderName>().ok()?,
            HeaderValue::from_bytes(value).ok()?,
        ))
    };
    pairs.into_iter().map(parse).collect()
}

impl<'a> Command<'a> {
    pub fn new(method: &'a Method, path: &'a str, headers: &'a Headers, body: &'a [u8]) -> Self {
        let mut headers = pairs_of(&headers.0);
        headers.retain(|(name, _)| name.starts_with("x-ms-") || STANDARD_HEADERS.contains(name));
        Self {
            method: method.as_str(),
            path,
            headers,
            body,
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        postcard::to_extend(self, vec![VERSION]).expect("a command is plain data")
    }
}

pub fn decode(bytes: &[u8]) -> Option<(Route, Headers, &[u8])> {
    let command: Command<'_> = postcard::from_bytes(bytes.strip_prefix(&[VERSION])?).ok()?;
    let headers = Headers(header_map(command.headers)?);
    let route = Route::of(
        &command.method.parse().ok()?,
        &Path::parse(command.path).ok()?,
        &headers,
    );
    Some((
        route.ok().filter(|route| !route.describe().1)?,
        headers,
        command.body,
    ))
}

fn encode_reply(reply: &Reply) -> Vec<u8> {
    let parts = (
        reply.status.as_u16(),
        pairs_of(&reply.headers),
        reply.request_units,
        &reply.body,
    );
    postcard::to_stdvec(&parts).expect("a reply is plain data")
}

pub fn decode_reply(bytes: &[u8]) -> Result<Reply> {
    let decode = || {
        let (status, headers, request_units, body): (_, _, _, &[u8]) =
            postcard::from_bytes(bytes).ok()?;
        Some(Reply {
            status: StatusCode::from_u16(status).ok()?,
            headers: header_map(headers)?,
            body: body.to_vec(),
            request_units,
        })
    };
    decode().ok_or_else(|| {
        Failure::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            "the leader's reply is malformed",
        )
    })
}

impl Application for Service {
    fn new(store: Store) -> Self {
        Self::new(store, false)
    }

    fn apply(&self, command: &[u8], turn: &Turn<'_>) -> io::Result<Vec<u8>> {
        let unknown = || {
            io::Error::other(
                "the log has a command that this release cannot read; upgrade the node",
            )
        };
        let (route, headers, body) = decode(command).ok_or_else(unknown)?;
        let request = Request {
            headers: &headers,
            body,
            access: Access::Write,
            is_secure: false,
            occasion: Occasion::Replicated(turn),
        };
        match self.answer(route, &request) {
            // The other nodes may well succeed.
            Err(failure) if failure.status.is_server_error() => {
                Err(io::Error::other(failure.message))
            }
            answer => Ok(encode_reply(&answer.unwrap_or_else(Failure::into_reply))),
        }
    }

    /// A single server turns a feed on when it is first read. On a replica, a read must write nothing.
    fn adopt(&self) -> io::Result<()> {
        let store = self.store();
        let enable = |name: &String| store.collection(name)?.enable_change_feed(None);
        let enabled = store
            .collection_names()
            .and_then(|names| names.iter().try_for_each(enable));
        enabled.map_err(io::Error::other)
    }

    fn release(&self) {
        self.release();
    }
}
