//! For the fuzzer.

use openraft::raft::{SnapshotResponse, VoteResponse};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Result;
use crate::format::{self, AppliedRecord, Identity, MembersRecord, ProgressRecord, StoredVote};
use crate::message::{self, Applied, Envelope, Greeting, Rejection, Status};
use crate::types::{LogId, Types};

fn message<T: Serialize + DeserializeOwned>(bytes: &[u8]) {
    if let Ok(decoded) = message::decode::<T>(bytes) {
        let encoded = message::encode(&decoded);
        let again: T = message::decode(&encoded).expect("it has just been encoded");
        assert_eq!(message::encode(&again), encoded);
    }
}

/// Decodes `bytes` as each kind of message and of stored record. It panics if one that decodes does not survive a round trip.
pub fn decode_as_everything(bytes: &[u8]) {
    message::<Envelope>(bytes);
    message::<Result<Greeting>>(bytes);
    message::<Result<Status>>(bytes);
    message::<Result<Applied>>(bytes);
    message::<Result<std::result::Result<Option<LogId>, Rejection>>>(bytes);
    message::<Result<VoteResponse<Types>>>(bytes);
    message::<Result<Option<SnapshotResponse<Types>>>>(bytes);
    if let Ok(entry) = format::decode_entry(bytes) {
        let again = format::decode_entry(&format::encode_entry(entry.clone()));
        assert_eq!(again.expect("it has just been encoded"), entry);
    }
    let _malformed_or_not = (
        format::decode(bytes).and_then(MembersRecord::into_membership),
        format::decode::<AppliedRecord>(bytes),
        format::decode::<ProgressRecord>(bytes),
        format::decode::<Identity>(bytes),
        format::decode::<StoredVote>(bytes),
    );
}
