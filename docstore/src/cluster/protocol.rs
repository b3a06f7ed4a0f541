//! What a cluster's client and a server say to each other.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::wire;
use crate::catalog::map::{Map, MapEpoch};
use crate::catalog::partition_key::{Address, PartitionKey};
use crate::catalog::preferences::Preferences;
use crate::partition::ordinals::OrdinalPlan;
use crate::{Error, Filter, Operation, Result};

const RELEASE: &str = concat!(env!("CARGO_PKG_VERSION"), "\n");

/// Messages, each with the number of the partition that it is for.
pub type Messages = Vec<(u32, Vec<u8>)>;

/// Carries messages to the servers that have the partitions.
pub trait Transport: Send + Sync {
    /// The response to each message, in order. A message may be delivered more than once.
    fn exchange(
        &self,
        messages: Messages,
    ) -> std::result::Result<Vec<Vec<u8>>, Box<dyn std::error::Error + Send + Sync>>;

    /// A unique token for a write, by which a partition recognizes a repeated delivery.
    fn token(&self) -> u128;
}

#[derive(Serialize, Deserialize)]
pub(crate) struct CollectionInfo {
    pub name: String,
    pub key: PartitionKey,
    pub map: Map,
    #[serde(with = "crate::json_text")]
    pub preferences: Preferences,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Message {
    pub collection: String,
    /// The epoch of the client's partition map.
    pub epoch: MapEpoch,
    pub partition: u32,
    pub body: Body,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Body {
    /// The name of a kind of request, and an encoded list of such requests. The response lists each
    /// request's result and statistics.
    Read(String, Vec<u8>),
    /// An idempotency token and a batch. The response is the batch's [`Written`](crate::Written).
    Write(u128, Work),
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Work {
    /// Each operation has its address, and its position in the whole batch.
    Changes(Vec<(Address, Operation, u64)>, OrdinalPlan),
    DeleteMatching(Filter, u64),
}

impl Message {
    pub fn encode(&self) -> Result<Vec<u8>> {
        seal(self)
    }
}

/// Encodes `value`, prefixed with this release's version.
pub(crate) fn seal(value: &impl Serialize) -> Result<Vec<u8>> {
    Ok([RELEASE.as_bytes(), &wire::encode(value)?].concat())
}

pub(crate) fn open<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    wire::decode(
        bytes
            .strip_prefix(RELEASE.as_bytes())
            .ok_or(Error::InvalidMessage)?,
    )
}
