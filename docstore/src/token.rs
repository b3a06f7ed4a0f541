//! The text of a token that a caller hands back later.
//!
//! It is URL-safe Base64 of a byte that names the kind and version of the token, its fields in
//! postcard's encoding, and a CRC-32 of both.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) fn encode(kind: u8, fields: &impl Serialize) -> String {
    let mut bytes = postcard::to_extend(fields, vec![kind]).expect("a token is plain data");
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

pub(crate) fn decode<T: DeserializeOwned>(kind: u8, text: &str) -> Option<T> {
    let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).ok()?;
    let (bytes, checksum) = bytes.split_last_chunk()?;
    let fields = bytes.strip_prefix(&[kind])?;
    (crc32fast::hash(bytes).to_le_bytes() == *checksum)
        .then(|| postcard::from_bytes(fields).ok())?
}
