//! Nodes prove to each other that they have the set's key.
//!
//! A request's header has its date, a nonce, its body's SHA-256, and an HMAC of those. So it is checked before the
//! body is read. An answer's header has an HMAC of the request's header and of its own body. Neither hides
//! anything, nor keeps a request from being replayed while its date is fresh. TLS does both.

use std::time::UNIX_EPOCH;

use axum::body::{Body, Bytes};
use base64::prelude::{BASE64_STANDARD, Engine};
use http::StatusCode;
use http_body_util::{BodyExt, Limited};
use ring::digest::{SHA256, digest};

use crate::protocol::failure::{Failure, Result};
use crate::protocol::headers::Headers;
use crate::protocol::key::{CLOCK_SKEW_MAX, random};
use crate::{Key, limits};

pub const HEADER: &str = "x-chainleaf-signature";

fn hash(bytes: &[u8]) -> String {
    BASE64_STANDARD.encode(digest(&SHA256, bytes))
}

fn now_seconds() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

fn unauthorized(message: &str) -> Failure {
    Failure::new(StatusCode::UNAUTHORIZED, message)
}

/// The header of a request. A client's signed text starts with a method, so it cannot pass for either text here.
pub struct Signed(pub String);

impl Signed {
    pub fn new(key: &Key, message: &[u8]) -> Self {
        let nonce = u128::from_le_bytes(random());
        let claims = format!("{} {nonce:x} {}", now_seconds(), hash(message));
        Self(format!(
            "{claims} {}",
            key.sign(&format!("node request {claims}"))
        ))
    }

    pub fn verify(key: &Key, headers: &Headers) -> Result<Self> {
        let header = headers.given(HEADER)?.unwrap_or_default();
        let (claims, signature) = header.rsplit_once(' ').unwrap_or_default();
        if !key.has_signed(&format!("node request {claims}"), signature) {
            return Err(unauthorized(
                "the signature does not match; every node needs the same key",
            ));
        }
        let seconds = claims.split(' ').next().and_then(|text| text.parse().ok());
        match seconds
            .is_some_and(|seconds| now_seconds().abs_diff(seconds) <= CLOCK_SKEW_MAX.as_secs())
        {
            true => Ok(Self(header.to_owned())),
            false => Err(unauthorized("the nodes' clocks are over 15 minutes apart")),
        }
    }

    pub async fn read(&self, body: &mut Body) -> Result<Bytes> {
        let reading = Limited::new(body, limits::PEER_MESSAGE_BYTES).collect();
        let Ok(Ok(whole)) = tokio::time::timeout(limits::WAIT_TIME, reading).await else {
            return Err(Failure::invalid(
                "the message is too long, or was cut short",
            ));
        };
        let message = whole.to_bytes();
        match self.0.split(' ').nth(2) == Some(&hash(&message)) {
            true => Ok(message),
            false => Err(unauthorized("the message is not the one that was signed")),
        }
    }

    fn answer_text(&self, answer: &[u8]) -> String {
        format!("node answer {} {}", self.0, hash(answer))
    }

    pub fn sign_answer(&self, key: &Key, answer: &[u8]) -> String {
        key.sign(&self.answer_text(answer))
    }

    pub fn is_answered_by(&self, key: &Key, answer: &[u8], signature: &str) -> bool {
        key.has_signed(&self.answer_text(answer), signature)
    }
}
