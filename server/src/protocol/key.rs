//! Keys, and the signature that every request carries.
//!
//! The signature covers the method, the resource and the date. It covers neither the other headers nor the
//! body, so on a network that others can read, only TLS keeps a request from being altered or replayed.

use std::str::FromStr;
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use http::{Method, StatusCode};
use percent_encoding::percent_decode_str;
use ring::hmac;
use ring::rand::{SecureRandom, SystemRandom};

use super::failure::{Failure, Result};
use super::headers::Headers;
use super::route::Path;

const KEY_BYTES_MIN: usize = 16;
pub const CLOCK_SKEW_MAX: Duration = Duration::from_secs(15 * 60);

/// A secret with which clients sign requests. It parses from base64, and never prints.
#[derive(Clone)]
pub struct Key(hmac::Key);

impl std::fmt::Debug for Key {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Key")
    }
}

impl FromStr for Key {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        let text = String::from_iter(text.trim_start_matches('\u{feff}').split_whitespace());
        match BASE64_STANDARD.decode(text) {
            Ok(bytes) if bytes.len() >= KEY_BYTES_MIN => {
                Ok(Self(hmac::Key::new(hmac::HMAC_SHA256, &bytes)))
            }
            Ok(_) => Err("a key must have at least 16 bytes, in base64"),
            Err(_) => Err("a key must be in base64, as `openssl rand -base64 32` prints one"),
        }
    }
}

/// Random bytes from the operating system.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .expect("the operating system has random numbers");
    bytes
}

impl Key {
    /// The text of a new random key.
    pub fn generate() -> String {
        BASE64_STANDARD.encode(random::<64>())
    }

    /// The HMAC of `text`, in base64.
    pub(crate) fn sign(&self, text: &str) -> String {
        BASE64_STANDARD.encode(hmac::sign(&self.0, text.as_bytes()))
    }

    /// It compares in constant time.
    pub(crate) fn has_signed(&self, text: &str, signature: &str) -> bool {
        let is_valid = |tag: Vec<u8>| hmac::verify(&self.0, text.as_bytes(), &tag).is_ok();
        BASE64_STANDARD.decode(signature).is_ok_and(is_valid)
    }

    /// Whether the two sign alike.
    pub(crate) fn is(&self, other: &Self) -> bool {
        other.has_signed("", &self.sign(""))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

#[derive(Debug)]
pub struct Keys {
    pub primary: Key,
    pub read_only: Option<Key>,
}

fn unauthorized(message: &str) -> Failure {
    Failure::new(StatusCode::UNAUTHORIZED, message)
}

fn signature(header: &str) -> Result<Vec<u8>> {
    let text = percent_decode_str(header).decode_utf8_lossy();
    let field = |name| text.split('&').find_map(|pair| pair.strip_prefix(name));
    match (
        field("type="),
        field("ver="),
        field("sig=").map(|text| BASE64_STANDARD.decode(text)),
    ) {
        (Some("master"), Some("1.0"), Some(Ok(signature))) => Ok(signature),
        (Some("aad" | "resource"), ..) => Err(unauthorized(
            "Chainleaf does not support Entra ID or resource tokens; sign with the key",
        )),
        _ => Err(unauthorized("the authorization header is malformed")),
    }
}

impl Keys {
    /// What the key that signed this request may do.
    pub fn authenticate(
        &self,
        method: &Method,
        path: &Path,
        headers: &Headers,
        now: SystemTime,
    ) -> Result<Access> {
        let header = headers.given("authorization")?;
        let signature =
            signature(header.ok_or_else(|| unauthorized("the request is not signed"))?)?;
        let dates = [headers.given("x-ms-date")?, headers.given("date")?];
        let [own_date, http_date] = dates.map(|date| date.unwrap_or_default().to_lowercase());
        let (kind, link) = path.signed_parts();
        let (verb, kind) = (method.as_str().to_lowercase(), kind.to_lowercase());
        let signed = format!("{verb}\n{kind}\n{link}\n{own_date}\n{http_date}\n");
        // `verify` compares in constant time.
        let has_signed = |key: &Key| hmac::verify(&key.0, signed.as_bytes(), &signature).is_ok();
        let access = match (
            has_signed(&self.primary),
            self.read_only.as_ref().is_some_and(has_signed),
        ) {
            (true, _) => Access::Write,
            (_, true) => Access::Read,
            _ => return Err(unauthorized("the signature does not match; check the key")),
        };
        let date = dates[0]
            .or(dates[1])
            .and_then(|date| httpdate::parse_http_date(date).ok());
        let date = date.ok_or_else(|| unauthorized("x-ms-date must be an HTTP date"))?;
        let skew = now
            .duration_since(date)
            .unwrap_or_else(|early| early.duration());
        match skew <= CLOCK_SKEW_MAX {
            true => Ok(access),
            false => Err(Failure::new(
                StatusCode::FORBIDDEN,
                format_args!(
                    "the request's date is over 15 minutes from the server's, which is {}",
                    httpdate::fmt_http_date(now)
                ),
            )),
        }
    }
}
