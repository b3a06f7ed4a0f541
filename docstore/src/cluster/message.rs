//! What a client and a server say to each other.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::map::{Edition, Map};
use crate::partition::Lane;
use crate::partition::write::Change;
use crate::partition_key::PartitionKey;
use crate::{Error, Filter, Result, wire};

const RELEASE: &str = concat!(env!("CARGO_PKG_VERSION"), "\n");

#[derive(Serialize, Deserialize)]
pub(crate) struct Outline {
    pub name: String,
    pub key: PartitionKey,
    pub map: Map,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Message {
    pub collection: String,
    /// That of the client's map.
    pub edition: Edition,
    pub partition: u32,
    pub body: Body,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Body {
    /// The name of a kind of question, and a list of those. The answer lists each one's, with its work.
    Ask(String, Vec<u8>),
    /// A token and a batch. The answer is what it wrote.
    Write(u128, Work),
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Work {
    Changes(Vec<Change>, Lane),
    DeleteMatching(Filter, u64),
}

impl Message {
    pub fn encode(&self) -> Result<Vec<u8>> {
        seal(self)
    }
}

/// The bytes of `value`, after the name of this release.
pub(super) fn seal(value: &impl Serialize) -> Result<Vec<u8>> {
    Ok([RELEASE.as_bytes(), &wire::encode(value)?].concat())
}

pub(super) fn open<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    wire::decode(
        bytes
            .strip_prefix(RELEASE.as_bytes())
            .ok_or(Error::InvalidMessage)?,
    )
}
